"""Taylor's step of the march, for many times and for the φ-functions.

Each function is part of the solution of a first-order system x′ = Gx. The terms (hG)ʲx/j! of a step give x at every
time in that step, with no further product. A pair's system has two parts, so it costs twice the paper's recurrence,
which cannot be read between its steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core.arrays import Product, Times, add, contract, powers, with_t_derivatives
from jfunmv._core.fusion import computed_once
from jfunmv._core.scaling import Gradient, Scaled, is_hopeless, ldexp, normalised
from jfunmv._functions.base import Function, Output
from jfunmv._kernels.base import Call
from jfunmv._kernels.march.forward import Stepper, Taken
from jfunmv._kernels.march.itinerary import Cursor, Itinerary, Step
from jfunmv._kernels.march.window import Slab, largest_read, over_window
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.schedule import Schedule, cheapest_split, marching_degrees, marching_reach
from jfunmv._kernels.taylor.series import Progress, Series
from jfunmv._operators.linear import Varied

State = Inexact[Array, "parts columns n"]
_TIMES_PER_READ = 8


class Control(NamedTuple):
    progress: Progress
    degree: Int[Array, ""]  # the highest so far
    has_overflowed: Bool[Array, ""]  # every column has, so the rest of this ray takes no work

    @classmethod
    def start(cls, columns: int) -> "Control":
        return cls(Progress.start(columns), jnp.int32(0), jnp.bool(False))


class _System(NamedTuple):
    """A function's system over one step. At the time t, a part with k integrals is (t/unit)ᵏ times its output."""

    function: Function
    start: Inexact[Array, ""]
    h: Inexact[Array, ""]
    shift: Inexact[Array, ""]

    @property
    def unit(self) -> Inexact[Array, ""]:
        """The φ-functions have so many integrals that powers of t/h would overflow."""
        return self.start + self.h if self.function.growth.levels_off else self.h

    def generator(self, apply: Product, x: State) -> State:
        """Return hGx, without the shift."""
        assert self.function.system is not None

        def product(y: Array) -> Array:
            return self.unit * (computed_once(apply, y) - self.shift * y)

        rates = jnp.stack(self.function.system.generator(product, self.unit, list(x)))
        return rates * (self.h / self.unit) if self.function.growth.levels_off else rates

    def entering(self, outputs: State) -> State:
        """Turn the outputs at the step's start into parts. At the time 0 all but the first are 0."""
        return outputs * powers(self.start / self.unit, self._integrals)[:, None, None]

    def leaving(self) -> Inexact[Array, "outputs parts"]:
        """Return the matrix that turns the parts at the step's end into outputs."""
        return powers(self.unit / (self.start + self.h), self._integrals)[:, None] * self._unshift(self.h)

    def gain(self, elapsed: Array) -> Int[Array, "*times"]:
        """Return the power of two that undoing the shift leaves out."""
        return self.function.growth.taken_out(elapsed * self.shift)[1]

    def readout(self, t: Times, terms: int) -> Inexact[Array, "times outputs terms parts"]:
        """Return the weights that turn the terms into the outputs at the times t."""
        flip, is_first = self.function.flip(t), self.start == 0
        plain = powers((flip * t - self.start) / self.h, np.arange(terms))

        def weights(output: Output) -> Array:
            signed = flip[:, None] * plain if output.parities == (1,) else plain
            if not output.integrals:
                return signed
            # In the first step the division by t is exact, since the part starts at 0.
            lowered = jnp.pad(signed[:, : -output.integrals], [(0, 0), (output.integrals, 0)])
            divisor = jnp.where(is_first, 1, flip * t / self.unit)[:, None] ** output.integrals
            return jnp.where(is_first, lowered, signed / divisor)

        stacked = jnp.stack([weights(output) for output in self.function.outputs], axis=1)
        return stacked[..., None] * self._unshift(flip * t - self.start)[:, :, None]

    @property
    def _integrals(self) -> np.ndarray:
        return np.array([output.integrals for output in self.function.outputs])

    def _unshift(self, elapsed: Array) -> Inexact[Array, "*times parts parts"]:
        angle, parts = self.function.growth.taken_out(elapsed * self.shift)[0], len(self.function.outputs)
        if self.function.undo_shift is None:
            return jnp.broadcast_to(jnp.eye(parts, dtype=angle.dtype), (*angle.shape, parts, parts))
        return self.function.undo_shift(angle)


@dataclasses.dataclass(frozen=True)
class TaylorStepper(Stepper[Control]):
    norms: Norms
    is_value: bool  # it then keeps to the cap, and ends a ray that has overflowed

    @classmethod
    def of(cls, call: Call, norms: Norms, *, is_value: bool) -> "TaylorStepper":
        return cls(call, Itinerary.of(call.settings.function.flip(call.t) * call.t), norms, is_value)

    @property
    def state_axes(self) -> tuple[int, ...]:
        return (len(self.call.settings.function.outputs),)

    @property
    def is_direct(self) -> bool:
        return False

    def products(self, control: Control) -> Int[Array, ""]:
        system = self.call.settings.function.system
        assert system is not None
        return 2 * system.products * control.progress.total_length

    def goes_on(self, control: Control) -> Bool[Array, ""] | bool:
        return not self.is_value or self.products(control) <= self.call.settings.max_matvecs

    def next_step(self, cursor: Cursor, control: Control) -> Step:
        steps = self._schedule(self.itinerary.goal(cursor) - cursor.position).steps
        return self.itinerary.step(cursor, jnp.where(control.has_overflowed, 1, steps).astype(self.norms.alpha.dtype))

    def take(self, step: Step, x: Scaled, outputs: Scaled | None, control: Control) -> Taken[Control]:
        call, (system, terms, degree) = self.call, self._series(step)
        # A derivative in t is read from later terms, however small they are.
        progress = control.progress._replace(
            first_check=jnp.maximum(control.progress.first_check, 1 + call.t_order // 2)
        )
        source = system.entering(x.mantissa) * jnp.where(control.has_overflowed, np.float32(np.inf), 1)
        total, progress, kept = series.evaluate(
            terms, lambda y: system.generator(call.op.apply, y), source, progress, keep_terms=outputs is not None
        )
        if outputs is not None:
            assert kept is not None
            vectors = call.op.observe(kept).reshape(-1, len(x.exponent), call.op.observed_size)

            def read(slab: Slab, outputs: Scaled) -> Scaled:
                weights, gains = self._weights(slab, system, len(kept), progress.length)
                return Scaled(
                    slab.written(outputs.mantissa, slab.combine(weights, vectors)),
                    slab.written(outputs.exponent, gains[:, None] + slab.of_columns(x.exponent)),
                )

            outputs = over_window(call, step, _TIMES_PER_READ, read, outputs)
        state = normalised(contract("pq,qcn->pcn", system.leaving(), total), x.exponent + system.gain(system.h))
        may_end = self.is_value and not call.settings.normalizes
        has_overflowed = may_end & (step.after.position != 0) & jnp.all(~progress.alive | is_hopeless(state))
        return Taken(state, outputs, Control(progress, jnp.maximum(control.degree, degree), has_overflowed))

    def take_back(
        self, step: Step, x: Scaled | None, varied: Varied, after: Scaled, given: Scaled | None, gradient: Gradient
    ) -> tuple[Scaled, Gradient]:
        assert given is not None
        call, (system, terms, _), op = self.call, self._series(step), self.call.op
        if terms.tol is not None:  # nothing here stops early
            terms = terms._replace(degree=terms.degree + self.norms.overrun, tol=None)
        own, t = after.exponent + system.gain(system.h), call.t[step.window]
        gains = system.gain(jnp.where(step.reads, call.settings.function.flip(t) * t - step.start, 0))
        exponent = jnp.maximum(own, largest_read(call, step, given.exponent[step.window] + gains[:, None]))
        kept: Any = None
        if x is not None:
            gradient, source = gradient.making_room(x, exponent)
            fresh, generator = Progress.start(len(exponent)), lambda y: system.generator(op.apply, y)
            kept = series.evaluate(terms, generator, system.entering(source), fresh, keep_terms=True).terms

        def gather(slab: Slab, sums: Array) -> Array:
            weights, gains = self._weights(slab, system, len(terms.scales), terms.degree)
            shifts = slab.of_times(given.exponent) + gains[:, None] - slab.of_columns(exponent)
            return slab.spread(weights, ldexp(slab.of_times(given.mantissa), shifts[:, None, None, :, None]), sums)

        shape = len(terms.scales), *after.mantissa.shape[:2], op.observed_size
        zeros = jnp.zeros((shape[0] * shape[1], *shape[2:]), after.mantissa.dtype)
        bars = over_window(call, step, _TIMES_PER_READ, gather, zeros).reshape(shape)
        is_term = np.arange(len(bars))[:, None, None, None] <= 2 * terms.degree
        of_observer, bars = varied.unobserved(lambda: jnp.where(is_term, kept, 0), bars)
        total_bar = contract("pq,pcn->qcn", system.leaving(), ldexp(after.mantissa, (own - exponent)[:, None]))

        def pull_back(j: Array, y_bar: State) -> tuple[list[Array], State]:
            def product(parameters: list[Array], y: State) -> State:
                return system.generator(varied.build(parameters).apply_rolled, y)

            return jax.vjp(product, varied.parameters, y_bar if kept is None else kept[j])[1](y_bar)

        x_bar, parts = series.reverse(terms, lambda j: bars[j] + total_bar, pull_back, add(gradient.parts, of_observer))
        return normalised(system.entering(x_bar), exponent), gradient._replace(parts=parts)

    def _schedule(self, distance: Array) -> Schedule:
        reach = marching_reach(self.norms, jnp.abs(distance))
        return cheapest_split(self.call.settings, self.norms, reach, marched=True)

    def _series(self, step: Step) -> tuple[_System, Series, Int[Array, ""]]:
        """Return the step's system and its series, with the degree m that its schedule gave."""
        settings, norms, order = self.call.settings, self.norms, self.call.order
        before = Cursor(step.after.reached - step.reads.sum(dtype=jnp.int32), step.start, step.after.steps - 1)
        schedule, h = self._schedule(self.itinerary.goal(before) - step.start), step.end - step.start
        # A ray that is very short takes one step of some length, from which derivatives in t can be read.
        shortest = marching_reach(norms, jnp.zeros_like(step.length))
        is_lengthened = (h == 0) | ((step.start == 0) & (step.length < shortest))
        h = jnp.where(is_lengthened, shortest * jnp.where(h == 0, 1, jnp.sign(h)), h)
        extra = marching_degrees(settings) + self.call.t_order
        j = np.arange(series.term_count(settings, 2, extra - 1 + order * len(norms.alpha)))
        scales = jnp.asarray(1 / np.maximum(j, 1), norms.alpha.dtype)
        terms = series.planned_series(settings, norms, schedule, scales, jnp.ones_like(scales), 2, order)
        system = _System(settings.function, step.start, h, norms.shift)
        return system, terms._replace(degree=terms.degree + extra), schedule.degree

    def _weights(self, slab: Slab, system: _System, terms: int, degree: Array) -> tuple[Array, Int[Array, " slab"]]:
        """Return the weights of each part of each term, and the exponent that they leave out."""
        # A spare time stands at the start of the step, where its weights are finite.
        t = jnp.where(slab.counts, slab.of_times(self.call.t), system.start)
        weights = with_t_derivatives(lambda t: system.readout(t, terms), t, self.call.t_order)
        weights = jnp.where(np.arange(terms)[:, None] <= 2 * degree, weights, 0)
        gains = system.gain(system.function.flip(t) * t - system.start)
        return jnp.moveaxis(weights.reshape(*weights.shape[:3], -1), 3, 0), gains
