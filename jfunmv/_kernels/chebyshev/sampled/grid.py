"""Sample a function on an interval, and turn the samples into coefficients."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import contract, peak_size, unit_roundoff, with_t_derivatives
from jfunmv._core.loops import over_range
from jfunmv._core.scaling import LOG_2, ldexp
from jfunmv._core.stages import record
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.coefficients import Expansion
from jfunmv._kernels.chebyshev.interval import Interval, radius_of
from jfunmv._kernels.chebyshev.transform import PASSES_IN_BLOCK, Pass
from jfunmv._operators.linear import Linear

Carry = TypeVar("Carry")
Coefficients = Inexact[Array, "times t_orders outputs more_than_length"]

SIZE = 128  # of a pass
_FEW_OUTPUTS = 16
_INNER_POINTS = 4  # the two inner bounds, and a point beside each
_CLOSEST_CHECK = 2**-10  # to an end, as an angle over π


def blank_table(op: Linear, t: Array, t_order: int, dtype: np.dtype) -> Coefficients:
    shape = len(t), t_order + 1, op.function.outputs
    return jnp.zeros((*shape, (4096 if math.prod(shape) <= _FEW_OUTPUTS else 1024) + SIZE), dtype)


class Grid(NamedTuple):
    """It may have more passes than a table has rows. Each row then holds a weighted sum of a band of them."""

    passes: Int[Array, ""]
    band: Int[Array, ""]

    @classmethod
    def of(cls, nodes: Array, table: Coefficients) -> "Grid":
        """With at least so many nodes."""
        passes, rows = -(-nodes // SIZE), table.shape[-1] // SIZE
        band = -(-passes // rows)
        return cls(jnp.where(band > 1, band * rows, passes), band)

    @property
    def nodes(self) -> Int[Array, ""]:
        return self.passes * SIZE

    def terms(self, table: Coefficients) -> Int[Array, " more_than_length"]:
        """The highest k that each entry holds."""
        place = lax.iota(jnp.int32, table.shape[-1])
        return place + (place // SIZE + 1) * SIZE * (self.band - 1)


@record
class Sampling(Expansion):
    """An expansion of `op.function`. It keeps its first table, if the search for the degree left that whole."""

    op: Linear
    first: Coefficients
    is_whole: Bool[Array, ""]
    top: Int[Array, ""]  # the highest degree in any lane of a vmap, so that they can share their vectors

    @property
    def degree(self) -> Int[Array, ""]:
        return self.top

    @property
    def length(self) -> int:
        return self.first.shape[-1] - SIZE

    def table(self, function: Function, t_order: int, start: Array, first: Array | None, numbers: int) -> Coefficients:
        is_kept = self.is_whole & (start == 0)

        def add_share(share: Callable[[Linear], Coefficients], table: Coefficients) -> Coefficients:
            return table + share(self.op)

        return self.over_passes(start, ~is_kept, add_share, jnp.where(is_kept, self.first, 0))

    def over_passes(
        self, start: Array, wanted: Array | bool, use: Callable[[Callable, Carry], Carry], carry: Carry
    ) -> Carry:
        """Fold `use(share, carry)` over the passes, where share(op) is that of op's function in the table."""
        passes, m = self.top // SIZE + 1, start // SIZE + lax.iota(jnp.int32, self.first.shape[-1] // SIZE)

        def one_pass(p: Array, carry: Carry) -> Carry:
            nodes = Pass.of(p, passes, m, SIZE, self.extent.dtype)

            def share(op: Linear) -> Coefficients:
                # The spare points repeat nodes: at an end a derivative may be infinite.
                x = jnp.resize(self.points(nodes.half_sines**2), op.function.points)
                return nodes.share(self.samples(op, x)[..., :SIZE] * nodes.weight).reshape(self.first.shape)

            return use(share, carry)

        return over_range(jnp.int32(0), jnp.where(wanted, passes, 0), one_pass, carry, [PASSES_IN_BLOCK])

    def points(self, shares: Array | np.ndarray) -> Array:
        """At these shares of the way from the anchor."""
        return self.anchor + self.span * shares

    def samples(self, op: Linear, x: Array) -> Inexact[Array, "times t_orders outputs points"]:
        if not op.function.is_entire:
            x = jnp.clip(x, op.hints.lo, op.hints.hi)
        x = ldexp(x, op.function_exponent)
        samples = with_t_derivatives(lambda t: op.function.sample(t, x), self.t, self.first.shape[1] - 1)
        return samples.astype(self.first.dtype)


class Sizes(NamedTuple):
    """Of the function at each time, over all its outputs. ∞ stands for NaN too."""

    outer: Float[Array, " times"]  # its peak on the interval
    inner: Float[Array, " times"]  # between the inner bounds
    change: Float[Array, " times"]  # at those bounds, |f′| times the interval's radius
    at_inner: Float[Array, " times"]  # |f| there, which may be NaN


class Interpolant(NamedTuple):
    table: Coefficients
    checked: Inexact[Array, "times t_orders outputs checks"]  # the function at points that are no nodes
    missed: Inexact[Array, "times t_orders outputs checks"]  # by how much the interpolant differs there
    sizes: Sizes


class _Sums(NamedTuple):
    table: Coefficients
    numerators: Array  # of the barycentric formula
    denominators: Array
    peaks: Float[Array, "2 times"]
    spare: Array  # the samples beyond the nodes


def interpolate(sampling: Sampling, grid: Grid, interval: Interval) -> Interpolant:
    """Make the table of a whole grid, in bands. `sampling` gives the interval, the times and the table's shape."""
    op, blank, real = sampling.op, jnp.zeros_like(sampling.first), sampling.extent.dtype
    checks, nudge = _check_points(op.function.points - SIZE - _INNER_POINTS).astype(real), unit_roundoff(real) ** 0.5
    # Where nothing is known of the spectrum's ends, the middle half of the interval stands in for it.
    inner = jnp.where(interval.measured, interval.inner, interval.outer - interval.outer.sum() / 4)
    inner, outward = inner * np.array([-1, 1], real), np.array([-1, 1], real)
    spare = jnp.concatenate([inner, inner - outward * (nudge * radius_of(interval.outer)), sampling.points(checks)])
    firsts = grid.band * lax.iota(jnp.int32, blank.shape[-1] // SIZE)

    def add_pass(p: Array, sums: _Sums) -> _Sums:
        nodes = _in_bands(Pass.of(p, grid.passes, firsts, SIZE, real), p, grid)
        x = sampling.points(nodes.half_sines**2)
        samples, beyond = jnp.split(sampling.samples(op, jnp.concatenate([x, spare])), [SIZE], axis=-1)
        sizes, is_inside = jnp.abs(lax.stop_gradient(samples[:, 0])).max(axis=1), (x >= inner[0]) & (x <= inner[1])
        peaks = jnp.stack([sizes, jnp.where(is_inside, sizes, 0)]).max(axis=-1)
        sums = sums._replace(
            table=sums.table + nodes.share(samples * nodes.weight).reshape(blank.shape),
            peaks=jnp.maximum(sums.peaks, peaks),
            spare=beyond,
        )
        if op.function.is_entire:
            return sums
        weights = _barycentric_weights(nodes.half_sines, checks) * (1 - 2 * (p % 2)) * nodes.weight**2
        numerators = sums.numerators + contract("...q,qc->...c", samples, weights)
        return sums._replace(numerators=numerators, denominators=sums.denominators + weights.sum(axis=0))

    beside = jnp.zeros((*blank.shape[:3], len(spare)), blank.dtype)
    first = _Sums(blank, beside[..., _INNER_POINTS:], jnp.zeros_like(checks), jnp.zeros((2, len(blank)), real), beside)
    sums = over_range(jnp.int32(0), grid.passes, add_pass, first, [PASSES_IN_BLOCK])
    checked = sums.spare[..., _INNER_POINTS:]
    missed = jnp.zeros_like(checked) if op.function.is_entire else sums.numerators / sums.denominators - checked
    return Interpolant(sums.table, checked, missed, _sizes(lax.stop_gradient(sums), nudge))


def _sizes(sums: _Sums, nudge: float) -> Sizes:
    at_inner, beside, ends = jnp.split(sums.spare[:, 0, :, : _INNER_POINTS + 2], 3, axis=-1)
    # NaN at an end is taken for a removable singularity, as in sin(x)/x.
    parts = jnp.abs(jnp.stack([at_inner, (at_inner - beside) / nudge, jnp.where(jnp.isnan(ends), 0, ends)]))
    at_inner, change, ends = parts.max(axis=(2, 3))
    # A sample that is not finite reaches every coefficient.
    taint = 0 * peak_size(sums.table[..., 0], axis=(1, 2))
    outer = jnp.where(taint == 0, jnp.maximum(sums.peaks[0], ends), jnp.inf)
    return Sizes(outer, jnp.fmax(sums.peaks[1], at_inner), jnp.where(jnp.isnan(change), 0, change), at_inner)


def _check_points(count: int) -> np.ndarray:
    """As shares of the interval: both ends, points that close in on the anchor, and the rest spread unevenly."""
    closing = np.geomspace(_CLOSEST_CHECK, 1 / 16, count // 4)
    spread = np.arange(1, count - len(closing) - 1) * (math.sqrt(5) - 1) / 2 % 1
    return np.sin(np.concatenate([[0, 1], closing, spread]) * math.pi / 2) ** 2


def _in_bands(nodes: Pass, p: Array, grid: Grid) -> Pass:
    """Let each row sum the band that it begins, with weights that fall from 1 to 1/2.

    With equal weights the terms of a feature would cancel if it lay at certain places.
    """
    counts, real = jnp.stack([grid.band, jnp.int32(1)]), nodes.sin.dtype
    angles = lax.rem((2 * p + 1) * counts, 4 * grid.passes).astype(real) * (math.pi / 2 / grid.passes.astype(real))
    whole, first = 1 - jnp.exp(lax.complex(-LOG_2 * counts.astype(real) / grid.band.astype(real), angles))
    factors = lax.complex(nodes.cos, nodes.sin)
    factors = jnp.where((np.arange(len(factors)) < SIZE) | (grid.band == 1), factors, factors * (whole / first))
    return nodes._replace(cos=factors.real, sin=factors.imag)


def _barycentric_weights(half_sines: Array, shares: np.ndarray) -> Float[Array, "size checks"]:
    """sin φ over the distance. Their signs must also alternate from pass to pass."""
    squares, u = half_sines[:, None] ** 2, unit_roundoff(half_sines.dtype)
    distances = shares - squares
    return half_sines[:, None] * jnp.sqrt(1 - squares) / jnp.where(distances == 0, u * u, distances)
