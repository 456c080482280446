"""Callables that do more than multiply: they read Refs, take conjugates, or sum in no fixed order."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jfunmv
from reference import assert_close, expm, grid, hermitian, mostly_slow, normal, slow

RATES, ONES = np.linspace(1, 2, 100), np.ones(100)


class Decay(eqx.Module):
    rates: jax.Ref

    def __call__(self, x):
        return -self.rates[...] * x


def with_scratch(rates):
    def A(x):
        scratch = jax.new_ref(x)
        scratch[...] *= -rates[...]
        return jax.freeze(scratch)

    return A


READERS = {
    "whole": lambda rates: lambda x: -rates[...] * x,
    "module": Decay,
    "jit": lambda rates: jax.jit(lambda x: -rates[...] * x),
    "loop": lambda rates: lambda x: lax.scan(lambda _, i: (None, -rates[i] * x[i]), None, jnp.arange(100))[1],
    "scratch": with_scratch,
}


@pytest.mark.parametrize("reader", mostly_slow(READERS, "whole", "loop"))
def test_a_ref_is_read_at_each_call(reader):
    rates = jax.new_ref(jnp.asarray(RATES))
    op = jfunmv.as_operator(READERS[reader](rates))
    decayed = jax.jit(lambda b: jfunmv.exp(1.0, op, b))
    assert_close(decayed(ONES), np.exp(-RATES))
    rates[...] *= 3
    assert_close(decayed(ONES), np.exp(-3 * RATES))
    assert_close(op @ ONES, -3 * RATES)


@pytest.mark.exhaustive
@pytest.mark.parametrize("reader", READERS)
def test_gradients_pass_through_a_ref_in_unlike_lanes(reader):
    def total(scale):
        return jfunmv.exp(1.0, READERS[reader](jax.new_ref(scale * RATES)), ONES).sum()

    scales = np.array([0.0, 1.0, 5.0])
    assert_close(jax.grad(lambda s: jax.vmap(total)(s).sum())(scales), np.exp(-np.outer(scales, RATES)) @ -RATES)
    assert_close(total(1.0), np.exp(-RATES).sum())


@pytest.mark.exhaustive
def test_every_other_function_may_read_a_ref():
    weights, A = jax.new_ref(jnp.array([1.0, 2.0])), np.diag([1.0, 3.0])

    @jax.jit
    def results(b):
        return (
            jfunmv.funm_multiply(lambda x: weights[1] * x, A, b, observe=lambda y: weights[...] * y),
            jfunmv.evolve(A, lambda t, y: weights[...], b, 50.0, 1, save=lambda t, y: y / weights[...])[-1],
            jfunmv.exp(1.0, jfunmv.as_operator(A, mass=jfunmv.as_operator(lambda x: weights[...] * x)), b),
        )

    assert_close(results(np.ones(2)), [[2, 12], [1, 1 / 3], np.exp([1, 1.5])])


def test_writing_to_a_ref_is_refused_and_changes_nothing():
    count = jax.new_ref(jnp.int32(0))

    def counted(x):
        count[...] += 1
        return -x

    with pytest.raises(TypeError, match="not write"):
        jfunmv.exp(1.0, counted, ONES)
    with pytest.raises(TypeError, match="not write"):
        jfunmv.evolve([[1]], lambda t, y: counted(y), [1], 1, 1)
    assert count[...] == 0
    with pytest.raises(TypeError, match=r"B is a Ref.*ref\[\.\.\.\]"):
        jfunmv.exp(1.0, np.eye(100), jax.new_ref(jnp.asarray(ONES)))


LOWERING = np.diag(np.sqrt([1.0, 2]), 1)
DRIFT = 0.7 * (LOWERING.T - LOWERING) - 0.1 * LOWERING.T @ LOWERING
RHO = np.outer([1, 1j, 0.5], [1, -1j, 0.5])


def lindbladian(rho):
    half = DRIFT @ rho + 0.1 * LOWERING @ rho @ LOWERING.T
    return half + half.conj().T


@pytest.mark.parametrize(
    "A", [lindbladian, slow(lambda x: -x.real), slow(lambda x: jax.jit(jnp.conj)(x)), slow(lambda x: x - 1j * x.imag)]
)
def test_a_map_that_is_linear_only_over_the_reals_is_refused(A):
    with pytest.raises(jfunmv.FunmvError, match=r"not_linear.*\(x\.real, x\.imag\)"):
        jfunmv.exp(2.0, A, RHO)


def test_and_its_remedy_gives_the_right_state():
    def on_pairs(pair):
        image = lindbladian(pair[0] + 1j * pair[1])
        return image.real, image.imag

    real, imaginary = jfunmv.exp(2.0, on_pairs, (RHO.real, RHO.imag))
    whole = np.kron(DRIFT, np.eye(3)) + np.kron(np.eye(3), DRIFT) + 0.2 * np.kron(LOWERING, LOWERING)
    assert_close((real + 1j * imaginary).ravel(), expm(2 * whole) @ RHO.ravel())


@pytest.mark.exhaustive
def test_conjugates_that_cancel_are_linear():
    A = normal(0, 3, 3)
    assert_close(jfunmv.exp(1.0, lambda x: (A @ x.conj()).conj(), RHO[0]), expm(A) @ RHO[0])


@pytest.mark.parametrize(
    ("dtype", "method"), grid([np.float32, np.float64], ["dense", "chebyshev"], quick=[(np.float32, "dense")])
)
def test_sums_in_no_fixed_order_are_linear(dtype, method):
    """Each product adds its terms in an order of its own, as a GPU's scatter does. Taylor would need a transpose."""
    n = 8 if method == "dense" else 200
    A, rng = (hermitian(1, n) / n**0.5).astype(dtype), np.random.default_rng(2)

    def shuffled(x):
        return np.cumsum(rng.permuted(A * np.asarray(x), axis=1), axis=1)[:, -1]

    op = jfunmv.as_operator(lambda x: jax.pure_callback(shuffled, x, x, vmap_method="sequential"), hermitian=True)
    call = jax.jit(lambda b: jfunmv.exp(1.0, op, b, method=method))
    for seed in range(5):
        b = normal(seed, n).astype(dtype)
        assert_close(call(b), expm(A.astype(float)) @ b, 100 * np.finfo(dtype).eps)
