"""A new kernel is a subclass, and an entry in choose.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
from jfunmv._core.arrays import powers, with_t_derivatives
from jfunmv._core.scaling import Scaled, ldexp, unscaled_outputs
from jfunmv._core.stages import stage
from jfunmv._kernels.base import Attempt, Kernel, Price, Work
from jfunmv._solve import choose
from reference import N, assert_close, dense, frechet, normal, slow

TERMS = 20


class PowerSeries(Kernel):
    """Right only for short times, so it hands the others over."""

    name = "series"

    def refusal(self, function, has_real_spectrum):
        return None

    def blank_bounds(self, settings, op):
        return ()

    def find_bounds(self, settings, op, survey, t):
        return (), jnp.int32(0)

    def rescaled(self, settings, bounds, exponent, op):
        return ()

    def price(self, settings, bounds, t):
        return Price(jnp.full(len(t), float(TERMS)), jnp.float64(TERMS), jnp.zeros(len(t), bool)), jnp.bool(False)

    @stage(static_argnums=0)
    def attempt(self, call, planned, outputs, runs):
        request, op, B = call
        is_long = jnp.abs(request.t).max() * jnp.maximum(request.survey.hi, -request.survey.lo) > 1
        work = Work.none()._replace(products=jnp.int32(TERMS))
        outputs = self.apply(request.settings, request.t, op, B, (), request.t_order, 0)
        return outputs, Attempt(jnp.zeros_like(request.screened), work, (), is_long, jnp.bool(False))

    def apply(self, settings, t, op, B, known, t_order, order):
        function = settings.function
        _, vectors = jax.lax.scan(lambda x, _: (op.apply(x), x), B.mantissa, length=TERMS)
        weights = with_t_derivatives(lambda t: powers(t, function.exponents(TERMS)), t, t_order)
        sums = jnp.einsum("trj,fj,jcn->trfcn", weights, function.maclaurin(TERMS), vectors)
        return Scaled(sums, jnp.tile(B.exponent, (len(t), 1)))

    def adjoint(self, settings, t, varied, B, cotangent, known, order):
        def outputs(parameters, x):
            return self.apply(settings, t, varied.build(parameters), Scaled(x, B.exponent), (), 0, order).mantissa

        return jax.vjp(outputs, varied.parameters, ldexp(B.mantissa, B.exponent[:, None]))[1](
            unscaled_outputs(cotangent)
        )


@pytest.mark.parametrize("method", ["series", slow("auto")])
def test_a_third_kernel_gets_every_transformation_and_a_fallback(method, monkeypatch):
    monkeypatch.setitem(choose.KERNELS, "series", PowerSeries())
    monkeypatch.setattr(choose, "_AUTO", ("series", "taylor"))
    monkeypatch.setattr(jfunmv.Method, "words", tuple(choose.KERNELS))  # as an import would have
    A, E, b = normal(0, N, N), normal(1, N, N), normal(2, N)

    def loss(t, A, b):
        result = jfunmv.funmv(t, A, b, "cos_sin", method=method)
        return result.value[1].sum(), result.stats.method

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    for t, kernel in [(0.1, "series"), (5.0, "taylor")][: 1 + (method == "auto")]:
        (in_t, in_A, in_b), chosen = gradient(t, A, b)
        C, S = dense("cos_sin", t, A)
        assert str(chosen) == str(loss(t, A, b)[1]) == kernel
        assert_close([in_t, np.vdot(in_A, E)], [np.sum(A @ C @ b), np.sum(frechet("cos_sin", t, A, E)[1] @ b)], 1e-11)
        assert_close(in_b, S.sum(axis=0), 1e-11)
