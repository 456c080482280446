"""The march in reverse. In each step that is Clenshaw's recurrence in Aᵀ, beside the vectors from checkpoints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, Product, add, contract, select, total
from jfunmv._core.fusion import computed_once
from jfunmv._core.scaling import (
    NOTHING,
    Gradient,
    Scaled,
    column_exponents,
    ldexp,
    normalised,
    power_of_two,
    unscaled_outputs,
)
from jfunmv._kernels.chebyshev.blocks import over_steps
from jfunmv._kernels.chebyshev.segment.geometry import Vectors
from jfunmv._kernels.chebyshev.segment.itinerary import Cursor, Step
from jfunmv._kernels.chebyshev.segment.step import BATCH, Course, Slab, kept_vectors, over_slabs, take
from jfunmv._kernels.chebyshev.segment.terms import CHECK_EVERY
from jfunmv._kernels.chebyshev.segment.weights import Weights
from jfunmv._kernels.checkpoints import reverse_loop
from jfunmv._operators.linear import Varied


class _Place(NamedTuple):
    cursor: Cursor
    state: Scaled | None  # only if the operator has parameters


class _Cotangents(NamedTuple):
    state: Scaled
    gradient: Gradient
    B: Block


def pull_back(
    course: Course, varied: Varied, transposed: Product, B: Scaled, given: Scaled, longest: Array, degree: Array
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B, for the steps of `march.follow`."""
    exponents = column_exponents(given.mantissa)
    given = Scaled(unscaled_outputs(Scaled(given.mantissa, -exponents)), given.exponent + exponents)
    given = Scaled(*(part[course.itinerary.order] for part in given))
    nothing = Scaled(jnp.zeros_like(course.first_state(B).mantissa), jnp.full_like(B.exponent, NOTHING))

    def advance(_: Array, place: _Place) -> _Place:
        step = course.step(place.cursor, longest)
        if place.state is None:
            return _Place(step.after, None)
        return _Place(step.after, take(course, step, course.state_before(step, B, place.state), None, degree).state)

    def retreat(_: Array, place: _Place, bars: _Cotangents) -> _Cotangents:
        step = course.step(place.cursor, longest)
        x = None if place.state is None else course.state_before(step, B, place.state)
        x_bar, gradient = _step_back(course, varied, transposed, step, degree, x, bars, given)
        of_B = jnp.where(step.start == 0, ldexp(x_bar.mantissa[0, 0], x_bar.exponent[:, None]), 0)
        return _Cotangents(select(step.start == 0, nothing, x_bar), gradient, bars.B + of_B)

    last = nothing if course.has_window else Scaled(given.mantissa[0], given.exponent[0])
    first = _Place(course.itinerary.origin, course.first_state(B) if varied.parameters else None)
    bars = _Cotangents(last, Gradient.zero(varied.parameters), jnp.zeros_like(B.mantissa))
    bars = reverse_loop(advance, retreat, _count_steps(course, longest), first, bars)
    return bars.gradient.unscaled(), bars.B


def _count_steps(course: Course, longest: Array) -> Int[Array, ""]:
    def count(loop: tuple[Array, Cursor]) -> tuple[Array, Cursor]:
        return loop[0] + 1, course.step(loop[1], longest).after

    return lax.while_loop(lambda loop: course.goes_on(loop[1]), count, (jnp.int32(0), course.itinerary.origin))[0]


class _Sources(NamedTuple):
    """What a step's end and its window send back, in units of 2^exponent."""

    step: Step
    weights: Weights
    end: Inexact[Array, "t_orders functions columns n"]
    given: Scaled | None  # all the outputs' cotangents, each of size about 1
    exponent: Int[Array, " columns"]

    @classmethod
    def of(cls, step: Step, weights: Weights, end: Scaled, given: Scaled | None) -> "_Sources":
        exponent = own = end.exponent + weights.exponents[0]
        if given is not None:
            each = lax.dynamic_slice_in_dim(given.exponent, step.first, len(step.reads)) + weights.exponents[1:, None]
            exponent = jnp.maximum(own, each.max(axis=0, where=step.reads[:, None], initial=NOTHING))
        return cls(step, weights, end.mantissa * _power(own - exponent, end.mantissa)[:, None], given, exponent)

    def at_end(self, c: Inexact[Array, "t_orders functions"]) -> Block:
        return total(c[r, f] * self.end[r, f] for r in range(len(self.end)) for f in range(c.shape[1]))

    def in_window(self, weights_of: Callable[[Slab], Array], count: int) -> Inexact[Array, "count columns observed"]:
        """For so many sets of weights, of the shape (count, times, t_orders, functions)."""
        assert self.given is not None
        cotangents, exponents = self.given

        def add_slab(slab: Slab, sums: Array) -> Array:
            shifts = slab.of(exponents) + slab.of_weights(self.weights.exponents)[:, None] - self.exponent
            part: Outputs = slab.of(cotangents) * slab.masked(_power(shifts, sums))[:, None, None, :, None]
            return sums + contract("jtrf,trfcn->jcn", weights_of(slab), part)

        return over_slabs(self.step, add_slab, jnp.zeros((count, *cotangents.shape[-2:]), cotangents.dtype))


def _power(exponent: Array, like: Array) -> Array:
    return power_of_two(exponent, like.dtype)


class _Clenshaw(NamedTuple):
    bars: tuple[Block, Block]  # the cotangents of the next two vectors
    parts: list[Array]


def _step_back(
    course: Course,
    varied: Varied,
    transposed: Product,
    step: Step,
    degree: Array,
    x: Scaled | None,
    after: _Cotangents,
    given: Scaled,
) -> tuple[Scaled, Gradient]:
    """Return the cotangent of the state x before the step, and the gradient so far."""
    op, segment, weights = course.op, step.segment, course.weights(step)
    end = (jnp.minimum(weights.terms, degree) + CHECK_EVERY - 1) & -CHECK_EVERY
    sources = _Sources.of(step, weights, after.state, given if course.has_window else None)
    start: Any
    gradient, start = (after.gradient, None) if x is None else after.gradient.making_room(x, sources.exponent)

    def skip_batch(_: Array, vectors: Vectors | None) -> Vectors | None:
        return vectors and over_steps(BATCH, lambda _, vectors: segment.advance(op.apply, vectors), vectors)

    def reverse_batch(batch: Array, vectors: Vectors | None, clenshaw: _Clenshaw) -> _Clenshaw:
        first, count = BATCH * batch, jnp.clip(end - BATCH * batch, 0, BATCH)
        kept: Any = vectors and kept_vectors(op, step, vectors, count)
        of_window = None
        if course.has_window:
            observed = sources.in_window(lambda slab: slab.series(weights, first, end), BATCH)
            more, of_window = varied.unobserved(lambda: kept, observed)
            clenshaw = clenshaw._replace(parts=add(clenshaw.parts, more))

        def reverse_term(i: Array, before: _Clenshaw) -> _Clenshaw:
            j, (bar, later), parts = count - i, before.bars, before.parts
            gain = jnp.where(first + j == 0, 1, 2) / segment.radius
            source = sources.at_end(weights.series[first + j, 0]) + (0 if of_window is None else of_window[j])
            if kept is not None:
                parts = add(parts, varied.cotangent(computed_once(lambda _: gain * kept[j], bar), bar))
            earlier = computed_once(
                lambda bar: segment.advance(transposed, Vectors(bar, later, gain)).current + source, bar
            )
            return _Clenshaw((earlier, bar), parts)

        return over_steps(count, reverse_term, clenshaw, BATCH)

    zero = jnp.zeros_like(sources.end[0, 0])
    vectors = None if start is None else segment.start(start[0, 0])
    last = reverse_loop(
        skip_batch, reverse_batch, (end + BATCH - 1) // BATCH, vectors, _Clenshaw((zero, zero), gradient.parts)
    )

    functions, parts = len(course.settings.function.outputs), last.parts
    x_bar = jnp.stack([last.bars[0], *(sources.at_end(weights.carried[0, ..., m]) for m in range(1, functions))])
    if course.has_window and functions > 1:
        observed = sources.in_window(lambda slab: jnp.moveaxis(slab.of_weights(weights.carried), 3, 0), functions)
        more, of_window = varied.unobserved(lambda: start[0], observed)
        x_bar, parts = x_bar + of_window, add(parts, more)
    x_bar = jnp.pad(x_bar[None], [(0, course.state_orders - 1), (0, 0), (0, 0), (0, 0)])
    return normalised(x_bar, sources.exponent), gradient._replace(parts=parts)
