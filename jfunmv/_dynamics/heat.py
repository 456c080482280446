"""The exact solution of y′ + Ay = force."""

import dataclasses
import functools
from typing import Any, Unpack

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import deliver
from jfunmv._actions.keywords import ActionKeywords, settle
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result
from jfunmv._actions.run import Task, at_each_time, bare_report, fitted, in_sequence, launch, output_specs, run_stages
from jfunmv._autodiff.primitives import evaluate
from jfunmv._core.messages import static_flag
from jfunmv._core.programs import kept_jit
from jfunmv._core.scaling import ldexp
from jfunmv._core.sharding import spec_of
from jfunmv._core.stages import stage
from jfunmv._dynamics.driven import driven
from jfunmv._dynamics.loads import as_loads
from jfunmv._dynamics.states import bind_state, companion, flatten_like_y0, is_known_zero
from jfunmv._functions.exponential import EXP, FORCED_HEAT
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.conversion import as_times
from jfunmv._operators.units import within_range
from jfunmv._solve.outcome import Outcome
from jfunmv._solve.plan import prepare


def heat(
    t: ArrayLike, A: Any, y0: PyTree, force: PyTree = None, *, report: bool = False, **keywords: Unpack[ActionKeywords]
) -> Any:
    """Solve y′ + Ay = force exactly, and return y(t). For a constant force,

        y(t) = exp(−tA)·y0 + t·φ₁(−tA)·force,   where φ₁(x) = (eˣ − 1)/x.

    A may be singular. With a mass the operator is M⁻¹A, so the force is per unit of mass.

    Args:
        t: A scalar, or 1-D times, which share their work and add a leading axis.
        A: As for `funmv`. A `Load` needs a real spectrum.
        y0: The initial state, shaped as B is for `funmv`; or a scalar, beside a force of that shape. The output has
            its shape.
        force: A constant that is shaped as y0 or is a scalar; a `Load`; or a list of Loads.
        report: Whether to return a `Result`.
        **keywords: As for `funmv`. A plan is one for "exp".

    Examples:
        >>> y = jfunmv.heat(jnp.log(2.0), jnp.diag(jnp.array([1.0, 0.0])), 0, force=jnp.ones(2))
        >>> print(f"{y[0]:.3f} {y[1]:.3f}")
        0.500 0.693
    """
    t, report, loads = as_times(t), static_flag("report", report), as_loads(force)
    if loads:
        result = driven(t, A, [y0], None, loads, None, keywords)
        return result if report else result.value
    force = companion("force", force) if loads is None else None
    binding, like, y0 = bind_state(A, y0, [force], t)
    settings, plan, throw = settle(EXP, binding, keywords)
    binding = binding.observing(keywords.get("observe"))
    if force is not None:
        settings, y0 = dataclasses.replace(settings, function=FORCED_HEAT), None if is_known_zero(y0) else y0
    result = deliver(run_stages(_solution, _heat, settings, t, binding, like, y0, force, plan), settings, throw)
    return result if report else result.value


@kept_jit(mappings=100, static_argnums=0)
def _heat(settings: Settings, t: Array, binding: Binding, like: PyTree, *others: PyTree) -> Result:
    specs = output_specs(binding, like, spec_of(t))
    return launch(functools.partial(_solution, settings), specs, spec_of(t), t, binding, like, *others)


def _solution(settings: Settings, t: Array, binding: Binding, like: PyTree, *others: PyTree) -> Result:
    task, exponent, spent = _enter(settings, t, binding, *others)
    return _leave(settings, t, binding, evaluate(settings, *task), exponent, spent)


@stage(static_argnums=0)
def _enter(
    settings: Settings, t: Array, binding: Binding, y0: PyTree, force: PyTree, plan: Plan | None
) -> tuple[Task, Array | None, Array]:
    """Also return the force's exponent, and the products spent."""
    balanced, exponent = binding.balanced(settings.tol), None
    prepared, spent = prepare(settings, contents_of(plan), balanced)
    columns = [] if y0 is None else [flatten_like_y0("y0", y0, binding)]
    if force is not None:
        source, exponent = within_range(flatten_like_y0("force", force, binding))
        columns.append(source)
    return Task.of(settings, -binding.cast(t), balanced, jnp.concatenate(columns), prepared), exponent, jnp.int32(spent)


@stage(static_argnums=0)
def _leave(
    settings: Settings, t: Array, binding: Binding, outcome: Outcome, exponent: Array | None, spent: Array
) -> Result:
    def finish(t: Array, result: Result) -> Result:
        y, columns = result.value[0], binding.space.columns
        if exponent is not None:
            forced = ldexp(t * result.value[1][len(y) - columns :], exponent)
            y = forced if len(y) == columns else y[:columns] + forced
        result = fitted(in_sequence(bare_report(0, spent), result, (y,)), binding.result_dtype)
        return dataclasses.replace(result, value=binding.unflatten(result.value[0]))

    return at_each_time(settings, finish, binding.cast(t), outcome)
