"""Derivatives in A and B of any order, with the kernel and the bounds that delivered the value."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jfunmv._core.arrays import Block, Outputs, Times, peak_size, zeros_like
from jfunmv._core.codes import Code, first_of
from jfunmv._core.errors import gate
from jfunmv._core.lanes import in_lanes_where
from jfunmv._core.loops import when
from jfunmv._core.scaling import Scaled, normalised, unscaled_outputs
from jfunmv._kernels.base import Kernel, Planned, blank_outputs
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear, Varied
from jfunmv._solve.choose import kernels_of
from jfunmv._solve.outcome import Provenance


class Direction(NamedTuple):
    """A tangent or cotangent of the operator's arrays and of B, with None for a part that is zero."""

    operator: tuple[Array | None, ...]
    B: Block | None

    @property
    def moves_operator(self) -> bool:
        return any(part is not None for part in self.operator)


def push_forward(
    settings: Settings,
    t: Times,
    op: Linear,
    B: Block,
    provenance: Provenance,
    directions: Sequence[Direction],
    t_order: int,
) -> Outputs:
    """Return DᵏF[v₁, …, vₖ], where F(A, B) is the outputs."""
    order = sum(direction.moves_operator for direction in directions)
    first_order, fresh = len(directions) == 1, directions[0].B
    if first_order and not order:  # F is linear in B
        assert fresh is not None
        B, directions = fresh, ()

    def run(kernel: Kernel, t: Times, known: Planned) -> Outputs:
        def outputs(op: Linear, B: Block) -> Outputs:
            mantissa, exponents = kernel.apply(settings, t, op, normalised(B), known, t_order, order)
            return unscaled_outputs(Scaled(mantissa, exponents + _factors(provenance, exponents.shape)))

        return _along(directions, outputs)(op, B)

    def drowns(kernel: Kernel, known: Planned, tangent: Outputs) -> Array:
        if fresh is None or not first_order:
            return jnp.bool(not first_order)
        given = settings.for_each_time(peak_size(op.gauge(op.observe(fresh))), len(t))
        return kernel.drowns(settings, t, op, known.bounds, given, peak_size(op.gauge(tangent[:, 0]), axis=(1, 3)))

    zeros = blank_outputs(settings, t, op, B, t_order)
    return _dispatch(settings, t, provenance, run, drowns, zeros) if zeros.size else zeros


def pull_back(
    settings: Settings,
    t: Times,
    op: Linear,
    B: Block,
    provenance: Provenance,
    directions: Sequence[Direction],
    cotangent: Outputs,
    wanted: tuple[bool, ...],
) -> tuple[list[Array], Block]:
    """Return the gradient of ⟨cotangent, DᵏF[v₁, …, vₖ]⟩ in the wanted arrays of A, and in B."""
    order = sum(direction.moves_operator for direction in directions) + any(wanted)
    given = Scaled(cotangent, _factors(provenance, cotangent.shape[::3]))

    def run(kernel: Kernel, t: Times, known: Planned) -> tuple[list[Array], Block]:
        def gradient(op: Linear, B: Block) -> tuple[list[Array], Block]:
            return kernel.adjoint(settings, t, Varied(op, wanted), normalised(B), given, known, order)

        return _along(directions, gradient)(op, B)

    def drowns(kernel: Kernel, known: Planned, gradient: tuple[list[Array], Block]) -> Array:
        if directions:
            return jnp.bool(True)
        _, B_bar = gradient
        result = settings.for_each_time(peak_size(B_bar), len(t))
        return kernel.drowns(settings, t, op, known.bounds, peak_size(cotangent, axis=(1, 2, 4)), result)

    zeros = zeros_like((Varied(op, wanted).parameters, B))
    if not cotangent.size:
        return zeros
    parameters, B_bar = _dispatch(settings, t, provenance, run, drowns, zeros)
    # A failed call sends NaN back and takes few steps or none: the NaN must reach every entry.
    taint = settings.by_group(0 * cotangent.real).sum(axis=(1, 2, 3, 5)).ravel()
    if settings.floating:  # where B's cotangent overflows, what B really reaches has underflowed beside it
        taint += (0 * B_bar.real).sum(axis=1)
    return [part + taint.sum().astype(part.dtype) for part in parameters], B_bar + taint[:, None]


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


def _factors(provenance: Provenance, shape: tuple[int, ...]) -> Int[Array, "times columns"]:
    """The exponents of the factors that the value's outputs have."""
    return jnp.zeros(shape, jnp.int32) if provenance.exponents is None else -provenance.exponents


def _along(directions: Sequence[Direction], function: Callable[[Linear, Block], Any]) -> Callable[[Linear, Block], Any]:
    """Differentiate in forward mode, which JAX can do through any loop, once per direction."""
    if not directions:
        return function
    inner, direction = _along(directions[1:], function), directions[0]

    def derivative(op: Linear, B: Block) -> Any:
        varied = Varied(op, tuple(part is not None for part in direction.operator))
        tangents = [part for part in direction.operator if part is not None]
        if direction.B is None:
            return jax.jvp(lambda p: inner(varied.build(p), B), (varied.parameters,), (tangents,))[1]
        return jax.jvp(lambda p, B: inner(varied.build(p), B), (varied.parameters, B), (tangents, direction.B))[1]

    return derivative


def _dispatch(
    settings: Settings,
    t: Times,
    provenance: Provenance,
    run: Callable[..., Any],
    drowns: Callable[..., Array],
    zeros: Any,
) -> Any:
    """Run the kernel that delivered, and the next if it stands by and rounding has drowned the result.

    Only a first derivative can be judged by its size. Any other counts as drowned wherever it might be.
    """
    kernels = kernels_of(settings)
    tables = provenance.tables or (None,) * len(kernels)
    known = [Planned(bounds, jnp.bool(True), table) for bounds, table in zip(provenance.bounds, tables, strict=True)]
    if len(kernels) == 1:
        return run(kernels[0], t, known[0])

    def in_turn(place: int, result: Any, drowned: Array) -> Any:
        kernel, own, delivered = kernels[place], known[place], provenance.place == place
        # Under vmap a lane that has not chosen the kernel still takes part: t = 0 keeps it brief.
        chosen = delivered | drowned
        result = in_lanes_where(chosen, lambda: run(kernel, jnp.where(chosen, t, 0), own), result)
        if place + 1 == len(kernels):
            return result
        drowned = when(delivered & provenance.next_stands_by, lambda _: drowns(kernel, own, result), jnp.bool(False))
        return in_turn(place + 1, result, drowned)

    return in_turn(0, zeros, jnp.bool(False))
