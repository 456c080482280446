"""What the files in saved/ hold. Release 0.1.0 (1917deb) wrote them by running this file; never write them again."""

import pathlib
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jfunmv

FOLDER = pathlib.Path(__file__).parent / "saved"
PLAN_METHODS = ("auto", "taylor", "chebyshev")


def _numbers(*shape):
    return np.cos(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)


def _arrow(n=200):
    """Two entries in most rows, and one full row, which overflows the padded ones."""
    matrix = np.eye(n)[np.arange(n) ** 2 % n] + np.diag(_numbers(n))
    matrix[7] = _numbers(n) / 10
    return matrix


def _spin_chain(spins=6):
    def on(site, pauli):
        return np.kron(np.kron(np.eye(2**site), pauli), np.eye(2 ** (spins - site - 1)))

    X, Z = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])
    fields = sum(0.9 * on(i, X) + 0.5 * on(i, Z) for i in range(spins))
    return fields + sum(on(i, Z) @ on(i + 1, Z) for i in range(spins - 1))


MATRICES = {
    "dense": _numbers(5, 5) + 1j * _numbers(5, 5).T,
    "diagonals": 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1),
    "rows": _arrow(),
    "coordinates": np.triu(_numbers(5, 5)),
    "callable": _numbers(5, 5),
    "spin_chain": _spin_chain(),
}
MASS = 2 + _numbers(12)


def operator(name, scale=1.0):
    """Another scale gives a skeleton, of which no number is the saved one."""
    matrix = scale * MATRICES[name]
    if name == "dense":
        return jfunmv.as_operator(matrix, trace=np.trace(matrix))
    if name == "diagonals":
        return jfunmv.as_operator(scipy.sparse.csr_array(matrix), mass=scale**2 * MASS, spectrum=(0, 4 * scale))
    if name == "coordinates":
        return jax.jit(jfunmv.as_operator)(BCOO.fromdense(matrix, index_dtype=jnp.uint8))
    if name == "callable":
        layer = eqx.nn.Linear(5, 5, use_bias=False, key=jax.random.key(0))
        return jfunmv.as_operator(eqx.tree_at(lambda x: x.weight, layer, jnp.asarray(matrix)), like=np.zeros(5))
    return jfunmv.as_operator(scipy.sparse.csr_array(matrix))


def model(method, scale=1.0):
    """The plan's leaves lie between the others."""
    op = operator("diagonals", scale)
    return {"op": op, "plan": jfunmv.make_plan(op, "exp", method=method), "weights": scale * jnp.arange(12.0)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    things = {name: operator(name) for name in MATRICES} | {f"model_{name}": model(name) for name in PLAN_METHODS}
    for name, thing in things.items():
        eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", thing)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing))
