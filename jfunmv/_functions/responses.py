"""The solutions of y′ + xy = s(t) and of y″ + (α + βx)y′ + xy = s(t), as functions of the eigenvalue x.

s is linear between samples, so each is exact: a recurrence over the samples, and then a part of a step.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Times, all_finite, total, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._functions.base import Samples
from jfunmv._functions.exponential import phis
from jfunmv._functions.oscillator import responses
from jfunmv._functions.sampled import Sampled


class Signal(NamedTuple):
    values: Inexact[Array, " samples"]
    dt: Float[Array, ""]
    last: Int[Array, ""]  # the sample from which s stays as it is

    def locate(self, t: Times) -> Int[Array, " times"]:
        """The sample that begins each time's piece. A time that rounding has put just before one counts as at it."""
        place = lax.stop_gradient(t.real / self.dt) * (1 + 4 * unit_roundoff(t.dtype))
        return jnp.clip(jnp.floor(place), 0, self.last).astype(jnp.int32)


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
    """Of first order if it has no damping."""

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

    @property
    def code(self) -> Int[Array, ""]:
        arrays = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self)])
        return first_of((~all_finite(arrays), Code.NONFINITE_INPUT))


class Response(_OfEquation):
    """The state at each time."""

    drive: Drive

    @property
    def outputs(self) -> int:
        return self.equation.order

    @property
    def code(self) -> Int[Array, ""]:
        signal = self.drive.signal
        return super().code if signal is None else jnp.where(signal.dt <= 0, Code.DT_NOT_POSITIVE, super().code)

    def rates(self, x: Array) -> Array:
        return jnp.stack(self.equation.roots(x) + [jnp.zeros_like(x)] * (self.drive.signal is not None))

    def sample(self, t: Times, x: Array) -> Samples:
        start, signal = self.drive
        if signal is None:
            step = self.equation.step(t[:, None], x)
            return step.moved(step.flow, start, 0, 0).swapaxes(0, 1)
        piece, slopes = signal.locate(t), jnp.diff(signal.values, append=signal.values[-1:]) / signal.dt
        lengths = jnp.append(t - piece * signal.dt, jnp.where(signal.last > 0, signal.dt, 0))
        steps = self.equation.step(lengths[:, None], x)
        whole, part = (jax.tree.map(lambda x, rows=rows: x[rows], steps) for rows in (-1, slice(-1)))

        def advance(state: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            return state + whole.moved(whole.change, state, *line), state

        first = jnp.broadcast_to(start[:, None], (len(start), len(x))).astype(jnp.result_type(t, slopes))
        states = lax.scan(advance, first, (signal.values, slopes))[1][piece].swapaxes(0, 1)
        level, slope = signal.values[piece], jnp.where(t.real < 0, 0, slopes[piece])
        return part.moved(part.flow, states, level[:, None], slope[:, None]).swapaxes(0, 1)


class Propagator(_OfEquation):
    """The four entries of an oscillator's flow, by rows, and then sinc(t√x)."""

    outputs: ClassVar[int] = 5

    def rates(self, x: Array) -> Array:
        return jnp.stack([*self.equation.roots(x), jnp.sqrt(-x), -jnp.sqrt(-x)])

    def sample(self, t: Times, x: Array) -> Samples:
        flow = self.equation.step(t[:, None], x).flow
        sinc = responses(jnp.zeros_like(flow[0][0]), t[:, None] * (t[:, None] * x)).impulse
        return jnp.stack([*flow[0], *flow[1], sinc], axis=1)
