"""Whether a call is so stiff that solves beat products, as far as that can be told before it is traced."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jfunmv._core.arrays import is_complex, is_traced, on_host, real_dtype, unit_roundoff
from jfunmv._core.programs import runs_now
from jfunmv._operators.binding import Binding
from jfunmv._operators.mass import MassMatrix
from jfunmv._operators.packed import Packed
from jfunmv._operators.patterns import NARROWEST

# Nanoseconds on a CPU, for each unknown. A stored entry takes about one in a product.
_FACTORISATION, _FACTORISATION_PER_BLOCK_ENTRY = 500, 0.2
_LANCZOS_STEP, _LANCZOS_STEP_PER_WIDTH = 100, 1.4
_PRODUCTS_IN_MASS_SOLVE = 40
_STEPS_FOR_DECAY, _STEPS_FOR_WAVE = 50, 256
_DECADES_IN_WINDOW = 2  # of the times that share a factorisation
_MUCH_CHEAPER = 4
_OUT_OF_REACH = 1e11  # about four minutes, since the count of products is a lower bound
_MOST_ROUNDING = 1e-3  # u·z. Beyond it a factorisation may lose digits that products with exact entries keep
_LONG_RECORD, _SLICES = 1000, 8  # a signal of more samples may take so many slices of the spectrum


class Span(NamedTuple):
    """What is known of the times of a call. In first order they are those of y′ + Ay = 0."""

    times: np.ndarray
    samples: int = 0  # in the longest Load
    beta: float | None = None  # of a second-order equation's damping, where ∞ stands for one that is traced
    runs_now: bool = False  # so that another kernel can follow
    is_sampled: bool = False  # the function is: the equation has a Load or damping

    @property
    def longest(self) -> float:
        return float(np.abs(self.times).max(initial=0))

    def stays_bounded(self, diagonal: np.ndarray) -> bool:
        """Return whether the stiff modes of a matrix with this diagonal do not grow."""
        ends = np.array([self.times.min(), self.times.max()])
        is_forward = self.beta is None or (self.beta >= 0 and ends[0] >= 0)
        return is_forward and bool(np.all(np.outer(np.sign(ends), [diagonal.min(), diagonal.max()]) >= 0))

    @classmethod
    def of_exp(cls, t: Array, sign: int = 1) -> "Span | None":
        """Return the span of exp(sign·tA) and of its integrals, or None if the times are not known."""
        return cls(-sign * _read(t).ravel()) if _is_known(t) else None

    @classmethod
    def of_free_wave(cls, t: Array) -> "Span | None":
        return cls(_read(t).ravel(), beta=0.0) if _is_known(t) else None

    @classmethod
    def of_dynamics(cls, t: Array, records: list[tuple[Any, Any]], beta: Any, *arguments: Any) -> "Span | None":
        """Each record is a signal and its dt. Times that are traced are taken to cover those."""
        known = [(len(signal), _read(dt)) for signal, dt in records if len(signal) > 1 and _is_known(dt)]
        ends = [end for samples, dt in known for end in (dt.mean(), dt.mean() * (samples - 1))]
        if is_complex(t.dtype) or not (_is_known(t) or ends):
            return None
        beta = None if beta is None else float(_read(beta)) if _is_known(beta) else math.inf
        times = _read(t).ravel() if _is_known(t) else np.array(ends)
        samples = max((len(signal) for signal, _ in records), default=0)
        return cls(times, samples, beta, runs_now((t, records, arguments)), is_sampled=True)


class Verdict(NamedTuple):
    solves_win: bool
    products_can_serve: bool = True


def judge(span: Span, binding: Binding, tol: float, most_products: int, most_bytes: int) -> Verdict:
    """Solves must not fail where products would deliver. A decay always settles, and a wave only if few modes ring."""
    glimpse, n, is_decay = binding.description.glimpse, binding.core.size, span.beta is None
    if glimpse.stiffness is None or (radius := glimpse.radius) is None or not 0 < span.longest < math.inf:
        return Verdict(False)
    # Entries of a lower precision may be symmetric only to that, which products tolerate and a factorisation does not.
    if real_dtype(binding.core.dtype) != real_dtype(binding.dtype) or not span.stays_bounded(glimpse.stiffness):
        return Verdict(False)
    z = span.longest * (radius if is_decay else math.sqrt(radius))
    products = math.sqrt(-math.log(tol) * z) if is_decay else z / 2
    by_products, is_refused = products * _cost_of_product(binding), products > most_products
    can_serve = not is_refused and by_products < _OUT_OF_REACH
    if span.beta is None:
        may_try = not can_serve or unit_roundoff(binding.dtype) * z < _MOST_ROUNDING
    else:
        may_try = is_refused or (span.beta > 0 and (span.runs_now or not can_serve))
    # Ordering the pattern takes time too, so first see whether even the narrowest band would do.
    if not may_try or by_products < _MUCH_CHEAPER * _cost_of_solves(span, n, NARROWEST):
        return Verdict(False)
    band = binding.band
    fits = band.numbers_held * binding.dtype.itemsize <= most_bytes
    return Verdict(fits and by_products >= _MUCH_CHEAPER * _cost_of_solves(span, n, band.width), can_serve)


def _cost_of_solves(span: Span, n: int, width: int) -> float:
    decades = math.log10(span.longest) - math.log10(np.abs(span.times[span.times != 0]).min())
    windows = 1 + decades // (_DECADES_IN_WINDOW * (2 if span.samples > 1 else 1))
    shifts = windows * (_SLICES if span.samples > _LONG_RECORD else 1)
    steps = _STEPS_FOR_DECAY if span.beta is None else _STEPS_FOR_WAVE
    factorisation = _FACTORISATION + _FACTORISATION_PER_BLOCK_ENTRY * width**2
    return shifts * n * (factorisation + steps * (_LANCZOS_STEP + _LANCZOS_STEP_PER_WIDTH * width))


def _cost_of_product(binding: Binding) -> float:
    mass = binding.description.mass
    of_mass = _entries(mass.source) if isinstance(mass, MassMatrix) else 0
    return _entries(binding.core) + _PRODUCTS_IN_MASS_SOLVE * of_mass


def _entries(matrix: Any) -> int:
    parts = jax.tree.leaves(matrix, is_leaf=lambda part: isinstance(part, Packed))
    return sum(part.nnz for part in parts if isinstance(part, Packed))


def _is_known(x: Array) -> bool:
    return not is_traced(x) and not is_complex(x.dtype) and x.is_fully_addressable


def _read(x: Array) -> np.ndarray:
    return on_host(x).astype(float)
