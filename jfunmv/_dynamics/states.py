"""The initial state, and the arrays that must be shaped as it is."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import is_traced, on_host
from jfunmv._operators.algebra import is_scalar
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_leaves
from jfunmv._operators.operator import as_operator

_VARYING_FORCE = (
    "For a force that varies in time pass Load(vector, signal, dt), or a list of them. "
    "For any function g(t, y) use integrate in place of wave, or evolve in place of heat."
)


def companion(name: str, value: Any) -> PyTree[Array] | None:
    return None if value is None else as_leaves(name, value, keep_integers=True)


def constant_force(force: Any) -> PyTree[Array] | None:
    if any(map(callable, [force, *jax.tree.leaves(force)])):
        raise TypeError(f"force must be a constant or a Load; got a function. {_VARYING_FORCE}")
    return companion("force", force)


def bind_state(A: Any, y0: Any, vectors: list[PyTree], force: PyTree, *others: Any) -> tuple[Binding, PyTree, PyTree]:
    """Return the binding, the array that gives the state its shape, and y0. A scalar y0 takes a vector's shape."""
    op, vectors = as_operator(A), [*vectors, force]
    shaped = [x for x in vectors if x is not None and not is_scalar(x)]
    if shaped and y0 is not None and is_scalar(y0):
        y0 = companion("y0", y0)
        with _perhaps_a_table() if shaped[0] is force else contextlib.nullcontext():
            binding, like = op._bind(shaped[0], y0, vectors, *others, name="v0 or the force")
    else:
        binding, y0 = op._bind(y0, vectors, *others, name="y0")
        like = y0
    if force is not None:
        with _perhaps_a_table():
            binding.require_like("force", force)
    return binding, like, y0


@contextlib.contextmanager
def _perhaps_a_table() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} {_VARYING_FORCE}") from error


def is_known_zero(value: PyTree) -> bool:
    with jax.ensure_compile_time_eval():
        return not is_traced(value) and not any(on_host(leaf.any()) for leaf in jax.tree.leaves(value))
