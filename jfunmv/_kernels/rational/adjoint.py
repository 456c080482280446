"""The first derivative in reverse mode.

A column's cotangent has a row for each time and output. It is split into pieces of rank one, c·qᵀ. In each piece the
functions add up to one, φ = Σ c·f, and the vector M⁻¹q̄ takes a basis. With `observe` there are no more pieces than
readings. A few pieces share their solves with the column itself, which takes the first lane.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Block, add, contract, matmul, probe, squared, unit_roundoff, zeros_like
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.scaling import magnitude
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.differences import sizes_of
from jfunmv._kernels.rational.action import Column, read_chunk
from jfunmv._kernels.rational.differences import differences, moves_pencil, own_basis, sources_for
from jfunmv._kernels.rational.lanczos import CHUNK, chunk_of, over_chunks, with_chunk
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import LANES, Settled, settle
from jfunmv._operators.linear import Varied

Rows = Inexact[Array, "rows observed"]
Allowed = Float[Array, "2 kinds"]  # errors: for the column and for the pieces; in φ and in any change of it

_NOISE = 64  # in units of u: a row of which no more is left has no further piece


class Cotangents(NamedTuple):
    parameters: list[Array]
    column: Inexact[Array, " n"]
    code: Int[Array, ""]


class _Pieces(NamedTuple):
    weights: Inexact[Array, "pieces rows"]  # c
    directions: Inexact[Array, "pieces observed"]  # q


def pull_back(call: Call, varied: Varied, resolvent: Resolvent, column: Column, given: Rows) -> Cotangents:
    """Return the cotangents that come from one column, given a finite cotangent of its readings."""
    op, found = call.op, Cotangents(zeros_like(varied.parameters), jnp.zeros_like(column.vector), jnp.int32(0))
    if not (moves_pencil(varied) or call.moves_columns):
        change = functools.partial(_any_change, call, varied, column) if call.moves_function else None
        own = own_basis(call, resolvent, column, change)
        return found._replace(
            parameters=_with_fixed_modes(call, varied, resolvent, column, own, given), code=own.codes.max()
        )
    most = min(len(given), op.size if op.observation is None else op.observation.observer.size)
    count, negligible = min(LANES - 1, most), max(call.settings.tol / _NOISE, _NOISE * unit_roundoff(given.dtype))
    # Rows may be in unlike units, so each is split to the same share of its own size.
    sizes = magnitude(given).max(axis=1, keepdims=True)

    def goes_on(loop: tuple[Array, Rows, Allowed, Cotangents]) -> Array:
        return (loop[0] < most) & in_any_lane(magnitude(loop[1]).max() > negligible)

    def add_pieces(loop: tuple[Array, Rows, Allowed, Cotangents]) -> tuple[Array, Rows, Allowed, Cotangents]:
        taken, left, allowed, before = loop
        left, pieces = lax.scan(functools.partial(_largest_piece, negligible), left, length=count)
        pieces = pieces._replace(weights=pieces.weights * sizes.T)
        allowed, more = _of_pieces(call, varied, resolvent, column, pieces, allowed)
        return taken + count, left, allowed, Cotangents(*add(before[:2], more[:2]), jnp.maximum(before.code, more.code))

    nothing = jnp.zeros((2, 1 + call.moves_function), op.real_dtype)
    first = jnp.int32(0), given / jnp.where(sizes > 0, sizes, 1), nothing, found
    return lax.while_loop(goes_on, add_pieces, first)[3] if most else found


def _largest_piece(negligible: float, left: Rows, _: None) -> tuple[Rows, _Pieces]:
    """Take out the direction of the longest row: a step of Gram–Schmidt with pivoting."""
    squares = squared(left).sum(axis=1)
    longest = squares.argmax()
    direction = left[longest] * jnp.where(magnitude(left).max() > negligible, lax.rsqrt(squares[longest]), 0)
    weights = matmul(left, direction.conj())
    return left - weights[:, None] * direction, _Pieces(weights, direction)


def _of_pieces(
    call: Call, varied: Varied, resolvent: Resolvent, column: Column, pieces: _Pieces, allowed: Allowed
) -> tuple[Allowed, Cotangents]:
    """`allowed` is what the larger pieces before these allowed themselves."""
    count = len(pieces.weights)
    is_column = (np.arange(1 + count) == 0)[:, None, None]
    # The column meets the φ of all the pieces, and each of those only its own.
    meets = np.vstack([np.ones(count, bool), np.eye(count, dtype=bool)])
    weights = jnp.where(meets[..., None], pieces.weights, 0)

    def phis(f: Array) -> Array:
        """A last row has the sizes of the terms, since a φ may cancel."""
        f = f.reshape(len(f), 1 + count, -1)
        sizes = contract("lr,rlx->lx", magnitude(weights).sum(axis=1), magnitude(f))
        return jnp.concatenate([contract("lpr,rlx->lpx", weights, f), sizes[:, None]], axis=1)

    def sample(x: Array) -> Array:
        kinds = [phis(column.samples(call, x.ravel()))]
        if not call.moves_columns:
            kinds[0] /= jnp.where(is_column, 1, 1 + x[:, None] / resolvent.shift)
        if call.moves_function:
            kinds.append(jnp.where(is_column, phis(_any_change(call, varied, column, x.ravel())), 0))
        return jnp.concatenate(kinds, axis=1)

    def pooled(errors: Array) -> Array:
        errors = errors.reshape(1 + count, -1, count + 1).max(axis=-1)
        both = jnp.maximum(jnp.stack([errors[0], errors[1:].max(axis=0)]), allowed)
        by_lane = jnp.where(is_column, both[0, :, None], both[1, :, None])
        return jnp.where(np.arange(count + 1) < count, by_lane, jnp.inf).reshape(1 + count, -1)

    own = column.vector[None] if varied.parameters else jnp.zeros_like(column.vector[None])
    settled = settle(call, resolvent, jnp.concatenate([own, sources_for(call.op, pieces.directions)]), sample, pooled)
    parameters, of_column = zeros_like(varied.parameters), jnp.zeros_like(column.vector)
    if call.moves_columns:
        coordinates = jnp.where(is_column, 0, settled.coordinates[:, :count]).sum(axis=1, keepdims=True)
        of_column = call.op.mass(_conjugates_combined(settled, coordinates).conj())[0].conj()
    if any(varied.belong_to("function", "observation")):
        parameters = _with_fixed_modes(
            call, varied, resolvent, column, settled, matmul(pieces.weights.T, pieces.directions)
        )
    if moves_pencil(varied):
        coordinates = _divided_differences(call, resolvent, column, settled, weights)
        parameters = _add_products(varied, settled, coordinates, parameters)
    return settled.allowed[:2, :: count + 1], Cotangents(parameters, of_column, settled.codes.max())


def _any_change(call: Call, varied: Varied, column: Column, x: Array) -> Array:
    """Sample the function's derivative in a direction without structure, which stands for all."""

    def direction(parameter: Array, seed: int) -> Array:
        size = magnitude(parameter).max(initial=0)
        return probe(parameter.size, parameter.dtype, seed).reshape(parameter.shape) * jnp.where(size > 0, size, 1)

    tangents = [direction(parameter, seed) for seed, parameter in enumerate(varied.parameters)]
    return jax.jvp(lambda p: column.samples(call.but(op=varied.build(p)), x), (varied.parameters,), (tangents,))[1]


def _with_fixed_modes(
    call: Call, varied: Varied, resolvent: Resolvent, column: Column, settled: Settled, given: Rows
) -> list[Array]:
    """Return the cotangents of the function's and the observer's arrays, which move no mode."""

    def add_chunk(chunk: Array, sums: list[Array]) -> list[Array]:
        x, weights = chunk_of(settled.eigenvalues[0], chunk), chunk_of(settled.ritz.weights[0], chunk)
        vectors = settled.vectors(chunk, lanes=1)

        def readings(parameters: list[Array]) -> Rows:
            moved = call.but(op=varied.build(parameters))
            return read_chunk(moved, (column.samples(moved, x) * (weights * resolvent.share(x)))[None], vectors)[0]

        return add(sums, jax.vjp(readings, varied.parameters)[1](given)[0])

    return over_chunks(settled.lanczos.steps, add_chunk, zeros_like(varied.parameters))


def _divided_differences(call: Call, resolvent: Resolvent, column: Column, settled: Settled, weights: Array) -> Array:
    """Return the coordinates of bⱼ·φ[A, θⱼ] on each piece's vector, by lane, j and Ritz vector."""
    (lanes, room), x, step = settled.eigenvalues.shape, settled.eigenvalues, jnp.abs(resolvent.shift)

    def sample(chunk: Array, sums: Array) -> Array:
        points = chunk_of(x, chunk).ravel()
        jet = column.jet(call, resolvent, points)
        f = jnp.stack([*jet, sizes_of(jet, points, step)]).reshape(4, -1, lanes, CHUNK)
        factors = jnp.stack([weights] * 3 + [magnitude(weights)])
        return with_chunk(sums, chunk, contract("dlpr,drlx->dlpx", factors, f))

    phi = over_chunks(settled.lanczos.steps, sample, jnp.zeros((4, lanes, lanes - 1, room), column.vector.dtype))
    (*at_own, rounding), at_x = phi[:, 0, :, :, None], list(phi[:3, 1:].sum(axis=2, keepdims=True))
    quotients = differences(at_x, x[1:, None], at_own, x[0, :, None], step, rounding.real)
    both = settled.ritz.weights[0, :, None] * settled.ritz.weights[1:, None]
    return jnp.pad(jnp.where(both == 0, 0, quotients * both), [(1, 0), (0, 0), (0, 0)])


def _conjugates_combined(settled: Settled, coordinates: Inexact[Array, "lanes rows room"]) -> Block:
    """Combine the conjugates of the Ritz vectors, over all the lanes."""
    return (
        settled.lanczos.combined(contract("lri,lki->lrk", coordinates.conj(), settled.ritz.rotation)).sum(axis=0).conj()
    )


def _add_products(varied: Varied, settled: Settled, coordinates: Array, sums: list[Array]) -> list[Array]:
    """Add the cotangents from the products (K − θⱼM)·xⱼ. Row j has the coordinates of that product's."""

    def add_chunk(chunk: Array, sums: list[Array]) -> list[Array]:
        modes, theta = settled.vectors(chunk, lanes=1)[0], chunk_of(settled.eigenvalues[0], chunk)
        cotangents = _conjugates_combined(settled, chunk_of(coordinates, chunk, axis=1))

        def add_mode(j: Array, sums: list[Array]) -> list[Array]:
            def product(parameters: list[Array]) -> Block:
                return varied.build(parameters).pencil(modes[j][None], theta[j][None, None])

            return add(sums, jax.vjp(product, varied.parameters)[1](cotangents[j][None])[0])

        return lax.fori_loop(jnp.int32(0), jnp.minimum(settled.lanczos.steps - chunk * CHUNK, CHUNK), add_mode, sums)

    return over_chunks(settled.lanczos.steps, add_chunk, sums)
