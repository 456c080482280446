"""A real interval that holds the spectrum, and how large a function is on and around it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import TIMES_AT_ONCE, Times, in_slabs, unit_roundoff
from jfunmv._core.functions import Family, Function
from jfunmv._core.settings import Settings

# Beyond this degree the coefficients, whose cost is quadratic in it, would take minutes.
MAX_DEGREE = 2**20
# Up to this many coefficients, over all times, their cost never makes Taylor the faster.
ALWAYS_WORTHWHILE = 2**17
_ELLIPSES = np.geomspace(5e-5, 30, 56)  # logarithms of the Bernstein parameter


class Interval(NamedTuple):
    """The spectrum lies in [lo, hi], and reaches at least as far out as inner_lo and inner_hi.

    The outer bounds set the degree. The inner ones show how large ‖f(A)‖ really is: where f is
    far larger on [lo, hi], the expansion cancels.
    """

    lo: Float[Array, ""]
    hi: Float[Array, ""]
    inner_lo: Float[Array, ""]
    inner_hi: Float[Array, ""]
    measured: Bool[Array, ""]  # A passed a test of symmetry, and the inner bounds are Ritz values

    @classmethod
    def between(cls, lo: Array, hi: Array) -> "Interval":
        return cls(lo, hi, hi, lo, jnp.bool(False))

    @property
    def radius(self) -> Float[Array, ""]:
        return jnp.maximum(jnp.abs(self.lo), jnp.abs(self.hi))

    @property
    def inner(self) -> "Interval":
        return self._replace(lo=self.inner_lo, hi=self.inner_hi)


def scaled_time(function: Function, interval: Interval, t: Times) -> Float[Array, " times"]:
    """Return z = |t|·‖A‖^σ."""
    return jnp.abs(t) * (jnp.sqrt(interval.radius) if function.root else interval.radius)


def _rates(function: Function, t: Times) -> tuple[Array, Array]:
    """Return Re τ and Im τ, where the functions are made of exp(±τX)."""
    return (t.real, t.imag) if function.sign > 0 else (-t.imag, t.real)


def _root(x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x, 0))


def growth(function: Function, interval: Interval, t: Times) -> Float[Array, " times"]:
    """The logarithm of the largest exponential in f(t, x), over x in [lo, hi]."""
    real, imaginary = _rates(function, t)
    if function.root:
        return jnp.maximum(jnp.abs(real) * _root(interval.hi), jnp.abs(imaginary) * _root(-interval.lo))
    if function.family is Family.EXP:
        return real * jnp.where(real > 0, interval.hi, interval.lo)
    return jnp.abs(real) * jnp.maximum(jnp.maximum(interval.hi, -interval.lo), 0)


def cancellation(function: Function, interval: Interval, t: Times) -> Float[Array, " times"]:
    """The logarithm of the most by which f on the interval may exceed ‖f(A)‖."""
    return growth(function, interval, t) - growth(function, interval.inner, t)


def tolerable_cancellation(function: Function, interval: Interval, t: Times) -> Float[Array, " times"]:
    """Cancellation up to this hides in the rounding error, which grows with z anyway."""
    return math.log(3) + jnp.log1p(scaled_time(function, interval, t))


def swamping(function: Function, interval: Interval, t: Times, n: int) -> Float[Array, " times"]:
    """The logarithm of how far a result may fall below a growing f's peak before rounding swamps it."""
    return tolerable_cancellation(function, interval, t) + math.log(30 * math.sqrt(n))


def overflows(function: Function, interval: Interval, t: Times, size: Float[Array, ""]) -> Bool[Array, " times"]:
    """Where ‖f(A)‖ overflows, even in a product with a vector of size e^size."""
    return growth(function, interval.inner, t) + jnp.minimum(size, 0) > math.log(jnp.finfo(interval.lo.dtype).max) + 1


def guess_definite(function: Function, interval: Interval, t: Times) -> Interval:
    """End the interval at 0 if no Ritz value lies beyond it, where f(t√·) would grow.

    To prove a stiffness matrix definite takes as many products as the expansion itself.
    If the guess is wrong, the kernel's guard trips.
    """
    if not function.root:
        return interval
    real, imaginary = (jnp.abs(rate).max(initial=0) for rate in _rates(function, t))
    raise_lo = interval.measured & (interval.inner_lo >= 0) & (imaginary * _root(-interval.lo) > 1)
    lower_hi = interval.measured & (interval.inner_hi <= 0) & (real * _root(interval.hi) > 1)
    return interval._replace(lo=jnp.where(raise_lo, 0, interval.lo), hi=jnp.where(lower_hi, 0, interval.hi))


def widened(function: Function, interval: Interval, reach: Array) -> Interval:
    """Add a margin over which f changes by O(1) at |t| = `reach`.

    It absorbs rounding in the bounds, and gives a single eigenvalue room for derivatives.
    """
    lo, hi, radius = interval.lo, interval.hi, interval.radius
    most = jnp.where(radius > 0, radius / 4, 1)
    reach = jnp.maximum(reach, math.sqrt(jnp.finfo(lo.dtype).tiny))
    if not function.root:
        margin = jnp.minimum(0.5 / reach, most)
        return interval._replace(lo=lo - margin, hi=hi + margin)

    def margin_at(end: Array) -> Array:
        return jnp.minimum(0.5 * jnp.maximum(jnp.sqrt(jnp.abs(end)), 1 / reach) / reach, most)

    # An end near 0 goes to 0 exactly: a tiny multiple of x would be lost in Ax − lo·x.
    below, above = lo - margin_at(lo), hi + margin_at(hi)
    return interval._replace(
        lo=jnp.where((lo >= 0) & (below < radius / 100), 0, below),
        hi=jnp.where((lo < 0) & (hi <= 0) & (above > -radius / 100), 0, above),
    )


def chebyshev_degrees(settings: Settings, interval: Interval, t: Times, order: int = 0) -> Float[Array, " times"]:
    return in_slabs(lambda t: _degrees(settings, interval, t, order), t, TIMES_AT_ONCE)


def _degrees(settings: Settings, interval: Interval, t: Times, order: int) -> Float[Array, " times"]:
    """Return, for each time, an even degree whose tail is below tol·‖f‖. The interval is a widened one.

    If |f| ≤ M on the Bernstein ellipse of parameter e^η, the coefficients beyond K, with their
    aliases, sum to at most 4M·e^(−Kη)/(e^η − 1) (Trefethen, Approximation Theory and
    Approximation Practice, theorem 8.2). The best of a range of ellipses is taken.
    Each `order` of differentiation in A multiplies the tail by about z.
    """
    function, dtype = settings.function, interval.lo.dtype
    eta = jnp.asarray(_ELLIPSES, dtype)[:, None]
    real, imaginary = map(jnp.abs, _rates(function, t))
    width = jnp.maximum(interval.hi - interval.lo, 0)
    # `excess` is by how much the growth on each ellipse exceeds that on the interval.
    if function.root:
        bulge = jnp.sqrt(width) * jnp.asarray(np.sinh(_ELLIPSES / 2), dtype)[:, None]
        up, down = _root(interval.hi), _root(-interval.lo)
        excess = real * _rise(up, bulge) + imaginary * _rise(down, bulge) + jnp.minimum(real * up, imaginary * down)
    else:
        bulge = jnp.abs(t) * width / 2 * jnp.asarray(np.sinh(_ELLIPSES), dtype)[:, None]
        excess = _rise(real * width / 2, bulge)

    lost = jnp.clip(cancellation(function, interval, t), 0, tolerable_cancellation(function, interval, t))
    # Rounding leaves an error of u times f's peak in any case, so cancellation need not take the tail below that.
    lost = jnp.minimum(lost, max(math.log(settings.tol / unit_roundoff(dtype)), 0))
    digits = lost + order * jnp.log1p(scaled_time(function, interval, t)) - math.log(settings.tol / 4)
    tail = jnp.asarray(np.log(np.expm1(_ELLIPSES)), dtype)[:, None]
    degree = jnp.maximum(((excess + digits - tail) / eta).min(axis=0), 0)
    # At a short time sin, and each derivative, is smaller than 1 by a term of the series.
    return 2 * jnp.ceil((degree + 1 + order) / 2)


def _rise(base: Array, side: Array) -> Array:
    """Return hypot(base, side) − base, which must not cancel to 0 at a very long time."""
    return jnp.where((side > 0) & (side < jnp.inf), side * (side / (jnp.hypot(base, side) + base)), side)


def chebyshev_costs(settings: Settings, interval: Interval, t: Times) -> Float[Array, " times"]:
    """A bound on the products per column for each time, whichever others it shares a sweep with."""
    return in_slabs(
        lambda t: _degrees(settings, widened(settings.function, interval, jnp.abs(t)), t, 0), t, TIMES_AT_ONCE
    )
