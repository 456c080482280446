"""Sample a user's f on a grid, and turn the samples into coefficients from which its degree can be read."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import all_finite, contract, unit_roundoff
from jfunmv._core.loops import over_range
from jfunmv._core.scaling import LOG_2
from jfunmv._kernels.chebyshev.expansion import Expansion
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.transform import PASSES_IN_BLOCK, Factor, Pass

SIZE = 128  # of a pass
_INNER_POINTS = 4  # the two inner bounds, and a point beside each
_CLOSEST_CHECK = 2**-10  # to an end, as an angle over π


class Grid(NamedTuple):
    """It may have more passes than a table has rows. Each row then holds a weighted sum of a band of them."""

    passes: Int[Array, ""]
    band: Int[Array, ""]

    @classmethod
    def of(cls, nodes: Array, expansion: Expansion) -> "Grid":
        """Return one with at least so many nodes."""
        passes, rows = -(-nodes // SIZE), _rows(expansion)
        band = -(-passes // rows)
        return cls(jnp.where(band > 1, band * rows, passes), band)

    @property
    def nodes(self) -> Int[Array, ""]:
        return self.passes * SIZE

    def terms(self, table: Array) -> Int[Array, " entries"]:
        """Return the highest k that each entry holds."""
        place = lax.iota(jnp.int32, table.shape[-1])
        return place + (place // SIZE + 1) * SIZE * (self.band - 1)


def _rows(expansion: Expansion) -> int:
    return expansion.length // SIZE + 1


class Sizes(NamedTuple):
    """The sizes of f, over all its outputs. ∞ stands for NaN too."""

    outer: Float[Array, ""]  # its peak on the interval
    inner: Float[Array, ""]  # between the inner bounds
    change: Float[Array, ""]  # at those bounds, |f′| times the interval's radius
    at_inner: Float[Array, ""]  # |f| there, which may be NaN


class Interpolant(NamedTuple):
    """The first axis is for f and its derivatives."""

    table: Inexact[Array, "orders outputs entries"]
    checked: Inexact[Array, "orders outputs checks"]  # the function at points that are no nodes
    missed: Inexact[Array, "orders outputs checks"]  # by how much the interpolant differs there
    sizes: Sizes


class _Sums(NamedTuple):
    table: Array
    numerators: Array  # of the barycentric formula
    denominators: Array
    peaks: Float[Array, " 2"]
    spare: Array  # the samples beyond the nodes


def interpolate(expansion: Expansion, grid: Grid, interval: Interval) -> Interpolant:
    """Make the table of a whole grid, in bands."""
    op, real, rows = expansion.call.op, expansion.span.dtype, _rows(expansion)
    checks, nudge = _check_points(op.function.points - SIZE - _INNER_POINTS).astype(real), unit_roundoff(real) ** 0.5
    # Where nothing is known of the spectrum's ends, the middle half of the interval stands in for it.
    inner = jnp.where(interval.measured, interval.inner, interval.outer - interval.outer.sum() / 4)
    outward = np.array([-1, 1], real)
    inner = jnp.minimum(inner, interval.outer) * outward
    spare = jnp.concatenate([inner, inner - outward * (nudge * interval.radius), expansion.points(checks)])

    @jax.jit
    def sample(x: Array) -> Array:
        return expansion.samples(x, expansion.call.order)[:, 0, 0]

    def add_pass(p: Array, sums: _Sums) -> _Sums:
        nodes = _in_bands(Pass.of(p, grid.passes, grid.band * lax.iota(jnp.int32, rows), SIZE, real), p, grid)
        x = expansion.points(nodes.half_sines**2)
        samples, beyond = jnp.split(sample(jnp.concatenate([x, spare])), [SIZE], axis=-1)
        sizes, is_inside = jnp.abs(lax.stop_gradient(samples[0])).max(axis=0), (x >= inner[0]) & (x <= inner[1])
        weights = _barycentric_weights(nodes.half_sines, checks) * (1 - 2 * (p % 2)) * nodes.weight**2
        return _Sums(
            sums.table + nodes.share(samples),
            sums.numerators + contract("...q,qc->...c", samples, weights),
            sums.denominators + weights.sum(axis=0),
            jnp.maximum(sums.peaks, jnp.stack([sizes, jnp.where(is_inside, sizes, 0)]).max(axis=-1)),
            beyond,
        )

    like = jax.eval_shape(sample, jax.ShapeDtypeStruct((op.function.points,), real))
    table, beside = (jnp.zeros((*like.shape[:2], *shape), like.dtype) for shape in ((rows, SIZE), (len(spare),)))
    first = _Sums(table, beside[..., _INNER_POINTS:], jnp.zeros_like(checks), jnp.zeros(2, real), beside)
    sums = over_range(jnp.int32(0), grid.passes, add_pass, first, [PASSES_IN_BLOCK])
    sums = sums._replace(table=sums.table.reshape(*like.shape[:2], -1))
    checked = sums.spare[..., _INNER_POINTS:]
    return Interpolant(
        sums.table, checked, sums.numerators / sums.denominators - checked, _sizes(lax.stop_gradient(sums), nudge)
    )


def _sizes(sums: _Sums, nudge: float) -> Sizes:
    at_inner, beside, ends = jnp.split(sums.spare[0, :, : _INNER_POINTS + 2], 3, axis=-1)
    # NaN at an end is taken for a removable singularity, as in sin(x)/x.
    parts = jnp.abs(jnp.stack([at_inner, (at_inner - beside) / nudge, jnp.where(jnp.isnan(ends), 0, ends)]))
    at_inner, change, ends = parts.max(axis=(1, 2))
    # A sample that is not finite reaches every coefficient.
    outer = jnp.where(all_finite(sums.table[0, :, 0]), jnp.maximum(sums.peaks[0], ends), jnp.inf)
    return Sizes(outer, jnp.fmax(sums.peaks[1], at_inner), jnp.where(jnp.isnan(change), 0, change), at_inner)


def _check_points(count: int) -> np.ndarray:
    """Return shares of the interval: both ends, points that close in on the anchor, and the rest spread unevenly."""
    closing = np.geomspace(_CLOSEST_CHECK, 1 / 16, count // 4)
    spread = np.arange(1, count - len(closing) - 1) * (math.sqrt(5) - 1) / 2 % 1
    return np.sin(np.concatenate([[0, 1], closing, spread]) * math.pi / 2) ** 2


def _in_bands(nodes: Pass, p: Array, grid: Grid) -> Pass:
    """Let each row sum the band that it begins, with weights that fall from 1 to 1/2.

    With equal weights the terms of a feature would cancel if it lay at certain places.
    """
    counts, real = jnp.stack([grid.band, jnp.int32(1)]), nodes.weight.dtype
    angles = lax.rem((2 * p + 1) * counts, 4 * grid.passes).astype(real) * (math.pi / 2 / grid.passes.astype(real))
    whole, first = 1 - jnp.exp(lax.complex(-LOG_2 * counts.astype(real) / grid.band.astype(real), -angles))
    gain = jnp.where(grid.band == 1, 1, whole / first)
    return nodes._replace(by_m=Factor(*nodes.by_m.times(gain.real, gain.imag)))


def _barycentric_weights(half_sines: Array, shares: np.ndarray) -> Float[Array, "size checks"]:
    """Return sin φ over the distance. Their signs must also alternate from pass to pass."""
    squares, u = half_sines[:, None] ** 2, unit_roundoff(half_sines.dtype)
    distances = shares - squares
    return half_sines[:, None] * jnp.sqrt(1 - squares) / jnp.where(distances == 0, u * u, distances)
