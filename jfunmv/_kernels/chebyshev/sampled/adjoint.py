"""The cotangents of a sampled function's own arrays.

That of cₖ is ⟨cotangent, Tₖ(Y)B⟩, which a sweep forwards gives. Each table of them goes back through the samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Outputs, add, contract_by_group, narrow, zeros_like
from jfunmv._core.scaling import Scaled, unscaled_outputs
from jfunmv._kernels.chebyshev.recurrences import Pair, recurrence_for
from jfunmv._kernels.chebyshev.sampled.grid import Coefficients, Sampling
from jfunmv._kernels.chebyshev.sweep import kept_vectors
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear, Varied

_WIDTH = 16  # the observed vectors that are kept at a time


class _Advance(NamedTuple):
    k: Int[Array, ""]
    vectors: Pair


def pull_back_samples(
    settings: Settings, varied: Varied, columns: Scaled, cotangent: Outputs, sampling: Sampling
) -> tuple[list[Array], Pair]:
    """Also return the last vectors, for the mantissa of the columns."""
    op, B, recurrence = varied.operator, columns.mantissa, recurrence_for(settings.function, sampling)
    exponents = jnp.broadcast_to(settings.for_each_time(columns.exponent, len(cotangent)), cotangent.shape[::3])
    given = settings.by_group(unscaled_outputs(Scaled(cotangent, exponents)))

    def through_table(carry: tuple[_Advance, list[Array]]) -> tuple[_Advance, list[Array]]:
        start = carry[0].k

        def through_block(loop: tuple[_Advance, Coefficients]) -> tuple[_Advance, Coefficients]:
            (k, vectors), bars = loop
            length, j = jnp.minimum(_WIDTH, sampling.degree - k), lax.iota(jnp.int32, _WIDTH + 1)
            vectors, kept = kept_vectors(recurrence, op, vectors, recurrence.gain(k + 1), length, _WIDTH)
            more = contract_by_group("gtrfcn,jgcn->gtrfj", given, kept.reshape(len(j), len(given), *given.shape[-2:]))
            more = narrow(more, bars.dtype).reshape(*bars.shape[:3], len(j))
            more = jnp.where(j > 0, jnp.where(j <= length, more, 0), jnp.where(k == 0, more / 2, 0))
            more += lax.dynamic_slice_in_dim(bars, k - start, len(j), 3)
            return _Advance(k + length, vectors), lax.dynamic_update_slice_in_dim(bars, more, k - start, 3)

        end = jnp.minimum(start + sampling.length, sampling.degree)
        advance, bars = lax.while_loop(
            lambda x: x[0].k < end, through_block, (carry[0], jnp.zeros_like(sampling.first))
        )

        def pull_back(share: Callable[[Linear], Coefficients], gradient: list[Array]) -> list[Array]:
            return add(gradient, jax.vjp(lambda parts: share(varied.build(parts)), varied.parameters)[1](bars)[0])

        return advance, sampling.over_passes(start, True, pull_back, carry[1])

    first = _Advance(jnp.int32(0), Pair(B, jnp.zeros_like(B))), zeros_like(varied.parameters)
    last, gradient = lax.while_loop(lambda carry: carry[0].k < sampling.degree, through_table, first)
    return gradient, last.vectors
