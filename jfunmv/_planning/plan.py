"""The work that depends on neither t nor B."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core.arrays import Times, as_count, complex_dtype, is_complex, narrow, ordinary_promotion, select
from jfunmv._core.messages import static_count
from jfunmv._core.scaling import ldexp
from jfunmv._core.settings import Settings
from jfunmv._operators.conversion import as_times
from jfunmv._operators.declarations import Frozen, freeze, thaw
from jfunmv._operators.linear import Linear
from jfunmv._operators.units import Balanced, time_exponent, working_time
from jfunmv._planning.interval import ALWAYS_WORTHWHILE, Interval, chebyshev_costs, growth, guess_definite
from jfunmv._planning.norms import Norms, estimate_norms
from jfunmv._planning.schedule import shared_cost, taylor_costs
from jfunmv._planning.spectrum import find_interval
from jfunmv._planning.survey import Survey, agree, fingerprint, survey


class Prepared(NamedTuple):
    """A plan as one call sees it, in the units of that call's operator."""

    norms: Norms | None
    interval: Interval | None
    is_own: Bool[Array, ""]  # the bounds came from this very operator
    survey: Survey | None = None  # set where many calls share the operator, which then skip their checks of it

    def interval_for(self, settings: Settings, t: Times) -> Interval:
        """Inner bounds hold only for the operator that gave them."""
        assert self.interval is not None
        own = guess_definite(settings.function, self.interval, t)
        return select(self.is_own, own, Interval.between(own.lo, own.hi))


class _Contents(NamedTuple):
    norms: Norms | None
    interval: Interval | None
    fingerprint: Inexact[Array, " n"] | None  # beside an interval
    exponent: Int[Array, ""]  # of the units


class Plan(eqx.Module):
    """Bounds on an operator, reusable for any t and B. `make_plan` makes one.

    It holds the α_p behind the paper's S = α_p/θ_m, a spectral interval, or both. It holds no
    entries, so it serves any A within its bounds. `matvecs` counts the products that made it.
    It has no floating leaves, so an optimiser cannot move it.

    Examples:
        >>> plan = jfunmv.make_plan(jnp.diag(jnp.arange(1.0, 101.0)), "cos_sinc_sqrt")
        >>> bool(plan.cost(10.0) < plan.cost(100.0))
        True
    """

    matvecs: Int[Array, ""]
    _frozen: _Contents
    _settings: Settings = eqx.field(static=True)
    _precision: np.dtype = eqx.field(static=True)

    def cost(self, t: ArrayLike, columns: int = 1) -> Int[Array, "*times"]:
        """Return an upper bound on `stats.matvecs` for the planned A, before any is spent.

        For a 1-D t each entry bounds the sweep that the times share.
        """
        return _cost(self, as_times(t), static_count("columns", columns, 0))


def build_plan(settings: Settings, balanced: Balanced) -> Plan:
    op = lax.stop_gradient(balanced.op)
    found = survey(settings.function, op, jnp.int32(0))
    norms, interval, products = _estimate(settings, op, found, None)
    contents = _Contents(norms, interval, None if interval is None else fingerprint(op), balanced.exponent)
    frozen = jax.tree.map(lambda leaf: freeze(leaf) if eqx.is_inexact_array(leaf) else leaf, contents)
    products += balanced.products * (1 + (interval is not None))
    return Plan(products, frozen, settings, op.real_dtype)


def _estimate(
    settings: Settings, op: Linear, found: Survey, t: Times | None
) -> tuple[Norms | None, Interval | None, Int[Array, ""]]:
    """Estimate fully; or, if the plan will serve only the times t, as far as they need."""
    norms, interval, products = None, None, jnp.int32(found.products)
    if settings.may_use_taylor:
        norms, spent = estimate_norms(settings, op, found.shift)
        products += spent
    if settings.may_use_chebyshev:
        size = jnp.zeros((), op.real_dtype)
        interval, spent = find_interval(settings, op, found, t, size, jnp.bool(False), always_measure=True)
        products += spent
    return norms, interval, products


def _thawed(plan: Plan) -> _Contents:
    return jax.tree.map(thaw, plan._frozen, is_leaf=lambda node: isinstance(node, Frozen))


def prepare(plan: Plan | None, balanced: Balanced) -> tuple[Prepared | None, int]:
    """Fit a user's plan to the operator of a call. Also return all products that were spent before the call."""
    if plan is None:
        return None, balanced.products
    (norms, interval, theirs, exponent), op = _thawed(plan), lax.stop_gradient(balanced.op)
    change, is_own = exponent - balanced.exponent, jnp.bool(False)
    if norms is not None:
        # A real operator gets a real shift.
        shift = narrow(ldexp(norms.shift, change), op.dtype)
        norms = norms._replace(shift=shift, alpha=ldexp(norms.alpha, time_exponent(plan._settings.function, change)))
    if interval is not None and theirs is not None:
        interval = jax.tree.map(lambda x: ldexp(x, change) if eqx.is_inexact_array(x) else x, interval)
        is_own = agree(ldexp(theirs, change), fingerprint(op))
    return Prepared(norms, interval, is_own), balanced.products * (1 + (interval is not None))


def dedicated_plan(
    settings: Settings, balanced: Balanced, t: Times, size: Int[Array, ""], plan: Plan | None
) -> tuple[Prepared, Any]:
    """A plan for many calls with this very operator and vectors of size 2^size, and the products that it took."""
    op, t = lax.stop_gradient((balanced.op, working_time(settings.function, t, balanced.exponent)))
    found = survey(settings.function, op, size)
    prepared, products = prepare(plan, balanced)
    spent: Any = found.products
    if prepared is None:
        norms, interval, spent = _estimate(settings, op, found, t)
        prepared = Prepared(norms, interval, jnp.bool(True))
    return prepared._replace(survey=found._replace(products=0)), products + spent


@jax.jit
@ordinary_promotion()
def _cost(plan: Plan, t: Array, columns: int) -> Array:
    real, settings, (norms, planned, _, exponent) = plan._precision, plan._settings, _thawed(plan)
    times = t.ravel().astype(complex_dtype(real) if is_complex(t.dtype) else real)
    times = working_time(settings.function, jnp.where(jnp.isfinite(times), times, 0), exponent)
    taylor = chebyshev = jnp.zeros((), real)
    if norms is not None and t.size:
        taylor = shared_cost(settings, times, taylor_costs(settings, norms, times))
    if planned is not None:
        interval = guess_definite(settings.function, planned, times)
        chebyshev = chebyshev_costs(settings, interval, times).max(initial=0)
        # "auto" needs Taylor only if a check fails, or if many times make it the faster.
        holds = interval.measured & (interval.lo <= interval.inner_lo) & (interval.inner_hi <= interval.hi)
        holds &= (interval.lo == planned.lo) & (interval.hi == planned.hi)
        mild = jnp.all(jnp.abs(growth(settings.function, interval, times)) <= 1)
        mild &= jnp.all(jnp.abs(growth(settings.function, interval.inner, times)) <= 1)
        taylor = jnp.where(holds & mild & (chebyshev * len(times) <= ALWAYS_WORTHWHILE), 0, taylor)
    return jnp.full(t.shape, as_count(jnp.maximum(taylor, chebyshev) * columns))
