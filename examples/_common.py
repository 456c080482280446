"""What the examples share: a training loop with a progress bar, and figures of one size."""

import pathlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from matplotlib.figure import Figure
from tqdm import trange


def minimise(
    loss: Callable[[Any], jax.Array], parameters: Any, optimiser: optax.GradientTransformation, iterations: int
) -> tuple[Any, np.ndarray]:
    """Return the fitted parameters, and the loss at each iteration."""

    @eqx.filter_jit
    def step(parameters: Any, state: optax.OptState) -> tuple[Any, optax.OptState, jax.Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(parameters, updates), state, value

    state, history = optimiser.init(eqx.filter(parameters, eqx.is_inexact_array)), []
    for _ in (progress := trange(iterations, desc="training")):
        parameters, state, value = step(parameters, state)
        history.append(float(value))
        progress.set_postfix(loss=f"{value:.2e}", refresh=False)
    return parameters, np.array(history)


def panels(count: int) -> tuple[Figure, Any]:
    return plt.subplots(1, count, figsize=(9, 3.1), layout="constrained")


def plot_history(axes: Any, history: np.ndarray, label: str) -> None:
    axes.semilogy(history)
    axes.set(xlabel="iteration", ylabel=label, title="Training")


def save(figure: Figure, path: pathlib.Path | str) -> None:
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"saved {path}")
