"""`observe=` gives what observing the full outputs would, without storing them."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest

import jfunmv
import problems
from reference import (
    METHODS,
    N,
    as_if_large,
    assert_close,
    dense,
    frechet,
    hermitian,
    mostly_slow,
    normal,
    slow,
    stacked,
)

H, B, W, E = hermitian(0) + np.eye(N), normal(1, N, 2), normal(2, 3, N), normal(3, N, N)
TIMES = np.array([2.0, -7.0, 0.0, 1e-8, 5.0])


@pytest.mark.parametrize("t", [TIMES, slow(4.0)])
@pytest.mark.parametrize("method", mostly_slow(METHODS, "chebyshev"))
def test_a_function_and_all_its_gradients(method, t):
    def outputs(t, A, B, W):
        op = jfunmv.as_operator(A, hermitian=True)
        return stacked(jfunmv.cos_sin(t, op, B, method=method, observe=lambda y: W @ y))

    def each_time(matrices):
        return np.stack([matrices(s) @ B for s in np.ravel(t)], axis=1).reshape(2, *np.shape(t), N, 2)

    full, G = each_time(lambda s: dense("cos_sin", s, H)), normal(4, 2, *np.shape(t), 3, 2)
    value, (in_t, in_A, in_B, in_W) = jax.jit(lambda *x: (outputs(*x), jax.vjp(outputs, *x)[1](G)))(t, H, B, W)
    assert_close(value, W @ full)
    assert_close(in_t, np.sum(G * (W @ H @ np.stack([-full[1], full[0]])), axis=(0, -2, -1)), 1e-11)
    assert_close(np.vdot(in_A, E), np.vdot(G, W @ each_time(lambda s: frechet("cos_sin", s, H, E))), 1e-11)
    assert_close(np.vdot(in_B, B), np.vdot(G, W @ full), 1e-11)
    assert_close(in_W, np.einsum("kic,kjc->ij", G.reshape(-1, 3, 2), full.reshape(-1, N, 2)), 1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_check_grads_to_second_order(method):
    def f(A, b, W):
        op = jfunmv.as_operator(A, hermitian=True)
        return jfunmv.exp(jnp.array([0.4j, 1.1j]), op, b, method=method, observe=lambda y: W @ y, throw=False)

    with jax.disable_jit():
        jax.test_util.check_grads(f, tuple(map(jnp.asarray, (H, B[:, 0], W))), order=2, eps=1e-5, atol=1e-6, rtol=1e-6)


def test_indices_of_any_shape_and_sign():
    full = dense("exp", 0.5, H)[0] @ B
    for indices in ([[0, -1], [2, 2]], 3, np.array([-N, N - 1], np.int8), np.array([1], np.uint64), []):
        assert_close(jfunmv.exp(0.5, H, B, observe=indices), full[np.array(indices, int)])
    assert jfunmv.exp(TIMES, H, B[:, 0], observe=[[1, 2]]).shape == (5, 1, 2)
    assert jfunmv.exp(TIMES[:0], H, B, observe=[1]).shape == (0, 1, 2)


def test_an_index_out_of_range_fails_only_its_own_lane():
    run = jax.jit(jax.vmap(lambda i: jfunmv.funmv(0.5, H, B[:, 0], "exp", observe=i, throw=False)))
    result = run(np.array([2, N, -N - 1, 2**32 + 1]))
    assert [str(status) for status in result.status] == ["ok"] + ["index_out_of_range"] * 3
    assert_close(result.value[0], (dense("exp", 0.5, H)[0] @ B[:, 0])[2])
    assert np.isnan(result.value[1:]).all()
    with jax.enable_x64(False), pytest.raises(jfunmv.FunmvError, match="index_out_of_range"):
        jfunmv.exp(0.5, H, B, observe=np.array([2**32 + 1]))


def test_pytrees_in_and_out():
    state = {"grid": B[:, 0].reshape(2, 3), "point": 2.0}

    def springs(y):
        return jax.tree.map(lambda leaf: 4 * leaf, y)

    y, v = jfunmv.wave(TIMES, springs, state, 0, force=1.0, observe=np.array([4, -1]))
    start = np.array([B[4, 0], 2.0]) - 1 / 4
    assert_close([y, v], [np.outer(np.cos(2 * TIMES), start) + 1 / 4, np.outer(-2 * np.sin(2 * TIMES), start)])
    seen = jfunmv.exp(0.5, springs, state, observe=lambda y: {"row": y["grid"][1], "waves": jnp.fft.fft(y["grid"][0])})
    assert_close(seen["row"], np.exp(2) * state["grid"][1])
    assert_close(seen["waves"], np.exp(2) * np.fft.fft(state["grid"][0]))
    assert (seen["row"].dtype, seen["waves"].dtype) == (np.float64, np.complex128)


@pytest.mark.parametrize(
    "function", [slow(jnp.real), slow(jnp.abs), jnp.conj, lambda y: y[0] + 1, slow(lambda y: y @ y)]
)
def test_a_function_that_is_not_linear(function):
    with pytest.raises(jfunmv.FunmvError, match="observe, is not linear"):
        jfunmv.exp(1j, H, B[:, 0], observe=function)


def test_the_remedy_for_that():
    assert_close(jfunmv.exp(1j, H, B[:, 0], observe=lambda y: W @ y).real, (W @ dense("exp", 1j, H)[0] @ B[:, 0]).real)


@as_if_large
@pytest.mark.parametrize("method", ["auto", slow("taylor"), slow("dense")])
def test_the_checks_see_the_whole_result(method):
    def run(t, b):
        return jfunmv.funmv(t, np.diag([1.0, 2, 3, 4, 5, 100]), b, "exp", observe=[0], method=method)

    assert run(9.0, np.ones(N)).status == "overflow"
    avoiding = run(1.0, np.eye(N)[0])
    assert_close(avoiding.value, [np.e])
    # A reading of 0 is no sign that the result has cancelled.
    assert method != "auto" or run(1.0, 1 - np.eye(N)[0]).stats.scaling == 1
    assert jfunmv.funmv(5.0, H, 1e10 * B, "exp", observe=lambda y: 1e300 * y[0], method=method).status == "overflow"


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
def test_a_training_step_on_pairs_in_float32(method):
    times, Y, A = np.float32([[0, 0], [1e-4, 2], [-9, 3]]), np.float32(normal(5, 3, N)), np.float32(H @ H)

    def loss(A, seen):
        def sample(t, y):
            op = jfunmv.as_operator(A, hermitian=True)
            return jfunmv.wave(t, op, y, 0, method=method, observe=seen)[0]

        return jax.vmap(sample)(times, Y).sum()

    gradient = jax.jit(jax.grad(loss))(A, np.array([1, -2]))
    exact = sum(
        (frechet("cos_sinc_sqrt", float(t), H @ H, E)[0] @ y)[[1, -2]].sum()
        for row, y in zip(times, Y, strict=True)
        for t in row
    )
    assert_close(np.vdot(gradient, E), exact, 2e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "side"), [("auto", 99), ("taylor", 99), ("dense", 12)])
@pytest.mark.parametrize("gradient", [False, True])
def test_memory_holds_a_fixed_number_of_fields(method, side, gradient):
    def loss(op, t, b):
        return jnp.sum(jfunmv.cos_sinc_sqrt(t, op, b, method=method, observe=np.arange(2))[0] ** 2)

    op, b = jfunmv.as_operator(problems.laplacian(side)), np.ones(side**2)
    program = jax.jit(functools.partial(eqx.filter_grad(loss) if gradient else loss))
    few, many = (
        program.lower(op, np.ones(count), b).compile().memory_analysis().temp_size_in_bytes for count in (1000, 9000)
    )
    assert many - few < 8000 * b.nbytes / 2
    assert side < 99 or many < (50e6 if gradient else 20e6)
