"""Work through each group's times a slab at a time, so that scratch memory does not grow with their number."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Block, Times
from jfunmv._core.lanes import in_any_lane
from jfunmv._kernels.settings import Settings

Carry = TypeVar("Carry")

_ENTRIES = 2**16  # of the columns at the times of one slab, unless a matrix holds more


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
    width = min(max(max(_ENTRIES, B.shape[1] ** 2) // B.size, 1), times)
    if width == times and takes_all:
        return visit(Slab(settings, 0, pending), carry)[1]

    def next_slab(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
        pending, carry = loop
        first = 0 if width == times else jnp.minimum(jnp.argmax(pending.any(axis=0)), times - width)
        waiting = lax.dynamic_slice_in_dim(pending, first, width, 1)
        taken, carry = visit(Slab(settings, first, waiting), carry)
        return lax.dynamic_update_slice_in_dim(pending, waiting & ~taken.chosen, first, 1), carry

    return lax.while_loop(lambda loop: in_any_lane(loop[0].any()), next_slab, (pending, carry))[1]
