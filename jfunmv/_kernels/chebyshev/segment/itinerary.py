"""The order in which the times are reached, and the steps on the way.

Times on one ray from 0 share a march. A step reads a window of them, of fixed size, and ends at the window's last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Times, is_complex, unit_roundoff
from jfunmv._core.fusion import decided_once
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.segment.geometry import Segment, depth
from jfunmv._kernels.chebyshev.segment.rectangle import Rectangle

_WINDOW = 256
_ON_THE_RAY = 64  # in units of u: how far the angles of its times may differ
SPARE_TERMS = 32  # at the end of a table, for the φ-functions and for looking ahead


class Cursor(NamedTuple):
    reached: Int[Array, ""]  # so many of the sorted times
    position: Inexact[Array, ""]  # 0 at the start of a ray


class Step(NamedTuple):
    segment: Segment
    start: Inexact[Array, ""]
    end: Inexact[Array, ""]
    first: Int[Array, ""]  # the window's place among the sorted times
    window: Times
    reads: Bool[Array, " window"]  # a run of them
    after: Cursor

    @property
    def length(self) -> Float[Array, ""]:
        return jnp.abs(self.end - self.start)


class Itinerary(NamedTuple):
    t: Times  # by ray, and by size on each
    rays: Array
    order: Int[Array, " times"]  # their places in the call

    @classmethod
    def of(cls, t: Times) -> "Itinerary":
        rays = jnp.round(jnp.angle(t) / (_ON_THE_RAY * unit_roundoff(t.dtype))) if is_complex(t.dtype) else t < 0
        if len(t) == 1:
            return cls(t, rays, jnp.zeros(1, jnp.int32))
        rays, _, order = lax.sort((rays, jnp.abs(t), lax.iota(jnp.int32, len(t))), num_keys=2)
        return cls(t[order], rays, order)

    @property
    def origin(self) -> Cursor:
        return Cursor(jnp.int32(0), jnp.zeros((), self.t.dtype))

    @property
    def table_length(self) -> int:
        """Of a step's coefficients. It limits the step, since no more terms than that can be summed."""
        return 4096 if len(self.t) == 1 else 1024

    @property
    def distance(self) -> Float[Array, ""]:
        """Of all the marches together."""
        return jnp.abs(self.t).sum(where=jnp.append(self.rays[1:] != self.rays[:-1], True))

    def unsorted(self, per_time: Array) -> Array:
        return per_time if len(self.t) == 1 else per_time[jnp.argsort(self.order)]

    def reach(self, segment: Segment, direction: Array) -> Float[Array, ""]:
        return segment.reach(direction, depth(segment.radius.dtype), self.table_length - SPARE_TERMS)

    def step(self, function: Function, rectangle: Rectangle, dtype: np.dtype, cursor: Cursor, longest: Array) -> Step:
        """The first of the fewest equal steps to the window's last time. It is empty once all are reached."""
        size, (reached, start) = min(_WINDOW, len(self.t)), cursor
        first = jnp.minimum(reached, len(self.t) - size)
        window, rays = (lax.dynamic_slice_in_dim(x, first, size) for x in (self.t, self.rays))
        ray, places = self._ray_of(reached), first + lax.iota(jnp.int32, size)
        ahead = (places >= reached) & (rays == ray)
        goal = jnp.where(ahead.any(), self.t[reached + ahead.sum(dtype=jnp.int32) - 1], start)

        segment = Segment.through(rectangle, function, goal - start, dtype)
        pieces = jnp.ceil(jnp.abs(goal - start) / jnp.minimum(longest, self.reach(segment, jnp.sign(goal - start))))
        pieces = decided_once(pieces)
        end = jnp.where(pieces > 1, start + (goal - start) / pieces, goal)
        reads = decided_once(ahead & (~(pieces > 1) | (jnp.abs(window) < jnp.abs(end))))
        reached += reads.sum(dtype=jnp.int32)
        after = Cursor(reached, jnp.where(self._ray_of(reached) == ray, end, 0))
        return Step(segment.widened(rectangle, end - start), start, end, first, window, reads, after)

    def _ray_of(self, place: Array) -> Array:
        return self.rays.at[place].get(mode="clip")
