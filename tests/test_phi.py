import functools
import itertools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jfunmv
import problems
from jfunmv._functions.exponential import HIGHEST_PHI, phis
from reference import (
    METHODS,
    N,
    as_if_large,
    assert_close,
    expm,
    hermitian,
    mostly_slow,
    normal,
    slow,
    small_and_large,
    small_and_slowly_large,
)

pytestmark = as_if_large

ORDER, P = 4, 4
VECTORS = normal(0, P + 1, ORDER)
PATH = np.array([[-1.0, 1, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1], [0, 0, 1, -1]])
HERMITIAN = {
    "singular": PATH,
    "zero": 0 * PATH,
    "definite": PATH - np.eye(ORDER),
    "complex": hermitian(1, ORDER, complex_=True) - 4 * np.eye(ORDER),
}
OTHERS = {
    "nilpotent": np.triu(normal(2, ORDER, ORDER), 1),
    "nonnormal": np.triu(3 * normal(3, ORDER, ORDER), 1) - np.diag([0.0, 1, 1, 2]),
    "complex and nonnormal": np.triu(normal(4, ORDER, ORDER, complex_=True), 1) + np.diag([-1j, 2j, -1, 1j - 1]),
}


def augmented(A, vectors):
    """The system whose state is y and the powers tᵏ/k!, and its start."""
    p = len(vectors) - 1
    generator = np.block([[A, np.transpose(vectors[1:]).reshape(len(A), p)], [np.zeros((p, len(A))), np.eye(p, k=-1)]])
    return generator, np.r_[vectors[0], np.eye(1, p)[0]]


def exact(t, A, vectors):
    generator, start = augmented(A, vectors)
    return (expm(t * generator) @ start)[: len(A)]


@functools.cache
def by_mpmath(t, name, dtype):
    """tᵏ·φₖ(tA) for each k, from the series at a tiny time and the formulas for twice a time."""
    A = (HERMITIAN | OTHERS)[name].astype(dtype).astype(complex)
    with mpmath.workdps(40):
        halvings = max(int(np.log2(abs(t) * np.abs(A).sum() + 1e-300)) + 8, 0)
        X, factorial = np.vectorize(mpmath.mpc)(A) * mpmath.mpc(t) / 2**halvings, mpmath.factorial
        powers = list(itertools.accumulate([X] * 12, np.dot, initial=np.eye(len(A), dtype=object)))
        f = [sum(power / factorial(j + k) for j, power in enumerate(powers)) for k in range(P + 1)]
        for _ in range(halvings):
            f = [(f[0].dot(f[k]) + sum(f[j] / factorial(k - j) for j in range(1, k + 1))) / 2**k for k in range(P + 1)]
        return np.array([f[k] * mpmath.mpc(t) ** k for k in range(P + 1)], complex)


@pytest.mark.parametrize("dtype", mostly_slow([complex, float, np.complex64], complex))
@pytest.mark.parametrize("method", mostly_slow(METHODS, "chebyshev"))
def test_each_term_agrees_with_mpmath(method, dtype, subtests):
    @jax.jit
    def terms(t, A):
        """Column k has only bₖ."""
        vectors = [dtype(1) * np.outer(b, unit).astype(dtype) for b, unit in zip(VECTORS, np.eye(P + 1), strict=True)]
        return jfunmv.phi(t, jfunmv.as_operator(A, hermitian=method == "chebyshev"), vectors, method=method).T

    u, matrices = np.finfo(dtype).eps / 2, HERMITIAN | ({} if method == "chebyshev" else OTHERS)
    zs = [0, 1e-12, 1e-3, 0.9, 30, 1e4] if u < 1e-10 else [0, 1e-6, 0.9, 30, 1e4]
    for (name, A), z, direction in itertools.product(matrices.items(), zs, [1, -1, 1j, 0.6 - 0.8j]):
        t = direction * z / max(np.linalg.norm(A, 1), 1)
        if (dtype is float and np.iscomplexobj(t * A)) or np.linalg.eigvals(t * A).real.max() > 50:
            continue
        with subtests.test(A=name, z=z, direction=str(direction)):
            t, A = dtype(t), A.astype(dtype)
            expected = by_mpmath(complex(t), name, np.result_type(dtype, 1j))
            errors = np.linalg.norm(terms(t, A) - np.einsum("kij,kj->ki", expected, VECTORS), axis=1)
            sizes = np.linalg.norm(expected, 2, axis=(1, 2))
            sizes[0] = max(sizes[0], 1)  # beside its integrals, exp is not shifted
            assert np.all(errors <= 20 * (1 + z) * u * sizes * np.linalg.norm(VECTORS, axis=1)), errors / sizes / u


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_the_scalar_functions_keep_their_digits_up_to_the_highest(dtype):
    w = np.outer([0, 1e-9, 0.5, 0.999, 1.001, 2.5, 5, 11.9, 12.1, 40], [1, -1, 1j, -0.6 + 0.8j]).ravel().astype(dtype)
    for k, computed in enumerate(jax.jit(phis, static_argnums=1)(w, HIGHEST_PHI)):
        expected = np.array([complex(mpmath.hyp1f1(1, k + 1, complex(x))) / math.factorial(k) for x in w])
        np.testing.assert_allclose(computed, expected, rtol=30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
def test_many_times_gaps_and_sensors(method):
    A, vectors, times = hermitian(0) - np.eye(N), normal(1, 4, N), np.array([0.0, 7.0, -2.0, 1e-6, 7.0])
    vectors[[0, 2]] = 0
    heard = jfunmv.phi(times, A, [0, vectors[1], None, vectors[3], None], observe=[4, -1], method=method)
    for t, computed in zip(times, heard, strict=True):
        assert_close(computed, exact(t, A, vectors)[[4, -1]], 1e-11)


@small_and_slowly_large
def test_a_callable_on_a_pytree_with_a_plan():
    state = {"grid": normal(0, 2, 3), "point": 2.0}
    op = jfunmv.as_operator(lambda y: jax.tree.map(lambda x: -3 * x, y), hermitian=True, like=state)
    result = jfunmv.phi(0.5, op, (state, 6), plan=jfunmv.make_plan(op, "exp"), report=True)
    assert result.ok
    assert_close(result.value["grid"], 2 + np.exp(-1.5) * (state["grid"] - 2))
    assert_close(result.value["point"], 2.0)


@pytest.mark.parametrize("p", [4, slow(0), slow(1)])
def test_each_vector_takes_no_more_products_than_exp(p):
    op, b = jfunmv.as_operator(problems.laplacian(20)), normal(0, 400)

    @jax.jit
    def products(t):
        results = [jfunmv.funmv(t, op, b, "exp", method="chebyshev")] + [
            jfunmv.phi(t, op, vectors, method="chebyshev", report=True) for vectors in ([None] * p + [b], [b] * (p + 1))
        ]
        return [result.stats.matvecs + result.stats.plan_matvecs for result in results]

    for t in (0, -1e-9, -0.1, -3, -50, -1e3, 2, 30j):
        of_exp, of_one, of_all = products(complex(t))
        assert of_one <= of_exp, t
        assert of_all <= (p + 1) * of_exp, t


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_the_gradient_of_a_batch_with_unlike_lanes(method, dtype):
    """The second lane has t = 0, the third has zero vectors, and the last a singular A."""
    times, vectors, w = np.array([1.5, 0, 1e-3, 40]), normal(0, 4, 3, N) * np.array([[[1, 1, 0, 1]]]).T, normal(1, N)
    A, E = -normal(2, N, 4) @ normal(2, N, 4).T / 4, normal(3, N, N)

    def loss(times, A, vectors):
        def one(t, vectors):
            return jfunmv.phi(t, jfunmv.as_operator(A, hermitian=True), list(vectors), method=method) @ dtype(w)

        return (jax.vmap(one)(times, vectors) / (1 + times) ** 2).sum()

    def slope(dt, dA, db):
        lanes = zip(times + 1e-20j * dt, vectors + 1e-20j * db, strict=True)
        return sum(exact(t, A + 1e-20j * dA, b) @ w / (1 + t) ** 2 for t, b in lanes).imag / 1e-20

    in_t, in_A, in_b = jax.jit(jax.grad(loss, (0, 1, 2)))(*map(dtype, (times, A, vectors)))
    tolerance, db = 3000 * np.finfo(dtype).eps, normal(4, *vectors.shape)
    assert in_A.dtype == dtype
    assert_close(in_t, [slope(unit, 0, 0) for unit in np.eye(4)], tolerance)
    assert_close([np.vdot(in_A, E), np.vdot(in_b, db)], [slope(0, E, 0), slope(0, 0, db)], tolerance)


@pytest.mark.exhaustive
@small_and_large
def test_a_term_may_be_far_from_its_vector_in_size():
    t, A, b = np.float32(1e-20), np.float32(-1e20 * np.eye(2)), np.float32([1e35, 2e35])
    assert_close(jfunmv.phi(t, A, [None, None, b]), 1e-40 * np.exp(-1) * b.astype(float), 1e-5)
    assert jfunmv.phi(1 / t, jnp.zeros_like(A), [None, None, b], report=True, throw=False).status == "overflow"
