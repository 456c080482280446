"""Find an interval, spending Lanczos steps only where they pay."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, as_count, is_complex, largest, select, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import do_while
from jfunmv._core.scaling import max_exponent
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Call, Known
from jfunmv._kernels.chebyshev.forecast import Forecast, forecast, most_terms
from jfunmv._kernels.chebyshev.interval import Extent, Interval
from jfunmv._kernels.chebyshev.lanczos import FIRST_STEPS, Lanczos
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear

GLANCE = 6  # steps that show whether the cheap bounds are tight
_PLAN_STEPS, _PLAN_DOUBT = 320, 1e-4  # where t is unknown: the most steps, and the share of the radius that ends them
_DEGREE_WORTH_TIGHTENING = 64
_MOST_GAIN = 1000  # by which measuring might cut a degree
_RISK, _PATIENT_RISK = np.float32(1e-3), np.float32(1e-9)


class Caution(enum.IntEnum):
    """Each sweep that fails is followed by a search with more of it."""

    GUESSING = 0  # believe plans and declarations, and take an interval that is likely to do
    PATIENT = 1  # believe only what is measured, and measure until cancellation is ruled out
    FROM_B = 2  # measure only what B excites, since it avoids where f is large
    RESIGNED = 3  # as PATIENT, since B or a derivative excites all


class Found(NamedTuple):
    interval: Interval
    forecast: Forecast
    refusals: Int[Array, " times"]  # the code of a time that cannot be swept
    products: Int[Array, ""]


class Bounds(NamedTuple):
    """All that bears on the interval, beside the Lanczos recurrence."""

    op: Linear
    survey: Survey
    plan: Known | None
    caution: Int[Array, ""]

    @property
    def guesses(self) -> Bool[Array, ""]:
        return self.caution == Caution.GUESSING

    @property
    def is_planned(self) -> Bool[Array, ""]:
        return self.guesses & (self.plan is not None)

    @property
    def cheap(self) -> Extent:
        """Gershgorin's ends, or the declared ones where those are tighter."""
        (lo, hi, _), discs = self.op.hints, self.survey.discs
        if lo is None and hi is None:
            return discs
        return jnp.minimum(discs, jnp.stack([discs[0] if lo is None else -lo, discs[1] if hi is None else hi]))

    def first_steps(self, usual: int) -> Int[Array, ""]:
        has_ends = self.guesses & (self.cheap[0] < jnp.inf) & (self.cheap[1] < jnp.inf)
        return jnp.where(self.is_planned, 0, jnp.where(has_ends, jnp.int32(usual), FIRST_STEPS))

    def interval(self, run: Lanczos, may_be_definite: bool) -> Interval:
        """Return what is known after those steps."""
        cheap, discs, guesses = self.cheap, self.survey.discs, self.guesses
        measured = Interval(run.extents(self.op.whole_size, jnp.where(guesses, _RISK, _PATIENT_RISK)), jnp.bool(True))
        believed = jnp.where(guesses, cheap, discs)
        measured = measured.with_outer(jnp.minimum(measured.outer, believed))
        # Where the recurrence proves nothing, it is still the only guide to an end that is unknown or was refuted.
        hinted = jnp.where(
            believed < jnp.inf, believed, jnp.maximum(measured.outer, jnp.where(cheap < jnp.inf, cheap, -jnp.inf))
        )
        known = select((run.steps > 0) & run.is_symmetric, measured, Interval.within(hinted))
        if self.plan is None:
            return known.taken_as_definite(guesses & may_be_definite)
        known = select(run.steps > 0, known, self.plan.bounds).taken_as_definite(guesses & may_be_definite)
        return select((run.steps > 0) | self.plan.is_own, known, Interval.within(known.outer))


def in_step(op: Linear, decision: Array) -> Array:
    """Let the lanes of a vmap decide together if they may differ only in their functions, and so share the vectors."""
    return decision if op.function is None else in_any_lane(decision)


def with_margins(function: Function, interval: Interval, reach: Array, guesses: Bool[Array, ""]) -> Interval:
    """Return the interval on which to expand an entire function, up to |t| = `reach`."""
    real, scale = interval.extents.dtype, 1 / (reach * reach if function.root else reach)
    at_zero = jnp.clip(scale, jnp.finfo(real).tiny * 2**8, 2.0 ** -(max_exponent(real) // 4))
    wide = interval.widened(math.sqrt(unit_roundoff(real)), at_zero, guesses)
    return wide.reaching_zero() if function.root else wide


def search(call: Call, bounds: Bounds, start: Block) -> Found:
    """Find the interval for an entire function, taking Lanczos steps from `start` while they pay."""
    op, function = call.op, call.settings.function
    # Only these functions may be far larger just beyond 0.
    may_be_definite = function.root or not (function.growth.two_sided or is_complex(call.t.dtype))

    def next_round(state: tuple[Lanczos, Array]) -> tuple[Array, tuple[Lanczos, Array], tuple[Interval, Forecast]]:
        run = state[0].extended(op, state[1])
        interval = with_margins(
            function, bounds.interval(run, may_be_definite), in_step(op, largest(call.t)), bounds.guesses
        )
        ahead = forecast(call, interval)
        wanted = in_step(op, _steps_wanted(call, bounds, interval, ahead, run.steps))
        return in_step(op, jnp.minimum(wanted, run.most_steps) > run.steps), (run, wanted), (interval, ahead)

    first = Lanczos.start(op, bounds.survey.size, start), bounds.first_steps(0 if op.function is None else GLANCE)
    (run, _), (interval, ahead) = do_while(next_round, first)
    is_affordable, overflows = ahead.degree <= most_terms(call.settings), ahead.overflows(call)
    if function.is_exp and not call.settings.normalizes:  # its steps find out whether B grows as ‖f(A)‖ does
        overflows &= ~is_affordable
    is_refuted = ~run.is_symmetric & (op.hermitian | (~is_affordable & ~bounds.guesses))
    refusals = first_of(
        (overflows, Code.OVERFLOW), (is_refuted, Code.NOT_HERMITIAN), (~is_affordable, Code.MAX_MATVECS)
    )
    return Found(interval, ahead, refusals, run.steps)


def search_for_any_time(op: Linear, survey: Survey) -> tuple[Interval, Int[Array, ""]]:
    """Return bounds that nearly meet, for a plan, and the products spent."""
    bounds = Bounds(op, survey, None, jnp.int32(Caution.GUESSING))

    def next_round(run: Lanczos) -> tuple[Array, Lanczos, Interval]:
        run = run.extended(op, jnp.clip(2 * run.steps, FIRST_STEPS, _PLAN_STEPS))
        interval = bounds.interval(run, may_be_definite=False)
        is_loose = (interval.outer - interval.inner).max() > _PLAN_DOUBT * interval.radius
        return is_loose & (run.steps < jnp.minimum(run.most_steps, _PLAN_STEPS)), run, interval

    run, interval = do_while(next_round, Lanczos.start(op, survey.size, op.probe()))
    return interval, run.steps


def _steps_wanted(call: Call, bounds: Bounds, interval: Interval, ahead: Forecast, taken: Array) -> Int[Array, ""]:
    """Return the number of Lanczos steps to have in all."""
    # No bound can save a time that is far beyond the cap, or that overflows.
    least = jnp.where(interval.measured, ahead.least_degree, ahead.degree * (1 / _MOST_GAIN))
    is_viable = (least <= most_terms(call.settings)) & ~ahead.overflows(call)
    # Where f only decays and the sweep is short, the result usually shows that nothing has cancelled.
    cancels = (ahead.cancellation > 1 + ahead.log_z / 2) & ((taken > 0) | (ahead.peak > 1) | call.settings.normalizes)
    steps = jnp.where(cancels, jnp.maximum(2 * taken, FIRST_STEPS), 0)
    if not call.op.hints.has_both_ends:
        steps = jnp.maximum(steps, _steps_for_speed(ahead.degree, least, taken))
    # A plan is believed until a sweep refutes it, which one for a response cannot.
    is_believed = bounds.is_planned & (call.op.function is None or ~cancels)
    return jnp.where(is_viable & ~is_believed, steps, 0).max()


def _steps_for_speed(degree: Float[Array, " times"], least: Array, taken: Array) -> Int[Array, " times"]:
    """Return the steps that should pay for themselves, where the degree could at best fall to `least`."""
    # k steps leave the interval too wide by O(1/k²), so the total cost is least at k ~ ∛degree.
    best = as_count(4 * jnp.cbrt(degree))
    steps = jnp.where(taken < FIRST_STEPS, jnp.where(taken == 0, GLANCE, FIRST_STEPS), best * (best > 2 * taken))
    # With its inner products, a Lanczos step costs about two of the sweep's.
    return jnp.where((degree > _DEGREE_WORTH_TIGHTENING) & (degree - least > 2 * (steps - taken)), steps, 0)
