"""The value: screen the input, and run the kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Outputs, Times, all_finite, is_complex, peak_size, probe, select
from jfunmv._core.codes import Code
from jfunmv._core.lanes import if_any_lane
from jfunmv._core.scaling import (
    FARTHEST,
    NOTHING,
    Scaled,
    column_exponents,
    ldexp,
    max_exponent,
    normalised,
    unscaled_outputs,
)
from jfunmv._core.tpu import with_complex128
from jfunmv._kernels.base import METHODS, Call, Codes, Kernel, Known, Residuals, Work, zero_outputs
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import survey, unless_alike
from jfunmv._operators.linear import Linear
from jfunmv._solve.probabilities import as_probabilities


class Outcome(NamedTuple):
    outputs: Outputs
    codes: Codes
    delivered: Bool[Array, " times"]  # some column was
    exponents: Int[Array, "times columns"] | None  # that normalized outputs leave out
    work: Work
    residuals: Residuals | None  # if they were asked for


def solve(
    kernel: Kernel, settings: Settings, t: Times, op: Linear, B: Block, known: Known | None, t_order: int, certify: bool
) -> Outcome:
    """Return the outputs with `t_order` derivatives in t, and a code for each time and column.

    The checks see only what B excites. `certify` asks for residuals, whose bounds must hold for other vectors too.
    """
    if not len(t) * len(B):
        return blank_outcome(settings, t, op, B, t_order)
    is_finite = all_finite(B)
    mantissa, exponent = normalised(B)
    columns = Scaled(jnp.where(is_finite[:, None], mantissa, 0), jnp.where(is_finite, exponent, NOTHING))
    has_survey = known is not None and known.survey is not None
    surveyed = known.survey if has_survey else survey(settings.function, op, columns.exponent.max())  # type: ignore[union-attr]
    assert surveyed is not None
    screened = jnp.where(
        jnp.isfinite(t)[:, None] & settings.for_each_time(is_finite, len(t)), Code.OK, Code.NONFINITE_INPUT
    )
    screened = jnp.maximum(jnp.maximum(surveyed.code, unless_alike(t)), screened).astype(jnp.int32)
    if (is_complex(B.dtype) or kernel.uses_complex) and settings.precision == jnp.float64:
        screened = with_complex128(screened)
    if certify:  # a column of zeros would pass every check. Its exponent still makes its outputs 0
        is_zero = (columns.exponent == NOTHING)[:, None]
        columns = columns._replace(mantissa=jnp.where(is_zero, probe(op.size, B.dtype), columns.mantissa))
    call = Call(settings, jnp.where((screened == Code.OK).any(axis=1), t, 0), op, columns, t_order, int(certify))
    outputs, codes, work, residuals = kernel.solve(call, surveyed, known, certify)
    codes, exponents = jnp.where(screened == Code.OK, codes, screened), None
    if settings.function.is_exp_or_phi and not kernel.keeps_signs:
        outputs = outputs._replace(mantissa=as_probabilities(call, outputs))
    if settings.returns_outputs:
        codes = jnp.where((codes == Code.OK) & _overflows(kernel, op, outputs), jnp.int32(Code.OVERFLOW), codes)
    if settings.normalizes:
        outputs, codes, exponents = _near_one(call, outputs, codes)
    work = work._replace(planning=work.planning + surveyed.products)
    # If nothing is delivered, every product was wasted.
    idle = work._replace(products=0, shared=0, wasted=work.wasted + work.products, planning=work.planning + work.shared)
    work = select((codes == Code.OK).any(), work.as_arrays(), idle.as_arrays())
    return Outcome(
        unscaled_outputs(outputs),
        codes,
        (codes == Code.OK).any(axis=1),
        exponents,
        work,
        residuals if certify else None,
    )


def blank_outcome(settings: Settings, t: Times, op: Linear, B: Block, t_order: int) -> Outcome:
    codes = jnp.zeros((len(t), len(B) // settings.groups), jnp.int32)
    method = "dense" if settings.series is None else settings.series.name
    work, exponents = Work(METHODS.index(method)).as_arrays(), codes if settings.normalizes else None
    return Outcome(zero_outputs(settings, t, op, B, t_order), codes, jnp.zeros(len(t), bool), exponents, work, None)


def _overflows(kernel: Kernel, op: Linear, outputs: Scaled) -> Bool[Array, "times columns"]:
    """Many outputs take as long to read as to compute, so they are read only if they may be large."""

    def read(_: Array) -> Array:
        return ~(ldexp(peak_size(outputs.mantissa[:, 0], axis=(1, 3)), outputs.exponent) < jnp.inf)

    is_large = outputs.exponent > max_exponent(outputs.mantissa.dtype) // 2
    is_bounded = kernel.has_bounded_mantissa and op.observation is None
    return if_any_lane(is_large, read, is_large) if is_bounded else read(is_large)


def _near_one(call: Call, outputs: Scaled, codes: Codes) -> tuple[Scaled, Codes, Array]:
    """Bring each column's largest entry near 1. One that has vanished on the way has left the range too."""
    is_zero, sizes = call.for_each_time(call.B.exponent == NOTHING), column_exponents(outputs.mantissa[:, :1])
    exponents = outputs.exponent + sizes
    is_lost = ~is_zero & (
        (sizes == NOTHING) | (jnp.abs(exponents) > FARTHEST) | ~all_finite(outputs.mantissa[:, 0], (1, 3))
    )
    codes = jnp.where((codes == Code.OK) & is_lost, jnp.int32(Code.OVERFLOW), codes)
    near_one = Scaled(outputs.mantissa, jnp.where(is_zero, NOTHING, -sizes))
    return near_one, codes, jnp.where(is_zero | (codes != Code.OK), 0, exponents)
