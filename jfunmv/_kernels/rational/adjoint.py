"""The first derivative in reverse mode.

A column's cotangent has a row for each time and output. It is split into pieces of rank one, c·qᵀ. In each the
functions add up to one, φ = Σ c·f, and the vector M⁻¹q̄ takes a basis. With `observe` there are no more pieces than
readings.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Block, add, contract, matmul, probe, squared, unit_roundoff, zeros_like
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.scaling import magnitude
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.differences import sizes_of
from jfunmv._kernels.rational.action import Column, read_chunk
from jfunmv._kernels.rational.differences import OwnBasis, differences
from jfunmv._kernels.rational.lanczos import CHUNK, chunk_of, over_chunks
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import LANES, Settled, settle
from jfunmv._operators.linear import Varied

Rows = Inexact[Array, "rows observed"]

_NOISE = 64  # in units of u: a row of which no more is left has no further piece


class Cotangents(NamedTuple):
    parameters: list[Array]
    column: Inexact[Array, " n"]
    code: Int[Array, ""]


class _Progress(NamedTuple):
    left: Rows  # what no piece has taken yet
    pieces: Int[Array, ""]
    allowed: Float[Array, " 2"]  # the errors that the largest piece allowed itself, for the column and for A
    found: Cotangents


def pull_back(call: Call, varied: Varied, resolvent: Resolvent, column: Column, given: Rows) -> Cotangents:
    """For one column, and a finite cotangent of its readings."""
    found, own = Cotangents(zeros_like(varied.parameters), jnp.zeros_like(column.vector), jnp.int32(0)), None
    if varied.parameters:
        change = functools.partial(_any_change, call, varied, column) if call.moves_function else None
        own = OwnBasis.of(call, resolvent, column, change)
        found = found._replace(code=own.code)
        if any(varied.belong_to("function", "observation")):
            found = found._replace(parameters=_with_fixed_modes(call, varied, column, own.settled, given))
    is_in_a = any(varied.belong_to("core", "inverse_mass", "coupling"))
    return (
        _by_pieces(call, varied, resolvent, column, own if is_in_a else None, given, found)
        if is_in_a or call.moves_columns
        else found
    )


def _any_change(call: Call, varied: Varied, column: Column, x: Array) -> Array:
    """Sample the function's derivative in a direction without structure, which stands for all."""

    def direction(parameter: Array, seed: int) -> Array:
        size = magnitude(parameter).max(initial=0)
        return probe(parameter.size, parameter.dtype, seed).reshape(parameter.shape) * jnp.where(size > 0, size, 1)

    tangents = [direction(parameter, seed) for seed, parameter in enumerate(varied.parameters)]
    return jax.jvp(lambda p: column.samples(call.but(op=varied.build(p)), x), (varied.parameters,), (tangents,))[1]


def _with_fixed_modes(call: Call, varied: Varied, column: Column, settled: Settled, given: Rows) -> list[Array]:
    """Return the cotangents of the function's and the observer's arrays, which move no mode."""

    def add_chunk(chunk: Array, sums: list[Array]) -> list[Array]:
        x, weights = chunk_of(settled.eigenvalues, chunk)[0], chunk_of(settled.ritz.weights, chunk)
        vectors = settled.vectors(chunk)

        def readings(parameters: list[Array]) -> Rows:
            moved = call.but(op=varied.build(parameters))
            return read_chunk(moved, (column.samples(moved, x) * weights)[None], vectors)[0]

        return add(sums, jax.vjp(readings, varied.parameters)[1](given)[0])

    return over_chunks(settled.lanczos.steps, add_chunk, zeros_like(varied.parameters))


def _by_pieces(
    call: Call,
    varied: Varied,
    resolvent: Resolvent,
    column: Column,
    own: OwnBasis | None,
    given: Rows,
    found: Cotangents,
) -> Cotangents:
    op, step = call.op, jnp.abs(resolvent.shift)
    most = min(len(given), op.size if op.observation is None else op.observation.observer.size)
    lanes, negligible = min(LANES, most), max(call.settings.tol / _NOISE, _NOISE * unit_roundoff(given.dtype))
    # Rows may be in unlike units, so each is split to the same share of its own size.
    sizes = magnitude(given).max(axis=1, keepdims=True)

    def next_pieces(progress: _Progress) -> _Progress:
        left, (weights, directions) = lax.scan(
            functools.partial(_largest_piece, negligible), progress.left, length=lanes
        )
        weights *= sizes.T
        vectors = Varied(op, (False,) * len(varied.wanted)).unobserved(lambda: given, directions)[1]

        def sample(x: Array) -> Array:
            """The first row is φ, and the others are bⱼ·φ[x, θⱼ]."""
            jet = [column.samples(call, x.ravel())] if own is None else column.jet(call, x.ravel(), step)
            phi = [contract("lr,rlp->lp", weights, part.reshape(-1, *x.shape))[:, None] for part in jet]
            if own is None:
                return phi[0]
            theta, at_own = own.settled.eigenvalues[..., None], [matmul(weights, part)[..., None] for part in own.jet]
            rounding = matmul(magnitude(weights), sizes_of(own.jet, theta[0].T, step))[..., None]
            quotients = differences(phi, x[:, None], at_own, theta, step, rounding)
            return jnp.concatenate([phi[0], quotients * own.settled.ritz.weights[..., None]], axis=1)

        def pooled(allowed: Array) -> Array:
            of_column = allowed[:, 0].max() if call.moves_columns else jnp.inf
            both = jnp.maximum(jnp.stack([of_column, allowed[:, 1:].max(initial=0)]), progress.allowed)
            return jnp.where(jnp.arange(allowed.shape[1]) == 0, both[0], both[1])[None]

        settled = settle(call, resolvent, op.solve_mass(vectors.conj()), sample, pooled)
        # The cotangent of a product with K is a combination of the conjugates of these bases.
        in_basis = contract("lri,lki->lrk", settled.coordinates.conj(), settled.ritz.rotation)
        parameters, of_column, code = progress.found
        if call.moves_columns:
            of_column += op.mass(settled.lanczos.combined(in_basis[:, :1]).sum(axis=0))[0].conj()
        if own is not None:
            parameters = _add_products(varied, own.settled, settled, in_basis[:, 1:], parameters)
        found = Cotangents(parameters, of_column, jnp.maximum(code, settled.codes.max()))
        return _Progress(left, progress.pieces + lanes, settled.allowed[0, jnp.array([0, -1])], found)

    def goes_on(progress: _Progress) -> Array:
        return (progress.pieces < most) & in_any_lane(magnitude(progress.left).max() > negligible)

    first = _Progress(given / jnp.where(sizes > 0, sizes, 1), jnp.int32(0), jnp.zeros(2, op.real_dtype), found)
    return lax.while_loop(goes_on, next_pieces, first).found if most else found


def _largest_piece(negligible: float, left: Rows, _: None) -> tuple[Rows, tuple[Array, Array]]:
    """Take out the direction of the longest row: a step of Gram–Schmidt with pivoting."""
    squares = squared(left).sum(axis=1)
    longest = squares.argmax()
    direction = left[longest] * jnp.where(magnitude(left).max() > negligible, lax.rsqrt(squares[longest]), 0)
    weights = matmul(left, direction.conj())
    return left - weights[:, None] * direction, (weights, direction)


def _add_products(varied: Varied, own: Settled, other: Settled, in_basis: Array, sums: list[Array]) -> list[Array]:
    """Add the cotangents from (K − θⱼM)·xⱼ. Row j of `in_basis` combines the other bases to that product's."""

    def add_chunk(chunk: Array, sums: list[Array]) -> list[Array]:
        modes, theta = own.vectors(chunk)[0], chunk_of(own.eigenvalues, chunk)[0]
        cotangents = other.lanczos.combined(chunk_of(in_basis, chunk, axis=1)).sum(axis=0).conj()

        def add_mode(j: Array, sums: list[Array]) -> list[Array]:
            def product(parameters: list[Array]) -> Block:
                return varied.build(parameters).pencil(modes[j][None], theta[j][None, None])

            return add(sums, jax.vjp(product, varied.parameters)[1](cotangents[j][None])[0])

        return lax.fori_loop(jnp.int32(0), jnp.minimum(own.lanczos.steps - chunk * CHUNK, CHUNK), add_mode, sums)

    return over_chunks(own.lanczos.steps, add_chunk, sums)
