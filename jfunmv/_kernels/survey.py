"""A first look at an operator: whether it can be used, and what is known of it almost for free."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Product, agree, all_finite, is_complex, narrow, norm1, probe, total, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.scaling import NOTHING, max_exponent, peak_exponent, power_of_two
from jfunmv._functions.base import Function
from jfunmv._operators.callables import Program
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.observers import Entries, Observer, Sensors
from jfunmv._operators.spectral import Spectral

SELF_ADJOINT_PRODUCTS = 2
_COARSE_SUM = 1e-2  # a callable may round its sums to half precision
_REORDERED = 2 / 3  # the share of the digits that a sum keeps when its terms come in another order
_ABOVE_NOISE = 8  # standard deviations


class Survey(NamedTuple):
    code: Int[Array, ""]
    products: Any
    discs: Float[Array, " 2"]  # how far Gershgorin's discs reach below 0 and above it; ∞ for a callable
    size: Float[Array, ""]  # about ‖A‖, or more
    shift: Inexact[Array, ""]  # the paper's μ


def survey(function: Function, op: Linear, size: Int[Array, ""]) -> Survey:
    """The vectors that the user has for the operator are of size 2^size."""
    lumped = op.lumped()
    if lumped.matrix is not None:
        seen = _survey_matrix(lumped, lumped.matrix)
    elif op.factors is not None and op.inverse_mass is None:
        seen = _survey_factors(function, op.factors, size)
    elif op.spectral is not None and op.inverse_mass is None:
        seen = _survey_eigenvalues(op.spectral)
    else:
        seen = _survey_callable(function, lumped, size)
    shift = seen.shift if op.hints.trace is None else op.hints.trace / op.whole_size
    code = jnp.asarray(op.code_of_mass(otherwise=seen.code))
    if op.coupling is not None:
        seen = seen._replace(discs=(seen.discs[:, None] / op.coupling.ends).max(axis=1))
    for hint in jax.tree.leaves(op.hints):
        code = jnp.where(jnp.isfinite(hint), code, Code.NONFINITE_INPUT)
    if op.function is not None:
        code = jnp.maximum(code, jnp.maximum(op.function.code, unless_alike(op.function)))
    if op.observation is not None:
        code = jnp.maximum(code, _survey_observer(op.observation.observer, op.size, size))
    shift = narrow(shift.real if op.hermitian else shift, op.dtype)
    code = shards.greatest(code.astype(jnp.int32))
    return seen._replace(code=code, shift=shift if function.shifts else jnp.zeros_like(shift))


def unless_alike(tree: Any) -> Int[Array, ""] | int:
    """The code for numbers that all the shards of one problem must share."""
    return first_of((~shards.are_alike(tree), Code.SHARDS_DIFFER)) if shards.is_split() else Code.OK


def fingerprint(op: Linear) -> Inexact[Array, " n"]:
    """A product, in which any change to an entry shows, however large the operator is."""
    image = op.lumped().apply(op.probe())  # a solve would add rounding of its own
    return op.weighted(image if op.coupling is None else op.coupling.apply(image))[0]


def is_self_adjoint(op: Linear) -> Bool[Array, ""]:
    """A test in two products that one entry out of place fails."""
    op = op.lumped()
    v = probe(op.size, op.dtype)
    root = op.weighted(jnp.ones(op.size, op.real_dtype))
    return agree(fingerprint(op), (op.transposed()((root * v).conj()).conj() / root)[0])


def _survey_matrix(op: Linear, matrix: Matrix) -> Survey:
    diagonal = op.over_mass(matrix.diagonal())
    row_sums = op.over_mass(matrix.row_sums())
    radii = row_sums - jnp.abs(diagonal)
    discs = shards.greatest((radii + np.array([[-1], [1]], op.real_dtype) * diagonal.real).max(axis=1))
    size = jnp.maximum(jnp.abs(discs[0]), jnp.abs(discs[1]))
    # A Laplacian's bound is 0 up to rounding, and the square root is sensitive to its sign.
    discs = jnp.where(jnp.abs(discs) <= 8 * unit_roundoff(op.dtype) * size, 0, discs)
    code = jnp.where(all_finite(row_sums), Code.OK, Code.NONFINITE_INPUT)
    return Survey(code, 0, discs, size, shards.mean(diagonal.mean()))


def _survey_factors(function: Function, factors: tuple[Linear, ...], size: Int[Array, ""]) -> Survey:
    """The bounds of a Kronecker sum are the sums of its factors'."""
    codes, _, *bounds = zip(*(survey(function, factor, size) for factor in factors), strict=True)
    return Survey(functools.reduce(jnp.maximum, codes), 0, *map(total, bounds))


def _survey_eigenvalues(spectral: Spectral) -> Survey:
    values, code = spectral.values, Code.OK if spectral.code is None else spectral.code
    discs = shards.greatest(jnp.stack([-values.real.min(), values.real.max()]) + jnp.abs(values.imag).max())
    code = jnp.where(all_finite(values), code, Code.NONFINITE_INPUT)
    return Survey(code, 0, discs, jnp.abs(discs).max(), shards.mean(values.mean()))


def _survey_callable(function: Function, op: Linear, size: Int[Array, ""]) -> Survey:
    # Without the mass, which would hide the heavy rows.
    apply = dataclasses.replace(op, inverse_mass=None).apply
    assert isinstance(op.core, Program)
    reach = functools.partial(_within_reach, size + 1, op.core.stretch_exponent, op.dtype)
    code, v, av = _test_linearity(apply, op.size, op.dtype, reach)

    # Unshifted, a strong decay would lose its digits. Hutchinson's estimate of the trace
    # stands in for a declared one where it rises above its own noise.
    av = op.over_mass(av)
    mean = shards.summed((v[0] * av).sum()) / shards.summed((v * v).sum())
    noise = norm1(av - mean * v[0]) / op.whole_size**1.5
    shift = jnp.where((not function.growth.two_sided) & (jnp.abs(mean) > _ABOVE_NOISE * noise), mean, 0)
    return Survey(code, 6, jnp.full(2, jnp.inf, op.real_dtype), norm1(av) / op.whole_size, shift)


def _survey_observer(observer: Observer, n: int, size: Int[Array, ""]) -> Int[Array, ""]:
    if isinstance(observer, Entries):
        return jnp.where((observer.indices < n).all(), Code.OK, Code.INDEX_OUT_OF_RANGE)
    assert isinstance(observer, Sensors)
    reach = functools.partial(_within_reach, size + 1, jnp.int32(0), observer.dtype)
    return _test_linearity(observer.read, n, observer.dtype, reach)[0]


def _test_linearity(
    apply: Product, n: int, dtype: np.dtype, reach: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Return a code, a probe and its image. `reach(gain)` is the exponent of one more size at which to try."""
    v, w = probe(n, dtype), probe(n, dtype, seed=1)
    factor = -2j if is_complex(dtype) else -2  # a conjugate or a real part shows only under a complex one
    av, multiple, aw, mixed, offset = jax.lax.map(apply, jnp.stack([v, factor * v, w, v + w, 0 * v]))[:, 0]
    sizes, u = norm1(av) + norm1(aw), unit_roundoff(dtype)
    scale = power_of_two(reach(peak_exponent(av, initial=0)), dtype)
    at_size = apply(scale * v)[0] / scale
    # A power of two scales exactly, but a GPU may add in another order each time. Zeros add up to 0 in any order.
    underflow = 8.0 * shards.whole(n) ** 2 * float(jnp.finfo(dtype).tiny)
    homogeneous = norm1(multiple - factor * av) + norm1(at_size - av) <= u**_REORDERED * sizes + underflow
    homogeneous &= ~(norm1(offset) > 4 * u * sizes + underflow)
    additive = norm1(mixed - av - aw) <= _COARSE_SUM * sizes + underflow
    is_linear = jnp.where(homogeneous & additive, Code.OK, Code.NOT_LINEAR)
    return jnp.where(jnp.isfinite(sizes), is_linear, Code.NONFINITE_INPUT), v, av


def _within_reach(size: Int[Array, ""], stretch: Int[Array, ""], dtype: np.dtype, gain: Array) -> Int[Array, ""]:
    """The exponent nearest to `size` at which a callable's argument and result stay far inside the range."""
    reach = max_exponent(dtype) // 2
    wanted = jnp.where(size < NOTHING // 2, 0, size - stretch)
    steps = jnp.stack([0, stretch, jnp.where(gain == NOTHING, 0, gain - stretch)])
    return jnp.clip(wanted, jnp.minimum(-reach - steps.min(), 0), jnp.maximum(reach - steps.max(), 0))
