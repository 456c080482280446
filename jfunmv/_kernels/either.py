"""The one choice that a program makes as it runs: between two kernels, before any work."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Block, zeros_like, zeros_shaped_as
from jfunmv._core.lanes import in_any_lane, in_lanes_where
from jfunmv._core.scaling import Scaled
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Varied

T = TypeVar("T")


class _Chosen(NamedTuple):
    is_first: Bool[Array, ""]
    shared: tuple[Any, Any]  # each kernel's residuals; zeros for the one that did not run


@dataclasses.dataclass(frozen=True)
class Either(Kernel):
    """All lanes of a vmap take one kernel: the first, if it suits them all. The first must hand on no vectors."""

    first: Kernel
    second: Kernel
    suits_first: Callable[[Call, Survey], tuple[Bool[Array, ""], int]]  # it also returns the products that it spent

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.second.name

    @property
    def uses_complex(self) -> bool:  # type: ignore[override]
        return self.first.uses_complex or self.second.uses_complex

    @property
    def keeps_signs(self) -> bool:  # type: ignore[override]
        return self.first.keeps_signs and self.second.keeps_signs

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        suits, spent = self.suits_first(call, survey)
        is_first = ~in_any_lane(~suits)
        runs = [jax.jit(functools.partial(kernel.solve, certify=certify)) for kernel in (self.first, self.second)]
        blanks = [jax.eval_shape(run, call, survey, known).residuals for run in runs]

        def by(place: int) -> Solution:
            solution = runs[place](call, survey, known)
            both = [solution.residuals if i == place else zeros_shaped_as(blank) for i, blank in enumerate(blanks)]
            residuals = Residuals(_Chosen(is_first, (both[0].shared, both[1].shared)), both[1].vectors)
            work = solution.work._replace(planning=solution.work.planning + spent)
            return solution._replace(work=work, residuals=residuals if certify else Residuals(None))

        return lax.cond(is_first, functools.partial(by, 0), functools.partial(by, 1))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        return self._as_chosen(
            call, residuals, call.zero_outputs(), lambda kernel, call, own: kernel.apply(call, own, table)
        )

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        def adjoint(kernel: Kernel, call: Call, own: Residuals) -> tuple[list[Array], Block]:
            return kernel.adjoint(call, varied, cotangent, own, table, is_first=is_first)

        return self._as_chosen(call, residuals, zeros_like((varied.parameters, call.B.mantissa)), adjoint)

    def _as_chosen(self, call: Call, residuals: Residuals, result: T, run: Callable[[Kernel, Call, Residuals], T]) -> T:
        (is_first, shared), vectors = residuals
        for kernel, is_chosen, own in zip((self.first, self.second), (is_first, ~is_first), shared, strict=True):
            # Under vmap a lane that has not chosen the kernel may still take part: t = 0 keeps it brief.
            brief = call.but(t=jnp.where(is_chosen, call.t, 0))
            result = in_lanes_where(is_chosen, functools.partial(run, kernel, brief, Residuals(own, vectors)), result)
        return result
