"""Add matrices without packing them again: like layouts merge, and the others stay side by side."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, Product, by_parts, total
from jfunmv._operators.matrices import Dense, Matrix, Triplets
from jfunmv._operators.packed import Diagonals, Rows
from jfunmv._operators.patterns import Offsets, Pattern


def added(terms: Sequence[Matrix]) -> Matrix:
    """Return the sum of `cleared` matrices of one order and precision."""
    terms = [part for term in terms for part in (term.terms if isinstance(term, Sum) else [term])]
    if not all(term.is_sparse for term in terms):
        return Dense(total(term.unit_images() for term in terms).T)
    banded = [term for term in terms if isinstance(term, Diagonals)]
    apart = [term for term in terms if not isinstance(term, Diagonals)] + ([_merged(banded)] if banded else [])
    return apart[0] if len(apart) == 1 else Sum(tuple(apart))


def plus_adjoint(matrix: Matrix) -> Matrix:
    """Return A + Aᴴ for a `cleared` matrix, in A's own layout if its pattern is known to be symmetric."""
    if isinstance(matrix, Sum):
        return added([plus_adjoint(term) for term in matrix.terms])
    if isinstance(matrix, Rows) and matrix.has_symmetric_pattern:
        return matrix.plus_adjoint()
    return added([matrix, matrix.transpose().map(jnp.conj)])


def _merged(terms: Sequence[Diagonals]) -> Diagonals:
    by_offset: dict[int, list[Array]] = {}
    for term in terms:
        for offset, diagonal in zip(term.offsets, jnp.unstack(term.entries[0]), strict=True):
            by_offset.setdefault(offset, []).append(diagonal)
    offsets = tuple(sorted(by_offset))
    return Diagonals.of(jnp.stack([total(by_offset[offset]) for offset in offsets]), offsets)


class Sum(Matrix):
    """Of sparse matrices. Its sums of sizes are bounds, which are exact unless entries cancel off the diagonal."""

    terms: tuple[Matrix, ...]

    @property
    def size(self) -> int:
        return self.terms[0].size

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.result_type(*(term.dtype for term in self.terms))

    def apply(self, x: Block) -> Block:
        return total(term.product(x) for term in self.terms)

    def apply_rolled(self, x: Block) -> Block:
        return total(by_parts(term.apply_rolled, term.dtype, x) for term in self.terms)

    def transposed(self) -> Product:
        products = [functools.partial(by_parts, term.transposed(), term.dtype) for term in self.terms]
        return lambda x: total(product(x) for product in products)

    def transpose(self) -> Self:
        return type(self)(tuple(term.transpose() for term in self.terms))

    def unit_images(self) -> Array:
        return total(term.unit_images() for term in self.terms)

    def diagonal(self) -> Array:
        return total(term.diagonal() for term in self.terms)

    def map(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(tuple(term.map(function) for term in self.terms))

    def triplets(self) -> list[Triplets]:
        return [part for term in self.terms for part in term.triplets()]

    def patterns(self) -> list[Pattern | Offsets | None]:
        return [pattern for term in self.terms for pattern in term.patterns()]

    def off_diagonal(self) -> list[Array]:
        return [part for term in self.terms for part in term.off_diagonal()]

    def row_sums(self) -> Array:
        return total(term.row_sums() for term in self.terms) - self._cancelled()

    def column_sums(self, weights: Block) -> Block:
        return total(term.column_sums(weights) for term in self.terms) - self._cancelled() * weights

    def _cancelled(self) -> Array:
        """By how much the diagonal is smaller than its terms."""
        return total(jnp.abs(term.diagonal()) for term in self.terms) - jnp.abs(self.diagonal())
