"""Judge a sweep: whether its interval held the spectrum, and whether its sum has kept its digits."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Outputs, one_or_nan, squared, unit_roundoff
from jfunmv._core.lanes import if_any_lane
from jfunmv._core.scaling import LOG_2, NOTHING, Scaled, peak_exponent
from jfunmv._kernels.base import Codes
from jfunmv._kernels.chebyshev.expansion import Expansion
from jfunmv._kernels.chebyshev.forecast import Forecast
from jfunmv._kernels.chebyshev.recurrences import Pair
from jfunmv._kernels.chebyshev.sweep import Guard, last_vectors

_UNLUCKY_OVERLAP = 30  # times √n: a vector without structure rarely has less than its inverse along a mode
_WORST_ERROR = 1e-3  # of a result whose digits no interval can keep
# By the bytes of a number: how far a result may fall below a peak of a sampled f that lies outside the known spectrum.
_MOST_LOSS = {4: 4e3, 8: 1e6}
_TRIAL_SEED = 3  # a vector that had no part in finding the interval


class Attempt(NamedTuple):
    """What one sweep, or one march of sweeps, has to show."""

    outputs: Scaled
    codes: Codes  # they leave out the guard's
    holds: Bool[Array, "norms all_columns"]  # the guard
    is_lost: Bool[Array, " all_columns"]  # a better interval might keep more of its digits
    vectors: Pair  # the last
    degree: Int[Array, ""]  # the highest
    products: Int[Array, ""]
    wasted: Any = 0
    steps: Any = 1
    lengths: Any = None  # of the steps


def loss_of(expansion: Expansion, ahead: Forecast, guard: Guard, outputs: Outputs) -> Float[Array, "times columns"]:
    """Return the logarithm of how far each result lies below ‖Tₖ(Y)b‖ times f's peak, which sets its rounding error."""
    call = expansion.call
    given, results = call.for_each_time(guard.largest[-1]), squared(call.op.gauge(outputs[:, 0])).sum(axis=(1, 3))
    results = shards.summed(results) if call.op.observation is None else results
    peak = ahead.peak - expansion.exponents.astype(given.dtype) * LOG_2
    return jnp.where(given > 0, peak[:, None] + jnp.log(given / results) / 2, 0)


def weigh(
    expansion: Expansion, ahead: Forecast, guard: Guard, outputs: Outputs, is_excused: Array, is_measured: Array
) -> tuple[Array, Array]:
    """Return where a better interval might keep more digits, and where too few are left: half, or three if excused."""
    call, real = expansion.call, guard.first.dtype
    peak, cancellation, tolerable = (x[:, None] for x in (ahead.peak, ahead.cancellation, ahead.tolerable))
    # Many outputs take as long to read as to compute, so they are read only if their size can matter.
    matters = (expansion.degrees[:, None] > 0) & (
        jnp.maximum(cancellation, peak * (call.op.function is None)) > tolerable
    )
    unread = jnp.zeros((len(call.t), call.columns), real)
    loss = if_any_lane(matters, lambda _: jnp.where(matters, loss_of(expansion, ahead, guard, outputs), 0), unread)
    if call.op.function is not None:  # its search has tightened the interval as far as it can
        # Without Ritz values the cancellation is a guess, which cannot vouch for a result that has no digits.
        is_noise = ~is_measured & (loss > math.log(_WORST_ERROR / unit_roundoff(real)))
        return unread > 0, is_noise | (jnp.minimum(loss, cancellation) > math.log(_MOST_LOSS[real.itemsize]))
    # A stand-in for a column of zeros has no result to lose.
    loss = jnp.where(call.for_each_time(call.B.exponent == NOTHING), jnp.minimum(loss, cancellation), loss)
    unlucky = tolerable + math.log(_UNLUCKY_OVERLAP * math.sqrt(call.op.whole_size))
    is_lost = (jnp.minimum(loss, cancellation) > tolerable) | (jnp.minimum(loss, peak) > unlucky)
    most = jnp.where(
        call.for_each_time(is_excused), math.log(_WORST_ERROR / unit_roundoff(real)), _half_the_digits(real)
    )
    return is_lost, is_lost & (loss > jnp.maximum(unlucky, most.astype(real)))


def _half_the_digits(real: np.dtype) -> Any:
    return real.type(-math.log(unit_roundoff(real)) / 2)


def unless_digits_lost(expansion: Expansion, given: Scaled, result: Scaled) -> Float[Array, ""]:
    """Return 1, or NaN if a derivative's own vectors avoid so much growth that rounding has left it too few digits.

    One of the two is shaped as B, and the other as the outputs.
    """
    call, real = expansion.call, expansion.span.dtype
    peak = call.settings.function.log_size(call.t, *expansion.extent)[:, None]
    most = max(float(_half_the_digits(real)), math.log(_UNLUCKY_OVERLAP**2 * math.sqrt(call.op.whole_size)))

    def log_size(x: Scaled) -> Array:
        axes = (1, 2, 4) if x.mantissa.ndim > 2 else 1
        exponent = peak_exponent(x.mantissa, axis=axes) + x.exponent
        return (exponent if x.mantissa.ndim > 2 else call.for_each_time(exponent)).astype(real) * LOG_2

    def lacks_digits(_: Array) -> Array:
        return jnp.any(
            (jnp.minimum(peak + log_size(given) - log_size(result), peak) > most) & (log_size(given) > NOTHING / 2)
        )

    return one_or_nan(~if_any_lane(peak > most, lacks_digits, jnp.bool(False)))


def passes_trial(expansion: Expansion) -> Bool[Array, ""]:
    """Test the interval on a vector without structure, as a derivative's vectors would. The degree may be 0."""
    op, x = expansion.call.op, expansion.call.op.probe(_TRIAL_SEED)
    return Guard.of(op, x).after(op, last_vectors(expansion, x).T).holds[0, 0]
