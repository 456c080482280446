"""The sweep in reverse: Clenshaw's recurrence in Aᵀ, beside the forward recurrence run backwards.

The cotangent of cₖ is ⟨cotangent, Tₖ(Y)B⟩. It goes back through the samples to any arrays that the function has.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, Product, add, contract_by_group, narrow, total
from jfunmv._core.fusion import stored
from jfunmv._core.loops import in_pairs
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, column_exponents, power_of_two, unscaled_outputs
from jfunmv._kernels.chebyshev.blocks import Table, Terms, over_slabs
from jfunmv._kernels.chebyshev.expansion import Coefficients, Expansion
from jfunmv._kernels.chebyshev.recurrences import Pair, recurrence_for
from jfunmv._kernels.chebyshev.sweep import entry, interleaving
from jfunmv._operators.linear import Varied


class _Retreat(NamedTuple):
    left: Int[Array, ""]  # steps, at the start of a block
    bars: Pair  # the cotangents of the vectors
    vectors: Pair | None  # only if there are parameters
    gradient: list[Array]
    entering: Block  # the cotangent of the last step's product
    kept: Inexact[Array, "places columns observed"] | None = None  # only if the function has parameters
    table_bar: Coefficients | None = None


def pull_back(
    expansion: Expansion,
    varied: Varied,
    given: Scaled,
    last: Pair | None,
    gradient: Gradient,
    end: tuple[Expansion, Scaled] | None = None,
) -> tuple[Scaled, Gradient]:
    """Return B's cotangent and the gradient so far, from the cotangents of the outputs and of the state at an `end`.

    `last` is the last vectors of the sweep on B's mantissa, or None if there are no parameters.
    """
    call, settings = expansion.call, expansion.call.settings
    taken_out = jnp.where(expansion.degrees[:, None] > 0, given.exponent + expansion.exponents[:, None], 2 * NOTHING)
    exponent = settings.by_group(column_exponents(given.mantissa) + taken_out).max(axis=1).ravel()
    of_end = state_bar = None
    if end is not None:
        of_end, own = end[0], end[1].exponent + end[0].exponents[0]
        exponent = jnp.maximum(exponent, own)
        state_bar = end[1].mantissa * power_of_two(own - exponent, expansion.span.dtype)[:, None]
    cotangent = unscaled_outputs(Scaled(given.mantissa, taken_out - call.for_each_time(exponent)))
    gradient, units = gradient.making_room(
        Scaled(jnp.ones((len(exponent), 1), expansion.span.dtype), call.B.exponent), exponent
    )
    B, zero = units * call.B.mantissa, jnp.zeros_like(call.B.mantissa)
    reversal = _Reversal(expansion, varied, call.op.transposed(), B, cotangent, of_end, state_bar)
    first = _Retreat(
        expansion.degree, Pair(zero, zero), last and Pair(*(units * x for x in last)), gradient.parts, zero
    )
    done = lax.while_loop(lambda retreat: retreat.left > 0, reversal.through_table, first)
    # The first step's share, which outweighs the rest at short times, is taken from the exact T₀ = B.
    parts = add(done.gradient, varied.cotangent(B, recurrence_for(expansion).full_gain / 2 * done.entering))
    return Scaled(done.bars.T, exponent), gradient._replace(parts=parts)


@dataclasses.dataclass(frozen=True)
class _Reversal:
    expansion: Expansion
    varied: Varied
    transposed: Product
    B: Block
    cotangent: Outputs
    end: Expansion | None
    state_bar: Block | None

    def through_table(self, retreat: _Retreat) -> _Retreat:
        start, is_of_function = (retreat.left - 1) & -self.expansion.length, self.varied.in_function
        table, of_end = Table.at(self.expansion, start), None if self.end is None else Table.at(self.end, start)
        if any(is_of_function):
            assert table.values is not None
            retreat = retreat._replace(table_bar=jnp.zeros_like(table.values))
        # Under vmap a lane that has finished comes here with a negative start.
        retreat = lax.while_loop(
            lambda retreat: retreat.left > jnp.maximum(start, 0),
            functools.partial(self._through_block, table, of_end),
            retreat,
        )
        if retreat.table_bar is None:
            return retreat
        more = self.expansion.pull_back(start, self.varied, retreat.table_bar)
        return retreat._replace(gradient=add(retreat.gradient, more), table_bar=None)

    def _through_block(self, table: Table, of_end: Table | None, retreat: _Retreat) -> _Retreat:
        terms, op = Terms(table, (retreat.left - 1) & -table.width, table.width), self.varied.operator
        source = _sources(terms, self.cotangent)
        c_end = of_end and terms._replace(table=of_end).coefficients(0, 1).ravel()

        def with_source(j: Array, retreat: _Retreat) -> _Retreat:
            """The vectors must be those of place j."""
            T, kept = self.B if retreat.vectors is None else retreat.vectors.T, retreat.kept
            more, bar = self.varied.unobserved(lambda: T, source(j))
            if c_end is not None and self.state_bar is not None:
                bar += entry(c_end, j) * self.state_bar
            if kept is not None:
                kept = lax.dynamic_update_index_in_dim(kept, op.observe(T), j, 0, allow_negative_indices=False)
            bars = retreat.bars._replace(T=retreat.bars.T + bar)
            return retreat._replace(bars=bars, gradient=add(retreat.gradient, more), kept=kept)

        def step_back(i: Array, retreat: _Retreat) -> _Retreat:
            j = terms.length + 1 - i
            retreat = with_source(j - 1, self._step_back(terms.k + j, retreat))
            return retreat._replace(vectors=stored(retreat.vectors), bars=stored(retreat.bars))

        table_bar, retreat = retreat.table_bar, retreat._replace(left=terms.k, table_bar=None)
        if table_bar is not None:
            retreat = retreat._replace(kept=jnp.zeros((table.width + 1, len(self.B), op.observed_size), self.B.dtype))
        rearrange = interleaving(op, "vectors", "bars", "entering")
        retreat = in_pairs(terms.length, step_back, with_source(terms.length, retreat), table.width, rearrange)
        if table_bar is None or retreat.kept is None:
            return retreat
        return retreat._replace(kept=None, table_bar=_with_moments(terms, self.cotangent, retreat.kept, table_bar))

    def _step_back(self, k: Array, retreat: _Retreat) -> _Retreat:
        """Undo step k. On entry the bars hold the cotangent of Tₖ, its source included."""
        recurrence, varied, op = recurrence_for(self.expansion), self.varied, self.varied.operator
        vectors, gradient, backwards = retreat.vectors, retreat.gradient, self.transposed
        gain, entering = recurrence.gain(k), recurrence.entering(retreat.bars)
        share = jnp.where(k > 1, gain, 0)
        if vectors is not None and op.coupling is None:
            vectors = recurrence.undo(op.apply, gain, vectors)
            gradient = add(gradient, varied.cotangent(vectors.T, share * entering))
        elif vectors is not None:  # apart, the three products would take four solves with the mass, not two
            image, parts, x_bar = varied.both_ways(recurrence.previous(vectors), entering)
            vectors, backwards = recurrence.undo(lambda _: image, gain, vectors), lambda _: x_bar
            gradient = add(gradient, [share * part for part in parts])
        bars = recurrence.transpose(backwards, gain, retreat.bars)
        return retreat._replace(bars=bars, vectors=vectors, gradient=gradient, entering=entering)


def _sources(terms: Terms, cotangent: Outputs) -> Callable[[Array], Block]:
    """Return what the outputs' cotangent gives to each observed vector of the block."""
    table, settings, (columns, size) = terms.table, terms.table.expansion.call.settings, cotangent.shape[-2:]
    groups = settings.groups
    if table.has_few_outputs:
        c, parts = terms.coefficients(0, table.times), cotangent.reshape(groups, -1, columns, size)

        def written_out(j: Array) -> Block:
            weights = entry(c, j).reshape(groups, -1, 1, 1)
            return total(weights[:, i] * parts[:, i] for i in range(table.outputs)).reshape(-1, size)

        return written_out

    def add_slab(first: Array | int, c: Array, sources: Array) -> Array:
        return sources + contract_by_group("gtrfj,gtrfcn->jgcn", c, settings.slab_of(cotangent, first, c.shape[1]))

    sources = over_slabs(
        terms, table.times, add_slab, jnp.zeros((table.width + 1, groups, columns, size), cotangent.dtype)
    )
    return lambda j: lax.dynamic_index_in_dim(sources, j, allow_negative_indices=False).reshape(-1, size)


def _with_moments(terms: Terms, cotangent: Outputs, kept: Array, table_bar: Coefficients) -> Coefficients:
    """Add the cotangents of a block's coefficients, from its observed vectors."""
    given, place = terms.table.expansion.call.settings.by_group(cotangent), terms.k - terms.table.start
    moments = contract_by_group("gtrfcn,jgcn->gtrfj", given, kept.reshape(len(kept), len(given), *given.shape[-2:]))
    moments = terms.masked(narrow(moments, table_bar.dtype).reshape(*table_bar.shape[:3], len(kept)))
    moments += lax.dynamic_slice_in_dim(table_bar, place, len(kept), 3, allow_negative_indices=False)
    return lax.dynamic_update_slice_in_dim(table_bar, moments, place, 3, allow_negative_indices=False)
