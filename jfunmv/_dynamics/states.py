"""The initial state, and the arrays that must be shaped as it is."""

from typing import Any

import jax
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import is_traced, on_host
from jfunmv._operators.algebra import is_scalar
from jfunmv._operators.binding import Binding
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.operator import as_operator


def companion(name: str, value: Any) -> PyTree[Array] | None:
    return None if value is None else as_leaves(name, value, keep_integers=True)


def bind_state(A: Any, y0: Any, vectors: list[PyTree], *others: Any) -> tuple[Binding, PyTree, PyTree]:
    """Return the binding, the array that gives the state its shape, and y0. A scalar y0 takes a vector's shape."""
    shaped = [x for x in vectors if x is not None and not is_scalar(x)]
    if shaped and y0 is not None and is_scalar(y0):
        y0 = companion("y0", y0)
        return *as_operator(A)._bind(shaped[0], y0, vectors, *others, name="v0 or the force"), y0
    binding, y0 = as_operator(A)._bind(y0, vectors, *others, name="y0")
    return binding, y0, y0


def is_known_zero(value: PyTree) -> bool:
    with jax.ensure_compile_time_eval():
        return not is_traced(value) and not any(on_host(leaf.any()) for leaf in jax.tree.leaves(value))
