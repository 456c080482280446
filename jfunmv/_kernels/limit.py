"""Which times the dense kernels refuse. Their work hardly grows with z, but their rounding error does."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jfunmv._core.arrays import Times, unit_roundoff
from jfunmv._kernels.settings import Settings

_ALWAYS_ACCURATE = 1e-6  # up to this u·z no time is refused
_LONGEST_EXPANSION = 2**20  # the highest degree of an expansion on a real spectrum
_LEAST_SPREAD = 1 / 64


def reach_of_series(degree: int, tol: float) -> float:
    """Return the argument at which the first term beyond X^(2·degree) is tol."""
    order = 2 * degree + 2
    return math.exp((math.log(tol) + math.lgamma(order + 1)) / order)


def equivalent_products(
    settings: Settings, t: Times, norm: Array, radius: Array, spread: Array
) -> Float[Array, " times"]:
    """Return what is held against `max_matvecs`: the fewest products in which a polynomial in A might reach each time.

    The norm and about the spectral radius are those of A or √A. `spread` is the share that no shift would remove.
    """
    function, z = settings.function, jnp.abs(t) * radius
    degree, spread = settings.m_max or 25, jnp.maximum(spread, _LEAST_SPREAD)
    products = z * (function.stride * degree / reach_of_series(degree, settings.tol))
    if function.shifts:
        products *= spread
    if settings.real_spectrum:
        expansion = z * spread / 4
        if not function.growth.two_sided:  # a decay takes only √z
            turning = jnp.abs(function.growth.rates(t)[1]) * radius * spread / 4
            expansion = jnp.minimum(expansion, turning + jnp.sqrt(-math.log(settings.tol) * expansion))
        products = jnp.where(expansion <= _LONGEST_EXPANSION, expansion, products)
    return jnp.where(jnp.abs(t) * norm <= _ALWAYS_ACCURATE / unit_roundoff(t.dtype), 0, jnp.ceil(products))


def products_for_phase(t: Times, rates: Complex[Array, "..."]) -> Float[Array, " times"]:
    """The same, for a function that is made of exp(tw) for those rates w. A phase counts until its mode has died."""
    turning, decay = jnp.abs(rates.imag), jnp.maximum(-rates.real, 0)
    z = jnp.minimum(jnp.abs(t) * turning.max(), jnp.where(turning > 0, turning / decay, 0).max())
    return jnp.where(z <= _ALWAYS_ACCURATE / unit_roundoff(t.dtype), 0, jnp.ceil(z / 2))
