"""The paper's algorithm for one time, and its sister for exp (Al-Mohy and Higham, 2011).

Both take s steps of length h = t/s, and each step applies one Taylor series in h(A − μI).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times, add, computed_once, is_complex, powers, probe, when, with_rates
from jfunmv._core.functions import Family, Function
from jfunmv._core.scaling import (
    Gradient,
    Scaled,
    doublings,
    is_hopeless,
    ldexp,
    minus_doublings,
    normalised,
    power_of_two,
)
from jfunmv._core.settings import Settings
from jfunmv._kernels import series
from jfunmv._kernels.checkpoints import reverse_loop
from jfunmv._kernels.series import Progress, Series
from jfunmv._operators.linear import Linear, Varied
from jfunmv._planning.normest import normalised_power
from jfunmv._planning.norms import Norms, shifted
from jfunmv._planning.schedule import Schedule, cheapest_split

_SHORT_TIME_TERMS = 12  # of sinc's series in X², enough for |t|·‖X‖ ≤ 1 and its derivatives


class Run(NamedTuple):
    """What a Taylor kernel reports beside its outputs."""

    products: Int[Array, ""]  # per column
    degree: Int[Array, ""]
    steps: Int[Array, ""]
    overrun: Int[Array, ""]
    converged: Bool[Array, " columns"]
    reached: Bool[Array, " times"]


class _Recurrence(NamedTuple):
    """In round k a series is applied to `source(k, state)`, and `update` takes in the sum.

    Both sum and state are then smaller by 2^`gain(k)`.
    All but the series is linear in the state and free of A, so JAX can transpose it.
    """

    rounds: Int[Array, ""]
    series: Callable[[Array], Series]
    start: Callable[[Block], Any]
    source: Callable[[Array, Any], Block]
    update: Callable[[Array, Any, Block], Any]
    finish: Callable[[Any], Array]
    gain: Callable[[Array], Array]


def without_growth(function: Function, angle: Array) -> tuple[Array, Int[Array, "..."]]:
    """Return a and e such that the function of the angle is 2^e times that of a, to rounding."""
    if function.sign > 0:
        count = doublings(angle.real)
        return minus_doublings(angle, count), count if function.family is Family.EXP else jnp.abs(count)
    count = doublings(angle.imag)
    return (lax.complex(angle.real, minus_doublings(angle.imag, count)) if is_complex(angle.dtype) else angle), jnp.abs(
        count
    )


def cos_and_sin(function: Function, angle: Array) -> tuple[Array, Array]:
    """Return cos and sin, or cosh and sinh, as the function is trigonometric or hyperbolic."""
    if function.sign < 0:
        return jnp.cos(angle), jnp.sin(angle)
    # XLA's complex sinh cancels near 0.
    return jnp.cosh(angle), (jnp.expm1(angle) - jnp.expm1(-angle)) / 2


def _plain_series(settings: Settings, norms: Norms, schedule: Schedule, h: Array, order: int) -> Series:
    """The terms (hX)ⁱ/i!, for every i that is a whole power of A, with weights of 1."""
    stride = settings.function.stride
    j = np.maximum(np.arange(series.term_count(settings, stride, order * len(norms.alpha))), 1)
    scales = _scales(settings.function, h, j)
    return series.planned_series(settings, norms, schedule, scales, jnp.ones_like(scales), stride, order)


def _scales(function: Function, h: Array, j: np.ndarray) -> Array:
    return h * h / jnp.asarray(2 * j * (2 * j - 1), h.dtype) if function.root else h / jnp.asarray(j, h.dtype)


def _exp_recurrence(function: Function, plain: Series, steps: Array, angle: Array) -> _Recurrence:
    # The shift is undone in every step, so that neither factor overflows alone.
    angle, gain = without_growth(function, angle / steps)
    step = plain._replace(weights=jnp.exp(angle) * plain.weights, degree=plain.degree + 1)
    return _Recurrence(
        steps, lambda k: step, lambda B: B, lambda k, y: y, lambda k, y, new: new, lambda y: y[None], lambda k: gain
    )


def _pair_recurrence(function: Function, plain: Series, steps: Array, angle: Array) -> _Recurrence:
    """The paper's recurrences for Tₖ = cos(khX)B and for U = sin(shX)B / sin(hX).

    They run in Reinsch's form, on D = Tₖ₊₁ − Tₖ and cos(hX) − I, which keeps the digits of
    smooth vectors. Round s applies sin(hX), or sinc(hX)/s, to U.
    """
    i = np.arange(len(plain.scales)) * (2 // function.stride)
    even, odd = (jnp.asarray(function.sign ** (i // 2) * (i % 2 == parity), angle.dtype) for parity in (0, 1))
    # A shift that makes the result grow is undone inside the loop, where it cannot overflow,
    # by expanding about hμ. Otherwise one rotation at the end undoes it.
    inside = (angle.imag if function.sign < 0 else angle.real) != 0
    centre, turn = jnp.where(inside, angle / steps, 0), jnp.where(inside, 0, angle)
    centre, gain = without_growth(function, centre)
    (cos, sin), one = cos_and_sin(function, centre), power_of_two(-gain, angle.dtype)
    cos_minus_one = jnp.where(gain > 0, cos - one, 2 * function.sign * cos_and_sin(function, centre / 2)[1] ** 2)
    stepping = (cos * even + function.sign * sin * odd).at[0].set(cos_minus_one)
    closing = sin * even + cos * odd if function.shifts else even / jnp.asarray(i + 1, angle.dtype) / steps

    def series_of(k: Array) -> Series:
        needs_odd_term = function.shifts & (inside | (k == steps))
        weights, omitted = jnp.where(k < steps, stepping, closing), (k < steps).astype(angle.dtype)
        return plain._replace(weights=weights, degree=plain.degree + needs_odd_term, omitted=omitted)

    def update(k: Array, state: tuple[Block, Block, Block], new: Block) -> tuple[Block, Block, Block]:
        T, D, U = state
        multiple = jnp.where(k == 0, 1, 2).astype(new.real.dtype)
        D = one * D + multiple * new
        # U = 2(T_{s−1} + T_{s−3} + …), and T₀ counts once if s is odd.
        # It is held 2^gain too large, which the last round's series makes up for.
        U = jnp.where((steps - k) % 2 == 1, one * U + multiple * T, one * U)
        return jnp.where(k < steps, one * T + D, T), D, jnp.where(k < steps, U, new)

    def finish(state: tuple[Block, Block, Block]) -> Array:
        C, _, S = state
        if not function.shifts:
            return jnp.stack([C, S])
        cos, sin = cos_and_sin(function, turn)
        return jnp.stack([cos * C + function.sign * sin * S, cos * S + sin * C])

    return _Recurrence(
        steps + 1,
        series_of,
        lambda B: (B, jnp.zeros_like(B), jnp.zeros_like(B)),
        lambda k, state: jnp.where(k < steps, state[0], state[2]),
        update,
        finish,
        lambda k: jnp.where(k < steps, gain, 0),
    )


def _recurrence(settings: Settings, norms: Norms, t: Array, order: int) -> tuple[_Recurrence, Schedule]:
    schedule = cheapest_split(settings, norms, jnp.abs(t), marched=False)
    plain = _plain_series(settings, norms, schedule, t / schedule.steps, order)
    if settings.function.family is Family.EXP:
        return _exp_recurrence(settings.function, plain, schedule.steps, t * norms.shift), schedule
    return _pair_recurrence(settings.function, plain, schedule.steps, t * norms.shift), schedule


def _round(recurrence: _Recurrence, product: Callable[[Block], Block]) -> Callable[[Array, tuple], tuple]:
    def advance(k: Array, carry: tuple[Scaled, Progress]) -> tuple[Scaled, Progress]:
        (state, exponent), progress = carry
        new, progress, _ = series.evaluate(recurrence.series(k), product, recurrence.source(k, state), progress)
        return normalised(recurrence.update(k, state, new), exponent + recurrence.gain(k)), progress

    return advance


def goes_on(state: Scaled, progress: Progress, order: int) -> Bool[Array, ""]:
    """Whether some column may yet give a finite value. A derivative in A has units of its own."""
    return (progress.alive & (~is_hopeless(state) | (order > 0))).any()


def apply(
    settings: Settings, t: Times, op: Linear, B: Scaled, norms: Norms, rates: int, order: int
) -> tuple[Scaled, Run]:
    recurrence, schedule = _recurrence(settings, norms, t[0], order)
    advance = _round(recurrence, shifted(op.apply, norms.shift, settings))
    _, ((state, exponent), progress) = lax.while_loop(
        lambda loop: (loop[0] < recurrence.rounds) & goes_on(*loop[1], order),
        lambda loop: (loop[0] + 1, advance(*loop)),
        (jnp.int32(0), (Scaled(recurrence.start(B.mantissa), B.exponent), Progress.start(len(B.mantissa)))),
    )
    start = ldexp(B.mantissa, (B.exponent - exponent)[:, None])
    derivatives = _derivatives_in_t(settings.function, t, op, start, norms, recurrence.finish(state), rates)
    products = settings.function.stride * progress.total_length
    run = Run(products, schedule.degree, schedule.steps, progress.overrun, progress.converged, jnp.ones(1, bool))
    return Scaled(jnp.stack(derivatives)[None], exponent[None]), run


def _derivatives_in_t(
    function: Function, t: Times, op: Linear, B: Block, norms: Norms, value: Array, rates: int
) -> list[Array]:
    """Differentiate by the closed forms, at one or two products each. For the sinc pairs they are

        C′ = ±X²·tS   and   (tS)′ = C,

    and Leibniz's rule gives the higher ones. Solved for S′ the second cancels at short times,
    where the series of S is differentiated instead.
    """
    found = [value]
    short = jnp.abs(t[0]) * norms.scale <= 1
    for r in range(rates):
        if function.family is Family.EXP:
            found.append(op.apply(found[r][0])[None])
            continue
        C, S = found[r]
        if function.family is Family.SINE:
            found.append(jnp.stack([function.sign * op.apply(S), op.apply(C)]))
            continue
        product = op.apply(t[0] * S + r * found[r - 1][1] if r else t[0] * S)
        sinc_rate = when(
            short,
            lambda _, r=r: _short_sinc_derivative(function, t, op, B, norms, r + 1),  # type: ignore[misc]
            (C - (r + 1) * S) / jnp.where(short, 1, t[0]),
        )
        found.append(jnp.stack([function.sign * (product if function.root else op.apply(product)), sinc_rate]))
    return found


def _short_sinc_derivative(function: Function, t: Times, op: Linear, B: Block, norms: Norms, rate: int) -> Block:
    degree = _SHORT_TIME_TERMS + rate
    coefficients, exponents = (part[1] for part in function.maclaurin(function.stride * degree + 1))
    weights = with_rates(lambda t: powers(t * norms.scale, exponents), t, rate)[0, -1]
    scales = jnp.full(len(exponents), (1 / norms.scale) ** (2 // function.stride))
    terms = Series(
        scales, weights * jnp.asarray(coefficients, t.dtype), function.stride, jnp.int32(degree), None, scales
    )
    return series.evaluate(terms, op.apply, B, Progress.start(len(B)))[0]


def adjoint(
    settings: Settings, t: Times, varied: Varied, columns: Scaled, cotangent: Outputs, norms: Norms, order: int
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `order` counts the former's."""
    op, B = varied.operator, columns.mantissa
    product, transposed = (shifted(p, norms.shift, settings) for p in (op.apply, op.transposed()))
    recurrence, _ = _recurrence(settings, norms, t[0], order)
    first, progress = recurrence.start(B), Progress.start(len(B))

    def retreat(k: Array, before: tuple[Scaled, Progress] | None, carry: tuple) -> tuple:
        (state_bar, exponent), gradient, progress = carry
        state_bar, sum_bar = jax.linear_transpose(lambda s, new: recurrence.update(k, s, new), first, B)(state_bar)
        step, exponent = recurrence.series(k), exponent + recurrence.gain(k)
        if before is None:  # a polynomial in A transposes to the same polynomial in Aᵀ
            x_bar, progress, _ = series.evaluate(step, transposed, sum_bar, progress)
        else:
            source = before[0]._replace(mantissa=recurrence.source(k, before[0].mantissa))
            gradient, x = gradient.making_room(source, exponent)
            terms = series.evaluate(step, product, x, progress, keep_terms=True)[2]
            assert terms is not None
            x_bar, parts = series.reverse(
                step,
                step.degree,
                lambda j: step.weights[j] * sum_bar,
                lambda j, y_bar: (
                    varied.cotangent(computed_once(lambda _: terms[j], y_bar), y_bar),
                    computed_once(transposed, y_bar),
                ),
                gradient.parts,
            )
            gradient = gradient._replace(parts=parts)
        (from_source,) = jax.linear_transpose(lambda s: recurrence.source(k, s), first)(x_bar)
        return normalised(add(state_bar, from_source), exponent), gradient, progress

    given = normalised(cotangent[0, 0])
    (last_bar,) = jax.linear_transpose(recurrence.finish, first)(given.mantissa)
    carry = (Scaled(last_bar, given.exponent), Gradient.zero(varied.parameters), progress)
    if varied.parameters:
        advance = _round(_recurrence(settings, norms, t[0], order - 1)[0], product)
        carry = reverse_loop(advance, retreat, recurrence.rounds, (Scaled(first, columns.exponent), progress), carry)
    else:
        carry = lax.fori_loop(
            jnp.int32(0), recurrence.rounds, lambda i, c: retreat(recurrence.rounds - 1 - i, None, c), carry
        )
    (first_bar, exponent), gradient, _ = carry
    return gradient.unscaled(), ldexp(jax.vjp(recurrence.start, B)[1](first_bar)[0], exponent[:, None])


def try_one_step(settings: Settings, reach: Array, op: Linear, norms: Norms) -> Progress:
    """Test the norms on a vector without structure, as a derivative's vectors would.

    A power of A first brings out its largest modes, of which one alone would be lost in the norm.
    """
    schedule = cheapest_split(settings, norms, reach, marched=False)
    plain = _plain_series(settings, norms, schedule, reach / schedule.steps, 0)
    product = shifted(op.apply, norms.shift, settings)
    power = plain.stride * schedule.degree
    x, _ = normalised_power(product, probe(op.size, op.dtype, seed=1), power)
    trial = series.evaluate(plain, product, x, Progress.start(1))[1]
    return trial._replace(total_length=trial.total_length + schedule.degree)
