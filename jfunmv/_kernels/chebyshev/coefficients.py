"""Chebyshev coefficients of the functions, a table of fixed length at a time."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Times, as_count, is_complex, with_t_derivatives
from jfunmv._core.fusion import decided_once
from jfunmv._core.loops import in_slabs, over_range, when
from jfunmv._core.scaling import doublings
from jfunmv._core.stages import record, stage
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.forecast import Forecast
from jfunmv._kernels.chebyshev.transform import PASSES_IN_BLOCK, Pass

TIMES_PER_TRANSFORM = 256  # its scratch memory is about 10 kB for each time and function
_FEW_TIMES = 16
_NANOSECONDS_PER_SAMPLE = 60  # with its share of the transform, as timed on a CPU
_SHORT_TERMS = 24  # of the power series, enough for z ≤ 1


@record
class Expansion:
    """Σ cₖ(t)·Tₖ(y) up to k = degree, where x = anchor + span·(1 − y)/2.

    The anchor is the end nearer to 0. Nodes and recurrence keep their relative accuracy there.
    """

    t: Times
    extent: Float[Array, " 2"]
    degrees: Int[Array, " times"]  # what each time needs
    exponents: Int[Array, " times"]  # the power of two that is taken out of each time's coefficients

    @classmethod
    def of(cls, ahead: Forecast, t: Times, live: Bool[Array, " times"]) -> "Expansion":
        """The longest time needs the narrowest margin, which then serves all."""
        return cls(
            jnp.where(live, t, 0),
            ahead.extents[..., 0].min(axis=0, where=live[:, None], initial=jnp.inf),
            as_count(jnp.where(live, ahead.full_degrees[:, 0], 0)),
            doublings(jnp.where(live, ahead.peak, 0)),
        )

    @property
    def degree(self) -> Int[Array, ""]:
        return self.degrees.max()

    @property
    def anchor(self) -> Float[Array, ""]:
        return jnp.where(self._is_from_below, -self.extent[0], self.extent[1])

    @property
    def span(self) -> Float[Array, ""]:
        width = self.extent[0] + self.extent[1]
        return jnp.where(self._is_from_below, width, -width)

    @property
    def _is_from_below(self) -> Array:
        return jnp.abs(self.extent[0]) <= jnp.abs(self.extent[1])

    def at(self, times: Int[Array, " few"]) -> "Expansion":
        """For those times alone. Its `degree` stays."""
        return dataclasses.replace(self, t=self.t[times], exponents=self.exponents[times])

    @property
    def length(self) -> int:
        """Of a table."""
        return _table_length(len(self.t))

    def table(self, function: Function, t_order: int, start: Array, first: Array | None, numbers: int) -> Array | None:
        """None if it would outweigh outputs of so many numbers each. `first` is the table at 0, if that is at hand."""
        compute = functools.partial(coefficient_table, function, t_order, self, start)
        if first is not None:
            return when(start > 0, lambda _: compute(), first)
        return compute() if len(self.t) <= TIMES_PER_TRANSFORM or numbers >= self.length else None


def nanoseconds_each(degrees: Float[Array, " times"]) -> Float[Array, " times"]:
    """The rough time for one coefficient of one time, which takes a sample for each table."""
    return _NANOSECONDS_PER_SAMPLE * (1 + degrees * (1 / _table_length(len(degrees))))


def _table_length(times: int) -> int:
    return 4096 if times <= _FEW_TIMES else 512


def _fft_length(times: int) -> int:
    return 128 if times <= _FEW_TIMES else 64


@stage(static_argnums=(0, 1))
def coefficient_table(
    function: Function, t_order: int, expansion: Expansion, start: Int[Array, ""]
) -> Inexact[Array, "times t_orders functions more_than_length"]:
    """Return cₖ for k = start, …, start + length and a little beyond, with c₀ doubled. The length divides start."""
    times = len(expansion.t)
    if times <= TIMES_PER_TRANSFORM:
        return _table(function, t_order, expansion, start)
    return in_slabs(lambda i: _table(function, t_order, expansion.at(i), start), jnp.arange(times), TIMES_PER_TRANSFORM)


def _table(function: Function, t_order: int, expansion: Expansion, start: Array) -> Array:
    t, size = expansion.t, _fft_length(len(expansion.t))
    rows, radius = expansion.length // size + 1, jnp.abs(expansion.anchor + expansion.span)
    short = jnp.abs(t) * (jnp.abs(t) * radius if function.root else radius) <= 1
    short = decided_once(short) if is_complex(t.dtype) else short  # a real product has but one rounding
    passes = jnp.where(short.all(), 0, lax.div(expansion.degree, jnp.int32(size)) + 1)

    m = lax.div(start, jnp.int32(size)) + lax.iota(jnp.int32, rows)

    def add_pass(p: Array, table: Array) -> Array:
        nodes = Pass.of(p, passes, m, size, expansion.extent.dtype)
        x = expansion.anchor + expansion.span * nodes.half_sines**2
        samples = function.samples(t, x, expansion.exponents[:, None], t_order)
        return table + nodes.share(jnp.where(short[:, None, None, None], 0, samples * nodes.weight))

    head = _from_power_series(function, t_order, expansion, short & (start == 0))
    table = jnp.pad(head[..., None, :], [(0, 0)] * 3 + [(0, rows - 1), (0, size - _SHORT_TERMS)])
    return over_range(jnp.int32(0), passes, add_pass, table, [PASSES_IN_BLOCK]).reshape(*table.shape[:3], rows * size)


def _from_power_series(
    function: Function, t_order: int, expansion: Expansion, wanted: Bool[Array, " times"]
) -> Inexact[Array, "times t_orders functions terms"]:
    """Horner's rule on Chebyshev series. At short times the transform would drown the small coefficients."""
    real, k = expansion.extent.dtype, np.arange(_SHORT_TERMS)
    doubled = jnp.asarray(2 * function.maclaurin(_SHORT_TERMS).T[::-1], real)
    centre, slope = expansion.anchor + expansion.span / 2, -expansion.span / 2

    def series(t: Times) -> Array:
        t = jnp.where(wanted, t, 0)[:, None, None]

        def step(i: Array, c: Array) -> Array:
            # y·Tₖ = (Tₖ₋₁ + Tₖ₊₁)/2, and y·T₀ = T₁.
            below, above = (lax.pad(c, np.zeros((), c.dtype), [(0, 0, 0), (0, 0, 0), (by, -by, 0)]) for by in (1, -1))
            c = t * (centre * c + slope * (below / 2 + above * np.where(k == 0, 1, 0.5).astype(real)))
            constant = lax.dynamic_index_in_dim(doubled, i, allow_negative_indices=False).T
            return (t * c if function.root else c) + jnp.where(k == 0, constant, 0)

        zeros = jnp.zeros((len(t), len(function.outputs), _SHORT_TERMS), t.dtype)
        return over_range(
            jnp.int32(0), jnp.where(wanted.any(), jnp.int32(_SHORT_TERMS), 0), step, zeros, [_SHORT_TERMS]
        )

    return jnp.where(wanted[:, None, None, None], with_t_derivatives(series, expansion.t, t_order), 0)
