"""Learn a closure for the Kuramoto–Sivashinsky equation, u′ + u·uₓ + uₓₓ + uₓₓₓₓ = 0, on a grid that is too coarse.

The short waves that the grid lacks drain the others of energy. The closure stands in for them: a rate for each mode,
which joins A's eigenvalues, and a small network on the field. Both are trained through `evolve`, on a fine grid's runs.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfunmv
from _common import minimise, panels, plot_history, save

LENGTH, FINE, COARSE, STEP, STEPS, EVERY = 32.0, 64, 17, 0.25, 16, 4


class Closure(eqx.Module):
    rates: jax.Array
    network: eqx.nn.MLP

    def __call__(self, u: jax.Array) -> jax.Array:
        neighbours = jnp.stack([jnp.roll(u, shift) for shift in range(-3, 4)], axis=1)
        return jax.vmap(self.network)(neighbours)


def resampled(u: jax.Array, n: int) -> jax.Array:
    return jnp.fft.irfft(jnp.fft.rfft(u, norm="forward"), n, norm="forward")


def simulate(u: jax.Array, steps: int, rates: jax.Array | float = 0.0, flux: Callable = jnp.zeros_like) -> jax.Array:
    """Return the field at every unit of time."""
    n = len(u)
    k = 2 * np.pi * np.fft.rfftfreq(n, LENGTH / n)
    maps = {"to_modes": jnp.fft.rfft, "from_modes": lambda modes: jnp.fft.irfft(modes, n)}
    A, slope = jfunmv.diagonal(k**4 - k**2 + rates, **maps), jfunmv.diagonal(1j * k, **maps)

    def g(t: jax.Array, u: jax.Array) -> jax.Array:
        # On a grid twice as fine the square has no aliases.
        return slope @ (flux(u) - resampled(resampled(u, 2 * n) ** 2, n) / 2)

    return jfunmv.evolve(A, g, u, STEP, steps, save_every=EVERY)


def main(runs: int = 64, iterations: int = 300, figure: str = "kuramoto_sivashinsky.png") -> float:
    """Return by what factor the closure cuts the error of forecasts that it was not trained on."""
    noise = np.random.default_rng(0).normal(size=(runs + 32, FINE))
    fine = jax.jit(jax.vmap(lambda u: simulate(u - u.mean(), 480)))(noise)
    truth = resampled(fine[:, 100:], COARSE)  # by then the runs are chaotic
    seen, unseen = truth[32:, : STEPS // EVERY + 1], truth[:32]

    def forecast(closure: Closure, runs: jax.Array) -> jax.Array:
        return jax.vmap(lambda u: simulate(u, EVERY * (runs.shape[1] - 1), closure.rates, closure))(runs[:, 0])

    network = eqx.nn.MLP(7, "scalar", 32, 1, jax.nn.gelu, key=jax.random.key(0))
    silent = eqx.tree_at(lambda mlp: mlp.layers[-1].weight, network, replace_fn=jnp.zeros_like)
    untrained, optimiser = (
        Closure(jnp.zeros(COARSE // 2 + 1), silent),
        optax.adam(optax.cosine_decay_schedule(1e-2, iterations)),
    )
    trained, history = minimise(
        lambda closure: jnp.mean((forecast(closure, seen) - seen) ** 2), untrained, optimiser, iterations
    )

    without, closed = (eqx.filter_jit(forecast)(closure, unseen) for closure in (untrained, trained))
    errors = [np.sqrt(np.mean((x - unseen) ** 2, axis=(0, 2)) / np.mean(unseen**2)) for x in (without, closed)]
    gain = float(errors[0][10] / errors[1][10])
    print(f"at t = 10 the closure cuts the error from {errors[0][10]:.1%} to {errors[1][10]:.1%}")

    drawing, axes = panels(3)
    x = np.linspace(0, LENGTH, FINE, endpoint=False)
    for field, style, label in zip(
        (unseen, without, closed), ("k-", "C1--", "C0--"), ("true", "no closure", "closure"), strict=True
    ):
        axes[0].plot(x, resampled(field[0, -1], FINE), style, label=label)
    axes[0].set(xlabel="x", ylabel="u", title=f"An unseen run at t = {unseen.shape[1] - 1}")
    axes[0].set_ylim(top=5)
    axes[0].legend(fontsize="small", ncols=2, loc="upper center")
    for error, style, label in zip(errors, ("C1-", "C0-"), ("no closure", "closure"), strict=True):
        axes[1].plot(error, style, label=label)
    axes[1].set(xlabel="t", ylabel="relative error", title="Unseen forecasts")
    axes[1].legend()
    plot_history(axes[2], history, "mean squared error")
    save(drawing, figure)
    return gain


if __name__ == "__main__":
    main()
