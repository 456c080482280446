"""One truncated Taylor series in an operator, and its reverse. Both Taylor kernels step with it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core.arrays import Product, add, computed_once, norm1, peak_size
from jfunmv._core.settings import Settings
from jfunmv._planning.norms import Norms
from jfunmv._planning.schedule import SPARE_TERMS, Schedule
from jfunmv._planning.theta import thetas

# How far the last term may exceed its planned bound θₘ²ᵐ/(2m)! before the plan is doubted.
_LAST_TERM_SLACK = 30


class Series(NamedTuple):
    """Σⱼ weights[j]·wⱼ, where w₀ = x and wⱼ = scales[j]·G·wⱼ₋₁.

    A degree counts even powers, as the paper's m does: each takes `stride` applications of G.
    """

    scales: Inexact[Array, " terms"]
    weights: Inexact[Array, " terms"]
    stride: int
    degree: Int[Array, ""]
    # With these the series stops early if it can, and runs on if it must. Without, `degree` is exact.
    tol: float | None
    last_term: Array
    omitted: Array | int = 0  # 1 if the weights leave x out of the function, whose size judges the terms


class Progress(NamedTuple):
    """What a run of series has found out so far."""

    length: Int[Array, ""]  # of the last series
    first_check: Int[Array, ""]  # of the next
    total_length: Int[Array, ""]
    overrun: Int[Array, ""]
    converged: Bool[Array, " columns"]
    alive: Bool[Array, " columns"]  # still finite

    @classmethod
    def start(cls, columns: int) -> "Progress":
        return cls(jnp.int32(0), jnp.int32(1), jnp.int32(0), jnp.int32(0), *[jnp.ones(columns, bool)] * 2)


def term_count(settings: Settings, stride: int, extra: int) -> int:
    """The most terms of any series, with `extra` degrees beyond the value's."""
    return stride * (settings.m_max + 1 + SPARE_TERMS + extra) + 1


def planned_series(
    settings: Settings, norms: Norms, schedule: Schedule, scales: Array, weights: Array, stride: int, order: int
) -> Series:
    """Fit a series to its schedule, for the value (order 0) or a derivative in A of that order.

    A small term says nothing of its derivative, so derivatives do not stop early. Each one also
    splits Aʲ in two, and α_p need not bound the first p − 1 powers of either part.
    """
    m = np.arange(1, settings.m_max + 1)
    log_bounds = 2 * m * np.log(thetas(settings.tol, settings.m_max)) - scipy.special.gammaln(2 * m + 1)
    last_term = jnp.asarray(np.exp(log_bounds + math.log(_LAST_TERM_SLACK)), norms.alpha.dtype)[schedule.degree - 1]
    if order:
        return Series(scales, weights, stride, schedule.degree + norms.overrun + order * schedule.p, None, last_term)
    return Series(scales, weights, stride, schedule.degree, settings.tol, last_term)


def evaluate(
    series: Series, apply: Product, x: Array, progress: Progress, *, keep_terms: bool = False
) -> tuple[Array, Progress, Array | None]:
    """Return the sum, the progress, and if asked the terms wⱼ, of which those past the last are junk."""

    def extend(k: Array, state: tuple[Array, Array, Array | None]) -> tuple[Array, Array, Array | None]:
        term, total, terms = state
        for offset in range(1, series.stride + 1):
            j = series.stride * k + offset
            term = computed_once(lambda w, j=j: series.scales[j] * apply(w), term)  # type: ignore[misc]
            total = total + series.weights[j] * term
            terms = None if terms is None else lax.dynamic_update_index_in_dim(terms, term, j, 0)
        return term, total, terms

    terms = jnp.broadcast_to(x, (len(series.scales), *x.shape)) if keep_terms else None
    state = (x, series.weights[0] * x, terms)
    if series.tol is None:
        state = lax.fori_loop(jnp.int32(0), series.degree, extend, state)
        return state[1], progress._replace(length=series.degree), state[2]

    tol, size = series.tol, _over_parts(norm1(x), jnp.sum)

    def unfinished(carry: tuple) -> Array:
        length, _, _, done, _ = carry
        return ~done.all() & (length < series.degree + SPARE_TERMS)

    def extend_and_check(carry: tuple) -> tuple:
        length, until, previous, _, state = carry
        state = lax.fori_loop(length, until, extend, state)
        term, total, _ = state
        weights = lax.dynamic_slice_in_dim(series.weights, series.stride * (until - 1) + 1, series.stride)
        last = jnp.abs(weights).max() * peak_size(term)
        # The paper's test, for each column alone. A column that is not finite holds no other back.
        negligible = _over_parts(~(previous + last > tol * peak_size(total + series.omitted * x)), jnp.all)
        as_planned = ~(_over_parts(norm1(term), jnp.sum) > series.last_term * size)
        return until, until + 1, last, negligible | (as_planned & (until >= series.degree)), state

    first_check = jnp.clip(progress.first_check, 1, series.degree)
    start = (
        jnp.int32(0),
        first_check,
        jnp.full(x.shape[:-1], jnp.inf, size.dtype),
        jnp.zeros_like(progress.converged),
        state,
    )
    length, _, last, done, (_, total, terms) = lax.while_loop(unfinished, extend_and_check, start)
    # A norm costs as much as a stencil's product, so checks begin near where the last series ended,
    # unless that one was the first or might have ended sooner.
    settled = (progress.length > 0) & (length > first_check + 1)
    progress = Progress(
        length,
        jnp.where(settled, length - 2, length // 2),
        progress.total_length + length,
        jnp.maximum(progress.overrun, length - series.degree),
        progress.converged & done,
        jnp.isfinite(_over_parts(last, jnp.sum)),
    )
    return total, progress, terms


def _over_parts(per_part: Array, reduce: Callable[..., Array]) -> Array:
    """Reduce over the leading axes of a state that has several parts per column."""
    return reduce(per_part, axis=tuple(range(per_part.ndim - 1)))


def reverse(
    series: Series,
    length: Array,
    term_cotangent: Callable[[Array], Array],
    pull_back: Callable[[Array, Array], tuple[list[Array], Array]],
    gradient: list[Array],
) -> tuple[Array, list[Array]]:
    """Horner's rule in Gᵀ. Return the cotangent of x, and `gradient` plus that of G's parameters.

    `pull_back(j, ȳ)` reverses the product y = G·wⱼ.
    """
    last = series.stride * length

    def retreat(k: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        cotangent, gradient = state
        for offset in range(series.stride):
            j = last - series.stride * k - offset
            increment, pulled = pull_back(j - 1, series.scales[j] * cotangent)
            cotangent, gradient = term_cotangent(j - 1) + pulled, add(gradient, increment)
        return cotangent, gradient

    return lax.fori_loop(jnp.int32(0), length, retreat, (term_cotangent(last), gradient))
