"""The function at the eigenvalues, as weights on the columns' coordinates."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, Times
from jfunmv._core.scaling import doublings, max_exponent
from jfunmv._kernels.eigen.modes import Modes
from jfunmv._kernels.settings import Settings


def growth_exponents(settings: Settings, t: Times, modes: Modes) -> Int[Array, "times 1"]:
    """Return the power of two to take out of the samples. It leaves the modes that do not grow within the range.

    Only √A turns an oscillation into growth, at a negative eigenvalue.
    """
    if not settings.function.root:
        return jnp.zeros((len(t), 1), jnp.int32)
    growth = doublings(settings.function.log_size(t[:, None], -modes.values[0], modes.values[-1]))
    return jnp.minimum(growth, 3 * (max_exponent(t.dtype) + 1) // 4)


def weighted(settings: Settings, samples: Inexact[Array, "times t_orders functions #n"], b: Block) -> Outputs:
    """A mode that a column does not excite may overflow."""
    b = settings.for_each_time(b, len(samples))[:, None, None]
    return jnp.where(b == 0, 0, samples[..., None, :] * b)
