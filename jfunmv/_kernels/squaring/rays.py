"""Times as whole steps and a fraction of one. All that lie on one ray from 0 share a ladder.

Times are shaped (groups, times of a group), and the columns of a ladder are those of B for each time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Block, Outputs, contract_by_group, narrow, total, with_t_derivatives
from jfunmv._core.scaling import NOTHING, Scaled, column_exponents, ldexp, max_exponent, power_of_two
from jfunmv._functions.base import Function, Output
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.squaring import series
from jfunmv._kernels.squaring.ladder import Ladder, State
from jfunmv._kernels.squaring.scale import Scale, Square
from jfunmv._kernels.squaring.series import Terms

Grouped = Inexact[Array, "groups times"]

_ON_THE_RAY = 1.001  # a time may lie this far from the start of a step, in steps, which allows for rounding
_FEW_WEIGHTS = 6  # for a term and a column: so few are faster written out than as a product
# A product with a matrix of order n takes about as long as n/4 with a column; and a rung's entries underflow
# before the columns do, unless those take it a few times.
_COLUMNS_PER_MATRIX, _FEWEST_REPEATS, _MOST_REPEATS = 1 / 4, 4, 32


class Ray(NamedTuple):
    settings: Settings
    scale: Scale
    t_order: int
    t: Grouped  # 0 for those of other rays
    is_on: Bool[Array, "groups times"]
    h: Inexact[Array, ""]
    steps: Float[Array, ""]  # to the longest time
    counts: Float[Array, "groups times"]  # the whole steps

    @classmethod
    def of(cls, settings: Settings, scale: Scale, t_order: int, t: Grouped, pending: Array) -> "Ray":
        """The ray of the longest pending time, which it reaches in a power of two of steps."""
        forward, theta = settings.function.flip(t) * t, series.longest_step(settings)
        longest = jnp.argmax(jnp.where(pending, jnp.abs(t), -1))
        end = forward.ravel()[longest]
        steps = series.steps_to(settings, scale, jnp.abs(end))
        if _is_whole(t, t_order):
            return cls(settings, scale, t_order, t, pending, end / steps, steps, jnp.full(t.shape, steps))
        # Derivatives in t are read from a step of some length, even at t = 0.
        shortest = theta / jnp.where(scale.norm > 0, jnp.maximum(scale.norm, scale.alpha), 1)
        h = jnp.where(jnp.abs(end) < shortest, shortest, end / steps)
        counts = jnp.clip(jnp.floor((forward / h).real), 0, steps - 1)
        # In a failed lane h may be NaN, and all its times must go at once.
        is_on = pending & ~(jnp.abs(forward / h - counts) > _ON_THE_RAY)
        if _counts_whole_rays(settings.function):  # a much shorter time's highest part would underflow
            is_on &= (counts == 0) | ~(
                counts < steps * 2.0 ** -(max_exponent(t.dtype) / 3 / settings.function.integrals)
            )
        is_on |= pending & (jnp.arange(t.size) == longest).reshape(t.shape)
        return cls(settings, scale, t_order, jnp.where(is_on, t, 0), is_on, h, steps, jnp.where(is_on, counts, 0))

    def apply(self, A: Square, B: Scaled, order: int) -> Scaled:
        """Return the outputs. A is shifted, and `order` counts the derivatives in it."""
        Y, (rows, n) = self._stepped(A), B.mantissa.shape
        first = series.whole_step(self.settings.function, Y, self._unit, order)
        repeats = min(max(int(n * _COLUMNS_PER_MATRIX / rows), _FEWEST_REPEATS), _MOST_REPEATS)
        ladder, x = self._ladder(first, (rows, n), order), self._start(self._terms(Y, B.mantissa, order), B.exponent)
        x = ladder.leap(x, repeats) if _is_whole(self.t, self.t_order) else ladder.climb(x)
        return Scaled(self._outputs(x.mantissa), x.exponent.reshape(self.t.size, -1) + self._gain()[:, None])

    def adjoint(self, A: Square, B: Scaled, cotangent: Scaled, order: int) -> tuple[Square, Block]:
        """Return the cotangents of A and of B."""
        (Y, to_A), groups = jax.vjp(self._stepped, A), len(self.t)
        first, to_Y = jax.vjp(lambda Y: series.whole_step(self.settings.function, Y, self._unit, order), Y)
        terms = self._terms(Y, B.mantissa, order)
        x, to_terms = jax.vjp(lambda terms: self._start(terms, B.exponent).mantissa, terms)

        sizes = column_exponents(cotangent.mantissa)
        given = (
            cotangent.mantissa * power_of_two(jnp.where(sizes == NOTHING, 0, -sizes), Y.dtype)[:, None, None, :, None]
        )
        sizes += cotangent.exponent + self._gain()[:, None]
        x_bar = Scaled(jax.linear_transpose(self._outputs, x)(given)[0], sizes.ravel())
        ladder = self._ladder(first, B.mantissa.shape, 1)
        gradient, x_bar = ladder.reverse(Scaled(x, self._for_each_time(B.exponent)), x_bar)

        # The times of a column add up, in the units of the largest.
        exponent = x_bar.exponent.reshape(*self.t.shape, len(B.mantissa) // groups).max(axis=1).ravel()
        (terms_bar,) = to_terms(ldexp(x_bar.mantissa, (x_bar.exponent - self._for_each_time(exponent))[:, None]))
        gradient, sources = gradient.making_room(Scaled(terms, B.exponent), exponent)
        Y_bar, B_bar = to_Y(*gradient.parts)[0], terms_bar[0]
        if len(terms) > 1:
            from_terms, B_bar = series.reverse_terms(Y, sources, terms_bar)
            Y_bar += narrow(from_terms, Y.dtype)
        (A_bar,) = to_A(Y_bar)
        return ldexp(A_bar, gradient.exponent), ldexp(B_bar, exponent[:, None])

    @property
    def _unit(self) -> Array | int:
        """The steps in one unit of time."""
        return self.steps if _counts_whole_rays(self.settings.function) else 1

    def _stepped(self, A: Square) -> Square:
        return self.h * (self.h * A) if self.settings.function.root else self.h * A

    def _for_each_time(self, per_column: Array) -> Array:
        return jnp.repeat(per_column.reshape(len(self.t), 1, -1), self.t.shape[1], axis=1).ravel()

    def _ladder(self, first: series.Blocks, shape: tuple[int, ...], order: int) -> Ladder:
        # A shift that takes all far below the range needs no steps, in which the rest of A might overflow.
        vanishes = not self.settings.normalizes and self._gain() < -3 * max_exponent(first.dtype)
        counts = jnp.where(vanishes, 0, self.counts.ravel())
        columns, n = shape
        may_decay = not self.settings.function.growth.two_sided
        counts, sums = jnp.repeat(counts, columns // len(self.t)), self.scale.conserved_sums(self.h)
        return Ladder(first, n, may_decay, self.settings.normalizes, order > 0, counts, sums)

    def _terms(self, Y: Square, B: Block, order: int) -> Terms:
        if _is_whole(self.t, self.t_order):
            return B[None]
        return series.terms_of(self.settings.function, Y, B, self.t_order, order)

    def _position(self, t: Array) -> Array:
        """Return the times in units of a step."""
        return self.settings.function.flip(self.t.ravel()) * t / self.h

    def _start(self, terms: Terms, exponent: Int[Array, " columns"]) -> Scaled:
        """The columns after each time's fraction of a step, with their derivatives in that fraction."""
        function, counts, n = self.settings.function, self.counts.ravel(), terms.shape[-1]
        if _is_whole(self.t, self.t_order):
            return Scaled(jnp.pad(terms, [(0, 0), (0, 0), (0, (len(self._parts) - 1) * n)]), exponent)
        fractions = self._position(self.t.ravel()) - counts
        weights = self.settings.by_group(
            series.weights_at(function, fractions, counts > 0, self._unit, len(terms), self.t_order)
        )
        terms = terms.reshape(len(terms), len(self.t), -1, n)
        if math.prod(weights.shape[1:4]) <= _FEW_WEIGHTS:
            each = weights.transpose(4, 2, 0, 1, 3)[:, :, :, :, None, :, None]
            x = total(each[j] * terms[j, :, None, :, None] for j in range(len(terms)))
        else:
            x = contract_by_group("gtrpj,jgcn->gtrpcn", weights, terms).transpose(2, 0, 1, 4, 3, 5)
        return Scaled(x.reshape(len(x), -1, len(self._parts) * n), self._for_each_time(exponent))

    @property
    def _parts(self) -> tuple[Output, ...]:
        return series.flow_of(self.settings.function).parts

    def _gain(self) -> Int[Array, " times"]:
        """The power of two that undoing the shift leaves out."""
        return self.settings.function.growth.taken_out(self.t.ravel() * self.scale.shift)[1]

    def _outputs(self, x: State) -> Outputs:
        function, times = self.settings.function, self.t.ravel()
        x = x.reshape(len(x), len(times), -1, len(self._parts), x.shape[-1] // len(self._parts))

        def outputs(t: Array) -> Array:
            near = self._position(t - times)[:, None, None, None]
            parts = total([x[0], *(x[r] * (near**r / math.factorial(r)) for r in range(1, len(x)))])
            position = self.steps if _is_whole(self.t, self.t_order) else self._position(t)
            position, flip = jnp.where(self.counts.ravel() > 0, position / self._unit, 1), function.flip(times)
            values = [
                parts[:, :, self._parts.index(output)]
                * ((flip if output.parities == (1,) else 1) / position**output.integrals)[:, None, None]
                for output in function.outputs
            ]
            if function.undo_shift is not None:
                rotation = function.undo_shift(function.growth.taken_out(t * self.scale.shift)[0])
                values = [
                    total(map(jnp.multiply, row, values)) for row in jnp.moveaxis(rotation, 0, -1)[..., None, None]
                ]
            return jnp.stack(values, axis=1)

        return with_t_derivatives(outputs, times, self.t_order)


def _is_whole(t: Grouped, t_order: int) -> bool:
    """Whether one time is all there is, so that the steps can end on it."""
    return t.size == 1 and not t_order


def _counts_whole_rays(function: Function) -> bool:
    """Counted in steps, the time's high powers in the φ-functions would push the other parts out of range."""
    return function.is_exp_or_phi and function.integrals > 0
