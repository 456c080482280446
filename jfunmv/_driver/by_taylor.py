"""Plan for a Taylor kernel, run it, and judge the result."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jfunmv._core.arrays import largest, select, when
from jfunmv._core.codes import Code
from jfunmv._core.scaling import Scaled, unscaled_outputs
from jfunmv._driver.outcome import Bounds, Call, Outcome, first_of
from jfunmv._kernels import marching, taylor
from jfunmv._kernels.series import Progress
from jfunmv._planning.norms import estimate_norms
from jfunmv._planning.schedule import is_marched, shared_cost, taylor_costs


def with_taylor(call: Call, before: Outcome, needed: Bool[Array, ""]) -> Outcome:
    """Deliver the value if it is `needed`. Otherwise only find and test the norms, to stand by for derivatives."""
    settings, t, op, B, plan = call[:5]
    columns = len(B.mantissa)
    if plan is None:
        norms, spent = estimate_norms(settings, op, call.found.shift, largest(t), columns)
    else:
        assert plan.norms is not None
        norms, spent = plan.norms, jnp.int32(0)
    costs = taylor_costs(settings, norms, t)
    affordable, bound = costs <= settings.max_matvecs, shared_cost(settings, t, costs)
    t = jnp.where(affordable, t, 0)

    def run(_: tuple[Scaled, taylor.Run]) -> tuple[Scaled, taylor.Run]:
        kernel = marching if is_marched(settings, len(t)) else taylor
        return kernel.apply(settings, jnp.where(needed, t, 0), op, B, norms, call.rates, 0)

    zero = jnp.int32(0)
    unrun = taylor.Run(zero, zero, zero, zero, jnp.ones(columns, bool), affordable)
    outputs, report = when(needed & affordable.any(), run, (before.outputs, unrun))
    converged, overrun = report.converged, report.overrun
    if call.certify:
        estimated = (spent > 0) | (plan is not None)
        trial = when(estimated, lambda _: taylor.try_one_step(settings, largest(t), op, norms), Progress.start(1))
        converged, overrun = converged & trial.converged, jnp.maximum(overrun, trial.overrun)
        spent += settings.function.stride * trial.total_length

    codes = first_of(
        (~(affordable & report.reached)[:, None], Code.MAX_MATVECS),
        (~converged, Code.NORM_UNDERESTIMATED),
        (~jnp.isfinite(unscaled_outputs(outputs)[:, 0]).all(axis=(1, 3)), Code.OVERFLOW),
    )
    # What Chebyshev knew to overflow does so at any cost.
    codes = jnp.where((codes == Code.MAX_MATVECS) & (before.codes == Code.OVERFLOW), before.codes, codes)
    tally = before.tally.followed_by(report.products, spent, report.degree, report.steps, bound)
    stands_by = ~needed & (bound <= settings.max_matvecs) & converged.all()
    bounds = Bounds(~needed, stands_by, norms._replace(overrun=overrun), before.bounds.interval)
    unchanged = before.codes, before.tally._replace(planning=tally.planning)
    return Outcome(outputs, *select(needed, (codes, tally), unchanged), bounds)
