"""The kernel for a segment: estimate the rectangle, and march."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import TIMES_AT_ONCE, Block, Times, as_count
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import in_slabs
from jfunmv._core.scaling import Scaled, ldexp
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.march.adjoint import march_back
from jfunmv._kernels.march.forward import march
from jfunmv._kernels.march.itinerary import Itinerary
from jfunmv._kernels.segment.geometry import Segment, depth
from jfunmv._kernels.segment.rectangle import Rectangle, estimate
from jfunmv._kernels.segment.stepper import SHORTEST_STEP, SegmentStepper, reach
from jfunmv._kernels.segment.terms import CHECK_EVERY
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied


class SegmentChebyshev(Kernel):
    name = "chebyshev"
    uses_complex = True

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        settings = call.settings
        rectangle, spent = estimate(call.op) if known is None else (known.bounds, 0)
        affordable = _fewest_products(settings, rectangle, call.t) <= settings.max_matvecs
        stepper, control = SegmentStepper.exploring(call.but(t=jnp.where(affordable, call.t, 0)), rectangle, certify)
        outputs, cursor, control = march(stepper, control)
        reached = stepper.itinerary.reached(cursor)
        codes = first_of(
            (~reached & control.is_stuck, Code.SPECTRUM_TOO_WIDE), (~(affordable & reached), Code.MAX_MATVECS)
        )
        work = self.work(
            products=control.products,
            wasted=control.wasted,
            planning=spent + certify * (control.products + control.wasted),
            degree=control.tested.degree,
            steps=cursor.steps,
            bound=as_count(self.cost(settings, rectangle, call.t)),
        )
        codes = jnp.broadcast_to(codes[:, None], outputs.exponent.shape)
        return Solution(outputs, codes, work, Residuals((rectangle, control.tested)))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        return march(*SegmentStepper.following(call, *residuals.shared))[0]

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        return march_back(*SegmentStepper.following(call, *residuals.shared), varied, cotangent)

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey) -> tuple[Rectangle, Array]:
        return estimate(op)

    def rescaled(self, settings: Settings, bounds: Rectangle, exponent: Int[Array, ""], op: Linear) -> Rectangle:
        return Rectangle(*(ldexp(part, exponent) for part in bounds))

    def cost(self, settings: Settings, bounds: Rectangle, t: Times) -> Float[Array, ""]:
        # Equal steps may be half as long as the shortest that is asked for, and each time may end one.
        steps = 2 * Itinerary.of(t).distance * bounds.norm / SHORTEST_STEP + len(t)
        unit = Segment(*jnp.ones(3, settings.precision))
        each = unit.terms(unit.radius * 1j, depth(settings.precision)) + settings.function.integrals + CHECK_EVERY
        return steps * each


def _fewest_products(settings: Settings, rectangle: Rectangle, times: Times) -> Float[Array, " times"]:
    """Return what each time takes in the longest steps that there can be."""
    dtype = np.result_type(settings.precision, np.complex64)

    def fewest(t: Array) -> Array:
        segment = Segment.through(rectangle, settings.function, t, dtype)
        steps = jnp.maximum(jnp.abs(t) / reach(segment, jnp.sign(t), times), 1)
        return jnp.where(t == 0, 0, steps * segment.terms(t / steps, -math.log(settings.tol) / 2))

    return in_slabs(jax.vmap(fewest), times, TIMES_AT_ONCE)
