"""The sum Σ cₖ(t)·Tₖ(Y)B. The vectors do not depend on t, so one sweep serves any number of times."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import Block, Outputs, Times, contract, squared
from jfunmv._core.scaling import Scaled
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.blocks import FEW_OUTPUTS, Terms, over_blocks, over_slabs, over_steps
from jfunmv._kernels.chebyshev.coefficients import Expansion
from jfunmv._kernels.chebyshev.recurrences import Pair, Recurrence, recurrence_for
from jfunmv._operators.linear import Linear

# Inside the interval |Tₖ| ≤ 1. Growth beyond this means that the spectrum is not inside.
MAX_GROWTH = 100
_SLAB_ENTRIES = 2**21  # of the outputs that one matrix product adds to, which should stay in the cache
_FEWEST_TIMES = 16  # in a slab: a thinner matrix product is slow
_TRIAL_SEED = 3  # a vector that had no part in finding the interval


class Guard(NamedTuple):
    products: Int[Array, ""]  # per column
    squares: Float[Array, "norms columns"]  # the largest ‖Tₖ(Y)b‖²/‖b‖² seen, in each of `_squared_norms`

    @classmethod
    def unrun(cls, op: Linear, columns: int) -> "Guard":
        return cls(jnp.int32(0), jnp.zeros((1 + (op.weights is not None), columns), op.real_dtype))

    @property
    def holds(self) -> Array:
        """In the norm of the mass, where a self-adjoint operator cannot grow."""
        return self.squares[0] <= MAX_GROWTH**2

    @property
    def plain_square(self) -> Float[Array, " columns"]:
        """In the 2-norm, where light masses count in full."""
        return self.squares[-1]


def _squared_norms(op: Linear, x: Block) -> Array:
    squares = squared(x)
    return jnp.stack([squares] if op.weights is None else [squares * op.weights, squares]).sum(axis=-1)


class _Sweep(NamedTuple):
    vectors: Pair
    outputs: Outputs
    guard: Guard


def run(
    function: Function, t: Times, op: Linear, columns: Scaled, expansion: Expansion, t_order: int, order: int
) -> tuple[Scaled, Guard]:
    """It stops once the guard has failed for every column."""
    B, recurrence = columns.mantissa, recurrence_for(function, expansion)
    start = _squared_norms(op, B)
    start = 1 / jnp.where(start > 0, start, 1)

    def add_at_each_step(terms: Terms, vectors: Pair, outputs: Outputs) -> tuple[Pair, Outputs]:
        c = terms.coefficients(0, len(t))

        def term(j: Array | int, vectors: Pair) -> Outputs:
            return lax.dynamic_index_in_dim(c, j, 3, allow_negative_indices=False)[..., None] * vectors.T

        def step(j: Array, carry: tuple[Pair, Outputs]) -> tuple[Pair, Outputs]:
            vectors, outputs = carry
            vectors = recurrence.step(op.apply, terms.k + j, vectors)
            return vectors, outputs + term(j, vectors)

        in_fours = op.is_midsize_stencil and not order  # with tangents of A, XLA may repeat unrolled products
        return over_steps(terms.length, step, (vectors, outputs + term(0, vectors)), in_fours=in_fours)

    def add_in_the_end(terms: Terms, vectors: Pair, outputs: Outputs) -> tuple[Pair, Outputs]:
        def step(j: Array, carry: tuple[Pair, Array]) -> tuple[Pair, Array]:
            vectors, kept = carry
            vectors = recurrence.step(op.apply, terms.k + j, vectors)
            return vectors, lax.dynamic_update_index_in_dim(kept, vectors.T, j, 0)

        def add_slab(first: Array | int, c: Array, outputs: Outputs) -> Outputs:
            sums = lax.dynamic_slice_in_dim(outputs, first, len(c)) + contract("trfj,jcn->trfcn", c, kept)
            return lax.dynamic_update_slice_in_dim(outputs, sums, first, 0)

        vectors, kept = over_steps(
            terms.length, step, (vectors, jnp.broadcast_to(vectors.T, (terms.width + 1, *B.shape)))
        )
        slab = max(_SLAB_ENTRIES // math.prod(outputs.shape[1:]), _FEWEST_TIMES)
        return vectors, over_slabs(terms, expansion.degrees, B, slab, add_slab, outputs)

    def visit(terms: Terms, sweep: _Sweep) -> _Sweep:
        add = add_at_each_step if math.prod(sweep.outputs.shape[:3]) <= FEW_OUTPUTS else add_in_the_end
        vectors, outputs = add(terms, sweep.vectors, sweep.outputs)
        squares = jnp.maximum(sweep.guard.squares, _squared_norms(op, vectors.T) * start)
        return _Sweep(vectors, outputs, Guard(terms.k + terms.length, squares))

    zeros = jnp.zeros((len(t), t_order + 1, len(function.outputs), *B.shape), B.dtype)
    first = _Sweep(Pair(B, jnp.zeros_like(B)), zeros, Guard.unrun(op, len(B)))
    last = over_blocks(function, t, B, t_order, expansion, visit, first, healthy=lambda sweep: sweep.guard.holds.any())
    return Scaled(last.outputs, expansion.exponents(function, t)[:, None] + columns.exponent), last.guard


def last_vectors(recurrence: Recurrence, op: Linear, B: Block) -> Pair:
    first = Pair(B, jnp.zeros_like(B))
    return over_steps(recurrence.expansion.degree, lambda k, vectors: recurrence.step(op.apply, k, vectors), first)


def trial(function: Function, op: Linear, expansion: Expansion) -> Guard:
    """Test the interval on a vector without structure, as a derivative's vectors would."""
    x = op.probe(_TRIAL_SEED)
    last = last_vectors(recurrence_for(function, expansion), op, x)
    return Guard(expansion.degree, _squared_norms(op, last.T) / _squared_norms(op, x))
