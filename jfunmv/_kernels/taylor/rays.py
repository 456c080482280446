"""Equal steps along a ray from 0, and the times that are read within each.

Each function is part of the solution of a first-order system x′ = Gx, with time counted in steps. The terms Gʲx/j!
of step k give x at every time in that step, with no further product. A pair's system has two parts, so it costs
twice the paper's recurrence, which cannot be read between its steps.

Times are shaped (groups, times of a group). The groups take steps of one length, each in its own direction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import (
    MAX_COUNT,
    Block,
    Product,
    contract_by_group,
    largest,
    powers,
    with_t_derivatives,
)
from jfunmv._core.fusion import computed_once
from jfunmv._core.scaling import Scaled, normalised
from jfunmv._functions.base import Function, Output
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.schedule import Schedule, cheapest_split, marching_degrees, marching_reach
from jfunmv._kernels.taylor.series import Progress, Series
from jfunmv._operators.linear import Linear

Carry = TypeVar("Carry")
State = Inexact[Array, "parts columns n"]
Grouped = Inexact[Array, "groups times"]

_TIMES_PER_READ = 8
_ON_THE_RAY = 1.001  # a time may lie this far from the start of a step, in steps, which allows for rounding


class Stepper(NamedTuple):
    """A function's system, for one step length and one shift."""

    function: Function
    h: Inexact[Array, "groups 1"]
    shift: Inexact[Array, ""]

    def start(self, B: Block) -> State:
        return jnp.pad(B[None], [(0, len(self.function.outputs) - 1), (0, 0), (0, 0)])

    def generator(self, apply: Product, x: State) -> State:
        """Return Gx, without the shift."""
        assert self.function.system is not None

        h = self.for_each_column(self.h, x)

        def product(y: Block) -> Block:
            return h * (computed_once(apply, y) - self.shift * y)

        return jnp.stack(self.function.system.generator(product, h, list(x)))

    def for_each_column(self, per_group: Array, x: State) -> Array:
        """A single group's is a scalar."""
        return per_group[0, 0] if len(self.h) == 1 else per_group.repeat(x.shape[1] // len(self.h), axis=0)

    def position(self, t: Grouped) -> Grouped:
        """In steps."""
        return self.function.flip(t) * t / self.h

    def gain(self, fraction: Array | int) -> Int[Array, "*times"]:
        """The power of two that `unshift` leaves out."""
        return self.function.growth.taken_out(fraction * self.h * self.shift)[1]

    def unshift(self, fraction: Array | int) -> Inexact[Array, "*times parts parts"]:
        """The matrix that undoes the shift over a fraction of a step."""
        angle, parts = self.function.growth.taken_out(fraction * self.h * self.shift)[0], len(self.function.outputs)
        if self.function.undo_shift is None:
            return jnp.broadcast_to(jnp.eye(parts, dtype=angle.dtype), (*angle.shape, parts, parts))
        return self.function.undo_shift(angle)

    def unshifted(self, subscripts: str, x: State) -> State:
        """Undo the shift of a whole step, or apply the transpose of that."""
        return contract_by_group(
            subscripts, self.unshift(1)[:, 0], x.reshape(len(x), len(self.h), -1, x.shape[-1])
        ).reshape(x.shape)

    def readout(self, k: Array, t: Grouped, terms: int) -> Inexact[Array, "groups times outputs terms parts"]:
        """The weights that turn the terms of step k into the outputs at the times t."""
        flip, position = self.function.flip(t)[..., None], self.position(t)
        plain = powers(position - k, np.arange(terms))

        def weights(output: Output) -> Array:
            signed = flip * plain if output.parities == (1,) else plain
            if not output.cardinal:
                return signed
            # In step 0 the division by the position is exact, since the part starts at 0.
            lowered = jnp.pad(signed[..., : -output.cardinal], [(0, 0), (0, 0), (output.cardinal, 0)])
            return jnp.where(k == 0, lowered, signed / jnp.where(k == 0, 1, position)[..., None] ** output.cardinal)

        stacked = jnp.stack([weights(output) for output in self.function.outputs], axis=2)
        return stacked[..., None] * self.unshift(position - k)[:, :, :, None]


class Ray(NamedTuple):
    stepper: Stepper
    schedule: Schedule
    step_of: Int[Array, "groups times"]  # the step in which each time is read; never, for other rays' times
    by_step: Int[Array, "groups times"]  # the indices of the times, sorted by that

    def series(self, settings: Settings, norms: Norms, t_order: int, order: int) -> Series:
        extra = marching_degrees(settings) + t_order
        j = np.arange(series.term_count(settings, 2, extra - 1 + order * len(norms.alpha)))
        scales = jnp.asarray(1 / np.maximum(j, 1), norms.alpha.dtype)
        plain = series.planned_series(settings, norms, self.schedule, scales, jnp.ones_like(scales), 2, order)
        return plain._replace(degree=plain.degree + extra)

    def step(
        self, terms: Series, op: Linear, x: Scaled, progress: Progress, keep: bool
    ) -> tuple[Scaled, Progress, Any]:
        """The kept terms have the exponent of x."""
        total, progress, kept = series.evaluate(
            terms, lambda y: self.stepper.generator(op.apply, y), x.mantissa, progress, keep_terms=keep
        )
        total = self.stepper.unshifted("gpq,qgcn->pgcn", total)
        return normalised(total, x.exponent + self.gain(total)), progress, kept

    def gain(self, x: State) -> Int[Array, " #columns"]:
        """Of a whole step."""
        return self.stepper.for_each_column(self.stepper.gain(1), x).ravel()

    def read(
        self, k: Array, t: Grouped, t_order: int, terms: int, use: Callable[[Array, Array, Carry], Carry], carry: Carry
    ) -> Carry:
        """Fold `use(indices, weights, carry)` over the times of step k, a few from each group.

        The indices are into the flat times, and spare ones are out of range.
        """
        first, end = (jnp.sum(self.step_of < bound, axis=1, keepdims=True, dtype=jnp.int32) for bound in (k, k + 1))
        width, starts = min(t.shape[1], _TIMES_PER_READ), t.shape[1] * lax.iota(jnp.int32, len(t))[:, None]

        def batch(i: Array, carry: Carry) -> Carry:
            places = first + width * i + lax.iota(jnp.int32, width)
            indices = starts + self.by_step.ravel()[starts + jnp.minimum(places, t.shape[1] - 1)]
            # A spare time stands at the start of the step, where its weights are finite.
            times = jnp.where(places < end, t.ravel()[indices], k * self.stepper.h)
            weights = with_t_derivatives(lambda t: self.stepper.readout(k, t, terms), times, t_order)
            return use(jnp.where(places < end, indices, t.size), weights.swapaxes(1, 2), carry)

        return lax.fori_loop(jnp.int32(0), -((first - end).min() // width), batch, carry)


class _Rays(NamedTuple):
    pending: Bool[Array, "groups times"]
    reached: Bool[Array, "groups times"]
    spent: Float[Array, ""]
    carry: Any


def over_rays(
    settings: Settings, t: Grouped, norms: Norms, march: Callable[[Ray, Carry], Carry], carry: Carry
) -> tuple[Carry, Bool[Array, " times"]]:
    """Fold `march` over the rays, longest first. Also return which times the cap allowed."""
    forward = settings.function.flip(t) * t

    def next_ray(rays: _Rays) -> _Rays:
        lead = jnp.argmax(jnp.where(rays.pending, jnp.abs(t), -1), axis=1, keepdims=True)
        ends = jnp.where(rays.pending.any(axis=1, keepdims=True), jnp.take_along_axis(forward, lead, axis=1), 0)
        reach = marching_reach(norms, largest(ends))
        schedule = cheapest_split(settings, norms, reach, marched=True)
        h = jnp.where(reach > jnp.abs(ends), reach * jnp.where(ends == 0, 1, jnp.sign(ends)), ends) / schedule.steps
        step_of = jnp.clip(jnp.floor((forward / h).real), 0, schedule.steps - 1).astype(jnp.int32)
        # In a failed lane h may be NaN, and all its times must go at once.
        on_ray = rays.pending & (~(jnp.abs(forward / h - step_of) > _ON_THE_RAY) | (jnp.arange(t.shape[1]) == lead))

        # Under vmap a lane that has finished runs this too.
        affordable = rays.pending.any() & (rays.spent + schedule.cost <= float(settings.max_matvecs))
        step_of = jnp.where(on_ray & affordable, step_of, MAX_COUNT)
        schedule = schedule._replace(steps=jnp.where(affordable, schedule.steps, 0))
        ray = Ray(Stepper(settings.function, h, norms.shift), schedule, step_of, jnp.argsort(step_of).astype(jnp.int32))
        spent = rays.spent + jnp.where(affordable, schedule.cost, 0)
        return _Rays(rays.pending & ~on_ray, rays.reached | (on_ray & affordable), spent, march(ray, rays.carry))

    start = _Rays(jnp.ones(t.shape, bool), jnp.zeros(t.shape, bool), jnp.zeros((), norms.alpha.dtype), carry)
    rays = lax.while_loop(lambda rays: rays.pending.any(), next_ray, start)
    return rays.carry, rays.reached.ravel()
