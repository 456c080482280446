"""The kernel for an A whose modes are given: a transform, a multiplication and a transform back.

Nothing in it is found by iteration, so JAX differentiates it as it stands, to any order. Each mode's growth is kept
apart until it has met the column's own coordinate, so one that the column does not excite cannot swamp the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Block, Outputs, Times, add, is_complex, narrow, with_derivatives
from jfunmv._core.codes import Code
from jfunmv._core.scaling import (
    NOTHING,
    Scaled,
    column_exponents,
    doublings,
    exponent_of,
    ldexp,
    magnitude,
    unscaled_outputs,
)
from jfunmv._kernels.base import Call, Kernel, Known, Residuals, Solution
from jfunmv._kernels.eigen.weights import faults_of_f, for_each_output, pull_back_samples, samples_at, weighted
from jfunmv._kernels.slabs import Slab, over_slabs, summed_over_slabs
from jfunmv._kernels.survey import Survey
from jfunmv._operators.linear import Linear, Varied


class KnownModes(Kernel):
    name = "dense"
    keeps_signs = True

    def solve(self, call: Call, survey: Survey, known: Known | None, certify: bool) -> Solution:
        outputs, code = _outputs(call)
        return Solution(
            outputs, jnp.broadcast_to(code, outputs.exponent.shape), self.work(shared=1, steps=1), Residuals(None)
        )

    def apply(self, call: Call, residuals: Residuals, table: Any) -> Scaled:
        return _outputs(call)[0]

    def adjoint(
        self, call: Call, varied: Varied, cotangent: Scaled, residuals: Residuals, table: Any, *, is_first: bool
    ) -> tuple[list[Array], Block]:
        sizes = column_exponents(cotangent.mantissa)
        given, exponents = unscaled_outputs(Scaled(cotangent.mantissa, -sizes)), cotangent.exponent + sizes

        def of_slab(slab: Slab) -> tuple[list[Array], Block]:
            return _pull_back(call, varied, slab.of(call.t), Scaled(slab.of(given), slab.of(exponents)))

        return summed_over_slabs(call.settings, call.t, call.B.mantissa, of_slab)


def _read(op: Linear, coordinates: Outputs) -> Outputs:
    vectors = op.diagonalisation().from_modes(coordinates.reshape(-1, coordinates.shape[-1]))
    return op.observe(vectors.reshape(*coordinates.shape[:-1], -1))


def _growth(call: Call, t: Times, x: Array) -> Int[Array, "times #modes"]:
    """Return the power of two to take out of each sample."""
    function = call.settings.function
    if call.op.function is not None:
        return jnp.zeros((len(t), 1), jnp.int32)
    if not is_complex(x.dtype):
        return doublings(function.log_size(t[:, None], -x, x))
    one = jnp.ones((), x.real.dtype)
    return doublings(function.log_size(t[:, None] * lax.stop_gradient(jnp.sqrt(x) if function.root else x), -one, one))


@jax.custom_jvp
def _exponents(x: Array) -> Int[Array, "..."]:
    return exponent_of(magnitude(x))


@_exponents.defjvp
def _exponents_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    """A tangent may excite a mode that the value does not."""
    both = jnp.maximum(_exponents(*primals), _exponents(*tangents))
    return both, np.zeros(both.shape, jax.dtypes.float0)


def _shifts(growth: Array, sizes: Int[Array, "times columns modes"]) -> tuple[Array, Int[Array, "times columns"]]:
    """Return the exponents that bring a column's modes to one unit, and that unit, from its coordinates' sizes."""
    top = shards.greatest(jnp.where(sizes == NOTHING, NOTHING, growth[:, None] + sizes).max(axis=-1))
    return (growth[:, None] - top[..., None])[:, None, None], top


def _outputs(call: Call) -> tuple[Scaled, Int[Array, ""]]:
    """Return the outputs, and the code of any fault in a user's f."""
    settings, modes = call.settings, call.op.diagonalisation()
    b = modes.to_modes(call.B.mantissa)

    def at_slab(slab: Slab, found: tuple[Scaled, Array]) -> tuple[Slab, tuple[Scaled, Array]]:
        t = slab.of(call.t)
        growth = _growth(call, t, modes.values)
        samples = samples_at(call, t, modes.values, growth)
        shifts, top = _shifts(growth, settings.for_each_time(_exponents(b), len(t)))
        mantissa = _read(call.op, weighted(samples, ldexp(for_each_output(settings, b, len(t)), shifts)))
        outputs = Scaled(mantissa, top + settings.for_each_time(call.B.exponent, len(t)))
        code = jnp.maximum(found[1], shards.greatest(faults_of_f(call, modes.values, samples)))
        return slab, (jax.tree.map(slab.into, found[0], outputs), code)

    return over_slabs(settings, call.t, call.B.mantissa, at_slab, (call.zero_outputs(), jnp.int32(Code.OK)), True)


def _pull_back(call: Call, varied: Varied, t: Times, given: Scaled) -> tuple[list[Array], Block]:
    """For some of the times, and a cotangent whose columns are of size 1."""
    settings, B = call.settings, call.B

    def diagonalised(parameters: list[Array], B: Block) -> tuple[Array, Block]:
        modes = varied.build(parameters).diagonalisation()
        return modes.values, modes.to_modes(B)

    (x, b), undiagonalise = jax.vjp(diagonalised, varied.parameters, B.mantissa)
    growth, is_in_a = _growth(call, t, x), not all(varied.in_function)
    samples, *slopes = with_derivatives(lambda x: samples_at(call, t, x, growth), x, jnp.ones_like(x), is_in_a)
    shifts, top = _shifts(growth, settings.for_each_time(_exponents(b), len(t)))
    columns = ldexp(for_each_output(settings, b, len(t)), shifts)
    _, unread = jax.vjp(
        lambda parameters, y: _read(varied.build(parameters), y), varied.parameters, weighted(samples, columns)
    )
    g = unread(given.mantissa)[1]

    def by_column(terms: Outputs) -> Block:
        return settings.by_group(terms.sum(axis=(1, 2))).sum(axis=1).reshape(b.shape)

    # The cotangent of B has units of its own, since it may meet modes that B does not excite.
    back, reached = _shifts(growth, _exponents(g).max(axis=(1, 2)))
    exponent = settings.by_group(reached + given.exponent).max(axis=1).ravel()
    back += (reached + given.exponent - settings.for_each_time(exponent, len(t)))[:, None, None, :, None]
    b_bar = by_column(weighted(samples, ldexp(g, back)))
    B_bar = ldexp(undiagonalise((jnp.zeros_like(x), b_bar))[1], exponent[:, None])

    sizes = given.exponent + top + settings.for_each_time(B.exponent, len(t))
    unit = sizes.max()
    of_units = (sizes - unit)[:, None, None, :, None]
    parts, g = unread(ldexp(given.mantissa, of_units))[0], ldexp(g, of_units)
    if is_in_a:
        x_bar = narrow((weighted(slopes[0], columns) * g).sum(axis=(0, 1, 2, 3)), x.dtype)
        parts = add(parts, undiagonalise((x_bar, ldexp(b_bar, (exponent + B.exponent - unit)[:, None])))[0])
    if any(varied.in_function):
        parts = add(parts, pull_back_samples(call, varied, t, x, g * columns))
    return [ldexp(part, unit) for part in parts], B_bar
