"""A first look at an operator: whether it can be used, and what is known of it almost for free."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import is_complex, norm1, probe, unit_roundoff
from jfunmv._core.codes import Code
from jfunmv._core.functions import Family, Function
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix


class Survey(NamedTuple):
    code: Int[Array, ""]
    products: int
    lo: Float[Array, ""]  # Gershgorin's bounds on the real parts of the eigenvalues, or ∓∞
    hi: Float[Array, ""]
    shift: Inexact[Array, ""]  # the paper's μ
    fingerprint: Float[Array, " 2"]  # tells the operator that a plan was made for from others


def survey(function: Function, op: Linear) -> Survey:
    found = _survey_matrix(op, op.core) if isinstance(op.core, Matrix) else _survey_callable(function, op)
    shift = found.shift if op.hints.trace is None else op.hints.trace / op.size
    code = found.code
    if op.inverse_mass is not None:
        code = jnp.where(jnp.all((op.inverse_mass > 0) & (op.inverse_mass < jnp.inf)), code, Code.MASS_NOT_POSITIVE)
        code = jnp.where(jnp.isnan(op.inverse_mass).any(), Code.NONFINITE_INPUT, code)
    for hint in jax.tree.leaves(op.hints):
        code = jnp.where(jnp.isfinite(hint), code, Code.NONFINITE_INPUT)
    shift = shift.real.astype(op.dtype) if op.hermitian else shift
    return found._replace(code=code.astype(jnp.int32), shift=shift if function.shifts else jnp.zeros_like(shift))


def same_operator(first: Float[Array, " 2"], second: Float[Array, " 2"]) -> Array:
    """Compare two fingerprints, up to the rounding of different layouts and compilations."""
    return jnp.abs(first - second).max() <= 64 * unit_roundoff(first.dtype) * first[0]


def _fingerprint(magnitudes: Array, signed: Array) -> Array:
    return jnp.stack([magnitudes.mean(), (probe(signed.size, magnitudes.dtype)[0] * signed.real).mean()])


def _survey_matrix(op: Linear, matrix: Matrix) -> Survey:
    diagonal = op.over_mass(matrix.diagonal())
    row_sums = op.over_mass(matrix.map(jnp.abs).apply(jnp.ones((1, op.size), op.real_dtype))[0])
    radii = row_sums - jnp.abs(diagonal)
    ends = jnp.stack([(diagonal.real - radii).min(), (diagonal.real + radii).max()])
    # A Laplacian's bound is 0 up to rounding, and the square root is sensitive to its sign.
    lo, hi = jnp.where(jnp.abs(ends) <= 8 * unit_roundoff(op.dtype) * jnp.abs(ends).max(), 0, ends)
    code = jnp.where(jnp.isfinite(row_sums).all(), Code.OK, Code.NONFINITE_INPUT)
    return Survey(code, 0, lo, hi, diagonal.mean(), _fingerprint(row_sums, row_sums + diagonal))


def _survey_callable(function: Function, op: Linear) -> Survey:
    v, w = probe(op.size, op.dtype), probe(op.size, op.dtype, seed=1)
    factor = 1j if is_complex(op.dtype) else 1
    av, doubled, aw, mixed = jax.lax.map(op.apply, jnp.stack([v, -2 * v, w, v + factor * w]))[:, 0]
    size = norm1(av) + norm1(aw)
    # Doubling is exact in floating point, so that test is sharp. Sums round, perhaps coarsely.
    homogeneous = norm1(doubled + 2 * av) <= 16 * unit_roundoff(op.dtype) * size
    additive = norm1(mixed - av - factor * aw) <= 1e-2 * size
    finite = jnp.isfinite(size)
    code = jnp.where(finite, jnp.where(homogeneous & additive, Code.OK, Code.NOT_LINEAR), Code.NONFINITE_INPUT)

    # Unshifted, exp would lose the digits of a strong decay. Hutchinson's estimate of the trace
    # stands in for a declared one where it rises above its own noise.
    mean = (v[0] * av).sum() / (v * v).sum()
    noise = norm1(av - mean * v[0]) / op.size**1.5
    shift = jnp.where((function.family is Family.EXP) & (jnp.abs(mean) > 8 * noise), mean, 0)
    unbounded = jnp.full((), jnp.inf, op.real_dtype)
    return Survey(code, 4, -unbounded, unbounded, shift, _fingerprint(jnp.abs(av), aw))
