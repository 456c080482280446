"""Derivatives in A and B of any order, with the kernel and the bounds that delivered the value."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, Outputs, Times, when, zeros_like
from jfunmv._core.settings import Settings
from jfunmv._driver.outcome import Bounds
from jfunmv._kernels import chebyshev, marching, taylor
from jfunmv._operators.linear import Linear, Varied
from jfunmv._planning.schedule import is_marched


class Direction(NamedTuple):
    """A tangent or cotangent of the operator's arrays and of B, with None for a part that is zero."""

    operator: tuple[Array | None, ...]
    B: Block | None

    @property
    def moves_operator(self) -> bool:
        return any(part is not None for part in self.operator)


def push_forward(
    settings: Settings, t: Times, op: Linear, B: Block, bounds: Bounds, directions: Sequence[Direction], rates: int
) -> Outputs:
    """Return DᵏF[v₁, …, vₖ], where F(A, B) is the outputs."""
    order = sum(direction.moves_operator for direction in directions)
    if len(directions) == 1 and not order:  # F is linear in B
        assert directions[0].B is not None
        B, directions = directions[0].B, ()

    def run(kernel: ModuleType, t: Times, bound: Any) -> Outputs:
        return _along(directions, lambda op, B: kernel.apply(settings, t, op, B, bound, rates, order)[0])(op, B)

    zeros = jnp.zeros((len(t), rates + 1, settings.function.outputs, *B.shape), B.dtype)
    return (
        _dispatch(t, bounds, marching if is_marched(settings, len(t)) else taylor, run, zeros) if zeros.size else zeros
    )


def pull_back(
    settings: Settings,
    t: Times,
    op: Linear,
    B: Block,
    bounds: Bounds,
    directions: Sequence[Direction],
    cotangent: Outputs,
    wanted: tuple[bool, ...],
) -> tuple[list[Array], Block]:
    """Return the gradient of ⟨cotangent, DᵏF[v₁, …, vₖ]⟩ in the wanted arrays of A, and in B."""
    order = sum(direction.moves_operator for direction in directions) + any(wanted)

    def run(kernel: ModuleType, t: Times, bound: Any) -> tuple[list[Array], Block]:
        def gradient(op: Linear, B: Block) -> tuple[list[Array], Block]:
            return kernel.adjoint(settings, t, Varied.of(op, wanted), B, cotangent, bound, order)

        return _along(directions, gradient)(op, B)

    zeros = zeros_like((Varied.of(op, wanted).parameters, B))
    if not cotangent.size:
        return zeros
    # The paper's recurrence has its derivatives in t from closed forms, which have no adjoint here.
    marched = is_marched(settings, len(t)) or cotangent.shape[1] > 1
    parameters, B_bar = _dispatch(t, bounds, marching if marched else taylor, run, zeros)
    # A failed call sends NaN back and takes few steps or none: the NaN must reach every entry.
    taint = (0 * cotangent.real).sum(axis=(0, 1, 2, 4))
    return [part + taint.sum().astype(part.dtype) for part in parameters], B_bar + taint[:, None]


def _along(directions: Sequence[Direction], function: Callable[[Linear, Block], Any]) -> Callable[[Linear, Block], Any]:
    """Differentiate in forward mode, which JAX can do through any loop, once per direction."""
    if not directions:
        return function
    inner, direction = _along(directions[1:], function), directions[0]

    def derivative(op: Linear, B: Block) -> Any:
        varied = Varied.of(op, tuple(part is not None for part in direction.operator))
        tangents = [part for part in direction.operator if part is not None]
        if direction.B is None:
            return jax.jvp(lambda p: inner(varied.build(p), B), (varied.parameters,), (tangents,))[1]
        return jax.jvp(lambda p, B: inner(varied.build(p), B), (varied.parameters, B), (tangents, direction.B))[1]

    return derivative


def _dispatch(t: Times, bounds: Bounds, taylor_kernel: ModuleType, run: Callable[..., Any], zeros: Any) -> Any:
    choices = [(chebyshev, bounds.interval, bounds.by_chebyshev), (taylor_kernel, bounds.norms, ~bounds.by_chebyshev)]
    choices = [choice for choice in choices if choice[1] is not None]
    if len(choices) == 1:
        return run(choices[0][0], t, choices[0][1])
    for kernel, bound, chosen in choices:
        zeros = when(chosen, lambda _, k=kernel, b=bound, c=chosen: run(k, jnp.where(c, t, 0), b), zeros)  # type: ignore[misc]
    return zeros
