"""One step in reverse: Clenshaw's recurrence in Aᵀ, beside the vectors from checkpoints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block, add, total
from jfunmv._core.fusion import computed_once
from jfunmv._core.loops import in_pairs
from jfunmv._core.scaling import Gradient, Scaled, normalised, power_of_two
from jfunmv._kernels.base import Call
from jfunmv._kernels.march.checkpoints import reverse_loop
from jfunmv._kernels.march.itinerary import Step
from jfunmv._kernels.march.window import Slab, largest_read, over_window
from jfunmv._kernels.segment.geometry import Segment, Vectors
from jfunmv._kernels.segment.terms import CHECK_EVERY
from jfunmv._kernels.segment.weights import BATCH, SLAB, Weights
from jfunmv._operators.linear import Linear, Varied


class _Clenshaw(NamedTuple):
    bars: tuple[Block, Block]  # the cotangents of the next two vectors
    parts: list[Array]


def reverse_step(
    call: Call,
    varied: Varied,
    step: Step,
    segment: Segment,
    weights: Weights,
    degree: Int[Array, ""],
    x: Scaled | None,
    after: Scaled,
    given: Scaled | None,
    gradient: Gradient,
) -> tuple[Scaled, Gradient]:
    """Return the cotangents of the outputs at the step's start, and the gradient so far."""
    op, transposed, dtype = call.op, call.op.transposed(), after.mantissa.dtype
    end = (jnp.minimum(weights.terms, degree) + CHECK_EVERY - 1) & -CHECK_EVERY
    exponent = own = after.exponent + weights.exponents[0]
    if given is not None:
        each = given.exponent[step.window] + weights.exponents[1:, None]
        exponent = jnp.maximum(own, largest_read(call, step, each))
    end_bar = after.mantissa * power_of_two(own - exponent, dtype)[:, None]
    start: Any
    gradient, start = (gradient, None) if x is None else gradient.making_room(x, exponent)

    def from_end(c: Inexact[Array, "t_orders functions"]) -> Block:
        return total(c[r, f] * end_bar[r, f] for r in range(len(end_bar)) for f in range(c.shape[1]))

    def from_window(weights_of: Callable[[Slab], Array], count: int) -> Inexact[Array, "count columns observed"]:
        def add_slab(slab: Slab, sums: Array) -> Array:
            assert given is not None
            shifts = jnp.where(slab.counts[:, None], slab.of_window(each) - slab.of_columns(exponent), 0)
            cotangent = slab.of_times(given.mantissa) * power_of_two(shifts, dtype)[:, None, None, :, None]
            return slab.spread(weights_of(slab), cotangent, sums)

        return over_window(call, step, SLAB, add_slab, jnp.zeros((count, len(exponent), op.observed_size), dtype))

    def skip_batch(_: Array, vectors: Vectors | None) -> Vectors | None:
        return vectors and in_pairs(BATCH, lambda _, vectors: segment.advance(op.apply, vectors), vectors)

    def reverse_batch(batch: Array, vectors: Vectors | None, clenshaw: _Clenshaw) -> _Clenshaw:
        first, count = BATCH * batch, jnp.clip(end - BATCH * batch, 0, BATCH)
        kept: Any = vectors and _next_vectors(op, segment, vectors, count)
        of_window = None
        if given is not None:
            observed = from_window(lambda slab: weights.of_batch(slab, first, end), BATCH)
            more, of_window = varied.unobserved(lambda: kept, observed)
            clenshaw = clenshaw._replace(parts=add(clenshaw.parts, more))

        def reverse_term(i: Array, before: _Clenshaw) -> _Clenshaw:
            j, (bar, later), parts = count - i, before.bars, before.parts
            gain = jnp.where(first + j == 0, 1, 2) / segment.radius
            source = from_end(weights.series[first + j, 0]) + (0 if of_window is None else of_window[j])
            if kept is not None:
                parts = add(parts, varied.cotangent(computed_once(lambda _: gain * kept[j], bar), bar))
            earlier = computed_once(
                lambda bar: segment.advance(transposed, Vectors(bar, later, gain)).current + source, bar
            )
            return _Clenshaw((earlier, bar), parts)

        return in_pairs(count, reverse_term, clenshaw, BATCH)

    zero, vectors = jnp.zeros_like(end_bar[0, 0]), None if start is None else segment.start(start[0, 0])
    batches = (end + BATCH - 1) // BATCH
    (bar, _), parts = reverse_loop(skip_batch, reverse_batch, batches, vectors, _Clenshaw((zero, zero), gradient.parts))
    functions = end_bar.shape[1]
    x_bar = jnp.stack([bar, *(from_end(weights.carried[0, ..., m]) for m in range(1, functions))])
    if given is not None and functions > 1:
        more, of_window = varied.unobserved(lambda: start[0], from_window(weights.of_integrals, functions))
        x_bar, parts = x_bar + of_window, add(parts, more)
    return normalised(x_bar, exponent), gradient._replace(parts=parts)


def _next_vectors(op: Linear, segment: Segment, vectors: Vectors, count: Array) -> Inexact[Array, "batch columns n"]:
    """Return `count` vectors of the recurrence, from the current one on, and zeros after them."""

    def keep(j: Array, loop: tuple[Vectors, Block]) -> tuple[Vectors, Block]:
        vectors, kept = loop
        return segment.advance(op.apply, vectors), lax.dynamic_update_index_in_dim(kept, vectors.current, j - 1, 0)

    zeros = jnp.zeros((BATCH, *vectors.current.shape), vectors.current.dtype)
    return in_pairs(count, keep, (vectors, zeros), BATCH)[1]
