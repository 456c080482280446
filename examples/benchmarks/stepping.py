"""The wave equation by diffrax's adaptive steps, as a peer of `wave`."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

TIME = 100.0  # of the wave on a grid that several benchmarks solve


def by_diffrax(solver: diffrax.AbstractSolver, tolerance: float, op: Any, y0: jax.Array, t: Any) -> jax.Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, op: (state[1], -(op @ state[0]))), solver, 0 * t, t, None,
        (y0, jnp.zeros_like(y0)), op, stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
    ).ys[0][0]  # fmt: skip
