"""Calls under JAX's debugging switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
from reference import WAYS, N, as_if_large, assert_close, call, dense, hermitian, normal, slow

pytestmark = as_if_large


def test_a_gradient_in_b_alone_with_jit_disabled():
    A, w = normal(0, N, N), normal(1, N)
    with jax.disable_jit():
        gradient = jax.grad(lambda b: w @ jfunmv.exp(1.0, A, b, throw=False))(np.ones(N))
    assert_close(gradient, w @ dense("exp", 1.0, A)[0])


_DEBUGGED = {
    **{way: lambda A, b, way=way: call(way, 1.5, A, b).value for way in WAYS},
    "make_plan": lambda A, b: jfunmv.exp(1.5, A, b, plan=jfunmv.make_plan(A, "exp")),
    "funm_multiply": lambda A, b: jfunmv.funm_multiply(lambda x: jnp.exp(1.5 * x), A, b),
}


@pytest.mark.parametrize("way", [slow(way) for way in _DEBUGGED])
def test_debugging_for_nans_with_jit_disabled(way):
    A, b = hermitian(0), normal(1, N)
    with jax.disable_jit(), jax.debug_nans():
        y = _DEBUGGED[way](A, b)
    assert_close(y, dense("exp", 1.5, A)[0] @ b)


@pytest.mark.exhaustive
def test_integrate_with_jit_disabled():
    A, b = hermitian(0) @ hermitian(0), normal(1, N)
    with jax.disable_jit(), jax.debug_nans():
        y, _ = jfunmv.integrate(A, lambda t, y: 0 * y, b, 0 * b, 1.5, 2, filter="deuflhard")
    assert_close(y[-1], dense("cos_sinc_sqrt", 3.0, A)[0] @ b)
