"""Two forms of the recurrence for Tₖ(Y)B, where Y = I − 2(A − anchor)/span.

Each is a linear map of a pair whose first member is Tₖ, and which starts as (B, 0). Each is as
stable backwards as forwards, so an adjoint stores no steps. In both, γₖ = −4/span, and half
that for k = 1.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, Product
from jfunmv._core.fusion import computed_once
from jfunmv._kernels.chebyshev.expansion import Expansion


class Pair(NamedTuple):
    T: Block
    other: Block  # Tₖ₋₁, or the difference from it


@dataclasses.dataclass(frozen=True)
class Recurrence(abc.ABC):
    expansion: Expansion
    full_gain: Array

    def gain(self, k: Array) -> Array:
        return jnp.where(k == 1, self.full_gain / 2, self.full_gain)

    @abc.abstractmethod
    def step(self, product: Product, gain: Array, state: Pair) -> Pair:
        """Go from Tₖ₋₁ to Tₖ, given γₖ."""

    @abc.abstractmethod
    def previous(self, state: Pair) -> Block:
        """Return Tₖ₋₁."""

    @abc.abstractmethod
    def undo(self, product: Product, gain: Array, state: Pair) -> Pair:
        """Go from Tₖ to Tₖ₋₁."""

    @abc.abstractmethod
    def entering(self, bar: Pair) -> Block:
        """From the cotangent of the pair after a step, return that of its term γₖATₖ₋₁."""

    @abc.abstractmethod
    def transpose(self, transposed: Product, gain: Array, bar: Pair) -> Pair:
        """From the cotangent of the pair after step k, return that of the pair before it."""


class ThreeTerm(Recurrence):
    """Tₖ = γₖ(A − centre)Tₖ₋₁ − Tₖ₋₂, on the pair (Tₖ, Tₖ₋₁). A step is one pass."""

    def step(self, product: Product, gain: Array, state: Pair) -> Pair:
        T, before = state
        return Pair(self._term(product, gain, T) - before, T)

    def previous(self, state: Pair) -> Block:
        return state.other

    def undo(self, product: Product, gain: Array, state: Pair) -> Pair:
        T, before = state
        return Pair(before, computed_once(lambda x: self._term(product, gain, x) - T, before))

    def entering(self, bar: Pair) -> Block:
        return bar.T

    def transpose(self, transposed: Product, gain: Array, bar: Pair) -> Pair:
        return Pair(computed_once(lambda x: self._term(transposed, gain, x) + bar.other, bar.T), -bar.T)

    def _term(self, product: Product, gain: Array, x: Block) -> Block:
        return gain * product(x) - gain * (self.expansion.anchor + self.expansion.span / 2) * x


class Reinsch(Recurrence):
    """Dₖ = Dₖ₋₁ + γₖ(A − anchor)Tₖ₋₁ and Tₖ = Tₖ₋₁ + Dₖ. A second pass buys accuracy at the anchor."""

    def step(self, product: Product, gain: Array, state: Pair) -> Pair:
        T, D = state
        D = D + self._term(product, gain, T)
        return Pair(T + D, D)

    def previous(self, state: Pair) -> Block:
        return state.T - state.other

    def undo(self, product: Product, gain: Array, state: Pair) -> Pair:
        T = self.previous(state)
        return Pair(T, computed_once(lambda x: state.other - self._term(product, gain, x), T))

    def entering(self, bar: Pair) -> Block:
        return bar.T + bar.other

    def transpose(self, transposed: Product, gain: Array, bar: Pair) -> Pair:
        D_bar = self.entering(bar)
        return Pair(computed_once(lambda x: bar.T + self._term(transposed, gain, x), D_bar), D_bar)

    def _term(self, product: Product, gain: Array, x: Block) -> Block:
        return gain * (product(x) - self.expansion.anchor * x)


def recurrence_for(expansion: Expansion) -> Recurrence:
    """Only √A and a decay hinge on the very end of the interval."""
    function = expansion.call.settings.function
    return (Reinsch if function.root or not function.growth.two_sided else ThreeTerm)(expansion, -4 / expansion.span)
