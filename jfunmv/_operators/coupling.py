"""What a mass matrix M has beyond its diagonal D: G = D⁻¹M, so that M⁻¹ = G⁻¹D⁻¹.

G has real eigenvalues around 1. For finite elements they lie in a short interval, whatever the mesh is, so
a few dozen products solve with it. A dense or a small G is inverted.
"""

import abc
import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import (
    Block,
    Product,
    agree,
    all_finite,
    as_count,
    by_parts,
    matmul,
    norm1,
    probe,
    squared,
    unit_roundoff,
)
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import over_range
from jfunmv._core.scaling import exponent_of, power_of_two
from jfunmv._operators.callables import Program
from jfunmv._operators.matrices import Dense, Matrix

_LARGEST_INVERTED = 256
# Condition numbers, by the bytes of a number. Beyond the first, half of the digits are gone; beyond the second, a solve
# takes many thousands of products.
_WORST_INVERTED, _WORST_ITERATED = {4: 3e4, 8: 1e8}, {4: 3e4, 8: 1e5}
_MOST_Z = 2**20  # an error in the solves shows z times larger in a result
_FIRST_CONDITION = 4  # that of linear triangles
_CAUTION = 0.8  # the share of a Rayleigh quotient that is taken as the next lower bound
_POWER_STEPS, _POWER_MARGIN = 32, 1.5  # an eigenvalue beyond the margin would have grown 400,000 times
_TYPICAL_PRODUCTS = 40  # in a solve
_PAIRS_IN_BLOCK = 4


class Coupling(eqx.Module):
    """G, with a way to solve with it. Only `core` has a derivative: D cancels in M⁻¹."""

    core: Matrix | Program  # M, in any units
    inverse_diagonal: Float[Array, " n"]
    ends: Float[Array, " 2"]  # of an interval that holds G's eigenvalues
    code: Int[Array, ""]

    def apply(self, x: Block) -> Block:
        return self.inverse_diagonal * by_parts(self.core.apply, self.core.dtype, x)

    def apply_rolled(self, x: Block) -> Block:
        return self.inverse_diagonal * by_parts(self.core.apply_rolled, self.core.dtype, x)

    @jax.jit
    def solve(self, x: Block) -> Block:
        """Its derivatives are those of the exact solution, and take a solve each."""

        def transposed(_: Product, x: Block) -> Block:  # Gᵀ is the conjugate of DGD⁻¹
            return self._solve((self.inverse_diagonal * x).conj()).conj() / self.inverse_diagonal

        return lax.custom_linear_solve(self.apply_rolled, x, lambda _, x: self._solve(x), transposed)

    def solve_transposed(self, x: Block) -> Block:
        return jax.linear_transpose(self.solve, x)(x)[0]

    @property
    @abc.abstractmethod
    def numbers_read(self) -> int | None:
        """Roughly, in a solve. None if that is unknown."""

    @abc.abstractmethod
    def _solve(self, x: Block) -> Block: ...


class _Inverted(Coupling):
    inverse: Inexact[Array, "n n"]  # transposed, to act on rows

    @property
    def numbers_read(self) -> int:
        return self.inverse.size

    def _solve(self, x: Block) -> Block:
        return by_parts(lambda x: matmul(x, self.inverse), self.inverse.dtype, x)


class _Iterated(Coupling):
    """Richardson's second-order iteration, which is Chebyshev's with constant weights.

    It takes no inner product, so a step is one pass. And it is one fixed linear map, as the kernels need.
    """

    pairs: Int[Array, ""]  # of steps
    gain: Float[Array, ""]
    inertia: Float[Array, ""]

    @property
    def numbers_read(self) -> int | None:
        return _TYPICAL_PRODUCTS * self.core.numbers_read if isinstance(self.core, Matrix) else None

    def _solve(self, x: Block) -> Block:
        return self.iterate(jnp.zeros_like(x), x)

    def iterate(self, start: Block, target: Block | int) -> Block:
        def step(x: Block, before: Block) -> Block:
            return x + (self.gain * (target - self.apply(x)) + self.inertia * (x - before))

        def pair(_: Array, last: tuple[Block, Block]) -> tuple[Block, Block]:
            odd = step(*last)
            return step(odd, last[0]), odd

        return over_range(jnp.int32(0), self.pairs, pair, (start, start), [_PAIRS_IN_BLOCK])[0]

    @classmethod
    def of(cls, core: Matrix | Program, inverse_diagonal: Array, lo: Array, hi: Array, error: float) -> "_Iterated":
        """Tune the iteration to eigenvalues from lo to hi. After k steps its error is at most (1 + 2k)·ρᵏ."""
        root, digits = jnp.sqrt(lo / hi), -math.log(error)
        rho = (1 - root) / (1 + root)
        rate = -jnp.log(rho)
        pairs = as_count(jnp.ceil((digits + jnp.log1p(3 * digits / rate)) / (2 * rate)))
        return cls(core, inverse_diagonal, jnp.stack([lo, hi]), jnp.int32(Code.OK), pairs, (1 + rho) ** 2 / hi, rho**2)


def split_mass(core: Matrix | Program, given: np.dtype, tol: float) -> tuple[Float[Array, " n"], Coupling]:
    """Return D and G. The matrix came in the `given` dtype, and the solves are for a call with that tolerance."""
    diagonal = _diagonal(lax.stop_gradient(core))
    unit = power_of_two(-exponent_of(shards.greatest(diagonal.max())), core.dtype) if isinstance(core, Matrix) else 1
    if isinstance(core, Matrix):
        core = core.map(lambda entries: entries * unit)
    fixed, scaled = lax.stop_gradient(core), diagonal * unit
    if not shards.is_split() and (isinstance(core, Dense) or core.size <= _LARGEST_INVERTED):
        coupling: Coupling = _invert(fixed, scaled)
    else:
        coupling = _bracket(fixed, scaled, max(tol / _MOST_Z, unit_roundoff(core.dtype)))
    fault = _inspect(fixed, scaled, given)
    return diagonal, dataclasses.replace(coupling, core=core, code=jnp.where(fault == Code.OK, coupling.code, fault))


def _diagonal(core: Matrix | Program) -> Array:
    """A callable shows only the mean of its own."""
    if isinstance(core, Matrix):
        return core.diagonal().real
    v = probe(core.size, core.dtype)
    return jnp.full(core.size, shards.summed((v * core.apply(v)).real.sum()) / shards.summed(squared(v).sum()))


def _inspect(core: Matrix | Program, diagonal: Array, given: np.dtype) -> Int[Array, ""]:
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    v = probe(core.size, core.dtype) * scale
    image, mirrored = core.apply(v)[0] * scale, core.transposed()(v)[0].conj() * scale
    return first_of(
        (~all_finite(image), Code.NONFINITE_INPUT),
        (shards.least(diagonal.min()) <= 0, Code.MASS_NOT_POSITIVE),
        (~agree(image, mirrored, max(unit_roundoff(given), unit_roundoff(core.dtype))), Code.MASS_NOT_HERMITIAN),
    )


def _invert(core: Matrix | Program, diagonal: Array) -> _Inverted:
    scale = lax.rsqrt(diagonal)
    balanced = scale[:, None] * core.unit_images() * scale
    factor = jax.scipy.linalg.cho_factor(balanced)
    inverse = jax.scipy.linalg.cho_solve(factor, jnp.eye(core.size, dtype=core.dtype))
    lo, hi = 1 / norm1(inverse).max(), norm1(balanced).max()
    code = first_of(
        (~all_finite(jnp.diagonal(factor[0])), Code.MASS_NOT_POSITIVE),
        (~(hi <= _WORST_INVERTED[diagonal.dtype.itemsize] * lo), Code.MASS_ILL_CONDITIONED),
    )
    return _Inverted(core, 1 / diagonal, jnp.stack([lo, hi]), code, inverse * scale / scale[:, None])


class _Search(NamedTuple):
    lo: Float[Array, ""]
    has_converged: Array


def _bracket(core: Matrix | Program, diagonal: Array, error: float) -> _Iterated:
    """Try the iteration on an error without structure. What it leaves lies below the interval, and shows how far."""
    start, hi = probe(core.size, core.dtype, seed=1) * lax.rsqrt(diagonal), _upper_bound(core, diagonal)
    inverse_diagonal, least = 1 / diagonal, hi / _WORST_ITERATED[diagonal.dtype.itemsize]

    def try_once(search: _Search) -> _Search:
        left = _Iterated.of(core, inverse_diagonal, search.lo, hi, error).iterate(start, 0)
        terms = jnp.stack([(left.conj() * core.apply(left)).real, diagonal * squared(left)])
        energy, square = shards.summed(terms.sum(axis=(1, 2)))
        has_converged = square <= error**2 * shards.whole(core.size)
        return _Search(
            jnp.where(has_converged, search.lo, _CAUTION * jnp.minimum(energy / square, search.lo)), has_converged
        )

    first = _Search(hi / _FIRST_CONDITION, jnp.bool(False))
    lo, has_converged = lax.while_loop(lambda search: ~search.has_converged & (search.lo > least), try_once, first)
    # Only a negative eigenvalue makes the error grow, so that is also what overflow means.
    code = first_of((~(lo > 0), Code.MASS_NOT_POSITIVE), (~has_converged, Code.MASS_ILL_CONDITIONED))
    iteration = _Iterated.of(core, inverse_diagonal, jnp.where(has_converged, lo, hi / 2), hi, error)
    return dataclasses.replace(iteration, code=code)


def _upper_bound(core: Matrix | Program, diagonal: Array) -> Float[Array, ""]:
    """Gershgorin's, or else from powers."""
    if isinstance(core, Matrix):
        scale = lax.rsqrt(diagonal)[None]
        return shards.greatest((scale * core.map(jnp.abs).apply(scale)).max())

    def multiply(x: Block, _: None) -> tuple[Block, Array]:
        image = core.apply(x) / diagonal
        growth = jnp.sqrt(shards.summed(squared(image).sum()) / shards.summed(squared(x).sum()))
        return image / growth, growth

    return _POWER_MARGIN * lax.scan(multiply, probe(core.size, core.dtype), length=_POWER_STEPS)[1][-1]
