"""One step: a sweep that gives the outputs at its end, and at the times of its window."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, contract, select, total
from jfunmv._core.scaling import Scaled, normalised
from jfunmv._core.stages import record, static
from jfunmv._kernels.chebyshev.blocks import over_steps
from jfunmv._kernels.chebyshev.segment.geometry import Vectors
from jfunmv._kernels.chebyshev.segment.itinerary import Cursor, Itinerary, Step
from jfunmv._kernels.chebyshev.segment.rectangle import Rectangle
from jfunmv._kernels.chebyshev.segment.terms import CHECK_EVERY, Judge, Tally
from jfunmv._kernels.chebyshev.segment.weights import Weights
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear

Carry = TypeVar("Carry")
State = Inexact[Array, "t_orders functions columns n"]  # the outputs where the march stands

BATCH = 4 * CHECK_EVERY  # vectors that are kept, for a matrix product to add to many outputs
_SLAB = 32  # times in that product


@record
class Course:
    """What all the steps of one group share."""

    settings: Settings = static()
    t_order: int = static()
    op: Linear
    rectangle: Rectangle
    itinerary: Itinerary

    @property
    def has_window(self) -> bool:
        """If not, the one output is the last state."""
        return len(self.itinerary.t) > 1 or self.op.observation is not None

    @property
    def state_orders(self) -> int:
        return 1 if self.has_window else self.t_order + 1

    def goes_on(self, cursor: Cursor) -> Bool[Array, ""]:
        return cursor.reached < len(self.itinerary.t)

    def step(self, cursor: Cursor, longest: Array) -> Step:
        return self.itinerary.step(self.settings.function, self.rectangle, self.op.dtype, cursor, longest)

    def weights(self, step: Step) -> Weights:
        """For the step's end, and then for its window."""
        t = step.end[None]
        if self.has_window:
            t = jnp.append(t, jnp.where(step.reads, step.window, step.start))
        function, length = self.settings.function, self.itinerary.table_length
        return Weights.of(function, step.segment, step.start, t, self.t_order, length)

    def first_state(self, B: Scaled) -> Scaled:
        more = [(0, self.state_orders - 1), (0, len(self.settings.function.outputs) - 1), (0, 0), (0, 0)]
        return B._replace(mantissa=jnp.pad(B.mantissa[None, None], more))

    def state_before(self, step: Step, B: Scaled, last: Scaled) -> Scaled:
        return select(step.start == 0, self.first_state(B), last)


class Taken(NamedTuple):
    state: Scaled
    outputs: Scaled | None
    products: Int[Array, ""]
    strain: Float[Array, " columns"] | None


class _Sweep(NamedTuple):
    k: Int[Array, ""]
    vectors: Vectors
    sums: State
    kept: Inexact[Array, "batch columns observed"] | None
    tally: Tally | None


def take(course: Course, step: Step, x: Scaled, outputs: Scaled | None, degree: Array | None) -> Taken:
    """Sum so many terms; or, if `degree` is None, as many as they themselves ask for.

    The window's times are written to `outputs`, if there are any, which may lack the last columns of x.
    """
    op, weights, orders, y = course.op, course.weights(step), course.state_orders, x.mantissa[0, 0]
    at_end, end = weights.series[:, 0, :orders], weights.terms if degree is None else jnp.minimum(weights.terms, degree)
    judge = Judge.of(at_end[:, 0, 0], y, step.length * step.segment.radius, course.settings.tol)

    def add_term(j: Array, sweep: _Sweep) -> _Sweep:
        k, current, kept = sweep.k + (j - 1), sweep.vectors.current, sweep.kept
        c = lax.dynamic_index_in_dim(at_end, k, keepdims=False, allow_negative_indices=False)
        if kept is not None:
            kept = lax.dynamic_update_index_in_dim(kept, op.observe(current[: kept.shape[1]]), k & (BATCH - 1), 0)
        sums = sweep.sums + c[..., None, None] * current
        return sweep._replace(vectors=step.segment.advance(op.apply, sweep.vectors), sums=sums, kept=kept)

    def to_next_check(sweep: _Sweep) -> _Sweep:
        sweep = over_steps(CHECK_EVERY, add_term, sweep)
        tally = None if sweep.tally is None else judge.check(sweep.tally, sweep.k, sweep.vectors)
        return sweep._replace(k=sweep.k + CHECK_EVERY, tally=tally)

    def goes_on(sweep: _Sweep) -> Array:
        return (sweep.k < end) & (sweep.tally is None or sweep.tally.goes_on)

    def through_batch(loop: tuple[_Sweep, Outputs]) -> tuple[_Sweep, Outputs]:
        (sweep, outputs), k = loop, loop[0].k
        sweep = lax.while_loop(lambda sweep: goes_on(sweep) & (sweep.k < k + BATCH), to_next_check, sweep)

        def add_slab(slab: Slab, outputs: Outputs) -> Outputs:
            assert sweep.kept is not None
            more = contract("jtrf,jcn->trfcn", slab.series(weights, k, sweep.k), sweep.kept)
            return slab.written(outputs, slab.of(outputs) + more)

        return sweep, over_slabs(step, add_slab, outputs)

    sums = _carried_over(weights.carried[0, :orders], x.mantissa[0])
    sweep = _Sweep(jnp.int32(0), step.segment.start(y), sums, None, judge.start if degree is None else None)
    if outputs is None:
        sweep = lax.while_loop(goes_on, to_next_check, sweep)
    else:
        begun, exponents = _begin_window(course, step, weights, x, outputs)
        sweep = sweep._replace(kept=jnp.zeros((BATCH, *begun.shape[-2:]), y.dtype))
        sweep, summed = lax.while_loop(lambda loop: goes_on(loop[0]), through_batch, (sweep, begun))
        outputs = Scaled(summed, exponents)
    strain = None if sweep.tally is None else judge.strain(sweep.tally, sweep.sums[0])
    return Taken(normalised(sweep.sums, x.exponent + weights.exponents[0]), outputs, sweep.k, strain)


def _carried_over(carried: Inexact[Array, "... functions"], x: Inexact[Array, "functions columns n"]) -> Array:
    """The share of the integrals so far. exp has none."""
    zeros = jnp.zeros((*carried.shape[:-1], *x.shape[1:]), x.dtype)
    return total([zeros, *(carried[..., m, None, None] * x[m] for m in range(1, len(x)))])


def _begin_window(course: Course, step: Step, weights: Weights, x: Scaled, outputs: Scaled) -> Scaled:
    """Overwrite whatever a rejected step has left there."""
    columns = outputs.exponent.shape[1]
    observed = course.op.observe(x.mantissa[0, :, :columns])

    def begin(slab: Slab, outputs: Scaled) -> Scaled:
        fresh = Scaled(
            _carried_over(slab.of_weights(weights.carried), observed),
            slab.of_weights(weights.exponents)[:, None] + x.exponent[:columns],
        )
        parts = zip(outputs, fresh, strict=True)
        return Scaled(*(slab.written(whole, slab.masked(part, slab.of(whole))) for whole, part in parts))

    return over_slabs(step, begin, outputs)


class Slab(NamedTuple):
    """A few neighbours in a step's window."""

    in_window: Int[Array, ""]
    in_outputs: Int[Array, ""]
    counts: Bool[Array, " times"]  # the step reads it, and no earlier slab had it

    def of(self, outputs: Array) -> Array:
        return lax.dynamic_slice_in_dim(outputs, self.in_outputs, len(self.counts))

    def written(self, outputs: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(outputs, part, self.in_outputs, 0)

    def masked(self, part: Array, otherwise: Any = 0) -> Array:
        return jnp.where(jnp.expand_dims(self.counts, range(1, part.ndim)), part, otherwise)

    def of_weights(self, per_time: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(per_time, 1 + self.in_window, len(self.counts), axis)

    def series(self, weights: Weights, k: Array, end: Array) -> Inexact[Array, "batch times t_orders functions"]:
        """For the batch of terms from k on, with zeros from `end` on."""
        batch = self.of_weights(lax.dynamic_slice_in_dim(weights.series, k, BATCH), axis=1)
        is_wanted = (k + jnp.arange(BATCH) < end)[:, None] & self.counts
        return jnp.where(is_wanted[..., None, None], batch, 0)


def over_slabs(step: Step, use: Callable[[Slab, Carry], Carry], carry: Carry) -> Carry:
    """Only over those that the step reads, which may be far fewer than its window."""
    size, first_read = min(_SLAB, len(step.reads)), jnp.argmax(step.reads).astype(jnp.int32)

    def use_slab(i: Array, carry: Carry) -> Carry:
        wanted = first_read + size * i
        start = jnp.minimum(wanted, len(step.reads) - size)  # the last slab may overlap its neighbour
        counts = lax.dynamic_slice_in_dim(step.reads, start, size) & (start + jnp.arange(size) >= wanted)
        return use(Slab(start, step.first + start, counts), carry)

    return lax.fori_loop(jnp.int32(0), (step.reads.sum(dtype=jnp.int32) + size - 1) // size, use_slab, carry)


def kept_vectors(op: Linear, step: Step, vectors: Vectors, count: Array) -> Inexact[Array, "batch columns n"]:
    """So many, from the current one on."""

    def keep(j: Array, loop: tuple[Vectors, Block]) -> tuple[Vectors, Block]:
        vectors, kept = loop
        return step.segment.advance(op.apply, vectors), lax.dynamic_update_index_in_dim(kept, vectors.current, j - 1, 0)

    zeros = jnp.zeros((BATCH, *vectors.current.shape), vectors.current.dtype)
    return over_steps(count, keep, (vectors, zeros), BATCH)[1]
