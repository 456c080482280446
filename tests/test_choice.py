"""What "auto" takes, and that a program holds no more than that."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jfunmv
import problems
from reference import assert_close, dense, hermitian, normal, slow, stacked


def drift(n, below, above):
    return scipy.sparse.diags_array([below, -2.0, above], offsets=[-1, 0, 1], shape=(n, n))


LARGE = 520
CASES = {
    "small": (normal(0, 20, 20), "cos_sin", 1.0, "dense"),
    "symmetric": (drift(LARGE, 1.0, 1.0), "cos_sin", 9.0, "chebyshev"),
    "a Markov chain": (drift(LARGE, 1.5, 0.5), "exp", 9.0, "taylor"),
    "both signs": (drift(LARGE, 2.5, -0.5), "exp", 9.0, "chebyshev"),
    "both signs, in a pair": (drift(LARGE, 2.5, -0.5), "cos_sin", 2.0, "taylor"),
    "complex": (drift(LARGE, 1.5j, 0.5), "exp", 9.0, "chebyshev"),
    "midsize, for a short time": (drift(200, 1.0, 1.0), "cos_sin", 9.0, "chebyshev"),
    "midsize, for a long time": (drift(200, 1.0, 1.0), "cos_sin", 1e4, "dense"),
    "midsize and dense": (hermitian(0, 200), "cos_sin", 0.5, "chebyshev"),
}


@pytest.mark.parametrize("name", [slow(name) if name in ("complex", "midsize and dense") else name for name in CASES])
def test_the_kernel_that_runs(name):
    A, option, t, method = CASES[name]
    b = normal(1, A.shape[0])
    result = jfunmv.funmv(t, A, b, option)
    assert result.stats.method == method
    assert_close(stacked(result.value), dense(option, t, A if isinstance(A, np.ndarray) else A.toarray()) @ b, 1e-10)


def program(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("n", [16, 256])
def test_a_declared_layer_holds_one_eigh_and_nothing_else(n):
    def loss(A, t, Y):
        op = jfunmv.as_operator(A, hermitian=True)
        return jax.vmap(lambda t, y: jfunmv.wave(t, op, y, y, throw=False)[0])(t, Y).sum()

    text = program(jax.grad(loss), np.eye(n), np.ones(64), np.ones((64, n)))
    assert text.count("syevd") == text.count("stablehlo.while") == 1


def test_auto_holds_no_more_than_the_kernel_that_it_takes():
    op, b = jfunmv.as_operator(problems.laplacian(30)), np.ones(900)
    auto, named = (
        program(jax.grad(lambda t, b, m=method: jfunmv.wave(t, op, b, 0, method=m)[0].sum(), (0, 1)), 1.0, b)
        for method in ("auto", "chebyshev")
    )
    assert len(auto.splitlines()) == len(named.splitlines())


def test_an_eager_call_compiles_a_second_kernel_only_when_the_first_fails(compilations):
    b, skew = normal(0, 7), 9 * np.eye(7, k=1) - np.eye(7, k=-1)
    honest, false = (jfunmv.as_operator(A, hermitian=True) for A in (hermitian(0, 7), skew))
    jfunmv.cos_sinc(5.0, honest, b)
    assert compilations.count("jit(_funmv)") == 1
    assert_close(stacked(jfunmv.cos_sinc(5.0, false, b)), dense("cos_sinc", 5.0, skew) @ b)
    assert compilations.count("jit(_funmv)") == 2
    assert jax.jit(lambda op: jfunmv.funmv(5.0, op, b, "cos_sinc", throw=False))(false).status == "not_hermitian"
