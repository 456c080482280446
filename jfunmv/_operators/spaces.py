"""The structure of B, and its conversion to and from a block of flat columns."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import Block


@dataclasses.dataclass(frozen=True)
class Space:
    """A pytree of shapes. With `has_columns` it is one (n, n₀) array; otherwise all is one column."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    has_columns: bool = False

    @classmethod
    def of(cls, example: PyTree, *, has_columns: bool = False) -> Self:
        leaves, tree = jax.tree.flatten(example)
        return cls(tree, tuple(jnp.shape(leaf) for leaf in leaves), has_columns)

    @property
    def size(self) -> int:
        return self.shapes[0][0] if self.has_columns else sum(map(math.prod, self.shapes))

    @property
    def columns(self) -> int:
        return self.shapes[0][1] if self.has_columns else 1

    def example(self, dtype: DTypeLike) -> PyTree[jax.ShapeDtypeStruct]:
        return self.tree.unflatten([jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes])

    def flatten(self, value: PyTree, dtype: DTypeLike) -> Block:
        leaves = [jnp.asarray(leaf).astype(dtype) for leaf in jax.tree.leaves(value)]
        if self.has_columns:
            return leaves[0].T
        return jnp.concatenate([leaf.ravel() for leaf in leaves])[None]

    def unflatten(self, block: Block) -> PyTree[Array]:
        if self.has_columns:
            return block.T
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        parts = zip([0, *ends], ends, self.shapes, strict=False)
        return self.tree.unflatten([block[0, start:end].reshape(shape) for start, end, shape in parts])

    def __str__(self) -> str:
        return str(self.tree.unflatten([f"shape {shape}" for shape in self.shapes])).replace("'", "")
