"""For a sparse Hermitian matrix "auto" holds Taylor in a plain form. It must deliver what the full one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jfunmv
from jfunmv._functions.exponential import EXP
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor.norms import bound_norms
from reference import OPTIONS, N, as_if_large, assert_close, dense, frechet, normal, stacked

pytestmark = as_if_large

b, SKEW = normal(1, N), normal(0, N, N) - normal(0, N, N).T


def falsely_hermitian(A, **declared):
    return jfunmv.as_operator(scipy.sparse.csr_array(np.ones_like(A)), hermitian=True).with_values(
        A.ravel(), **declared
    )


@pytest.mark.parametrize("function", [EXP, COS_SINC_SQRT], ids=lambda function: function.name)
def test_the_bounds_hold_and_are_exact_for_entries_of_one_sign(function):
    settings = Settings(function, np.dtype(float), 2.0**-53, ("taylor",), None, 5, 10**7, plain=True)

    @jax.jit
    def bounds(A, mass, shift):
        op = jfunmv.as_operator(A, mass=mass)._bind(b)[0].balanced(0).op
        return bound_norms(settings, op, shift)[0].alpha

    assert not bounds(np.zeros((N, N)), np.ones(N), 0.0).any()
    for seed in range(40):
        rng, shift = np.random.default_rng(seed), -0.7 * function.shifts
        A = rng.normal(size=(N, N)) * 10 ** rng.uniform(-4, 4, (N, N)) * (rng.random((N, N)) < 0.4) + np.eye(N)
        A, mass = abs(A) if seed % 2 else A, 10 ** rng.uniform(-2, 2, N)
        square = np.linalg.matrix_power(A / mass[:, None] - shift * np.eye(N), function.stride)
        d = np.array([np.linalg.norm(np.linalg.matrix_power(square, p), np.inf) ** (0.5 / p) for p in range(1, 6)])
        ratios = bounds(A, mass, shift) / np.r_[d[0], np.maximum(d[1:-1], d[2:])]
        assert ratios.min() > 1 - 1e-12
        assert not seed % 2 or ratios.max() < 1 + 1e-12


@pytest.mark.exhaustive
@pytest.mark.parametrize("option", OPTIONS)
def test_a_false_declaration_costs_at_most_twice_taylors_own_bound(option, subtests):
    triangular = np.diag([-1, -0.8, -0.7, 0, 0.1, -0.4]) + np.eye(N, k=N - 1)
    cases = {"skew": (9 * SKEW, 1), "shifted": (9 * SKEW - 40 * np.eye(N), 1), "overscaled": (triangular, 1e8)}
    for name, (A, first_unit) in cases.items():
        with subtests.test(name):
            units = np.r_[first_unit, np.ones(N - 1)]
            op = falsely_hermitian(units[:, None] * A / units, spectrum=(-1.0, 1.0))
            result = jfunmv.funmv(3.0, op, b, option)
            assert result.stats.method == "taylor"
            assert_close(stacked(result.value), dense(option, 3.0, A) @ (b / units) * units, 1e-11)
            assert result.stats.matvecs <= 2 * jfunmv.make_plan(op, option, method="taylor").cost(3.0)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_true_spectrum_on_a_matrix_whose_entries_cancel(form):
    A = 2.0**27 * np.array([[1.0, -1.0], [1.0, -1.0]])  # A² = 0
    result = jfunmv.funmv(3.0, jfunmv.as_operator(form(A), spectrum=(-0.1, 0.1)), np.array([1.0, 0.0]), "exp")
    assert_close(result.value, np.array([1.0, 0.0]) + 3 * A[:, 0])


@pytest.mark.exhaustive
def test_a_cap_that_taylor_meets_is_met_by_the_fallback():
    op = falsely_hermitian(SKEW)
    cap = int(jfunmv.make_plan(op, "exp", method="taylor").cost(40.0))
    assert jfunmv.funmv(40.0, op, b, "exp").stats.matvecs > cap
    capped = jfunmv.funmv(40.0, op, b, "exp", max_matvecs=cap)
    assert capped.stats.method == "taylor"
    assert_close(capped.value, dense("exp", 40.0, SKEW)[0] @ b)


def test_growth_that_b_avoids_or_that_overflows():
    op = jfunmv.as_operator(scipy.sparse.diags_array(np.arange(N, dtype=float)))
    first = np.eye(N)[0]
    for t in (9.0, 400.0):
        result = jfunmv.funmv(t, op, first + 1e-200 * np.eye(N)[1], "cosh_sinch")
        assert (str(result.status), str(result.stats.method)) == ("ok", "taylor")
        assert_close(result.value[0], first + 1e-200 * np.cosh(t) * np.eye(N)[1], 1e-10)
    overflowing = jfunmv.funmv(1e5, op, b, "cosh_sinch")
    assert overflowing.status == "overflow"
    assert overflowing.stats.matvecs < 20_000


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "times"), [(np.float32, 1.0), (np.float64, np.array([1, -0.3, 0]))])
def test_the_gradient_of_a_batch_in_which_some_lanes_fall_back(dtype, times):
    pattern, E = falsely_hermitian(dtype(SKEW)), normal(2, N, N)
    matrices, ts = np.stack([SKEW, SKEW @ SKEW.T / 9, 0 * SKEW, SKEW]), np.multiply.outer([4.0, 2.0, 1.0, 0.0], times)

    def loss(matrices, b):
        def lane(t, A):
            return jfunmv.funmv(t, pattern.with_values(A.ravel()), b, "cos_sin")

        result = jax.vmap(lane)(dtype(ts), matrices)
        return jnp.sum(stacked(result.value)), result.stats.method

    (in_A, in_b), methods = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(dtype(matrices), dtype(b))
    assert np.reshape(methods == "taylor", (4, -1))[:, 0].tolist() == [True, False, False, False]
    tolerance, pairs = 1000 * np.finfo(dtype).eps, list(zip(ts, matrices, strict=True))
    for computed, (row, A) in zip(in_A, pairs, strict=True):
        along = sum(np.sum(frechet("cos_sin", t, A, E) @ b) for t in row.flat)
        assert abs(np.vdot(computed, E) - along) <= tolerance * max(abs(along), 1)
    assert_close(in_b, sum(dense("cos_sin", t, A).sum(axis=(0, 1)) for row, A in pairs for t in row.flat), tolerance)
