"""Small tools for arrays and dtypes."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

from jfunmv._core import shards

T = TypeVar("T")

# Columns of B are stored as rows, so that the long axis is the contiguous one.
Block = Inexact[Array, "columns n"]
Times = Inexact[Array, " times"]
# Axis 1 counts derivatives in t from 0; axis 2 is the function's outputs.
Outputs = Inexact[Array, "times t_orders functions columns n"]
Product = Callable[[Array], Array]

MAX_COUNT = 2**31 - 1
TIMES_AT_ONCE = 4096  # in pricing, which takes about a hundred numbers for each
_SMALL = 64
_ROUNDING = 64  # in units of u: how far two ways to compute one product may differ


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    return np.result_type(real_dtype(dtype), np.complex64)


def is_complex(dtype: DTypeLike) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def in_precision(x: Array, dtype: DTypeLike) -> Array:
    """Give x that precision, and leave it real if it is."""
    return x.astype(complex_dtype(dtype) if is_complex(x.dtype) else real_dtype(dtype))


def unit_roundoff(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps) / 2


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(x: Array) -> np.ndarray:
    """Read an array, also one that is replicated over several processes."""
    return np.asarray(x.addressable_data(0) if x.is_fully_replicated else x)


def narrow(x: Array, dtype: DTypeLike) -> Array:
    """Cast, dropping an imaginary part that is known to be rounding error."""
    return (x if is_complex(dtype) else x.real).astype(dtype)


def as_count(x: Array) -> Array:
    """Convert to int32, saturating. NaN becomes 0, so that no loop runs on it."""
    return jnp.where(x >= float(MAX_COUNT), MAX_COUNT, jnp.where(x > 0, x, 0).astype(jnp.int32))


def norm1(x: Array) -> Array:
    return shards.summed(jnp.abs(x).sum(axis=-1))


def peak_size(x: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """The ∞-norm, with ∞ for NaN, which XLA's maximum over a long axis would pass over."""
    sizes = jnp.abs(x) if is_complex(x.dtype) else x
    return jnp.where(all_finite(sizes, axis), shards.greatest(jnp.abs(sizes).max(axis=axis)), jnp.inf)


def all_finite(x: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """A sum of zeros is the cheapest pass that no NaN or ∞ can slip through."""
    return shards.in_all((0 * x).sum(axis=axis) == 0)


def all_zero(x: Array) -> Bool[Array, ""]:
    return (jnp.abs(x.real) + jnp.abs(x.imag)).sum() == 0


def one_or_nan(ok: Array) -> Array:
    with jax.debug_nans(False):  # with jit disabled it would object to the NaN that is not chosen
        return jnp.where(ok, np.float32(1), np.float32(np.nan))


def agree(first: Inexact[Array, " n"], second: Inexact[Array, " n"], u: float | None = None) -> Bool[Array, ""]:
    """Compare two products entry by entry, up to the rounding of different layouts and compilations."""
    if first.shape != second.shape:
        return jnp.bool(False)
    size = shards.greatest(jnp.abs(first).max())
    return peak_size(first - second) <= _ROUNDING * (u or unit_roundoff(first.dtype)) * size


def by_parts(product: Product, dtype: DTypeLike, x: Array) -> Array:
    """A product of real dtype takes the real and imaginary parts of a complex vector separately."""
    if is_complex(dtype) or not is_complex(x.dtype):
        return product(x)
    return lax.complex(product(x.real), product(x.imag))


def squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if is_complex(x.dtype) else x * x


def contract(subscripts: str, *operands: Array) -> Array:
    """An einsum that accelerators may not round to TF32 or bfloat16."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def contract_by_group(subscripts: str, first: Array, second: Array) -> Array:
    """`contract`, with an axis g in all three arrays. XLA would copy even to bring a single group first."""
    of_first, of_second, of_result = subscripts.replace("->", ",").split(",")
    if first.shape[of_first.index("g")] > 1:
        return contract(subscripts, first, second)
    alone = contract(
        subscripts.replace("g", ""), first.squeeze(of_first.index("g")), second.squeeze(of_second.index("g"))
    )
    return jnp.expand_dims(alone, of_result.index("g"))


def matmul(x: Array, y: Array) -> Array:
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def wrapped_indices(index: Array, n: int) -> Array:
    """Return int32s from 0 to n. A negative index counts from the end, and n marks one that is out of range."""
    dtype = jnp.iinfo(index.dtype)
    inside = (index >= max(-n, dtype.min)) & (index <= min(n - 1, dtype.max))
    return jnp.where(inside, index.astype(jnp.int32) % n, n)


def powers(x: Array, exponents: np.ndarray) -> Array:
    """Return x[..., None] ** exponents as a polynomial: every derivative is right at 0."""
    result = jnp.ones((*x.shape, len(exponents)), x.dtype)
    x = x[..., None]
    for bit in range(int(exponents.max()).bit_length()):
        result = jnp.where((exponents >> bit) % 2 == 1, result * x, result)
        x = x * x
    return result


def with_derivatives(function: Callable[[Array], Array], x: Array, direction: Array, order: int) -> list[Array]:
    """Return the function at x, and its first `order` derivatives along the direction."""
    if not order:
        return [function(x)]
    lower, higher = jax.jvp(lambda x: with_derivatives(function, x, direction, order - 1), (x,), (direction,))
    return [*lower, higher[-1]]


def with_t_derivatives(function: Callable[[Array], Array], t: Times, t_order: int) -> Array:
    """Stack, on axis 1, a function of each time and its first `t_order` derivatives."""
    return jnp.stack(with_derivatives(function, t, jnp.ones_like(t), t_order), axis=1)


def probe(size: int, dtype: DTypeLike, seed: ArrayLike = 0) -> Inexact[Array, "seeds n"]:
    """A fixed vector without structure, with entries of size 1/2 to 3/2 and either sign.

    It hashes the index, so it needs no key and each device makes its own part.
    """
    offsets = 0x9E3779B9 * (np.asarray(seed, np.int64).reshape(-1, 1) + 1) % 2**32
    bits = shards.in_whole(lax.broadcasted_iota(jnp.uint32, (len(offsets), size), 1), size) + offsets.astype(np.uint32)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    uniform = (bits >> 8).astype(real_dtype(dtype)) * 2.0**-23 - 1
    return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5).astype(dtype)


def select(condition: Bool[Array, ""] | bool, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def add(first: T, second: T) -> T:
    return jax.tree.map(jnp.add, first, second)


def total(terms: Iterable[Array]) -> Array:
    """A sum that is written out, and so fuses with its terms; a reduction does not."""
    return functools.reduce(operator.add, terms)


def zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def zeros_shaped_as(shapes: T) -> T:
    """Small ones are NumPy's, since XLA would compile code to fill each."""
    return jax.tree.map(lambda x: (np if x.size <= _SMALL else jnp).zeros(x.shape, x.dtype), shapes)


def largest(t: Times) -> Float[Array, ""]:
    return jnp.abs(t).max(initial=0)
