"""Find an interval, run the Chebyshev kernel, and judge the result."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Outputs, peak_size, select, when
from jfunmv._core.codes import Code
from jfunmv._driver.outcome import Call, Outcome, first_of
from jfunmv._kernels import chebyshev
from jfunmv._kernels.coefficients import fft_lengths
from jfunmv._operators.matrices import Matrix
from jfunmv._planning import interval as intervals
from jfunmv._planning.interval import ALWAYS_WORTHWHILE, MAX_DEGREE, Interval
from jfunmv._planning.plan import planned_interval
from jfunmv._planning.spectrum import find_interval


def with_chebyshev(call: Call, blank: Outcome, usable: Bool[Array, "times columns"]) -> tuple[Outcome, Array]:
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
        curable = (too_wide & ~too_narrow) | (too_narrow & interval.measured & (not call.op.hints.has_both_ends))
        again = curable & (tries == 0) & (call.plan is None)
        return tries + 1, again, outcome, (usable & prefers_taylor).any() | too_wide | too_narrow

    start = (jnp.int32(0), usable.any(), blank, jnp.bool(False))
    _, _, outcome, needs_taylor = lax.while_loop(lambda loop: loop[1], attempt, start)
    return outcome, needs_taylor


def _sweep(
    call: Call, before: Outcome, interval: Interval, spent: Array
) -> tuple[Outcome, Bool[Array, "times columns"]]:
    """Run and judge one sweep. Also return where Taylor would do better, though no check has failed."""
    settings, t, op, B = call[:4]
    degrees = intervals.chebyshev_costs(settings, interval, t)
    overflows = intervals.overflows(settings.function, interval, t)
    affordable = degrees <= min(settings.max_matvecs, MAX_DEGREE)
    empty = ~(interval.lo <= interval.hi)
    left_to_taylor = settings.may_use_taylor & _prefers_taylor(call, degrees, affordable, overflows)
    live = affordable & ~overflows & ~empty & ~left_to_taylor
    t = jnp.where(live, t, 0)
    assert before.bounds.interval is not None
    used = select(live.any(), interval, before.bounds.interval)

    unrun = chebyshev.Sweep(jnp.int32(0), jnp.zeros(len(B), op.real_dtype))
    outputs, sweep = when(
        live.any(), lambda _: chebyshev.apply(settings, t, op, B, used, call.rates, 0), (before.outputs, unrun)
    )
    growth = sweep.growth
    if call.certify:
        doubtful = live.any() & ~interval.safe & (growth <= chebyshev.MAX_GROWTH).any()
        trial = when(
            doubtful, lambda _: chebyshev.try_sweep(settings, t, op, used), unrun._replace(growth=unrun.growth[:1])
        )
        growth, spent = jnp.maximum(growth, trial.growth), spent + trial.products

    finite, cancelled, swamped = _weigh(call._replace(t=t), interval, outputs)
    codes = first_of(
        (overflows[:, None], Code.OVERFLOW),
        (empty, Code.SPECTRUM_TOO_NARROW),
        (~affordable[:, None], Code.MAX_MATVECS),
        (~(growth <= chebyshev.MAX_GROWTH), Code.SPECTRUM_TOO_NARROW),
        (cancelled, Code.SPECTRUM_TOO_WIDE),
        (~finite, Code.OVERFLOW),
    )
    tally = before.tally.followed_by(sweep.products, spent, degree=sweep.products, scaling=jnp.int32(1))
    outcome = Outcome(outputs, codes, tally, before.bounds._replace(interval=used))
    return outcome, left_to_taylor | (live[:, None] & (swamped | ~finite))


def _weigh(call: Call, interval: Interval, outputs: Outputs) -> tuple[Array, Array, Array]:
    """Compare the outputs with their rounding error, which is u·‖b‖ times f's peak on the interval.

    Return where they are finite; where neither they nor a Ritz value show ‖f(A)‖ to be near that
    peak; and where f grows but b avoids the growth, so that the error may exceed the result.
    All sizes are logarithms.
    """
    function, t = call.settings.function, call.t
    size = jnp.log(peak_size(call.B))
    peak = intervals.growth(function, interval, t)[:, None]
    tolerable = intervals.tolerable_cancellation(function, interval, t)[:, None]
    unvouched = intervals.cancellation(function, interval, t)[:, None] > tolerable
    # Many outputs take as long to read as to compute, so they are read only if that can matter.
    doubtful = jnp.any(unvouched | (peak > tolerable) | (size > math.log(jnp.finfo(size.dtype).max) / 2))
    result = when(doubtful, lambda _: jnp.log(peak_size(outputs[:, 0], axis=(1, 3))), peak + size)
    lost, finite = jnp.where(size > -jnp.inf, peak + size - result, 0), result < jnp.inf
    swamped = jnp.minimum(lost, peak) > tolerable + math.log(30 * math.sqrt(call.op.size))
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
    product = 500 + len(call.B) * sum(leaf.size for leaf in jax.tree.leaves(call.op.core)) / 4
    coefficients = 60 * times * (1 + degree / fft_lengths(times)[-1])
    return (degree * times <= ALWAYS_WORTHWHILE) | (coefficients <= 24 * product)
