"""The Taylor kernel for many times: one march to the largest, reading the others on the way.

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
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core.arrays import MAX_COUNT, Block, Outputs, Product, Times, computed_once, contract, powers, with_rates
from jfunmv._core.functions import Family, Function
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, column_exponents, ldexp, normalised, unscaled_outputs
from jfunmv._core.settings import Settings
from jfunmv._kernels import series
from jfunmv._kernels.checkpoints import reverse_loop
from jfunmv._kernels.series import Progress, Series
from jfunmv._kernels.taylor import Run, cos_and_sin, goes_on, without_growth
from jfunmv._operators.linear import Linear, Varied
from jfunmv._planning.norms import Norms
from jfunmv._planning.schedule import Schedule, cheapest_split, marching_reach

Carry = TypeVar("Carry")
State = Inexact[Array, "parts columns n"]

_TIMES_PER_READ = 8
# The parts of the state. B starts in the first; the others start at 0.
_PARTS = {
    Family.EXP: 1,
    Family.SINE: 2,  # cos, sin
    Family.SINC: 2,  # cos, (t/h)·sinc
    Family.FORCED: 3,  # force, velocity/h, position/h²
}


class _System(NamedTuple):
    function: Function
    h: Inexact[Array, ""]
    shift: Inexact[Array, ""]

    def start(self, B: Block) -> State:
        return jnp.pad(B[None], [(0, _PARTS[self.function.family] - 1), (0, 0), (0, 0)])

    def generator(self, apply: Product, x: State) -> State:
        """Return Gx, without the shift."""
        sign, family = self.function.sign, self.function.family

        def product(y: Block) -> Block:
            return self.h * (computed_once(apply, y) - self.shift * y)

        if family is Family.EXP:
            return product(x[0])[None]
        if family is Family.SINE:
            return jnp.stack([sign * product(x[1]), product(x[0])])
        pull = sign * (self.h * product(x[-1]) if self.function.root else product(product(x[-1])))
        if family is Family.SINC:
            return jnp.stack([pull, x[0]])
        return jnp.stack([jnp.zeros_like(pull), x[0] + pull, x[1]])

    def gain(self, fraction: Array | int) -> Int[Array, "*times"]:
        """The power of two that `unshift` leaves out."""
        return without_growth(self.function, fraction * self.h * self.shift)[1]

    def position(self, t: Times) -> Times:
        """In steps."""
        return _flip(self.function, t) * t / self.h

    def unshift(self, fraction: Array | int) -> Inexact[Array, "*times parts parts"]:
        """The matrix that undoes the shift over a fraction of a step."""
        angle, parts = without_growth(self.function, fraction * self.h * self.shift)[0], _PARTS[self.function.family]
        if self.function.family is Family.EXP:
            return jnp.exp(angle)[..., None, None]
        if self.function.family is Family.SINE:
            cos, sin = cos_and_sin(self.function, angle)
            return jnp.stack([jnp.stack([cos, self.function.sign * sin], -1), jnp.stack([sin, cos], -1)], -2)
        return jnp.broadcast_to(jnp.eye(parts, dtype=angle.dtype), (*angle.shape, parts, parts))

    def readout(self, k: Array, t: Times, terms: int) -> Inexact[Array, "times functions terms parts"]:
        """The weights that turn the terms of step k into the outputs at the times t."""
        flip, position = _flip(self.function, t), self.position(t)
        weights = powers(position - k, np.arange(terms))
        rows, second = self.unshift(position - k), weights
        if self.function.family is Family.SINC:
            # In step 0 the division by t/h is exact, since the part starts at 0.
            lowered = jnp.pad(weights[:, :-1], [(0, 0), (1, 0)])
            second = jnp.where(k == 0, lowered, weights / jnp.where(k == 0, 1, position)[:, None])
        elif self.function.family is Family.SINE:
            second = flip[:, None] * weights
        elif self.function.family is Family.FORCED:
            rows, weights, second = rows[:, 1:], flip[:, None] * self.h * weights, self.h**2 * weights
        return jnp.stack([weights, second][: self.function.outputs], axis=1)[..., None] * rows[:, :, None]


def _flip(function: Function, t: Times) -> Array:
    """±1 for each time. All but exp are even or odd, so that −t can share the ray of t."""
    backwards = (t.real < 0) | ((t.real == 0) & (t.imag < 0))
    return jnp.where(backwards & (function.family is not Family.EXP), -1, 1).astype(t.dtype)


class _Ray(NamedTuple):
    system: _System
    schedule: Schedule
    step_of: Int[Array, " times"]  # the step in which each time is read; never, for other rays' times
    by_step: Int[Array, " times"]  # the indices of the times, sorted by that

    def series(self, settings: Settings, norms: Norms, rates: int, order: int) -> Series:
        j = np.arange(series.term_count(settings, 2, rates + order * len(norms.alpha)))
        scales = jnp.asarray(1 / np.maximum(j, 1), norms.alpha.dtype)
        plain = series.planned_series(settings, norms, self.schedule, scales, jnp.ones_like(scales), 2, order)
        return plain._replace(degree=plain.degree + 1 + rates)

    def step(
        self, terms: Series, op: Linear, x: Scaled, progress: Progress, keep: bool
    ) -> tuple[Scaled, Progress, Any]:
        """The kept terms have the exponent of x."""
        total, progress, kept = series.evaluate(
            terms, lambda y: self.system.generator(op.apply, y), x.mantissa, progress, keep_terms=keep
        )
        total = contract("pq,qcn->pcn", self.system.unshift(1), total)
        return normalised(total, x.exponent + self.system.gain(1)), progress, kept

    def read(
        self, k: Array, t: Times, rates: int, terms: int, use: Callable[[Array, Array, Carry], Carry], carry: Carry
    ) -> Carry:
        """Fold `use(indices, weights, carry)` over the times of step k. Spare indices are out of range."""
        first, end = (jnp.sum(self.step_of < bound, dtype=jnp.int32) for bound in (k, k + 1))
        width = min(len(t), _TIMES_PER_READ)

        def batch(i: Array, carry: Carry) -> Carry:
            places = first + width * i + lax.iota(jnp.int32, width)
            indices = self.by_step[jnp.minimum(places, end - 1)]
            weights = with_rates(lambda t: self.system.readout(k, t, terms), t[indices], rates)
            return use(jnp.where(places < end, indices, len(t)), weights, carry)

        return lax.fori_loop(jnp.int32(0), -((first - end) // width), batch, carry)


def _over_rays(
    settings: Settings, t: Times, norms: Norms, march: Callable[[_Ray, Carry], Carry], carry: Carry
) -> tuple[Carry, Bool[Array, " times"]]:
    """Fold `march` over the rays, longest first. Also return which times the cap allowed."""
    forward = _flip(settings.function, t) * t

    def next_ray(loop: tuple) -> tuple:
        pending, reached, spent, carry = loop
        lead = jnp.argmax(jnp.where(pending, jnp.abs(t), -1))
        reach = marching_reach(norms, jnp.abs(t[lead]))
        schedule = cheapest_split(settings, norms, reach, marched=True)
        h = jnp.where(reach > jnp.abs(t[lead]), reach, forward[lead]) / schedule.steps
        step_of = jnp.clip(jnp.floor((forward / h).real), 0, schedule.steps - 1).astype(jnp.int32)
        on_ray = (pending & (jnp.abs(forward / h - step_of) <= 1.001)).at[lead].set(True)

        # Under vmap a lane that has finished runs this too.
        affordable = pending.any() & (spent + schedule.cost <= settings.max_matvecs)
        step_of = jnp.where(on_ray & affordable, step_of, MAX_COUNT)
        schedule = schedule._replace(steps=jnp.where(affordable, schedule.steps, 0))
        ray = _Ray(
            _System(settings.function, h, norms.shift), schedule, step_of, jnp.argsort(step_of).astype(jnp.int32)
        )
        spent += jnp.where(affordable, schedule.cost, 0)
        return pending & ~on_ray, reached | (on_ray & affordable), spent, march(ray, carry)

    start = (jnp.ones(len(t), bool), jnp.zeros(len(t), bool), jnp.zeros((), norms.alpha.dtype), carry)
    _, reached, _, carry = lax.while_loop(lambda loop: loop[0].any(), next_ray, start)
    return carry, reached


def apply(
    settings: Settings, t: Times, op: Linear, columns: Scaled, norms: Norms, rates: int, order: int
) -> tuple[Scaled, Run]:
    B = columns.mantissa

    def march(ray: _Ray, carry: tuple) -> tuple:
        outputs, progress, degree, steps = carry
        terms = ray.series(settings, norms, rates, order)

        def advance(loop: tuple) -> tuple:
            k, x, progress, outputs = loop
            # A derivative in t is read from later terms, however small they are.
            progress = progress._replace(first_check=jnp.maximum(progress.first_check, 1 + rates // 2))
            after, progress, kept = ray.step(terms, op, x, progress, keep=True)

            def write(indices: Array, weights: Array, outputs: Scaled) -> Scaled:
                weights = jnp.where(np.arange(len(kept))[:, None] <= 2 * progress.length, weights, 0)
                gain = ray.system.gain(ray.system.position(t[indices]) - k)
                read = Scaled(contract("trfjp,jpcn->trfcn", weights, kept), gain[:, None] + x.exponent)
                return jax.tree.map(lambda whole, part: whole.at[indices].set(part, mode="drop"), outputs, read)

            return k + 1, after, progress, ray.read(k, t, rates, len(kept), write, outputs)

        first = Scaled(ray.system.start(B), columns.exponent)
        start = (jnp.int32(0), first, progress._replace(alive=jnp.ones(len(B), bool)), outputs)
        *_, progress, outputs = lax.while_loop(
            lambda loop: (loop[0] < ray.schedule.steps) & goes_on(loop[1], loop[2], order), advance, start
        )
        return outputs, progress, jnp.maximum(degree, ray.schedule.degree), steps + ray.schedule.steps

    # A march ends where it overflows, and leaves its later times as they are here.
    unread = jnp.full((len(t), rates + 1, settings.function.outputs, *B.shape), jnp.inf, B.dtype)
    start = (Scaled(unread, jnp.zeros((len(t), len(B)), jnp.int32)), Progress.start(len(B)), jnp.int32(0), jnp.int32(0))
    (outputs, progress, degree, steps), reached = _over_rays(settings, t, norms, march, start)
    products = settings.function.stride * settings.function.outputs * progress.total_length
    return outputs, Run(products, degree, steps, progress.overrun, progress.converged, reached)


def adjoint(
    settings: Settings, t: Times, varied: Varied, columns: Scaled, cotangent: Outputs, norms: Norms, order: int
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `order` counts the former's."""
    op, B, rates, sizes = varied.operator, columns.mantissa, cotangent.shape[1] - 1, column_exponents(cotangent)
    fresh = Progress.start(len(B))

    def march_back(ray: _Ray, carry: tuple[Gradient, Block]) -> tuple[Gradient, Block]:
        system, terms = ray.system, ray.series(settings, norms, rates, order)
        first, gains = Scaled(system.start(B), columns.exponent), system.gain(system.position(t) - ray.step_of)[:, None]
        if not order:  # nothing here stops early
            terms = terms._replace(degree=terms.degree + norms.overrun, tol=None)

        def retreat(k: Array, x: Scaled | None, carry: tuple[Scaled, Gradient]) -> tuple[Scaled, Gradient]:
            (x_bar, carried), gradient = carry
            carried += system.gain(1)
            exponent = jnp.maximum(
                carried, (sizes + gains).max(axis=0, where=(ray.step_of == k)[:, None], initial=NOTHING)
            )

            def gather(indices: Array, weights: Array, bars: Array) -> Array:
                given = cotangent.at[indices].get(mode="fill", fill_value=0)
                given = unscaled_outputs(Scaled(given, gains[indices] - exponent))
                return bars + contract("trfjp,trfcn->jpcn", weights, given)

            sum_bar = contract("pq,pcn->qcn", system.unshift(1), ldexp(x_bar, (carried - exponent)[:, None]))
            bars = jnp.broadcast_to(sum_bar, (len(terms.scales), *sum_bar.shape))
            bars, kept = ray.read(k, t, rates, len(terms.scales), gather, bars), None
            if x is not None:
                gradient, source = gradient.making_room(x, exponent)
                kept = ray.step(terms, op, x._replace(mantissa=source), fresh, keep=True)[2]

            def pull_back(j: Array, y_bar: State) -> tuple[list[Array], State]:
                def product(parameters: list[Array], y: State) -> State:
                    return system.generator(varied.build(parameters).apply_rolled, y)

                return jax.vjp(product, varied.parameters, y_bar if kept is None else kept[j])[1](y_bar)

            x_bar, parts = series.reverse(terms, terms.degree, lambda j: bars[j], pull_back, gradient.parts)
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
