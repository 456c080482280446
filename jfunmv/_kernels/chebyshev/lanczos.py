"""Inner and outer bounds on a Hermitian operator's spectrum, from the Lanczos recurrence.

Ritz values lie inside the spectrum. For the outside, let pⱼ be the Lanczos polynomials and γ the
start vector's component along an eigenvector for λ. Then γ²·Σ pⱼ(λ)² ≤ 1, so no eigenvalue lies
where the sum exceeds 1/γ². A vector without structure has γ < ε/√n with a probability near ε.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Block, unit_roundoff
from jfunmv._core.loops import Loop, while_left, with_short_loops
from jfunmv._operators.linear import Linear

FIRST_STEPS, _MAX_STEPS = 20, 4096  # the first are the fewest that give useful outer bounds
_ASYMMETRY, _OVERLAP_ROUNDING = 0.01, 100  # of a new vector along the last but one: as a share, and in units of u
_STEPS_IN_BLOCKS, _PADDED_STEPS = (20, 7), (8, 40, 320)
_BREAKDOWN, _RITZ_ERROR = 4, 16  # what rounding explains, in units of u·‖A‖
# At the first bracket's far end each step multiplies p by 30 or more, which suffices after six steps.
_FIRST_BRACKET = 34  # times the largest β or |α − α₀|
_SECTIONS, _ROUNDS = 16, {4: 7, 8: 9}  # of a bracket in each round; and the rounds, by the bytes of a number
_LARGEST_P = 1e18  # so that its square fits float32


class Lanczos(NamedTuple):
    """The recurrence runs on A/size, whose squares cannot overflow."""

    size: Float[Array, ""]
    steps: Int[Array, ""]
    is_invariant: Bool[Array, ""]  # the Krylov space
    is_symmetric: Bool[Array, ""]  # so far. Without that the recurrence only hints at A's size
    coupling: Float[Array, ""]  # the last β
    tridiagonal: Float[Array, "max_steps+1 2"]  # row j holds αⱼ₋₁, and the βⱼ that joins vectors j − 1 and j
    previous: Inexact[Array, "1 n"]  # times its coupling: XLA would copy a vector that only moves
    current: Inexact[Array, "1 n"]

    @classmethod
    def start(cls, op: Linear, size: Float[Array, ""], vector: Block) -> "Lanczos":
        table, unit = jnp.zeros((_MAX_STEPS + 1, 2), op.real_dtype), vector * (1 / op.norm(vector))
        size, no = jnp.where(size > 0, size, 1), jnp.bool(False)
        return cls(size, jnp.int32(0), no, ~no, jnp.zeros_like(size), table, jnp.zeros_like(unit), unit)

    @property
    def most_steps(self) -> Int[Array, ""]:
        return jnp.where(
            self.is_invariant, self.steps, jnp.where(self.is_symmetric, jnp.int32(_MAX_STEPS), FIRST_STEPS)
        )

    def extended(self, op: Linear, steps: Array) -> "Lanczos":
        """Run the recurrence until it has that many steps."""
        shrink, negligible = 1 / self.size, _BREAKDOWN * unit_roundoff(op.dtype)

        def step(run: Lanczos) -> Lanczos:
            w = op.apply(run.current) * shrink - run.previous
            alpha = op.inner(run.current, w)
            w = w - alpha * run.current
            beta, taken = jnp.maximum(op.norm(w), negligible), run.steps + 1
            row = jnp.where(np.array([True, False]), alpha, beta)
            table = lax.dynamic_update_index_in_dim(run.tridiagonal, row, taken, 0, allow_negative_indices=False)
            rounding = _OVERLAP_ROUNDING * unit_roundoff(op.dtype) * (1 + alpha * alpha + beta * beta)
            is_symmetric = run.is_symmetric & (
                jnp.abs(op.inner(run.previous, w)) <= _ASYMMETRY * run.coupling * beta + rounding
            )
            return Lanczos(
                run.size, taken, ~(beta > negligible), is_symmetric, beta, table, beta * run.current, w * (1 / beta)
            )

        return while_left(lambda run: jnp.minimum(steps, run.most_steps) - run.steps, step, self, _STEPS_IN_BLOCKS)

    def extents(self, n: int, risk: Array) -> Float[Array, "2 2"]:
        """Return the outer and the inner extent, as columns. Each outer bound fails with a probability near `risk`."""
        dtype, table = self.size.dtype, self.tridiagonal
        side, sign = np.array([[-1], [1]], dtype), np.array([1, -1], dtype)  # A's lower end is the upper end of −A
        needed = jnp.where((sign > 0) & ~self.is_invariant, (n / risk**2).astype(dtype), 0)
        centre, is_filled = table[1, 0], table[:, 1] > 0
        top = jnp.where(is_filled, jnp.maximum(jnp.abs(table[:, 0] - centre), table[:, 1]), 0).max()

        @jax.jit
        def step(x: Array, j: Array, carry: Array) -> Array:
            # The pivots of xI − T are βⱼ₊₁·pⱼ₊₁/pⱼ: all are positive beyond the last Ritz value.
            pivot, p, total = carry
            (_, beta), (alpha, next_beta) = lax.dynamic_slice_in_dim(table, j, 2, allow_negative_indices=False)
            pivot = x - side[..., None] * (alpha - centre) - beta**2 / pivot
            positive, pivot = pivot > 0, jnp.where(pivot > 0, pivot, 1)
            p = jnp.minimum(p * pivot / next_beta, _LARGEST_P)
            return jnp.stack([pivot, p, jnp.where(positive, total + p * p, -jnp.inf)])

        def narrow_down(over_steps: Loop, bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            near, width = bracket[0], bracket[1] * (1 / _SECTIONS)
            x = near[..., None] + width * np.arange(1, _SECTIONS, dtype=dtype)
            total = over_steps(functools.partial(step, x), np.ones((3, *x.shape), dtype))[-1]
            return (near + width * (~(total > needed[:, None])).sum(axis=-1, dtype=dtype), width), None

        def search(over_steps: Loop) -> tuple[Array, Array]:
            first = jnp.zeros((2, 2), dtype), _FIRST_BRACKET * top
            return lax.scan(functools.partial(narrow_down, over_steps), first, length=_ROUNDS[dtype.itemsize])[0]

        near, width = with_short_loops(self.steps, search, _PADDED_STEPS)
        slack = width + _RITZ_ERROR * unit_roundoff(dtype) * (jnp.abs(centre) + top)
        return self.size * (side * centre + near + sign * slack)
