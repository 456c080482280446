"""The loop of the paper's Algorithm, each round of which applies one series; and that loop in reverse."""

import abc
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Product, add
from jfunmv._core.fusion import computed_once
from jfunmv._core.scaling import Gradient, Scaled, is_hopeless, ldexp, normalised
from jfunmv._kernels.march.checkpoints import reverse_loop
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.series import Progress, Series
from jfunmv._operators.linear import Varied

State = TypeVar("State")


class Rounds(abc.ABC, Generic[State]):
    """In round k `series(k)` is applied to `source(k, state)`, and `update` takes in the sum V.

    Both V and the new state are too small by 2^`gain(k)`. All but the series is linear in the state and
    free of A, so JAX can transpose it.
    """

    count: Int[Array, ""]

    @abc.abstractmethod
    def start(self, B: Block) -> State: ...

    @abc.abstractmethod
    def source(self, k: Array, state: State) -> Block: ...

    @abc.abstractmethod
    def series(self, k: Array) -> Series: ...

    @abc.abstractmethod
    def gain(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def update(self, k: Array, state: State, V: Block) -> State: ...

    @abc.abstractmethod
    def finish(self, state: State) -> Array:
        """Return the outputs, stacked."""


class Position(NamedTuple):
    state: Scaled
    progress: Progress

    def goes_on(self, any_size: bool) -> Bool[Array, ""]:
        """Whether some column may yet be finite. A derivative in A or a normalized output may be of `any_size`."""
        return (self.progress.alive & (~is_hopeless(self.state) | any_size)).any()


def _first(rounds: Rounds, B: Scaled) -> Position:
    return Position(Scaled(rounds.start(B.mantissa), B.exponent), Progress.start(len(B.mantissa)))


def _advance(rounds: Rounds, product: Product, k: Array, position: Position) -> Position:
    state, exponent = position.state
    V, progress, _ = series.evaluate(rounds.series(k), product, rounds.source(k, state), position.progress)
    return Position(normalised(rounds.update(k, state, V), exponent + rounds.gain(k).ravel()), progress)


def run(rounds: Rounds, product: Product, B: Scaled, any_size: bool) -> tuple[Scaled, Progress]:
    def goes_on(loop: tuple[Array, Position]) -> Array:
        k, position = loop
        return (k < rounds.count) & position.goes_on(any_size)

    def next_round(loop: tuple[Array, Position]) -> tuple[Array, Position]:
        k, position = loop
        return k + 1, _advance(rounds, product, k, position)

    _, (state, progress) = lax.while_loop(goes_on, next_round, (jnp.int32(0), _first(rounds, B)))
    return Scaled(rounds.finish(state.mantissa), state.exponent), progress


class _Cotangents(NamedTuple):
    state: Scaled
    gradient: Gradient
    progress: Progress


def reverse(
    rounds: Rounds, forward: Rounds, varied: Varied, product: Product, transposed: Product, B: Scaled, given: Scaled
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `forward` recomputes the states."""
    example = rounds.start(B.mantissa)

    def retreat(k: Array, before: Scaled | None, bars: _Cotangents) -> _Cotangents:
        update = jax.linear_transpose(functools.partial(rounds.update, k), example, B.mantissa)
        (state_bar, V_bar), step = update(bars.state.mantissa), rounds.series(k)
        exponent, gradient, progress = bars.state.exponent + rounds.gain(k).ravel(), bars.gradient, bars.progress
        if before is None:  # a polynomial in A transposes to the same polynomial in Aᵀ
            x_bar, progress, _ = series.evaluate(step, transposed, V_bar, progress)
        else:
            source = before._replace(mantissa=rounds.source(k, before.mantissa))
            gradient, x = gradient.making_room(source, exponent)
            terms = series.evaluate(step, product, x, progress, keep_terms=True).terms
            assert terms is not None

            def pull_back(j: Array, y_bar: Block) -> tuple[list[Array], Block]:
                return varied.cotangent(computed_once(lambda _: terms[j], y_bar), y_bar), computed_once(
                    transposed, y_bar
                )

            x_bar, parts = series.reverse(step, lambda j: step.weights[j] * V_bar, pull_back, gradient.parts)
            gradient = gradient._replace(parts=parts)
        (from_source,) = jax.linear_transpose(functools.partial(rounds.source, k), example)(x_bar)
        return _Cotangents(normalised(add(state_bar, from_source), exponent), gradient, progress)

    (last_bar,) = jax.linear_transpose(rounds.finish, example)(given.mantissa)
    bars = _Cotangents(
        Scaled(last_bar, given.exponent), Gradient.zero(varied.parameters), Progress.start(len(given.exponent))
    )
    if varied.parameters:
        bars = _retreat_over_states(forward, product, B, retreat, bars)
    else:
        bars = lax.fori_loop(
            jnp.int32(0), rounds.count, lambda i, bars: retreat(rounds.count - 1 - i, None, bars), bars
        )
    (B_bar,) = jax.vjp(rounds.start, B.mantissa)[1](bars.state.mantissa)
    return bars.gradient.unscaled(), ldexp(B_bar, bars.state.exponent[:, None])


def _retreat_over_states(
    rounds: Rounds, product: Product, B: Scaled, retreat: Callable[..., _Cotangents], bars: _Cotangents
) -> _Cotangents:
    first = _first(rounds, B)
    # Only a series that may stop early learns from the one before, so only then do checkpoints hold the progress.
    learns = rounds.series(jnp.int32(0)).tol is not None

    def advance(k: Array, kept: tuple[Scaled, Progress | None]) -> tuple[Scaled, Progress | None]:
        state, progress = _advance(rounds, product, k, Position(kept[0], kept[1] or first.progress))
        return state, progress if learns else None

    start = first.state, first.progress if learns else None
    return reverse_loop(advance, lambda k, kept, bars: retreat(k, kept[0], bars), rounds.count, start, bars)
