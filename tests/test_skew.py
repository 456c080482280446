"""Skew-Hermitian matrices, and the products that rest on a matrix's values."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import jfunmv
import transport
from reference import (
    OPTIONS,
    N,
    as_if_large,
    assert_close,
    dense,
    expm,
    frechet,
    hermitian,
    mostly_slow,
    normal,
    stacked,
)
from saved_models import FOLDER, operator

pytestmark = as_if_large

H, PSI, W = hermitian(0), normal(1, N, complex_=True), normal(2, N)
ROTATION = np.triu(H, 1) - np.triu(H, 1).T


def with_entries(op, change):
    """As an optimiser would."""
    return jax.tree.map(lambda leaf: change(leaf) if eqx.is_inexact_array(leaf) else leaf, op)


def test_minus_i_times_a_matrix_takes_the_products_of_the_matrix():
    for matrix in (H, hermitian(3, complex_=True)):
        skew, plain = jfunmv.funmv(30.0, -1j * matrix, PSI, "exp"), jfunmv.funmv(-30j, matrix + 0j, PSI, "exp")
        assert skew.stats.method == "chebyshev"
        assert skew.stats.matvecs == plain.stats.matvecs
        assert_close(skew.value, expm(-30j * matrix) @ PSI)


@pytest.mark.exhaustive
@pytest.mark.parametrize("auto", ["small", "large"], indirect=True)
@pytest.mark.parametrize("option", OPTIONS)
def test_every_function(option, auto):
    A = scipy.sparse.csr_array(-1j * H)
    assert_close(stacked(jfunmv.funmv(1.5, A, W, option).value), dense(option, 1.5, -1j * H) @ W)


@pytest.mark.parametrize("kind", mostly_slow(["complex", "real"], "complex"))
def test_the_gradient_is_in_all_entries_and_an_update_keeps_the_result_right(kind):
    A = -1j * H if kind == "complex" else ROTATION
    op, step = (
        jfunmv.as_operator(A),
        eqx.filter_jit(eqx.filter_value_and_grad(lambda op: (W @ jfunmv.exp(4.0, op, W)).real)),
    )
    for change in (0, 0.1 * ROTATION, 0.3 * normal(4, N, N)):
        value, gradient = step(with_entries(op, lambda entries, change=change: entries + change))
        assert_close(value, (W @ expm(4 * (A + change)) @ W).real)
        assert_close(jax.tree.leaves(gradient)[0], frechet("exp", 4.0, (A + change).T, np.outer(W, W))[0])


def test_a_real_skew_matrix_stays_real():
    result = jfunmv.funmv(100.0, ROTATION, W, "exp")
    assert result.value.dtype == np.float64
    assert result.stats.method == "chebyshev"
    assert result.stats.matvecs < 1.5 * 100 * np.linalg.norm(ROTATION, 2)
    assert_close(result.value, expm(100 * ROTATION) @ W)


@pytest.mark.exhaustive
@pytest.mark.parametrize("auto", ["small"], indirect=True)
def test_a_real_skew_matrix_still_goes_to_the_dense_kernel_at_long_times(auto):
    A, b = np.triu(normal(5, 100, 100), 1), normal(6, 100)
    for t, method in [(0.1, "chebyshev"), (1e3, "dense")]:
        result = jfunmv.funmv(t, A - A.T, b, "exp")
        assert result.stats.method == method
        assert_close(result.value, expm(t * (A - A.T)) @ b, 1e-10)


def test_which_operators_count_as_skew():
    op = jfunmv.as_operator(scipy.sparse.csr_array(-1j * H))
    assert all("skew" in repr(kept) for kept in (op, 2 * op, op.H, op - op, pickle.loads(pickle.dumps(op))))
    others = op.shift(1), 1j * op, op @ op, op.with_values(op.values), jfunmv.as_operator(-1j * H, hermitian=False)
    assert not any("skew" in repr(other) for other in others)
    assert not op.hermitian
    assert_close(op @ PSI, -1j * H @ PSI)
    saved = pickle.loads((FOLDER / "dense.pickle").read_bytes())
    assert jax.tree.structure(saved) == jax.tree.structure(operator("dense"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "taylor"])
def test_a_plan_serves_whether_or_not_the_call_can_see_the_symmetry(method):
    A, expected = -1j * (H + 9 * np.eye(N)), expm(-3j * (H + 9 * np.eye(N))) @ PSI
    seen, unseen = (jfunmv.make_plan(jfunmv.as_operator(A, hermitian=x), "exp", method=method) for x in (None, False))
    assert_close(jax.jit(lambda A: jfunmv.exp(3.0, A, PSI, plan=seen))(A), expected)
    assert_close(jfunmv.exp(3.0, A, PSI, plan=seen), expected)
    assert_close(jfunmv.exp(3.0, A, PSI, plan=unseen), expected)


@pytest.mark.exhaustive
def test_folded_diagonals():
    problem = transport.ising_chain(13)
    H, b, w = problem.A, normal(7, 2**13), normal(8, 2**13)
    op = jfunmv.as_operator(H)
    assert op._bind(b)[0].balanced(0).op.shortcut.holds
    assert_close(jfunmv.exp(-0.5j, op, b), expm_multiply(-0.5j * H, b))
    assert_close(jfunmv.exp(0.5, -1j * H, b), expm_multiply(-0.5j * H, b))

    def scaled(c):
        return w @ jfunmv.exp(0.1, op.with_values(c * op.values), b, method="taylor")

    expected = 0.1 * w @ H @ expm_multiply(0.1 * H, b)
    assert_close(jax.grad(scaled)(1.0), expected)
    assert_close(jax.jvp(scaled, (1.0,), (1.0,))[1], expected)


@pytest.mark.exhaustive
def test_half_empty_diagonals_that_share_rows_are_not_folded():
    n, offsets = 2**13, [sign * d for d in range(1, 7) for sign in (1, -1)]
    A = scipy.sparse.diags_array([1.0] * 12, offsets=offsets, shape=(n, n)).tocsr().multiply(np.arange(n)[:, None] % 2)
    A, b = scipy.sparse.csr_array(A), normal(9, n)
    A.eliminate_zeros()
    assert not jfunmv.as_operator(A)._bind(b)[0].balanced(0).op.shortcut.holds
    assert_close(jfunmv.exp(0.3, A, b), expm_multiply(0.3 * A, b))
