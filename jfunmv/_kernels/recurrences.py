"""Two forms of the recurrence for Tₖ(Y)B, where Y = I − 2(A − anchor)/span.

Each is a linear map of a pair whose first member is Tₖ, and which starts as (B, 0). Each is as
stable backwards as forwards, so an adjoint stores no steps. In both, γₖ = −4/span, and half
that for k = 1.
"""

import abc
import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, Product, computed_once
from jfunmv._core.functions import Family, Function
from jfunmv._kernels.coefficients import Expansion

Pair = tuple[Block, Block]


@dataclasses.dataclass(frozen=True)
class Recurrence(abc.ABC):
    expansion: Expansion

    def gain(self, k: Array) -> Array:
        return jnp.where(k == 1, -2 / self.expansion.span, -4 / self.expansion.span)

    @abc.abstractmethod
    def step(self, product: Product, k: Array, state: Pair) -> Pair:
        """Go from Tₖ₋₁ to Tₖ."""

    @abc.abstractmethod
    def undo(self, product: Product, k: Array, state: Pair) -> Pair:
        """Go from Tₖ to Tₖ₋₁."""

    @abc.abstractmethod
    def entering(self, bar: Pair) -> Block:
        """From the cotangent of the pair after a step, return that of its term γₖATₖ₋₁."""

    @abc.abstractmethod
    def transpose(self, transposed: Product, k: Array, bar: Pair) -> Pair:
        """From the cotangent of the pair after step k, return that of the pair before it."""


class ThreeTerm(Recurrence):
    """Tₖ = γₖ(A − centre)Tₖ₋₁ − Tₖ₋₂, on the pair (Tₖ, Tₖ₋₁). A step is one pass."""

    def step(self, product: Product, k: Array, state: Pair) -> Pair:
        T, before = state
        return self._term(product, k, T) - before, T

    def undo(self, product: Product, k: Array, state: Pair) -> Pair:
        T, before = state
        return before, computed_once(lambda x: self._term(product, k, x) - T, before)

    def entering(self, bar: Pair) -> Block:
        return bar[0]

    def transpose(self, transposed: Product, k: Array, bar: Pair) -> Pair:
        return computed_once(lambda x: self._term(transposed, k, x) + bar[1], bar[0]), -bar[0]

    def _term(self, product: Product, k: Array, x: Block) -> Block:
        gain = self.gain(k)
        return gain * product(x) - gain * (self.expansion.anchor + self.expansion.span / 2) * x


class Reinsch(Recurrence):
    """Dₖ = Dₖ₋₁ + γₖ(A − anchor)Tₖ₋₁ and Tₖ = Tₖ₋₁ + Dₖ. A second pass buys accuracy at the anchor."""

    def step(self, product: Product, k: Array, state: Pair) -> Pair:
        T, D = state
        D = D + self._term(product, k, T)
        return T + D, D

    def undo(self, product: Product, k: Array, state: Pair) -> Pair:
        T = state[0] - state[1]
        return T, computed_once(lambda x: state[1] - self._term(product, k, x), T)

    def entering(self, bar: Pair) -> Block:
        return bar[0] + bar[1]

    def transpose(self, transposed: Product, k: Array, bar: Pair) -> Pair:
        D_bar = self.entering(bar)
        return computed_once(lambda x: bar[0] + self._term(transposed, k, x), D_bar), D_bar

    def _term(self, product: Product, k: Array, x: Block) -> Block:
        return self.gain(k) * (product(x) - self.expansion.anchor * x)


def recurrence_for(function: Function, expansion: Expansion) -> Recurrence:
    """Only √A and exp hinge on the very end of the interval."""
    return (Reinsch if function.root or function.family is Family.EXP else ThreeTerm)(expansion)
