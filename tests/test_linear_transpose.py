"""`jax.linear_transpose` in the vectors, and the solvers that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.sparse.linalg import gmres

import jfunmv
from reference import N, assert_close, dense, expm, frechet, hermitian, mostly_slow, normal, slow

A, H, B = normal(0, N, N) / 2, hermitian(1), normal(2, N)
MASS, TIMES = np.eye(N) + hermitian(3) / 9, np.array([0.5, 0.0, 2.0])
LOAD = [0.0, 1.0, -2.0], 0.4

LINEAR = {
    "exp": lambda b: jfunmv.exp(1.5, A, b),
    "pair": lambda b: jfunmv.cos_sinc(TIMES, A, b, method="taylor", throw=False)[1],
    "observed": lambda b: jfunmv.funmv(1.0, H, b, "exp", method="chebyshev", observe=np.array([1, 4])).value,
    "callable": lambda b: jfunmv.exp(1.0, lambda x: {"u": A @ x["u"]}, {"u": b})["u"],
    "phi": lambda b: jfunmv.phi(0.7, A, [b, None, 2 * b]),
    "funm_multiply": lambda b: jfunmv.funm_multiply(jnp.tanh, H, b),
    "wave": lambda b: jnp.stack(jfunmv.wave(1.0, H, b, b[::-1], force=b)),
    "from rest": lambda b: jfunmv.wave(1.0, H, 0, b, damping=0.3)[0],
    "heat": lambda b: jfunmv.heat(TIMES, H, b, jfunmv.Load(-b, *LOAD)),
    "jit": jax.jit(lambda b: jfunmv.exp(1.5, A, b)),
    "vmap": lambda b: jax.vmap(lambda t, b: jfunmv.exp(t, A, b), (0, 1), 1)(TIMES[::2], jnp.stack([b, -b], 1)),
    "scan": lambda b: jax.lax.scan(lambda y, t: (jfunmv.exp(t, A, y), None), b, TIMES)[0],
    "product": lambda b: jfunmv.as_operator(H, mass=MASS) @ b,
}


@pytest.mark.parametrize("name", mostly_slow(LINEAR, "exp", "wave", "heat", "vmap", "scan"))
def test_it_is_the_transpose_of_the_calls_matrix(name):
    images = np.asarray(jax.vmap(LINEAR[name])(np.eye(N)))
    weights = normal(4, *images.shape[1:])
    (computed,) = jax.linear_transpose(LINEAR[name], B)(weights)
    assert_close(computed, images.reshape(N, -1) @ weights.ravel(), 1e-11)


@pytest.mark.exhaustive
def test_nothing_is_conjugated_and_twice_is_the_call():
    C, z = normal(5, N, N, complex_=True), normal(6, N, complex_=True)
    transposed = jax.linear_transpose(lambda b: jfunmv.exp(0.5j, C, b), z)
    assert_close(transposed(z)[0], dense("exp", 0.5j, C)[0].T @ z)
    assert_close(jax.linear_transpose(transposed, z)((z,))[0], dense("exp", 0.5j, C)[0] @ z)


def test_gmres_finds_a_periodic_state_and_its_gradient():
    def periodic(A):
        return gmres(lambda y: y - jfunmv.exp(1.0, A, y), B, tol=1e-13)[0]

    stable, E = A - 2 * np.eye(N), normal(7, N, N)
    resolvent = np.linalg.inv(np.eye(N) - expm(stable))
    state, pull_back = jax.jit(lambda A: jax.vjp(periodic, A))(stable)
    assert_close(state, resolvent @ B, 1e-11)
    assert_close((pull_back(B)[0] * E).sum(), B @ resolvent @ frechet("exp", 1.0, stable, E)[0] @ resolvent @ B, 1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda b: jfunmv.exp(b[0], A, B),
        lambda b: jfunmv.normalized_exp(1.0, A, b)[0],
        slow(lambda b: jfunmv.exp(1.0, lambda x: b * x, B)),
        slow(lambda b: jfunmv.heat(1.0, H, 0, jfunmv.Load(B, b, 0.1))),
        slow(lambda b: jfunmv.evolve(A, lambda t, y: y * y, b, 0.1, 1)[-1]),
    ],
)
def test_any_other_argument_is_refused_by_name(function):
    with pytest.raises(TypeError, match=r"linear_transpose applies only to B.*jax\.vjp"):
        jax.linear_transpose(function, B)(B)


def test_a_transposed_call_fails_as_the_call_does():
    transposed = jax.linear_transpose(lambda b: jfunmv.exp(1e3, A - A.T, b, method="taylor", max_matvecs=9), B)
    with pytest.raises(jfunmv.FunmvError, match="max_matvecs"):
        transposed(B)
