"""Take Lanczos steps until some functions of A on the starting vector have settled.

With F(μ) for a function, bⱼ for the weights and rⱼ for the residuals, the error is exactly g(S) on the next vector:

    g(μ) = Σⱼ rⱼ·bⱼ·(F(μ) − F(μⱼ))/(μ − μⱼ).

So g between the Ritz values estimates it. Unlike the change from step to step, that stays large in a stall.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfunmv._core.arrays import Block, contract, squared, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.loops import do_while
from jfunmv._core.scaling import magnitude
from jfunmv._kernels.base import Call
from jfunmv._kernels.rational.lanczos import CHUNK, Lanczos, Ritz, chunk_of, over_chunks, room_for, with_chunk
from jfunmv._kernels.rational.resolvent import Resolvent

PerRow = Float[Array, "lanes rows"]
# It takes each lane's eigenvalues to the values of that lane's functions, with a row for each function.
Sampler = Callable[[Float[Array, "lanes points"]], Inexact[Array, "lanes rows points"]]

LANES = 4  # so many vectors take about twice as long to solve for as one
_FIRST_CHECK, _BETWEEN_CHECKS = 16, 8
_ROUNDING = 8  # of the estimate itself, in units of u times the largest sample
_BELOW_DRIFT = 1 / 64  # the drift is that of errors in K which all have one sign
_ZERO = 16  # how far rounding moves an eigenvalue 0, in units of u times the entries that it feels


class Errors(NamedTuple):
    estimate: PerRow
    reference: PerRow  # to which `tol` is relative
    size: PerRow  # of the result
    peak: PerRow  # of the function, times the starting vector's norm
    drift: PerRow  # what rounding in K may do to the result
    noise: PerRow  # the same, with the rounding of the Ritz values
    usual: PerRow  # the noise if no eigenvalue moved by more than u times the largest, as in a dense `eigh`


class Settled(NamedTuple):
    lanczos: Lanczos
    ritz: Ritz
    eigenvalues: Float[Array, "lanes room"]  # as they were sampled
    samples: Inexact[Array, "lanes rows room"]  # times the weight of the resolvent's slice
    errors: Errors
    allowed: PerRow

    @property
    def codes(self) -> Int[Array, "lanes rows"]:
        """An estimate that is NaN comes with a result that is, which is found later."""
        return first_of(
            (~self.lanczos.is_accurate, Code.INEXACT_SOLVE), (self.errors.estimate > self.allowed, Code.NOT_CONVERGED)
        )

    @property
    def coordinates(self) -> Inexact[Array, "lanes rows room"]:
        """Those of the results, in the Ritz vectors. A function may overflow where there is no weight."""
        weights = self.ritz.weights[:, None]
        return jnp.where(weights == 0, 0, self.samples * weights)

    def vectors(self, chunk: Array, lanes: int | None = None) -> Inexact[Array, "lanes chunk n"]:
        """Return a chunk of the Ritz vectors, of all the lanes or of the first so many."""
        return self.lanczos.combined(chunk_of(self.ritz.rotation[:lanes], chunk).mT)


def most_steps(call: Call) -> int:
    return min(room_for(call.op.size), call.settings.max_matvecs)


def settle(
    call: Call, resolvent: Resolvent, start: Block, sample: Sampler, pooled: Callable[[PerRow], PerRow] = lambda x: x
) -> Settled:
    """`pooled` maps the error that each result allows itself to the one that it may have as part of a sum."""
    op, tol, most, u = call.op, call.settings.tol, most_steps(call), unit_roundoff(start.dtype)

    def until_check(lanczos: Lanczos) -> tuple[Array, Lanczos, Settled]:
        more = jnp.maximum(lanczos.steps // (4 * _BETWEEN_CHECKS), 1) * _BETWEEN_CHECKS
        goal = jnp.minimum(jnp.maximum(lanczos.steps + more, _FIRST_CHECK), most)

        def goes_on(lanczos: Lanczos) -> Array:
            return (lanczos.steps < goal) & in_any_lane(_may_grow(lanczos).any())

        lanczos = lax.while_loop(goes_on, lambda lanczos: lanczos.advanced(op, resolvent, tol), lanczos)
        ritz = Ritz.of(lanczos)
        eigenvalues, samples, errors = _estimate(call, resolvent, lanczos, ritz, sample)
        floor = jnp.maximum(_ROUNDING * u * errors.peak, _BELOW_DRIFT * errors.drift)
        # A function that cancels has noisy samples. A full basis has done what it can if the estimate is at that level.
        floor = jnp.maximum(floor, jnp.where(lanczos.steps < most, 0, _ROUNDING * errors.noise))
        allowed = jnp.broadcast_to(pooled(jnp.maximum(tol * errors.reference, floor)), floor.shape)
        is_unsettled = (errors.estimate > allowed).any(axis=1) & _may_grow(lanczos)
        found = Settled(None, ritz, eigenvalues, samples, errors, allowed)  # type: ignore[arg-type]
        return in_any_lane(is_unsettled.any()) & (lanczos.steps < most), lanczos, found

    lanczos, found = do_while(until_check, Lanczos.starting(op, start))
    return found._replace(lanczos=lanczos)


def _may_grow(lanczos: Lanczos) -> Bool[Array, " lanes"]:
    last = lanczos.tridiagonal[1, :, jnp.maximum(lanczos.steps - 1, 0)]
    return jnp.where(lanczos.steps == 0, lanczos.norms > 0, last > 0) & lanczos.is_accurate


def _estimate(
    call: Call, resolvent: Resolvent, lanczos: Lanczos, ritz: Ritz, sample: Sampler
) -> tuple[Array, Array, Errors]:
    """Return the eigenvalues, the samples there, and the errors. Each size is the largest of its coordinates."""
    shift, (lanes, room), between = resolvent.shift, ritz.values.shape, _between(lanczos, ritz)
    u = unit_roundoff(shift.dtype)
    eigenvalues, tests = ritz.eigenvalues(resolvent), _as_declared(call, ritz.eigenvalues(resolvent, between))
    entry_sizes, largest = ritz.entry_sizes(call.op, lanczos), jnp.abs(eigenvalues).max(axis=1, keepdims=True)

    def of_chunk(chunk: Array) -> tuple[Array, Array, Array, Array]:
        x, weights = chunk_of(eigenvalues, chunk), chunk_of(ritz.weights, chunk)
        of_entries, values = u * chunk_of(entry_sizes, chunk), chunk_of(ritz.values, chunk)
        # Each μ is only as accurate as the largest, which costs digits where λ is far from σ.
        rounding = of_entries + jnp.abs(x + shift) * jnp.minimum(u * jnp.abs(ritz.values[:, :1] / values), 1 / 2)
        may_be_zero, moved = jnp.abs(x) <= _ZERO * (of_entries + u * jnp.abs(shift)), x + jnp.sign(shift) * rounding
        if call.op.carries_users_function:  # it may have a branch point at 0
            x, moved = jnp.where(may_be_zero, 0, x), jnp.where(may_be_zero, jnp.sign(shift) * rounding, moved)
        else:  # in a long time a free body's mode may have died out, or overflowed, by rounding alone
            moved = jnp.where(may_be_zero, 0, moved)
        x, moved = _as_declared(call, x), _as_declared(call, moved)
        whole, at_moved, at_tests = jnp.split(sample(jnp.concatenate([x, moved, tests], axis=1)), 3, axis=-1)
        f, at_tests = whole * resolvent.share(x[:, None]), at_tests * resolvent.share(tests[:, None])
        gaps = between[:, None] - values[..., None]
        factors = (weights * chunk_of(ritz.residuals, chunk))[..., None] / jnp.where(gaps == 0, jnp.inf, gaps)
        terms = at_tests * factors.sum(axis=1)[:, None] - contract("lrj,ljp->lrp", f, factors.astype(f.dtype))
        # A slice is part of a larger result, and its rounding counts only where it has weight.
        shares = (weights * resolvent.share(x))[:, None]
        noise = jnp.where(shares == 0, 0, (at_moved - whole) * shares)
        sizes = [
            whole * weights[:, None],
            whole * lanczos.norms[:, None, None],
            noise * (of_entries / rounding)[:, None],
            noise,
            noise * jnp.minimum(u * largest / rounding, 1)[:, None],
        ]
        return x, f, terms, magnitude(jnp.stack(sizes)).max(axis=-1)

    def add(chunk: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        x, f, terms, sizes = of_chunk(chunk)
        return (
            with_chunk(sums[0], chunk, x),
            with_chunk(sums[1], chunk, f),
            sums[2] + terms,
            jnp.maximum(sums[3], sizes),
        )

    of_chunk = jax.jit(of_chunk)
    _, f, _, sizes = jax.eval_shape(of_chunk, jnp.int32(0))
    nothing: tuple[Array, ...] = (
        jnp.broadcast_to(_as_declared(call, eigenvalues[:, :1]), (lanes, room)),
        jnp.zeros((*f.shape[:2], room), f.dtype),
        jnp.zeros(f.shape, f.dtype),
        jnp.zeros(sizes.shape, sizes.dtype),
    )
    eigenvalues, samples, terms, sizes = over_chunks(lanczos.steps, add, nothing)
    # A user's f need not exist in a gap of the spectrum.
    estimate = jnp.where(jnp.isnan(terms), 0, magnitude(terms)).max(axis=-1)
    return eigenvalues, samples, Errors(estimate, sizes[0] / _roughness(lanczos)[:, None], *sizes)


def _between(lanczos: Lanczos, ritz: Ritz) -> Float[Array, "lanes chunk"]:
    """Return the middles of gaps between the Ritz values: evenly many apart, down to the gap that ends at 0."""
    sizes = lanczos.sizes[:, None]
    places = np.arange(CHUNK, dtype=np.int32) * jnp.maximum(sizes - 1, 0) // (CHUNK - 1)
    upper, lower = (jnp.take_along_axis(ritz.values, places + k, axis=1, mode="clip") for k in (0, 1))
    return (upper + jnp.where(places + 1 < sizes, lower, 0)) / 2


def _as_declared(call: Call, x: Array) -> Array:
    """A user's f is never asked for a value outside a declared spectrum."""
    return jnp.clip(x, call.op.hints.lo, call.op.hints.hi) if call.op.carries_users_function else x


def _roughness(lanczos: Lanczos) -> Float[Array, " lanes"]:
    """The norm of M hardly sees light unknowns. Return how much larger the error is beside the start in the 2-norm."""
    first, following = (squared(x).sum(axis=1) for x in (lanczos.vectors[0, :, 0], lanczos.latest[1]))
    return jnp.sqrt(jnp.maximum(following / jnp.where(first > 0, first, 1), 1))
