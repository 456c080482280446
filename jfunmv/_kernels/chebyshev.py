"""The Chebyshev expansion on a real interval: f(t, A)B ≈ Σ cₖ(t)·Tₖ(Y)B.

The vectors Tₖ(Y)B do not depend on t, so one sweep serves any number of times.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfunmv._core.arrays import Block, Outputs, Times, add, as_count, contract, largest, probe, zeros_like
from jfunmv._core.settings import Settings
from jfunmv._kernels.coefficients import Expansion, coefficient_table, fft_lengths
from jfunmv._kernels.recurrences import Pair, Recurrence, recurrence_for
from jfunmv._operators.linear import Linear, Varied
from jfunmv._planning.interval import Interval, chebyshev_degrees, widened

Carry = TypeVar("Carry")

# Inside the interval |Tₖ| ≤ 1. Growth beyond this means that the spectrum is not inside.
MAX_GROWTH = 100
# Up to this many outputs, each step adds to all of them. For more, a matrix product does so later.
_FEW_OUTPUTS = 6
_SLAB_ENTRIES = 2**21  # of one such product's result, which should stay in the cache


class Sweep(NamedTuple):
    products: Int[Array, ""]  # per column
    growth: Float[Array, " columns"]  # the largest ‖Tₖ(Y)b‖/‖b‖ seen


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


def _over_blocks(
    settings: Settings,
    t: Times,
    rates: int,
    expansion: Expansion,
    visit: Callable[[Array, Array, Array, Carry], Carry],
    carry: Carry,
    *,
    backwards: bool = False,
    healthy: Callable[[Carry], Array] = lambda _: jnp.bool(True),
) -> Carry:
    """Fold `visit(k, count, c, carry)` over the blocks of terms k + 1, …, k + count.

    c[..., j] is the coefficient of term k + j. c[..., 0] is c₀ in the first block and 0 in others.
    """
    length, width = fft_lengths(len(t))[-1], _block_width(len(t) * (rates + 1) * settings.function.outputs)

    def over(total: Array, size: int, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        pieces = -(-total // size)

        def next_piece(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
            start = size * (pieces - 1 - loop[0] if backwards else loop[0])
            return loop[0] + 1, body(start, jnp.minimum(size, total - start), loop[1])

        return lax.while_loop(lambda loop: (loop[0] < pieces) & healthy(loop[1]), next_piece, (jnp.int32(0), carry))[1]

    def with_table(start: Array, total: Array, carry: Carry) -> Carry:
        table = coefficient_table(settings.function, t, rates, expansion, start)

        def with_block(offset: Array, count: Array, carry: Carry) -> Carry:
            j, block = lax.iota(jnp.int32, width + 1), lax.dynamic_slice_in_dim(table, offset, width + 1, axis=3)
            return visit(
                start + offset, count, jnp.where((j <= count) & (j + (start + offset == 0) > 0), block, 0), carry
            )

        return over(total, width, with_block, carry)

    return over(expansion.degree, length, with_table, carry)


def _block_width(outputs: int) -> int:
    """Terms between two looks at the guard. Many outputs store them, so they take no more room."""
    return 64 if outputs <= _FEW_OUTPUTS else min(max(16, 1 << outputs.bit_length() - 1), 64)


def _growth_of(op: Linear, B: Block) -> Callable[[Block], Array]:
    peak = jnp.abs(B).max(axis=-1, keepdims=True)
    scale = 1 / jnp.where(peak > 0, peak, 1)  # so that squares stay in range
    size = jnp.where(peak[:, 0] > 0, op.norm(B * scale), 1)
    return lambda T: op.norm(T * scale) / size


def apply(
    settings: Settings, t: Times, op: Linear, B: Block, interval: Interval, rates: int, order: int
) -> tuple[Outputs, Sweep]:
    function = settings.function
    expansion, degrees = _expansion(settings, interval, t, order + rates)
    recurrence, growth_of = recurrence_for(function, expansion), _growth_of(op, B)

    def visit(k: Array, count: Array, c: Array, carry: tuple) -> tuple:
        state, outputs, sweep = carry
        if c[..., 0].size <= _FEW_OUTPUTS:

            def step_and_add(j: Array, inner: tuple[Pair, Outputs]) -> tuple[Pair, Outputs]:
                state = recurrence.step(op.apply, k + j, inner[0])
                return state, inner[1] + c[..., j, None, None] * state[0]

            outputs = outputs + c[..., 0, None, None] * state[0]
            in_fours = op.is_midsize_stencil and not order  # with tangents of A, XLA may repeat unrolled products
            state, outputs = _steps(count, step_and_add, (state, outputs), in_fours=in_fours)
        else:

            def step_and_keep(j: Array, inner: tuple[Pair, Array]) -> tuple[Pair, Array]:
                state = recurrence.step(op.apply, k + j, inner[0])
                return state, lax.dynamic_update_index_in_dim(inner[1], state[0], j, 0)

            kept = jnp.broadcast_to(state[0], (c.shape[-1], *B.shape))
            state, kept = _steps(count, step_and_keep, (state, kept))
            outputs = _add_terms(outputs, c, kept, needed=degrees > k)
        return state, outputs, Sweep(k + count, jnp.maximum(sweep.growth, growth_of(state[0])))

    outputs = jnp.zeros((len(t), rates + 1, function.outputs, *B.shape), B.dtype)
    start = ((B, jnp.zeros_like(B)), outputs, Sweep(jnp.int32(0), growth_of(B)))
    _, outputs, sweep = _over_blocks(
        settings, t, rates, expansion, visit, start, healthy=lambda carry: (carry[2].growth <= MAX_GROWTH).any()
    )
    return outputs, sweep


def _add_terms(outputs: Outputs, c: Array, vectors: Array, needed: Bool[Array, " times"]) -> Outputs:
    """Add Σⱼ c[..., j]·vectors[j], a slab of times at once. A slab whose series have all ended is skipped."""
    times = len(outputs)
    slab = min(times, max(_SLAB_ENTRIES // outputs[0].size, 16))
    if slab == times:
        return outputs + contract("trfj,jcn->trfcn", c, vectors)
    slabs = -(-times // slab)
    wanted = jnp.pad(needed, (0, slabs * slab - times)).reshape(slabs, slab).any(axis=1)
    (in_order,) = jnp.nonzero(wanted, size=slabs)

    def add_slab(i: Array, outputs: Outputs) -> Outputs:
        first = slab * in_order[i]
        start = jnp.minimum(first, times - slab)  # the last slab overlaps its neighbour
        fresh = (start + jnp.arange(slab) >= first)[:, None, None, None]
        terms = contract("trfj,jcn->trfcn", jnp.where(fresh, lax.dynamic_slice_in_dim(c, start, slab), 0), vectors)
        return lax.dynamic_update_slice_in_dim(
            outputs, lax.dynamic_slice_in_dim(outputs, start, slab) + terms, start, 0
        )

    return lax.fori_loop(0, wanted.sum(), add_slab, outputs)


def _last_vectors(recurrence: Recurrence, op: Linear, B: Block) -> Pair:
    start = B, jnp.zeros_like(B)
    return _steps(recurrence.expansion.degree, lambda k, state: recurrence.step(op.apply, k, state), start)


def try_sweep(settings: Settings, t: Times, op: Linear, interval: Interval) -> Sweep:
    """Test the interval on a vector without structure, as a derivative's vectors would."""
    expansion, x = _expansion(settings, interval, t, 0)[0], probe(op.size, op.dtype)
    last, _ = _last_vectors(recurrence_for(settings.function, expansion), op, x)
    return Sweep(expansion.degree, _growth_of(op, x)(last))


def adjoint(
    settings: Settings, t: Times, varied: Varied, B: Block, cotangent: Outputs, interval: Interval, order: int
) -> tuple[list[Array], Block]:
    """Clenshaw's recurrence in Aᵀ. Return the cotangents of the operator's parameters and of B."""
    op, rates = varied.operator, cotangent.shape[1] - 1
    expansion, transposed = _expansion(settings, interval, t, order + rates)[0], op.transposed()
    recurrence = recurrence_for(settings.function, expansion)

    def visit(k: Array, count: Array, c: Array, carry: tuple) -> tuple:
        few = c[..., 0].size <= _FEW_OUTPUTS
        sources = None if few else contract("trfj,trfcn->jcn", c, cotangent)

        def source(j: Array | int) -> Block:
            if sources is not None:
                return sources[j]
            pairs = zip(c[..., j].ravel(), cotangent.reshape(-1, *B.shape), strict=True)
            return sum((weight * part for weight, part in pairs), start=jnp.zeros_like(B))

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
    (B_bar, _), _, gradient, entering = _over_blocks(settings, t, rates, expansion, visit, start, backwards=True)
    # The first step's share, which outweighs the rest at short times, is taken from the exact T₀ = B.
    return add(gradient, varied.cotangent(B, recurrence.gain(jnp.int32(1)) * entering)), B_bar
