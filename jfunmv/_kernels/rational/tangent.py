"""The first derivative in the operator's arrays, in forward mode."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jfunmv._core.arrays import Block, contract
from jfunmv._core.codes import Code
from jfunmv._core.loops import in_slabs
from jfunmv._kernels.base import Call
from jfunmv._kernels.rational.action import Column, Readings, read, read_chunk
from jfunmv._kernels.rational.differences import differences, moves_pencil, own_basis, sources_for
from jfunmv._kernels.rational.lanczos import CHUNK, chunk_of, over_chunks
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import LANES, Settled, settle
from jfunmv._operators.linear import Varied

Change = tuple[Readings, Int[Array, ""]]  # of one column, with a code


def push_forward(call: Call, varied: Varied, tangents: list[Array], resolvent: Resolvent, column: Column) -> Change:
    def along(function: Callable[..., Array], *arguments: Any) -> Array:
        """Differentiate a function whose first argument is the call."""
        return jax.jvp(lambda p: function(call.but(op=varied.build(p)), *arguments), (varied.parameters,), (tangents,))[
            1
        ]

    own = own_basis(call, resolvent, column, functools.partial(along, column.samples) if call.moves_function else None)
    rows = own.samples.shape[1] // (1 + call.moves_function)
    change, code = jnp.zeros((1, rows, call.op.observed_size), column.vector.dtype), own.codes.max()
    if call.moves_function:
        change += read(call, own._replace(samples=own.samples[:, rows:]))
    if any(varied.belong_to("observation")):
        change += along(read, own._replace(samples=own.samples[:, :rows]))
    if not moves_pencil(varied):
        return change, code

    def forces(first: Array, count: int) -> Block:
        """Return bⱼ·(dK − θⱼ·dM)·xⱼ for so many modes."""
        rotation, weights, theta = (
            lax.dynamic_slice_in_dim(x[0], first, count, -1 % x[0].ndim)
            for x in (own.ritz.rotation, own.ritz.weights, own.eigenvalues)
        )
        modes = own.lanczos.combined((rotation * weights).T[None])[0]
        return along(lambda call: call.op.pencil(modes, theta[:, None]))

    # A basis for each reading, or one for each mode: whichever are likely to be fewer.
    has_few_readings = call.op.observation is not None and 0 < call.op.observation.observer.size <= CHUNK
    terms = _Terms(call, resolvent, column, own, forces)
    more, of_terms = terms.by_readings(rows) if has_few_readings else terms.by_modes(rows)
    return change + more, jnp.maximum(code, of_terms)


class _Terms(NamedTuple):
    call: Call
    resolvent: Resolvent
    column: Column
    own: Settled
    forces: Callable[[Array, int], Block]

    def by_modes(self, rows: int) -> Change:
        call, resolvent, _, own, forces = self

        def add_modes(loop: tuple[Array, Array, Change]) -> tuple[Array, Array, Change]:
            first, allowed, (change, code) = loop
            # σM⁻¹ is (A + σ)·σ(K + σM)⁻¹, which takes no solve with M and leaves a far smoother vector.
            start, is_accurate, _ = resolvent(call.op, forces(first, LANES), call.settings.tol)
            other = settle(call, resolvent, start, self._samples, lambda x: jnp.maximum(x.max(axis=0), allowed))
            theta = lax.dynamic_slice_in_dim(own.eigenvalues[0], first, LANES)

            def add_chunk(chunk: Array, change: Readings) -> Readings:
                x = chunk_of(other.eigenvalues, chunk)
                weights = chunk_of(other.ritz.weights, chunk) * (1 + x / resolvent.shift)
                coordinates = self._differences(x, theta[:, None])[:, :, 0] * weights
                return change + read_chunk(call, coordinates.swapaxes(0, 1), other.vectors(chunk)).sum(axis=0)

            code = jnp.maximum(code, jnp.where(is_accurate, other.codes.max(), jnp.int32(Code.INEXACT_SOLVE)))
            return first + LANES, other.allowed[0], (over_chunks(other.lanczos.steps, add_chunk, change), code)

        nothing = jnp.zeros((1, rows, call.op.observed_size), self.column.vector.dtype), jnp.int32(Code.OK)
        first = jnp.int32(0), jnp.zeros(rows, call.op.real_dtype), nothing
        return lax.while_loop(lambda loop: loop[0] < own.lanczos.steps, add_modes, first)[2]

    def by_readings(self, rows: int) -> Change:
        call, resolvent, column, own, forces = self

        def of_readings(units: Block) -> tuple[Array, Array]:
            def sample(x: Array) -> Array:
                return self._samples(x) / (1 + x[:, None] / resolvent.shift)

            other = settle(call, resolvent, sources_for(call.op, units), sample)

            def add_modes(j: Array, change: Array) -> Array:
                pushes, theta = forces(j * CHUNK, CHUNK), chunk_of(own.eigenvalues, j)

                def add_chunk(i: Array, change: Array) -> Array:
                    couplings = contract("jn,lin->lji", pushes, other.vectors(i).conj())
                    couplings *= chunk_of(other.ritz.weights, i)[:, None]
                    return (
                        change
                        + (self._differences(chunk_of(other.eigenvalues, i), theta) * couplings).sum(axis=(2, 3)).T
                    )

                return over_chunks(other.lanczos.steps, add_chunk, change)

            return over_chunks(own.lanczos.steps, add_modes, jnp.zeros((len(units), rows), units.dtype)), other.codes

        assert call.op.observation is not None
        units = jnp.eye(call.op.observation.observer.size, call.op.observed_size, dtype=column.vector.dtype)
        changes, codes = in_slabs(of_readings, units, LANES)
        return jnp.pad(changes.T, [(0, 0), (0, units.shape[1] - len(units))])[None], codes.max()

    def _samples(self, x: Array) -> Array:
        return self.column.samples(self.call, x.ravel()).reshape(-1, *x.shape).swapaxes(0, 1)

    def _differences(self, x: Array, theta: Array) -> Array:
        """Return f[x, θ] by row, lane, θ and x. One evaluation serves both, since each takes long to compile."""
        step = jnp.abs(self.resolvent.shift)
        jet = self.column.jet(self.call, self.resolvent, jnp.concatenate([x.ravel(), theta.ravel()]))
        at_x = [part[:, : x.size].reshape(-1, len(x), 1, x.shape[1]) for part in jet]
        at_own = [part[:, x.size :].reshape(-1, *theta.shape, 1) for part in jet]
        return differences(at_x, x[:, None], at_own, theta[..., None], step)
