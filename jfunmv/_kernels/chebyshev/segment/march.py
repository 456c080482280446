"""Join the steps. The value finds their length as it goes, and its derivatives keep to the pace that it found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import select
from jfunmv._core.scaling import Scaled
from jfunmv._kernels.base import blank_outputs
from jfunmv._kernels.chebyshev.segment.itinerary import Cursor
from jfunmv._kernels.chebyshev.segment.step import Course, take

SHORTEST_STEP = 1 / 4  # over ‖A‖. If one so short is rejected, the estimates are at fault
_AIM = 0.8  # the strain for which the next step is sized: it grows about as the step does
_MOST_GROWTH, _LEAST_CUT, _MOST_CUT = 4, 1 / 2, 1 / 8
_TRIAL_SEED = 3  # a vector that had no part in finding the rectangle


class Pace(NamedTuple):
    """What the steps have shown to suffice for a vector without structure."""

    tested: Float[Array, ""]  # the longest that was accepted
    limit: Float[Array, ""]  # below any that was rejected on that vector's account
    degree: Int[Array, ""]

    @property
    def longest(self) -> Float[Array, ""]:
        return jnp.minimum(self.tested, self.limit) * 1.001  # rounding must not add a step


class Log(NamedTuple):
    products: Int[Array, ""]
    wasted: Int[Array, ""]
    steps: Int[Array, ""]
    is_stuck: Bool[Array, ""]
    pace: Pace


class _March(NamedTuple):
    cursor: Cursor
    state: Scaled
    outputs: Scaled | None
    longest: Float[Array, ""]
    log: Log


def explore(course: Course, B: Scaled, certify: bool) -> tuple[Scaled, Bool[Array, " times"], Log]:
    """Return the outputs, the times that were reached, and the log.

    With `certify` each step also takes a vector without structure, as a derivative's vectors would be.
    """
    cap, real = course.settings.max_matvecs, course.op.real_dtype
    shortest = SHORTEST_STEP / course.rectangle.norm

    def try_step(march: _March) -> _March:
        step, (products, wasted, steps, _, pace) = course.step(march.cursor, march.longest), march.log
        state = course.state_before(step, B, march.state)
        taken = take(course, step, _with_trial(course, state) if certify else state, march.outputs, None)
        assert taken.strain is not None
        strain = taken.strain.max()
        is_sound, factor = strain <= 1, _AIM / jnp.maximum(strain, _AIM / _MOST_GROWTH)
        cut = jnp.maximum(jnp.clip(factor, _MOST_CUT, _LEAST_CUT) * step.length, shortest)
        longest = jnp.where(is_sound, jnp.maximum(march.longest, factor * step.length), cut)
        pace = Pace(
            jnp.where(is_sound, jnp.maximum(pace.tested, step.length), pace.tested),
            jnp.where(certify & (taken.strain[-1] > 1), longest, pace.limit),
            jnp.where(is_sound, jnp.maximum(pace.degree, taken.products), pace.degree),
        )
        log = Log(
            products + taken.products * is_sound,
            wasted + taken.products * ~is_sound,
            steps + is_sound,
            ~is_sound & ~(step.length > 1.001 * shortest),
            pace,
        )
        after = Scaled(taken.state.mantissa[:, :, : len(B.exponent)], taken.state.exponent[: len(B.exponent)])
        cursor, state = select(is_sound & (log.products <= cap), (step.after, after), (march.cursor, state))
        return _March(cursor, state, taken.outputs, jnp.minimum(longest, pace.limit), log)

    def goes_on(march: _March) -> Array:
        return course.goes_on(march.cursor) & ~march.log.is_stuck & (march.log.products <= cap)

    zero, unlimited = jnp.int32(0), jnp.full((), jnp.inf, real)
    log = Log(zero, zero, zero, jnp.bool(False), Pace(jnp.zeros((), real), unlimited, zero))
    start = _March(course.itinerary.origin, course.first_state(B), _blank(course, B), unlimited, log)
    last = lax.while_loop(goes_on, try_step, start)
    reached = course.itinerary.unsorted(jnp.arange(len(course.itinerary.t)) < last.cursor.reached)
    return _delivered(course, last.state, last.outputs), reached, last.log


def follow(course: Course, B: Scaled, longest: Array, degree: Array) -> Scaled:
    """The outputs, by steps that depend on no vector."""

    def next_step(loop: tuple[Cursor, Scaled, Scaled | None]) -> tuple[Cursor, Scaled, Scaled | None]:
        cursor, state, outputs = loop
        step = course.step(cursor, longest)
        taken = take(course, step, course.state_before(step, B, state), outputs, degree)
        return step.after, taken.state, taken.outputs

    start = course.itinerary.origin, course.first_state(B), _blank(course, B)
    _, state, outputs = lax.while_loop(lambda loop: course.goes_on(loop[0]), next_step, start)
    return _delivered(course, state, outputs)


def _with_trial(course: Course, state: Scaled) -> Scaled:
    trial = course.first_state(Scaled(course.op.probe(_TRIAL_SEED), jnp.zeros(1, jnp.int32)))
    return Scaled(jnp.concatenate([state.mantissa, trial.mantissa], axis=2), jnp.append(state.exponent, trial.exponent))


def _blank(course: Course, B: Scaled) -> Scaled | None:
    if not course.has_window:
        return None
    zeros = blank_outputs(course.settings, course.itinerary.t, course.op, B.mantissa, course.t_order)
    return Scaled(zeros, jnp.zeros(zeros.shape[::3], jnp.int32))


def _delivered(course: Course, state: Scaled, outputs: Scaled | None) -> Scaled:
    return Scaled(*(x[None] for x in state)) if outputs is None else Scaled(*map(course.itinerary.unsorted, outputs))
