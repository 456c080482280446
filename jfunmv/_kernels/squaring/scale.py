"""How large A is, which sets the length of a step; and whether it conserves a total, as a Markov chain does."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jfunmv._core.arrays import Times, is_complex, matmul, norm1, unit_roundoff
from jfunmv._core.scaling import LOG_2, max_exponent
from jfunmv._functions.base import Function
from jfunmv._kernels.settings import Settings

Square = Inexact[Array, "n n"]  # transposed, so that x @ it applies it to a block

_WORTH_SHIFTING = 0.25  # a lesser gain is not worth the digits of slow modes, which no shift leaves near 0
_SUM_ROUNDING = 4  # in units of u·√n, of a diagonal entry


class Scale(NamedTuple):
    """The measures of X, which is A − μI or √A."""

    shift: Inexact[Array, ""]  # μ
    norm: Float[Array, ""]  # of X without the shift, which gives z
    alpha: Float[Array, ""]  # ‖X⁸‖₁^⅛, which is far below ‖X‖₁ for an overscaled matrix
    spread: Float[Array, ""]  # the share of that which no shift would remove
    # For exp of a real A: the sign of t for which tA generates a Markov chain, or else 0; where the sums along axis 0
    # vanish, and where those along axis 1 do.
    generates: Float[Array, " 2"] | None

    def conserved_sums(self, t: Array) -> Bool[Array, "... 2"] | None:
        """Return whether the sums of exp(tA) along each axis are 1."""
        return None if self.generates is None else (t.real[..., None] * self.generates > 0) & (t.imag == 0)[..., None]

    def conserves_until(self, t: Times) -> Bool[Array, " times"] | bool:
        """Return where rounding errors die out, so that no time is too long."""
        sums = self.conserved_sums(t)
        return sums is not None and sums.any(axis=-1) & self.can_count_steps_to(t)

    def can_count_steps_to(self, t: Times) -> Bool[Array, " times"]:
        return 4 * jnp.abs(t) * self.norm < jnp.finfo(t.dtype).max


def shifted(function: Function, A: Square, shift: Array) -> Square:
    return A - shift * jnp.eye(len(A), dtype=A.dtype) if function.shifts else A


def measure(settings: Settings, A: Square) -> Scale:
    function = settings.function
    A, mean = lax.stop_gradient((A, jnp.trace(A) / len(A)))
    norm, centred = (norm1(matrix).max() for matrix in (A, A - mean * jnp.eye(len(A), dtype=A.dtype)))
    takes_shift = (centred < _WORTH_SHIFTING * norm) & function.shifts
    shift, used = jnp.where(takes_shift, mean, 0), jnp.where(takes_shift, centred, norm)
    alpha = _norm_of_power(shifted(function, A, shift), used, 2 if function.root else 3)
    sizes = jnp.stack([norm, alpha, jnp.where(centred < used, centred / used, 1)])
    norm, alpha, spread = jnp.sqrt(sizes) if function.root else sizes
    may_generate = function.is_exp and not (settings.normalizes or is_complex(A.dtype))
    return Scale(shift, norm, alpha, spread, _generates(A) if may_generate else None)


def _generates(A: Square) -> Float[Array, " 2"]:
    """Sums that vanish up to rounding are taken to vanish."""
    diagonal, is_off = jnp.diagonal(A), ~jnp.eye(len(A), dtype=bool)
    sign = -jnp.sign(diagonal.sum())
    slack = _SUM_ROUNDING * math.sqrt(len(A)) * unit_roundoff(A.dtype) * jnp.abs(diagonal)
    vanish = (jnp.abs(jnp.stack([A.sum(axis=0), A.sum(axis=1)])) <= slack).all(axis=-1)
    return jnp.where(vanish & ~jnp.any(is_off & (sign * A < 0)), sign, 0)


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


def shortened(scale: Scale, t: Times) -> Times:
    """Each time, or an earlier one on its ray at which rounding cannot yet make a result grow much."""
    longest = 4 / (math.sqrt(unit_roundoff(t.dtype)) * scale.alpha)
    return jnp.where(jnp.abs(t) > longest, jnp.sign(t) * longest, t)
