"""Check what a user gave as `observe=`, and make an observer of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfunmv._core.arrays import is_traced
from jfunmv._core.messages import describe
from jfunmv._operators.inputs import as_array, require_plain
from jfunmv._operators.observers import Entries, Observer, Sensors
from jfunmv._operators.spaces import Space
from jfunmv._operators.tracing import trace_given


def as_observer(observe: Any, space: Space, dtype: np.dtype) -> Observer:
    """Return an observer for columns of that space, which are computed in that dtype."""
    if callable(observe):
        return _sensors(observe, space.column, dtype)
    if isinstance(observe, tuple | slice):  # NumPy would read a tuple as one index for each axis
        raise TypeError(
            f"observe must be an array of indices into the flattened column, or a function; got {describe(observe)}. "
            "To index as NumPy does, pass a function such as lambda y: y[rows, columns]."
        )
    if not is_traced(observe) and not isinstance(observe, jax.Array):
        require_plain("observe", observe)
        observe = _within_int32(observe)
    indices = as_array("observe", observe)
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        advice = " Turn a mask into indices with np.flatnonzero." if indices.dtype == bool else ""
        raise TypeError(f"observe must be an integer array or a function; got {describe(indices)}.{advice}")
    return Entries(indices)


def _within_int32(indices: Any) -> Any:
    """Without x64, JAX would wrap a huge index into the range."""
    array = np.asarray(indices)
    if array.dtype.kind in "iu" or not array.size:
        return np.clip(array.astype(float), -(2**31), 2**31 - 1).astype(np.int32)
    return indices


def _sensors(function: Any, column: Space, dtype: np.dtype) -> Sensors:
    note = f"observe to one column, of {column}, which JAX must be able to trace."
    traced = trace_given(function, column.example(dtype), note=note)
    leaves = jax.tree.leaves(traced.result)
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        kinds = ", ".join(str(leaf.dtype) for leaf in leaves) or "nothing"
        raise TypeError(f"observe must be linear, and so return floating or complex arrays; it returns {kinds}.")
    return Sensors(traced, column, dtype)
