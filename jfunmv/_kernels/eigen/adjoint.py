"""The first derivative in reverse mode, by the formula of Daleckii and Krein.

With b and g the coordinates of a column and of its cotangent, that of X⁻¹AX is Σ gᵢ·f[λᵢ, λⱼ]·bⱼ. The divided
difference is a quotient where the eigenvalues are apart, and comes from f′ and f″ where they are close. Each of those
takes one pair of matrix products, so no array has the shape (times, n, n).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Outputs, add, contract, matmul, narrow, total, unit_roundoff, with_derivatives
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.modes import Modes, Square
from jfunmv._kernels.eigen.weights import growth_exponents, weighted
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.slabs import Slab, over_slabs
from jfunmv._operators.linear import Varied

_HERMITE = 720  # two-point Hermite interpolation errs by gap⁴·f⁽⁵⁾ over so much


def pull_back(call: Call, varied: Varied, cotangent: Scaled, modes: Modes) -> tuple[list[Array], Block]:
    settings, op, (values, X, duals) = call.settings, call.op, modes
    observed, coordinates, slopes = modes.observed(call), matmul(call.B.mantissa, duals), 2 * bool(varied.parameters)
    growth = growth_exponents(settings, call.t, modes)
    sizes = column_exponents(cotangent.mantissa) + cotangent.exponent + growth
    exponent = settings.by_group(sizes).max(axis=1).ravel()
    shifts = cotangent.exponent + growth - settings.for_each_time(exponent, len(call.t))
    units, b = Gradient.zero([]).making_room(Scaled(coordinates, call.B.exponent), exponent)
    longest, typical = _times_that_count(call, sizes + call.for_each_time(call.B.exponent) - units.exponent)
    # With this step in λ no derivative of the function overflows.
    step = jnp.where(longest > 0, 1 / (longest * longest if settings.function.root else longest), 1)

    def add_slab(slab: Slab, sums: tuple) -> tuple[Slab, tuple]:
        t, given = slab.of(call.t), unscaled_outputs(Scaled(slab.of(cotangent.mantissa), slab.of(shifts)))
        g = contract("trfcm,im->trfci", given, observed)

        def sample(x: Array) -> Array:
            return settings.function.samples(t, x, slab.of(growth), call.t_order)

        samples = with_derivatives(sample, values, jnp.full_like(values, step), slopes)
        by_column = [_summed_by_column(settings, f, g) for f in samples]
        if not slopes:
            return slab, add(sums, (by_column,))
        rows, flat = [weighted(settings, f, b).reshape(-1, op.size) for f in samples], g.reshape(-1, op.size).T
        of_observer = None if op.observation is None else matmul(rows[0].T, given.reshape(len(rows[0]), -1))
        return slab, add(sums, (by_column, [matmul(flat, part) for part in rows], of_observer))

    zeros: tuple = ([jnp.zeros_like(b)] * (1 + slopes),)
    if slopes:
        zeros += (
            [jnp.zeros(X.shape, b.dtype)] * (1 + slopes),
            None if op.observation is None else jnp.zeros(observed.shape, b.dtype),
        )
    by_column, *more = over_slabs(settings, call.t, b, add_slab, zeros, True)
    B_bar = ldexp(contract("ci,ji->cj", by_column[0], duals), exponent[:, None])
    if not slopes:
        return [], B_bar
    at_j, observed_bar = more
    gaps = values[:, None] - values
    in_modes = _divided(
        [matmul(b.T, part).T for part in by_column], at_j, gaps, step, _are_close(call, values, typical)
    )
    A, to_parameters = jax.vjp(lambda parameters: varied.build(parameters).unit_images(), varied.parameters)
    (parts,) = to_parameters(narrow(matmul(matmul(X, in_modes.T), duals.T), A.dtype))
    if observed_bar is not None:
        parts = add(parts, varied.unobserved(lambda: X.T.astype(b.dtype), observed_bar)[0])
    return units._replace(parts=parts).unscaled(), B_bar


def _summed_by_column(settings: Settings, samples: Array, g: Outputs) -> Block:
    """Return Σ f·g over each column's outputs. Written out, the short sums fuse with their terms."""
    terms = total(samples[:, r, f, None] * g[:, r, f] for r, f in np.ndindex(g.shape[1:3]))
    return settings.by_group(terms).sum(axis=1).reshape(-1, g.shape[-1])


def _times_that_count(call: Call, exponents: Int[Array, "times columns"]) -> tuple[Array, Array]:
    """Return the longest time, and the one that sets Hermite's error, if each weighs 2^exponent in the gradient."""
    power, t = 10 if call.settings.function.root else 5, jnp.abs(call.t)[:, None]  # of t in f⁽⁵⁾, at most
    longest, typical = (t * jnp.exp2(np.array([0, 1 / power], t.dtype)[:, None, None] * exponents.astype(t.dtype))).max(
        axis=(1, 2)
    )
    return longest, typical


def _are_close(call: Call, values: Float[Array, " n"], t: Array) -> Bool[Array, "n n"]:
    """Return where Hermite's error is below the quotient's, which is the samples' u·(1 + phase) over the gap."""
    is_root = call.settings.function.root
    phases = t * (jnp.sqrt(jnp.abs(values)) if is_root else jnp.abs(values))
    rates = t * (t / (2 + 2 * phases)) if is_root else t  # about |f′/f|
    widths = (_HERMITE * unit_roundoff(values.dtype) * (1 + phases)) ** 0.2 / rates
    return jnp.abs(values[:, None] - values) <= jnp.minimum(widths[:, None], widths)


def _divided(at_i: list[Square], at_j: list[Square], gaps: Square, step: Array, is_close: Array) -> Square:
    """Combine the sums that hold f, step·f′ and step²·f″, at λᵢ and at λⱼ."""
    hermite = ((at_i[1] + at_j[1]) / 2 - gaps / step * (at_i[2] - at_j[2]) / 12) / step
    return jnp.where(is_close, hermite, (at_i[0] - at_j[0]) / jnp.where(is_close, 1, gaps))
