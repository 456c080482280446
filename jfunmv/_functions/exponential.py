"""exp(tA), and the φ-functions, which are its repeated integrals."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import squared, unit_roundoff
from jfunmv._core.scaling import minus_doublings, power_of_two
from jfunmv._functions.base import Flow, Function, Growth, Output, System

HIGHEST_PHI = 12  # beyond it the terms of a series underflow in float32


def phis(w: Array, highest: int, exponent: Array | int = 0) -> list[Array]:
    """φ₀(w) = exp(w), …, φ_highest(w), over 2^exponent.

    φₖ₋₁ = w·φₖ + 1/(k − 1)! is stable downwards where |w| < k, and upwards elsewhere.
    """
    exponent = jnp.asarray(exponent, jnp.int32)
    values = [jnp.exp(minus_doublings(w, exponent))]
    if not highest:
        return values
    unit, small = power_of_two(-exponent, w.dtype), jnp.where(squared(w) < highest**2, w, 0)
    from_above = [jnp.zeros_like(w)]
    for k in range(_last_term(highest, unit_roundoff(w.dtype)), 0, -1):
        from_above.append(from_above[-1] * small + 1 / math.factorial(k))
    for k in range(1, highest + 1):
        is_small = squared(w) < k * k
        from_below = (values[-1] - unit * (1 / math.factorial(k - 1))) / jnp.where(is_small, 1, w)
        values.append(jnp.where(is_small, unit * from_above[-k], from_below))
    return values


def _last_term(k: int, u: float) -> int:
    """The j at which φₖ(w) = Σ wʲ⁻ᵏ/j! may end, for |w| < k. One more than that serves a derivative."""
    return next(j for j in itertools.count(k) if k ** (j - k) * math.factorial(k) < u * math.factorial(j)) + 1


def _sample(highest: int, t: Array, x: Array, exponent: Array) -> Array:
    return jnp.stack(phis(t[:, None] * x, highest, exponent), axis=1)


def _generator(product: Callable[[Any], Any], h: Any, x: Sequence[Any]) -> list[Any]:
    """Each part is the integral of the one before."""
    return [product(x[0]), *x[:-1]]


def _propagator(
    parts: tuple[Output, ...], product: Callable[[Any], Any], series: Callable[[Output], Any], one: Any
) -> list[list[Any]]:
    """An integral feeds each later one by a power of the time."""
    integrals = [
        [one * (1 / math.factorial(j - i) if j > i else 0) for j in range(len(parts))] for i in range(1, len(parts) - 1)
    ]
    return [list(map(series, parts)), *integrals]


def _undo_shift(angle: Array) -> Array:
    return jnp.exp(angle)[..., None, None]


@functools.cache
def phis_up_to(highest: int) -> Function:
    """φ₀, …, φ_highest. All have the bounds of exp, so its plans serve."""
    parts = tuple(Output((0, 1), integrals=k) for k in range(highest + 1))
    return Function(
        f"phi{highest}" if highest else "exp",
        parts,
        Growth(+1, two_sided=False, levels_off=highest > 0),
        functools.partial(_sample, highest),
        system=System(_generator, products=1),
        flow=Flow(parts, functools.partial(_propagator, parts)),
        undo_shift=None if highest else _undo_shift,
    )


EXP = phis_up_to(0)
