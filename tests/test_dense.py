"""What is particular to the dense kernel. The other files try it beside the rest."""

import functools
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse

import jfunmv
import problems
from counter import Counter
from reference import N, assert_close, dense, frechet, hermitian, normal, scalar, slow, stacked

b, SKEW, single = normal(1, N), normal(0, N, N) - normal(0, N, N).T, np.float32


def exact_exp(t, A, b):
    with mpmath.workdps(120):
        return np.array(
            list(mpmath.expm(mpmath.mpf(float(t)) * mpmath.matrix(A.tolist())) * mpmath.matrix(b.tolist())), float
        )


def decay_chain(rates):
    return np.diag(rates[:-1], -1) - np.diag(rates)


def birth_and_death(n):
    Q = 3 * np.eye(n, k=-1) + np.diag(np.arange(1.0, n) / 2, 1)
    return Q - np.diag(Q.sum(axis=0))


@pytest.mark.parametrize("many", [False, True])
def test_a_stiff_decay_chain_keeps_every_entry(many):
    A, start = decay_chain(np.array([1e-3, 1e6, 7.0, 2e4, 0.3, 50.0, 0])), np.eye(7)[0]
    times = np.array([1e-9, 1e-4, 1.0, 300.0, 4000.0])
    computed = jfunmv.exp(times, A, start) if many else [jfunmv.exp(t, A, start) for t in times]
    np.testing.assert_allclose(computed, [exact_exp(t, A, start) for t in times], rtol=2e-14)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "many"), [(np.float64, False), (np.float32, True), (np.float64, True)])
def test_a_markov_chain_is_nonnegative_and_entry_by_entry_as_good_as_with_taylor(dtype, many):
    Q, start, times = dtype(birth_and_death(24)), dtype(np.eye(24)[2]), dtype([1e-3, 0.03, 0.2, 1, 6, 90])
    exact, u = np.array([exact_exp(t, Q, start) for t in times]), np.finfo(dtype).eps / 2
    errors = {}
    for method in ("taylor", "dense"):
        run = functools.partial(jfunmv.exp, A=Q, B=start, method=method)
        computed = np.asarray(run(times) if many else [run(t) for t in times])
        errors[method] = np.where(exact > 1e-30, abs(computed / exact - 1), 0)
    assert computed.min() >= 0
    assert np.all(errors["dense"] <= np.maximum(errors["taylor"], 20 * u * (1 + 30 * times[:, None])))


@pytest.mark.parametrize(
    ("dtype", "size"), [(np.float64, 1e8), (np.float64, 1e40), (np.float32, 1e8), (np.float32, 1e20)]
)
def test_an_overscaled_matrix_takes_few_steps_and_loses_nothing(dtype, size):
    for option in ("exp", "cos_sinc"):
        result = jfunmv.funmv(dtype(2), dtype([[1, size], [0, -0.5]]), dtype([0, 1]), option)
        at_one, at_other = scalar(option, 2.0, [1, -0.5]).real.T
        expected = np.stack([size * (at_one - at_other) / 1.5, at_other], axis=1)
        np.testing.assert_allclose(stacked(result.value), expected.astype(float), rtol=50 * np.finfo(dtype).eps)
        assert result.stats.scaling <= 8 * size ** (1 / 8)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_matrix_whose_powers_are_as_large_as_its_norm_allows(dtype):
    for size in (2.0**-60, 1, 3, 2.0**60):
        computed = jfunmv.exp(dtype(1 / size), np.full((N, N), size, dtype), dtype(b))
        assert_close(computed, b + np.expm1(N) * b.mean(), 100 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
def test_the_work_grows_like_log_z_and_the_error_like_z():
    counter = Counter()
    for z in (1e2, 1e5, 8e9):
        run = functools.partial(jfunmv.funmv, z, lambda x: counter(jnp.stack([-x[1], x[0]])), np.eye(2)[0], "exp")
        result = run()
        assert_close(result.value, [np.cos(z), np.sin(z)], 10 * 2.0**-53 * z)
        assert z < result.stats.scaling < 4 * z or result.stats.scaling == 2**31 - 1
        assert counter.during(run) == result.stats.matvecs + result.stats.plan_matvecs < 12


def test_resonant_angles_lose_no_more_than_others():
    A, t = jfunmv.as_operator(single(np.diag(np.arange(1.0, 9))), hermitian=False), single(128 * np.pi)
    for option in ("cos_sin", "cos_sinc", "cos_sinc_sqrt"):
        computed = stacked(jfunmv.funmv(t, A, np.ones(8, single), option).value)
        assert abs(np.asarray(computed) - scalar(option, float(t), np.arange(1.0, 9)).real).max() < 5 * 2.0**-24 * 8 * t


@pytest.mark.parametrize("option", [slow("cos_sinc"), "cos_sinc_sqrt"])
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_free_chain_stays_stable(option, symmetric):
    # Only the ladder of √A, which a mass brings in, feels that its eigenvalue 0 may move by u.
    n, u = 24, 2.0**-53
    k, L = np.arange(n), problems.tridiagonal(n, -1.0, 2.0).toarray() - np.diag(np.eye(n)[[0, -1]].sum(axis=0))
    modes, x = np.cos(np.outer(k + 0.5, k) * np.pi / n), 1 + normal(0, n)
    modes /= np.linalg.norm(modes, axis=0)
    for t in (500.0, 3e4, 1e7):
        exact = (scalar(option, t, 4 * np.sin(k * np.pi / (2 * n)) ** 2).real * (x @ modes)) @ modes.T
        computed = jfunmv.funmv(t, jfunmv.as_operator(L, mass=None if symmetric else 1.0), x, option).value
        assert_close(
            stacked(computed), exact.astype(float), 2 * u * t * t if "sqrt" in option and not symmetric else 20 * u * t
        )


@pytest.mark.exhaustive
def test_the_cap_counts_only_where_rounding_would_show():
    def run(t, dtype, **keywords):
        return jfunmv.funmv(dtype(t), dtype(SKEW / np.linalg.norm(SKEW, 1)), dtype(b), "exp", throw=False, **keywords)

    for dtype, limit in ((np.float64, 1e-6 * 2**53), (np.float32, 1e-6 * 2**24)):
        assert run(0.99 * limit, dtype, max_matvecs=1).ok
        assert run(1.01 * limit, dtype, max_matvecs=1).status == "max_matvecs"
    assert run(1e10, np.float64).status == "max_matvecs"
    assert run(1e7, np.float32).status == "max_matvecs"
    with pytest.raises(jfunmv.FunmvError, match="float64") as raised:
        jfunmv.exp(single(50), single(SKEW), single(b), max_matvecs=20)
    cap = int(re.search(r"raise max_matvecs to ([\d,]+)", str(raised.value))[1].replace(",", ""))
    assert_close(
        jfunmv.exp(single(50), single(SKEW), single(b), max_matvecs=cap), dense("exp", 50.0, SKEW)[0] @ b, 1e-4
    )


@pytest.mark.parametrize("option", ["exp", slow("cos_sin"), slow("cos_sinc"), slow("cos_sinc_sqrt")])
def test_it_counts_no_more_against_the_cap_than_the_other_kernels_do(option):
    H = hermitian(0) @ hermitian(0)
    for A in (
        H,
        H + 3 * np.eye(N),
        H + 100 * np.eye(N),
        SKEW - 5 * np.eye(N),
        np.diag(np.arange(N)) + 1e4 * np.eye(N, k=1),
    ):
        op = jfunmv.as_operator(single(A))
        methods = ("dense", "taylor", "chebyshev")[: 2 + op.hermitian]
        own, *others = (jfunmv.make_plan(op, option, method=method) for method in methods)
        for t in (-30.0, -1e3, -1e4):
            assert own.cost(t) <= min(other.cost(t) for other in others)


@pytest.mark.parametrize("many", [False, slow(True)])
def test_growth_or_decay_beyond_the_range_that_b_avoids(many):
    def run(t, A, b, option):
        result = jfunmv.funmv(single([t / 3, t] if many else t), single(A), single(b), option)
        return str(np.ravel(list(result.status) if many else result.status)[-1]), stacked(result.value)[0].reshape(
            -1, N
        )[-1]

    A, first = np.diag(np.arange(N, dtype=float)), np.eye(N)[0]
    for option in ("exp", "cosh_sinch"):
        status, value = run(100.0, A, first + 1e-30 * np.eye(N)[1], option)
        assert status == "ok"
        np.testing.assert_allclose(
            value, first + 1e-30 * scalar(option, 100.0, np.diag(A))[0].real * np.eye(N)[1], 1e-4
        )
        assert run(100.0, A, b, option)[0] == run(1e5, A, b, option)[0] == "overflow"
    assert not run(-1e5, A + np.eye(N), 1e30 * b, "exp")[1].any()
    assert not run(-1e4, A + 100 * np.eye(N), 1e30 * b, "exp")[1].any()
    if not many:
        assert_close(run(-30.0, A, 1e35 * np.eye(N)[5], "exp")[1] * 1e30, 1e65 * np.exp(-150) * np.eye(N)[5], 1e-4)


def test_the_gradient_through_growth_that_both_vectors_avoid():
    A, first = np.diag([0.01, 5.0]), np.eye(2)[0]
    in_A, in_b = jax.jit(jax.grad(lambda A, b: jfunmv.exp(900.0, A, b)[0], (0, 1)))(A, first)
    assert_close(in_A, 900 * np.exp(9) * np.outer(first, first))
    assert_close(in_b, np.exp(9) * first)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("option", "dtype", "direction"),
    [
        ("cos_sinc_sqrt", np.float64, 1),
        ("cos_sinc_sqrt", np.float32, 1),
        ("cos_sin", np.float64, 1),
        ("exp", np.complex128, 1j),
    ],
)
def test_gradients_at_every_gap_between_eigenvalues(option, dtype, direction, subtests):
    is_complex = dtype == np.complex128
    Q, E = np.linalg.qr(normal(2, N, N, complex_=is_complex))[0], normal(3, N, N)
    times, u = direction * np.array([0, 1e-6, 0.4, -7, 30]), np.finfo(dtype).eps / 2

    @jax.jit
    def gradient(A, G):
        def outputs(A):
            return stacked(jfunmv.funmv(dtype(times), jfunmv.as_operator(A, hermitian=True), dtype(b), option).value)

        return jax.vjp(outputs, A)[1](G)[0]

    for gap in (0, 1e-14, 1e-11, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1):
        A = dtype(Q * [0, gap, 1, 1 + gap, 1 + 3 * gap, 2] @ Q.conj().T)
        A = (A + A.conj().T) / 2
        each = np.stack([frechet(option, t, A.astype(Q.dtype), E) @ b for t in times], axis=1)
        for weights in (np.ones(5), np.eye(5)[1], np.eye(5)[2]):
            with subtests.test(gap=gap, weights=str(weights)):
                G = normal(4, *each.shape) * weights[:, None]
                error = abs(np.sum(gradient(A, dtype(G)) * E) - np.sum(G * each))
                assert error <= 2000 * u * np.linalg.norm(G) * np.linalg.norm(each * weights[:, None])


def test_a_false_or_indefinite_hermitian_matrix_is_still_right():
    for A in (hermitian(0) / 30, hermitian(0) @ hermitian(0) + 1e-6 * SKEW):
        computed = jfunmv.cos_sinc_sqrt(60.0, jfunmv.as_operator(A, hermitian=True), b)
        assert_close(stacked(computed), dense("cos_sinc_sqrt", 60.0, A) @ b, 1e-11)


def test_soft_parts_beside_a_stiff_one_in_float32():
    order = np.array([3, 0, 5, 1, 4, 2])
    for soft in (hermitian(0, 5) @ hermitian(0, 5), hermitian(0, 5) / 3, normal(0, 5, 5) / 3 + 2 * np.eye(5)):
        A = np.pad(soft, (0, 1)) + np.diag(1e8 * np.eye(N)[-1])
        A[-1, :-1] = A[:-1, -1] = 1e3 * normal(1, 5)
        A = single(A[np.ix_(order, order)])
        computed = jfunmv.cos_sinc_sqrt(single(2), A, single(b))
        assert_close(stacked(computed), dense("cos_sinc_sqrt", 2.0, A.astype(float)) @ b, 5 * 2.0**-24 * 2e4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("symmetric", [False, True])
def test_more_times_than_one_slab_takes(symmetric):
    x, times, w = np.linspace(0, 4, 40), np.linspace(-30, 90, 2000), normal(0, 2000, 40)

    def loss(x, b):
        C, _ = jfunmv.cos_sin(times, jfunmv.as_operator(jnp.diag(x), hermitian=symmetric), b)
        return jnp.vdot(w, C), C

    (in_x, in_b), C = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(x, np.ones(40))
    angles = times[:, None] * x
    assert_close(C, np.cos(angles))
    assert_close(in_b, np.sum(w * np.cos(angles), axis=0))
    assert_close(in_x, -times @ (w * np.sin(angles)), 1e-11)


def test_up_to_order_64_auto_compiles_only_the_dense_kernel():
    for A in (problems.laplacian(8), problems.laplacian(8).toarray(), lambda x: -x):
        auto, named = (
            jax.jit(functools.partial(jfunmv.cos_sin, A=jfunmv.as_operator(A), method=method))
            .lower(1.0, B=np.ones(64))
            .as_text()
            for method in ("auto", "dense")
        )
        assert auto.count("stablehlo.while") == named.count("stablehlo.while") > 0


@pytest.mark.parametrize(
    ("n", "form", "symmetric"),
    [(100, np.asarray, False), slow(100, scipy.sparse.csr_array, True), slow(300, np.asarray, True)],
)
def test_beyond_that_it_takes_the_dense_kernel_for_long_times(n, form, symmetric):
    A, x = form(np.eye(n, k=1) + np.eye(n, k=-1) * (1 if symmetric else -1)), normal(0, n)
    option, op = "cos_sin" if symmetric else "exp", jfunmv.as_operator(A)

    def loss(t, scale):
        scaled = jfunmv.as_operator(
            scale * A if form is np.asarray else op.with_values(scale * op.values), hermitian=symmetric
        )
        result = jfunmv.funmv(t, scaled, x, option)
        return x @ stacked(result.value)[0], result.stats.method

    values, vectors = np.linalg.eigh((op @ np.eye(n)) * (1 if symmetric else 1j))
    shares, program = abs(x @ vectors) ** 2, jax.jit(jax.value_and_grad(loss, 1, has_aux=True))
    for t, kernel in ((1.0, "chebyshev" if symmetric else "taylor"), (1e4, "dense"), (1e7, "dense")):
        (value, method), slope = program(t, 1.0)
        assert str(method) == kernel
        assert abs(value - shares @ np.cos(t * values)) < 1e-14 * (1 + t) * n
        assert abs(slope / t + shares @ (values * np.sin(t * values))) < 1e-14 * (1 + t) * n


def test_a_plan_for_a_small_matrix_serves_a_large_one():
    plan, large = jfunmv.make_plan(problems.laplacian(2), "exp"), problems.laplacian(40)
    result = jfunmv.funmv(-1.0, large, np.ones(1600), "exp", plan=plan)
    assert result.stats.method == "chebyshev"
    assert_close(result.value, problems.on_laplacian(lambda x: np.exp(-x), np.ones(1600)))


@pytest.mark.parametrize(("n", "symmetric"), [(N, False), slow(N, True), slow(70, False)])
def test_the_gradient_of_a_batch_of_unlike_matrices_in_float32(n, symmetric):
    half, x, E = normal(0, n, n) / np.sqrt(n), normal(1, n), normal(2, n, n)
    base = half + half.T if symmetric else half - half.T
    matrices, t = np.multiply.outer([0, 1e-4, 1, 60, np.nan, 1e30], base), 1j if symmetric else 1.0

    def loss(matrices):
        def lane(A):
            return jfunmv.exp(t, jfunmv.as_operator(A, hermitian=symmetric), single(x), method="dense", throw=False)

        return jnp.sum(jax.vmap(lane)(matrices) @ single(x)).real

    gradient = jax.jit(jax.grad(loss))(single(matrices))
    assert np.isnan(gradient[4:]).all()
    for computed, A in zip(gradient[:4], matrices, strict=False):
        expected = frechet("exp", t, A, E)[0] @ x
        assert abs(np.vdot(computed, E) - (x @ expected).real) < 1e-4 * np.linalg.norm(expected) * np.linalg.norm(x)


def test_a_vmap_over_small_matrices_runs_as_batched_products():
    text = jax.jit(jax.vmap(jfunmv.exp, (None, 0, 0))).lower(1.0, np.ones((11, N, N)), np.ones((11, N))).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products
    assert all("batching_dims" in line and "tensor<11x" in line for line in products)


def test_an_eigh_that_does_not_converge_is_noticed_and_an_eager_call_does_without_it(monkeypatch):
    A, ones = hermitian(0, 9), np.ones(9)
    monkeypatch.setattr(jax.lax.linalg, "eigh", lambda A, **_: (jnp.eye(len(A)), jnp.diagonal(A)))

    def run(A):
        return jfunmv.funmv(2.0, jfunmv.as_operator(A, hermitian=True), ones, "cos_sin", throw=False)

    assert jax.jit(run)(A).status == "not_converged"
    assert_close(stacked(run(A).value), dense("cos_sin", 2.0, A) @ ones)
    jax.clear_caches()


@pytest.mark.exhaustive
def test_a_hessian_of_a_matrix_that_takes_its_lanes_in_turn():
    A, b = normal(0, 65, 65) / 9, normal(1, 65)
    curvature = jax.jit(jax.vmap(jax.hessian(lambda c: b @ jfunmv.exp(1.0, c[0] * A, b, method="dense"))))(
        np.ones((2, 1))
    )
    assert_close(curvature[1, 0, 0], b @ A @ A @ dense("exp", 1.0, A)[0] @ b)
