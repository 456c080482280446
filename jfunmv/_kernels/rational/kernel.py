"""The rational kernel: a factorisation for each window of times, and a basis for each column."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from jfunmv._core.arrays import Block, Outputs, Times, add, as_count, zeros_like
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import in_slabs
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.rational.action import (
    as_outputs,
    as_readings,
    at_time_zero,
    by_time,
    columns_of,
    growth_of,
)
from jfunmv._kernels.rational.adjoint import pull_back
from jfunmv._kernels.rational.lanczos import room_for
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import LANES, most_steps
from jfunmv._kernels.rational.shifts import Window, first_window, radius_of
from jfunmv._kernels.rational.tangent import push_forward
from jfunmv._kernels.rational.value import of_columns
from jfunmv._kernels.rational.windows import Found, over_windows
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import SELF_ADJOINT_PRODUCTS, Survey, is_self_adjoint, survey
from jfunmv._operators.linear import Linear, Varied
from jfunmv._operators.patterns import Band

ERROR_UNIT = 1e-9  # of the error that a result which has not settled reports, as its `Work.bound`


@dataclasses.dataclass(frozen=True)
class Rational(Kernel):
    band: Band | None  # None if the user solves
    for_higher_derivatives: Kernel

    name = "rational"

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        op, radius = call.op, radius_of(call.op, survey)
        code = first_of((~is_self_adjoint(op), Code.NOT_HERMITIAN))
        found = self._outputs(call.but(t=jnp.where(code == Code.OK, call.t, 0)), radius, known and known.table)
        codes, bound = jnp.maximum(found.codes, code), as_count(jnp.ceil(found.error / ERROR_UNIT))
        if most_steps(call) < room_for(op.size):
            codes = jnp.where(codes == Code.NOT_CONVERGED, jnp.int32(Code.MAX_MATVECS), codes)
            bound = jnp.int32(room_for(op.size))
        counts = {"products": found.work[0], "degree": found.steps, "steps": found.work[1]}
        work = self.work(**counts, planning=SELF_ADJOINT_PRODUCTS, bound=bound)
        return Solution(Scaled(found.value, _exponents(call)), codes, work, Residuals(radius))

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        if _is_beyond_first(call) and (call.order or call.depth > 1):
            call, residuals, one = self._by_products(call)
            outputs = self.for_higher_derivatives.apply(call, residuals, None)
            return outputs._replace(mantissa=outputs.mantissa * one)
        return Scaled(_differentiable_outputs(self, call, residuals.shared, table), _exponents(call))

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        if _is_beyond_first(call):
            call, residuals, one = self._by_products(call)
            cotangent = cotangent._replace(mantissa=cotangent.mantissa * one)
            return self.for_higher_derivatives.adjoint(call, varied, cotangent, residuals, None, is_first=False)
        sizes = call.settings.by_group(column_exponents(cotangent.mantissa)).max(axis=1).ravel()
        given = unscaled_outputs(Scaled(cotangent.mantissa, -call.for_each_time(sizes)))
        given, exponents = as_readings(call, jnp.where(jnp.isfinite(given), given, 0)), sizes + growth_of(call)
        # The columns' shares of the parameters' cotangent add up in the units of the largest.
        units, B = Gradient.zero([]).making_room(call.B, exponents)

        def visit(resolvent: Resolvent, window: Window) -> Found:
            def add_column(sums: list[Array], inputs: Any) -> tuple[list[Array], Any]:
                column, given = inputs
                given = jnp.where(column.is_served.repeat(len(given) // len(column.t))[:, None], given, 0)
                parameters, of_column, code = pull_back(call, varied, resolvent, column, given)
                return add(sums, parameters), (of_column, code)

            columns = columns_of(call.but(B=call.B._replace(mantissa=B)), window)
            parameters, by_column = lax.scan(add_column, zeros_like(varied.parameters), (columns, given))
            return Found((parameters, by_column[0]), by_column[1].max())

        (parameters, B_bar), code, *_ = over_windows(call, self.band, residuals.shared, table, visit)
        gradients = units._replace(parts=parameters).unscaled(), ldexp(B_bar, exponents[:, None])
        one = call.one_if_ok(code, _explain_first)
        return jax.tree.map(lambda x: x * one.astype(x.dtype), gradients)

    def tabulate(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> tuple[Known, Array]:
        call, radius = Call(settings, t, op, Scaled(op.probe(), jnp.zeros(1, jnp.int32)), 0, 0), radius_of(op, survey)
        shift, _ = first_window(call, radius, jnp.ones(len(t), bool))
        return known._replace(table=Resolvent.of(op, self.band, shift, radius)), jnp.int32(0)

    def for_steps(self, settings: Settings, op: Linear, survey: Survey, known: Known, t: Times) -> Known:
        return self.tabulate(settings, op, survey, known, t)[0]

    def _outputs(self, call: Call, radius: Array, table: Resolvent | None) -> Found:
        """Return the outputs. Their work is the solves for each column, and the number of shifts."""

        def visit(resolvent: Resolvent, window: Window) -> Found:
            found = in_slabs(functools.partial(of_columns, call, resolvent), columns_of(call, window), LANES)
            codes = jnp.where(window[:, None], by_time(call, found.codes), jnp.int32(Code.OK))
            work = found.work.max(), window.any().astype(jnp.int32)
            value = as_outputs(call, found.value)
            return Found(value, codes, found.error.max(), found.steps.max(), work, found.is_coarse.any())

        found = over_windows(call, self.band, radius, table, visit)
        if not call.t_order:
            return found
        is_zero = (call.t == 0)[:, None, None, None, None]
        return found._replace(value=jnp.where(is_zero, at_time_zero(call, call.B.mantissa), found.value))

    def _tangent(
        self, call: Call, radius: Array, table: Resolvent | None, varied: Varied, tangents: list[Array]
    ) -> Outputs:
        def visit(resolvent: Resolvent, window: Window) -> Found:
            of_column = functools.partial(push_forward, call, varied, tangents, resolvent)
            changes, codes = lax.map(of_column, columns_of(call, window))
            return Found(as_outputs(call, changes[:, 0]), codes.max())

        change, code, *_ = over_windows(call, self.band, radius, table, visit)
        return change * call.one_if_ok(code, _explain_first)

    def _by_products(self, call: Call) -> tuple[Call, Residuals, Array]:
        """Let the other kernel find its residuals. Also return 1, or NaN if it cannot."""
        fixed = lax.stop_gradient(call).but(order=1, order_in_a=0, moves_function=False, has_function_tangents=False)
        is_zero = (fixed.B.mantissa == 0).all(axis=1, keepdims=True)
        fixed = fixed.but(B=fixed.B._replace(mantissa=jnp.where(is_zero, fixed.op.probe(), fixed.B.mantissa)))
        surveyed = survey(call.settings.function, fixed.op, jnp.int32(0))
        _, codes, _, residuals = self.for_higher_derivatives.solve(fixed, surveyed, None, True)
        code = jnp.where(call.t[:, None] == 0, jnp.int32(Code.OK), codes).max()
        return call.but(t=jnp.where(code == Code.OK, call.t, 0)), residuals, call.one_if_ok(code, _explain_higher)


def _exponents(call: Call) -> Int[Array, "times columns"]:
    return call.for_each_time(call.B.exponent + growth_of(call))


def _is_beyond_first(call: Call) -> bool:
    """Return whether it is a higher derivative, or needs a slope that the user's f lacks."""
    lacks_slopes = call.order_in_a and call.op.function is not None and not call.op.function.has_slopes
    return bool(call.depth + call.t_order > 1 or lacks_slopes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_outputs(kernel: Rational, call: Call, radius: Array, table: Resolvent | None) -> Outputs:
    found = kernel._outputs(call, radius, table)
    # A tangent may feel the rounding in K more than the value did, which has vouched for that.
    code = jnp.where(found.codes == Code.ILL_CONDITIONED, jnp.int32(Code.OK), found.codes).max()
    return found.value * call.one_if_ok(code, _explain_first)


@functools.partial(_differentiable_outputs.defjvp, symbolic_zeros=True)
def _outputs_with_tangent(kernel: Rational, primals: tuple, tangents: tuple) -> tuple[Outputs, Outputs]:
    (call, radius, table), moved = primals, tangents[0]
    parts = jax.tree.leaves(moved.op)
    varied = Varied(call.op, tuple(not isinstance(part, SymbolicZero) for part in parts))
    change = kernel._tangent(
        call, radius, table, varied, [part for part in parts if not isinstance(part, SymbolicZero)]
    )
    if not isinstance(moved.B.mantissa, SymbolicZero):
        change += _differentiable_outputs(kernel, call.but(B=call.B._replace(mantissa=moved.B.mantissa)), radius, table)
    return _differentiable_outputs(kernel, *primals), change


def _explain_first(code: Code) -> str:
    if code == Code.INEXACT_SOLVE:
        return "shifted_solve served the value, but is too inexact for its derivative. With throw=False this gives NaN."
    return (
        "The value has settled, but its derivative has not: a sensor or a change of the input excites more modes that "
        'ring. Raise tol, add damping, or use method="chebyshev". With throw=False this gives NaN.'
    )


def _explain_higher(code: Code) -> str:
    return (
        'The value and its first derivatives take method="rational", but this higher derivative takes products, and A '
        "is too stiff for that at these times. Take differences of the gradient, or the Gauss–Newton matrix JᵀJ. With "
        "throw=False this gives NaN."
    )
