"""What `as_operator` saw of the entries, from which "auto" tells at trace time how stiff a traced operator is."""

import dataclasses
from typing import Any

import numpy as np

from jfunmv._core.arrays import is_traced
from jfunmv._operators.frozen import Frozen, thaw_on_host
from jfunmv._operators.packed import Diagonals, Rows
from jfunmv._operators.patterns import LARGEST_UNORDERED


@dataclasses.dataclass(frozen=True)
class Glimpse:
    """The diagonals of K and of M, or None for one that was not seen.

    It is only a hint, so all compare as equal: new entries compile nothing, and operators of any size can be stacked.
    """

    stiffness: np.ndarray | None = dataclasses.field(default=None, compare=False, repr=False)
    mass: np.ndarray | float | None = dataclasses.field(default=1.0, compare=False, repr=False)

    @property
    def radius(self) -> float | None:
        """Return a lower bound on the spectral radius of M⁻¹K, for a Hermitian K."""
        if self.stiffness is None or self.mass is None:
            return None
        with np.errstate(all="ignore"):
            radius = float(np.abs(self.stiffness / self.mass).max())
        return radius if np.isfinite(radius) else None

    def with_stiffness(self, matrix: Any) -> "Glimpse":
        """Entries that are traced are taken to be like those before."""
        return self if is_traced(matrix) else dataclasses.replace(self, stiffness=diagonal_of(matrix))

    def times(self, scalar: Any) -> "Glimpse":
        """Scale by a real `Scalar`. One that is traced may be of any size, so the diagonal is then unknown."""
        if self.stiffness is None or (factor := scalar.on_host()) is None:
            return dataclasses.replace(self, stiffness=None)
        with np.errstate(all="ignore"):
            return dataclasses.replace(self, stiffness=factor.real * self.stiffness)

    def __add__(self, other: "Glimpse") -> "Glimpse":
        with np.errstate(all="ignore"):
            return (
                Glimpse()
                if self.stiffness is None or other.stiffness is None
                else Glimpse(self.stiffness + other.stiffness)
            )


def diagonal_of(matrix: Any) -> np.ndarray | None:
    """Return the real diagonal of a large packed matrix or of a frozen vector, if it can be read on the host."""
    if isinstance(matrix, Frozen):
        return _read(matrix)
    if not isinstance(matrix, Diagonals | Rows) or matrix.slots[0].shape[-1] <= LARGEST_UNORDERED:
        return None
    entries, n = [_read(part) for part in matrix.entries], matrix.slots[0].shape[-1]
    if any(part is None for part in entries):
        return None
    if isinstance(matrix, Diagonals):
        return entries[0][matrix.offsets.index(0)].astype(float) if 0 in matrix.offsets else np.zeros(n)  # type: ignore[index]
    diagonal, owners = np.zeros(n), (np.arange(n), matrix.pattern.overflow_rows)
    for part, columns, rows in zip(entries, matrix.pattern.columns, map(np.asarray, owners), strict=False):
        slots, places = np.nonzero(np.asarray(columns) == rows)
        diagonal += np.bincount(rows[places], part[slots, places].astype(float), n)  # type: ignore[index]
    return diagonal


def _read(x: Any) -> np.ndarray | None:
    array = x.bits[0].array if isinstance(x, Frozen) else x
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return None
    return (thaw_on_host(x) if isinstance(x, Frozen) else np.asarray(x)).real
