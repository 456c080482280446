import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
from counter import Counter
from reference import (
    METHODS,
    OPTIONS,
    WAYS,
    N,
    as_if_large,
    assert_close,
    call,
    dense,
    frechet,
    grid,
    hermitian,
    normal,
    slow,
    small_and_large,
    small_and_slowly_large,
    stacked,
)

pytestmark = as_if_large

H, B = hermitian(0), normal(1, N)
TIMES = np.array([3.0, -7.0, 0.0, 1e-9, 3.0, 11.0, -0.2, 5.0, 10.9, 0.3, -11.0])


def hermitian_callable(scale=1.0, counter=lambda x: x):
    return jfunmv.as_operator(lambda x: scale * (H @ counter(x)), hermitian=True)


_QUICK = {("cos_sinc_sqrt", "taylor"), ("cos_sinc", "chebyshev"), ("exp", "dense")}


@pytest.mark.parametrize(("option", "method"), grid(OPTIONS, METHODS, quick=_QUICK))
@pytest.mark.parametrize(
    "times", [slow(TIMES), TIMES * np.resize([1j, 1, 0.6 - 0.8j], len(TIMES))], ids=["real", "complex"]
)
def test_many_times_in_any_order(option, method, times):
    result = jfunmv.funmv(times, H + np.eye(N), B, option, method=method)
    assert all(leaf.shape[0] == len(times) for leaf in jax.tree.leaves(result))
    for t, computed in zip(times, np.swapaxes(stacked(result.value), 0, 1), strict=True):
        assert_close(computed, dense(option, t, H + np.eye(N)) @ B, 1e-11)


@small_and_large
def test_no_times_at_all():
    result = jfunmv.funmv(np.zeros(0), H, B, "cos_sin")
    assert (result.value[0].shape, result.ok.shape) == ((0, N), (0,))
    assert not jax.grad(lambda b: jfunmv.exp(np.zeros(0), H, b).sum())(B).any()


def test_many_times_in_slabs():
    x, times = np.linspace(0, 4, 3000), np.linspace(0, 300, 401)[::-1]
    C, _ = jfunmv.cos_sinc_sqrt(times, jfunmv.as_operator(lambda u: x * u, spectrum=(0, 4)), np.ones(3000))
    assert_close(C, np.cos(times[:, None] * np.sqrt(x)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [3, 700])
def test_more_times_than_one_transform_takes(n):
    x, times, w = np.linspace(0, 4, n), np.linspace(-900, 30, 601), normal(0, 601, n)

    def loss(x, b):
        C, _ = jfunmv.cos_sin(times, jfunmv.as_operator(lambda u: x * u, spectrum=(0, 4)), b, method="chebyshev")
        return jnp.vdot(w, C), C

    (in_x, in_b), C = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(x, np.ones(n))
    angles = times[:, None] * x
    assert_close(C, np.cos(angles), 1e-11)
    assert_close(in_b, np.sum(w * np.cos(angles), axis=0), 1e-11)
    assert_close(in_x, -times @ (w * np.sin(angles)), 1e-9)


@pytest.mark.parametrize(("n", "times"), [(5, 200_000), slow(600, 3000)])
@pytest.mark.parametrize("gradient", [False, slow(True)])
@small_and_slowly_large
def test_scratch_for_many_times_stays_near_the_size_of_the_output(n, times, gradient, auto):
    def loss(A, t):
        pair = jfunmv.cos_sinc(t, jfunmv.as_operator(A, hermitian=True), np.ones(n))
        return jnp.vdot(*pair), pair

    program = jax.jit(jax.grad(loss, has_aux=True) if gradient else loss).lower(np.eye(n), np.zeros(times)).compile()
    memory = program.memory_analysis()
    matrices = 40 * 8 * n * n if auto == "small" else 0  # the dense kernel's, however many times there are
    assert memory.temp_size_in_bytes - matrices < (10 if gradient else 5) * memory.output_size_in_bytes


@pytest.mark.parametrize(("method", "limit"), [slow("chebyshev", 1.1), slow("taylor", 2.5), slow("dense", 1.0)])
def test_a_thousand_times_cost_little_more_than_the_largest(method, limit):
    counter, times = Counter(), np.random.default_rng(0).permutation(np.linspace(-20, 20, 1000))

    def loss(t, scale, b):
        def at(t):
            return jfunmv.cos_sin(t, hermitian_callable(scale, counter), b, method=method)[1].sum()

        return jax.vmap(at)(t).sum()

    for function in (loss, jax.grad(loss, (0, 1, 2))):
        one, many = (counter.during(functools.partial(jax.jit(function), t, 1.0, B)) for t in (np.array([20.0]), times))
        assert many <= limit * one


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "taylor", "chebyshev"])
@pytest.mark.parametrize("mapped", range(3), ids=["t", "parameter", "B"])
def test_grad_of_vmap_is_the_summed_vmap_of_grad(method, mapped):
    def loss(t, scale, b):
        return jfunmv.cos_sinc_sqrt(t, hermitian_callable(scale), b, method=method, throw=False)[1] @ B

    point = [1.5, 0.8, normal(2, N)]
    point[mapped] = [TIMES[:5], np.array([0.0, 1.0, -30.0]), normal(3, 4, N)][mapped]
    axes = tuple(0 if i == mapped else None for i in range(3))
    together = jax.jit(jax.grad(lambda *x: jax.vmap(loss, axes)(*x).sum(), (0, 1, 2)))(*point)
    apart = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), axes))(*point)
    for i in range(3):
        assert_close(together[i], apart[i] if i == mapped else apart[i].sum(axis=0), 1e-10)
    first = [x[0] if i == mapped else x for i, x in enumerate(point)]
    assert_close(apart[1][0], B @ frechet("cos_sinc_sqrt", first[0], first[1] * H, H)[1] @ first[2], 1e-10)


@small_and_slowly_large
def test_nested_vmaps_over_everything():
    matrices, vectors, times = normal(0, 2, N, N), normal(1, N, 3), TIMES[:4] / 5
    over_b = jax.vmap(jfunmv.exp, (None, None, 1))
    over_all = jax.vmap(jax.vmap(over_b, (None, 0, None)), (0, None, None))
    expected = np.array([[(dense("exp", t, A)[0] @ vectors).T for A in matrices] for t in times])
    value, rate = jax.jit(lambda t: jax.jvp(lambda t: over_all(t, matrices, vectors), (t,), (np.ones(4),)))(times)
    assert_close(value, expected)
    assert_close(rate, np.einsum("aij,tabj->tabi", matrices, expected))
    paired = jax.vmap(lambda t, b: jfunmv.exp(t, matrices[0], b))(times[:3], vectors.T)
    assert_close(paired, expected[range(3), 0, range(3)])


@pytest.mark.exhaustive
@small_and_large
def test_hessian_of_a_vmap_over_matrices():
    matrices = normal(0, 2, N, N)

    def loss(x):
        return jax.vmap(lambda A: B @ jfunmv.exp(x[0], x[1] * A, B))(matrices).sum()

    # The loss is φ(x₀x₁), where φ(s) = Σ bᵀexp(sA)b.
    first, second = (
        sum(B @ np.linalg.matrix_power(A, k) @ dense("exp", 0.6, A)[0] @ B for A in matrices) for k in (1, 2)
    )
    expected = second * np.outer([0.3, 2.0], [0.3, 2.0]) + first * np.eye(2)[::-1]
    assert_close(jax.jit(jax.hessian(loss))(np.array([2.0, 0.3])), expected, 1e-11)


@pytest.mark.exhaustive
@small_and_large
def test_a_third_derivative_in_mixed_modes():
    A = normal(0, N, N)
    third = jax.grad(jax.jacfwd(jax.grad(lambda s: B @ jfunmv.exp(1.0, s * A, B))))
    assert_close(jax.jit(third)(0.7), B @ A @ A @ A @ dense("exp", 0.7, A)[0] @ B, 1e-11)


@pytest.mark.exhaustive
@small_and_large
def test_gradient_through_a_checkpointed_scan():
    A = normal(0, N, N)

    def loss(A, steps):
        return B @ jax.lax.scan(jax.checkpoint(lambda y, h: (jfunmv.exp(h, A, y), None)), B, steps)[0]

    A_bar, steps_bar = jax.jit(jax.grad(loss, (0, 1)))(A, np.array([0.2, 0.5, 0.3]))
    assert_close(A_bar, frechet("exp", 1.0, A.T, np.outer(B, B))[0])
    assert_close(steps_bar, np.full(3, B @ A @ dense("exp", 1.0, A)[0] @ B))


@small_and_large
def test_status_and_method_pass_through_jit_and_vmap(auto):
    result = jax.jit(jax.vmap(lambda t: jfunmv.funmv(t, H, B, "cos.sin", throw=False)))(np.array([1.0, np.nan, 1e30]))
    assert str(result.status) == "['ok' 'nonfinite_input' 'max_matvecs']"
    assert [str(status) for status in result.status] == ["ok", "nonfinite_input", "max_matvecs"]
    np.testing.assert_array_equal(result.ok, [True, False, False])
    np.testing.assert_array_equal(result.stats.method != "taylor", [True] * 3)
    assert {"small": "dense", "large": "chebyshev"}[auto] in repr(result)
    with pytest.raises(ValueError, match="Did you mean 'taylor'"):
        _ = result.stats.method == "tailor"


@pytest.mark.parametrize(
    ("t", "A", "b", "expected"),
    [
        (1.0, np.float32, np.float32, np.float32),
        (1j, np.float32, np.float32, np.complex64),
        (1, np.int32, np.float32, np.float64),
        (np.float64(1), np.float32, np.float32, np.float64),
        slow(1.0, np.float16, np.float16, np.float16),
        (1.0, jnp.bfloat16, jnp.bfloat16, jnp.bfloat16),
    ],
)
@small_and_slowly_large
def test_dtypes_follow_promotion(t, A, b, expected):
    matrix = np.eye(N, k=1)
    computed = jfunmv.exp(t, jnp.asarray(matrix, A), jnp.ones(N, b))
    assert computed.dtype == expected
    assert_close(
        np.asarray(computed, complex), dense("exp", t, matrix)[0].sum(axis=1), 4 * float(jnp.finfo(expected).eps)
    )


@pytest.mark.exhaustive
@small_and_large
def test_good_input_is_clean_under_jaxs_strictest_settings():
    A, b = jnp.asarray(H, jnp.float32), jnp.asarray(B, jnp.complex64)

    def loss(t, scale, b):
        op = jfunmv.as_operator(
            lambda x: scale * (A @ x), hermitian=True, mass=jnp.full(N, 2, jnp.float32), like=b.real
        )
        y, v = jfunmv.wave(t, op, b, b, plan=jfunmv.make_plan(op, 5))
        return jnp.abs(y + v).sum()

    with jax.debug_nans(), jax.checking_leaks(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(loss, (0, 1, 2))(jnp.array([0, 1, 2], jnp.float32), jnp.float32(1), b)
        for matrix in (jnp.zeros_like(A), A):
            assert jfunmv.funmv(0.0, matrix, b, "cosh_sinh").ok
        ys = jfunmv.integrate(A, lambda t, y: t * y, b.real, 0, 0.1, 2, filter="hairer-lubich", damping=1)[0]
    assert [part.dtype for part in (*gradient, ys)] == [jnp.float32, jnp.float32, jnp.complex64, jnp.float32]
    assert all(np.isfinite(part).all() for part in (*gradient, ys))


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", ["dense", "chebyshev"])
def test_the_other_functions_are_clean_under_those_settings(way, method):
    A, b = jnp.asarray(H, jnp.float32), jnp.asarray(B, jnp.float32)

    def loss(t, A, b):
        return call(way, t, jfunmv.as_operator(A, hermitian=True), b, method=method).value.sum()

    with jax.debug_nans(), jax.checking_leaks(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(loss, (0, 1, 2)))(jnp.float32(1), A, b)
    assert [part.dtype for part in gradient] == [jnp.float32] * 3
    assert_close(gradient[2], dense("exp", 1.0, H)[0].sum(axis=0), 1e-5)
