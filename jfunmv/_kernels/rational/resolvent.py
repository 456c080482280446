"""σ(K + σM)⁻¹, by a factorisation or by the user's solver."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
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
_ROUNDED, _NEARLY_ROUNDED = 2, 64  # residuals, in units of u·|K||x|: one to stop at, and one to accept
_BELOW_TOL = 1 / 64  # the errors of all the solves add up


class Solved(NamedTuple):
    x: Block
    is_accurate: Bool[Array, ""]
    count: Int[Array, ""]  # of solves for each column


@record
class Resolvent:
    shift: Float[Array, ""]  # σ, which is negative for an operator that is bounded above
    factor: Factor | None
    band: Band | None = static()  # None if the user solves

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

    def __call__(self, op: Linear, b: Block, tol: float) -> Solved:
        if self.band is None or self.factor is None:
            solved = _refined(op, self.shift, b, tol)
            return solved._replace(x=self.shift * solved.x)
        return Solved(jnp.abs(self.shift) * self.factor.solve(self.band, b), jnp.bool(True), jnp.int32(1))


def _refined(op: Linear, shift: Array, b: Block, tol: float) -> Solved:
    """Solve again for the residual while that helps, so that a loose solver, or a preconditioner, gives all digits."""
    solve, u = op.shifted_solve, unit_roundoff(b.dtype)
    assert solve is not None
    signs, enough = probe(op.size, op.real_dtype), _BELOW_TOL * tol * norm1(b)

    def refine(state: tuple[Array, Block, Block]) -> tuple[Array, tuple[Array, Block, Block], Array]:
        count, x, residual = state
        before = norm1(residual)
        # A solver's own absolute tolerance must not take a small residual for 0.
        unit = jnp.where(before > 0, before, 1)[:, None]
        x += jnp.where(before[:, None] > 0, unit * solve(shift, residual / unit), 0)
        # With signs that follow no pattern nothing cancels, so that product is about |K||x|.
        both = jnp.concatenate([x, signs * x])
        image, felt = jnp.split(op.stiffness(both) + shift * op.mass(both), 2)
        left, rounding = norm1(residual := b - image), u * (norm1(felt) + norm1(b))
        helps = (left > jnp.maximum(enough, _ROUNDED * rounding)) & (left < _LEAST_PROGRESS * before)
        is_accurate = (left <= jnp.maximum(enough, _NEARLY_ROUNDED * rounding)) | ~all_finite(b)
        return in_any_lane(helps.any()) & (count + 1 < _MOST_REFINEMENTS), (count + 1, x, residual), is_accurate.all()

    (count, x, _), is_accurate = do_while(refine, (jnp.int32(0), lax.full_like(b, 0), b))
    return Solved(x, is_accurate, count)
