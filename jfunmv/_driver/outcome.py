"""What an attempt is given, and what it returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times
from jfunmv._core.codes import Code
from jfunmv._core.settings import Settings
from jfunmv._operators.linear import Linear
from jfunmv._planning.interval import Interval
from jfunmv._planning.norms import Norms, blank_norms
from jfunmv._planning.plan import Plan
from jfunmv._planning.survey import Survey

Codes = Int[Array, "times columns"]


class Bounds(NamedTuple):
    """The kernel and the bounds that delivered the value. Its derivatives use the same."""

    by_chebyshev: Bool[Array, ""]
    norms: Norms | None
    interval: Interval | None


class Tally(NamedTuple):
    products: Int[Array, ""]  # per column, by the kernel that delivered
    wasted: Int[Array, ""]  # per column, by sweeps that were abandoned
    planning: Int[Array, ""]
    degree: Int[Array, ""]
    scaling: Int[Array, ""]

    def followed_by(self, products: Array, planning: Array, degree: Array, scaling: Array) -> "Tally":
        """The tally after one more attempt, which wastes the products of this one."""
        return Tally(products, self.wasted + self.products, self.planning + planning, degree, scaling)


class Outcome(NamedTuple):
    outputs: Outputs
    codes: Codes
    tally: Tally
    bounds: Bounds


class Call(NamedTuple):
    settings: Settings
    t: Times  # 0 in place of any time that is not finite
    op: Linear
    B: Block
    plan: Plan | None
    found: Survey
    rates: int
    certify: bool


def blank_outcome(settings: Settings, t: Times, op: Linear, B: Block, rates: int) -> Outcome:
    zero, origin = jnp.int32(0), jnp.zeros((), op.real_dtype)
    return Outcome(
        jnp.zeros((len(t), rates + 1, settings.function.outputs, *B.shape), B.dtype),
        jnp.zeros((len(t), len(B)), jnp.int32),
        Tally(zero, zero, zero, zero, zero),
        Bounds(
            jnp.bool(settings.may_use_chebyshev),
            blank_norms(settings, op) if settings.may_use_taylor else None,
            Interval.between(origin, origin) if settings.may_use_chebyshev else None,
        ),
    )


def first_of(*cases: tuple[Array, Code]) -> Codes:
    codes = jnp.int32(Code.OK)
    for condition, code in reversed(cases):
        codes = jnp.where(condition, jnp.int32(code), codes)
    return codes
