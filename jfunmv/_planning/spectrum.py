"""Find an interval for the Chebyshev kernel, spending Lanczos steps only where they pay."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Times, as_count, select, when
from jfunmv._core.settings import Settings
from jfunmv._operators.linear import Linear
from jfunmv._planning import lanczos
from jfunmv._planning.interval import (
    MAX_DEGREE,
    Interval,
    cancellation,
    chebyshev_costs,
    growth,
    guess_definite,
    overflows,
    scaled_time,
)
from jfunmv._planning.survey import Survey

_GLANCE = 6  # steps that show whether the cheap bounds are tight
_FIRST_STEPS = 20  # the fewest that give useful outer bounds
_PLAN_STEPS = 320  # where t is unknown
_DEGREE_WORTH_TIGHTENING = 64
_RISK, _PATIENT_RISK = 1e-3, 1e-9


def find_interval(
    settings: Settings,
    op: Linear,
    found: Survey,
    t: Times | None,
    size: Float[Array, ""],
    patient: Bool[Array, ""],
    always_measure: bool = False,
) -> tuple[Interval, Int[Array, ""]]:
    """Return the interval and the products spent, for columns of which the smallest has size e^size.

    The first try is hopeful: it takes what the kernel's checks will probably accept.
    A `patient` one guesses nothing, and goes on until cancellation is ruled out.
    """
    lo = found.lo if op.hints.lo is None else op.hints.lo
    hi = found.hi if op.hints.hi is None else op.hints.hi
    cheap = Interval.between(lo, hi)
    risk = jnp.where(patient, _PATIENT_RISK, _RISK).astype(lo.dtype)

    def hopefully(interval: Interval) -> Interval:
        return interval if t is None else select(patient, interval, guess_definite(settings.function, interval, t))

    def steps_wanted(interval: Interval, taken: Array) -> Array:
        if t is None:
            return _steps_for_any_time(interval, taken)
        steps = _steps_for(settings, hopefully(interval), t, size, taken, patient, op.hints.has_both_ends)
        return jnp.where(always_measure | ~(interval.radius < jnp.inf), jnp.maximum(steps, _FIRST_STEPS), steps)

    zero = jnp.int32(0)
    wanted = steps_wanted(cheap, zero)

    def measure(_unmeasured: tuple[Interval, Array]) -> tuple[Interval, Array]:
        symmetric, norm = lanczos.look(op)

        def lengthen(state: tuple[lanczos.Lanczos, Interval, Array]) -> tuple[lanczos.Lanczos, Interval, Array]:
            run = lanczos.extend(op, norm, state[0], state[2])
            interval = _combine(cheap, norm * lanczos.spectral_ends(run, risk), symmetric)
            return run, interval, jnp.where(symmetric & ~run.exhausted, steps_wanted(interval, run.steps), 0)

        first = jnp.where(symmetric | ~(cheap.radius < jnp.inf), wanted, 0).astype(jnp.int32)
        run, interval, _ = lax.while_loop(lambda s: s[0].steps < s[2], lengthen, (lanczos.begin(op), cheap, first))
        return hopefully(interval), run.steps + 2

    return when((found.code == 0) & (wanted > 0), measure, (cheap, zero))


def _combine(cheap: Interval, ends: Array, symmetric: Array) -> Interval:
    lo, hi, inner_lo, inner_hi = ends
    measured = Interval(jnp.maximum(cheap.lo, lo), jnp.minimum(cheap.hi, hi), inner_lo, inner_hi, symmetric)
    # Without symmetry the recurrence proves nothing, but it is the only guide to an unknown end.
    guide = Interval.between(jnp.where(cheap.lo > -jnp.inf, cheap.lo, lo), jnp.where(cheap.hi < jnp.inf, cheap.hi, hi))
    return select(symmetric, measured, guide)


def _steps_for(
    settings: Settings, interval: Interval, t: Times, size: Array, taken: Array, patient: Array, declared: bool
) -> Int[Array, ""]:
    function, limit = settings.function, min(settings.max_matvecs, MAX_DEGREE)
    degrees = chebyshev_costs(settings, interval, t)
    # No bound can save a time that is far beyond the cap, or that overflows.
    least = jnp.where(interval.measured, chebyshev_costs(settings, interval.inner, t), degrees / 1000)
    viable = (least <= limit) & ~overflows(function, interval, t, size)

    # Where f only decays and the sweep is short, the result usually shows that nothing has cancelled.
    cancels = cancellation(function, interval, t) > 1 + jnp.log1p(scaled_time(function, interval, t)) / 2
    cancels = jnp.any(viable & cancels & (patient | (taken > 0) | (growth(function, interval, t) > 1)))

    degree, least = (jnp.where(viable, cost, 0).max(initial=0) for cost in (degrees, least))
    for_speed = 0 if declared else _steps_for_speed(degree, least, taken)
    return jnp.where(cancels | (patient & (taken == 0)), jnp.maximum(2 * taken, _FIRST_STEPS), for_speed)


def _steps_for_speed(degree: Array, least: Array, taken: Array) -> Int[Array, ""]:
    """The steps that should pay for themselves, where the degree could at best fall to `least`."""
    # k steps leave the interval too wide by O(1/k²), so the total cost is least at k ~ ∛degree.
    best = as_count(4 * jnp.cbrt(degree))
    steps = jnp.where(taken < _FIRST_STEPS, jnp.where(taken == 0, _GLANCE, _FIRST_STEPS), best * (best > 2 * taken))
    # With its inner products, a Lanczos step costs about two of the sweep's.
    return jnp.where((degree > _DEGREE_WORTH_TIGHTENING) & (degree - least > 2 * (steps - taken)), steps, 0)


def _steps_for_any_time(interval: Interval, taken: Array) -> Int[Array, ""]:
    doubt = jnp.maximum(interval.hi - interval.inner_hi, interval.inner_lo - interval.lo)
    settled = interval.measured & (doubt <= 1e-4 * interval.radius)
    return jnp.where(settled, 0, jnp.clip(2 * taken, _FIRST_STEPS, _PLAN_STEPS))
