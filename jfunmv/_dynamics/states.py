"""Check the arrays that must be shaped as y0, and flatten them alike."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import Block, is_complex
from jfunmv._operators.binding import Binding
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.spaces import Space


def companion(name: str, value: Any) -> PyTree[Array] | None:
    return None if value is None else as_leaves(name, value, keep_integers=True)


def flatten_like_y0(name: str, value: PyTree, binding: Binding) -> Block:
    """A scalar is spread over all of y0; so is one column, if y0 has several."""
    space, given = binding.space, Space.of(value, has_columns=binding.space.has_columns)
    if any(is_complex(jnp.result_type(leaf)) for leaf in jax.tree.leaves(value)) and not is_complex(binding.dtype):
        raise TypeError(f"{name} is complex while y0 is real. Pass a complex y0.")
    if given == space:
        return binding.flatten(value)
    if given.shapes == ((),) or (space.has_columns and given.shapes == ((space.size,),)):
        return jnp.broadcast_to(jnp.asarray(jax.tree.leaves(value)[0], binding.dtype), (space.columns, space.size))
    raise ValueError(f"{name} must be a scalar or be shaped as y0, of {space}; got {given}.")
