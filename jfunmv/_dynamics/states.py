"""Check the arrays that must be shaped as y0, and flatten them alike."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import Block, is_complex, is_traced, on_host
from jfunmv._operators.binding import Binding
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.operator import as_operator
from jfunmv._operators.spaces import Space


def companion(name: str, value: Any) -> PyTree[Array] | None:
    return None if value is None else as_leaves(name, value, keep_integers=True)


def bind_state(A: Any, y0: Any, vectors: list[PyTree], *others: Any) -> tuple[Binding, PyTree, PyTree]:
    """Return the binding, the array that gives the state its shape, and y0. A scalar y0 takes a vector's shape."""
    shaped = [x for x in vectors if x is not None and not _is_scalar(x)]
    if shaped and y0 is not None and _is_scalar(y0):
        y0 = companion("y0", y0)
        return *as_operator(A)._bind(shaped[0], y0, vectors, *others, name="v0 or the force"), y0
    binding, y0 = as_operator(A)._bind(y0, vectors, *others, name="y0")
    return binding, y0, y0


def is_known_zero(value: PyTree) -> bool:
    with jax.ensure_compile_time_eval():
        return not is_traced(value) and not any(on_host(leaf.any()) for leaf in jax.tree.leaves(value))


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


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
