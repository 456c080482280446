"""Meshes with Explicit axes.

On those, the padding of a stencil or a slice of a vector must say where its result lives. So the
work runs with the axes turned to Auto, and only its outputs are given a sharding.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, PyTree

_SHARDING_PARAMETERS = ("sharding", "out_sharding")


def _explicit_mesh(types: Sequence[Any]) -> AbstractMesh | None:
    meshes = [x.sharding.mesh for x in types if hasattr(x, "sharding")]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def spec_of(x: Any) -> tuple[Any, ...]:
    """The Explicit mesh axis, or None, for each axis of x."""
    return tuple(jax.typeof(x).sharding.spec)


def specs_like(tree: PyTree, leading: tuple[Any, ...] = ()) -> PyTree[PartitionSpec]:
    """Shard as the tree is, behind leading axes. A mesh axis that both use stays with the tree."""

    def spec(leaf: Array) -> PartitionSpec:
        used = set(jax.tree.leaves(spec_of(leaf)))
        return PartitionSpec(*(None if used & set(jax.tree.leaves(axis)) else axis for axis in leading), *spec_of(leaf))

    return jax.tree.map(spec, tree)


def by_rows(shape: tuple[int, ...], n: int, axis: Any) -> PartitionSpec:
    """For an array of a matrix of order n. The packed layouts run along the rows in their last axis."""
    spec = [None] * (len(shape) - 1) + [axis] if shape[-1:] == (n,) else []
    return PartitionSpec(*(spec[::-1] if shape == (n, n) else spec))


def with_auto_axes(function: Callable[..., Any], specs: PyTree[PartitionSpec], *arguments: PyTree) -> Any:
    """Call the function, under jit. `specs` is a prefix of its result."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    if any(x.manual_axis_type.varying for x in types):
        raise TypeError("jfunmv cannot track which values vary between devices. Pass check_vma=False to jax.shard_map.")
    mesh = _explicit_mesh(types)
    if mesh is None and not jax.sharding.get_abstract_mesh().explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh or jax.sharding.get_abstract_mesh()):
        return jax.sharding.auto_axes(function, out_sharding=specs)(*arguments)


def turns_axes_to_auto(jaxpr: Any) -> bool:
    """Whether that program does what `with_auto_axes` does, so that its steps cannot run outside it."""
    return any(eqn.primitive.name == "reshard" and eqn.outvars[0].aval.sharding.mesh.auto_axes for eqn in jaxpr.eqns)


def bind_traced(
    primitive: core.Primitive, params: dict[str, Any], types: Sequence[Any], inputs: Sequence[Any]
) -> list[Any]:
    """Apply one step of a user's function, which may have been traced while the axes were Explicit.

    The types are those of its inputs, and then of its results.
    """

    def bind(*inputs: Any, params: dict[str, Any] = params) -> list[Any]:
        result = primitive.bind(*inputs, **primitive.get_bind_params(params))
        return list(result) if primitive.multiple_results else [result]

    if not jax.sharding.get_abstract_mesh().are_all_axes_auto:
        return bind(*inputs)
    if primitive.name == "reshard":
        return list(inputs)
    if _explicit_mesh(types) is not None and any(core.jaxprs_in_params(params)):
        # A loop or a custom rule holds a program whose types cannot change.
        specs = tuple(x.sharding.spec for x in types[: len(inputs)])
        return jax.sharding.explicit_axes(bind, in_sharding=specs)(*inputs)
    return bind(*inputs, params={name: None if name in _SHARDING_PARAMETERS else x for name, x in params.items()})
