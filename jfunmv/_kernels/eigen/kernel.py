"""The eigen kernel: one `eigh` for each axis, which serves all the times and the first derivatives."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import Block, Times, as_count, complex_dtype, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.scaling import Scaled, doublings, ldexp, max_exponent
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.eigen.adjoint import pull_back
from jfunmv._kernels.eigen.basis import Basis
from jfunmv._kernels.eigen.tangent import first_order_term
from jfunmv._kernels.eigen.weights import Samples, faults_of_f, for_each_output, samples_at, weighted
from jfunmv._kernels.limit import equivalent_products, products_for_phase
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.slabs import Slab, over_slabs
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied

_BEYOND_DECLARED = 2 / 3  # the share of the digits to which a declared spectrum must hold


class _Tabulated(NamedTuple):
    basis: Basis
    code: Int[Array, ""]
    samples: Samples


@dataclasses.dataclass(frozen=True)
class Eigen(Kernel):
    # Eigenvectors have no derivative where eigenvalues meet, so this kernel stands in from the second order in A on.
    for_higher_derivatives: Kernel

    name = "dense"

    @property
    def uses_complex(self) -> bool:  # type: ignore[override]
        return self.for_higher_derivatives.uses_complex

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        settings, table = call.settings, _own(None if known is None else known.table)
        basis, code = Basis.of(call) if table is None else table[:2]
        products = _equivalent_products(call, basis)
        is_affordable = products <= settings.max_matvecs
        # An eigenvalue that is clear of rounding may show an overflow, which is worth more than a refusal.
        below = basis.extent[0] - math.sqrt(unit_roundoff(call.t.dtype)) * basis.radius
        most = 2 * math.log(jnp.finfo(call.t.dtype).max)
        overflows = settings.function.root and settings.function.log_size(call.t, below, below) > most
        outputs, of_f = _outputs(call.but(t=jnp.where(is_affordable, call.t, 0), order_in_a=0), basis, table)
        codes = first_of((~is_affordable & overflows, Code.OVERFLOW), (~is_affordable, Code.MAX_MATVECS))
        codes = jnp.maximum(jnp.maximum(code, _unless_as_declared(call, basis)), jnp.maximum(codes, of_f))
        # Reading A counts as n products. Those of matrices do not count.
        work = self.work(shared=1 if settings.by_modes else call.op.size, steps=1, bound=as_count(products.max()))
        residuals = Residuals(basis if table is None else None)
        return Solution(outputs, jnp.broadcast_to(codes[:, None], outputs.exponent.shape), work, residuals)

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        basis = residuals.shared or table.basis
        if call.order_in_a <= _has_slopes(call):
            return _outputs(call, basis, None if call.moves_function else _own(table))[0]
        call, residuals, one = self.for_higher_derivatives.standing_in(call, jnp.stack(basis.extent))
        outputs = self.for_higher_derivatives.apply(call, residuals, None)
        return outputs._replace(mantissa=outputs.mantissa * one)

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        basis = residuals.shared or table.basis
        if call.order_in_a <= (_has_slopes(call) and not all(varied.in_function)):
            return pull_back(call, varied, cotangent, _as_sampled(call, basis), _growth(call, call.t, basis))
        call, residuals, one = self.for_higher_derivatives.standing_in(call, jnp.stack(basis.extent))
        cotangent = cotangent._replace(mantissa=cotangent.mantissa * one)
        return self.for_higher_derivatives.adjoint(call, varied, cotangent, residuals, None, is_first=False)

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> tuple[Known, Array]:
        call = Call(settings, t, op, Scaled(op.probe(), jnp.zeros(1, jnp.int32)), 0, 0)
        basis, code = Basis.of(call)
        samples = samples_at(call, t, basis.values, _growth(call, t, basis))
        return known._replace(table=_Tabulated(basis, code, samples)), jnp.int32(0)

    def for_steps(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> Known:
        table = self.tabulate(settings, op, survey, known, t)[0].table
        return known._replace(table=table._replace(samples=table.samples[:0]))


def _own(table: Any) -> _Tabulated | None:
    """Return the table if this kernel made it, and None if its rival in an `Either` did."""
    return table if isinstance(table, _Tabulated) else None


def _has_slopes(call: Call) -> bool:
    return call.op.function is None or call.op.function.has_slopes


def _as_sampled(call: Call, basis: Basis) -> Basis:
    """A user's f is never asked for a value outside a declared spectrum."""
    return basis._replace(ends=call.op.hints[:2]) if call.op.carries_users_function else basis


def _unless_as_declared(call: Call, basis: Basis) -> Int[Array, ""] | int:
    if not call.op.carries_users_function:
        return Code.OK
    excess = jnp.abs(_as_sampled(call, basis).values - basis.values).max()
    return first_of((excess > unit_roundoff(excess.dtype) ** _BEYOND_DECLARED * basis.radius, Code.SPECTRUM_TOO_NARROW))


def _equivalent_products(call: Call, basis: Basis) -> Float[Array, " times"]:
    """Only a phase loses digits with the time, so a decay is taken to any."""
    settings, op, radius, t = call.settings, call.op, basis.radius, call.t
    if op.carries_users_function:
        return jnp.zeros(len(t), op.real_dtype)
    if op.function is not None:
        return products_for_phase(
            t, op.function.rates(ldexp(basis.values, op.function_exponent).astype(complex_dtype(op.dtype)))
        )
    spread = (basis.extent[0] + basis.extent[1]) / (2 * jnp.where(radius > 0, radius, 1))
    radius, spread = (jnp.sqrt(radius), jnp.sqrt(spread)) if settings.function.root else (radius, spread)
    return equivalent_products(
        settings, t if settings.function.growth.two_sided else t - t.real, radius, radius, spread
    )


def _growth(call: Call, t: Times, basis: Basis) -> Int[Array, "times 1"]:
    """Return the power of two to take out of the samples. It leaves the modes that do not grow within the range."""
    function = call.settings.function
    if call.op.function is not None or (function.oscillates(t) and not function.root):
        return jnp.zeros((len(t), 1), jnp.int32)
    growth = doublings(function.log_size(t[:, None], *basis.extent))
    return growth if call.settings.normalizes else jnp.minimum(growth, 3 * (max_exponent(t.dtype) + 1) // 4)


def _outputs(call: Call, basis: Basis, table: _Tabulated | None) -> tuple[Scaled, Int[Array, ""]]:
    """Return the outputs, and the code of any fault in a user's f."""
    settings, op, B, basis = call.settings, call.op, call.B, _as_sampled(call, basis)
    b, x = basis.coordinates(B.mantissa), basis.values

    def at_slab(slab: Slab, found: tuple[Scaled, Array]) -> tuple[Slab, tuple[Scaled, Array]]:
        t = slab.of(call.t)
        growth, coordinates = _growth(call, t, basis), for_each_output(settings, b, len(t))
        is_tabled = table is not None and not call.t_order and len(call.t) == len(table.samples)
        samples = slab.of(table.samples) if is_tabled else samples_at(call, t, x, growth)  # type: ignore[union-attr]
        # At a short time only the change goes through the modes, so that B keeps its last digits.
        is_short = jnp.abs(t) * (jnp.abs(t) * basis.radius if settings.function.root else basis.radius) <= 1
        level = jnp.where(is_short[:, None, None, None] & (op.function is None), samples[..., :1], 0)
        change = weighted(samples - level, coordinates)
        if call.order_in_a:
            change += first_order_term(call, basis, t, growth, coordinates)
        mantissa = basis.read(op, change) + level[..., None] * for_each_output(settings, op.observe(B.mantissa), len(t))
        outputs = Scaled(mantissa, growth + settings.for_each_time(B.exponent, len(t)))
        return slab, (jax.tree.map(slab.into, found[0], outputs), jnp.maximum(found[1], faults_of_f(call, x, samples)))

    return over_slabs(settings, call.t, B.mantissa, at_slab, (call.zero_outputs(), jnp.int32(Code.OK)), True)
