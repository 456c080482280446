"""The kernel for sampled functions, as the solver sees it. Its bounds are Chebyshev's, so the same plans serve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jfunmv._core import shards
from jfunmv._core.arrays import (
    Block,
    Times,
    add,
    all_finite,
    as_count,
    is_complex,
    one_or_nan,
    probe,
    unit_roundoff,
)
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.scaling import NOTHING, Scaled, unscaled_outputs
from jfunmv._core.stages import stage
from jfunmv._kernels.base import Attempt, Call, Planned, Runs, Work
from jfunmv._kernels.chebyshev import adjoint, judge, sweep
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.judge import Decision, Tries
from jfunmv._kernels.chebyshev.kernel import Chebyshev, first_tries, sweep_and_test
from jfunmv._kernels.chebyshev.sampled.adjoint import pull_back_samples
from jfunmv._kernels.chebyshev.sampled.fit import Fit, fit_until_resolved
from jfunmv._kernels.chebyshev.sampled.grid import Sampling
from jfunmv._kernels.chebyshev.sampled.search import Fitted, search
from jfunmv._kernels.chebyshev.spectrum import Assessment
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied

_HIDDEN_CANCELLATION = 8  # beside what the function's own slope costs
# By the bytes of a number: how far a result may fall below a peak of f that lies outside the known spectrum.
_MOST_LOSS = {4: 4e3, 8: 1e6}


class SampledChebyshev(Chebyshev):
    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Interval, Array]:
        assert t is not None
        fitted = _search(settings, op, survey, t, None, 0, jnp.bool(False), jnp.bool(True))
        return fitted.interval, fitted.products

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, planned: Planned[Interval], t: Times) -> Fitted:
        return _search(settings, op, survey, t, planned, 0, jnp.bool(False), jnp.bool(True), order=1)

    @stage(mappings=500, static_argnums=0, donate_argnums=3)
    def attempt(
        self, call: Call, planned: Planned[Interval] | None, outputs: Scaled, runs: Runs
    ) -> tuple[Scaled, Attempt[Interval]]:
        """Sweep, and once more without guesses if the guard trips. Columns of zeros take no work."""
        request, op, _ = call
        settings, has_table = (
            request.settings,
            planned is not None and planned.table is not None and not request.t_order,
        )
        wanted = request.usable.any() & (request.certify | jnp.any(request.exponents > NOTHING))
        discs_hold, first = first_tries(self, call)

        def try_once(loop: tuple[Scaled, Tries]) -> tuple[Scaled, Tries]:
            outputs, before = loop
            if has_table:
                assert planned is not None
                fitted = planned.table
            else:
                fitted = _search(
                    settings, op, request.survey, request.t, planned, request.t_order, before.tried, wanted
                )
            decision = _decide(call, fitted, wanted)
            outputs, evidence = sweep_and_test(call, decision, None, discs_hold, outputs)
            attempt = _verdict(call, fitted, decision, evidence, before.last)
            is_curable = jnp.any(attempt.codes == Code.SPECTRUM_TOO_NARROW) & (not op.hints.has_both_ends)
            return outputs, Tries(jnp.bool(True), in_any_lane(is_curable) & ~before.tried, attempt)

        start = outputs, first
        outputs, tries = try_once(start) if has_table else lax.while_loop(lambda loop: loop[1].again, try_once, start)
        return outputs, tries.last

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, known: Planned[Interval], t_order: int, order: int
    ) -> Scaled:
        sampling, is_sound = _expansion(settings, op, t, known, t_order, order, is_moved=order > 0)
        outputs = sweep.run(settings, op, B, sampling, None, t_order, order)[0]
        return outputs._replace(mantissa=outputs.mantissa * one_or_nan(is_sound)[:, None, None, None, None])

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
        op, t_order = varied.operator, cotangent.mantissa.shape[1] - 1
        of_function = sum(jax.tree.leaves(jax.tree.unflatten(jax.tree.structure(op), varied.wanted).function))

        def expansion(parameters: list[Array]) -> tuple[Sampling, Array]:
            is_moved = bool(of_function) or order > any(varied.wanted)
            return _expansion(settings, varied.build(parameters), t, known, t_order, order, is_moved)

        if of_function:  # one direction without structure shows how many terms their derivatives take
            sampling, is_sound = jax.jvp(expansion, (varied.parameters,), (list(map(_stir, varied.parameters)),))[0]
        else:
            sampling, is_sound = expansion(varied.parameters)
        gradients = _pull_back(settings, varied, B, cotangent, sampling, of_function)
        return jax.tree.map(lambda x: x * one_or_nan(is_sound.all()).astype(x.dtype), gradients)


def _pull_back(
    settings: Settings, varied: Varied, B: Scaled, cotangent: Scaled, sampling: Sampling, of_function: int
) -> tuple[list[Array], Block]:
    """So many of the parameters are the function's."""
    if not of_function:
        return adjoint.pull_back(settings, varied, B, cotangent, sampling, None)
    gradient, last = pull_back_samples(settings, varied, B, unscaled_outputs(cotangent), sampling)
    if of_function == len(gradient):
        unvaried = Varied(varied.operator, (False,) * len(varied.wanted))
        return gradient, adjoint.pull_back(settings, unvaried, B, cotangent, sampling, None)[1]
    of_operator, B_bar = adjoint.pull_back(settings, varied, B, cotangent, sampling, None, last)
    return add(gradient, of_operator), B_bar


def _stir(parameter: Array) -> Array:
    size = jnp.maximum(jnp.abs(lax.stop_gradient(parameter)), 1)
    with shards.split_over(()):  # a function's parameters are the same in all shards, and must stay so
        return (probe(parameter.size, size.dtype).reshape(parameter.shape) * size).astype(parameter.dtype)


def _blank_fit(op: Linear, t: Times, t_order: int) -> Fit:
    x = jax.ShapeDtypeStruct((op.function.points,), op.real_dtype)
    has_phases = is_complex(jax.eval_shape(lambda f, t, x: f.sample(t, x), op.function, t, x).dtype)
    return Fit.blank(op, t, t_order, np.result_type(op.real_dtype, np.complex64 if has_phases else np.float32))


def _search(
    settings: Settings,
    op: Linear,
    survey: Survey,
    t: Times,
    planned: Planned[Interval] | None,
    t_order: int,
    patient: Array,
    wanted: Array,
    order: int = 0,
) -> Fitted:
    blank = _blank_fit(op, t, t_order)
    return search(settings, op, survey, t, planned, blank, patient=patient, wanted=wanted, order=order)


def _expansion(
    settings: Settings, op: Linear, t: Times, known: Planned[Interval], t_order: int, order: int, is_moved: bool
) -> tuple[Sampling, Bool[Array, " times"]]:
    """For a derivative, in which the function's arrays may move. Also say where it has decayed."""
    if known.table is None or t_order or is_moved:
        fit = fit_until_resolved(settings, op, t, known.bounds, _blank_fit(op, t, t_order), order)
    else:
        fit = known.table.fit
    is_sound = fit.is_resolved & (fit.sizes.outer < jnp.inf)
    return fit.expansion(op, t, known.bounds, is_sound), is_sound


def _refusals(call: Call, fitted: Fitted) -> Int[Array, " times"]:
    (request, op, _), (interval, fit, _) = call, fitted
    is_finite, is_entire = fit.sizes.outer < jnp.inf, op.function.is_entire
    arrays = [leaf.ravel() for leaf in jax.tree.leaves(op.function) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # Where f may be sampled only on a speck, nothing shows its slope.
    room = jnp.inf if is_entire or not op.hints.has_both_ends else op.hints.hi - op.hints.lo  # type: ignore[operator]
    has_no_room = request.certify & (room <= unit_roundoff(op.dtype) ** 0.5 * interval.radius)
    return first_of(
        (~(interval.outer.sum() > 0) | has_no_room, Code.SPECTRUM_TOO_NARROW),
        (~is_finite & ~all_finite(jnp.concatenate([jnp.zeros(1, op.real_dtype), *arrays])), Code.NONFINITE_INPUT),
        (~is_finite & (is_entire | (interval.measured & (fit.sizes.at_inner == jnp.inf))), Code.OVERFLOW),
        (~is_finite, Code.NOT_FINITE),
        (~fit.is_resolved & (not is_entire), Code.NOT_SMOOTH),
        (~(fit.bounds <= min(request.settings.max_matvecs, MAX_DEGREE)), Code.MAX_MATVECS),
    )


def _may_cancel(fit: Fit) -> Bool[Array, " times"]:
    return fit.sizes.outer > _HIDDEN_CANCELLATION * (fit.sizes.inner + fit.sizes.change)


def _decide(call: Call, fitted: Fitted, wanted: Array) -> Decision:
    (request, op, _), (interval, fit, spent) = call, fitted
    refusals = jnp.where(wanted, _refusals(call, fitted), Code.OK)
    live = (refusals == Code.OK) & request.usable.any(axis=1) & wanted
    sweeps, reads = (in_any_lane(x.any()) for x in (live, live & _may_cancel(fit)))
    expansion, bound = fit.expansion(op, request.t, interval, live), as_count(fit.bounds.max())
    return Decision(Assessment(interval, None, spent), refusals, bound, wanted, live, sweeps, expansion, reads)


def _verdict(
    call: Call, fitted: Fitted, decision: Decision, evidence: judge.Evidence, before: Attempt[Interval]
) -> Attempt[Interval]:
    request, fit, guard, no = call.request, fitted.fit, evidence.guard, jnp.bool(False)
    holds = request.for_each_time(guard.holds & (evidence.trial.holds | ~judge.doubtful(request, guard)))
    given = request.for_each_time(jnp.where(request.exponents > NOTHING, request.peaks, 0))
    is_lost = fit.sizes.outer[:, None] * given > _MOST_LOSS[given.dtype.itemsize] * evidence.peaks
    failures = first_of(
        (~holds, Code.SPECTRUM_TOO_NARROW), (_may_cancel(fit)[:, None] & is_lost, Code.SPECTRUM_TOO_WIDE)
    )
    codes = jnp.where(request.usable, jnp.where(decision.live[:, None], failures, decision.refusals[:, None]), Code.OK)
    work: Work = judge.work_of(decision, evidence).after(before.work)
    return Attempt(codes, work, fitted.interval, no, no)
