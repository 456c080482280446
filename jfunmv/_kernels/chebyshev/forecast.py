"""All that an interval implies for each time, worked out together: the degree, and how far the sum may cancel."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import TIMES_AT_ONCE, Times, constant, is_complex, real_dtype, unit_roundoff
from jfunmv._core.loops import in_slabs
from jfunmv._core.scaling import FARTHEST, LOG_2
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.interval import Extent, Interval, extent_of_x, growth, radius_of_x, widened
from jfunmv._kernels.settings import Settings

# Beyond this degree the coefficients, whose cost is quadratic in it, would take minutes.
MAX_DEGREE = 2**20
# Logarithms of the Bernstein parameter. Over axes this short, XLA takes a minimum in one fusion.
ELLIPSES = np.geomspace(5e-5, 30, 56).reshape(2, 28, 1)
_HIDDEN_CANCELLATION = 3  # times 1 + z: so much hides in the rounding error, which grows with z anyway
_UNLUCKY_OVERLAP = 30  # times √n: a vector without structure rarely has less than its inverse along a mode
_FLOATING_DIGITS = 12  # a logarithm: so far below f's peak a floating result may lie, and its error must follow

PerTime = Float[Array, " times"]


class Forecast(NamedTuple):
    """Sizes are logarithms. A degree bounds that of its time, whichever others share the sweep.

    The last axis is for the outer and the inner bounds. XLA compiles a loop for each array, so they are few.
    """

    degrees: Float[Array, "times 2"]
    full_degrees: Float[Array, "times 2"]  # with the derivatives that were asked for
    peaks: Float[Array, "times 2"]  # of f
    log_zs: Float[Array, "times 2"]  # log(1 + z), as far as it excuses a loss
    extents: Float[Array, "times 2 2"]  # with the margin that each time needs

    @classmethod
    def blank(cls, t: Times) -> "Forecast":
        zeros = constant(0, real_dtype(t.dtype), (len(t), 2, 2))
        return cls(zeros[:, 0], zeros[:, 0], zeros[:, 0], zeros[:, 0], zeros)

    @property
    def degree(self) -> PerTime:
        return self.degrees[:, 0]

    @property
    def least_degree(self) -> PerTime:
        """If the inner bounds were the true ones."""
        return self.degrees[:, 1]

    @property
    def peak(self) -> PerTime:
        return self.peaks[:, 0]

    @property
    def inner_peak(self) -> PerTime:
        """‖f(A)‖ is at least so large."""
        return self.peaks[:, 1]

    @property
    def log_z(self) -> PerTime:
        return self.log_zs[:, 0]

    @property
    def cancellation(self) -> PerTime:
        """The most by which f on the interval may exceed ‖f(A)‖."""
        return self.peak - self.inner_peak

    @property
    def tolerable(self) -> PerTime:
        return math.log(_HIDDEN_CANCELLATION) + self.log_z

    def drowning(self, n: Array | float) -> PerTime:
        """How far a result may fall below a growing f's peak before rounding drowns it."""
        return self.tolerable + (math.log(_UNLUCKY_OVERLAP) + jnp.log(jnp.asarray(n, self.peaks.dtype)) / 2)

    def overflows(self, settings: Settings, size: Float[Array, ""] | float) -> Bool[Array, " times"]:
        """Where ‖f(A)‖ overflows, even in a product with a vector of size e^size ≤ 1."""
        most = math.log(jnp.finfo(self.peaks.dtype).max)
        if settings.floating:  # it is the exponent that overflows, to either side
            return jnp.maximum(self.inner_peak, -self.peak) > FARTHEST * LOG_2 + most
        return self.inner_peak + size > most + 1


@functools.partial(jax.jit, static_argnums=(0, 3))
def forecast(settings: Settings, interval: Interval, t: Times, order: int = 0) -> Forecast:
    """`order` counts derivatives, in t and in A."""
    return in_slabs(jax.vmap(functools.partial(_at_one_time, settings, interval.extents, order)), t, TIMES_AT_ONCE)


def _at_one_time(settings: Settings, extents: Extent, order: int, t: Array) -> Forecast:
    function = settings.function
    peaks, wide = growth(function, extents, t), widened(function, extents, jnp.abs(t))
    log_zs = jnp.log1p(jnp.abs(t) * radius_of_x(function, wide))

    digits: Any = -math.log(settings.tol / 4)
    # Rounding leaves an error of u times f's peak in any case, so cancellation need not take the tail below that.
    spare = math.log(settings.tol / unit_roundoff(log_zs.dtype))
    if spare > 0:
        most = jnp.minimum(math.log(_HIDDEN_CANCELLATION) + log_zs[0], spare)
        digits += jnp.clip(growth(function, wide, t) - peaks[1], 0, most)
        digits += settings.floating * min(spare, _FLOATING_DIGITS)

    def degrees(order: int) -> Array:
        # Each order of differentiation multiplies the tail by about z.
        tail = _bernstein_degree(function, wide, t, digits + order * log_zs if order else digits)
        # At a short time sin, and each derivative, is smaller than 1 by a term of the series. The degree is even.
        return 2 * jnp.ceil((tail + (1 + order)) / 2)

    # Rounding that grows with z moves a floating result's logarithm, and leaves its direction.
    for_values, excused = degrees(0), 0 * log_zs if settings.floating else log_zs
    return Forecast(for_values, degrees(order) if order else for_values, peaks, excused, wide)


def _bernstein_degree(function: Function, extent: Extent, t: Array, digits: Array) -> Array:
    """Return a degree whose tail is below 4·e^−digits·‖f‖.

    If |f| ≤ M on the Bernstein ellipse of parameter e^η, the coefficients beyond K, with their
    aliases, sum to at most 4M·e^(−Kη)/(e^η − 1) (Trefethen, Approximation Theory and
    Approximation Practice, theorem 8.2). The best of a range of ellipses is taken.
    """
    each_ellipse = functools.partial(np.asarray, dtype=extent.dtype)
    (real, imaginary), width = map(jnp.abs, function.growth.rates(t)), jnp.maximum(extent[0] + extent[1], 0)
    # `excess` is by how much the growth on each ellipse exceeds that on the interval.
    if function.root:
        (down, up), bulge = extent_of_x(function, extent), jnp.sqrt(width) * each_ellipse(np.sinh(ELLIPSES / 2))
        if is_complex(t.dtype):
            excess = real * rise(up, bulge) + imaginary * rise(down, bulge) + jnp.minimum(real * up, imaginary * down)
        else:
            excess = jnp.abs(t) * rise(up if function.growth.sign > 0 else down, bulge)
    else:
        excess = rise(real * width / 2, jnp.abs(t) * width / 2 * each_ellipse(np.sinh(ELLIPSES)))
    degrees = (excess + digits - each_ellipse(np.log(np.expm1(ELLIPSES)))) * each_ellipse(1 / ELLIPSES)
    return jnp.maximum(degrees.min(axis=(0, 1)), 0)


def rise(base: Array, side: Array) -> Array:
    """Return hypot(base, side) − base, which must not cancel to 0 at a very long time, nor overflow."""
    ratio = base / side
    return jnp.where((side > 0) & (side < jnp.inf), side / (jnp.sqrt(1 + ratio * ratio) + ratio), side)
