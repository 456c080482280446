"""One exponential Runge–Kutta step. Each vector takes one action, which gives all that the later stages need of it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import act, fitted, in_sequence
from jfunmv._core.arrays import Block, Times, all_finite, contract, matmul
from jfunmv._core.codes import Code, first_of
from jfunmv._dynamics.schemes import Scheme
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._operators.units import Balanced

Rows = Inexact[Array, "rows columns n"]  # the stages after the first, and then the scheme's outputs


class StagesByActions(NamedTuple):
    settings: Settings
    scheme: Scheme
    A: Balanced
    t: Times  # the scheme's shares of a step
    known: Known

    def contribution(self, j: Array, x: Block, before: Result) -> Result:
        """Return a result whose value is what vector j gives to the rows."""
        result = self._functions(x)
        return in_sequence(before, result, contract("stk,ktcn->scn", self._weights[j], result.value))

    def as_matrices(self, dtype: np.dtype, before: Result) -> tuple["StagesByMatrices", Result]:
        forming = self._functions(jnp.eye(self.A.op.size, dtype=dtype))
        matrices = contract("jstk,ktmn->jmsn", self._weights, forming.value)
        return StagesByMatrices(matrices.reshape(*matrices.shape[:2], -1)), in_sequence(before, forming)

    @property
    def _weights(self) -> Array:
        return jnp.asarray(self.scheme.weights, self.settings.precision)

    def _functions(self, x: Block) -> Result:
        """The times share their work, so one report speaks for all."""
        result = act(self.settings, self.t, self.A, x, self.known)
        status = Status(result.status._code.max())
        return Result(jnp.stack(result.value), status, *jax.tree.map(lambda x: x[0], (result.stats, result._bound)))


class StagesByMatrices(NamedTuple):
    matrices: Inexact[Array, "vectors n rows*n"]  # transposed, to act on rows

    def contribution(self, j: Array, x: Block, before: Result) -> Result:
        code = first_of((before.ok & ~all_finite(x).all(), Code.NONFINITE_INPUT)) + before.status._code
        parts = jnp.split(matmul(x, self.matrices[j]), self.matrices.shape[2] // self.matrices.shape[1], axis=1)
        return dataclasses.replace(before, value=jnp.stack(parts), status=Status(code))


def through_stages(
    scheme: Scheme,
    flow: StagesByActions | StagesByMatrices,
    y: Block,
    force: Callable[[Array, Block], Block],
    report: Result,
    result_dtype: np.dtype,
) -> tuple[Rows, Inexact[Array, "vectors columns n"], Result]:
    """Return the rows, the vectors, and the report with this step's work. force(node, stage) is h·g."""
    vectors, rows = scheme.weights.shape[:2]
    nodes = jnp.asarray(scheme.nodes, y.real.dtype)

    def add_vector(sums: tuple[Rows, Result], j: Array) -> tuple[tuple[Rows, Result], Block]:
        known, report = sums
        x = lax.cond(j == 0, lambda: y, lambda: force(nodes[j - 1], jnp.where(j == 1, y, known[j - 2])))
        result = flow.contribution(j, x, report)
        result = fitted(dataclasses.replace(result, value=(known + result.value,)), result_dtype)
        return (result.value[0], dataclasses.replace(result, value=None)), x

    # In a loop the actions share their compiled code.
    first, places = (jnp.zeros((rows, *y.shape), y.dtype), report), jnp.arange(vectors, dtype=jnp.int32)
    (known, report), met = lax.scan(add_vector, first, places, unroll=isinstance(flow, StagesByMatrices))
    return known, met, report
