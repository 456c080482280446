"""Read the degree from the decay of an interpolant's coefficients, each output against its own size."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import squared, unit_roundoff
from jfunmv._core.loops import over_range
from jfunmv._kernels.chebyshev.expansion import Expansion
from jfunmv._kernels.chebyshev.grid import SIZE, Grid, Interpolant
from jfunmv._kernels.chebyshev.transform import PASSES_IN_BLOCK, Pass

_TAIL = 1 / 8  # the share of the coefficients that must be negligible
_ROUNDING = 8  # in units of u: of a sample, and of its node
_MOST_NOISE = 0.01  # of a sample: more is taken for an oscillation that the grid does not resolve
_FLAT, _MOST_PLATEAU = 4, 3e-11  # a function that cancels inside leaves a flat tail; one this low is its noise
_ABOVE_NOISE = 3
_LIKE_A_STEP = 8  # over the last three quarters of its terms a step falls by 4, and a kink by 16
_MOST_DROPPED = 16  # times the noise
_MISFIT = 64  # times the error that is expected between the nodes


class Decay(NamedTuple):
    degrees: Int[Array, " orders"]
    is_resolved: Bool[Array, " orders"]


def read_decay(interpolant: Interpolant, grid: Grid, remoteness: Float[Array, ""], tol: float) -> Decay:
    """`remoteness` is the interval's radius over its width.

    Under forward differentiation the tangent must decay too. It may need far more terms, as where f is θ·g at θ = 0.
    """
    parts = interpolant.table, interpolant.checked, interpolant.missed
    return _read(tol, parts, grid, remoteness, jnp.zeros((), remoteness.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _read(tol: float, parts: tuple[Array, ...], grid: Grid, remoteness: Array, excused: Array) -> Decay:
    """An output that is no larger than `excused` need not decay."""
    table, checked, missed = map(jnp.abs, parts)
    u, terms = unit_roundoff(table.dtype), grid.terms(table)
    k, nodes, band = (x.astype(table.dtype) for x in (terms, grid.nodes, grid.band))
    table = jnp.where(k < nodes, table, 0)
    top = table.max(axis=-1, keepdims=True)
    unit = 1 / jnp.maximum(top, jnp.finfo(table.dtype).tiny / u**2)
    c, is_tail = table * unit, k >= (1 - _TAIL) * nodes
    lowest = k - SIZE * (band - 1)
    size, slope = (jnp.maximum(jnp.sqrt(jnp.sum(x * x, axis=-1, keepdims=True)), 1) for x in (c, lowest * c))
    tail, upper_half = (c.max(axis=-1, keepdims=True, where=part, initial=0) for part in (is_tail, 2 * k >= nodes))

    noise, spread = jnp.minimum(_ROUNDING * u * (size + remoteness * slope), _MOST_NOISE * size), jnp.sqrt(band / nodes)
    of_transform = 2 * u * jnp.sqrt(band)
    is_rounding = tail <= of_transform + math.sqrt(2) * noise * spread
    is_plateau = (upper_half <= _FLAT * tail) & (upper_half <= _MOST_PLATEAU * size * spread)
    negligible = tol * size / nodes
    allowed = _MISFIT * jnp.maximum(noise, max(tol, _MOST_PLATEAU) * size) + _MISFIT * u * checked * unit
    fits = ~jnp.any(missed * unit > allowed, axis=-1, keepdims=True)
    floor = jnp.where(is_rounding | is_plateau, jnp.maximum(_ABOVE_NOISE * tail, of_transform), 0)
    last = jnp.where(c > jnp.maximum(floor, negligible), terms, 0).max(axis=-1, keepdims=True)
    # The terms of a small step fall as 1/k. They sink into the rounding one by one, and yet add up to the step.
    earlier = c.max(axis=-1, keepdims=True, where=4 * terms >= last, initial=0)
    dropped = jnp.where(terms > last, jnp.maximum(c - tail, 0), 0).sum(axis=-1, keepdims=True) * jnp.sqrt(band)
    fits &= ~((earlier < _LIKE_A_STEP * floor) & (dropped > _MOST_DROPPED * jnp.maximum(noise, tol * size)))
    is_resolved = ((is_rounding | is_plateau | (tail <= negligible)) & fits) | (top <= excused)
    degrees = last.max(axis=(1, 2))
    return Decay(degrees, is_resolved.all(axis=(1, 2)))


@_read.defjvp
def _read_with_tangent(tol: float, primals: tuple, tangents: tuple) -> tuple[Decay, Any]:
    parts, grid, remoteness, excused = primals
    rounding = _MISFIT * unit_roundoff(remoteness.dtype) * jnp.abs(parts[0]).max(axis=-1, keepdims=True)
    of_value = _read(tol, *primals)
    of_tangent = _read(tol, tangents[0], grid, remoteness, jnp.maximum(excused, rounding))
    both = Decay(jnp.maximum(of_value.degrees, of_tangent.degrees), of_value.is_resolved & of_tangent.is_resolved)
    return both, jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), both)


def misses_a_feature(
    expansion: Expansion, interpolant: Interpolant, grid: Grid, nodes: int, remoteness: Array
) -> Array:
    """Return whether the mean of f, or of |f|², differs on a finer grid. That takes far less than a fit there."""
    real, u = remoteness.dtype, unit_roundoff(remoteness.dtype)
    top = jnp.abs(interpolant.table[0]).max(axis=-1, keepdims=True)
    unit = 1 / jnp.maximum(top, jnp.finfo(real).tiny / u**2)

    def means(passes: Array) -> Array:
        def add_pass(p: Array, sums: Array) -> Array:
            x = expansion.points(Pass.of(p, passes, jnp.zeros(0, jnp.int32), SIZE, real).half_sines ** 2)
            samples = expansion.samples(x, 0)[0, 0, 0] * unit
            return sums + jnp.stack([samples, squared(samples)])

        zeros = jnp.zeros((2, len(unit), SIZE), interpolant.table.dtype)
        return over_range(jnp.int32(0), passes, add_pass, zeros, [PASSES_IN_BLOCK]).mean(axis=-1) / passes.astype(real)

    coarse, fine = lax.map(means, jnp.stack([grid.passes, jnp.int32(-(-nodes // SIZE))]))
    noise = jnp.maximum(
        max(expansion.call.settings.tol, _MOST_PLATEAU), u * remoteness * jnp.sqrt(grid.nodes.astype(real))
    )
    return jnp.any(jnp.abs(fine - coarse) > _MISFIT * noise * jnp.maximum(jnp.abs(coarse[1]), 1))
