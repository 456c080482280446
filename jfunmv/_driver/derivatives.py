"""Derivatives in A and B of any order, with the kernel and the bounds that delivered the value."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, Outputs, Times, peak_size, when, zeros_like
from jfunmv._core.scaling import normalised, unscaled_outputs
from jfunmv._core.settings import Settings
from jfunmv._driver.outcome import Bounds
from jfunmv._kernels import chebyshev, marching, taylor
from jfunmv._operators.linear import Linear, Varied
from jfunmv._planning.interval import growth, swamping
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
    first_order, fresh = len(directions) == 1, directions[0].B
    if first_order and not order:  # F is linear in B
        assert fresh is not None
        B, directions = fresh, ()

    def run(kernel: ModuleType, t: Times, bound: Any) -> Outputs:
        def outputs(op: Linear, B: Block) -> Outputs:
            return unscaled_outputs(kernel.apply(settings, t, op, normalised(B), bound, rates, order)[0])

        return _along(directions, outputs)(op, B)

    def is_swamped(tangent: Outputs) -> Array:
        if fresh is None or not first_order:
            return jnp.bool(not first_order)
        return _is_swamped(settings, t, op, bounds, peak_size(fresh), peak_size(tangent[:, 0], axis=(1, 3)))

    zeros = jnp.zeros((len(t), rates + 1, settings.function.outputs, *B.shape), B.dtype)
    if not zeros.size:
        return zeros
    return _dispatch(t, bounds, marching if is_marched(settings, len(t)) else taylor, run, is_swamped, zeros)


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
            return kernel.adjoint(settings, t, Varied.of(op, wanted), normalised(B), cotangent, bound, order)

        return _along(directions, gradient)(op, B)

    def is_swamped(gradient: tuple[list[Array], Block]) -> Array:
        if directions:
            return jnp.bool(True)
        return _is_swamped(settings, t, op, bounds, peak_size(cotangent, axis=(1, 2, 4)), peak_size(gradient[1]))

    zeros = zeros_like((Varied.of(op, wanted).parameters, B))
    if not cotangent.size:
        return zeros
    # The paper's recurrence has its derivatives in t from closed forms, which have no adjoint here.
    marched = is_marched(settings, len(t)) or cotangent.shape[1] > 1
    parameters, B_bar = _dispatch(t, bounds, marching if marched else taylor, run, is_swamped, zeros)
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


def _is_swamped(settings: Settings, t: Times, op: Linear, bounds: Bounds, given: Array, result: Array) -> Array:
    """Whether vectors of the given sizes avoided f's growth, so that Chebyshev's rounding may exceed the result."""
    assert bounds.interval is not None
    peak = growth(settings.function, bounds.interval, t)[:, None]
    lost = jnp.where(result < jnp.inf, peak + jnp.log(given) - jnp.log(jnp.where(given > 0, result, 1)), jnp.inf)
    return jnp.any(jnp.minimum(lost, peak) > swamping(settings.function, bounds.interval, t, op.size)[:, None])


def _dispatch(
    t: Times,
    bounds: Bounds,
    taylor_kernel: ModuleType,
    run: Callable[..., Any],
    is_swamped: Callable[[Any], Array],
    zeros: Any,
) -> Any:
    """Only a first derivative can be judged by its size. Any other counts as swamped wherever it might be."""
    if bounds.interval is None:
        return run(taylor_kernel, t, bounds.norms)
    if bounds.norms is None:
        return run(chebyshev, t, bounds.interval)

    def run_if(chosen: Array, kernel: ModuleType, bound: Any, otherwise: Any) -> Any:
        # Under vmap a lane that has not chosen the kernel still takes part: t = 0 keeps it brief.
        return when(chosen, lambda _: run(kernel, jnp.where(chosen, t, 0), bound), otherwise)

    result = run_if(bounds.by_chebyshev, chebyshev, bounds.interval, zeros)
    swamped = when(bounds.taylor_stands_by, lambda _: is_swamped(result), jnp.bool(False))
    return run_if(~bounds.by_chebyshev | swamped, taylor_kernel, bounds.norms, result)
