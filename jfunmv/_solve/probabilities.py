"""What is known exactly of exp(tA)b where tA has no negative entry off its diagonal, and b has none at all."""

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Outputs, is_complex, unit_roundoff
from jfunmv._core.lanes import if_any_lane
from jfunmv._core.scaling import Scaled, power_of_two
from jfunmv._kernels.base import Call
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.observers import Entries

_SUM_ROUNDING = 16  # in units of u, of a diagonal entry


def as_probabilities(call: Call, outputs: Scaled) -> Outputs:
    """Return the mantissa without negative entries, and with the total of b if A's columns sum to 0.

    Rounding errors are relative to the largest entries, and those in the total add up over the steps.
    """
    op, matrix, y = call.op, call.op.matrix, outputs.mantissa
    if (
        matrix is None
        or is_complex(y.dtype)
        or not (op.observation is None or isinstance(op.observation.observer, Entries))
    ):
        return y
    least, greatest = matrix.off_diagonal_range()
    is_positive = (jnp.where(call.t < 0, -greatest, least) >= 0)[:, None] & call.for_each_time(
        call.B.mantissa.min(axis=1) >= 0
    )
    is_value = (jnp.arange(call.t_order + 1) == 0)[:, None, None, None]
    is_reading = jnp.arange(op.observed_size) < (op.size if op.observation is None else op.observation.observer.size)

    def corrected(y: Outputs) -> Outputs:
        y = jnp.where(is_positive[:, None, None, :, None] & is_value & is_reading & (y < 0), 0, y)
        if op.observation is not None or not call.settings.function.is_exp:
            return y
        factors = jnp.where(is_positive & _conserves(matrix), _shortfall(call, Scaled(y, outputs.exponent)), 1)
        return y * factors[:, None, None, :, None]

    return if_any_lane(is_positive, corrected, y)


def _conserves(matrix: Matrix) -> Array:
    sums = matrix.transposed()(jnp.ones((1, matrix.size), matrix.dtype))[0]
    return jnp.all(jnp.abs(sums) <= _SUM_ROUNDING * unit_roundoff(matrix.dtype) * jnp.abs(matrix.diagonal()))


def _shortfall(call: Call, outputs: Scaled) -> Array:
    """Return each column's total over that of its result. With a mass, the total is weighted by it."""
    weights = 1 if call.op.weights is None else call.op.weights
    given = call.for_each_time((call.B.mantissa * weights).sum(axis=-1))
    found = (outputs.mantissa[:, 0, 0] * weights).sum(axis=-1)
    found *= power_of_two(outputs.exponent - call.for_each_time(call.B.exponent), found.dtype)
    return jnp.where(found > 0, given / found, 1)
