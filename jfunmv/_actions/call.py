"""The last step of a public function: run its program, and hand over the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jfunmv._actions.failure import deliver
from jfunmv._actions.result import Result, Stats
from jfunmv._actions.run import saturating_sum
from jfunmv._autodiff.transposition import transposable, unmarked
from jfunmv._core.arrays import is_traced
from jfunmv._core.errors import gravest
from jfunmv._kernels.settings import Settings
from jfunmv._solve.choose import after_failure

Program = Callable[..., Result]


@dataclasses.dataclass(frozen=True)
class _Value:
    program: Program
    settings: Settings
    throw: bool

    def __call__(self, *given: PyTree) -> PyTree:
        return deliver(self.program(self.settings, *given), self.settings, self.throw).value


def perform(program: Program, settings: Settings, throw: bool, *arguments: Any) -> Result:
    """Run program(settings, *arguments), with those in which it is linear marked as `Vectors`.

    A program holds one kernel. If it has run and failed, and another may succeed, a second program is tried.
    """
    given = unmarked(arguments)
    result = program(settings, *given)
    if not is_traced(result.status) and (changes := after_failure(settings, gravest(result.status._code))):
        settings = dataclasses.replace(settings, **changes)
        result = _after(result.stats, program(settings, *given))
    result = deliver(result, settings, throw)
    return dataclasses.replace(result, value=transposable(result.value, _Value(program, settings, throw), arguments))


def _after(wasted: Stats, result: Result) -> Result:
    spent = saturating_sum(result.stats.plan_matvecs, saturating_sum(wasted.plan_matvecs, wasted.matvecs))
    return dataclasses.replace(result, stats=dataclasses.replace(result.stats, plan_matvecs=spent))
