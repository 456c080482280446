"""The state between two steps, and the form in which diffrax stores what that needs."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jfunmv._core.lanes import in_lanes_where
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.records import record, static
from jfunmv._operators.binding import Binding
from jfunmv._operators.tracing import Traced, trace
from jfunmv.diffrax._terms import like_state


@record
class _Stored:
    """A pytree as a flat list with no integers. diffrax cannot store an empty tuple, and fills spare room with ∞."""

    leaves: list[Array]
    dtypes: tuple[np.dtype, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "_Stored":
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        return cls([_in_halves(x) for x in leaves], tuple(x.dtype for x in leaves), structure)

    def restored(self) -> PyTree:
        return self.structure.unflatten(map(_from_halves, self.leaves, self.dtypes))


def _in_halves(x: Array) -> Array:
    """Return the high and low bits of integers, each of which a float holds exactly. Other arrays stay as they are."""
    if not jnp.issubdtype(x.dtype, jnp.integer):
        return x
    bits = 4 * x.dtype.itemsize
    return jnp.stack([x >> bits, x & (2**bits - 1)]).astype(np.float32 if bits <= 16 else np.float64)


def _from_halves(x: Array, dtype: np.dtype) -> Array:
    if not jnp.issubdtype(dtype, jnp.integer):
        return x
    high, low = x.astype(dtype)
    return (high << 4 * dtype.itemsize) | low


def dense_info(step: PyTree, y1: PyTree) -> dict[str, Any]:
    """`step` has a method `after(elapsed)`, which returns the state."""
    return {"step": _Stored.of(step), "y1": y1}


class DenseOutput(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    step: _Stored
    y1: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        with ordinary_promotion():
            # A later time comes from a lane that has nothing to save. And XLA lifts a lone output time out of diffrax's
            # loop over them, so that every step is asked about it.
            is_reached = t0 <= self.t1
            elapsed = jnp.where(is_reached & (t0 >= self.t0), t0 - self.t0, 0)
            return in_lanes_where(is_reached, lambda: self.step.restored().after(elapsed), self.y1)


def to_state(binding: Binding, y0: PyTree) -> Traced:
    """Return the map from a block to a state like y0, as a pytree that a dense output may hold."""
    return trace(lambda block: like_state(binding.unflatten(block), y0), jax.eval_shape(binding.flatten, y0))
