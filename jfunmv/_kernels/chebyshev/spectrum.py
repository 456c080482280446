"""Find an interval, spending Lanczos steps only where they pay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Times, as_count, select, when
from jfunmv._kernels.chebyshev import lanczos
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE, Forecast, forecast
from jfunmv._kernels.chebyshev.interval import Extent, Interval, guess_definite
from jfunmv._kernels.chebyshev.lanczos import Lanczos
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear

_GLANCE = 6  # steps that show whether the cheap bounds are tight
_FIRST_STEPS = 20  # the fewest that give useful outer bounds
_PLAN_STEPS, _PLAN_DOUBT = 320, 1e-4  # where t is unknown: the most steps, and the share of the radius that ends them
_DEGREE_WORTH_TIGHTENING = 64
_MOST_GAIN = 1000  # by which measuring might cut a degree
_RISK, _PATIENT_RISK = 1e-3, 1e-9


class Search(NamedTuple):
    interval: Interval
    forecast: Any  # a `Forecast`, where the times are known
    run: Lanczos
    wanted: Int[Array, ""]  # Lanczos steps in all
    rounds: Int[Array, ""]

    @property
    def products(self) -> Int[Array, ""]:
        return self.run.steps + jnp.where(self.rounds > 1, jnp.int32(lanczos.SYMMETRY_PRODUCTS), 0)


def search_for_times(
    settings: Settings,
    op: Linear,
    survey: Survey,
    t: Times,
    *,
    size: Float[Array, ""] | float = 0.0,
    t_order: int = 0,
    patient: Bool[Array, ""] | bool = False,
    always_measure: bool = False,
) -> Search:
    """The smallest column has the size e^size.

    The first try takes what the kernel's checks will probably accept. A `patient` one guesses
    nothing, and goes on until cancellation is ruled out.
    """

    def assess(interval: Interval, taken: Array) -> tuple[Interval, Forecast, Array]:
        interval = select(jnp.asarray(patient), interval, guess_definite(settings.function, interval, t))
        ahead = forecast(settings, interval, t, t_order)
        steps = _steps_for(settings, interval, ahead, size, taken, jnp.asarray(patient), op.hints.has_both_ends)
        return (
            interval,
            ahead,
            jnp.where(always_measure | ~(interval.radius < jnp.inf), jnp.maximum(steps, _FIRST_STEPS), steps),
        )

    return _search(op, survey, assess, Forecast.blank(t), jnp.where(patient, _PATIENT_RISK, _RISK))


def search_for_any_time(op: Linear, survey: Survey) -> Search:
    def assess(interval: Interval, taken: Array) -> tuple[Interval, None, Array]:
        settled = interval.measured & ((interval.outer - interval.inner).max() <= _PLAN_DOUBT * interval.radius)
        return interval, None, jnp.where(settled, 0, jnp.clip(2 * taken, _FIRST_STEPS, _PLAN_STEPS))

    return _search(op, survey, assess, None, jnp.asarray(_RISK))


def _search(
    op: Linear,
    survey: Survey,
    assess: Callable[[Interval, Array], tuple[Interval, Any, Array]],
    blank: Any,
    risk: Array,
) -> Search:
    """Round 0 assesses the declared bounds or Gershgorin's. Round 1 tests symmetry, and each later one measures on."""
    hints = op.hints
    cheap = jnp.stack([-(survey.lo if hints.lo is None else hints.lo), survey.hi if hints.hi is None else hints.hi])

    def next_round(search: Search) -> Search:
        run = when(search.rounds == 1, lambda run: lanczos.test_symmetry(op, run), search.run)
        # Without symmetry the recurrence proves nothing, but it is the only guide to an unknown end.
        run = lanczos.extend(op, run, jnp.where(run.is_symmetric | ~(cheap.max() < jnp.inf), search.wanted, 0))
        extents = when(run.steps > 0, lambda _: lanczos.extents(run, risk.astype(cheap.dtype)), search.interval.extents)
        interval, ahead, wanted = assess(_combine(cheap, extents, run.is_symmetric), run.steps)
        may_go_on = (survey.code == 0) & ((search.rounds == 0) | (run.is_symmetric & ~run.is_exhausted))
        return Search(interval, ahead, run, jnp.where(may_go_on, wanted, 0).astype(jnp.int32), search.rounds + 1)

    start = Search(Interval.within(cheap), blank, Lanczos.blank(op), jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda search: (search.rounds == 0) | (search.run.steps < search.wanted), next_round, start)


def _combine(cheap: Extent, extents: Array, is_symmetric: Array) -> Interval:
    outer, inner = extents.T
    measured = Interval(jnp.stack([jnp.minimum(cheap, outer), inner], axis=1), is_symmetric)
    return select(is_symmetric, measured, Interval.within(jnp.where(cheap < jnp.inf, cheap, outer)))


def _steps_for(
    settings: Settings, interval: Interval, ahead: Forecast, size: Any, taken: Array, patient: Array, declared: bool
) -> Int[Array, ""]:
    # No bound can save a time that is far beyond the cap, or that overflows.
    least = jnp.where(interval.measured, ahead.least_degree, ahead.degree * (1 / _MOST_GAIN))
    viable = (least <= min(settings.max_matvecs, MAX_DEGREE)) & ~ahead.overflows(size)

    # Where f only decays and the sweep is short, the result usually shows that nothing has cancelled.
    cancels = (ahead.cancellation > 1 + ahead.log_z / 2) & (patient | (taken > 0) | (ahead.peak > 1))
    degree, least, cancels = jnp.where(viable, jnp.stack([ahead.degree, least, cancels]), 0).max(axis=1, initial=0)
    for_speed = 0 if declared else _steps_for_speed(degree, least, taken)
    return jnp.where((cancels > 0) | (patient & (taken == 0)), jnp.maximum(2 * taken, _FIRST_STEPS), for_speed)


def _steps_for_speed(degree: Array, least: Array, taken: Array) -> Int[Array, ""]:
    """The steps that should pay for themselves, where the degree could at best fall to `least`."""
    # k steps leave the interval too wide by O(1/k²), so the total cost is least at k ~ ∛degree.
    best = as_count(4 * jnp.cbrt(degree))
    steps = jnp.where(taken < _FIRST_STEPS, jnp.where(taken == 0, _GLANCE, _FIRST_STEPS), best * (best > 2 * taken))
    # With its inner products, a Lanczos step costs about two of the sweep's.
    return jnp.where((degree > _DEGREE_WORTH_TIGHTENING) & (degree - least > 2 * (steps - taken)), steps, 0)
