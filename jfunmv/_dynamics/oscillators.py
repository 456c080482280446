"""The linear part of a step of `integrate`: y″ + Ay = 0 over h, with any Rayleigh damping, and the filter sinc(h√A)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._actions.failure import scaled
from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import act, bare_report, fitted, in_sequence
from jfunmv._core.arrays import Block, add, all_finite, matmul, one_or_nan
from jfunmv._core.codes import Code
from jfunmv._core.scaling import ldexp, magnitude
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._operators.units import Balanced


class OscillatorsByActions(NamedTuple):
    """Each use is an action, which takes what they all share as known. Its progress is the report so far."""

    settings: Settings
    h: Inexact[Array, ""]
    balanced: Balanced
    known: Known
    result_dtype: np.dtype

    def act(self, x: Block) -> Result:
        """The last of its blocks is the filter's."""
        result = act(self.settings, self.h, self.balanced, x, self.known)
        return dataclasses.replace(result, value=tuple(*result.value)) if self.is_damped else result

    @property
    def is_damped(self) -> bool:
        return self.balanced.op.function is not None

    def propagated(self, of_y: Sequence[Block], of_v: Sequence[Block]) -> tuple[list[Block], list[Block], Result]:
        """From an action's blocks, return what y and what y′ each give to (y, y′), and the further products."""
        if self.is_damped:
            return [of_y[0], of_y[2]], [of_v[1], of_v[3]], bare_report()
        pull, exponent = self.balanced.product(of_y[1])
        return [of_y[0], -ldexp(self.h, exponent) * pull], [self.h * of_v[1], of_v[0]], bare_report(len(pull))

    def filtered(self, x: Block, power: int, report: Result) -> tuple[Block, Result]:
        def once(carry: tuple[Block, Result], _: None) -> tuple[tuple[Block, Result], None]:
            result = self.act(carry[0])
            return (result.value[-1], in_sequence(carry[1], result)), None

        return lax.scan(once, (x, report), length=power)[0] if power else (x, report)

    def advanced(self, y: Block, v: Block, report: Result) -> tuple[Block, Block, Result]:
        result = self.act(jnp.concatenate([y, v]))
        by_y, by_v, more = self.propagated(*zip(*(jnp.split(part, 2) for part in result.value), strict=True))
        report = fitted(in_sequence(in_sequence(report, more), result, add(by_y, by_v)), self.result_dtype)
        y, v = report.value
        return y, v, dataclasses.replace(report, value=None)

    def matrices(self, identity: Block) -> Result:
        """Return a result whose value is the filter's matrix and the propagator."""
        result = self.act(identity)
        by_y, by_v, more = self.propagated(result.value, result.value)
        return in_sequence(more, result, (result.value[-1], jnp.block([by_y, by_v])))

    def report(self, report: Result) -> Result:
        return report


class _GoodSteps(NamedTuple):
    """The steps for which each column of (y, y′) has been good, as it was given and as it was moved."""

    given: Int[Array, " columns"]
    moved: Int[Array, " columns"]
    steps: Int[Array, ""]


class OscillatorsByMatrices(NamedTuple):
    """One action on the identity gives the matrices of all steps."""

    sinc: Inexact[Array, "n n"]
    propagator: Inexact[Array, "2n 2n"]  # of (y, y′); both are transposed, to act on rows
    forming: Result
    result_dtype: np.dtype

    @classmethod
    def of(cls, actions: Any, before: Result, y: Block) -> tuple["OscillatorsByMatrices", _GoodSteps]:
        """Form the matrices. Also return the progress before the first step, for columns like y."""
        result, never = actions.matrices(jnp.eye(y.shape[1], dtype=y.dtype)), jnp.zeros(len(y), jnp.int32)
        sinc, propagator = result.value
        flow = cls(sinc, propagator, in_sequence(before, result), actions.result_dtype)
        return flow, _GoodSteps(never, never, jnp.int32(0))

    def filtered(self, x: Block, power: int, good: _GoodSteps) -> tuple[Block, _GoodSteps]:
        for _ in range(power):
            x = matmul(x, self.sinc)
        return x, good

    def advanced(self, y: Block, v: Block, good: _GoodSteps) -> tuple[Block, Block, _GoodSteps]:
        given = jnp.concatenate([y, v], axis=1)
        moved = matmul(given, self.propagator)
        fits = magnitude(moved) <= float(jnp.finfo(self.result_dtype).max)
        are_good = all_finite(jnp.stack([given, one_or_nan(fits)]))
        good = _GoodSteps(good.given + are_good[0], good.moved + are_good[1], good.steps + 1)
        y, v = jnp.split(scaled(moved, one_or_nan(are_good[1][:, None])), 2, axis=1)
        return y, v, good

    def report(self, good: _GoodSteps) -> Result:
        given, moved = (part.min(initial=good.steps) for part in (good.given, good.moved))
        code = jnp.where(moved < given, Code.OVERFLOW, jnp.where(given < good.steps, Code.NONFINITE_INPUT, Code.OK))
        code = jnp.where(self.forming.ok, code.astype(jnp.int32), self.forming.status._code)
        return dataclasses.replace(self.forming, status=Status(code))
