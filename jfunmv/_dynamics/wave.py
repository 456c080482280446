"""The exact solution of y″ + Ay = force."""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import deliver
from jfunmv._actions.keywords import Keywords, settle
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result
from jfunmv._actions.run import Task, at_each_time, bare_report, fitted, in_sequence, launch, run_stages
from jfunmv._autodiff.primitives import evaluate
from jfunmv._core.messages import static_flag
from jfunmv._core.programs import kept_jit
from jfunmv._core.scaling import ldexp
from jfunmv._core.sharding import spec_of, specs_like
from jfunmv._core.stages import stage
from jfunmv._dynamics.states import companion, flatten_like_y0
from jfunmv._functions.trigonometric import COS_SINC_SQRT, FORCED_WAVE
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.conversion import as_times
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.operator import as_operator
from jfunmv._operators.units import within_range
from jfunmv._solve.outcome import Outcome
from jfunmv._solve.plan import prepare


class _Columns(NamedTuple):
    """The columns that go through the kernel together, or their exponents."""

    y: Any
    ay: Any
    v: Any
    force: Any = None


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
    binding, y0 = as_operator(A)._bind(y0, t, v0, force, name="y0")
    settings, plan, throw = settle(COS_SINC_SQRT, binding, keywords)
    if force is not None:  # it has the growth and the norms of the free wave, so the same plans serve
        settings = dataclasses.replace(settings, function=FORCED_WAVE)
    result = deliver(run_stages(_solution, _wave, settings, t, binding, y0, v0, force, plan), settings, throw)
    return result if static_flag("report", report) else result.value


@kept_jit(mappings=100, static_argnums=0)
def _wave(settings: Settings, t: Array, binding: Binding, y0: PyTree, *others: PyTree) -> Result:
    specs = specs_like(y0, spec_of(t))
    return launch(functools.partial(_solution, settings), (specs, specs), spec_of(t), t, binding, y0, *others)


def _solution(settings: Settings, t: Array, binding: Binding, *others: PyTree) -> Result:
    task, exponents, report = _enter(settings, t, binding, *others)
    return _leave(settings, t, binding, evaluate(settings, *task), exponents, report)


@stage(static_argnums=0)
def _enter(
    settings: Settings, t: Array, binding: Binding, y0: PyTree, v0: PyTree, force: PyTree, plan: Plan | None
) -> tuple[Task, _Columns, Result]:
    balanced, y = binding.balanced(), binding.flatten(y0)
    prepared, spent = prepare(settings, contents_of(plan), balanced)
    # Ay₀ goes through the kernel as a column, since A·sinc(t√A)y₀ would take a product per time.
    ay, ay_exponent = balanced.product(y)
    rates = {"v0": v0} if force is None else {"v0": v0, "force": force}
    driving, exponents = within_range(jnp.stack([flatten_like_y0(name, x, binding) for name, x in rates.items()]))
    task = Task.of(settings, binding.cast(t), balanced, jnp.concatenate([y, ay, *driving]), prepared)
    return task, _Columns(None, ay_exponent, *exponents), bare_report(len(y), spent)


@stage(static_argnums=0)
def _leave(
    settings: Settings, t: Array, binding: Binding, outcome: Outcome, exponents: _Columns, report: Result
) -> Result:
    def finish(t: Array, result: Result) -> Result:
        # Each output after the cosine is for one more of v₀ and the force.
        cos, sinc, *versinc = (_Columns(*jnp.split(output, 1 + len(result.value))) for output in result.value)
        position = cos.y + ldexp(t * sinc.v, exponents.v)
        velocity = ldexp(cos.v, exponents.v) - ldexp(t, exponents.ay) * sinc.ay
        if versinc:
            position += ldexp(t * (t * versinc[0].force), exponents.force)
            velocity += ldexp(t * sinc.force, exponents.force)
        result = fitted(in_sequence(report, result, (position, velocity)), binding.result_dtype)
        return dataclasses.replace(result, value=tuple(map(binding.unflatten, result.value)))

    return at_each_time(settings, finish, binding.cast(t), outcome)
