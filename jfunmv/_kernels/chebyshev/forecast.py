"""All that an interval implies for each time, worked out together: the degree, and how far the sum may cancel."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import TIMES_AT_ONCE, Times, in_slabs, unit_roundoff
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.interval import Extent, Interval, extent_of_x, growth, radius_of, widened
from jfunmv._kernels.settings import Settings

# Beyond this degree the coefficients, whose cost is quadratic in it, would take minutes.
MAX_DEGREE = 2**20
_ELLIPSES = np.geomspace(5e-5, 30, 56)  # logarithms of the Bernstein parameter
_HIDDEN_CANCELLATION = 3  # times 1 + z: so much hides in the rounding error, which grows with z anyway
_UNLUCKY_OVERLAP = 30  # times √n: a vector without structure rarely has less than its inverse along a mode

PerTime = Float[Array, " times"]


class Forecast(NamedTuple):
    """Sizes are logarithms. A degree bounds that of its time, whichever others share the sweep."""

    table: Float[Array, "times 6"]  # one array, since XLA compiles a loop for each

    @property
    def degree(self) -> PerTime:
        """For the values."""
        return self.table[:, 0]

    @property
    def least_degree(self) -> PerTime:
        """If the inner bounds were the true ones."""
        return self.table[:, 1]

    @property
    def full_degree(self) -> PerTime:
        """For the derivatives that were asked for."""
        return self.table[:, 2]

    @property
    def peak(self) -> PerTime:
        """Of f on the outer interval."""
        return self.table[:, 3]

    @property
    def inner_peak(self) -> PerTime:
        """‖f(A)‖ is at least so large."""
        return self.table[:, 4]

    @property
    def log_z(self) -> PerTime:
        """log(1 + z)."""
        return self.table[:, 5]

    @property
    def cancellation(self) -> PerTime:
        """The most by which f on the interval may exceed ‖f(A)‖."""
        return self.peak - self.inner_peak

    @property
    def tolerable(self) -> PerTime:
        return math.log(_HIDDEN_CANCELLATION) + self.log_z

    def drowning(self, n: int) -> PerTime:
        """How far a result may fall below a growing f's peak before rounding drowns it."""
        return self.tolerable + math.log(_UNLUCKY_OVERLAP * math.sqrt(n))

    def overflows(self, size: Float[Array, ""] | float) -> Bool[Array, " times"]:
        """Where ‖f(A)‖ overflows, even in a product with a vector of size e^size."""
        return self.inner_peak + jnp.minimum(size, 0) > math.log(jnp.finfo(self.table.dtype).max) + 1

    @classmethod
    def blank(cls, t: Times) -> "Forecast":
        return cls(jnp.zeros((len(t), 6), t.real.dtype))


def forecast(settings: Settings, interval: Interval, t: Times, order: int = 0) -> Forecast:
    """`order` counts derivatives, in t and in A."""
    return Forecast(in_slabs(lambda t: _table(settings, interval, t, order), t, TIMES_AT_ONCE))


def _table(settings: Settings, interval: Interval, t: Times, order: int) -> Array:
    # Axis 1 is for the three degrees: outer, inner, and outer with derivatives.
    function, extents = (
        settings.function,
        jnp.concatenate([interval.extents, interval.extents[:, :1]], axis=1)[..., None],
    )
    peaks, wide = growth(function, extents, t), widened(function, extents, jnp.abs(t))
    radii = jnp.stack([jnp.broadcast_to(interval.radius, t.shape), radius_of(wide)[2]])
    log_z, wide_log_z = jnp.log1p(jnp.abs(t) * (jnp.sqrt(radii) if function.root else radii))

    # Each order of differentiation multiplies the tail by about z.
    orders = np.array([0, 0, order], log_z.dtype)[:, None]
    digits = jnp.where(orders > 0, orders * wide_log_z, 0) - math.log(settings.tol / 4)
    # Rounding leaves an error of u times f's peak in any case, so cancellation need not take the tail below that.
    spare = math.log(settings.tol / unit_roundoff(log_z.dtype))
    if spare > 0:
        most = jnp.minimum(math.log(_HIDDEN_CANCELLATION) + log_z, spare)
        digits += jnp.clip(growth(function, wide, t) - peaks[1], 0, most)
    # At a short time sin, and each derivative, is smaller than 1 by a term of the series. The degree is even.
    degrees = 2 * jnp.ceil((_bernstein_degree(function, wide, t, digits) + 1 + orders) / 2)
    return jnp.concatenate([degrees, peaks[:2], log_z[None]]).T


def _bernstein_degree(function: Function, extent: Extent, t: Times, digits: Array) -> Array:
    """Return a degree whose tail is below 4·e^−digits·‖f‖.

    If |f| ≤ M on the Bernstein ellipse of parameter e^η, the coefficients beyond K, with their
    aliases, sum to at most 4M·e^(−Kη)/(e^η − 1) (Trefethen, Approximation Theory and
    Approximation Practice, theorem 8.2). The best of a range of ellipses is taken.
    """

    def each_ellipse(values: np.ndarray) -> Array:
        return jnp.asarray(values, extent.dtype)[:, None, None]

    (real, imaginary), width = map(jnp.abs, function.growth.rates(t)), jnp.maximum(extent[0] + extent[1], 0)
    # `excess` is by how much the growth on each ellipse exceeds that on the interval.
    if function.root:
        down, up, across = extent_of_x(function, jnp.concatenate([extent, width[None]]))
        bulge = across * each_ellipse(np.sinh(_ELLIPSES / 2))
        excess = real * _rise(up, bulge) + imaginary * _rise(down, bulge) + jnp.minimum(real * up, imaginary * down)
    else:
        excess = _rise(real * width / 2, jnp.abs(t) * width / 2 * each_ellipse(np.sinh(_ELLIPSES)))
    degrees = (excess + digits - each_ellipse(np.log(np.expm1(_ELLIPSES)))) * each_ellipse(1 / _ELLIPSES)
    return jnp.maximum(degrees.min(axis=0), 0)


def _rise(base: Array, side: Array) -> Array:
    """Return hypot(base, side) − base, which must not cancel to 0 at a very long time, nor overflow."""
    ratio = base / side
    return jnp.where((side > 0) & (side < jnp.inf), side / (jnp.sqrt(1 + ratio * ratio) + ratio), side)
