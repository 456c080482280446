"""A function of time that is a straight line between its samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Times, unit_roundoff
from jfunmv._core.lanes import in_any_lane

_ROUNDING = 4  # of a time, in units of u


class Signal(NamedTuple):
    """Piece j begins at sample j. Before the time 0, and from sample `last` on, the signal is constant."""

    values: Inexact[Array, " samples"]
    slopes: Inexact[Array, " samples"]
    dt: Float[Array, "*samples"]  # one length for all the pieces, or one for each
    last: Int[Array, ""]

    @classmethod
    def of(cls, values: Array, dt: Array, hold: bool, samples: int, is_regular: bool) -> "Signal":
        """Pad it to so many samples. Unless it is to be regular, it gets a length for each piece."""
        last, padding = len(values) - 1, samples - len(values)
        dt = dt if is_regular else jnp.pad(jnp.broadcast_to(dt, (last,)), (0, padding + 1), constant_values=1)
        values = jnp.pad(values, (0, padding), mode="edge")
        slopes = jnp.zeros_like(values) if hold else jnp.diff(values, append=values[-1:]) / dt
        return cls(values, slopes, dt, jnp.int32(last))

    @property
    def is_regular(self) -> bool:
        return not self.dt.ndim

    @property
    def lengths(self) -> Float[Array, " #samples"]:
        """The lengths of the pieces that end, and 0 for the others."""
        return jnp.where(jnp.arange(self.dt.size) < self.last, self.dt, 0)

    @property
    def times(self) -> Float[Array, " samples"]:
        if self.is_regular:
            return jnp.minimum(jnp.arange(len(self.values), dtype=jnp.int32), self.last) * self.dt
        return jnp.cumsum(jnp.pad(self.lengths[:-1], (1, 0)))

    def line(self, t: Times, piece: Int[Array, " times"]) -> tuple[Array, Array]:
        """Return the value at the start of each time's piece, and the slope from there to the time."""
        return self.values[piece], jnp.where(t.real < 0, 0, self.slopes[piece])

    def locate(self, t: Times) -> tuple[Int[Array, " times"], Times]:
        """Return each time's piece, and the time since that began. Within rounding of a sample, a time is at it."""
        slack = _ROUNDING * unit_roundoff(t.dtype)
        later, fixed = lax.stop_gradient((t.real * (1 + slack), self))
        place = (
            jnp.floor(later / fixed.dt) if self.is_regular else jnp.searchsorted(fixed.times, later, side="right") - 1
        )
        piece = jnp.clip(place, 0, self.last).astype(jnp.int32)
        remainder = t - (piece * self.dt if self.is_regular else self.times[piece])
        is_at_sample = ((remainder.real < 0) & (piece > 0)) | (jnp.abs(remainder) <= slack * jnp.abs(t))
        return piece, remainder - jnp.where(is_at_sample, lax.stop_gradient(remainder), 0)


@jax.custom_jvp
def vanishes(remainders: Times) -> Bool[Array, ""]:
    """Return whether all are 0, in every lane, and have no derivative either."""
    return ~in_any_lane(jnp.any(remainders != 0))


@vanishes.defjvp
def _does_not_vanish(primals: tuple[Times], tangents: tuple[Times]) -> tuple[Array, Any]:
    return jnp.bool(False), np.zeros((), jax.dtypes.float0)
