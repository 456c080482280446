"""Which σ suits a time, and the windows of times that share one.

A time sets a rate s, of about 10/t. The best σ is the one for which K + σM is the equation's Laplace transform at s.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import unit_roundoff
from jfunmv._core.scaling import ldexp, magnitude
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.weights import samples_at
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix

Window = Bool[Array, " times"]

_RATE_PER_DIGIT = 0.5  # times the time
_WINDOW = 100  # the ratio of the rates that share a factorisation
_MASS_MARGIN = 4  # by which a mass matrix may raise the eigenvalues beyond those of its diagonal
_POINTS_FOR_F = 128


def radius_of(op: Linear, survey: Survey) -> Float[Array, ""]:
    """Return about ‖A‖, or more. A callable shows only the mean size of its rows."""
    radius = survey.size * (_MASS_MARGIN if isinstance(op.core, Matrix) else _MASS_MARGIN * op.size)
    return jnp.where((radius > 0) & (radius < jnp.inf), radius, 1)


def first_window(call: Call, radius: Array, pending: Window) -> tuple[Float[Array, ""], Window]:
    """Return σ and the times that it serves, of which there is at least one if any is pending. Any σ serves t = 0."""
    least = unit_roundoff(radius.dtype) ** 2 * radius
    if call.op.carries_users_function:
        return _where_f_varies(call, radius), pending
    durations, sides = _durations(call), _sides(call)
    durations = jnp.where(pending & (durations > 0), durations, 0)
    longest, side = durations.max(), sides[durations.argmax()]
    # A σ above ‖A‖ would only cost the eigenvalues their digits, so all the times that ask for one share ‖A‖.
    is_near = (durations >= longest / _WINDOW) | ~(_shift_for(call, longest) < radius)
    window = pending & ((durations == 0) | (is_near & (sides == side)))
    shift = _shift_for(
        call, jnp.sqrt(longest) * jnp.sqrt(durations.min(where=window & (durations > 0), initial=jnp.inf))
    )
    return side * jnp.where(shift < radius, jnp.maximum(shift, least), radius), window


def lowest_shift(call: Call, radius: Array, window: Window) -> Float[Array, ""]:
    """Return the size of the σ for the slowest change of the function in that window."""
    least = unit_roundoff(radius.dtype) * radius
    if call.op.carries_users_function:
        return _WINDOW * least
    return jnp.maximum(_shift_for(call, jnp.abs(call.t).max(where=window, initial=0)), least)


def _durations(call: Call) -> Float[Array, " times"]:
    carried = call.op.function
    return jnp.abs(call.t) if carried is None else carried.time_scale(call.t)


def _sides(call: Call) -> Float[Array, " times"]:
    """Return 1 where the function is bounded for large positive eigenvalues, and −1 where it is for negative ones."""
    function, carried, t = call.settings.function, call.op.function, call.t.real
    if carried is not None:
        is_negative = (t < 0) & (carried.equation.order == 1)
    elif function.growth.two_sided:
        is_negative = jnp.full(t.shape, function.root and function.growth.sign > 0)
    else:
        is_negative = t > 0
    return jnp.where(is_negative, -1, 1).astype(t.dtype)


def _rate(dtype: np.dtype) -> float:
    """For the time 1. Fewer digits take fewer steps, and a smaller σ rounds the slow eigenvalues less."""
    return _RATE_PER_DIGIT * -math.log10(unit_roundoff(dtype))


def _shift_for(call: Call, duration: Array) -> Array:
    rate, carried = _rate(duration.dtype) / duration, call.op.function
    if carried is not None:
        return ldexp(carried.equation.shift_at(rate), -call.op.function_exponent)
    return rate * rate if call.settings.function.root else rate


def _where_f_varies(call: Call, radius: Array) -> Float[Array, ""]:
    """A user's f has no time. Return the mean of log |x| under its variation, on the side where A's diagonal is."""
    op, u = call.op, unit_roundoff(radius.dtype)
    probe = op.probe()
    side = jnp.where((probe.conj() * op.stiffness(probe)).real.sum() < 0, -1, 1).astype(radius.dtype)
    x = jnp.clip(side * radius * np.geomspace(u, 1, _POINTS_FOR_F, dtype=radius.dtype), op.hints.lo, op.hints.hi)
    samples = samples_at(call, jnp.ones(1, radius.dtype), x, jnp.zeros((1, 1), jnp.int32)).reshape(-1, len(x))
    changes = magnitude(jnp.diff(samples))
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    totals = changes.sum(axis=1, keepdims=True)
    weights = (changes / jnp.where(totals > 0, totals, 1)).sum(axis=0) + u
    logarithms = jnp.log(jnp.maximum(jnp.abs(x[1:]), u * radius))
    return side * jnp.minimum(_rate(radius.dtype) * jnp.exp((weights * logarithms).sum() / weights.sum()), radius)
