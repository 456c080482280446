"""The function at the eigenvalues, as weights on the columns' coordinates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, Times, in_precision, narrow, total, with_t_derivatives
from jfunmv._core.codes import Code, first_of
from jfunmv._core.scaling import ldexp
from jfunmv._kernels.base import Call
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Varied

Samples = Inexact[Array, "times t_orders functions #modes"]

_FEW_FUNCTIONS = 8


def samples_at(call: Call, t: Times, x: Inexact[Array, " modes"], growth: Int[Array, "times #modes"]) -> Samples:
    """Return the call's function over 2^growth. For one that the operator carries, the growth must be 0."""
    carried = call.op.function
    if carried is None:
        return call.settings.function.samples(t, x, growth, call.t_order)
    x = ldexp(x, call.op.function_exponent)
    return in_precision(with_t_derivatives(lambda t: carried.at_eigenvalues(t, x), t, call.t_order), x.dtype)


def pull_back_samples(call: Call, varied: Varied, t: Times, x: Array, products: Outputs) -> list[Array]:
    """Return the cotangents of the function's own arrays, from the columns' coordinates times the cotangent's."""

    def sample(parameters: list[Array]) -> Samples:
        return samples_at(call.but(op=varied.build(parameters)), t, x, jnp.zeros((len(t), 1), jnp.int32))

    samples, pull_back = jax.vjp(sample, varied.parameters)
    return pull_back(narrow(products.sum(axis=3), samples.dtype))[0]


def for_each_output(settings: Settings, b: Block, times: int) -> Array:
    return settings.for_each_time(b, times)[:, None, None]


def weighted(samples: Samples, b: Array) -> Outputs:
    """A mode that a column does not excite may overflow."""
    samples = samples[..., None, :]
    return jnp.where((b == 0) & jnp.isinf(samples), 0, samples) * b


def summed_by_column(settings: Settings, samples: Samples, g: Outputs) -> Block:
    """Return Σ f·g over each column's outputs. Written out, the short sums fuse with their terms."""
    if g.shape[2] > _FEW_FUNCTIONS:
        terms = (samples[:, :, :, None] * g).sum(axis=(1, 2))
    else:
        terms = total(samples[:, r, f, None] * g[:, r, f] for r in range(g.shape[1]) for f in range(g.shape[2]))
    return settings.by_group(terms).sum(axis=1).reshape(-1, g.shape[-1])


def faults_of_f(call: Call, x: Array, samples: Samples) -> Int[Array, ""]:
    """Return the code of a user's f that is not finite at an eigenvalue. Only at 0 is ∞ taken for a pole."""
    if not call.op.carries_users_function:
        return jnp.int32(Code.OK)
    is_nan, is_inf = jnp.isnan(samples), jnp.isinf(samples)
    has_fault = jnp.any(is_nan | is_inf)
    return first_of(
        (has_fault & ~call.op.function.has_finite_arrays, Code.NONFINITE_INPUT),
        (jnp.any(is_nan | (is_inf & (x == 0))), Code.NOT_FINITE),
        (has_fault, Code.OVERFLOW),
    )
