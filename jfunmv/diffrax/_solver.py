"""What the two solvers share: their keywords, and how a step that was not delivered goes back to diffrax."""

import dataclasses
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jfunmv._actions.failure import deliver, scaled
from jfunmv._actions.keywords import Keywords, settle
from jfunmv._actions.result import Result
from jfunmv._core.arrays import Block, one_or_nan
from jfunmv._core.codes import Code
from jfunmv._core.messages import static_flag
from jfunmv._functions.base import Function
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._solve.choose import for_steps_of_any_length
from jfunmv.diffrax._dense_output import DenseOutput
from jfunmv.diffrax._terms import AnyTerm, like_state

_FIRST_FAULT_OF_A = Code.INEXACT_SOLVE  # from this code on, a shorter step would fail too


class AbstractExponentialSolver(diffrax.AbstractAdaptiveSolver):
    tol: float | str | None = eqx.field(static=True, default=None, kw_only=True)
    method: str = eqx.field(static=True, default="auto", kw_only=True)
    max_matvecs: int | None = eqx.field(static=True, default=None, kw_only=True)
    throw: bool = eqx.field(static=True, default=False, kw_only=True)

    term_structure: ClassVar = AnyTerm
    interpolation_cls: ClassVar = DenseOutput

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def _settings(self, function: Function, binding: Binding) -> Settings:
        keywords: dict[str, Any] = {"tol": self.tol, "method": self.method, "throw": False}
        keywords |= {} if self.max_matvecs is None else {"max_matvecs": self.max_matvecs}
        settings = settle(function, binding, keywords, Keywords)[0]
        return dataclasses.replace(settings, **for_steps_of_any_length(settings, binding))

    def _for_diffrax(
        self, settings: Settings, binding: Binding, y0: PyTree, y1: Block, error: Block, report: Result
    ) -> tuple[PyTree, PyTree, diffrax.RESULTS]:
        """Return a step's state, its error estimate and its result, given the size of each entry's error.

        An infinite error has a failed step taken again, shorter. diffrax heeds the result only of a step that it keeps,
        so one that no shorter step can mend claims to have no error.
        """
        y1 = scaled(y1, one_or_nan(report.ok))
        if static_flag("throw", self.throw):
            y1 = deliver(dataclasses.replace(report, value=y1), settings, throw=True).value
        instead = jnp.where(report.status._code >= _FIRST_FAULT_OF_A, 0, jnp.inf)
        # diffrax would make NaN of a complex ∞.
        sizes = jnp.where(report.ok, error, instead)
        errors = jax.tree.map(lambda size, y: size.astype(y.real.dtype), binding.space.unflatten(sizes), y0)
        result = diffrax.RESULTS.where(report.ok, diffrax.RESULTS.successful, diffrax.RESULTS.nonfinite)
        return like_state(binding.unflatten(y1), y0), errors, result
