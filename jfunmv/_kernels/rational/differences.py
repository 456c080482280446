"""What both modes of the derivative share: a column's own basis, and divided differences against its Ritz values.

With Ritz pairs (θⱼ, xⱼ) and weights bⱼ, a change of K and M changes f(A)b by

    Σⱼ bⱼ·f[A, θⱼ]·M⁻¹(dK − θⱼ·dM)·xⱼ.

Each f[A, θⱼ] is a function of A on a new vector, which takes a basis of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.differences import Jet, are_close, divided, sizes_of
from jfunmv._kernels.rational.action import Column
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import Settled, settle


class OwnBasis(NamedTuple):
    settled: Settled  # of one lane
    jet: list[Inexact[Array, "rows room"]]  # at its Ritz values. Only the function, unless A moves

    @classmethod
    def of(
        cls, call: Call, resolvent: Resolvent, column: Column, change: Callable[[Array], Array] | None
    ) -> "OwnBasis":
        """`change` samples a change of the function. That must settle too: the function itself may be 0, as at a start."""

        def sample(x: Array) -> Array:
            jet = column.jet(call, x[0], jnp.abs(resolvent.shift)) if call.order_in_a else [column.samples(call, x[0])]
            return jnp.concatenate(jet + ([] if change is None else [change(x[0])]))[None]

        rows, parts = len(jax.eval_shape(column.samples, call, column.vector.real)), 3 if call.order_in_a else 1
        settled = settle(
            call, resolvent, column.vector[None], sample, lambda x: x.at[:, rows : parts * rows].set(jnp.inf)
        )
        return cls(settled, jnp.split(settled.samples[0, : parts * rows], parts))

    @property
    def code(self) -> Int[Array, ""]:
        return self.settled.codes.max()


def differences(at_x: Jet, x: Array, at_own: Jet, own: Array, step: Array, rounding: Array | int = 0) -> Array:
    """Return f[x, θ], with x along the last axis. A sum of functions brings the `rounding` of its terms."""
    gaps, sizes = x - own, sizes_of(at_x, x, step) + sizes_of(at_own, own, step) + rounding
    return divided(at_x, at_own, gaps, step, are_close(at_own, at_x, sizes, -gaps / step))
