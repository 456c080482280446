"""A function's record is checked when it is made, and a new one needs no other code."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
from jfunmv._actions import keywords
from jfunmv._functions.base import Flow, Growth, Output, System
from jfunmv._functions.exponential import EXP
from jfunmv._functions.trigonometric import COS_SIN, COS_SINC, COS_SINC_SQRT, FORCED_WAVE
from reference import METHODS, N, assert_close, expm, hermitian, mostly_slow, normal, stacked


@pytest.mark.parametrize(
    ("function", "change", "message"),
    [
        (EXP, {"outputs": ()}, "must have an output"),
        (EXP, {"root": True}, "odd powers"),
        (COS_SINC, {"undo_shift": COS_SIN.undo_shift}, "No shift"),
        (COS_SIN, {"growth": Growth(-1, two_sided=False)}, "two-sided"),
        (COS_SIN, {"growth": Growth(+1, two_sided=True)}, "do not solve"),
        (COS_SINC_SQRT, {"system": COS_SINC.system}, "do not solve"),
        (COS_SINC, {"flow": COS_SIN.flow}, "do not follow"),
        (COS_SINC, {"flow": COS_SINC_SQRT.flow}, "do not follow"),
    ],
)
def test_a_record_that_contradicts_itself_is_refused(function, change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(function, **change)


@pytest.mark.parametrize("function", [*keywords.OPTIONS, FORCED_WAVE], ids=lambda function: function.name)
def test_samples_agree_with_the_power_series(function):
    t, x = np.array([0.3, -1.1 + 0.4j]), np.array([-2.0, 0.0, 1e-9, 1.7])
    powers = t[:, None, None] ** function.exponents(40)[:, None] * x ** np.arange(40)[:, None]
    samples = jax.jit(function.sample)(t, x, np.full((2, 1), 6, np.int32))
    assert_close(samples * 2**6, np.einsum("fj,tjx->tfx", function.maclaurin(40), powers), 1e-14)


def exp_and_phi(t, x, exponent):
    z = t[:, None] * x
    return jnp.stack([jnp.exp(z), jnp.where(z == 0, 1, jnp.expm1(z) / z)], axis=1) * 2.0 ** -exponent[..., None]


@pytest.mark.parametrize("method", mostly_slow(METHODS, "chebyshev", "dense"))
def test_a_new_function_is_one_record(method, monkeypatch):
    outputs = Output((0, 1)), Output((0, 1), integrals=1)
    record = dataclasses.replace(
        EXP,
        name="exp_phi",
        outputs=outputs,
        sample=exp_and_phi,
        system=System(lambda product, h, x: [product(x[0]), x[0]], products=1),
        flow=Flow(outputs, lambda product, series, one: [list(map(series, outputs))]),
        undo_shift=None,
    )
    monkeypatch.setattr(keywords, "OPTIONS", (*keywords.OPTIONS, record))
    A, b = hermitian(0), normal(1, N)
    flow = expm(np.block([[3 * A, b[:, None]], [np.zeros(N + 1)]]))
    assert_close(stacked(jfunmv.funmv(3.0, A, b, "exp_phi", method=method).value), [flow[:N, :N] @ b, flow[:N, N]])
