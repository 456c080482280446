"""Train a second-order neural ODE on a graph: y″ + L(w)·y = g(y).

The edge weights w and the network g are learnt from trajectories. The stiff coupling is solved
exactly, so the step is set by g alone.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jfunmv
from _common import minimise, panels, plot_history, save

STEP, STEPS = 0.1, 16


class Oscillators(eqx.Module):
    log_weights: jax.Array
    force: Callable[[jax.Array], jax.Array]  # the same scalar function at every node


def main(nodes: int = 30, iterations: int = 600, figure: str = "graph_neural_ode.png") -> float:
    """Return the factor by which the error on unseen trajectories fell."""
    rng = np.random.default_rng(0)
    tails = np.tile(np.arange(nodes), 2)
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(2, nodes // 2, nodes)]) % nodes
    incidence = np.eye(nodes)[tails] - np.eye(nodes)[heads]
    pattern = jfunmv.as_operator(scipy.sparse.csr_array(incidence.T @ incidence), hermitian=True)
    rows, columns = pattern.indices
    entries_per_edge = incidence[:, rows] * incidence[:, columns]

    def simulate(model: Oscillators, starts: np.ndarray) -> jax.Array:
        laplacian = pattern.with_values(jnp.exp(model.log_weights) @ entries_per_edge)
        force = jnp.vectorize(model.force)
        return jfunmv.integrate(laplacian, lambda t, y: force(y), starts, 0, STEP, STEPS, filter="deuflhard")[0]

    truth = Oscillators(np.log(3) + 0.3 * rng.normal(size=len(tails)), lambda y: -4 * jnp.sin(1.5 * y))
    seen, unseen = rng.normal(size=(2, nodes, 6))  # each column starts one trajectory
    data, held_out = simulate(truth, seen), simulate(truth, unseen)

    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    untrained = Oscillators(jnp.full(len(tails), np.log(3), float), network)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, iterations, 0.05), b2=0.99)
    model, history = minimise(lambda m: jnp.mean((simulate(m, seen) - data) ** 2), untrained, optimiser, iterations)

    before, after = simulate(untrained, unseen), simulate(model, unseen)
    gain = float(jnp.linalg.norm(before - held_out) / jnp.linalg.norm(after - held_out))
    print(f"the error on unseen trajectories fell {gain:.0f}-fold")

    drawing, axes = panels(3)
    for run, style, label in ((held_out, "k-", "true"), (before, "C1:", "untrained"), (after, "C0o", "learnt")):
        axes[0].plot(STEP * np.arange(STEPS + 1), run[:, 0, 0], style, markersize=4, label=label)
    axes[0].set(xlabel="time", ylabel="y at node 0", title="An unseen trajectory")
    grid = jnp.linspace(-2, 2, 25)
    axes[1].plot(grid, truth.force(grid), "k-", grid, jax.vmap(model.force)(grid), "C0o", markersize=4)
    axes[1].set(xlabel="y", ylabel="g(y)", title="The force")
    axes[0].legend()
    plot_history(axes[2], history, "mean squared error")
    save(drawing, figure)
    return gain


if __name__ == "__main__":
    main()
