"""The static choices of one call."""

import dataclasses

from jfunmv._core.functions import Function

HIGHEST_CAP = 2**30 - 1  # counts are int32


@dataclasses.dataclass(frozen=True)
class Settings:
    function: Function
    tol: float
    method: str  # "auto" only where Chebyshev is possible; otherwise it has become "taylor"
    m_max: int
    p_max: int
    max_matvecs: int
    from_plan: bool = False  # the user gave a plan, which is to blame if a bound fails

    @property
    def may_use_taylor(self) -> bool:
        return self.method != "chebyshev"

    @property
    def may_use_chebyshev(self) -> bool:
        return self.method != "taylor"
