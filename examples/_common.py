"""What the examples share: two ways to fit, with a progress bar, and figures of one size."""

import pathlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from matplotlib.figure import Figure
from tqdm import tqdm, trange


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


def minimise_by_lbfgs(
    with_gradient: Callable[[np.ndarray], tuple], start: np.ndarray, evaluations: int, bounds: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """For a few dozen parameters, where it is far quicker. Also return the least loss after each evaluation."""
    history, options = [], {"maxfun": evaluations - 1, "maxcor": 50, "gtol": 1e-7, "ftol": 1e-10}
    with tqdm(total=evaluations, desc="fitting") as progress:

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = with_gradient(x)
            history.append(float(value))
            progress.update()
            return history[-1], np.asarray(gradient, float)

        found = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, np.minimum.accumulate(history)


def panels(count: int) -> tuple[Figure, Any]:
    return plt.subplots(1, count, figsize=(9, 3.1), layout="constrained")


def plot_history(axes: Any, history: np.ndarray, label: str) -> None:
    axes.semilogy(history)
    axes.set(xlabel="iteration", ylabel=label, title="Training")


def save(figure: Figure, path: pathlib.Path | str) -> None:
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"saved {path}")
