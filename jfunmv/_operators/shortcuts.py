"""Faster products that rest on the values of a matrix's entries, which each call tests when it runs.

An operator's leaves are fixed, and an optimiser may change them. So a shortcut is derived inside the call, the plain
product stands by, and derivatives in the entries are always those of the plain product.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jfunmv._core.arrays import Block, all_zero
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.modes import ordinary_promotion
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.packed import Diagonals, shifted_copies, weighted_sum

_FEWEST_PAIRS, _SMALLEST_ORDER = 6, 2**13  # below these the entries stay in the cache anyway


class Folded(eqx.Module):
    """Diagonals, of which no row uses both +d and −d, as for a spin that flips. Such a pair shares its storage."""

    entries: Inexact[Array, "offsets n"]
    is_upper: Bool[Array, "offsets n"]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def may_suit(matrix: Matrix) -> bool:
        if not isinstance(matrix, Diagonals) or matrix.size < _SMALLEST_ORDER:
            return False
        distances = len(set(map(abs, matrix.offsets)))
        return len(matrix.offsets) - distances >= _FEWEST_PAIRS and matrix.nnz <= distances * matrix.size

    @classmethod
    def of(cls, matrix: Diagonals) -> tuple["Folded", Bool[Array, ""]]:
        """Fold the matrix. Also return whether the result is the same matrix."""
        diagonals, distances = dict(zip(matrix.offsets, matrix.entries[0], strict=True)), set(map(abs, matrix.offsets))
        zero, offsets = jnp.zeros(matrix.size, matrix.dtype), tuple(sorted(distances))
        upper = jnp.stack([diagonals.get(d, zero) for d in offsets])
        lower = jnp.stack([diagonals.get(-d, zero) if d else zero for d in offsets])
        return cls(upper + lower, upper != 0, offsets), all_zero(jnp.where(upper == 0, 0, lower))

    def product(self, x: Block) -> Block:
        copies = shifted_copies(x, [sign * d for d in self.offsets for sign in (1, -1)])
        return weighted_sum(self.entries, map(jnp.where, self.is_upper, copies[::2], copies[1::2]))


class Shortcut(eqx.Module):
    matrix: Matrix | Folded
    holds: Bool[Array, ""]

    @classmethod
    def of(cls, matrix: Matrix, may_be_real: bool) -> "Shortcut | None":
        if not may_be_real and not Folded.may_suit(matrix):
            return None
        matrix, tests = lax.stop_gradient(matrix), []
        if may_be_real:
            matrix, tests = matrix.map(jnp.real), [all_zero(part.imag) for part in matrix.stored_entries()]
        if not Folded.may_suit(matrix):
            return cls(matrix, jnp.stack(tests).all())
        assert isinstance(matrix, Diagonals)
        folded, is_same = Folded.of(matrix)
        return cls(folded, jnp.stack([*tests, is_same]).all())


@jax.custom_jvp
def product_by(shortcut: Shortcut, plain: Matrix, x: Block) -> Block:
    return lax.cond(in_any_lane(~shortcut.holds), lambda: plain.product(x), lambda: shortcut.matrix.product(x))


@product_by.defjvp
@ordinary_promotion()
def _product_with_tangent(primals: tuple, tangents: tuple) -> tuple[Block, Block]:
    return product_by(*primals), jax.jvp(lambda plain, x: plain.product(x), primals[1:], tangents[1:])[1]
