"""A real interval that holds the spectrum, and the margins with which a function is expanded on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import unit_roundoff

# How far an interval reaches below 0 and above it: −lo and hi. One operation then serves both ends.
Extent = Float[Array, "2 ..."]

OUTER = np.array([True, False])
_END_ROUNDING, _PRODUCT_ROUNDING = 32, 2  # in units of u: of an end, and of the radius
_NEAR_ZERO = 0.01  # of the radius


class Interval(NamedTuple):
    """The spectrum lies within the outer bounds, and reaches at least as far as the inner ones.

    The outer bounds set the degree. The inner ones show how large ‖f(A)‖ really is: where f is
    far larger on the outer interval, the expansion cancels.
    """

    extents: Float[Array, "2 2"]  # the outer and the inner extent, as columns
    measured: Bool[Array, ""]  # the inner bounds are Ritz values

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

    def with_outer(self, outer: Extent) -> "Interval":
        return self._replace(extents=jnp.where(OUTER, outer[:, None], self.extents))

    def taken_as_definite(self, guesses: Bool[Array, ""]) -> "Interval":
        """End the interval at 0 if no Ritz value lies beyond it.

        To prove a stiffness matrix definite takes as many products as the sweep, whose guard finds a wrong guess.
        """
        return self.with_outer(
            jnp.where(guesses & self.measured & (self.inner <= 0), jnp.minimum(self.outer, 0), self.outer)
        )

    def widened(self, room: Array | float, at_zero: Array | float, guesses: Bool[Array, ""]) -> "Interval":
        """Add margins for rounding, and make the width at least `room` times the radius, or `at_zero` if A is 0."""
        outer, radius, u = self.outer, self.radius, unit_roundoff(self.extents.dtype)
        lack = jnp.maximum(jnp.where(radius > 0, room * radius, at_zero) - (outer[0] + outer[1]), 0)
        rounding = _END_ROUNDING * u * jnp.abs(outer) + jnp.where(guesses, 0, _PRODUCT_ROUNDING * u * radius)
        return self.with_outer(outer + rounding + jnp.where((radius > 0) | ~OUTER, lack, 0))

    def reaching_zero(self) -> "Interval":
        """Move an end that stops just short of 0 to 0, since a tiny multiple of x would be lost in Ax − lo·x."""
        return self.with_outer(jnp.where((self.outer < 0) & (self.outer > -_NEAR_ZERO * self.radius), 0, self.outer))


def radius_of(extent: Extent) -> Array:
    return jnp.maximum(jnp.abs(extent[0]), jnp.abs(extent[1]))
