"""The sum Σ fₖ(tA)·bₖ over a function's outputs, in the products of one vector.

It is the transpose of b ↦ (fₖ(tAᵀ)·b)ₖ. So Chebyshev's adjoint computes it, by Clenshaw's recurrence, and
`derivative_p` gives it all its derivatives.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._autodiff.operands import Operands, Spec
from jfunmv._autodiff.primitives import bind_derivative, bind_value
from jfunmv._core.arrays import Block, Product, one_or_nan
from jfunmv._core.codes import Code
from jfunmv._kernels.base import Known, Residuals
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear
from jfunmv._solve.derivatives import Kept


class Certificate(NamedTuple):
    """An interval that serves any vectors, up to some time."""

    bounds: Any  # the kernel's shared residuals
    code: Int[Array, ""]


class _Transposed(Linear):
    """Aᵀ, as far as Chebyshev's derivatives use an operator."""

    def apply(self, x: Block) -> Block:
        return super().transposed()(x)

    def apply_rolled(self, x: Block) -> Block:
        return jax.vjp(super().apply_rolled, x)[1](x)[0]

    def transposed(self) -> Product:
        return functools.partial(Linear.apply, self)


def certify(
    settings: Settings, t: Inexact[Array, ""], op: Linear, known: Known | None, dtype: jnp.dtype
) -> Certificate:
    """Find and test an interval that serves all vectors of that dtype, up to the time t."""
    (t, op), (constants, of_constants) = lax.stop_gradient((t, op)), jax.tree.flatten(known)
    arrays, structure = jax.tree.flatten(op)
    spec = Spec(settings, structure, of_constants, kernel=settings.series)
    outcome = bind_value(spec, [t[None], *arrays, op.probe().astype(dtype), *constants])
    assert outcome.residuals is not None
    return Certificate(outcome.residuals.shared, outcome.codes.max())


def summed_outputs(
    settings: Settings,
    t: Inexact[Array, ""],
    op: Linear,
    vectors: Inexact[Array, "outputs columns n"],
    certificate: Certificate,
) -> Block:
    """The time lies between 0 and the certificate's. If that has failed, return NaN."""
    is_sound = certificate.code == Code.OK
    arrays, structure = jax.tree.flatten(_Transposed(**{x.name: getattr(op, x.name) for x in dataclasses.fields(op)}))
    kept, of_kept = jax.tree.flatten(Kept(None, Residuals(certificate.bounds), None))
    spec = Spec(settings, structure, of_kept, kernel=settings.series, wanted=(*[False] * len(arrays), True))
    # The outputs are linear in B, so any will do as the point of the derivative.
    at = Operands(jnp.where(is_sound, t, 0)[None], [*arrays, jnp.ones_like(vectors[0])], kept, [], vectors[None, None])
    return bind_derivative(spec, at)[0] * one_or_nan(is_sound)
