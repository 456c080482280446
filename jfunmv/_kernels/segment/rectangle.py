"""Estimate the rectangle that holds A's eigenvalues, from a few steps of Arnoldi's recurrence.

It need not be a bound: a poor one costs products, and no accuracy. The field of values would be a bound, but it
is far too large for a badly scaled matrix, such as a wave equation's in first-order form.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import complex_dtype, contract, matmul, real_dtype, squared, unit_roundoff
from jfunmv._core.loops import skippable, while_left
from jfunmv._core.scaling import magnitude
from jfunmv._operators.linear import Linear

_ARNOLDI_STEPS = 16  # they find the ends of a long spectrum to about 3% of its length
_BREAKDOWN = 64  # in units of u
# Where A is badly scaled, what is left of a vector falls so far below the largest entry. One projection would then
# lose orthogonality, and give eigenvalues as large as the norm.
_UNEVEN = 8
_SHORT_STEP = 1 / 8  # over ‖H‖
_RESOLUTION, _MOST_SQUARINGS, _SQUARINGS_IN_BLOCK = 4e-3, 32, 8
_DIRECTIONS = np.array([[-1, 1], [1j, -1j]])  # each turns one side of the rectangle to the right


class Rectangle(NamedTuple):
    extents: Float[Array, "2 2"]  # −lo and hi, of the real parts and of the imaginary ones
    norm: Float[Array, ""]  # roughly ‖A‖₂


def estimate(op: Linear) -> tuple[Rectangle, Int[Array, ""]]:
    """Return the rectangle, and the products spent."""
    hessenberg, steps = _arnoldi(op)
    unit = _or_one(magnitude(hessenberg).max())
    norm = unit * jnp.sqrt(squared(hessenberg / unit).sum(axis=0).max())
    extents = norm * _abscissas(hessenberg[:-1] / _or_one(norm), steps)
    return Rectangle(extents, jnp.maximum(norm, jnp.abs(extents).max())), steps


class _Arnoldi(NamedTuple):
    steps: Int[Array, ""]
    goes_on: Array
    basis: Inexact[Array, "most+1 n"]
    hessenberg: Inexact[Array, "most+1 most"]


def _length(x: Array) -> Array:
    return jnp.sqrt(shards.summed(squared(x).sum()))


def _arnoldi(op: Linear) -> tuple[Array, Int[Array, ""]]:
    most = min(_ARNOLDI_STEPS, op.whole_size)

    def step(run: _Arnoldi) -> _Arnoldi:
        w = op.apply(lax.dynamic_index_in_dim(run.basis, run.steps, allow_negative_indices=False))[0]
        unit = _or_one(shards.greatest(magnitude(w).max()))  # so that no square overflows

        def project(parts: tuple[Array, Array]) -> tuple[Array, Array]:
            w, overlaps = parts
            more = shards.summed(contract("jn,n->j", run.basis, w.conj())).conj()
            return w - contract("j,jn->n", more, run.basis), overlaps + more

        w, overlaps = project((w / unit, jnp.zeros(most + 1, w.dtype)))
        largest = jnp.maximum(magnitude(run.hessenberg).max() / unit, magnitude(overlaps).max())
        w, overlaps = skippable(_UNEVEN * _length(w) < largest, project, (w, overlaps))
        left, taken = _length(w), run.steps + 1
        goes_on = (taken < most) & (left > _BREAKDOWN * unit_roundoff(op.dtype))
        column = unit * jnp.where(jnp.arange(most + 1) == taken, left, overlaps)
        basis = lax.dynamic_update_index_in_dim(run.basis, w / _or_one(left), taken, 0, allow_negative_indices=False)
        return _Arnoldi(taken, goes_on, basis, run.hessenberg.at[:, run.steps].set(column))

    start = op.probe()
    basis = jnp.pad(start / _length(start), [(0, most), (0, 0)])
    first = _Arnoldi(jnp.int32(0), jnp.bool(True), basis, jnp.zeros((most + 1, most), op.dtype))
    last = while_left(lambda run: run.goes_on, step, first, [most])
    return last.hessenberg, last.steps


class _Squaring(NamedTuple):
    powers: Inexact[Array, "2 2 order order"]  # of the short step, over their norms
    share: Float[Array, ""]  # one over the power
    rates: Float[Array, "2 2"]  # the logarithm of their growth in one step
    change: Float[Array, ""]


def _abscissas(H: Inexact[Array, "order order"], order: Array) -> Float[Array, "2 2"]:
    """How fast exp(sdH) grows for each direction d, by squaring a short Taylor step. A TPU has no `eigvals`."""
    real, is_used = real_dtype(H.dtype), jnp.arange(len(H)) < order
    turns = (_SHORT_STEP * _DIRECTIONS).astype(complex_dtype(real))[..., None, None]

    def square(before: _Squaring) -> _Squaring:
        powers = matmul(before.powers, before.powers)
        sizes, share = jnp.sqrt(squared(powers).sum(axis=(2, 3))), before.share / 2
        more = share * jnp.log(sizes)
        # The norms may stand still for one squaring by chance, so the share counts as a change too.
        return _Squaring(powers / sizes[..., None, None], share, before.rates + more, jnp.abs(more).max() + share)

    def is_coarse(run: _Squaring) -> Array:
        return (run.change > _RESOLUTION * run.rates.sum(axis=1).max()) & (run.share > 2.0**-_MOST_SQUARINGS)

    # To first order alone, a long spectrum would seem wide too.
    short = jnp.where(is_used[:, None], jnp.eye(len(H), dtype=real) + turns * H + turns**2 / 2 * matmul(H, H), 0)
    one = jnp.ones((), real)
    last = while_left(is_coarse, square, _Squaring(short, one, jnp.zeros((2, 2), real), one), [_SQUARINGS_IN_BLOCK])
    return last.rates / _SHORT_STEP


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
