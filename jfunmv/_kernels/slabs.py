"""Work through each group's times a slab at a time, so that scratch memory does not grow with their number."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Block, Times, add, zeros_shaped_as
from jfunmv._core.lanes import in_any_lane
from jfunmv._kernels.settings import Settings

Carry = TypeVar("Carry")

_ENTRIES = 2**16  # of the columns at the times of one slab, unless a matrix holds more
_SAMPLED_ENTRIES = 2**24  # for a function that the operator carries: each slab runs through a whole signal again


class Slab(NamedTuple):
    settings: Settings
    first: Any
    chosen: Bool[Array, "groups times"]

    def of(self, whole: Array) -> Array:
        """Its part of an array whose first axis is for all the times, with 0 for those that are not chosen."""
        return jnp.where(self._mask(whole), self._part(whole), 0).reshape(-1, *whole.shape[1:])

    def into(self, whole: Array, new: Array) -> Array:
        new = jnp.where(self._mask(whole), self.settings.by_group(new), self._part(whole))
        return self.settings.with_slab(whole, self.first, new)

    def _part(self, whole: Array) -> Array:
        return self.settings.slab_of(whole, self.first, self.chosen.shape[1])

    def _mask(self, whole: Array) -> Array:
        return self.chosen.reshape(self.chosen.shape + (1,) * (whole.ndim - 1))


def over_slabs(
    settings: Settings,
    t: Times,
    B: Block,
    visit: Callable[[Slab, Carry], tuple[Slab, Carry]],
    carry: Carry,
    takes_all: bool,
) -> Carry:
    """`visit(slab, carry)` also returns which of the slab's times it took: at least one, or all if `takes_all`."""
    pending = settings.by_group(jnp.ones(len(t), bool))
    times = pending.shape[1]
    width = _width(settings, t, B)
    if width == times and takes_all:
        return visit(Slab(settings, 0, pending), carry)[1]

    def next_slab(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
        pending, carry = loop
        first = 0 if width == times else jnp.minimum(jnp.argmax(pending.any(axis=0)), times - width)
        waiting = lax.dynamic_slice_in_dim(pending, first, width, 1)
        taken, carry = visit(Slab(settings, first, waiting), carry)
        return lax.dynamic_update_slice_in_dim(pending, waiting & ~taken.chosen, first, 1), carry

    return lax.while_loop(lambda loop: in_any_lane(loop[0].any()), next_slab, (pending, carry))[1]


def summed_over_slabs(settings: Settings, t: Times, B: Block, term: Callable[[Slab], Carry]) -> Carry:
    """Return the sum of a pytree over all the slabs."""
    first = Slab(settings, 0, jnp.ones((settings.groups, _width(settings, t, B)), bool))
    if first.chosen.size == len(t):
        return term(first)
    term_at = jax.jit(lambda first, chosen: term(Slab(settings, first, chosen)))
    zeros = zeros_shaped_as(jax.eval_shape(term_at, jnp.argmax(first.chosen), first.chosen))
    return over_slabs(settings, t, B, lambda slab, sums: (slab, add(sums, term_at(*slab[1:]))), zeros, True)


def _width(settings: Settings, t: Times, B: Block) -> int:
    entries = _SAMPLED_ENTRIES if settings.function.sample is None else _ENTRIES
    of_matrix = 0 if settings.by_modes else B.shape[1] ** 2
    return min(max(max(entries, of_matrix) // B.size, 1), len(t) // settings.groups)
