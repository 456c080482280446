"""The Chebyshev kernel as the solver sees it: find an interval, sweep, and have the result judged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times, constant, peak_size, select
from jfunmv._core.scaling import Scaled, ldexp
from jfunmv._core.stages import only_if, repeat, stage
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Attempt, Call, Kernel, Planned, Price, Runs, Work
from jfunmv._kernels.chebyshev import adjoint, judge, spectrum, sweep
from jfunmv._kernels.chebyshev.coefficients import Expansion, coefficient_table
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE, Forecast, forecast
from jfunmv._kernels.chebyshev.interval import Interval, guess_definite
from jfunmv._kernels.chebyshev.judge import Decision, Evidence, Tries
from jfunmv._kernels.chebyshev.spectrum import Assessment, ForAnyTime, ForTimes
from jfunmv._kernels.chebyshev.sweep import Guard
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import SELF_ADJOINT_PRODUCTS, Survey, is_self_adjoint
from jfunmv._operators.linear import Linear, Varied


class Tabulated(NamedTuple):
    """For given times. The first table of coefficients is long enough for a first derivative in A."""

    t: Times
    assessment: Assessment
    for_derivative: Forecast
    coefficients: Array


class Chebyshev(Kernel[Interval]):
    name = "chebyshev"
    most_products = MAX_DEGREE
    uses_complex = True
    has_inner_bounds = True

    def refusal(self, function: Function, has_real_spectrum: bool) -> str | None:
        if has_real_spectrum:
            return None
        return (
            "needs a real spectrum for this function, and A is not known to have one. If it has, declare it with "
            "as_operator(A, hermitian=True) or spectrum=(lo, hi)."
        )

    def blank_bounds(self, settings: Settings, op: Linear) -> Interval:
        return Interval(constant(0, op.real_dtype, (2, 2)), constant(False, bool))

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Interval, Array]:
        aim = ForAnyTime() if t is None else ForTimes(settings, 0, True, t, jnp.zeros(1, jnp.int32), jnp.bool(False))
        assessment = spectrum.search(op, survey, aim)
        return assessment.interval, assessment.products

    def rescaled(self, settings: Settings, bounds: Interval, exponent: Int[Array, ""], op: Linear) -> Interval:
        return bounds._replace(extents=ldexp(bounds.extents, exponent))

    def price(self, settings: Settings, bounds: Interval, t: Times) -> tuple[Price, Bool[Array, ""]]:
        interval = guess_definite(settings.function, bounds, t)
        ahead = forecast(settings, interval, t)
        holds = interval.measured & jnp.all((interval.inner <= interval.outer) & (interval.outer == bounds.outer))
        is_mild = jnp.all((jnp.abs(ahead.peak) <= 1) & (jnp.abs(ahead.inner_peak) <= 1))
        return judge.price(settings, ahead, 0.0), holds & is_mild

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, planned: Planned[Interval], t: Times) -> Any:
        assessment = _from_plan(settings, planned, t, 0)
        ahead = forecast(settings, assessment.interval, t, 1)
        expansion = Expansion.of(ahead, t, ahead.degree <= min(settings.max_matvecs, MAX_DEGREE))
        return Tabulated(t, assessment, ahead, coefficient_table(settings.function, 0, expansion, jnp.int32(0)))

    def attempt(
        self, call: Call, planned: Planned[Interval] | None, outputs: Scaled, runs: Runs
    ) -> tuple[Scaled, Attempt[Interval]]:
        """Sweep with likely bounds, and once more with patient ones if that may help."""
        request, op, _ = call
        discs_hold, first = first_tries(self, call)

        def try_once(loop: tuple[Scaled, Tries]) -> tuple[Scaled, Tries]:
            outputs, before = loop
            if planned is None:
                aim = ForTimes(request.settings, request.t_order, False, request.t, request.exponents, before.tried)
                assessment = spectrum.search(op, request.survey, aim)
            elif planned.table is None or request.t_order:
                assessment = _from_plan(request.settings, planned, request.t, request.t_order)
            else:
                assessment = planned.table.assessment
            decision = judge.decide(request, assessment, runs)
            outputs, evidence = sweep_and_test(
                call, decision, _first_table(planned, request.t_order), discs_hold, outputs
            )
            return outputs, judge.verdict(op.hints.has_both_ends, request, decision, evidence, before)

        start = outputs, first
        outputs, tries = repeat(lambda loop: loop[1].again, try_once, start) if planned is None else try_once(start)
        return outputs, tries.last

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, known: Planned[Interval], t_order: int, order: int
    ) -> Scaled:
        expansion, first = _expansion(settings, known, t, t_order, order)
        return sweep.run(settings, op, B, expansion, first, t_order, order)[0]

    def adjoint(
        self,
        settings: Settings,
        t: Times,
        varied: Varied,
        B: Scaled,
        cotangent: Scaled,
        known: Planned[Interval],
        order: int,
    ) -> tuple[list[Array], Block]:
        expansion, first = _expansion(settings, known, t, cotangent.mantissa.shape[1] - 1, order)
        return adjoint.pull_back(settings, varied, B, cotangent, expansion, first)

    def drowns(self, settings: Settings, t: Times, op: Linear, bounds: Interval, given: Array, result: Array) -> Array:
        ahead = forecast(settings, bounds, t, 0)
        peak = ahead.peak[:, None]
        lost = jnp.where(result < jnp.inf, peak + jnp.log(given) - jnp.log(jnp.where(given > 0, result, 1)), jnp.inf)
        return jnp.any(jnp.minimum(lost, peak) > ahead.drowning(op.order)[:, None])


def _first_table(planned: Planned[Interval] | None, t_order: int) -> Array | None:
    return None if planned is None or planned.table is None or t_order else planned.table.coefficients


def _expansion(
    settings: Settings, known: Planned[Interval], t: Times, t_order: int, order: int
) -> tuple[Expansion, Array | None]:
    """Also return its first table, if that is at hand."""
    first = _first_table(known, t_order)
    if first is None or order > 1:
        return Expansion.of(forecast(settings, known.bounds, t, t_order + order), t, jnp.ones(len(t), bool)), None
    # A call that failed comes with t = 0, and must not take the table's degree.
    return Expansion.of(known.table.for_derivative, t, t == known.table.t), first


@stage(static_argnums=(0, 3))
def _from_plan(settings: Settings, planned: Planned[Interval], t: Times, t_order: int) -> Assessment:
    interval = guess_definite(settings.function, planned.bounds, t)
    interval = select(planned.is_own, interval, Interval.within(interval.outer))
    return Assessment(interval, forecast(settings, interval, t, t_order), jnp.int32(0))


def first_tries(kernel: Chebyshev, call: Call) -> tuple[Bool[Array, ""] | bool, Tries]:
    """Return whether Gershgorin's discs are known to hold, and the state before any try."""
    request, op, _ = call
    # They bound a spectrum only if it is real.
    tests_discs, no = request.certify and op.lumped().matrix is not None, constant(False, bool)
    work = Work.none()._replace(planning=constant(tests_discs * SELF_ADJOINT_PRODUCTS, np.int32))
    codes, bounds = constant(0, np.int32, request.screened.shape), kernel.blank_bounds(request.settings, op)
    return tests_discs and is_self_adjoint(op), Tries(no, ~no, Attempt(codes, work, bounds, no, no))


def sweep_and_test(
    call: Call, decision: Decision, first_table: Array | None, discs_hold: Bool[Array, ""] | bool, outputs: Scaled
) -> tuple[Scaled, Evidence]:
    (request, op, B), expansion = call, decision.expansion
    function = request.settings.function
    outputs, guard = only_if(
        decision.sweeps,
        lambda _: sweep.run(request.settings, op, B, expansion, first_table, request.t_order, 0),
        (outputs, Guard.unrun(op, len(B.mantissa))),
    )
    trial = Guard.unrun(op, 1)
    if request.certify or op.weights is not None:
        # Light masses may swing widely inside the interval, or diverge unseen outside it. A trial tells which.
        doubtful = decision.sweeps & judge.doubtful(request, guard).any()
        if discs_hold is not False:
            discs = jnp.stack([-request.survey.lo, request.survey.hi])
            doubtful &= ~(discs_hold & jnp.all(decision.assessment.interval.outer >= discs))
        trial = only_if(doubtful, lambda _: sweep.trial(function, op, expansion), trial)
    unread = constant(1, op.real_dtype, request.screened.shape)
    peaks = only_if(decision.reads_outputs, lambda _: _peaks(op, outputs.mantissa), unread)
    return outputs, Evidence(guard, trial, peaks, outputs.exponent)


@stage(mappings=10)
def _peaks(op: Linear, outputs: Outputs) -> Array:
    return peak_size(op.gauge(outputs[:, 0]), axis=(1, 3))
