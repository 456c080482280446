"""The value: screen the input, and try each kernel until one delivers."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, Times, probe, select, when
from jfunmv._core.codes import Code
from jfunmv._core.scaling import NOTHING, Scaled, normalised, unscaled_outputs
from jfunmv._kernels.base import Call, Planned, Price
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import survey
from jfunmv._operators.linear import Linear
from jfunmv._solve import choose
from jfunmv._solve.outcome import Outcome, Provenance, blank_outcome
from jfunmv._solve.plan import Prepared


def solve(
    settings: Settings, t: Times, op: Linear, B: Block, plan: Prepared | None, t_order: int, certify: bool
) -> Outcome:
    """Return the outputs with `t_order` derivatives in t, and a code for each time and column.

    The checks see only what B excites. `certify` also tests doubtful bounds on a vector without
    structure, because derivatives in A and B will use them on other vectors.
    """
    outcome = blank_outcome(settings, t, op, B, t_order)
    if not outcome.codes.size:
        return outcome
    call, screened = _screen(settings, t, op, B, plan, t_order, certify)
    outcome = outcome._replace(
        outputs=Scaled(outcome.outputs, jnp.zeros_like(outcome.codes)),
        work=outcome.work._replace(planning=jnp.int32(call.survey.products)),
        unfinished=call.usable.any(),
    )
    for place in range(1 if settings.first_only else len(settings.methods)):
        # Under vmap a lane that does not want the kernel still takes part: t = 0 keeps it brief.
        wanted = outcome.unfinished | outcome.provenance.next_stands_by
        outcome = when(
            wanted, functools.partial(_try, call._replace(t=jnp.where(wanted, call.t, 0)), plan, place), outcome
        )
    codes = jnp.where(call.usable, outcome.codes, screened)
    outputs = unscaled_outputs(outcome.outputs)
    if settings.first_only:  # what is about to be discarded must not trip `jax.debug_nans`
        outputs, codes = jnp.where(outcome.unfinished, 0, outputs), jnp.where(outcome.unfinished, 0, codes)
    return outcome._replace(outputs=outputs, codes=codes, delivered=(codes == Code.OK).any(axis=1))


def _screen(
    settings: Settings, t: Times, op: Linear, B: Block, plan: Prepared | None, t_order: int, certify: bool
) -> tuple[Call, Array]:
    # A sum of zeros is the cheapest pass that no NaN or ∞ can slip through.
    finite, columns = (0 * B).sum(axis=-1) == 0, normalised(B)
    size = columns.exponent.max(where=finite, initial=NOTHING)
    surveyed = survey(settings.function, op, size) if plan is None or plan.survey is None else plan.survey
    codes = jnp.where(jnp.isfinite(t)[:, None] & finite, Code.OK, Code.NONFINITE_INPUT)
    codes = jnp.maximum(surveyed.code, codes).astype(jnp.int32)
    if certify:
        # A column of zeros would pass every check. Its exponent still makes its outputs 0.
        is_zero = (columns.exponent == NOTHING) & finite
        columns = columns._replace(mantissa=jnp.where(is_zero[:, None], probe(op.size, B.dtype), columns.mantissa))
    usable = codes == Code.OK
    return Call(settings, jnp.where(usable.any(axis=1), t, 0), op, columns, surveyed, usable, t_order, certify), codes


def _try(call: Call, plan: Prepared | None, place: int, before: Outcome) -> Outcome:
    """Deliver with this kernel if the call is unfinished. Otherwise only find and test its bounds, to stand by."""
    settings, needed = call.settings, before.unfinished
    is_last = place == len(settings.methods) - 1

    def runs(price: Price) -> Array:
        return needed & ~choose.passes_on(
            settings, place, choose.Layout.of(call.op), len(call.B.mantissa), call.t, price
        )

    planned = None if plan is None else Planned(plan.bounds[place], plan.is_own)
    attempt = choose.kernels_of(settings)[place].attempt(call, planned, before.outputs, runs)
    # What an earlier kernel knew to overflow does so at any cost.
    codes = jnp.where(
        (attempt.codes == Code.MAX_MATVECS) & (before.codes == Code.OVERFLOW), before.codes, attempt.codes
    )
    work, bounds = attempt.work.after(before.work), list(before.provenance.bounds)
    bounds[place] = attempt.bounds
    taken = codes, work, jnp.int32(place), attempt.may_drown_derivatives & (not is_last)
    if place and call.certify:
        is_sound = jnp.all(attempt.codes == Code.OK)
        standing_by = before.codes, before.work._replace(planning=work.planning), before.provenance.place, is_sound
        taken = select(needed, taken, standing_by)
    codes, work, deliverer, next_stands_by = taken
    unfinished = needed & attempt.hands_over & (not is_last)
    return Outcome(
        attempt.outputs, codes, before.delivered, work, Provenance(deliverer, next_stands_by, tuple(bounds)), unfinished
    )
