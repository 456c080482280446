"""The first derivative in reverse mode.

With b and g the coordinates of a column and of its cotangent, that of X⁻¹AX is Σ gᵢ·f[λᵢ, λⱼ]·bⱼ. The divided
difference is linear in f, f′ and f″ at each of the two eigenvalues. So each of those takes one matrix product, and no
array has the shape (times, n, n).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jfunmv._core.arrays import Block, Outputs, add, matmul, narrow
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, magnitude, power_of_two, unscaled_outputs
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.basis import Basis, factors_of
from jfunmv._kernels.eigen.differences import Jet, close_pairs, divided, jet_at, sizes_of, step_for
from jfunmv._kernels.eigen.weights import (
    for_each_output,
    pull_back_samples,
    samples_at,
    summed_by_column,
    weighted,
)
from jfunmv._kernels.slabs import Slab, summed_over_slabs
from jfunmv._operators.factors import lines
from jfunmv._operators.linear import Varied


class _Sums(NamedTuple):
    """Sums over the outputs. The outer lists are for f and its derivatives."""

    by_column: list[Block]  # f·g
    parameters: list[Array]  # the cotangents of the observer's and of the function's own
    at_j: Any = None  # gᵢ·f(λⱼ)·bⱼ, for each axis
    typical: Any = None  # a mixture of the outputs' functions, in which each weighs as its cotangent does
    sizes: Any = None  # of its rounding


def pull_back(call: Call, varied: Varied, cotangent: Scaled, basis: Basis, growth: Array) -> tuple[list[Array], Block]:
    settings, x, step = call.settings, basis.values, step_for(call, basis)
    sizes = column_exponents(cotangent.mantissa) + cotangent.exponent + growth
    exponent = settings.by_group(sizes).max(axis=1).ravel()
    shifts = cotangent.exponent + growth - settings.for_each_time(exponent, len(call.t))
    units, b = Gradient.zero([]).making_room(Scaled(basis.coordinates(call.B.mantissa), call.B.exponent), exponent)
    weights = power_of_two((sizes + call.for_each_time(call.B.exponent)).max(axis=1) - units.exponent, x.dtype)
    is_in_a = not all(varied.in_function)

    def sums_of(t: Array, given: Outputs, growth: Array, weights: Array) -> _Sums:
        jet = jet_at(call, t, x, growth, step) if is_in_a else [samples_at(call, t, x, growth)]
        terms = [weighted(f, for_each_output(settings, b, len(t))) for f in jet]
        _, unread = jax.vjp(
            lambda parameters, y: basis.read(varied.build(parameters), y), varied.parameters, terms[0].astype(b.dtype)
        )
        parameters, g = unread(given)
        if any(varied.in_function):
            parameters = add(
                parameters, pull_back_samples(call, varied, t, x, g * for_each_output(settings, b, len(t)))
            )
        sums = _Sums([summed_by_column(settings, f, g) for f in jet], parameters)
        if not is_in_a:
            return sums
        shares = _shares(weights, given).ravel()
        *typical, sizes = (matmul(shares, f.reshape(len(shares), -1)) for f in (*jet, sizes_of(jet, x, step)))
        return sums._replace(at_j=[basis.pairings(g, part) for part in terms], typical=typical, sizes=sizes.real)

    def of_slab(slab: Slab) -> _Sums:
        given = unscaled_outputs(Scaled(slab.of(cotangent.mantissa), slab.of(shifts)))
        return sums_of(slab.of(call.t), given, slab.of(growth), slab.of(weights))

    sums = summed_over_slabs(settings, call.t, b, of_slab)
    B_bar = ldexp(basis.coordinates_transposed(sums.by_column[0]), exponent[:, None])
    parts = add(sums.parameters, _in_a(call, varied, basis, sums, b, step)) if is_in_a else sums.parameters
    return units._replace(parts=parts).unscaled(), B_bar


def _shares(of_times: Array, given: Outputs) -> Array:
    """Return a weight without structure for each output, which is 0 for one that has no cotangent."""
    sizes = magnitude(lax.stop_gradient(given)).max(axis=(3, 4))
    largest = sizes.max(axis=(1, 2), keepdims=True)
    return of_times[:, None, None] * _unlike(sizes.shape, sizes.dtype) * sizes / jnp.where(largest > 0, largest, 1)


def _unlike(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return weights between 1 and 2 that follow no pattern. As constants they compile to nothing."""
    return np.random.default_rng(0).uniform(1, 2, shape).astype(dtype)


def _in_a(call: Call, varied: Varied, basis: Basis, sums: _Sums, b: Block, step: Array) -> list[Array]:
    at_i = [basis.pairings(part, b) for part in sums.by_column]

    def matrices(parameters: list[Array]) -> list[Array]:
        return [factor.unit_images() for factor in factors_of(call, varied.build(parameters))]

    def cotangent(axis: int, A: Array) -> Array:
        values, X, duals = basis.axes[axis]
        gaps = values[:, None] - values
        is_close = close_pairs(*_over_other_axes(basis, axis, sums.typical, sums.sizes), gaps / step)
        in_modes = divided([part[axis] for part in at_i], [part[axis] for part in sums.at_j], gaps, step, is_close)
        return narrow(matmul(matmul(X, in_modes.T), duals.T), A.dtype)

    factors, to_parameters = jax.vjp(matrices, varied.parameters)
    return to_parameters([cotangent(axis, A) for axis, A in enumerate(factors)])[0]


def _over_other_axes(basis: Basis, axis: int, typical: Jet, sizes: Array) -> tuple[Jet, Array]:
    if len(basis.axes) == 1:
        return typical, sizes
    *typical, sizes = (lines(basis.grid, axis, part) for part in (*typical, sizes))
    shares = jnp.asarray(_unlike(sizes.shape[:1], sizes.dtype))
    return [matmul(shares, part) for part in typical], matmul(shares, sizes)
