"""The flat operands of the two primitives, and the functions of them that get compiled."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._kernels.base import Kernel
from jfunmv._kernels.settings import Settings
from jfunmv._solve.choose import kernel_for
from jfunmv._solve.derivatives import Direction, checked, pull_back, push_forward
from jfunmv._solve.solve import Outcome, blank_outcome, solve

Mask = tuple[bool, ...]
# One entry per variable, with None for a part that is zero.
Parts = list[Any]


@dataclasses.dataclass(frozen=True)
class Spec:
    """All that is static in one use of a primitive. The variables are the operator's arrays, then B."""

    settings: Settings
    operator: Any  # the structure of the Linear
    constants: Any  # the structure of what is `Known` to a value, or `Kept` for a derivative
    t_order: int = 0
    # Once the value has a derivative it returns residuals, and no later vmap may change the kernel that they are for.
    kernel: Kernel | None = None
    # Each vmap that could not be folded away, outermost first: which of the point's arrays have its
    # axis. Directions, cotangents and results have them all. They lead, in this order.
    lanes: tuple[Mask, ...] = ()
    directions: tuple[Mask, ...] = ()  # which variables each direction moves
    wanted: Mask | None = None  # in reverse mode, the variables whose cotangent is the result

    @property
    def variables(self) -> int:
        return self.operator.num_leaves + 1

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class Operands(NamedTuple):
    """Operands by role; or their tangents, batch axes or abstract values."""

    t: Any
    variables: list[Any]
    constants: list[Any]
    directions: list[Parts]
    cotangent: Any  # None in forward mode

    @classmethod
    def split(cls, spec: Spec, flat: Sequence[Any]) -> Self:
        rest = iter(flat)
        t, variables, constants = (
            list(itertools.islice(rest, n)) for n in (1, spec.variables, spec.constants.num_leaves)
        )
        directions = [spread(mask, rest) for mask in spec.directions]
        return cls(t[0], variables, constants, directions, next(rest, None))

    @property
    def point(self) -> list[Any]:
        return [self.t, *self.variables, *self.constants]


def spread(mask: Mask, present: Any) -> Parts:
    remaining = iter(present)
    return [next(remaining) if there else None for there in mask]


def mask_of(parts: Parts) -> Mask:
    return tuple(part is not None for part in parts)


def present(parts: Parts) -> list[Any]:
    return [part for part in parts if part is not None]


def _unflatten(spec: Spec, operands: Operands) -> tuple[Array, Any, Array, Any]:
    *operator, B = operands.variables
    return operands.t, spec.operator.unflatten(operator), B, spec.constants.unflatten(operands.constants)


@contextlib.contextmanager
def _fixed_configuration(settings: Settings) -> Iterator[None]:
    # A callable's custom derivative rules are traced only here.
    with settings.in_force(), jax.default_matmul_precision("highest"):
        yield


def _over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.partial(jax.jit, static_argnames="spec")
    @functools.wraps(function)
    def mapped(*flat: Array, spec: Spec) -> Any:
        inner = functools.partial(function, spec=spec)
        for mask in reversed(spec.lanes):
            axes = [0 if has_axis else None for has_axis in mask] + [0] * (len(flat) - len(mask))
            inner = jax.vmap(inner, in_axes=tuple(axes))
        with _fixed_configuration(spec.settings):
            return inner(*flat)

    return mapped


@_over_lanes
def value(*flat: Array, spec: Spec) -> Outcome:
    t, op, B, known = _unflatten(spec, Operands.split(spec, flat))
    kernel = spec.kernel or kernel_for(spec.settings, op, t, B, for_derivatives=False)
    return solve(kernel, spec.settings, t, op, B, known, spec.t_order, certify=spec.kernel is not None)


def kernel_of(spec: Spec, flat: Sequence[Any]) -> Kernel:
    """Return the kernel for a value that has derivatives, and operands of these shapes."""
    shapes = [
        jax.ShapeDtypeStruct(jnp.shape(x)[sum(mask[i] for mask in spec.lanes) :], jnp.result_type(x))
        for i, x in enumerate(flat)
    ]
    t, op, B, _ = _unflatten(spec, Operands.split(spec, shapes))
    return spec.kernel or kernel_for(spec.settings, op, t, B, for_derivatives=True)


@_over_lanes
def blank_value(*flat: Array, spec: Spec) -> Outcome:
    """Has the shapes of a `value` without residuals, and is quick to trace."""
    t, op, B, _ = _unflatten(spec, Operands.split(spec, flat))
    return blank_outcome(spec.settings, t, op, B, spec.t_order)


@_over_lanes
def derivative(*flat: Array, spec: Spec) -> list[Array]:
    operands = Operands.split(spec, flat)
    directions = [Direction(tuple(parts[:-1]), parts[-1]) for parts in operands.directions]
    t, op, B, kept = _unflatten(spec, operands)
    kernel, settings, cotangent = spec.kernel, spec.settings, operands.cotangent
    assert kernel is not None
    if spec.wanted is None:
        results = [push_forward(kernel, settings, t, op, B, kept, directions, spec.t_order)]
    else:
        parameters, B_bar = pull_back(
            kernel, settings, t, op, B, kept, directions, cotangent, spec.wanted[:-1], spec.wanted[-1]
        )
        results = [*parameters, B_bar] if spec.wanted[-1] else parameters
    may_be_rough = settings.checks_derivatives and op.carries_users_function
    return checked(t, (B, directions, cotangent), results) if may_be_rough else results


def shapes_of_value(spec: Spec, flat: Sequence[Any]) -> Outcome:
    shapes = (jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in flat)
    with jax.disable_jit(False), spec.settings.in_force():
        return (blank_value if spec.kernel is None else value).eval_shape(*shapes, spec=spec)  # type: ignore[attr-defined]
