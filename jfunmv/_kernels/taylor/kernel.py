"""The Taylor kernel as the solver sees it: plan, pick a loop, run it, and judge the result."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Times, add, as_count, largest, narrow, peak_size, probe
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import when
from jfunmv._core.scaling import Scaled, ldexp, normalised
from jfunmv._core.stages import stage
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Attempt, Call, Kernel, Planned, Price, Runs, Work
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._kernels.survey import Survey
from jfunmv._kernels.taylor import algorithm, exponential, marching, rounds, series
from jfunmv._kernels.taylor.marching import Run
from jfunmv._kernels.taylor.normest import discarded_products, normalised_power
from jfunmv._kernels.taylor.norms import Norms, estimate_norms, highest_p, shifted
from jfunmv._kernels.taylor.schedule import Schedule, cheapest_split, schedules, shared_cost
from jfunmv._kernels.taylor.series import Progress
from jfunmv._kernels.taylor.t_derivatives import with_derivatives
from jfunmv._operators.linear import Linear, Varied
from jfunmv._operators.units import time_exponent


class Taylor(Kernel[Norms]):
    name = "taylor"

    def refusal(self, function: Function, has_real_spectrum: bool) -> str | None:
        return None if function.system else f"needs a first-order system, which {function.name} does not have."

    def blank_bounds(self, settings: Settings, op: Linear) -> Norms:
        return Norms(jnp.zeros((), op.dtype), jnp.zeros(highest_p(settings), op.real_dtype), jnp.int32(0))

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Norms, Array]:
        return estimate_norms(settings, op, survey.shift)

    def rescaled(self, settings: Settings, bounds: Norms, exponent: Int[Array, ""], op: Linear) -> Norms:
        # A real operator gets a real shift.
        shift = narrow(ldexp(bounds.shift, exponent), op.dtype)
        alpha = ldexp(bounds.alpha, time_exponent(exponent, settings.function.root))
        if not settings.function.shifts:  # the plan may be for a function that does
            shift, alpha = jnp.zeros_like(shift), alpha + ldexp(jnp.abs(bounds.shift), exponent)
        return bounds._replace(shift=shift, alpha=alpha)

    def price(self, settings: Settings, bounds: Norms, t: Times) -> tuple[Price, Bool[Array, ""]]:
        return _price(settings, t, _schedules(settings, bounds, t)), jnp.bool(True)

    @stage(mappings=400, static_argnums=0, donate_argnums=3)
    def attempt(
        self, call: Call, planned: Planned[Norms] | None, outputs: Scaled, runs: Runs
    ) -> tuple[Scaled, Attempt[Norms]]:
        request, op, B = call
        settings, columns, zero = request.settings, len(B.mantissa), jnp.int32(0)
        if planned is None:
            norms, spent = estimate_norms(settings, op, request.survey.shift, largest(request.t), columns)
        else:
            norms, spent = planned.bounds, zero
        each = _schedules(settings, norms, request.t)
        price = _price(settings, request.t, each)
        affordable, running = price.products <= settings.max_matvecs, runs(request, price)
        # Under vmap a lane that does not run still takes part: one step to t = 0 keeps it brief.
        live = affordable & running
        t, each = jnp.where(live, request.t, 0), each._replace(steps=jnp.where(live, each.steps, 1))

        unrun = Run(
            zero, zero, zero, Progress.start(columns), jnp.broadcast_to(price.total <= settings.max_matvecs, t.shape)
        )
        outputs, run = when(
            live.any(),
            lambda _: _run(settings, t, op, B, norms, each, request.t_order, 0),
            (outputs, unrun),
        )
        converged, overrun = run.progress.converged, run.progress.overrun
        if request.certify and not settings.plain:
            estimated, reach = (spent > 0) | (planned is not None), largest(jnp.where(affordable, request.t, 0))
            trial = when(
                estimated & (running | (settings.methods[0] != self.name)),
                lambda _: _try_one_step(settings, reach, op, norms),
                Progress.start(1),
            )
            converged, overrun = converged & trial.converged, jnp.maximum(overrun, trial.overrun)
            spent += settings.function.stride * trial.total_length

        fits = settings.fit(peak_size(outputs.mantissa[:, 0], axis=(1, 3)), outputs.exponent)
        codes = first_of(
            (~(affordable & run.reached)[:, None], Code.MAX_MATVECS),
            (~request.for_each_time(converged), Code.NORM_UNDERESTIMATED),
            (running & ~fits, Code.OVERFLOW),
        )
        work = Work(run.products, zero, zero, spent, run.degree, run.steps, as_count(price.total))
        return outputs, Attempt(codes, work, norms._replace(overrun=overrun), ~running, jnp.bool(False))

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, known: Planned[Norms], t_order: int, order: int
    ) -> Scaled:
        each = _schedules(settings, known.bounds, t)
        return _run(_uncapped(settings), t, op, B, known.bounds, each, t_order, order)[0]

    def adjoint(
        self,
        settings: Settings,
        t: Times,
        varied: Varied,
        B: Scaled,
        cotangent: Scaled,
        known: Planned[Norms],
        order: int,
    ) -> tuple[list[Array], Block]:
        op, norms = varied.operator, known.bounds
        # The closed forms for derivatives in t have no adjoint here.
        if _is_marched(settings, t) or cotangent.mantissa.shape[1] > 1:
            return marching.adjoint(_uncapped(settings), t, varied, B, cotangent, norms, order)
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


def _uncapped(settings: Settings) -> Settings:
    """A derivative takes only times that the value has delivered, and may need more products for them."""
    return dataclasses.replace(settings, max_matvecs=4 * HIGHEST_CAP)


def _is_marched(settings: Settings, t: Times) -> bool:
    has_rounds = algorithm.applies_to(settings.function) or exponential.applies_to(settings.function)
    return len(t) != settings.groups or not has_rounds


def _schedules(settings: Settings, norms: Norms, t: Times) -> Schedule:
    return schedules(settings, norms, t, marched=_is_marched(settings, t))


def _price(settings: Settings, t: Times, each: Schedule) -> Price:
    return Price(each.cost, shared_cost(settings, t, each.cost), jnp.zeros(len(t), bool))


def _for_each_column(per_time: Array, B: Scaled) -> Array:
    """Where each group has one time. A single group's is a scalar."""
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
    return kind(settings.function, series.plain(settings, norms, schedule, t / steps, order), steps, t * norms.shift)


def _run(
    settings: Settings, t: Times, op: Linear, B: Scaled, norms: Norms, each: Schedule, t_order: int, order: int
) -> tuple[Scaled, Run]:
    function = settings.function
    if _is_marched(settings, t):
        return marching.apply(settings, t, op, B, norms, t_order, order)
    schedule, product = _longest(each, t), shifted(op.apply, norms.shift, settings)
    value, progress = rounds.run(
        _rounds(settings, norms, each, t, B, order), product, B, order > 0 or settings.floating
    )
    start = ldexp(B.mantissa, (B.exponent - value.exponent)[:, None])
    outputs = op.observe(with_derivatives(function, _for_each_column(t, B), op, start, norms, value.mantissa, t_order))
    outputs = jnp.moveaxis(outputs.reshape(*outputs.shape[:2], len(t), -1, outputs.shape[-1]), 2, 0)
    run = Run(
        function.stride * progress.total_length, schedule.degree, schedule.steps, progress, jnp.ones(len(t), bool)
    )
    return Scaled(outputs, settings.by_group(value.exponent)), run


def _try_one_step(settings: Settings, reach: Array, op: Linear, norms: Norms) -> Progress:
    """Test the norms on a vector without structure, as a derivative's vectors would.

    A power of A first brings out its largest modes, of which one alone would be lost in the norm.
    """
    schedule, product = cheapest_split(settings, norms, reach, marched=False), shifted(op.apply, norms.shift, settings)
    plain = series.plain(settings, norms, schedule, reach / schedule.steps, 0)
    power = plain.stride * schedule.degree
    x, _ = normalised_power(product, probe(op.size, op.dtype, seed=1), power)
    trial = series.evaluate(plain, product, x, Progress.start(1)).progress
    return trial._replace(total_length=trial.total_length + schedule.degree + discarded_products(power) // plain.stride)
