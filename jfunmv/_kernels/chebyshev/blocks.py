"""The terms of an expansion in blocks, and its times in slabs, as a sweep and its adjoint take them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._kernels.chebyshev.expansion import TIMES_PER_TRANSFORM, Coefficients, Expansion

Carry = TypeVar("Carry")

_FEW_OUTPUTS = 6
_NARROWEST, _WIDEST = 16, 64  # terms between two checks of the guard


class Table(NamedTuple):
    """The coefficients from term `start` on, if the expansion keeps them."""

    expansion: Expansion
    start: Int[Array, ""]
    values: Coefficients | None

    @classmethod
    def at(cls, expansion: Expansion, start: Array) -> "Table":
        return cls(expansion, start, expansion.table(start) if expansion.is_tabled else None)

    @property
    def times(self) -> int:
        """The number of times in one group."""
        return len(self.expansion.call.t) // self.expansion.call.settings.groups

    @property
    def end(self) -> Int[Array, ""]:
        return jnp.minimum(self.start + self.expansion.length, self.expansion.degree)

    @property
    def outputs(self) -> int:
        """The number of outputs for each column."""
        call = self.expansion.call
        return self.times * (call.t_order + 1) * len(call.settings.function.outputs)

    @property
    def has_few_outputs(self) -> bool:
        """Whether each step adds to all the outputs. For more, a matrix product does so after a block."""
        return self.outputs <= _FEW_OUTPUTS

    @property
    def width(self) -> int:
        """The length of a block, a power of two. If its vectors are stored, they take no more room than the outputs."""
        if self.values is None:
            return self.expansion.length
        return _WIDEST if self.has_few_outputs else min(max(_NARROWEST, 1 << self.outputs.bit_length() - 1), _WIDEST)


class Terms(NamedTuple):
    """One block of a table: the terms k + 1, …, k + length. Place j is for term k + j."""

    table: Table
    k: Int[Array, ""]
    width: int

    @property
    def length(self) -> Int[Array, ""]:
        return jnp.minimum(self.width, self.table.expansion.degree - self.k)

    def masked(self, c: Inexact[Array, "... places"]) -> Array:
        """Zero the places beyond the block. Place 0 holds c₀ in the first block, and otherwise nothing."""
        j = lax.iota(jnp.int32, self.width + 1)
        return jnp.where(j > 0, jnp.where(j <= self.length, c, 0), jnp.where(self.k == 0, c / 2, 0))

    def coefficients(self, first: Any, times: int) -> Inexact[Array, "groups times t_orders functions places"]:
        """Return those of so many of each group's times, from the first."""
        (expansion, start, values), settings = self.table, self.table.expansion.call.settings
        if values is None:
            chosen = self.table.times * jnp.arange(settings.groups)[:, None] + first + jnp.arange(times)
            return self.masked(settings.by_group(expansion.at(chosen.ravel()).table(start)[..., : self.width + 1]))
        c = lax.dynamic_slice_in_dim(values, self.k - start, self.width + 1, 3, allow_negative_indices=False)
        return self.masked(settings.slab_of(c, first, times))


def over_slabs(terms: Terms, slab: int, use: Callable[[Any, Array, Carry], Carry], carry: Carry) -> Carry:
    """Fold `use(first time, coefficients, carry)` over slabs of times. One whose series have all ended is skipped."""
    table, settings = terms.table, terms.table.expansion.call.settings
    degrees = settings.by_group(table.expansion.degrees).max(axis=0)
    times, slab = table.times, max(TIMES_PER_TRANSFORM // settings.groups, 1) if table.values is None else slab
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
