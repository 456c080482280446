"""One truncated Taylor series in an operator, and its reverse.

This is the paper's Code Fragment 2.1, and lines 24 to 36 of its Algorithm. Its B is the term, and its V
the total. The signs, γ and Code Fragment 4.1's Z are all in the weights of the plain terms (hX)ⁱ/i!.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Product, add, norm1, select
from jfunmv._core.fusion import computed_once
from jfunmv._core.loops import by_platform, one_block, over_range, repeated
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.schedule import SPARE_TERMS, Schedule
from jfunmv._kernels.taylor.theta import m_max, thetas_for

# How far the last term may exceed its planned bound θₘ²ᵐ/(2m)! before the plan is doubted.
_LAST_TERM_SLACK = 30
_DEGREES_IN_BLOCK = 6


class Series(NamedTuple):
    """Σⱼ weights[j]·wⱼ, where w₀ = x and wⱼ = scales[j]·G·wⱼ₋₁.

    Scales and weights may have further axes, to differ from column to column. A degree counts even
    powers, as the paper's m does: each takes `stride` applications of G.
    """

    scales: Inexact[Array, " terms"]
    weights: Inexact[Array, " terms"]
    stride: int
    degree: Int[Array, ""]
    # With these the series stops early if it can, and runs on if it must. Without, `degree` is exact.
    tol: float | None = None
    last_term: Array | float = 0.0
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
    """The most terms of any series, with `extra` degrees beyond the value's; and a place for one that is discarded."""
    return stride * (m_max(settings) + 1 + SPARE_TERMS + extra) + 2


def planned_series(
    settings: Settings, norms: Norms, schedule: Schedule, scales: Array, weights: Array, stride: int, order: int
) -> Series:
    """Fit a series to its schedule, for the value (order 0) or a derivative in A of that order.

    A small term says nothing of its derivative, so derivatives do not stop early. Each one also
    splits Aʲ in two, and α_p need not bound the first p − 1 powers of either part.
    """
    if order:
        return Series(scales, weights, stride, schedule.degree + norms.overrun + order * schedule.p)
    m = np.arange(1, m_max(settings) + 1)
    log_bounds = 2 * m * np.log(thetas_for(settings)) - scipy.special.gammaln(2 * m + 1)
    last_term = jnp.asarray(np.exp(log_bounds + math.log(_LAST_TERM_SLACK)), norms.alpha.dtype)[schedule.degree - 1]
    return Series(scales, weights, stride, schedule.degree, settings.tol, last_term)


def of_powers(settings: Settings, norms: Norms, schedule: Schedule, h: Array, order: int) -> Series:
    """The terms (hX)ⁱ/i!, for every i that is a whole power of A, with weights of 1. h is a scalar or (columns, 1)."""
    stride = settings.function.stride
    j = np.maximum(np.arange(term_count(settings, stride, order * len(norms.alpha))), 1).reshape(-1, *[1] * h.ndim)
    # Lines 27 to 30. For σ = 1 each of the two products takes its own share of h²/(βγ).
    scales = (
        h * h / jnp.asarray(2 * j * (2 * j - 1), h.dtype) if settings.function.root else h / jnp.asarray(j, h.dtype)
    )
    return planned_series(settings, norms, schedule, scales, jnp.ones(j.shape, scales.dtype), stride, order)


class Sum(NamedTuple):
    total: Array
    progress: Progress
    terms: Array | None  # the wⱼ, if asked for. Those past the last are junk


class _Partial(NamedTuple):
    term: Array
    total: Array
    terms: Array | None


class _Checked(NamedTuple):
    length: Int[Array, ""]
    next_check: Int[Array, ""]
    last: Array  # the size of the last term: the paper's c₁
    done: Bool[Array, " columns"]
    partial: _Partial


def evaluate(series: Series, apply: Product, x: Array, progress: Progress, *, keep_terms: bool = False) -> Sum:
    @jax.jit
    def extend(k: Array, partial: _Partial) -> _Partial:
        term, total, terms = partial
        for offset in range(1, series.stride + 1):
            j = series.stride * k + offset
            term = computed_once(lambda w, j=j: series.scales[j] * apply(w), term)  # type: ignore[misc]
            total = total + series.weights[j] * term  # line 32
            terms = None if terms is None else lax.dynamic_update_index_in_dim(terms, term, j, 0)
        return _Partial(term, total, terms)

    first = _Partial(
        x, series.weights[0] * x, jnp.broadcast_to(x, (len(series.scales), *x.shape)) if keep_terms else None
    )
    if series.tol is None:
        whole = over_range(jnp.int32(0), series.degree, extend, first, [_DEGREES_IN_BLOCK])
        progress = progress._replace(length=series.degree, total_length=progress.total_length + series.degree)
        return Sum(whole.total, progress, whole.terms)

    tol, size = series.tol, _over_parts(norm1(x), jnp.sum)

    def unfinished(checked: _Checked) -> Array:
        return ~checked.done.all() & (checked.length < series.degree + SPARE_TERMS)

    @jax.jit
    def check(before: _Checked, partial: _Partial) -> _Checked:
        length = before.next_check
        weights = lax.dynamic_slice_in_dim(series.weights, series.stride * (length - 1) + 1, series.stride)
        term_size = _over_parts(norm1(partial.term), jnp.sum)
        # A maximum may pass over NaN, which the sum shows. Such a column ends at once, and holds no other back.
        weight = jnp.abs(weights).max(axis=0).ravel()
        last = jnp.where(term_size < jnp.inf, weight * shards.greatest(jnp.abs(partial.term).max(axis=-1)), jnp.nan)
        whole = shards.greatest(jnp.abs(partial.total + series.omitted * x).max(axis=-1))
        negligible = _over_parts(~(before.last + last > tol * whole), jnp.all)  # line 34, for each column alone
        as_planned = ~(term_size > series.last_term * size)
        return _Checked(length, length + 1, last, negligible | (as_planned & (length >= series.degree)), partial)

    first_check, unknown = jnp.clip(progress.first_check, 1, series.degree), jnp.full(x.shape[:-1], jnp.inf, size.dtype)
    start = _Checked(jnp.int32(0), first_check, unknown, jnp.zeros_like(progress.converged), first)

    def to_next_check(before: _Checked) -> _Checked:
        return check(before, lax.fori_loop(before.length, before.next_check, extend, before.partial))

    def on_cpu() -> tuple[_Checked, Array]:
        checked = lax.while_loop(unfinished, to_next_check, start)
        return checked, checked.length

    def on_accelerator() -> tuple[_Checked, Array]:
        lengths = range(2, len(series.scales) // series.stride - SPARE_TERMS - 2, 2)
        ahead, partial = one_block(first_check - 1, extend, first, lengths)
        return _check_in_blocks(
            unfinished,
            lambda before: check(before, extend(before.length, before.partial)),
            start._replace(length=ahead, next_check=ahead + 1, partial=partial),
        )

    (length, _, last, done, whole), made = by_platform(on_cpu, on_accelerator)
    # A norm costs as much as a stencil's product, so checks begin near where the last series ended,
    # unless that one was the first or might have ended sooner.
    settled = (progress.length > 0) & (length > first_check + 1)
    progress = Progress(
        length,
        jnp.where(settled, length - 2, length // 2),
        progress.total_length + made,
        jnp.maximum(progress.overrun, length - series.degree),
        progress.converged & done,
        jnp.isfinite(_over_parts(last, jnp.sum)),
    )
    return Sum(whole.total, progress, whole.terms)


def _check_in_blocks(
    unfinished: Callable[[_Checked], Array], step: Callable[[_Checked], _Checked], start: _Checked
) -> tuple[_Checked, Int[Array, ""]]:
    """Also return the length that was computed. The last block may go beyond the series, but not beyond its price."""

    def step_if_unfinished(loop: tuple[_Checked, Array]) -> tuple[_Checked, Array]:
        (before, made), after = loop, step(loop[0])
        # The kept terms stay as they are, for to choose between two would copy them all.
        bare = (checked._replace(partial=checked.partial._replace(terms=None)) for checked in (after, before))
        chosen = select(unfinished(before), *bare)
        return chosen._replace(partial=chosen.partial._replace(terms=after.partial.terms)), made + 1

    block = repeated(1 + SPARE_TERMS, jax.jit(step_if_unfinished))
    return lax.while_loop(lambda loop: unfinished(loop[0]), block, block((start, start.length)))


def _over_parts(per_part: Array, reduce: Callable[..., Array]) -> Array:
    """Reduce over the leading axes of a state that has several parts per column."""
    return reduce(per_part, axis=tuple(range(per_part.ndim - 1)))


def reverse(
    series: Series,
    term_cotangent: Callable[[Array], Array],
    pull_back: Callable[[Array, Array], tuple[list[Array], Array]],
    gradient: list[Array],
) -> tuple[Array, list[Array]]:
    """Horner's rule in Gᵀ. Return the cotangent of x, and `gradient` plus that of G's parameters.

    `pull_back(j, ȳ)` reverses the product y = G·wⱼ.
    """
    last = series.stride * series.degree

    def retreat(k: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        cotangent, gradient = state
        for offset in range(series.stride):
            j = last - series.stride * k - offset
            increment, pulled = pull_back(j - 1, series.scales[j] * cotangent)
            cotangent, gradient = term_cotangent(j - 1) + pulled, add(gradient, increment)
        return cotangent, gradient

    return lax.fori_loop(jnp.int32(0), series.degree, retreat, (term_cotangent(last), gradient))
