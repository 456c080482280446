"""The public `Plan`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jfunmv._core.arrays import as_count, in_precision
from jfunmv._core.messages import static_count
from jfunmv._core.modes import ordinary_promotion, public
from jfunmv._core.programs import kept_jit
from jfunmv._core.sharding import with_auto_axes
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.frozen import freeze, thaw_all
from jfunmv._operators.inputs import as_times
from jfunmv._operators.units import working_time
from jfunmv._solve.plan import Contents, build


class Plan(eqx.Module):
    """Bounds on an operator, reusable for any t and B. `make_plan` makes one.

    It holds the norms ‖Aᵏ‖^(1/k), or the range of A's eigenvalues. It holds no entries, so it serves any A
    within its bounds. The scalar `matvecs` counts the products that made it. It has no floating leaves, so an
    optimiser cannot move it.

    Examples:
        >>> plan = jfunmv.make_plan(jnp.diag(jnp.arange(1.0, 101.0)), "cos_sinc_sqrt")
        >>> bool(plan.cost(10.0) < plan.cost(100.0))
        True
    """

    matvecs: Int[Array, ""]
    _frozen: Contents | None
    _settings: Settings = eqx.field(static=True)
    _dense_cost: int = eqx.field(static=True)  # n, if a dense kernel may run

    @public
    def cost(self, t: ArrayLike, columns: int = 1) -> Int[Array, "*times"]:
        """Return an upper bound on `stats.matvecs` for the planned A, before any is spent.

        For a 1-D t each entry bounds the sweep that the times share. A result far below
        ‖f(tA)‖·‖B‖ may take further steps.
        """
        return _cost(self, as_times(t), static_count("columns", columns, 0))


def contents_of(plan: Plan | None) -> Contents | None:
    return None if plan is None else thaw_all(plan._frozen)


@kept_jit(mappings=400, static_argnums=0)
def plan_for(settings: Settings, binding: Binding) -> Plan:
    def plan(binding: Binding) -> Plan:
        balanced = binding.balanced(settings.tol, settings.by_modes)
        contents, products = build(settings, balanced)
        frozen = jax.tree.map(lambda x: freeze(jnp.asarray(x)) if eqx.is_inexact_array(x) else x, contents)
        return Plan(products, frozen, settings, 1 if settings.by_modes else balanced.op.size * settings.may_be_dense)

    with settings.in_force():
        return with_auto_axes(plan, PartitionSpec(), binding)


@kept_jit(mappings=100)
@ordinary_promotion()
def _cost(plan: Plan, t: Array, columns: int) -> Array:
    settings, contents = dataclasses.replace(plan._settings, max_matvecs=HIGHEST_CAP), contents_of(plan)
    if contents is None or not t.size:
        return jnp.full(t.shape, plan._dense_cost * jnp.int32(columns > 0))
    times = in_precision(t.ravel(), settings.precision)
    times = working_time(
        jnp.where(jnp.isfinite(times), times, 0), contents.exponent, contents.factor, settings.function.root
    )
    products = jnp.maximum(settings.series.cost(settings, contents.bounds, times), plan._dense_cost)
    return jnp.full(t.shape, as_count(products * jnp.asarray(columns, settings.precision)))
