"""Recover a 2-D wave speed from what a ring of receivers hears.

The model is y″ + γy′ − c²Δy = source. With mass = 1/c², the operator c²Δ keeps a real spectrum.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfunmv
from _common import minimise, panels, plot_history, save


def main(side: int = 40, controls: int = 6, iterations: int = 120, figure: str = "wave_inversion.png") -> float:
    """Return the factor by which the error in the speed fell."""
    axis = np.linspace(-1, 1, side)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    absorption = 25 * np.clip((np.maximum(abs(x), abs(y)) - 0.7) / 0.3, 0, 1) ** 2
    ring = 0.66 * np.exp(2j * np.pi * np.arange(24) / 24)
    receivers = tuple(np.rint((part + 1) / 2 * (side - 1)).astype(int) for part in (ring.real, ring.imag))
    shots = np.array([np.exp(-(abs(x + 1j * y - place) ** 2) / 0.01) for place in ring[::8]])
    bumps = np.exp(-(((axis[:, None] - np.linspace(-0.45, 0.45, controls)) * (controls - 1) / 1.1) ** 2))

    def minus_laplacian(u: jax.Array) -> jax.Array:
        u = jnp.pad(u, 1)
        return (4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]) * ((side - 1) / 2) ** 2

    def traces(speed: jax.Array) -> jax.Array:
        A = jfunmv.as_operator(minus_laplacian, hermitian=True, mass=1 / speed**2)

        def record(shot: jax.Array) -> jax.Array:
            def ricker(t: jax.Array, _: jax.Array) -> jax.Array:
                phase = (6 * (t - 0.45)) ** 2
                return (1 - 2 * phase) * jnp.exp(-phase) * shot

            return jfunmv.integrate(
                A, ricker, jnp.zeros_like(shot), 0, 0.06, 36,
                filter="deuflhard", damping=absorption, save=lambda t, y, v: y[receivers], tol=1e-4,
            )  # fmt: skip

        return jax.vmap(record)(shots)

    def speed_of(weights: jax.Array) -> jax.Array:
        return 1 + bumps @ weights @ bumps.T

    def lens(place: complex) -> np.ndarray:
        return np.exp(-(abs(x + 1j * y - place) ** 2) / 0.07)

    true_speed = 1 + 0.15 * lens(0.15 + 0.1j) - 0.1 * lens(-0.2 - 0.15j)
    data = traces(true_speed)

    def misfit(weights: jax.Array) -> jax.Array:
        return jnp.sum((traces(speed_of(weights)) - data) ** 2) / jnp.sum(data**2)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, iterations, 0.1), b1=0.8, b2=0.99)
    weights, history = minimise(misfit, jnp.zeros((controls, controls)), optimiser, iterations)
    gain = float(np.linalg.norm(true_speed - 1) / np.linalg.norm(true_speed - speed_of(weights)))
    print(f"the error in the speed fell {gain:.0f}-fold, and the misfit from {history[0]:.1e} to {history[-1]:.1e}")

    drawing, axes = panels(3)
    for panel, speed, title in zip(axes, (true_speed, speed_of(weights)), ("True speed", "Recovered"), strict=False):
        image = panel.pcolormesh(x, y, speed, cmap="RdBu_r", vmin=0.85, vmax=1.15)
        panel.plot(ring.real, ring.imag, "k.", label="receivers")
        panel.plot(ring[::8].real, ring[::8].imag, "k*", markersize=11, label="sources")
        panel.set(xlabel="x", ylabel="y", title=title, aspect="equal")
    axes[0].legend(ncols=2, loc="lower center", fontsize=8, columnspacing=0.5, handletextpad=0, borderaxespad=0.1)
    drawing.colorbar(image, ax=axes[1], label="wave speed c", shrink=0.8)
    plot_history(axes[2], history, "relative misfit")
    save(drawing, figure)
    return gain


if __name__ == "__main__":
    main()
