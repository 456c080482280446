"""exp in steps of one sweep each.

The error of a sweep is u·‖b‖ times exp's peak on the interval, so a result far below that has lost its digits.
Such a step is taken again, shorter. Most calls take one. The state moves along the real axis, where digits are lost,
and a complex time is read from the step that reaches its real part.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core import shards
from jfunmv._core.arrays import unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import when
from jfunmv._core.scaling import LOG_2, Gradient, Scaled, is_hopeless, max_exponent, normalised
from jfunmv._kernels.base import Call
from jfunmv._kernels.chebyshev.adjoint import pull_back
from jfunmv._kernels.chebyshev.expansion import Expansion
from jfunmv._kernels.chebyshev.forecast import Forecast, forecast
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.judge import Attempt, loss_of
from jfunmv._kernels.chebyshev.recurrences import Pair
from jfunmv._kernels.chebyshev.sweep import Sweep, last_vectors, scaled_outputs, sweep
from jfunmv._kernels.march.forward import Stepper, Taken, march
from jfunmv._kernels.march.itinerary import Cursor, Itinerary, Step
from jfunmv._operators.linear import Linear, Varied

_RECORDED = 32  # the steps whose lengths the derivatives follow. The last entry serves all later ones
_SWEEPS_ON_A_GUESS = 12  # where more are needed, a tighter interval is probably the cheaper remedy
_AIM = 0.5  # the share of the tolerable loss for which the next step is sized
# The loss is concave in the length. So a step may grow in proportion, but a cut must go further.
_MOST_GROWTH, _LEAST_CUT, _MOST_CUT = 64, 1 / 2, 1 / 32
_ROUNDING = 1.001  # of a length, which must not add a step


class Control(NamedTuple):
    longest: Float[Array, ""]  # of the next step
    lengths: Float[Array, " recorded"]
    holds: Bool[Array, "norms all_columns"]
    is_hopeless: Bool[Array, ""]  # every column has overflowed
    vectors: Pair
    degree: Int[Array, ""]
    sweeps: Int[Array, ""]
    products: Int[Array, ""]
    wasted: Int[Array, ""]


def unlimited_lengths(op: Linear) -> Float[Array, " recorded"]:
    return jnp.full(_RECORDED, np.inf, op.real_dtype)


def in_steps(call: Call, interval: Interval, guesses: Bool[Array, ""]) -> Attempt:
    """March to the call's times, finding the steps' lengths on the way."""
    stepper, zero, op = SweepStepper.of(call, interval, guesses=guesses), jnp.int32(0), call.op
    unlimited, nothing = unlimited_lengths(op), jnp.zeros_like(call.B.mantissa)
    holds = jnp.ones((1 + (op.weights is not None), len(nothing)), bool)
    first = Control(unlimited[0], unlimited, holds, jnp.bool(False), Pair(nothing, nothing), zero, zero, zero, zero)
    outputs, cursor, control = march(stepper, first)
    assert control is not None
    missed = ~stepper.itinerary.reached(cursor)
    codes = first_of((missed & control.is_hopeless, Code.OVERFLOW), (missed, Code.MAX_MATVECS))
    return Attempt(
        outputs,
        jnp.broadcast_to(codes[:, None], outputs.exponent.shape),
        control.holds,
        jnp.full(len(nothing), guesses & stepper.itinerary.is_unfinished(cursor) & ~control.is_hopeless),
        control.vectors,
        control.degree,
        control.products,
        control.wasted,
        cursor.steps,
        control.lengths,
    )


@dataclasses.dataclass(frozen=True)
class SweepStepper(Stepper[Control | None]):
    """The value has a control. Its derivatives have none, and follow the `lengths` that it found."""

    interval: Interval
    guesses: Bool[Array, ""] | None = None
    lengths: Float[Array, " recorded"] | None = None
    only_sweep: tuple[Int[Array, ""], Pair] | None = None  # the value's degree, or 0 if it took more, and last vectors

    checkpoints = 6

    @classmethod
    def of(cls, call: Call, interval: Interval, **others: object) -> "SweepStepper":
        headings = call.t if len(call.t) == 1 and call.op.observation is None else call.t.real.astype(call.t.dtype)
        return cls(call, Itinerary.of(headings), interval, **others)  # type: ignore[arg-type]

    @property
    def state_axes(self) -> tuple[int, ...]:
        return self.call.t_order + 1 if self.is_direct else 1, 1

    def goes_on(self, control: Control | None) -> Bool[Array, ""] | bool:
        if control is None:
            return True
        assert self.guesses is not None
        is_affordable = (control.products <= self.call.settings.max_matvecs) & ~(
            self.guesses & (control.sweeps >= _SWEEPS_ON_A_GUESS)
        )
        return is_affordable & control.holds[0].any() & ~control.is_hopeless

    def next_step(self, cursor: Cursor, control: Control | None) -> Step:
        way = self.itinerary.goal(cursor) - cursor.position
        if control is None:
            assert self.lengths is not None
            pieces = jnp.abs(way) / self.lengths.at[cursor.steps].get(mode="clip")
        else:
            pieces = jnp.maximum(jnp.abs(way) / control.longest, self._pieces_for_growth(way))
        return self.itinerary.step(cursor, jnp.where(pieces > _ROUNDING, pieces, 1))

    def take(self, step: Step, x: Scaled, outputs: Scaled | None, control: Control | None) -> Taken[Control | None]:
        (end, ahead), is_guarded = self._to_end(step, x), control is not None
        if outputs is None:
            swept = sweep(end, jnp.zeros_like(x.mantissa[None]), is_guarded=is_guarded)
            state = swept.outputs
        else:
            window, end = self._to_window(step, x, end)
            reads = window.degrees > 0  # whatever a rejected step has left there is overwritten
            swept = sweep(
                window, jnp.where(reads[:, None, None, None, None], 0, outputs.mantissa), is_guarded=is_guarded, end=end
            )
            outputs = Scaled(
                swept.outputs,
                jnp.where(reads[:, None], scaled_outputs(window, swept.outputs).exponent, outputs.exponent),
            )
            assert swept.state is not None
            state = swept.state[None, None, None]
        moved = normalised(state[0], x.exponent + end.exponents[0])
        if control is None:
            return Taken(moved, outputs, None)
        assert swept.guard is not None
        strain = self._strain(x, ahead, loss_of(end, ahead, swept.guard, state)[0], swept.guard.holds[0])
        control = self._adapted(control, step, swept, strain, moved)
        return Taken(moved, outputs, control, strain <= 1)

    def take_back(
        self, step: Step, x: Scaled | None, varied: Varied, after: Scaled, given: Scaled | None, gradient: Gradient
    ) -> tuple[Scaled, Gradient]:
        start = self.first_state(self.call.B) if x is None else x
        expansion, end = self._to_end(step, start)[0], None
        if given is None:
            given = Scaled(after.mantissa[None], after.exponent[None])
        else:
            expansion, end = self._to_window(step, start, expansion)
        last = None
        if x is not None and self.only_sweep is not None:
            degree, last = self.only_sweep
            expansion = expansion.but(degree=jnp.where(degree > 0, degree, expansion.degree))
            last = when(degree == 0, lambda _: last_vectors(expansion, x.mantissa[0, 0]), last)
        elif x is not None:
            last = last_vectors(expansion, x.mantissa[0, 0])
        of_end = (
            None if end is None else (end.but(degree=expansion.degree), Scaled(after.mantissa[0, 0], after.exponent))
        )
        x_bar, gradient = pull_back(expansion, varied, given, last, gradient, of_end)
        return self.first_state(normalised(*x_bar)), gradient

    def _to_end(self, step: Step, x: Scaled) -> tuple[Expansion, Forecast]:
        """Return the expansion that moves the state."""
        call = self.call.but(
            settings=dataclasses.replace(self.call.settings, groups=1),
            t=(step.end - step.start)[None],
            op=dataclasses.replace(self.call.op, observation=None),
            B=Scaled(x.mantissa[0, 0], x.exponent),
            t_order=self.state_axes[0] - 1,
        )
        ahead = forecast(call, self.interval)
        return Expansion.of(call, self.interval.outer, ahead), ahead

    def _to_window(self, step: Step, x: Scaled, end: Expansion) -> tuple[Expansion, Expansion]:
        """Return the expansion for the times that the step reads, and that for its end. They share their terms."""
        reads = step.reads if len(step.reads) == 1 else step.reads.at[step.window].set(step.reads, unique_indices=True)
        call = self.call.but(t=self.call.t - step.start, B=Scaled(x.mantissa[0, 0], x.exponent))
        window = Expansion.of(call, self.interval.outer, forecast(call, self.interval), reads)
        degree = jnp.maximum(window.degree, end.degree)
        return window.but(degree=degree), end.but(degree=degree, length=window.length)

    def _pieces_for_growth(self, way: Array) -> Float[Array, ""] | float:
        """Limit a step's growth, to meet an overflow soon, and since a derivative's vectors may avoid the growth."""
        call, real = self.call, self.call.op.real_dtype
        if call.settings.normalizes:
            return 0.0
        most = -math.log(unit_roundoff(real)) / 4 if call.order else 2 * max_exponent(real) * LOG_2
        return call.settings.function.log_size(way, *self.interval.outer) * (1 / most)

    def _strain(self, x: Scaled, ahead: Forecast, loss: Array, holds: Array) -> Float[Array, ""]:
        """Return the most digits that a column has lost, over those that it may."""
        settings, u = self.call.settings, unit_roundoff(loss.dtype)
        # Where a column's entries cancel, their own rounding costs digits that no shorter step would save.
        sums = jnp.abs(shards.summed(jnp.stack([x.mantissa[0, 0], jnp.abs(x.mantissa[0, 0])]).sum(axis=-1)))
        cancelled = jnp.where(
            ahead.cancellation[0] <= ahead.tolerable[0], jnp.fmin(sums[1] / sums[0], loss.dtype.type(u**-0.25)), 1
        )
        tolerable = jnp.maximum(
            math.log(8) + ahead.log_z[0], jnp.log(jnp.maximum(32, cancelled * (u**0.75 / settings.tol)))
        )
        if not settings.normalizes and not self.call.order:  # below the smallest number there are no digits to lose
            peak = x.exponent.astype(loss.dtype) * LOG_2 + (ahead.peak[0] if len(self.call.t) == 1 else 0)
            holds &= (peak > math.log(jnp.finfo(loss.dtype).tiny)) | (ahead.peak[0] > 0)
        return jnp.where(holds & (loss > 0), loss / tolerable, 0).max()

    def _adapted(self, control: Control, step: Step, swept: Sweep, strain: Array, moved: Scaled) -> Control:
        assert swept.guard is not None
        is_sound, factor = strain <= 1, _AIM / jnp.maximum(strain, _AIM / _MOST_GROWTH)
        longest = jnp.where(
            is_sound,
            jnp.maximum(factor * step.length, control.longest),
            jnp.clip(factor * factor / 2, _MOST_CUT, _LEAST_CUT) * step.length,
        )
        # A step that ends a ray sets no limit.
        is_limit = (
            is_sound
            & (np.arange(_RECORDED) == jnp.minimum(step.after.steps, _RECORDED) - 1)
            & (step.after.position == step.end)
        )
        is_limit &= self.itinerary.goal(step.after) != step.end
        has_overflowed = is_sound & is_hopeless(moved).all() & (not self.call.settings.normalizes)
        return Control(
            longest,
            jnp.where(is_limit, jnp.minimum(control.lengths, step.length), control.lengths),
            control.holds & swept.guard.holds,
            has_overflowed & self.itinerary.is_on_last_ray(step.after),
            swept.vectors,
            jnp.maximum(control.degree, swept.k * is_sound),
            control.sweeps + 1,
            control.products + swept.k * is_sound,
            control.wasted + swept.k * ~is_sound,
        )
