"""Many times: one march to the largest, reading the others on the way.

Each function is part of the solution of a first-order system x′ = Gx, with time counted in
steps. The terms Gʲx/j! of step k give x at every time in that step, with no further product.
A pair's system has two parts, so it costs twice the paper's recurrence, which cannot be read
between its steps. Complex times that lie on different rays from 0 get a march each.

Times are shaped (groups, times of a group). The groups march together in steps of one length, each in its
own direction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import (
    MAX_COUNT,
    Block,
    Product,
    Times,
    add,
    computed_once,
    contract_by_group,
    largest,
    powers,
    with_t_derivatives,
)
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, column_exponents, ldexp, normalised
from jfunmv._functions.base import Function, Output
from jfunmv._kernels.base import blank_outputs
from jfunmv._kernels.checkpoints import reverse_loop
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.rounds import Position
from jfunmv._kernels.taylor.schedule import Schedule, cheapest_split, marching_degrees, marching_reach
from jfunmv._kernels.taylor.series import Progress, Series
from jfunmv._operators.linear import Linear, Varied

Carry = TypeVar("Carry")
State = Inexact[Array, "parts columns n"]
Grouped = Inexact[Array, "groups times"]

_TIMES_PER_READ = 8
_ON_THE_RAY = 1.001  # a time may lie this far from the start of a step, in steps, which allows for rounding


class Run(NamedTuple):
    """What a Taylor loop reports beside its outputs."""

    products: Int[Array, ""]  # per column
    degree: Int[Array, ""]
    steps: Int[Array, ""]
    progress: Progress
    reached: Bool[Array, " times"]


class _Stepper(NamedTuple):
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


class _Ray(NamedTuple):
    stepper: _Stepper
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


def _over_rays(
    settings: Settings, t: Grouped, norms: Norms, march: Callable[[_Ray, Carry], Carry], carry: Carry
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
        ray = _Ray(
            _Stepper(settings.function, h, norms.shift), schedule, step_of, jnp.argsort(step_of).astype(jnp.int32)
        )
        spent = rays.spent + jnp.where(affordable, schedule.cost, 0)
        return _Rays(rays.pending & ~on_ray, rays.reached | (on_ray & affordable), spent, march(ray, rays.carry))

    start = _Rays(jnp.ones(t.shape, bool), jnp.zeros(t.shape, bool), jnp.zeros((), norms.alpha.dtype), carry)
    rays = lax.while_loop(lambda rays: rays.pending.any(), next_ray, start)
    return rays.carry, rays.reached.ravel()


class _March(NamedTuple):
    k: Int[Array, ""]
    position: Position
    outputs: Scaled


def apply(
    settings: Settings, t: Times, op: Linear, columns: Scaled, norms: Norms, t_order: int, order: int
) -> tuple[Scaled, Run]:
    function, B, zero, grouped = settings.function, columns.mantissa, jnp.int32(0), settings.by_group(t)

    def march(ray: _Ray, carry: tuple[Scaled, Run]) -> tuple[Scaled, Run]:
        (outputs, run), terms = carry, ray.series(settings, norms, t_order, order)

        def advance(loop: _March) -> _March:
            k, (x, progress) = loop.k, loop.position
            # A derivative in t is read from later terms, however small they are.
            progress = progress._replace(first_check=jnp.maximum(progress.first_check, 1 + t_order // 2))
            after, progress, kept = ray.step(terms, op, x, progress, keep=True)
            seen = op.observe(kept).reshape(*kept.shape[:2], settings.groups, -1, op.observed_size)

            def write(indices: Array, weights: Array, outputs: Scaled) -> Scaled:
                weights = jnp.where(np.arange(len(kept))[:, None] <= 2 * progress.length, weights, 0)
                gain = ray.stepper.gain(ray.stepper.position(t[indices]) - k)
                exponent = gain[..., None] + settings.by_group(x.exponent)[:, None]
                read = Scaled(contract_by_group("gtrfjp,jpgcn->gtrfcn", weights, seen), exponent)
                return jax.tree.map(lambda whole, part: whole.at[indices].set(part, mode="drop"), outputs, read)

            outputs = ray.read(k, grouped, t_order, len(kept), write, loop.outputs)
            return _March(k + 1, Position(after, progress), outputs)

        first = Position(
            Scaled(ray.stepper.start(B), columns.exponent), run.progress._replace(alive=jnp.ones(len(B), bool))
        )
        last = lax.while_loop(
            lambda loop: (loop.k < ray.schedule.steps) & loop.position.goes_on(order > 0 or settings.floating),
            advance,
            _March(zero, first, outputs),
        )
        degree, steps = jnp.maximum(run.degree, ray.schedule.degree), run.steps + ray.schedule.steps
        return last.outputs, run._replace(degree=degree, steps=steps, progress=last.position.progress)

    # A march ends where it overflows, and leaves its later times as they are here.
    unread = jnp.full_like(blank_outputs(settings, t, op, B, t_order), jnp.inf)
    unrun = Run(zero, zero, zero, Progress.start(len(B)), jnp.zeros(len(t), bool))
    (outputs, run), reached = _over_rays(
        settings, grouped, norms, march, (Scaled(unread, jnp.zeros((len(t), unread.shape[3]), jnp.int32)), unrun)
    )
    assert function.system is not None
    return outputs, run._replace(products=2 * function.system.products * run.progress.total_length, reached=reached)


def adjoint(
    settings: Settings, t: Times, varied: Varied, columns: Scaled, outputs_bar: Scaled, norms: Norms, order: int
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `order` counts the former's."""
    cotangent = outputs_bar.mantissa
    op, B, t_order, sizes = varied.operator, columns.mantissa, cotangent.shape[1] - 1, column_exponents(cotangent)
    fresh, grouped = Progress.start(len(B)), settings.by_group(t)

    def march_back(ray: _Ray, carry: tuple[Gradient, Block]) -> tuple[Gradient, Block]:
        stepper, terms = ray.stepper, ray.series(settings, norms, t_order, order)
        first, gains = (
            Scaled(stepper.start(B), columns.exponent),
            stepper.gain(stepper.position(grouped) - ray.step_of).reshape(-1, 1) + outputs_bar.exponent,
        )
        if not order:  # nothing here stops early
            terms = terms._replace(degree=terms.degree + norms.overrun, tol=None)

        def retreat(k: Array, x: Scaled | None, carry: tuple[Scaled, Gradient]) -> tuple[Scaled, Gradient]:
            (x_bar, carried), gradient = carry
            carried, is_read = carried + ray.gain(x_bar), (ray.step_of == k)[..., None]
            entering = settings.by_group(sizes + gains).max(axis=1, where=is_read, initial=NOTHING)
            exponent = jnp.maximum(carried, entering.ravel())
            kept: Any = None
            if x is not None:
                gradient, source = gradient.making_room(x, exponent)
                kept = ray.step(terms, op, x._replace(mantissa=source), fresh, keep=True)[2]

            def gather(indices: Array, weights: Array, bars: Array) -> Array:
                given = cotangent.at[indices].get(mode="fill", fill_value=0)
                given = ldexp(given, (gains[indices] - settings.by_group(exponent)[:, None])[:, :, None, None, :, None])
                return bars + contract_by_group("gtrfjp,gtrfcn->jpgcn", weights, given).reshape(bars.shape)

            bars = jnp.zeros((len(terms.scales), *x_bar.shape[:2], op.observed_size), x_bar.dtype)
            bars = ray.read(k, grouped, t_order, len(terms.scales), gather, bars)
            is_term = np.arange(len(bars))[:, None, None, None] <= 2 * terms.degree
            of_observer, bars = varied.unobserved(lambda: jnp.where(is_term, kept, 0), bars)
            sum_bar = stepper.unshifted("gpq,pgcn->qgcn", ldexp(x_bar, (carried - exponent)[:, None]))

            def pull_back(j: Array, y_bar: State) -> tuple[list[Array], State]:
                def product(parameters: list[Array], y: State) -> State:
                    return stepper.generator(varied.build(parameters).apply_rolled, y)

                return jax.vjp(product, varied.parameters, y_bar if kept is None else kept[j])[1](y_bar)

            x_bar, parts = series.reverse(
                terms, lambda j: bars[j] + sum_bar, pull_back, add(gradient.parts, of_observer)
            )
            return normalised(x_bar, exponent), gradient._replace(parts=parts)

        steps, last = ray.schedule.steps, (normalised(jnp.zeros_like(first.mantissa)), carry[0])
        if varied.parameters:
            x_bar, gradient = reverse_loop(
                lambda k, x: ray.step(terms, op, x, fresh, False)[0], retreat, steps, first, last
            )
        else:
            x_bar, gradient = lax.fori_loop(jnp.int32(0), steps, lambda i, c: retreat(steps - 1 - i, None, c), last)
        return gradient, carry[1] + ldexp(x_bar.mantissa[0], x_bar.exponent[:, None])

    (gradient, B_bar), _ = _over_rays(
        settings, grouped, norms, march_back, (Gradient.zero(varied.parameters), jnp.zeros_like(B))
    )
    return gradient.unscaled(), B_bar
