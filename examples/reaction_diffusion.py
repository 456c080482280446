"""Learn the reaction r in u′ = κ·u″ + r(u) from noisy snapshots of a few runs.

On this grid an explicit solver would need steps below 0.001. `evolve` follows the diffusion exactly, and takes 0.1.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jfunmv
from _common import minimise_by_lbfgs, panels, plot_history, save

KAPPA, STEP, STEPS, EVERY, NOISE = 0.02, 0.1, 12, 3, 0.01


def true_reaction(u: jax.Array) -> jax.Array:
    return 4 * (1 - u * u) * (u - 0.2)


def network(weights: jax.Array, u: jax.Array) -> jax.Array:
    inner, bias, outer = weights.reshape(3, -1)
    return jnp.tanh(u[..., None] * inner + bias) @ outer


def main(cells: int = 200, iterations: int = 130, figure: str = "reaction_diffusion.png") -> float:
    """Return the largest error of the reaction on [−1, 1], over its largest value there."""
    x, rng = (np.arange(cells) + 0.5) / cells, np.random.default_rng(0)
    gradient = cells * scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells - 1, cells))
    A = KAPPA * jfunmv.as_operator(gradient.T @ gradient)  # the ends are insulated
    starts = 1.1 * np.tanh(np.cos(np.pi * np.outer(x, np.arange(4))) @ rng.normal(size=(4, 7)))  # a run in each column

    def simulate(reaction: Callable[[jax.Array], jax.Array], starts: np.ndarray) -> jax.Array:
        return jfunmv.evolve(A, lambda t, u: reaction(u), starts, STEP, STEPS, save_every=EVERY)

    truth = simulate(true_reaction, starts)
    seen = truth[..., 1:] + NOISE * rng.normal(size=truth[..., 1:].shape)

    @jax.jit
    @jax.value_and_grad
    def misfit(weights: jax.Array) -> jax.Array:
        return jnp.mean((simulate(functools.partial(network, weights), starts[:, 1:]) - seen) ** 2)

    weights, history = minimise_by_lbfgs(misfit, rng.normal(size=3 * 12) * np.repeat([2, 2, 0.1], 12), iterations)
    grid = jnp.linspace(-1, 1, 21)
    exact, learnt = true_reaction(grid), network(weights, grid)
    error = float(abs(learnt - exact).max() / abs(exact).max())
    print(f"the reaction is within {error:.1%} of its largest value")

    drawing, axes = panels(3)
    axes[0].plot(grid, exact, "k-", label="true")
    axes[0].plot(grid, learnt, "C0o", markersize=4, label="learnt")
    axes[0].set(xlabel="u", ylabel="r(u)", title="The reaction")
    axes[0].legend()
    axes[1].plot(x, truth[..., 0].T, "k-", linewidth=1)
    axes[1].plot(
        x, simulate(functools.partial(network, weights), starts)[..., 0].T, "C0o", markersize=3, markevery=cells // 20
    )
    axes[1].set(xlabel="x", ylabel="u", title="An unseen run, at five times")
    plot_history(axes[2], history, "mean squared error")
    save(drawing, figure)
    return error


if __name__ == "__main__":
    main()
