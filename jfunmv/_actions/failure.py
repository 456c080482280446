"""Turn a code into NaN, and into an exception that names the cause and the remedy."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jfunmv._actions.result import Method, Result
from jfunmv._autodiff.transposition import refusing_transposition
from jfunmv._core.arrays import MAX_COUNT, is_traced, on_host, ordinary_promotion, real_dtype
from jfunmv._core.codes import FIRST_ERROR, Code
from jfunmv._core.programs import kept_jit
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._solve.choose import GENERAL, KERNELS

_MESSAGES = {
    Code.SPECTRUM_TOO_WIDE: (
        "The function is far larger on the assumed spectrum than on A's own, so the Chebyshev expansion cancels. "
        'Tighten spectrum=, check that A is really Hermitian, or use method="taylor".'
    ),
    Code.SPECTRUM_TOO_NARROW: (
        "The Chebyshev recurrence diverged: A has eigenvalues outside the assumed spectrum, or is far from Hermitian. "
        'Correct or remove spectrum= and hermitian=True, or use method="auto" or "taylor".'
    ),
    Code.NORM_UNDERESTIMATED: (
        "A Taylor series did not converge, because the norms of A's powers were underestimated. Try p_max=1."
    ),
    Code.PLAN_MISMATCH: (
        "The plan's bounds do not fit this A. Make a new plan with make_plan from this operator, or pass none."
    ),
    Code.MASS_NOT_POSITIVE: "Every entry of mass must be positive and finite.",
    Code.NOT_LINEAR: (
        "The callable A, or a function given as observe, is not linear. Remove any constant term or activation "
        "(equinox.nn.Linear has a bias unless use_bias=False); a force belongs in wave or integrate. "
        "Take .real, abs or any other such function of the observed result, not inside observe."
    ),
    Code.INDEX_OUT_OF_RANGE: "An index in observe lies outside the column: for n entries it must be from −n to n − 1.",
}


class FunmvError(RuntimeError):
    """Finite input could not be delivered. Under `jax.jit` its text arrives inside an exception of JAX's.

    Examples:
        >>> try:
        ...     jfunmv.exp(1.0, jnp.tanh, jnp.ones(3))
        ... except jfunmv.FunmvError as error:
        ...     print(error.status)
        not_linear
    """

    @property
    def status(self) -> str:
        """The name of the cause, as in `Result.status`."""
        return str(self).partition(":")[0]


def _raise_for(codes: Any, bounds: Any, methods: Any, *, cap: int) -> None:
    codes, bounds, methods = np.broadcast_arrays(codes, bounds, methods)
    code = Code(codes.max(initial=Code.OK))
    if code < FIRST_ERROR:
        return
    worst = np.where(codes == code, bounds, -1).argmax()
    message = _MESSAGES.get(code) or _over_the_cap(int(bounds.flat[worst]), Method.words[methods.flat[worst]], cap)
    raise FunmvError(f"{code.name.lower()}: {message} With throw=False this gives NaN and a status.")


def _over_the_cap(bound: int, method: str, cap: int) -> str:
    if bound > HIGHEST_CAP:
        remedy = f"take several shorter times in turn, since you can raise max_matvecs only to {HIGHEST_CAP:,}"
    elif bound > KERNELS[method].most_products:
        remedy = f'use method="{GENERAL}", since "{method}" is limited to {KERNELS[method].most_products:,}'
    else:
        remedy = f"raise max_matvecs to {bound:,}"
    return (
        f"The bound on the products per column is {'over ' * (bound == MAX_COUNT)}{bound:,}, and max_matvecs is "
        f"{cap:,}. The bound grows with |t|·‖A‖, or |t|·√‖A‖: check the units of t and A, or {remedy}."
        + KERNELS[method].about_the_cap
    )


def scaled(value: PyTree, factor: Array) -> PyTree:
    """Multiply by a factor of 1 or NaN. Unlike `where`, that fails the derivatives too, and keeps sharding."""

    def scale(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * factor.astype(real_dtype(leaf.dtype))

    with ordinary_promotion():
        return jax.tree.map(scale, value)


def one_or_nan(ok: Array) -> Array:
    return jnp.where(ok, np.float32(1), np.float32(np.nan))


# Returns 1, or raises. A TPU may swallow the exception; the values are NaN all the same.
_gate_p = Primitive("jfunmv_gate")


def _gate(*report: Array, cap: int) -> Array:
    def halt(*report: Array) -> np.float32:
        _raise_for(*report, cap=cap)
        return np.float32(1)

    one = jnp.float32(1)
    failed = report[0].max(initial=Code.OK) >= FIRST_ERROR
    return lax.cond(failed, lambda: jax.pure_callback(halt, one, *report), lambda: one)


def _lower_gate(context: mlir.LoweringRuleContext, *report: Any, cap: int) -> Any:
    """On several devices nothing raises: the others would wait for the one that did, until XLA aborts."""
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.ShardingContext):
        can_raise = axes.num_devices == 1
    else:  # inside a shard_map, which allows a callback only if all its axes are manual
        can_raise = axes.mesh.size == 1 and axes.manual_axes == set(axes.mesh.axis_names)
    gate = functools.partial(_gate, cap=cap) if can_raise else lambda *_: jnp.float32(1)
    return mlir.lower_fun(gate, multiple_results=False)(context, *report)


def _gate_all_lanes(axis_data: Any, report: Any, axes: Any, *, cap: int) -> tuple[Array, None]:
    # A cond on a batched predicate would call the host on every call.
    lanes = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(report, axes, strict=True))
    return _gate_p.bind(*lanes, cap=cap), None


_gate_p.def_impl(_gate)
_gate_p.def_abstract_eval(lambda *_, cap: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_gate_p, _lower_gate)
batching.fancy_primitive_batchers[_gate_p] = _gate_all_lanes


@kept_jit(mappings=30, static_argnums=1)
def _gated(result: Result, cap: int) -> Result:
    gate = _gate_p.bind(*_report(result), cap=cap)
    # Whatever part of the result a program uses, the check stays in it.
    status, stats = jax.tree.map(lambda count: count * gate.astype(count.dtype), (result.status, result.stats))
    return Result(scaled(result.value, gate), status, stats)


def _report(result: Result) -> tuple[Any, Any, Any]:
    return result.status._code, result._bound, result.stats.method._code


def deliver(result: Result, settings: Settings, throw: bool) -> Result:
    """Raise if asked to and finite input failed: now if the status is known, else when the program runs."""
    if throw and is_traced(result.status):
        result = _gated(result, settings.max_matvecs)
    elif throw and on_host(result.status._code).max(initial=Code.OK) >= FIRST_ERROR:
        _raise_for(*map(on_host, _report(result)), cap=settings.max_matvecs)
    return dataclasses.replace(result, value=refusing_transposition(result.value), _bound=None)
