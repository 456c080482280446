"""The operator as the planner and the kernels see it: products with blocks of flat columns."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jfunmv._core.arrays import Block, Product, add, contract, is_complex, probe, real_dtype, squared, zeros_like
from jfunmv._core.stages import record, static
from jfunmv._operators.callables import Program
from jfunmv._operators.matrices import Matrix, Sparse
from jfunmv._operators.observers import Observation
from jfunmv._operators.packed import Diagonals

_MIDSIZE = range(2**12, 2**18)
_FEW_COLUMNS = 4  # written out, a sum over so many fuses into one pass; a reduction does not


class Hints(NamedTuple):
    """What the user declared. It guides planning, and has no derivative."""

    lo: Float[Array, ""] | None
    hi: Float[Array, ""] | None
    trace: Inexact[Array, ""] | None

    @property
    def has_both_ends(self) -> bool:
        return self.lo is not None and self.hi is not None


class Linear(eqx.Module):
    """M⁻¹A, or A where there is no mass; and what is kept of its outputs, so that derivatives reach that too."""

    core: Matrix | Program
    hints: Hints
    hermitian: bool = eqx.field(static=True)
    inverse_mass: Float[Array, " n"] | None = None
    weights: Float[Array, " n"] | None = None  # the masses, in units of about the lightest
    observation: Observation | None = None

    @property
    def size(self) -> int:
        return self.core.size

    @property
    def dtype(self) -> np.dtype:
        return self.core.dtype

    @property
    def real_dtype(self) -> np.dtype:
        return real_dtype(self.dtype)

    @property
    def is_midsize_stencil(self) -> bool:
        """Whether a product is one pass, cheap to compile, over vectors that outgrow only the nearest cache."""
        return isinstance(self.core, Diagonals) and self.size in _MIDSIZE

    def apply(self, x: Block) -> Block:
        return self.over_mass(self._by_parts(self.core.apply, x))

    def apply_rolled(self, x: Block) -> Block:
        """The product to differentiate in reverse."""
        product = self.core.apply_rolled if isinstance(self.core, Matrix) else self.core.apply
        return self.over_mass(self._by_parts(product, x))

    def transposed(self) -> Product:
        product = self.core.transposed()
        return lambda x: self._by_parts(product, self.over_mass(x))

    def unit_images(self) -> Inexact[Array, "n n"]:
        """The products with the unit vectors, as a block: the operator's matrix, transposed."""
        if isinstance(self.core, Matrix):
            return self.over_mass(self.core.unit_images())
        # One at a time, since a callable need not allow vmap.
        return lax.map(self.apply, jnp.eye(self.size, dtype=self.dtype)[:, None])[:, 0]

    @property
    def observed_size(self) -> int:
        return self.size if self.observation is None else self.observation.observer.size + len(self.observation.gauges)

    def observe(self, x: Inexact[Array, "... n"]) -> Inexact[Array, "... observed"]:
        """What the outputs hold of these vectors."""
        if self.observation is None:
            return x
        gauges = contract("...n,kn->...k", x, self.observation.gauges)
        return jnp.concatenate([self._readings(x), gauges], axis=-1)

    def gauge(self, observed: Inexact[Array, "... observed"]) -> Array:
        """The part that is as large as the whole vectors."""
        return observed if self.observation is None else observed[..., -len(self.observation.gauges) :]

    def _readings(self, x: Array) -> Array:
        assert self.observation is not None
        observer = self.observation.observer
        return observer.read(x.reshape(-1, self.size)).reshape(*x.shape[:-1], observer.size)

    def over_mass(self, x: Array) -> Array:
        return x if self.inverse_mass is None else x * self.inverse_mass

    def probe(self, seed: ArrayLike = 0) -> Block:
        """A vector without structure, which gives light and heavy masses the same share of its norm."""
        x = probe(self.size, self.dtype, seed)
        return x if self.weights is None else x * lax.rsqrt(self.weights)

    def weighted(self, x: Array) -> Array:
        """M^½·x, in which the operator is Hermitian if A is."""
        return x if self.weights is None else x * jnp.sqrt(self.weights)

    def inner(self, x: Array, y: Array) -> Array:
        """The inner product xᴴMy, in which the operator is self-adjoint if A is Hermitian."""
        return self._weighted_sum(x.conj() * y)

    def norm(self, x: Array) -> Array:
        return jnp.sqrt(self._weighted_sum(squared(x)))

    def _weighted_sum(self, x: Array) -> Array:
        return (x if self.weights is None else x * self.weights).sum(axis=-1)

    def _by_parts(self, product: Product, x: Block) -> Block:
        """A real operator takes the real and imaginary parts of a complex vector separately."""
        if is_complex(self.dtype) or not is_complex(x.dtype):
            return product(x)
        return lax.complex(product(x.real), product(x.imag))


@record
class Varied:
    """An operator as a function of those of its arrays whose cotangent is wanted."""

    operator: Linear
    wanted: tuple[bool, ...] = static()

    @property
    def parameters(self) -> list[Array]:
        return [leaf for leaf, wanted in zip(jax.tree.leaves(self.operator), self.wanted, strict=True) if wanted]

    def build(self, parameters: list[Array]) -> Linear:
        (leaves, tree), given = jax.tree.flatten(self.operator), iter(parameters)
        return jax.tree.unflatten(
            tree, [next(given) if wanted else x for x, wanted in zip(leaves, self.wanted, strict=True)]
        )

    def unobserved(self, vectors: Callable[[], Array], observed_bar: Array) -> tuple[list[Array], Array]:
        """Reverse `observe`: return the cotangents of the parameters and of the vectors.

        The vectors are asked for only if a parameter of the observer is wanted.
        """
        op = self.operator
        if op.observation is None:
            return zeros_like(self.parameters), observed_bar
        is_needed = any(self.wanted[len(self.wanted) - len(jax.tree.leaves(op.observation)) :])
        x = vectors() if is_needed else jnp.zeros((*observed_bar.shape[:-1], op.size), observed_bar.dtype)
        _, pull_back = jax.vjp(lambda parameters, x: self.build(parameters)._readings(x), self.parameters, x)
        return pull_back(observed_bar[..., : op.observation.observer.size])

    def cotangent(self, x: Block, y_bar: Block) -> list[Array]:
        """The parameters' cotangent from one product y = Ax: ȳxᵀ, on the stored entries only."""
        if isinstance(self.operator.core, Sparse) and 1 < len(x) <= _FEW_COLUMNS:
            return functools.reduce(add, map(self.cotangent, x[:, None], y_bar[:, None]))
        return jax.vjp(lambda parameters: self.build(parameters).apply_rolled(x), self.parameters)[1](y_bar)[0]
