"""The exact solution of y″ + Ay = force."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import deliver
from jfunmv._actions.keywords import Keywords, settle
from jfunmv._actions.result import Result
from jfunmv._actions.run import act, at_each_time, bare_report, fitted, in_sequence, launch
from jfunmv._core.functions import COS_SINC_SQRT, FORCED_WAVE
from jfunmv._core.messages import static_flag
from jfunmv._core.scaling import ldexp
from jfunmv._core.settings import Settings
from jfunmv._core.sharding import spec_of, specs_like
from jfunmv._integrators.states import companion, flatten_like_y0
from jfunmv._operators.binding import Bound
from jfunmv._operators.conversion import as_times
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.operator import as_operator
from jfunmv._operators.units import within_range
from jfunmv._planning.plan import Plan, prepare


def wave(
    t: ArrayLike,
    A: Any,
    y0: PyTree,
    v0: PyTree,
    *,
    force: PyTree = None,
    report: bool = False,
    **keywords: Unpack[Keywords],
) -> Any:
    """Solve y″ + Ay = force exactly, and return y(t) and y′(t).

        y(t) = cos(t√A)·y0 + t·sinc(t√A)·v0 + (t²/2)·sinc²(t√A/2)·force

    A may be singular. With a mass the operator is M⁻¹A, so the force is per unit of mass.

    Args:
        t: A scalar, or 1-D times, which share their work and add a leading axis.
        A: As for `funmv`.
        y0: The initial position, shaped as B is for `funmv`. Both outputs have its shape.
        v0: The initial velocity: shaped as y0, or a scalar.
        force: Constant in time: shaped as y0, or a scalar.
        report: Whether to return a `Result`, whose value is the pair.
        **keywords: As for `funmv`.

    Examples:
        >>> y, v = jfunmv.wave(2.0, [[0.0]], [1.0], [3.0], force=[-10.0], method="taylor")
        >>> print(f"{y[0]:.2f} {v[0]:.2f}")
        -13.00 -17.00
    """
    t, v0, force = as_times(t), as_leaves("v0", v0, keep_integers=True), companion("force", force)
    bound, y0 = as_operator(A)._bind(y0, t, v0, force, name="y0")
    settings, plan, throw = settle(COS_SINC_SQRT, bound, keywords)
    result = deliver(_wave(settings, t, bound, y0, v0, force, plan), settings, throw)
    return result if static_flag("report", report) else result.value


@functools.partial(jax.jit, static_argnums=0)
def _wave(settings: Settings, t: Array, bound: Bound, y0: PyTree, *others: PyTree) -> Result:
    specs = specs_like(y0, spec_of(t))
    return launch(functools.partial(_solution, settings), (specs, specs), spec_of(t), t, bound, y0, *others)


def _solution(
    settings: Settings, t: Array, bound: Bound, y0: PyTree, v0: PyTree, force: PyTree, plan: Plan | None
) -> Result:
    balanced, y = bound.balanced(), bound.flatten(y0)
    prepared, spent = prepare(plan, balanced)
    v, v_exponent = within_range(flatten_like_y0("v0", v0, bound), jnp.zeros(1, jnp.int32))
    # Ay₀ goes through the kernel as a column, since A·sinc(t√A)y₀ would take a product per time.
    ay, ay_exponent = balanced.product(y)
    columns = jnp.concatenate([y, v, ay])
    load = None if force is None else flatten_like_y0("force", force, bound)

    def at(t: Array) -> Result:
        result = act(settings, t, balanced, columns, prepared)
        (cos_y, cos_v, _), (_, sinc_v, sinc_ay) = (jnp.split(part, 3) for part in result.value)
        position = cos_y + ldexp(t * sinc_v, v_exponent)
        velocity = ldexp(cos_v, v_exponent) - ldexp(t, ay_exponent) * sinc_ay
        if load is not None:
            forced = act(dataclasses.replace(settings, function=FORCED_WAVE), t, balanced, load, prepared)
            position, velocity = position + forced.value[1], velocity + forced.value[0]
            result = in_sequence(forced, result)
        result = fitted(in_sequence(bare_report(len(y), spent), result, (position, velocity)), bound.result_dtype)
        return dataclasses.replace(result, value=tuple(map(bound.unflatten, result.value)))

    return at_each_time(at, bound.cast(t))
