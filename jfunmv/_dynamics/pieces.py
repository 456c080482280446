"""Follow x′ = Lx + force·s(t) through the pieces of a signal, for any L. Each piece is exact, by φ₀, φ₁ and φ₂."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import act, bare_report, in_sequence
from jfunmv._core.arrays import Block, Times, all_finite, contract, matmul, norm1
from jfunmv._core.codes import Code, first_of
from jfunmv._core.loops import in_slabs
from jfunmv._core.scaling import ldexp
from jfunmv._dynamics.scan import scan_in_blocks
from jfunmv._functions.signal import Signal, vanishes
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._operators.units import Balanced

_TIMES_AT_ONCE = 512


class Flow(NamedTuple):
    """L is the operator times the sign."""

    settings: Settings
    balanced: Balanced
    known: Known
    sign: int
    read: Callable[[Block], Array]  # what is kept of a state

    def functions(self, h: Array, x: Block) -> Result:
        return act(self.settings, self.sign * h, self.balanced, x, self.known)

    def step(self, h: Array, x: Block, force: Block, level: Array, slope: Array) -> Result:
        result = self.functions(h, jnp.concatenate([x, force]))
        free, first, second = result.value
        moved = free[: len(x)] + h * (level * first[len(x) :] + h * slope * second[len(x) :])
        return Result(moved, result.status, result.stats, result._bound)


class Followed(NamedTuple):
    readings: Inexact[Array, "times ..."]
    codes: Int[Array, " times"]
    report: Result  # of all the work


class _Event(NamedTuple):
    """A step of the march, which ends at a sample or at one of the times."""

    length: Float[Array, ""]
    level: Inexact[Array, ""]
    slope: Inexact[Array, ""]
    restarts: Bool[Array, ""]
    slot: Int[Array, ""]  # the index of its time, or a spare one


def by_march(flow: Flow, t: Times, start: Block, force: Block, signal: Signal) -> Followed:
    """Take one action to each sample and to each time, in their order."""

    def advance(now: tuple[Block, Int[Array, ""], Followed], event: _Event) -> tuple[tuple, None]:
        x, code, (readings, codes, report) = now
        result = flow.step(event.length, jnp.where(event.restarts, start, x), force, event.level, event.slope)
        code = jnp.where(event.restarts | (code == Code.OK), result.status._code, code)
        readings = lax.dynamic_update_index_in_dim(readings, flow.read(result.value), event.slot, 0)
        return (
            result.value,
            code,
            Followed(readings, codes.at[event.slot].set(code), in_sequence(report, result)),
        ), None

    like = jax.eval_shape(flow.read, start)
    nothing = Followed(
        jnp.zeros((len(t) + 1, *like.shape), like.dtype), jnp.zeros(len(t) + 1, jnp.int32), bare_report()
    )
    (_, _, (readings, codes, report)), _ = scan_in_blocks(
        advance, (start, jnp.int32(Code.OK), nothing), _events(t, signal)
    )
    return Followed(readings[:-1], codes[:-1], report)


def _events(t: Times, signal: Signal) -> _Event:
    """Return them in blocks. Negative times come first, outwards from 0. Events beyond the last time have no length."""
    samples, (piece, remainder) = signal.times, signal.locate(t)
    ends = jnp.concatenate([samples, samples[piece] + remainder])
    order = jnp.lexsort(lax.stop_gradient((jnp.abs(ends), ends >= 0)))  # it is stable, so a sample precedes its times
    ends, is_sample = ends[order], order < len(samples)
    restarts = order == 0
    begins = jnp.where(restarts, 0, jnp.pad(ends[:-1], (1, 0)))
    piece = jnp.maximum(jnp.cumsum(is_sample) - is_sample - 1, 0)
    (levels, slopes), is_needed = signal.line(ends, piece), jnp.cumsum(~is_sample[::-1])[::-1] > 0
    events = _Event(
        jnp.where(is_needed, ends - begins, 0),
        levels + slopes * (begins - samples[piece]),
        slopes,
        restarts,
        jnp.where(is_sample, len(t), order - len(samples)),
    )
    length = math.isqrt(len(ends))
    idle = _Event(0, 0, 0, False, len(t))  # type: ignore[arg-type]
    return jax.tree.map(
        lambda x, spare: jnp.pad(x, (0, -len(x) % length), constant_values=spare).reshape(-1, length), events, idle
    )


def by_propagator(flow: Flow, t: Times, start: Block, force: Block, signal: Signal) -> Followed:
    """For equal pieces: form their propagator, scan over them, and take each time from the sample before it."""
    (h,), identity = signal.lengths, jnp.eye(start.shape[1], dtype=start.dtype)
    forming = flow.functions(h, identity)
    propagator, first, second = forming.value
    # Over many short steps the rounding of the identity would add up.
    slope, exponent = flow.balanced.product(first)
    is_short = norm1(propagator - identity).max() < 1 / 2
    change = jnp.where(is_short, ldexp(flow.sign * h, exponent) * slope, propagator - identity)
    gains = jnp.stack([h * matmul(force, first), h * matmul(force, second)])
    piece, remainder = signal.locate(t)
    states = _states_at(piece, change, start, gains, jnp.stack([signal.values, h * signal.slopes], axis=1))
    levels, slopes = signal.line(t, piece)

    def from_samples(times: Int[Array, " few"]) -> tuple[Array, Array, Array]:
        result = jax.vmap(flow.step, (0, 0, None, 0, 0))(
            remainder[times], states[times], force, levels[times], slopes[times]
        )
        return result.value, result.status._code, result._bound

    zeros = np.zeros(len(t), np.int32)
    states, codes, bounds = lax.cond(
        vanishes(remainder),
        lambda: (states, zeros, zeros),
        lambda: in_slabs(from_samples, jnp.arange(len(t)), _TIMES_AT_ONCE),
    )
    codes = jnp.where(forming.ok | (piece == 0), codes, forming.status._code)
    codes = jnp.where((codes <= Code.NONFINITE_INPUT) & ~all_finite(states, (1, 2)), Code.OVERFLOW, codes)
    codes = jnp.maximum(codes, first_of((~(all_finite(start) & all_finite(force)).all(), Code.NONFINITE_INPUT)))
    report = Result(None, Status(jnp.int32(Code.OK)), forming.stats, jnp.maximum(forming._bound, bounds.max(initial=0)))
    return Followed(jax.vmap(flow.read)(states), codes, report)


def _states_at(samples: Int[Array, " times"], change: Array, start: Block, gains: Array, lines: Array) -> Array:
    """Run x ← x + x·change + line·gains in about √N blocks side by side, so that each step is a product of matrices."""
    doublings = len(lines).bit_length() // 2
    length = 2**doublings
    lines = jnp.pad(lines, [(0, -len(lines) % length), (0, 0)]).reshape(-1, length, 2).swapaxes(0, 1)

    def through_blocks(firsts: Array) -> tuple[Array, Array]:
        return lax.scan(
            lambda x, line: (x + (matmul(x, change) + contract("bk,kcn->bcn", line, gains)), x), firsts, lines
        )

    gained, _ = through_blocks(jnp.zeros((lines.shape[1], *start.shape), start.dtype))
    leap, _ = lax.scan(lambda change, _: (2 * change + matmul(change, change), None), change, length=doublings)
    _, firsts = lax.scan(lambda x, gain: (x + (matmul(x, leap) + gain), x), start, gained)
    return through_blocks(firsts)[1][samples % length, samples // length]
