"""Find an interval and a degree for a user's f. Each round tightens the interval or refines the grid."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core import shards
from jfunmv._core.arrays import probe, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import if_any_lane, in_any_lane
from jfunmv._core.loops import do_while
from jfunmv._kernels.base import Call
from jfunmv._kernels.chebyshev.decay import misses_a_feature, read_decay
from jfunmv._kernels.chebyshev.expansion import Expansion
from jfunmv._kernels.chebyshev.forecast import Forecast, most_terms
from jfunmv._kernels.chebyshev.grid import Grid, Sizes, interpolate
from jfunmv._kernels.chebyshev.interval import Interval
from jfunmv._kernels.chebyshev.lanczos import FIRST_STEPS, Lanczos
from jfunmv._kernels.chebyshev.search import Bounds, Found
from jfunmv._operators.linear import Linear, Varied

MOST_NODES = 2**20  # that `min_degree` may ask for
# By the bytes of a number, unless `min_degree` asks for more. A function that is not smooth takes all, in 0.2 s on a
# CPU. The more nodes, the larger the step that could pass for rounding.
_USUAL_MOST_NODES = {4: 2**14, 8: 2**18}
_SCANNED_NODES = 2048, 2  # the fewest at which a narrow feature is looked for; and so many for each eigenvalue
# Of the radius: the least width, which gives a single eigenvalue room for derivatives; and its cut if f is too steep.
_FIRST_ROOM, _NARROWING = 1 / 16, 1 / 64
_SLOPE_PATIENCE = 64  # times the degree of f: the most nodes for its derivatives
_WORTH_AVOIDING = 4  # a cancellation by more, beside what the function's own slope costs
_LOOSE, _LOOSE_NEAR_ZERO = 0.1, 0.25  # of the width; and of an end's distance from 0, where many functions are singular
_TERMS_PER_STEP = 4  # a Lanczos step can pay only where there are so many
_SUSPICIOUS_NODES, _STEPS_FOR_POLES = 4096, 320  # a pole may lie between the outer and the inner bounds


class _Fit(NamedTuple):
    degree: Int[Array, ""]
    is_resolved: Bool[Array, ""]
    sizes: Sizes
    nodes: Int[Array, ""]
    finer: Int[Array, ""]  # the nodes of the next grid, or 0 if none would help


class _Round(NamedTuple):
    run: Lanczos
    known: Interval  # from that run
    steps: Int[Array, ""]
    nodes: Int[Array, ""]
    room: Float[Array, ""]


def search(call: Call, bounds: Bounds) -> Found:
    """Find the interval and the degree. All lanes of a vmap take the same rounds, and so can share A's interval."""
    op = call.op

    def next_round(before: _Round) -> tuple[Array, _Round, tuple[Interval, _Fit]]:
        run = before.run.extended(op, before.steps)
        is_news = (run.steps > before.run.steps) | (run.steps == 0)
        known = if_any_lane(is_news, lambda _: bounds.interval(run, may_be_definite=True), before.known)
        interval = _within_declared(op, known.widened(before.room, before.room, bounds.guesses))
        fit = _fit(call, interval, before.nodes)
        is_too_wide = _cancels(fit, interval)
        would_pay = _would_pay(fit, interval, before.steps) & ~(bounds.is_planned & fit.is_resolved)
        tightens = in_any_lane((run.steps < run.most_steps) & (is_too_wide | would_pay))
        is_widened = known.outer.sum() < before.room * jnp.where(known.radius > 0, known.radius, 1)
        narrows = in_any_lane(is_too_wide & is_widened & (before.room > unit_roundoff(op.dtype) ** (1 / 3)))
        # A finer grid waits until the interval will do.
        refines = (fit.finer > 0) & ~(narrows | (tightens & in_any_lane(is_too_wide)))
        after = _Round(
            run,
            known,
            jnp.where(tightens, jnp.maximum(2 * before.steps, FIRST_STEPS), before.steps),
            jnp.where(refines, fit.finer, before.nodes),
            jnp.where(narrows, before.room * _NARROWING, before.room),
        )
        return tightens | narrows | refines, after, (interval, fit)

    run, steps = Lanczos.start(op, bounds.survey.size, op.probe()), in_any_lane(bounds.first_steps(FIRST_STEPS))
    nodes, room = jnp.int32(call.settings.min_degree), jnp.asarray(_FIRST_ROOM, op.real_dtype)
    first = _Round(run, Interval.within(bounds.cheap), steps, nodes, room)
    last, found = do_while(next_round, first)
    interval, fit = found
    sizes = jnp.log(jnp.stack([fit.sizes.outer, fit.sizes.inner + fit.sizes.change]))
    ahead = _of_degree(fit.degree, op)._replace(peaks=sizes[None])
    return Found(interval, ahead, _refusal(call, interval, fit)[None], last.run.steps)


def for_derivative(call: Call, interval: Interval, degree: Array, varied: Varied | None) -> tuple[Forecast, Any]:
    """Return the degree of a derivative, and whether it converges; or True, if the value's degree serves."""
    if call.order <= 1 and not call.moves_function:
        return _of_degree(degree, call.op), True

    def refined(op: Linear) -> _Fit:
        def next_grid(nodes: Array) -> tuple[Array, Array, _Fit]:
            fit = _fit(call.but(op=op, order=call.order_in_a), interval, nodes)
            return fit.finer > 0, fit.finer, fit

        return do_while(next_grid, in_any_lane(jnp.maximum(degree, call.settings.min_degree)))[1]

    if varied is None or not any(varied.in_function):
        fit = refined(call.op)
    else:  # one direction without structure shows how many terms the parameters' derivatives take
        fit = jax.jvp(
            lambda parts: refined(varied.build(parts)), (varied.parameters,), (list(map(_stir, varied.parameters)),)
        )[0]
    is_sound = fit.is_resolved & (fit.sizes.outer < jnp.inf)
    return _of_degree(jnp.where(is_sound, jnp.maximum(fit.degree, degree), 2), call.op), is_sound


def _of_degree(degree: Array, op: Linear) -> Forecast:
    zeros = jnp.zeros((1, 2), op.real_dtype)
    return Forecast(zeros + degree.astype(zeros.dtype), zeros, zeros[:, 0])


def _fit(call: Call, interval: Interval, nodes: Array) -> _Fit:
    """Fit f and `call.order` of its derivatives on a grid of at least so many nodes."""
    settings, expansion = call.settings, Expansion.of(call, interval.outer, _of_degree(nodes, call.op))
    grid, remoteness = Grid.of(nodes, expansion), interval.radius / interval.outer.sum()
    finest = max(_USUAL_MOST_NODES[settings.precision.itemsize], min(4 * settings.min_degree, MOST_NODES))
    interpolant = interpolate(expansion, grid, interval)
    degrees, are_resolved = read_decay(interpolant, grid, remoteness, settings.tol)
    scanned = min(max(_SCANNED_NODES[0], _SCANNED_NODES[1] * call.op.whole_size), finest // 2)
    is_doubtful = are_resolved[0] & (grid.nodes < scanned)

    def scan(_: Array) -> Array:
        return is_doubtful & misses_a_feature(
            lax.stop_gradient(expansion), lax.stop_gradient(interpolant), grid, scanned, remoteness
        )

    is_resolved = are_resolved[0] & ~if_any_lane(is_doubtful, scan, jnp.bool(False))
    # A derivative that JAX cannot give, or that is not smooth, leaves the degree to f.
    awaits_slopes = jnp.any(~are_resolved) & (grid.nodes < _SLOPE_PATIENCE * degrees[0])
    wants_finer = (interpolant.sizes.outer < jnp.inf) & (~is_resolved | awaits_slopes) & (grid.nodes < finest)
    # A derivative is smaller than the function by a term or two. The degree is even.
    degree = jnp.minimum((jnp.where(are_resolved, degrees, degrees[0]).max() + 2 + call.order) & -2, grid.nodes)
    return _Fit(
        degree, is_resolved, interpolant.sizes, grid.nodes, in_any_lane(jnp.where(wants_finer, 2 * grid.nodes, 0))
    )


def with_room(op: Linear, interval: Interval) -> Interval:
    """Widen the exact spectrum, if it is too narrow for a derivative."""
    return _within_declared(op, interval.widened(_FIRST_ROOM, _FIRST_ROOM, jnp.bool(True)))


def _within_declared(op: Linear, interval: Interval) -> Interval:
    (lo, hi, _), outer = op.hints, interval.outer
    clipped = jnp.minimum(outer, jnp.stack([outer[0] if lo is None else -lo, outer[1] if hi is None else hi]))
    # If a single point is declared, f is sampled only there.
    return interval.with_outer(jnp.where(clipped.sum() == 0, outer, clipped))


def _cancels(fit: _Fit, interval: Interval) -> Bool[Array, ""]:
    """Return whether f is far larger on the interval than on the spectrum, or is finite only there."""
    outer, inner, change, at_inner = fit.sizes
    is_far_larger = outer > _WORTH_AVOIDING * jnp.sqrt(inner) * jnp.sqrt(inner + change)
    return jnp.where(outer < jnp.inf, is_far_larger, (at_inner < jnp.inf) | ~interval.measured)


def _would_pay(fit: _Fit, interval: Interval, steps: Array) -> Bool[Array, ""]:
    """Return whether more Lanczos steps should save more terms."""
    doubt = interval.outer - interval.inner
    is_loose = (doubt > _LOOSE * interval.outer.sum()) | (
        (interval.outer != 0) & (doubt > _LOOSE_NEAR_ZERO * jnp.abs(interval.inner))
    )
    terms = jnp.where(fit.sizes.outer < jnp.inf, jnp.where(fit.is_resolved, fit.degree, fit.nodes), 0)
    suspects_pole = (fit.finer > _SUSPICIOUS_NODES) & (steps < _STEPS_FOR_POLES)
    return (is_loose.any() & (terms > _TERMS_PER_STEP * jnp.maximum(steps, FIRST_STEPS))) | suspects_pole


def _refusal(call: Call, interval: Interval, fit: _Fit) -> Int[Array, ""]:
    op, is_finite, (lo, hi, _) = call.op, fit.sizes.outer < jnp.inf, call.op.hints
    # Where f may be sampled only on a speck, nothing shows its slope.
    room = jnp.inf if lo is None or hi is None or not call.order else hi - lo
    has_room = (interval.outer.sum() > 0) & (room > math.sqrt(unit_roundoff(op.dtype)) * interval.radius)
    return first_of(
        (~has_room, Code.SPECTRUM_TOO_NARROW),
        (~is_finite & ~op.function.has_finite_arrays, Code.NONFINITE_INPUT),
        (~is_finite & interval.measured & (fit.sizes.at_inner == jnp.inf), Code.OVERFLOW),
        (~is_finite, Code.NOT_FINITE),
        (~fit.is_resolved, Code.NOT_SMOOTH),
        (fit.degree > most_terms(call.settings), Code.MAX_MATVECS),
    )


def _stir(parameter: Array) -> Array:
    size = jnp.maximum(jnp.abs(lax.stop_gradient(parameter)), 1)
    with shards.split_over(()):  # a function's parameters are the same in all shards, and must stay so
        return (probe(parameter.size, size.dtype).reshape(parameter.shape) * size).astype(parameter.dtype)
