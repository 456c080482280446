"""What `solve` returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times
from jfunmv._kernels.base import Codes, Work, blank_outputs
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear
from jfunmv._solve.choose import kernels_of


class Provenance(NamedTuple):
    """The kernel and the bounds that delivered the value. Its derivatives use the same."""

    place: Int[Array, ""]  # in `Settings.methods`
    next_stands_by: Bool[Array, ""]  # with tested bounds, for a derivative that rounding would drown
    bounds: tuple[Any, ...]  # each kernel's
    exponents: Int[Array, "times columns"] | None = None  # that floating outputs leave out
    tables: tuple[Any, ...] | None = None  # a plan's, which go to the derivatives and do not come from the value


class Outcome(NamedTuple):
    outputs: Outputs
    codes: Codes
    delivered: Bool[Array, " times"]  # some column was
    work: Work
    provenance: Provenance


def blank_outcome(settings: Settings, t: Times, op: Linear, B: Block, t_order: int) -> Outcome:
    no, bounds = jnp.bool(False), tuple(kernel.blank_bounds(settings, op) for kernel in kernels_of(settings))
    codes = jnp.zeros((len(t), len(B) // settings.groups), jnp.int32)
    return Outcome(
        blank_outputs(settings, t, op, B, t_order),
        codes,
        jnp.zeros(len(t), bool),
        Work.none(),
        Provenance(jnp.int32(0), no, bounds, codes if settings.floating else None),
    )
