"""The value: screen the input, and try each kernel until one delivers."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jfunmv._core import shards
from jfunmv._core.arrays import Block, Times, all_finite, is_complex, probe, select
from jfunmv._core.codes import Code
from jfunmv._core.scaling import FARTHEST, NOTHING, Scaled, column_exponents, normalised, unscaled_outputs
from jfunmv._core.stages import only_if, record, stage, static
from jfunmv._core.tpu import with_complex128
from jfunmv._kernels.base import Attempt, Call, Codes, Layout, Price, Request, Work
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import survey, unless_alike
from jfunmv._operators.linear import Linear
from jfunmv._solve import choose
from jfunmv._solve.outcome import Outcome, Provenance, blank_outcome
from jfunmv._solve.plan import Prepared


class _Standing(NamedTuple):
    """What the kernels so far have achieved, beside their outputs."""

    codes: Codes
    delivered: Bool[Array, " times"]
    work: Work
    provenance: Provenance
    unfinished: Bool[Array, ""]


@record
class _Turn:
    """A kernel's `Runs`. If the call does not need it, it only finds and tests its bounds, to stand by."""

    place: int = static()
    needed: Bool[Array, ""]

    def __call__(self, request: Request, price: Price) -> Bool[Array, ""]:
        columns = len(request.exponents)
        return self.needed & ~choose.passes_on(request.settings, self.place, request.layout, columns, request.t, price)


def solve(
    settings: Settings, t: Times, op: Linear, B: Block, plan: Prepared | None, t_order: int, certify: bool
) -> Outcome:
    """Return the outputs with `t_order` derivatives in t, and a code for each time and column.

    The checks see only what B excites. `certify` also tests doubtful bounds on a vector without
    structure, because derivatives in A and B will use them on other vectors.
    """
    if not len(t) * len(B):
        return _nothing(settings, t, op, B, t_order)
    request, columns, state = _screen(settings, t, op, B, plan, t_order, certify)

    def try_kernel(place: int, request: Request, state: tuple[Scaled, _Standing]) -> tuple[Scaled, _Standing]:
        outputs, before = state
        planned = None if plan is None else plan.of_kernel(place)
        kernel, turn = choose.kernels_of(settings)[place], _Turn(place, before.unfinished)
        outputs, attempt = kernel.attempt(Call(request, op, columns), planned, outputs, turn)
        return outputs, _after(request, turn, before, attempt)

    def try_later_kernel(place: int, wanted: Array, state: tuple[Scaled, _Standing]) -> tuple[Scaled, _Standing]:
        # Under vmap a lane that does not want the kernel still takes part: t = 0 keeps it brief.
        return try_kernel(place, dataclasses.replace(request, t=jnp.where(wanted, request.t, 0)), state)

    outputs, standing = try_kernel(0, request, state)
    for place in range(1, len(settings.methods)):
        wanted = standing.unfinished
        if certify:
            wanted |= standing.provenance.next_stands_by & (standing.provenance.place == place - 1)
        outputs, standing = only_if(wanted, functools.partial(try_later_kernel, place, wanted), (outputs, standing))
    if settings.floating:
        return _floating(request, outputs, standing)
    return Outcome(_unscaled(*outputs), standing.codes, standing.delivered, standing.work, standing.provenance)


_nothing = stage(static_argnums=(0, 4))(blank_outcome)


@stage(static_argnums=(0, 5, 6))
def _screen(
    settings: Settings, t: Times, op: Linear, B: Block, plan: Prepared | None, t_order: int, certify: bool
) -> tuple[Request, Scaled, tuple[Scaled, _Standing]]:
    finite, columns = all_finite(B), normalised(B)
    size = columns.exponent.max(where=finite, initial=NOTHING)
    surveyed = survey(settings.function, op, size) if plan is None or plan.survey is None else plan.survey
    codes = jnp.where(jnp.isfinite(t)[:, None] & settings.for_each_time(finite, len(t)), Code.OK, Code.NONFINITE_INPUT)
    codes = jnp.maximum(jnp.maximum(surveyed.code, unless_alike(t)), codes).astype(jnp.int32)
    uses_complex = is_complex(B.dtype) or any(kernel.uses_complex for kernel in choose.kernels_of(settings))
    if uses_complex and settings.precision == jnp.float64:
        codes = with_complex128(codes)
    if certify:
        # A column of zeros would pass every check. Its exponent still makes its outputs 0.
        is_zero = (columns.exponent == NOTHING) & finite
        columns = columns._replace(mantissa=jnp.where(is_zero[:, None], probe(op.size, B.dtype), columns.mantissa))

    usable, peaks = codes == Code.OK, shards.greatest(jnp.abs(op.gauge(op.observe(columns.mantissa))).max(axis=-1))
    t, blank = jnp.where(usable.any(axis=1), t, 0), blank_outcome(settings, t, op, B, t_order)
    layout = Layout.of(op).as_arrays()
    request = Request(settings, t_order, certify, t, codes, surveyed, layout, columns.exponent, peaks)
    work = blank.work._replace(planning=jnp.int32(surveyed.products))
    standing = _Standing(codes, blank.delivered, work, blank.provenance._replace(exponents=None), usable.any())
    return request, columns, (Scaled(blank.outputs, jnp.zeros_like(codes)), standing)


@stage()
def _after(request: Request, turn: _Turn, before: _Standing, attempt: Attempt) -> _Standing:
    place, has_next = turn.place, turn.place + 1 < len(request.settings.methods)
    # What an earlier kernel knew to overflow does so at any cost.
    overflows = (attempt.codes == Code.MAX_MATVECS) & (before.codes == Code.OVERFLOW)
    codes = jnp.where(request.usable & ~overflows, attempt.codes, before.codes)
    bounds = (*before.provenance.bounds[:place], attempt.bounds, *before.provenance.bounds[place + 1 :])
    delivering = _Standing(
        codes,
        (codes == Code.OK).any(axis=1),
        attempt.work.after(before.work),
        Provenance(jnp.int32(place), attempt.may_drown_derivatives & has_next, bounds),
        turn.needed & attempt.hands_over & has_next,
    )
    if not (place and request.certify):
        return delivering
    standing_by = before._replace(
        work=before.work._replace(planning=delivering.work.planning),
        provenance=Provenance(before.provenance.place, jnp.all(attempt.codes == Code.OK), bounds),
    )
    return select(turn.needed, delivering, standing_by)


@stage(donate_argnums=0)
def _unscaled(mantissa: Array, exponent: Array) -> Array:
    return unscaled_outputs(Scaled(mantissa, exponent))


@stage()
def _floating(request: Request, outputs: Scaled, standing: _Standing) -> Outcome:
    """Bring each column's largest entry near 1. One that has vanished on the way has left the range too."""
    is_zero, sizes = request.for_each_time(request.exponents == NOTHING), column_exponents(outputs.mantissa[:, :1])
    exponents = outputs.exponent + sizes
    is_lost = ~is_zero & ((sizes == NOTHING) | (jnp.abs(exponents) > FARTHEST))
    codes = jnp.where((standing.codes == Code.OK) & is_lost, jnp.int32(Code.OVERFLOW), standing.codes)
    mantissa = unscaled_outputs(Scaled(outputs.mantissa, jnp.where(is_zero, NOTHING, -sizes)))
    provenance = standing.provenance._replace(exponents=jnp.where(is_zero | (codes != Code.OK), 0, exponents))
    return Outcome(mantissa, codes, (codes == Code.OK).any(axis=1), standing.work, provenance)
