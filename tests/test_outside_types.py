"""Other libraries' types are read as their makers define them, or refused by name."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jfunmv
from reference import N, assert_close, dense, hermitian, normal

H, B = hermitian(0), normal(1, N)
product = jax.jit(lambda A, x: jfunmv.as_operator(A) @ x)


def assert_read_as(matrix, expected):
    x = normal(0, len(expected))
    assert_close(jfunmv.as_operator(matrix) @ x, expected @ x)
    assert_close(product(matrix, x), expected @ x)


@pytest.mark.parametrize(
    ("dtype", "n"), [(np.int8, 128), (np.int8, 300), (np.uint8, 512), (np.uint32, 9), (np.int64, 9)]
)
def test_indices_of_any_integer_dtype_in_and_out_of_range(dtype, n):
    rng, limits = np.random.default_rng(n), np.iinfo(dtype)
    near = rng.integers(max(limits.min, -n - 3), min(limits.max, n + 3), (60, 2), endpoint=True)
    indices = np.r_[near, [[limits.max, 1], [2, limits.min], [min(2**32 + 1, limits.max), 0]]].astype(dtype)
    data, expected = rng.normal(size=len(indices)), np.zeros((n, n))
    for value, (row, column) in zip(data, indices.tolist(), strict=True):
        if -n <= row < n and -n <= column < n:
            expected[row, column] += value
    assert_read_as(BCOO((jnp.asarray(data), jnp.asarray(indices)), shape=(n, n)), expected)


def test_narrow_indices_beside_many_rows():
    n = 300
    data, columns = normal(0, n, 2), np.random.default_rng(1).integers(0, 100, (n, 2))
    expected = scipy.sparse.coo_array((data.ravel(), (np.repeat(np.arange(n), 2), columns.ravel())), (n, n)).toarray()
    assert_read_as(BCOO((jnp.asarray(data), jnp.asarray(columns[..., None], jnp.uint8)), shape=(n, n)), expected)
    # The last entry lies beyond the rows' end.
    padded = jnp.r_[data.ravel(), 7.0], jnp.r_[columns.ravel(), 0].astype(jnp.uint8), 2 * jnp.arange(n + 1)
    assert_read_as(BCSR(padded, shape=(n, n)), expected)


@pytest.mark.parametrize(
    ("data", "indices"), [((N, 2), (1, 2, 1)), ((1, 2), (N, 2, 1)), ((1, 2), (1, 2, 1)), ((3, N), (3, 1))]
)
def test_a_batch_axis_of_length_one_is_broadcast(data, indices):
    places = np.random.default_rng(2).integers(0, N, indices)
    matrix = BCOO((jnp.asarray(normal(0, *data)), jnp.asarray(places)), shape=(N, N))
    assert_read_as(matrix, np.asarray(matrix.todense()))


class Untagged(lineax.AbstractLinearOperator):
    def mv(self, vector):
        return H @ vector

    def as_matrix(self):
        return H

    def transpose(self):
        return self

    def in_structure(self):
        return jax.ShapeDtypeStruct((N,), float)

    out_structure = in_structure

    def __check_init__(self):
        pass


def test_lineax_tags_on_complex_operators():
    C = hermitian(2, complex_=True)
    symmetric = lineax.MatrixLinearOperator(jnp.asarray(H), lineax.symmetric_tag)
    semidefinite = lineax.MatrixLinearOperator(jnp.asarray(C @ C), lineax.positive_semidefinite_tag)
    for op in (symmetric, 2.0 * symmetric, semidefinite, -semidefinite):
        assert jfunmv.as_operator(op).hermitian
    for op in (-1j * symmetric, symmetric / 1j, 1j * semidefinite, lineax.DiagonalLinearOperator(1j * jnp.asarray(B))):
        assert not jfunmv.as_operator(op).hermitian
    assert_close(jfunmv.exp(2.0, -1j * symmetric, B), dense("exp", -2j, H)[0] @ B)


def test_a_lineax_operator_with_no_tags_registered():
    op = object.__new__(Untagged)
    assert_close(jfunmv.exp(1.0, op, B), dense("exp", 1.0, H)[0] @ B)


def test_callables_that_were_traced_before_get_full_precision():
    W, x = jnp.asarray(normal(0, N, N), jnp.float32), jnp.ones(N, jnp.float32)

    def network(v):
        v = jax.lax.scan(lambda v, _: (jnp.tanh(W @ v), None), v, length=2)[0]
        return jax.lax.cond(v[0] > 0, lambda: jnp.convolve(v, W[0], "same"), lambda: jax.checkpoint(jnp.dot)(W, v))

    jacobian = jax.linearize(network, x)[1]
    program = jax.jit(lambda v: jfunmv.exp(1.0, jacobian, v, throw=False))
    text = program.lower(x).as_text()
    assert "HIGHEST" in text
    assert "DEFAULT" not in text
    assert_close(program(x), dense("exp", 1.0, np.asarray(jax.jacfwd(network)(x), float))[0].sum(axis=1), 1e-5)


def test_a_scipy_sparse_b():
    A = normal(0, N, N)
    for columns in (scipy.sparse.eye_array(N, 3, k=-1), scipy.sparse.csc_matrix(A[:, :3]), scipy.sparse.coo_array(B)):
        assert_close(jfunmv.exp(1.0, A, columns), dense("exp", 1.0, A)[0] @ columns.toarray())


@pytest.mark.parametrize("dtype", [np.longdouble, np.clongdouble])
def test_longdouble_is_refused_by_name(dtype):
    wide = H.astype(dtype)
    for arguments in (
        (dtype(1), H, B),
        (1.0, wide, B),
        (1.0, scipy.sparse.csr_array(wide), B),
        (1.0, H, list(wide[0])),
    ):
        with pytest.raises(TypeError, match=r"longdouble.*astype"):
            jfunmv.exp(*arguments)


def test_too_many_stored_entries_are_refused_before_they_are_read():
    shapes = jax.ShapeDtypeStruct((2**31,), jnp.float32), jax.ShapeDtypeStruct((2**31, 2), jnp.int32)
    with pytest.raises(ValueError, match="2,147,483,648 stored entries"):
        jax.eval_shape(lambda *x: jfunmv.as_operator(BCOO(x, shape=(2**16, 2**16))), *shapes)
    # Every diagonal is one view of the same number.
    band = scipy.sparse.dia_array((np.broadcast_to(1.0, (2**12, 2**20)), np.arange(2**12)), shape=(2**20, 2**20))
    with pytest.raises(ValueError, match="stored entries"):
        jfunmv.as_operator(band)
