"""Chebyshev's kernel mends its own interval, inside one program. Only an A without a real spectrum makes it fail."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jfunmv
import problems
from reference import N, as_if_large, assert_close, dense, frechet, hermitian, normal, scalar, slow, stacked

pytestmark = as_if_large

SIZE = 40
K, b = hermitian(0, SIZE) @ hermitian(0, SIZE) / SIZE + np.eye(SIZE) / 8, normal(1, SIZE)


@pytest.mark.parametrize("option", ["cos_sinc_sqrt", "exp", slow("cosh_sinh"), slow("cos_sin")])
@pytest.mark.parametrize("is_declared_hermitian", [True, slow(False)])
def test_a_wrong_spectrum_costs_only_time(option, is_declared_hermitian, subtests):
    @jax.jit
    def run(t, A, lo, hi):
        return jfunmv.funmv(t, jfunmv.as_operator(A, hermitian=is_declared_hermitian, spectrum=(lo, hi)), b, option)

    for A in (K, -K, K - np.eye(SIZE) / 2):
        lo, hi = np.linalg.eigvalsh(A)[[0, -1]]
        for ends in [(lo, hi - 0.2), (lo + 1, hi), (0.0, 1e-6), (100.0, 200.0), (-300.0, hi), (-1e3, 1e3), (hi, hi)]:
            for t in (0.1, -9.0):
                with subtests.test(lo=float(lo), ends=str(ends), t=t):
                    result = run(t, A, *map(float, ends))
                    assert result.stats.method == "chebyshev"
                    assert_close(stacked(result.value), dense(option, t, A) @ b, 1e-10)


def test_a_wrong_guess_that_a_is_definite():
    n = 2000
    values, ones = np.r_[-1e-5, np.linspace(1e-3, 4, n - 1)], np.ones(n)
    op = jfunmv.as_operator(lambda x: values * x, hermitian=True)
    result = jax.jit(lambda t: jfunmv.funmv(t, op, ones, "cos_sinc_sqrt"))(4000.0)
    assert_close(stacked(result.value), scalar("cos_sinc_sqrt", 4000.0, values).real.astype(float), 1e-9)


@pytest.mark.usefixtures("auto")
@pytest.mark.parametrize("option", ["cosh_sinch", "exp", slow("cosh_sinch_sqrt")])
def test_growth_that_b_avoids_or_that_overflows(option):
    values = np.arange(N, dtype=float) ** (2 if "sqrt" in option else 1)
    op, first = jfunmv.as_operator(scipy.sparse.diags_array(values)), np.eye(N)[0] + np.eye(N)[1]
    run = jax.jit(lambda t, b: jfunmv.funmv(t, op, b, option))
    for t in (9.0, 400.0):
        result = run(t, first)
        assert (str(result.status), str(result.stats.method)) == ("ok", "chebyshev")
        assert_close(
            stacked(result.value) / np.exp(t), (scalar(option, t, values).real * first / np.exp(t)).astype(float), 1e-10
        )
    overflowing = run(1e5, normal(0, N))
    assert overflowing.status == "overflow"
    assert overflowing.stats.matvecs + overflowing.stats.plan_matvecs < 20_000


def test_an_eigenvector_keeps_the_digits_that_its_rounding_leaves():
    values, vectors = np.linalg.eigh(K)
    t = 20 / values[-1]
    C, _ = jax.jit(lambda b: jfunmv.cosh_sinh(t, jfunmv.as_operator(K, hermitian=True), b))(vectors[:, 0])
    assert_close(C, np.cosh(t * values[0]) * vectors[:, 0], 100 * 2.0**-53 * np.exp(20))


def test_a_derivative_whose_vectors_avoid_the_growth():
    values, w = np.array([1.0, 2, 3, 4, 5, 100]), np.eye(N)[0]

    def gradient(option, method):
        def loss(b):
            return w @ stacked(jfunmv.funmv(1.0, np.diag(values), b, option, method=method).value)[0]

        return jax.jit(jax.grad(loss))(np.ones(N))

    assert_close(gradient("exp", "chebyshev"), np.e * w, 1e-10)
    assert_close(gradient("cosh_sinh", "auto"), np.cosh(1) * w)
    assert np.isnan(gradient("cosh_sinh", "chebyshev")).all()


def with_a_sink(n=120):
    """The bump lies where the sink is strong, so the result is far below it."""
    A = problems.tridiagonal(n, -1.0, 2.0) + scipy.sparse.diags_array(1.0 * (np.arange(n) >= n // 3))
    return scipy.sparse.csr_array(A), np.exp(-(((np.arange(n) - 0.85 * n) / 3) ** 2))


@pytest.mark.parametrize(
    ("times", "observe"), [(-30.0, None), ([-30.0, 0.3, -11.0, 0.0], [95, 110]), slow([-30 + 2j, -1 - 5j], None)]
)
def test_a_decay_far_below_b_keeps_its_digits_and_so_does_its_gradient(times, observe):
    (A, bump), times = with_a_sink(), np.array(times)
    op, seen = jfunmv.as_operator(A), slice(None) if observe is None else observe
    exact = np.stack([(dense("exp", t, A.toarray())[0] @ bump)[seen] for t in times.flat])
    weights = normal(0, *exact.shape) / np.linalg.norm(exact, axis=1, keepdims=True)

    def loss(values, b):
        result = jfunmv.funmv(times, op.with_values(values), b, "exp", observe=observe, method="chebyshev")
        return jnp.sum(weights * result.value).real, result

    op = jfunmv.as_operator(op, hermitian=True)
    (in_values, in_b), result = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(op.values, bump)
    assert np.linalg.norm(exact[0]) < 1e-12 * np.linalg.norm(bump)
    assert np.all(result.stats.scaling > 1)
    for computed, expected in zip(np.reshape(result.value, exact.shape), exact, strict=True):
        assert_close(computed, expected, 1e-10)
    # The loss is linear in b, and a multiple of A is a multiple of t.
    rates = np.stack([t * (A @ dense("exp", t, A.toarray())[0] @ bump)[seen] for t in times.flat])
    assert_close([in_b @ bump, in_values @ op.values], [np.sum(weights * x).real for x in (exact, rates)], 1e-8)


def test_a_symmetric_operator_after_a_step_of_adam_and_both_remedies():
    op, y0 = jfunmv.as_operator(problems.laplacian(6)), normal(0, 36)
    optimiser, gradient = optax.adam(0.5), eqx.filter_grad(lambda op: jnp.sum(normal(1, 36) * (op @ y0)))(op)
    moved = eqx.apply_updates(op, optimiser.update(gradient, optimiser.init(gradient))[0])
    A, wave = np.asarray(moved.todense()), jax.jit(lambda op: jfunmv.wave(80.0, op, y0, 0)[0])

    with pytest.raises(Exception, match=r"not_hermitian: .*op\.hermitian_part\(\).*hermitian=False"):
        wave(moved).block_until_ready()
    assert_close(wave(moved.hermitian_part()), dense("cos_sinc_sqrt", 80.0, (A + A.T) / 2)[0] @ y0, 1e-10)
    assert_close(wave(jfunmv.as_operator(moved, hermitian=False)), dense("cos_sinc_sqrt", 80.0, A)[0] @ y0, 1e-10)
    eager = jfunmv.wave(80.0, moved, y0, 0, report=True)
    assert eager.stats.method == "taylor"
    assert_close(eager.value[0], dense("cos_sinc_sqrt", 80.0, A)[0] @ y0, 1e-10)


@pytest.mark.exhaustive
def test_the_gradient_of_a_batch_in_which_some_lanes_mend_and_one_fails():
    E, skew = normal(2, SIZE, SIZE), normal(3, SIZE, SIZE) - normal(3, SIZE, SIZE).T
    matrices, times = np.stack([K / 9, K, 0 * K, skew]), np.array([4.0, 20.0, 1.0, 9.0])

    def loss(matrices):
        def lane(t, A):
            return jfunmv.funmv(t, jfunmv.as_operator(A, hermitian=True, spectrum=(0, 1)), b, "cos_sin", throw=False)

        result = jax.vmap(lane)(times, matrices)
        return jnp.sum(stacked(result.value)), result.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(matrices)
    assert list(map(str, status)) == ["ok", "ok", "ok", "not_hermitian"]
    assert np.isnan(gradient[-1]).all()
    for computed, t, A in zip(gradient[:-1], times, matrices, strict=False):
        assert_close(np.vdot(computed, E), np.sum(frechet("cos_sin", t, A, E) @ b), 1e-10)


@pytest.mark.parametrize("form", [np.asarray, slow(scipy.sparse.csr_array)])
def test_a_true_spectrum_on_a_matrix_whose_entries_cancel(form):
    A = 2.0**27 * np.array([[1.0, -1.0], [1.0, -1.0]])  # A² = 0
    C, S = jfunmv.cos_sin(3.0, jfunmv.as_operator(form(A), spectrum=(-0.1, 0.1)), np.array([1.0, 0.0]))
    assert_close([C, S], [[1, 0], 3 * A[:, 0]])


def test_exp_of_a_matrix_with_a_real_spectrum_that_is_far_from_symmetric():
    A = scipy.sparse.diags_array([1.6, -2.0, 0.4], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
    y = jax.jit(lambda op: jfunmv.exp(20.0, op, b))(jfunmv.as_operator(A, spectrum=(-3.6, -0.4)))
    assert_close(y, dense("exp", 20.0, A.toarray())[0] @ b, 1e-11)
