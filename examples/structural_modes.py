"""Load a structure suddenly, M y″ + K y = f, and read its modes from the response.

Give Matrix Market files for K and a diagonal M, such as bcsstk06.mtx and bcsstm06.mtx, or none
for a built-in tower.
"""

import argparse

import jax
import numpy as np
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse

import jfunmv
from _common import panels, save


def tower(floors: int = 60) -> tuple[scipy.sparse.sparray, np.ndarray]:
    """A shear building that grows lighter and softer towards the top."""
    drift = scipy.sparse.eye_array(floors) - scipy.sparse.eye_array(floors, k=-1)
    return drift.T @ scipy.sparse.diags_array(np.linspace(4e9, 1e9, floors)) @ drift, np.linspace(9e5, 4e5, floors)


def read(stiffness: str, mass: str) -> tuple[scipy.sparse.sparray, np.ndarray]:
    K, M = (scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False)) for path in (stiffness, mass))
    if M.shape != K.shape or M.count_nonzero() != np.count_nonzero(M.diagonal()):
        raise ValueError(f"{mass} must hold a diagonal matrix of shape {K.shape}.")
    if not np.all(M.diagonal() >= 0):
        raise ValueError(f"{mass} has a mass that is negative or not a number.")
    return condensed(K, M.diagonal())


def condensed(K: scipy.sparse.sparray, mass: np.ndarray) -> tuple[scipy.sparse.sparray, np.ndarray]:
    """Eliminate unknowns without mass, such as a frame's rotations. Unloaded, they follow the others at once."""
    heavy, light = np.flatnonzero(mass), np.flatnonzero(mass == 0)
    if not light.size:
        return K, mass
    if not heavy.size:
        raise ValueError("the structure has no mass.")
    print(f"eliminating {light.size} unknowns that have no mass")
    K = K.toarray()
    following = scipy.linalg.solve(K[np.ix_(light, light)], K[np.ix_(light, heavy)], assume_a="symmetric")
    reduced = K[np.ix_(heavy, heavy)] - K[np.ix_(heavy, light)] @ following
    return scipy.sparse.csr_array((reduced + reduced.T) / 2), mass[heavy]


def main(K: scipy.sparse.sparray, mass: np.ndarray, figure: str = "structural_modes.png") -> tuple[float, float]:
    """Return the errors of the response and of the lowest frequency, relative to a dense eigendecomposition."""
    print("solving the dense eigenproblem, as a check")
    squares, modes = scipy.linalg.eigh(K.toarray(), np.diag(mass))
    frequencies = np.sqrt(squares)
    load = 1e-3 * mass * (1 + np.linspace(0, 1, len(mass)))
    times = np.linspace(0, 16 * 2 * np.pi / frequencies[0], 1024)

    print(f"following {len(mass)} degrees of freedom to {len(times)} times")
    A = jfunmv.as_operator(K, mass=mass)
    result = jfunmv.wave(times, A, np.zeros_like(mass), 0, force=load / mass, report=True)
    response = np.asarray(result.value[0])
    modal = ((1 - np.cos(times[:, None] * frequencies)) * (load @ modes) / squares) @ modes.T
    error = float(np.linalg.norm(response - modal) / np.linalg.norm(modal))

    windowed = (response - response.mean(axis=0)) * np.hanning(len(times))[:, None]
    spectrum = np.linalg.norm(np.fft.rfft(windowed * np.sqrt(mass), 8 * len(times), axis=0), axis=1)
    hertz = np.fft.rfftfreq(8 * len(times), times[1])
    lowest = hertz[scipy.signal.find_peaks(spectrum, height=0.05 * spectrum.max())[0][0]]
    exact = frequencies / (2 * np.pi)
    print(f"{result.stats.matvecs[0]} products; the response differs from eigh(K, M)'s by {error:.1e}")
    print(f"lowest frequency {lowest:.4g} Hz, against eigh's {exact[0]:.4g} Hz")

    drawing, axes = panels(2)
    watched = abs(response).max(axis=0).argmax()
    axes[0].plot(times[:400], response[:400, watched], label="jfunmv")
    axes[0].plot(times[:400:6], modal[:400:6, watched], "k.", markersize=4, label="eigh(K, M)")
    axes[0].set(xlabel="time (s)", ylabel=f"displacement of unknown {watched}", title="Response to a sudden load")
    shown = hertz < 8 * exact[0]
    axes[1].semilogy(hertz[shown], spectrum[shown] / spectrum.max(), label="jfunmv")
    axes[1].vlines(exact[exact < 8 * exact[0]], 1.5, 3, "k", linewidth=1, label="eigh(K, M)")
    axes[1].set(xlabel="frequency (Hz)", ylabel="relative amplitude", title="Its spectrum", ylim=(1e-7, 4))
    axes[0].margins(y=0.25)
    for panel in axes:
        panel.legend(loc="lower right", ncols=2)
    save(drawing, figure)
    return error, float(abs(lowest / exact[0] - 1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="K.mtx M.mtx")
    files = parser.parse_args().files
    if len(files) not in (0, 2):
        parser.error("give two files, stiffness then mass, or none")
    jax.config.update("jax_enable_x64", True)
    try:
        structure = read(*files) if files else tower()
    except (OSError, ValueError) as problem:
        parser.error(str(problem))
    main(*structure)
