"""Finite-element problems, and their exact responses as sums over the modes of a dense eigendecomposition."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import skfem
from skfem.models.poisson import laplace, mass


class Disc(NamedTuple):
    K: scipy.sparse.csr_array
    M: scipy.sparse.csr_array
    load: np.ndarray  # as it was assembled


def disc(refinements: int, element: type[skfem.Element] = skfem.ElementTriP1, *, is_fixed: bool = True) -> Disc:
    """A membrane of radius 1 with a consistent mass, and a load off its centre."""
    basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), element())
    kept = basis.complement_dofs(basis.get_dofs()) if is_fixed else np.arange(basis.N)
    K, M = (scipy.sparse.csr_array(form.assemble(basis)[kept][:, kept]) for form in (laplace, mass))
    x, y = basis.doflocs[:, kept]
    return Disc(K, M, M @ np.exp(-60 * ((x - 0.3) ** 2 + y**2)))


def ricker(samples: int, dt: float) -> np.ndarray:
    phase = (2 * np.pi * (dt * np.arange(samples) - 0.6)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def modal_response(
    K: Any, M: Any, times: Any, states: list[np.ndarray], force: np.ndarray, signal: Any, dt: float, damping: Any = None
) -> np.ndarray:
    """Return y, and y′ if `damping` is (α, β), at the times. The force is per unit of mass."""
    K, M = (scipy.sparse.csr_array(matrix).toarray() for matrix in (K, M))
    squares, modes = scipy.linalg.eigh(K, M)
    *states, force = (modes.conj().T @ M @ x for x in (*states, force))
    return response_of_modes(squares, times, states, force, signal, dt, damping) @ modes.T


def response_of_modes(
    squares: np.ndarray, times: Any, states: list[np.ndarray], force: np.ndarray, signal: Any, dt: float, damping: Any
) -> np.ndarray:
    """Each mode's state is joined by the signal and its slope, so that a piece of the signal is one small `expm`."""
    order = len(states)
    G, units = np.zeros((len(squares), order + 2, order + 2)), np.ones((len(squares), order + 2))
    G[:, range(order + 1), range(1, order + 2)] = 1
    G[:, order - 1, 0] = -squares
    if damping is not None:
        G[:, 1, 1], units[:, 1:] = -damping[0] - damping[1] * squares, np.sqrt(np.maximum(squares, 1))[:, None]

    def moved(x: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return units * np.einsum("nij,nj->ni", flow, x / units)

    G = G * units[:, None] / units[..., None]
    step, y, at_samples = scipy.linalg.expm(dt * G), np.stack(states, axis=1), []
    for line in zip(signal, np.diff(signal, append=signal[-1]) / dt, strict=True):
        at_samples.append(np.concatenate([y, np.outer(force, line)], axis=1))
        y = moved(at_samples[-1], step)[:, :order]

    def at(t: Any) -> np.ndarray:
        piece = int(np.clip(np.floor(np.real(t) / dt + 1e-9), 0, len(signal) - 1))
        x = at_samples[piece] * ([1] * (order + 1) + [np.real(t) >= 0])
        return (x if t == piece * dt else moved(x, scipy.linalg.expm((t - piece * dt) * G)))[:, :order]

    return np.stack([at(t).T for t in times], axis=1)
