"""The Chebyshev kernel: find an interval and sweep. If the interval was at fault, do so again with more caution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Times, as_count, largest, one_or_nan, total
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import do_while
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, ldexp
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution, Work
from jfunmv._kernels.chebyshev import fit
from jfunmv._kernels.chebyshev.adjoint import pull_back
from jfunmv._kernels.chebyshev.expansion import Coefficients, Expansion
from jfunmv._kernels.chebyshev.forecast import Forecast, forecast, forecast_named, highest_degree, most_terms
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.judge import Attempt, passes_trial, unless_digits_lost, weigh
from jfunmv._kernels.chebyshev.search import Bounds, Caution, Found, in_step, search, search_for_any_time, with_margins
from jfunmv._kernels.chebyshev.stepper import SweepStepper, in_steps, unlimited_lengths
from jfunmv._kernels.chebyshev.sweep import last_vectors, scaled_outputs, sweep
from jfunmv._kernels.march.adjoint import march_back
from jfunmv._kernels.march.forward import march
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import SELF_ADJOINT_PRODUCTS, Survey, is_self_adjoint
from jfunmv._operators.linear import Linear, Varied

_MOST_TRANSFORM_WORK = 1e12  # the times by the degree squared: a few minutes


class _Kept(NamedTuple):
    """What the derivatives get, beside the last vectors."""

    interval: Interval
    degree: Int[Array, ""]  # of those vectors; 0 after several steps
    lengths: Any  # of exp's steps


class _Tabulated(NamedTuple):
    """What many calls at the same times share: an interval that has been tested, and the coefficients on it."""

    t: Times
    found: Found
    for_derivative: Forecast
    coefficients: Coefficients  # the first table, which serves a first derivative in A too


class _Tries(NamedTuple):
    caution: Int[Array, ""]
    suspects: Bool[Array, " all_columns"]  # the columns that lost their digits in the last try
    wasted: Int[Array, ""]
    planning: Int[Array, ""]


class Chebyshev(Kernel):
    name = "chebyshev"
    uses_complex = True
    has_bounded_mantissa = True
    has_inner_bounds = True

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        zero = jnp.int32(0)
        first = _Tries(zero, jnp.zeros(len(call.B.mantissa), bool), zero, zero)
        if known is None or known.table is None:
            return do_while(functools.partial(self._try, call, survey, known, certify), first)[1]
        # The interval was tested for all these calls, and no other would do better.
        table = known.table
        if call.t_order:  # the table holds no derivatives in t
            ahead, coefficients = forecast(call, table.found.interval), None
        else:
            ahead, coefficients = table.for_derivative if certify else table.found.forecast, table.coefficients
        # A call that failed comes with t = 0, and must not take the table's degree.
        refusals = jnp.where(call.t == table.t, table.found.refusals, jnp.int32(Code.NONFINITE_INPUT))
        found = Found(table.found.interval, ahead, refusals, zero)
        attempt, _ = _attempt(call, found, first._replace(caution=jnp.int32(Caution.PATIENT)), coefficients)
        return self._solution(call, found, attempt, attempt.holds[0], first)

    def _try(
        self, call: Call, survey: Survey, plan: Known | None, certify: bool, before: _Tries
    ) -> tuple[Array, _Tries, Solution]:
        """Return whether to try again, how, and what this try gives."""
        op, caution = call.op, before.caution
        bounds = Bounds(op, survey, plan, caution)
        found = (
            fit.search(call, bounds) if call.op.carries_users_function else search(call, bounds, _start(call, before))
        )
        attempt, expansion = _attempt(call, found, before, None)
        holds, spent = attempt.holds[0], found.products
        if certify or op.weights is not None:
            # Light masses may swing widely inside the interval, or diverge unseen outside it. A trial tells which.
            is_doubtful = holds & (certify | ~attempt.holds[-1])
            passes, products = _trial(expansion.but(degree=attempt.degree), found.interval, survey, is_doubtful.any())
            holds, spent = holds & (passes | ~is_doubtful), spent + products
        after_growth = jnp.where(caution >= Caution.FROM_B, Caution.RESIGNED, Caution.PATIENT)
        after_loss = jnp.minimum(caution + attempt.is_lost.any(), Caution.FROM_B)
        wanted = in_step(op, jnp.where(holds.all(), after_loss, after_growth).astype(jnp.int32))
        so_far = before._replace(planning=before.planning + spent)
        # A column whose vectors grow on its own interval does not avoid the growth: no method keeps its digits.
        suspects = jnp.where(caution == Caution.FROM_B, before.suspects & ~attempt.holds[0], attempt.is_lost)
        after = _Tries(wanted, suspects, so_far.wasted + attempt.wasted + attempt.products, so_far.planning)
        return wanted > caution, after, self._solution(call, found, attempt, holds, so_far)

    def _solution(self, call: Call, found: Found, attempt: Attempt, holds: Array, tries: _Tries) -> Solution:
        lo, hi, _ = call.op.hints
        is_confined = call.op.carries_users_function and (lo is not None or hi is not None)
        of_growth = Code.SPECTRUM_TOO_NARROW if is_confined else Code.NOT_HERMITIAN
        refusals = found.refusals[:, None]
        codes = jnp.where(
            refusals != Code.OK, refusals, jnp.where(call.for_each_time(holds), attempt.codes, jnp.int32(of_growth))
        )
        bound = as_count(jnp.where(found.refusals == Code.OVERFLOW, 0, found.forecast.degree).max())
        work: Work = self.work(
            products=attempt.products,
            wasted=tries.wasted + attempt.wasted,
            planning=tries.planning,
            degree=attempt.degree,
            steps=attempt.steps,
            bound=bound if attempt.lengths is None else jnp.maximum(bound, 2 * attempt.products),
        )
        kept = _Kept(found.interval, jnp.where(attempt.steps == 1, attempt.degree, 0), attempt.lengths)
        return Solution(attempt.outputs, codes.astype(jnp.int32), work, Residuals(kept, attempt.vectors))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        kept = residuals.shared
        if call.settings.function.is_exp:
            return march(SweepStepper.of(call, kept.interval, lengths=kept.lengths), None)[0]
        expansion, is_sound = _for_derivative(call, kept, table, None)
        outputs = sweep(expansion, call.zero_outputs().mantissa, is_guarded=False).outputs
        if is_sound is not True:
            outputs *= one_or_nan(is_sound)
        elif call.op.function is None and _may_grow(call) and not call.order:
            outputs *= unless_digits_lost(expansion, call.B, scaled_outputs(expansion, call.op.gauge(outputs)))
        return scaled_outputs(expansion, outputs)

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        kept, last = residuals
        if call.settings.function.is_exp:
            stepper = SweepStepper.of(
                call, kept.interval, lengths=kept.lengths, only_sweep=(kept.degree, last) if is_first else None
            )
            return march_back(stepper, None, varied, cotangent)
        expansion, is_sound = _for_derivative(call, kept, table, varied)
        if not varied.parameters:
            last = None
        elif is_first and is_sound is True:
            expansion = expansion.but(degree=in_step(call.op, kept.degree))
        else:
            last = last_vectors(expansion, call.B.mantissa)
        if is_sound is not True:
            cotangent = cotangent._replace(mantissa=cotangent.mantissa * one_or_nan(is_sound))
        B_bar, gradient = pull_back(expansion, varied, cotangent, last, Gradient.zero(varied.parameters))
        gradients = gradient.unscaled(), ldexp(B_bar.mantissa, B_bar.exponent[:, None])
        if call.op.function is not None or call.op.observation is not None or not (is_first and _may_grow(call)):
            return gradients
        one = unless_digits_lost(expansion, cotangent, B_bar)
        return jax.tree.map(lambda x: x * one.astype(x.dtype), gradients)

    def standing_in(self, call: Call, extent: Float[Array, " 2"]) -> tuple[Call, Residuals, Array | int]:
        interval, guesses = Interval(jnp.stack([extent, extent], axis=1), jnp.bool(True)), jnp.bool(False)
        if call.op.carries_users_function:  # from the second order on, a derivative finds its own degree
            kept = _Kept(fit.with_room(call.op, interval), jnp.int32(0), None)
            return call.but(order=max(call.order, 2)), Residuals(kept), 1
        interval = with_margins(call.settings.function, interval, in_step(call.op, largest(call.t)), guesses)
        degree = forecast(call, interval).degree.max()
        is_affordable = (degree <= most_terms(call.settings)) & (degree * degree * len(call.t) <= _MOST_TRANSFORM_WORK)
        one = call.one_if_ok(first_of((~is_affordable, Code.MAX_MATVECS)), _explain_derivative)
        kept = _Kept(interval, jnp.int32(0), unlimited_lengths(call.op))
        return call.but(t=jnp.where(is_affordable, call.t, 0)), Residuals(kept), one

    def most_products(self, is_sampled: bool) -> int:
        return highest_degree(is_sampled)

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey) -> tuple[Interval, Array]:
        return search_for_any_time(op, survey)

    def rescaled(self, settings: Settings, bounds: Interval, exponent: Int[Array, ""], op: Linear) -> Interval:
        return bounds._replace(extents=ldexp(bounds.extents, exponent))

    def cost(self, settings: Settings, bounds: Interval, t: Times) -> Float[Array, ""]:
        degrees = forecast_named(
            settings, with_margins(settings.function, bounds, largest(t), jnp.bool(False)), t, 0
        ).degree
        # exp takes a sweep for each direction in time.
        rays = [t.real < 0, t.real >= 0] if settings.function.is_exp else [True]
        return total(degrees.max(where=is_on, initial=0) for is_on in rays)

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> tuple[Known, Array]:
        probe = op.probe()
        call = Call(settings, t, op, Scaled(probe, jnp.zeros(1, jnp.int32)), 0, 0)
        for_derivative, plan = call.but(order=1, order_in_a=1), None if known.bounds is None else known

        def try_once(before: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array], tuple[Found, Forecast]]:
            caution, spent = before
            found = search(call, Bounds(op, survey, plan, caution), probe)
            ahead, live = forecast(for_derivative, found.interval), found.refusals == Code.OK
            passes, products = _trial(
                Expansion.of(call, found.interval.outer, ahead, live), found.interval, survey, live.any()
            )
            is_wide = jnp.any(live & (ahead.cancellation > ahead.tolerable))
            again = in_step(op, (caution == Caution.GUESSING) & (is_wide | ~passes))
            found = found._replace(refusals=jnp.where(passes, found.refusals, jnp.int32(Code.NOT_HERMITIAN)))
            return again, (caution + 1, spent + found.products + products), (found, ahead)

        (_, spent), (found, ahead) = do_while(try_once, (jnp.int32(0), jnp.int32(0)))
        expansion = Expansion.of(for_derivative, found.interval.outer, ahead, found.refusals == Code.OK)
        return known._replace(bounds=None, table=_Tabulated(t, found, ahead, expansion.table(jnp.int32(0)))), spent


def _explain_derivative(code: Code) -> str:
    return (
        "The value and its first derivatives go through A's eigenvectors, but this higher derivative in A takes "
        "products, and A is too stiff for that at these times. For a small A with a Load or damping, build it with "
        "as_operator(A, hermitian=False). Otherwise take shorter times, or differences of the gradient. With "
        "throw=False this gives NaN."
    )


def _start(call: Call, tries: _Tries) -> Block:
    """Return the vector from which the Lanczos recurrence starts."""
    op, B = call.op, call.B.mantissa
    if op.function is not None or call.settings.function.is_exp or not _may_grow(call):
        return op.probe()
    # With unlike weights the columns cannot cancel.
    weights = jnp.where(tries.suspects, np.sqrt(np.arange(2, len(B) + 2, dtype=op.real_dtype)), 0)
    return jnp.where(tries.caution == Caution.FROM_B, (weights[:, None] * B).sum(axis=0, keepdims=True), op.probe())


def _may_grow(call: Call) -> bool:
    return call.settings.function.root or not call.settings.function.oscillates(call.t)


def _attempt(call: Call, found: Found, tries: _Tries, first: Coefficients | None) -> tuple[Attempt, Expansion]:
    live, ahead, columns = found.refusals == Code.OK, found.forecast, len(call.B.mantissa)
    if call.op.function is not None and not call.order:  # the terms of a driven solution are often 0
        live &= jnp.any(call.B.exponent > NOTHING)
    expansion = Expansion.of(call, found.interval.outer, ahead, live).but(first=first)
    if call.settings.function.is_exp:
        return in_steps(expansion.call, found.interval, tries.caution == Caution.GUESSING), expansion
    swept = sweep(expansion, call.zero_outputs().mantissa, is_guarded=True)
    assert swept.guard is not None
    is_lost = lacks_digits = jnp.zeros((len(call.t), call.columns), bool)
    if _may_grow(call):
        is_lost, lacks_digits = weigh(
            expansion, ahead, swept.guard, swept.outputs, tries.suspects, found.interval.measured
        )
    if call.op.function is None:  # ‖f(A)‖ overflows, but f(A)b may not. That is found out if no other time has to wait
        overflows = found.refusals == Code.OVERFLOW
        is_lost |= overflows.any() & jnp.all(overflows | (call.t == 0))
    codes = jnp.where(lacks_digits, jnp.int32(Code.SPECTRUM_TOO_WIDE), jnp.int32(Code.OK))
    is_lost = call.settings.by_group(is_lost).any(axis=1).reshape(columns)
    outputs = scaled_outputs(expansion, swept.outputs)
    return Attempt(outputs, codes, swept.guard.holds, is_lost, swept.vectors, swept.k, swept.k), expansion


def _trial(expansion: Expansion, interval: Interval, survey: Survey, wanted: Array) -> tuple[Array, Array]:
    """Return whether the interval holds the whole spectrum, and the products spent."""
    op, spent = expansion.call.op, 0
    if expansion.call.order and op.lumped().matrix is not None:  # Gershgorin's discs bound a spectrum that is real
        wanted, spent = wanted & ~(is_self_adjoint(op) & jnp.all(interval.outer >= survey.discs)), SELF_ADJOINT_PRODUCTS
    degree = in_step(op, jnp.where(wanted, expansion.degree, 0))
    return passes_trial(expansion.but(degree=degree)) | ~wanted, degree + spent


def _for_derivative(call: Call, kept: _Kept, table: Any, varied: Varied | None) -> tuple[Expansion, Any]:
    """Return a derivative's expansion. Also return whether its series converges, or True if the value's shows that."""
    extent = kept.interval.outer
    if call.op.carries_users_function:
        ahead, is_sound = fit.for_derivative(call, kept.interval, kept.degree, varied)
        return Expansion.of(call, extent, ahead), is_sound
    if table is None or call.t_order or call.order > 1 or (call.moves_function and varied is None):
        return Expansion.of(call, extent, forecast(call, kept.interval)), True
    # A call that failed comes with t = 0, and must not take the table's degree.
    expansion = Expansion.of(call, table.found.interval.outer, table.for_derivative, call.t == table.t)
    return expansion.but(first=table.coefficients), True
