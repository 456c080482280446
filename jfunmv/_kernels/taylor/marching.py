"""Many times: one march to the largest, reading the others on the way.

Each function is part of the solution of a first-order system x′ = Gx, with time counted in
steps. The terms Gʲx/j! of step k give x at every time in that step, with no further product.
A pair's system has two parts, so it costs twice the paper's recurrence, which cannot be read
between its steps. Complex times that lie on different rays from 0 get a march each.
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
    Outputs,
    Product,
    Times,
    computed_once,
    contract,
    powers,
    with_t_derivatives,
)
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, column_exponents, ldexp, normalised, unscaled_outputs
from jfunmv._functions.base import Function, Output
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.checkpoints import reverse_loop
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.rounds import Position
from jfunmv._kernels.taylor.schedule import Schedule, cheapest_split, marching_reach
from jfunmv._kernels.taylor.series import Progress, Series
from jfunmv._operators.linear import Linear, Varied

Carry = TypeVar("Carry")
State = Inexact[Array, "parts columns n"]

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
    h: Inexact[Array, ""]
    shift: Inexact[Array, ""]

    def start(self, B: Block) -> State:
        return jnp.pad(B[None], [(0, len(self.function.outputs) - 1), (0, 0), (0, 0)])

    def generator(self, apply: Product, x: State) -> State:
        """Return Gx, without the shift."""
        assert self.function.system is not None

        def product(y: Block) -> Block:
            return self.h * (computed_once(apply, y) - self.shift * y)

        return jnp.stack(self.function.system.generator(product, self.h, list(x)))

    def position(self, t: Times) -> Times:
        """In steps."""
        return _flip(self.function, t) * t / self.h

    def gain(self, fraction: Array | int) -> Int[Array, "*times"]:
        """The power of two that `unshift` leaves out."""
        return self.function.growth.taken_out(fraction * self.h * self.shift)[1]

    def unshift(self, fraction: Array | int) -> Inexact[Array, "*times parts parts"]:
        """The matrix that undoes the shift over a fraction of a step."""
        angle, parts = self.function.growth.taken_out(fraction * self.h * self.shift)[0], len(self.function.outputs)
        if self.function.undo_shift is None:
            return jnp.broadcast_to(jnp.eye(parts, dtype=angle.dtype), (*angle.shape, parts, parts))
        return self.function.undo_shift(angle)

    def readout(self, k: Array, t: Times, terms: int) -> Inexact[Array, "times outputs terms parts"]:
        """The weights that turn the terms of step k into the outputs at the times t."""
        flip, position = _flip(self.function, t)[:, None], self.position(t)
        plain = powers(position - k, np.arange(terms))

        def weights(output: Output) -> Array:
            signed = flip * plain if output.parities == (1,) else plain
            if not output.cardinal:
                return signed
            # In step 0 the division by the position is exact, since the part starts at 0.
            lowered = jnp.pad(signed[:, : -output.cardinal], [(0, 0), (output.cardinal, 0)])
            return jnp.where(k == 0, lowered, signed / jnp.where(k == 0, 1, position)[:, None] ** output.cardinal)

        stacked = jnp.stack([weights(output) for output in self.function.outputs], axis=1)
        return stacked[..., None] * self.unshift(position - k)[:, :, None]


def _flip(function: Function, t: Times) -> Array:
    """±1 for each time. If the outputs are even or odd, −t can share the ray of t."""
    backwards = (t.real < 0) | ((t.real == 0) & (t.imag < 0))
    return jnp.where(backwards & function.has_parity, -1, 1).astype(t.dtype)


class _Ray(NamedTuple):
    stepper: _Stepper
    schedule: Schedule
    step_of: Int[Array, " times"]  # the step in which each time is read; never, for other rays' times
    by_step: Int[Array, " times"]  # the indices of the times, sorted by that

    def series(self, settings: Settings, norms: Norms, t_order: int, order: int) -> Series:
        j = np.arange(series.term_count(settings, 2, t_order + order * len(norms.alpha)))
        scales = jnp.asarray(1 / np.maximum(j, 1), norms.alpha.dtype)
        plain = series.planned_series(settings, norms, self.schedule, scales, jnp.ones_like(scales), 2, order)
        return plain._replace(degree=plain.degree + 1 + t_order)

    def step(
        self, terms: Series, op: Linear, x: Scaled, progress: Progress, keep: bool
    ) -> tuple[Scaled, Progress, Any]:
        """The kept terms have the exponent of x."""
        total, progress, kept = series.evaluate(
            terms, lambda y: self.stepper.generator(op.apply, y), x.mantissa, progress, keep_terms=keep
        )
        total = contract("pq,qcn->pcn", self.stepper.unshift(1), total)
        return normalised(total, x.exponent + self.stepper.gain(1)), progress, kept

    def read(
        self, k: Array, t: Times, t_order: int, terms: int, use: Callable[[Array, Array, Carry], Carry], carry: Carry
    ) -> Carry:
        """Fold `use(indices, weights, carry)` over the times of step k. Spare indices are out of range."""
        first, end = (jnp.sum(self.step_of < bound, dtype=jnp.int32) for bound in (k, k + 1))
        width = min(len(t), _TIMES_PER_READ)

        def batch(i: Array, carry: Carry) -> Carry:
            places = first + width * i + lax.iota(jnp.int32, width)
            indices = self.by_step[jnp.minimum(places, end - 1)]
            weights = with_t_derivatives(lambda t: self.stepper.readout(k, t, terms), t[indices], t_order)
            return use(jnp.where(places < end, indices, len(t)), weights, carry)

        return lax.fori_loop(jnp.int32(0), -((first - end) // width), batch, carry)


class _Rays(NamedTuple):
    pending: Bool[Array, " times"]
    reached: Bool[Array, " times"]
    spent: Float[Array, ""]
    carry: Any


def _over_rays(
    settings: Settings, t: Times, norms: Norms, march: Callable[[_Ray, Carry], Carry], carry: Carry
) -> tuple[Carry, Bool[Array, " times"]]:
    """Fold `march` over the rays, longest first. Also return which times the cap allowed."""
    forward = _flip(settings.function, t) * t

    def next_ray(rays: _Rays) -> _Rays:
        lead = jnp.argmax(jnp.where(rays.pending, jnp.abs(t), -1))
        reach = marching_reach(norms, jnp.abs(t[lead]))
        schedule = cheapest_split(settings, norms, reach, marched=True)
        h = jnp.where(reach > jnp.abs(t[lead]), reach, forward[lead]) / schedule.steps
        step_of = jnp.clip(jnp.floor((forward / h).real), 0, schedule.steps - 1).astype(jnp.int32)
        # In a failed lane h may be NaN, and all its times must go at once.
        on_ray = (rays.pending & ~(jnp.abs(forward / h - step_of) > _ON_THE_RAY)).at[lead].set(True)

        # Under vmap a lane that has finished runs this too.
        affordable = rays.pending.any() & (rays.spent + schedule.cost <= settings.max_matvecs)
        step_of = jnp.where(on_ray & affordable, step_of, MAX_COUNT)
        schedule = schedule._replace(steps=jnp.where(affordable, schedule.steps, 0))
        ray = _Ray(
            _Stepper(settings.function, h, norms.shift), schedule, step_of, jnp.argsort(step_of).astype(jnp.int32)
        )
        spent = rays.spent + jnp.where(affordable, schedule.cost, 0)
        return _Rays(rays.pending & ~on_ray, rays.reached | (on_ray & affordable), spent, march(ray, rays.carry))

    start = _Rays(jnp.ones(len(t), bool), jnp.zeros(len(t), bool), jnp.zeros((), norms.alpha.dtype), carry)
    rays = lax.while_loop(lambda rays: rays.pending.any(), next_ray, start)
    return rays.carry, rays.reached


class _March(NamedTuple):
    k: Int[Array, ""]
    position: Position
    outputs: Scaled


def apply(
    settings: Settings, t: Times, op: Linear, columns: Scaled, norms: Norms, t_order: int, order: int
) -> tuple[Scaled, Run]:
    function, B, zero = settings.function, columns.mantissa, jnp.int32(0)

    def march(ray: _Ray, carry: tuple[Scaled, Run]) -> tuple[Scaled, Run]:
        (outputs, run), terms = carry, ray.series(settings, norms, t_order, order)

        def advance(loop: _March) -> _March:
            k, (x, progress) = loop.k, loop.position
            # A derivative in t is read from later terms, however small they are.
            progress = progress._replace(first_check=jnp.maximum(progress.first_check, 1 + t_order // 2))
            after, progress, kept = ray.step(terms, op, x, progress, keep=True)

            def write(indices: Array, weights: Array, outputs: Scaled) -> Scaled:
                weights = jnp.where(np.arange(len(kept))[:, None] <= 2 * progress.length, weights, 0)
                gain = ray.stepper.gain(ray.stepper.position(t[indices]) - k)
                read = Scaled(contract("trfjp,jpcn->trfcn", weights, kept), gain[:, None] + x.exponent)
                return jax.tree.map(lambda whole, part: whole.at[indices].set(part, mode="drop"), outputs, read)

            return _March(k + 1, Position(after, progress), ray.read(k, t, t_order, len(kept), write, loop.outputs))

        first = Position(
            Scaled(ray.stepper.start(B), columns.exponent), run.progress._replace(alive=jnp.ones(len(B), bool))
        )
        last = lax.while_loop(
            lambda loop: (loop.k < ray.schedule.steps) & loop.position.goes_on(order),
            advance,
            _March(zero, first, outputs),
        )
        degree, steps = jnp.maximum(run.degree, ray.schedule.degree), run.steps + ray.schedule.steps
        return last.outputs, run._replace(degree=degree, steps=steps, progress=last.position.progress)

    # A march ends where it overflows, and leaves its later times as they are here.
    unread = jnp.full((len(t), t_order + 1, len(function.outputs), *B.shape), jnp.inf, B.dtype)
    unrun = Run(zero, zero, zero, Progress.start(len(B)), jnp.zeros(len(t), bool))
    (outputs, run), reached = _over_rays(
        settings, t, norms, march, (Scaled(unread, jnp.zeros((len(t), len(B)), jnp.int32)), unrun)
    )
    assert function.system is not None
    return outputs, run._replace(products=2 * function.system.products * run.progress.total_length, reached=reached)


def adjoint(
    settings: Settings, t: Times, varied: Varied, columns: Scaled, cotangent: Outputs, norms: Norms, order: int
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `order` counts the former's."""
    op, B, t_order, sizes = varied.operator, columns.mantissa, cotangent.shape[1] - 1, column_exponents(cotangent)
    fresh = Progress.start(len(B))

    def march_back(ray: _Ray, carry: tuple[Gradient, Block]) -> tuple[Gradient, Block]:
        stepper, terms = ray.stepper, ray.series(settings, norms, t_order, order)
        first, gains = (
            Scaled(stepper.start(B), columns.exponent),
            stepper.gain(stepper.position(t) - ray.step_of)[:, None],
        )
        if not order:  # nothing here stops early
            terms = terms._replace(degree=terms.degree + norms.overrun, tol=None)

        def retreat(k: Array, x: Scaled | None, carry: tuple[Scaled, Gradient]) -> tuple[Scaled, Gradient]:
            (x_bar, carried), gradient = carry
            carried += stepper.gain(1)
            exponent = jnp.maximum(
                carried, (sizes + gains).max(axis=0, where=(ray.step_of == k)[:, None], initial=NOTHING)
            )

            def gather(indices: Array, weights: Array, bars: Array) -> Array:
                given = cotangent.at[indices].get(mode="fill", fill_value=0)
                given = unscaled_outputs(Scaled(given, gains[indices] - exponent))
                return bars + contract("trfjp,trfcn->jpcn", weights, given)

            sum_bar = contract("pq,pcn->qcn", stepper.unshift(1), ldexp(x_bar, (carried - exponent)[:, None]))
            bars = jnp.broadcast_to(sum_bar, (len(terms.scales), *sum_bar.shape))
            bars, kept = ray.read(k, t, t_order, len(terms.scales), gather, bars), None
            if x is not None:
                gradient, source = gradient.making_room(x, exponent)
                kept = ray.step(terms, op, x._replace(mantissa=source), fresh, keep=True)[2]

            def pull_back(j: Array, y_bar: State) -> tuple[list[Array], State]:
                def product(parameters: list[Array], y: State) -> State:
                    return stepper.generator(varied.build(parameters).apply_rolled, y)

                return jax.vjp(product, varied.parameters, y_bar if kept is None else kept[j])[1](y_bar)

            x_bar, parts = series.reverse(terms, lambda j: bars[j], pull_back, gradient.parts)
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
        settings, t, norms, march_back, (Gradient.zero(varied.parameters), jnp.zeros_like(B))
    )
    return gradient.unscaled(), B_bar
