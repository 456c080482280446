"""Find an interval, run the Chebyshev kernel, and judge the result."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import peak_size, select, when
from jfunmv._core.codes import Code
from jfunmv._core.scaling import LOG_2, NOTHING, Scaled, ldexp
from jfunmv._driver.outcome import Call, Outcome, first_of
from jfunmv._kernels import chebyshev
from jfunmv._kernels.coefficients import fft_lengths
from jfunmv._operators.matrices import Matrix
from jfunmv._planning import interval as intervals
from jfunmv._planning.interval import ALWAYS_WORTHWHILE, MAX_DEGREE, Interval
from jfunmv._planning.spectrum import find_interval
from jfunmv._planning.survey import is_self_adjoint


def with_chebyshev(call: Call, blank: Outcome, usable: Bool[Array, "times columns"]) -> tuple[Outcome, Array]:
    """Sweep with hopeful bounds, and once more with patient ones if that may help."""
    smallest = (call.B.exponent.min(where=call.B.exponent > NOTHING, initial=0) * LOG_2).astype(call.op.real_dtype)
    # Gershgorin's discs bound a spectrum only if it is real.
    discs_hold = jnp.bool(False)
    if call.certify and isinstance(call.op.core, Matrix):
        discs_hold = is_self_adjoint(call.op)
        blank = blank._replace(tally=blank.tally._replace(planning=blank.tally.planning + 2))

    def attempt(loop: tuple) -> tuple:
        tries, _, before, _ = loop
        if call.plan is None:
            interval, spent = find_interval(call.settings, call.op, call.found, call.t, smallest, patient=tries > 0)
        else:
            interval, spent = call.plan.interval_for(call.settings, call.t), jnp.int32(0)
        proved = discs_hold & (interval.lo <= call.found.lo) & (call.found.hi <= interval.hi)
        outcome, prefers_taylor = _sweep(call, before, interval, proved, smallest, spent)
        codes = jnp.where(usable, outcome.codes, Code.OK)
        too_wide, too_narrow = (codes == Code.SPECTRUM_TOO_WIDE).any(), (codes == Code.SPECTRUM_TOO_NARROW).any()
        curable = (too_wide & ~too_narrow) | (too_narrow & interval.measured & (not call.op.hints.has_both_ends))
        again = curable & (tries == 0) & (call.plan is None)
        return tries + 1, again, outcome, (usable & prefers_taylor).any() | too_wide | too_narrow

    start = (jnp.int32(0), usable.any(), blank, jnp.bool(False))
    _, _, outcome, needs_taylor = lax.while_loop(lambda loop: loop[1], attempt, start)
    return outcome, needs_taylor


def _sweep(
    call: Call, before: Outcome, interval: Interval, proved: Array, smallest: Array, spent: Array
) -> tuple[Outcome, Bool[Array, "times columns"]]:
    """Run and judge one sweep. Also return where Taylor would do better, though no check has failed."""
    settings, t, op, B = call[:4]
    degrees = intervals.chebyshev_costs(settings, interval, t)
    overflows = intervals.overflows(settings.function, interval, t, smallest)
    affordable = degrees <= min(settings.max_matvecs, MAX_DEGREE)
    empty = ~(interval.lo <= interval.hi)
    left_to_taylor = settings.may_use_taylor & _prefers_taylor(call, degrees, affordable, overflows)
    live = affordable & ~overflows & ~empty & ~left_to_taylor
    t = jnp.where(live, t, 0)
    assert before.bounds.interval is not None
    used = select(live.any(), interval, before.bounds.interval)

    outputs, sweep = when(
        live.any(),
        lambda _: chebyshev.apply(settings, t, op, B, used, call.rates, 0),
        (before.outputs, chebyshev.Sweep.unrun(op, len(B.mantissa))),
    )
    growth = sweep.growth
    if call.certify or op.weights is not None:
        # Light masses may swing widely inside the interval, or diverge unseen outside it. A trial tells which.
        doubtful = (call.certify | (sweep.plain_growth > chebyshev.MAX_GROWTH)) & (growth <= chebyshev.MAX_GROWTH)
        trial = when(
            live.any() & ~proved & doubtful.any(),
            lambda _: chebyshev.try_sweep(settings, t, op, used),
            chebyshev.Sweep.unrun(op, 1),
        )
        growth, spent = jnp.where(doubtful, jnp.maximum(growth, trial.growth), growth), spent + trial.products

    finite, cancelled, swamped = _weigh(call._replace(t=t), interval, outputs, sweep)
    codes = first_of(
        (overflows[:, None], Code.OVERFLOW),
        (empty, Code.SPECTRUM_TOO_NARROW),
        (~affordable[:, None], Code.MAX_MATVECS),
        (~(growth <= chebyshev.MAX_GROWTH), Code.SPECTRUM_TOO_NARROW),
        (cancelled, Code.SPECTRUM_TOO_WIDE),
        (~finite, Code.OVERFLOW),
    )
    tally = before.tally.followed_by(
        sweep.products, spent, degree=sweep.products, scaling=jnp.int32(1), bound=jnp.where(overflows, 0, degrees).max()
    )
    may_swamp = intervals.growth(settings.function, interval, t) > intervals.swamping(
        settings.function, interval, t, op.size
    )
    stands_by = (call.certify and settings.may_use_taylor) & may_swamp.any()
    outcome = Outcome(outputs, codes, tally, before.bounds._replace(interval=used, taylor_stands_by=stands_by))
    return outcome, left_to_taylor | (live[:, None] & (swamped | ~finite))


def _weigh(call: Call, interval: Interval, outputs: Scaled, sweep: chebyshev.Sweep) -> tuple[Array, Array, Array]:
    """Compare the outputs with their rounding error, which is u·‖Tₖ(A)b‖ times f's peak on the interval.

    Return where they are finite; where neither they nor a Ritz value show ‖f(A)‖ to be near that
    peak; and where f grows but b avoids the growth, so that the error may exceed the result.
    All sizes are logarithms, in the units of B's mantissa.
    """
    function, t = call.settings.function, call.t
    size = jnp.log(peak_size(call.B.mantissa) * jnp.maximum(sweep.plain_growth, 1))
    peak = intervals.growth(function, interval, t)[:, None]
    tolerable = intervals.tolerable_cancellation(function, interval, t)[:, None]
    unvouched = intervals.cancellation(function, interval, t)[:, None] > tolerable
    # Many outputs take as long to read as to compute, so they are read only if that can matter.
    room = math.log(jnp.finfo(size.dtype).max) - (call.B.exponent * LOG_2).astype(size.dtype)
    doubtful = jnp.any(unvouched | (peak > tolerable) | (room < math.log(jnp.finfo(size.dtype).max) / 2))
    mantissa = when(doubtful, lambda _: peak_size(outputs.mantissa[:, 0], axis=(1, 3)), jnp.ones_like(peak + size))
    finite = ~doubtful | (ldexp(mantissa, outputs.exponent) < jnp.inf)
    result = jnp.log(mantissa) + ((outputs.exponent - call.B.exponent) * LOG_2).astype(size.dtype)
    lost = jnp.where(doubtful & (size > -jnp.inf), peak + size - result, 0)
    # A stand-in for a column of zeros speaks only of ‖f(A)‖, for which any other column will do.
    lost = jnp.where(call.B.exponent == NOTHING, jnp.nanmin(lost, axis=1, keepdims=True), lost)
    swamped = jnp.minimum(lost, peak) > intervals.swamping(function, interval, t, call.op.size)[:, None]
    finite &= ~(swamped & (peak > room))
    return finite, unvouched & (~finite | (lost > tolerable)), swamped


def _prefers_taylor(call: Call, degrees: Array, affordable: Array, overflows: Array) -> Array:
    # Only the limit on the degree is in the way if Taylor, at 3 products or more to 1, is within the cap.
    only_too_long = jnp.any(~affordable & ~overflows & (3 * degrees <= call.settings.max_matvecs))
    # ‖f(A)‖ overflows, but f(A)b may not. Taylor finds out, if no other time has to wait for it.
    all_overflow = overflows.any() & (overflows | (call.t == 0)).all()
    return only_too_long | all_overflow | ~_is_worthwhile(call, jnp.where(affordable, degrees, 0).max())


def _is_worthwhile(call: Call, degree: Array) -> Array:
    """False where the coefficients alone would take far longer than Taylor's extra products.

    That needs a small matrix, and very long or very many times. The times are rough nanoseconds.
    """
    if not isinstance(call.op.core, Matrix):  # a callable's products may be of any cost
        return jnp.bool(True)
    times = len(call.t)
    product = 500 + len(call.B.mantissa) * sum(leaf.size for leaf in jax.tree.leaves(call.op.core)) / 4
    coefficients = 60 * times * (1 + degree / fft_lengths(times)[-1])
    return (degree * times <= ALWAYS_WORTHWHILE) | (coefficients <= 24 * product)
