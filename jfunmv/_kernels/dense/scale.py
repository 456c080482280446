"""How large A is. That sets the length of a step, and says which times would leave too few digits."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfunmv._core.arrays import Times, matmul, norm1, unit_roundoff
from jfunmv._core.scaling import LOG_2, max_exponent
from jfunmv._functions.base import Function
from jfunmv._kernels.settings import Settings

Square = Inexact[Array, "n n"]  # transposed, so that x @ it applies it to a block

ALWAYS_ACCURATE = 1e-6  # up to this u·z no time is refused
_WORTH_SHIFTING = 0.25  # a lesser gain is not worth the digits of slow modes, which no shift leaves near 0
_LONGEST_EXPANSION = 2**20  # the highest degree of an expansion on a real spectrum
_LEAST_SPREAD = 1 / 64


class Scale(NamedTuple):
    """Of X, which is A − μI or √A."""

    shift: Inexact[Array, ""]  # μ
    norm: Float[Array, ""]  # of X without the shift, which gives z
    alpha: Float[Array, ""]  # ‖X⁸‖₁^⅛, which is far below ‖X‖₁ for an overscaled matrix
    spread: Float[Array, ""]  # the share of that which no shift would remove
    size: Float[Array, ""]  # n


def shifted(function: Function, A: Square, shift: Array) -> Square:
    return A - shift * jnp.eye(len(A), dtype=A.dtype) if function.shifts else A


def measure(function: Function, A: Square) -> Scale:
    A, mean = lax.stop_gradient((A, jnp.trace(A) / len(A)))
    norm, centred = (norm1(matrix).max() for matrix in (A, A - mean * jnp.eye(len(A), dtype=A.dtype)))
    takes_shift = (centred < _WORTH_SHIFTING * norm) & function.shifts
    shift, used = jnp.where(takes_shift, mean, 0), jnp.where(takes_shift, centred, norm)
    alpha = _norm_of_power(shifted(function, A, shift), used, 2 if function.root else 3)
    sizes = jnp.stack([norm, alpha, jnp.where(centred < used, centred / used, 1)])
    norm, alpha, spread = jnp.sqrt(sizes) if function.root else sizes
    return Scale(shift, norm, alpha, spread, jnp.asarray(len(A), norm.dtype))


def _norm_of_power(A: Square, norm: Array, squarings: int) -> Float[Array, ""]:
    """‖Aᵏ‖₁^(1/k) for k = 2^squarings. Each factor is as large as a square allows, so that little underflows."""
    bits = max_exponent(norm.dtype) // 2 - 2
    least = 2.0 ** (bits + 1 - max_exponent(norm.dtype))  # by which 2^bits can be divided

    def square(power: tuple[Square, Array], _: None) -> tuple[tuple[Square, Array], Array]:
        factor = power[0] * (2.0**bits / power[1])
        product = matmul(factor, factor)
        size = jnp.maximum(norm1(product).max(), least)
        return (product, size), size

    _, sizes = lax.scan(square, (A, jnp.maximum(norm, least)), length=squarings)
    shares = 0.5 ** np.arange(1, squarings + 1, dtype=norm.dtype)
    gain = jnp.exp((shares * (jnp.log(sizes) - 2 * bits * LOG_2)).sum())
    return jnp.minimum(jnp.maximum(norm, least) * gain, norm)


def reach_of_series(degree: int, tol: float) -> float:
    """The argument at which the first term beyond X^(2·degree) is tol."""
    order = 2 * degree + 2
    return math.exp((math.log(tol) + math.lgamma(order + 1)) / order)


def equivalent_products(settings: Settings, scale: Scale, t: Times) -> Float[Array, " times"]:
    """What is held against `max_matvecs`.

    The work hardly grows with z, but the rounding error does. So where that is no longer small, a time
    counts as the fewest products in which a polynomial in A might reach it.
    """
    function, z = settings.function, jnp.abs(t) * scale.alpha
    degree, spread = settings.m_max or 25, jnp.maximum(scale.spread, _LEAST_SPREAD)
    products = z * (function.stride * degree / reach_of_series(degree, settings.tol))
    if function.shifts:
        products *= spread
    if settings.real_spectrum:
        expansion = z * spread / 4
        if not function.growth.two_sided:  # a decay takes only √z
            turning = jnp.abs(function.growth.rates(t)[1]) * scale.alpha * spread / 4
            expansion = jnp.minimum(expansion, turning + jnp.sqrt(-math.log(settings.tol) * expansion))
        products = jnp.where(expansion <= _LONGEST_EXPANSION, expansion, products)
    is_accurate = jnp.abs(t) * scale.norm <= ALWAYS_ACCURATE / unit_roundoff(t.dtype)
    return jnp.where(is_accurate, 0, jnp.ceil(products))


def shortened(scale: Scale, t: Times) -> Times:
    """Each time, or an earlier one on its ray at which rounding cannot yet make a result grow much."""
    longest = 4 / (math.sqrt(unit_roundoff(t.dtype)) * scale.alpha)
    return jnp.where(jnp.abs(t) > longest, jnp.sign(t) * longest, t)
