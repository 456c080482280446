"""Visit the states of a loop in reverse, in fixed memory, however many steps it has.

A recurrence whose vectors grow or decay cannot be run backwards, since that amplifies rounding.
So states are recomputed from checkpoints, placed by Griewank's binomial rule: c checkpoints and
r repetitions of each step reverse up to C(c + r, r) steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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


class _Stack(NamedTuple):
    top: Int[Array, ""]
    places: Int[Array, " slots"]  # the step before which each state was taken
    states: Any

    def pushed(self, place: Array, state: Any) -> "_Stack":
        top = self.top + 1
        states = jax.tree.map(lambda slots, x: lax.dynamic_update_index_in_dim(slots, x, top, 0), self.states, state)
        return _Stack(top, self.places.at[top].set(place), states)

    def peek(self) -> Any:
        return jax.tree.map(lambda slots: lax.dynamic_index_in_dim(slots, self.top, keepdims=False), self.states)


class _Reversal(NamedTuple):
    end: Int[Array, ""]  # the steps that are left
    stack: _Stack
    carry: Any


def reverse_loop(
    advance: Callable[[Array, State], State],
    retreat: Callable[[Array, State, Carry], Carry],
    steps: Int[Array, ""],
    state: State,
    carry: Carry,
    checkpoints: int = _SLOTS,
) -> Carry:
    """Fold `retreat(k, state before step k, carry)` over k = steps − 1, …, 0."""
    reach = jnp.asarray(_REACH)

    def reverse_last_step(loop: _Reversal) -> _Reversal:
        def add_checkpoint(stack: _Stack) -> _Stack:
            here, usable = stack.places[stack.top], checkpoints - 1 - stack.top
            remaining = loop.end - here
            column = jnp.sum(reach[usable] < remaining, dtype=jnp.int32)  # the least r that suffices, plus 2
            stride = jnp.maximum(jnp.maximum(reach[usable, column - 2], remaining - reach[usable - 1, column]), 1)
            stride = jnp.where(usable == 1, remaining, stride)  # the last slot must reach the end, beyond the table too
            # Under vmap a lane that needs no checkpoint runs this too, and reads the table anywhere.
            there = here + jnp.minimum(stride, remaining - 1)
            return stack.pushed(there, lax.fori_loop(here, there, advance, stack.peek()))

        stack = lax.while_loop(lambda stack: stack.places[stack.top] < loop.end - 1, add_checkpoint, loop.stack)
        return _Reversal(
            loop.end - 1, stack._replace(top=stack.top - 1), retreat(loop.end - 1, stack.peek(), loop.carry)
        )

    slots = jax.tree.map(lambda leaf: jnp.zeros((checkpoints, *leaf.shape), leaf.dtype), state)
    stack = _Stack(jnp.int32(-1), jnp.zeros(checkpoints, jnp.int32), slots).pushed(jnp.int32(0), state)
    return lax.while_loop(lambda loop: loop.end > 0, reverse_last_step, _Reversal(steps, stack, carry)).carry
