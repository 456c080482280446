"""The paper's six options, and the function behind a forced wave. A sign of +1 makes them hyperbolic."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jfunmv._core.arrays import complex_dtype, narrow
from jfunmv._core.scaling import minus_doublings, power_of_two
from jfunmv._functions.base import Function, Growth, Output, System

COS, SIN, SINC = Output((0,)), Output((1,)), Output((0,), cardinal=1)
VERSINC = Output((0,), cardinal=2)  # (1 − cos x)/x²
_SINCH_TERMS = 11  # enough for |w| < 1 in double precision


def _with_sine(name: str, sign: int) -> Function:
    return Function(
        name,
        (COS, SIN),
        Growth(sign, two_sided=True),
        functools.partial(_sample_with_sine, sign),
        system=System(functools.partial(_rotating, sign), products=2),
        undo_shift=functools.partial(_rotation, sign),
    )


def _with_quotients(name: str, sign: int, outputs: tuple[Output, ...], *, root: bool) -> Function:
    return Function(
        name,
        outputs,
        Growth(sign, two_sided=True),
        functools.partial(_sample_with_quotients, sign, root, len(outputs)),
        root,
        System(functools.partial(_oscillating, sign, root), products=1 if root else 2),
    )


def _rotating(sign: int, product: Callable[[Any], Any], h: Any, x: Sequence[Any]) -> list[Any]:
    return [sign * product(x[1]), product(x[0])]


def _oscillating(sign: int, root: bool, product: Callable[[Any], Any], h: Any, x: Sequence[Any]) -> list[Any]:
    """Each part is the integral of the one before."""
    return [sign * (h * product(x[1]) if root else product(product(x[1]))), *x[:-1]]


def _rotation(sign: int, angle: Array) -> Array:
    """The paper's (4.1), and its hyperbolic form."""
    if sign < 0:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
    else:  # XLA's complex sinh cancels near 0
        cos, sin = jnp.cosh(angle), (jnp.expm1(angle) - jnp.expm1(-angle)) / 2
    return jnp.stack([jnp.stack([cos, sign * sin], -1), jnp.stack([sin, cos], -1)], -2)


def _sample_with_sine(sign: int, t: Array, x: Array, exponent: Array) -> Array:
    cosh, sinh = _cosh_and_sinh(_argument(sign, t, x), exponent)
    return narrow(jnp.stack([cosh, sinh if sign > 0 else sinh * -1j], axis=1), t.dtype)


def _sample_with_quotients(sign: int, root: bool, outputs: int, t: Array, x: Array, exponent: Array) -> Array:
    if root:
        x = lax.complex(jnp.sqrt(jnp.maximum(x, 0)), jnp.sqrt(jnp.maximum(-x, 0)))
    w = _argument(sign, t, x)
    cosh, sinh = _cosh_and_sinh(w, exponent)
    halved = _sinch(w / 2, _cosh_and_sinh(w / 2, exponent // 2)[1], exponent // 2)
    return narrow(jnp.stack([cosh, _sinch(w, sinh, exponent), halved * halved / 2][:outputs], axis=1), t.dtype)


def _argument(sign: int, t: Array, x: Array) -> Array:
    """The w whose hyperbolic functions are the wanted ones."""
    return ((1j if sign < 0 else 1) * t[:, None] * x).astype(complex_dtype(t.dtype))


def _cosh_and_sinh(w: Array, exponent: Array) -> tuple[Array, Array]:
    cos, sin = jnp.cos(w.imag), jnp.sin(w.imag)
    up, down = (jnp.exp(minus_doublings(rate, exponent)) / 2 for rate in (w.real, -w.real))
    return lax.complex((up + down) * cos, (up - down) * sin), lax.complex((up - down) * cos, (up + down) * sin)


def _sinch(w: Array, sinh: Array, exponent: Array) -> Array:
    near_zero = jnp.abs(w) < 1
    square, head = jnp.where(near_zero, w * w, 0), jnp.zeros_like(w)
    for j in reversed(range(_SINCH_TERMS)):
        head = head * square + 1 / math.factorial(2 * j + 1)
    return jnp.where(near_zero, head * power_of_two(-exponent, w.dtype), sinh / jnp.where(near_zero, 1, w))


COS_SIN = _with_sine("cos_sin", -1)
COSH_SINH = _with_sine("cosh_sinh", +1)
COS_SINC = _with_quotients("cos_sinc", -1, (COS, SINC), root=False)
COSH_SINCH = _with_quotients("cosh_sinch", +1, (COS, SINC), root=False)
COS_SINC_SQRT = _with_quotients("cos_sinc_sqrt", -1, (COS, SINC), root=True)
COSH_SINCH_SQRT = _with_quotients("cosh_sinch_sqrt", +1, (COS, SINC), root=True)
PAPERS_OPTIONS = (COS_SIN, COSH_SINH, COS_SINC, COSH_SINCH, COS_SINC_SQRT, COSH_SINCH_SQRT)

FORCED_WAVE = _with_quotients("forced_wave", -1, (COS, SINC, VERSINC), root=True)
