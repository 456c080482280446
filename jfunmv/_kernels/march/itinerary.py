"""The order in which the times are reached, and the steps on the way.

A march follows a ray from 0. Each time has a *heading*, the point on a ray at which it is read. That is mostly the
time itself. All groups of columns march together, and a time reads the columns of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Times, is_complex, unit_roundoff
from jfunmv._core.fusion import decided_once
from jfunmv._core.records import record, static

_ON_THE_RAY = 64  # in units of u: how far the angles of its times may differ


class Cursor(NamedTuple):
    reached: Int[Array, ""]  # the number of sorted times that have been read
    position: Inexact[Array, ""]  # 0 at the start of a ray
    steps: Int[Array, ""]


class Step(NamedTuple):
    start: Inexact[Array, ""]
    end: Inexact[Array, ""]
    window: Int[Array, " window"]  # the indices of the times that come next
    reads: Bool[Array, " window"]  # the run of them that this step reaches
    after: Cursor

    @property
    def length(self) -> Float[Array, ""]:
        return jnp.abs(self.end - self.start)


@record
class Itinerary:
    headings: Times  # sorted by ray, and by size on each
    rays: Array
    order: Int[Array, " times"]  # the index of each in the call
    window: int = static()  # the most times that one step reads

    @classmethod
    def of(cls, headings: Times, window: int | None = None) -> "Itinerary":
        order, window = lax.iota(jnp.int32, len(headings)), min(window or len(headings), len(headings))
        if len(headings) == 1:
            return cls(headings, jnp.zeros(1, bool), order, window)
        # The time 0 lies on every ray, and so needs no march of its own.
        turns = jnp.where(headings == 0, headings[jnp.argmax(jnp.abs(headings))], headings)
        resolution = _ON_THE_RAY * unit_roundoff(headings.dtype)
        rays = jnp.round(jnp.angle(turns) / resolution) if is_complex(turns.dtype) else turns < 0
        rays, _, order = lax.sort((rays, jnp.abs(headings), order), num_keys=2)
        return cls(headings[order], rays, order, window)

    @property
    def origin(self) -> Cursor:
        return Cursor(jnp.int32(0), jnp.zeros((), self.headings.dtype), jnp.int32(0))

    @property
    def distance(self) -> Float[Array, ""]:
        """The length of all the rays together."""
        return jnp.abs(self.headings).sum(where=jnp.append(self.rays[1:] != self.rays[:-1], True))

    def is_unfinished(self, cursor: Cursor) -> Bool[Array, ""]:
        return cursor.reached < len(self.order)

    def is_on_last_ray(self, cursor: Cursor) -> Bool[Array, ""]:
        return (cursor.position != 0) & (self._ray_of(cursor.reached) == self.rays[-1])

    def reached(self, cursor: Cursor) -> Bool[Array, " times"]:
        """Return which of the call's times have been read."""
        is_read = lax.iota(jnp.int32, len(self.order)) < cursor.reached
        return is_read if len(is_read) == 1 else is_read.at[self.order].set(is_read, unique_indices=True)

    def goal(self, cursor: Cursor) -> Inexact[Array, ""]:
        """Return the farthest heading that the next step may reach. It is the position once all are reached."""
        _, headings, ahead = self._ahead(cursor)
        last = headings[0] if self.window == 1 else self.headings[cursor.reached + ahead.sum(dtype=jnp.int32) - 1]
        return jnp.where(ahead.any(), last, cursor.position)

    def step(self, cursor: Cursor, pieces: Float[Array, ""]) -> Step:
        """Return the first of so many equal steps to the goal."""
        (window, headings, ahead), start, goal = self._ahead(cursor), cursor.position, self.goal(cursor)
        pieces = decided_once(pieces)
        end = jnp.where(pieces > 1, start + (goal - start) / pieces, goal)
        reads = ahead & ~(pieces > 1)
        if len(self.order) > 1:
            reads = decided_once(reads | (ahead & (jnp.abs(headings) < jnp.abs(end))))
        reached = cursor.reached + reads.sum(dtype=jnp.int32)
        position = jnp.where(self._ray_of(reached) == self._ray_of(cursor.reached), end, 0)
        return Step(start, end, window, reads, Cursor(reached, position, cursor.steps + 1))

    def _ahead(self, cursor: Cursor) -> tuple[Array, Times, Bool[Array, " window"]]:
        """Return the window's indices and headings, and which of them lie ahead on this ray."""
        first = jnp.minimum(cursor.reached, len(self.order) - self.window)
        window, headings, rays = (
            lax.dynamic_slice_in_dim(x, first, self.window) for x in (self.order, self.headings, self.rays)
        )
        is_pending = first + lax.iota(jnp.int32, self.window) >= cursor.reached
        return window, headings, is_pending & (rays == self._ray_of(cursor.reached))

    def _ray_of(self, place: Array) -> Array:
        return self.rays.at[place].get(mode="clip")
