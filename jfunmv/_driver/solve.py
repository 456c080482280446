"""The value: screen the input, plan, run a kernel, and fall back from Chebyshev to Taylor."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times, largest, peak_size, select, when
from jfunmv._core.codes import Code
from jfunmv._core.settings import Settings
from jfunmv._kernels import chebyshev, marching, taylor
from jfunmv._kernels.coefficients import fft_lengths
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix
from jfunmv._planning import interval as intervals
from jfunmv._planning.interval import ALWAYS_WORTHWHILE, MAX_DEGREE, Interval
from jfunmv._planning.norms import Norms, blank_norms, estimate_norms
from jfunmv._planning.plan import Plan, planned_interval, planned_norms
from jfunmv._planning.schedule import cheapest_split, is_marched
from jfunmv._planning.spectrum import find_interval
from jfunmv._planning.survey import Survey, survey

Codes = Int[Array, "times columns"]


class Bounds(NamedTuple):
    """The kernel and the bounds that delivered the value. Its derivatives use the same."""

    by_chebyshev: Bool[Array, ""]
    norms: Norms | None
    interval: Interval | None


class Tally(NamedTuple):
    products: Int[Array, ""]  # per column, by the kernel that delivered
    wasted: Int[Array, ""]  # per column, by sweeps that were abandoned
    planning: Int[Array, ""]
    degree: Int[Array, ""]
    scaling: Int[Array, ""]


class Outcome(NamedTuple):
    outputs: Outputs
    codes: Codes
    tally: Tally
    bounds: Bounds


class _Call(NamedTuple):
    settings: Settings
    t: Times  # 0 in place of any time that is not finite
    op: Linear
    B: Block
    plan: Plan | None
    found: Survey
    rates: int
    certify: bool


def blank_outcome(settings: Settings, t: Times, op: Linear, B: Block, rates: int) -> Outcome:
    zero, origin = jnp.int32(0), jnp.zeros((), op.real_dtype)
    return Outcome(
        jnp.zeros((len(t), rates + 1, settings.function.outputs, *B.shape), B.dtype),
        jnp.zeros((len(t), len(B)), jnp.int32),
        Tally(zero, zero, zero, zero, zero),
        Bounds(
            jnp.bool(settings.may_use_chebyshev),
            blank_norms(settings, op) if settings.may_use_taylor else None,
            Interval.between(origin, origin) if settings.may_use_chebyshev else None,
        ),
    )


def solve(settings: Settings, t: Times, op: Linear, B: Block, plan: Plan | None, rates: int, certify: bool) -> Outcome:
    """Return the outputs with `rates` derivatives in t, and a code for each time and column.

    The checks see only what B excites. `certify` also tests doubtful bounds on a vector without
    structure, because derivatives in A and B will use them on other vectors.
    """
    outcome = blank_outcome(settings, t, op, B, rates)
    if not outcome.codes.size:
        return outcome
    found = survey(settings.function, op) if plan is None or plan._survey is None else plan._survey
    finite = jnp.isfinite(t)[:, None] & jnp.isfinite(B).all(axis=-1)
    screened = jnp.maximum(found.code, jnp.where(finite, Code.OK, Code.NONFINITE_INPUT)).astype(jnp.int32)
    live = (screened == Code.OK).any(axis=1)
    call = _Call(settings, jnp.where(live, t, 0), op, B, plan, found, rates, certify)
    outcome = outcome._replace(tally=outcome.tally._replace(planning=jnp.int32(found.products)))

    needs_taylor = live.any()
    if settings.may_use_chebyshev:
        outcome, needs_taylor = _with_chebyshev(call, outcome, screened == Code.OK)
    if settings.may_use_taylor:
        # Under vmap a lane that does not need Taylor still takes part: t = 0 keeps it brief.
        call = call._replace(t=jnp.where(needs_taylor, call.t, 0))
        outcome = when(needs_taylor, lambda outcome: _with_taylor(call, outcome), outcome)
    return outcome._replace(codes=jnp.where(screened == Code.OK, outcome.codes, screened))


def _first_of(*cases: tuple[Array, Code]) -> Codes:
    codes = jnp.int32(Code.OK)
    for condition, code in reversed(cases):
        codes = jnp.where(condition, jnp.int32(code), codes)
    return codes


def _with_taylor(call: _Call, before: Outcome) -> Outcome:
    settings, t, op, B, plan = call[:5]
    if plan is None:
        norms, spent = estimate_norms(settings, op, call.found.shift, largest(t), len(B))
    else:
        norms, spent = planned_norms(plan, op.dtype), jnp.int32(0)
    marched = is_marched(settings, len(t))
    costs = jax.vmap(lambda reach: cheapest_split(settings, norms, reach, marched=marched).cost)(jnp.abs(t))
    affordable = costs <= settings.max_matvecs
    t = jnp.where(affordable, t, 0)

    def run(_: tuple[Outputs, taylor.Run]) -> tuple[Outputs, taylor.Run]:
        return (marching if marched else taylor).apply(settings, t, op, B, norms, call.rates, 0)

    zero = jnp.int32(0)
    unrun = taylor.Run(zero, zero, zero, zero, jnp.ones(len(B), bool), affordable)
    outputs, report = when(affordable.any(), run, (before.outputs, unrun))
    converged, overrun = report.converged, report.overrun
    if call.certify and plan is not None:
        trial = taylor.try_one_step(settings, largest(t), op, norms)
        converged, overrun = converged & trial.converged, jnp.maximum(overrun, trial.overrun)
        spent += settings.function.stride * trial.length

    codes = _first_of(
        (~(affordable & report.reached)[:, None], Code.MAX_MATVECS),
        (~converged, Code.NORM_UNDERESTIMATED),
        (~jnp.isfinite(outputs[:, 0]).all(axis=(1, 3)), Code.OVERFLOW),
    )
    # What Chebyshev knew to overflow does so at any cost.
    codes = jnp.where((codes == Code.MAX_MATVECS) & (before.codes == Code.OVERFLOW), before.codes, codes)
    tally = before.tally
    tally = Tally(report.products, tally.wasted + tally.products, tally.planning + spent, report.degree, report.steps)
    return Outcome(
        outputs, codes, tally, Bounds(jnp.bool(False), norms._replace(overrun=overrun), before.bounds.interval)
    )


def _with_chebyshev(call: _Call, blank: Outcome, usable: Bool[Array, "times columns"]) -> tuple[Outcome, Array]:
    """Sweep with hopeful bounds, and once more with patient ones if that may help."""

    def attempt(loop: tuple) -> tuple:
        tries, _, before, _ = loop
        if call.plan is None:
            interval, spent = find_interval(call.settings, call.op, call.found, call.t, patient=tries > 0)
        else:
            interval, spent = planned_interval(call.plan, call.found.fingerprint, call.t), jnp.int32(0)
        outcome, prefers_taylor = _sweep(call, before, interval, spent)
        codes = jnp.where(usable, outcome.codes, Code.OK)
        too_wide, too_narrow = (codes == Code.SPECTRUM_TOO_WIDE).any(), (codes == Code.SPECTRUM_TOO_NARROW).any()
        declared = call.op.hints.lo is not None and call.op.hints.hi is not None
        curable = (too_wide & ~too_narrow) | (too_narrow & interval.measured & (not declared))
        again = curable & (tries == 0) & (call.plan is None)
        return tries + 1, again, outcome, (usable & prefers_taylor).any() | too_wide | too_narrow

    start = (jnp.int32(0), usable.any(), blank, jnp.bool(False))
    _, _, outcome, needs_taylor = lax.while_loop(lambda loop: loop[1], attempt, start)
    return outcome, needs_taylor


def _sweep(
    call: _Call, before: Outcome, interval: Interval, spent: Array
) -> tuple[Outcome, Bool[Array, "times columns"]]:
    """Run and judge one sweep. Also return where Taylor would do better, though no check has failed."""
    settings, t, op, B = call[:4]
    function = settings.function
    degrees = intervals.chebyshev_costs(settings, interval, t)
    overflows = intervals.overflows(function, interval, t)
    affordable = degrees <= min(settings.max_matvecs, MAX_DEGREE)
    empty = ~(interval.lo <= interval.hi)
    # Only the limit on the degree is in the way if Taylor, at 3 products or more to 1, is within the cap.
    left_to_taylor = jnp.any(~affordable & ~overflows & (3 * degrees <= settings.max_matvecs))
    left_to_taylor |= (
        ~_is_worthwhile(call, jnp.where(affordable, degrees, 0).max()) | (overflows | (t == 0)).all() & overflows.any()
    )
    left_to_taylor &= settings.may_use_taylor
    live = affordable & ~overflows & ~empty & ~left_to_taylor
    t = jnp.where(live, t, 0)
    used = select(live.any(), interval, before.bounds.interval)

    def run(_: tuple[Outputs, chebyshev.Sweep]) -> tuple[Outputs, chebyshev.Sweep]:
        return chebyshev.apply(settings, t, op, B, used, call.rates, 0)

    unrun = chebyshev.Sweep(jnp.int32(0), jnp.zeros(len(B), op.real_dtype))
    outputs, sweep = when(live.any(), run, (before.outputs, unrun))
    growth = sweep.growth
    if call.certify:
        doubtful = live.any() & ~interval.safe & (growth <= chebyshev.MAX_GROWTH).any()
        trial = when(
            doubtful, lambda _: chebyshev.try_sweep(settings, t, op, used), unrun._replace(growth=unrun.growth[:1])
        )
        growth, spent = jnp.maximum(growth, trial.growth), spent + trial.products

    # The error is u times f's peak on the interval. The result, or a Ritz value, must vouch for that size.
    size = jnp.log(jnp.abs(B).max(axis=-1))
    peak = intervals.growth(function, interval, t)[:, None]
    tolerable = intervals.tolerable_cancellation(function, interval, t)[:, None]
    cancels = intervals.cancellation(function, interval, t)[:, None] > tolerable
    # Many outputs take as long to read as to compute, so they are read only if that can matter.
    doubtful = jnp.any(cancels | (peak > tolerable) | (size > math.log(jnp.finfo(B.dtype).max) / 2))
    result = when(doubtful, lambda _: jnp.log(peak_size(outputs[:, 0], axis=(1, 3))), peak + size)
    lost, finite = jnp.where(size > -jnp.inf, peak + size - result, 0), result < jnp.inf
    codes = _first_of(
        (overflows[:, None], Code.OVERFLOW),
        (empty, Code.SPECTRUM_TOO_NARROW),
        (~affordable[:, None], Code.MAX_MATVECS),
        (~(growth <= chebyshev.MAX_GROWTH), Code.SPECTRUM_TOO_NARROW),
        (cancels & (~finite | (lost > tolerable)) & ~left_to_taylor, Code.SPECTRUM_TOO_WIDE),
        (~finite, Code.OVERFLOW),
    )
    # Where f grows and b avoids the growth, an error relative to ‖f‖ can exceed the result.
    swamped = jnp.minimum(lost, peak) > tolerable + math.log(30 * math.sqrt(op.size))
    tally = before.tally
    tally = Tally(sweep.products, tally.wasted + tally.products, tally.planning + spent, sweep.products, jnp.int32(1))
    outcome = Outcome(outputs, codes, tally, before.bounds._replace(interval=used))
    return outcome, left_to_taylor | (live[:, None] & (swamped | ~finite))


def _is_worthwhile(call: _Call, degree: Array) -> Array:
    """False where the coefficients alone would take far longer than Taylor's extra products.

    That needs a small matrix, and very long or very many times. The times are rough nanoseconds.
    """
    if not isinstance(call.op.core, Matrix):  # a callable's products may be of any cost
        return jnp.bool(True)
    times = len(call.t)
    product = 500 + len(call.B) * sum(leaf.size for leaf in jax.tree.leaves(call.op.core)) / 4
    coefficients = 60 * times * (1 + degree / fft_lengths(times)[-1])
    return (degree * times <= ALWAYS_WORTHWHILE) | (coefficients <= 24 * product)
