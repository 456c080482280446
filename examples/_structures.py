"""Structures whose stiffness is a sum of parts: a membrane meshed with scikit-fem, or matrices from files."""

from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse


class Structure(NamedTuple):
    parts: list[scipy.sparse.csr_array]  # K is their sum, each times the stiffness field at its control point
    M: scipy.sparse.csr_array
    controls: tuple[int, ...]  # the shape of the grid of those points
    load: np.ndarray
    sensors: np.ndarray


def _hats(x: np.ndarray, count: int) -> np.ndarray:
    """Piecewise linear functions on [0, 1] that sum to 1."""
    return np.array([np.interp(x, np.linspace(0, 1, count), unit) for unit in np.eye(count)])


def membrane(cells: int = 20, controls: int = 4) -> Structure:
    """A square with fixed edges, of linear triangles with a consistent mass. It is struck off its centre."""
    import skfem
    from skfem.helpers import dot, grad
    from skfem.models.poisson import mass

    axis = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP1())
    inside = basis.complement_dofs(basis.get_dofs())

    def assembled(form: Any) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(form.assemble(basis)[inside][:, inside])

    def part(i: int, j: int) -> scipy.sparse.csr_array:
        def energy(u: Any, v: Any, at: Any) -> np.ndarray:
            return _hats(at.x[0], controls)[i] * _hats(at.x[1], controls)[j] * dot(grad(u), grad(v))

        return assembled(skfem.BilinearForm(energy))

    M, places = assembled(mass), np.array([1, 1j]) @ basis.doflocs[:, inside]
    ring = 0.5 + 0.5j + 0.35 * np.exp(2j * np.pi * np.arange(12) / 12)
    load, sensors = M @ np.exp(-100 * abs(places - 0.4 - 0.3j) ** 2), abs(places - ring[:, None]).argmin(axis=1)
    return Structure([part(*point) for point in np.ndindex(controls, controls)], M, (controls, controls), load, sensors)


def from_matrices(K: Any, M: Any, controls: int = 5) -> Structure:
    """With no geometry, the field runs along the unknowns, and weighs the columns of K's Cholesky factor."""
    try:
        factor = scipy.sparse.csr_array(scipy.linalg.cholesky(K.toarray(), lower=True))
    except scipy.linalg.LinAlgError:
        raise ValueError("the stiffness matrix must be positive definite: is the structure supported?") from None
    n, rng = M.shape[0], np.random.default_rng(0)
    parts = [factor @ scipy.sparse.diags_array(hat) @ factor.T for hat in _hats(np.linspace(0, 1, n), controls)]
    load = np.sqrt(M.diagonal()) * rng.normal(size=n)
    return Structure(parts, scipy.sparse.csr_array(M), (controls,), load, rng.permutation(n)[:24])


def read(stiffness: str, mass: str) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    K, M = (scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False), dtype=float) for path in (stiffness, mass))
    if M.shape != K.shape or K.shape[0] != K.shape[1]:
        raise ValueError(f"the matrices must be square and of one order; got shapes {K.shape} and {M.shape}.")
    for path, matrix in ((stiffness, K), (mass, M)):
        if not abs(matrix - matrix.T).max() <= 1e-12 * abs(matrix).max():
            raise ValueError(f"{path} must be finite and symmetric. If it holds one triangle, its header must say so.")
    return condensed((K + K.T) / 2, (M + M.T) / 2)


def condensed(K: scipy.sparse.csr_array, M: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, ...]:
    """Eliminate unknowns without mass, such as a frame's rotations. Unloaded, they follow the others at once."""
    has_mass = abs(M).sum(axis=1) > 0
    heavy, light = np.flatnonzero(has_mass), np.flatnonzero(~has_mass)
    if not light.size:
        return K, M
    if not heavy.size:
        raise ValueError("the structure has no mass.")
    print(f"eliminating {light.size} unknowns that have no mass")
    K = K.toarray()
    following = scipy.linalg.solve(K[np.ix_(light, light)], K[np.ix_(light, heavy)], assume_a="symmetric")
    reduced = K[np.ix_(heavy, heavy)] - K[np.ix_(heavy, light)] @ following
    return scipy.sparse.csr_array((reduced + reduced.T) / 2), M[heavy][:, heavy]
