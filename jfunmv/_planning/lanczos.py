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
_SECTIONS = 16


class Lanczos(NamedTuple):
    steps: Int[Array, ""]
    exhausted: Bool[Array, ""]  # the Krylov space is invariant, or MAX_STEPS is reached
    previous: Inexact[Array, "1 n"]  # times its coupling: XLA would copy a vector that only moves
    current: Inexact[Array, "1 n"]
    diagonal: Float[Array, " max_steps"]
    coupling: Float[Array, " max_steps+1"]  # coupling[j] joins vectors j − 1 and j


def _unit_probe(op: Linear, seed: int) -> Array:
    v = op.probe(seed)
    return v / op.norm(v[0])


def look(op: Linear) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Return, from two products, whether the operator is self-adjoint, and a rough positive size."""
    v, w = _unit_probe(op, 0), _unit_probe(op, 1)
    av, aw = lax.map(op.apply, jnp.stack([v, w]))
    peak = jnp.abs(av).max()
    size = jnp.where(peak > 0, peak * op.norm(av[0] / jnp.where(peak > 0, peak, 1)), 1)
    return jnp.abs(op.inner(w, av) - op.inner(aw, v))[0] <= 64 * unit_roundoff(op.dtype) * size, size


def begin(op: Linear) -> Lanczos:
    v, zeros = _unit_probe(op, 2), jnp.zeros(MAX_STEPS + 1, op.real_dtype)
    return Lanczos(jnp.int32(0), jnp.bool(False), jnp.zeros_like(v), v, zeros[1:], zeros)


def extend(op: Linear, size: Array, state: Lanczos, steps: Array) -> Lanczos:
    """Run the recurrence on A/size, whose squares cannot overflow, until it has that many steps."""
    negligible = 4 * unit_roundoff(op.dtype)

    def step(state: Lanczos) -> Lanczos:
        k = state.steps
        w = op.apply(state.current) * (1 / size) - state.previous
        alpha = op.inner(state.current[0], w[0]).real
        w = w - alpha * state.current
        beta = jnp.maximum(op.norm(w[0]), negligible)
        exhausted = ~(beta > negligible) | (k + 1 == MAX_STEPS)
        diagonal, coupling = state.diagonal.at[k].set(alpha), state.coupling.at[k + 1].set(beta)
        return Lanczos(k + 1, exhausted, beta * state.current, w * (1 / beta), diagonal, coupling)

    return lax.while_loop(lambda state: (state.steps < steps) & ~state.exhausted, step, state)


def spectral_ends(state: Lanczos, risk: Array) -> Float[Array, " 4"]:
    """Return lo, hi, inner_lo and inner_hi. Each outer bound fails with a probability near `risk`."""
    dtype = state.diagonal.dtype
    side = np.array([-1, 1, -1, 1], dtype)[:, None]  # the lower end of A is the upper end of −A
    needed = np.array([1, 1, 0, 0], dtype)[:, None] * float(state.current.size) / risk**2

    def is_beyond(x: Array) -> Array:
        def step(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            # The pivots of xI − T are βⱼ₊₁·pⱼ₊₁/pⱼ: all are positive beyond the last Ritz value.
            pivot, p, total = carry
            pivot = x - side * state.diagonal[j] - state.coupling[j] ** 2 / pivot
            positive, pivot = pivot > 0, jnp.where(pivot > 0, pivot, 1)
            p = jnp.minimum(p * pivot / state.coupling[j + 1], 1e18)
            return pivot, p, jnp.where(positive, total + p * p, -jnp.inf)

        return lax.fori_loop(jnp.int32(0), state.steps, step, (jnp.ones_like(x),) * 3)[2] > needed

    def narrow_down(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        left, width = bracket[0], bracket[1] / _SECTIONS
        inside = ~is_beyond(left + width * np.arange(1, _SECTIONS, dtype=dtype))
        return left + width * inside.sum(axis=1, keepdims=True, dtype=dtype), width

    def is_coarse(bracket: tuple[Array, Array]) -> Array:
        # The search must add little to the doubt between inner and outer bounds, and settle the inner ones' signs.
        (outer, inner), width = bracket[0].reshape(2, 2), bracket[1]
        return width > jnp.maximum(finest, jnp.minimum((outer - inner) / 256, jnp.abs(inner) / 16).min())

    taken = lax.iota(jnp.int32, MAX_STEPS) < state.steps
    left = jnp.where(taken, side * state.diagonal, -jnp.inf).max(axis=1, keepdims=True)
    finest = max(unit_roundoff(dtype), 1e-9) * state.coupling.max()
    # At the bracket's far end each step multiplies p by 30 or more, which suffices after six steps.
    left, width = lax.while_loop(is_coarse, narrow_down, (left, 32 * state.coupling.max()))
    slack = width + 16 * unit_roundoff(dtype) * jnp.abs(left).max()
    return (side * (left + np.array([1, 1, -1, -1], dtype)[:, None] * slack))[:, 0]
