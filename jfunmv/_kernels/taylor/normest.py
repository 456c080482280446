"""Estimate ‖Aᵏ‖₁ from products with A and Aᵀ.

This is the algorithm of Higham and Tisseur (SIAM J. Matrix Anal. Appl. 21(4), 2000) with one
column, as the paper uses it. The estimate is a lower bound, and is rarely below a third of the norm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import MAX_COUNT, Product, norm1
from jfunmv._core.loops import spare_steps, when, while_left

_MAX_ROUNDS = 5
_PRODUCTS_IN_BLOCK = 6
_LEAST_GAIN = 1e-2  # in the logarithm. Only a k-th root of the estimate is used.


class _Search(NamedTuple):
    rounds: Int[Array, ""]
    done: Bool[Array, ""]
    x: Inexact[Array, "1 n"]  # the next vector for Aᵏ, or the signs of its image
    log_norm: Float[Array, ""]
    products: Int[Array, ""]


def log_norm_of_power(
    apply: Product, transposed: Product, power: Int[Array, ""], start: Inexact[Array, "1 n"], exact: Bool[Array, ""]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Return the estimate's logarithm, and the number of products that it took.

    `exact` says that A's entries have one sign, so that one pass of ones gives the norm.
    """

    index = shards.in_whole(lax.iota(jnp.int32, start.size), start.size)

    def measure(search: _Search) -> _Search:
        image, log_norm = normalised_power(apply, search.x, power)
        return search._replace(
            x=jnp.where(image == 0, jnp.sign(start), jnp.sign(image)),
            log_norm=jnp.maximum(log_norm, search.log_norm),
            products=search.products + power,
        )

    def climb(search: _Search) -> _Search:
        search = when(~exact, measure, search)
        # The gradient of ‖Aᵏx‖₁ points to the column that promises most.
        gradient, log_scale = normalised_power(transposed, search.x.conj(), power)
        promise = jnp.abs(gradient[0])
        most = shards.greatest(promise.max())
        column = shards.least(jnp.where(promise == most, index, MAX_COUNT).min())  # argmax would gather across devices
        log_norm = log_scale + jnp.log(most)
        stalled = (search.rounds > 0) & ~(log_norm > search.log_norm + _LEAST_GAIN)
        return _Search(
            search.rounds + 1,
            exact | stalled | (search.rounds + 1 >= _MAX_ROUNDS),
            (index == column).astype(start.dtype)[None],
            jnp.maximum(log_norm, search.log_norm),
            search.products + power,
        )

    zero, x = jnp.int32(0), jnp.where(exact, 1, start / norm1(start[0]))
    first = _Search(zero, jnp.bool(False), x, jnp.full((), -jnp.inf, start.real.dtype), zero)
    last = lax.while_loop(lambda search: ~search.done, climb, first)
    return last.log_norm, last.products


def normalised_power(apply: Product, x: Array, power: Array) -> tuple[Array, Array]:
    """Return Aᵏx as a vector of unit 1-norm and the logarithm of its scale, which cannot overflow."""

    def multiply(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, x, log_scale = state
        y = apply(x)
        size = norm1(y[0])
        return left - 1, y * (1 / jnp.where(size > 0, size, 1)), log_scale + jnp.log(size)

    start = power, x, jnp.zeros((), x.real.dtype)
    _, image, log_scale = while_left(lambda state: state[0], multiply, start, [_PRODUCTS_IN_BLOCK])
    return image, log_scale


def discarded_products(power: Int[Array, ""]) -> Int[Array, ""]:
    """Those that `normalised_power` makes on an accelerator, to fill its last block."""
    return spare_steps(power, _PRODUCTS_IN_BLOCK)
