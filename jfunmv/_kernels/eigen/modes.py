"""The eigenvalues and eigenvectors of M⁻¹K, for a Hermitian K.

`eigh` errs by u·‖A‖, which a slow mode of a stiff A cannot afford. So eigenvalues are Rayleigh quotients with K as
it was given, and slow modes that are still coupled are diagonalised again, on their own scale.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import by_parts, largest, matmul, norm1, real_dtype, squared, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import do_while
from jfunmv._kernels.base import Call
from jfunmv._operators.linear import Linear

Square = Inexact[Array, "n n"]

# In units of u·‖A‖: by how much A may be out of symmetry; its modes coupled; and, times √n, coupled in the end.
_ASYMMETRY, _COUPLING, _WORST_COUPLING = 16, 16, 100
_DIGITS_OF_SYMMETRY = 2 / 3  # the share to which an A that is said to be Hermitian must be: it may come from a solve
_MOST_ROUNDS = 4
# How far rounding moves an eigenvalue 0, in units of u times the entries that it feels.
_BELOW_ZERO, _ABOVE_ZERO = 16, 1


class Modes(NamedTuple):
    values: Float[Array, " n"]  # in rising order, up to rounding
    vectors: Square  # X
    duals: Square  # X⁻ᵀ, which takes a row to its coordinates

    @property
    def radius(self) -> Float[Array, ""]:
        return jnp.maximum(-self.values[0], self.values[-1])


class _Pencil(NamedTuple):
    """K and M, with the basis S in which M is the identity."""

    stiffness: Square
    mass: Square | Float[Array, "n 1"] | None  # the matrix, or its diagonal
    basis: Square | Float[Array, "n 1"] | None  # likewise

    @classmethod
    def of(cls, op: Linear, K: Square) -> "_Pencil":
        if op.inverse_mass is None:
            return cls(K, None, None)
        diagonal, scale = 1 / op.inverse_mass[:, None], jnp.sqrt(op.inverse_mass)[:, None]
        if op.coupling is None:
            return cls(K, diagonal, scale)
        identity = jnp.eye(op.size, dtype=op.dtype)
        M = diagonal * op.coupling.apply(identity).T
        factor = jnp.linalg.cholesky(scale * M * scale.T)
        return cls(K, M, scale * jax.scipy.linalg.solve_triangular(factor, identity, lower=True).conj().T)

    @property
    def reduced(self) -> Square:
        """SᴴKS."""
        K, S = self.stiffness, self.basis
        return K if S is None else S * K * S.T if S.shape[1] == 1 else matmul(S.conj().T, matmul(K, S))


def _times(factor: Array | None, X: Square) -> Square:
    return X if factor is None else factor * X if factor.shape[1] == 1 else matmul(factor, X)


def _product_in_halves(K: Square, X: Square) -> Square:
    """Return KX. If K's entries are short, its product with X's leading digits is exact, however far it cancels."""
    info = jnp.finfo(X.dtype)
    leading = by_parts(lambda x: lax.reduce_precision(x, info.nexp, info.nmant // 2), real_dtype(X.dtype), X)
    return matmul(K, leading) + matmul(K, X - leading)


def balanced_stiffness(op: Linear, K: Square | None = None) -> Square:
    """Return D^−½·K·D^−½, for the diagonal D of M."""
    K = op.core.unit_images().T if K is None else K
    return K if op.inverse_mass is None else jnp.sqrt(op.inverse_mass)[:, None] * K * jnp.sqrt(op.inverse_mass)


def is_hermitian(K: Square) -> Bool[Array, ""]:
    """Return whether K is, up to rounding in each entry's row and column. A stiff part excuses no soft one."""
    sizes = jnp.sqrt(norm1(K))
    return jnp.all(jnp.abs(K - K.conj().T) <= _ASYMMETRY * unit_roundoff(K.dtype) * sizes[:, None] * sizes)


def find_modes(call: Call, op: Linear) -> tuple[Modes, Int[Array, ""]]:
    """Return the modes of the call's operator, or of one of its factors, and a code."""
    function, u, K = call.settings.function, unit_roundoff(op.dtype), op.core.unit_images().T.astype(op.dtype)
    pencil, balanced = _Pencil.of(op, (K + K.conj().T) / 2), balanced_stiffness(op, K)
    n, first, reach = op.size, pencil.reduced, in_any_lane(largest(call.t))
    places, sums = jnp.arange(n, dtype=op.real_dtype), norm1(first)

    def next_round(state: tuple[Array, Array, Square, Square]) -> tuple[Array, tuple, tuple[Modes, Array]]:
        rounds, slow, Q, projected = state
        Q = matmul(Q, _diagonalising(projected, places < slow))
        X = _times(pencil.basis, Q)
        duals, images = _times(pencil.mass, X).conj(), _product_in_halves(pencil.stiffness, X)
        modes = Modes((X.conj() * images).real.sum(axis=0) / (X * duals).real.sum(axis=0), X, duals)
        projected = matmul(X.conj().T, images)
        couplings, harmless = jnp.where(places[:, None] == places, 0, jnp.abs(projected)), modes.radius
        # What is left must be rounding in the entries that those modes feel, or have an effect of only u·z.
        entry_sizes = jnp.sqrt(matmul(sums, squared(Q)))
        if function.root:
            speeds = jnp.sqrt(jnp.abs(modes.values))
            fastest = jnp.maximum(speeds[0], speeds[-1])
            harmless = entry_sizes[:, None] * entry_sizes + fastest * (speeds[:, None] + speeds + 1 / reach)
        elif not function.oscillates(call.t):
            harmless = entry_sizes[:, None] * entry_sizes + jnp.abs(modes.values[:, None]) + jnp.abs(modes.values)
        if call.op.carries_users_function:
            modes = modes._replace(values=_zero_if_rounding(modes.values, u * entry_sizes * entry_sizes))
        slow = jnp.where(couplings > _COUPLING * u * harmless, places + 1, 0).max()
        return (slow > 0) & (rounds < _MOST_ROUNDS), (rounds + 1, slow, Q, projected), (modes, couplings.max())

    start = jnp.int32(1), jnp.full((), n, op.real_dtype), jnp.eye(n, dtype=op.dtype), first
    found = do_while(next_round, start)[1]
    modes, coupling = found
    # What was only seen to be Hermitian beside its largest entry may have a soft part that is not.
    sizes = jnp.sqrt(norm1(balanced))
    scale = jnp.abs(balanced).max() if call.settings.symmetry == "declared" else sizes[:, None] * sizes
    return modes, first_of(
        ((jnp.abs(balanced - balanced.conj().T) - u**_DIGITS_OF_SYMMETRY * scale).max() > 0, Code.NOT_HERMITIAN),
        (~(coupling <= _WORST_COUPLING * math.sqrt(n) * u * modes.radius), Code.NOT_CONVERGED),
    )


def _zero_if_rounding(values: Float[Array, " n"], rounding: Float[Array, " n"]) -> Float[Array, " n"]:
    """A user's f may have a branch point at 0."""
    return jnp.where((values >= -_BELOW_ZERO * rounding) & (values <= _ABOVE_ZERO * rounding), 0, values)


def _diagonalising(A: Square, is_slow: Bool[Array, " n"]) -> Square:
    """Return the eigenvectors of A's leading block, beside the identity. A TPU's `eigh` does not scale its matrix."""
    in_block, identity = is_slow[:, None] & is_slow, jnp.eye(len(A), dtype=A.dtype)
    block = jnp.where(in_block, (A + A.conj().T) / 2, 0)
    size = jnp.abs(block).max()
    # The other eigenvalues are 2n, and so come last.
    scaled = jnp.where(in_block, block / jnp.where(size > 0, size, 1), 2 * len(A) * identity)
    return jnp.where(in_block, lax.linalg.eigh(scaled, symmetrize_input=False)[0], identity)
