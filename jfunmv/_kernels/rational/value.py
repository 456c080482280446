"""The outputs of a few columns in one window, and whether they can be delivered."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.weights import faults_of_f
from jfunmv._kernels.rational.action import Column, read
from jfunmv._kernels.rational.resolvent import Resolvent
from jfunmv._kernels.rational.settling import Settled, settle
from jfunmv._kernels.rational.windows import Found

_MOST_NOISE = 1e-2  # the share of a result that rounding may move
_FAR_MORE = 256  # than the rounding in K causes
_COARSE = 8  # times the usual noise
_DIGITS_OF_DECLARED = 1 / 3  # the share to which a declared spectrum must hold, since a stiff A rounds its slow modes


def of_columns(call: Call, resolvent: Resolvent, columns: Column) -> Found:
    """Return the columns' readings with their codes and counts, each with an axis for the columns."""
    sample = functools.partial(jax.vmap(lambda column, x: column.samples(call, x)), columns)
    settled, (lanes, times) = settle(call, resolvent, columns.vector, sample), columns.t.shape
    errors, codes = jax.tree.map(lambda x: x.reshape(lanes, times, -1), (settled.errors, settled.codes))
    # One output may pass through 0, where any error is large beside it. It counts alone only if K is not to blame.
    is_lost = (errors.noise > _MOST_NOISE * errors.size) | jnp.isinf(errors.noise)
    is_noise = is_lost.all(axis=-1) | (is_lost & (errors.noise > _FAR_MORE * errors.drift)).any(axis=-1)
    of_f = _faults_of_f(call, resolvent, settled)
    per_time = codes.max(axis=-1)
    per_time += first_of((is_noise & (per_time == Code.OK), Code.ILL_CONDITIONED))
    per_time = jnp.where(of_f[:, None] == Code.OK, per_time, of_f[:, None])
    error = jnp.where(codes == Code.NOT_CONVERGED, errors.estimate / errors.reference, 0).max(axis=(1, 2))
    # At t = 0 a function is constant, and so keeps all the digits of B.
    readings, is_zero = read(call, settled), (columns.t == 0).repeat(codes.shape[-1], axis=1)[..., None]
    is_zero &= resolvent.is_whole
    readings = jnp.where(is_zero, settled.samples[..., :1] * call.op.observe(columns.vector)[:, None], readings)
    solves = jnp.full(lanes, settled.lanczos.solves)
    return Found(readings, per_time, error, settled.lanczos.sizes, solves, _is_coarse(call, settled))


def _is_coarse(call: Call, settled: Settled) -> Bool[Array, " lanes"]:
    """A complete basis settles even if modes far above σ still ring, whose eigenvalues have few digits."""
    errors = settled.errors
    is_noisy = errors.noise > _COARSE * jnp.maximum(errors.usual, call.settings.tol * errors.size)
    return (settled.lanczos.sizes >= call.op.size) & is_noisy.any(axis=1)


def _faults_of_f(call: Call, resolvent: Resolvent, settled: Settled) -> Int[Array, " lanes"]:
    """Return the code of a user's f, and of the spectrum that was declared for it."""
    sizes = settled.lanczos.sizes
    if not call.op.carries_users_function:
        return jnp.zeros_like(sizes)
    found = settled.ritz.eigenvalues(resolvent)
    is_live = jnp.arange(found.shape[1]) < sizes[:, None]
    slack = unit_roundoff(found.dtype) ** _DIGITS_OF_DECLARED * (jnp.abs(found) + jnp.abs(resolvent.shift))
    is_outside = is_live & (jnp.abs(jnp.clip(found, *call.op.hints[:2]) - found) > slack)
    codes = jax.vmap(functools.partial(faults_of_f, call))(
        settled.eigenvalues, jnp.where(is_live[:, None], settled.samples, 0)
    )
    return jnp.maximum(codes, first_of((is_outside.any(axis=1), Code.SPECTRUM_TOO_NARROW)))
