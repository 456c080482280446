"""Turn the numbers and arrays that users have into JAX arrays. No input is changed."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import JAXSparse
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import is_traced
from jfunmv._core.messages import describe
from jfunmv._core.modes import has_explicit_doubles


def is_sparse(A: Any) -> bool:
    return scipy.sparse.issparse(A) or isinstance(A, JAXSparse)


def as_array(name: str, value: Any) -> Array:
    """Convert to a JAX array of numbers, which is concrete if the value is, even under jit."""
    if isinstance(value, jax.Array) and (value.dtype == bool or jnp.issubdtype(value.dtype, jnp.number)):
        return value
    require_plain(name, value)
    if scipy.sparse.issparse(value):
        value = plain_sparse(value).toarray()
    try:
        if is_traced(value):
            return jnp.asarray(jax.tree.map(lambda leaf: as_array(name, leaf), value))
        array = plain_array(value)
        with jax.core.eval_context():
            # An array is copied, since the caller may overwrite it.
            return _weakly_typed(array.item()) if type(value) in (int, float, complex) else jnp.array(array)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a number or a rectangular array of numbers; got {describe(value)}.") from error


def _weakly_typed(number: complex) -> Array:
    """It takes no part in promotion, and keeps all the digits that a call may use."""
    with jax.enable_x64(jax.enable_x64.value or (has_explicit_doubles() and not isinstance(number, int))):
        return jnp.asarray(number)


def require_plain(name: str, value: Any) -> None:
    """Refuse what cannot become a JAX array without a loss."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, jax.Ref):
            raise TypeError(f"{name} is a Ref. Pass its value, ref[...].")
        if np.ma.is_masked(leaf):
            raise TypeError(
                f"{name} is a masked array, and the entries under its mask have no value. "
                "Give them one, for example with .filled(0)."
            )
        dtype = getattr(leaf, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.type in (np.longdouble, np.clongdouble):
            shorter = "complex128" if dtype.kind == "c" else "float64"
            raise TypeError(f"{name} is in longdouble precision, which JAX lacks. Round it with .astype(np.{shorter}).")


def plain_array(value: Any) -> np.ndarray:
    """Return a NumPy array in the machine's byte order, with floats for any integers that JAX would wrap."""
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):  # integers beyond 64 bits
        return array.astype(float)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind in "iu" and not np.array_equal(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)), array):
        return array.astype(float)
    return array


def plain_sparse(matrix: Any) -> Any:
    """Return a SciPy matrix in the machine's byte order, with floats for integers, whose duplicates might wrap."""
    return matrix.astype(float if matrix.dtype.kind in "iu" else matrix.dtype.newbyteorder("="), copy=False)


def inexact_dtype(dtype: Any) -> np.dtype:
    """Integers and booleans become the default float."""
    return np.dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float))


def as_inexact(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    with jax.ensure_compile_time_eval():
        return array.astype(inexact_dtype(array.dtype))


def as_leaves(name: str, tree: PyTree, *, keep_integers: bool = False) -> PyTree[Array]:
    """Convert every leaf to an array. A list of Python numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(type(x) in (bool, int, float, complex) for x in jax.tree.leaves(node))

    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} must hold at least one array; got {describe(tree)}.")
    convert = as_array if keep_integers else as_inexact
    return jax.tree.map(lambda leaf: convert(name, leaf), tree, is_leaf=is_numbers)


def as_times(t: Any, name: str = "t") -> Array:
    """Convert a scalar or a 1-D array of times. Its dtype is left for promotion to settle."""
    if callable(t) or is_sparse(t) or isinstance(t, eqx.Module) or np.ndim(times := as_array(name, t)) > 1:
        raise (ValueError if hasattr(t, "ndim") or isinstance(t, list) else TypeError)(
            f"{name} must be a scalar or a 1-D array of times; got {describe(t)}. The order of arguments is (t, A, B)."
        )
    return times
