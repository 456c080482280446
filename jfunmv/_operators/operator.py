"""The public `Operator`, and `as_operator`, which makes one from any form of A."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
import scipy.sparse.linalg
from jax.sharding import NamedSharding
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import real_dtype
from jfunmv._core.messages import describe, static_flag
from jfunmv._core.modes import promoted, public
from jfunmv._core.sharding import by_rows
from jfunmv._operators import algebra
from jfunmv._operators.binding import Binding, bind
from jfunmv._operators.callables import Held, is_lineax, is_tagged_hermitian
from jfunmv._operators.conversion import as_matrix
from jfunmv._operators.declarations import Description, declare_spectrum, declare_trace
from jfunmv._operators.expressions import (
    Expression,
    Source,
    as_one_matrix,
    has_callable,
    is_matrix,
    shape_of_diagonals,
    size_of,
    without_base_bounds,
)
from jfunmv._operators.frozen import Frozen
from jfunmv._operators.glimpse import Glimpse, diagonal_of
from jfunmv._operators.inputs import as_inexact, as_leaves, inexact_dtype
from jfunmv._operators.mass import MassMatrix, as_mass_matrix, declare_mass, require_fitting
from jfunmv._operators.matrices import Matrix, Sparse
from jfunmv._operators.products import applied, as_dense
from jfunmv._operators.shifted import ShiftedSolve
from jfunmv._operators.spaces import Space
from jfunmv._operators.structured import KroneckerSum
from jfunmv._operators.summary import summary

Spectrum = tuple[ArrayLike | None, ArrayLike | None]


class Operator(eqx.Module):
    """A square linear operator, packed for fast products. `as_operator` makes one.

    It is a pytree, meant to be an argument of `jax.jit`. Its only floating leaves are its
    entries and any traced declarations. `op @ x` is Ax, or M⁻¹Ax if it has a mass, for an x
    shaped as B would be.

    Operators combine, in or outside `jax.jit`, and nothing is packed again: `A + B`, `A - B`, `-A`, `c * A`, `A / c`,
    `A @ B`, `A.shift(c)`, `A.T` and `A.H`, for any scalar c. One with a mass can only be scaled and shifted.

    Examples:
        >>> op = jfunmv.as_operator(scipy.sparse.diags_array([1.0, 2.0]))
        >>> print(op @ jnp.ones(2), op.with_values(3 * op.values) @ jnp.ones(2))
        [1. 2.] [3. 6.]
        >>> print((2 * op - op @ op).shift(1) @ jnp.ones(2))
        [2. 1.]
    """

    _source: Source
    _description: Description

    __array_ufunc__ = None  # NumPy then leaves a product with one of its scalars to this class

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("An Operator is not an array. For its matrix call op.todense().")

    def __matmul__(self, x: PyTree) -> PyTree:
        return self._after(x) if isinstance(x, Operator) else self._times(x, name="x")

    @public
    def __add__(self, other: Any) -> "Operator":
        return Operator(*algebra.plus(self._described, _term(other)._described))

    def __radd__(self, other: Any) -> "Operator":
        return self if type(other) is int and other == 0 else _term(other) + self  # `sum` starts from 0

    def __sub__(self, other: Any) -> "Operator":
        return self + -_term(other)

    def __rsub__(self, other: Any) -> "Operator":
        return _term(other) - self

    def __neg__(self) -> "Operator":
        return -1 * self

    @public
    def __mul__(self, c: ArrayLike) -> "Operator":
        return Operator(*algebra.scaled(self._described, algebra.as_scalar("An operator's factor", c)))

    __rmul__ = __mul__

    @public
    def __truediv__(self, c: ArrayLike) -> "Operator":
        return Operator(*algebra.scaled(self._described, algebra.as_scalar("An operator's divisor", c, inverts=True)))

    @public
    def __repr__(self) -> str:
        try:
            return summary(self._described)
        except (AttributeError, TypeError, IndexError):  # a tree of axes, of flags or of None has no arrays to read
            return super().__repr__()

    @public
    def shift(self, sigma: ArrayLike) -> "Operator":
        """Return A + σI, or M⁻¹A + σI.

        Examples:
            >>> print(jfunmv.as_operator(jnp.eye(2, k=1)).shift(2) @ jnp.ones(2))
            [3. 2.]
        """
        return Operator(*algebra.shifted(self._described, algebra.as_scalar("A shift", sigma)))

    @property
    @public
    def T(self) -> "Operator":
        """The transpose."""
        return Operator(*algebra.transposed(self._described, conjugates=False))

    @property
    @public
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return Operator(*algebra.transposed(self._described, conjugates=True))

    @public
    def hermitian_part(self) -> "Operator":
        """Return (A + Aᴴ)/2, declared Hermitian, with the same mass.

        Call it inside a loss to train a symmetric operator, whose entries an optimiser moves one by one. For a dense
        matrix, or a packed one with a symmetric pattern, a product costs no more than one with A.

        Examples:
            >>> op = jfunmv.as_operator(jnp.array([[1.0, 4.0], [0.0, 3.0]])).hermitian_part()
            >>> print(op.hermitian, op @ jnp.array([1.0, 0.0]))
            True [1. 2.]
        """
        return Operator(*algebra.hermitian_part(self._described))

    @public
    def todense(self) -> Array:
        """Return A, or M⁻¹A, as an (n, n) array. A callable needs `like`, and counts entries in `ravel_pytree` order.

        Examples:
            >>> print(jfunmv.as_operator(jnp.cumsum, like=jnp.zeros(2)).todense())
            [[1. 0.]
             [1. 1.]]
        """
        return as_dense(self._bind(self._example())[0])

    @public
    def solve_mass(self, f: PyTree, *, throw: bool = True) -> PyTree:
        """Return M⁻¹f, which turns a load as it was assembled into a force per unit of mass.

        f is shaped as B would be. Without a mass M is I. With `throw=False` a mass that cannot be used gives NaN.

        Examples:
            >>> op = jfunmv.as_operator(jnp.eye(2), mass=jnp.array([[2.0, 1.0], [1.0, 2.0]]))
            >>> print(*(f"{x:.3f}" for x in op.solve_mass(jnp.array([3.0, 0.0]))))
            2.000 -1.000
        """
        return applied(Binding.solve_mass, *self._bind(f, name="f"), throw=static_flag("throw", throw))

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n). A callable has one only if it was given `like`."""
        if (space := self._space) is None:
            raise AttributeError("A callable's shape is unknown until as_operator is given like=.")
        return space.size, space.size

    @property
    @public
    def dtype(self) -> np.dtype:
        """That of `todense()`. A callable has one only if it was given `like`."""
        if self._space is None:
            raise AttributeError("A callable's dtype is unknown until as_operator is given like=.")
        return jax.eval_shape(lambda op: op._bind(op._example())[0], self).result_dtype

    @property
    def hermitian(self) -> bool:
        """Whether A was declared or seen to be Hermitian, or is a real combination of such operators."""
        return self._description.hermitian

    @property
    @public
    def values(self) -> Array:
        """A sparse matrix's stored entries in canonical CSR order, of shape (nnz,)."""
        return self._sparse("values").values()

    @property
    @public
    def indices(self) -> tuple[Array, Array]:
        """The rows and the columns of `values`, each of shape (nnz,)."""
        return self._sparse("indices").indices()

    @public
    def with_values(self, values: ArrayLike, *, spectrum: Spectrum | None = None) -> "Operator":
        """Return the same pattern with other entries, of shape (nnz,), which may be traced.

        It keeps `mass` and a declared `hermitian`, and forgets the other declarations.
        """
        matrix, values = self._sparse("with_values"), as_inexact("values", values)
        if values.shape != (matrix.nnz,):
            raise ValueError(f"values must have shape ({matrix.nnz},), like op.values; got shape {values.shape}.")
        matrix, known = matrix.with_values(values), self._description
        forgotten: dict[str, Any] = {"trace": None, "seen_hermitian": False, "seen_skew": False, "shifted_solve": None}
        glimpse = known.glimpse.with_stiffness(matrix)
        return Operator(
            matrix, dataclasses.replace(known, spectrum=declare_spectrum(spectrum), glimpse=glimpse, **forgotten)
        )

    def shard(self, sharding: NamedSharding) -> "Operator":
        """Return a matrix's operator with its rows spread over devices as `sharding` spreads a vector."""
        if has_callable(self._source):
            raise TypeError("Only a matrix can be sharded this way. Shard the arrays that a callable closes over.")
        if not isinstance(sharding, NamedSharding):
            raise TypeError(f"sharding must be a NamedSharding, such as b.sharding; got {describe(sharding)}.")
        axis, n = (*sharding.spec, None)[0], self.shape[0]

        def placement(leaf: Array | Frozen) -> NamedSharding:
            return NamedSharding(sharding.mesh, by_rows(leaf.shape, n, axis))

        return jax.tree.map(
            lambda leaf: jax.device_put(leaf, placement(leaf)), self, is_leaf=lambda node: isinstance(node, Frozen)
        )

    @property
    def _described(self) -> algebra.Described:
        return algebra.Described(self._source, self._description)

    @public
    def _after(self, inner: "Operator") -> "Operator":
        return Operator(*algebra.composed(self._described, inner._described))

    @public
    def _times(self, x: PyTree, name: str) -> PyTree:
        return applied(Binding.product, *self._bind(x, name=name))

    def _bind(self, B: PyTree, *others: Any, name: str = "B") -> tuple[Binding, PyTree[Array]]:
        return bind(self._source, self._description, B, *others, name=name)

    @property
    def _space(self) -> Space | None:
        """What it acts on, if that is known. A diagonal would also take an array that it broadcasts to."""
        if (like := self._description.like) is not None:
            return like
        n = size_of(self._source)
        shape = (n,) if n else shape_of_diagonals(self._source) if is_matrix(self._source) else ()
        return Space.of_shape(*shape) if shape else None

    def _example(self) -> PyTree[Array]:
        """A column of zeros, which adds nothing to the precision of A."""
        if (space := self._space) is None:
            raise ValueError("A is a callable of unknown size: pass as_operator(A, like=b), with b shaped as B.")
        return space.zeros(bool)

    def _sparse(self, name: str) -> Sparse:
        if not isinstance(self._source, Sparse):
            raise AttributeError(f"Only an operator made from a sparse matrix has {name}.")
        return self._source


def _term(other: Any) -> Operator:
    if algebra.is_scalar(other):
        raise TypeError("A scalar cannot be added to an operator. For A + σI write op.shift(σ).")
    return as_operator(other)


@public
def as_operator(
    A: Any,
    *,
    hermitian: bool | None = None,
    spectrum: Spectrum | None = None,
    mass: PyTree = None,
    trace: ArrayLike | None = None,
    like: PyTree = None,
    shifted_solve: Callable[[Array, PyTree], PyTree] | None = None,
) -> Operator:
    """Pack A once, and declare what cannot be seen in it. With a mass the operator is M⁻¹A.

    Declarations describe A, never its tangent, and each call checks them by their effect.

    Args:
        A: An (n, n) dense, SciPy sparse, BCOO or BCSR matrix; a linear callable; a lineax
            operator; or an `Operator`, whose declarations stay unless they are given again.
        hermitian: True declares A Hermitian. None looks whether a concrete matrix is, or is skew-Hermitian;
            False does not.
        spectrum: (lo, hi) declares real eigenvalues in that interval. None has an end estimated.
        mass: M, which is Hermitian and positive definite: a sparse matrix, an `Operator`, or an (n, n) array
            beside a matrix A. Or its diagonal alone, shaped as one column of B, or a scalar.
        trace: The operator's trace, from which a callable gets its shift.
        like: An example of what a callable acts on: arrays or `jax.ShapeDtypeStruct`s.
        shifted_solve: shifted_solve(σ, x) is (A + σM)⁻¹x, for a traced real σ and one column x. With it
            `method="rational"` factorises nothing. It may be inexact: a call refines what it returns.

    Examples:
        >>> ring = lambda u: 2 * u - jnp.roll(u, 1) - jnp.roll(u, -1)
        >>> op = jfunmv.as_operator(ring, hermitian=True, spectrum=(0, 4))
        >>> print(op @ jnp.array([1.0, 0.0, 0.0, 0.0]))
        [ 2. -1.  0. -1.]
    """
    declared: dict[str, Any] = {}
    if hermitian is not None:
        declared.update(declared_hermitian=static_flag("hermitian", hermitian), seen_hermitian=False, seen_skew=False)
    given: dict[str, Any] = {"spectrum": declare_spectrum(spectrum), "trace": declare_trace(trace)}
    given["shifted_solve"] = None if shifted_solve is None else ShiftedSolve.of(shifted_solve)
    declared.update({name: value for name, value in given.items() if value is not None})

    source, description = _describe(A, inspect=hermitian is None)
    if isinstance(mass, Operator) and mass._description.mass is not None:
        raise ValueError("An operator that is given as mass must have no mass of its own.")
    n = None if has_callable(source) else size_of(source)
    if mass is not None:
        declared["mass"] = as_mass_matrix(_whole(mass)) if isinstance(mass, Operator) else declare_mass(mass, n)
        # Another mass makes another operator, of which the old bounds say nothing.
        source = without_base_bounds(source)
        description = dataclasses.replace(description, spectrum=None, trace=None, shifted_solve=None)
        declared["glimpse"] = dataclasses.replace(description.glimpse, mass=_seen_diagonal(mass, declared["mass"]))
    if like is not None and n is None and not isinstance(source, KroneckerSum):
        declared.update(_likeness(like))
    description = dataclasses.replace(description, **declared)
    if n is not None:
        require_fitting(description.mass, n)
    return Operator(source, description)


def _seen_diagonal(given: Any, mass: Any) -> np.ndarray | None:
    if isinstance(given, Operator):
        return given._description.glimpse.stiffness
    return diagonal_of(mass.source if isinstance(mass, MassMatrix) else mass)


def _whole(op: Operator) -> Matrix | Held:
    """As one matrix, or as one callable."""
    if not isinstance(op._source, Expression):
        return op._source
    if not is_matrix(op._source):
        return Held.of(op._source)
    with jax.ensure_compile_time_eval():
        return as_one_matrix(op._source, real_dtype(op.dtype), Space.of(op._example()))


def _describe(A: Any, inspect: bool) -> tuple[Source, Description]:
    if isinstance(A, Operator):
        return A._source, A._description
    if isinstance(A, scipy.sparse.linalg.LinearOperator):
        raise TypeError(
            "A is a SciPy LinearOperator, which JAX cannot trace. "
            "Pass the matrix behind it, or its product as a function written with jax.numpy."
        )
    if is_lineax(A):
        return Held.of(A), Description(seen_hermitian=is_tagged_hermitian(A), **_likeness(A.in_structure()))
    if callable(A):
        return Held.of(A), Description()
    if A is None or type(A) in (str, dict):
        raise TypeError(f"A must be a square matrix or a linear callable; got {describe(A)}.")
    matrix, seen = as_matrix(A, inspect=inspect)
    return matrix, Description(
        seen_hermitian=seen == "hermitian",
        seen_skew=seen == "skew",
        seen_mixed_signs=seen == "mixed signs",
        glimpse=Glimpse().with_stiffness(matrix),
    )


def _likeness(like: PyTree) -> dict[str, Any]:
    if not all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(like)):
        like = as_leaves("like", like)
    dtype = promoted(*(leaf.dtype for leaf in jax.tree.leaves(like)))
    return {"like": Space.of(like), "like_dtype": inexact_dtype(dtype)}
