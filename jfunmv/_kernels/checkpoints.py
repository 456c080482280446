"""Visit the states of a loop in reverse, in fixed memory, however many steps it has.

The Taylor recurrences cannot be run backwards: where the result grows, that amplifies rounding.
So states are recomputed from checkpoints, placed by Griewank's binomial rule: c checkpoints and
r repetitions of each step reverse up to C(c + r, r) steps.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import MAX_COUNT

State = TypeVar("State")
Carry = TypeVar("Carry")

_SLOTS = 20
# _REACH[c, r + 2] = C(c + r, r), and 0 for negative r.
_REACH = np.array([[0, 0] + [min(math.comb(c + r, r), MAX_COUNT) for r in range(20)] for c in range(_SLOTS)], np.int32)


def reverse_loop(
    advance: Callable[[Array, State], State],
    retreat: Callable[[Array, State, Carry], Carry],
    steps: Int[Array, ""],
    state: State,
    carry: Carry,
) -> Carry:
    """Fold `retreat(k, state before step k, carry)` over k = steps − 1, …, 0."""
    reach = jnp.asarray(_REACH)

    def push(stack: Any, top: Array, state: State) -> Any:
        return jax.tree.map(lambda slots, leaf: lax.dynamic_update_index_in_dim(slots, leaf, top, 0), stack, state)

    def peek(stack: Any, top: Array) -> State:
        return jax.tree.map(lambda slots: lax.dynamic_index_in_dim(slots, top, keepdims=False), stack)

    def reverse_last_step(loop: tuple) -> tuple:
        end, top, places, stack, carry = loop

        def add_checkpoint(inner: tuple) -> tuple:
            top, places, stack = inner
            here, usable = places[top], _SLOTS - 1 - top
            column = jnp.sum(reach[usable] < end - here, dtype=jnp.int32)  # the least r that suffices, plus 2
            stride = jnp.maximum(jnp.maximum(reach[usable, column - 2], end - here - reach[usable - 1, column]), 1)
            # Under vmap a lane that needs no checkpoint runs this too, and reads the table anywhere.
            stride = jnp.minimum(stride, end - 1 - here)
            state = lax.fori_loop(here, here + stride, advance, peek(stack, top))
            return top + 1, places.at[top + 1].set(here + stride), push(stack, top + 1, state)

        top, places, stack = lax.while_loop(lambda s: s[1][s[0]] < end - 1, add_checkpoint, (top, places, stack))
        return end - 1, top - 1, places, stack, retreat(end - 1, peek(stack, top), carry)

    bottom = jnp.int32(0)
    stack = push(jax.tree.map(lambda leaf: jnp.zeros((_SLOTS, *leaf.shape), leaf.dtype), state), bottom, state)
    start = (steps, bottom, jnp.zeros(_SLOTS, jnp.int32), stack, carry)
    return lax.while_loop(lambda loop: loop[0] > 0, reverse_last_step, start)[-1]
