"""Decide which times to sweep, and judge the result. No array here has an axis of length n."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import as_count, select
from jfunmv._core.codes import Code, first_of
from jfunmv._core.fusion import not_repeated
from jfunmv._core.scaling import LOG_2, NOTHING, max_exponent
from jfunmv._core.stages import stage
from jfunmv._kernels.base import Attempt, Price, Request, Runs, Work
from jfunmv._kernels.chebyshev.coefficients import Expansion, nanoseconds_each
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE, Forecast
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.spectrum import Assessment, smallest_size
from jfunmv._kernels.chebyshev.sweep import MAX_GROWTH, Guard
from jfunmv._kernels.settings import Settings


class Decision(NamedTuple):
    assessment: Assessment
    refusals: Int[Array, " times"]  # the code of a time that cannot be swept
    bound: Int[Array, ""]  # on the products, for the longest time that does not overflow
    runs: Bool[Array, ""]
    live: Bool[Array, " times"]
    sweeps: Bool[Array, ""]  # some time is live
    expansion: Expansion
    reads_outputs: Bool[Array, ""]  # many take as long to read as to compute, so only if their size can matter


class Evidence(NamedTuple):
    guard: Guard
    trial: Guard
    peaks: Float[Array, "times columns"]  # of the outputs' mantissa, or 1 if they were not read
    exponents: Int[Array, "times columns"]


class Tries(NamedTuple):
    tried: Bool[Array, ""]
    again: Bool[Array, ""]
    last: Attempt[Interval]


def price(settings: Settings, ahead: Forecast, size: Float[Array, ""] | float) -> Price:
    degree = ahead.degree
    return Price(degree, degree.max(initial=0), ahead.overflows(settings, size), nanoseconds_each(degree))


@stage()
def decide(request: Request, assessment: Assessment, runs: Runs) -> Decision:
    ahead, outer = assessment.forecast, assessment.interval.outer
    cost = price(request.settings, ahead, smallest_size(request.exponents, outer.dtype))
    refusals = first_of(
        (cost.overflows, Code.OVERFLOW),
        (~(outer[0] + outer[1] >= 0), Code.SPECTRUM_TOO_NARROW),
        (~(cost.products <= min(request.settings.max_matvecs, MAX_DEGREE)), Code.MAX_MATVECS),
    )
    running, refusals = not_repeated(runs(request, cost)), not_repeated(refusals)
    live, bound = (refusals == Code.OK) & running, as_count(jnp.where(cost.overflows, 0, cost.products).max())
    is_large = request.settings.floating or jnp.any(request.exponents > max_exponent(outer.dtype) // 2)
    matters = jnp.any(live & ((jnp.maximum(ahead.cancellation, ahead.peak) > ahead.tolerable) | is_large))
    return Decision(
        assessment, refusals, bound, running, live, live.any(), Expansion.of(ahead, request.t, live), matters
    )


def doubtful(request: Request, guard: Guard) -> Bool[Array, " columns"]:
    """The columns for which the guard holds, but not as a proof."""
    return guard.holds & (request.certify | (guard.plain_square > MAX_GROWTH**2))


@stage(static_argnums=0)
def verdict(is_declared: bool, request: Request, decision: Decision, evidence: Evidence, before: Tries) -> Tries:
    """`is_declared` says that both ends of the spectrum are, so that no search would widen it."""
    (interval, ahead, _), guard, live = decision.assessment, evidence.guard, decision.live[:, None]
    holds = request.for_each_time(guard.holds & (evidence.trial.holds | ~doubtful(request, guard)))
    finite, cancelled, drowned = _weigh(request, ahead, evidence, live & decision.reads_outputs)
    failures = first_of(
        (~holds, Code.SPECTRUM_TOO_NARROW), (cancelled, Code.SPECTRUM_TOO_WIDE), (~finite, Code.OVERFLOW)
    )
    codes = jnp.where(live, failures, decision.refusals[:, None])

    def anywhere(condition: Array) -> Array:
        return jnp.any(request.usable & condition)

    too_wide, too_narrow = anywhere(codes == Code.SPECTRUM_TOO_WIDE), anywhere(codes == Code.SPECTRUM_TOO_NARROW)
    attempt = Attempt(
        codes,
        work_of(decision, evidence).after(before.last.work),
        select(decision.sweeps, interval, before.last.bounds),
        too_wide | too_narrow | anywhere(~decision.runs | drowned | ~finite),
        (request.certify and not request.settings.floating)
        & jnp.any(decision.live & (ahead.peak > ahead.drowning(request.layout.size))),
    )
    curable = jnp.where(too_narrow, interval.measured & (not is_declared), too_wide)
    return Tries(jnp.bool(True), curable & ~before.tried, attempt)


def work_of(decision: Decision, evidence: Evidence) -> Work:
    products, planning = evidence.guard.products, decision.assessment.products + evidence.trial.products
    return Work.none()._replace(
        products=products, planning=planning, degree=products, scaling=jnp.int32(1), bound=decision.bound
    )


def _weigh(request: Request, ahead: Forecast, evidence: Evidence, was_read: Array) -> tuple[Array, Array, Array]:
    """Compare the outputs with their rounding error, which is u·‖Tₖ(A)b‖ times f's peak on the interval.

    Return where they are finite; where neither they nor a Ritz value show ‖f(A)‖ to be near that
    peak; and where f grows but b avoids the growth, so that the error may exceed the result.
    All sizes are logarithms, in the units of B's mantissa.
    """
    peak, tolerable, real = ahead.peak[:, None], ahead.tolerable[:, None], ahead.peak.dtype
    size = request.for_each_time(request.peaks * jnp.sqrt(jnp.maximum(evidence.guard.plain_square, 1)))
    exponents = request.for_each_time(request.exponents)
    gained = (evidence.exponents - exponents).astype(real) * LOG_2
    lost = jnp.where(was_read & (size > 0), peak - gained + jnp.log(size / evidence.peaks), 0)
    if request.certify:
        # A stand-in for a column of zeros speaks only of ‖f(A)‖, for which any other column will do.
        lost = jnp.where(exponents == NOTHING, jnp.nanmin(lost, axis=1, keepdims=True), lost)
    fits = request.settings.fit(evidence.peaks, evidence.exponents)
    if request.settings.floating:  # only the result's own size is a measure for its error
        drowned = was_read & (lost > ahead.drowning(request.layout.size)[:, None]) & (exponents > NOTHING)
        return ~was_read | fits, drowned, drowned
    drowned = was_read & (jnp.minimum(lost, peak) > ahead.drowning(request.layout.size)[:, None])
    room = math.log(jnp.finfo(real).max) - exponents.astype(real) * LOG_2
    finite = (~was_read | fits) & ~(drowned & (peak > room))
    return finite, was_read & (ahead.cancellation[:, None] > tolerable) & (~finite | (lost > tolerable)), drowned
