"""The segment on which a step expands, and how many terms its series has."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfunmv._core.arrays import Block, Product, narrow, unit_roundoff
from jfunmv._core.fusion import decided_once
from jfunmv._functions.base import Function
from jfunmv._kernels.bernstein import ELLIPSES, rise
from jfunmv._kernels.segment.rectangle import Rectangle

_MARGIN = 0.025  # of the length, at each end: Ritz values fall short by about so much
_NEAR_ZERO = 0.05  # likewise
_MOST_GROWTH = 150  # a logarithm. More would lengthen every table of coefficients


class Vectors(NamedTuple):
    current: Block
    previous: Block
    gain: Array  # of the next product


class Segment(NamedTuple):
    """The points centre + ω·radius·y for y in [−1, 1], where ω is 1 or i.

    With X = (A − centre)/radius the vectors are Vₖ = ωᵏ·Tₖ(X/ω)b, so that Vₖ₊₁ = 2X·Vₖ − ω²·Vₖ₋₁. A real A keeps
    them real on either axis.
    """

    centre: Inexact[Array, ""]
    radius: Float[Array, ""]
    sign: Float[Array, ""]  # ω²

    @classmethod
    def through(cls, rectangle: Rectangle, function: Function, h: Array, dtype: np.dtype) -> "Segment":
        """Along the rectangle's longer axis, for steps in the direction of h and an operator of that dtype."""
        # The coefficients of φₖ come from a division by x, which is stable only if 0 is on the segment.
        holds_zero = function.growth.levels_off
        extents = jnp.maximum(rectangle.extents, 0) if holds_zero else rectangle.extents
        is_real = decided_once(extents[0].sum() >= extents[1].sum())
        along, across = jnp.where(is_real, extents, extents[::-1])
        length, turned = jnp.maximum(along.sum(), 0), jnp.where(is_real, h, 1j * h)
        # A margin where exp grows would make the series cancel. That end is at 0 for most problems.
        grows = jnp.greater(np.array([-1, 1], along.dtype) * turned.real, jnp.abs(turned.imag))
        grows, is_near_zero = decided_once(jnp.stack([grows, jnp.abs(along) <= _NEAR_ZERO * length]))
        along = jnp.where(grows, jnp.where(is_near_zero, 0, along), along + _MARGIN * length)
        across *= not holds_zero
        middle, offset = (along[1] - along[0]) / 2, (across[1] - across[0]) / 2
        centre = jnp.where(is_real, lax.complex(middle, offset), lax.complex(offset, middle))
        # The vectors grow alike on each ellipse whose foci are the segment's ends. The foci of the one in the
        # rectangle would cancel least, and its vertices converge soonest. The ends go between them.
        major, minor = jnp.maximum(along.sum(), 0) / 2, jnp.maximum(across.sum(), 0) / 2
        ratio = jnp.minimum(minor / jnp.where(major > 0, major, 1), 1)
        return cls(
            narrow(centre, dtype), major * jnp.sqrt(1 - ratio**2 / 2), jnp.where(is_real, 1, -1).astype(along.dtype)
        )

    def widened(self, rectangle: Rectangle, h: Array) -> "Segment":
        """For a step h. On a much shorter segment the vectors would overflow, though the terms do not."""
        least = jnp.minimum(1 / jnp.abs(h), jnp.where(rectangle.norm > 0, rectangle.norm, 1))
        return self._replace(radius=jnp.maximum(self.radius, least))

    @property
    def omega(self) -> Inexact[Array, ""]:
        return lax.complex(jnp.maximum(self.sign, 0), jnp.maximum(-self.sign, 0))

    def start(self, B: Block) -> Vectors:
        return Vectors(B, jnp.zeros_like(B), 1 / self.radius)

    def advance(self, product: Product, vectors: Vectors) -> Vectors:
        current, previous, gain = vectors
        following = gain * product(current) - (gain * self.centre) * current - self.sign * previous
        return Vectors(following, current, 2 / self.radius)

    def terms(self, t: Array, digits: float) -> Float[Array, "..."]:
        """How many pass before the coefficients are below e^−digits of exp's peak, by Bernstein's ellipses."""
        rho, each = (t * self.radius * self.omega)[..., None, None], self._ellipses
        excess = rise(jnp.abs(rho.real), jnp.maximum(jnp.abs(rho), 1) * each(np.sinh))
        return ((excess + digits) * each(np.reciprocal)).min(axis=(-2, -1))

    def reach(self, direction: Array, digits: float, terms: int) -> Float[Array, ""]:
        """The longest |t| in that direction whose series has so many `terms`."""
        excess = rise(jnp.abs((direction * self.omega).real), self._ellipses(np.sinh))
        return ((terms * self._ellipses(np.positive) - digits) / excess).max() / self.radius

    def _ellipses(self, function: np.ufunc) -> Array:
        return jnp.asarray(function(ELLIPSES[..., 0]), self.radius.dtype)


def most_growth(precision: np.dtype) -> float:
    """The logarithm of the growth that a step allows its vectors. Their squares still fit the dtype."""
    return min(0.375 * math.log(jnp.finfo(precision).max), _MOST_GROWTH)


def depth(precision: np.dtype) -> float:
    """The digits to which coefficients are kept, as a logarithm: any later term is below u, even at the most growth."""
    return most_growth(precision) - math.log(unit_roundoff(precision))
