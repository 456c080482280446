"""The sum Σ cₖ(t)·Tₖ(Y)B. The vectors do not depend on t, so one sweep serves any number of times."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Block, Outputs, constant, contract_by_group, squared
from jfunmv._core.scaling import Scaled
from jfunmv._core.stages import repeat, stage
from jfunmv._functions.base import Function
from jfunmv._kernels.base import blank_outputs
from jfunmv._kernels.chebyshev.blocks import FEW_OUTPUTS, Table, Terms, over_slabs, over_steps
from jfunmv._kernels.chebyshev.coefficients import Expansion
from jfunmv._kernels.chebyshev.recurrences import Pair, Recurrence, recurrence_for
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear

# Inside the interval |Tₖ| ≤ 1. Growth beyond this means that the spectrum is not inside.
MAX_GROWTH = 100
_SLAB_ENTRIES = 2**21  # of the outputs that one matrix product adds to, which should stay in the cache
_FEWEST_TIMES = 16  # in a slab: a thinner matrix product is slow
_TRIAL_SEED = 3  # a vector that had no part in finding the interval


class Guard(NamedTuple):
    products: Int[Array, ""]  # per column
    squares: Float[Array, "norms columns"]  # the largest ‖Tₖ(Y)b‖²/‖b‖² seen, in each of `_squared_norms`

    @classmethod
    def unrun(cls, op: Linear, columns: int) -> "Guard":
        return cls(constant(0, np.int32), constant(0, op.real_dtype, (1 + (op.weights is not None), columns)))

    @property
    def holds(self) -> Array:
        """In the norm of the mass, where a self-adjoint operator cannot grow."""
        return self.squares[0] <= MAX_GROWTH**2

    @property
    def plain_square(self) -> Float[Array, " columns"]:
        """In the 2-norm, where light masses count in full."""
        return self.squares[-1]


def _squared_norms(op: Linear, x: Block) -> Array:
    squares = squared(x)
    return shards.summed(jnp.stack([squares] if op.weights is None else [op.inner_terms(x, x), squares]).sum(axis=-1))


class _Sweep(NamedTuple):
    vectors: Pair
    guard: Guard


class _Stepping(NamedTuple):
    vectors: Pair
    gain: Array  # of the next step. Carried, it leaves the steps alike, so that they share compiled code
    sums: Any  # the outputs, or the vectors that will be added to them


def run(
    settings: Settings, op: Linear, columns: Scaled, expansion: Expansion, first: Array | None, t_order: int, order: int
) -> tuple[Scaled, Guard]:
    """It stops once the guard has failed for every column. `first` is as for `Table.at`."""
    zeros, sweep, weights, exponent = _start(settings, t_order, op, columns, expansion)

    def with_next_table(loop: tuple[Array, Outputs, _Sweep]) -> tuple[Array, Outputs, _Sweep]:
        _, outputs, sweep = loop
        table = Table.at(settings, expansion, sweep.guard.products, outputs.shape, first)
        return _through_table(order, outputs, op, table, weights, sweep)

    _, outputs, sweep = repeat(lambda loop: loop[0], with_next_table, (constant(True, bool), zeros, sweep))
    return Scaled(outputs, exponent), sweep.guard


@stage(static_argnums=(0, 1))
def _start(
    settings: Settings, t_order: int, op: Linear, columns: Scaled, expansion: Expansion
) -> tuple[Outputs, _Sweep, Array, Array]:
    """Also return 1/‖b‖² for the guard, and the outputs' exponents."""
    B, squares = columns.mantissa, _squared_norms(op, columns.mantissa)
    sweep = _Sweep(Pair(B, jnp.zeros_like(B)), Guard.unrun(op, len(B)))
    exponents = expansion.exponents[:, None] + settings.for_each_time(columns.exponent, len(expansion.t))
    return (
        blank_outputs(settings, expansion.t, op, B, t_order),
        sweep,
        1 / jnp.where(squares > 0, squares, 1),
        exponents,
    )


@stage(static_argnums=0, donate_argnums=1)
def _through_table(
    order: int, outputs: Outputs, op: Linear, table: Table, weights: Array, sweep: _Sweep
) -> tuple[Array, Outputs, _Sweep]:
    """First say whether the sweep goes on."""
    recurrence = recurrence_for(table.settings.function, table.expansion)
    add = _add_at_each_step if table.outputs <= FEW_OUTPUTS else _add_in_the_end

    def is_short_of(end: Array, sweep: _Sweep) -> Array:
        return (sweep.guard.products < end) & sweep.guard.holds.any()

    def next_block(loop: tuple[Outputs, _Sweep]) -> tuple[Outputs, _Sweep]:
        outputs, (vectors, guard) = loop
        terms = Terms(table, guard.products)
        vectors, _, outputs = add(
            recurrence, op, terms, _Stepping(vectors, recurrence.gain(terms.k + 1), outputs), order
        )
        squares = jnp.maximum(guard.squares, _squared_norms(op, vectors.T) * weights)
        return outputs, _Sweep(vectors, Guard(terms.k + terms.length, squares))

    outputs, sweep = lax.while_loop(lambda loop: is_short_of(table.end, loop[1]), next_block, (outputs, sweep))
    return is_short_of(table.expansion.degree, sweep), outputs, sweep


def _add_at_each_step(recurrence: Recurrence, op: Linear, terms: Terms, first: _Stepping, order: int) -> _Stepping:
    c, by_group = terms.coefficients(0, terms.table.times), terms.table.settings.by_group

    def term(j: Array | int, vectors: Pair) -> Outputs:
        weights = lax.dynamic_index_in_dim(c, j, 4, allow_negative_indices=False)[..., None]
        return (weights * by_group(op.observe(vectors.T))[:, None, None, None]).reshape(first.sums.shape)

    def step(j: Array, before: _Stepping) -> _Stepping:
        vectors = recurrence.step(op.apply, before.gain, before.vectors)
        return _Stepping(vectors, recurrence.full_gain, before.sums + term(j, vectors))

    in_fours = op.is_midsize_stencil and not order  # with tangents of A, XLA may repeat unrolled products
    start = first._replace(sums=first.sums + term(0, first.vectors))
    return over_steps(terms.length, step, start, terms.table.width, in_fours)


def _add_in_the_end(recurrence: Recurrence, op: Linear, terms: Terms, first: _Stepping, order: int) -> _Stepping:
    def add_slab(time: Array | int, c: Array, outputs: Outputs) -> Outputs:
        more = contract_by_group("gtrfj,jgcn->gtrfcn", c, kept.reshape(len(kept), len(c), *outputs.shape[-2:]))
        return settings.added_to_slab(outputs, time, more)

    settings = terms.table.settings
    vectors, kept = kept_vectors(recurrence, op, first.vectors, first.gain, terms.length, terms.table.width)
    slab = max(_SLAB_ENTRIES // (settings.groups * math.prod(first.sums.shape[1:])), _FEWEST_TIMES)
    return _Stepping(vectors, recurrence.full_gain, over_slabs(terms, slab, add_slab, first.sums))


def kept_vectors(
    recurrence: Recurrence, op: Linear, first: Pair, gain: Array, steps: Array, most: int
) -> tuple[Pair, Inexact[Array, "most+1 columns observed"]]:
    """Take so many steps, the first with that gain. Keep what is observed of the first vector and of each new one."""

    def step(j: Array, before: _Stepping) -> _Stepping:
        vectors = recurrence.step(op.apply, before.gain, before.vectors)
        kept = lax.dynamic_update_index_in_dim(before.sums, op.observe(vectors.T), j, 0)
        return _Stepping(vectors, recurrence.full_gain, kept)

    observed = op.observe(first.T)
    start = _Stepping(first, gain, jnp.broadcast_to(observed, (most + 1, *observed.shape)))
    last = over_steps(steps, step, start, most)
    return last.vectors, last.sums


def last_vectors(recurrence: Recurrence, op: Linear, B: Block) -> Pair:
    def step(_: Array, before: _Stepping) -> _Stepping:
        return _Stepping(recurrence.step(op.apply, before.gain, before.vectors), recurrence.full_gain, None)

    first = _Stepping(Pair(B, jnp.zeros_like(B)), recurrence.full_gain / 2, None)
    return over_steps(recurrence.expansion.degree, step, first).vectors


@stage(static_argnums=0)
def trial(function: Function, op: Linear, expansion: Expansion) -> Guard:
    """Test the interval on a vector without structure, as a derivative's vectors would."""
    x = op.probe(_TRIAL_SEED)
    last = last_vectors(recurrence_for(function, expansion), op, x)
    return Guard(expansion.degree, _squared_norms(op, last.T) / _squared_norms(op, x))
