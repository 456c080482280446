"""The first derivative in the operator's arrays, in forward mode."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.codes import Code
from jfunmv._kernels.base import Call
from jfunmv._kernels.rational.action import Column, Readings, read
from jfunmv._kernels.rational.differences import OwnBasis, differences
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import LANES, settle
from jfunmv._operators.linear import Varied


def push_forward(
    call: Call, varied: Varied, tangents: list[Array], resolvent: Resolvent, column: Column
) -> tuple[Readings, Int[Array, ""]]:
    """Return the change in one column's readings, and a code."""

    def along(function: Any, *arguments: Any) -> Array:
        return jax.jvp(lambda p: function(call.but(op=varied.build(p)), *arguments), (varied.parameters,), (tangents,))[
            1
        ]

    own = OwnBasis.of(
        call, resolvent, column, functools.partial(along, column.samples) if call.moves_function else None
    )
    settled, rows = own.settled, len(own.jet[0])
    change, code = jnp.zeros((1, rows, call.op.observed_size), column.vector.dtype), own.code
    if call.moves_function:
        change += read(call, settled._replace(samples=settled.samples[:, -rows:]))
    if any(varied.belong_to("observation")):
        change += along(read, settled._replace(samples=settled.samples[:, :rows]))
    if not any(varied.belong_to("core", "inverse_mass", "coupling")):
        return change, code

    def add_modes(loop: tuple[Array, Readings, Array, Array]) -> tuple[Array, Readings, Array, Array]:
        first, change, allowed, code = loop
        take = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=LANES, axis=-1)
        theta, weights, step = take(settled.eigenvalues[0]), take(settled.ritz.weights[0]), jnp.abs(resolvent.shift)
        modes = settled.lanczos.combined(take(settled.ritz.rotation).mT)[0]
        forces = along(lambda call: call.op.pencil(weights[:, None] * modes, theta[:, None]))
        # M⁻¹ is (A + σ)(K + σM)⁻¹, which takes no solve with M and leaves a far smoother vector.
        start, is_accurate, _ = resolvent(call.op, forces, call.settings.tol)

        def sample(x: Array) -> Array:
            at_x = [part.reshape(rows, *x.shape).swapaxes(0, 1) for part in column.jet(call, x.ravel(), step)]
            at_own = [take(part).T[..., None] for part in own.jet]
            return differences(at_x, x[:, None], at_own, theta[:, None, None], step) * (
                1 + x[:, None] / resolvent.shift
            )

        terms = settle(call, resolvent, start, sample, lambda x: jnp.maximum(x.max(axis=0, keepdims=True), allowed))
        code = jnp.maximum(code, jnp.where(is_accurate, terms.codes.max(), jnp.int32(Code.INEXACT_SOLVE)))
        return first + LANES, change + read(call, terms).sum(axis=0), terms.allowed, code

    first = jnp.int32(0), change, jnp.zeros((1, rows), call.op.real_dtype), code
    _, change, _, code = lax.while_loop(lambda loop: loop[0] < settled.lanczos.steps, add_modes, first)
    return change, code
