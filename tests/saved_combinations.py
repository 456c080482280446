"""What saved/combinations_* and held_rows hold. Release 0.2.0 (dabffbe) wrote them; never write them again."""

import pickle

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

import jfunmv
from saved_models import FOLDER, operator

K = 2 * np.eye(5) - np.eye(5, k=1) - 0.5 * np.eye(5, k=-1)
MASS, MASS_MATRIX = np.linspace(0.3, 2, 5), np.eye(5) + 0.1 * (K + K.T)
MATRICES = {
    "shifted": 0.5 * K + 0.3 * np.eye(5),
    "sum": K / 3 - 0.7j * K.T,
    "product": K @ K.T * 1e-3,
    "mass": 0.5 * K / MASS[:, None] + 0.3 * np.eye(5),
    "mass matrix": np.linalg.solve(MASS_MATRIX, K),
    "held": 0.25 * K,
}


class Holder(eqx.Module):
    op: jfunmv.Operator

    def __call__(self, x):
        return self.op @ x


def operators(scale=1.0):
    """Another scale gives a skeleton, of which no number is the saved one."""
    op = jfunmv.as_operator(scipy.sparse.csr_array(scale * K), spectrum=(0.1 * scale, 3.9 * scale), trace=10 * scale)
    return {
        "shifted": (0.5 * scale * op).shift(0.3 * scale),
        "sum": op / (3 * scale) - 0.7j * scale * op.T,
        "product": op @ op.T * (1e-3 * scale),
        "mass": (0.5 * scale * jfunmv.as_operator(op, mass=scale * MASS)).shift(0.3 * scale),
        "mass matrix": jfunmv.as_operator(op, mass=scale * MASS_MATRIX),
        "held": jfunmv.as_operator(Holder(0.25 * scale * op), like=np.zeros(5)),
    }


def path_of(has_x64, suffix):
    return FOLDER / f"combinations_{'x64' if has_x64 else 'x32'}.{suffix}"


def save_held_rows():
    """A callable that holds an irregular sparse operator."""
    op = jfunmv.as_operator(Holder(operator("rows")), like=np.zeros(operator("rows").shape[0]))
    (FOLDER / "held_rows.pickle").write_bytes(pickle.dumps(op))


def save():
    for has_x64 in (False, True):
        with jax.enable_x64(has_x64):
            eqx.tree_serialise_leaves(path_of(has_x64, "eqx"), operators())
            path_of(has_x64, "pickle").write_bytes(pickle.dumps(operators()))
