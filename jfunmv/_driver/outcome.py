"""What an attempt is given, and what it returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Times, as_count
from jfunmv._core.codes import Code
from jfunmv._core.scaling import Scaled
from jfunmv._core.settings import Settings
from jfunmv._operators.linear import Linear
from jfunmv._planning.interval import Interval
from jfunmv._planning.norms import Norms, blank_norms
from jfunmv._planning.plan import Prepared
from jfunmv._planning.survey import Survey

Codes = Int[Array, "times columns"]


class Bounds(NamedTuple):
    """The kernel and the bounds that delivered the value. Its derivatives use the same."""

    by_chebyshev: Bool[Array, ""]
    taylor_stands_by: Bool[Array, ""]  # for a derivative that Chebyshev's rounding would swamp
    norms: Norms | None
    interval: Interval | None


class Tally(NamedTuple):
    products: Int[Array, ""]  # per column, by the kernel that delivered
    wasted: Int[Array, ""]  # per column, by sweeps that were abandoned
    planning: Int[Array, ""]
    degree: Int[Array, ""]
    scaling: Int[Array, ""]
    bound: Int[Array, ""]  # on the products per column, which the cap is held against

    def followed_by(self, products: Array, planning: Array, degree: Array, scaling: Array, bound: Array) -> "Tally":
        """The tally after one more attempt, which wastes the products of this one."""
        wasted = self.wasted + self.products
        return Tally(products, wasted, self.planning + planning, degree, scaling, as_count(bound))


class Outcome(NamedTuple):
    outputs: Any  # `Scaled` until `solve` returns them
    codes: Codes
    tally: Tally
    bounds: Bounds


class Call(NamedTuple):
    settings: Settings
    t: Times  # 0 in place of any time that is not finite
    op: Linear
    B: Scaled
    plan: Prepared | None
    found: Survey
    rates: int
    certify: bool


def blank_outcome(settings: Settings, t: Times, op: Linear, B: Block, rates: int) -> Outcome:
    zero, origin = jnp.int32(0), jnp.zeros((), op.real_dtype)
    return Outcome(
        jnp.zeros((len(t), rates + 1, settings.function.outputs, *B.shape), B.dtype),
        jnp.zeros((len(t), len(B)), jnp.int32),
        Tally(*[zero] * 6),
        Bounds(
            jnp.bool(settings.may_use_chebyshev),
            jnp.bool(False),
            blank_norms(settings, op) if settings.may_use_taylor else None,
            Interval.between(origin, origin) if settings.may_use_chebyshev else None,
        ),
    )


def first_of(*cases: tuple[Array, Code]) -> Codes:
    codes = jnp.int32(Code.OK)
    for condition, code in reversed(cases):
        codes = jnp.where(condition, jnp.int32(code), codes)
    return codes
