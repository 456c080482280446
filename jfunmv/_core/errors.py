"""The exception for finite input that cannot be delivered, and raising it from inside a compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jfunmv._core.arrays import on_host, one_or_nan
from jfunmv._core.codes import FIRST_ERROR, Code

# explain(code, *details) is the error's text, from the details of the lanes that have that code. It must be hashable.
Explain = Callable[..., str]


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


def gravest(codes: Array) -> Code:
    """Return the largest of these codes, which must be concrete."""
    return Code(on_host(codes).max(initial=Code.OK))


def raise_if_failed(explain: Explain, codes: Array, *details: Array) -> None:
    """Raise `FunmvError` now, if any of these concrete codes is an error."""
    if gravest(codes) >= FIRST_ERROR:
        _raise(explain, *map(on_host, (codes, *details)))


def gate(explain: Explain, codes: Array, *details: Array) -> Array:
    """Return 1, or raise when the program runs. A TPU may swallow the exception."""
    return _gate_p.bind(codes, *details, explain=explain)


def one_if_ok(explain: Explain, code: Array, raises: bool) -> Array:
    """Return 1 for the code OK, and otherwise NaN. If it `raises`, an error comes when the program runs."""
    return one_or_nan(code == Code.OK) * (gate(explain, code) if raises else 1)


def _raise(explain: Explain, *report: Any) -> None:
    codes, *details = np.broadcast_arrays(*report)
    code = Code(codes.max(initial=Code.OK))
    if code >= FIRST_ERROR:
        raise FunmvError(f"{code.name.lower()}: {explain(code, *(part[codes == code] for part in details))}")


def _gate(*report: Array, explain: Explain) -> Array:
    def halt(*report: Array) -> np.float32:
        _raise(explain, *report)
        return np.float32(1)

    one = jnp.float32(1)
    failed = report[0].max(initial=Code.OK) >= FIRST_ERROR
    return lax.cond(failed, lambda: jax.pure_callback(halt, one, *report), lambda: one)


def _lower_gate(context: mlir.LoweringRuleContext, *report: Any, explain: Explain) -> Any:
    """On several devices nothing raises: the others would wait for the one that did, until XLA aborts."""
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.ShardingContext):
        can_raise = axes.num_devices == 1
    else:  # inside a shard_map, which allows a callback only if all its axes are manual
        can_raise = axes.mesh.size == 1 and axes.manual_axes == set(axes.mesh.axis_names)
    lowered = functools.partial(_gate, explain=explain) if can_raise else lambda *_: jnp.float32(1)
    return mlir.lower_fun(lowered, multiple_results=False)(context, *report)


def _gate_all_lanes(axis_data: Any, report: Any, axes: Any, *, explain: Explain) -> tuple[Array, None]:
    # A cond on a batched predicate would call the host on every call.
    lanes = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(report, axes, strict=True))
    return gate(explain, *lanes), None


_gate_p = Primitive("jfunmv_gate")
_gate_p.def_impl(_gate)
_gate_p.def_abstract_eval(lambda *_, explain: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_gate_p, _lower_gate)
batching.fancy_primitive_batchers[_gate_p] = _gate_all_lanes
