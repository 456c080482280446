"""Control over how a kernel's loops run under a vmap that could not be folded into times or columns."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import select

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Array) -> Array:
    """One condition for all lanes, or the greatest of their counts.

    With one each, a loop would copy all that it carries in every iteration, and the lanes could share none of it.
    """
    return condition


@in_any_lane.def_vmap
def _over_one_more_axis(size: int, is_mapped: Any, condition: Array) -> tuple[Array, bool]:
    return in_any_lane(condition.max(initial=0)), False


def if_any_lane(wanted: Array, update: Callable[[T], T], value: T) -> T:
    """All lanes take the same branch, so the update must itself leave alone what does not want it."""
    return lax.cond(in_any_lane(wanted.any()), update, lambda value: value, value)


def in_lanes_where(wanted: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """Out of the loop of `when`, XLA lifts what it can, and then does that work whether it is wanted or not."""
    return if_any_lane(wanted, lambda otherwise: select(wanted, compute(), otherwise), otherwise)


def lane_by_lane(function: Callable[..., T]) -> Callable[..., T]:
    """Under vmap, loop over the lanes. The function must close over no traced value, and must not be differentiated."""
    return jax.custom_batching.sequential_vmap(function)
