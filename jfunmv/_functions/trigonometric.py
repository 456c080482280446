"""The paper's six options, and the function behind a forced wave. A sign of +1 makes them hyperbolic."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jfunmv._core.arrays import is_complex, real_dtype, squared
from jfunmv._core.fusion import not_repeated
from jfunmv._core.scaling import minus_doublings, power_of_two
from jfunmv._functions.base import Flow, Function, Growth, Output, System

COS, SIN, SINC = Output((0,)), Output((1,)), Output((0,), integrals=1)
VERSINC = Output((0,), integrals=2)  # (1 − cos x)/x²
_SINE_INTEGRAL = Output((1,), integrals=1)  # (1 − cos x)/x
_TERMS = {4: 7, 8: 12}  # by the bytes of a number: enough for |w| < 1, and for two derivatives


def _with_sine(name: str, sign: int) -> Function:
    return Function(
        name,
        (COS, SIN),
        Growth(sign, two_sided=True),
        functools.partial(_sample_with_sine, sign),
        system=System(functools.partial(_generator_with_sine, sign), products=2),
        flow=Flow((COS, SIN), functools.partial(_propagator_with_sine, sign, False)),
        undo_shift=functools.partial(_rotation, sign),
    )


def _with_quotients(name: str, sign: int, outputs: tuple[Output, ...], *, root: bool) -> Function:
    return Function(
        name,
        outputs,
        Growth(sign, two_sided=True),
        functools.partial(_sample_with_quotients, sign, root, len(outputs)),
        root,
        System(functools.partial(_generator_with_quotients, sign, root), products=1 if root else 2),
        Flow(outputs, functools.partial(_propagator_of_root, sign, len(outputs)))
        if root
        else Flow((COS, SIN, SINC), functools.partial(_propagator_with_sine, sign, True)),
    )


def _generator_with_sine(sign: int, product: Callable[[Any], Any], h: Any, x: Sequence[Any]) -> list[Any]:
    return [sign * product(x[1]), product(x[0])]


def _generator_with_quotients(
    sign: int, root: bool, product: Callable[[Any], Any], h: Any, x: Sequence[Any]
) -> list[Any]:
    """Each part is the integral of the one before."""
    return [sign * (h * product(x[1]) if root else product(product(x[1]))), *x[:-1]]


def _propagator_with_sine(
    sign: int, with_sinc: bool, product: Callable[[Any], Any], series: Callable[[Output], Any], one: Any
) -> list[list[Any]]:
    """The sinc is the cosine's integral. Fed back through A², it would cost slow modes z² in place of z."""
    rows = [[series(COS), series(SIN)], [sign * series(SIN), series(COS)]]
    return [[*rows[0], series(SINC)], [*rows[1], sign * series(_SINE_INTEGRAL)]] if with_sinc else rows


def _propagator_of_root(
    sign: int, parts: int, product: Callable[[Any], Any], series: Callable[[Output], Any], one: Any
) -> list[list[Any]]:
    rows = [[series(COS), series(SINC)], [sign * product(series(SINC)), series(COS)]]
    return [[*rows[0], series(VERSINC)], [*rows[1], series(SINC)]] if parts > len(rows) else rows


def _rotation(sign: int, angle: Array) -> Array:
    """The paper's (4.1), and its hyperbolic form."""
    if sign < 0:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
    else:  # XLA's complex sinh cancels near 0
        cos, sin = jnp.cosh(angle), (jnp.expm1(angle) - jnp.expm1(-angle)) / 2
    return jnp.stack([jnp.stack([cos, sign * sin], -1), jnp.stack([sin, cos], -1)], -2)


def _sample_with_sine(sign: int, t: Array, x: Array, exponent: Array) -> Array:
    w = t[:, None] * x
    if sign < 0 and not is_complex(w.dtype):
        return jnp.stack(_circular(w), axis=1)
    is_small, (cos, sin) = squared(w) < 1, _cos_and_sin(sign, w, exponent)
    small = jnp.where(is_small, w, 0)
    near = [_series(sign * small * small, 0, exponent), small * _series(sign * small * small, 1, exponent)]
    return jnp.stack([jnp.where(is_small, *pair) for pair in zip(near, (cos, sin), strict=True)], axis=1)


def _sample_with_quotients(sign: Any, root: bool, outputs: int, t: Array, x: Array, exponent: Array) -> Array:
    """Near 0 the power series take over. They keep the digits of derivatives in x, even where √x has none."""
    t = t[:, None]
    size = t * (t * x) if root else t * x
    is_small = squared(size) < 1
    small = jnp.where(is_small, size, 0)
    near = [_series(sign * (small if root else small * small), k, exponent) for k in range(outputs)]
    if root and is_complex(x.dtype):
        x = jnp.sqrt(jnp.where(x == 0, 1, x))
    elif root:
        is_negative, x = x < 0, jnp.sqrt(jnp.abs(jnp.where(x == 0, 1, x)))
        if is_complex(t.dtype):
            x = jnp.where(is_negative, 1j, 1).astype(t.dtype) * x
        else:  # below 0 the functions turn hyperbolic, or the reverse
            sign = jnp.where(is_negative, -sign, sign).astype(x.dtype)
    w = jnp.where(is_small, 1, t * x)
    cos, sin = _cos_and_sin(sign, w, exponent)
    far = [cos, sin / w]
    if outputs > len(far):
        far.append(2 * (_cos_and_sin(sign, w / 2, exponent >> 1)[1] / w) ** 2)
    return jnp.stack([jnp.where(is_small, *pair) for pair in zip(near, far, strict=True)], axis=1)


def _cos_and_sin(sign: Any, w: Array, exponent: Array) -> tuple[Array, Array]:
    """Over 2^exponent. Beside a real w the sign may differ from entry to entry."""
    if not is_complex(w.dtype):
        (cosh, sinh), (cos, sin), unit = _cosh_and_sinh(w, exponent), _circular(w), power_of_two(-exponent, w.dtype)
        return jnp.where(sign > 0, cosh, unit * cos), jnp.where(sign > 0, sinh, unit * sin)
    rate, angle = (w.real, w.imag) if sign > 0 else (-w.imag, w.real)
    (cosh, sinh), (cos, sin) = _cosh_and_sinh(rate, exponent), _circular(angle)
    odd = lax.complex(sinh * cos, cosh * sin) if sign > 0 else lax.complex(cosh * sin, -sinh * cos)
    return lax.complex(cosh * cos, sinh * sin), odd


@jax.custom_jvp
def _circular(angle: Array) -> tuple[Array, Array]:
    """Return the cosine and the sine, which every derivative shares. They take most of a sample's time."""
    return not_repeated(jnp.cos(angle)), not_repeated(jnp.sin(angle))


@_circular.defjvp
def _circular_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple]:
    (cos, sin), (turn,) = _circular(*primals), tangents
    return (cos, sin), (-sin * turn, cos * turn)


def _cosh_and_sinh(rate: Array, exponent: Array) -> tuple[Array, Array]:
    up, down = (jnp.exp(minus_doublings(x, exponent)) / 2 for x in (rate, -rate))
    return up + down, up - down


def _series(square: Array, k: int, exponent: Array) -> Array:
    """Return Σ squareʲ/(2j + k)!, over 2^exponent."""
    total = jnp.zeros_like(square)
    for j in reversed(range(_TERMS[real_dtype(square.dtype).itemsize])):
        total = total * square + 1 / math.factorial(2 * j + k)
    return total * power_of_two(-exponent, square.dtype)


COS_SIN = _with_sine("cos_sin", -1)
COSH_SINH = _with_sine("cosh_sinh", +1)
COS_SINC = _with_quotients("cos_sinc", -1, (COS, SINC), root=False)
COSH_SINCH = _with_quotients("cosh_sinch", +1, (COS, SINC), root=False)
COS_SINC_SQRT = _with_quotients("cos_sinc_sqrt", -1, (COS, SINC), root=True)
COSH_SINCH_SQRT = _with_quotients("cosh_sinch_sqrt", +1, (COS, SINC), root=True)
PAPERS_OPTIONS = (COS_SIN, COSH_SINH, COS_SINC, COSH_SINCH, COS_SINC_SQRT, COSH_SINCH_SQRT)

FORCED_WAVE = _with_quotients("forced_wave", -1, (COS, SINC, VERSINC), root=True)
