"""Sparse layouts made of rectangles, whose products XLA turns into a few fused loops."""

import abc
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Inexact, Int, UInt32

from jfunmv._core.arrays import Block, Product, by_parts, is_complex, is_traced, total
from jfunmv._operators.matrices import Sparse, Triplets
from jfunmv._operators.patterns import LARGEST_UNORDERED, Offsets, Pattern

PADDING = -1
# One padded copy of x spares a bounds test per diagonal. That pays for many diagonals. For few it halves the time of
# a real product, unless x is long and the processor has AVX-512, whose masked loads make the tests free.
_FEW_DIAGONALS, _SHORT_ROW = 12, 2048
_HAS_MASKED_LOADS = not {"X86_V4", "AVX512F"}.isdisjoint(np.show_config("dicts")["SIMD Extensions"].get("found", ()))


class Packed(Sparse):
    """Entries in padded rectangles. `slots` holds each one's place in canonical CSR order."""

    entries: tuple[Inexact[Array, "width length"], ...]
    slots: tuple[Int[Array, "width length"], ...]
    stored: int = eqx.field(static=True)

    @abc.abstractmethod
    def coordinates(self) -> Sequence[tuple[Array, Array]]:
        """Return, for each rectangle, the row and the column of its every place."""

    @property
    def size(self) -> int:
        return self.entries[0].shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.entries[0].dtype

    @property
    def nnz(self) -> int:
        return self.stored

    def map(self, function: Callable[[Array], Array]) -> Self:
        return self._holding(map(function, self.entries))

    def cleared(self) -> Self:
        pairs = zip(self.entries, self.slots, strict=True)
        return self._holding(jnp.where(slots == PADDING, jnp.zeros_like(part), part) for part, slots in pairs)

    def triplets(self) -> list[Triplets]:
        return [Triplets(*places, part) for places, part in zip(self.coordinates(), self.entries, strict=True)]

    def values(self) -> Array:
        return self._unpack(self.entries)

    def indices(self) -> tuple[Array, Array]:
        rows, columns = zip(*self.coordinates(), strict=True)
        return self._unpack(rows).astype(jnp.int32), self._unpack(columns).astype(jnp.int32)

    def with_values(self, values: Array) -> Self:
        return self._holding(_take_or_zero(values, slots) for slots in self.slots)

    def _holding(self, entries: Iterable[Array]) -> Self:
        return eqx.tree_at(lambda matrix: matrix.entries, self, tuple(entries))

    def _unpack(self, rectangles: Sequence[Array]) -> Array:
        result = jnp.zeros(self.stored, rectangles[0].dtype)
        for rectangle, slots in zip(rectangles, self.slots, strict=True):
            part = jnp.broadcast_to(rectangle, slots.shape).astype(result.dtype)
            result = result.at[slots].add(part, mode="drop", wrap_negative_indices=False)
        return result


class Diagonals(Packed):
    """One rectangle, whose [d, i] is A[i, i + offsets[d]]. A product reads no index."""

    offsets: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, entries: Inexact[Array, "diagonals n"], offsets: tuple[int, ...]) -> Self:
        """Every place counts as stored. Those beyond the matrix must hold 0."""
        return cls((entries,), (lax.iota(jnp.int32, entries.size).reshape(entries.shape),), entries.size, offsets)

    def apply(self, x: Block) -> Block:
        return self.product(x)

    def product(self, x: Block) -> Block:
        tests_are_cheap = is_complex(x.dtype) or (_HAS_MASKED_LOADS and self.size > _SHORT_ROW)
        if len(self.offsets) > _FEW_DIAGONALS or not tests_are_cheap:
            return weighted_sum(self.entries[0], shifted_copies(x, self.offsets))
        return by_parts(lambda x: weighted_sum(self.entries[0], (_shifted(x, d) for d in self.offsets)), self.dtype, x)

    def apply_rolled(self, x: Block) -> Block:
        return (self.entries[0] * jnp.stack([_shifted(x, offset) for offset in self.offsets], axis=1)).sum(axis=1)

    def transposed(self) -> Product:
        return self.transpose().apply

    def transpose(self) -> Self:
        entries = [_shifted(self.entries[0][d, None], -offset) for d, offset in enumerate(self.offsets)]
        return self.of(jnp.concatenate(entries), tuple(-offset for offset in self.offsets))

    def diagonal(self) -> Array:
        if 0 in self.offsets:
            return self.entries[0][self.offsets.index(0)]
        return jnp.zeros_like(self.entries[0][0])

    def patterns(self) -> list[Pattern | Offsets | None]:
        return [Offsets(self.offsets)]

    def row_sums(self) -> Array:
        return total(jnp.abs(diagonal) for diagonal in self.entries[0])

    def column_sums(self, weights: Block) -> Block:
        return total(_shifted(jnp.abs(self.entries[0][d]) * weights, -offset) for d, offset in enumerate(self.offsets))

    def off_diagonal(self) -> list[Array]:
        extremes = self.entries[0].min(axis=1, initial=0), self.entries[0].max(axis=1, initial=0)
        return [jnp.where(np.array(self.offsets) == 0, 0, part) for part in extremes]

    def coordinates(self) -> Sequence[tuple[Array, Array]]:
        rows = jnp.arange(self.size, dtype=jnp.int32)[None]
        return [(rows, rows + np.array(self.offsets, np.int32)[:, None])]


class RowPattern(eqx.Module):
    """The first entries of every row in one rectangle, and what overflows it in a second.

    A long row is cut into pieces of the second's width, so storage stays O(nnz).
    """

    columns: tuple[UInt32[Array, "width length"], ...]
    overflow_rows: UInt32[Array, " pieces"] | None

    def product(self, entries: Sequence[Array], x: Block) -> Block:
        head, *overflow = (
            total(part[j] * x.at[:, columns[j]].get(mode="promise_in_bounds") for j in range(len(part)))
            for part, columns in zip(entries, self.columns, strict=True)
        )
        return self.merge(head, overflow)

    def merge(self, head: Array, overflow: Sequence[Array]) -> Array:
        if not overflow:
            return head
        return head.at[..., self.overflow_rows].add(overflow[0], mode="promise_in_bounds", indices_are_sorted=True)


class Rows(Packed):
    """Padded rows. The transpose has a pattern of its own, since gathers outrun scatters."""

    pattern: RowPattern
    transposed_pattern: RowPattern
    transposed_places: tuple[UInt32[Array, "width length"], ...]  # in the flattened rectangles, then a zero
    has_symmetric_pattern: bool = eqx.field(static=True, default=False)  # so the transpose has the same places
    on_host: Pattern | None = eqx.field(static=True, default=None)  # of a large matrix, or of its transpose

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"has_symmetric_pattern": False, "on_host": None} | state)  # 0.1 and 0.2 saved neither

    def patterns(self) -> list[Pattern | Offsets | None]:
        if self.on_host is not None or self.slots[0].shape[-1] <= LARGEST_UNORDERED or is_traced(self.pattern):
            return [self.on_host]
        with jax.ensure_compile_time_eval():
            places, n = tuple(map(np.asarray, self.indices())), self.slots[0].shape[-1]
        return [Pattern.of(scipy.sparse.csr_array((np.ones(self.stored, bool), places), (n, n)))]

    def apply(self, x: Block) -> Block:
        return self.pattern.product(self.entries, x)

    def apply_rolled(self, x: Block) -> Block:
        head, *overflow = (
            (part * x.at[:, columns].get(mode="promise_in_bounds")).sum(axis=1)
            for part, columns in zip(self.entries, self.pattern.columns, strict=True)
        )
        return self.pattern.merge(head, overflow)

    def transposed(self) -> Product:
        return functools.partial(self.transposed_pattern.product, self._transposed(self.entries, 0))

    def transpose(self) -> Self:
        places, sizes = jnp.concatenate([x.ravel() for x in self.transposed_places]), [x.size for x in self.entries]
        # Padding reads the zero behind the last place, in both directions.
        back = (
            jnp.full(sum(sizes), len(places), jnp.uint32).at[places].set(lax.iota(jnp.uint32, len(places)), mode="drop")
        )
        back_places = map(jnp.reshape, jnp.split(back, np.cumsum(sizes)[:-1]), [x.shape for x in self.entries])
        entries, slots = self._transposed(self.entries, 0), self._transposed(self.slots, PADDING)
        patterns = self.transposed_pattern, self.pattern, tuple(back_places)
        return type(self)(entries, slots, self.stored, *patterns, self.has_symmetric_pattern, self.on_host)

    def plus_adjoint(self) -> Self:
        """Return A + Aᴴ, for a `cleared` matrix with a symmetric pattern."""
        mirrored = self._transposed(self.entries, 0)
        return self._holding(part + mirror.conj() for part, mirror in zip(self.entries, mirrored, strict=True))

    def row_sums(self) -> Array:
        head, *overflow = (total(jnp.abs(row) for row in part) for part in self.entries)
        return self.pattern.merge(head, overflow)

    def off_diagonal(self) -> list[Array]:
        pairs = zip(self.entries, self.coordinates(), strict=True)
        return [jnp.where(rows == columns[j], 0, part[j]) for part, (rows, columns) in pairs for j in range(len(part))]

    def column_sums(self, weights: Block) -> Block:
        # Taking magnitudes last lets XLA share the gathered entries with `transposed`.
        return self.transposed_pattern.product([jnp.abs(part) for part in self._transposed(self.entries, 0)], weights)

    def _transposed(self, rectangles: Sequence[Array], padding: int) -> tuple[Array, ...]:
        flat = jnp.concatenate([*(part.ravel() for part in rectangles), jnp.full(1, padding, rectangles[0].dtype)])
        return tuple(flat.at[places].get(mode="promise_in_bounds") for places in self.transposed_places)

    def diagonal(self) -> Array:
        head, *overflow = (
            total(jnp.where(rows[0] == columns[j], part[j], 0) for j in range(len(part)))
            for part, (rows, columns) in zip(self.entries, self.coordinates(), strict=True)
        )
        return self.pattern.merge(head, overflow)

    def coordinates(self) -> Sequence[tuple[Array, Array]]:
        rows = [jnp.arange(self.size, dtype=jnp.uint32), self.pattern.overflow_rows]
        return [(r[None], c) for r, c in zip(rows, self.pattern.columns, strict=False) if r is not None]


def shifted_copies(x: Block, offsets: Sequence[int]) -> list[Block]:
    """`_shifted` for each offset, as windows on one padded copy."""
    reach = max(map(abs, offsets))
    padded = jnp.pad(x, [(0, 0), (reach, reach)])
    return [padded[:, reach + offset : reach + offset + x.shape[1]] for offset in offsets]


def weighted_sum(entries: Inexact[Array, "terms n"], vectors: Iterable[Block]) -> Block:
    """Real entries are read once for both parts of complex vectors."""
    terms = list(zip(entries, vectors, strict=True))
    if is_complex(entries.dtype) or not any(is_complex(x.dtype) for _, x in terms):
        return total(entry * x for entry, x in terms)
    return lax.complex(total(entry * x.real for entry, x in terms), total(entry * x.imag for entry, x in terms))


def _shifted(x: Block, offset: int) -> Block:
    """Return x[:, i + offset], or 0 beyond the ends. Across devices this swaps only the edges."""
    return lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0), (-offset, offset, 0)])


def _take_or_zero(values: Array, places: Array) -> Array:
    if values.size == 0:
        return jnp.zeros(places.shape, values.dtype)
    return values.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)
