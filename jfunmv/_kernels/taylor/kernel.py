"""The Taylor kernel as the solver sees it: plan, pick a loop, run it, and judge the result."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times, as_count, largest, narrow, peak_size, probe, when
from jfunmv._core.codes import Code
from jfunmv._core.scaling import Scaled, ldexp
from jfunmv._core.stages import stage
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Attempt, Call, Kernel, Planned, Price, Runs, Work, first_of
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._kernels.taylor import algorithm, exponential, marching, rounds, series
from jfunmv._kernels.taylor.marching import Run
from jfunmv._kernels.taylor.normest import normalised_power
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
        return bounds._replace(shift=shift, alpha=ldexp(bounds.alpha, time_exponent(exponent, settings.function.root)))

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
            trial = when(estimated, lambda _: _try_one_step(settings, reach, op, norms), Progress.start(1))
            converged, overrun = converged & trial.converged, jnp.maximum(overrun, trial.overrun)
            spent += settings.function.stride * trial.total_length

        size = ldexp(peak_size(outputs.mantissa[:, 0], axis=(1, 3)), outputs.exponent)
        codes = first_of(
            (~(affordable & run.reached)[:, None], Code.MAX_MATVECS),
            (~converged, Code.NORM_UNDERESTIMATED),
            (running & ~(size < jnp.inf), Code.OVERFLOW),
        )
        work = Work(run.products, zero, spent, run.degree, run.steps, as_count(price.total))
        return outputs, Attempt(codes, work, norms._replace(overrun=overrun), jnp.bool(False), jnp.bool(False))

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, bounds: Norms, t_order: int, order: int
    ) -> Scaled:
        return _run(settings, t, op, B, bounds, _schedules(settings, bounds, t), t_order, order)[0]

    def adjoint(
        self, settings: Settings, t: Times, varied: Varied, B: Scaled, cotangent: Outputs, bounds: Norms, order: int
    ) -> tuple[list[Array], Block]:
        # The closed forms for derivatives in t have no adjoint here.
        if _is_marched(settings.function, t) or cotangent.shape[1] > 1:
            return marching.adjoint(settings, t, varied, B, cotangent, bounds, order)
        op, schedule = varied.operator, cheapest_split(settings, bounds, jnp.abs(t[0]), marched=False)
        backward, forward = (_rounds(settings, bounds, schedule, t[0], k) for k in (order, max(order - 1, 0)))
        product, transposed = (shifted(p, bounds.shift, settings) for p in (op.apply, op.transposed()))
        return rounds.reverse(backward, forward, varied, product, transposed, B, cotangent[0, 0])


def _is_marched(function: Function, t: Times) -> bool:
    return len(t) != 1 or not (algorithm.applies_to(function) or exponential.applies_to(function))


def _schedules(settings: Settings, norms: Norms, t: Times) -> Schedule:
    return schedules(settings, norms, t, marched=_is_marched(settings.function, t))


def _price(settings: Settings, t: Times, each: Schedule) -> Price:
    return Price(each.cost, shared_cost(settings, t, each.cost), jnp.zeros(len(t), bool))


def _rounds(settings: Settings, norms: Norms, schedule: Schedule, t: Array, order: int) -> rounds.Rounds:
    kind = algorithm.Algorithm if algorithm.applies_to(settings.function) else exponential.Stepping
    plain = series.plain(settings, norms, schedule, t / schedule.steps, order)
    return kind(settings.function, plain, schedule.steps, t * norms.shift)


def _run(
    settings: Settings, t: Times, op: Linear, B: Scaled, norms: Norms, each: Schedule, t_order: int, order: int
) -> tuple[Scaled, Run]:
    function = settings.function
    if _is_marched(function, t):
        return marching.apply(settings, t, op, B, norms, t_order, order)
    schedule, product = Schedule(*(part[0] for part in each)), shifted(op.apply, norms.shift, settings)
    value, progress = rounds.run(_rounds(settings, norms, schedule, t[0], order), product, B, order)
    start = ldexp(B.mantissa, (B.exponent - value.exponent)[:, None])
    outputs = with_derivatives(function, t, op, start, norms, value.mantissa, t_order)
    run = Run(function.stride * progress.total_length, schedule.degree, schedule.steps, progress, jnp.ones(1, bool))
    return Scaled(outputs[None], value.exponent[None]), run


def _try_one_step(settings: Settings, reach: Array, op: Linear, norms: Norms) -> Progress:
    """Test the norms on a vector without structure, as a derivative's vectors would.

    A power of A first brings out its largest modes, of which one alone would be lost in the norm.
    """
    schedule, product = cheapest_split(settings, norms, reach, marched=False), shifted(op.apply, norms.shift, settings)
    plain = series.plain(settings, norms, schedule, reach / schedule.steps, 0)
    x, _ = normalised_power(product, probe(op.size, op.dtype, seed=1), plain.stride * schedule.degree)
    trial = series.evaluate(plain, product, x, Progress.start(1)).progress
    return trial._replace(total_length=trial.total_length + schedule.degree)
