"""Rung j is the propagator of 2ʲ steps. A column that is to take k steps takes the rungs of k's binary digits.

Doubling ends early where a rung would leave the dtype's range, for the columns may not. They then take
the last rung many times, with their powers of two kept apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import MAX_COUNT, add, matmul
from jfunmv._core.lanes import if_any_lane, in_any_lane
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, max_exponent, normalised
from jfunmv._functions.base import Function
from jfunmv._kernels.dense.scale import Square
from jfunmv._kernels.dense.series import Parts

State = Inexact[Array, "parts *t_orders columns n"]

_LEAVES_IDENTITY = -0.2  # a diagonal entry that has decayed by so much is stored as it is
# Taken more often than this, a rung at the floor leaves 0; one at the ceiling is reported as overflow.
_MOST_AT_FLOOR, _MOST_AT_CEILING = 16, 2048
_SLOTS = 10  # the moves that reverse mode keeps at a time


class Rung(NamedTuple):
    """The propagator's first part is parts[0] + diag(identity).

    Kept apart, the identity cannot swamp a slow mode. But a decayed one would cancel against it, so for a
    plain decay each diagonal entry takes its 1 back in time. Then no sum has terms of both signs that
    matter, and every entry of a Markov chain keeps its own digits.
    """

    parts: Parts
    identity: Float[Array, " n"] | None  # of zeros and ones; None where it stays whole


class Move(NamedTuple):
    takes: Bool[Array, " columns"]
    doubles: Bool[Array, ""]
    gain: Int[Array, " columns"]  # of the exponent, which stands in for steps that go far out of range


class _Place(NamedTuple):
    rung: Rung
    x: Scaled
    counts: Float[Array, " columns"]  # of this rung, still to take. As floats they reach any z


class Ladder(NamedTuple):
    function: Function
    Y: Square
    first: Parts
    counts: Float[Array, " columns"]

    def climb(self, x: Scaled) -> Scaled:
        return lax.while_loop(_is_unfinished, lambda place: self._moved(place, self._move(place)), self._start(x)).x

    def leap(self, x: Scaled, repeats: int) -> Scaled:
        """`climb` where all counts are one power of two: double until so few are left, and then take that rung."""

        def double(loop: tuple[_Place, Move]) -> tuple[_Place, Move]:
            (rung, _, counts), move = loop
            place = _Place(self._doubled(self.Y, rung, move), x, jnp.where(move.doubles, counts / 2, counts))
            return place, self._move(place, repeats)

        start = self._start(x)
        top, last = lax.while_loop(
            lambda loop: in_any_lane(loop[1].doubles), double, (start, self._move(start, repeats))
        )

        def take(loop: tuple[Scaled, Array]) -> tuple[Scaled, Array]:
            x, counts = loop
            return normalised(self._taken(self.Y, top.rung, counts > 0, x.mantissa), x.exponent), counts - 1

        first = x._replace(exponent=x.exponent + last.gain), jnp.where(last.gain == 0, top.counts, 0)
        return lax.while_loop(lambda loop: in_any_lane(loop[1].max() > 0), take, first)[0]

    def reverse(self, x: Scaled, x_bar: Scaled) -> tuple[Gradient, Scaled]:
        """Return the cotangents of Y and `first`, and that of x. A ring keeps the last moves of a climb."""
        start = self._start(x)

        def record(loop: tuple[Array, _Place, Any]) -> tuple[Array, _Place, Any]:
            k, place, ring = loop
            move = self._move(place)
            kept = place.rung, place.x, move
            ring = jax.tree.map(
                lambda slots, new: lax.dynamic_update_index_in_dim(slots, new, k % _SLOTS, 0), ring, kept
            )
            return k + 1, self._moved(place, move), ring

        def reverse_last_moves(loop: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            end, ring, bars = loop
            end, _, ring = lax.while_loop(
                lambda loop: (loop[0] < end) & _is_unfinished(loop[1]), record, (jnp.int32(0), start, ring)
            )

            def retreat(i: Array, bars: tuple[Gradient, Scaled]) -> tuple[Gradient, Scaled]:
                slot = (end - 1 - i) % _SLOTS
                rung, x, move = jax.tree.map(lambda slots: _slot(slots, slot), ring)
                return self._retreat(rung, x, move, *bars)

            return end - _SLOTS, ring, lax.fori_loop(jnp.int32(0), jnp.minimum(end, _SLOTS), retreat, bars)

        kept = start.rung, x, jax.eval_shape(self._move, start)
        ring = jax.tree.map(lambda leaf: jnp.zeros((_SLOTS, *leaf.shape), leaf.dtype), kept)
        first = jnp.int32(MAX_COUNT), ring, (Gradient.zero([self.Y, self.first]), x_bar)
        return lax.while_loop(lambda loop: loop[0] > 0, reverse_last_moves, first)[2]

    def _start(self, x: Scaled) -> _Place:
        decays = len(self.first) == 1 and not self.function.growth.two_sided
        return _Place(Rung(self.first, jnp.ones(len(self.Y), self.counts.dtype) if decays else None), x, self.counts)

    def _move(self, place: _Place, repeats: int = 1) -> Move:
        (parts, identity), counts = place.rung, place.counts
        size, limit = _square_norm(parts[0]), 2.0 ** (max_exponent(counts.dtype) // 2)
        at_ceiling = ~(size <= limit * jnp.maximum(_square_norm(self.first[0]), 1))
        at_floor = identity is not None and jnp.maximum(size, identity.max()) < 1 / limit
        doubles = (counts.max() > repeats) & ~(at_floor | at_ceiling)
        is_lost = (at_ceiling & (counts > _MOST_AT_CEILING)) | (at_floor & (counts > _MOST_AT_FLOOR))
        gain = jnp.where(is_lost, jnp.where(at_ceiling, -NOTHING // 4, NOTHING // 4), 0).astype(jnp.int32)
        return Move(jnp.where(doubles, counts != 2 * jnp.floor(counts / 2), counts > 0), doubles, gain)

    def _moved(self, place: _Place, move: Move) -> _Place:
        rung, x, counts = place

        def taken(x: Scaled) -> Scaled:
            return normalised(self._taken(self.Y, rung, move.takes, x.mantissa), x.exponent + move.gain)

        counts = jnp.where(move.doubles, jnp.floor(counts / 2), jnp.where(move.gain == 0, counts - move.takes, 0))
        x = if_any_lane(move.takes, taken, x)
        return _Place(if_any_lane(move.doubles, lambda rung: self._doubled(self.Y, rung, move), rung), x, counts)

    def _retreat(self, rung: Rung, x: Scaled, move: Move, gradient: Gradient, x_bar: Scaled) -> tuple[Gradient, Scaled]:
        def undouble(gradient: Gradient) -> Gradient:
            def doubled(Y: Square, parts: Parts) -> Parts:
                return self._doubled(Y, rung._replace(parts=parts), move).parts

            Y_bar, parts_bar = jax.vjp(doubled, self.Y, rung.parts)[1](gradient.parts[1])
            return gradient._replace(parts=[gradient.parts[0] + Y_bar, parts_bar])

        def untake(bars: tuple[Gradient, Scaled]) -> tuple[Gradient, Scaled]:
            def taken(Y: Square, parts: Parts, x: State) -> State:
                return self._taken(Y, rung._replace(parts=parts), move.takes, x)

            gradient, x_bar = bars
            exponent = x_bar.exponent + move.gain
            gradient, source = gradient.making_room(x, jnp.where(move.takes, exponent, 2 * NOTHING))
            *more, before = jax.vjp(taken, self.Y, rung.parts, source)[1](x_bar.mantissa)
            return gradient._replace(parts=add(gradient.parts, more)), normalised(before, exponent)

        return if_any_lane(move.takes, untake, (if_any_lane(move.doubles, undouble, gradient), x_bar))

    def _propagated(self, Y: Square, rung: Rung, x: State) -> State:
        addition = self.function.system and self.function.system.addition
        assert addition
        rows = addition(lambda y: matmul(y, Y), list(x))
        change = matmul(jnp.stack([jnp.concatenate(row, axis=-1) for row in rows]), rung.parts.reshape(-1, len(Y)))
        return change + (x if rung.identity is None else x * rung.identity)

    def _taken(self, Y: Square, rung: Rung, takes: Array, x: State) -> State:
        return jnp.where(takes[:, None], self._propagated(Y, rung, x), x)

    def _doubled(self, Y: Square, rung: Rung, move: Move) -> Rung:
        """A rung's own columns take it once more."""
        parts, identity = rung
        if identity is None:
            return Rung(jnp.where(move.doubles, self._propagated(Y, rung, parts) + parts, parts), None)
        leaving = jnp.where(move.doubles & (jnp.diagonal(parts[0]).real < _LEAVES_IDENTITY), identity, 0)
        doubled = self._propagated(Y, rung, parts) + identity[:, None] * parts + jnp.diag(leaving)
        return Rung(jnp.where(move.doubles, doubled, parts), identity - leaving)


def _is_unfinished(place: _Place) -> Bool[Array, ""]:
    return in_any_lane(place.counts.max() > 0)


def _square_norm(matrix: Square) -> Float[Array, ""]:
    """As a product this is one quick step for XLA, where a maximum is three."""
    return lax.stop_gradient(jnp.vdot(matrix, matrix).real)


def _slot(slots: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(slots, slot, keepdims=False, allow_negative_indices=False)
