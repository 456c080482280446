"""The eigen kernel: one `eigh`, which serves all the times and the adjoint."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfunmv._core.arrays import Block, as_count, contract, matmul, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.scaling import Scaled
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.eigen.adjoint import pull_back
from jfunmv._kernels.eigen.modes import Modes, find_modes
from jfunmv._kernels.eigen.weights import growth_exponents, weighted
from jfunmv._kernels.limit import equivalent_products
from jfunmv._kernels.slabs import Slab, over_slabs
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Varied


@dataclasses.dataclass(frozen=True)
class Eigen(Kernel):
    # Eigenvectors have no derivative where eigenvalues meet. This kernel, which must need no residuals, has the others.
    for_other_derivatives: Kernel

    name = "dense"

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        settings, (modes, code) = call.settings, find_modes(call)
        radius = modes.radius
        spread = (modes.values[-1] - modes.values[0]) / (2 * jnp.where(radius > 0, radius, 1))
        radius, spread = (jnp.sqrt(radius), jnp.sqrt(spread)) if settings.function.root else (radius, spread)
        products = equivalent_products(settings, call.t, radius, radius, spread)
        is_affordable = products <= settings.max_matvecs
        # An eigenvalue that is clear of rounding may show an overflow, which is worth more than a refusal.
        below = -modes.values[0] - math.sqrt(unit_roundoff(call.t.dtype)) * modes.radius
        overflows = settings.function.root and settings.function.log_size(call.t, below, below) > 2 * math.log(
            jnp.finfo(call.t.dtype).max
        )
        outputs = _outputs(call.but(t=jnp.where(is_affordable, call.t, 0)), modes)
        codes = jnp.maximum(
            code, first_of((~is_affordable & overflows, Code.OVERFLOW), (~is_affordable, Code.MAX_MATVECS))
        )
        # Reading A counts as n products. Those of matrices do not count.
        work = self.work(shared=call.op.size, steps=1, bound=as_count(products.max()))
        return Solution(outputs, jnp.broadcast_to(codes[:, None], outputs.exponent.shape), work, Residuals(modes))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        return (
            self.for_other_derivatives.apply(call, Residuals(None), None)
            if call.order
            else _outputs(call, residuals.shared)
        )

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        if is_first:
            return pull_back(call, varied, cotangent, residuals.shared)
        return self.for_other_derivatives.adjoint(call, varied, cotangent, Residuals(None), None, is_first=False)


def _outputs(call: Call, modes: Modes) -> Scaled:
    settings, op, B = call.settings, call.op, call.B
    function, b, observed = settings.function, matmul(B.mantissa, modes.duals), modes.observed(call)

    def at_slab(slab: Slab, outputs: Scaled) -> tuple[Slab, Scaled]:
        t = slab.of(call.t)
        growth = growth_exponents(settings, t, modes)
        samples = function.samples(t, modes.values, growth, call.t_order)
        # At a short time only the change goes through the modes, so that B keeps its last digits.
        is_short = jnp.abs(t) * (jnp.abs(t) * modes.radius if function.root else modes.radius) <= 1
        level = jnp.where(is_short[:, None, None, None], samples[..., :1], 0)
        change = contract("trfci,im->trfcm", weighted(settings, samples - level, b), observed)
        mantissa = change + weighted(settings, level, op.observe(B.mantissa))
        return slab, jax.tree.map(
            slab.into, outputs, Scaled(mantissa, growth + settings.for_each_time(B.exponent, len(t)))
        )

    return over_slabs(settings, call.t, B.mantissa, at_slab, call.zero_outputs(), True)
