"""The sweep in reverse: Clenshaw's recurrence in Aᵀ, beside the forward recurrence run backwards."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Block, Outputs, add, contract, total
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.blocks import FEW_OUTPUTS, Table, Terms, over_slabs, over_steps
from jfunmv._kernels.chebyshev.coefficients import Expansion, table_length
from jfunmv._kernels.chebyshev.recurrences import Pair, recurrence_for
from jfunmv._kernels.chebyshev.sweep import last_vectors
from jfunmv._operators.linear import Varied


class _Retreat(NamedTuple):
    left: Int[Array, ""]  # steps, at the start of a block
    bars: Pair  # the cotangents of the vectors
    vectors: Pair | None  # only if the operator has parameters
    gradient: list[Array]
    entering: Block  # the cotangent of the last step's product


def pull_back(
    function: Function, varied: Varied, columns: Scaled, cotangent: Outputs, expansion: Expansion
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B."""
    op, recurrence = varied.operator, recurrence_for(function, expansion)
    transposed, taken_out = op.transposed(), expansion.exponents[:, None]
    exponent = (column_exponents(cotangent) + taken_out).max(axis=0)
    cotangent = unscaled_outputs(Scaled(cotangent, taken_out - exponent))
    units, B = Gradient.zero(varied.parameters).making_room(columns, exponent)

    def through_block(table: Table, retreat: _Retreat) -> _Retreat:
        terms = Terms(table, (retreat.left - 1) & -table.width)
        source = _sources(terms, cotangent, B)

        def with_source(j: Array, bars: Pair) -> Pair:
            return bars._replace(T=bars.T + source(j))

        def step_back(i: Array, retreat: _Retreat) -> _Retreat:
            # On entry the bars hold the cotangent of Tⱼ, its source included.
            j, vectors, gradient = terms.length + 1 - i, retreat.vectors, retreat.gradient
            gain, entering = recurrence.gain(terms.k + j), recurrence.entering(retreat.bars)
            if vectors is not None:
                vectors = recurrence.undo(op.apply, gain, vectors)
                gradient = add(gradient, varied.cotangent(vectors.T, jnp.where(terms.k + j > 1, gain, 0) * entering))
            bars = with_source(j - 1, recurrence.transpose(transposed, gain, retreat.bars))
            return _Retreat(retreat.left, bars, vectors, gradient, entering)

        first = retreat._replace(left=terms.k, bars=with_source(terms.length, retreat.bars))
        return over_steps(terms.length, step_back, first)

    def through_table(retreat: _Retreat) -> _Retreat:
        start = (retreat.left - 1) & -table_length(len(cotangent))
        table = Table.at(function, cotangent.shape[1] - 1, expansion, start, B)
        # Under vmap a lane that has finished comes here with a negative start.
        return lax.while_loop(
            lambda r: r.left > jnp.maximum(start, 0), functools.partial(through_block, table), retreat
        )

    zero, vectors = jnp.zeros_like(B), last_vectors(recurrence, op, B) if varied.parameters else None
    first = _Retreat(expansion.degree, Pair(zero, zero), vectors, units.parts, zero)
    last = lax.while_loop(lambda retreat: retreat.left > 0, through_table, first)
    # The first step's share, which outweighs the rest at short times, is taken from the exact T₀ = B.
    gradient = add(last.gradient, varied.cotangent(B, recurrence.full_gain / 2 * last.entering))
    return units._replace(parts=gradient).unscaled(), ldexp(last.bars.T, exponent[:, None])


def _sources(terms: Terms, cotangent: Outputs, B: Block) -> Callable[[Array], Block]:
    """Return what the outputs' cotangent gives to each vector of the block."""
    if terms.table.outputs <= FEW_OUTPUTS:
        c = terms.coefficients(0, len(cotangent))

        def written_out(j: Array) -> Block:
            pairs = zip(c[..., j].ravel(), cotangent.reshape(-1, *B.shape), strict=True)
            return total(weight * part for weight, part in pairs)

        return written_out

    def add_slab(first: Array | int, c: Array, sources: Array) -> Array:
        return sources + contract("trfj,trfcn->jcn", c, lax.dynamic_slice_in_dim(cotangent, first, len(c)))

    zeros = jnp.zeros((terms.table.width + 1, *B.shape), B.dtype)
    sources = over_slabs(terms, len(cotangent), add_slab, zeros)
    return lambda j: sources[j]
