"""Solvers for `diffrax.diffeqsolve` that treat a linear part exactly. They need the `diffrax` extra."""

try:
    import diffrax as _  # noqa: F401
except ModuleNotFoundError as error:
    error.add_note("jfunmv.diffrax needs diffrax: pip install diffrax, or install jfunmv with its `diffrax` extra.")
    raise

from jfunmv.diffrax._etdrk4 import ETDRK4
from jfunmv.diffrax._magnus4 import Magnus4
from jfunmv.diffrax._terms import LinearTerm, VaryingLinearTerm

__all__ = ["ETDRK4", "LinearTerm", "Magnus4", "VaryingLinearTerm"]
