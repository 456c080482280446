"""Where a sparse matrix has entries, kept on the host, and the order of the unknowns that makes a band of them."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee

LARGEST_UNORDERED = 512  # a matrix up to this order needs no pattern, since all of it is a narrow enough band
NARROWEST = 16  # a loop over smaller blocks spends its time between them
_SWEEPS, _WIDTHS_TRIED = 3, 64


@dataclasses.dataclass(frozen=True)
class Pattern:
    """It is static, since a band's width shapes a program. Two compare by a digest."""

    starts: np.ndarray = dataclasses.field(compare=False, repr=False)
    columns: np.ndarray = dataclasses.field(compare=False, repr=False)
    digest: str

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "Pattern":
        starts, columns = (x.astype(np.int32, copy=False) for x in (matrix.indptr, matrix.indices))
        digest = hashlib.sha256(starts.data)
        digest.update(columns.data)
        return cls(starts, columns, digest.hexdigest())

    def graph(self, n: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.ones(len(self.columns), bool), self.columns, self.starts), (n, n))


@dataclasses.dataclass(frozen=True)
class Offsets:
    """The pattern of whole diagonals."""

    offsets: tuple[int, ...]

    def graph(self, n: int) -> scipy.sparse.csr_array:
        return scipy.sparse.dia_array((np.ones((len(self.offsets), n), bool), self.offsets), (n, n)).tocsr()


@dataclasses.dataclass(frozen=True)
class Band:
    """In this order the matrices are block tridiagonal, with blocks of this width."""

    order: np.ndarray = dataclasses.field(compare=False, repr=False)
    width: int
    patterns: tuple[Pattern | Offsets, ...] | None  # None for one full block

    @property
    def blocks(self) -> int:
        return -(-len(self.order) // self.width)

    @property
    def numbers_held(self) -> int:
        """The numbers that the banded matrix and its Cholesky factor hold."""
        return 4 * self.blocks * self.width**2


def band_of(n: int, patterns: Sequence[Pattern | Offsets | None]) -> Band:
    """Return one band for matrices of these patterns, where None is a full or an unknown one."""
    known = tuple(pattern for pattern in patterns if pattern is not None)
    return _ordered(n, known) if len(known) == len(patterns) else Band(np.arange(n, dtype=np.int32), n, None)


@functools.lru_cache(maxsize=8)
def _ordered(n: int, patterns: tuple[Pattern | Offsets, ...]) -> Band:
    graph = functools.reduce(lambda graph, more: graph + more, (pattern.graph(n) for pattern in patterns))
    graph = scipy.sparse.csr_array(graph + graph.T)
    rows, columns = graph.nonzero()
    width, order = min(((_least_width(rows, columns, x), x) for x in _orders(graph)), key=lambda pair: pair[0])
    return Band(order.astype(np.int32), min(width, n), patterns)


def _orders(graph: scipy.sparse.csr_array) -> Iterator[np.ndarray]:
    """Yield the given order, reverse Cuthill–McKee's, and some whose fronts start from a whole far end.

    Along a strip those fronts are straight, and so about half as wide as one that starts from a corner.
    """
    yield np.arange(graph.shape[0])
    yield (order := reverse_cuthill_mckee(graph, symmetric_mode=True))
    start, places = order[:1], np.argsort(order)
    for _ in range(_SWEEPS):
        distances = dijkstra(graph, unweighted=True, indices=start, min_only=True)
        yield np.lexsort((places, distances))
        start = np.flatnonzero(distances == distances[np.isfinite(distances)].max())


def _least_width(rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> int:
    """Return that of blocks in which each entry of a symmetric pattern lies in a diagonal block, or beside one."""
    places, own = np.argsort(order), np.arange(len(order))
    farthest = own.copy()
    np.maximum.at(farthest, places[rows], places[columns])
    reach = max(int((farthest - own).max()), NARROWEST)  # which always does, while half of it may
    widths = np.unique(np.linspace(max(reach // 2, NARROWEST), reach, _WIDTHS_TRIED).astype(int))
    return next(int(width) for width in widths if (farthest // width - own // width).max() <= 1)
