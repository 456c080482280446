"""Plan for a Taylor kernel, run it, and judge the result."""

import jax.numpy as jnp

from jfunmv._core.arrays import Outputs, largest, when
from jfunmv._core.codes import Code
from jfunmv._driver.outcome import Bounds, Call, Outcome, first_of
from jfunmv._kernels import marching, taylor
from jfunmv._planning.norms import estimate_norms
from jfunmv._planning.plan import planned_norms
from jfunmv._planning.schedule import is_marched, taylor_costs


def with_taylor(call: Call, before: Outcome) -> Outcome:
    settings, t, op, B, plan = call[:5]
    if plan is None:
        norms, spent = estimate_norms(settings, op, call.found.shift, largest(t), len(B))
    else:
        norms, spent = planned_norms(plan, op.dtype), jnp.int32(0)
    marched = is_marched(settings, len(t))
    costs = taylor_costs(settings, norms, jnp.abs(t))
    affordable = costs <= settings.max_matvecs
    t = jnp.where(affordable, t, 0)

    def run(_: tuple[Outputs, taylor.Run]) -> tuple[Outputs, taylor.Run]:
        return (marching if marched else taylor).apply(settings, t, op, B, norms, call.rates, 0)

    zero = jnp.int32(0)
    unrun = taylor.Run(zero, zero, zero, zero, jnp.ones(len(B), bool), affordable)
    outputs, report = when(affordable.any(), run, (before.outputs, unrun))
    converged, overrun = report.converged, report.overrun
    if call.certify and plan is not None:
        trial = taylor.try_one_step(settings, largest(t), op, norms)
        converged, overrun = converged & trial.converged, jnp.maximum(overrun, trial.overrun)
        spent += settings.function.stride * trial.length

    codes = first_of(
        (~(affordable & report.reached)[:, None], Code.MAX_MATVECS),
        (~converged, Code.NORM_UNDERESTIMATED),
        (~jnp.isfinite(outputs[:, 0]).all(axis=(1, 3)), Code.OVERFLOW),
    )
    # What Chebyshev knew to overflow does so at any cost.
    codes = jnp.where((codes == Code.MAX_MATVECS) & (before.codes == Code.OVERFLOW), before.codes, codes)
    tally = before.tally.followed_by(report.products, spent, report.degree, report.steps)
    return Outcome(
        outputs, codes, tally, Bounds(jnp.bool(False), norms._replace(overrun=overrun), before.bounds.interval)
    )
