"""What both modes of the derivative share.

With a column's Ritz pairs (θⱼ, xⱼ) and weights bⱼ, a change of K and M changes f(A)b by

    Σⱼ bⱼ·f[A, θⱼ]·M⁻¹(dK − θⱼ·dM)·xⱼ.

The divided difference f[A, θⱼ] acts on a new vector, which takes a basis of its own. That basis is judged by
f(x)·σ/(x + σ), which is as hard to approximate and needs no slopes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.differences import Jet, are_close, divided, sizes_of
from jfunmv._kernels.rational.action import Column
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import Settled, settle
from jfunmv._operators.linear import Linear, Varied


def own_basis(call: Call, resolvent: Resolvent, column: Column, change: Callable[[Array], Array] | None) -> Settled:
    """`change` samples a change of the function, in further rows. It must settle too, even where the function is 0."""

    def sample(x: Array) -> Array:
        return jnp.concatenate([column.samples(call, x[0]), *([change(x[0])] if change else [])])[None]

    return settle(call, resolvent, column.vector[None], sample)


def moves_pencil(varied: Varied) -> bool:
    return any(varied.belong_to("core", "inverse_mass", "coupling"))


def sources_for(op: Linear, readings: Block) -> Block:
    """Return the vectors whose inner products with a state, in that of M, are these combinations of its readings."""
    nothing = Varied(op, (False,) * len(jax.tree.leaves(op)))
    return op.solve_mass(nothing.unobserved(lambda: readings, readings)[1].conj())


def differences(at_x: Jet, x: Array, at_own: Jet, own: Array, step: Array, rounding: Array | int = 0) -> Array:
    """Return f[x, θ], with x along the last axis. A sum of functions brings the `rounding` of its terms."""
    gaps, sizes = x - own, sizes_of(at_x, x, step) + sizes_of(at_own, own, step) + rounding
    return divided(at_x, at_own, gaps, step, are_close(at_own, at_x, sizes, -gaps / step))
