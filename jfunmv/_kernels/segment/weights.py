"""The coefficients of one step, each accurate in its own leading digits, since its vector may be huge.

A cosine transform could not give that. They are Bessel functions, and come from Miller's backward recurrence.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Times, as_count, narrow, powers, with_t_derivatives
from jfunmv._core.fusion import decided_once
from jfunmv._core.loops import over_range
from jfunmv._core.scaling import doublings, minus_doublings, power_of_two
from jfunmv._functions.base import Function
from jfunmv._kernels.march.window import Slab
from jfunmv._kernels.segment.geometry import Segment, depth

_SHORT, _SHORT_SERIES = 1.25, 96  # a |ρ|, clear of the 1 that a widened segment has; and more terms than that takes
_TERMS_IN_BLOCKS = 64, 8
BATCH, SLAB = 32, 32  # the vectors and the times in one matrix product that adds to the outputs


class Weights(NamedTuple):
    """They give φₖ(tA)b at some times, from the outputs x at a step's start: 2^exponents·(Σ series·V + Σ carried·x)."""

    series: Inexact[Array, "terms times t_orders functions"]  # for the vectors of x₀ = exp(start·A)b
    carried: Inexact[Array, "times t_orders functions functions"]
    exponents: Int[Array, " times"]
    terms: Int[Array, ""]  # all later ones are 0

    @classmethod
    def of(cls, function: Function, segment: Segment, start: Array, t: Times, t_order: int, length: int) -> "Weights":
        """With τ = t − start, tᵏφₖ(tA)b = τᵏφₖ(τA)x₀ + Σ τᵏ⁻ᵐ/(k − m)!·startᵐ·xₘ, over m from 1 to k."""
        k, real, tau = np.arange(len(function.outputs)), segment.radius.dtype, t - start
        exponents = doublings((tau * segment.centre).real + jnp.abs((tau * segment.radius * segment.omega).real))
        tops = jnp.minimum(as_count(segment.terms(tau, depth(real))) + function.integrals, length - 1)
        exponents, tops = decided_once(jnp.stack([exponents, tops]))
        gaps = np.maximum(k[:, None] - k, 0)
        integrals = np.where((k > 0) & (k <= k[:, None]), 1 / np.vectorize(math.factorial)(gaps), 0).astype(real)

        def at(t: Times) -> Array:
            old = start / jnp.where(start == 0, 1, t)
            new = jnp.where(start == 0, 1, (t - start) / jnp.where(start == 0, 1, t))
            series = _phi_series(function, segment, t - start, exponents, tops, length) * powers(new, k)
            carried = integrals * powers(new, gaps.ravel()).reshape(-1, *gaps.shape) * powers(old, k)[:, None]
            carried *= power_of_two(-exponents * bool(function.integrals), real)[:, None, None]
            return jnp.concatenate([series, jnp.moveaxis(carried, 2, 0)])

        both = jnp.swapaxes(with_t_derivatives(at, t, t_order), 1, 2)
        return cls(both[:length], jnp.moveaxis(both[length:], 0, 3), exponents, tops.max() + 1)

    def of_batch(self, slab: Slab, k: Array, end: Array) -> Inexact[Array, "batch slab t_orders functions"]:
        """Return the slab's coefficients from term k on, and zeros from `end` on. The window follows time 0."""
        batch = lax.dynamic_slice_in_dim(
            lax.dynamic_slice_in_dim(self.series, k, BATCH), 1 + slab.first, len(slab.times), 1
        )
        return jnp.where((k + jnp.arange(BATCH) < end)[:, None, None, None], batch, 0)

    def of_integrals(self, slab: Slab) -> Inexact[Array, "functions slab t_orders functions"]:
        return jnp.moveaxis(slab.of_window(self.carried[1:]), 3, 0)


class _Descent(NamedTuple):
    at: Inexact[Array, "times functions"]  # dₖ
    above: Inexact[Array, "times functions"]  # dₖ₊₁
    value: Inexact[Array, " times"]  # of exp's series from term k on, at the end of the segment
    table: Inexact[Array, "terms times functions"]


def _phi_series(
    function: Function, segment: Segment, tau: Times, exponents: Array, tops: Int[Array, " times"], length: int
) -> Inexact[Array, "terms times functions"]:
    """The coefficients of φ₀(τx), φ₁(τx), … over 2^exponents, from term `tops` downwards.

    With ρ = τ·radius those of exp are a multiple of Iₖ(ωρ)/ωᵏ, and each φ is the one before, divided by τx.
    They are held as sᵏ·dₖ, where ρ = s·m, so that nothing is divided by a small ρ.
    """
    rho, sign, real = tau * segment.radius, segment.sign, segment.radius.dtype
    is_short = decided_once(jnp.abs(rho) <= _SHORT)
    s, two_over_m = jnp.where(is_short, rho, 1), 2 / jnp.where(is_short, 1, rho)
    zero = -segment.centre / segment.radius
    # At the end where exp is largest its series does not cancel, and fixes the multiple.
    peak = jnp.where((rho * segment.omega).real < 0, -segment.omega, segment.omega)
    seed, top = np.sqrt(jnp.finfo(real).tiny), tops.max()
    dtype = jnp.result_type(tau, zero) if function.integrals else tau.dtype

    def descend(i: Array, before: _Descent) -> _Descent:
        k, at, above = top - i, before.at, (sign * s * s)[:, None] * before.above
        below = (k + 1).astype(real) * two_over_m * at[:, 0] + above[:, 0] + jnp.where(k == tops, seed, 0)
        row = below[:, None]
        if function.integrals:
            quotients = two_over_m[:, None] * at[:, :-1] + (2 * zero * s)[:, None] * at[:, 1:] - above[:, 1:]
            row = jnp.concatenate([row, quotients], axis=1)
        table = lax.dynamic_update_index_in_dim(before.table, row, k, 0, allow_negative_indices=False)
        return _Descent(row, at, below + (s * peak) * before.value, table)

    table = jnp.zeros((length, len(tau), len(function.outputs)), dtype)
    first = _Descent(table[0], table[0], jnp.zeros_like(peak), table)
    last = over_range(jnp.int32(0), top + 1, descend, first, _TERMS_IN_BLOCKS)
    at_peak = jnp.exp(minus_doublings(tau * (segment.centre + segment.radius * peak), exponents))
    total = last.value - last.at[:, 0] / 2
    shrink = 1 / lax.stop_gradient(jnp.abs(total))  # the derivative of a quotient squares its divisor
    multiple = narrow(at_peak / (total * shrink), jnp.result_type(tau, zero))
    k = np.arange(_SHORT_SERIES)
    head = powers(s, k).T * np.where(k == 0, 0.5, 1).astype(real)[:, None]
    scales = jnp.pad(head, [(0, length - _SHORT_SERIES), (0, 0)], constant_values=1) * multiple
    return last.table * shrink[:, None] * scales[..., None]
