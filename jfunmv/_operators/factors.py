"""A Kronecker sum: on a grid, each factor acts along its own axis."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Product, total


class Factors(eqx.Module):
    """The function of a `Program`."""

    factors: tuple[Any, ...]  # each a `Binding`, and inside a call a `Linear`

    def __call__(self, x: Array) -> Array:
        products = (along(x.shape, axis, factor.apply, x.ravel()) for axis, factor in enumerate(self.factors))
        return total(products).reshape(x.shape)


def lines(grid: Sequence[int], axis: int, x: Array) -> Array:
    """Arrange flattened grids as (…, lines, n), where each line runs along that axis."""
    leading = x.shape[:-1]
    return jnp.moveaxis(x.reshape(*leading, *grid), len(leading) + axis, -1).reshape(*leading, -1, grid[axis])


def from_lines(grid: Sequence[int], axis: int, x: Array) -> Array:
    leading, others = x.shape[:-2], [n for i, n in enumerate(grid) if i != axis]
    return jnp.moveaxis(x.reshape(*leading, *others, grid[axis]), -1, len(leading) + axis).reshape(*leading, -1)


def along(grid: Sequence[int], axis: int, product: Product, x: Array) -> Array:
    """Apply a product to every line of flattened grids."""
    arranged = lines(grid, axis, x)
    return from_lines(grid, axis, product(arranged.reshape(-1, grid[axis])).reshape(arranged.shape))
