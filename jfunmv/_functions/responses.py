"""The solutions of y′ + xy = s(t) and of y″ + (α + βx)y′ + xy = s(t), as functions of the eigenvalue x.

s is linear or constant between samples, so each is exact: a recurrence over the samples, and then a part of a step.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Times, total
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import in_slabs
from jfunmv._functions.base import Samples
from jfunmv._functions.exponential import phis
from jfunmv._functions.oscillator import responses
from jfunmv._functions.sampled import Sampled
from jfunmv._functions.signal import Signal, vanishes

_STATES_AT_ONCE = 2**24  # samples times eigenvalues
_STEPS_AT_ONCE = 2  # in an iteration, which spares XLA a copy of the state


class Drive(NamedTuple):
    start: Float[Array, " order"]  # y, and y′ if there is one, at the time 0
    signal: Signal | None


class Step(NamedTuple):
    """What a length of time does to each member of the state. The innermost lists run over the members before."""

    flow: list[list[Array]]
    change: list[list[Array]]  # the flow less the identity, which a recurrence of short steps needs
    by_level: list[Array]  # of s
    by_slope: list[Array]

    def moved(self, matrix: list[list[Array]], state: Array, level: Array | int, slope: Array | int) -> Array:
        rows = zip(matrix, self.by_level, self.by_slope, strict=True)
        return jnp.stack([total(map(jnp.multiply, row, state)) + (a * level + b * slope) for row, a, b in rows])


class Equation(NamedTuple):
    """The scalar equation of one mode. It is of first order if it has no damping."""

    damping: tuple[Array, ...] | None  # α and β

    @property
    def order(self) -> int:
        return 1 if self.damping is None else 2

    def step(self, h: Array, x: Array) -> Step:
        if self.damping is None:
            w = -h * x
            flow, first, second = phis(w, 2)
            return Step([[flow]], [[w * first]], [h * first], [h * h * second])
        p, q = h * (self.damping[0] + self.damping[1] * x) / 2, h * (h * x)
        mean, impulse, step, ramp = responses(p, q)
        push, pull = h * impulse, -(h * x) * impulse
        return Step(
            [[mean + p * impulse, push], [pull, mean - p * impulse]],
            [[-q * step, push], [pull, -q * step - 2 * p * impulse]],
            [h * h * step, push],
            [h * h * h * ramp, h * h * step],
        )

    def shift_at(self, s: Array) -> Array:
        """Return the σ for which the Laplace transform at the rate s is a multiple of 1/(x + σ)."""
        if self.damping is None:
            return s
        alpha, beta = map(jnp.abs, self.damping)
        return (s + alpha) / (1 / s + beta)

    def roots(self, x: Array) -> list[Array]:
        """Return the w for which exp(tw) is a free solution, at complex x."""
        if self.damping is None:
            return [-x]
        p = (self.damping[0] + self.damping[1] * x) / 2
        half = jnp.sqrt(p * p - x)
        large = -p - jnp.where((p.conj() * half).real < 0, -half, half)
        return [large, x / jnp.where(large == 0, 1, large)]


class _OfEquation(Sampled):
    equation: Equation
    is_entire: ClassVar[bool] = True

    @abc.abstractmethod
    def sample(self, t: Times, x: Array) -> Samples: ...

    def rates(self, x: Array) -> Array:
        return jnp.stack(self.equation.roots(x))

    def time_scale(self, t: Times) -> Float[Array, " times"]:
        """Return a length of time that is typical of all that shapes the solution at t."""
        return jnp.abs(t)

    @property
    def code(self) -> Int[Array, ""]:
        return first_of((~self.has_finite_arrays, Code.NONFINITE_INPUT))


class Response(_OfEquation):
    """The solution of a driven equation at each time, as a function of the eigenvalue."""

    drive: Drive

    @property
    def outputs(self) -> int:
        return self.equation.order

    @property
    def code(self) -> Int[Array, ""]:
        signal = self.drive.signal
        return (
            super().code if signal is None else jnp.where(jnp.any(signal.dt <= 0), Code.DT_NOT_POSITIVE, super().code)
        )

    def rates(self, x: Array) -> Array:
        return jnp.stack(self.equation.roots(x) + [jnp.zeros_like(x)] * (self.drive.signal is not None))

    def time_scale(self, t: Times) -> Float[Array, " times"]:
        """A signal has a kink at each sample. Return the geometric mean of the times since the first and the last."""
        signal, whole = self.drive.signal, jnp.abs(t)
        if signal is None:
            return whole
        end = signal.times[signal.last]
        return jnp.sqrt(whole) * jnp.sqrt(
            jnp.minimum(whole, jnp.maximum(end / jnp.maximum(signal.last, 1), whole - end))
        )

    def sample(self, t: Times, x: Array) -> Samples:
        start, signal = self.drive
        if signal is None:
            step = self.equation.step(t[:, None], x)
            return step.moved(step.flow, start, 0, 0).swapaxes(0, 1)
        # One evaluation serves both kinds of step, since each takes long to compile.
        piece, remainder = signal.locate(t)
        steps = self.equation.step(jnp.append(remainder, signal.lengths)[:, None], x)
        part, whole = (
            jax.tree.map(lambda x, rows=rows: x[rows], steps) for rows in (slice(len(t)), slice(len(t), None))
        )
        return self._further(part, t, piece, self._states(whole, t)[piece])

    def at_eigenvalues(self, t: Times, x: Array) -> Samples:
        """Beside no products the last parts of a step are most of the work, so they are skipped if all are empty."""
        signal = self.drive.signal
        if signal is None:
            return self.sample(t, x)
        piece, remainder = signal.locate(t)

        def at(x: Array) -> Samples:
            states = self._states(self.equation.step(signal.lengths[:, None], x), t, _STEPS_AT_ONCE)
            states = states.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)

            def between_samples() -> Samples:
                return self._further(self.equation.step(remainder[:, None], x), t, piece, states)

            return lax.cond(vanishes(remainder), lambda: states, between_samples)

        most = _STATES_AT_ONCE // len(signal.values) + 1
        return at(x) if len(x) <= most else in_slabs(jax.checkpoint(lambda x: at(x).T), x, most).T

    def _states(self, whole: Step, t: Times, unroll: int = 1) -> Inexact[Array, "samples order points"]:
        """Return the state at each sample. The steps have a row for each piece, or one for all."""
        (start, signal), like = self.drive, whole.flow[0][0]
        assert signal is not None

        def advance(state: Array, line: tuple[Array, Array, Step | None]) -> tuple[Array, Array]:
            level, slope, own = line
            step = own or jax.tree.map(lambda x: x[0], whole)
            return state + step.moved(step.change, state, level, slope), state

        first = jnp.broadcast_to(start[:, None], (len(start), like.shape[1])).astype(
            jnp.result_type(t, like, signal.slopes)
        )
        return lax.scan(
            advance, first, (signal.values, signal.slopes, None if signal.is_regular else whole), unroll=unroll
        )[1]

    def _further(self, part: Step, t: Times, piece: Array, states: Samples) -> Samples:
        signal = self.drive.signal
        assert signal is not None
        level, slope = signal.line(t, piece)
        return part.moved(part.flow, states.swapaxes(0, 1), level[:, None], slope[:, None]).swapaxes(0, 1)


class Propagator(_OfEquation):
    """The four entries of an oscillator's flow, by rows, and then sinc(t√x), or 0 if no filter needs that."""

    filters: bool = eqx.field(static=True, default=True)
    outputs: ClassVar[int] = 5

    def rates(self, x: Array) -> Array:
        return jnp.stack([*self.equation.roots(x), jnp.sqrt(-x), -jnp.sqrt(-x)])

    def sample(self, t: Times, x: Array) -> Samples:
        flow = self.equation.step(t[:, None], x).flow
        zeros = jnp.zeros_like(flow[0][0])
        sinc = responses(zeros, t[:, None] * (t[:, None] * x)).impulse if self.filters else zeros
        return jnp.stack([*flow[0], *flow[1], sinc], axis=1)
