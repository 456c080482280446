"""What users declare about A: checked where it is concrete, and kept out of an optimiser's reach."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jfunmv._core.arrays import is_complex, is_traced
from jfunmv._core.messages import describe
from jfunmv._operators.frozen import Declared, freeze_concrete
from jfunmv._operators.frozen import Frozen as Frozen  # pickles of 0.1 and 0.2 look for it here
from jfunmv._operators.glimpse import Glimpse
from jfunmv._operators.inputs import as_inexact
from jfunmv._operators.spaces import Space


def _scalar(name: str, value: Any) -> Array:
    array = as_inexact(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar; got {describe(array)}.")
    return array


def declare_trace(trace: Any) -> Declared | None:
    if trace is None:
        return None
    value = _scalar("trace", trace)
    if not is_traced(value) and not np.isfinite(complex(value)):
        raise ValueError(f"trace must be finite; got {value}.")
    return freeze_concrete(value)


def declare_spectrum(spectrum: Any) -> tuple[Declared | None, Declared | None] | None:
    if spectrum is None:
        return None
    try:
        lo, hi = spectrum
    except (TypeError, ValueError):
        raise TypeError(
            f"spectrum must be a pair (lo, hi), either of which may be None; got {describe(spectrum)}."
        ) from None
    lo, hi = (None if end is None else _scalar("Each end of spectrum", end) for end in (lo, hi))
    if any(end is not None and is_complex(end.dtype) for end in (lo, hi)):
        raise TypeError("spectrum must be an interval of the real line; got a complex end.")
    known = [float(end) for end in (lo, hi) if end is not None and not is_traced(end)]
    if not np.isfinite(known).all() or known != sorted(known):
        raise ValueError(f"spectrum must be finite with lo ≤ hi, and None for an unknown end; got ({lo}, {hi}).")
    return None if lo is None else freeze_concrete(lo), None if hi is None else freeze_concrete(hi)


class Description(eqx.Module):
    """All that is known of an operator beyond its products."""

    spectrum: tuple[Declared | None, Declared | None] | None = None
    mass: Any = None  # from `declare_mass`
    trace: Declared | None = None
    declared_hermitian: bool = eqx.field(static=True, default=False)
    seen_hermitian: bool = eqx.field(static=True, default=False)
    like: Space | None = eqx.field(static=True, default=None)
    like_dtype: np.dtype | None = eqx.field(static=True, default=None)
    seen_skew: bool = eqx.field(static=True, default=False)  # Aᴴ = −A
    # Off the diagonal, so that A generates no Markov chain. It is a hint for speed, and stays when the values change.
    seen_mixed_signs: bool = eqx.field(static=True, default=False)
    glimpse: Glimpse = eqx.field(static=True, default=Glimpse())
    shifted_solve: Any = None  # a `ShiftedSolve`, and once it is bound a `TracedSolve`

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier release did not save takes its default."""
        self.__dict__.update({field.name: field.default for field in dataclasses.fields(self)} | state)

    @property
    def hermitian(self) -> bool:
        return self.declared_hermitian or self.seen_hermitian

    @property
    def has_real_spectrum(self) -> bool:
        return self.hermitian or self.spectrum is not None
