import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import scipy.special

import jfunmv
from reference import (
    METHODS,
    N,
    as_if_large,
    assert_close,
    hermitian,
    mostly_slow,
    normal,
    slow,
    small_and_slowly_large,
)
from spins import ising_terms

pytestmark = as_if_large

PRECISIONS = [np.float32, np.float64]


def by_modes(t, H, b):
    values, vectors = np.linalg.eigh(H)
    logarithms = t * values + np.log(vectors.conj().T @ b + 0j)
    log_norm = scipy.special.logsumexp(2 * logarithms.real) / 2
    return vectors @ np.exp(logarithms - log_norm), log_norm


@pytest.mark.parametrize("dtype", [np.complex128, slow(np.complex64)])
@pytest.mark.parametrize("method", mostly_slow(METHODS, "taylor"))
def test_any_time_and_any_size_of_b(method, dtype, subtests):
    H, B, u = hermitian(0, complex_=True), normal(1, N, 2), np.finfo(dtype).eps

    @jax.jit
    def run(t, H, B):
        return jfunmv.normalized_exp(t, jfunmv.as_operator(H, hermitian=True), B, method=method)

    for t, shift, size in itertools.product([0, 1e-9, 2, -3000, 50j, 900 + 40j], [0, -30], [1e-30, 1e30]):
        with subtests.test(t=str(t), shift=shift, size=size):
            A, z = H + shift * np.eye(N), abs(t) * (4 - shift)
            Y, log_norm = run(dtype(t), A.astype(dtype), np.c_[B * [1, size], np.zeros(N)].astype(dtype))
            for j, scale in enumerate([1, size]):
                y, logarithm = by_modes(t, A, B[:, j])
                # A complex matrix's rounding turns the phase by u·z, but only a complex t moves the direction so far.
                assert_close(Y[:, j], y, 10 * u * (30 + z))
                assert_close(Y[:, j], y * np.sign(np.vdot(y, Y[:, j])), 300 * u * (1 + z * np.iscomplex(t)))
                assert abs(log_norm[j] - logarithm - np.log(scale)) <= 10 * u * (100 + z)
            assert not Y[:, 2].any()
            assert log_norm[2] == -np.inf


@functools.cache
def chain(field):
    """Twelve spins: the two terms, the lowest energy, and its state."""
    coupling, flips, tilt = ising_terms(12)
    H0 = coupling + 0.5 * tilt
    (energy,), state = scipy.sparse.linalg.eigsh(H0 + field * flips, 1, which="SA", v0=normal(0, 4096))
    return H0, flips, energy, state[:, 0] * np.sign(state[:, 0] @ normal(0, 4096))


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_ground_state_of_a_chain_of_spins(dtype):
    (H0, H1, energy, state), b, u = chain(0.9), normal(0, 4096), np.finfo(dtype).eps
    z = 1e4
    tau = z / scipy.sparse.linalg.norm(H0 + 0.9 * H1, 1)

    def outputs(tau, field, H0, H1):
        y, log_norm = jfunmv.normalized_exp(-tau, H0 + field * H1, dtype(b))
        return jnp.stack([log_norm, y @ (H1 @ y)]), (y, log_norm)

    terms = (jfunmv.as_operator(H.astype(dtype)) for H in (H0, H1))
    (in_tau, in_field), (y, log_norm) = jax.jit(jax.jacrev(outputs, (0, 1), has_aux=True))(
        dtype(tau), dtype(0.9), *terms
    )
    assert y.dtype == log_norm.dtype == dtype
    assert_close(y, state, 5000 * u)
    assert_close(log_norm, np.log(state @ b) - tau * energy, 10 * u)
    assert_close(-in_tau[0], energy, 100 * u)

    above, below = (chain(0.9 + step)[-1] for step in (1e-5, -1e-5))
    slope = (above - below) / 2e-5
    assert_close(in_field[0], slope @ b / (state @ b) - tau * state @ H1 @ state, 1e-8 + 5 * z * u)
    assert_close(in_field[1], 2 * slope @ H1 @ state, 1e-7 + 10 * z * u)


def killed_walk(rate, n):
    """The diagonals of a birth–death generator in which state i also leaks at the rate rate·(1 + i/n)."""
    up, down = np.full(n - 1, 1.2), np.full(n - 1, 1.0)
    return up, down, -np.r_[up, 0] - np.r_[0, down] - rate * (1 + np.arange(n) / n)


def log_survival(t, rate, n):
    """From the middle state. A diagonal similarity makes the generator symmetric."""
    up, down, diagonal = killed_walk(rate, n)
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(up * down))
    weights = (np.sqrt(1.2) ** (np.arange(n) - n // 2) @ vectors) * vectors[n // 2]
    return scipy.special.logsumexp(t * values, b=weights)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [("dense", np.float32), slow("dense", np.float64), *(slow("taylor", dtype) for dtype in PRECISIONS)],
)
def test_the_logarithm_of_a_tiny_probability(method, dtype):
    n, times, u = 12, np.array([0.0, 1.0, 8400.0]), np.finfo(dtype).eps
    up, down, diagonal = map(dtype, killed_walk(0.0, n))

    def logarithm(t, rate):
        Q = jnp.diag(up, -1) + jnp.diag(down, 1) + jnp.diag(diagonal - rate * dtype(1 + np.arange(n) / n))
        p, log_norm = jfunmv.normalized_exp(t, Q, dtype(np.eye(n)[n // 2]), method=method)
        return log_norm + jnp.log(p.sum())

    def batch(times, rates):
        values = jax.vmap(logarithm)(times, rates)
        return values.sum(), values

    (in_t, in_rate), values = jax.jit(jax.grad(batch, (0, 1), has_aux=True))(dtype(times), dtype([0.5] * 3))
    assert -5500 < values[-1] < -4500
    for i, t in enumerate(times):
        slopes = [
            (log_survival(t + a, 0.5 + b, n) - log_survival(t - a, 0.5 - b, n)) / 2e-5 for a, b in 1e-5 * np.eye(2)
        ]
        assert abs(values[i] - log_survival(t, 0.5, n)) <= 20 * u * (1 + t)
        np.testing.assert_allclose([in_t[i], in_rate[i]], slopes, rtol=1e-6 + 1e4 * u, atol=1e-9)


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("auto")])
def test_a_column_that_avoids_the_dominant_mode(method):
    A, times = np.diag([0.0, -1, -2, -3, -4, -5]), np.array([1.0, 50.0, 3000.0])
    Y, log_norm = jfunmv.normalized_exp(times, A, np.eye(N)[:, [0, 3]], method=method)
    assert_close(Y, np.tile(np.eye(N)[:, [0, 3]], (3, 1, 1)))
    np.testing.assert_allclose(log_norm, np.outer(times, [0, -3]), rtol=1e-13, atol=1e-11)


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
def test_a_batch_of_pairs_in_which_one_column_is_zero(method):
    H, times, B, w = (
        hermitian(0),
        np.array([2.0, 0.0, -900.0, 5.0]),
        normal(1, 4, N) * [[1], [1], [1], [0]],
        normal(2, N),
    )

    def loss(times, H, B):
        op = jfunmv.as_operator(H, hermitian=True)
        Y, log_norm = jax.vmap(lambda t, b: jfunmv.normalized_exp(t, op, b, method=method))(times, B)
        return (Y @ w).sum() + jnp.logaddexp(log_norm, -1e4).sum()

    def exact(times, H, B):
        return sum(y.real @ w + log_norm for y, log_norm in map(by_modes, times[:3], [H] * 3, B))

    point, direction = (times, H, B), (normal(3, 4), hermitian(4), normal(5, 4, N))
    moved = [exact(*(x + step * dx for x, dx in zip(point, direction, strict=True))) for step in (1e-6, -1e-6)]
    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))(*point)
    assert_close(sum(map(np.vdot, gradient, direction)), (moved[0] - moved[1]) / 2e-6, 1e-7)
    assert not gradient[2][3].any()


@small_and_slowly_large
def test_a_callable_on_a_pytree():
    y, log_norm = jfunmv.normalized_exp(1e4, lambda y: {"a": -y["a"], "b": -y["b"]}, {"a": np.full(4, 1.5), "b": 4.0})
    assert_close(np.r_[y["a"], y["b"], log_norm], [0.3] * 4 + [0.8, np.log(5) - 1e4])


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
def test_a_logarithm_beyond_the_limit_is_an_overflow(method):
    def run(shift):
        A = jfunmv.as_operator(hermitian(0) + shift * np.eye(N))
        return jfunmv.normalized_exp(1.0, A, np.ones(N), method=method, report=True)

    for sign in (1, -1):
        assert_close(run(sign * 4e7).value[1] - sign * 4e7, by_modes(1.0, hermitian(0), np.ones(N))[1], 1e-6)
        assert run(sign * 1e9).status == "overflow"
        assert np.isnan(run(sign * 1e9).value[1])
