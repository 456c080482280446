"""Inner and outer bounds on a Hermitian operator's spectrum, from the Lanczos recurrence.

Ritz values lie inside the spectrum. For the outside, let pⱼ be the Lanczos polynomials and γ the
start vector's component along an eigenvector for λ. Then γ²·Σ pⱼ(λ)² ≤ 1, so no eigenvalue lies
where the sum exceeds 1/γ². A vector without structure has γ < ε/√n with a probability near ε.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import unit_roundoff
from jfunmv._operators.linear import Linear

MAX_STEPS = 4096
SYMMETRY_PRODUCTS = 2
_ASYMMETRY, _BREAKDOWN, _RITZ_ERROR = 64, 4, 16  # what rounding explains, in units of u·‖A‖
_SECTIONS = 16  # of each bracket, in one round of the search
_FINEST = 1e-9  # of the spectrum's width: no degree gains from more
# At the first bracket's far end each step multiplies p by 30 or more, which suffices after six steps.
_FIRST_BRACKET = 32
_LARGEST_P = 1e18  # so that its square fits float32


class Lanczos(NamedTuple):
    """The recurrence runs on A/size, whose squares cannot overflow."""

    is_symmetric: Bool[Array, ""]
    size: Float[Array, ""]
    steps: Int[Array, ""]
    previous: Inexact[Array, "1 n"]  # times its coupling: XLA would copy a vector that only moves
    current: Inexact[Array, "1 n"]
    tridiagonal: Float[Array, "max_steps+1 2"]  # row j holds αⱼ₋₁, and the βⱼ that joins vectors j − 1 and j

    @classmethod
    def blank(cls, op: Linear) -> "Lanczos":
        zero, table = jnp.zeros((1, op.size), op.dtype), jnp.zeros((MAX_STEPS + 1, 2), op.real_dtype)
        return cls(jnp.bool(False), jnp.ones((), op.real_dtype), jnp.int32(0), zero, zero, table)

    @property
    def is_exhausted(self) -> Bool[Array, ""]:
        """Whether the Krylov space is invariant, or MAX_STEPS is reached."""
        broke_down = ~(self.tridiagonal[self.steps, 1] > _BREAKDOWN * unit_roundoff(self.size.dtype))
        return (self.steps > 0) & (broke_down | (self.steps == MAX_STEPS))


def test_symmetry(op: Linear, blank: Lanczos) -> Lanczos:
    """Find from two products whether the operator is self-adjoint, and its rough size; and take a start vector."""
    probes = jnp.concatenate([op.probe(seed) for seed in range(SYMMETRY_PRODUCTS + 1)])
    probes *= 1 / op.norm(probes)[:, None]
    images = op.apply(probes[:SYMMETRY_PRODUCTS])
    peak = jnp.abs(images).max()
    images *= 1 / jnp.where(peak > 0, peak, 1)
    vav, waw = op.inner(probes[SYMMETRY_PRODUCTS - 1 :: -1], images)
    norm = op.norm(images)[0]
    is_symmetric = jnp.abs(vav - waw.conj()) <= _ASYMMETRY * unit_roundoff(op.dtype) * norm
    return blank._replace(
        is_symmetric=is_symmetric, size=jnp.where(peak * norm > 0, peak * norm, 1), current=probes[-1:]
    )


def extend(op: Linear, run: Lanczos, steps: Array) -> Lanczos:
    """Run the recurrence until it has that many steps."""
    shrink, negligible = 1 / run.size, _BREAKDOWN * unit_roundoff(op.dtype)

    def step(run: Lanczos) -> Lanczos:
        w = op.apply(run.current) * shrink - run.previous
        alpha = op.inner(run.current[0], w[0]).real
        w = w - alpha * run.current
        beta = jnp.maximum(op.norm(w[0]), negligible)
        table = lax.dynamic_update_index_in_dim(run.tridiagonal, jnp.stack([alpha, beta]), run.steps + 1, 0)
        return run._replace(steps=run.steps + 1, previous=beta * run.current, current=w * (1 / beta), tridiagonal=table)

    return lax.while_loop(lambda run: (run.steps < steps) & ~run.is_exhausted, step, run)


class _Bracket(NamedTuple):
    near: Float[Array, "2 2 1"]  # as `Interval.extents`
    width: Float[Array, ""]


def extents(run: Lanczos, risk: Array) -> Float[Array, "2 2"]:
    """Return the outer and the inner extent, as columns. Each outer bound fails with a probability near `risk`."""
    dtype, (alphas, betas) = run.size.dtype, run.tridiagonal.T
    side = np.array([-1, 1], dtype)[:, None, None]  # the lower end of A is the upper end of −A
    needed = np.array([1, 0], dtype)[:, None] * float(run.current.size) / risk**2

    def is_beyond(x: Array) -> Array:
        def step(j: Array, carry: Array) -> Array:
            # The pivots of xI − T are βⱼ₊₁·pⱼ₊₁/pⱼ: all are positive beyond the last Ritz value.
            pivot, p, total = carry
            (_, beta), (alpha, next_beta) = lax.dynamic_slice_in_dim(run.tridiagonal, j, 2)
            pivot = x - side * alpha - beta**2 / pivot
            positive, pivot = pivot > 0, jnp.where(pivot > 0, pivot, 1)
            p = jnp.minimum(p * pivot / next_beta, _LARGEST_P)
            return jnp.stack([pivot, p, jnp.where(positive, total + p * p, -jnp.inf)])

        *_, total = lax.fori_loop(jnp.int32(0), run.steps, step, jnp.ones((3, *x.shape), dtype))
        return total > needed

    def narrow_down(bracket: _Bracket) -> _Bracket:
        width = bracket.width / _SECTIONS
        inside = ~is_beyond(bracket.near + width * np.arange(1, _SECTIONS, dtype=dtype))
        return _Bracket(bracket.near + width * inside.sum(axis=-1, keepdims=True, dtype=dtype), width)

    def is_coarse(bracket: _Bracket) -> Array:
        # The search must add little to the doubt between inner and outer bounds, and settle the inner ones' signs.
        outer, inner = bracket.near[:, 0], bracket.near[:, 1]
        wanted = jnp.minimum((outer - inner) / _SECTIONS**2, jnp.abs(inner) / _SECTIONS).min()
        return bracket.width > jnp.maximum(max(unit_roundoff(dtype), _FINEST) * betas.max(), wanted)

    rows = lax.iota(jnp.int32, MAX_STEPS + 1)
    start = jnp.where((rows > 0) & (rows <= run.steps), side * alphas, -jnp.inf).max(axis=-1, keepdims=True)
    near, width = lax.while_loop(
        is_coarse, narrow_down, _Bracket(jnp.tile(start, (1, 2, 1)), _FIRST_BRACKET * betas.max())
    )
    slack = width + _RITZ_ERROR * unit_roundoff(dtype) * jnp.abs(near).max()
    return run.size * (near[..., 0] + np.array([1, -1], dtype) * slack)
