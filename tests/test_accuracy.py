import itertools

import jax
import mpmath
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jfunmv
import problems
from reference import (
    METHODS,
    OPTIONS,
    PAIRS,
    N,
    as_if_large,
    assert_close,
    dense,
    grid,
    hermitian,
    large_and_slowly_small,
    mostly_slow,
    normal,
    scalar,
    slow,
    small_and_large,
    stacked,
)

pytestmark = as_if_large

MATRICES = {
    "nonnormal": np.diag(np.arange(N) / 3) + 4 * np.eye(N, k=1),
    "nilpotent": np.triu(10 * normal(0, N, N), 1),
    "singular": normal(1, N, 2) @ normal(2, 2, N),
    "negative definite": -hermitian(3) @ hermitian(3) - np.eye(N),
    "far from 0": 40 * np.eye(N) + normal(4, N, N),
    "zero": np.zeros((N, N)),
}
SCALED_COLUMNS = normal(5, N, 3) * [1, 1e20, 1e-20]


def unit_roundoff(dtype):
    return np.finfo(dtype).eps / 2


def assert_columns_close(computed, expected, tolerance):
    for f, column in itertools.product(range(len(expected)), range(expected.shape[-1])):
        assert_close(computed[f, :, column], expected[f, :, column], tolerance)


@pytest.mark.parametrize(
    ("option", "complex_"),
    [case for k, option in enumerate(OPTIONS) for case in ((option, k % 2 == 0), slow(option, k % 2 == 1))],
)
@large_and_slowly_small
def test_general_matrices_agree_with_dense_scipy(option, complex_, subtests):
    times = [1.0 + 0j, 0.8 - 0.6j, -2j, 1e-9j] if complex_ else [2.0, -1.5, 0.0, 1e-9, 1e-150]
    matrices = MATRICES | ({"complex": normal(6, N, N, complex_=True)} if complex_ else {})
    for (name, A), t in itertools.product(matrices.items(), times):
        with subtests.test(matrix=name, t=str(t)):
            op = jfunmv.as_operator(A.astype(type(t)), hermitian=False)
            computed = stacked(getattr(jfunmv, option)(t, op, SCALED_COLUMNS))
            assert_columns_close(computed, dense(option, t, A) @ SCALED_COLUMNS, 2e-12)


@small_and_large
def test_agreement_with_mpmath():
    A, b, t = MATRICES["nonnormal"], SCALED_COLUMNS, 2.0
    with mpmath.workdps(50):
        X = t * mpmath.matrix(A.tolist())
        exact = np.array([(f(X) * mpmath.matrix(b.tolist())).tolist() for f in (mpmath.cosm, mpmath.sinm)], float)
    assert_columns_close(stacked(jfunmv.cos_sin(t, A, b)), exact, 1e-14)


@small_and_large
def test_each_column_stops_by_itself():
    # The huge column is in the null space, so its series ends at once.
    A, B = np.diag(np.arange(6.0)), np.stack([1e20 * np.eye(N)[0], np.ones(N), np.zeros(N)], axis=1)
    computed = stacked(jfunmv.cos_sinc(2.0, jfunmv.as_operator(A, hermitian=False), B))
    assert_columns_close(computed, scalar("cos_sinc", 2.0, np.diag(A)).real[:, :, None] * B, 1e-13)


@pytest.mark.parametrize("option", [slow("cos_sin"), slow("cos_sinc"), "cos_sinc_sqrt"])
@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 20), (np.float64, 500)])
@pytest.mark.parametrize("method", ["taylor", slow("chebyshev"), slow("dense")])
@pytest.mark.parametrize("sizes", [(1, 30, 500), slow((3e3, 1e4))])
def test_rounding_on_the_laplacian_grows_only_like_z(option, dtype, bound, method, sizes):
    n = 200 if method == "dense" else 2000
    op = jfunmv.as_operator(problems.tridiagonal(n, -1.0, 2.0).astype(dtype))
    angles = np.arange(1, n + 1, dtype=np.longdouble) * np.arccos(np.longdouble(-1)) / (n + 1)
    eigenvalues, norm = 4 * np.sin(angles / 2) ** 2, 2 if "sqrt" in option else 4
    for z in sizes:
        t = dtype(z / norm)
        plan = jfunmv.make_plan(op, option, method=method)
        steps = jfunmv.funmv(t, op, np.zeros((n, 8), dtype), option, plan=plan).stats.scaling
        # The worst eigenvectors turn by a multiple of π in each step.
        per_step = (
            t / int(steps) * (np.sqrt(eigenvalues) if "sqrt" in option else eigenvalues - 2 * (option == "cos_sin"))
        )
        modes = [0, n - 1, n // 3, *(np.argmin(abs(abs(per_step) - turn)) for turn in (0, np.pi, np.pi - 1 / z))]
        grid = np.arange(1, n + 1)
        B = np.stack(
            [
                normal(0, n),
                np.exp(-(((grid - 0.45 * n) / (0.075 * n)) ** 2)),
                *(np.sin(grid * angles[k]) for k in modes),
            ],
            1,
        )
        B = B.astype(dtype)
        spectral = scipy.fft.dst(B.astype(np.longdouble), type=1, axis=0)
        exact = scipy.fft.idst(scalar(option, t, eigenvalues).real[:, :, None] * spectral, type=1, axis=1)
        computed = stacked(jfunmv.funmv(t, op, B, option, plan=plan).value)
        assert computed.dtype == dtype
        errors = np.linalg.norm(np.asarray(computed) - exact, axis=1) / np.linalg.norm(B, axis=0)
        assert errors.max() <= bound * unit_roundoff(dtype) * (1 + z), (z, errors / unit_roundoff(dtype) / (1 + z))


def loosely_bounded(n=120):
    """Hermitian matrices whose Gershgorin discs are far too wide."""
    rng = np.random.default_rng(0)
    hubs = np.triu(rng.random((n, n)) < np.where(np.arange(n) < 2, 0.9, 0.02)[:, None], 1).astype(float)
    beam = problems.tridiagonal(n, -1.0, 2.0).toarray()
    rotation = np.linalg.qr(normal(1, n, n))[0]
    barely_indefinite = rotation * np.r_[-1e-3, np.geomspace(1e-4, 1, n - 1)] @ rotation.T
    return {
        "hubs": hubs + hubs.T,
        "stiffness": 1e8 * beam @ (np.geomspace(1, 30, n)[:, None] * beam),
        "indefinite": hermitian(2, n),
        "barely indefinite": (barely_indefinite + barely_indefinite.T) / 2,
        "negative definite": -np.eye(n) - hermitian(3, n) @ hermitian(3, n),
    }


def assert_within_the_chebyshev_bound(option, A, dtype, direction, subtests, name, method="chebyshev"):
    A = ((A + A.T) / 2).astype(dtype)
    eigenvalues, vectors = np.linalg.eigh(A.astype(float))
    b = normal(4, len(A)).astype(dtype)
    op, norm = jfunmv.as_operator(A), np.linalg.norm(A, 1) ** (0.5 if "sqrt" in option else 1)
    for z in (1e-6, 0.9, 8, 60, 300, 3000):
        t = np.result_type(dtype, direction).type(direction * z / norm)
        with np.errstate(all="ignore"):
            f = scalar(option, t, eigenvalues).astype(complex)
        if not 1e-20 < abs(f).max() < 1e25:
            continue
        with subtests.test(matrix=name, z=z, direction=str(direction)):
            computed = np.asarray(stacked(jfunmv.funmv(t, op, b, option, method=method).value))
            errors = np.linalg.norm(computed - (f * (b @ vectors)) @ vectors.T, axis=1)
            units = errors / (unit_roundoff(dtype) * (1 + z) * abs(f).max(axis=1) * np.linalg.norm(b))
            assert units.max() <= 100, units


_QUICK = [("cos_sinc_sqrt", np.float32, 1), ("exp", np.float64, 1)]


@pytest.mark.parametrize(
    ("option", "dtype", "direction"), grid(OPTIONS, (np.float32, np.float64), (1, 1j, 0.6 + 0.8j), quick=_QUICK)
)
def test_chebyshev_is_accurate_however_loose_the_cheap_bounds(option, dtype, direction, subtests):
    for (name, A), sign in itertools.product(loosely_bounded().items(), (1, -1)):
        assert_within_the_chebyshev_bound(option, A, dtype, sign * direction, subtests, name)


@pytest.mark.parametrize(("option", "dtype", "direction"), grid(OPTIONS, (np.float32, np.float64), (1, 1j)))
def test_dense_is_as_accurate_on_those_matrices(option, dtype, direction, subtests):
    for (name, A), sign in itertools.product(loosely_bounded(60).items(), (1, -1)):
        assert_within_the_chebyshev_bound(option, A, dtype, sign * direction, subtests, name, "dense")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("option", OPTIONS)
def test_chebyshev_on_a_real_stiffness_matrix(option, dtype, real_matrix, subtests):
    A = real_matrix("bcsstk06").toarray()
    for direction in (1, -1, 1j, 0.6 + 0.8j):
        assert_within_the_chebyshev_bound(option, A, dtype, direction, subtests, "bcsstk06")


@pytest.mark.parametrize("option", ["cos_sin", slow("cos_sinc_sqrt"), slow("exp")])
def test_a_midsize_stencil_whatever_the_degree_is_modulo_four(option):
    side, remainders = 65, set()
    op, b = jfunmv.as_operator(problems.laplacian(side)), normal(0, side**2)
    for t in (-0.1, -1.0, -2.0, -3.0, -20.0, -21.0, -22.0, -40.0):
        result = jfunmv.funmv(t, op, b, option, method="chebyshev")
        for f, computed in enumerate(stacked(result.value)):
            exact = problems.on_laplacian(lambda x, t=t, f=f: scalar(option, t, x)[f].real, b)
            assert_close(computed, exact, 1e-13)
        remainders.add(int(result.stats.degree) % 4)
    assert remainders == {0, 2}


@pytest.mark.parametrize("option", PAIRS)
@large_and_slowly_small
def test_a_real_complex_matrix(option, real_matrix):
    A = real_matrix("young1c")
    b = normal(0, A.shape[0], 2) * [1, 1e20]
    for t in np.array([-1, 0.6 + 0.8j]) * (0.5 if "sqrt" in option else 0.03):
        assert_columns_close(stacked(getattr(jfunmv, option)(t, A, b)), dense(option, t, A.toarray()) @ b, 1e-12)


def test_a_degree_beyond_one_table_of_coefficients():
    x, t = np.linspace(-1, 1, N), 30_000.0
    result = jfunmv.funmv(t, np.diag(x), np.ones(N), "cos_sin", method="chebyshev")
    assert result.stats.degree > 30_000
    assert_close(stacked(result.value), scalar("cos_sin", t, x).real, 10 * unit_roundoff(float) * t)


@pytest.mark.parametrize("method", mostly_slow(METHODS, "taylor"))
def test_exp_keeps_relative_accuracy_under_strong_decay(method):
    b = SCALED_COLUMNS[:, 0]
    for A in (-30 * np.eye(N), -600 * np.eye(N) + hermitian(0)):
        assert_close(jfunmv.exp(1.0, A, b, method=method), scipy.linalg.expm(A) @ b, 2e-13)
    decay = jfunmv.as_operator(lambda x: -30 * x, hermitian=True)
    assert_close(jfunmv.exp(1.0, decay, b, method=method), np.exp(-30) * b, 2e-14)


@large_and_slowly_small
def test_exp_of_a_markov_generator():
    rates = scipy.sparse.random_array((60, 60), density=0.1, rng=0, format="csr") * 5
    Q, p = (rates - scipy.sparse.diags_array(rates.sum(axis=1))).T, np.eye(60)[0]
    for t in (0.01, 1.0, 100.0):
        computed = jfunmv.exp(t, Q, p)
        assert_close(computed, scipy.sparse.linalg.expm_multiply(t * Q, p))
        assert abs(computed.sum() - 1) < 1e-12


@small_and_large
def test_auto_does_not_let_growth_swamp_a_small_result(auto):
    result = jfunmv.funmv(1.0, np.diag([1.0, 2, 3, 4, 5, 100]), np.eye(N)[0], "exp")
    assert_close(result.value, np.e * np.eye(N)[0])
    assert result.stats.method == {"small": "dense", "large": "chebyshev"}[auto]


@pytest.mark.parametrize("method", ["taylor", slow("chebyshev")])
def test_a_looser_tolerance_is_met_with_fewer_products(method):
    A, b = hermitian(0), SCALED_COLUMNS[:, 0]
    op = jfunmv.as_operator(A, spectrum=np.linalg.eigvalsh(A)[[0, -1]])
    loose, full = (jfunmv.funmv(10.0, op, b, "cos_sin", method=method, tol=tol) for tol in (1e-5, None))
    assert_close(stacked(loose.value), dense("cos_sin", 10.0, A) @ b, 1e-5 * int(loose.stats.scaling))
    assert loose.stats.matvecs < 0.8 * full.stats.matvecs


@pytest.mark.parametrize("method", ["dense", slow("taylor"), "chebyshev"])
def test_a_very_uneven_mass(method):
    K, mass, b = problems.tridiagonal(40, -1.0, 2.0), np.geomspace(1e-3, 1e5, 40), normal(0, 40)
    eigenvalues, modes = scipy.linalg.eigh(K.toarray(), np.diag(mass))
    computed = jfunmv.cos_sinc_sqrt(3.0, jfunmv.as_operator(K, mass=mass), b, method=method)
    assert_close(
        stacked(computed), (scalar("cos_sinc_sqrt", 3.0, eigenvalues).real * (mass * b @ modes)) @ modes.T, 1e-10
    )


@pytest.mark.exhaustive
def test_float32_columns_of_extreme_sizes():
    A, B = hermitian(0).astype(np.float32), SCALED_COLUMNS.astype(np.float32)
    for method in METHODS:
        computed = stacked(jax.block_until_ready(jfunmv.cosh_sinh(np.float32(3), A, B, method=method)))
        assert_columns_close(np.asarray(computed, float), dense("cosh_sinh", 3.0, A.astype(float)) @ B, 2e-5)
