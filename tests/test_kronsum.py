"""`kronsum`: through its factors' eigenvectors if they are Hermitian, and otherwise as any product."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jfunmv
from jfunmv import Load, Rayleigh, as_operator, kronsum
from modal import modal_response
from problems import on_laplacian, tridiagonal
from reference import OPTIONS, assert_close, dense, expm, frechet, hermitian, mostly_slow, normal, slow, stacked

RING = 2 * np.eye(4) - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)  # it has the eigenvalue 2 twice
LINE, MASS = tridiagonal(3, -1.0, 2.0).toarray(), tridiagonal(3, 1.0, 4.0).toarray() / 6
u, w = normal(0, 2, 4, 3)


def matrix_of(*factors):
    return functools.reduce(lambda A, B: np.kron(A, np.eye(len(B))) + np.kron(np.eye(len(A)), B), factors)


@pytest.mark.parametrize("option", mostly_slow(OPTIONS, "exp"))
def test_three_kinds_of_factor(option):
    H, times, x = hermitian(1, 2, complex_=True), np.array([0, -0.4, 3.0]), normal(1, 4, 3, 2)
    ring = as_operator(lambda x: 2 * x - jnp.roll(x, 1) - jnp.roll(x, -1), hermitian=True, like=np.zeros(4))
    op, A = kronsum(ring, scipy.sparse.csr_array(LINE), H), matrix_of(RING, LINE, H)
    result = jfunmv.funmv(times, op, x, option)
    expected = np.stack([dense(option, t, A) @ x.ravel() for t in times], axis=1)
    assert_close(stacked(result.value).reshape(expected.shape), expected)
    assert np.all(result.stats.matvecs == 1)
    assert_close((op @ x).ravel(), A @ x.ravel())


@pytest.mark.exhaustive
def test_a_long_wave_on_the_papers_grid():
    line, y0, t = tridiagonal(99, -1.0, 2.0), normal(0, 99, 99), 5e5
    expected = on_laplacian(lambda x: np.cos(t * np.sqrt(x)), y0.ravel())
    assert_close(jfunmv.wave(t, kronsum(line, line), y0, 0)[0].ravel(), expected, 1e-8)


@pytest.mark.exhaustive
def test_scaling_and_shifting_keep_the_factors():
    op, A = -1j * (kronsum(RING, jfunmv.diagonal([1.0, 2, 3])) / 2).shift(1), matrix_of(RING, np.diag([1.0, 2, 3]))
    result = jfunmv.funmv(30.0, pickle.loads(pickle.dumps(op)), u, "exp")
    assert_close(result.value.ravel(), expm(-30j * (A / 2 + np.eye(12))) @ u.ravel())
    assert result.stats.matvecs == 1
    assert "kronsum(" in repr(op)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "chebyshev"])
def test_a_factor_with_a_mass_under_a_load(method):
    op, times = kronsum(RING, as_operator(LINE, mass=MASS)), np.array([0.2, 5.0])
    K, M = np.kron(RING, MASS) + np.kron(np.eye(4), LINE), np.kron(np.eye(4), MASS)
    computed = jfunmv.wave(times, op, u, 0, force=Load(w, [0, 1.0, 0], 0.5), damping=Rayleigh(0.1, 0.2), method=method)
    expected = modal_response(K, M, times, [u.ravel(), np.zeros(12)], w.ravel(), [0, 1.0, 0], 0.5, (0.1, 0.2))
    assert_close(np.reshape(computed, expected.shape), expected, 1e-11)


@pytest.mark.parametrize("method", mostly_slow(["auto", "taylor", "chebyshev"], "auto"))
def test_factors_that_are_not_hermitian(method):
    A, B = normal(2, 4, 4), normal(3, 3, 3)
    loss = jax.value_and_grad(lambda A: jnp.vdot(w, jfunmv.exp(0.7, kronsum(A, B), u, method=method)))
    value, gradient = jax.jit(loss)(A)
    assert_close(value, w.ravel() @ expm(0.7 * matrix_of(A, B)) @ u.ravel())
    assert_close(
        np.vdot(gradient, RING),
        w.ravel() @ frechet("exp", 0.7, matrix_of(A, B), np.kron(RING, np.eye(3)))[0] @ u.ravel(),
    )


@pytest.mark.exhaustive
def test_the_bounds_are_the_sums_of_the_factors():
    line, x = tridiagonal(30, -1.0, 2.0), normal(0, 30, 30)
    as_sum = jfunmv.funmv(9.0, kronsum(line, line), x, "cos_sin", method="chebyshev").stats
    as_matrix = jfunmv.funmv(9.0, scipy.sparse.kronsum(line, line), x.ravel(), "cos_sin").stats
    assert as_sum.degree == as_matrix.degree


def through(option, A, B, t):
    op = kronsum(as_operator(A, hermitian=True), as_operator(B, hermitian=True))
    return jnp.sum(w * stacked(jfunmv.funmv(t, op, u, option).value))


E, F = normal(4, 4, 4), normal(5, 3, 3)


@pytest.mark.parametrize("option", ["cos_sinc_sqrt", slow("exp")])
@pytest.mark.parametrize("mode", [jax.jacrev, slow(jax.jacfwd)])
def test_derivatives_in_the_factors_at_repeated_eigenvalues(option, mode):
    derivative = jax.jit(mode(functools.partial(through, option), (0, 1)))
    for B in (LINE, np.eye(3), 0 * LINE, np.diag([1, 1 + 1e-9, 1.001])):
        for t in (0.0, 1e-4, -1.0, -20.0):
            in_a, in_b = derivative(RING, B, t)
            expected = (frechet(option, t, matrix_of(RING, B), matrix_of(E, F)) @ u.ravel() @ w.ravel()).sum()
            assert_close(np.vdot(in_a, E) + np.vdot(in_b, F), expected, 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("option", ["cos_sinc_sqrt", "exp"])
def test_a_second_derivative_in_the_factors(option):
    curvature = jax.jit(jax.hessian(lambda s: through(option, RING + s * E, np.eye(3) + s * F, -2.0)))(0.0)
    change = matrix_of(E, F)
    assert_close(
        curvature,
        (frechet(option, -2.0, matrix_of(RING, np.eye(3)), change, change) @ u.ravel() @ w.ravel()).sum(),
        1e-10,
    )


@pytest.mark.exhaustive
def test_the_steppers_find_the_modes_once_and_agree_with_those_on_the_matrix():
    def run(build, c, x):
        A = build(c)
        first = jfunmv.evolve(A, lambda t, y: -(y**3), x, 0.1, 3)[-1]
        return jnp.sum(
            first * jfunmv.integrate(A, lambda t, y: -(y**3), x, 0, 0.1, 3, filter="hairer-lubich", damping=0.2)[0][-1]
        )

    ours = jax.jit(jax.value_and_grad(functools.partial(run, lambda c: kronsum(c * as_operator(RING), LINE))))
    plain = jax.value_and_grad(
        functools.partial(
            run, lambda c: as_operator(c * matrix_of(RING, 0 * LINE) + matrix_of(0 * RING, LINE), hermitian=True)
        )
    )
    assert_close(ours(1.0, u), jax.jit(plain)(1.0, u.ravel()), 1e-11)
    assert ours.lower(1.0, u).compile().as_text().count('custom_call_target="lapack_dsyevd') <= 4


@pytest.mark.exhaustive
def test_a_factor_that_is_no_longer_hermitian_and_both_remedies():
    op = jax.tree.map(lambda x: x + 0.1 * jnp.triu(jnp.ones_like(x)), kronsum(RING, LINE))
    A, run = np.asarray(op.todense()), jax.jit(lambda op: jfunmv.funmv(1.0, op, u, "exp", throw=False))
    assert run(op).status == "not_hermitian"
    assert_close(run(op.hermitian_part()).value.ravel(), expm((A + A.T) / 2) @ u.ravel())
    assert_close(run(as_operator(op, hermitian=False)).value.ravel(), expm(A) @ u.ravel())
    assert_close(jfunmv.exp(1.0, op, u).ravel(), expm(A) @ u.ravel())


@pytest.mark.exhaustive
@pytest.mark.cpu
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_grid_in_float32(kind):
    op, mesh = kronsum(np.float32(RING), np.float32(LINE)), jax.make_mesh((4,), ("x",), (kind,))
    with jax.set_mesh(mesh):
        y = jax.jit(lambda x: jfunmv.heat(0.5, op, x))(
            jax.device_put(np.float32(u), NamedSharding(mesh, PartitionSpec("x")))
        )
    assert y.dtype == np.float32
    assert_close(np.ravel(y), expm(-0.5 * matrix_of(RING, LINE)) @ u.ravel(), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (kronsum, ValueError, "at least one"),
        (lambda: kronsum([RING, LINE]), TypeError, "argument of its own"),
        (lambda: kronsum(RING, u), ValueError, "Factor 1.*square"),
        (lambda: kronsum(RING, jnp.flip), ValueError, "Factor 1.*like="),
        (
            lambda: jfunmv.exp(1.0, kronsum(RING, LINE), u.T),
            ValueError,
            r"\(4, 3\); got shape \(3, 4\).*axis for each factor",
        ),
        (lambda: jfunmv.exp(1.0, 2j * kronsum(RING, LINE), u.ravel()), ValueError, "axis for each factor"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_bad_mass_in_a_factor_is_never_silent():
    K, B, bad = np.array([[2.0, -1.0], [-1.0, 2.0]]), np.ones((2, 2)), np.array([1.0, -1.0])

    def grid_with(mass):
        return jfunmv.kronsum(jfunmv.as_operator(K, mass=mass), K)

    def under_a_mass(mass):
        return jfunmv.funmv(1.0, jfunmv.as_operator(grid_with(mass), mass=B), B, "exp", throw=False)

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="mass_not_positive"):
        jax.jit(lambda mass: grid_with(mass) @ B)(bad).block_until_ready()
    assert jax.jit(under_a_mass)(bad).status == "mass_not_positive"
    in_a_sum = jax.jit(lambda mass: (grid_with(mass) + jfunmv.diagonal(B)) @ B)
    assert np.isnan(in_a_sum(bad)).all()
    assert_close(in_a_sum(abs(bad)), 3 * B)
