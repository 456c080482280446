"""Whether a call is so stiff that solves beat products, as far as that can be told before it is traced."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jfunmv._core.arrays import is_complex, is_traced, on_host, unit_roundoff
from jfunmv._core.programs import runs_now
from jfunmv._operators.binding import Binding
from jfunmv._operators.mass import MassMatrix
from jfunmv._operators.packed import Packed

# Nanoseconds on a CPU, for each unknown: in a factorisation, and in a Lanczos step. The second of each pair is for each
# number of a block, or of a row of one. A stored entry takes about one in a product.
_FACTORISATION, _STEP = (500, 0.2), (100, 1.4)
_PRODUCTS_IN_MASS_SOLVE, _STEPS_FOR_DECAY, _MOST_STEPS, _DECADES_IN_WINDOW = 40, 50, 256, 2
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

    @classmethod
    def of_exp(cls, t: Array, sign: int = 1) -> "Span | None":
        """For exp(sign·tA), and its integrals."""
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
        times, samples = (
            _read(t).ravel() if _is_known(t) else np.array(ends),
            max((len(x) for x, _ in records), default=0),
        )
        return cls(times, samples, beta, runs_now((t, records, arguments)), is_sampled=True)


class Verdict(NamedTuple):
    solves_win: bool
    products_can_serve: bool = True


def judge(span: Span, binding: Binding, tol: float, most_products: int, most_bytes: int) -> Verdict:
    """Solves must not fail where products would deliver. A decay always settles, and a wave only if few modes ring."""
    glimpse, times = binding.description.glimpse, np.abs(span.times[span.times != 0])
    radius, z = glimpse.radius, 0.0
    if radius is None or glimpse.stiffness is None or not times.size or not np.isfinite(times).all():
        return Verdict(False)
    if span.beta is None:
        is_bounded = np.ptp(np.sign(span.times)) < 2 and (np.sign(span.times).sum() * glimpse.stiffness >= 0).all()
        z = float(times.max()) * radius
        products = math.sqrt(-math.log(tol) * z)
    else:
        is_bounded = span.beta >= 0 and (span.times >= 0).all() and (glimpse.stiffness >= 0).all()
        products = float(times.max()) * math.sqrt(radius) / 2
    by_products, n = products * _cost_of_product(binding), binding.core.size
    # Ordering the pattern takes time too, so first see whether even the narrowest band would do.
    if not is_bounded or by_products < _MUCH_CHEAPER * n * _STEPS_FOR_DECAY * _STEP[0]:
        return Verdict(False)
    band = binding.band
    if band.numbers_held * binding.dtype.itemsize > most_bytes:
        return Verdict(False)
    windows = 1 + math.log10(times.max() / times.min()) // (_DECADES_IN_WINDOW * (2 if span.samples > 1 else 1))
    windows *= _SLICES if span.samples > _LONG_RECORD else 1
    steps = _STEPS_FOR_DECAY if span.beta is None else _MOST_STEPS
    by_solves = (
        windows
        * n
        * (_FACTORISATION[0] + _FACTORISATION[1] * band.width**2 + steps * (_STEP[0] + _STEP[1] * band.width))
    )
    is_refused = products > most_products
    can_serve = not is_refused and by_products < _OUT_OF_REACH
    if span.beta is None:
        may_try = not can_serve or unit_roundoff(binding.dtype) * z < _MOST_ROUNDING
    else:
        may_try = is_refused or (span.beta > 0 and (span.runs_now or not can_serve))
    return Verdict(may_try and _MUCH_CHEAPER * by_solves < by_products, can_serve)


def _cost_of_product(binding: Binding) -> float:
    mass = binding.description.mass
    return _entries(binding.core) + (
        _PRODUCTS_IN_MASS_SOLVE * _entries(mass.source) if isinstance(mass, MassMatrix) else 0
    )


def _entries(matrix: Any) -> int:
    parts = jax.tree.leaves(matrix, is_leaf=lambda part: isinstance(part, Packed))
    return sum(part.nnz for part in parts if isinstance(part, Packed))


def _is_known(x: Array) -> bool:
    return not is_traced(x) and not is_complex(x.dtype) and x.is_fully_addressable


def _read(x: Array) -> np.ndarray:
    return on_host(x).astype(float)
