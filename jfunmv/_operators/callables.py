"""Users' callables and lineax operators: holding them in a pytree, and tracing them."""

import sys
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import complex_dtype, is_complex, ordinary_promotion, real_dtype
from jfunmv._operators.programs import Program, trace_program
from jfunmv._operators.spaces import Space


class Held(eqx.Module):
    """A callable whose only leaves are arrays, so that it can be an argument of `jax.jit`."""

    arrays: PyTree[Array]
    rest: tuple[Any, ...] = eqx.field(static=True)
    rest_tree: Any = eqx.field(static=True)

    @classmethod
    def of(cls, function: Any) -> Self:
        arrays, rest = eqx.partition(function, eqx.is_array)
        leaves, tree = jax.tree.flatten(rest)
        return cls(arrays, tuple(leaves), tree)

    def __call__(self, x: PyTree) -> PyTree:
        function = eqx.combine(self.arrays, self.rest_tree.unflatten(self.rest))
        return function.mv(x) if is_lineax(function) else function(x)


def is_lineax(A: Any) -> bool:
    # Whoever made a lineax operator has imported lineax.
    return "lineax" in sys.modules and isinstance(A, sys.modules["lineax"].AbstractLinearOperator)


def is_tagged_hermitian(A: Any) -> bool:
    real = not any(is_complex(leaf.dtype) for leaf in jax.tree.leaves(A.out_structure()))
    return real and sys.modules["lineax"].is_symmetric(A)


class _Promotes(Exception):
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype


def as_program(function: Callable[[PyTree], PyTree], space: Space, dtype: np.dtype) -> Program:
    """Trace on real vectors if the callable maps them to real ones, else on complex vectors."""
    try:
        return _trace(function, space, real_dtype(dtype))
    except (TypeError, ValueError) as error:
        try:
            return _trace(function, space, complex_dtype(dtype))
        except (TypeError, ValueError):
            pass
        if isinstance(error, jax.errors.JAXTypeError):
            raise TypeError(
                "A must be a callable that JAX can trace: write it with jax.numpy, not NumPy or SciPy, "
                "and without Python branches on its argument. A sparse matrix can be passed as it is."
            ) from error
        error.add_note(
            f"This came from applying the callable A to one column, of {space}. Several go through jax.vmap."
        )
        raise error from error.__cause__


def _trace(function: Callable[[PyTree], PyTree], space: Space, dtype: np.dtype) -> Program:
    def flat(x: Array) -> Array:
        y = function(space.unflatten(x[None]))
        if Space.of(y) != space:
            raise ValueError(f"A must return what it is given: it maps {space} to {Space.of(y)}.")
        with ordinary_promotion():
            returned = jnp.result_type(*jax.tree.leaves(y))
            promoted = jnp.promote_types(returned, dtype)
        if promoted != dtype:
            raise _Promotes(promoted)
        if not jnp.issubdtype(returned, jnp.inexact) or real_dtype(returned) != real_dtype(dtype):
            raise TypeError(f"A must keep its argument's precision: it maps {dtype} to {returned}.")
        return space.flatten(y, dtype)[0]

    try:
        return trace_program(flat, space.size, dtype)
    except _Promotes as wider:
        return _trace(function, space, wider.dtype)
