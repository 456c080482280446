"""The damped oscillator y″ + 2py′ + qy over a unit of time, accurate for every p and q, with all derivatives.

Its responses are divided differences of exp at the roots w₁ and w₂ of w² + 2pw + q. The usual formulas cancel
where a root is near 0 or near the other, and a power series takes over there.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import is_complex, real_dtype

_TERMS = {4: 16, 8: 26}  # by the bytes of a number, for roots of up to 1 + √2
_CRITICAL = 0.25  # p² − q is this close to 0


class Responses(NamedTuple):
    """The position at the time 1, and what it leaves of the mean."""

    mean: Array  # (e^w₁ + e^w₂)/2
    impulse: Array  # exp[w₁, w₂], from a velocity of 1
    step: Array  # exp[w₁, w₂, 0], under a force of 1
    ramp: Array  # exp[w₁, w₂, 0, 0], under the force t


def responses(p: Array, q: Array) -> Responses:
    """Each formula is given harmless arguments where it is not used, so that no derivative meets ∞."""
    gap = p * p - q
    small = (jnp.abs(p) <= 1) & (jnp.abs(q) <= 1)
    critical = ~small & (jnp.abs(gap) <= _CRITICAL)
    apart = ~small & ~critical & (is_complex(gap.dtype) or gap > 0)  # the exponentials of the roots serve
    swinging = ~small & ~critical & ~apart

    half = jnp.sqrt(jnp.where(apart, gap, jnp.where(swinging, -gap, 1)))
    large = jnp.where(apart, -p - jnp.where((p.conj() * half).real < 0, -half, half), -1)
    little = jnp.where(apart, q, 0) / large
    creeping = apart & (jnp.abs(little) <= 1)

    # One series serves three cases: both roots; the little one and 0; the roots less their mean.
    series = _series(
        jnp.where(small, p, jnp.where(creeping, -little / 2, 0)), jnp.where(small, q, jnp.where(critical, -gap, 0))
    )
    first, second = jnp.exp(jnp.where(apart, little, -p)), jnp.exp(large)
    angle = jnp.where(swinging, half, 0)
    mean = jnp.where(apart, (first + second) / 2, first * jnp.where(critical, series.mean, jnp.cos(angle)))
    quotient = jnp.where(apart, first - second, first * jnp.sin(angle)) / jnp.where(apart, little - large, half)
    impulse = jnp.where(critical, first * series.impulse, quotient)

    divisor = jnp.where(creeping, large, jnp.where(small, 1, q))
    step = jnp.where(creeping, impulse - series.impulse, 1 - mean - p * impulse) / divisor
    ramp = jnp.where(creeping, step - series.step, 1 - impulse - 2 * p * step) / divisor
    return Responses(*(jnp.where(small, *parts) for parts in zip(series, (mean, impulse, step, ramp), strict=True)))


def _series(p: Array, q: Array) -> Responses:
    """Clenshaw's recurrence, whose last three sums are the three divided differences."""
    impulse = step = ramp = jnp.zeros_like(p)
    for k in range(_TERMS[real_dtype(p.dtype).itemsize], 0, -1):
        impulse, step, ramp = 1 / math.factorial(k) - 2 * p * impulse - q * step, impulse, step
    return Responses(1 - p * impulse - q * step, impulse, step, ramp)
