"""What a call keeps of each column of its outputs, given `observe=`."""

import abc
import dataclasses
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jfunmv._core.arrays import Block, is_complex, narrow, wrapped_indices
from jfunmv._operators.callables import each_column
from jfunmv._operators.spaces import Space
from jfunmv._operators.tracing import Traced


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
        """Prepare it to read columns of n entries."""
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
