"""A real interval that holds the spectrum, and how large a function is on and around it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import Times
from jfunmv._functions.base import Function

# How far an interval reaches below 0 and above it: −lo and hi. One operation then serves both ends.
Extent = Float[Array, "2 ..."]
_LOWER = OUTER = np.array([True, False])
_NEAR_ZERO = 0.01  # of the radius


class Interval(NamedTuple):
    """The spectrum lies within the outer bounds, and reaches at least as far as the inner ones.

    The outer bounds set the degree. The inner ones show how large ‖f(A)‖ really is: where f is
    far larger on the outer interval, the expansion cancels.
    """

    extents: Float[Array, "2 2"]  # the outer and the inner extent, as columns
    measured: Bool[Array, ""]  # A passed a test of symmetry, and the inner bounds are Ritz values

    @classmethod
    def within(cls, outer: Extent) -> "Interval":
        """With nothing known inside, each end of the spectrum reaches only the opposite bound."""
        return cls(jnp.where(OUTER, outer[:, None], -outer[::-1, None]), jnp.bool(False))

    @property
    def outer(self) -> Extent:
        return self.extents[:, 0]

    @property
    def inner(self) -> Extent:
        return self.extents[:, 1]

    @property
    def radius(self) -> Float[Array, ""]:
        return radius_of(self.outer)


def radius_of(extent: Extent) -> Array:
    return jnp.maximum(jnp.abs(extent[0]), jnp.abs(extent[1]))


def radius_of_x(function: Function, extent: Extent) -> Array:
    return radius_of(jnp.sqrt(jnp.abs(extent)) if function.root else extent)


def extent_of_x(function: Function, extent: Extent) -> Extent:
    """For X = √A: how far its eigenvalues reach along the imaginary axis, and along the real one."""
    return jnp.where(extent > 0, jnp.sqrt(jnp.abs(extent)), 0) if function.root else extent


def growth(function: Function, extent: Extent, t: Array) -> Array:
    """The logarithm of the largest exponential in f(t, x), over the interval."""
    (real, imaginary), (below, above) = function.growth.rates(t), extent_of_x(function, extent)
    if function.root:
        return jnp.maximum(jnp.abs(real) * above, jnp.abs(imaginary) * below)
    if function.growth.two_sided:
        return jnp.abs(real) * jnp.maximum(jnp.maximum(above, below), 0)
    end = jnp.where(real > 0, above, below)
    return jnp.abs(real) * (jnp.maximum(end, 0) if function.growth.levels_off else end)


def guess_definite(function: Function, interval: Interval, t: Times) -> Interval:
    """End the interval at 0 if no Ritz value lies beyond it, where f(t√·) would grow.

    To prove a stiffness matrix definite takes as many products as the expansion itself.
    If the guess is wrong, the kernel's guard trips.
    """
    if not function.root:
        return interval
    real, imaginary = function.growth.rates(t)
    rates = jnp.abs(jnp.where(_LOWER[:, None], imaginary, real)).max(axis=1, initial=0)
    grows = interval.measured & (interval.inner <= 0) & (rates * (rates * interval.outer) > 1)
    return interval._replace(extents=jnp.where(grows[:, None] & OUTER, 0, interval.extents))


def widened(function: Function, extent: Float[Array, "2 2"], reach: Float[Array, ""]) -> Extent:
    """Add a margin over which f changes by O(1) at |t| = `reach`.

    It absorbs rounding in the bounds, and gives a single eigenvalue room for derivatives.
    """
    radius = radius_of(extent)
    most = jnp.where(radius > 0, radius / 4, 1)
    scale = 1 / jnp.maximum(reach, math.sqrt(jnp.finfo(extent.dtype).tiny))
    if not function.root:
        return extent + jnp.minimum(scale / 2, most)
    wide = extent + jnp.minimum(jnp.maximum(jnp.sqrt(jnp.abs(extent)), scale) * scale / 2, most)
    # An end near 0 goes to 0 exactly: a tiny multiple of x would be lost in Ax − lo·x.
    is_definite = (extent <= 0) & (_LOWER[:, None] | (extent[0] > 0))
    return jnp.where(is_definite & (wide > -_NEAR_ZERO * radius), 0, wide)
