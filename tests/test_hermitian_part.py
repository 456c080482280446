import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jfunmv
from jfunmv import as_operator
from reference import assert_close, dense, frechet, grid, mostly_slow, normal
from saved_models import FOLDER, MATRICES

n = 80
B, WEIGHTS = normal(0, 2, n)
ONE_WAY = np.eye(n)[np.random.default_rng(0).permutation(n)]
HUB = np.eye(n)[0] + np.eye(n)[:, :1]
PATTERNS = {
    "band": np.eye(n, k=-1) + np.eye(n) + np.eye(n, k=1),
    "band with gaps": np.eye(n, k=-1) * (np.arange(n) % 2) + np.eye(n, k=1) + np.eye(n, k=4),
    "graph": ONE_WAY + ONE_WAY.T,
    "graph with a hub": ONE_WAY + ONE_WAY.T + HUB,
    "directed graph": ONE_WAY,
}


def matrix(pattern, complex_=False):
    return PATTERNS[pattern] * normal(1, n, n, complex_=complex_) / 3


def packed(A):
    return as_operator(scipy.sparse.csr_array(A))


def part_of(A):
    return (A + A.conj().T) / 2


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_it_has_the_products_of_its_matrix(pattern, complex_):
    A = matrix(pattern, complex_)
    op = packed(A).hermitian_part()
    assert op.hermitian
    assert_close(op @ B, part_of(A) @ B)


OTHERS = {
    "dense": as_operator,
    "callable": lambda A: as_operator(lambda x: A @ x, like=B),
    "coordinates": lambda A: jax.jit(as_operator)(BCOO.fromdense(A)),
    "sum": lambda A: packed(A - np.eye(n, k=1)) + packed(np.eye(n, k=1)),
    "multiple": lambda A: 1j * packed(-1j * A),
    "product": lambda A: packed(A) @ packed(np.eye(n)),
    "transpose": lambda A: packed(A.T).T,
}


@pytest.mark.parametrize("form", mostly_slow(OTHERS, "dense", "callable", "sum"))
def test_so_it_has_for_any_other_form(form):
    A = matrix("graph", complex_=True)
    assert_close(OTHERS[form](A).hermitian_part().todense(), part_of(A))


@pytest.mark.parametrize("pattern", ["band", "graph", "graph with a hub"])
def test_a_symmetric_pattern_keeps_its_layout(pattern):
    op = packed(matrix(pattern))
    read = [x._bind(B)[0].core.numbers_read for x in (op, op.hermitian_part(), op.T.hermitian_part())]
    assert read[0] == read[1] == read[2]


def test_what_it_keeps():
    K, mass = matrix("band"), 1 + np.arange(n)
    op = as_operator(K, mass=mass, spectrum=(-1, 1), trace=2 + 1j).hermitian_part()
    assert "layout=dense.hermitian_part(), hermitian=True, mass=diagonal, trace=2)" in repr(op)
    assert_close(op @ B, part_of(K) @ B / mass)
    assert "spectrum=(-1, 1)" in repr(as_operator(K, hermitian=True, spectrum=(-1, 1)).hermitian_part())
    assert_close(as_operator(np.float32([[3e38]])).hermitian_part().todense() / 3e38, [[1]], 1e-6)


def test_a_pickle_of_an_earlier_release_has_one():
    op = pickle.loads((FOLDER / "rows.pickle").read_bytes())
    assert_close(op.hermitian_part().todense(), part_of(MATRICES["rows"]))


@pytest.mark.parametrize(
    ("pattern", "dtype"), grid(["band", "graph with a hub"], [np.float64, np.float32], quick=[("band", np.float64)])
)
def test_training_through_it_keeps_the_chebyshev_kernel(pattern, dtype):
    b, tolerance = B.astype(dtype), 300 * np.finfo(dtype).eps
    op, times = packed(part_of(matrix(pattern)).astype(dtype)), np.array([0, 0.1, 3], dtype)

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def gradient(op):
        results = jax.vmap(lambda t: jfunmv.cos_sin(t, op.hermitian_part(), b, method="chebyshev")[1])(times)
        return jnp.sum(results * WEIGHTS.astype(dtype)), results

    adam = optax.adam(0.1)
    state = adam.init(eqx.filter(op, eqx.is_inexact_array))
    for _ in range(3):
        slope, results = gradient(op)
        A, E = part_of(np.asarray(op.todense(), float)), matrix(pattern)
        assert_close(results, [dense("cos_sin", float(t), A)[1] @ b for t in times], tolerance)
        along = sum(WEIGHTS @ frechet("cos_sin", float(t), A, part_of(E))[1] @ b for t in times)
        assert_close(np.sum(eqx.combine(slope, op).todense() * E), along, 10 * tolerance)
        updates, state = adam.update(slope, state)
        op = eqx.apply_updates(op, updates)
