"""Scans: one whose gradient stores O(√steps) states, and one that adds up a few terms."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jfunmv._core.arrays import zeros_shaped_as

Carry = TypeVar("Carry")

_SHORT = 16  # so few steps are cheaper to store than to repeat


def checkpointed_scan(step: Callable[[Carry, Array], tuple[Carry, Any]], carry: Carry, steps: int) -> tuple[Carry, Any]:
    """Scan `step` over 0, …, steps − 1. Reverse mode keeps one state per block, and repeats each block once."""
    if steps <= _SHORT:
        return lax.scan(step, carry, jnp.arange(steps, dtype=jnp.int32))
    root = math.isqrt(steps)
    length = next((n for n in range(root, root // 2, -1) if steps % n == 0), root)
    blocks = -(-steps // length)

    def step_unless_past_end(carry: Carry, i: Array) -> tuple[Carry, Any]:
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(step, carry, i)[1])
        return lax.cond(i < steps, step, lambda carry, _: (carry, nothing), carry, i)

    indices = jnp.arange(blocks * length, dtype=jnp.int32).reshape(blocks, length)
    carry, outputs = scan_in_blocks(step_unless_past_end if steps % length else step, carry, indices)
    return carry, jax.tree.map(lambda x: x.reshape(blocks * length, *x.shape[2:])[:steps], outputs)


def scan_in_blocks(step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, inputs: Any) -> tuple[Carry, Any]:
    """Scan with a checkpoint for each block. The inputs' two leading axes are the blocks and the steps in one."""
    return lax.scan(jax.checkpoint(lambda carry, block: lax.scan(step, carry, block)), carry, inputs)


def summed_in_turn(term: Callable[..., Carry], inputs: Sequence[tuple], plus: Callable[[Carry, Carry], Carry]) -> Carry:
    """Add up term(*input), for inputs of one shape. In a loop the terms share their compiled code and their memory."""
    if len(inputs) == 1:
        return term(*inputs[0])
    nothing = zeros_shaped_as(jax.eval_shape(term, *inputs[0]))
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *inputs)
    return lax.scan(lambda before, given: (plus(before, term(*given)), None), nothing, stacked)[0]
