"""One action on flat columns, with its report. The public verbs and the integrators share it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import scaled
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Method, Result, Stats, Status
from jfunmv._autodiff.primitives import evaluate
from jfunmv._core.arrays import MAX_COUNT, Block, Times, one_or_nan, peak_size
from jfunmv._core.codes import Code
from jfunmv._core.scaling import magnitude
from jfunmv._core.sharding import specs_like, with_auto_axes
from jfunmv._core.stages import stage
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.linear import Linear
from jfunmv._operators.units import Balanced
from jfunmv._solve.outcome import Outcome
from jfunmv._solve.plan import Prepared, prepare


class Task(NamedTuple):
    """What `evaluate` takes."""

    t: Times  # in working units
    op: Linear
    B: Block
    plan: Prepared | None

    @classmethod
    def of(cls, settings: Settings, t: Array, balanced: Balanced, B: Block, plan: Prepared | None) -> "Task":
        return cls(balanced.time(t.ravel(), settings.function.root), balanced.op, B, plan)


@stage(static_argnums=0)
def enter(settings: Settings, t: Array, binding: Binding, B: PyTree, plan: Plan | None) -> tuple[Task, Array]:
    """The task of a plain action on B, and the products that were spent to prepare it."""
    balanced = binding.balanced(settings.tol)
    prepared, spent = prepare(settings, contents_of(plan), balanced)
    return Task.of(settings, binding.cast(t), balanced, binding.flatten(B), prepared), jnp.int32(spent)


@functools.partial(jax.jit, static_argnums=0)
def act(settings: Settings, t: Array, balanced: Balanced, B: Block, plan: Prepared | None) -> Result:
    outcome = evaluate(settings, *Task.of(settings, t, balanced, B, plan))
    return at_each_time(settings, lambda _, result: result, t, outcome)


def at_each_time(settings: Settings, finish: Callable[[Array, Result], Result], t: Array, outcome: Outcome) -> Result:
    """Map finish(t, result) over t. The value of that result has a block for each output, with NaN where it failed.

    A sampled function may have very many, so its blocks stay in one array.
    """
    work, columns = outcome.work, outcome.codes.shape[1]
    words = jnp.array([Method.words.index(name) for name in settings.methods], jnp.int32)
    stats = Stats(
        saturating_sum(work.shared, _times(work.products, columns)),
        saturating_sum(work.planning, _times(work.wasted, columns)),
        Method(words[outcome.provenance.place]),
        work.degree,
        work.scaling,
    )

    def at(t: Array, outputs: Array, codes: Array) -> Result:
        code = codes.max(initial=Code.OK)
        if settings.from_plan:
            blames_bounds = (code >= Code.SPECTRUM_TOO_WIDE) & (code < Code.PLAN_MISMATCH)
            code = jnp.where(blames_bounds, jnp.int32(Code.PLAN_MISMATCH), code)
        blocks = (outputs[0],) if settings.function.sample is None else tuple(outputs[0])
        values = scaled(blocks, one_or_nan(codes[:, None] == Code.OK))
        return finish(t, Result(values, Status(code), stats, work.bound))

    return jax.vmap(at)(t, outcome.outputs, outcome.codes) if t.ndim else at(t, outcome.outputs[0], outcome.codes[0])


def fitted(result: Result, dtype: np.dtype) -> Result:
    """Report columns that have overflowed since the kernel, or that will when they are cast to the dtype."""
    sizes = (peak_size(magnitude(x)) for x in result.value)
    fits = functools.reduce(jnp.maximum, sizes)[..., None] <= float(jnp.finfo(dtype).max)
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
