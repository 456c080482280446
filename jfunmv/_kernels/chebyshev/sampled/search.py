"""Find an interval and a fit together: each round tightens the one or refines the other, as the samples suggest."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Times, select, unit_roundoff
from jfunmv._core.lanes import in_any_lane
from jfunmv._kernels.base import Planned
from jfunmv._kernels.chebyshev import lanczos, spectrum
from jfunmv._kernels.chebyshev.interval import Interval, radius_of
from jfunmv._kernels.chebyshev.lanczos import Lanczos
from jfunmv._kernels.chebyshev.sampled.fit import Fit, fit_once
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear

# Of the radius: the least width, which gives a single eigenvalue room for derivatives; and its cut if f is too steep.
_FIRST_ROOM, _NARROWING = 1 / 16, 1 / 64
_END_ROUNDING = 16  # in units of u
_WORTH_AVOIDING = 4  # a cancellation by more, beside what the function's own slope costs
_LOOSE, _LOOSE_NEAR_ZERO = 0.1, 0.25  # of the width; and of an end's distance from 0, where many functions are singular
_TERMS_PER_STEP = 4  # a Lanczos step can pay only where there are so many
_SUSPICIOUS_NODES, _STEPS_FOR_POLES = 4096, 320  # a pole may lie between the outer and the inner bounds


class Fitted(NamedTuple):
    interval: Interval
    fit: Fit
    products: Int[Array, ""]


class _Round(NamedTuple):
    fitted: Fitted
    run: Lanczos | None
    steps: Int[Array, ""]
    nodes: Int[Array, ""]
    room: Float[Array, ""]
    goes_on: Bool[Array, ""]


def search(
    settings: Settings,
    op: Linear,
    survey: Survey,
    t: Times,
    planned: Planned[Interval] | None,
    blank: Fit,
    *,
    patient: Array,
    wanted: Array,
    order: int = 0,
) -> Fitted:
    """All lanes of a vmap take the same rounds, so that those that share A also share the interval."""

    def next_round(before: _Round) -> _Round:
        if planned is None:
            assert before.run is not None
            run, known, can_tighten = spectrum.measure(op, survey, before.run, before.steps, patient)
            products = run.projection.products
        else:
            run, known, can_tighten, products = None, planned.bounds, jnp.bool(False), jnp.int32(0)
        interval, is_widened = _usable(op, known, before.room, patient)
        if planned is not None:
            interval = select(planned.is_own, interval, Interval.within(interval.outer))
        fit = fit_once(settings, op, t, interval, before.nodes, blank, order)

        is_too_wide = jnp.any(_cancels(fit, interval))
        tightens = in_any_lane(can_tighten & (is_too_wide | _would_pay(fit, interval, before.steps)))
        can_narrow = is_widened & (before.room > unit_roundoff(op.dtype) ** (1 / 3))
        narrows = in_any_lane(can_narrow & is_too_wide)
        # A finer grid waits until the interval will do.
        refines = (fit.finer > 0) & ~(narrows | (tightens & (op.function.is_entire | in_any_lane(is_too_wide))))
        return _Round(
            Fitted(interval, fit, products),
            run,
            jnp.where(tightens, jnp.maximum(2 * before.steps, spectrum.FIRST_STEPS), before.steps),
            jnp.where(refines, fit.finer, before.nodes),
            jnp.where(narrows, before.room * _NARROWING, before.room),
            tightens | narrows | refines,
        )

    has_ends = spectrum.cheap_extent(survey, op.hints).max() < jnp.inf
    steps = jnp.where(has_ends & ~patient & (not op.function.is_entire), spectrum.GLANCE, spectrum.FIRST_STEPS)
    first = _Round(
        Fitted(Interval.within(jnp.ones(2, op.real_dtype)), blank, jnp.int32(0)),
        lanczos.blank(op) if planned is None else None,
        in_any_lane(steps.astype(jnp.int32)),
        jnp.int32(settings.min_degree),
        jnp.asarray(_FIRST_ROOM, op.real_dtype),
        in_any_lane(wanted),
    )
    return lax.while_loop(lambda last: last.goes_on, next_round, first).fitted


def _usable(op: Linear, known: Interval, room: Array, patient: Array) -> tuple[Interval, Bool[Array, ""]]:
    """Return the interval to expand on, and whether it was widened to leave that much room."""
    # To prove a matrix definite takes as many products as the sweep. If the guess is wrong, the guard trips.
    outer = jnp.where(known.measured & ~patient & (known.inner <= 0), jnp.minimum(known.outer, 0), known.outer)
    radius = radius_of(outer)
    lack = jnp.maximum(room * jnp.where(radius > 0, radius, 1) - outer.sum(), 0)
    margin = _END_ROUNDING * unit_roundoff(op.dtype) * jnp.abs(outer) + lack * ((radius > 0) | np.array([False, True]))
    wide = outer + margin
    if not op.function.is_entire:
        lo, hi = op.hints.lo, op.hints.hi
        clipped = jnp.minimum(wide, jnp.stack([wide[0] if lo is None else -lo, wide[1] if hi is None else hi]))
        # If a single point is declared, f is sampled only there.
        wide = jnp.where(clipped.sum() == 0, wide, clipped)
    return known._replace(extents=known.extents.at[:, 0].set(wide)), lack > 0


def _cancels(fit: Fit, interval: Interval) -> Bool[Array, " times"]:
    """Whether f is far larger on the interval than on the spectrum, or is finite only there."""
    outer, inner, change, at_inner = fit.sizes
    is_far_larger = outer > _WORTH_AVOIDING * jnp.sqrt(inner) * jnp.sqrt(inner + change)
    return jnp.where(outer < jnp.inf, is_far_larger, (at_inner < jnp.inf) | ~interval.measured)


def _would_pay(fit: Fit, interval: Interval, steps: Array) -> Bool[Array, ""]:
    """Whether more Lanczos steps should save more terms."""
    doubt, is_finite = interval.outer - interval.inner, fit.sizes.outer < jnp.inf
    is_loose = (doubt > _LOOSE * interval.outer.sum()) | (
        (interval.outer != 0) & (doubt > _LOOSE_NEAR_ZERO * jnp.abs(interval.inner))
    )
    terms = jnp.where(fit.is_resolved, fit.degrees, fit.grid.nodes).max(where=is_finite, initial=0)
    suspects_pole = (fit.finer > _SUSPICIOUS_NODES) & (steps < _STEPS_FOR_POLES)
    return (is_loose.any() & (terms > _TERMS_PER_STEP * jnp.maximum(steps, spectrum.FIRST_STEPS))) | suspects_pole
