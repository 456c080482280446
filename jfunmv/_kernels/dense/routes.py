"""The outputs and their adjoint: by the modes where those are sound and faster, and otherwise by the ladder."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Block, Times, add, is_complex, largest, zeros_like
from jfunmv._core.lanes import if_any_lane, in_lanes_where
from jfunmv._core.scaling import Scaled, column_exponents, power_of_two, unscaled_outputs
from jfunmv._kernels.base import Layout, blank_outputs
from jfunmv._kernels.dense import modes, pace
from jfunmv._kernels.dense.modes import Modes
from jfunmv._kernels.dense.rays import Ray
from jfunmv._kernels.dense.scale import Scale, Square, shifted
from jfunmv._kernels.dense.slabs import Slab, over_slabs
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear, Varied

T = TypeVar("T")

_REVERSE_LADDER = 3  # its time over that of the value, which for the modes is about 1


class Problem(NamedTuple):
    settings: Settings
    op: Linear
    A: Square
    scale: Scale
    t: Times
    t_order: int
    B: Scaled

    def outputs(self, order: int) -> Scaled:
        """Accurate for `order` derivatives in A."""
        zeros = blank_outputs(self.settings, self.t, self.op, self.B.mantissa, self.t_order)
        blank = Scaled(zeros, jnp.zeros((len(zeros), zeros.shape[3]), jnp.int32))

        def written(slab: Slab, outputs: Scaled, new: Scaled) -> tuple[Slab, Scaled]:
            return slab, jax.tree.map(slab.into, outputs, new._replace(mantissa=self.op.observe(new.mantissa)))

        def by_ladder(t: Times) -> Scaled:
            def visit(slab: Slab, ray: Ray, A: Square, outputs: Scaled) -> tuple[Slab, Scaled]:
                return written(slab, outputs, ray.apply(A, self.B, order))

            return self._over_rays(t, visit, blank)

        def by_modes(basis: Modes) -> tuple[Array, Scaled]:
            def visit(slab: Slab, outputs: Scaled) -> tuple[Slab, Scaled]:
                return written(slab, outputs, basis.apply(slab.of(self.t), self.B, self.t_order))

            return basis.is_valid, over_slabs(self.settings, self.t, self.B.mantissa, visit, blank, True)

        return by_ladder(self.t) if order else self._either(by_modes, by_ladder, blank, 1)

    def adjoint(self, varied: Varied, cotangent: Scaled, order: int) -> tuple[list[Array], Square, Block]:
        """Return the cotangents of the observer's parameters, of A and of B."""
        zeros = zeros_like((varied.parameters, self.A, self.B.mantissa))

        def added(slab: Slab, sums: Any, forwards: Callable[[], Scaled], backwards: Callable[[Scaled], Any]) -> Any:
            of_observer, given = varied.unobserved(lambda: unscaled_outputs(forwards()), slab.of(cotangent.mantissa))
            return slab, add(sums, (of_observer, *backwards(Scaled(given, slab.of(cotangent.exponent)))))

        def by_ladder(t: Times) -> Any:
            def visit(slab: Slab, ray: Ray, A: Square, sums: Any) -> Any:
                return added(
                    slab, sums, lambda: ray.apply(A, self.B, order), lambda g: ray.adjoint(A, self.B, g, order)
                )

            return self._over_rays(t, visit, zeros)

        def by_modes(basis: Modes) -> tuple[Array, Any]:
            sizes = column_exponents(cotangent.mantissa) + cotangent.exponent
            sizes += self.settings.for_each_time(self.B.exponent, len(self.t))
            is_near, is_good = basis.near_pairs(self.t, power_of_two(sizes.max(axis=1) - sizes.max(), self.t.dtype))

            def visit(slab: Slab, sums: Any) -> Any:
                t = slab.of(self.t)
                return added(
                    slab,
                    sums,
                    lambda: basis.apply(t, self.B, self.t_order),
                    lambda g: basis.adjoint(t, self.B, g, is_near),
                )

            sums = over_slabs(self.settings, self.t, self.B.mantissa, visit, zeros, True)
            return basis.is_valid & (is_good | (not order)), sums

        # A further derivative would have to move the modes.
        if order != any(varied.wanted):
            return by_ladder(self.t)
        return self._either(by_modes, by_ladder, zeros, _REVERSE_LADDER)

    def _over_rays(self, t: Times, visit: Callable[[Slab, Ray, Square, T], tuple[Slab, T]], carry: T) -> T:
        settings, A = self.settings, shifted(self.settings.function, self.A, self.scale.shift)

        def visit_ray(slab: Slab, carry: T) -> tuple[Slab, T]:
            ray = Ray.of(settings, self.scale, self.t_order, settings.by_group(slab.of(t)), slab.chosen)
            return visit(slab._replace(chosen=ray.is_on), ray, A, carry)

        is_one_ray = len(t) == 1 or (settings.function.has_parity and not is_complex(t.dtype))
        return over_slabs(settings, t, self.B.mantissa, visit_ray, carry, is_one_ray)

    def _either(
        self, by_modes: Callable[[Modes], tuple[Array, T]], by_ladder: Callable[[Times], T], blank: T, effort: int
    ) -> T:
        settings, t, layout, columns = self.settings, self.t, Layout.of(self.op), len(self.B.mantissa)
        # The A of a √A is seldom anything else, and gains digits by its modes: so that one is tested undeclared.
        may_be_hermitian = layout.is_hermitian or (settings.function.root and self.op.weights is None)
        if not (may_be_hermitian and pace.has_modes(settings, t)):
            return by_ladder(t)
        of_ladder = effort * pace.by_ladder(settings, layout, columns, t, largest(t) * self.scale.alpha)
        tries = modes.suits(settings, self.A, self.scale, t) & (pace.by_modes(settings, layout, columns, t) < of_ladder)

        def attempt(_: Any) -> tuple[Bool[Array, ""], T]:
            is_sound, result = by_modes(Modes.of(settings, self.A, t))
            return tries & is_sound, result

        done, result = if_any_lane(tries, attempt, (jnp.bool(False), blank))
        return in_lanes_where(~done, lambda: by_ladder(jnp.where(done, 0, t)), result)
