"""Turn the matrix types of NumPy, SciPy and JAX into a `Matrix`. No input is changed."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from jfunmv._core.arrays import MAX_COUNT, is_traced, unit_roundoff
from jfunmv._core.messages import describe
from jfunmv._operators.inputs import as_inexact, inexact_dtype, plain_sparse, require_plain
from jfunmv._operators.matrices import Coordinates, Dense, Matrix
from jfunmv._operators.packing import pack

Structure = Literal["hermitian", "skew", "mixed signs"] | None

_HERMITIAN_SLACK = 16  # in units of u times the largest entry


def as_matrix(A: Any, *, inspect: bool) -> tuple[Matrix, Structure]:
    """Return the matrix, and the structure that `inspect` found, up to rounding."""
    if scipy.sparse.issparse(A):
        _require_square(A.shape)
        _require_countable(A.nnz)
        require_plain("A", A)
        return _from_scipy(A, inspect)
    if isinstance(A, jax_sparse.JAXSparse):
        _require_square(A.shape)
        return _from_jax_sparse(A, inspect)
    entries = as_inexact("A", A)
    _require_square(entries.shape)
    visible = inspect and not is_traced(entries) and entries.is_fully_addressable
    return Dense(entries), _structure_of(np.asarray(entries)) if visible else None


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        hint = "For a stack of matrices use jax.vmap." if len(shape) > 2 else "The order of arguments is (t, A, B)."
        raise ValueError(f"A must be a nonempty square matrix or a linear callable; got shape {shape}. {hint}")


def _require_countable(stored: int) -> None:
    if stored > MAX_COUNT:
        raise ValueError(
            f"A has {stored:,} stored entries, and 32-bit indices reach only 2³¹ − 1. Pass its product as a callable."
        )


def _from_scipy(A: Any, inspect: bool) -> tuple[Matrix, Structure]:
    matrix = scipy.sparse.csr_array(plain_sparse(A), copy=True)
    matrix.sum_duplicates()
    matrix = matrix.astype(jax.dtypes.canonicalize_dtype(inexact_dtype(matrix.dtype)), copy=False)
    with jax.core.eval_context():
        return pack(matrix), _structure_of(matrix) if inspect else None


def _from_jax_sparse(A: Any, inspect: bool) -> tuple[Matrix, Structure]:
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
    # SciPy has no half precision, and from the host a float64 returns only with x64 on.
    survives = summed.dtype.itemsize > 2 and summed.dtype == jax.dtypes.canonicalize_dtype(summed.dtype)
    concrete = survives and not is_traced(summed)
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


def _structure_of(matrix: Any) -> Structure:
    if _equals_adjoint(matrix, 1):
        return "hermitian"
    return "skew" if _equals_adjoint(matrix, -1) else "mixed signs" if _has_mixed_signs(matrix) else None


def _has_mixed_signs(matrix: Any) -> bool:
    """Return whether the entries off the diagonal of a real matrix have both signs."""
    entries, diagonal = matrix.data if scipy.sparse.issparse(matrix) else matrix, matrix.diagonal()
    return not np.iscomplexobj(entries) and all(
        np.count_nonzero(compare(entries, 0)) > np.count_nonzero(compare(diagonal, 0))
        for compare in (np.less, np.greater)
    )


def _equals_adjoint(matrix: Any, sign: int) -> bool:
    slack = _HERMITIAN_SLACK * min(unit_roundoff(matrix.dtype), unit_roundoff(np.float32))
    with np.errstate(all="ignore"):  # non-finite entries are reported when the matrix is used
        size = float(abs(matrix).max())
        # One row settles most cases without a pass over the transpose.
        parts = (slice(1), slice(None))
        return math.isfinite(size) and all(
            float(abs(matrix[part] - sign * matrix[:, part].T.conj()).max()) <= slack * size for part in parts
        )
