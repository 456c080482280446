"""What users declare about A: checked where it is concrete, and kept out of an optimiser's reach."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import is_complex, is_traced, real_dtype
from jfunmv._core.messages import describe
from jfunmv._operators.conversion import as_array, as_inexact
from jfunmv._operators.spaces import Space


class Frozen(eqx.Module):
    """An array, stored as its bits.

    As a floating leaf an optimiser would move it; as a static field each new value would compile.
    """

    bits: tuple[Array, ...]  # of the real part, and of the imaginary part if there is one
    dtype: np.dtype = eqx.field(static=True)
    weak_type: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bits[0].shape


Declared = Array | Frozen


def thaw(declared: Declared, call: np.dtype | None = None) -> Array:
    """For a call of that dtype. With x64 on a Python float is frozen as a float64, and a float32 call holds none."""
    if not isinstance(declared, Frozen):
        return declared
    if call is not None and real_dtype(call) == np.float32 and real_dtype(declared.dtype) == np.float64:
        parts = [_as_float32(bits) for bits in declared.bits]
    else:
        parts = [lax.bitcast_convert_type(bits, real_dtype(declared.dtype)) for bits in declared.bits]
    return lax.complex(*parts) if len(parts) == 2 else parts[0]


def thaw_all(tree: PyTree, call: np.dtype | None = None) -> PyTree:
    return jax.tree.map(lambda node: thaw(node, call), tree, is_leaf=lambda node: isinstance(node, Frozen))


def _as_float32(bits: Array) -> Array:
    """Round a float64's bits to nearest even. Its fraction is 29 bits longer, and its exponent's bias 896 larger."""
    size, infinity = (bits & np.uint64(2**63 - 1)).astype(np.int64), 0xFF << 23
    rounded = ((size - (896 << 52)) + (2**28 - 1) + ((size >> 29) & 1)) >> 29
    word = jnp.where(rounded < 1 << 23, 0, jnp.minimum(rounded, infinity)) + (size > 0x7FF << 52) * (1 << 22)
    return lax.bitcast_convert_type(word.astype(np.uint32) | ((bits >> 63).astype(np.uint32) << 31), np.float32)


def freeze_concrete(array: Array) -> Declared:
    return array if is_traced(array) else freeze(array)


def freeze(array: Array) -> Frozen:
    with jax.ensure_compile_time_eval():
        parts = (array.real, array.imag) if is_complex(array.dtype) else (array,)
        bits = tuple(lax.bitcast_convert_type(part, f"uint{8 * part.dtype.itemsize}") for part in parts)
    return Frozen(bits, array.dtype, array.weak_type)


def _scalar(name: str, value: Any) -> Array:
    array = as_inexact(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar; got {describe(array)}.")
    return array


def declare_trace(trace: Any) -> Declared | None:
    if trace is None:
        return None
    value = _scalar("trace", trace)
    if not is_traced(value) and not np.isfinite(value):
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


def as_leaves(name: str, tree: PyTree, *, keep_integers: bool = False) -> PyTree[Array]:
    """Convert every leaf to an array. A list of Python numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(type(x) in (bool, int, float, complex) for x in jax.tree.leaves(node))

    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} must hold at least one array; got {describe(tree)}.")
    convert = as_array if keep_integers else as_inexact
    return jax.tree.map(lambda leaf: convert(name, leaf), tree, is_leaf=is_numbers)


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"seen_skew": False} | state)  # 0.1.0 did not save it

    @property
    def hermitian(self) -> bool:
        return self.declared_hermitian or self.seen_hermitian

    @property
    def has_real_spectrum(self) -> bool:
        return self.hermitian or self.spectrum is not None
