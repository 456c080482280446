"""The Chebyshev kernel as the solver sees it: find an interval, sweep, and judge the result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Outputs, Times, as_count, peak_size, select, when
from jfunmv._core.codes import Code
from jfunmv._core.scaling import LOG_2, NOTHING, Scaled, ldexp
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Attempt, Call, Kernel, Planned, Price, Work, first_of
from jfunmv._kernels.chebyshev import adjoint, spectrum, sweep
from jfunmv._kernels.chebyshev.coefficients import Expansion, nanoseconds_each
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE, Forecast, forecast
from jfunmv._kernels.chebyshev.interval import Interval, guess_definite
from jfunmv._kernels.chebyshev.sweep import MAX_GROWTH, Guard
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import SELF_ADJOINT_PRODUCTS, Survey, is_self_adjoint
from jfunmv._operators.linear import Linear, Varied
from jfunmv._operators.matrices import Matrix


class _Tries(NamedTuple):
    made: Int[Array, ""]
    again: Bool[Array, ""]
    last: Attempt[Interval]


class Chebyshev(Kernel[Interval]):
    name = "chebyshev"
    most_products = MAX_DEGREE
    has_inner_bounds = True

    def refusal(self, function: Function, has_real_spectrum: bool) -> str | None:
        if has_real_spectrum:
            return None
        return (
            "needs a real spectrum, and A is not known to have one. If it has, declare it with "
            "as_operator(A, hermitian=True) or spectrum=(lo, hi)."
        )

    def blank_bounds(self, settings: Settings, op: Linear) -> Interval:
        return Interval(jnp.zeros((2, 2), op.real_dtype), jnp.bool(False))

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Interval, Array]:
        if t is None:
            search = spectrum.search_for_any_time(op, survey)
        else:
            search = spectrum.search_for_times(settings, op, survey, t, always_measure=True)
        return search.interval, search.products

    def rescaled(self, settings: Settings, bounds: Interval, exponent: Int[Array, ""], op: Linear) -> Interval:
        return bounds._replace(extents=ldexp(bounds.extents, exponent))

    def price(self, settings: Settings, bounds: Interval, t: Times) -> tuple[Price, Bool[Array, ""]]:
        interval = guess_definite(settings.function, bounds, t)
        ahead = forecast(settings, interval, t)
        holds = interval.measured & jnp.all((interval.inner <= interval.outer) & (interval.outer == bounds.outer))
        is_mild = jnp.all((jnp.abs(ahead.peak) <= 1) & (jnp.abs(ahead.inner_peak) <= 1))
        return _price(ahead, 0.0), holds & is_mild

    def attempt(
        self, call: Call, planned: Planned[Interval] | None, outputs: Scaled, runs: Callable[[Price], Array]
    ) -> Attempt[Interval]:
        """Sweep with likely bounds, and once more with patient ones if that may help."""
        settings, t, op, survey, exponents = call.settings, call.t, call.op, call.survey, call.B.exponent
        smallest = (exponents.min(where=exponents > NOTHING, initial=0) * LOG_2).astype(op.real_dtype)
        # Gershgorin's discs bound a spectrum only if it is real.
        tests_discs = call.certify and isinstance(op.core, Matrix)
        discs_hold = tests_discs and is_self_adjoint(op)

        def try_once(tries: _Tries) -> _Tries:
            if planned is None:
                search = spectrum.search_for_times(
                    settings, op, survey, t, size=smallest, t_order=call.t_order, patient=tries.made > 0
                )
                interval, ahead, spent = search.interval, search.forecast, search.products
            else:
                interval, spent = guess_definite(settings.function, planned.bounds, t), jnp.int32(0)
                interval = select(planned.is_own, interval, Interval.within(interval.outer))
                ahead = forecast(settings, interval, t, call.t_order)
            is_proved = discs_hold & jnp.all(interval.outer >= jnp.stack([-survey.lo, survey.hi]))
            price = _price(ahead, smallest)
            attempt = _sweep_and_judge(call, tries.last, interval, ahead, price, runs(price), is_proved)

            codes = jnp.where(call.usable, attempt.codes, Code.OK)
            too_wide, too_narrow = (codes == Code.SPECTRUM_TOO_WIDE).any(), (codes == Code.SPECTRUM_TOO_NARROW).any()
            curable = jnp.where(too_narrow, interval.measured & (not op.hints.has_both_ends), too_wide)
            work = attempt.work._replace(planning=attempt.work.planning + spent).after(tries.last.work)
            attempt = attempt._replace(work=work, hands_over=attempt.hands_over | too_wide | too_narrow)
            return _Tries(tries.made + 1, curable & (tries.made == 0) & (planned is None), attempt)

        work, no = Work.none()._replace(planning=jnp.int32(tests_discs * SELF_ADJOINT_PRODUCTS)), jnp.bool(False)
        blank = Attempt(outputs, jnp.zeros(call.usable.shape, jnp.int32), work, self.blank_bounds(settings, op), no, no)
        return lax.while_loop(lambda tries: tries.again, try_once, _Tries(jnp.int32(0), jnp.bool(True), blank)).last

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, bounds: Interval, t_order: int, order: int
    ) -> Scaled:
        return sweep.run(settings.function, t, op, B, _expansion(settings, bounds, t, order + t_order), t_order, order)[
            0
        ]

    def adjoint(
        self, settings: Settings, t: Times, varied: Varied, B: Scaled, cotangent: Outputs, bounds: Interval, order: int
    ) -> tuple[list[Array], Block]:
        expansion = _expansion(settings, bounds, t, order + cotangent.shape[1] - 1)
        return adjoint.pull_back(settings.function, t, varied, B, cotangent, expansion)

    def drowns(self, settings: Settings, t: Times, op: Linear, bounds: Interval, given: Array, result: Array) -> Array:
        ahead = forecast(settings, bounds, t)
        peak = ahead.peak[:, None]
        lost = jnp.where(result < jnp.inf, peak + jnp.log(given) - jnp.log(jnp.where(given > 0, result, 1)), jnp.inf)
        return jnp.any(jnp.minimum(lost, peak) > ahead.drowning(op.size)[:, None])


def _price(ahead: Forecast, size: Float[Array, ""] | float) -> Price:
    degree = ahead.degree
    return Price(degree, degree.max(initial=0), ahead.overflows(size), nanoseconds_each(degree))


def _expansion(settings: Settings, interval: Interval, t: Times, order: int) -> Expansion:
    return Expansion.on(settings.function, interval, t, as_count(forecast(settings, interval, t, order).full_degree))


def _sweep_and_judge(
    call: Call,
    before: Attempt[Interval],
    interval: Interval,
    ahead: Forecast,
    price: Price,
    runs: Array,
    is_proved: Array,
) -> Attempt[Interval]:
    settings, op, B = call.settings, call.op, call.B
    affordable = price.products <= min(settings.max_matvecs, MAX_DEGREE)
    is_empty = ~(interval.outer[0] + interval.outer[1] >= 0)
    live = affordable & ~price.overflows & ~is_empty & runs
    t, used = jnp.where(live, call.t, 0), select(live.any(), interval, before.bounds)
    expansion = Expansion.on(settings.function, used, t, as_count(jnp.where(live, ahead.full_degree, 0)))

    outputs, guard = when(
        live.any(),
        lambda _: sweep.run(settings.function, t, op, B, expansion, call.t_order, 0),
        (before.outputs, Guard.unrun(op, len(B.mantissa))),
    )
    holds, spent = guard.holds, jnp.int32(0)
    if call.certify or op.weights is not None:
        # Light masses may swing widely inside the interval, or diverge unseen outside it. A trial tells which.
        doubtful = holds & (call.certify | (guard.plain_square > MAX_GROWTH**2))
        trial = when(
            live.any() & ~is_proved & doubtful.any(),
            lambda _: sweep.trial(settings.function, op, expansion),
            Guard.unrun(op, 1),
        )
        holds, spent = holds & (trial.holds | ~doubtful), trial.products

    ahead = Forecast(jnp.where(live[:, None], ahead.table, 0))
    finite, cancelled, drowned = _weigh(call, ahead, outputs, guard)
    codes = first_of(
        (price.overflows[:, None], Code.OVERFLOW),
        (is_empty, Code.SPECTRUM_TOO_NARROW),
        (~affordable[:, None], Code.MAX_MATVECS),
        (~holds, Code.SPECTRUM_TOO_NARROW),
        (cancelled, Code.SPECTRUM_TOO_WIDE),
        (~finite, Code.OVERFLOW),
    )
    bound = as_count(jnp.where(price.overflows, 0, price.products).max())
    work = Work(guard.products, jnp.int32(0), spent, guard.products, jnp.int32(1), bound)
    hands_over = jnp.any(call.usable & (~runs | (live[:, None] & (drowned | ~finite))))
    return Attempt(outputs, codes, work, used, hands_over, call.certify & jnp.any(ahead.peak > ahead.drowning(op.size)))


def _weigh(call: Call, ahead: Forecast, outputs: Scaled, guard: Guard) -> tuple[Array, Array, Array]:
    """Compare the outputs with their rounding error, which is u·‖Tₖ(A)b‖ times f's peak on the interval.

    Return where they are finite; where neither they nor a Ritz value show ‖f(A)‖ to be near that
    peak; and where f grows but b avoids the growth, so that the error may exceed the result.
    All sizes are logarithms, in the units of B's mantissa.
    """
    B, peak, tolerable = call.B, ahead.peak[:, None], ahead.tolerable[:, None]
    size = jnp.log(peak_size(B.mantissa) ** 2 * jnp.maximum(guard.plain_square, 1)) / 2
    may_cancel, largest = ahead.cancellation[:, None] > tolerable, math.log(jnp.finfo(size.dtype).max)
    room = largest - (B.exponent * LOG_2).astype(size.dtype)
    # Many outputs take as long to read as to compute, so they are read only if that can matter.
    matters = jnp.any(may_cancel | (peak > tolerable) | (room < largest / 2))
    mantissa = when(matters, lambda _: peak_size(outputs.mantissa[:, 0], axis=(1, 3)), jnp.ones_like(peak + size))
    result = jnp.log(mantissa) + ((outputs.exponent - B.exponent) * LOG_2).astype(size.dtype)
    lost = jnp.where(matters & (size > -jnp.inf), peak + size - result, 0)
    if call.certify:
        # A stand-in for a column of zeros speaks only of ‖f(A)‖, for which any other column will do.
        lost = jnp.where(B.exponent == NOTHING, jnp.nanmin(lost, axis=1, keepdims=True), lost)
    drowned = jnp.minimum(lost, peak) > ahead.drowning(call.op.size)[:, None]
    finite = (~matters | (ldexp(mantissa, outputs.exponent) < jnp.inf)) & ~(drowned & (peak > room))
    return finite, may_cancel & (~finite | (lost > tolerable)), drowned
