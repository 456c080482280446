"""Turn the matrix types of NumPy, SciPy and JAX into a `Matrix`. No input is changed."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array

from jfunmv._core.arrays import MAX_COUNT, is_traced, unit_roundoff
from jfunmv._core.messages import describe
from jfunmv._operators.matrices import Coordinates, Dense, Matrix
from jfunmv._operators.packing import pack

Symmetry = Literal["hermitian", "skew"] | None

_HERMITIAN_SLACK = 16  # in units of u times the largest entry


def is_sparse(A: Any) -> bool:
    return scipy.sparse.issparse(A) or isinstance(A, jax_sparse.JAXSparse)


def as_array(name: str, value: Any) -> Array:
    """Convert to a JAX array of numbers, which is concrete if the value is, even under jit."""
    if isinstance(value, jax.Array) and (value.dtype == bool or jnp.issubdtype(value.dtype, jnp.number)):
        return value
    _refuse_longdouble(name, value)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        if is_traced(value):
            return jnp.asarray(value)
        if np.ma.is_masked(value):
            raise ValueError("masked entries have no value")
        with jax.ensure_compile_time_eval():
            # Python numbers stay weakly typed. Arrays are copied, since the caller may overwrite them.
            return jnp.asarray(value) if isinstance(value, int | float | complex) else jnp.array(np.asarray(value))
    except (TypeError, ValueError, OverflowError) as error:
        if type(value) is int:
            return as_array(name, float(value))
        raise TypeError(f"{name} must be a number or a rectangular array of numbers; got {describe(value)}.") from error


def _refuse_longdouble(name: str, value: Any) -> None:
    for leaf in jax.tree.leaves(value):
        dtype = getattr(leaf, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.type in (np.longdouble, np.clongdouble):
            shorter = "complex128" if dtype.kind == "c" else "float64"
            raise TypeError(f"{name} is in longdouble precision, which JAX lacks. Round it with .astype(np.{shorter}).")


def inexact_dtype(dtype: Any) -> np.dtype:
    """Integers and booleans become the default float."""
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float))


def as_inexact(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    with jax.ensure_compile_time_eval():
        return array.astype(inexact_dtype(array.dtype))


def as_times(t: Any, name: str = "t") -> Array:
    """Convert a scalar or a 1-D array of times. Its dtype is left for promotion to settle."""
    if callable(t) or is_sparse(t) or isinstance(t, eqx.Module) or np.ndim(times := as_array(name, t)) > 1:
        raise (ValueError if hasattr(t, "ndim") or isinstance(t, list) else TypeError)(
            f"{name} must be a scalar or a 1-D array of times; got {describe(t)}. The order of arguments is (t, A, B)."
        )
    return times


def as_matrix(A: Any, *, inspect: bool) -> tuple[Matrix, Symmetry]:
    """Return the matrix, and the symmetry that `inspect` found, up to rounding."""
    if scipy.sparse.issparse(A):
        _require_square(A.shape)
        _require_countable(A.nnz)
        _refuse_longdouble("A", A)
        return _from_scipy(A, inspect)
    if isinstance(A, jax_sparse.JAXSparse):
        _require_square(A.shape)
        return _from_jax_sparse(A, inspect)
    entries = as_inexact("A", A)
    _require_square(entries.shape)
    visible = inspect and not is_traced(entries) and entries.is_fully_addressable
    return Dense(entries), _symmetry_of(np.asarray(entries)) if visible else None


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        hint = "For a stack of matrices use jax.vmap." if len(shape) > 2 else "The order of arguments is (t, A, B)."
        raise ValueError(f"A must be a nonempty square matrix or a linear callable; got shape {shape}. {hint}")


def _require_countable(stored: int) -> None:
    if stored > MAX_COUNT:
        raise ValueError(
            f"A has {stored:,} stored entries, and 32-bit indices reach only 2³¹ − 1. Pass its product as a callable."
        )


def _from_scipy(A: Any, inspect: bool) -> tuple[Matrix, Symmetry]:
    # Duplicates are summed as SciPy would sum them, but on a copy, and small integers do not wrap.
    if A.dtype.kind in "iu":
        A = A.astype(float)
    matrix = scipy.sparse.csr_array(A, copy=True)
    matrix.sum_duplicates()
    matrix = matrix.astype(inexact_dtype(matrix.dtype), copy=False)
    with jax.ensure_compile_time_eval():
        return pack(matrix), _symmetry_of(matrix) if inspect else None


def _from_jax_sparse(A: Any, inspect: bool) -> tuple[Matrix, Symmetry]:
    if not isinstance(A, jax_sparse.BCOO | jax_sparse.BCSR):
        raise TypeError(f"A must be a BCOO or a BCSR among JAX's sparse types; got {describe(A)}.")
    n = A.shape[0]
    with jax.ensure_compile_time_eval():
        A = _as_triplets(A)
        values = as_inexact("A", A.data)
    if is_traced(A.indices):
        return Coordinates(values, A.indices[:, 0], A.indices[:, 1], n), None

    indices = np.asarray(A.indices)
    kept = np.flatnonzero(((indices >= -n) & (indices < n)).all(axis=1))
    rows, columns = indices[kept].astype(np.int64).T % n
    places, slots = np.unique(rows * n + columns, return_inverse=True)
    with jax.ensure_compile_time_eval():
        summed = jnp.zeros(len(places), values.dtype).at[slots].add(values[kept])
    concrete = not is_traced(summed) and summed.dtype.itemsize > 2  # SciPy has no half precision
    data = np.asarray(summed) if concrete else np.ones(len(places))
    matrix, symmetry = _from_scipy(scipy.sparse.coo_array((data, divmod(places, n)), A.shape), inspect and concrete)
    return (matrix if concrete else matrix.with_values(summed)), symmetry  # type: ignore[attr-defined]


def _as_triplets(A: jax_sparse.BCOO | jax_sparse.BCSR) -> jax_sparse.BCOO:
    """Give every stored entry a row and a column index. JAX's conversions count rows in the indices' dtype."""
    n = A.shape[0]
    _require_countable(A.nse * n ** (A.n_batch + A.n_dense))
    if isinstance(A, jax_sparse.BCOO) and not A.n_batch and not A.n_dense:
        return A
    indices = A.indices if jnp.iinfo(A.indices.dtype).max >= n else A.indices.astype(jnp.int32)
    if isinstance(A, jax_sparse.BCSR):
        rows = jnp.searchsorted(A.indptr[1:], jnp.arange(A.nse), side="right").astype(indices.dtype)
        return jax_sparse.BCOO((A.data, jnp.stack([rows, indices], axis=1)), shape=A.shape)
    # A batch axis of length 1 is shared by all rows.
    data, indices = (jnp.broadcast_to(x, (*A.shape[: A.n_batch], *x.shape[A.n_batch :])) for x in (A.data, indices))
    return jax_sparse.BCOO((data, indices), shape=A.shape).update_layout(n_batch=0, n_dense=0)


def _symmetry_of(matrix: Any) -> Symmetry:
    return "hermitian" if _equals_adjoint(matrix, 1) else "skew" if _equals_adjoint(matrix, -1) else None


def _equals_adjoint(matrix: Any, sign: int) -> bool:
    slack = _HERMITIAN_SLACK * min(unit_roundoff(matrix.dtype), unit_roundoff(np.float32))
    with np.errstate(all="ignore"):  # non-finite entries are reported when the matrix is used
        size = float(abs(matrix).max())
        # One row settles most cases without a pass over the transpose.
        parts = (slice(1), slice(None))
        return math.isfinite(size) and all(
            float(abs(matrix[part] - sign * matrix[:, part].T.conj()).max()) <= slack * size for part in parts
        )
