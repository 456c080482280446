"""What an interval implies for an entire function at each time: the degree, and how far the sum may cancel."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import TIMES_AT_ONCE, Times, complex_dtype, is_complex, unit_roundoff
from jfunmv._core.loops import in_slabs
from jfunmv._core.scaling import FARTHEST, LOG_2, NOTHING, ldexp
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Call
from jfunmv._kernels.bernstein import ELLIPSES, rise
from jfunmv._kernels.chebyshev.interval import OUTER, Extent, Interval, radius_of
from jfunmv._kernels.settings import Settings

MAX_DEGREE = 2**22  # beyond it the coefficients, whose cost is quadratic in the degree, would take many minutes
_MAX_SAMPLED_DEGREE = 2**20  # the same for a function that the operator carries, whose samples cost more
_HIDDEN_CANCELLATION = 3  # times 1 + z: so much hides in the rounding error, which grows with z anyway
_NORMALIZED_DIGITS = 12  # a logarithm: so far below f's peak a normalized result may lie, and its error must follow
# The points of each ellipse at which a growth is sought. They close in on the lower end, and may miss by a share.
_ANGLES = np.concatenate([[0], np.geomspace(1e-4, 0.3, 13), np.linspace(0.45, math.pi, 18)])
_BETWEEN_ANGLES = 1.01

PerTime = Float[Array, " times"]


class Forecast(NamedTuple):
    """Sizes are logarithms. The last axis is for the outer and the inner bounds."""

    degrees: Float[Array, "times 2"]  # each bounds that of its time, whichever others share the sweep
    peaks: Float[Array, "times 2"]  # of f
    log_z: PerTime  # log(1 + z)

    @property
    def degree(self) -> PerTime:
        return self.degrees[:, 0]

    @property
    def least_degree(self) -> PerTime:
        """The degree if the inner bounds were the true ones."""
        return self.degrees[:, 1]

    @property
    def peak(self) -> PerTime:
        return self.peaks[:, 0]

    @property
    def cancellation(self) -> PerTime:
        """The most by which f on the interval may exceed ‖f(A)‖."""
        return self.peak - self.peaks[:, 1]

    @property
    def tolerable(self) -> PerTime:
        return math.log(_HIDDEN_CANCELLATION) + self.log_z

    def overflows(self, call: Call) -> Bool[Array, " times"]:
        """Return where ‖f(A)‖ overflows, even in a product with the smallest column."""
        inner, most = self.peaks[:, 1], math.log(jnp.finfo(self.peaks.dtype).max)
        if call.settings.normalizes:  # it is the exponent that overflows, to either side
            return jnp.maximum(inner, -self.peak) > FARTHEST * LOG_2 + most
        if call.op.function is not None:  # its samples keep no power of two apart
            return inner > most
        smallest = call.B.exponent.min(where=call.B.exponent > NOTHING, initial=0)
        return inner + smallest.astype(inner.dtype) * LOG_2 > most + 1


def highest_degree(is_sampled: bool) -> int:
    return _MAX_SAMPLED_DEGREE if is_sampled else MAX_DEGREE


def most_terms(settings: Settings) -> int:
    return min(settings.max_matvecs, highest_degree(settings.function.sample is None))


def forecast(call: Call, interval: Interval) -> Forecast:
    if call.op.function is None:
        return forecast_named(call.settings, interval, call.t, call.order + call.t_order)
    return _from_rates(call, interval)


def forecast_named(settings: Settings, interval: Interval, t: Times, order: int) -> Forecast:
    """`order` counts derivatives, in t and in A."""
    return in_slabs(jax.vmap(functools.partial(_at_one_time, settings, interval.extents, order)), t, TIMES_AT_ONCE)


def _at_one_time(settings: Settings, extents: Extent, order: int, t: Array) -> Forecast:
    function, radius = settings.function, radius_of(extents[:, 0])
    peaks = function.log_size(t, *extents)
    log_z = jnp.log1p(jnp.abs(t) * (jnp.sqrt(radius) if function.root else radius))
    # Each order of differentiation multiplies the tail by about z.
    digits: Any = order * log_z - math.log(settings.tol / 4)
    # Rounding leaves an error of u times f's peak in any case, so cancellation need not take the tail below that.
    spare = math.log(settings.tol / unit_roundoff(log_z.dtype))
    if spare > 0:
        digits += jnp.clip(peaks[0] - peaks[1], 0, jnp.minimum(math.log(_HIDDEN_CANCELLATION) + log_z, spare))
        digits += settings.normalizes * min(spare, _NORMALIZED_DIGITS)
    # Rounding that grows with z moves a normalized result's logarithm, and so excuses no error in its direction.
    return Forecast(_degrees(_excess(function, extents, t), digits, order), peaks, log_z * (not settings.normalizes))


def _excess(function: Function, extents: Extent, t: Array) -> Float[Array, "*ellipses 2"]:
    """Return by how much the function's growth on each ellipse exceeds that on the interval."""
    (real, imaginary), width = map(jnp.abs, function.growth.rates(t)), jnp.maximum(extents[0] + extents[1], 0)
    if not function.root:
        return rise(real * width / 2, jnp.abs(t) * width / 2 * np.sinh(ELLIPSES).astype(width.dtype))
    (down, up), bulge = jnp.sqrt(jnp.maximum(extents, 0)), jnp.sqrt(width) * np.sinh(ELLIPSES / 2).astype(width.dtype)
    if is_complex(t.dtype):
        return real * rise(up, bulge) + imaginary * rise(down, bulge) + jnp.minimum(real * up, imaginary * down)
    return jnp.abs(t) * rise(up if function.growth.sign > 0 else down, bulge)


def _degrees(excess: Float[Array, "*ellipses 2"], digits: Array, order: int) -> Float[Array, " 2"]:
    """Return even degrees whose tails are below 4·e^−digits·‖f‖, by the best of the ellipses."""
    each_ellipse = functools.partial(np.asarray, dtype=excess.dtype)
    tails = (excess + digits - each_ellipse(np.log(np.expm1(ELLIPSES)))) * each_ellipse(1 / ELLIPSES)
    # At a short time sin, and each derivative, is smaller than 1 by a term of the series.
    return 2 * jnp.ceil((jnp.maximum(tails.min(axis=(0, 1)), 0) + (1 + order)) / 2)


def _from_rates(call: Call, interval: Interval) -> Forecast:
    """The function is made of exp(tw), for rates w that it gives at any point of an ellipse."""
    op, t, order = lax.stop_gradient(call.op), call.t, call.order + call.t_order
    below, above = ldexp(interval.extents, op.function_exponent)[..., None]
    shares = np.sin((_ANGLES + 1j * np.append(0, ELLIPSES)[:, None, None]) / 2) ** 2
    rates = op.function.rates((below + above) * shares.astype(complex_dtype(below.dtype)) - below)

    def growth_along(direction: Array | int) -> Float[Array, "1+ellipses 2"]:
        growth = (direction * rates).real
        return jnp.where(jnp.isnan(growth), jnp.inf, growth).max(axis=0).max(axis=-1)

    forwards, backwards = growth_along(1), growth_along(-1)
    fastest = jnp.abs(rates[:, 0, 0, -1]).max()

    def at_one_time(t: Array) -> Forecast:
        growth = growth_along(jnp.sign(t)) if is_complex(t.dtype) else jnp.where(t < 0, backwards, forwards)
        peaks, log_z = jnp.abs(t) * growth[0], jnp.log1p(jnp.abs(t) * fastest)
        excess = jnp.where(t == 0, 0, _BETWEEN_ANGLES * jnp.abs(t) * (growth[1:] - growth[0]))
        # Beside its exponentials a response has factors of up to z².
        digits = (2 + order) * log_z - math.log(call.settings.tol / 4)
        degrees = _degrees(excess.reshape(*ELLIPSES.shape[:2], 2), digits, order)
        return Forecast(degrees, jnp.where(OUTER | interval.measured, peaks, jnp.minimum(peaks, 0)), log_z)

    return in_slabs(jax.vmap(at_one_time), t, TIMES_AT_ONCE)
