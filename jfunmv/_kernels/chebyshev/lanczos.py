"""Inner and outer bounds on a Hermitian operator's spectrum, from the Lanczos recurrence.

Ritz values lie inside the spectrum. For the outside, let pⱼ be the Lanczos polynomials and γ the
start vector's component along an eigenvector for λ. Then γ²·Σ pⱼ(λ)² ≤ 1, so no eigenvalue lies
where the sum exceeds 1/γ². A vector without structure has γ < ε/√n with a probability near ε.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import contract, unit_roundoff
from jfunmv._core.loops import Loop, while_left, with_short_loops
from jfunmv._core.stages import stage
from jfunmv._operators.linear import Linear

MAX_STEPS = 4096
_SYMMETRY_PRODUCTS = 2
_STEPS_IN_BLOCKS, _ROUNDS_IN_BLOCK, _PADDED_STEPS = (20, 7), 4, (8, 40, 320)
_ASYMMETRY, _BREAKDOWN, _RITZ_ERROR = 32, 4, 16  # what rounding explains, in units of u·‖A‖
_SECTIONS = 16  # of each bracket, in one round of the search
_FINEST = 1e-9  # of β₁, which is within the spectrum's width: no degree gains from more
# At the first bracket's far end each step multiplies p by 30 or more, which suffices after six steps.
_FIRST_BRACKET = 34  # times the largest α or β
_LARGEST_P = 1e18  # so that its square fits float32


class Projection(NamedTuple):
    """What the recurrence has found. It runs on A/size, whose squares cannot overflow."""

    is_symmetric: Bool[Array, ""]
    size: Float[Array, ""]  # 0 until symmetry has been tested
    steps: Int[Array, ""]
    tridiagonal: Float[Array, "max_steps+1 2"]  # row j holds αⱼ₋₁, and the βⱼ that joins vectors j − 1 and j

    @property
    def has_begun(self) -> Bool[Array, ""]:
        return self.size != 0

    @property
    def is_exhausted(self) -> Bool[Array, ""]:
        """Whether the Krylov space is invariant, or MAX_STEPS is reached."""
        beta = lax.dynamic_index_in_dim(self.tridiagonal, self.steps, keepdims=False, allow_negative_indices=False)[1]
        return (self.steps > 0) & (~(beta > _BREAKDOWN * unit_roundoff(beta.dtype)) | (self.steps == MAX_STEPS))

    @property
    def products(self) -> Int[Array, ""]:
        return self.steps + jnp.where(self.has_begun, jnp.int32(_SYMMETRY_PRODUCTS), 0)


class Lanczos(NamedTuple):
    projection: Projection
    previous: Inexact[Array, "1 n"]  # times its coupling: XLA would copy a vector that only moves
    current: Inexact[Array, "1 n"]


@stage(mappings=10)
def blank(op: Linear) -> Lanczos:
    zero, table = jnp.zeros((1, op.size), op.dtype), jnp.zeros((MAX_STEPS + 1, 2), op.real_dtype)
    return Lanczos(Projection(jnp.bool(False), jnp.zeros((), op.real_dtype), jnp.int32(0), table), zero, zero)


def begin(op: Linear, run: Lanczos) -> Lanczos:
    """Find from two products whether the operator is self-adjoint, and its rough size; and take a start vector."""
    probes, start = op.probe(np.arange(_SYMMETRY_PRODUCTS)), op.probe(_SYMMETRY_PRODUCTS)
    images = op.weighted(op.lumped().apply(probes))
    products = shards.summed(contract("in,jn->ij", op.weighted(probes).conj(), images))
    total = shards.summed(jnp.abs(images).sum())
    is_symmetric = jnp.abs(products[0, 1] - products[1, 0].conj()) <= _ASYMMETRY * unit_roundoff(op.dtype) * total
    size = jnp.where(total > 0, total * (1 / shards.whole(images.size)), 1)
    projection = run.projection._replace(is_symmetric=is_symmetric, size=size)
    return Lanczos(projection, run.previous, start * (1 / op.norm(start)))


def extend(op: Linear, run: Lanczos, steps: Array) -> Lanczos:
    """Run the recurrence until it has that many steps."""
    shrink, negligible = 1 / run.projection.size, _BREAKDOWN * unit_roundoff(op.dtype)

    def left(run: Lanczos) -> Array:
        return jnp.where(run.projection.is_exhausted, 0, steps - run.projection.steps)

    def step(run: Lanczos) -> Lanczos:
        w = op.apply(run.current) * shrink - run.previous
        alpha = op.inner(run.current, w)
        w = w - alpha * run.current
        beta, taken = jnp.maximum(op.norm(w), negligible), run.projection.steps + 1
        row = jnp.stack([alpha, beta])
        table = lax.dynamic_update_index_in_dim(run.projection.tridiagonal, row, taken, 0, allow_negative_indices=False)
        return Lanczos(run.projection._replace(steps=taken, tridiagonal=table), beta * run.current, w * (1 / beta))

    return while_left(left, step, run, _STEPS_IN_BLOCKS)


def extents(projection: Projection, n: Any, risk: Array) -> Float[Array, "2 2"]:
    """Return the outer and the inner extent, as columns. Each outer bound fails with a probability near `risk`."""
    dtype, table = projection.size.dtype, projection.tridiagonal
    side = np.array([-1, 1], dtype)[:, None, None]  # the lower end of A is the upper end of −A
    needed, top = np.array([1, 0], dtype)[:, None] * (n / risk**2).astype(dtype), jnp.abs(table).max()

    @jax.jit
    def step(x: Array, j: Array, carry: Array) -> Array:
        # The pivots of xI − T are βⱼ₊₁·pⱼ₊₁/pⱼ: all are positive beyond the last Ritz value.
        pivot, p, total = carry
        (_, beta), (alpha, next_beta) = lax.dynamic_slice_in_dim(table, j, 2, allow_negative_indices=False)
        pivot = x - side * alpha - beta**2 / pivot
        positive, pivot = pivot > 0, jnp.where(pivot > 0, pivot, 1)
        p = jnp.minimum(p * pivot / next_beta, _LARGEST_P)
        return jnp.stack([pivot, p, jnp.where(positive, total + p * p, -jnp.inf)])

    # A bracket is the near ends, shaped as `Interval.extents`, and the width.
    def narrow_down(over_steps: Loop, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, width = bracket[0], bracket[1] * (1 / _SECTIONS)
        x = near[..., None] + width * np.arange(1, _SECTIONS, dtype=dtype)
        is_beyond = over_steps(functools.partial(step, x), jnp.ones((3, *x.shape), dtype))[-1] > needed
        return near + width * (~is_beyond).sum(axis=-1, dtype=dtype), width

    @jax.jit
    def is_coarse(bracket: tuple[Array, Array]) -> Array:
        # The search must add little to the doubt between inner and outer bounds, and settle the inner ones' signs.
        near, width = bracket
        outer, inner = near.T
        wanted = jnp.minimum((outer - inner) / _SECTIONS, jnp.abs(inner)).min() / _SECTIONS
        return width > jnp.maximum(jnp.maximum(unit_roundoff(dtype) * top, _FINEST * table[1, 1]), wanted)

    # α₀ lies inside the spectrum.
    first = jnp.broadcast_to(side[..., 0] * table[1, 0], (2, 2)), _FIRST_BRACKET * top

    def search(over_steps: Loop) -> tuple[Array, Array]:
        return while_left(is_coarse, functools.partial(narrow_down, over_steps), first, [_ROUNDS_IN_BLOCK])

    near, width = with_short_loops(projection.steps, search, _PADDED_STEPS)
    slack = width + _RITZ_ERROR * unit_roundoff(dtype) * jnp.abs(near).max()
    return projection.size * (near + np.array([1, -1], dtype) * slack)
