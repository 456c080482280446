"""Concrete floats, stored as integers. As a floating leaf an optimiser would move one, and as a static field each
new value would compile.

Every precision is stored as the two 32-bit words of a float64. So a file is the same with x64 on and off, and JAX
has nothing to narrow when it loads one.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jfunmv._core.arrays import is_complex, is_traced, real_dtype
from jfunmv._core.modes import promoted

# A float64's fraction is 29 bits longer than a float32's, and its exponent's bias is larger.
_MORE_BIAS = 1023 - 127
_SIGN, _SIZE = np.int32(-(2**31)), np.int32(2**31 - 1)
_SINGLE_INFINITY, _DOUBLE_INFINITY = 0xFF << 23, 0x7FF << 20  # the latter in the high word


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Words:
    """The low and the high word of each float64."""

    array: Int[Array, "*shape 2"]
    precision: np.dtype  # of the floats that were given

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], np.dtype]:
        return [(jax.tree_util.GetAttrKey("array"), self.array)], self.precision

    @classmethod
    def tree_unflatten(cls, precision: np.dtype, leaves: list[Array]) -> Self:
        # Equinox unflattens what it has read from a file, so this is where an earlier format arrives.
        (leaf,) = leaves
        if not (eqx.is_array(leaf) and leaf.dtype.kind == "u"):
            return cls(leaf, precision)
        if leaf.dtype == np.uint32 and isinstance(leaf, jax.Array) and not jax.enable_x64.value:
            raise _may_have_lost_bits()
        return cls(_from_released_bits(leaf, precision), precision)


class Frozen(eqx.Module):
    bits: tuple[Words, ...]  # of the real part, and of the imaginary part if there is one
    dtype: np.dtype = eqx.field(static=True)
    weak_type: bool = eqx.field(static=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        bits, precision = state["bits"], real_dtype(state["dtype"])
        if isinstance(bits[0], np.ndarray | jax.Array):  # from 0.1 or 0.2
            if bits[0].dtype.itemsize < precision.itemsize:
                raise _may_have_lost_bits()
            bits = tuple(Words(_from_released_bits(part, precision), precision) for part in bits)
        self.__dict__.update(state, bits=bits)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bits[0].array.shape[:-1]


Declared = Array | Frozen


def freeze(array: Array) -> Frozen:
    with jax.ensure_compile_time_eval():
        parts = (array.real, array.imag) if is_complex(array.dtype) else (array,)
        return Frozen(tuple(Words(_words_of(part), part.dtype) for part in parts), array.dtype, array.weak_type)


def freeze_concrete(array: Array) -> Declared:
    return array if is_traced(array) else freeze(array)


def thaw(declared: Declared, call: np.dtype | None = None) -> Array:
    """For a call of that dtype. With x64 on a Python float is frozen as a float64, and a float32 call holds none."""
    if not isinstance(declared, Frozen):
        return declared
    precision = promoted(real_dtype(declared.dtype))
    if call is not None and real_dtype(call) == np.float32 and precision == np.float64:
        precision = np.dtype(np.float32)
    parts = [_floats_of(words.array, precision) for words in declared.bits]
    return lax.complex(*parts) if len(parts) == 2 else parts[0]


def thaw_on_host(frozen: Frozen) -> np.ndarray:
    """Return the values as a NumPy array in double precision."""
    parts = [np.ascontiguousarray(words.array, "<i4").view("<f8")[..., 0] for words in frozen.bits]
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]


def thaw_all(tree: PyTree, call: np.dtype | None = None) -> PyTree:
    return jax.tree.map(lambda node: thaw(node, call), tree, is_leaf=lambda node: isinstance(node, Frozen))


@jax.jit
def _words_of(x: Float[Array, "*shape"]) -> Int[Array, "*shape 2"]:
    if x.dtype == np.float64:
        return lax.bitcast_convert_type(x, np.int32)
    bits = lax.bitcast_convert_type(x.astype(np.float32), np.int32)
    size = bits & _SIZE
    high = jnp.where(size < _SINGLE_INFINITY, (size >> 3) + (_MORE_BIAS << 20), (size >> 3) | _DOUBLE_INFINITY)
    low, high = (jnp.where(size < 1 << 23, 0, word) for word in (size << 29, high))
    return jnp.stack([low, high | (bits & _SIGN)], axis=-1)


@jax.jit(static_argnums=1)
def _floats_of(words: Int[Array, "*shape 2"], precision: np.dtype) -> Float[Array, "*shape"]:
    """Below double precision this rounds to nearest even, and needs no 64-bit type."""
    if precision == np.float64:
        return lax.bitcast_convert_type(words, precision)
    low, size, sign = words[..., 0], words[..., 1] & _SIZE, words[..., 1] & _SIGN
    kept, dropped = ((size - (_MORE_BIAS << 20)) << 3) | ((low >> 29) & 7), low & (2**29 - 1)
    rounded, exponent = kept + ((dropped + (2**28 - 1) + (kept & 1)) >> 29), (size >> 20) - _MORE_BIAS
    is_nan = (size | (low != 0).astype(np.int32)) > _DOUBLE_INFINITY
    beyond = _SINGLE_INFINITY | (is_nan.astype(np.int32) << 22)
    bits = jnp.where(exponent <= 0, 0, jnp.where(exponent < 0xFF, rounded, beyond)) | sign
    return lax.bitcast_convert_type(bits, np.float32).astype(precision)


def _from_released_bits(bits: Any, precision: np.dtype) -> Int[Array, "*shape 2"]:
    """0.1 and 0.2 stored each float as one unsigned integer of its own size."""
    floats = np.asarray(bits).view(precision if bits.itemsize == 2 else f"f{bits.itemsize}")
    words: Any = floats.astype("<f8")[..., None].view("<i4")
    return jnp.asarray(words) if isinstance(bits, jax.Array) else words


def _may_have_lost_bits() -> ValueError:
    return ValueError(
        "This operator was saved by jfunmv 0.1 or 0.2, and with x64 off JAX may cut its scalars and declarations in "
        "half. Load it inside `with jax.enable_x64(True):`, and save it again. The new file loads in either mode. "
        "For Equinox, first build the skeleton with x64 as it was when the file was saved."
    )
