"""The work that depends on neither t nor B."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import (
    Times,
    as_count,
    complex_dtype,
    is_complex,
    narrow,
    ordinary_promotion,
    select,
    unit_roundoff,
)
from jfunmv._core.messages import static_count
from jfunmv._core.settings import Settings
from jfunmv._operators.conversion import as_times
from jfunmv._operators.linear import Linear
from jfunmv._planning.interval import ALWAYS_WORTHWHILE, Interval, chebyshev_costs, growth, guess_definite
from jfunmv._planning.norms import Norms, estimate_norms
from jfunmv._planning.schedule import is_marched, marching_reach, taylor_costs
from jfunmv._planning.spectrum import find_interval
from jfunmv._planning.survey import Survey, same_operator, survey


class Plan(eqx.Module):
    """Bounds on an operator, reusable for any t and B. `make_plan` makes one.

    It holds the α_p behind the paper's S = α_p/θ_m, a spectral interval, or both. It holds no
    entries, so it serves any A within its bounds. `matvecs` counts the products that made it.

    Examples:
        >>> plan = jfunmv.make_plan(jnp.diag(jnp.arange(1.0, 101.0)), "cos_sinc_sqrt")
        >>> bool(plan.cost(10.0) < plan.cost(100.0))
        True
    """

    matvecs: Int[Array, ""]
    _norms: Norms | None
    _interval: Interval | None
    _fingerprint: Float[Array, " 2"]
    _settings: Settings = eqx.field(static=True)
    _survey: Survey | None = None  # set where every use is with one operator, already screened

    def cost(self, t: ArrayLike, columns: int = 1) -> Int[Array, "*times"]:
        """Return an upper bound on `stats.matvecs` for the planned A, before any is spent.

        For a 1-D t each entry bounds the sweep that the times share.
        """
        return _cost(self, as_times(t), static_count("columns", columns, 0))


def build_plan(settings: Settings, op: Linear) -> Plan:
    op = lax.stop_gradient(op)
    return _estimate(settings, op, survey(settings.function, op), None)


def _estimate(settings: Settings, op: Linear, found: Survey, t: Times | None) -> Plan:
    """Estimate fully; or, if the plan will serve only the times t, as far as they need."""
    norms, interval, products = None, None, jnp.int32(found.products)
    if settings.may_use_taylor:
        norms, spent = estimate_norms(settings, op, found.shift)
        products += spent
    if settings.may_use_chebyshev:
        interval, spent = find_interval(settings, op, found, t, jnp.bool(False), always_measure=True)
        products += spent
    return Plan(products, norms, interval, found.fingerprint, settings)


def dedicated_plan(settings: Settings, op: Linear, t: Times, plan: Plan | None) -> Plan:
    """A plan for many calls with this very operator, which then skip their checks of it."""
    op, t = lax.stop_gradient((op, t))
    found = survey(settings.function, op)
    if plan is None:
        plan = _estimate(settings, op, found, t)
    else:
        plan = dataclasses.replace(plan, matvecs=jnp.int32(found.products))
    return dataclasses.replace(plan, _survey=found._replace(products=0))


def planned_interval(plan: Plan, fingerprint: Array, t: Times) -> Interval:
    """The plan's interval for this call. Inner bounds hold only for the operator that gave them."""
    assert plan._interval is not None
    own = guess_definite(plan._settings.function, plan._interval, t)
    other = Interval.between(own.lo, own.hi)
    return select(same_operator(plan._fingerprint, fingerprint), own, other)


def planned_norms(plan: Plan, dtype: np.dtype) -> Norms:
    """The plan's norms for an operator of this dtype. A real operator gets a real shift."""
    assert plan._norms is not None
    return plan._norms._replace(shift=narrow(plan._norms.shift, dtype))


@jax.jit
@ordinary_promotion()
def _cost(plan: Plan, t: Array, columns: int) -> Array:
    real = plan._fingerprint.dtype
    times = t.ravel().astype(complex_dtype(real) if is_complex(t.dtype) else real)
    times = jnp.where(jnp.isfinite(times), times, 0)
    settings = plan._settings
    taylor = chebyshev = jnp.zeros((), real)
    if plan._norms is not None and t.size:
        taylor = _taylor_cost(settings, plan._norms, times)
    if plan._interval is not None:
        interval = planned_interval(plan, plan._fingerprint, times)
        chebyshev = chebyshev_costs(settings, interval, times).max(initial=0)
        # "auto" needs Taylor only if a check fails, or if many times make it the faster.
        holds = interval.measured & (interval.lo <= interval.inner_lo) & (interval.inner_hi <= interval.hi)
        holds &= interval.safe == plan._interval.safe
        mild = jnp.all(jnp.abs(growth(settings.function, interval, times)) <= 1)
        mild &= jnp.all(jnp.abs(growth(settings.function, interval.inner, times)) <= 1)
        taylor = jnp.where(holds & mild & (chebyshev * len(times) <= ALWAYS_WORTHWHILE), 0, taylor)
    return jnp.full(t.shape, as_count(jnp.maximum(taylor, chebyshev) * columns))


def _taylor_cost(settings: Settings, norms: Norms, t: Times) -> Array:
    reaches = marching_reach(norms, jnp.abs(t)) if is_marched(settings, len(t)) else jnp.abs(t)
    each = taylor_costs(settings, norms, reaches)
    # Times in line with the longest share a march, or two for exp. Any other may need its own.
    along = t * jnp.sign(t[jnp.argmax(jnp.abs(t))]).conj()
    in_line = jnp.abs(along.imag) <= 4 * unit_roundoff(t.dtype) * jnp.abs(t)
    backwards = in_line & (along.real < 0) & (settings.function.outputs == 1)
    shared = each.max(where=in_line & ~backwards, initial=0) + each.max(where=backwards, initial=0)
    return shared + each.sum(where=~in_line)
