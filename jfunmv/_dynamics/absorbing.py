"""The exact flow of y″ + γy′ + Ay = 0 where γ is no function of A, as in an absorbing layer.

It is the exponential of the first-order system in (y, y′/ω). With ω near A's highest frequency, both halves of the
state and of the system are of one size.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import act, bare_report, fitted, in_sequence
from jfunmv._core.arrays import Block, one_or_nan
from jfunmv._core.scaling import NOTHING, exponent_of, magnitude, peak_exponent, power_of_two
from jfunmv._dynamics.oscillators import OscillatorsByActions
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import survey
from jfunmv._operators.operator import as_operator
from jfunmv._operators.units import Balanced
from jfunmv._solve.choose import for_damped_system
from jfunmv._solve.plan import prepare_for_many


class DampedSystem(NamedTuple):
    settings: Settings
    h: Inexact[Array, ""]
    balanced: Balanced
    known: Known
    frequency: Float[Array, ""]  # ω

    @classmethod
    def of(
        cls,
        settings: Settings,
        h: Array,
        A: Balanced,
        gamma: Block,
        size: Int[Array, ""],
        as_matrix: bool,
        beta: Array | None = None,
    ) -> tuple["DampedSystem", Result]:
        """Also report on the work so far, and on A, whose mass and declarations the system's own checks cannot see.

        The damping is γ + βA. γ has one row, or one for each column. In that case all the columns are one state.
        """
        surveyed, exponent = survey(settings.function, lax.stop_gradient(A.op), size), _frequency_exponent(A, h)
        frequency, gain = power_of_two(exponent, h.dtype), power_of_two(A.exponent - exponent, h.dtype)

        def rate(state: Array) -> Array:
            y, u = state
            return jnp.stack(
                [frequency * u, -gain * A.apply(y if beta is None else y + beta * frequency * u) - gamma * u]
            )

        binding, _ = as_operator(rate)._bind(jnp.zeros((2, *gamma.shape), gamma.dtype))
        settings = dataclasses.replace(settings, **for_damped_system(settings, binding.core.size, as_matrix))
        balanced, report = binding.balanced(settings.tol), bare_report(0, A.products + surveyed.products + 1)
        report = dataclasses.replace(report, status=Status(surveyed.code))
        known, spent = prepare_for_many(settings, None, balanced, None, size)
        system = cls(settings, h * one_or_nan(report.ok), balanced, known, frequency)
        return system, in_sequence(report, bare_report(0, spent))

    def moved(self, y: Block, v: Block) -> Result:
        states = jnp.concatenate([x.reshape(-1, self.balanced.op.size // 2) for x in (y, v / self.frequency)], axis=1)
        result = act(self.settings, self.h, self.balanced, states, self.known)
        y, u = (half.reshape(y.shape) for half in jnp.split(result.value[0], 2, axis=1))
        return dataclasses.replace(result, value=(y, self.frequency * u))


def _frequency_exponent(A: Balanced, h: Array) -> Int[Array, ""]:
    """Return log₂ ω. That is at least 1/h, or else y′/ω would swamp the y of a nearly free mass."""
    image, exponent = lax.stop_gradient(A.product(A.op.probe()))
    of_operator, of_step = (peak_exponent(image) + exponent[0, 0]) >> 1, exponent_of(magnitude(h))
    return jnp.maximum(of_operator, jnp.where(of_step == NOTHING, 0, -of_step))


class OscillatorsByDampedSystem(NamedTuple):
    """The linear part of a step of `integrate`. Only a filter takes actions of A itself."""

    system: DampedSystem
    filter: OscillatorsByActions | None
    result_dtype: np.dtype

    def filtered(self, x: Block, power: int, report: Result) -> tuple[Block, Result]:
        return (x, report) if self.filter is None else self.filter.filtered(x, power, report)

    def advanced(self, y: Block, v: Block, report: Result) -> tuple[Block, Block, Result]:
        result = self.system.moved(y, v)
        report = fitted(in_sequence(report, result, result.value), self.result_dtype)
        y, v = report.value
        return y, v, dataclasses.replace(report, value=None)

    def matrices(self, identity: Block) -> Result:
        zeros = jnp.zeros_like(identity)
        result = self.system.moved(jnp.concatenate([identity, zeros]), jnp.concatenate([zeros, identity]))
        sinc, report = self.filtered(identity, 1, bare_report())
        return in_sequence(report, result, (sinc, jnp.concatenate(result.value, axis=1)))

    def report(self, report: Result) -> Result:
        return report
