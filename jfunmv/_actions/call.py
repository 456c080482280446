"""The last step of a public function: run its program, and hand over the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jfunmv._actions.failure import deliver
from jfunmv._actions.result import Result
from jfunmv._autodiff.transposition import transposable, unmarked
from jfunmv._core.stages import can_run_in_stages
from jfunmv._kernels.settings import Settings

Program = Callable[..., Result]


@dataclasses.dataclass(frozen=True)
class _Value:
    program: Program
    settings: Settings
    throw: bool

    def __call__(self, *given: PyTree) -> PyTree:
        return deliver(self.program(self.settings, *given), self.settings, self.throw).value


def perform(program: Program, settings: Settings, throw: bool, *arguments: Any, body: Program | None = None) -> Result:
    """Run program(settings, *arguments), with those in which it is linear marked as `Vectors`.

    An eager call runs the program's `body` instead, stage by stage.
    """
    given = unmarked(arguments)
    if body is not None and can_run_in_stages(given):
        with settings.in_force():
            result = body(settings, *given)
    else:
        result = program(settings, *given)
    result = deliver(result, settings, throw)
    return dataclasses.replace(result, value=transposable(result.value, _Value(program, settings, throw), arguments))
