"""The value: screen the input, try Chebyshev, and fall back to Taylor."""

import jax.numpy as jnp

from jfunmv._core.arrays import Block, Times, probe, when
from jfunmv._core.codes import Code
from jfunmv._core.scaling import NOTHING, Scaled, normalised, unscaled_outputs
from jfunmv._core.settings import Settings
from jfunmv._driver.by_chebyshev import with_chebyshev
from jfunmv._driver.by_taylor import with_taylor
from jfunmv._driver.outcome import Call, Outcome, blank_outcome
from jfunmv._operators.linear import Linear
from jfunmv._planning.plan import Prepared
from jfunmv._planning.survey import survey


def solve(
    settings: Settings, t: Times, op: Linear, B: Block, plan: Prepared | None, rates: int, certify: bool
) -> Outcome:
    """Return the outputs with `rates` derivatives in t, and a code for each time and column.

    The checks see only what B excites. `certify` also tests doubtful bounds on a vector without
    structure, because derivatives in A and B will use them on other vectors.
    """
    outcome = blank_outcome(settings, t, op, B, rates)
    if not outcome.codes.size:
        return outcome
    finite, columns = jnp.isfinite(B).all(axis=-1), normalised(B)
    size = columns.exponent.max(where=finite, initial=NOTHING)
    found = survey(settings.function, op, size) if plan is None or plan.survey is None else plan.survey
    finite = jnp.isfinite(t)[:, None] & finite
    screened = jnp.maximum(found.code, jnp.where(finite, Code.OK, Code.NONFINITE_INPUT)).astype(jnp.int32)
    live = (screened == Code.OK).any(axis=1)
    if certify:
        # A column of zeros would pass every check. Its exponent still makes its outputs 0.
        is_zero = (columns.exponent == NOTHING)[:, None] & finite.any(axis=0)[:, None]
        columns = columns._replace(mantissa=jnp.where(is_zero, probe(op.size, B.dtype), columns.mantissa))
    call = Call(settings, jnp.where(live, t, 0), op, columns, plan, found, rates, certify)
    outcome = outcome._replace(
        outputs=Scaled(outcome.outputs, jnp.zeros_like(outcome.codes)),
        tally=outcome.tally._replace(planning=jnp.int32(found.products)),
    )

    needs_taylor = live.any()
    if settings.may_use_chebyshev:
        outcome, needs_taylor = with_chebyshev(call, outcome, screened == Code.OK)
    if settings.may_use_taylor:
        # Under vmap a lane that does not need Taylor still takes part: t = 0 keeps it brief.
        wanted = needs_taylor | outcome.bounds.taylor_stands_by
        call = call._replace(t=jnp.where(wanted, call.t, 0))
        outcome = when(wanted, lambda outcome: with_taylor(call, outcome, needs_taylor), outcome)
    codes = jnp.where(screened == Code.OK, outcome.codes, screened)
    return outcome._replace(outputs=unscaled_outputs(outcome.outputs), codes=codes)
