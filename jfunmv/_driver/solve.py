"""The value: screen the input, try Chebyshev, and fall back to Taylor."""

import jax.numpy as jnp

from jfunmv._core.arrays import Block, Times, when
from jfunmv._core.codes import Code
from jfunmv._core.settings import Settings
from jfunmv._driver.by_chebyshev import with_chebyshev
from jfunmv._driver.by_taylor import with_taylor
from jfunmv._driver.outcome import Call, Outcome, blank_outcome
from jfunmv._operators.linear import Linear
from jfunmv._planning.plan import Plan
from jfunmv._planning.survey import survey


def solve(settings: Settings, t: Times, op: Linear, B: Block, plan: Plan | None, rates: int, certify: bool) -> Outcome:
    """Return the outputs with `rates` derivatives in t, and a code for each time and column.

    The checks see only what B excites. `certify` also tests doubtful bounds on a vector without
    structure, because derivatives in A and B will use them on other vectors.
    """
    outcome = blank_outcome(settings, t, op, B, rates)
    if not outcome.codes.size:
        return outcome
    found = survey(settings.function, op) if plan is None or plan._survey is None else plan._survey
    finite = jnp.isfinite(t)[:, None] & jnp.isfinite(B).all(axis=-1)
    screened = jnp.maximum(found.code, jnp.where(finite, Code.OK, Code.NONFINITE_INPUT)).astype(jnp.int32)
    live = (screened == Code.OK).any(axis=1)
    call = Call(settings, jnp.where(live, t, 0), op, B, plan, found, rates, certify)
    outcome = outcome._replace(tally=outcome.tally._replace(planning=jnp.int32(found.products)))

    needs_taylor = live.any()
    if settings.may_use_chebyshev:
        outcome, needs_taylor = with_chebyshev(call, outcome, screened == Code.OK)
    if settings.may_use_taylor:
        # Under vmap a lane that does not need Taylor still takes part: t = 0 keeps it brief.
        call = call._replace(t=jnp.where(needs_taylor, call.t, 0))
        outcome = when(needs_taylor, lambda outcome: with_taylor(call, outcome), outcome)
    return outcome._replace(codes=jnp.where(screened == Code.OK, outcome.codes, screened))
