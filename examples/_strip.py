"""A steel strip, 1 m by 5 cm, that is clamped at one end. Its quadratic elements make it very stiff."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

DEPTH = 0.05
BLOW, DT, DAMPING = np.r_[np.sin(np.linspace(0, np.pi, 11)) ** 2, np.zeros(590)], 0.46 / 600, (2.0, 1e-5)


class Strip(NamedTuple):
    K: scipy.sparse.csr_array
    M: scipy.sparse.csr_array
    load: np.ndarray  # upwards, at the tip
    sensors: np.ndarray  # of the upward motion, on the upper face
    shares: scipy.sparse.csr_array  # K's stored entries are shares @ (the elements' relative stiffnesses)
    centres: np.ndarray  # of the elements


def strip(along: int = 100, across: int = 6, length: float = 1.0) -> Strip:
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, length, along + 1), np.linspace(0, DEPTH, across + 1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    M = skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v)).assemble(basis)[free][:, free]

    parts, places = linear_elasticity(*lame_parameters(210e9, 0.3)).elemental(basis), np.full(basis.N, -1)
    places[free] = np.arange(n := len(free))
    rows, columns = places[parts.indices]
    is_kept, elements = (rows >= 0) & (columns >= 0), np.arange(len(rows)) % mesh.nelements
    stored, slots = np.unique(rows[is_kept] * n + columns[is_kept], return_inverse=True)
    shares = scipy.sparse.csr_array((parts.data[is_kept], (slots, elements[is_kept])))
    K = scipy.sparse.csr_array((shares.sum(axis=1), divmod(stored, n)), (n, n))

    def upward_at(x: float) -> int:
        distances = np.hypot(*(basis.doflocs[:, free] - [[x * length], [DEPTH]]))
        return int(np.argmin(distances + length * ~np.isin(free, basis.split_indices()[1])))

    load, sensors = 1e3 * np.eye(1, n, upward_at(1))[0], np.array([upward_at(x) for x in (0.3, 0.6, 0.9)])
    return Strip(K, scipy.sparse.csr_array(M), load, sensors, shares, mesh.p[:, mesh.t].mean(axis=1).T)
