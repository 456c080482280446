"""The loop over the shifts. Each visit serves a window of times, or one slice of the spectrum for those.

A signal or a user's f may vary on more scales than one σ resolves. If so, weights that add up to 1 cut it into slices,
each of which varies on few.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import add, select, zeros_like, zeros_shaped_as
from jfunmv._core.codes import Code
from jfunmv._core.lanes import in_any_lane
from jfunmv._kernels.base import Call
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.shifts import Window, first_window, lowest_shift
from jfunmv._operators.patterns import Band

_SLICE = 100  # the ratio of the eigenvalues at its ends


class Found(NamedTuple):
    value: Any  # a pytree, which adds up over the visits
    codes: Int[Array, "..."]
    error: Any = None  # the largest relative one among the results that have not settled
    steps: Any = None  # in the largest basis
    work: Any = None  # counts, which add up over the visits that were abandoned too
    is_coarse: Any = None  # whether a visit's result would gain digits in slices

    def then(self, later: "Found", is_kept: Array | bool) -> "Found":
        kept = select(is_kept, later, zeros_like(later))
        codes, error, steps = jax.tree.map(jnp.maximum, self[1:4], kept[1:4])
        return Found(add(self.value, kept.value), codes, error, steps, add(self.work, later.work))


class _Progress(NamedTuple):
    pending: Window
    is_sliced: Bool[Array, ""]  # the next window has failed as a whole
    cuts: Float[Array, " 2"]  # of its next slice


def over_windows(
    call: Call, band: Band | None, radius: Array, table: Resolvent | None, visit: Callable[[Resolvent, Window], Found]
) -> Found:
    """Visit each window, from the longest times on. A resolvent from a table serves all the times."""
    everything, whole = jnp.ones(len(call.t), bool), jnp.array([0, jnp.inf], radius.dtype)
    if table is not None:
        return visit(table, everything)
    may_slice = call.op.function is not None

    @jax.jit
    def next_visit(pending: Window, is_sliced: Array, cuts: Array) -> tuple[_Progress, Found, Array | bool]:
        shift, window = first_window(call, radius, pending)
        if not may_slice:
            found = visit(Resolvent.of(call.op, band, shift, radius), window)
            return _Progress(pending & ~window, is_sliced, cuts), found, True
        wanted = jnp.where(is_sliced, jnp.sign(shift) * jnp.minimum(cuts[1] / 3, radius), shift)
        resolvent = Resolvent.of(call.op, band, wanted, radius)
        found = visit(resolvent.sliced(cuts), window)
        # If σ had to be raised there are eigenvalues about as far beyond 0, where the weights of lower slices are huge.
        lowest = jnp.where(resolvent.shift == wanted, lowest_shift(call, radius, window), jnp.abs(resolvent.shift))
        is_poor = jnp.any(found.codes == Code.NOT_CONVERGED) | (found.is_coarse is not None and found.is_coarse)
        has_failed = ~is_sliced & is_poor & (_SLICE * lowest < radius)
        goes_on, below = has_failed | (cuts[1] < jnp.inf), jnp.where(is_sliced, cuts[1], 0)
        above = _SLICE * jnp.where(is_sliced, cuts[1], lowest / 3)
        cuts = jnp.where(goes_on, jnp.stack([below, jnp.where(above < radius, above, jnp.inf)]), whole)
        return _Progress(pending & (goes_on | ~window), goes_on, cuts), found, ~has_failed

    def add_visit(loop: tuple[_Progress, Found]) -> tuple[_Progress, Found]:
        progress, found, is_kept = next_visit(*loop[0])
        return progress, loop[1].then(found, is_kept)

    first = _Progress(everything, jnp.bool(False), whole)
    nothing = zeros_shaped_as(jax.eval_shape(next_visit, *first)[1])._replace(is_coarse=None)
    return lax.while_loop(lambda loop: in_any_lane(loop[0].pending.any()), add_visit, (first, nothing))[1]
