"""The first derivative in A, in forward mode. In the modes it is Σⱼ f[λᵢ, λⱼ]·Eᵢⱼ·bⱼ, for a change E."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Outputs, Times, contract, matmul, total
from jfunmv._core.loops import in_slabs
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.basis import Basis, factors_of
from jfunmv._kernels.eigen.differences import close_pairs, divided, jet_at, sizes_of, step_for
from jfunmv._operators.factors import from_lines, lines

_DIFFERENCES_AT_ONCE = 2**17


def first_order_term(call: Call, basis: Basis, t: Times, growth: Int[Array, "times 1"], b: Array) -> Outputs:
    """Return coordinates that are 0, and whose derivative in A is that of the outputs'."""
    x, step = basis.values, lax.stop_gradient(step_for(call, basis))
    jet = jet_at(call, t, x, growth, step)
    samples = jnp.stack([*jet, sizes_of(jet, x, step)])
    b = jnp.broadcast_to(b, (*samples.shape[1:-1], *b.shape[-2:]))

    def along_axis(axis: int, A: Array) -> Outputs:
        values, X, duals = basis.axes[axis]
        change, gaps = matmul(matmul(X.T, A - lax.stop_gradient(A)), duals).T, values[:, None] - values
        of_f, of_b = lines(basis.grid, axis, samples), jnp.moveaxis(lines(basis.grid, axis, b), -3, -2)
        f, vectors = of_f.reshape(len(samples), -1, len(values)), of_b.reshape(-1, *of_b.shape[-2:])

        def at_lines(chosen: Int[Array, " lines"]) -> Array:
            *parts, sizes = f[:, chosen]
            at_i, at_j = [part[:, :, None] for part in parts], [part[:, None] for part in parts]
            differences = divided(at_i, at_j, gaps, step, close_pairs(parts, sizes.real, gaps / step))
            return contract("lij,lcj->lci", differences * change, vectors[chosen])

        terms = in_slabs(at_lines, jnp.arange(len(vectors)), max(_DIFFERENCES_AT_ONCE // gaps.size, 1))
        return from_lines(basis.grid, axis, jnp.moveaxis(terms.reshape(of_b.shape), -2, -3))

    return total(along_axis(axis, factor.unit_images()) for axis, factor in enumerate(factors_of(call)))
