"""The sister of the paper's algorithm for exp: Al-Mohy and Higham, SIAM J. Sci. Comput. 33(2), 2011."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block
from jfunmv._functions.base import Function
from jfunmv._kernels.taylor.rounds import Rounds
from jfunmv._kernels.taylor.series import Series


class Stepping(Rounds[Block]):
    """s and tμ are scalars, or have a row for each column."""

    def __init__(self, function: Function, plain: Series, s: Int[Array, "..."], t_mu: Inexact[Array, "..."]) -> None:
        # The shift is undone in every step, so that neither factor overflows alone.
        self.s, self.count, (angle, self.growth) = s, s.max(), function.growth.taken_out(t_mu / s)
        self.step = plain._replace(weights=jnp.exp(angle) * plain.weights, degree=plain.degree + 1)

    def start(self, B: Block) -> Block:
        return B

    def source(self, k: Array, state: Block) -> Block:
        return state

    def series(self, k: Array) -> Series:
        return self.step

    def gain(self, k: Array) -> Array:
        return jnp.where(k < self.s, self.growth, 0) if self.s.ndim else self.growth

    def update(self, k: Array, state: Block, V: Block) -> Block:
        return jnp.where(k < self.s, V, state) if self.s.ndim else V

    def finish(self, state: Block) -> Array:
        return state[None]
