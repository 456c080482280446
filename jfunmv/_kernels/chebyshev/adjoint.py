"""The sweep in reverse: Clenshaw's recurrence in Aᵀ, beside the forward recurrence run backwards."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Block, Outputs, add, contract_by_group, total
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._kernels.chebyshev.blocks import FEW_OUTPUTS, Table, Terms, over_slabs, over_steps
from jfunmv._kernels.chebyshev.coefficients import Expansion
from jfunmv._kernels.chebyshev.recurrences import Pair, recurrence_for
from jfunmv._kernels.chebyshev.sweep import last_vectors
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Varied


class _Retreat(NamedTuple):
    left: Int[Array, ""]  # steps, at the start of a block
    bars: Pair  # the cotangents of the vectors
    vectors: Pair | None  # only if the operator has parameters
    gradient: list[Array]
    entering: Block  # the cotangent of the last step's product


def pull_back(
    settings: Settings,
    varied: Varied,
    columns: Scaled,
    given: Scaled,
    expansion: Expansion,
    first_table: Array | None,
    last: Pair | None = None,
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `last` is the mantissa's last vectors, if known."""
    op, recurrence = varied.operator, recurrence_for(settings.function, expansion)
    transposed, cotangent, taken_out = op.transposed(), given.mantissa, given.exponent + expansion.exponents[:, None]
    exponent = settings.by_group(column_exponents(cotangent) + taken_out).max(axis=1).ravel()
    cotangent = unscaled_outputs(Scaled(cotangent, taken_out - settings.for_each_time(exponent, len(cotangent))))
    units, B = Gradient.zero(varied.parameters).making_room(columns, exponent)

    def through_block(table: Table, retreat: _Retreat) -> _Retreat:
        terms = Terms(table, (retreat.left - 1) & -table.width)
        source = _sources(terms, cotangent)

        def with_source(j: Array, retreat: _Retreat) -> _Retreat:
            """The vectors must be those of place j."""
            more, bar = varied.unobserved(lambda: B if retreat.vectors is None else retreat.vectors.T, source(j))
            return retreat._replace(
                bars=retreat.bars._replace(T=retreat.bars.T + bar), gradient=add(retreat.gradient, more)
            )

        def step_back(i: Array, retreat: _Retreat) -> _Retreat:
            # On entry the bars hold the cotangent of Tⱼ, its source included.
            j, vectors, gradient = terms.length + 1 - i, retreat.vectors, retreat.gradient
            gain, entering = recurrence.gain(terms.k + j), recurrence.entering(retreat.bars)
            share, backwards = jnp.where(terms.k + j > 1, gain, 0), transposed
            if vectors is not None and op.coupling is None:
                vectors = recurrence.undo(op.apply, gain, vectors)
                gradient = add(gradient, varied.cotangent(vectors.T, share * entering))
            elif vectors is not None:  # apart, the three products would take four solves with the mass, not two
                image, parts, x_bar = varied.both_ways(recurrence.previous(vectors), entering)
                vectors, backwards = recurrence.undo(lambda _: image, gain, vectors), lambda _: x_bar
                gradient = add(gradient, [share * part for part in parts])
            bars = recurrence.transpose(backwards, gain, retreat.bars)
            return with_source(j - 1, _Retreat(retreat.left, bars, vectors, gradient, entering))

        return over_steps(
            terms.length, step_back, with_source(terms.length, retreat._replace(left=terms.k)), table.width
        )

    def through_table(retreat: _Retreat) -> _Retreat:
        start = (retreat.left - 1) & -expansion.length
        table = Table.at(settings, expansion, start, cotangent.shape, first_table)
        # Under vmap a lane that has finished comes here with a negative start.
        return lax.while_loop(
            lambda r: r.left > jnp.maximum(start, 0), functools.partial(through_block, table), retreat
        )

    zero = jnp.zeros_like(B)
    if last is None:
        vectors = last_vectors(recurrence, op, B) if varied.parameters else None
    else:
        vectors = Pair(*(Gradient.zero([]).making_room(Scaled(x, columns.exponent), exponent)[1] for x in last))
    first = _Retreat(expansion.degree, Pair(zero, zero), vectors, units.parts, zero)
    end = lax.while_loop(lambda retreat: retreat.left > 0, through_table, first)
    # The first step's share, which outweighs the rest at short times, is taken from the exact T₀ = B.
    gradient = add(end.gradient, varied.cotangent(B, recurrence.full_gain / 2 * end.entering))
    return units._replace(parts=gradient).unscaled(), ldexp(end.bars.T, exponent[:, None])


def _sources(terms: Terms, cotangent: Outputs) -> Callable[[Array], Block]:
    """Return what the outputs' cotangent gives to each observed vector of the block."""
    settings, times, (columns, size) = terms.table.settings, terms.table.times, cotangent.shape[-2:]
    groups = settings.groups
    if terms.table.outputs <= FEW_OUTPUTS:
        c, parts = terms.coefficients(0, times), cotangent.reshape(groups, -1, columns, size)

        def written_out(j: Array) -> Block:
            weights = c[..., j].reshape(groups, -1, 1, 1)
            return total(weights[:, i] * parts[:, i] for i in range(terms.table.outputs)).reshape(-1, size)

        return written_out

    def add_slab(first: Array | int, c: Array, sources: Array) -> Array:
        return sources + contract_by_group("gtrfj,gtrfcn->jgcn", c, settings.slab_of(cotangent, first, c.shape[1]))

    zeros = jnp.zeros((terms.table.width + 1, groups, columns, size), cotangent.dtype)
    sources = over_slabs(terms, times, add_slab, zeros)
    return lambda j: sources[j].reshape(-1, size)
