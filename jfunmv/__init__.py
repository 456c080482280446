"""Trigonometric, hyperbolic and exponential functions of large matrices, applied to vectors, in JAX."""

from jfunmv._actions.normalized import normalized_exp
from jfunmv._actions.phi import phi
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Method, Result, Stats, Status
from jfunmv._actions.sampled import funm_multiply
from jfunmv._actions.verbs import (
    cos_sin,
    cos_sinc,
    cos_sinc_sqrt,
    cosh_sinch,
    cosh_sinch_sqrt,
    cosh_sinh,
    exp,
    funmv,
    make_plan,
)
from jfunmv._core.errors import FunmvError
from jfunmv._dynamics.evolve import evolve
from jfunmv._dynamics.heat import heat
from jfunmv._dynamics.integrate import integrate
from jfunmv._dynamics.loads import Load, Rayleigh
from jfunmv._dynamics.wave import wave
from jfunmv._operators.constructors import diagonal, kronsum
from jfunmv._operators.operator import Operator, as_operator

__version__ = "0.3.0"

__all__ = [
    "FunmvError",
    "Load",
    "Method",
    "Operator",
    "Plan",
    "Rayleigh",
    "Result",
    "Stats",
    "Status",
    "as_operator",
    "cos_sin",
    "cos_sinc",
    "cos_sinc_sqrt",
    "cosh_sinch",
    "cosh_sinch_sqrt",
    "cosh_sinh",
    "diagonal",
    "evolve",
    "exp",
    "funm_multiply",
    "funmv",
    "heat",
    "integrate",
    "kronsum",
    "make_plan",
    "normalized_exp",
    "phi",
    "wave",
]
