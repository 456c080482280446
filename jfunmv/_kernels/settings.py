"""The static choices of one call."""

import dataclasses

import numpy as np

from jfunmv._functions.base import Function

HIGHEST_CAP = 2**30 - 1  # counts are int32


@dataclasses.dataclass(frozen=True)
class Settings:
    function: Function
    precision: np.dtype
    tol: float
    methods: tuple[str, ...]  # the kernels to try, in turn
    m_max: int | None
    p_max: int
    max_matvecs: int
    from_plan: bool = False  # the user gave a plan, which is to blame if a bound fails
    plain: bool = False  # the last kernel is rarely needed, so it should be quick to compile rather than to run
