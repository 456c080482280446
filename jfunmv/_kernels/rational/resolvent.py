"""σ(K + σM)⁻¹, by a factorisation or by the user's solver."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, all_finite, norm1, probe, unit_roundoff
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import do_while
from jfunmv._core.records import record, static
from jfunmv._kernels.rational.cholesky import Factor, factorise
from jfunmv._operators.linear import Linear
from jfunmv._operators.patterns import Band

_RAISE = 4  # the factor by which σ grows until K + σM is definite
_MOST_REFINEMENTS, _LEAST_PROGRESS = 200, 0.9
_ROUNDED, _NEARLY_ROUNDED = 2, 64  # residuals, in units of u·|K + σM||x|: one to stop at, and one to accept
_FLATNESS = 8  # a slice's weight vanishes to this order at λ = 0, and exponentially at ∞
_BELOW_TOL = 1 / 64  # the errors of all the solves add up


class Solved(NamedTuple):
    x: Block
    is_accurate: Bool[Array, ""]
    solves: Int[Array, ""]  # for each column


@record
class Resolvent:
    shift: Float[Array, ""]  # σ, which is negative for an operator that is bounded above
    factor: Factor | None
    band: Band | None = static()  # None if the user solves
    cuts: Float[Array, " 2"] | None = None  # the sizes of λ between which lies the slice that it serves

    @classmethod
    def of(cls, op: Linear, band: Band | None, shift: Array, radius: Array) -> "Resolvent":
        """σ is raised if A has eigenvalues beyond −σ, or if rounding makes it seem to. None is larger than `radius`."""
        if band is None:
            return cls(shift, None, None)

        def attempt(shift: Array) -> tuple[Array, Array, tuple[Array, Factor]]:
            factor = factorise(op, band, shift)
            is_too_low = ~factor.exists & (jnp.abs(shift) < _RAISE**2 * radius)
            return in_any_lane(is_too_low), jnp.where(is_too_low, _RAISE * shift, shift), (shift, factor)

        return cls(*do_while(attempt, shift)[1], band)

    def sliced(self, cuts: Float[Array, " 2"]) -> "Resolvent":
        return dataclasses.replace(self, cuts=cuts)

    @property
    def is_whole(self) -> Array | bool:
        return self.cuts is None or (self.cuts[0] == 0) & (self.cuts[1] == jnp.inf)

    def share(self, x: Array) -> Array | int:
        """Return the slice's weight at these eigenvalues. For cuts at 0 and ∞ it is 1."""
        if self.cuts is None:
            return 1
        is_cut = (self.cuts > 0) & (self.cuts < jnp.inf)
        scaled = jnp.where(is_cut, x[..., None] * (jnp.sign(self.shift) / jnp.where(is_cut, self.cuts, 1)), 0)
        above = jnp.where(is_cut, jnp.expm1(-scaled) ** _FLATNESS, self.cuts == 0)
        return above[..., 0] - above[..., 1]

    def __call__(self, op: Linear, b: Block, tol: float) -> Solved:
        """Solve again for the residual, and go on while that helps.

        So a loose solver gives all the digits. And a factor loses its own rounding, which on a regular mesh has one
        sign in all the rows.
        """
        u, signs, enough = unit_roundoff(b.dtype), probe(op.size, op.real_dtype), _BELOW_TOL * tol * norm1(b)

        def refine(state: tuple[Array, Block, Block]) -> tuple[Array, tuple[Array, Block, Block], Array]:
            count, x, residual = state
            before = norm1(residual)
            # A solver's own absolute tolerance must not take a small residual for 0.
            unit = jnp.where(before > 0, before, 1)[:, None]
            x += jnp.where(before[:, None] > 0, unit * self._roughly(op, residual / unit), 0)
            # With signs that follow no pattern nothing cancels, so that product is about |K + σM||x|.
            both = jnp.concatenate([x, signs * x])
            image, uncancelled = jnp.split(op.stiffness(both) + self.shift * op.mass(both), 2)
            residual = b - image
            left, rounding = norm1(residual), u * (norm1(uncancelled) + norm1(b))
            helps = (left > jnp.maximum(enough, _ROUNDED * rounding * (count > 0))) & (left < _LEAST_PROGRESS * before)
            is_accurate = (left <= jnp.maximum(enough, _NEARLY_ROUNDED * rounding)) | ~all_finite(b)
            return (
                in_any_lane(helps.any()) & (count + 1 < _MOST_REFINEMENTS),
                (count + 1, x, residual),
                is_accurate.all(),
            )

        (count, x, _), is_accurate = do_while(refine, (jnp.int32(0), jnp.zeros_like(b), b))
        return Solved(self.shift * x, is_accurate, count)

    def _roughly(self, op: Linear, b: Block) -> Block:
        if self.band is not None and self.factor is not None:
            return jnp.sign(self.shift) * self.factor.solve(self.band, b)
        assert op.shifted_solve is not None
        return op.shifted_solve(self.shift, b)
