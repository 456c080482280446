"""Lanczos on S, in the inner product of M, for a block of lanes. They share their solves, and each has its own basis.

The basis is kept orthogonal, since modes that have converged would otherwise come again and again. Its room is static,
so all work on it goes a chunk at a time, and stops at the last one that is in use.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Block, contract, probe, squared, total, unit_roundoff
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import do_while
from jfunmv._core.scaling import magnitude
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._operators.linear import Linear

T = TypeVar("T")

CHUNK, MOST_STEPS = 32, 256
_GROUP = 8  # so many vectors stay in a CPU's cache while they are read twice
_SLOWEST = 8  # modes, for which the effect of rounding in K is measured
_MOST_PASSES = 3  # a vector that each of them halves lies in the basis


def room_for(n: int) -> int:
    """Return the number of vectors in a basis: whole chunks, and one of the orders at which `eigh` is compiled."""
    return min(max(CHUNK, 1 << (n - 1).bit_length()), MOST_STEPS)


def over_chunks(count: Int[Array, ""], body: Callable[[Array, T], T], carry: T) -> T:
    """Loop over the chunks that hold so many vectors."""
    return lax.fori_loop(jnp.int32(0), (count + CHUNK - 1) // CHUNK, body, carry)


def chunk_of(x: Array, chunk: Array, axis: int = -1) -> Array:
    return lax.dynamic_slice_in_dim(x, chunk * CHUNK, CHUNK, axis % x.ndim)


def with_chunk(x: Array, chunk: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(x, part.astype(x.dtype), chunk * CHUNK, x.ndim - 1)


class Lanczos(NamedTuple):
    """SV = VT + β·next·eᵀ, where T is tridiagonal. A lane whose basis is complete goes on with zeros."""

    steps: Int[Array, ""]
    vectors: Inexact[Array, "groups lanes group n"]
    tridiagonal: Float[Array, "2 lanes room"]  # α and β
    latest: Inexact[Array, "3 lanes n"]  # the last vector, the next, and M times that
    norms: Float[Array, " lanes"]  # of the starting vectors
    sizes: Int[Array, " lanes"]  # of the bases
    solves: Int[Array, ""]
    is_accurate: Bool[Array, ""]  # every solve was

    @classmethod
    def starting(cls, op: Linear, start: Block) -> "Lanczos":
        (lanes, n), room, zero = start.shape, room_for(op.size), jnp.int32(0)
        peaks = magnitude(start).max(axis=1)
        x = start / jnp.where(peaks > 0, peaks, 1)[:, None]
        norms = _norms(x, image := op.mass(x))
        return cls(
            zero,
            jnp.zeros((room // _GROUP, lanes, _GROUP, n), start.dtype),
            jnp.zeros((2, lanes, room), op.real_dtype),
            jnp.stack([jnp.zeros_like(x), x, image]) / jnp.where(norms > 0, norms, 1)[:, None],
            peaks * norms,
            jnp.zeros(lanes, jnp.int32),
            zero,
            jnp.bool(True),
        )

    def advanced(self, op: Linear, resolvent: Resolvent, tol: float) -> "Lanczos":
        k, zero, (before, v, image) = self.steps, jnp.int32(0), self.latest
        vectors = lax.dynamic_update_slice(self.vectors, v[None, :, None], (k // _GROUP, zero, k % _GROUP, zero))
        x, is_accurate, solves = resolvent(op, image, tol)
        alpha = (image.conj() * x).real.sum(axis=1)
        x -= alpha[:, None] * v + self.tridiagonal[1, :, jnp.maximum(k - 1, 0), None] * before
        x, image_of_x, beta = _orthogonalised(op, vectors, k + 1, x)
        unit = jnp.where(beta > 0, 1 / beta, 0)[:, None]
        return Lanczos(
            k + 1,
            vectors,
            lax.dynamic_update_index_in_dim(self.tridiagonal, jnp.stack([alpha, beta]), k, 2),
            jnp.stack([v, unit * x, unit * image_of_x]),
            self.norms,
            self.sizes + (alpha != 0),
            self.solves + solves,
            self.is_accurate & is_accurate,
        )

    def combined(self, weights: Inexact[Array, "lanes rows room"]) -> Inexact[Array, "lanes rows n"]:
        """Return those combinations of the bases of the first lanes."""

        def add(chunk: Array, sums: Array) -> Array:
            vectors = lax.dynamic_slice_in_dim(self.vectors, chunk * (CHUNK // _GROUP), CHUNK // _GROUP)
            vectors = vectors[:, : len(sums)].swapaxes(0, 1).reshape(len(sums), CHUNK, -1)
            return sums + contract("lrk,lkn->lrn", chunk_of(weights, chunk).astype(sums.dtype), vectors)

        return over_chunks(self.steps, add, jnp.zeros((*weights.shape[:2], self.vectors.shape[-1]), self.vectors.dtype))


def _norms(x: Block, image: Block) -> Float[Array, " lanes"]:
    return jnp.sqrt(jnp.maximum((x.conj() * image).real.sum(axis=1), 0))


def _orthogonalised(op: Linear, vectors: Array, count: Array, x: Block) -> tuple[Block, Block, Float[Array, " lanes"]]:
    """Return what the first so many vectors leave of x, M times that, and its norm."""

    def one_pass(state: tuple[Array, Block, Block]) -> tuple[Array, tuple[Array, Block, Block], Array]:
        passes, x, image = state

        def subtract(group: Array, x: Block) -> Block:
            products = contract("ln,lkn->lk", image.conj(), vectors[group]).conj()
            return x - total(products[:, k, None] * vectors[group, :, k] for k in range(_GROUP))

        left = lax.fori_loop(jnp.int32(0), (count + _GROUP - 1) // _GROUP, subtract, x)
        before, after = _norms(x, image), _norms(left, image_of_left := op.mass(left))
        has_cancelled = after < before / 2
        again = in_any_lane(has_cancelled.any()) & (passes < _MOST_PASSES)
        return again, (passes + 1, left, image_of_left), jnp.where(has_cancelled, 0, after)

    (_, x, image), norms = do_while(one_pass, (jnp.int32(1), x, op.mass(x)))
    return x, image, norms


class Ritz(NamedTuple):
    """The pairs of each lane, from the slowest mode on. Those beyond its basis repeat the first, with the weight 0."""

    values: Float[Array, "lanes room"]  # μ
    rotation: Float[Array, "lanes room room"]  # takes the basis to the Ritz vectors
    weights: Float[Array, "lanes room"]  # of the starting vector
    residuals: Float[Array, "lanes room"]  # S·xⱼ − μⱼxⱼ is that multiple of the next vector

    @classmethod
    def of(cls, lanczos: Lanczos) -> "Ritz":
        (alpha, beta), room = lanczos.tridiagonal, lanczos.tridiagonal.shape[-1]
        is_live, last = jnp.arange(room) < lanczos.sizes[:, None], jnp.maximum(lanczos.sizes - 1, 0)[:, None]
        # The largest μ comes first among the eigenvalues of −T, and the padding last.
        diagonal = jnp.where(is_live, -alpha, 4 * jnp.abs(lanczos.tridiagonal).max(axis=(0, 2))[:, None])
        below = jnp.where(jnp.arange(room) < last, -beta, 0)
        orders = [CHUNK << k for k in range((room // CHUNK).bit_length())]
        branches = [functools.partial(_eigh_of_leading, order) for order in orders]
        values, rotation = lax.switch(jnp.sum(np.array(orders, np.int32) < lanczos.steps), branches, diagonal, below)
        rotation = jnp.where(is_live[:, None], rotation, 0)
        values = jnp.where(is_live, -values, jnp.where(is_live[:, :1], -values[:, :1], 1))
        last_row = jnp.take_along_axis(rotation, last[:, None], axis=1)[:, 0]
        return cls(
            values, rotation, lanczos.norms[:, None] * rotation[:, 0], jnp.take_along_axis(beta, last, 1) * last_row
        )

    def eigenvalues(self, resolvent: Resolvent, values: Array | None = None) -> Array:
        """Return the λ of each μ, or of other such values. One that is 0 up to rounding stands for a very large λ."""
        values, top = self.values if values is None else values, jnp.abs(self.values[:, :1])
        u = unit_roundoff(values.dtype)
        # A factor proves S definite. Beside a user's solver A may have eigenvalues beyond −σ, whose μ is negative.
        is_positive = resolvent.band is not None or values > -(u**0.5) * top
        values = jnp.where(is_positive, jnp.maximum(values, u * top), values)
        return resolvent.shift * ((1 - values) / values)

    def entry_sizes(self, op: Linear, lanczos: Lanczos) -> Float[Array, "lanes room"]:
        """Return the size of the entries of K that each mode feels: rounding them moves its λ by u times that.

        The faster modes are taken to feel the least that a slow one does.
        """
        rows = jnp.abs(op.stiffness(probe(op.size, op.dtype)))  # with signs that follow no pattern nothing cancels
        slow = (squared(lanczos.combined(self.rotation[..., :_SLOWEST].mT)) * rows).sum(axis=-1)
        least = jnp.broadcast_to(slow.min(axis=1, keepdims=True), self.values[:, _SLOWEST:].shape)
        return jnp.concatenate([slow, least], axis=1)


def _eigh_of_leading(order: int, diagonal: Array, below: Array) -> tuple[Array, Array]:
    """Of a tridiagonal matrix's leading part, padded with zeros. A TPU's `eigh` does not scale its matrix."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, (order, order), axis) for axis in (0, 1))
    size, spare = jnp.abs(diagonal).max(axis=1, keepdims=True), (0, diagonal.shape[1] - order)
    diagonal, below = (x[:, None, :order] / jnp.where(size > 0, size, 1)[:, None] for x in (diagonal, below))
    matrix = jnp.where(rows == columns, diagonal, jnp.where(rows == columns + 1, below, 0))
    vectors, values = lax.linalg.eigh(matrix + jnp.tril(matrix, -1).mT, symmetrize_input=False)
    return jnp.pad(size * values, [(0, 0), spare]), jnp.pad(vectors, [(0, 0), spare, spare])
