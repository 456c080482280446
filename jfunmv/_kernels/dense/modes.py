"""A short cut for oscillations of a Hermitian matrix: its eigenvectors, which serve any number of times at once.

Their error is relative to ‖b‖, which is no loss where nothing grows or decays. They give values, and first
derivatives in reverse mode where those are accurate. All else is left to the ladder.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jfunmv._core.arrays import (
    Block,
    Outputs,
    Times,
    contract,
    largest,
    matmul,
    narrow,
    norm1,
    peak_size,
    squared,
    unit_roundoff,
)
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._kernels.dense.scale import Scale, Square
from jfunmv._kernels.settings import Settings

_ROUNDING = 16  # in units of u: by how much A may be out of symmetry, or its modes coupled
# In units of u·(1 + z), in one divided difference. The estimate for the quotient is the more gloomy.
_MOST_LOSS_BY_SLOPES, _MOST_LOSS_BY_QUOTIENT = 20, 1000


def suits(settings: Settings, A: Square, scale: Scale, t: Times) -> Bool[Array, ""]:
    """A shift that pays is a digit that eigenvalues would lose."""
    norm = norm1(A).max()
    is_hermitian = norm1(A - A.conj().T).max() <= _ROUNDING * unit_roundoff(A.dtype) * norm
    oscillates = largest(settings.function.growth.rates(t)[0]) * scale.norm <= 1
    return is_hermitian & oscillates & (largest(t) * scale.alpha > 1) & (scale.shift == 0)


class Modes(NamedTuple):
    settings: Settings
    values: Float[Array, " n"]
    vectors: Square
    is_valid: Bool[Array, ""]

    @classmethod
    def of(cls, settings: Settings, A: Square, t: Times) -> "Modes":
        Q, values = jax.lax.linalg.eigh(A, symmetrize_input=False)
        if not settings.function.root:
            return cls(settings, values, Q, jnp.isfinite(values[0]))
        # √A is sensitive to slow modes, of which Rayleigh quotients keep more digits. At 0 a sample has no derivative.
        u, projected = unit_roundoff(A.dtype), matmul(Q.conj().T, matmul(A, Q))
        values = jnp.maximum(jnp.diagonal(projected).real / squared(Q).sum(axis=0), u * u * values[-1])
        # What is left over must be rounding in the entries that those modes feel, or have an effect of only u·z.
        felt, speeds = jnp.sqrt(matmul(norm1(A), squared(Q))), jnp.sqrt(values)
        harmless = felt[:, None] * felt + speeds[-1] * (speeds[:, None] + speeds + 1 / largest(t))
        excess = jnp.abs(projected - jnp.diag(values)) / harmless
        return cls(settings, values, Q, peak_size(excess, axis=(0, 1)) <= _ROUNDING * u)

    def apply(self, t: Times, B: Scaled, t_order: int) -> Scaled:
        weighted = self._weighted(self._samples(t, self.values, t_order), matmul(B.mantissa, self.vectors))
        exponents = jnp.broadcast_to(self.settings.for_each_time(B.exponent, len(t)), (len(t), weighted.shape[3]))
        return Scaled(contract("trfcj,ij->trfci", weighted, self.vectors.conj()), exponents)

    def near_pairs(self, t: Times, shares: Float[Array, " times"]) -> tuple[Bool[Array, "n n"], Bool[Array, ""]]:
        """Where the mean of two slopes is a better divided difference than the quotient; and whether all are good.

        The slopes are worst at the longest time. The quotient cancels most at short ones, which count by
        their shares of the gradient.
        """
        typical = jnp.sum(shares * jnp.abs(t)) / shares.sum()
        times = jnp.stack([largest(t), typical])[:, None]
        phases = jnp.sqrt(1 + times * (times * self.values)) if self.settings.function.root else times * self.values
        (longest, usual), z = jnp.abs(phases[:, :, None] - phases[:, None]), jnp.abs(phases).max(axis=1)
        rounding = unit_roundoff(t.dtype) * (1 + z[0])
        of_slopes, of_quotient = longest**2 / 12, rounding / jnp.maximum(usual, rounding)
        is_near = of_slopes <= _MOST_LOSS_BY_SLOPES * rounding
        is_good = (is_near | (of_quotient <= _MOST_LOSS_BY_QUOTIENT * rounding)).all() & (z[1] > 2)
        return is_near & (of_slopes <= of_quotient), is_good

    def adjoint(self, t: Times, B: Scaled, cotangent: Scaled, is_near: Array) -> tuple[Square, Block]:
        """Return the cotangents of A, by the formula of Daleckii and Krein, and of B."""
        settings, Q = self.settings, self.vectors
        exponent = settings.by_group(column_exponents(cotangent.mantissa) + cotangent.exponent).max(axis=1).ravel()
        relative = cotangent.exponent - settings.for_each_time(exponent, len(t))
        g = matmul(unscaled_outputs(cotangent._replace(exponent=relative)), Q.conj())
        units, b = Gradient.zero([]).making_room(B, exponent)
        b = matmul(b, Q)

        def both_ends(f: Array) -> tuple[Square, Square, Block]:
            """Σ bᵢfᵢgⱼ, Σ bᵢfⱼgⱼ and Σ fⱼgⱼ."""
            summed = settings.by_group(f[..., None, :] * g).sum(axis=(1, 2, 3)).reshape(b.shape)
            rows = self._weighted(f, b).reshape(-1, len(Q))
            return matmul(rows.T, g.reshape(rows.shape)), matmul(b.T, summed), summed

        samples = jax.jvp(lambda x: self._samples(t, x, g.shape[1] - 1), (self.values,), (jnp.ones_like(self.values),))
        (left, right, B_bar), (left_slope, right_slope, _) = map(both_ends, samples)
        gaps = jnp.where(is_near, 1, self.values[:, None] - self.values)
        in_modes = jnp.where(is_near, (left_slope + right_slope) / 2, (left - right) / gaps)
        A_bar = narrow(matmul(matmul(Q.conj(), in_modes), Q.T), Q.dtype)
        return ldexp(A_bar, units.exponent), ldexp(matmul(B_bar, Q.T), exponent[:, None])

    def _samples(self, t: Times, x: Array, t_order: int) -> Inexact[Array, "times t_orders functions n"]:
        unscaled = jnp.zeros((len(t), 1), jnp.int32)
        return self.settings.function.samples(t, x, unscaled, t_order)

    def _weighted(self, samples: Array, b: Block) -> Outputs:
        weighted = self.settings.by_group(samples)[..., None, :] * self.settings.by_group(b)[:, None, None, None]
        return weighted.reshape(len(samples), *weighted.shape[2:])
