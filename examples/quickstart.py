"""Pluck a string, and ask how its later shape depends on the wave speed."""

import jax
import jax.numpy as jnp

import jfunmv

x = jnp.linspace(0, 1, 1001)[1:-1]
pluck = jnp.exp(-(((x - 0.3) / 0.05) ** 2))


def height(speed: float, t: float) -> jax.Array:
    """The string's height at x = 1/2."""
    A = jfunmv.as_operator(lambda u: -((1000 * speed) ** 2) * jnp.diff(u, 2, prepend=0, append=0), hermitian=True)
    return jfunmv.wave(t, A, pluck, 0)[0][499]


if __name__ == "__main__":
    value, slope = jax.value_and_grad(height)(1.0, 0.18)
    travelled = (0.2 - 0.18) / 0.05
    exact = jnp.exp(-(travelled**2)) / 2
    print(f"height at x = 0.5, t = 0.18: {value:.3f} (d'Alembert: {exact:.3f})")
    print(f"its derivative in the speed: {slope:.3f} (d'Alembert: {exact * 2 * travelled * 0.18 / 0.05:.3f})")
