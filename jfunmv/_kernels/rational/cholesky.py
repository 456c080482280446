"""The Cholesky factor of K + σM, which is block tridiagonal in the order of its band."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from jfunmv._core.arrays import Block, all_finite, by_parts, contract, matmul
from jfunmv._operators.callables import Program
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Dense, Matrix, Triplets
from jfunmv._operators.patterns import NARROWEST, Band

Blocks = Inexact[Array, "blocks width width"]


class Factor(NamedTuple):
    inverses: Blocks  # of the diagonal blocks. A product is far quicker to start than a triangular solve
    below: Blocks  # each lies to the left of that diagonal block

    @property
    def exists(self) -> Bool[Array, ""]:
        """Whether the matrix was positive definite. NaN in any block reaches the last."""
        return all_finite(self.inverses[-1].ravel())

    def solve(self, band: Band, x: Block) -> Block:
        return by_parts(lambda x: self._substitute(band, x), self.inverses.dtype, x)

    def _substitute(self, band: Band, x: Block) -> Block:
        def down(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, below, part = row
            return (y := _times("cj,ij->ci", part - _times("cj,ij->ci", before, below), inverse)), y

        def up(known: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, below, part = row
            y = _times("ci,ij->cj", part - known, inverse.conj())
            return _times("ci,ij->cj", y, below.conj()), y

        (order, places), n = _permutations(band), x.shape[1]
        parts = jnp.pad(_taken(x, order), [(0, 0), (0, band.blocks * band.width - n)])
        parts = parts.reshape(len(x), band.blocks, band.width).swapaxes(0, 1)
        parts = lax.scan(down, jnp.zeros_like(parts[0]), (*self, parts))[1]
        parts = lax.scan(up, jnp.zeros_like(parts[0]), (*self, parts), reverse=True)[1]
        return _taken(parts.swapaxes(0, 1).reshape(len(x), -1), places)


def factorise(op: Linear, band: Band, shift: Float[Array, ""]) -> Factor:
    """Factorise K + σM, or its negative if σ is negative. It is NaN unless that is positive definite."""
    identity = np.eye(band.width, dtype=op.dtype)

    def eliminate(inverse: Array, row: Array) -> tuple[Array, Factor]:
        below = matmul(row[:, : band.width], inverse.conj().T)
        diagonal = row[:, band.width :] - matmul(below, below.conj().T)
        inverse = solve_triangular(lax.linalg.cholesky(diagonal, symmetrize_input=False), identity, lower=True)
        return inverse, Factor(inverse, below)

    return lax.scan(eliminate, jnp.zeros_like(identity), _block_rows(op, band, shift))[1]


def _block_rows(op: Linear, band: Band, shift: Float[Array, ""]) -> Inexact[Array, "blocks width 2*width"]:
    """Return each diagonal block, after the block to its left. The rows that pad the last hold the identity."""
    padding = np.arange(op.size, band.blocks * band.width)
    rows = jnp.zeros((band.blocks * band.width, 2 * band.width), op.dtype)
    rows = rows.at[padding, band.width + padding % band.width].set(1)
    for part in _triplets(op, jnp.sign(shift), jnp.abs(shift)):
        rows = rows.at[_in_band(band, part)].add(
            part.entries.astype(op.dtype), mode="drop", wrap_negative_indices=False
        )
    return rows.reshape(band.blocks, band.width, -1)


def _triplets(op: Linear, of_stiffness: Array | int, of_mass: Array | int) -> list[Triplets]:
    """Return those of a combination of K and M."""
    parts = [part._replace(entries=of_stiffness * part.entries) for part in _as_matrix(op.core).triplets()]
    weights = of_mass * jnp.ones(op.size, op.real_dtype) / (1 if op.inverse_mass is None else op.inverse_mass)
    if op.coupling is None:
        places = jnp.arange(op.size, dtype=jnp.int32)
        return [*parts, Triplets(places, places, weights)]
    unit = weights[0] * op.coupling.inverse_diagonal[0]  # the two diagonals are multiples of each other
    return parts + [part._replace(entries=unit * part.entries) for part in _as_matrix(op.coupling.core).triplets()]


def _as_matrix(core: Matrix | Program) -> Matrix:
    return core if isinstance(core, Matrix) else Dense(core.unit_images().T)


def _in_band(band: Band, part: Triplets) -> tuple[Array, Array]:
    """Return each entry's row, and its column counted from the start of the block to the left of the diagonal."""
    _, places = _permutations(band)
    rows, columns = (places.astype(jnp.int32).at[index].get(mode="clip") for index in part[:2])
    return rows, columns - (rows // band.width - 1) * band.width


def _permutations(band: Band) -> tuple[Array, Array]:
    """Return the order and its inverse. Were they constants, XLA would gather a constant matrix while it compiles."""
    return lax.optimization_barrier(tuple(jnp.asarray(x, jnp.uint32) for x in (band.order, np.argsort(band.order))))


def _times(subscripts: str, x: Block, block: Array) -> Block:
    """A product with the smallest blocks takes a third of the time if it is written out, and so fuses."""
    if len(block) > NARROWEST:
        return contract(subscripts, x, block)
    return (x[:, None] * block).sum(axis=2) if subscripts.startswith("cj") else (x[:, :, None] * block).sum(axis=1)


def _taken(x: Block, places: Array) -> Block:
    return x.at[:, places].get(mode="promise_in_bounds")
