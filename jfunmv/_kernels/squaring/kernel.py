"""The squaring kernel: form the matrix, measure it, and climb a ladder for each ray of times."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, add, as_count, is_complex, largest, peak_size, zeros_like
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import if_any_lane, lane_by_lane
from jfunmv._core.scaling import Scaled, ldexp, unscaled_outputs
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.limit import equivalent_products
from jfunmv._kernels.slabs import Slab, over_slabs
from jfunmv._kernels.squaring import series
from jfunmv._kernels.squaring.chains import is_chain, may_be_chain, with_steps_for_every_link
from jfunmv._kernels.squaring.rays import Ray
from jfunmv._kernels.squaring.scale import Scale, Square, measure, shifted, shortened
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Varied

T = TypeVar("T")

_LARGEST_BATCHED = 64  # a larger product is as fast by itself, and a ladder for each lane would fill the memory


class Squaring(Kernel):
    name = "dense"
    keeps_signs = True

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        return _in_lanes(call, self._solve)(call)

    def _solve(self, call: Call) -> Solution:
        settings, A = call.settings, call.op.unit_images()
        scale = measure(settings, A)
        products = equivalent_products(settings, call.t, scale.norm, scale.alpha, scale.spread)
        products = jnp.where(scale.conserves_until(call.t), 0, products)
        if may_be_chain(settings, A):

            def unless_chain(products: Array) -> Array:
                return jnp.where(is_chain(A, call.t) & scale.can_count_steps_to(call.t), 0, products)

            products = if_any_lane(products > settings.max_matvecs, unless_chain, products)
        is_affordable = products <= settings.max_matvecs
        # On a real spectrum a result that overflows does so at all later times, which is worth more than a refusal.
        t = jnp.where(is_affordable, call.t, shortened(scale, call.t) if settings.real_spectrum else 0)
        scale = with_steps_for_every_link(scale, A, t) if may_be_chain(settings, A) else scale
        outputs = _outputs(call.but(t=t), A, scale, 0)
        overflows = (
            settings.real_spectrum
            and not settings.normalizes
            and ~(ldexp(peak_size(outputs.mantissa[:, 0], axis=(1, 3)), outputs.exponent) < jnp.inf)
        )
        codes = first_of((overflows, Code.OVERFLOW), (~is_affordable[:, None], Code.MAX_MATVECS))
        # Reading A counts as n products. Those of matrices do not count.
        work = self.work(
            shared=call.op.size,
            degree=series.degree(settings.function),
            steps=as_count(series.steps_to(settings, scale, largest(jnp.where(is_affordable, t, 0)))),
            bound=as_count(products.max()),
        )
        return Solution(outputs, jnp.broadcast_to(codes, outputs.exponent.shape), work, Residuals(scale))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        A = call.op.unit_images()
        return _outputs(call, A, residuals.shared or measure(call.settings, A), call.order)

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        return (_in_lanes(call, _adjoint) if is_first else _adjoint)(call, varied, cotangent, residuals.shared)

    def standing_in(self, call: Call, extent: Array) -> tuple[Call, Residuals, int]:
        return call, Residuals(None), 1


def _in_lanes(call: Call, function: Callable[..., T]) -> Callable[..., T]:
    return function if call.op.size <= _LARGEST_BATCHED else lane_by_lane(function)


def _outputs(call: Call, A: Square, scale: Scale, order: int) -> Scaled:
    def visit(slab: Slab, ray: Ray, A: Square, outputs: Scaled) -> Scaled:
        new = ray.apply(A, call.B, order)
        return jax.tree.map(slab.into, outputs, new._replace(mantissa=call.op.observe(new.mantissa)))

    return _over_rays(call, A, scale, visit, call.zero_outputs())


def _adjoint(call: Call, varied: Varied, cotangent: Scaled, scale: Scale | None) -> tuple[list[Array], Block]:
    A, to_parameters = jax.vjp(lambda parameters: varied.build(parameters).unit_images(), varied.parameters)

    def visit(slab: Slab, ray: Ray, A: Square, sums: Any) -> Any:
        vectors = functools.partial(ray.apply, A, call.B, call.order)
        of_observer, given = varied.unobserved(lambda: unscaled_outputs(vectors()), slab.of(cotangent.mantissa))
        return add(sums, (of_observer, *ray.adjoint(A, call.B, Scaled(given, slab.of(cotangent.exponent)), call.order)))

    zeros = zeros_like((varied.parameters, A, call.B.mantissa))
    of_observer, A_bar, B_bar = _over_rays(call, A, scale or measure(call.settings, A), visit, zeros)
    return add(of_observer, to_parameters(A_bar)[0]), B_bar


def _over_rays(call: Call, A: Square, scale: Scale, visit: Callable[[Slab, Ray, Square, T], T], carry: T) -> T:
    settings, t, A = call.settings, call.t, shifted(call.settings.function, A, scale.shift)

    def visit_ray(slab: Slab, carry: T) -> tuple[Slab, T]:
        ray = Ray.of(settings, scale, call.t_order, settings.by_group(slab.of(t)), slab.chosen)
        slab = slab._replace(chosen=ray.is_on)
        return slab, visit(slab, ray, A, carry)

    is_one_ray = len(t) == 1 or (settings.function.has_parity and not is_complex(t.dtype))
    return over_slabs(settings, t, call.B.mantissa, visit_ray, carry, is_one_ray)
