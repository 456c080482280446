"""What a call keeps of each column of its outputs, given `observe=`."""

import abc
import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jfunmv._core.arrays import Block, is_complex, is_traced, narrow, wrapped_indices
from jfunmv._core.messages import describe
from jfunmv._operators.callables import each_column
from jfunmv._operators.conversion import as_array
from jfunmv._operators.spaces import Space
from jfunmv._operators.tracing import Traced, trace


class Observer(eqx.Module):
    """A linear map from a flat column to a few readings of its dtype."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def read(self, x: Block) -> Block: ...

    @abc.abstractmethod
    def unflatten(self, readings: Array, dtype: np.dtype) -> PyTree[Array]:
        """Shape the readings of one column. The full output would have had this dtype."""

    def cleared(self, n: int) -> Self:
        """Ready for `read`."""
        return self


class Entries(Observer):
    indices: Int[Array, "*observed"]

    @property
    def size(self) -> int:
        return self.indices.size

    def cleared(self, n: int) -> Self:
        return dataclasses.replace(self, indices=wrapped_indices(self.indices, n))

    def read(self, x: Block) -> Block:
        return x.at[:, self.indices.ravel()].get(mode="clip", wrap_negative_indices=False)

    def unflatten(self, readings: Array, dtype: np.dtype) -> Array:
        return readings.reshape(self.indices.shape).astype(dtype)


class Sensors(Observer):
    """A user's function. If it makes complex numbers of a real column, their two parts are read apart."""

    traced: Traced
    column: Space = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)  # of the column

    @property
    def size(self) -> int:
        return Space.of(self.traced.result).size * (2 if self._splits else 1)

    @property
    def _splits(self) -> bool:
        return not is_complex(self.dtype) and any(is_complex(x.dtype) for x in jax.tree.leaves(self.traced.result))

    def read(self, x: Block) -> Block:
        def read_one(column: Block) -> Block:
            leaves = jax.tree.leaves(self.traced(self.column.unflatten(column)))
            parts = [leaf.real for leaf in leaves] + [leaf.imag for leaf in leaves] if self._splits else leaves
            return jnp.concatenate([part.ravel().astype(self.dtype) for part in parts])[None]

        return each_column(read_one, x)

    def unflatten(self, readings: Array, dtype: np.dtype) -> PyTree[Array]:
        readings = lax.complex(*jnp.split(readings, 2)) if self._splits else readings
        return jax.tree.map(
            lambda leaf, like: narrow(leaf, dtype if like.dtype == self.dtype else like.dtype),
            Space.of(self.traced.result).unflatten(readings[None]),
            self.traced.result,
        )


def as_observer(observe: Any, space: Space, dtype: np.dtype) -> Observer:
    """For columns of that space, computed in that dtype."""
    if callable(observe):
        return _sensors(observe, Space(space.tree, ((space.size,),)) if space.has_columns else space, dtype)
    if isinstance(observe, tuple | slice):  # NumPy would read a tuple as one index for each axis
        raise TypeError(
            f"observe must be an array of indices into the flattened column, or a function; got {describe(observe)}. "
            "To index as NumPy does, pass a function such as lambda y: y[rows, columns]."
        )
    if not is_traced(observe) and not isinstance(observe, jax.Array):
        observe = _within_int32(observe)
    indices = as_array("observe", observe)
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        advice = " Turn a mask into indices with np.flatnonzero." if indices.dtype == bool else ""
        raise TypeError(f"observe must be an integer array or a function; got {describe(indices)}.{advice}")
    return Entries(indices)


def _within_int32(indices: Any) -> Any:
    """Without x64, JAX would wrap a huge index into the range."""
    array = np.asarray(indices)
    if array.dtype.kind in "iu" or not array.size:
        return np.clip(array.astype(float), -(2**31), 2**31 - 1).astype(np.int32)
    return indices


def _sensors(function: Any, column: Space, dtype: np.dtype) -> Sensors:
    try:
        with jax.default_matmul_precision("highest"):
            traced = trace(function, column.example(dtype), full_precision=True)
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"This came from applying observe to one column, of {column}, which JAX must be able to trace.")
        raise
    leaves = jax.tree.leaves(traced.result)
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        kinds = ", ".join(str(leaf.dtype) for leaf in leaves) or "nothing"
        raise TypeError(f"observe must be linear, and so return floating or complex arrays; it returns {kinds}.")
    return Sensors(traced, column, dtype)


class Observation(eqx.Module):
    """An observer's readings, and after them a few projections that show how large the whole column is.

    The readings cannot show that: they may rightly be tiny, as before a wave arrives.
    """

    observer: Observer
    gauges: Block

    @classmethod
    def of(cls, observer: Observer, probes: Block) -> Self:
        n = probes.shape[1]
        # Scaled so, a projection is less than the column's largest entry, and overflows only if that does.
        return cls(observer.cleared(n), probes / (4 * math.sqrt(n)))
