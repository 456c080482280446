"""Read the times that a step reaches from the vectors of its series, a few at a time; and the transpose of that."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core.arrays import Outputs, contract
from jfunmv._core.scaling import NOTHING
from jfunmv._kernels.base import Call
from jfunmv._kernels.march.itinerary import Step

Carry = TypeVar("Carry")
Weights = Inexact[Array, "vectors slab t_orders functions"]
_FEWEST_IN_SLAB = 4


class Slab(NamedTuple):
    """A few neighbours in a step's window."""

    groups: int
    first: Int[Array, ""]  # its place in the window
    counts: Bool[Array, " slab"]  # the step reads this time, and no earlier slab had it
    times: Int[Array, " slab"]  # the index in the call, which is out of range unless the time counts
    group: Int[Array, " slab"]

    def of_window(self, x: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(x, self.first, len(self.times), axis)

    def of_times(self, x: Array) -> Array:
        """Return its rows of an array that has one for each time of the call. The spare rows are 0."""
        return x.at[self.times].get(mode="fill", fill_value=0)

    def of_columns(self, x: Array) -> Array:
        """Return, for each time, the entries of its own columns."""
        return x[None] if self.groups == 1 else x.reshape(self.groups, -1)[self.group]

    def written(self, whole: Array, rows: Array) -> Array:
        return whole.at[self.times].set(jnp.broadcast_to(rows, (len(self.times), *whole.shape[1:])), mode="drop")

    def added(self, whole: Array, rows: Array) -> Array:
        return whole.at[self.times].add(rows, mode="drop")

    def combine(self, weights: Weights, vectors: Inexact[Array, "vectors all_columns n"]) -> Outputs:
        if self.groups == 1:
            return contract("jtrf,jcn->trfcn", weights, vectors)
        by_group = vectors.reshape(len(vectors), self.groups, -1, vectors.shape[-1])
        return contract("jtrf,jtcn->trfcn", weights, by_group[:, self.group])

    def spread(self, weights: Weights, cotangent: Outputs, sums: Inexact[Array, "vectors all_columns n"]) -> Array:
        """Add the transpose of `combine` to the sums."""
        weights = jnp.where(self.counts[:, None, None], weights, 0)
        if self.groups == 1:
            return sums + contract("jtrf,trfcn->jcn", weights, cotangent)
        by_group = sums.reshape(len(sums), self.groups, -1, sums.shape[-1])
        return by_group.at[:, self.group].add(contract("jtrf,trfcn->jtcn", weights, cotangent)).reshape(sums.shape)


def over_window(call: Call, step: Step, size: int, use: Callable[[Slab, Carry], Carry], carry: Carry) -> Carry:
    """Fold `use` over slabs of that size. They cover the times that the step reads, and not its whole window."""
    groups, times = call.settings.groups, len(call.t)
    if groups > 1:  # each time of a slab has a copy of its group's vectors
        size = min(size, max(groups, _FEWEST_IN_SLAB))
    size, first_read = min(size, len(step.reads)), jnp.argmax(step.reads).astype(jnp.int32)

    def use_slab(i: Array, carry: Carry) -> Carry:
        wanted = first_read + size * i
        first = jnp.minimum(wanted, len(step.reads) - size)  # the last slab may overlap its neighbour
        reads, indices = (lax.dynamic_slice_in_dim(x, first, size) for x in (step.reads, step.window))
        counts = reads & (first + lax.iota(jnp.int32, size) >= wanted)
        return use(Slab(groups, first, counts, jnp.where(counts, indices, times), indices // (times // groups)), carry)

    return lax.fori_loop(jnp.int32(0), (step.reads.sum(dtype=jnp.int32) + size - 1) // size, use_slab, carry)


def largest_read(call: Call, step: Step, exponents: Int[Array, "window columns"]) -> Int[Array, " all_columns"]:
    """Return each column's largest exponent at the times that the step reads."""
    groups, exponents = call.settings.groups, jnp.where(step.reads[:, None], exponents, NOTHING)
    if groups == 1:
        return exponents.max(axis=0)
    least = jnp.full((groups, call.columns), NOTHING, jnp.int32)
    return least.at[step.window // (len(call.t) // groups)].max(exponents).ravel()
