"""A bound is used only where it was tested: by a derivative whatever B is, and by a plan whatever A is."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jfunmv
from jfunmv._core.arrays import probe
from reference import (
    N,
    as_if_large,
    assert_close,
    dense,
    expm,
    frechet,
    hermitian,
    large_and_slowly_small,
    normal,
    small_and_large,
    stacked,
)

pytestmark = as_if_large

SIZE = 40
WEIGHTS = normal(20, SIZE)
MATRICES = {
    "hermitian": hermitian(21, SIZE) / 5,
    "nearly hermitian": hermitian(21, SIZE) / 5 + 1e-9 * normal(22, SIZE, SIZE),
    "one entry out of place": np.diag(np.linspace(-1, 1, SIZE))
    + 4 * np.eye(SIZE, k=SIZE - 1)
    - np.eye(SIZE, k=1 - SIZE),
    "one large eigenvalue": np.diag(np.r_[np.linspace(-1, 1, SIZE - 1), 9.0]),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("option", "spectrum"),
    [("exp", None), ("exp", (-9.0, 9.0)), ("cos_sin", (-2.0, 2.0)), ("cosh_sinh", None)],
)
@small_and_large
def test_the_gradient_in_b_is_the_same_at_zero_as_anywhere(option, spectrum, subtests):
    @jax.jit
    def derivatives(t, A, b, w):
        def action(b):
            op = jfunmv.as_operator(A, hermitian=True, spectrum=spectrum)
            result = jfunmv.funmv(t, op, b, option, throw=False)
            return stacked(result.value).sum(axis=0), result.status

        _, pull_back, status = jax.vjp(action, b, has_aux=True)
        return pull_back(w)[0], jax.jvp(action, (b,), (w,), has_aux=True)[1], status

    for name, A in MATRICES.items():
        rng = np.random.default_rng(len(name))
        for t in (0.3, 7.0):
            exact = dense(option, t, A).sum(axis=0)
            # The last weights avoid the large eigenvalue.
            for w in (WEIGHTS, WEIGHTS * (np.arange(SIZE) < SIZE - 1)):
                for b in (np.zeros(SIZE), np.eye(SIZE)[rng.integers(SIZE)], rng.normal(size=SIZE) * 1e-200, WEIGHTS):
                    with subtests.test(matrix=name, t=t):
                        backward, forward, status = derivatives(t, A, b, w)
                        if status == "not_hermitian" and (A != A.T).any():
                            assert np.isnan([backward, forward]).all()
                            continue
                        assert_close(backward, w @ exact, 1e-9)
                        assert_close(forward, exact @ w, 1e-9)


def test_a_derivative_at_zero_on_an_interval_that_is_far_too_wide():
    A = MATRICES["nearly hermitian"]
    op = jfunmv.as_operator(A, spectrum=(-9, 9))
    gradient = jax.jit(jax.grad(lambda b: WEIGHTS @ jfunmv.exp(7.0, op, b, method="chebyshev")))(np.zeros(SIZE))
    assert_close(gradient, WEIGHTS @ expm(7 * A), 1e-10)


def hidden_from(*vectors):
    """A unit vector at right angles to these."""
    return np.linalg.qr(np.stack([*vectors, normal(3, len(vectors[0]))], axis=1))[0][:, -1]


@pytest.mark.exhaustive
def test_a_mode_that_both_b_and_lanczos_miss():
    n = 300
    b = normal(0, n)
    # A acts on the first three entries alone as 1.5·uuᵀ.
    u = np.pad(hidden_from(b[:3], np.asarray(probe(n, float, seed=2))[0, :3]), (0, n - 3))
    A = np.diag(np.r_[0, 0, 0, np.linspace(0, 1, n - 3)]) + 1.5 * np.outer(u, u)
    op, w = jfunmv.as_operator(lambda x: A @ x, hermitian=True), normal(1, n)
    values, vectors = np.linalg.eigh(A)
    gradient = jax.jit(jax.grad(lambda b: w @ jfunmv.cos_sin(40.0, op, b)[0]))(b)
    assert_close(gradient, vectors @ (np.cos(40 * values) * (w @ vectors)), 1e-10)


@pytest.mark.exhaustive
def test_a_mode_that_both_b_and_the_norm_estimate_miss():
    # The estimate climbs to the last column, and never meets the first three.
    start = np.asarray(probe(N, float))[0, :3]
    u = hidden_from(start, np.sign(start))
    A = np.diag([0.0, 0, 0, 1, 2, 3])
    A[:3, :3] = 9 * np.outer(u, u)
    b = np.eye(N)[4]
    assert_close(stacked(jfunmv.cos_sinc_sqrt(9.0, lambda x: A @ x, b)), dense("cos_sinc_sqrt", 9.0, A) @ b)

    def loss(b):
        result = jfunmv.funmv(9.0, lambda x: A @ x, b, "cos_sinc_sqrt", throw=False)
        return result.value[0].sum(), result.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(b)
    if status == "ok":
        assert_close(gradient, dense("cos_sinc_sqrt", 9.0, A)[0].sum(axis=0), 1e-10)
    else:
        assert status == "norm_underestimated"


def bipartite(C):
    return np.block([[0 * C, C], [C.conj().T, 0 * C]])


def other_operators():
    """Pairs with the same magnitudes in each row and the same diagonal, of which the first has the wider spectrum."""
    ones, rng = np.ones((16, 16)), np.random.default_rng(5)
    yield bipartite(ones), bipartite(rng.choice([-1.0, 1.0], ones.shape))
    yield bipartite(ones), bipartite(np.exp(2j * np.pi * rng.random(ones.shape)))
    # Every node has 3 neighbours, but only the first graph has two colours, and so the eigenvalue −3.
    cube = np.array([[float((i ^ j).bit_count() == 1) for j in range(8)] for i in range(8)])
    yield -np.kron(np.eye(4), cube), -np.kron(np.eye(8), np.ones((4, 4)) - np.eye(4))


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["dense", "callable"])
def test_a_plans_inner_bounds_serve_only_its_own_operator(form):
    def wrap(A):
        A = A + 0j  # so that all share one program
        return jfunmv.as_operator(A if form == "dense" else lambda x: A @ x, hermitian=True, like=A[0])

    b = normal(0, 32)
    for planned, other in other_operators():
        plan, t = jfunmv.make_plan(wrap(planned), "exp"), 60 / abs(planned).sum(axis=1).max()
        own, foreign = (jfunmv.funmv(t, wrap(A), b, "exp", plan=plan) for A in (planned, other))
        assert own.stats.plan_matvecs < foreign.stats.plan_matvecs
        assert_close(foreign.value, expm(t * other) @ b, 1e-11)


@pytest.mark.exhaustive
def test_a_plan_with_one_changed_entry_among_many():
    diagonal = np.float32(np.r_[np.linspace(0, 1, 199_999), 1.5])
    op = jfunmv.as_operator(scipy.sparse.diags_array(diagonal), hermitian=True)
    plan, lower = jfunmv.make_plan(op, "exp", method="chebyshev"), op.with_values(np.minimum(op.values, 1))
    b = np.ones_like(diagonal)
    for A, values in ((op, diagonal), (lower, np.minimum(diagonal, 1))):
        assert_close(jfunmv.exp(40.0, A, b, plan=plan) / 1e20, np.exp(40 * values.astype(float)) / 1e20, 1e-4)


@pytest.mark.exhaustive
def test_a_plan_knows_its_operator_in_another_layout():
    # Only Ritz values can show that nothing cancels, since b decays far faster than the slowest mode.
    A, b = -np.diag(np.arange(1.0, N + 1)), np.eye(N)[-1]
    plan = jfunmv.make_plan(scipy.sparse.csr_array(A), "exp", method="chebyshev")
    assert abs(jfunmv.exp(9.0, A * (1 + 2e-16), b, plan=plan) - np.exp(-9 * N) * b).max() < 1e-13 * np.exp(-9)


@large_and_slowly_small
def test_an_optimiser_cannot_move_a_plan():
    A, b = hermitian(0), normal(1, N)
    model = {"A": jnp.asarray(A), "plan": jax.jit(lambda: jfunmv.make_plan(A, "exp", method="taylor"))()}
    gradient = eqx.filter_jit(eqx.filter_grad(lambda m: b @ jfunmv.exp(1.0, m["A"], b, plan=m["plan"])))(model)
    assert_close(gradient["A"], frechet("exp", 1.0, A, np.outer(b, b))[0])
    optimiser, parameters = optax.adamw(0.1, weight_decay=5), eqx.filter(model, eqx.is_inexact_array)
    trained = eqx.apply_updates(model, optimiser.update(gradient, optimiser.init(parameters), parameters)[0])
    assert eqx.tree_equal(trained["plan"], model["plan"])
    assert not eqx.tree_equal(trained["A"], model["A"])
