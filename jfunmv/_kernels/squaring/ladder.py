"""Rung j is the propagator of 2ʲ steps. A column that is to take k steps takes the rungs of k's binary digits.

Doubling ends early where a rung would leave the dtype's range, for the columns may not. They then take
the last rung many times, with their powers of two kept apart. For normalized outputs the rungs keep their own apart
too, and doubling ends only where a column would be lost beside the rest of the rung.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import MAX_COUNT, add, matmul, select, squared
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import skippable, while_left
from jfunmv._core.scaling import (
    FARTHEST,
    NOTHING,
    Gradient,
    Scaled,
    exponent_of,
    is_hopeless,
    max_exponent,
    normalised,
    power_of_two,
)
from jfunmv._kernels.squaring.series import Blocks

State = Inexact[Array, "t_orders columns parts*n"]

_LEAVES_IDENTITY = -0.2  # a diagonal entry that has decayed by so much is stored as it is
# Taken more often than this, a rung at the floor leaves 0. One at the ceiling is reported as overflow if the column has
# overflowed, or if a derivative is wanted, which seldom avoids the growth; and beyond the last count in any case.
_MOST_AT_FLOOR, _MANY_AT_CEILING, _MOST_AT_CEILING = 16, 2048, 2**22
_SLOTS, _SLOTS_IF_LARGE, _LARGE = 10, 4, 256  # the moves that reverse mode keeps at a time, and beyond which order
_MOST = 2 * FARTHEST  # of a rung's exponent, and the gain of a lost column
# Each body leaves alone what has finished, as it must for the lanes of a vmap.
_while = functools.partial(while_left, blocks=[4], may_idle=True)


class Rung(NamedTuple):
    """The propagator is blocks + diag(identity), times 2^exponent.

    Kept apart, the identity cannot swamp a slow mode. But a decayed one would cancel against it, so for
    exp and φ each diagonal entry takes its 1 back in time. Then no sum has terms of both signs that
    matter, and every entry of a Markov chain keeps its own digits.
    """

    blocks: Blocks
    identity: Float[Array, " parts*n"] | None  # of zeros and ones, in the same units; None where it stays whole
    exponent: Int[Array, ""] | None  # only for normalized outputs


class Move(NamedTuple):
    takes: Bool[Array, " columns"]
    doubles: Bool[Array, ""]
    is_lost: Bool[Array, " columns"]  # the steps that are left go far out of range
    gain: Int[Array, " columns"]  # of the exponent: the rung's, or one that stands in for those steps
    size: Int[Array, ""] | None  # the exponent that a rung takes out of its entries before it doubles


class _Place(NamedTuple):
    rung: Rung
    x: Scaled
    counts: Float[Array, " columns"]  # of this rung, still to take. As floats they reach any z


class Ladder(NamedTuple):
    first: Blocks
    n: int
    may_decay: bool
    normalizes: bool
    is_differentiated: bool
    counts: Float[Array, " columns"]
    conserved_sums: Bool[Array, " 2"] | None  # along each axis of a rung

    def climb(self, x: Scaled) -> Scaled:
        return _while(_is_unfinished, lambda place: self._moved(place, self._move(place)), self._start(x)).x

    def leap(self, x: Scaled, repeats: int) -> Scaled:
        """`climb` where all counts are one power of two: double until so few are left, and then take that rung."""

        def double(loop: tuple[_Place, Move]) -> tuple[_Place, Move]:
            (rung, _, counts), move = loop
            place = _Place(self._conserving(_doubled(rung, move)), x, jnp.where(move.doubles, counts / 2, counts))
            return place, self._move(place, repeats)

        start = self._start(x)
        top, last = _while(lambda loop: in_any_lane(loop[1].doubles), double, (start, self._move(start, repeats)))

        def take(loop: tuple[Scaled, Array]) -> tuple[Scaled, Array]:
            x, counts = loop
            exponent = x.exponent + jnp.where(counts > 0, last.gain, 0) if self.normalizes else x.exponent
            x = normalised(_taken(top.rung, counts > 0, x.mantissa), exponent)
            return x, jnp.where(self._overflows(x, counts), 0, counts - 1)

        exponent = x.exponent + jnp.where(last.is_lost, last.gain, 0)
        first = x._replace(exponent=exponent), jnp.where(last.is_lost, 0, top.counts)
        return _while(lambda loop: in_any_lane(loop[1].max() > 0), take, first)[0]

    def reverse(self, x: Scaled, x_bar: Scaled) -> tuple[Gradient, Scaled]:
        """Return the cotangents of `first` and of x. A ring keeps the last moves of a climb."""
        start, kept_moves = self._start(x), _SLOTS_IF_LARGE if self.n > _LARGE else _SLOTS

        def record(loop: tuple[Array, _Place, Any]) -> tuple[Array, _Place, Any]:
            k, place, ring = loop
            move = self._move(place)
            kept = place.rung, place.x, move
            ring = jax.tree.map(
                lambda slots, new: lax.dynamic_update_index_in_dim(slots, new, k % kept_moves, 0), ring, kept
            )
            return k + 1, self._moved(place, move), ring

        def reverse_last_moves(loop: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            end, ring, bars = loop
            end, _, ring = lax.while_loop(
                lambda loop: (loop[0] < end) & _is_unfinished(loop[1]), record, (jnp.int32(0), start, ring)
            )

            def retreat(i: Array, bars: tuple[Gradient, Scaled]) -> tuple[Gradient, Scaled]:
                slot = (end - 1 - i) % kept_moves
                rung, x, move = jax.tree.map(lambda slots: _slot(slots, slot), ring)
                return _retreat(rung, x, move, *bars)

            return end - kept_moves, ring, lax.fori_loop(jnp.int32(0), jnp.minimum(end, kept_moves), retreat, bars)

        kept = start.rung, x, jax.eval_shape(self._move, start)
        ring = jax.tree.map(lambda leaf: jnp.zeros((kept_moves, *leaf.shape), leaf.dtype), kept)
        first = jnp.int32(MAX_COUNT), ring, (Gradient.zero([self.first]), x_bar)
        return lax.while_loop(lambda loop: loop[0] > 0, reverse_last_moves, first)[2]

    def _start(self, x: Scaled) -> _Place:
        identity = jnp.ones(self.first.shape[1], self.counts.dtype) if self.may_decay else None
        return _Place(Rung(self.first, identity, jnp.int32(0) if self.normalizes else None), x, self.counts)

    def _move(self, place: _Place, repeats: int = 1) -> Move:
        (blocks, identity, exponent), counts = place.rung, place.counts
        size, limit = self._size(blocks), 2.0 ** (max_exponent(counts.dtype) // 2)
        at_ceiling = ~(size <= limit * jnp.maximum(self._size(self.first), 1))
        size = size if identity is None else jnp.maximum(size, identity.max() ** 2)
        at_floor = identity is not None and size < 1 / limit
        if self.normalizes:
            at_ceiling = ~(size < jnp.inf) | at_floor | _is_outgrown(place, size / limit)
            at_floor = False
        doubles = (counts.max() > repeats) & ~(at_floor | at_ceiling)
        takes = jnp.where(doubles, counts != 2 * jnp.floor(counts / 2), counts > 0)
        is_lost = (at_ceiling & self._overflows(place.x, counts)) | (at_floor & (counts > _MOST_AT_FLOOR))
        gain = jnp.where(is_lost, jnp.where(at_ceiling, _MOST, -_MOST), 0 if exponent is None else takes * exponent)
        return Move(
            takes, doubles, is_lost, gain.astype(jnp.int32), exponent_of(size) >> 1 if self.normalizes else None
        )

    def _moved(self, place: _Place, move: Move) -> _Place:
        rung, x, counts = place

        def taken(x: Scaled) -> Scaled:
            return normalised(_taken(rung, move.takes, x.mantissa), x.exponent + move.gain)

        counts = jnp.where(move.doubles, jnp.floor(counts / 2), jnp.where(move.is_lost, 0, counts - move.takes))
        x = skippable(move.takes, taken, x)
        return _Place(skippable(move.doubles, lambda rung: self._conserving(_doubled(rung, move)), rung), x, counts)

    def _overflows(self, x: Scaled, counts: Array) -> Bool[Array, " columns"]:
        """Return which columns count as overflowed, if a rung at the ceiling is still to be taken so many times."""
        is_beyond = self.is_differentiated or (not self.normalizes and is_hopeless(x))
        return counts > jnp.where(is_beyond, _MANY_AT_CEILING, _MOST_AT_CEILING)

    def _conserving(self, rung: Rung) -> Rung:
        """Scale a Markov chain's probabilities to the sum 1. Each doubling would double the error in that sum."""
        sums, (blocks, identity, _) = self.conserved_sums, lax.stop_gradient(rung)
        if sums is None or identity is None:
            return rung

        def correction(_: Blocks) -> Blocks:
            by_column, by_row = jnp.stack([blocks.T, blocks]).sum(axis=-1) + (identity - 1)
            return jnp.where(sums[1], by_row[:, None], jnp.where(sums[0], by_column, 0)) * (blocks + jnp.diag(identity))

        return rung._replace(blocks=rung.blocks - skippable(sums, correction, jnp.zeros_like(blocks)))

    def _size(self, blocks: Blocks) -> Float[Array, ""]:
        """The first block's squared norm. To XLA such a product is one quick step, and a maximum three."""
        first = lax.stop_gradient(blocks[: self.n, : self.n])
        return jnp.vdot(first, first).real


def _propagated(rung: Rung, x: Array) -> Array:
    change = matmul(x[..., : len(rung.blocks)], rung.blocks)
    return change + (x if rung.identity is None else x * rung.identity)


def _taken(rung: Rung, takes: Array, x: State) -> State:
    return jnp.where(takes[:, None], _propagated(rung, x), x)


def _doubled(rung: Rung, move: Move) -> Rung:
    """A rung's own rows take it once more."""
    blocks, identity, exponent = rung
    if identity is None:
        return Rung(jnp.where(move.doubles, _propagated(rung, blocks) + blocks, blocks), None, None)
    if exponent is not None and move.size is not None:
        unit = power_of_two(-move.size, identity.dtype)
        blocks, identity, exponent = blocks * unit, identity * unit, jnp.clip(2 * (exponent + move.size), -_MOST, _MOST)
    squares = identity * identity
    diagonal = jnp.pad(jnp.diagonal(blocks).real, (0, len(identity) - len(blocks)))
    leaving = jnp.where(diagonal < _LEAVES_IDENTITY * identity, squares, 0)
    doubled = _propagated(Rung(blocks, identity, None), blocks) + identity[: len(blocks), None] * blocks
    doubled += jnp.diag(leaving)[: len(blocks)]
    return select(move.doubles, Rung(doubled, squares - leaving, exponent), rung)


def _is_outgrown(place: _Place, least: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the rung takes some column to a square below that. The column then lies in its weaker modes."""
    rung, x = lax.stop_gradient((place.rung, place.x.mantissa[0]))
    return jnp.any((place.counts > 0) & (squared(_propagated(rung, x)).sum(axis=-1) < least * squared(x).sum(axis=-1)))


def _retreat(rung: Rung, x: Scaled, move: Move, gradient: Gradient, x_bar: Scaled) -> tuple[Gradient, Scaled]:
    def undouble(gradient: Gradient) -> Gradient:
        _, pull_back = jax.vjp(lambda blocks: _doubled(rung._replace(blocks=blocks), move).blocks, rung.blocks)
        return gradient._replace(parts=list(pull_back(*gradient.parts)))

    def untake(bars: tuple[Gradient, Scaled]) -> tuple[Gradient, Scaled]:
        gradient, x_bar = bars
        exponent = x_bar.exponent + move.gain
        gradient, source = gradient.making_room(x, jnp.where(move.takes, exponent, 2 * NOTHING))
        _, pull_back = jax.vjp(
            lambda blocks, x: _taken(rung._replace(blocks=blocks), move.takes, x), rung.blocks, source
        )
        more, before = pull_back(x_bar.mantissa)
        return gradient._replace(parts=add(gradient.parts, [more])), normalised(before, exponent)

    return skippable(move.takes, untake, (skippable(move.doubles, undouble, gradient), x_bar))


def _is_unfinished(place: _Place) -> Bool[Array, ""]:
    return in_any_lane(place.counts.max() > 0)


def _slot(slots: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(slots, slot, keepdims=False, allow_negative_indices=False)
