"""Keep XLA from doing a piece of work many times over, or while it compiles."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jfunmv._core.arrays import Product, is_complex

T = TypeVar("T")

_SMALL_VECTOR, _LONG_VECTOR = 128, 2**15


def computed_once(function: Product, x: Array) -> Array:
    """Return function(x), which is shaped as x, in a pass of its own.

    Left alone, XLA fuses a stencil's product, or a factor that is broadcast, into each of its readers
    and so computes it many times. On a CPU, JAX 0.10 does that across a barrier too, but not across
    a conditional.
    """
    if x.size < _SMALL_VECTOR:
        return function(x)
    return lax.platform_dependent(
        x,
        cpu=lambda x: lax.cond(
            lax.optimization_barrier(jnp.bool(True)), lambda: function(x), lambda: jnp.zeros_like(x)
        ),
        default=lambda x: lax.optimization_barrier(function(x)),
    )


def stored(vectors: T) -> T:
    """Return the vectors after a step of a recurrence, which an accelerator will store before the next.

    It would otherwise redo a part of this step in the next one's product, and need a copy of the old vectors for that.
    """
    return lax.platform_dependent(vectors, cpu=lambda x: x, default=lax.optimization_barrier)


def not_repeated(x: Array) -> Array:
    """Return a small array, which XLA will work out once and not again in the code of each reader.

    It copies cheap arithmetic into every reader, however long the chain, but not a division.
    Integers must fit float32.
    """
    if is_complex(x.dtype):
        return x
    real = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else np.float32
    return (x.astype(real) / lax.optimization_barrier(jnp.ones(x.shape, real))).astype(x.dtype)


def decided_once(decision: Array) -> Array:
    """Return a flag or a whole number that comes from rounded arithmetic, and that several readers must agree on.

    Each copy of that arithmetic may round in its own way, so at a tie two readers could decide differently.
    """
    return lax.optimization_barrier(not_repeated(decision))


def not_folded(x: Array, n: int) -> Array:
    """Return x, which fills vectors of length n. Were it a constant, XLA would take seconds over their norms."""
    return lax.optimization_barrier(x) if n >= _LONG_VECTOR else x
