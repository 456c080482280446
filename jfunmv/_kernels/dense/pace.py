"""How long the dense kernel takes, roughly, as timed on a CPU."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import Times, is_complex, unit_roundoff
from jfunmv._kernels.base import Layout
from jfunmv._kernels.dense.scale import ALWAYS_ACCURATE
from jfunmv._kernels.dense.series import DEGREE, flow_of
from jfunmv._kernels.settings import Settings

_MOST_PRODUCTS_PER_Z, _MOST_PRODUCTS_AT_0 = 8, 100  # of any other kernel
# A real multiplication and addition in double precision, and a complex one over that.
_TERM_NANOSECONDS, _COMPLEX_FACTOR = 0.04, 4.5
_MATRICES_TO_BEGIN = 10  # products, to measure A and to form the first rung
_UNDONE_DOUBLINGS = 2  # by which the rungs fall short of log₂ z
_RUNG_NANOSECONDS, _SERIES_NANOSECONDS, _EIGH_NANOSECONDS = 5_000, 30_000, 20_000  # whatever n is
_PASSES = 50  # the other work on an entry of a column, in terms of its product
_EIGH_MATRICES, _EIGH_NANOSECONDS_PER_ENTRY = 6, 70


def may_deliver(settings: Settings, products: Float[Array, " times"]) -> Bool[Array, " times"]:
    """At times for which another kernel would take so many products."""
    return products - _MOST_PRODUCTS_AT_0 <= _MOST_PRODUCTS_PER_Z * ALWAYS_ACCURATE / unit_roundoff(settings.precision)


def has_modes(settings: Settings, t: Times) -> bool:
    """Whether the function may oscillate at such times, on a Hermitian matrix that is definite if it takes a root."""
    function = settings.function
    if function.root:
        return function.growth.sign < 0 and not is_complex(t.dtype)
    return function.growth.sign < 0 or is_complex(t.dtype)


def by_ladder(settings: Settings, layout: Layout, columns: Any, t: Times, z: Array) -> Float[Array, ""]:
    """In nanoseconds."""
    function, n = settings.function, layout.size
    parts, sources = len(flow_of(function).parts), flow_of(function).sources
    per_rung, rungs = sources * parts, jnp.maximum(jnp.log2(z + 1) - _UNDONE_DOUBLINGS, 0)
    per_column = per_rung * (rungs + 1) * (len(t) // settings.groups) + (len(t) > 1) * function.stride * DEGREE
    terms = n**3 * (_MATRICES_TO_BEGIN + sources * per_rung * rungs) + n * (n + _PASSES) * columns * per_column
    fixed = rungs * _RUNG_NANOSECONDS + (len(t) > 1) * _SERIES_NANOSECONDS
    return _rays(t) * (fixed + terms * _per_term(settings, layout.is_complex | is_complex(t.dtype)))


def by_modes(settings: Settings, layout: Layout, columns: Any, t: Times) -> Float[Array, ""]:
    """In nanoseconds."""
    n, outputs = layout.size, len(settings.function.outputs) * (len(t) // settings.groups)
    of_matrix = n * _EIGH_MATRICES * _per_term(settings, layout.is_complex) + _EIGH_NANOSECONDS_PER_ENTRY
    return _EIGH_NANOSECONDS + n * n * (
        of_matrix + columns * outputs * _per_term(settings, layout.is_complex | is_complex(t.dtype))
    )


def nanoseconds(settings: Settings, layout: Layout, columns: Any, t: Times, z: Array) -> Float[Array, ""]:
    time = by_ladder(settings, layout, columns, t, z)
    if not has_modes(settings, t):
        return time
    oscillates = layout.is_hermitian & jnp.all(settings.function.growth.rates(t)[0] == 0)
    return jnp.where(oscillates, jnp.minimum(time, by_modes(settings, layout, columns, t)), time)


def _per_term(settings: Settings, is_complex: Any) -> Array:
    return jnp.where(is_complex, np.float32(_COMPLEX_FACTOR), 1) * (_TERM_NANOSECONDS * settings.precision.itemsize / 8)


def _rays(t: Times) -> Any:
    """At most: any time that is out of line with the longest may need a ladder of its own."""
    if not is_complex(t.dtype):
        return 1
    along = t * jnp.sign(t[jnp.argmax(jnp.abs(t))]).conj()
    return 1 + jnp.sum(jnp.abs(along.imag) > 4 * unit_roundoff(t.dtype) * jnp.abs(t))
