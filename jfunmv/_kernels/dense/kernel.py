"""The dense kernel as the solver sees it: form the matrix, measure it, run, and judge the result."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Times, add, as_count, largest, peak_size
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import in_lanes_where, lane_by_lane
from jfunmv._core.scaling import Scaled, ldexp
from jfunmv._core.stages import stage
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Attempt, Call, Kernel, Planned, Price, Runs, Work
from jfunmv._kernels.dense import series
from jfunmv._kernels.dense.routes import Problem
from jfunmv._kernels.dense.scale import Scale, equivalent_products, measure, shortened
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied
from jfunmv._operators.units import time_exponent

T = TypeVar("T")

_LARGEST_BATCHED = 64  # a larger product is as fast by itself, and a ladder for each lane would fill the memory


class Dense(Kernel[Scale]):
    """It measures A anew in every call, so a plan's bounds only give the plan's cost."""

    name = "dense"
    about_the_cap = (
        " The dense kernel is held to it only for the rounding error, which grows as the bound does:"
        " if this call is in float32, float64 is the better remedy."
    )

    def refusal(self, function: Function, has_real_spectrum: bool) -> str | None:
        return None if function.flow else f"needs a flow, which {function.name} does not have."

    def blank_bounds(self, settings: Settings, op: Linear) -> Scale:
        return Scale(jnp.zeros((), op.dtype), *[jnp.zeros((), op.real_dtype)] * 4)

    def find_bounds(self, settings: Settings, op: Linear, survey: Survey, t: Times | None) -> tuple[Scale, Array]:
        if t is not None:
            return self.blank_bounds(settings, op), jnp.int32(0)
        return measure(settings.function, op.unit_images()), jnp.int32(op.size)

    def rescaled(self, settings: Settings, bounds: Scale, exponent: Int[Array, ""], op: Linear) -> Scale:
        norm, alpha = (ldexp(x, time_exponent(exponent, settings.function.root)) for x in (bounds.norm, bounds.alpha))
        return bounds._replace(shift=jnp.zeros((), op.dtype), norm=norm, alpha=alpha)

    def price(self, settings: Settings, bounds: Scale, t: Times) -> tuple[Price, Bool[Array, ""]]:
        products = equivalent_products(settings, bounds, t)
        return Price(products, jnp.maximum(products.max(), bounds.size), jnp.zeros(len(t), bool)), jnp.bool(True)

    @stage(mappings=150, static_argnums=0, donate_argnums=3)
    def attempt(
        self, call: Call, planned: Planned[Scale] | None, outputs: Scaled, runs: Runs
    ) -> tuple[Scaled, Attempt[Scale]]:
        request, op, _ = call
        settings, no = request.settings, jnp.bool(False)
        if len(settings.methods) == 1:
            return _in_lanes(op, self._run)(call)
        # It stands by at no cost, since it has no bounds to test.
        unrun = Attempt(jnp.zeros_like(request.screened), Work.none(), self.blank_bounds(settings, op), no, no)
        price, _ = self.price(settings, unrun.bounds, request.t)

        def run_if(wanted: Array, call: Call, before: tuple[Scaled, Attempt[Scale]]) -> tuple[Scaled, Attempt[Scale]]:
            return in_lanes_where(wanted, lambda: self._run(call), before)

        return _in_lanes(op, run_if)(runs(request, price), call, (outputs, unrun))

    def _run(self, call: Call) -> tuple[Scaled, Attempt[Scale]]:
        request, op, B = call
        settings, A = request.settings, op.unit_images()
        scale = measure(settings.function, A)
        price, _ = self.price(settings, scale, request.t)
        affordable = price.products <= settings.max_matvecs
        # On a real spectrum a result that overflows does so at all later times, which is worth more than a refusal.
        tests_growth = settings.real_spectrum and len(settings.methods) == 1
        t = jnp.where(affordable, request.t, shortened(scale, request.t) if tests_growth else 0)
        outputs = Problem(settings, op, A, scale, t, request.t_order, B).outputs(0)
        fits = settings.fit(peak_size(outputs.mantissa[:, 0], axis=(1, 3)), outputs.exponent)
        codes = first_of((~fits, Code.OVERFLOW), (~affordable[:, None], Code.MAX_MATVECS))
        # Reading A counts as n products. Those of matrices do not count.
        ran, reading = (request.usable.any(axis=1) & affordable).any(), jnp.int32(op.size)
        work = Work.none()._replace(
            shared=reading * ran,
            planning=reading * ~ran,
            degree=jnp.int32(series.degree(settings.function)),
            scaling=as_count(series.steps_to(settings, scale, largest(jnp.where(affordable, t, 0)))),
            bound=as_count(price.products.max()),
        )
        return outputs, Attempt(codes, work, self.blank_bounds(settings, op), jnp.bool(False), jnp.bool(False))

    def apply(
        self, settings: Settings, t: Times, op: Linear, B: Scaled, known: Planned[Scale], t_order: int, order: int
    ) -> Scaled:
        def outputs(t: Times, op: Linear, B: Scaled) -> Scaled:
            A = op.unit_images()
            return Problem(settings, op, A, measure(settings.function, A), t, t_order, B).outputs(order)

        return _in_lanes(op, outputs)(t, op, B)

    def adjoint(
        self,
        settings: Settings,
        t: Times,
        varied: Varied,
        B: Scaled,
        cotangent: Scaled,
        known: Planned[Scale],
        order: int,
    ) -> tuple[list[Array], Block]:
        return _in_lanes(varied.operator, functools.partial(_adjoint, settings, order))(t, varied, B, cotangent)


def _in_lanes(op: Linear, function: Callable[..., T]) -> Callable[..., T]:
    return function if op.size <= _LARGEST_BATCHED else lane_by_lane(function)


def _adjoint(
    settings: Settings, order: int, t: Times, varied: Varied, B: Scaled, cotangent: Scaled
) -> tuple[list[Array], Block]:
    A, to_parameters = jax.vjp(lambda parameters: varied.build(parameters).unit_images(), varied.parameters)
    t_order = cotangent.mantissa.shape[1] - 1
    problem = Problem(settings, varied.operator, A, measure(settings.function, A), t, t_order, B)
    of_observer, A_bar, B_bar = problem.adjoint(varied, cotangent, order)
    return add(of_observer, to_parameters(A_bar)[0]), B_bar
