"""Loops whose count is a run-time value.

A GPU waits for the host in every iteration of such a loop, and once at a `cond`. It does not wait in a loop with a
static count. So on an accelerator each loop here runs its body in *blocks* of a static length, and looks at its
progress between them. On a CPU each is one plain loop. A body is traced once, for all the forms.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import select, zeros_shaped_as
from jfunmv._core.lanes import if_any_lane, in_any_lane

T = TypeVar("T")
R = TypeVar("R")
Count = Int[Array, ""]
Loop = Callable[[Callable[[Count, Any], Any], Any], Any]  # takes a body and a carry, as `lax.fori_loop` does

_PAIRS_IN_BLOCKS = 32, 4
_FUSED_STEPS = 8  # on small arrays a step takes far less time than its launch


def by_platform(on_cpu: Callable[[], T], on_accelerator: Callable[[], T]) -> T:
    return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)


def when(condition: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """Return update(value) if the condition holds, else value.

    Under vmap a `cond` runs both branches, while a loop that no lane enters costs nothing.
    """
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.zeros_like(s[0]), update(s[1])), (condition, value))[1]


def do_while(body: Callable[[T], tuple[Any, T, R]], state: T) -> tuple[T, R]:
    """Run the body until it says to stop. It returns whether to go on, the next state and a result."""
    body = jax.jit(body)  # so that it is traced only once
    first = jnp.bool(True), state, zeros_shaped_as(jax.eval_shape(body, state)[2])
    return lax.while_loop(lambda loop: loop[0], lambda loop: body(loop[1]), first)[1:]


def in_slabs(function: Callable[[Any], T], x: Any, slab: int) -> T:
    """Apply a function that treats each row of a pytree alone, so many at a time, to bound its scratch memory.

    Zeros fill the last slab.
    """
    count = len(jax.tree.leaves(x)[0])
    if count <= slab:
        return function(x)
    slabs = -(-count // slab)
    size = -(-count // slabs)

    def split(part: Array) -> Array:
        padding = [(0, slabs * size - count)] + [(0, 0)] * (part.ndim - 1)
        return jnp.pad(part, padding).reshape(slabs, size, *part.shape[1:])

    results = lax.map(function, jax.tree.map(split, x))
    return jax.tree.map(lambda part: part.reshape(slabs * size, *part.shape[2:])[:count], results)


def over_range(
    lower: Count,
    upper: Count,
    body: Callable[[Count, T], T],
    carry: T,
    blocks: Sequence[int],
    usual: int | None = None,
    rearrange: Callable[[T], T] = lambda carry: carry,
) -> T:
    """`lax.fori_loop`. It takes the longest blocks that fit, and then single steps; or its `usual` count at once.

    An accelerator keeps the carry as `rearrange` arranges it. That function must be its own inverse.
    """
    body = jax.jit(body)

    @jax.jit
    def rearranged_body(i: Count, carry: T) -> T:
        return rearrange(body(i, rearrange(carry)))

    step = _counting(rearranged_body)

    def in_blocks(loop: tuple[Count, T]) -> tuple[Count, T]:
        for length in blocks:
            loop = lax.while_loop(functools.partial(_has_room, length, upper), repeated(length, step), loop)
        return upper, lax.fori_loop(loop[0], upper, rearranged_body, loop[1])

    def on_accelerator() -> T:
        first = lower, rearrange(carry)
        if usual is None:
            return rearrange(in_blocks(first)[1])
        return rearrange(lax.cond(in_any_lane(upper - lower != usual), in_blocks, repeated(usual, step), first)[1])

    return by_platform(lambda: lax.fori_loop(lower, upper, body, carry), on_accelerator)


def in_pairs(
    count: Array | int,
    step: Callable[[Array, T], T],
    carry: T,
    usual: int | None = None,
    rearrange: Callable[[T], T] = lambda carry: carry,
) -> T:
    """Run steps 1, …, count of a recurrence. The count is even, and often the `usual` one.

    Two steps per iteration spare XLA a copy of the state, and share one pass over any sums.
    """
    step = jax.jit(step)

    def pair(i: Array, carry: T) -> T:
        return step(2 * i + 2, step(2 * i + 1, carry))

    if isinstance(count, int):
        return lax.fori_loop(np.int32(0), np.int32(count // 2), pair, carry)
    blocks = [length for length in _PAIRS_IN_BLOCKS if usual is None or 2 * length < usual]
    return over_range(jnp.int32(0), count >> 1, pair, carry, blocks, usual and usual // 2, rearrange)


def one_block(most: Count, body: Callable[[Count, T], T], carry: T, lengths: Sequence[int]) -> tuple[Count, T]:
    """Take the longest of those rising lengths that is at most `most`, or no step. Also return which it was."""
    too_long, step = in_any_lane(jnp.sum(jnp.array(lengths, jnp.int32) > most, dtype=jnp.int32)), _counting(body)
    branches = [*(repeated(length, step) for length in reversed(lengths)), lambda loop: loop]
    return lax.switch(too_long, branches, (jnp.int32(0), carry))


def while_left(
    left: Callable[[T], Array], body: Callable[[T], T], carry: T, blocks: Sequence[int], *, may_idle: bool = False
) -> T:
    """`lax.while_loop`, where `left` gives the steps that are expected yet, or only whether there are any.

    A block begins if so many are left, and the last block if any is. Steps beyond the end are made and then
    discarded, unless the body `may_idle`: it then changes nothing by itself.
    """
    body = jax.jit(body)

    def goes_on(least: int, carry: T) -> Array:
        return left(carry) >= least

    @jax.jit
    def step(carry: T) -> T:
        return body(carry) if may_idle else select(goes_on(1, carry), body(carry), carry)

    def in_blocks() -> T:
        last = carry
        for length, least in zip(blocks, [*blocks[:-1], 1], strict=True):
            last = lax.while_loop(functools.partial(goes_on, least), repeated(length, step), last)
        return last

    return by_platform(lambda: lax.while_loop(functools.partial(goes_on, 1), body, carry), in_blocks)


def spare_steps(count: Count, block: int) -> Count:
    """The steps that `while_left` makes and discards, when it takes so many in blocks of one length."""
    return by_platform(lambda: jnp.zeros_like(count), lambda: -count % block)


def with_short_loops(count: Count, use: Callable[[Loop], T], lengths: Sequence[int]) -> T:
    """Give `use` the loop to that count, which it runs many times on small arrays.

    An accelerator decides once on the shortest of those lengths that suffices, and discards the spare steps.
    """

    def padded(length: int, body: Callable[[Count, Any], Any], carry: Any) -> Any:
        def step(carry: Any, i: Count) -> tuple[Any, None]:
            return select(i < count, body(i, carry), carry), None

        return lax.scan(step, carry, lax.iota(jnp.int32, length), unroll=_FUSED_STEPS)[0]

    def on_accelerator() -> T:
        loops = [functools.partial(padded, length) for length in lengths]
        loops.append(functools.partial(over_range, jnp.int32(0), count, blocks=lengths[:0:-1]))
        too_short = in_any_lane(jnp.sum(jnp.array(lengths, jnp.int32) < count, dtype=jnp.int32))
        return lax.switch(too_short, [functools.partial(use, loop) for loop in loops])

    return by_platform(lambda: use(functools.partial(lax.fori_loop, jnp.int32(0), count)), on_accelerator)


def skippable(wanted: Array, update: Callable[[T], T], value: T) -> T:
    """`if_any_lane`, for an update that takes an accelerator about as long as a wait. There it always runs."""
    update = jax.jit(update)
    return by_platform(lambda: if_any_lane(wanted, update, value), lambda: update(value))


def repeated(times: int, step: Callable[[T], T]) -> Callable[[T], T]:
    return lambda carry: lax.scan(lambda carry, _: (step(carry), None), carry, length=times)[0]


def _counting(body: Callable[[Count, T], T]) -> Callable[[tuple[Count, T]], tuple[Count, T]]:
    return lambda loop: (loop[0] + 1, body(*loop))


def _has_room(length: int, upper: Count, loop: tuple[Count, Any]) -> Array:
    return upper - loop[0] >= length
