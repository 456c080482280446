"""A step of the march: one sweep, which gives the outputs at its end and at the times that it reads.

The value finds the steps' length as it goes, and its derivatives keep to the lengths that it found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Outputs, Times, total
from jfunmv._core.loops import in_pairs
from jfunmv._core.scaling import Gradient, Scaled, normalised
from jfunmv._kernels.base import Call
from jfunmv._kernels.march.forward import Stepper, Taken
from jfunmv._kernels.march.itinerary import Cursor, Itinerary, Step
from jfunmv._kernels.march.window import Slab, over_window
from jfunmv._kernels.segment.adjoint import reverse_step
from jfunmv._kernels.segment.geometry import Segment, Vectors, depth
from jfunmv._kernels.segment.rectangle import Rectangle
from jfunmv._kernels.segment.terms import CHECK_EVERY, Judge, Tally
from jfunmv._kernels.segment.weights import BATCH, SLAB, Weights
from jfunmv._operators.linear import Varied

SHORTEST_STEP = 1 / 4  # over ‖A‖. If one so short is rejected, the estimates are at fault
WINDOW = 256
_SPARE_TERMS = 32  # at the end of a table, for the φ-functions and for looking ahead
_AIM = 0.8  # the strain for which the next step is sized: it grows about as the step does
_MOST_GROWTH, _LEAST_CUT, _MOST_CUT = 4, 1 / 2, 1 / 8
_TRIAL_SEED = 3  # a vector that had no part in finding the rectangle


class Tested(NamedTuple):
    """What the steps have shown to suffice for a vector without structure."""

    accepted: Float[Array, ""]  # the longest step that was
    limit: Float[Array, ""]  # below any that was rejected on that vector's account
    degree: Int[Array, ""]


class Control(NamedTuple):
    longest: Float[Array, ""]  # of the next step
    tested: Tested
    products: Int[Array, ""]
    wasted: Int[Array, ""]
    is_stuck: Bool[Array, ""]


class _Sweep(NamedTuple):
    k: Int[Array, ""]
    vectors: Vectors
    sums: Inexact[Array, "t_orders functions columns n"]  # the outputs at the step's end
    kept: Inexact[Array, "batch columns observed"] | None
    tally: Tally | None


def table_length(t: Times) -> int:
    """Return the number of a step's coefficients. It limits the step, since no more terms can be summed."""
    return 4096 if len(t) == 1 else 1024


def reach(segment: Segment, direction: Array, t: Times) -> Float[Array, ""]:
    """Return the longest step in that direction whose series fits the table."""
    return segment.reach(direction, depth(segment.radius.dtype), table_length(t) - _SPARE_TERMS)


@dataclasses.dataclass(frozen=True)
class SegmentStepper(Stepper[Control]):
    rectangle: Rectangle
    degree: Int[Array, ""] | None  # of every step; or None, for as many terms as they themselves ask for
    has_trial: bool = False  # each step also takes a vector without structure, as a derivative's vectors would be

    @classmethod
    def exploring(cls, call: Call, rectangle: Rectangle, certify: bool) -> tuple["SegmentStepper", Control]:
        zero, unlimited = jnp.int32(0), jnp.full((), jnp.inf, call.op.real_dtype)
        control = Control(unlimited, Tested(jnp.zeros_like(unlimited), unlimited, zero), zero, zero, jnp.bool(False))
        return cls(call, Itinerary.of(call.t, WINDOW), rectangle, None, certify), control

    @classmethod
    def following(cls, call: Call, rectangle: Rectangle, tested: Tested) -> tuple["SegmentStepper", Control]:
        longest, zero = jnp.minimum(tested.accepted, tested.limit) * 1.001, jnp.int32(0)  # rounding must not add a step
        degree = tested.degree + CHECK_EVERY * (call.order + call.t_order)
        return cls(call, Itinerary.of(call.t, WINDOW), rectangle, degree), Control(
            longest, tested, zero, zero, zero > 0
        )

    @property
    def state_axes(self) -> tuple[int, ...]:
        return self.call.t_order + 1 if self.is_direct else 1, len(self.call.settings.function.outputs)

    def goes_on(self, control: Control) -> Bool[Array, ""]:
        return ~control.is_stuck & (control.products <= self.call.settings.max_matvecs)

    def next_step(self, cursor: Cursor, control: Control) -> Step:
        way = self.itinerary.goal(cursor) - cursor.position
        longest = jnp.minimum(control.longest, reach(self._segment(way), jnp.sign(way), self.call.t))
        return self.itinerary.step(cursor, jnp.ceil(jnp.abs(way) / longest))

    def take(self, step: Step, x: Scaled, outputs: Scaled | None, control: Control) -> Taken[Control]:
        columns = len(x.exponent)
        if self.has_trial:
            trial = self.first_state(Scaled(self.call.op.probe(_TRIAL_SEED), jnp.zeros(1, jnp.int32)))
            x = Scaled(jnp.concatenate([x.mantissa, trial.mantissa], axis=2), jnp.append(x.exponent, trial.exponent))
        state, outputs, products, strains = self._sweep(step, x, outputs)
        state = Scaled(state.mantissa[:, :, :columns], state.exponent[:columns])
        if strains is None:
            return Taken(state, outputs, control)
        control, is_sound = self._adapted(control, step.length, products, strains)
        return Taken(state, outputs, control, is_sound & self.goes_on(control))

    def take_back(
        self, step: Step, x: Scaled | None, varied: Varied, after: Scaled, given: Scaled | None, gradient: Gradient
    ) -> tuple[Scaled, Gradient]:
        assert self.degree is not None
        segment, weights = self._expansion(step, given is not None)
        x_bar, gradient = reverse_step(
            self.call, varied, step, segment, weights, self.degree, x, after, given, gradient
        )
        widths = [(0, self.state_axes[0] - 1), (0, 0), (0, 0), (0, 0)]
        return x_bar._replace(mantissa=jnp.pad(x_bar.mantissa[None], widths)), gradient

    def _segment(self, way: Array) -> Segment:
        return Segment.through(self.rectangle, self.call.settings.function, way, self.call.op.dtype)

    def _expansion(self, step: Step, reads: bool) -> tuple[Segment, Weights]:
        """Return the step's segment, and the weights for its end and then for its window."""
        call, h, t = self.call, step.end - step.start, step.end[None]
        if reads:
            t = jnp.append(t, jnp.where(step.reads, call.t[step.window], step.start))
        segment = self._segment(h).widened(self.rectangle, h)
        return segment, Weights.of(call.settings.function, segment, step.start, t, call.t_order, table_length(call.t))

    def _sweep(
        self, step: Step, x: Scaled, outputs: Scaled | None
    ) -> tuple[Scaled, Scaled | None, Array, Array | None]:
        """Also return the products, and each column's strain. The outputs lack any trial column."""
        call, op, y, orders = self.call, self.call.op, x.mantissa[0, 0], self.state_axes[0]
        (segment, weights), columns = self._expansion(step, outputs is not None), len(call.B.exponent)
        at_end = weights.series[:, 0, :orders]
        end = weights.terms if self.degree is None else jnp.minimum(weights.terms, self.degree)
        judge = Judge.of(at_end[:, 0, 0], y, step.length * segment.radius, call.settings.tol)

        def add_term(j: Array, sweep: _Sweep) -> _Sweep:
            k, current, kept = sweep.k + (j - 1), sweep.vectors.current, sweep.kept
            c = lax.dynamic_index_in_dim(at_end, k, keepdims=False, allow_negative_indices=False)
            if kept is not None:
                kept = lax.dynamic_update_index_in_dim(kept, op.observe(current[:columns]), k & (BATCH - 1), 0)
            sums = sweep.sums + c[..., None, None] * current
            return sweep._replace(vectors=segment.advance(op.apply, sweep.vectors), sums=sums, kept=kept)

        def to_next_check(sweep: _Sweep) -> _Sweep:
            sweep = in_pairs(CHECK_EVERY, add_term, sweep)
            tally = None if sweep.tally is None else judge.check(sweep.tally, sweep.k, sweep.vectors)
            return sweep._replace(k=sweep.k + CHECK_EVERY, tally=tally)

        def goes_on(sweep: _Sweep) -> Array:
            return (sweep.k < end) & (sweep.tally is None or sweep.tally.goes_on)

        def through_batch(loop: tuple[_Sweep, Outputs]) -> tuple[_Sweep, Outputs]:
            (sweep, sums), k = loop, loop[0].k
            sweep = lax.while_loop(lambda sweep: goes_on(sweep) & (sweep.k < k + BATCH), to_next_check, sweep)

            def add_slab(slab: Slab, sums: Outputs) -> Outputs:
                assert sweep.kept is not None
                return slab.added(sums, slab.combine(weights.of_batch(slab, k, sweep.k), sweep.kept))

            return sweep, over_window(call, step, SLAB, add_slab, sums)

        def begin(slab: Slab, outputs: Scaled) -> Scaled:
            """Start from the integrals so far, which overwrites whatever a rejected step has left."""
            carried = slab.combine(weights.of_integrals(slab), op.observe(x.mantissa[0, :, :columns]))
            exponents = slab.of_window(weights.exponents[1:])[:, None] + slab.of_columns(x.exponent[:columns])
            return Scaled(slab.written(outputs.mantissa, carried), slab.written(outputs.exponent, exponents))

        integrals = (
            weights.carried[0, :orders, :, m, None, None] * x.mantissa[0, m] for m in range(1, x.mantissa.shape[1])
        )
        sums = total([jnp.zeros_like(x.mantissa), *integrals])
        sweep = _Sweep(jnp.int32(0), segment.start(y), sums, None, judge.start if self.degree is None else None)
        if outputs is None:
            sweep = lax.while_loop(goes_on, to_next_check, sweep)
        else:
            begun, exponents = over_window(call, step, SLAB, begin, outputs)
            sweep = sweep._replace(kept=jnp.zeros((BATCH, columns, op.observed_size), y.dtype))
            sweep, summed = lax.while_loop(lambda loop: goes_on(loop[0]), through_batch, (sweep, begun))
            outputs = Scaled(summed, exponents)
        strains = None if sweep.tally is None else judge.strain(sweep.tally, sweep.sums[0])
        return normalised(sweep.sums, x.exponent + weights.exponents[0]), outputs, sweep.k, strains

    def _adapted(
        self, control: Control, length: Array, products: Array, strains: Array
    ) -> tuple[Control, Bool[Array, ""]]:
        """Return the control after a step of that length, and whether the step has kept its digits."""
        strain, shortest, tested = strains.max(), SHORTEST_STEP / self.rectangle.norm, control.tested
        is_sound, factor = strain <= 1, _AIM / jnp.maximum(strain, _AIM / _MOST_GROWTH)
        cut = jnp.maximum(jnp.clip(factor, _MOST_CUT, _LEAST_CUT) * length, shortest)
        longest = jnp.where(is_sound, jnp.maximum(control.longest, factor * length), cut)
        tested = Tested(
            jnp.where(is_sound, jnp.maximum(tested.accepted, length), tested.accepted),
            jnp.where(self.has_trial & (strains[-1] > 1), longest, tested.limit),
            jnp.where(is_sound, jnp.maximum(tested.degree, products), tested.degree),
        )
        counts = control.products + products * is_sound, control.wasted + products * ~is_sound
        is_stuck = ~is_sound & ~(length > 1.001 * shortest)
        return Control(jnp.minimum(longest, tested.limit), tested, *counts, is_stuck), is_sound
