"""The table of functions. All that the other layers know of one is its row here."""

import dataclasses
import enum
import math
from typing import NamedTuple

import numpy as np


class Family(enum.Enum):
    SINE = "cos and sin, or cosh and sinh"
    SINC = "cos and sinc, or cosh and sinch"
    EXP = "exp alone"
    FORCED = "velocity and position of y″ + Ay = b, from rest"


class Series(NamedTuple):
    """The series t^offset · Σ ±(tX)^i / (i + offset + cardinal)!, over i of the given parities."""

    parities: tuple[int, ...]
    cardinal: int = 0
    offset: int = 0


_SERIES = {
    Family.SINE: (Series((0,)), Series((1,))),
    Family.SINC: (Series((0,)), Series((0,), cardinal=1)),
    Family.EXP: (Series((0, 1)),),
    Family.FORCED: (Series((0,), offset=1), Series((0,), offset=2)),
}


@dataclasses.dataclass(frozen=True)
class Function:
    """One or two functions of tX, where X is A or √A."""

    name: str
    family: Family
    sign: int  # the paper's (−1)^k₀: −1 if trigonometric, +1 if hyperbolic
    root: bool = False  # the paper's σ = 1/2

    @property
    def shifts(self) -> bool:
        """Whether a shift of A can be undone. These are also the functions with odd terms."""
        return self.family in (Family.SINE, Family.EXP)

    @property
    def stride(self) -> int:
        """The products with A that make one with X²: the paper's 2σ."""
        return 1 if self.root else 2

    @property
    def series(self) -> tuple[Series, ...]:
        return _SERIES[self.family]

    @property
    def outputs(self) -> int:
        return len(self.series)

    def maclaurin(self, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """Return c and e, each (outputs, terms), such that output f is Σⱼ c[f, j] t^e[f, j] Aʲ."""
        of_x = np.arange(terms) * (2 // self.stride)
        coefficients = [
            [
                self.sign ** (i // 2) / math.factorial(i + s.offset + s.cardinal) * (i % 2 in s.parities)
                for i in of_x.tolist()
            ]
            for s in self.series
        ]
        return np.array(coefficients), np.array([of_x + s.offset for s in self.series])


# The first six are the paper's options, in its order.
COS_SIN = Function("cos_sin", Family.SINE, -1)
COSH_SINH = Function("cosh_sinh", Family.SINE, +1)
COS_SINC = Function("cos_sinc", Family.SINC, -1)
COSH_SINCH = Function("cosh_sinch", Family.SINC, +1)
COS_SINC_SQRT = Function("cos_sinc_sqrt", Family.SINC, -1, root=True)
COSH_SINCH_SQRT = Function("cosh_sinch_sqrt", Family.SINC, +1, root=True)
EXP = Function("exp", Family.EXP, +1)
OPTIONS = (COS_SIN, COSH_SINH, COS_SINC, COSH_SINCH, COS_SINC_SQRT, COSH_SINCH_SQRT, EXP)

# The forced part of `wave`. It shares its name, and so its plans, with the free part.
FORCED_WAVE = Function("cos_sinc_sqrt", Family.FORCED, -1, root=True)
