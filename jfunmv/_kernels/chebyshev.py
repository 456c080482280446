"""The Chebyshev expansion on a real interval: f(t, A)B ≈ Σ cₖ(t)·Tₖ(Y)B.

The vectors Tₖ(Y)B do not depend on t, so one sweep serves any number of times.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import Block, Outputs, Times, add, as_count, contract, largest, squared, zeros_like
from jfunmv._core.scaling import Gradient, Scaled, column_exponents, ldexp, unscaled_outputs
from jfunmv._core.settings import Settings
from jfunmv._kernels.coefficients import TIMES_PER_TRANSFORM, Expansion, coefficient_table, fft_lengths
from jfunmv._kernels.recurrences import Pair, Recurrence, recurrence_for
from jfunmv._operators.linear import Linear, Varied
from jfunmv._planning.interval import Interval, chebyshev_degrees, widened

Carry = TypeVar("Carry")

# Inside the interval |Tₖ| ≤ 1. Growth beyond this means that the spectrum is not inside.
MAX_GROWTH = 100
# Up to this many outputs, each step adds to all of them. For more, a matrix product does so later.
_FEW_OUTPUTS = 6
_TRIAL_SEED = 3  # a vector that had no part in finding the interval
_SLAB_ENTRIES = 2**21  # of one such product's result, which should stay in the cache


class Sweep(NamedTuple):
    products: Int[Array, ""]  # per column
    growth: Float[Array, " columns"]  # the largest ‖Tₖ(Y)b‖/‖b‖ seen, in the norm of the mass
    plain_growth: Float[Array, " columns"]  # the same in the 2-norm, where light masses count in full

    @classmethod
    def unrun(cls, op: Linear, columns: int) -> "Sweep":
        return cls(jnp.int32(0), *[jnp.zeros(columns, op.real_dtype)] * 2)


def _expansion(settings: Settings, interval: Interval, t: Times, order: int) -> tuple[Expansion, Array]:
    """Return the expansion that serves all times, and the degree that each needs."""
    wide = widened(settings.function, interval, largest(t))
    from_below = jnp.abs(wide.lo) <= jnp.abs(wide.hi)
    anchor, far = jnp.where(from_below, wide.lo, wide.hi), jnp.where(from_below, wide.hi, wide.lo)
    degrees = as_count(chebyshev_degrees(settings, wide, t, order))
    return Expansion(anchor, far - anchor, degrees.max()), degrees


def _steps(count: Array, step: Callable[[Array, Carry], Carry], carry: Carry, *, in_fours: bool = False) -> Carry:
    """Run steps 1, …, count, which is even.

    Two steps per iteration spare XLA a copy of the state, and share one pass over any sums.
    Four gain a tenth beside a product as cheap as a stencil's, and lose it once main memory is the limit.
    """

    def in_groups(size: int, done: Array, groups: Array, carry: Carry) -> Carry:
        def group(i: Array, carry: Carry) -> Carry:
            for j in range(1, size + 1):
                carry = step(done + size * i + j, carry)
            return carry

        return lax.fori_loop(jnp.int32(0), groups, group, carry)

    done = jnp.int32(0)
    if in_fours:
        done, carry = count // 4 * 4, in_groups(4, done, count // 4, carry)
    return in_groups(2, done, (count - done) // 2, carry)


class _Block(NamedTuple):
    """The terms k + 1, …, k + terms of the expansion.

    `coefficients(first, times)[..., j]` is the coefficient of term k + j, for so many times from the first.
    Place 0 holds c₀ in the first block and 0 in others.
    """

    k: Int[Array, ""]
    terms: Int[Array, ""]
    width: int
    coefficients: Callable[[Array | int, int], Array]


def _over_blocks(
    settings: Settings,
    t: Times,
    B: Block,
    rates: int,
    expansion: Expansion,
    visit: Callable[[_Block, Carry], Carry],
    carry: Carry,
    *,
    backwards: bool = False,
    healthy: Callable[[Carry], Array] = lambda _: jnp.bool(True),
) -> Carry:
    """Fold `visit` over the blocks of the expansion."""
    length, width = fft_lengths(len(t))[-1], _block_width(len(t) * (rates + 1) * settings.function.outputs)

    def visit_block(k: Array, count: Array, width: int, read: Callable[..., Array], carry: Carry) -> Carry:
        j = lax.iota(jnp.int32, width + 1)
        inside = (j <= count) & (j + (k == 0) > 0)
        return visit(_Block(k, count, width, lambda *slab: jnp.where(inside, read(*slab), 0)), carry)

    def over(total: Array, size: int, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        pieces = -(-total // size)

        def next_piece(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
            start = size * (pieces - 1 - loop[0] if backwards else loop[0])
            return loop[0] + 1, body(start, jnp.minimum(size, total - start), loop[1])

        return lax.while_loop(lambda loop: (loop[0] < pieces) & healthy(loop[1]), next_piece, (jnp.int32(0), carry))[1]

    def with_table(start: Array, total: Array, carry: Carry) -> Carry:
        table = coefficient_table(settings.function, t, rates, expansion, start)

        def with_block(offset: Array, count: Array, carry: Carry) -> Carry:
            block = lax.dynamic_slice_in_dim(table, offset, width + 1, axis=3)
            return visit_block(start + offset, count, width, functools.partial(lax.dynamic_slice_in_dim, block), carry)

        return over(total, width, with_block, carry)

    def without_table(start: Array, total: Array, carry: Carry) -> Carry:
        def transform(first: Array, times: int) -> Array:
            slab = lax.dynamic_slice_in_dim(t, first, times)
            return coefficient_table(settings.function, slab, rates, expansion, start)

        return visit_block(start, total, length, transform, carry)

    return over(expansion.degree, length, without_table if _outweighs_outputs(t, B) else with_table, carry)


def _outweighs_outputs(t: Times, B: Block) -> bool:
    """Whether a table of all times' coefficients would. Then a table's vectors are stored instead."""
    return len(t) > TIMES_PER_TRANSFORM and B.size < fft_lengths(len(t))[-1]


def _block_width(outputs: int) -> int:
    """Terms between two looks at the guard. Many outputs store them, so they take no more room."""
    return 64 if outputs <= _FEW_OUTPUTS else min(max(16, 1 << outputs.bit_length() - 1), 64)


def _watched(op: Linear, B: Block) -> Callable[[Sweep, Array, Block], Sweep]:
    """Return a function that adds to a sweep's record the vector after so many products."""

    def norms(x: Block) -> Array:
        return jnp.stack([op.norm(x)] + ([] if op.weights is None else [jnp.sqrt(squared(x).sum(axis=-1))]))

    start = norms(B)

    def record(sweep: Sweep, products: Array, T: Block) -> Sweep:
        ratios = norms(T) / jnp.where(start > 0, start, 1)
        return Sweep(products, jnp.maximum(sweep.growth, ratios[0]), jnp.maximum(sweep.plain_growth, ratios[-1]))

    return record


def apply(
    settings: Settings, t: Times, op: Linear, columns: Scaled, interval: Interval, rates: int, order: int
) -> tuple[Scaled, Sweep]:
    function, B = settings.function, columns.mantissa
    expansion, degrees = _expansion(settings, interval, t, order + rates)
    recurrence, record = recurrence_for(function, expansion), _watched(op, B)

    def visit(block: _Block, carry: tuple) -> tuple:
        state, outputs, sweep = carry
        if math.prod(outputs.shape[:3]) <= _FEW_OUTPUTS:
            c = block.coefficients(0, len(t))

            def step_and_add(j: Array, inner: tuple[Pair, Outputs]) -> tuple[Pair, Outputs]:
                state = recurrence.step(op.apply, block.k + j, inner[0])
                return state, inner[1] + c[..., j, None, None] * state[0]

            outputs = outputs + c[..., 0, None, None] * state[0]
            in_fours = op.is_midsize_stencil and not order  # with tangents of A, XLA may repeat unrolled products
            state, outputs = _steps(block.terms, step_and_add, (state, outputs), in_fours=in_fours)
        else:

            def step_and_keep(j: Array, inner: tuple[Pair, Array]) -> tuple[Pair, Array]:
                state = recurrence.step(op.apply, block.k + j, inner[0])
                return state, lax.dynamic_update_index_in_dim(inner[1], state[0], j, 0)

            def add_terms(first: Array | int, c: Array, outputs: Outputs) -> Outputs:
                sums = lax.dynamic_slice_in_dim(outputs, first, len(c)) + contract("trfj,jcn->trfcn", c, kept)
                return lax.dynamic_update_slice_in_dim(outputs, sums, first, 0)

            kept = jnp.broadcast_to(state[0], (block.width + 1, *B.shape))
            state, kept = _steps(block.terms, step_and_keep, (state, kept))
            slab = max(_SLAB_ENTRIES // outputs[0].size, 16)
            outputs = _over_slabs(
                block, degrees, TIMES_PER_TRANSFORM if _outweighs_outputs(t, B) else slab, add_terms, outputs
            )
        return state, outputs, record(sweep, block.k + block.terms, state[0])

    outputs = jnp.zeros((len(t), rates + 1, function.outputs, *B.shape), B.dtype)
    start = ((B, jnp.zeros_like(B)), outputs, Sweep.unrun(op, len(B)))
    _, outputs, sweep = _over_blocks(
        settings, t, B, rates, expansion, visit, start, healthy=lambda carry: (carry[2].growth <= MAX_GROWTH).any()
    )
    return Scaled(outputs, expansion.exponents(function, t)[:, None] + columns.exponent), sweep


def _over_slabs(
    block: _Block, degrees: Int[Array, " times"], slab: int, use: Callable[[Any, Array, Carry], Carry], carry: Carry
) -> Carry:
    """Fold `use(first time, coefficients, carry)` over slabs of times. One whose series have all ended is skipped."""
    times = len(degrees)
    if slab >= times:
        return use(0, block.coefficients(0, times), carry)
    slabs = -(-times // slab)
    wanted = jnp.pad(degrees > block.k, (0, slabs * slab - times)).reshape(slabs, slab).any(axis=1)
    (in_order,) = jnp.nonzero(wanted, size=slabs)

    def use_slab(i: Array, carry: Carry) -> Carry:
        first = slab * in_order[i]
        start = jnp.minimum(first, times - slab)  # the last slab overlaps its neighbour
        fresh = (start + jnp.arange(slab) >= first)[:, None, None, None]
        return use(start, jnp.where(fresh, block.coefficients(start, slab), 0), carry)

    return lax.fori_loop(0, wanted.sum(), use_slab, carry)


def _last_vectors(recurrence: Recurrence, op: Linear, B: Block) -> Pair:
    start = B, jnp.zeros_like(B)
    return _steps(recurrence.expansion.degree, lambda k, state: recurrence.step(op.apply, k, state), start)


def try_sweep(settings: Settings, t: Times, op: Linear, interval: Interval) -> Sweep:
    """Test the interval on a vector without structure, as a derivative's vectors would."""
    expansion, x = _expansion(settings, interval, t, 0)[0], op.probe(_TRIAL_SEED)
    last, _ = _last_vectors(recurrence_for(settings.function, expansion), op, x)
    return _watched(op, x)(Sweep.unrun(op, 1), expansion.degree, last)


def adjoint(
    settings: Settings, t: Times, varied: Varied, columns: Scaled, cotangent: Outputs, interval: Interval, order: int
) -> tuple[list[Array], Block]:
    """Clenshaw's recurrence in Aᵀ. Return the cotangents of the operator's parameters and of B."""
    op, rates = varied.operator, cotangent.shape[1] - 1
    (expansion, degrees), transposed = _expansion(settings, interval, t, order + rates), op.transposed()
    recurrence = recurrence_for(settings.function, expansion)
    taken_out = expansion.exponents(settings.function, t)[:, None]
    exponent = (column_exponents(cotangent) + taken_out).max(axis=0)
    cotangent = unscaled_outputs(Scaled(cotangent, taken_out - exponent))
    total, B = Gradient.zero(varied.parameters).making_room(columns, exponent)

    def visit(block: _Block, carry: tuple) -> tuple:
        k, count = block.k, block.terms
        if math.prod(cotangent.shape[:3]) <= _FEW_OUTPUTS:
            c = block.coefficients(0, len(t))

            def source(j: Array | int) -> Block:
                pairs = zip(c[..., j].ravel(), cotangent.reshape(-1, *B.shape), strict=True)
                return sum((weight * part for weight, part in pairs), start=jnp.zeros_like(B))
        else:

            def add_sources(first: Array | int, c: Array, sources: Array) -> Array:
                return sources + contract("trfj,trfcn->jcn", c, lax.dynamic_slice_in_dim(cotangent, first, len(c)))

            slab = TIMES_PER_TRANSFORM if _outweighs_outputs(t, B) else len(t)
            sources = jnp.zeros((block.width + 1, *B.shape), B.dtype)
            sources = _over_slabs(block, degrees, slab, add_sources, sources)

            def source(j: Array | int) -> Block:
                return sources[j]

        def step_back(i: Array, carry: tuple) -> tuple:
            # On entry T̄ holds the cotangent of Tⱼ, its source included.
            bar, state, gradient, _ = carry
            j = count + 1 - i
            entering = recurrence.entering(bar)
            T_bar, other = recurrence.transpose(transposed, k + j, bar)
            if state is not None:
                state = recurrence.undo(op.apply, k + j, state)
                gain = jnp.where(k + j > 1, recurrence.gain(k + j), 0)
                gradient = add(gradient, varied.cotangent(state[0], gain * entering))
            return (T_bar + source(j - 1), other), state, gradient, entering

        (T_bar, other), *rest = carry
        return _steps(count, step_back, ((T_bar + source(count), other), *rest))

    zero, last = jnp.zeros_like(B), _last_vectors(recurrence, op, B) if varied.parameters else None
    start = ((zero, zero), last, zeros_like(varied.parameters), zero)
    (B_bar, _), _, gradient, entering = _over_blocks(settings, t, B, rates, expansion, visit, start, backwards=True)
    # The first step's share, which outweighs the rest at short times, is taken from the exact T₀ = B.
    gradient = add(gradient, varied.cotangent(B, recurrence.gain(jnp.int32(1)) * entering))
    return total._replace(parts=gradient).unscaled(), ldexp(B_bar, exponent[:, None])
