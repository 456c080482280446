"""`wave` and `heat` with loads or damping, for an A whose eigenvalues may be anything: as a system of first order."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jfunmv._actions.failure import scaled
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import bare_report, in_sequence
from jfunmv._core.arrays import Block, all_finite, largest, one_or_nan
from jfunmv._core.codes import FIRST_ERROR, Code, first_of
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.scaling import peak_exponent
from jfunmv._dynamics.absorbing import DampedSystem
from jfunmv._dynamics.pieces import Flow, Followed, by_march, by_propagator
from jfunmv._dynamics.scan import summed_in_turn
from jfunmv._functions.responses import Equation
from jfunmv._functions.signal import Signal
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import unless_alike
from jfunmv._operators.units import Balanced
from jfunmv._solve.choose import ONLY_DENSE, scans_by_matrix
from jfunmv._solve.plan import prepare_for_many


def piece_by_piece(
    settings: Settings,
    t: Array,
    A: Balanced,
    equation: Equation,
    states: list[Block],
    loads: list[tuple[Block, Signal]],
    plan: Plan | None,
) -> Result:
    """Return what `act` does for a `Response`, summed over the loads, of which there is at least one."""
    times, signal = jnp.where(jnp.isfinite(t), t, 0).ravel(), loads[0][1]
    size = peak_exponent(jnp.stack([*states, *(force for force, _ in loads)]), initial=0)
    by_matrix = signal.is_regular and scans_by_matrix(
        settings, equation.order * A.op.size, len(signal.values) + len(times)
    )
    if equation.damping is None:
        flow, report = _first_order(settings, A, plan, size, by_matrix)
        start = states[0]
    else:
        reach = in_any_lane(lax.stop_gradient(largest(times)))
        flow, frequency, report = _second_order(settings, A, equation.damping, reach, states[0], size, by_matrix)
        start = jnp.concatenate([states[0], states[1] / frequency], axis=1)
        loads = [
            (jnp.concatenate([jnp.zeros_like(force), force / frequency], axis=1), signal) for force, signal in loads
        ]

    given = [signal for _, signal in loads], equation
    code = first_of(
        (jnp.stack([jnp.any(signal.dt <= 0) for _, signal in loads]).any(), Code.DT_NOT_POSITIVE),
        (~all_finite(jnp.concatenate([x.ravel() for x in jax.tree.leaves(given)])), Code.NONFINITE_INPUT),
    )
    code = jnp.maximum(jnp.maximum(code, report.status._code), unless_alike((t, given)))
    follow = functools.partial(by_propagator if by_matrix else by_march, flow, jnp.where(code == Code.OK, times, 0))
    # The first load takes the initial state along.
    terms = [(start if i == 0 else jnp.zeros_like(start), *load) for i, load in enumerate(loads)]
    readings, codes, work = summed_in_turn(follow, terms, _plus)
    codes = jnp.where(jnp.isfinite(t.ravel()), codes, Code.NONFINITE_INPUT)
    codes = jnp.where(code == Code.OK, codes, code).astype(jnp.int32)
    # Otherwise only the column that has failed is NaN.
    is_kept = (code == Code.OK) & jnp.isfinite(t.ravel()) & (codes < FIRST_ERROR)
    report = jax.tree.map(lambda count: jnp.broadcast_to(count, codes.shape), in_sequence(report, work))
    result = dataclasses.replace(
        report, value=scaled((readings,), one_or_nan(is_kept)[:, None, None, None]), status=Status(codes)
    )
    return result if t.ndim else jax.tree.map(lambda x: x[0], result)


def _plus(first: Followed, second: Followed) -> Followed:
    codes = jnp.maximum(first.codes, second.codes)
    return Followed(first.readings + second.readings, codes, in_sequence(first.report, second.report))


def _first_order(
    settings: Settings, A: Balanced, plan: Plan | None, size: Array, by_matrix: bool
) -> tuple[Flow, Result]:
    settings = dataclasses.replace(settings, **ONLY_DENSE) if by_matrix else settings
    known, spent = prepare_for_many(settings, contents_of(plan), A, None, size)
    assert known.survey is not None
    report = dataclasses.replace(bare_report(0, spent), status=Status(known.survey.code))
    whole = A._replace(op=dataclasses.replace(A.op, observation=None))
    return Flow(settings, whole, known, -1, lambda x: A.op.observe(x)[None]), report


def _second_order(
    settings: Settings, A: Balanced, damping: tuple[Array, ...], reach: Array, y: Block, size: Array, by_matrix: bool
) -> tuple[Flow, Array, Result]:
    """The state is (y, y′/ω). Also return ω."""
    alpha, beta = damping
    system, report = DampedSystem.of(
        settings, reach, A, jnp.full((1, A.op.size), alpha, y.dtype), size, by_matrix, beta
    )

    def read(x: Block) -> Array:
        y, u = jnp.split(x, 2, axis=1)
        return A.op.observe(jnp.stack([y, system.frequency * u]))

    return Flow(system.settings, system.balanced, system.known, 1, read), system.frequency, report
