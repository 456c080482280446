"""Terms that any solver can evaluate, and in which jfunmv's solvers can find the operator."""

import abc
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jfunmv._core.arrays import is_complex
from jfunmv._core.messages import called, describe
from jfunmv._core.modes import ordinary_promotion
from jfunmv._operators.operator import Operator, as_operator

_TAKES = {
    "ETDRK4": (
        "ETDRK4 takes diffrax.MultiTerm(LinearTerm(A), diffrax.ODETerm(g)), for y′ = Ay + g(t, y, args). "
        "If A varies with the time, put that part of it into g, or use Magnus4"
    ),
    "Magnus4": (
        "Magnus4 takes VaryingLinearTerm(lambda t, args: A), for y′ = A(t)y, or a sum of such terms and LinearTerms. "
        "For an equation that is not linear use ETDRK4"
    ),
}


class AbstractLinearTerm(diffrax.AbstractTerm):
    @abc.abstractmethod
    def operator_at(self, t: ArrayLike, args: PyTree) -> Operator: ...

    def vf(self, t: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        return like_state(self.operator_at(t, args)._times(y, name="y0"), y)

    def contr(self, t0: Any, t1: Any, **_: Any) -> Any:
        return t1 - t0

    @ordinary_promotion()
    def prod(self, vf: PyTree, control: Any) -> PyTree:
        return jax.tree.map(lambda leaf: (control * leaf).astype(leaf.dtype), vf)


class LinearTerm(AbstractLinearTerm):
    """The term Ay of y′ = Ay + g(t, y, args). Any of diffrax's solvers takes it, and `ETDRK4` treats it exactly.

    Args:
        A: Anything that `as_operator` takes. Gradients reach what it holds. For a state that is a pytree, it must be
            a function of that pytree.

    Examples:
        >>> print(LinearTerm([[0.0, 1.0], [2.0, 0.0]]).vf(0.0, jnp.ones(2), None))
        [1. 2.]
    """

    A: Operator

    def __init__(self, A: Any) -> None:
        self.A = as_operator(A)

    def operator_at(self, t: ArrayLike, args: PyTree) -> Operator:
        return self.A


class VaryingLinearTerm(AbstractLinearTerm):
    """The term A(t)y. Any of diffrax's solvers takes it, and `Magnus4` is made for it.

    Attributes:
        A: A(t, args) returns anything that `as_operator` takes. Make operators of the constant parts beforehand, and
            combine them here, as in `-1j * (H0 + u(t) * H1)`: that packs nothing again, and keeps their symmetry.

    Examples:
        >>> print(VaryingLinearTerm(lambda t, args: t * jnp.eye(2)).vf(3.0, jnp.ones(2), None))
        [3. 3.]
    """

    A: Callable[[Array, PyTree], Any]

    def __check_init__(self) -> None:
        if not callable(self.A):
            raise TypeError(
                f"VaryingLinearTerm takes a function A(t, args); got {describe(self.A)}. A constant A is LinearTerm(A)."
            )

    def operator_at(self, t: ArrayLike, args: PyTree) -> Operator:
        return as_operator(called(self.A, "A(t, args)", "It returns the operator, and does not take y.", t, args))


class _OfAnyTerm(type(diffrax.AbstractTerm)):  # type: ignore[misc]
    def __instancecheck__(cls, terms: object) -> bool:
        if not isinstance(terms, diffrax.AbstractTerm):
            raise TypeError(" ".join([f"{describe(terms)} is not a term.", *(f"{x}." for x in _TAKES.values())]))
        return True


class AnyTerm(diffrax.AbstractTerm, metaclass=_OfAnyTerm):
    """The solvers' `term_structure`. A stricter one would fix the terms' order, so their `init` checks the rest."""


def like_state(value: PyTree, y: PyTree) -> PyTree:
    """Give each leaf the dtype that it has in the state."""

    def cast(leaf: Array, model: Array) -> Array:
        dtype = jnp.result_type(model)
        if is_complex(leaf.dtype) and not is_complex(dtype):
            raise TypeError("A or a part of y0 is complex, so all of y0 must be. Pass y0 + 0j.")
        return leaf.astype(dtype)

    return jax.tree.map(cast, value, y)


def summands(terms: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    """Return the terms that add up to these, each still inside the wrapper with which diffrax runs time backwards."""
    if isinstance(terms, diffrax.MultiTerm):
        return [summand for term in terms.terms for summand in summands(term)]
    return [terms]


def as_given(summand: diffrax.AbstractTerm) -> Any:
    """Return the term that the user made."""
    if isinstance(summand, AbstractLinearTerm | diffrax.ODETerm):
        return summand
    parts = jax.tree.leaves(summand, is_leaf=lambda x: x is not summand and isinstance(x, diffrax.AbstractTerm))
    return next((part for part in parts if isinstance(part, diffrax.AbstractTerm)), summand)


def wrong_terms(solver: str, terms: diffrax.AbstractTerm) -> TypeError:
    given = " + ".join(type(as_given(summand)).__name__ for summand in summands(terms))
    return TypeError(f"Got {given}, but {_TAKES[solver]}.")
