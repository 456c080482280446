"""Find where a structure has lost stiffness, and how it is damped, from what a few sensors record of one blow.

The model is M y″ + (αM + βK) y′ + K y = f·s(t). Give Matrix Market files for K and M, such as lund_a.mtx and
lund_b.mtx, or none for a membrane. The records are simulated, with noise, from a damaged copy.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

import jfunmv
from _common import minimise_by_lbfgs, panels, save
from _structures import Structure, from_matrices, membrane, read

SAMPLES, PERIODS, NOISE = 240, 2, 0.005  # PERIODS of the lowest mode; NOISE as a share of the records' size


def recorder(structure: Structure, lowest: float) -> Callable[[jax.Array], jax.Array]:
    """Return the map from the logarithms of the field, of α and of β to the sensors' records."""
    K = jfunmv.as_operator(sum(abs(part) for part in structure.parts), hermitian=True)
    entries = np.array([part[tuple(map(np.asarray, K.indices))] for part in structure.parts])
    M, dt = jfunmv.as_operator(structure.M), PERIODS * 2 * np.pi / lowest / SAMPLES
    times = dt * np.arange(SAMPLES + 1)
    pulse = np.sin(np.pi * np.minimum(np.arange(SAMPLES) / 24, 1)) ** 2
    blow = jfunmv.Load(jfunmv.as_operator(K, mass=M).solve_mass(structure.load), pulse, dt)

    def records(logarithms: jax.Array) -> jax.Array:
        field, (alpha, beta) = jnp.exp(logarithms[:-2]), jnp.exp(logarithms[-2:])
        A = jfunmv.as_operator(K.with_values(field @ entries), mass=M)
        damping = jfunmv.Rayleigh(alpha * lowest, beta / lowest)
        return jfunmv.wave(times, A, 0, 0, force=blow, damping=damping, observe=structure.sensors, tol=1e-6)[0]

    return records


def main(structure: Structure, iterations: int = 100, figure: str = "structural_modes.png") -> tuple[float, float]:
    """Return the largest relative errors of the field and of the damping."""
    squares = scipy.sparse.linalg.eigsh(sum(structure.parts).tocsc(), 1, structure.M.tocsc(), sigma=0)[0]
    lowest, rng = float(np.sqrt(squares[0])), np.random.default_rng(1)
    print(f"{len(structure.load)} unknowns, with a lowest frequency of {lowest / (2 * np.pi):.4g} Hz when sound")
    field = 1 + 0.03 * rng.normal(size=structure.controls)
    field[tuple(np.array(structure.controls) // 2)] = 0.7
    truth, guess = np.log([*field.ravel(), 0.08, 0.004]), np.log([*np.ones(field.size), 0.03, 0.01])

    records = jax.jit(recorder(structure, lowest))
    heard = np.asarray(records(truth))
    heard = heard + NOISE * heard.std(axis=0) * rng.normal(size=heard.shape)
    misfit = jax.jit(jax.value_and_grad(lambda x: jnp.mean(((records(x) - heard) / heard.std(axis=0)) ** 2)))
    found, _ = minimise_by_lbfgs(misfit, guess, iterations, [(-0.7, 0.7)] * field.size + [(-8, 0)] * 2)

    errors = abs(np.exp(found - truth) - 1)
    alpha, beta = np.exp([found[-2:], truth[-2:]]).T * [[lowest], [1 / lowest]]
    print(f"the field is within {errors[:-2].max():.1%}; its least value is {np.exp(found[:-2].min()):.3f}, for 0.7")
    print(f"α = {alpha[0]:.4g}, for {alpha[1]:.4g}; β = {beta[0]:.4g}, for {beta[1]:.4g}")
    draw(heard, records(guess), records(found), field, np.exp(found[:-2]).reshape(field.shape), figure)
    return float(errors[:-2].max()), float(errors[-2:].max())


def draw(
    heard: np.ndarray, before: jax.Array, after: jax.Array, field: np.ndarray, found: np.ndarray, path: str
) -> None:
    figure, axes = panels(1 + field.ndim)
    periods = np.linspace(0, PERIODS, len(heard))
    axes[0].plot(periods[::4], heard[::4, 0], "k.", markersize=4, label="recorded")
    axes[0].plot(periods, before[:, 0], "C1--", linewidth=1, label="first guess")
    axes[0].plot(periods, after[:, 0], "C0", label="fitted")
    axes[0].set(xlabel="time, in periods of the lowest mode", ylabel="displacement", title="One sensor")
    axes[0].margins(y=0.35)
    axes[0].legend(loc="lower center", ncols=2, fontsize=7)
    for i, (name, values) in enumerate({"True": field, "Recovered": found}.items()):
        if field.ndim == 1:
            axes[1].plot(np.linspace(0, 1, len(values)), values, ("ko", "C0")[i], label=name.lower())
            axes[1].set(xlabel="place among the unknowns", ylabel="relative stiffness", title="Stiffness")
            axes[1].legend()
        else:
            grid = np.linspace(0, 1, len(values))
            image = axes[1 + i].pcolormesh(grid, grid, values.T, shading="gouraud", vmin=0.65, vmax=1.1)
            axes[1 + i].set(title=f"{name} stiffness", aspect="equal")
    if field.ndim > 1:
        figure.colorbar(image, ax=axes[1:])
    save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="K.mtx M.mtx")
    files = parser.parse_args().files
    if len(files) not in (0, 2):
        parser.error("give two files, stiffness then mass, or none")
    jax.config.update("jax_enable_x64", True)
    try:
        model = from_matrices(*read(*files)) if files else membrane()
        jfunmv.as_operator(model.M, mass=model.M).solve_mass(model.load)  # the mass's faults, before a long run
    except (OSError, ValueError, jfunmv.FunmvError) as problem:
        parser.error(str(problem))
    main(model)
