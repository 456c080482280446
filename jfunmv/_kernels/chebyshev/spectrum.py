"""Find an interval, spending Lanczos steps only where they pay."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Times, as_count, constant, select
from jfunmv._core.loops import when
from jfunmv._core.scaling import LOG_2, NOTHING
from jfunmv._core.stages import only_if, record, repeat, stage, static
from jfunmv._kernels.chebyshev import lanczos
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE, Forecast, forecast
from jfunmv._kernels.chebyshev.interval import OUTER, Extent, Interval, guess_definite
from jfunmv._kernels.chebyshev.lanczos import Lanczos, Projection
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Hints, Linear

GLANCE = 6  # steps that show whether the cheap bounds are tight
FIRST_STEPS = 20  # the fewest that give useful outer bounds
_PLAN_STEPS, _PLAN_DOUBT = 320, 1e-4  # where t is unknown: the most steps, and the share of the radius that ends them
_DEGREE_WORTH_TIGHTENING = 64
_MOST_GAIN = 1000  # by which measuring might cut a degree
_RISK, _PATIENT_RISK = np.float32(1e-3), np.float32(1e-9)


class Assessment(NamedTuple):
    interval: Interval
    forecast: Any  # a `Forecast`, where the times are known
    products: Int[Array, ""]


@record
class ForTimes:
    """The aim of a call. A first try takes what the kernel's checks will probably accept.

    A `patient` one guesses nothing, and goes on until cancellation is ruled out.
    """

    settings: Settings = static()
    t_order: int = static()
    always_measures: bool = static()
    t: Times
    exponents: Int[Array, " columns"]  # of B
    patient: Bool[Array, ""]

    @property
    def risk(self) -> Array:
        return _risk(self.patient)

    def blank(self) -> Forecast:
        return Forecast.blank(self.t)

    def assess(self, interval: Interval, taken: Array, hints: Hints) -> tuple[Interval, Forecast, Array]:
        """Return the interval to use, what it implies, and the Lanczos steps to have in all."""
        interval = select(self.patient, interval, guess_definite(self.settings.function, interval, self.t))
        ahead = forecast(self.settings, interval, self.t, self.t_order)
        # No bound can save a time that is far beyond the cap, or that overflows.
        least = jnp.where(interval.measured, ahead.least_degree, ahead.degree * (1 / _MOST_GAIN))
        affordable = least <= min(self.settings.max_matvecs, MAX_DEGREE)
        viable = affordable & ~ahead.overflows(self.settings, smallest_size(self.exponents, least.dtype))
        # Where f only decays and the sweep is short, the result usually shows that nothing has cancelled.
        cancels = (ahead.cancellation > 1 + ahead.log_z / 2) & (
            self.patient | (taken > 0) | (ahead.peak > 1) | self.settings.floating
        )

        degree, least = (part.max(where=viable, initial=0) for part in (ahead.degree, least))
        steps = jnp.int32(0) if hints.has_both_ends else _steps_for_speed(degree, least, taken)
        for_accuracy = jnp.any(viable & cancels) | (self.patient & (taken == 0))
        steps = jnp.where(for_accuracy, jnp.maximum(2 * taken, FIRST_STEPS), steps)
        must_measure = self.always_measures | ~(interval.radius < jnp.inf)
        return interval, ahead, jnp.where(must_measure, jnp.maximum(steps, FIRST_STEPS), steps)


@record
class ForAnyTime:
    """The aim of a plan: bounds that nearly meet."""

    @property
    def risk(self) -> Array:
        return jnp.asarray(_RISK)

    def blank(self) -> None:
        return None

    def assess(self, interval: Interval, taken: Array, hints: Hints) -> tuple[Interval, None, Array]:
        settled = interval.measured & ((interval.outer - interval.inner).max() <= _PLAN_DOUBT * interval.radius)
        return interval, None, jnp.where(settled, 0, jnp.clip(2 * taken, FIRST_STEPS, _PLAN_STEPS))


Aim = ForTimes | ForAnyTime


class _Search(NamedTuple):
    assessment: Assessment
    wanted: Int[Array, ""]  # Lanczos steps in all
    measures: Bool[Array, ""]
    goes_on: Bool[Array, ""]


def search(op: Linear, survey: Survey, aim: Aim) -> Assessment:
    """Assess the declared bounds or Gershgorin's. While that asks for Lanczos steps, take them and assess again."""

    def next_round(loop: tuple[_Search, Lanczos]) -> tuple[_Search, Lanczos]:
        before, run = loop

        def measure(_: object) -> tuple[Lanczos, Array]:
            extended = _extend(op, survey, run, before.wanted)
            return extended, _extents(aim, extended.projection, np.float32(op.order))

        run, extents = only_if(before.measures, measure, (run, before.assessment.interval.extents))
        return _assess(aim, survey, op.hints, run.projection, extents), run

    zero, no = constant(0, np.int32), constant(False, bool)
    unknown = Assessment(Interval(constant(np.inf, op.real_dtype, (2, 2)), no), aim.blank(), zero)
    start = _Search(unknown, wanted=zero, measures=no, goes_on=~no), lanczos.blank(op)
    last, _ = repeat(lambda loop: loop[0].goes_on, next_round, start)
    return last.assessment


def measure(
    op: Linear, survey: Survey, run: Lanczos, steps: Array, patient: Array
) -> tuple[Lanczos, Interval, Bool[Array, ""]]:
    """Go on to so many steps. Also say whether more could tighten the interval."""
    run = _extend(op, survey, run, steps)
    extents = lanczos.extents(run.projection, np.float32(op.order), _risk(patient))
    return run, _interval(survey, op.hints, run.projection, extents), _may_go_on(survey, run.projection)


def _risk(patient: Array) -> Array:
    return jnp.where(patient, _PATIENT_RISK, _RISK)


def smallest_size(exponents: Int[Array, " columns"], dtype: np.dtype) -> Array:
    """The logarithm of the smallest column that is not 0, or 0 if that is less."""
    return exponents.min(where=exponents > NOTHING, initial=0).astype(dtype) * LOG_2


def cheap_extent(survey: Survey, hints: Hints) -> Extent:
    return jnp.stack([-(survey.lo if hints.lo is None else hints.lo), survey.hi if hints.hi is None else hints.hi])


@stage(mappings=80)
def _extend(op: Linear, survey: Survey, run: Lanczos, steps: Array) -> Lanczos:
    run = when(~run.projection.has_begun, lambda run: lanczos.begin(op, run), run)
    # Without symmetry the recurrence proves nothing, but it is the only guide to an unknown end.
    is_useful = run.projection.is_symmetric | ~(cheap_extent(survey, op.hints).max() < jnp.inf)
    return lanczos.extend(op, run, jnp.where(is_useful, steps, 0))


@stage()
def _extents(aim: Aim, projection: Projection, n: np.float32) -> Array:
    return lanczos.extents(projection, n, aim.risk)


@stage()
def _assess(aim: Aim, survey: Survey, hints: Hints, projection: Projection, extents: Array) -> _Search:
    interval, ahead, wanted = aim.assess(_interval(survey, hints, projection, extents), projection.steps, hints)
    wanted = jnp.where(_may_go_on(survey, projection) & (wanted > projection.steps), wanted, 0).astype(jnp.int32)
    return _Search(Assessment(interval, ahead, projection.products), wanted, wanted > 0, wanted > 0)


def _interval(survey: Survey, hints: Hints, projection: Projection, extents: Array) -> Interval:
    cheap, is_symmetric = cheap_extent(survey, hints), projection.is_symmetric
    measured = Interval(jnp.where(OUTER, jnp.minimum(cheap[:, None], extents), extents), is_symmetric)
    return select(is_symmetric, measured, Interval.within(jnp.where(cheap < jnp.inf, cheap, extents[:, 0])))


def _may_go_on(survey: Survey, projection: Projection) -> Bool[Array, ""]:
    return (survey.code == 0) & (~projection.has_begun | (projection.is_symmetric & ~projection.is_exhausted))


def _steps_for_speed(degree: Array, least: Array, taken: Array) -> Int[Array, ""]:
    """The steps that should pay for themselves, where the degree could at best fall to `least`."""
    # k steps leave the interval too wide by O(1/k²), so the total cost is least at k ~ ∛degree.
    best = as_count(4 * jnp.cbrt(degree))
    steps = jnp.where(taken < FIRST_STEPS, jnp.where(taken == 0, GLANCE, FIRST_STEPS), best * (best > 2 * taken))
    # With its inner products, a Lanczos step costs about two of the sweep's.
    return jnp.where((degree > _DEGREE_WORTH_TIGHTENING) & (degree - least > 2 * (steps - taken)), steps, 0)
