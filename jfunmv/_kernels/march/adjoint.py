"""The march in reverse. The states come from checkpoints, and only a gradient in the operator needs them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Block, select
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._kernels.march.checkpoints import reverse_loop
from jfunmv._kernels.march.forward import Control, Stepper
from jfunmv._kernels.march.itinerary import Cursor
from jfunmv._operators.linear import Varied


class _Place(NamedTuple):
    cursor: Cursor
    state: Scaled | None


class _Cotangents(NamedTuple):
    state: Scaled
    gradient: Gradient
    B: Block


def march_back(
    stepper: Stepper[Control], control: Control, varied: Varied, cotangent: Scaled
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. Under this control every step must be accepted."""
    B, sizes = stepper.call.B, column_exponents(cotangent.mantissa)
    given = Scaled(unscaled_outputs(Scaled(cotangent.mantissa, -sizes)), cotangent.exponent + sizes)
    first = stepper.first_state(B)
    nothing = Scaled(jnp.zeros_like(first.mantissa), jnp.full_like(B.exponent, NOTHING))

    def advance(_: Array, place: _Place) -> _Place:
        step = stepper.next_step(place.cursor, control)
        if place.state is None:
            return _Place(step.after, None)
        return _Place(step.after, stepper.take(step, stepper.state_before(step, place.state), None, control).state)

    def retreat(_: Array, place: _Place, bars: _Cotangents) -> _Cotangents:
        step = stepper.next_step(place.cursor, control)
        x = None if place.state is None else stepper.state_before(step, place.state)
        x_bar, gradient = stepper.take_back(
            step, x, varied, bars.state, None if stepper.is_direct else given, bars.gradient
        )
        of_B = ldexp(x_bar.mantissa[(0,) * len(stepper.state_axes)], x_bar.exponent[:, None])
        return _Cotangents(*select(step.start == 0, (nothing, gradient, bars.B + of_B), (x_bar, gradient, bars.B)))

    last = Scaled(given.mantissa[0], given.exponent[0]) if stepper.is_direct else nothing
    bars = _Cotangents(last, Gradient.zero(varied.parameters), jnp.zeros_like(B.mantissa))
    start = _Place(stepper.itinerary.origin, first if varied.parameters else None)
    bars = reverse_loop(advance, retreat, _count_steps(stepper, control), start, bars, stepper.checkpoints)
    return bars.gradient.unscaled(), bars.B


def _count_steps(stepper: Stepper[Control], control: Control) -> Int[Array, ""]:
    itinerary = stepper.itinerary
    return lax.while_loop(
        itinerary.is_unfinished, lambda at: stepper.next_step(at, control).after, itinerary.origin
    ).steps
