"""The loops over the terms of an expansion and over its times, which a sweep and its adjoint share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Block, Times
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.coefficients import TIMES_PER_TRANSFORM, Expansion, coefficient_table, fft_lengths

Carry = TypeVar("Carry")

# Up to this many outputs, each step adds to all of them. For more, a matrix product does so later.
FEW_OUTPUTS = 6
_NARROWEST, _WIDEST = 16, 64  # terms between two looks at the guard


class Terms(NamedTuple):
    """The terms k + 1, …, k + length of the expansion, in a block with room for `width`.

    `coefficients(first, times)[..., j]` is the coefficient of term k + j, for so many times from the first.
    Place 0 holds c₀ in the first block and 0 in others.
    """

    k: Int[Array, ""]
    length: Int[Array, ""]
    width: int
    coefficients: Callable[[Array | int, int], Array]


def over_steps(count: Array, step: Callable[[Array, Carry], Carry], carry: Carry, *, in_fours: bool = False) -> Carry:
    """Run steps 1, …, count, which is even.

    Two steps per iteration spare XLA a copy of the state, and share one pass over any sums.
    Four gain a tenth beside a product as cheap as a stencil's, and lose it once main memory is the limit.
    """

    def in_groups(size: int, done: Array, groups: Array, carry: Carry) -> Carry:
        def group(i: Array, carry: Carry) -> Carry:
            for j in range(1, size + 1):
                carry = step(done + size * i + j, carry)
            return carry

        return lax.fori_loop(jnp.int32(0), groups, group, carry)

    done = jnp.int32(0)
    if in_fours:
        done, carry = count & -4, in_groups(4, done, count >> 2, carry)
    return in_groups(2, done, (count - done) >> 1, carry)


def over_blocks(
    function: Function,
    t: Times,
    B: Block,
    t_order: int,
    expansion: Expansion,
    visit: Callable[[Terms, Carry], Carry],
    carry: Carry,
    *,
    backwards: bool = False,
    healthy: Callable[[Carry], Array] = lambda _: jnp.bool(True),
) -> Carry:
    """Fold `visit` over the blocks of the expansion."""
    table_length, width = fft_lengths(len(t))[-1], _block_width(len(t) * (t_order + 1) * len(function.outputs))

    def visit_block(k: Array, length: Array, width: int, read: Callable[..., Array], carry: Carry) -> Carry:
        j = lax.iota(jnp.int32, width + 1)
        inside = (j <= length) & (j + (k == 0) > 0)
        return visit(Terms(k, length, width, lambda *slab: jnp.where(inside, read(*slab), 0)), carry)

    def in_pieces(total: Array, size: int, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        def goes_on(loop: tuple[Array, Carry]) -> Array:
            start, carry = loop
            return (start >= 0) & (start < total) & healthy(carry)

        def next_piece(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
            start, carry = loop
            return start + (-size if backwards else size), body(start, jnp.minimum(size, total - start), carry)

        _, carry = lax.while_loop(goes_on, next_piece, ((total - 1) & -size if backwards else jnp.int32(0), carry))
        return carry

    def with_table(start: Array, total: Array, carry: Carry) -> Carry:
        table = coefficient_table(function, t, t_order, expansion, start)

        def with_block(offset: Array, length: Array, carry: Carry) -> Carry:
            block = lax.dynamic_slice_in_dim(table, offset, width + 1, axis=3, allow_negative_indices=False)
            return visit_block(start + offset, length, width, functools.partial(lax.dynamic_slice_in_dim, block), carry)

        return in_pieces(total, width, with_block, carry)

    def without_table(start: Array, total: Array, carry: Carry) -> Carry:
        def transform(first: Array, times: int) -> Array:
            return coefficient_table(function, lax.dynamic_slice_in_dim(t, first, times), t_order, expansion, start)

        return visit_block(start, total, table_length, transform, carry)

    return in_pieces(expansion.degree, table_length, without_table if _outweighs_outputs(t, B) else with_table, carry)


def _outweighs_outputs(t: Times, B: Block) -> bool:
    """Whether a table of all times' coefficients would. Then a table's vectors are stored instead."""
    return len(t) > TIMES_PER_TRANSFORM and B.size < fft_lengths(len(t))[-1]


def _block_width(outputs: int) -> int:
    """A power of two. Many outputs store a block's vectors, so those take no more room than they do."""
    return _WIDEST if outputs <= FEW_OUTPUTS else min(max(_NARROWEST, 1 << outputs.bit_length() - 1), _WIDEST)


def over_slabs(
    terms: Terms, degrees: Array, B: Block, slab: int, use: Callable[[Any, Array, Carry], Carry], carry: Carry
) -> Carry:
    """Fold `use(first time, coefficients, carry)` over slabs of times. One whose series have all ended is skipped."""
    times, slab = len(degrees), TIMES_PER_TRANSFORM if _outweighs_outputs(degrees, B) else slab
    if slab >= times:
        return use(0, terms.coefficients(0, times), carry)
    slabs = -(-times // slab)
    wanted = jnp.pad(degrees > terms.k, (0, slabs * slab - times)).reshape(slabs, slab).any(axis=1)
    (in_order,) = jnp.nonzero(wanted, size=slabs)

    def use_slab(i: Array, carry: Carry) -> Carry:
        first = slab * in_order[i]
        start = jnp.minimum(first, times - slab)  # the last slab overlaps its neighbour
        fresh = (start + jnp.arange(slab) >= first)[:, None, None, None]
        return use(start, jnp.where(fresh, terms.coefficients(start, slab), 0), carry)

    return lax.fori_loop(0, wanted.sum(), use_slab, carry)
