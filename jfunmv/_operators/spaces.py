"""The structure of B, and its conversion to and from a block of flat columns."""

import dataclasses
import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import Block


def revived(structure: Any) -> Any:
    """Mend an unpickled pytree structure. Equinox marks absent fields by an object that pickle duplicates."""
    if structure.node_data() is None:
        return structure
    (kind, static), children = structure.node_data(), [revived(child) for child in structure.children()]
    if issubclass(kind, eqx.Module):
        # The marker is an empty pytree, which unflattens to the live one.
        static = tuple(jax.tree.map(lambda x: x, part) if _is_marker(part) else part for part in static)
        # One entry comes before the static fields. Those that a later release has added take their defaults.
        fields = [field for field in dataclasses.fields(kind) if field.metadata.get("static")]
        static += tuple(field.default for field in fields[len(static) - 1 :])
        children += [jax.tree.structure(None)] * (len(dataclasses.fields(kind)) - len(fields) - len(children))
    return structure.from_node_data_and_children(jax.tree_util.default_registry, (kind, static), children)


def _is_marker(part: Any) -> bool:
    return type(part).__module__.startswith("equinox.") and not isinstance(part, eqx.Module) and not part


@dataclasses.dataclass(frozen=True)
class Space:
    """A pytree of shapes. With `has_columns` it is one (n, n₀) array; otherwise all is one column."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    has_columns: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, tree=revived(state["tree"]))

    @classmethod
    def of(cls, example: PyTree, *, has_columns: bool = False) -> Self:
        leaves, tree = jax.tree.flatten(example)
        return cls(tree, tuple(jnp.shape(leaf) for leaf in leaves), has_columns)

    @classmethod
    def of_shape(cls, *shape: int) -> Self:
        return cls.of(jax.ShapeDtypeStruct(shape, bool))

    @property
    def size(self) -> int:
        return self.shapes[0][0] if self.has_columns else sum(map(math.prod, self.shapes))

    @property
    def columns(self) -> int:
        return self.shapes[0][1] if self.has_columns else 1

    @property
    def column(self) -> "Space":
        return Space(self.tree, ((self.size,),)) if self.has_columns else self

    def example(self, dtype: DTypeLike) -> PyTree[jax.ShapeDtypeStruct]:
        return self.tree.unflatten([jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes])

    def zeros(self, dtype: DTypeLike) -> PyTree[np.ndarray]:
        return self.tree.unflatten([np.zeros(shape, dtype) for shape in self.shapes])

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
