"""exp(tA)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.scaling import minus_doublings
from jfunmv._functions.base import Flow, Function, Growth, Output, System

_PLAIN = Output((0, 1))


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
