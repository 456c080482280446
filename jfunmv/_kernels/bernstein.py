"""Bernstein's ellipses, on which the size of a function bounds its Chebyshev coefficients.

If |f| ≤ M on the ellipse of parameter e^η, the coefficients beyond K, with their aliases, sum to at most
4M·e^(−Kη)/(e^η − 1) (Trefethen, Approximation Theory and Approximation Practice, theorem 8.2).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# The η from which the best is taken. Over axes this short, XLA takes a minimum in one fusion.
ELLIPSES = np.geomspace(5e-5, 30, 56).reshape(2, 28, 1)


def rise(base: Array, side: Array) -> Array:
    """Return hypot(base, side) − base, which must not cancel to 0 at a very long time, nor overflow."""
    ratio = base / side
    return jnp.where((side > 0) & (side < jnp.inf), side / (jnp.sqrt(1 + ratio * ratio) + ratio), side)
