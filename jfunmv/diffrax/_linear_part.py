"""The ways in which `ETDRK4` applies functions of A: in a step, and between two."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import act, bare_report
from jfunmv._autodiff.sums import Certificate, certify, summed_outputs
from jfunmv._core.arrays import Block, all_finite, contract, powers, total, zeros_shaped_as
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import when
from jfunmv._core.records import record, static
from jfunmv._core.scaling import ldexp, peak_exponent
from jfunmv._dynamics.modal import RungeKuttaInModes
from jfunmv._dynamics.schemes import ADAPTIVE, DENSE_OUTPUT
from jfunmv._dynamics.stages import Rows, StagesByActions, through_stages
from jfunmv._functions.exponential import phis
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.linear import Diagonalisation
from jfunmv._operators.tracing import Traced
from jfunmv._operators.units import Balanced
from jfunmv._solve.choose import CHEBYSHEV, takes_solves
from jfunmv._solve.plan import prepare_for_steps

Vectors = Inexact[Array, "k columns n"]  # the bₖ of Σ θᵏ·φₖ(θhA)·bₖ, in A's modes if those are known

_DRIFT = 30  # the factor by which a step may differ from the one that a factorisation was made for
_SLACK = 1.001  # and by which it may exceed one that is certified: constant steps differ by rounding


class Prepared(NamedTuple):
    """The solver's state. diffrax's adjoint keeps many copies of it, so A itself stays in its term."""

    known: Known
    h: Float[Array, ""]  # the step for which a factorisation or a certificate was made
    eigenvalues: Inexact[Array, " modes"] | None = None  # of a diagonal, once its maps are checked
    certificate: Certificate | None = None  # for Chebyshev

    @classmethod
    def of(cls, settings: Settings, binding: Binding, h: Array, y: Block) -> "Prepared":
        A, (h, y) = binding.balanced(settings.tol, settings.by_modes), lax.stop_gradient((h, y))
        known = prepare_for_steps(settings, A, _shares_of(h), peak_exponent(y, initial=0))
        if settings.by_modes and binding.is_diagonalised:
            return cls(known, h, eigenvalues=ldexp(A.op.diagonalisation().values, A.exponent))
        if settings.series != CHEBYSHEV:
            return cls(known, h)
        # The first step makes its own, so that the code for it is compiled once.
        blank = jax.eval_shape(functools.partial(cls(known, h).certified, settings, dtype=y.dtype), A, h)
        return cls(known, jnp.full_like(h, jnp.nan), certificate=zeros_shaped_as(blank.certificate))

    def certified(self, settings: Settings, A: Balanced, h: Array, dtype: np.dtype) -> "Prepared":
        return self._replace(h=h, certificate=certify(settings, A.time(h, root=False), A.op, self.known, dtype))

    def renewed(self, settings: Settings, binding: Binding, h: Array, y: Block) -> "Prepared":
        """Bounds and modes serve any step. A certificate serves shorter ones, and a factorisation similar ones."""
        kept, binding, h, y = lax.stop_gradient((self, binding, h, y))
        if self.certificate is not None:
            A, ratio = binding.balanced(settings.tol), h / kept.h
            is_covered = (ratio >= 0) & (ratio <= _SLACK) & (self.certificate.code == Code.OK)
            return when(~is_covered, lambda kept: kept.certified(settings, A, h, y.dtype), kept)
        if takes_solves(settings):
            has_drifted = (h != 0) & (jnp.abs(jnp.log(h / kept.h)) > np.log(_DRIFT))
            return when(has_drifted, lambda _: Prepared.of(settings, binding, h, y), kept)
        return self


@record
class LinearPart:
    """The functions of A in a step of h, which is negative in backward time."""

    settings: Settings = static()
    A: Balanced
    h: Float[Array, ""]
    prepared: Prepared

    @property
    def plans_anew(self) -> bool:
        is_settled = self.prepared.eigenvalues is not None or self.prepared.certificate is not None
        return self.settings.series is not None and not is_settled

    def step(self, g: Traced, y: Block) -> tuple[tuple[Block, Block, Vectors, Rows], Result]:
        """Return the next state, its error, its dense output's vectors and the stages. g takes a share of the step."""
        if self.prepared.eigenvalues is not None:
            rows, met, report = self._step_in_modes(g, y)
        elif self.prepared.certificate is not None:
            rows, met, report = self._step_by_sums(g, y)
        else:
            rows, met, report = self._step_by_actions(g, y)
        vectors = contract("kj,jcn->kcn", jnp.asarray(DENSE_OUTPUT, self.h.dtype), met)
        return (rows[-2], rows[-1], vectors, jnp.stack([y, *rows[:-2]])), report

    def for_dense_output(self) -> "LinearPart":
        """A time early in the step needs a factorisation of its own."""
        known = self.prepared.known._replace(table=None) if takes_solves(self.settings) else self.prepared.known
        return dataclasses.replace(self, prepared=self.prepared._replace(known=known))

    def dense_output(self, vectors: Vectors, share: Float[Array, ""]) -> tuple[Block, Result]:
        """Return the state after that share of the step."""
        t, vectors = share * self.h, powers(share, np.arange(len(vectors)))[:, None, None] * vectors
        if self.prepared.eigenvalues is not None:
            functions = phis(t * self.prepared.eigenvalues, len(vectors) - 1)
            y = self._modes.from_modes(total(map(jnp.multiply, functions, vectors)))
        elif self.prepared.certificate is not None:
            y = self._summed(t, vectors)
        else:
            result = act(self.settings, t, self.A, vectors.reshape(-1, vectors.shape[-1]), self.prepared.known)
            y = total(block.reshape(vectors.shape)[k] for k, block in enumerate(result.value))
        return y, self._report_on(y)

    def _step_in_modes(self, g: Traced, y: Block) -> tuple[Any, Array, Result]:
        """Return the scheme's rows, the vectors that it met, and a report. So do the next two."""
        flow = RungeKuttaInModes.of(ADAPTIVE, self._modes, self.h)
        rows, (first, *forces) = flow.step(y, lambda node, x: g(jnp.asarray(node, self.h.dtype), x))
        return rows, jnp.stack([first, *(self.h * x for x in forces)]), self._report_on(rows[-2])

    def _step_by_sums(self, g: Traced, y: Block) -> tuple[Any, Array, Result]:
        """A row takes one sweep for each share of the step that it uses, so that of an early stage is short."""
        nodes, weights = (jnp.asarray(x, self.h.dtype) for x in ADAPTIVE)
        in_row, of_share = np.nonzero(ADAPTIVE.weights.any(axis=(0, 3)))
        needs_force = (np.diff(in_row, prepend=-1) > 0) & (in_row < len(nodes))

        def add_sweep(state: tuple[Array, ...], sweep: Any) -> tuple[tuple[Array, ...], None]:
            (met, stages), (i, share, is_new) = state, sweep
            met = lax.cond(is_new, lambda: met.at[i + 1].set(self.h * g(nodes[i], stages[i])), lambda: met)
            part = self._summed(_shares_of(self.h)[share], contract("jk,jcn->kcn", weights[:, i, share], met))
            return (met, stages.at[i + 1].add(part)), None

        first = tuple(jnp.zeros((count, *y.shape), y.dtype).at[0].set(y) for count in (len(weights), in_row[-1] + 2))
        met, stages = lax.scan(add_sweep, first, (in_row.astype(np.int32), of_share.astype(np.int32), needs_force))[0]
        return stages[1:], met, self._report_on(stages[-2])

    def _step_by_actions(self, g: Traced, y: Block) -> tuple[Any, Array, Result]:
        flow: Any = StagesByActions(self.settings, ADAPTIVE, self.A, _shares_of(self.h), self.prepared.known)
        report = bare_report()
        if self.settings.series is None and self.prepared.known.table is None:  # each action would square A again
            flow, report = flow.as_matrices(y.dtype, report)
        return through_stages(ADAPTIVE, flow, y, lambda *x: self.h * g(*x), report, y.dtype)

    @property
    def _modes(self) -> Diagonalisation:
        assert self.prepared.eigenvalues is not None
        return self.A.op.diagonalisation()._replace(values=self.prepared.eigenvalues)

    def _summed(self, t: Array, vectors: Array) -> Block:
        assert self.prepared.certificate is not None
        return summed_outputs(self.settings, self.A.time(t, root=False), self.A.op, vectors, self.prepared.certificate)

    def _report_on(self, y: Block) -> Result:
        certificate, survey = self.prepared.certificate, self.prepared.known.survey
        assert survey is not None
        code = survey.code if certificate is None else certificate.code
        code = jnp.where(code == Code.OK, first_of((~all_finite(y).all(), Code.OVERFLOW)), code)
        return dataclasses.replace(bare_report(), status=Status(code))


def _shares_of(h: Array) -> Array:
    return h * np.array(ADAPTIVE.shares, h.dtype)
