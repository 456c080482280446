"""Users' callables and lineax operators: holding them in a pytree, and tracing them."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jfunmv._core.arrays import Block, Product, by_parts, complex_dtype, is_complex, real_dtype
from jfunmv._core.messages import called
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.scaling import exponent_of
from jfunmv._operators.inputs import plain_array, require_plain
from jfunmv._operators.spaces import Space, revived
from jfunmv._operators.tracing import Traced, trace

_NOT_HOLOMORPHIC = (lax.conj_p, lax.real_p, lax.imag_p)
_ABOUT_ARGUMENTS = (
    "Close over any parameters. What depends on the time belongs in the g of evolve or integrate, or in a "
    "jfunmv.diffrax.VaryingLinearTerm."
)


class Held(eqx.Module):
    """A callable whose only leaves are arrays, so that it can be an argument of `jax.jit`."""

    arrays: PyTree[Array]
    rest: tuple[Any, ...] = eqx.field(static=True)
    rest_tree: Any = eqx.field(static=True)

    @classmethod
    def of(cls, function: Any) -> Self:
        arrays, rest = eqx.partition(function, eqx.is_array)
        require_plain("An array that A holds", arrays)
        leaves, tree = jax.tree.flatten(rest)
        arrays = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else plain_array(x), arrays)
        return cls(arrays, tuple(leaves), tree)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The structure is derived anew, since an operator among the arrays may have come in an earlier format.
        rest = revived(state["rest_tree"]).unflatten(state["rest"])
        rest = jax.tree.map(_or_without_arrays, rest, state["arrays"], is_leaf=lambda node: node is None)
        self.__dict__.update(state, rest_tree=jax.tree.structure(rest))

    def whole(self) -> Any:
        """Return the callable as it was given."""
        return eqx.combine(self.arrays, self.rest_tree.unflatten(self.rest))

    def __call__(self, x: PyTree) -> PyTree:
        function = self.whole()
        if is_lineax(function):
            return function.mv(x)
        return called(function, "A(x)", _ABOUT_ARGUMENTS, x)


def _or_without_arrays(leaf: Any, arrays: PyTree) -> Any:
    return jax.tree.map(lambda _: None, arrays) if leaf is None else leaf


def is_lineax(A: Any) -> bool:
    # Whoever made a lineax operator has imported lineax.
    return "lineax" in sys.modules and isinstance(A, sys.modules["lineax"].AbstractLinearOperator)


def is_tagged_hermitian(A: Any) -> bool:
    """lineax's "symmetric" means A = Aᵀ, which is Hermitian only if A is real. Semidefinite implies Hermitian."""
    lineax = sys.modules["lineax"]

    def is_tagged(test: Callable[[Any], bool]) -> bool:
        try:
            return test(A)
        except NotImplementedError:  # a user's class need not register with the test
            return False

    if is_tagged(lineax.is_positive_semidefinite) or is_tagged(lineax.is_negative_semidefinite):
        return True
    if not is_tagged(lineax.is_symmetric):
        return False
    # The `out_structure` of a multiple ignores its scalar's dtype.
    with ordinary_promotion():
        image = jax.eval_shape(lambda x: A.mv(x), A.in_structure())
    return not any(is_complex(leaf.dtype) for leaf in jax.tree.leaves(image))


class Program(eqx.Module):
    """A traced linear callable, on flat columns."""

    traced: Any  # a `Traced`, or a pytree that keeps a structure in sight: a `Spectral` or `Factors`
    space: Space = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    stretch: Float[Array, ""] | None = None  # a power of two that multiplies both argument and result

    @property
    def stretch_exponent(self) -> Int[Array, ""]:
        return jnp.int32(0) if self.stretch is None else exponent_of(self.stretch)

    @property
    def size(self) -> int:
        return self.space.size

    def apply(self, x: Block) -> Block:
        return each_column(self._run, x)

    apply_rolled = apply

    def product(self, x: Block) -> Block:
        """`apply`, for vectors that are real or complex, whichever it is itself."""
        return by_parts(lambda x: self.apply(x.astype(self.dtype)), self.dtype, x)

    def unit_images(self) -> Block:
        # One at a time, since a callable need not allow vmap.
        return lax.map(self.apply, jnp.eye(self.size, dtype=self.dtype)[:, None])[:, 0]

    def transposed(self) -> Product:
        # jax.vjp accepts more callables than jax.linear_transpose does.
        return lambda x: each_column(lambda column: jax.vjp(self._run, column)[1](column)[0], x)

    def _run(self, column: Block) -> Block:
        def stretched(x: Block) -> Block:
            return x if self.stretch is None else x * self.stretch

        return stretched(self.space.flatten(self.traced(self.space.unflatten(stretched(column))), self.dtype))


def each_column(function: Product, x: Block) -> Block:
    return function(x) if len(x) == 1 else jax.vmap(function)(x[:, None])[:, 0]


def as_program(function: Callable[[PyTree], PyTree], space: Space, vectors: np.dtype) -> Program:
    """Trace on real vectors if the callable maps them to real ones, and treats complex `vectors` no differently."""
    dtype = real_dtype(vectors)
    try:
        traced = _trace_on(function, space, dtype)
    except (TypeError, ValueError) as error:
        dtype = complex_dtype(dtype)
        try:
            traced = _trace_on(function, space, dtype)
        except (TypeError, ValueError):
            raise _explained(error, space) from None
    if dtype != vectors and _is_real(traced) and (whole := _if_it_tells_parts_apart(function, space, vectors, traced)):
        dtype, traced = vectors, whole

    while True:
        if Space.of(traced.result) != space:
            raise ValueError(f"A must return what it is given: it maps {space} to {Space.of(traced.result)}.")
        with ordinary_promotion():
            returned = jnp.result_type(*jax.tree.leaves(traced.result))
            promoted = jnp.promote_types(returned, dtype)
        if promoted == dtype:
            break
        dtype, traced = promoted, _trace_on(function, space, promoted)
    if not jnp.issubdtype(returned, jnp.inexact) or real_dtype(returned) != real_dtype(dtype):
        raise TypeError(f"A must keep its argument's precision: it maps {dtype} to {returned}.")
    return Program(traced, space, dtype)


def _is_real(traced: Traced) -> bool:
    return not any(is_complex(leaf.dtype) for leaf in jax.tree.leaves(traced.result))


def _if_it_tells_parts_apart(function: Callable, space: Space, dtype: np.dtype, on_real: Traced) -> Traced | None:
    """Trace on complex vectors. A conjugate or a real part of real ones has left no step, and would go unnoticed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            traced = _trace_on(function, space, dtype)
    except Exception:  # a callable for real vectors may refuse others in any way that it likes
        return None
    return traced if traced.count(_NOT_HOLOMORPHIC) > on_real.count(_NOT_HOLOMORPHIC) else None


def _trace_on(function: Callable[[PyTree], PyTree], space: Space, dtype: np.dtype) -> Traced:
    return trace(function, space.example(dtype), full_precision=True)


def _explained(error: Exception, space: Space) -> Exception:
    if isinstance(error, jax.errors.JAXTypeError):
        return TypeError(
            "A must be a callable that JAX can trace: write it with jax.numpy, not NumPy or SciPy, and without "
            f"Python branches on its argument. A sparse matrix can be passed as it is. JAX said: {error}"
        )
    error.add_note(f"This came from applying the callable A to one column, of {space}. Several go through jax.vmap.")
    return error
