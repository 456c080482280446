"""The loops over the terms of an expansion and over its times, which a sweep and its adjoint share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._core.loops import by_platform, over_range
from jfunmv._core.stages import record, static
from jfunmv._kernels.chebyshev.coefficients import TIMES_PER_TRANSFORM, Expansion, coefficient_table
from jfunmv._kernels.settings import Settings

Carry = TypeVar("Carry")

# Up to this many outputs, each step adds to all of them. For more, a matrix product does so later.
FEW_OUTPUTS = 6
_NARROWEST, _WIDEST = 16, 64  # terms between two checks of the guard
_PAIRS_IN_BLOCKS = 32, 4


@record
class Table:
    """The coefficients from term `start` on. Where those of all times would outweigh the outputs, none is kept."""

    settings: Settings = static()
    t_order: int = static()
    expansion: Expansion
    start: Int[Array, ""]
    values: Inexact[Array, "times t_orders functions more_than_length"] | None

    @classmethod
    def at(
        cls, settings: Settings, expansion: Expansion, start: Array, outputs: tuple[int, ...], first: Array | None
    ) -> "Table":
        """For outputs of that shape. `first` is the table at 0, if that is at hand."""
        _, t_orders, _, columns, size = outputs
        values = expansion.table(settings.function, t_orders - 1, start, first, columns * size)
        return cls(settings, t_orders - 1, expansion, start, values)

    @property
    def times(self) -> int:
        """Of one group."""
        return len(self.expansion.t) // self.settings.groups

    @property
    def end(self) -> Int[Array, ""]:
        return jnp.minimum(self.start + self.expansion.length, self.expansion.degree)

    @property
    def outputs(self) -> int:
        """For each column."""
        return self.times * (self.t_order + 1) * len(self.settings.function.outputs)

    @property
    def width(self) -> int:
        """Of a block: a power of two. Many outputs store a block's vectors, so those take no more room than they do."""
        if self.values is None:
            return self.expansion.length
        if self.outputs <= FEW_OUTPUTS:
            return _WIDEST
        return min(max(_NARROWEST, 1 << self.outputs.bit_length() - 1), _WIDEST)


class Terms(NamedTuple):
    """One block of a table: the terms k + 1, …, k + length."""

    table: Table
    k: Int[Array, ""]

    @property
    def length(self) -> Int[Array, ""]:
        return jnp.minimum(self.table.width, self.table.expansion.degree - self.k)

    def coefficients(self, first: Any, times: int) -> Inexact[Array, "groups times t_orders functions places"]:
        """For so many of each group's times, from the first.

        Place j is for term k + j; place 0 holds c₀ in the first block, else 0.
        """
        table, settings, j = self.table, self.table.settings, lax.iota(jnp.int32, self.table.width + 1)
        if table.values is None:
            few = table.expansion.at(
                (table.times * jnp.arange(settings.groups)[:, None] + first + jnp.arange(times)).ravel()
            )
            c = settings.by_group(coefficient_table(settings.function, table.t_order, few, table.start)[..., : len(j)])
        else:
            c = lax.dynamic_slice_in_dim(table.values, self.k - table.start, len(j), 3, allow_negative_indices=False)
            c = settings.slab_of(c, first, times)
        return jnp.where(j > 0, jnp.where(j <= self.length, c, 0), jnp.where(self.k == 0, c / 2, 0))


def over_steps(
    count: Array | int,
    step: Callable[[Array, Carry], Carry],
    carry: Carry,
    usual: int | None = None,
    in_fours: bool = False,
) -> Carry:
    """Run steps 1, …, count, which is even, and often the `usual` one.

    Two steps per iteration spare XLA a copy of the state, and share one pass over any sums. On a CPU four gain a
    tenth beside a product as cheap as a stencil's, and lose it once main memory is the limit.
    """
    step, zero = jax.jit(step), jnp.int32(0)

    def group(size: int, i: Array, carry: Carry) -> Carry:
        for j in range(1, size + 1):
            carry = step(size * i + j, carry)
        return carry

    pair, four = (functools.partial(group, size) for size in (2, 4))
    if isinstance(count, int):
        return lax.fori_loop(np.int32(0), np.int32(count // 2), pair, carry)
    pairs = zero
    if in_fours:
        first = pairs, carry
        pairs, carry = by_platform(
            lambda: ((count & -4) >> 1, lax.fori_loop(zero, count >> 2, four, first[1])), lambda: first
        )
    blocks = [length for length in _PAIRS_IN_BLOCKS if usual is None or 2 * length < usual]
    return over_range(pairs, count >> 1, pair, carry, blocks, usual and usual // 2)


def over_slabs(terms: Terms, slab: int, use: Callable[[Any, Array, Carry], Carry], carry: Carry) -> Carry:
    """Fold `use(first time, coefficients, carry)` over slabs of times. One whose series have all ended is skipped."""
    table, groups = terms.table, terms.table.settings.groups
    degrees = table.settings.by_group(table.expansion.degrees).max(axis=0)
    times, slab = table.times, max(TIMES_PER_TRANSFORM // groups, 1) if table.values is None else slab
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
