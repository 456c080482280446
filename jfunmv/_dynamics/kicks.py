"""What the force g does at each end of a step of `integrate`, beside the damping γ.

Undamped, a kick adds (h/2)·g to the velocity. Damping turns part of that into a displacement within the step. The
weights here make two kicks and the flow between them exact for a constant g on a free mass, at any γh.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block

_DEEPEST = 19  # denominator of a continued fraction, which is exact to double precision for |x| ≤ 1


class Kick(NamedTuple):
    push: Array  # the velocity that a force of 1 gives: h/2, and 1/γ where γh is large

    def __call__(self, y: Block, v: Block, force: Block) -> tuple[Block, Block]:
        return y, v + self.push * force

    def place(self, y: Block, v: Block, earlier_force: Block | int) -> Block:
        """Where to evaluate g for the kick that this state is about to get."""
        return y


class DampedKick(NamedTuple):
    push: Array
    lag: Array  # the displacement over the gain in velocity: γh²/12, and h/2 where γh is large
    creep: Array  # 0 up to γh = 1, and 1 from γh = 2

    @classmethod
    def of(cls, h: Array, gamma: Array) -> "DampedKick":
        x = gamma * h / 2
        share = _langevin(x)
        return cls(h / 2 / (1 + x * share), h / 2 * share, jnp.clip(2 * jnp.abs(x) - 1, 0, 1))

    def __call__(self, y: Block, v: Block, force: Block) -> tuple[Block, Block]:
        gain = self.push * force
        return y + self.lag * gain, v + gain

    def place(self, y: Block, v: Block, earlier_force: Block | int) -> Block:
        """A kick leaves y − lag·v as it is, so with g taken there a step of −h undoes a step of h.

        Where the motion creeps that point lies half a step behind, and a forecast of the kicked y takes over.
        """
        return y + self.lag * (self.creep * self.push * earlier_force - (1 - self.creep) * v)


def _langevin(x: Array) -> Array:
    """coth x − 1/x, which cancels near 0."""
    is_small = jnp.abs(x) <= 1
    near, far = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    denominator = jnp.full_like(x, _DEEPEST)
    for odd in range(_DEEPEST - 2, 1, -2):
        denominator = odd + near * near / denominator
    return jnp.where(is_small, near / denominator, 1 / jnp.tanh(far) - 1 / far)
