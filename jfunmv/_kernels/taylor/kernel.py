"""The Taylor kernel: estimate the norms, pick a loop, run it, and check its series."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Times, add, as_count, largest, narrow, probe
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import when
from jfunmv._core.scaling import Scaled, ldexp, normalised
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.march.adjoint import march_back
from jfunmv._kernels.march.forward import march
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._kernels.taylor import algorithm, exponential, rounds, series
from jfunmv._kernels.taylor.normest import discarded_products, normalised_power
from jfunmv._kernels.taylor.norms import Norms, estimate_norms, shifted
from jfunmv._kernels.taylor.schedule import Schedule, cheapest_split, schedules, shared_cost
from jfunmv._kernels.taylor.series import Progress
from jfunmv._kernels.taylor.stepper import Control, TaylorStepper
from jfunmv._kernels.taylor.t_derivatives import with_derivatives
from jfunmv._operators.linear import Linear, Varied
from jfunmv._operators.units import time_exponent


class _Run(NamedTuple):
    """What a loop reports beside its outputs."""

    products: Int[Array, ""]  # per column
    degree: Int[Array, ""]
    steps: Int[Array, ""]
    progress: Progress
    reached: Bool[Array, " times"]


class Taylor(Kernel):
    name = "taylor"

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        settings, op, columns, zero = call.settings, call.op, len(call.B.mantissa), jnp.int32(0)
        if known is None:
            norms, spent = estimate_norms(settings, op, survey.shift, largest(call.t), columns)
        else:
            norms, spent = known.bounds, zero
        each = _schedules(settings, norms, call.t)
        affordable, bound = each.cost <= settings.max_matvecs, self._total(settings, call.t, each)
        # A time that is refused takes one step to t = 0.
        call = call.but(t=jnp.where(affordable, call.t, 0), order=0)
        each = each._replace(steps=jnp.where(affordable, each.steps, 1))
        outputs, run = _run(call, norms, each, is_value=True)
        converged, overrun = run.progress.converged, run.progress.overrun
        if certify:
            is_estimated = (spent > 0) | (known is not None)
            trial = when(is_estimated, lambda _: _try_one_step(settings, largest(call.t), op, norms), Progress.start(1))
            converged, overrun = converged & trial.converged, jnp.maximum(overrun, trial.overrun)
            spent += settings.function.stride * trial.total_length
        codes = first_of(
            (~(affordable & run.reached)[:, None], Code.MAX_MATVECS),
            (~call.for_each_time(converged), Code.NORM_UNDERESTIMATED),
        )
        work = self.work(
            products=run.products, planning=spent, degree=run.degree, steps=run.steps, bound=as_count(bound)
        )
        return Solution(outputs, codes, work, Residuals(norms._replace(overrun=overrun)))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        norms = residuals.shared
        return _run(call, norms, _schedules(call.settings, norms, call.t), is_value=False)[0]

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        settings, t, op, B, order, norms = call.settings, call.t, call.op, call.B, call.order, residuals.shared
        # The closed forms for derivatives in t have no adjoint here.
        if _is_marched(settings, t) or call.t_order:
            stepper = TaylorStepper.of(call, norms, is_value=False)
            return march_back(stepper, Control.start(len(B.mantissa)), varied, cotangent)
        each = _schedules(settings, norms, t)
        backward, forward = (_rounds(settings, norms, each, t, B, k) for k in (order, max(order - 1, 0)))
        product, transposed = (shifted(p, norms.shift, settings) for p in (op.apply, op.transposed()))

        def outputs() -> Array:
            value, _ = rounds.run(forward, product, B, order > 0)
            return ldexp(value.mantissa, value.exponent[:, None])

        side_by_side = cotangent.mantissa[:, 0].swapaxes(0, 1).reshape(-1, len(B.mantissa), op.observed_size)
        of_observer, given = varied.unobserved(outputs, side_by_side)
        last_bar = normalised(given, cotangent.exponent.ravel())
        parameters, B_bar = rounds.reverse(backward, forward, varied, product, transposed, B, last_bar)
        return add(parameters, of_observer), B_bar

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey) -> tuple[Norms, Array]:
        return estimate_norms(settings, op, survey.shift)

    def rescaled(self, settings: Settings, bounds: Norms, exponent: Int[Array, ""], op: Linear) -> Norms:
        # A real operator gets a real shift.
        shift = narrow(ldexp(bounds.shift, exponent), op.dtype)
        alpha = ldexp(bounds.alpha, time_exponent(exponent, settings.function.root))
        if not settings.function.shifts:  # the plan may be for a function that does
            shift, alpha = jnp.zeros_like(shift), alpha + ldexp(jnp.abs(bounds.shift), exponent)
        return bounds._replace(shift=shift, alpha=alpha)

    def cost(self, settings: Settings, bounds: Norms, t: Times) -> Float[Array, ""]:
        return self._total(settings, t, _schedules(settings, bounds, t))

    def _total(self, settings: Settings, t: Times, each: Schedule) -> Float[Array, ""]:
        return shared_cost(settings, t, each.cost, marched=_is_marched(settings, t))


def _is_marched(settings: Settings, t: Times) -> bool:
    """Return whether the call is beyond the paper's loop, which takes one time for each column."""
    return len(t) != settings.groups or not (algorithm.applies_to(settings.function) or settings.function.is_exp)


def _schedules(settings: Settings, norms: Norms, t: Times) -> Schedule:
    return schedules(settings, norms, t, marched=_is_marched(settings, t))


def _for_each_column(per_time: Array, B: Scaled) -> Array:
    """Give each column the entry of its group's one time. For a single group that is a scalar."""
    return per_time[0] if len(per_time) == 1 else per_time.repeat(len(B.mantissa) // len(per_time))[:, None]


def _longest(each: Schedule, t: Times) -> Schedule:
    longest = jnp.argmax(jnp.abs(t)) if len(t) > 1 else 0
    return Schedule(*(part[longest] for part in each))


def _rounds(settings: Settings, norms: Norms, each: Schedule, t: Times, B: Scaled, order: int) -> rounds.Rounds:
    """All take the degree of the longest time, and each the fewest steps that are no longer than that one's."""
    kind = algorithm.Algorithm if algorithm.applies_to(settings.function) else exponential.Stepping
    schedule = _longest(each, t)
    steps = schedule.steps[None]
    if len(t) > 1:
        steps = jnp.clip(as_count(jnp.ceil(jnp.abs(t) / largest(t) * schedule.steps)), 1, schedule.steps)
    t, steps = _for_each_column(t, B), _for_each_column(steps, B)
    return kind(
        settings.function, series.of_powers(settings, norms, schedule, t / steps, order), steps, t * norms.shift
    )


def _run(call: Call, norms: Norms, each: Schedule, *, is_value: bool) -> tuple[Scaled, _Run]:
    settings, t, op, B, t_order, order = call.settings, call.t, call.op, call.B, call.t_order, call.order
    function = settings.function
    if _is_marched(settings, t):
        stepper = TaylorStepper.of(call, norms, is_value=is_value)
        outputs, cursor, control = march(stepper, Control.start(len(B.mantissa)))
        reached = stepper.itinerary.reached(cursor)
        return outputs, _Run(stepper.products(control), control.degree, cursor.steps, control.progress, reached)
    schedule, product = _longest(each, t), shifted(op.apply, norms.shift, settings)
    value, progress = rounds.run(
        _rounds(settings, norms, each, t, B, order), product, B, order > 0 or settings.normalizes
    )
    start = ldexp(B.mantissa, (B.exponent - value.exponent)[:, None])
    stacked = op.observe(with_derivatives(function, _for_each_column(t, B), op, start, norms, value.mantissa, t_order))
    stacked = jnp.moveaxis(stacked.reshape(*stacked.shape[:2], len(t), -1, stacked.shape[-1]), 2, 0)
    run = _Run(
        function.stride * progress.total_length, schedule.degree, schedule.steps, progress, jnp.ones(len(t), bool)
    )
    return Scaled(stacked, settings.by_group(value.exponent)), run


def _try_one_step(settings: Settings, reach: Array, op: Linear, norms: Norms) -> Progress:
    """Test the norms on a vector without structure, as a derivative's vectors would.

    A power of A first brings out its largest modes, of which one alone would be lost in the norm.
    """
    schedule, product = cheapest_split(settings, norms, reach, marched=False), shifted(op.apply, norms.shift, settings)
    plain = series.of_powers(settings, norms, schedule, reach / schedule.steps, 0)
    power = plain.stride * schedule.degree
    x, _ = normalised_power(product, probe(op.size, op.dtype, seed=1), power)
    trial = series.evaluate(plain, product, x, Progress.start(1)).progress
    return trial._replace(total_length=trial.total_length + schedule.degree + discarded_products(power) // plain.stride)
