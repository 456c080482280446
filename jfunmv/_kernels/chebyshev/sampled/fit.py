"""Fit a function on one interval: on one grid, or on finer and finer ones until its coefficients decay."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Times, as_count
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import when
from jfunmv._core.scaling import ldexp
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.sampled.decay import TAIL, Decay, read_decay
from jfunmv._kernels.chebyshev.sampled.grid import Coefficients, Grid, Sampling, Sizes, blank_table, interpolate
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear

# By the bytes of a number, unless `min_degree` asks for more. A function that is not smooth takes all, in 0.2 s on a
# CPU. On N nodes a step of 10·u·N times the function's size would pass for rounding.
_MOST_NODES = {4: 2**14, 8: 2**18}
_SURELY_ENOUGH = 2  # times an entire function's bound: what has not decayed by then is rounding


class Fit(NamedTuple):
    table: Coefficients
    grid: Grid
    degrees: Int[Array, " times"]
    bounds: Float[Array, " times"]  # on the products, for the cap: an entire function's own, or else the degrees
    is_resolved: Bool[Array, " times"]
    sizes: Sizes
    finer: Int[Array, ""]  # the nodes of the next grid, or 0 if none would help

    @classmethod
    def blank(cls, op: Linear, t: Times, t_order: int, dtype: np.dtype) -> "Fit":
        """Of the function 0."""
        zeros, one = jnp.zeros(len(t), op.real_dtype), jnp.int32(1)
        table, sizes = blank_table(op, t, t_order, dtype), Sizes(*[zeros] * len(Sizes._fields))
        return cls(table, Grid(one, one), zeros.astype(jnp.int32), zeros, zeros == 0, sizes, jnp.int32(0))

    def expansion(self, op: Linear, t: Times, interval: Interval, live: Bool[Array, " times"]) -> Sampling:
        degrees = jnp.where(live, self.degrees, 0)
        unscaled, first = jnp.zeros_like(degrees), jnp.where(live[:, None, None, None], self.table, 0)
        top = in_any_lane(degrees.max())
        return Sampling(jnp.where(live, t, 0), interval.outer, degrees, unscaled, op, first, self.grid.band == 1, top)


def degree_bounds(settings: Settings, op: Linear, t: Times, interval: Interval) -> Float[Array, " times"]:
    """An entire function's, and otherwise 0."""
    if not op.function.is_entire:
        return jnp.zeros(len(t), op.real_dtype)
    width = ldexp(interval.outer.sum(), op.function_exponent)
    return lax.stop_gradient(op.function).degree_bound(t, width, -math.log(settings.tol))


def fit_once(settings: Settings, op: Linear, t: Times, interval: Interval, nodes: Array, like: Fit, order: int) -> Fit:
    """On a grid of at least so many nodes, for `order` derivatives in A."""
    bounds, grid = degree_bounds(settings, op, t, interval), Grid.of(nodes, like.table)
    affordable = bounds <= min(settings.max_matvecs, MAX_DEGREE)
    sampling = dataclasses.replace(like.expansion(op, t, interval, affordable), first=like.table)
    interpolant = interpolate(sampling, grid, interval)
    matters, finer = affordable & (interpolant.sizes.outer < jnp.inf), 2 * grid.nodes

    def read(_: object) -> Decay:
        return read_decay(interpolant, grid, interval.radius / interval.outer.sum(), settings.tol, order)

    if op.function.is_entire:
        # A grid below the bound may show an oscillation as a slower one, so its decay is not read.
        most = _nodes_for(bounds).max(where=matters, initial=0)
        unread = Decay(jnp.zeros(len(t), jnp.int32), jnp.zeros(len(t), bool))
        degrees, is_resolved = when(grid.nodes >= most, read, unread)
        is_resolved |= (grid.nodes >= most) & (grid.nodes >= _SURELY_ENOUGH * bounds)
        degrees = jnp.minimum(degrees, as_count(_SURELY_ENOUGH * bounds))
        finer = jnp.where(grid.nodes < most, most, finer)
    else:
        degrees, is_resolved = read(None)
        finest = max(_MOST_NODES[settings.precision.itemsize], min(4 * settings.min_degree, MAX_DEGREE))
        finer = jnp.where(grid.nodes < finest, finer, 0)
    # A derivative is smaller than the function by a term or two. The degree is even.
    degrees = jnp.minimum((degrees + 2 + order) & -2, grid.nodes)
    finer = in_any_lane(jnp.where(jnp.any(matters & ~is_resolved), finer, 0))
    bounds = bounds if op.function.is_entire else degrees.astype(bounds.dtype)
    return Fit(interpolant.table, grid, degrees, bounds, is_resolved, interpolant.sizes, finer)


def fit_until_resolved(settings: Settings, op: Linear, t: Times, interval: Interval, blank: Fit, order: int) -> Fit:
    first = jnp.maximum(_nodes_for(degree_bounds(settings, op, t, interval)).max(), settings.min_degree)
    return jax.lax.while_loop(
        lambda fit: fit.finer > 0,
        lambda fit: fit_once(settings, op, t, interval, fit.finer, blank, order),
        blank._replace(finer=in_any_lane(first)),
    )


def _nodes_for(bounds: Array) -> Int[Array, " times"]:
    return as_count(jnp.where(bounds <= MAX_DEGREE, bounds, 0) * (1 / (1 - TAIL)))
