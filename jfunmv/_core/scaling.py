"""Arrays whose power of two is kept apart, so that nothing overflows or underflows on the way to a result.

Scaling by a power of two is exact, so none of this changes a digit.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jfunmv._core import shards
from jfunmv._core.arrays import is_complex, real_dtype

NOTHING = -(2**28)  # the exponent of 0. A sum of seven such fits an int32
FARTHEST = 2**26  # an exponent beyond it may have been clipped on the way
LOG_2 = math.log(2)
# log 2 in two parts, the first so short that its multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 355 / 512, -2.1219444005469058e-4


class Scaled(NamedTuple):
    """mantissa·2^exponent, with an exponent for each column. The mantissa may be a pytree."""

    mantissa: Any
    exponent: Int[Array, "..."]


def max_exponent(dtype: DTypeLike) -> int:
    return int(jnp.finfo(dtype).maxexp) - 1


def magnitude(x: Array) -> Array:
    """|x| within a factor of √2, which is finite if x is."""
    return jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)) if is_complex(x.dtype) else jnp.abs(x)


def exponent_of(size: Float[Array, "..."]) -> Int[Array, "..."]:
    """⌊log₂ size⌋, at most that of half the largest number."""
    bias, bits = max_exponent(size.dtype), lax.bitcast_convert_type(lax.stop_gradient(size), _integer(size.dtype))
    biased = (bits >> int(jnp.finfo(size.dtype).nmant)).astype(jnp.int32) & (2 * bias + 1)
    return jnp.where(biased == 0, NOTHING, jnp.minimum(biased - bias, bias - 1))


def peak_exponent(x: Array, **options: Any) -> Int[Array, "..."]:
    """That of the largest entry of vectors. The options are those of `jnp.max`."""
    return shards.greatest(exponent_of(magnitude(x).max(**options)))


def power_of_two(exponent: Int[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """0 or ∞ where it does not fit."""
    return _from_exponent(jnp.clip(exponent, -max_exponent(dtype), max_exponent(dtype) + 1), real_dtype(dtype))


def _from_exponent(exponent: Int[Array, "..."], real: np.dtype) -> Float[Array, "..."]:
    biased = (exponent + max_exponent(real)).astype(_integer(real))
    return lax.bitcast_convert_type(biased << int(jnp.finfo(real).nmant), real)


def _integer(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"int{8 * dtype.itemsize}")


def ldexp(x: Array, exponent: Int[Array, "..."]) -> Array:
    """x·2^exponent, in two factors, since one would cover only half of the range."""
    limit, real = 2 * max_exponent(x.dtype), real_dtype(x.dtype)
    exponent = jnp.clip(exponent, -limit, limit)
    half = exponent >> 1
    return x * _from_exponent(half, real) * _from_exponent(exponent - half, real)


def beyond(exponent: Int[Array, "..."], window: int) -> Int[Array, "..."]:
    """The part of an exponent that lies outside ±window. 0 needs no scaling, and has none."""
    return jnp.where(exponent <= NOTHING // 2, 0, exponent - jnp.clip(exponent, -window, window))


def doublings(log_size: Float[Array, "..."]) -> Int[Array, "..."]:
    """An even power of two to take out of exp(log_size), which is 0 unless that is far from 1."""
    top = max_exponent(log_size.dtype)
    pairs = jnp.clip(lax.stop_gradient(log_size) * (1 / (2 * LOG_2)), -FARTHEST, FARTHEST)
    pairs, window = jnp.where(jnp.isnan(pairs), 0, pairs).astype(jnp.int32), (top + 1) // 16
    return 2 * (pairs - jnp.clip(pairs, -window, window))


def minus_doublings(x: Array, count: Int[Array, "..."]) -> Array:
    """x − count·log 2, without rounding error of the size of x."""
    multiple = count.astype(real_dtype(x.dtype))
    return (x - multiple * _LOG_2_HEAD) - multiple * _LOG_2_TAIL


@jax.custom_jvp
def _split(tree: PyTree[Array]) -> tuple[PyTree[Array], Array]:
    sizes = functools.reduce(jnp.maximum, map(magnitude, jax.tree.leaves(tree)))
    exponent = shards.greatest(exponent_of(sizes.max(axis=(*range(sizes.ndim - 2), -1))))
    factor = power_of_two(jnp.where(exponent == NOTHING, 0, -exponent), sizes.dtype)[:, None]
    return jax.tree.map(lambda leaf: leaf * factor, tree), exponent


@_split.defjvp
def _split_with_tangent(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[tuple, tuple]:
    # A tangent may outgrow its value, so the larger sets the scale. That rules out reverse mode.
    (value, tangent), exponent = _split((primals[0], tangents[0]))
    return (value, exponent), (tangent, np.zeros(exponent.shape, jax.dtypes.float0))


def normalised(tree: PyTree[Array], exponent: Int[Array, " columns"] | int = 0) -> Scaled:
    """Return tree·2^exponent with a largest entry near 1 in each column. Leaves have one shape, (…, columns, n)."""
    mantissa, gained = _split(tree)
    return Scaled(mantissa, jnp.clip(exponent + gained, NOTHING, -NOTHING))


def is_hopeless(x: Scaled) -> Bool[Array, " columns"]:
    """Whether a normalised column is far beyond the largest number."""
    dtype = jax.tree.leaves(x.mantissa)[0].dtype
    return x.exponent > max_exponent(dtype) + jnp.finfo(dtype).nmant


def unscaled_outputs(outputs: Scaled) -> Array:
    """Outputs have an exponent for each time and column."""
    return ldexp(outputs.mantissa, outputs.exponent[:, None, None, :, None])


def column_exponents(outputs: Array) -> Int[Array, "times columns"]:
    return peak_exponent(outputs, axis=(1, 2, 4))


class Gradient(NamedTuple):
    """A sum of outer products of columns, kept in the units of its largest term."""

    parts: list[Array]
    exponent: Int[Array, ""]

    @classmethod
    def zero(cls, parameters: list[Array]) -> "Gradient":
        return cls([jnp.zeros_like(part) for part in parameters], jnp.int32(2 * NOTHING))

    def making_room(self, x: Scaled, exponent: Int[Array, " columns"]) -> tuple["Gradient", Array]:
        """Return the sum and x in common units, for the product of x with a mantissa that has that exponent."""
        each = x.exponent + exponent
        top = jnp.maximum(self.exponent, each.max())
        parts = [part * power_of_two(self.exponent - top, part.dtype) for part in self.parts]
        return Gradient(parts, top), x.mantissa * power_of_two(each - top, x.mantissa.dtype)[:, None]

    def unscaled(self) -> list[Array]:
        return [ldexp(part, self.exponent) for part in self.parts]
