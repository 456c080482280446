"""Results and gradients that lie far below the rounding error of an obvious method, with default keywords."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jfunmv
import problems
from reference import N, assert_close, frechet, hermitian, mostly_slow, normal, slow

single = np.float32


def free_chain(n):
    return scipy.sparse.csr_array(
        problems.tridiagonal(n, -1.0, 2.0) - scipy.sparse.diags_array(np.r_[1.0, np.zeros(n - 2), 1])
    )


def test_a_large_symmetric_chain_has_no_negative_probability_and_keeps_its_total():
    n, times = 700, single([0.5, 30, 1e5])
    Q, start = -free_chain(n).astype(single), single(np.eye(n)[n // 2])
    result = jfunmv.funmv(times, Q, start, "exp")
    values, vectors = np.linalg.eigh(Q.toarray().astype(float))
    assert np.all(result.stats.method == "chebyshev")
    assert result.value.min() >= 0
    assert abs(np.sum(result.value, axis=1, dtype=float) - 1).max() < 1e-6
    assert_close(result.value, np.exp(times[:, None] * values) * vectors[n // 2] @ vectors.T, 1e-5)
    # Neither holds for a start of both signs.
    assert jfunmv.exp(times, Q, start - np.roll(start, 9)).min() < -0.1


@pytest.mark.parametrize("times", [1e7, slow([3.0, 1e5, 1e12, 1e30])])
@pytest.mark.parametrize("is_backward", [False, slow(True)])
def test_a_small_chain_reaches_its_stationary_state_at_any_time(times, is_backward):
    rates, times = abs(normal(0, N, N)) * (1 - np.eye(N)), single(times)
    Q, b = rates - np.diag(rates.sum(axis=0)), abs(normal(1, N))
    flows = [scipy.linalg.expm(min(t, 100) * Q) for t in times.flat]
    expected = np.stack([b @ P if is_backward else P @ b for P in flows]).reshape(*times.shape, N)
    assert_close(jfunmv.exp(times, single(Q.T if is_backward else Q), single(b)), expected, 2e-6)


def test_a_chain_that_leaks_is_not_taken_to_conserve():
    Q = np.array([[-1.0, 1.0], [1.0, -1.0 - 2.0**-16]])
    assert_close(jfunmv.exp(single(1e5), single(Q), single([1, 0])), scipy.linalg.expm(1e5 * Q)[0], 0.02)


@pytest.mark.parametrize("form", ["diagonal", slow("matrix")])
def test_a_long_wave_on_a_free_chain_with_masses(form):
    """Every entry is exact in float32, so the chain's rigid motion is too."""
    K, mass, y0 = free_chain(20), 1.0 + np.arange(20) % 3, np.linspace(1, 2, 20)
    M = np.diag(mass) + (np.eye(20, k=1) + np.eye(20, k=-1)) / 4 * (form == "matrix")
    squares, modes = scipy.linalg.eigh(K.toarray(), M)
    expected = modes @ (np.cos(3000 * np.sqrt(np.r_[0, squares[1:]])) * (modes.T @ M @ y0))
    op = jfunmv.as_operator(K.astype(single), mass=single(M if form == "matrix" else mass))
    assert_close(jfunmv.wave(single(3000), op, single(y0), 0)[0], expected, 1e-3)


@pytest.mark.parametrize("dtype", [single, slow(float)])
def test_a_small_matrix_whose_growth_b_avoids(dtype):
    A, t = np.diag([1, 0]).astype(dtype), dtype(1e6)
    np.testing.assert_array_equal(jfunmv.exp(t, A, np.array([0, 1], dtype)), [0, 1])
    assert jfunmv.funmv(t, A, np.ones(2, dtype), "exp").status == "overflow"


@pytest.mark.parametrize("method", mostly_slow(["dense", "taylor", "chebyshev"], "dense"))
def test_a_high_phi_of_a_stiff_matrix_spoils_no_other_term(method):
    rates, times, ones = np.array([0, -1e2, -1e4]), single([1, 1e-3, 0.07]), np.ones(3, single)

    def phi(k, x):
        return float(mpmath.hyp1f1(1, k + 1, x)) / math.factorial(k)

    run = jax.jit(
        lambda b1, b12: jfunmv.phi(times, single(np.diag(rates)), [None, b1, *[None] * 10, b12], method=method)
    )
    for k, computed in ((1, run(ones, 0 * ones)), (12, run(0 * ones, 1e30 * ones) / 1e30)):
        for t, row in zip(times.tolist()[: 3 if k == 1 else 1], computed, strict=False):
            assert_close(row, [t**k * phi(k, t * x) for x in rates], 1e-4)


def test_a_narrow_feature_of_f_is_resolved_or_refused():
    n = 2000
    op, places = jfunmv.as_operator(problems.tridiagonal(n, -1.0, 2.0)), np.arange(1, n + 1)

    @jax.jit
    def filtered(centre, odd, b):
        def f(x):
            w = (x - centre) / 1e-3
            return 1 - jnp.exp(-w * w) * jnp.where(odd, 2 * w, 1)

        return jfunmv.funm_multiply(f, op, b, throw=False, report=True)

    for k, odd in ((720, False), (1050, False), (1380, True)):
        mode, value = np.sin(np.pi * k * places / (n + 1)), 2 - 2 * np.cos(np.pi * k / (n + 1))
        result = filtered(value - 5e-4 * odd, odd, mode)
        assert result.ok
        assert abs(result.value - odd * (1 - np.exp(-0.25)) * mode).max() < 1e-8


def test_the_gradient_of_a_square_root_of_an_ill_conditioned_matrix():
    Q, values, (g, b) = np.linalg.qr(normal(0, 12, 12))[0], np.logspace(-5, 0, 12), normal(1, 2, 12)

    def loss(A):
        return g @ jfunmv.funm_multiply(jnp.sqrt, jfunmv.as_operator(A, hermitian=True), b, method="chebyshev")

    expected = Q @ (np.outer(g @ Q, b @ Q) / (values[:, None] ** 0.5 + values**0.5)) @ Q.T
    assert_close(jax.jit(jax.grad(loss))(Q * values @ Q.T), expected, 1e-10)


K, Y0, E = hermitian(0) @ hermitian(0) / 9, normal(1, N), normal(2, N, N)


def along_e(system, state, t):
    """The derivative of the first N entries of exp(t·system(K))·state. The system is affine in K."""
    change = system(E) - system(0 * E)
    return lambda K: (frechet("exp", t, system(K), change)[0] @ state)[:N]


def damped(K):
    return np.block([[0 * K, np.eye(N)], [-K, -0.1 * np.eye(N)]])


def loaded(K):
    return np.block([[-K, Y0[:, None]], [np.zeros((1, N + 1))]])


SHORT = {
    "damping": (
        lambda t, op: jfunmv.wave(t, op, single(Y0), 0, damping=0.1, method="chebyshev")[0],
        damped,
        np.r_[Y0, 0 * Y0],
    ),
    "load": (
        lambda t, op: jfunmv.heat(t, op, 0, jfunmv.Load(single(Y0), single([1, 1]), 1.0), method="chebyshev"),
        loaded,
        np.eye(N + 1)[-1],
    ),
    "f": (
        lambda t, op: jfunmv.funm_multiply(lambda x: jnp.exp(-t[:, None] * x), op, single(Y0), method="chebyshev"),
        np.negative,
        Y0,
    ),
    "exp": (lambda t, op: jfunmv.exp(-t, op, single(Y0), method="chebyshev"), np.negative, Y0),
}


@pytest.mark.parametrize("name", mostly_slow(SHORT, "damping"))
def test_a_gradient_in_a_where_the_function_hardly_varies(name):
    """Only the short time counts, and a long one shares its sweep."""
    solve, system, state = SHORT[name]
    gradient = jax.jit(jax.grad(lambda K, t: solve(t, jfunmv.as_operator(K, hermitian=True))[0] @ single(Y0)))
    for scale, t in [(1, 1e-3), (1e-9, 1.0), (0, 1.0)]:
        expected = along_e(system, state, t)(scale * K) @ Y0
        assert_close(np.vdot(gradient(single(scale * K), single([t, 5])), E), expected, 1e-4)


def test_a_layers_gradient_at_every_gap_between_eigenvalues():
    Q, (y, v, g) = np.linalg.qr(normal(0, N, N))[0], normal(1, 3, N)

    @jax.jit
    @jax.grad
    def gradient(A, t):
        return g @ jfunmv.wave(t, jfunmv.as_operator(A, hermitian=True), y, v)[0]

    for gap in [0, *np.logspace(-15, -0.5, 30)]:
        A = Q * [0, gap, 1, 1 + gap, 3, 7] @ Q.T
        for t in (1e-3, 1.0, 10.0, 100.0):
            C, S = frechet("cos_sinc_sqrt", t, A, E)
            assert_close(np.vdot(gradient(A, t), E), g @ (C @ y + t * S @ v), 1e-10)
