"""A call, column by column: the times that each meets, its samples, and how its results are read and arranged."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, contract, total, with_derivatives
from jfunmv._core.scaling import NOTHING, beyond, ldexp, max_exponent
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.differences import jet_of
from jfunmv._kernels.eigen.weights import for_each_output, samples_at
from jfunmv._kernels.rational.lanczos import chunk_of, over_chunks
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import Settled
from jfunmv._kernels.rational.shifts import Window

Readings = Inexact[Array, "lanes rows observed"]  # with a row for each time, derivative in t and output


class Column(NamedTuple):
    """One of B, with the times that it meets. Several have a leading axis."""

    vector: Inexact[Array, " n"]
    t: Inexact[Array, " times"]  # 0 for those that are not served
    is_served: Bool[Array, " times"]
    growth: Int[Array, ""]  # the power of two that is taken out of the samples

    def samples(self, call: Call, x: Array) -> Inexact[Array, "rows points"]:
        samples = samples_at(call, self.t, x, jnp.broadcast_to(self.growth, (len(self.t), 1)))
        return jnp.where(self.is_served[:, None, None, None], samples, 0).reshape(-1, len(x))

    def jet(self, call: Call, resolvent: Resolvent, x: Array) -> list[Inexact[Array, "rows points"]]:
        """Return the samples of the resolvent's slice, with two derivatives in units of |σ|."""
        return jet_of(call, lambda x: self.samples(call, x) * resolvent.share(x), x, jnp.abs(resolvent.shift))


def growth_of(call: Call) -> Int[Array, " columns"]:
    """Beside a very large or small column the samples take over its units, so that they fit where the result does."""
    exponent = call.B.exponent
    return -(beyond(exponent, max_exponent(call.t.dtype) // 4) & -2) * (call.op.function is None)


def columns_of(call: Call, window: Window) -> Column:
    """At t = 0 a derivative in t is a polynomial in A, which no window serves."""
    window &= (call.t != 0) | (not call.t_order)
    t, is_served = (
        call.settings.by_group(x).repeat(call.columns, axis=0) for x in (jnp.where(window, call.t, 0), window)
    )
    is_wanted = is_served.any(axis=1) & (call.B.exponent > NOTHING)
    return Column(jnp.where(is_wanted[:, None], call.B.mantissa, 0), t, is_served, growth_of(call))


def by_time(call: Call, x: Inexact[Array, "all_columns times ..."]) -> Inexact[Array, "all_times columns ..."]:
    """Arrange what each column has for its times as the codes are."""
    return call.settings.by_group(x).swapaxes(1, 2).reshape(len(call.t), call.columns, *x.shape[2:])


def as_outputs(call: Call, readings: Readings) -> Outputs:
    shaped = readings.reshape(
        len(readings), -1, call.t_order + 1, len(call.settings.function.outputs), readings.shape[-1]
    )
    return jnp.moveaxis(by_time(call, shaped), 1, 3)


def as_readings(call: Call, outputs: Outputs) -> Readings:
    """The inverse of `as_outputs`."""
    by_column = jnp.moveaxis(call.settings.by_group(outputs), 4, 1)
    return by_column.reshape(len(call.B.mantissa), -1, outputs.shape[-1])


def read_chunk(call: Call, coordinates: Inexact[Array, "lanes rows chunk"], vectors: Array) -> Readings:
    return contract("lrj,ljm->lrm", coordinates.astype(vectors.dtype), call.op.observe(vectors))


def read(call: Call, settled: Settled) -> Readings:
    """Return what is observed of the results."""
    coordinates, like = settled.coordinates, settled.lanczos.vectors

    def add(chunk: Array, sums: Readings) -> Readings:
        return sums + read_chunk(call, chunk_of(coordinates, chunk), settled.vectors(chunk))

    return over_chunks(
        settled.lanczos.steps, add, jnp.zeros((*coordinates.shape[:2], call.op.observed_size), like.dtype)
    )


def at_time_zero(call: Call, B: Block) -> Outputs:
    """Return the outputs there. The r-th derivative in t is a polynomial in A, of the degree r at most."""
    settings, one, zero = call.settings, jnp.ones(1, call.op.real_dtype), jnp.zeros(1, call.t.dtype)
    jet = with_derivatives(
        lambda x: samples_at(call, zero, x, jnp.zeros((1, 1), jnp.int32)), 0 * one, one, call.t_order
    )
    powers = itertools.accumulate(range(1, call.t_order + 1), lambda x, k: call.op.apply(x) / k, initial=B)
    terms = (
        f[..., None] * for_each_output(settings, ldexp(call.op.observe(x), -growth_of(call)[:, None]), len(call.t))
        for f, x in zip(jet, powers, strict=True)
    )
    return total(terms)
