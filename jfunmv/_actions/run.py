"""One action on flat columns, with its report. The public verbs and the integrators share it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import scaled
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Method, Result, Stats, Status
from jfunmv._autodiff.primitives import evaluate
from jfunmv._core.arrays import MAX_COUNT, Block, all_finite, one_or_nan, real_dtype
from jfunmv._core.codes import Code
from jfunmv._core.sharding import specs_like, with_auto_axes
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.units import Balanced
from jfunmv._solve.plan import prepare
from jfunmv._solve.solve import Outcome

Finish = Callable[[Array, Result], Result]


def act(
    settings: Settings,
    t: Array,
    balanced: Balanced,
    B: Block,
    known: Known | None,
    finish: Finish = lambda _, result: result,
) -> Result:
    """Return finish(t, result) at each time, for the outputs on B. What it makes of them must be `fitted`."""
    return at_each_time(settings, finish, t, outcome_of(settings, t, balanced, B, known))


def outcome_of(settings: Settings, t: Array, balanced: Balanced, B: Block, known: Known | None) -> Outcome:
    return evaluate(settings, balanced.time(t.ravel(), settings.function.root), balanced.op, B, known)


def enter(settings: Settings, binding: Binding, plan: Plan | None) -> tuple[Balanced, Known | None, Result]:
    """Return the operator and the plan as the kernels take them, and the report so far."""
    balanced = binding.balanced(settings.tol, settings.by_modes)
    known, spent = prepare(settings, contents_of(plan), balanced)
    return balanced, known, bare_report(0, spent)


def at_each_time(settings: Settings, finish: Finish, t: Array, outcome: Outcome) -> Result:
    """Map finish(t, result) over t. The value of that result has a block for each output, with NaN where it failed.

    A sampled function may have very many, so its blocks stay in one array.
    """
    work, columns = outcome.work, outcome.codes.shape[1]
    stats = Stats(
        saturating_sum(work.shared, _times(work.products, columns)),
        saturating_sum(work.planning, _times(work.wasted, columns)),
        Method(work.method),
        work.degree,
        work.steps,
    )

    def at(t: Array, outputs: Array, codes: Array) -> Result:
        code = codes.max(initial=Code.OK)
        if settings.from_plan:
            is_wrong = (code == Code.NORM_UNDERESTIMATED) | (
                (code == Code.SPECTRUM_TOO_WIDE) & (not settings.real_spectrum)
            )
            code = jnp.where(is_wrong, jnp.int32(Code.PLAN_MISMATCH), code)
        blocks = (outputs[0],) if settings.function.sample is None else tuple(outputs[0])
        values = scaled(blocks, one_or_nan(codes[:, None] == Code.OK))
        return finish(t, Result(values, Status(code), stats, work.bound))

    return jax.vmap(at)(t, outcome.outputs, outcome.codes) if t.ndim else at(t, outcome.outputs[0], outcome.codes[0])


def fitted(result: Result, dtype: np.dtype) -> Result:
    """Report columns that have overflowed, or that will when they are cast to the dtype."""
    blocks = (
        x if real_dtype(x.dtype) == real_dtype(dtype) else x.astype(dtype) for x in lax.stop_gradient(result.value)
    )
    fits = functools.reduce(jnp.logical_and, map(all_finite, blocks))[..., None]
    code = jnp.where(result.ok & ~fits.all(), jnp.int32(Code.OVERFLOW), result.status._code)
    return dataclasses.replace(result, value=scaled(result.value, one_or_nan(fits)), status=Status(code))


def output_specs(binding: Binding, B: PyTree, leading: tuple[Any, ...]) -> PyTree:
    """Behind its leading axes an output is sharded as B is. What is observed of it is small, and stays whole."""
    return specs_like(B, leading) if binding.observer is None else PartitionSpec(*leading)


def launch(
    settings: Settings, body: Callable[..., Result], value_specs: PyTree, leading: tuple[Any, ...], *arguments: PyTree
) -> Result:
    """Trace body(settings, *arguments) for a public call. The specs matter only on a mesh with Explicit axes."""
    specs = Result(value_specs, *[PartitionSpec(*leading)] * 3)  # type: ignore[arg-type]
    with settings.in_force():
        return with_auto_axes(functools.partial(body, settings), specs, *arguments)


def in_sequence(first: Result, second: Result, value: Any = None) -> Result:
    """The report of two actions together: the first failure, the summed counts, the later kernel."""
    code = jnp.where(first.ok, second.status._code, first.status._code)
    a, b = first.stats, second.stats
    counts = saturating_sum(a.matvecs, b.matvecs), saturating_sum(a.plan_matvecs, b.plan_matvecs)
    stats = Stats(*counts, b.method, b.degree, b.scaling)
    return Result(value, Status(code), stats, jnp.maximum(first._bound, second._bound))


def bare_report(matvecs: Any = 0, plan_matvecs: Any = 0) -> Result:
    """A report of products made outside any action."""
    zero = jnp.int32(0)
    return Result(
        None,
        Status(zero),
        Stats(zero + matvecs, zero + plan_matvecs, Method(zero), zero, zero),
        zero,
    )


def saturating_sum(a: Array, b: Array) -> Array:
    return a + jnp.minimum(b, MAX_COUNT - a)


def _times(count: Array, columns: int) -> Array:
    return jnp.where(count > MAX_COUNT // max(columns, 1), MAX_COUNT, count * columns)
