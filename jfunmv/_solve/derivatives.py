"""Derivatives in A and B of any order, with the kernel and the residuals of the value."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jfunmv._core.arrays import Block, Outputs, Times, zeros_like
from jfunmv._core.codes import Code, first_of
from jfunmv._core.errors import gate
from jfunmv._core.fusion import not_repeated
from jfunmv._core.scaling import Scaled, normalised, unscaled_outputs
from jfunmv._kernels.base import Call, Kernel, Residuals, zero_outputs
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear, Varied


class Kept(NamedTuple):
    """What the derivatives take from the value. They treat it as constant."""

    exponents: Int[Array, "times columns"] | None  # that normalized outputs leave out
    residuals: Residuals
    table: Any  # of a loop around many calls


class Direction(NamedTuple):
    """A tangent or cotangent of the operator's arrays and of B, with None for a part that is zero."""

    operator: tuple[Array | None, ...]
    B: Block | None

    @property
    def moved(self) -> tuple[bool, ...]:
        return tuple(part is not None for part in self.operator)


def push_forward(
    kernel: Kernel,
    settings: Settings,
    t: Times,
    op: Linear,
    B: Block,
    kept: Kept,
    directions: Sequence[Direction],
    t_order: int,
) -> Outputs:
    """Return DᵏF[v₁, …, vₖ], where F(A, B) is the outputs."""
    orders = _orders(op, directions)
    if not orders["order"] and len(directions) > 1:  # F is linear in B
        return zero_outputs(settings, t, op, B, t_order)
    if not orders["order"]:
        assert directions[0].B is not None
        B, directions = directions[0].B, ()

    def outputs(op: Linear, B: Block) -> Outputs:
        mantissa, exponents = kernel.apply(
            Call(settings, t, op, normalised(B), t_order, **orders), kept.residuals, kept.table
        )
        return unscaled_outputs(Scaled(mantissa, exponents + _factors(kept, exponents.shape)))

    return _along(directions, outputs)(op, B) if len(t) * len(B) else zero_outputs(settings, t, op, B, t_order)


def pull_back(
    kernel: Kernel,
    settings: Settings,
    t: Times,
    op: Linear,
    B: Block,
    kept: Kept,
    directions: Sequence[Direction],
    cotangent: Outputs,
    wanted: tuple[bool, ...],
    wants_columns: bool,
) -> tuple[list[Array], Block]:
    """Return the gradient of ⟨cotangent, DᵏF[v₁, …, vₖ]⟩ in the wanted arrays of A, and in B if that is wanted."""
    orders = _orders(op, directions, wanted) | {"moves_columns": wants_columns}
    if not cotangent.size or (directions and not orders["order"]):  # F is linear in B
        return zeros_like((Varied(op, wanted).parameters, B))
    given = Scaled(cotangent, _factors(kept, cotangent.shape[::3]))

    def gradient(op: Linear, B: Block) -> tuple[list[Array], Block]:
        call = Call(settings, t, op, normalised(B), cotangent.shape[1] - 1, **orders)
        return kernel.adjoint(call, Varied(op, wanted), given, kept.residuals, kept.table, is_first=not directions)

    parameters, B_bar = _along(directions, gradient)(op, B)
    # A failed call sends NaN back and takes few steps or none: the NaN must reach every entry.
    taint = settings.by_group(0 * cotangent.real).sum(axis=(1, 2, 3, 5)).ravel()
    if settings.normalizes:  # where B's cotangent overflows, what B really reaches has underflowed beside it
        taint += (0 * B_bar.real).sum(axis=1)
    in_all = not_repeated(taint.sum())
    return [part + in_all.astype(part.dtype) for part in parameters], B_bar + taint[:, None]


def _orders(op: Linear, directions: Sequence[Direction], *wanted: tuple[bool, ...]) -> dict[str, Any]:
    """Return the fields of a `Call` for derivatives along those directions, and in the wanted arrays."""
    in_function = [Varied(op, mask).in_function for mask in (*(direction.moved for direction in directions), *wanted)]
    return {
        "depth": len(in_function),
        "order": sum(map(bool, in_function)),
        "order_in_a": sum(not all(marks) for marks in in_function),
        "moves_function": any(map(any, in_function)),
        "has_function_tangents": any(map(any, in_function[: len(directions)])),
    }


def checked(t: Times, given: PyTree, derivative: list[Array]) -> list[Array]:
    """Raise if the value was delivered, and what was given is finite, and yet its derivative is NaN."""
    is_finite = jnp.array([jnp.isfinite(part).all() for part in jax.tree.leaves(given)]).all()
    failed = jnp.array([jnp.isnan(part).any() for part in derivative]).any()
    one = gate(_explain, first_of((jnp.all(t != 0) & is_finite & failed, Code.NOT_SMOOTH)))
    return [part * one.astype(part.dtype) for part in derivative]


def _explain(code: Code) -> str:
    return (
        "f(A)B has converged, but its derivative does not: a derivative of f, in x or in a parameter, has a step, a "
        "kink or a pole on the interval that holds A's spectrum. Smooth it, or raise tol. If that place lies beyond an "
        "end of the spectrum, declare the ends with as_operator(A, spectrum=(lo, hi)). With throw=False this gives NaN."
    )


def _factors(kept: Kept, shape: tuple[int, ...]) -> Int[Array, "times columns"]:
    """The exponents of the factors that the value's outputs have."""
    return jnp.zeros(shape, jnp.int32) if kept.exponents is None else -kept.exponents


def _along(directions: Sequence[Direction], function: Callable[[Linear, Block], Any]) -> Callable[[Linear, Block], Any]:
    """Differentiate in forward mode, which JAX can do through any loop, once per direction."""
    if not directions:
        return function
    inner, direction = _along(directions[1:], function), directions[0]

    def derivative(op: Linear, B: Block) -> Any:
        varied = Varied(op, direction.moved)
        tangents = [part for part in direction.operator if part is not None]
        if direction.B is None:
            return jax.jvp(lambda p: inner(varied.build(p), B), (varied.parameters,), (tangents,))[1]
        return jax.jvp(lambda p, B: inner(varied.build(p), B), (varied.parameters, B), (tangents, direction.B))[1]

    return derivative
