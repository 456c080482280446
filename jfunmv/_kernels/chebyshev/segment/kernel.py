"""The kernel for a segment as the solver sees it. Groups of times and columns march one after another."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import TIMES_AT_ONCE, Block, Times, add, as_count, constant, peak_size, zeros_like
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import in_slabs
from jfunmv._core.scaling import Scaled, ldexp
from jfunmv._core.stages import stage
from jfunmv._functions.base import Function
from jfunmv._functions.exponential import phis_up_to
from jfunmv._kernels.base import Attempt, Call, Kernel, Planned, Price, Runs, Work
from jfunmv._kernels.chebyshev.segment import adjoint, march, rectangle
from jfunmv._kernels.chebyshev.segment.geometry import Segment, depth
from jfunmv._kernels.chebyshev.segment.itinerary import Itinerary
from jfunmv._kernels.chebyshev.segment.march import SHORTEST_STEP, Pace
from jfunmv._kernels.chebyshev.segment.rectangle import Rectangle
from jfunmv._kernels.chebyshev.segment.step import Course
from jfunmv._kernels.chebyshev.segment.terms import CHECK_EVERY
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied


class Bounds(NamedTuple):
    rectangle: Rectangle
    pace: Pace  # of the value, for its derivatives

    def steps(self, order: int) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The longest step and the degree, for so many derivatives."""
        return self.pace.longest, self.pace.degree + CHECK_EVERY * order


class SegmentChebyshev(Kernel[Bounds]):
    name = "chebyshev"
    uses_complex = True

    def refusal(self, function: Function, has_real_spectrum: bool) -> str | None:
        return None if function == phis_up_to(function.integrals) else "is only for exp and phi."

    def blank_bounds(self, settings: Settings, op: Linear) -> Bounds:
        zero = constant(0, op.real_dtype)
        return Bounds(Rectangle(constant(0, op.real_dtype, (2, 2)), zero), Pace(zero, zero, constant(0, np.int32)))

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Bounds, Array]:
        estimate, products = rectangle.estimate(op)
        return self.blank_bounds(settings, op)._replace(rectangle=estimate), products

    def rescaled(self, settings: Settings, bounds: Bounds, exponent: Int[Array, ""], op: Linear) -> Bounds:
        return bounds._replace(rectangle=Rectangle(*(ldexp(part, exponent) for part in bounds.rectangle)))

    def price(self, settings: Settings, bounds: Bounds, t: Times) -> tuple[Price, Bool[Array, ""]]:
        """Each time at its longest steps, and all of them together at the shortest."""
        itinerary, real = Itinerary.of(t), settings.precision

        def fewest(t: Array) -> Array:
            segment = Segment.through(bounds.rectangle, settings.function, t, np.result_type(real, np.complex64))
            steps = jnp.maximum(jnp.abs(t) / itinerary.reach(segment, jnp.sign(t)), 1)
            return jnp.where(t == 0, 0, steps * segment.terms(t / steps, -math.log(settings.tol) / 2))

        # Equal steps may be half as long as the shortest that is asked for, and each time may end one.
        steps = 2 * itinerary.distance * bounds.rectangle.norm / SHORTEST_STEP + len(t)
        unit = Segment(*jnp.ones(3, real))
        each = unit.terms(unit.radius * 1j, depth(real)) + settings.function.integrals + CHECK_EVERY
        return Price(in_slabs(jax.vmap(fewest), t, TIMES_AT_ONCE), steps * each, jnp.zeros(len(t), bool)), jnp.bool(
            True
        )

    @stage(mappings=400, static_argnums=0, donate_argnums=3)
    def attempt(
        self, call: Call, planned: Planned[Bounds] | None, outputs: Scaled, runs: Runs
    ) -> tuple[Scaled, Attempt[Bounds]]:
        request, op, B = call
        settings, zero = request.settings, jnp.int32(0)
        bounds, spent = self.find_bounds(settings, op, request.survey, None) if planned is None else (planned.bounds, 0)
        price, _ = self.price(settings, bounds, request.t)
        running = runs(request, price._replace(total=price.products.max()))  # the likely total, and not its bound
        affordable = (price.products <= settings.max_matvecs) & running

        def explore(_: None, t: Times, B: Scaled) -> tuple[None, Any]:
            course = _course(settings, request.t_order, op, bounds, t)
            outputs, reached, log = march.explore(course, B, request.certify)
            return None, ((outputs, reached, ~reached & log.is_stuck), jax.tree.map(lambda x: x[None], log))

        _, ((outputs, reached, is_stuck), log) = _over_groups(
            settings, explore, None, jnp.where(affordable, request.t, 0), B
        )
        fits = settings.fit(peak_size(outputs.mantissa[:, 0], axis=(1, 3)), outputs.exponent)
        codes = first_of(
            (is_stuck[:, None], Code.SPECTRUM_TOO_WIDE),
            (~(affordable & reached)[:, None], Code.MAX_MATVECS),
            (~fits, Code.OVERFLOW),
        )
        pace = Pace(log.pace.tested.max(), log.pace.limit.min(), log.pace.degree.max())
        products, wasted = log.products.max(), log.wasted.max()
        planning = spent + request.certify * (products + wasted)
        work = Work(products, zero, wasted, planning, pace.degree, log.steps.max(), as_count(price.total))
        return outputs, Attempt(codes, work, bounds._replace(pace=pace), ~running | is_stuck.any(), jnp.bool(False))

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, known: Planned[Bounds], t_order: int, order: int
    ) -> Scaled:
        def follow(_: None, t: Times, B: Scaled) -> tuple[None, Scaled]:
            course = _course(settings, t_order, op, known.bounds, t)
            return None, march.follow(course, B, *known.bounds.steps(order + t_order))

        return _over_groups(settings, follow, None, t, B)[1]

    def adjoint(
        self,
        settings: Settings,
        t: Times,
        varied: Varied,
        B: Scaled,
        cotangent: Scaled,
        known: Planned[Bounds],
        order: int,
    ) -> tuple[list[Array], Block]:
        transposed, t_order = varied.operator.transposed(), cotangent.mantissa.shape[1] - 1

        def pull_back(parts: list[Array], t: Times, B: Scaled, given: Scaled) -> tuple[list[Array], Block]:
            course = _course(settings, t_order, varied.operator, known.bounds, t)
            more, B_bar = adjoint.pull_back(course, varied, transposed, B, given, *known.bounds.steps(order + t_order))
            return add(parts, more), B_bar

        return _over_groups(settings, pull_back, zeros_like(varied.parameters), t, B, cotangent)


def _course(settings: Settings, t_order: int, op: Linear, bounds: Bounds, t: Times) -> Course:
    return Course(dataclasses.replace(settings, groups=1), t_order, op, bounds.rectangle, Itinerary.of(t))


def _over_groups(settings: Settings, run: Callable[..., tuple[Any, Any]], carry: Any, *whole: Any) -> tuple[Any, Any]:
    """A scan over the groups' shares of those times or columns, whose results are joined again."""
    if settings.groups == 1:
        return run(carry, *whole)
    carry, parts = lax.scan(lambda carry, shares: run(carry, *shares), carry, jax.tree.map(settings.by_group, whole))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), parts)
