"""exp(tA), and the function behind a forced heat equation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import squared
from jfunmv._core.scaling import minus_doublings, power_of_two
from jfunmv._functions.base import Flow, Function, Growth, Output, System

_PLAIN, _PHI = Output((0, 1)), Output((0, 1), cardinal=1)
_PHI_TERMS = 19  # enough for |w| < 1 in double precision


def phis(w: Array, highest: int, exponent: Array | int = 0) -> list[Array]:
    """φ₀(w) = exp(w), …, φ_highest(w), over 2^exponent, where φₖ₊₁(w) = (φₖ(w) − 1/k!)/w."""
    exponent, near_zero = jnp.asarray(exponent, jnp.int32), squared(w) < 1
    unit, small, divisor = power_of_two(-exponent, w.dtype), jnp.where(near_zero, w, 0), jnp.where(near_zero, 1, w)
    series = [jnp.zeros_like(w)]
    for k in range(highest + _PHI_TERMS - 1, 0, -1):
        series.append(series[-1] * small + 1 / math.factorial(k))
    values = [jnp.exp(minus_doublings(w, exponent))]
    for k in range(highest):
        values.append(jnp.where(near_zero, unit * series[-1 - k], (values[k] - unit / math.factorial(k)) / divisor))
    return values


def _sample(t: Array, x: Array, exponent: Array) -> Array:
    return jnp.exp(minus_doublings(t[:, None] * x, exponent))[:, None]


def _generator(product: Callable[[Any], Any], h: Any, x: Sequence[Any]) -> list[Any]:
    return [product(x[0])]


def _propagator(product: Callable[[Any], Any], series: Callable[[Output], Any]) -> list[list[Any]]:
    return [[series(_PLAIN)]]


def _undo_shift(angle: Array) -> Array:
    return jnp.exp(angle)[..., None, None]


EXP = Function(
    "exp",
    (_PLAIN,),
    Growth(+1, two_sided=False),
    _sample,
    system=System(_generator, products=1),
    flow=Flow((_PLAIN,), _propagator),
    undo_shift=_undo_shift,
)

FORCED_HEAT = Function(
    "forced_heat",
    (_PLAIN, _PHI),
    Growth(+1, two_sided=False, levels_off=True),
    lambda t, x, exponent: jnp.stack(phis(t[:, None] * x, 1, exponent), axis=1),
    system=System(lambda product, h, x: [product(x[0]), x[0]], products=1),
    flow=Flow((_PLAIN, _PHI), lambda product, series: [[series(_PLAIN), series(_PHI)]]),
)
