"""The norms in the paper's Code Fragment 3.1: α_p = max(d₂ₚ, d₂ₚ₊₂), (3.3), where dₖ = ‖Xᵏ‖₁^(1/k).

X is (A − μI)^σ. Where the fragment jumps to its end, the α_p that it skips are ∞.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Product, is_complex, probe, unit_roundoff
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor.normest import discarded_products, log_norm_of_power
from jfunmv._kernels.taylor.theta import m_max, thetas_for
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix


class Norms(NamedTuple):
    shift: Inexact[Array, ""]  # μ
    alpha: Float[Array, " p"]  # α₁, α₂, …, with inf for those that a shortcut skipped
    overrun: Int[Array, ""]  # terms that the value needed beyond the planned degree

    @property
    def scale(self) -> Float[Array, ""]:
        """A positive bound on ‖X²‖^½, by which a time can be called short."""
        return jnp.where(self.alpha[0] > 0, self.alpha[0], 1)


class _Search(NamedTuple):
    known: Int[Array, ""]
    bounds: Float[Array, " powers"]
    spent: Int[Array, ""]  # the paper's Θ
    discarded: Int[Array, ""]  # kept out of Θ, so that every platform takes the same shortcuts


def highest_p(settings: Settings) -> int:
    return max(p for p in range(1, settings.p_max + 1) if p * (p - 1) <= m_max(settings))


def shifted(product: Product, shift: Array, settings: Settings) -> Product:
    return (lambda x: product(x) - shift * x) if settings.function.shifts else product


def estimate_norms(
    settings: Settings, op: Linear, shift: Array, reach: Float[Array, ""] | None = None, columns: int = 1
) -> tuple[Norms, Int[Array, ""]]:
    """Return the norms and the products spent. Given |t| as `reach`, take the shortcuts."""
    stride, exponents = settings.function.stride, _powers(settings)
    roots = jnp.asarray(stride / (2 * exponents), op.real_dtype)
    apply, transposed = shifted(op.apply, shift, settings), shifted(op.transposed(), shift, settings)

    bounds, one_signed, known = jnp.full(len(exponents), jnp.inf, op.real_dtype), jnp.bool(False), 0
    if op.matrix is not None:
        norm, one_signed = _norm_from_entries(op, op.matrix, shift)
        bounds, known = bounds.at[0].set(norm ** roots[0]), 1

    def worth_refining(search: _Search) -> Bool[Array, ""]:
        if reach is None:
            return search.known < len(exponents)
        # Line 1 tests ‖A‖₁ by (3.10), and line 8 tests d₂ by (3.11).
        is_cheap = reach * search.bounds.min() <= _shortcut_limit(settings, columns, search.spent.astype(reach.dtype))
        is_tested = (search.known >= 1) & (search.known <= stride)
        return (search.known < len(exponents)) & ~(is_tested & is_cheap)

    def refine(search: _Search) -> _Search:
        i, start = search.known, probe(op.size, op.dtype)
        power = jnp.asarray(exponents)[i]
        log_norm, products = log_norm_of_power(apply, transposed, power, start, one_signed)
        return _Search(
            i + 1,
            search.bounds.at[i].set(jnp.exp(log_norm * roots[i])),
            search.spent + products,
            search.discarded + products // power * discarded_products(power),
        )

    last = lax.while_loop(worth_refining, refine, _Search(jnp.int32(known), bounds, jnp.int32(0), jnp.int32(0)))
    return _from_bounds(stride, shift, last.bounds), last.spent + last.discarded


def _powers(settings: Settings) -> np.ndarray:
    """The k for which ‖Aᵏ‖^(σ/k) is wanted: first ‖A‖^σ, then the paper's d₂, d₄, …."""
    return np.unique([1, *(settings.function.stride * np.arange(1, highest_p(settings) + 2))]).astype(np.int32)


def _from_bounds(stride: int, shift: Array, bounds: Float[Array, " powers"]) -> Norms:
    even = bounds[stride - 1 :]
    alpha = jnp.concatenate([bounds[:stride].min(keepdims=True), jnp.maximum(even[1:-1], even[2:])])
    # A − μI is applied as Ax − μx, which leaves rounding error even where it is exactly 0.
    return Norms(shift, jnp.maximum(alpha, 2 * unit_roundoff(shift.dtype) * jnp.abs(shift)), jnp.int32(0))


def _shortcut_limit(settings: Settings, columns: int, spent: Array) -> Array:
    """The z below which the whole main phase costs less than the remaining estimates would.

    This is the right side of (3.10) and of (3.11), with ℓ = 2. There the ν products spent on d₂
    are subtracted from a count of steps; here they are converted to steps first.
    """
    stride, p_max = settings.function.stride, settings.p_max
    estimates = 4 * stride * p_max * (p_max + 3)  # (3.9)
    steps = (estimates - spent) / (stride * columns * m_max(settings))
    return float(thetas_for(settings)[-1]) * (steps - 1)


def _norm_from_entries(op: Linear, matrix: Matrix, shift: Array) -> tuple[Array, Array]:
    """Return ‖A − μI‖₁, and whether the entries of A − μI all have one sign."""
    ones = jnp.ones((1, op.size), op.real_dtype)
    diagonal = op.over_mass(matrix.diagonal())
    column_sums = matrix.column_sums(op.over_mass(ones))[0]
    norm = shards.greatest((jnp.maximum(column_sums - jnp.abs(diagonal), 0) + jnp.abs(diagonal - shift)).max())
    if is_complex(op.dtype):
        return norm, jnp.bool(False)

    smallest, greatest = matrix.off_diagonal_range()
    is_nonnegative = (smallest >= 0) & ((diagonal - shift).min() >= 0)
    is_nonpositive = (greatest <= 0) & ((diagonal - shift).max() <= 0)
    return norm, shards.in_all(is_nonnegative | is_nonpositive)
