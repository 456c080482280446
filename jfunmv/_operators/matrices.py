"""Operators whose entries are known: the interface, and the two layouts that need no packing."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Block, Product, by_parts, contract, real_dtype, wrapped_indices
from jfunmv._operators.patterns import Offsets, Pattern


class Triplets(NamedTuple):
    """The three broadcast together. Entries at one place add up, and one that is 0 may have any place."""

    rows: Int[Array, "..."]
    columns: Int[Array, "..."]
    entries: Inexact[Array, "..."]


class Matrix(eqx.Module):
    """A square matrix in some layout. Its floating leaves are its entries."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def apply(self, x: Block) -> Block: ...

    def product(self, x: Block) -> Block:
        """`apply`, for vectors that may be complex though the matrix is not."""
        return by_parts(self.apply, self.dtype, x)

    def apply_rolled(self, x: Block) -> Block:
        """The same product, written so that its transpose in the entries is one pass."""
        return self.apply(x)

    @abc.abstractmethod
    def transposed(self) -> Product:
        """Return the product with Aᵀ. Call this outside loops: it may rearrange the entries."""

    @abc.abstractmethod
    def transpose(self) -> "Matrix":
        """Return Aᵀ. The matrix must be `cleared`."""

    @abc.abstractmethod
    def unit_images(self) -> Inexact[Array, "n n"]:
        """The products with the unit vectors, as a block: Aᵀ."""

    @abc.abstractmethod
    def diagonal(self) -> Inexact[Array, " n"]: ...

    @abc.abstractmethod
    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply to every entry a function that keeps 0 at 0."""

    @abc.abstractmethod
    def triplets(self) -> list[Triplets]:
        """Return the entries with their places. The matrix must be `cleared`."""

    def patterns(self) -> list[Pattern | Offsets | None]:
        """Return patterns that together hold its entries. None may hold any."""
        return [None]

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def numbers_read(self) -> int:
        """Roughly the numbers that a product reads."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    def stored_entries(self) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(self) if jnp.issubdtype(leaf.dtype, jnp.inexact)]

    def row_sums(self) -> Float[Array, " n"]:
        """Return |A|·1."""
        return self.map(jnp.abs).apply(jnp.ones((1, self.size), real_dtype(self.dtype)))[0]

    @abc.abstractmethod
    def off_diagonal(self) -> list[Array]:
        """Arrays that hold the least and the greatest entry off the diagonal, and otherwise only such entries or 0."""

    def off_diagonal_range(self) -> tuple[Array, Array]:
        """Return the least and the greatest entry off a real matrix's diagonal, counting 0 among them."""
        parts = self.off_diagonal()
        zero = jnp.zeros((), self.dtype)
        # Parts of one shape are merged first, so that no copy of all the entries is made.
        alike = [[x for x in parts if x.shape == shape] for shape in dict.fromkeys(x.shape for x in parts)]
        smallest = jnp.stack([zero, *(functools.reduce(jnp.minimum, same).min(initial=0) for same in alike)])
        greatest = jnp.stack([zero, *(functools.reduce(jnp.maximum, same).max(initial=0) for same in alike)])
        return smallest.min(), greatest.max()

    def column_sums(self, weights: Block) -> Block:
        """Return |A|ᵀ·weights."""
        return self.map(jnp.abs).transposed()(weights)

    def cleared(self) -> Self:
        """Zero the padding, so that it has no derivative and an optimiser cannot fill it."""
        return self


class Dense(Matrix):
    entries: Inexact[Array, "n n"]

    @property
    def size(self) -> int:
        return self.entries.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def apply(self, x: Block) -> Block:
        return contract("cj,ij->ci", x, self.entries)

    def transposed(self) -> Product:
        return lambda x: contract("ci,ij->cj", x, self.entries)

    def transpose(self) -> Self:
        return type(self)(self.entries.T)

    @property
    def is_sparse(self) -> bool:
        return False

    def unit_images(self) -> Array:
        return self.entries.T

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)

    def triplets(self) -> list[Triplets]:
        places = jnp.arange(self.size, dtype=jnp.int32)
        return [Triplets(places[:, None], places, self.entries)]

    def row_sums(self) -> Array:
        return jnp.abs(self.entries).sum(axis=1)

    def off_diagonal(self) -> list[Array]:
        return [jnp.where(jnp.eye(self.size, dtype=bool), 0, self.entries)]

    def map(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(function(self.entries))


class Sparse(Matrix):
    """A matrix with a pattern, whose stored values can be read and replaced."""

    @abc.abstractmethod
    def values(self) -> Inexact[Array, " nnz"]: ...

    @abc.abstractmethod
    def indices(self) -> tuple[Int[Array, " nnz"], Int[Array, " nnz"]]: ...

    @abc.abstractmethod
    def with_values(self, values: Inexact[Array, " nnz"]) -> Self: ...

    @property
    @abc.abstractmethod
    def nnz(self) -> int: ...

    def unit_images(self) -> Array:
        rows, columns = self.indices()
        return jnp.zeros((self.size, self.size), self.dtype).at[columns, rows].add(self.values(), mode="drop")


class Coordinates(Sparse):
    """Triplets in any order, for a pattern that is traced and so cannot be packed.

    Duplicates add up. As in BCOO, indices have any integer dtype, a negative one counts from the end,
    and one beyond the matrix marks padding. Products need `cleared` triplets.
    """

    entries: Inexact[Array, " nnz"]
    rows: Int[Array, " nnz"]
    columns: Int[Array, " nnz"]
    n: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    @property
    def nnz(self) -> int:
        return self.entries.shape[-1]

    def apply(self, x: Block) -> Block:
        terms = self.entries * x.at[:, self.columns].get(mode="clip")
        return jnp.zeros_like(x, terms.dtype).at[:, self.rows].add(terms, mode="drop")

    def transposed(self) -> Product:
        return self.transpose().apply

    def transpose(self) -> Self:
        return type(self)(self.entries, self.columns, self.rows, self.n)

    def diagonal(self) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.entries, 0)
        return jnp.zeros(self.n, self.dtype).at[self.rows].add(on_diagonal, mode="drop")

    def off_diagonal(self) -> list[Array]:
        return [jnp.where(self.rows == self.columns, 0, self.entries)]

    def map(self, function: Callable[[Array], Array]) -> Self:
        return self.with_values(function(self.entries))

    def cleared(self) -> Self:
        rows, columns = wrapped_indices(self.rows, self.n), wrapped_indices(self.columns, self.n)
        entries = jnp.where((rows < self.n) & (columns < self.n), self.entries, jnp.zeros_like(self.entries))
        return type(self)(entries, rows, columns, self.n)

    def triplets(self) -> list[Triplets]:
        return [Triplets(self.rows, self.columns, self.entries)]

    def values(self) -> Array:
        return self.entries

    def indices(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    def with_values(self, values: Array) -> Self:
        return type(self)(values, self.rows, self.columns, self.n)
