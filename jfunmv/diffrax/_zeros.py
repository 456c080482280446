"""Steps that suit the gradient in a parameter which is 0, as a pulse or a network's last layer often is at first.

Such a parameter leaves no trace in the state, so one long step would be exact, and its derivative far off. So the
error is estimated once more, as if the parameter were about 1.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from jfunmv._core.arrays import Block, all_zero, is_traced, probe
from jfunmv._core.lanes import in_lanes_where
from jfunmv._operators.tracing import Traced, trace


def trains_a_zero(terms: Sequence[diffrax.AbstractTerm], t: Any, y: PyTree, args: PyTree) -> Bool[Array, ""]:
    """Return whether the solve is differentiated in an array that the terms use, and that is 0 throughout."""
    return _has_moving_zero(trace(lambda t, y: [term.vf(t, y, args) for term in terms], t, y).constants)


@jax.custom_jvp
def _has_moving_zero(arrays: tuple[Array, ...]) -> Bool[Array, ""]:
    # Under vmap this must have lanes wherever its derivative rule's answer has.
    return _is_any_zero(arrays) & False


@functools.partial(_has_moving_zero.defjvp, symbolic_zeros=True)
def _has_moving_zero_with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    moving = (x for x, change in zip(*primals, *tangents, strict=True) if not isinstance(change, SymbolicZero))
    return _is_any_zero(moving) | _has_moving_zero(*primals), np.zeros((), jax.dtypes.float0)


def _is_any_zero(arrays: Iterable[Array]) -> Bool[Array, ""]:
    floats = (x for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact))
    return functools.reduce(jnp.logical_or, map(all_zero, floats), jnp.bool(False))


def error_beside_zeros(wanted: Array, function: Traced, estimate: Callable[[Traced], Block], error: Block) -> Block:
    """Return the size of the error, or where it is wanted and larger, the estimate for the function without zeros."""

    def moved(x: Array) -> Array:
        if not (is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)):
            return x
        near_one = jnp.abs(probe(x.size, x.dtype)).astype(x.dtype).reshape(x.shape)
        return lax.stop_gradient(jnp.where(all_zero(x), near_one, x))

    def larger() -> Block:
        other = jnp.abs(estimate(jax.tree.map(moved, function)))
        return jnp.where((other > size) & (other < jnp.inf), other, size)

    size = jnp.abs(lax.stop_gradient(error))
    return in_lanes_where(wanted, larger, size)
