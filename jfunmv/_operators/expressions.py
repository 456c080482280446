"""Operators that are made of others. They hold their parts as they are, and each call puts those together.

Matrices that are only added, scaled and transposed become one `Matrix`, with all its cheap bounds. Any other
expression is a callable.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import Block, Product, in_precision, is_complex, is_traced, total
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.programs import kept_jit
from jfunmv._core.sharding import by_rows, spec_of, with_auto_axes
from jfunmv._operators.callables import Held, Program, as_program
from jfunmv._operators.declarations import Description
from jfunmv._operators.frozen import Declared, Frozen, thaw, thaw_all, thaw_on_host
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.packed import Diagonals
from jfunmv._operators.spaces import Space
from jfunmv._operators.sums import added, plus_adjoint

Source: TypeAlias = "Matrix | Held | Expression"
Part: TypeAlias = "Source | Scalar"
Lowered = Matrix | Product


class Scalar(eqx.Module):
    """An operator's factor. A divisor is kept as it is, and inverted in the precision of each call."""

    value: Declared
    inverts: bool = eqx.field(static=True, default=False)
    conjugates: bool = eqx.field(static=True, default=False)

    @property
    def type_to_promote(self) -> Any:
        """Its part in dtype promotion."""
        if not self.value.weak_type:
            return self.value.dtype
        return complex if is_complex(self.value.dtype) else float

    def on_host(self) -> complex | None:
        """Return it as a number, or None if it is traced or batched."""
        if not isinstance(self.value, Frozen) or is_traced(self.value) or self.value.shape:
            return None
        value = complex(thaw_on_host(self.value))
        value = value.conjugate() if self.conjugates else value
        return 1 / value if self.inverts else value

    def cast(self, precision: np.dtype) -> Array:
        value = in_precision(thaw(self.value, precision), precision)
        value = value.conj() if self.conjugates else value
        return 1 / value if self.inverts else value


class _Target(NamedTuple):
    """The vectors that an expression is lowered for."""

    space: Space
    dtype: np.dtype


class Expression(eqx.Module):
    @property
    @abc.abstractmethod
    def parts(self) -> tuple[Part, ...]: ...

    @abc.abstractmethod
    def lowered(self, target: _Target) -> Lowered: ...

    def __call__(self, x: PyTree) -> PyTree:
        with ordinary_promotion():
            target = _Target(Space.of(x), jnp.result_type(*jax.tree.leaves(x)))
            return target.space.unflatten(_product(self.lowered(target))(target.space.flatten(x, target.dtype)))


def _lowered(source: Source, target: _Target) -> Lowered:
    if isinstance(source, Expression):
        return source.lowered(target)
    if isinstance(source, Matrix):
        return source.map(lambda entries: in_precision(entries, target.dtype)).cleared()
    return as_program(source, *target).product


def _product(part: Lowered) -> Product:
    return part.product if isinstance(part, Matrix) else part


def _mapped(part: Lowered, function: Callable[[Array], Array]) -> Lowered:
    """Return the part followed by an elementwise linear function."""
    return part.map(function) if isinstance(part, Matrix) else lambda x: function(part(x))


class Multiple(Expression):
    """`base` describes the source, if a call is to run on that and put the scalars into its times."""

    scalars: tuple[Scalar, ...]
    source: Source
    base: Description | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        return *self.scalars, self.source

    def lowered(self, target: _Target) -> Lowered:
        factor = product_of(self.scalars, target.dtype)
        return _mapped(_lowered(self.source, target), lambda x: factor * x)


def product_of(scalars: tuple[Scalar, ...], precision: np.dtype) -> Array:
    return functools.reduce(jnp.multiply, (scalar.cast(precision) for scalar in scalars))


class Addition(Expression):
    terms: tuple[Source, ...]

    @property
    def parts(self) -> tuple[Source, ...]:
        return self.terms

    def lowered(self, target: _Target) -> Lowered:
        parts = [_lowered(term, target) for term in self.terms]
        matrices = [part for part in parts if isinstance(part, Matrix)]
        if len(matrices) == len(parts):
            return added(matrices)
        products = [part for part in parts if not isinstance(part, Matrix)]
        products += [_product(added(matrices))] if matrices else []
        return lambda x: total(product(x) for product in products)


class Diagonal(Expression):
    """The identity, or a diagonal mass. It takes its order from the terms beside it."""

    entries: Declared | None = None

    @property
    def parts(self) -> tuple[Scalar, ...]:
        return () if self.entries is None else (Scalar(self.entries),)

    def lowered(self, target: _Target) -> Matrix:
        entries = in_precision(
            jnp.float32(1) if self.entries is None else thaw(self.entries, target.dtype), target.dtype
        )
        return Diagonals.of(jnp.broadcast_to(entries, (1, target.space.size)), (0,))


class Elementwise(Expression):
    """A user's diagonal, which broadcasts against a column."""

    entries: Array

    @property
    def parts(self) -> tuple[Scalar, ...]:
        return (Scalar(self.entries),)

    def lowered(self, target: _Target) -> Matrix:
        shapes, own = target.space.shapes, self.entries.shape
        # Beside a matrix the column is flat.
        shape = (
            own
            if shapes == ((self.entries.size,),)
            else shapes[0]
            if own and len(shapes) == 1
            else (target.space.size,)
        )
        fits = len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
        if not fits or (own and len(shapes) > 1):
            raise ValueError(
                f"The eigenvalues of diagonal have shape {own}, and must broadcast to the one array that they "
                f"multiply, of {target.space}. For vectors in columns write eigenvalues[:, None]."
            )
        return Diagonals.of(jnp.broadcast_to(in_precision(self.entries, target.dtype), shape).reshape(1, -1), (0,))


class Structured(Expression):
    """A callable that has a structure which a kernel can use. Its parts act on other vectors, so it shows none."""

    about_columns: ClassVar[str] = ""  # for the error if one has the wrong shape

    @property
    def parts(self) -> tuple[Part, ...]:
        return ()

    @property
    @abc.abstractmethod
    def types(self) -> list[Any]:
        """What it gives to dtype promotion."""

    @abc.abstractmethod
    def program(self, space: Space, vectors: np.dtype) -> Program: ...

    def lowered(self, target: _Target) -> Lowered:
        return self.program(*target).product


class Thawed(Expression):
    """A mass matrix as a term, with its entries as frozen as they were."""

    frozen: Any

    @property
    def parts(self) -> tuple[Source, ...]:
        return (self.frozen,)

    def lowered(self, target: _Target) -> Lowered:
        return _lowered(thaw_all(self.frozen), target)


class Composition(Expression):
    outer: Source
    inner: Source

    @property
    def parts(self) -> tuple[Source, ...]:
        return self.outer, self.inner

    def lowered(self, target: _Target) -> Product:
        outer, inner = (_product(_lowered(part, target)) for part in self.parts)
        return lambda x: outer(inner(x))


class Transpose(Expression):
    source: Source
    conjugates: bool = eqx.field(static=True)

    @property
    def parts(self) -> tuple[Source, ...]:
        return (self.source,)

    def lowered(self, target: _Target) -> Lowered:
        part = _lowered(self.source, target)
        if isinstance(part, Matrix):
            return part.transpose().map(jnp.conj) if self.conjugates else part.transpose()
        return functools.partial(_adjoint_product if self.conjugates else _transposed_product, part)


def _transposed_product(product: Product, x: Block) -> Block:
    x = x.astype(jax.eval_shape(product, x).dtype)
    return jax.vjp(product, x)[1](x)[0]


def _adjoint_product(product: Product, x: Block) -> Block:
    return _transposed_product(product, x.conj()).conj()


class HermitianPart(Expression):
    source: Source

    @property
    def parts(self) -> tuple[Source, ...]:
        return (self.source,)

    def lowered(self, target: _Target) -> Lowered:
        # The sum of the whole entries might overflow, and XLA would add first if it saw the common factor.
        half = _mapped(_lowered(self.source, target), lambda x: jax.lax.optimization_barrier(x / 2))
        return plus_adjoint(half) if isinstance(half, Matrix) else lambda x: half(x) + _adjoint_product(half, x)


def walk(source: Part) -> Iterator[Part]:
    yield source
    for part in source.parts if isinstance(source, Expression) else ():
        yield from walk(part)


def size_of(source: Source) -> int | None:
    """Return the order of its matrices, or None if it holds none."""
    return next((part.size for part in walk(source) if isinstance(part, Matrix)), None)


def shape_of_diagonals(source: Source) -> tuple[int, ...]:
    """Return the shape to which its `Elementwise` parts broadcast."""
    return np.broadcast_shapes(*(part.entries.shape for part in walk(source) if isinstance(part, Elementwise)))


def has_callable(source: Source) -> bool:
    return any(isinstance(part, Held | Structured) for part in walk(source))


def is_matrix(source: Source) -> bool:
    return not any(isinstance(part, Held | Structured | Composition) for part in walk(source))


def types_of_parts(source: Source) -> list[Any]:
    """What its matrices and its scalars give to dtype promotion."""
    parts = [part for part in walk(source) if isinstance(part, Matrix | Scalar)]
    hidden = [x for part in walk(source) if isinstance(part, Structured) for x in part.types]
    return [part.dtype if isinstance(part, Matrix) else part.type_to_promote for part in parts] + hidden


def as_one_matrix(source: Source, precision: np.dtype, column: Space) -> Matrix:
    """Assemble an expression for which `is_matrix` holds."""
    return source if isinstance(source, Matrix) else _assembled(source, precision, column)


@kept_jit(mappings=20, static_argnums=(1, 2))
@ordinary_promotion()
def _assembled(source: Source, precision: np.dtype, column: Space) -> Any:
    target = _Target(column, precision)
    lower = functools.partial(_lowered, target=target)
    axis = next((axis for leaf in jax.tree.leaves(source) for axis in spec_of(leaf) if axis), None)
    if axis is None:
        return lower(source)
    shapes = jax.eval_shape(functools.partial(with_auto_axes, lower, PartitionSpec()), source)
    return with_auto_axes(lower, jax.tree.map(lambda x: by_rows(x.shape, target.space.size, axis), shapes), source)


def without_base_bounds(source: Source) -> Source:
    """Drop the bounds that a complex multiple keeps of its base, which do not hold for another mass."""
    if not isinstance(source, Multiple) or source.base is None:
        return source
    return dataclasses.replace(source, base=dataclasses.replace(source.base, spectrum=None, trace=None))
