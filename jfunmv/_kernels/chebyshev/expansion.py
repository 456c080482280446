"""The Chebyshev coefficients of a call's function, a table of fixed length at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import (
    add,
    as_count,
    in_precision,
    is_complex,
    unit_roundoff,
    with_derivatives,
    with_t_derivatives,
)
from jfunmv._core.loops import in_slabs, over_range, when
from jfunmv._core.records import record, static
from jfunmv._core.scaling import doublings, ldexp, magnitude
from jfunmv._kernels.base import Call
from jfunmv._kernels.chebyshev.forecast import Forecast
from jfunmv._kernels.chebyshev.interval import Extent
from jfunmv._kernels.chebyshev.search import in_step
from jfunmv._kernels.chebyshev.transform import PASSES_IN_BLOCK, Pass
from jfunmv._operators.linear import Varied

Carry = TypeVar("Carry")
Coefficients = Inexact[Array, "times t_orders functions more_than_length"]

TIMES_PER_TRANSFORM = 256  # its scratch memory is about 10 kB for each time and function
_FEW_TIMES, _FEW_SERIES = 16, 32
_AGREEMENT = 16  # in units of u·|f|: how far rounding may move a coefficient


@record
class Expansion:
    """Σ cₖ(t)·Tₖ(y) up to k = degree, where x = anchor + span·(1 − y)/2.

    The anchor is the end nearer to 0. Nodes and recurrence keep their relative accuracy there.
    """

    call: Call
    anchor: Float[Array, ""]
    span: Float[Array, ""]
    degrees: Int[Array, " times"]  # what each time needs; 0 for one whose coefficients are all 0
    degree: Int[Array, ""]
    exponents: Int[Array, " times"]  # the power of two that is taken out of each time's coefficients
    first: Coefficients | None  # the first table, where many calls share it
    length: int = static()  # of a table

    @classmethod
    def of(cls, call: Call, extent: Extent, ahead: Forecast, live: Bool[Array, " times"] | bool = True) -> "Expansion":
        is_named, series = call.op.function is None, len(call.t) * len(call.settings.function.outputs)
        is_from_below, width = jnp.abs(extent[0]) <= jnp.abs(extent[1]), extent[0] + extent[1]
        degrees = as_count(jnp.where(live, ahead.degree, 0))
        return cls(
            call.but(t=jnp.where(live, call.t, 0)),
            jnp.where(is_from_below, -extent[0], extent[1]),
            jnp.where(is_from_below, width, -width),
            degrees,
            in_step(call.op, degrees.max()),
            doublings(jnp.where(live, ahead.peak, 0)) if is_named else jnp.zeros_like(degrees),
            None,
            4096 if series <= _FEW_SERIES else 512 if is_named else 1024,
        )

    def but(self, **changes: Any) -> "Expansion":
        return dataclasses.replace(self, **changes)

    def at(self, times: Int[Array, " few"]) -> "Expansion":
        """Return the expansion at those times alone. Its `degree` stays."""
        return self.but(
            call=self.call.but(t=self.call.t[times]), degrees=self.degrees[times], exponents=self.exponents[times]
        )

    @property
    def extent(self) -> tuple[Array, Array]:
        ends = self.anchor, self.anchor + self.span
        return -jnp.minimum(*ends), jnp.maximum(*ends)

    @property
    def size(self) -> int:
        """The number of nodes in a pass."""
        return 128 if len(self.call.t) <= _FEW_TIMES else 64

    @property
    def is_tabled(self) -> bool:
        """Whether a table of all the times is kept. That of very many named ones might outweigh the outputs."""
        call = self.call
        is_small = len(call.t) <= TIMES_PER_TRANSFORM or call.columns * call.op.observed_size >= self.length
        return is_small or call.op.function is not None

    def points(self, shares: Array | np.ndarray) -> Array:
        """Return the points at these shares of the way from the anchor."""
        return self.anchor + self.span * shares

    def samples(self, x: Array, slopes: int) -> Inexact[Array, "1+slopes times t_orders functions points"]:
        """Return the function at x, and so many of its derivatives in y."""
        call, carried = self.call, self.call.op.function

        def sample(x: Array) -> Array:
            if carried is None:
                return call.settings.function.samples(call.t, x, self.exponents[:, None], call.t_order)
            x = ldexp(x, call.op.function_exponent)
            return in_precision(with_t_derivatives(lambda t: carried.sample(t, x), call.t, call.t_order), x.dtype)

        if call.op.carries_users_function:
            x = jnp.clip(x, call.op.hints.lo, call.op.hints.hi)
            slopes = slopes if slopes and carried.has_slopes else 0
        return jnp.stack(with_derivatives(sample, x, jnp.full_like(x, -self.span / 2), slopes))

    def table(self, start: Int[Array, ""]) -> Coefficients:
        """Return cₖ for k = start, …, start + length and a little beyond, with c₀ doubled. The length divides start."""
        if self.first is not None:
            return when(start > 0, lambda _: self.but(first=None).table(start), self.first)
        times, slopes = len(self.call.t), self.call.order_in_a
        if times > TIMES_PER_TRANSFORM and self.call.op.function is None:
            return in_slabs(lambda i: self.at(i).table(start), jnp.arange(times), TIMES_PER_TRANSFORM)
        if not (slopes and self.call.has_function_tangents):
            return self._integrated(start, self._transformed(start, slopes))
        # The tangents of the function's arrays go through its samples alone. Through its slopes they would take
        # minutes to compile.
        moving = self._integrated(start, self._transformed(start, 0))
        fixed = lax.stop_gradient(self)
        return fixed._integrated(start, fixed._transformed(start, slopes)) + (moving - lax.stop_gradient(moving))

    def pull_back(self, start: Array, varied: Varied, table_bar: Coefficients) -> list[Array]:
        """Return the cotangents of the function's own arrays, from that of a table."""
        bars = table_bar.reshape(1, *table_bar.shape[:-1], -1, self.size)

        def add_pass(nodes: Pass, gradient: list[Array]) -> list[Array]:
            def share(parameters: list[Array]) -> Array:
                return self.but(call=self.call.but(op=varied.build(parameters)))._share(nodes, 0)

            return add(gradient, jax.vjp(share, varied.parameters)[1](bars)[0])

        return self._over_passes(self._rows(start, 0), add_pass, jax.tree.map(jnp.zeros_like, varied.parameters))

    def _rows(self, start: Array, slopes: int) -> Int[Array, " rows"]:
        """Return the table's rows of `size` terms. To integrate it, row 0 and the row before it come first."""
        before = 2 * self._has_slopes(slopes)
        rows = lax.iota(jnp.int32, before + self.length // self.size + 1)
        return jnp.where((rows == 0) & bool(before), 0, lax.div(start, jnp.int32(self.size)) + (rows - before))

    def _has_slopes(self, slopes: int) -> bool:
        return bool(slopes) and (self.call.op.function is None or self.call.op.function.has_slopes)

    def _share(self, nodes: Pass, slopes: int) -> Array:
        samples = self.samples(self.points(nodes.half_sines**2), slopes)
        return nodes.share(jnp.where(self.degrees[:, None, None, None] > 0, samples, 0))

    def _over_passes(self, rows: Array, use: Callable[[Pass, Carry], Carry], carry: Carry) -> Carry:
        passes = lax.div(self.degree, jnp.int32(self.size)) + 1

        def use_pass(p: Array, carry: Carry) -> Carry:
            return use(Pass.of(p, passes, rows, self.size, self.span.dtype), carry)

        return over_range(jnp.int32(0), passes, use_pass, carry, [PASSES_IN_BLOCK])

    def _transformed(self, start: Array, slopes: int) -> Inexact[Array, "1+slopes times t_orders functions rows size"]:
        call, rows = self.call, self._rows(start, slopes)
        has_phases = is_complex(call.t.dtype) or (call.op.function is not None and call.op.function.is_complex)
        shape = (
            1 + slopes * self._has_slopes(slopes),
            len(call.t),
            call.t_order + 1,
            len(call.settings.function.outputs),
        )
        zeros = jnp.zeros(
            (*shape, len(rows), self.size), np.result_type(self.span.dtype, np.complex64 if has_phases else np.float32)
        )
        return self._over_passes(rows, lambda nodes, tables: tables + self._share(nodes, slopes), zeros)

    def _integrated(self, start: Array, tables: Array) -> Coefficients:
        """Return the coefficients of f, from its own and those of its derivatives.

        A derivative in A multiplies cₖ by up to k², and needs digits that lie below the rounding of f's samples.
        The coefficients dₖ of f′ have them: cₖ = (dₖ₋₁ − dₖ₊₁)/2k. That is taken wherever f's own agree with it.
        """
        tables = tables.reshape(*tables.shape[:-2], -1)
        if len(tables) == 1:
            return tables[0]
        heads, tables = jnp.split(tables, [self.size], axis=-1)
        noise = (
            _AGREEMENT * unit_roundoff(tables.dtype) * magnitude(lax.stop_gradient(heads)).max(axis=-1, keepdims=True)
        )
        k, table = (start - self.size + lax.iota(jnp.int32, tables.shape[-1])).astype(self.span.dtype), tables[-1]
        for j in reversed(range(len(tables) - 1)):
            integral = (jnp.roll(table, 1, axis=-1) - jnp.roll(table, -1, axis=-1)) / (2 * jnp.where(k == 0, 1, k))
            table = jnp.where((k != 0) & (magnitude(integral - tables[j]) <= noise[j]), integral, tables[j])
        return table[..., self.size :]
