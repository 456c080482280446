"""Chebyshev coefficients of the functions, a table of fixed length at a time.

The degree is a run-time value while shapes are static. So a cosine transform of any size is
put together from passes of one FFT length, each on nodes that interleave with the others'.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Times, computed_once, contract, in_slabs, largest, narrow, powers, with_t_derivatives
from jfunmv._core.scaling import doublings
from jfunmv._functions.base import Function
from jfunmv._kernels.chebyshev.interval import Interval, growth, widened

TIMES_PER_TRANSFORM = 256  # its scratch memory is about 20 kB for each time and function
_FEW_TIMES = 16
_NANOSECONDS_PER_SAMPLE = 60  # with its share of the FFT, as timed on a CPU
_SHORT_TERMS = 24  # of the power series, enough for z ≤ 1
_BINOMIALS = scipy.special.comb(np.arange(_SHORT_TERMS)[:, None], np.arange(_SHORT_TERMS))
# Row i holds the Chebyshev coefficients of yⁱ.
_MONOMIALS = np.array(
    [np.pad(np.polynomial.chebyshev.poly2cheb([0] * i + [1]), (0, _SHORT_TERMS - 1 - i)) for i in range(_SHORT_TERMS)]
)


class Expansion(NamedTuple):
    """Σ cₖTₖ(y) up to k = degree, where x = anchor + span·(1 − y)/2.

    The anchor is the end nearer to 0. Nodes and recurrence keep their relative accuracy there.
    """

    extent: Float[Array, " 2"]
    degrees: Int[Array, " times"]  # what each time needs

    @classmethod
    def on(cls, function: Function, interval: Interval, t: Times, degrees: Int[Array, " times"]) -> "Expansion":
        return cls(widened(function, interval.outer, largest(t)), degrees)

    @property
    def degree(self) -> Int[Array, ""]:
        return self.degrees.max()

    @property
    def anchor(self) -> Float[Array, ""]:
        return jnp.where(self._is_from_below, -self.extent[0], self.extent[1])

    @property
    def span(self) -> Float[Array, ""]:
        return jnp.where(self._is_from_below, 1, -1).astype(self.extent.dtype) * (self.extent[0] + self.extent[1])

    @property
    def _is_from_below(self) -> Array:
        return jnp.abs(self.extent[0]) <= jnp.abs(self.extent[1])

    def exponents(self, function: Function, t: Times) -> Int[Array, " times"]:
        """The power of two that is taken out of each time's coefficients."""
        return doublings(growth(function, self.extent, t))


def nanoseconds_each(degrees: Float[Array, " times"]) -> Float[Array, " times"]:
    """The rough time for one coefficient of one time, which takes a sample in each pass."""
    return _NANOSECONDS_PER_SAMPLE * (1 + degrees * (1 / fft_lengths(len(degrees))[-1]))


def fft_lengths(times: int) -> tuple[int, ...]:
    """Few lengths, since each is compiled. The last is also the length of a table."""
    return (64, 512, 4096) if times <= _FEW_TIMES else (64, 256, 512)


def coefficient_table(
    function: Function, t: Times, t_order: int, expansion: Expansion, start: Int[Array, ""]
) -> Inexact[Array, "times t_orders functions length+1"]:
    """Return cₖ for k = start, …, start + length, where start is a multiple of the length."""
    return in_slabs(lambda t: _table(function, t, t_order, expansion, start), t, TIMES_PER_TRANSFORM)


def _table(function: Function, t: Times, t_order: int, expansion: Expansion, start: Array) -> Array:
    lengths = fft_lengths(len(t))
    radius = jnp.abs(expansion.anchor + expansion.span)
    short = jnp.abs(t) * (jnp.sqrt(radius) if function.root else radius) <= 1
    from_series = _from_power_series(function, jnp.where(short, t, 0), t_order, expansion, radius)
    table = jnp.where((short & (start == 0))[:, None, None, None], from_series, 0)
    table = jnp.pad(table, [(0, 0)] * 3 + [(0, lengths[-1] + 1 - _SHORT_TERMS)])

    choice = jnp.sum(expansion.degree >= np.array(lengths[:-1], np.int32))
    for i, length in enumerate(lengths):
        passes = jnp.where((choice == i) & ~short.all(), lax.div(expansion.degree, jnp.int32(length)) + 1, 0)

        def add_pass(p: Array, table: Array, length: int = length, passes: Array = passes) -> Array:
            part = _transform_pass(function, t, t_order, expansion, start, length, p, passes)
            part = jnp.where(short[:, None, None, None], 0, part)
            return lax.dynamic_update_slice_in_dim(table, table[..., : length + 1] + part, 0, axis=3)

        table = lax.fori_loop(jnp.int32(0), passes, add_pass, table)
    return table


def _transform_pass(
    function: Function, t: Times, t_order: int, expansion: Expansion, start: Array, length: int, p: Array, passes: Array
) -> Array:
    """The share in cₖ of the nodes y = cos φ with φ = 2π(q + offset)/length, q = 0, …, length − 1."""
    real = expansion.span.dtype
    offset = (p.astype(real) + 0.5) / (2 * passes).astype(real)
    half_angles = (jnp.asarray(np.fft.fftfreq(length, 1 / length), real) + offset) * (math.pi / length)
    nodes = expansion.anchor + expansion.span * jnp.sin(half_angles) ** 2
    exponents = expansion.exponents(function, t)[:, None]
    spectrum = jnp.fft.fft(with_t_derivatives(lambda t: function.sample(t, nodes, exponents), t, t_order))
    spectrum = jnp.concatenate([spectrum, spectrum[..., :1]], axis=-1)

    k = start + lax.iota(jnp.int32, length + 1)
    phases = k.astype(real) * offset * (-2j * math.pi / length)
    turns = jnp.exp(phases) if len(t) <= _FEW_TIMES else computed_once(jnp.exp, phases)
    weights = turns * (jnp.where(k == 0, 0.5, 1).astype(real) / (passes * length))
    return narrow(weights * spectrum + weights.conj() * spectrum[..., ::-1], t.dtype)


def _from_power_series(function: Function, t: Times, t_order: int, expansion: Expansion, radius: Array) -> Array:
    """At short times the transform would drown the small coefficients that derivatives rest on."""
    real, j = radius.dtype, np.arange(_SHORT_TERMS)
    centre, slope = (expansion.anchor + expansion.span / 2) / radius, -expansion.span / 2 / radius
    # Row j: the Chebyshev coefficients of (x/radius)ʲ = (centre + slope·y)ʲ.
    binomial = jnp.asarray(_BINOMIALS, real) * powers(centre, j)[np.maximum(j[:, None] - j, 0)] * powers(slope, j)
    basis = contract("ji,ik->jk", binomial, jnp.asarray(_MONOMIALS, real))
    coefficients, scale = (
        jnp.asarray(function.maclaurin(_SHORT_TERMS), real),
        jnp.sqrt(radius) if function.root else radius,
    )

    def terms(t: Times) -> Array:
        return coefficients * powers(t * scale, function.exponents(_SHORT_TERMS))[:, None]

    return contract("trfj,jk->trfk", with_t_derivatives(terms, t, t_order), basis)
