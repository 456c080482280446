"""Derivatives in t of the outputs at one time, from the function's system, at one or two products each.

With Fₖ for the output with k integrals, the parts of the system are tᵏFₖ, and Leibniz's rule gives their
derivatives. The system's rows give F₀′ as it is. For k > 0 they give (tᵏFₖ)′ = tᵏ⁻¹Fₖ₋₁, which solved
for Fₖ′ cancels at short times. There the series of Fₖ is differentiated instead.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, powers, total, with_t_derivatives
from jfunmv._core.loops import when
from jfunmv._functions.base import Function
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.series import Progress, Series
from jfunmv._operators.linear import Linear

_SHORT_TIME_TERMS = 12  # of a series in X², enough for |t|·‖X‖ ≤ 1 and its derivatives


def with_derivatives(
    function: Function, t: Array, op: Linear, B: Block, norms: Norms, value: Array, t_order: int
) -> Array:
    """Stack the outputs and their first `t_order` derivatives. t is a scalar, or has a row for each column."""
    assert function.system is not None
    derivatives, short = [value], jnp.abs(t) * norms.scale <= 1

    def part(f: int, r: int) -> Block:
        k = function.outputs[f].integrals
        return total(
            math.comb(r, j) * math.perm(k, j) * t ** (k - j) * derivatives[r - j][f] for j in range(min(r, k) + 1)
        )

    def of_quotient(f: int, r: int) -> Block:
        solved = (derivatives[r][f - 1] - (r + function.outputs[f].integrals) * derivatives[r][f]) / jnp.where(
            short, 1, t
        )

        def mended(solved: Block) -> Block:
            return jnp.where(short, _from_series(function, f, jnp.where(short, t, 0), op, B, norms, r + 1), solved)

        return when(short.any(), mended, solved)

    for r in range(t_order):
        rows = function.system.generator(op.apply, 1, [part(f, r) for f in range(len(value))])
        derivatives.append(
            jnp.stack([of_quotient(f, r) if out.integrals else rows[f] for f, out in enumerate(function.outputs)])
        )
    return jnp.stack(derivatives)


def _from_series(function: Function, f: int, t: Array, op: Linear, B: Block, norms: Norms, t_order: int) -> Block:
    degree = _SHORT_TIME_TERMS + t_order
    count = function.stride * degree + 1
    weights = with_t_derivatives(lambda t: powers(t * norms.scale, function.exponents(count)), t.ravel(), t_order)
    weights = (weights[:, -1] * jnp.asarray(function.maclaurin(count)[f], t.dtype)).T.reshape(count, *t.shape)
    scales = jnp.full(count, (1 / norms.scale) ** (2 // function.stride))
    terms = Series(scales, weights, function.stride, jnp.int32(degree))
    return series.evaluate(terms, op.apply, B, Progress.start(len(B))).total
