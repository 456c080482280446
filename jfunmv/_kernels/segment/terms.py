"""Judge a sweep by the sizes |cₖ|·‖Vₖ‖ of its terms: the last give its truncation, and their sum its rounding."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Block, squared, unit_roundoff
from jfunmv._kernels.segment.geometry import Vectors, most_growth

CHECK_EVERY = 8  # terms


class Tally(NamedTuple):
    """Sizes are over that of the first vector."""

    level: Float[Array, " columns"]  # the logarithm of the last vectors' size
    total: Float[Array, " columns"]  # of the terms so far
    goes_on: Bool[Array, ""]


class Judge(NamedTuple):
    sizes: Float[Array, " terms"]  # |cₖ|
    first: Float[Array, " columns"]  # ‖V₀‖²
    tolerable: Float[Array, ""]  # how far the terms may exceed the result
    negligible: Float[Array, ""]  # beside their total

    @classmethod
    def of(cls, coefficients: Array, B: Block, rho: Float[Array, ""], tol: float) -> "Judge":
        """The rounding error of a step grows with its ρ = |h|·radius in any case, and so much hides in that."""
        tolerable = 32 + 8 * rho
        negligible = jnp.maximum(unit_roundoff(B.dtype), tol / tolerable)
        return cls(jnp.abs(coefficients), shards.summed(squared(B).sum(axis=1)), tolerable, negligible)

    @property
    def start(self) -> Tally:
        return Tally(jnp.zeros_like(self.first), jnp.zeros_like(self.first), jnp.bool(True))

    def check(self, before: Tally, k: Int[Array, ""], vectors: Vectors) -> Tally:
        """After the terms from k on. Sizes between the checks are interpolated, and the next ones extrapolated."""
        real = self.first.dtype
        # Both vectors, since one alone may pass through 0.
        squares = shards.summed((squared(vectors.current) + squared(vectors.previous)).sum(axis=1))
        level = jnp.log(jnp.where(self._matters, squares / self.first, 1)) / 2
        places = np.arange(2 * CHECK_EVERY, dtype=real).reshape(2, CHECK_EVERY, 1) / CHECK_EVERY
        sizes = lax.dynamic_slice_in_dim(self.sizes, k, 2 * CHECK_EVERY, allow_negative_indices=False).reshape(
            places.shape
        )
        past, coming = (sizes * jnp.exp(before.level + places * (level - before.level))).sum(axis=1)
        total = jnp.where(level <= most_growth(real), before.total + past, jnp.inf)
        return Tally(level, total, jnp.any(coming > self.negligible * total) & jnp.all(total < jnp.inf))

    def strain(self, tally: Tally, result: Array) -> Float[Array, " columns"]:
        """The digits that have cancelled, over those that may. It is ∞ where the vectors grew too far."""
        size = jnp.sqrt(shards.summed(squared(result).sum(axis=(0, 2))) / self.first)
        strain = jnp.log(tally.total / size) / jnp.log(self.tolerable)
        return jnp.where(self._matters, jnp.where(strain < jnp.inf, strain, jnp.inf), 0)

    @property
    def _matters(self) -> Bool[Array, " columns"]:
        """A column of zeros is exact, and one that is not finite has failed already."""
        return (self.first > 0) & (self.first < jnp.inf)
