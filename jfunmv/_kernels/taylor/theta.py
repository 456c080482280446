"""The paper's θₘ, (3.5): the largest argument at which the Taylor tail ρₘ of (3.2) is below the tolerance."""

import functools
import math

import numpy as np
import scipy.optimize
import scipy.special

from jfunmv._core.arrays import unit_roundoff
from jfunmv._kernels.settings import Settings

PAPER_M_MAX = 25

# θ₁, …, θ₂₅. The paper's Table 3.1 misprints the second row.
# fmt: off
TABLES = {
    2.0**-10: (
        3.907734663367e-01, 9.405024061029e-01, 1.577228174641e+00, 2.255578108714e+00, 2.956266269177e+00,
        3.670011054314e+00, 4.391881995917e+00, 5.119054254732e+00, 5.849811528404e+00, 6.583061395438e+00,
        7.318081933509e+00, 8.054381144311e+00, 8.791615035849e+00, 9.529537877413e+00, 1.026797091453e+01,
        1.100678209210e+01, 1.174587256430e+01, 1.248516751204e+01, 1.322460976514e+01, 1.396415529246e+01,
        1.470376996153e+01, 1.544342717673e+01, 1.618310613535e+01, 1.692279052482e+01, 1.766246753900e+01,
    ),
    2.0**-24: (
        3.458346530192e-02, 1.870927044684e-01, 4.703991717593e-01, 8.575551413679e-01, 1.321154092435e+00,
        1.840630666621e+00, 2.401481311263e+00, 2.993528519272e+00, 3.609541164704e+00, 4.244289865877e+00,
        4.893921841601e+00, 5.555547246322e+00, 6.226962136760e+00, 6.906459883179e+00, 7.592700519285e+00,
        8.284618648633e+00, 8.981357446143e+00, 9.682220620436e+00, 1.038663694018e+01, 1.109413368512e+01,
        1.180431652848e+01, 1.251685411688e+01, 1.323146612441e+01, 1.394791390653e+01, 1.466599312056e+01,
    ),
    2.0**-53: (
        2.271984518315e-04, 6.563322310325e-03, 3.813866322476e-02, 1.149510595534e-01, 2.476281832955e-01,
        4.383483161819e-01, 6.844398547969e-01, 9.810763244657e-01, 1.322800632357e+00, 1.704277603029e+00,
        2.120619036722e+00, 2.567490543138e+00, 3.041114043981e+00, 3.538224839970e+00, 4.056012612846e+00,
        4.592060387916e+00, 5.144287669226e+00, 5.710900066470e+00, 6.290345858631e+00, 6.881279093836e+00,
        7.482528495346e+00, 8.093071365057e+00, 8.712011712554e+00, 9.338561921137e+00, 9.972027358214e+00,
    ),
}
# fmt: on


@functools.cache
def thetas(tol: float, highest: int) -> np.ndarray:
    """Return θ₁, …, θ_{highest}."""
    table = TABLES.get(tol, ())[:highest]
    return np.array([*table, *(solve_theta(m, tol) for m in range(len(table) + 1, highest + 1))])


def solve_theta(m: int, tol: float) -> float:
    # The tail is summed directly, in logarithms: cosh minus the head would cancel.
    orders = 2 * np.arange(m + 1, m + 200)
    log_factorials = scipy.special.gammaln(orders + 1)

    def excess(log_theta: float) -> float:
        return scipy.special.logsumexp(orders * log_theta - log_factorials) - math.log(tol)

    return math.exp(scipy.optimize.brentq(excess, -50, math.log(2 * m + 2), xtol=1e-14))


def m_max(settings: Settings) -> int:
    return settings.m_max or default_m_max(settings.tol, unit_roundoff(settings.precision))


def thetas_for(settings: Settings) -> np.ndarray:
    return thetas(settings.tol, m_max(settings))


def default_m_max(tol: float, u: float) -> int:
    """Return the highest degree that rounding allows.

    Terms reach e^θ times the result, and the outer recurrence amplifies their rounding where
    the angle per step nears a multiple of π. So θ stays below π in single precision (m = 8)
    and below 2π in double (m = 18). A looser tolerance gives half of its spare digits to θ.
    """
    at_full_precision = 3.1 if u > 1e-10 else 6.0
    allowed = at_full_precision + math.log(tol / u) / 2
    return int(np.count_nonzero(thetas(tol, PAPER_M_MAX) <= allowed))
