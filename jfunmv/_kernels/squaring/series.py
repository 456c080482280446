"""Power series over one step h, in Y = hA, or h²A for a function of √A.

They give the parts of the function's flow, with time counted in units of so many steps: at the time r, a part with
k integrals is rᵏ times its series.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jfunmv._core.arrays import Block, contract, matmul, powers, total, with_t_derivatives
from jfunmv._core.scaling import exponent_of, power_of_two
from jfunmv._functions.base import Flow, Function, Output
from jfunmv._kernels.limit import reach_of_series
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.squaring.scale import Scale, Square

Blocks = Inexact[Array, "sources*n parts*n"]
Terms = Inexact[Array, "terms columns n"]

DEGREE, _BLOCK = 8, 4  # in X²
# Terms reach e^θ times the result. Below 1 they also keep the sign of every entry of a Markov chain's exponential.
_LONGEST_SWING, _LONGEST_DECAY = 3.0, 0.9


def flow_of(function: Function) -> Flow:
    assert function.flow is not None
    return function.flow


def longest_step(settings: Settings) -> float:
    """θ, the most that |h|·α may be."""
    rounding_allows = _LONGEST_SWING if settings.function.growth.two_sided else _LONGEST_DECAY
    return min(reach_of_series(DEGREE, settings.tol), rounding_allows)


def steps_to(settings: Settings, scale: Scale, reach: Float[Array, ""]) -> Float[Array, ""]:
    """The least power of two that does, for |t| = `reach`."""
    least = reach * scale.alpha / longest_step(settings)
    return power_of_two(jnp.where(least > 1, exponent_of(least) + 1, 0), least.dtype)


def _blocks(function: Function, order: int) -> int:
    """A decay takes one more, for the tiny entries of a Markov chain that only a high power reaches.

    So does each derivative in A: it splits a power in two, and α need not bound the low powers of either.
    """
    return DEGREE // _BLOCK + order + (not function.growth.two_sided)


def degree(function: Function) -> int:
    """Return the degree in X² of the series for a value."""
    return _BLOCK * _blocks(function, 0)


def _term_count(function: Function, degree: int) -> int:
    return function.stride * (degree + 1)


def whole_step(function: Function, Y: Square, unit: Array | int, order: int) -> Blocks:
    """Return the propagator of one step, less the identity, by Paterson and Stockmeyer's method in X²."""
    flow, blocks, identity = flow_of(function), _blocks(function, order), jnp.eye(len(Y), dtype=Y.dtype)
    Z = [Y if function.root else matmul(Y, Y)]
    while len(Z) < _BLOCK:
        Z.append(matmul(Z[-1], Z[0]))

    def polynomial(c: list[float]) -> Square:
        sums = [total(map(jnp.multiply, c[1 + _BLOCK * i :], Z)) for i in range(blocks)]
        result = functools.reduce(lambda higher, lower: lower + matmul(Z[-1], higher), reversed(sums))
        return result + c[0] * identity if c[0] else result

    @functools.cache
    def series(part: Output) -> Square:
        (c,) = function.maclaurin(_term_count(function, _BLOCK * blocks), [part])
        c[0] -= part == flow.parts[0]
        even, odd = (c, c[:0]) if function.root else (c[::2], c[1::2])
        halves = [polynomial(even.tolist())] if even.any() else []
        return total([*halves, matmul(Y, polynomial(odd.tolist()))] if odd.any() else halves)

    def in_units(block: Square, source: Output, part: Output) -> Square:
        return block if isinstance(unit, int) else block * (1 / unit) ** max(part.integrals - source.integrals, 0)

    rows = zip(flow.parts, flow.propagator(lambda y: matmul(y, Y), series, identity), strict=False)
    return jnp.block(
        [[in_units(x, source, part) for x, part in zip(row, flow.parts, strict=True)] for source, row in rows]
    )


def terms_of(function: Function, Y: Square, B: Block, t_order: int, order: int) -> Terms:
    """B, YB, Y²B, …, which all the times share."""
    count = _term_count(function, _BLOCK * _blocks(function, order) + (t_order + 1) // 2)
    return lax.scan(lambda x, _: (matmul(x, Y), x), B, length=count)[1]


def reverse_terms(Y: Square, terms: Terms, terms_bar: Terms) -> tuple[Square, Block]:
    """Return the cotangents of Y and of B."""

    def retreat(later: Block, own: Block) -> tuple[Block, Block]:
        return own + contract("cj,ij->ci", later, Y), later

    B_bar, products_bar = lax.scan(retreat, jnp.zeros_like(terms_bar[0]), terms_bar, reverse=True)
    return matmul(terms.reshape(-1, len(Y)).T, products_bar.reshape(-1, len(Y))), B_bar


def weights_at(
    function: Function,
    r: Inexact[Array, " times"],
    as_parts: Bool[Array, " times"],
    unit: Array | int,
    terms: int,
    t_order: int,
) -> Inexact[Array, "times t_orders parts terms"]:
    """Return the terms' weights at a fraction r of a step: for the parts, in that unit, or else for their series."""
    parts = flow_of(function).parts
    integrals = np.array([part.integrals for part in parts])
    coefficients = jnp.asarray(function.maclaurin(terms, parts), r.real.dtype)

    def weights(r: Array) -> Array:
        factors = jnp.where(as_parts[:, None], powers(r / unit, integrals), 1)
        return factors[..., None] * coefficients * powers(r, function.exponents(terms))[:, None]

    return with_t_derivatives(weights, r, t_order)
