"""Choose a layout for a concrete sparse pattern and fill it, in time and memory linear in nnz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jfunmv._operators.packed import PADDING, Diagonals, Packed, RowPattern, Rows
from jfunmv._operators.patterns import LARGEST_UNORDERED, Pattern

# Products are unrolled over diagonals and over a row's width, so these bound the compile time.
_MAX_DIAGONALS = 40
_MAX_WIDTH = 32
_OVERFLOW_WIDTHS = (1, 2, 4, 8, 16)
# Costs measured on a CPU, in units of one gathered entry.
_DIAGONAL_ENTRY_COST = 0.35
_OVERFLOW_PIECE_COST = 3
_OVERFLOW_SETUP_COST = 500


def pack(matrix: scipy.sparse.csr_array) -> Packed:
    """Pack a CSR matrix with sorted indices and no duplicates."""
    n, stored = matrix.shape[0], matrix.nnz
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), lengths)
    distances = matrix.indices - rows + (n - 1)
    occupied = np.zeros(2 * n - 1, bool)
    occupied[distances if stored else n - 1] = True
    count = np.count_nonzero(occupied)
    shape = _cheapest_shape(lengths)

    if count <= _MAX_DIAGONALS and _DIAGONAL_ENTRY_COST * count * n <= shape.cost:
        slots = np.full((count, n), PADDING, np.int32)
        slots[(np.cumsum(occupied, dtype=np.int32) - 1)[distances], rows] = np.arange(stored, dtype=np.int32)
        offsets = tuple((np.flatnonzero(occupied) - (n - 1)).tolist())
        return Diagonals(_gather(matrix.data, [slots]), (jnp.asarray(slots),), stored, offsets)

    pattern, rectangles = _pack_rows(matrix, shape)
    flat = np.concatenate([slots.ravel() for slots in rectangles])
    places = np.empty(stored, np.uint32)
    places[flat[flat != PADDING]] = np.flatnonzero(flat != PADDING)
    transposed = scipy.sparse.csr_array((places, matrix.indices, matrix.indptr), matrix.shape).T.tocsr()
    transposed_pattern, transposed_slots = _pack_rows(transposed, _cheapest_shape(np.diff(transposed.indptr)))
    return Rows(
        _gather(matrix.data, rectangles),
        tuple(map(jnp.asarray, rectangles)),
        stored,
        pattern,
        transposed_pattern,
        _gather(transposed.data, transposed_slots, len(flat)),
        np.array_equal(matrix.indptr, transposed.indptr) and np.array_equal(matrix.indices, transposed.indices),
        Pattern.of(matrix) if n > LARGEST_UNORDERED else None,
    )


class _Shape(NamedTuple):
    cost: float
    width: int
    overflow_width: int


def _cheapest_shape(lengths: np.ndarray) -> _Shape:
    distinct = np.flatnonzero(counts := np.bincount(lengths))

    def shape(width: int, overflow_width: int) -> _Shape:
        pieces = int(counts[distinct] @ -(-np.maximum(distinct - width, 0) // overflow_width))
        overflow = pieces * (overflow_width + _OVERFLOW_PIECE_COST) + _OVERFLOW_SETUP_COST
        return _Shape(len(lengths) * width + (overflow if pieces else 0), width, overflow_width)

    return min(shape(width, piece) for width in range(1, _MAX_WIDTH + 1) for piece in _OVERFLOW_WIDTHS)


def _pack_rows(matrix: scipy.sparse.csr_array, shape: _Shape) -> tuple[RowPattern, list[np.ndarray]]:
    starts, ends = matrix.indptr[:-1], matrix.indptr[1:]

    def rectangle(first: np.ndarray, end: np.ndarray, width: int) -> np.ndarray:
        slots = first + np.arange(width, dtype=first.dtype)[:, None]
        return np.where(slots < end, slots, PADDING).astype(np.int32)

    rectangles = [rectangle(starts, ends, shape.width)]
    pieces = -(-np.maximum(ends - starts - shape.width, 0) // shape.overflow_width)
    owners = np.repeat(np.arange(len(starts)), pieces)
    if len(owners):
        place_in_row = np.arange(len(owners)) - (np.cumsum(pieces) - pieces)[owners]
        first = starts[owners] + shape.width + place_in_row * shape.overflow_width
        rectangles.append(rectangle(first, ends[owners], shape.overflow_width))
    # Unsigned indices spare every gather a test for negative ones.
    columns = _gather(matrix.indices.astype(np.uint32), rectangles)
    return RowPattern(columns, jnp.asarray(owners, np.uint32) if len(owners) else None), rectangles


def _gather(values: np.ndarray, rectangles: list[np.ndarray], padding: int = 0) -> tuple[jax.Array, ...]:
    padded = np.append(values, values.dtype.type(padding))  # the slot PADDING reads the last place
    return tuple(jnp.asarray(padded[slots]) for slots in rectangles)
