"""One action on flat columns, with its report. The public verbs and the integrators share it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Inexact, PyTree

from jfunmv._actions.failure import one_or_nan, scaled
from jfunmv._actions.result import Method, Notes, Result, Stats, Status
from jfunmv._autodiff.primitives import evaluate
from jfunmv._core.arrays import MAX_COUNT, Block, is_traced, on_host, ordinary_promotion
from jfunmv._core.codes import Code
from jfunmv._core.programs import is_eager
from jfunmv._core.scaling import magnitude
from jfunmv._core.sharding import with_auto_axes
from jfunmv._kernels.settings import Settings
from jfunmv._operators.units import Balanced, working_time
from jfunmv._solve.plan import Prepared


@functools.partial(jax.jit, static_argnums=0)
def act(settings: Settings, t: Inexact[Array, ""], balanced: Balanced, B: Block, plan: Prepared | None) -> Result:
    """The value is a tuple with one block for each output. Columns that failed are NaN."""
    t = working_time(t, balanced.exponent, settings.function.root)
    outcome = evaluate(settings, t[None], balanced.op, B, plan)
    codes, work = outcome.codes, outcome.work
    code = codes.max(initial=Code.OK)
    if settings.from_plan:
        code = jnp.where(
            (code >= Code.SPECTRUM_TOO_WIDE) & (code < Code.PLAN_MISMATCH), jnp.int32(Code.PLAN_MISMATCH), code
        )
    stats = Stats(
        _times(work.products, len(B)),
        saturating_sum(work.planning, _times(work.wasted, len(B))),
        Method(jnp.array([Method.words.index(name) for name in settings.methods], jnp.int32)[outcome.provenance.place]),
        work.degree,
        work.scaling,
    )
    values = scaled(tuple(outcome.outputs[0, 0]), one_or_nan(codes[0, :, None] == Code.OK))
    return Result(values, Status(code), stats, Notes(work.bound, outcome.unfinished))


def fitted(result: Result, dtype: np.dtype) -> Result:
    """Report columns that have overflowed since the kernel, or that will when they are cast to the dtype."""
    largest = functools.reduce(jnp.maximum, (jnp.where(jnp.isnan(x), jnp.inf, magnitude(x)) for x in result.value))
    fits = largest.max(axis=-1, keepdims=True) <= float(jnp.finfo(dtype).max)
    code = jnp.where(result.ok & ~fits.all(), jnp.int32(Code.OVERFLOW), result.status._code)
    return dataclasses.replace(result, value=scaled(result.value, one_or_nan(fits)), status=Status(code))


def run_program(program: Callable[..., Result], settings: Settings, *arguments: PyTree) -> Result:
    """Call program(settings, *arguments). An eager call compiles a later kernel only once it needs one."""
    if len(settings.methods) > 1 and not is_traced(arguments) and is_eager():
        result = program(dataclasses.replace(settings, first_only=True), *arguments)
        unfinished = result._notes.unfinished
        if not on_host(unfinished.any() if unfinished.ndim else unfinished):
            return result
    return program(settings, *arguments)


def at_each_time(function: Callable[[Array], Result], t: Array) -> Result:
    return jax.vmap(function)(t) if t.ndim else function(t)


def launch(body: Callable[..., Result], value_specs: PyTree, leading: tuple[Any, ...], *arguments: PyTree) -> Result:
    """Trace the body of a public call. The specs matter only on a mesh with Explicit axes."""
    with ordinary_promotion():
        return with_auto_axes(body, Result(value_specs, *[PartitionSpec(*leading)] * 3), *arguments)  # type: ignore[arg-type]


def in_sequence(first: Result, second: Result, value: Any = None) -> Result:
    """The report of two actions together: the first failure, the summed counts, the later kernel."""
    code = jnp.where(first.ok, second.status._code, first.status._code)
    a, b = first.stats, second.stats
    counts = saturating_sum(a.matvecs, b.matvecs), saturating_sum(a.plan_matvecs, b.plan_matvecs)
    stats = Stats(*counts, b.method, b.degree, b.scaling)
    return Result(value, Status(code), stats, jax.tree.map(jnp.maximum, first._notes, second._notes))


def bare_report(matvecs: Any = 0, plan_matvecs: Any = 0) -> Result:
    """A report of products made outside any action."""
    zero = jnp.int32(0)
    return Result(
        None,
        Status(zero),
        Stats(zero + matvecs, zero + plan_matvecs, Method(zero), zero, zero),
        Notes(zero, jnp.bool(False)),
    )


def saturating_sum(a: Array, b: Array) -> Array:
    return a + jnp.minimum(b, MAX_COUNT - a)


def _times(count: Array, columns: int) -> Array:
    return jnp.where(count > MAX_COUNT // max(columns, 1), MAX_COUNT, count * columns)
