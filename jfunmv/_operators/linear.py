"""The operator as the planner and the kernels see it: products with blocks of flat columns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Block, Product, add, by_parts, contract, probe, real_dtype, squared, zeros_like
from jfunmv._core.codes import Code
from jfunmv._core.loops import by_platform
from jfunmv._core.records import record, static
from jfunmv._operators.callables import Program
from jfunmv._operators.coupling import Coupling
from jfunmv._operators.factors import Factors
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.observers import Observation
from jfunmv._operators.shifted import TracedSolve
from jfunmv._operators.shortcuts import Shortcut, product_by
from jfunmv._operators.spectral import Spectral

_FEW_COLUMNS = 4  # written out, a sum over so many fuses into one pass; a reduction does not


class Hints(NamedTuple):
    """What the user declared. It guides planning, and has no derivative."""

    lo: Float[Array, ""] | None
    hi: Float[Array, ""] | None
    trace: Inexact[Array, ""] | None

    @property
    def has_both_ends(self) -> bool:
        return self.lo is not None and self.hi is not None


class Diagonalisation(NamedTuple):
    """An operator as from_modes(values·to_modes(x)), on blocks."""

    values: Inexact[Array, " modes"]
    to_modes: Product
    from_modes: Product


class Linear(eqx.Module):
    """M⁻¹A, or A where there is no mass. It carries any function or observer that has arrays, for derivatives."""

    core: Matrix | Program
    hints: Hints
    hermitian: bool = eqx.field(static=True)
    inverse_mass: Float[Array, " n"] | None = None  # of M's diagonal
    weights: Float[Array, " n"] | None = None  # that diagonal, in units of about the lightest
    coupling: Coupling | None = None  # the rest of M
    shortcut: Shortcut | None = None  # to the product with the core
    shifted_solve: TracedSolve | None = None
    function: Any = None  # a `Sampled`, of 2^function_exponent times this operator
    function_exponent: Any = None
    observation: Observation | None = None

    @property
    def size(self) -> int:
        return self.core.size

    @property
    def whole_size(self) -> int:
        """Its size, with the parts in other shards."""
        return shards.whole(self.size)

    @property
    def dtype(self) -> np.dtype:
        return self.core.dtype if self.coupling is None else np.promote_types(self.core.dtype, self.coupling.core.dtype)

    @property
    def real_dtype(self) -> np.dtype:
        return real_dtype(self.dtype)

    @property
    def matrix(self) -> Matrix | None:
        """A, if its entries and `inverse_mass` give those of the operator."""
        return self.core if isinstance(self.core, Matrix) and self.coupling is None else None

    @property
    def carries_users_function(self) -> bool:
        """Whether its function may be rough, or undefined outside the spectrum."""
        return self.function is not None and not self.function.is_entire

    @property
    def spectral(self) -> Spectral | None:
        return self.core.traced if isinstance(self.core, Program) and isinstance(self.core.traced, Spectral) else None

    @property
    def factors(self) -> tuple["Linear", ...] | None:
        """The factors of a Kronecker sum, or None for any other operator."""
        is_sum = isinstance(self.core, Program) and isinstance(self.core.traced, Factors)
        return self.core.traced.factors if is_sum else None  # type: ignore[union-attr]

    @property
    def numbers_read(self) -> int | None:
        """The numbers that a product reads. None for a callable, whose products may be of any cost."""
        of_solve = 0 if self.coupling is None else self.coupling.numbers_read
        return self.core.numbers_read + of_solve if isinstance(self.core, Matrix) and of_solve is not None else None

    def code_of_mass(self, otherwise: Int[Array, ""] | int = Code.OK) -> Int[Array, ""] | int:
        """Return the code of any fault in its mass, or in that of a factor of a Kronecker sum."""
        code = functools.reduce(lambda code, factor: factor.code_of_mass(code), self.factors or (), otherwise)
        if self.inverse_mass is not None:
            is_positive = jnp.all((self.inverse_mass > 0) & (self.inverse_mass < jnp.inf))
            code = jnp.where(is_positive, code, Code.MASS_NOT_POSITIVE)
            code = jnp.where(jnp.isnan(self.inverse_mass).any(), Code.NONFINITE_INPUT, code)
        return code if self.coupling is None else jnp.where(self.coupling.code == Code.OK, code, self.coupling.code)

    def diagonalisation(self) -> Diagonalisation:
        """Return the modes of a `Spectral`, or of a diagonal matrix."""
        if (spectral := self.spectral) is not None:
            return Diagonalisation(
                spectral.values, spectral.analysis, functools.partial(spectral.synthesis, dtype=self.dtype)
            )
        assert self.matrix is not None
        return Diagonalisation(self.over_mass(self.matrix.diagonal()), lambda x: x, lambda x: x)

    def lumped(self) -> "Linear":
        """Keep only the diagonal of M. That operator is as symmetric and about as large, and takes no solves."""
        return dataclasses.replace(self, coupling=None)

    def apply(self, x: Block) -> Block:
        return self.solve_mass(self.stiffness(x))

    def stiffness(self, x: Block) -> Block:
        """Return Kx, where the operator is M⁻¹K."""
        if isinstance(self.core, Program):
            return by_parts(self.core.apply, self.core.dtype, x)
        return self.core.product(x) if self.shortcut is None else product_by(self.shortcut, self.core, x)

    def mass(self, x: Block) -> Block:
        """Return Mx."""
        x = x if self.coupling is None else self.coupling.apply(x)
        return x if self.inverse_mass is None else x / self.inverse_mass

    def pencil(self, x: Block, eigenvalues: Float[Array, "columns 1"]) -> Block:
        """Return Kx − λMx, in the form to differentiate in reverse."""
        inertia = eigenvalues * (x if self.coupling is None else self.coupling.apply_rolled(x))
        inertia = inertia if self.inverse_mass is None else inertia / self.inverse_mass
        return by_parts(self.core.apply_rolled, self.core.dtype, x) - inertia

    def apply_rolled(self, x: Block) -> Block:
        """The product to differentiate in reverse."""
        return self.solve_mass(by_parts(self.core.apply_rolled, self.core.dtype, x))

    def transposed(self) -> Product:
        product = self.core.transposed()
        solve = (lambda x: x) if self.coupling is None else self.coupling.solve_transposed
        return lambda x: by_parts(product, self.core.dtype, self.over_mass(solve(x)))

    def unit_images(self) -> Inexact[Array, "n n"]:
        """The products with the unit vectors, as a block: the operator's matrix, transposed."""
        return self.solve_mass(self.core.unit_images().astype(self.dtype))

    @property
    def observed_size(self) -> int:
        return self.size if self.observation is None else self.observation.observer.size + len(self.observation.gauges)

    def observe(self, x: Inexact[Array, "... n"]) -> Inexact[Array, "... observed"]:
        """What the outputs hold of these vectors."""
        if self.observation is None:
            return x
        gauges = shards.summed(contract("...n,kn->...k", x, self.observation.gauges))
        return jnp.concatenate([self._readings(x), gauges], axis=-1)

    def gauge(self, observed: Inexact[Array, "... observed"]) -> Array:
        """The part that is as large as the whole vectors."""
        return observed if self.observation is None else observed[..., -len(self.observation.gauges) :]

    def _readings(self, x: Array) -> Array:
        assert self.observation is not None
        observer = self.observation.observer
        return observer.read(x.reshape(-1, self.size)).reshape(*x.shape[:-1], observer.size)

    def over_mass(self, x: Array) -> Array:
        """Divide by the mass's diagonal alone."""
        return x if self.inverse_mass is None else x * self.inverse_mass

    def solve_mass(self, x: Block) -> Block:
        return self.over_mass(x) if self.coupling is None else self.coupling.solve(self.over_mass(x))

    def probe(self, seed: ArrayLike = 0) -> Block:
        """A vector without structure, which gives light and heavy masses the same share of its norm."""
        x = probe(self.size, self.dtype, seed)
        return x if self.weights is None else x * lax.rsqrt(self.weights)

    def weighted(self, x: Array) -> Array:
        """D^½·x for the diagonal D of M. In these units the lumped operator is Hermitian if A is."""
        return x if self.weights is None else x * jnp.sqrt(self.weights)

    def inner_terms(self, x: Block, y: Block) -> Float[Array, "columns n"]:
        """The terms of Re xᴴMy. In that inner product the operator is self-adjoint if A is Hermitian."""
        y = y if self.coupling is None else self.coupling.apply(y)
        terms = squared(x) if x is y else (x.conj() * y).real
        return terms if self.weights is None else terms * self.weights

    def inner(self, x: Block, y: Block) -> Float[Array, ""]:
        """Return Re xᴴMy, for single columns."""
        return shards.summed(self.inner_terms(x, y)[0].sum())

    def norm(self, x: Block) -> Float[Array, ""]:
        return jnp.sqrt(self.inner(x, x))


@record
class Varied:
    """An operator as a function of those of its arrays whose cotangent is wanted."""

    operator: Linear
    wanted: tuple[bool, ...] = static()

    @property
    def parameters(self) -> list[Array]:
        return [leaf for leaf, wanted in zip(jax.tree.leaves(self.operator), self.wanted, strict=True) if wanted]

    @property
    def in_function(self) -> list[bool]:
        """Whether each parameter belongs to the function that the operator carries."""
        return self.belong_to("function")

    def belong_to(self, *fields: str) -> list[bool]:
        """Return whether each parameter is in one of those fields of the operator."""
        marks = jax.tree.map(lambda _: False, self.operator)
        marks = dataclasses.replace(marks, **{x: jax.tree.map(lambda _: True, getattr(marks, x)) for x in fields})
        return [mark for mark, wanted in zip(jax.tree.leaves(marks), self.wanted, strict=True) if wanted]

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
        is_needed = any(self.belong_to("observation"))
        x = vectors() if is_needed else jnp.zeros((*observed_bar.shape[:-1], op.size), observed_bar.dtype)
        _, pull_back = jax.vjp(lambda parameters, x: self.build(parameters)._readings(x), self.parameters, x)
        return pull_back(observed_bar[..., : op.observation.observer.size])

    def cotangent(self, x: Block, y_bar: Block) -> list[Array]:
        """The parameters' cotangent from one product y = Ax: ȳxᵀ, on the stored entries only."""

        def of_block(x: Block, y_bar: Block) -> list[Array]:
            return jax.vjp(lambda parameters: self.build(parameters).apply_rolled(x), self.parameters)[1](y_bar)[0]

        def column_by_column() -> list[Array]:  # a CPU takes several times as long to reduce over a leading axis
            def add_column(sums: list[Array], column: tuple[Block, Block]) -> tuple[list[Array], None]:
                return add(sums, of_block(*column)), None

            return lax.scan(add_column, zeros_like(self.parameters), (x[:, None], y_bar[:, None]))[0]

        if self.operator.matrix is None or not self.operator.matrix.is_sparse or len(x) <= 1:
            return of_block(x, y_bar)
        if len(x) <= _FEW_COLUMNS:
            return functools.reduce(add, map(of_block, x[:, None], y_bar[:, None]))
        return by_platform(column_by_column, lambda: of_block(x, y_bar))

    def both_ways(self, x: Block, y_bar: Block) -> tuple[Block, list[Array], Block]:
        """Return y = Ax, and the cotangents of the parameters and of x."""
        y, pull_back = jax.vjp(lambda parameters, x: self.build(parameters).apply_rolled(x), self.parameters, x)
        parts, x_bar = pull_back(y_bar)
        return y, parts, x_bar
