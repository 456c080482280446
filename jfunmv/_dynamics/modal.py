"""The steps of `evolve` and `integrate` for an A whose modes are given. Their tables multiply each mode by itself."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfunmv._actions.result import Method, Result, Status
from jfunmv._actions.run import bare_report
from jfunmv._core import shards
from jfunmv._core.arrays import Block, all_finite, contract, peak_size, real_dtype, total
from jfunmv._core.codes import Code, first_of
from jfunmv._core.scaling import ldexp, magnitude, peak_exponent
from jfunmv._dynamics.schemes import Scheme
from jfunmv._functions.exponential import phis
from jfunmv._functions.responses import Equation, Propagator
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import survey, unless_alike
from jfunmv._operators.linear import Diagonalisation
from jfunmv._operators.units import Balanced

Peaks = Float[Array, "columns n"]  # the largest finite size that each entry of the state has had


class OverflowWatch(NamedTuple):
    """No step checks its result. NaN stays in the state, and its peaks tell at the end where that came from."""

    code: Array  # of the input
    gain: Float[Array, ""]  # the most by which a step multiplies a mode
    result_dtype: np.dtype

    @classmethod
    def of(cls, code: Array, tables: Array, result_dtype: np.dtype) -> "OverflowWatch":
        return cls(code, shards.greatest(peak_size(lax.stop_gradient(tables).ravel())), result_dtype)

    @staticmethod
    def after(peaks: Peaks | int, x: Block) -> Peaks:
        sizes = magnitude(lax.stop_gradient(x))
        return jnp.maximum(peaks, jnp.where(sizes < jnp.inf, sizes, 0))

    def report(self, peaks: Peaks, last: Block) -> Result:
        peak, has_failed = shards.greatest(peaks.max(initial=0)), ~all_finite(last).all()
        is_near_the_end = ~(peak * self.gain * last.shape[-1] < jnp.finfo(peak.dtype).max)
        overflows = (has_failed & is_near_the_end) | (peak > float(jnp.finfo(self.result_dtype).max))
        code = first_of((overflows, Code.OVERFLOW), (has_failed, Code.NONFINITE_INPUT))
        report = bare_report(1)
        stats = dataclasses.replace(report.stats, method=Method(jnp.int32(Method.words.index("dense"))))
        return dataclasses.replace(report, status=Status(jnp.where(self.code == Code.OK, code, self.code)), stats=stats)


def enter_modes(settings: Settings, A: Balanced, y: Block, *scalars: Array) -> tuple[Diagonalisation, Array]:
    """Return the modes, in the user's units, and the code of the input."""
    modes = A.op.diagonalisation()
    code = survey(settings.function, lax.stop_gradient(A.op), peak_exponent(y, initial=0)).code
    code = jnp.maximum(code, first_of((~all_finite(jnp.stack(scalars)), Code.NONFINITE_INPUT)))
    return modes._replace(values=ldexp(modes.values, A.exponent)), jnp.maximum(code, unless_alike(scalars))


class RungeKuttaInModes(NamedTuple):
    """A Runge–Kutta scheme for y′ = Ly + g, as tables over the modes of L."""

    scheme: Scheme
    modes: Diagonalisation  # of L
    tables: Inexact[Array, "vectors rows modes"]

    @classmethod
    def of(cls, scheme: Scheme, modes: Diagonalisation, h: Array) -> "RungeKuttaInModes":
        real = real_dtype(modes.values.dtype)
        functions = phis(h * np.array(scheme.shares, real)[:, None] * modes.values, scheme.highest)
        factors = jnp.where(np.arange(len(scheme.weights)) > 0, h, 1)[:, None, None, None]
        return cls(
            scheme, modes, contract("jstk,ktm->jsm", scheme.weights.astype(real) * factors, jnp.stack(functions))
        )

    def step(self, y: Block, g: Callable[[float, Block], Block]) -> tuple[list[Block], list[Block]]:
        """Return the later stages and then the outputs; and the coordinates of y and of each g(node, stage)."""
        vectors, is_used = [self.modes.to_modes(y)], np.asarray(self.scheme.weights.any(axis=(2, 3)))

        def row(i: int) -> Block:
            return self.modes.from_modes(total(self.tables[j, i] * vectors[j] for j in np.flatnonzero(is_used[:, i])))

        rows: list[Block] = []
        for i, node in enumerate(self.scheme.nodes):
            vectors.append(self.modes.to_modes(g(node, rows[-1] if rows else y)))
            rows.append(row(i))
        return rows + [row(i) for i in range(len(rows), is_used.shape[1])], vectors


class OscillatorsInModes(NamedTuple):
    """The linear part of a step of `integrate`, as tables. Its progress is the peaks, and the last state."""

    modes: Diagonalisation
    tables: Inexact[Array, "5 modes"]  # the outputs of a `Propagator`
    watch: OverflowWatch

    @classmethod
    def of(
        cls, settings: Settings, equation: Equation, A: Balanced, h: Array, y: Block, result_dtype: np.dtype
    ) -> tuple["OscillatorsInModes", tuple[Peaks, Block]]:
        modes, code = enter_modes(settings, A, y, h, *(equation.damping or ()))
        (tables,) = Propagator(equation).sample(h[None], modes.values)
        return cls(modes, tables, OverflowWatch.of(code, tables, result_dtype)), (
            OverflowWatch.after(0, y),
            lax.stop_gradient(y),
        )

    def filtered(self, x: Block, power: int, progress: tuple[Peaks, Block]) -> tuple[Block, tuple[Peaks, Block]]:
        return self.modes.from_modes(self.tables[-1] ** power * self.modes.to_modes(x)) if power else x, progress

    def advanced(self, y: Block, v: Block, progress: tuple[Peaks, Block]) -> tuple[Block, Block, tuple[Peaks, Block]]:
        of_y, of_v = self.modes.to_modes(y), self.modes.to_modes(v)
        y, v = (self.modes.from_modes(self.tables[row] * of_y + self.tables[row + 1] * of_v) for row in (0, 2))
        return y, v, (OverflowWatch.after(OverflowWatch.after(progress[0], y), v), lax.stop_gradient(y))

    def report(self, progress: tuple[Peaks, Block]) -> Result:
        return self.watch.report(*progress)
