"""The programs behind `op @ x`, `op.solve_mass` and `op.todense`. A bad mass raises in them as it does in a call."""

from collections.abc import Callable
from typing import Any

from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from jfunmv._core import shards
from jfunmv._core.arrays import is_traced
from jfunmv._core.codes import Code
from jfunmv._core.errors import one_if_ok, raise_if_failed
from jfunmv._core.modes import computing_in
from jfunmv._core.programs import kept_jit, runs_now
from jfunmv._core.sharding import specs_like, with_auto_axes
from jfunmv._operators.binding import Binding
from jfunmv._operators.mass import MASS_MESSAGES


def applied(method: Callable[..., Any], binding: Binding, x: PyTree, *, throw: bool = True) -> PyTree:
    """Return the result of a method of `Binding` that maps a block to another and to the code of the mass."""
    throw = throw and binding.may_have_bad_mass
    y, code = _apply(method, throw and not runs_now((binding, x)), binding, x)
    if throw and not is_traced(code):
        raise_if_failed(_explain, code)
    return y


def as_dense(binding: Binding) -> Array:
    if binding.split:
        raise ValueError("todense needs all of A, and a callable with a collective gives each shard only a part.")
    matrix, code = _todense(binding.may_have_bad_mass and not runs_now(binding), binding)
    if binding.may_have_bad_mass and not is_traced(code):
        raise_if_failed(_explain, code)
    return matrix


@kept_jit(mappings=60, static_argnums=(0, 1))
def _apply(method: Callable[..., Any], raises: bool, binding: Binding, x: PyTree) -> tuple[PyTree, Array]:
    def checked(binding: Binding, x: PyTree) -> tuple[PyTree, Array]:
        y, code = method(binding, binding.flatten(x))
        if binding.may_have_bad_mass:
            y *= one_if_ok(_explain, code, raises)
        return binding.unflatten(y), code

    with computing_in(binding.dtype), shards.split_over(binding.split):
        return with_auto_axes(checked, (specs_like(x), PartitionSpec()), binding, x)


@kept_jit(mappings=60, static_argnums=0)
def _todense(raises: bool, binding: Binding) -> tuple[Array, Array]:
    def dense(binding: Binding) -> tuple[Array, Array]:
        images, code = binding.unit_images()
        return (images.T * one_if_ok(_explain, code, raises)).astype(binding.result_dtype), code

    with computing_in(binding.dtype):
        return with_auto_axes(dense, PartitionSpec(), binding)


def _explain(code: Code) -> str:
    return MASS_MESSAGES[code]
