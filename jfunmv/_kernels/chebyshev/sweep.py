"""The sum Σ cₖ(t)·Tₖ(Y)B. The vectors do not depend on t, so one sweep serves any number of times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Block, Outputs, contract_by_group, squared
from jfunmv._core.fusion import stored
from jfunmv._core.loops import in_pairs
from jfunmv._core.scaling import Scaled
from jfunmv._kernels.chebyshev.blocks import Table, Terms, over_slabs
from jfunmv._kernels.chebyshev.expansion import Expansion
from jfunmv._kernels.chebyshev.recurrences import Pair, recurrence_for
from jfunmv._operators.linear import Linear

_MAX_GROWTH = 100  # inside the interval |Tₖ| ≤ 1, so growth beyond this means that the spectrum is not inside
_SLAB_ENTRIES = 2**21  # of the outputs that one matrix product adds to, which should stay in the cache
_FEWEST_TIMES = 16  # in a slab: a thinner matrix product is slow


class Guard(NamedTuple):
    """Squared norms of each column: that of the mass, if there is one, and then the 2-norm."""

    first: Float[Array, "norms columns"]
    largest: Float[Array, "norms columns"]

    @classmethod
    def of(cls, op: Linear, B: Block) -> "Guard":
        return cls(*[_squared_norms(op, B)] * 2)

    def after(self, op: Linear, T: Block) -> "Guard":
        return self._replace(largest=jnp.maximum(self.largest, _squared_norms(op, T)))

    @property
    def holds(self) -> Bool[Array, "norms columns"]:
        """A self-adjoint operator cannot grow in the first norm. In the last, light masses count in full."""
        return self.largest <= _MAX_GROWTH**2 * self.first


def _squared_norms(op: Linear, x: Block) -> Array:
    squares = squared(x)
    return shards.summed(jnp.stack([squares] if op.weights is None else [op.inner_terms(x, x), squares]).sum(axis=-1))


class Sweep(NamedTuple):
    k: Int[Array, ""]  # the products so far, per column
    vectors: Pair
    outputs: Outputs
    state: Block | None  # the whole vectors at one more time
    guard: Guard | None


def sweep(expansion: Expansion, outputs: Outputs, *, is_guarded: bool, end: Expansion | None = None) -> Sweep:
    """Add the series on B's mantissa to the outputs, and sum that of `end` as the state.

    A guarded sweep stops once the guard has failed for every column.
    """
    op, B = expansion.call.op, expansion.call.B.mantissa

    def is_short_of(k: Array, now: Sweep) -> Array:
        return (now.k < k) & (now.guard is None or now.guard.holds[0].any())

    def through_table(now: Sweep) -> Sweep:
        table, of_end = Table.at(expansion, now.k), None if end is None else Table.at(end, now.k)
        return lax.while_loop(
            lambda now: is_short_of(table.end, now), lambda now: _through_block(table, of_end, now), now
        )

    zero = jnp.zeros_like(B)
    first = Sweep(
        jnp.int32(0), Pair(B, zero), outputs, None if end is None else zero, Guard.of(op, B) if is_guarded else None
    )
    return lax.while_loop(lambda now: is_short_of(expansion.degree, now), through_table, first)


def scaled_outputs(expansion: Expansion, outputs: Outputs) -> Scaled:
    return Scaled(outputs, expansion.exponents[:, None] + expansion.call.for_each_time(expansion.call.B.exponent))


class _Stepping(NamedTuple):
    vectors: Pair
    gain: Array  # of the next step. Carried, it leaves the steps alike, so that they share compiled code
    sums: Any = None  # the outputs, or the vectors that will be added to them
    state: Any = None


def _through_block(table: Table, of_end: Table | None, before: Sweep) -> Sweep:
    terms, recurrence, call = Terms(table, before.k, table.width), recurrence_for(table.expansion), table.expansion.call
    op, settings = call.op, call.settings
    c = terms.coefficients(0, table.times) if table.has_few_outputs else None
    c_end = of_end and terms._replace(table=of_end).coefficients(0, 1).ravel()

    def with_term(j: Array | int, now: _Stepping) -> _Stepping:
        T = now.vectors.T
        if c is None:
            sums = lax.dynamic_update_index_in_dim(now.sums, op.observe(T), j, 0, allow_negative_indices=False)
        else:
            term = entry(c, j)[..., None] * settings.by_group(op.observe(T))[:, None, None, None]
            sums = now.sums + term.reshape(now.sums.shape)
        return now._replace(sums=sums, state=None if c_end is None else now.state + entry(c_end, j) * T)

    def step(j: Array, now: _Stepping) -> _Stepping:
        vectors = stored(recurrence.step(op.apply, now.gain, now.vectors))
        return with_term(j, now._replace(vectors=vectors, gain=recurrence.full_gain))

    def add_slab(time: Array | int, c: Array, outputs: Outputs) -> Outputs:
        kept = last.sums.reshape(table.width + 1, len(c), *outputs.shape[-2:])
        return settings.added_to_slab(outputs, time, contract_by_group("gtrfj,jgcn->gtrfcn", c, kept))

    sums = before.outputs
    if c is None:
        sums = jnp.zeros((table.width + 1, len(call.B.mantissa), op.observed_size), sums.dtype)
    first = with_term(0, _Stepping(before.vectors, recurrence.gain(before.k + 1), sums, before.state))
    rearrange = interleaving(op, "vectors", "state", *(() if c is None else ("sums",)))
    last = in_pairs(terms.length, step, first, table.width, rearrange)
    slab = max(_SLAB_ENTRIES // (settings.groups * math.prod(before.outputs.shape[1:])), _FEWEST_TIMES)
    outputs = over_slabs(terms, slab, add_slab, before.outputs) if c is None else last.sums
    guard = before.guard and before.guard.after(op, last.vectors.T)
    return Sweep(before.k + terms.length, last.vectors, outputs, last.state, guard)


def interleaving(op: Linear, *fields: str) -> Callable[[Any], Any]:
    """Return the map that transposes those fields of a loop's carry, if A is sparse.

    With the columns side by side in memory, a GPU reads each entry of A once for them all, and not once for each.
    """
    names = fields if op.matrix is not None and op.matrix.is_sparse else ()
    return lambda carry: carry._replace(**{name: jax.tree.map(jnp.transpose, getattr(carry, name)) for name in names})


def entry(c: Array, j: Array | int) -> Array:
    """Return place j of the last axis, and keep that axis."""
    return lax.dynamic_index_in_dim(c, j, c.ndim - 1, allow_negative_indices=False)


def last_vectors(expansion: Expansion, B: Block) -> Pair:
    """Run the recurrence alone, to the expansion's degree."""
    recurrence, op = recurrence_for(expansion), expansion.call.op

    def step(_: Array, now: _Stepping) -> _Stepping:
        return _Stepping(stored(recurrence.step(op.apply, now.gain, now.vectors)), recurrence.full_gain)

    first = _Stepping(Pair(B, jnp.zeros_like(B)), recurrence.full_gain / 2)
    return in_pairs(expansion.degree, step, first, rearrange=interleaving(op, "vectors")).vectors
