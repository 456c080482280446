"""The divided differences f[λᵢ, λⱼ], of which a derivative in A is made (Daleckii and Krein).

Where two eigenvalues are close the quotient cancels, and two-point Hermite interpolation from f′ and f″ takes over.
It is taken wherever it agrees with the quotient up to the quotient's own rounding, so no scale of f need be known.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Times, largest, unit_roundoff, with_derivatives
from jfunmv._core.scaling import magnitude
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.basis import Basis
from jfunmv._kernels.eigen.weights import Samples, samples_at

Jet = Sequence[Array]  # f, step·f′ and step²·f″, or sums that are linear in them

_ROUNDING = 4  # of a sample, in units of u times its size
# A function may cancel inside, and keep only such a share of its digits. Then the quotient is off by far more than the
# last term of Hermite's formula.
_LEAST_DIGITS, _FAR_MORE = 2 / 3, 16


def step_for(call: Call, basis: Basis) -> Float[Array, ""]:
    """Return a unit of λ in which the function's derivatives stay within the range."""
    longest = largest(call.t)
    scale = (
        basis.radius
        if call.op.function is not None
        else 1 / (longest * longest if call.settings.function.root else longest)
    )
    return jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)


def jet_at(call: Call, t: Times, x: Array, growth: Int[Array, "times 1"], step: Array) -> list[Samples]:
    return jet_of(call, lambda x: samples_at(call, t, x, growth), x, step)


def jet_of(call: Call, sample: Callable[[Array], Array], x: Array, step: Array) -> list[Array]:
    """Where the second derivative of the call's function does not exist, the first alone serves."""
    f, slope, curvature = with_derivatives(sample, x, jnp.full_like(x, step), 2)
    return [f, slope, curvature if call.op.function is None else jnp.where(jnp.isfinite(curvature), curvature, 0)]


def sizes_of(jet: Jet, x: Array, step: Array) -> Array:
    """Return the scale of the samples' rounding, with that of their arguments."""
    return magnitude(jet[0]) + magnitude(jnp.where(x == 0, 0, jet[1]) * (x / step))


def divided(at_i: Jet, at_j: Jet, gaps: Array, step: Array, is_close: Array) -> Array:
    hermite = _hermite(at_i, at_j, gaps / step)[0] / step
    return jnp.where(is_close, hermite, (at_i[0] - at_j[0]) / jnp.where(is_close, 1, gaps))


def _hermite(at_i: Jet, at_j: Jet, gaps: Array) -> tuple[Array, Array]:
    """Return Hermite's estimate of the divided difference, and its last term."""
    last = gaps * (at_i[2] - at_j[2]) / 12
    return (at_i[1] + at_j[1]) / 2 - last, last


@jax.custom_jvp
def are_close(at_i: Jet, at_j: Jet, sizes: Array, gaps: Array) -> Bool[Array, "..."]:
    """The sizes are those of both samples together, and the gaps are in steps. j runs along the last axis."""
    (hermite, last), u = _hermite(at_i, at_j, gaps), unit_roundoff(gaps.dtype)
    misfit = magnitude(at_i[0] - at_j[0] - gaps * hermite)
    worst = u**_LEAST_DIGITS * magnitude(at_j[0]).max(axis=-1, keepdims=True)
    is_noise = (misfit <= worst) & (misfit > _FAR_MORE * magnitude(gaps * last))
    return (gaps == 0) | (misfit <= _ROUNDING * u * sizes) | is_noise


@are_close.defjvp
def _are_close_with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    """The tangent may vary where f does not, as where f is θ·g at θ = 0."""
    at_i, at_j, sizes, _ = tangents
    of_tangent = are_close(at_i, at_j, magnitude(at_i[0]) + magnitude(at_j[0]) + magnitude(sizes), primals[-1])
    both = are_close(*primals) & of_tangent
    return both, np.zeros(both.shape, jax.dtypes.float0)


def close_pairs(jet: Jet, sizes: Float[Array, "... n"], gaps: Float[Array, "n n"]) -> Bool[Array, "... n n"]:
    """`are_close`, for all pairs of one set of eigenvalues."""
    at_i, at_j = [part[..., :, None] for part in jet], [part[..., None, :] for part in jet]
    return are_close(at_i, at_j, sizes[..., :, None] + sizes[..., None, :], gaps)
