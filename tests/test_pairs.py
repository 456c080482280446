"""A vmap over t and B together is one plan and one sweep, in which each time meets its own columns."""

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
    N,
    as_if_large,
    assert_close,
    dense,
    frechet,
    grid,
    hermitian,
    normal,
    slow,
    stacked,
)

pytestmark = as_if_large

H, E = hermitian(0) + np.eye(N), normal(4, N, N)
ONE_EACH = np.array([3.0, -7.0, 0.0, 1e-7, 11.0])
SEVERAL = np.array([[3.0, -1.0, 0.2, 3.0], [0.0, 0.0, 0.0, 0.0], [1e-7, 9.0, -9.5, 4.0]])


def action(option, method, t, A, B, **keywords):
    return stacked(jfunmv.funmv(t, jfunmv.as_operator(A, hermitian=True), B, option, method=method, **keywords).value)


def each_pair(matrices, times, B):
    return np.array(
        [
            np.stack([matrices(t) @ b for t in row.flat], 1).reshape(-1, *row.shape, *b.shape)
            for row, b in zip(times, B, strict=True)
        ]
    )


_QUICK = {("exp", "taylor", "several"), ("cos_sinc_sqrt", "chebyshev", "one"), ("exp", "dense", "several")}
_OPTIONS = [option for option in OPTIONS if not option.startswith("cosh_sinch")]


@pytest.mark.parametrize(("option", "method", "count"), grid(_OPTIONS, METHODS, ("one", "several"), quick=_QUICK))
def test_values_and_gradients_of_unlike_pairs(option, method, count):
    times = ONE_EACH if count == "one" else SEVERAL
    sizes = 10.0 ** np.arange(len(times))[:, None, None] ** 3
    B = normal(1, len(times), N, 2) * sizes
    expected = each_pair(lambda t: dense(option, t, H), times, B)
    G = normal(2, *expected.shape) / abs(expected).max(axis=(-1, -2), keepdims=True).clip(1)

    @jax.jit
    def run(A, B):
        value, pull_back = jax.vjp(
            lambda A, B: jax.vmap(functools.partial(action, option, method), (0, None, 0))(times, A, B), A, B
        )
        return value, *pull_back(G)

    value, in_A, in_B = run(H, B)
    for computed, exact, own, b, g in zip(value, expected, in_B, B, G, strict=True):
        assert_close(computed, exact, 1e-11)
        assert_close(np.vdot(own, b), np.vdot(g, exact), 1e-10)
    assert_close(np.vdot(in_A, E), np.vdot(G, each_pair(lambda t: frechet(option, t, H, E), times, B)), 1e-10)


@pytest.mark.parametrize("method", [slow("taylor"), slow("chebyshev"), "dense"])
@pytest.mark.parametrize("times", [ONE_EACH, slow(SEVERAL)], ids=["one", "several"])
def test_each_pair_has_a_direction_and_a_derivative_in_time_of_its_own_in_float32(method, times):
    times = np.complex64(times * np.exp(2j * normal(0, *times.shape)) / 3)
    B = np.float32(normal(1, len(times), N))

    def outputs(times):
        return jax.vmap(lambda t, b: action("cos_sinc", method, t, np.float32(H), b))(times, B)

    value, rate = jax.jit(lambda t: jax.jvp(outputs, (t,), (t,)))(times)
    for computed, matrices in ((value, dense), (rate, lambda *x: frechet(*x, H))):
        exact = each_pair(lambda t, matrices=matrices: matrices("cos_sinc", complex(t), H), times, B)
        for mine, theirs in zip(computed, exact, strict=True):
            assert_close(mine, theirs, 5e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["taylor", "chebyshev", "dense"])
@pytest.mark.parametrize("times", [ONE_EACH, SEVERAL], ids=["one", "several"])
def test_pairs_cost_what_the_longest_time_costs_on_a_block(method, times):
    counter, B = Counter(), normal(1, len(times), N)

    def loss(scale, times, axis):
        op = jfunmv.as_operator(lambda x: scale * (H @ counter(x)), hermitian=True)
        return jax.vmap(lambda t, b: jfunmv.cos_sin(t, op, b, method=method)[1].sum(), (axis, 0))(times, B).sum()

    for function in (loss, jax.grad(loss)):
        program = jax.jit(function, static_argnums=2)
        paired, block = (counter.during(functools.partial(program, 1.0, *x)) for x in ((times, 0), (times[-1], None)))
        assert paired <= 1.1 * block  # a Taylor series ends with its slowest column


@pytest.mark.parametrize("method", METHODS)
def test_no_pair_holds_a_cotangent_of_the_matrix(method):
    def loss(A, times, B):
        return jax.vmap(functools.partial(action, "exp", method), (0, None, 0))(times, A, B).sum()

    text = jax.jit(jax.grad(loss)).lower(np.eye(7), np.ones(13), np.ones((13, 7))).as_text()
    assert "7x7x" in text
    assert "13x7x7x" not in text


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "taylor", "dense"])
def test_a_failed_pair_harms_no_other(method):
    times, B = np.array([2.0, 1e12, np.nan, 3.0, 1e3, -1.0]), normal(1, 6, N)
    B[3, 0] = np.inf

    def loss(B):
        result = jax.vmap(lambda t, b: jfunmv.funmv(t, H, b, "exp", method=method, throw=False))(times, B)
        return result.value.sum(), result

    gradient, result = jax.jit(jax.grad(loss, has_aux=True))(B)
    statuses = [str(status) for status in result.status]
    assert statuses[1] in ("max_matvecs", "overflow")
    assert [statuses[0], *statuses[2:]] == ["ok", "nonfinite_input", "nonfinite_input", "overflow", "ok"]
    assert np.isnan(gradient[1:5]).all()
    for i in (0, 5):
        assert_close(result.value[i], dense("exp", times[i], H)[0] @ B[i])
        assert_close(gradient[i], dense("exp", times[i], H)[0].sum(axis=0))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "taylor", "chebyshev"])
def test_pairs_inside_and_outside_other_maps(method):
    times, B = normal(0, 2, 3, 4), normal(1, 2, 4, 5, N)
    f = functools.partial(action, "exp", method)
    inner = jax.vmap(jax.vmap(lambda t, b: f(t, H, b)[0], (None, 0)))
    outer = jax.vmap(jax.vmap(jax.vmap(lambda t, b: f(t, H, b)[0]), (0, None)), (None, 1), 2)
    exact = np.einsum(
        "astij,atcj->astci", np.vectorize(lambda t: dense("exp", t, H)[0], signature="()->(n,n)")(times), B
    )
    assert_close(jax.jit(jax.vmap(jax.vmap(inner, (0, None))))(times, B), exact)
    assert_close(jax.jit(jax.vmap(outer))(times, B), exact)
    each = jax.jit(jax.vmap(jax.grad(lambda t, b: f(t, H, b).sum(), 1)))(times[0, 0], B[0, :, 0])
    assert_close(each, [dense("exp", t, H)[0].sum(axis=0) for t in times[0, 0]])
    assert jax.vmap(lambda t, b: f(t, H, b))(np.zeros(0), np.zeros((0, N))).shape == (0, 1, N)


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [(300,), (3, 200)])
def test_more_pairs_than_one_transform_takes(shape):
    x, times, B = np.linspace(0, 4, 5), 300 * normal(0, *shape), normal(1, shape[0], 5)

    def loss(x):
        op = jfunmv.as_operator(lambda u: x * u, spectrum=(0, 4))
        C = jax.vmap(lambda t, b: jfunmv.cos_sin(t, op, b, method="chebyshev")[0])(times, B)
        return jnp.sum(C), C.reshape(len(B), -1, 5)

    (gradient, C), times = jax.jit(jax.grad(loss, has_aux=True))(x), times.reshape(len(B), -1, 1)
    assert_close(C, np.cos(times * x) * B[:, None], 1e-11)
    assert_close(gradient, -np.sum(times * np.sin(times * x) * B[:, None], axis=(0, 1)), 1e-9)
