"""Turn a code into NaN, and into an exception that names the cause and the remedy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jfunmv._actions.result import Result
from jfunmv._core.arrays import is_traced, ordinary_promotion, real_dtype
from jfunmv._core.codes import FIRST_ERROR, Code
from jfunmv._planning.interval import MAX_DEGREE

_MESSAGES = {
    Code.MAX_MATVECS: (
        "The result needs more products per column than max_matvecs allows, or a Chebyshev degree above "
        f"{MAX_DEGREE}. The work grows with |t|·‖A‖, or |t|·√‖A‖: check the units of t and A, or raise max_matvecs."
    ),
    Code.SPECTRUM_TOO_WIDE: (
        "The function is far larger on the assumed spectrum than on A's own, so the Chebyshev expansion cancels. "
        'Tighten spectrum=, check that A is really Hermitian, or use method="taylor".'
    ),
    Code.SPECTRUM_TOO_NARROW: (
        "The Chebyshev recurrence diverged: A has eigenvalues outside the assumed spectrum, or is far from Hermitian. "
        'Correct or remove spectrum= and hermitian=True, or use method="auto" or "taylor".'
    ),
    Code.NORM_UNDERESTIMATED: (
        "A Taylor series did not converge, because the norms of A's powers were underestimated. Try p_max=1."
    ),
    Code.PLAN_MISMATCH: (
        "The plan's bounds do not fit this A. Make a new plan with make_plan from this operator, or pass none."
    ),
    Code.MASS_NOT_POSITIVE: "Every entry of mass must be positive and finite.",
    Code.NOT_LINEAR: (
        "The callable A is not linear. Remove any constant term or activation "
        "(equinox.nn.Linear has a bias unless use_bias=False); a force belongs in wave or integrate."
    ),
}


class FunmvError(RuntimeError):
    """Finite input could not be delivered. Under `jax.jit` its text arrives inside an exception of JAX's.

    Examples:
        >>> try:
        ...     jfunmv.exp(1.0, jnp.tanh, jnp.ones(3))
        ... except jfunmv.FunmvError as error:
        ...     print(error.status)
        not_linear
    """

    @property
    def status(self) -> str:
        """The name of the cause, as in `Result.status`."""
        return str(self).partition(":")[0]


def _raise_for(codes: np.ndarray | Array) -> None:
    code = Code(np.max(np.asarray(codes), initial=Code.OK))
    if code >= FIRST_ERROR:
        raise FunmvError(f"{code.name.lower()}: {_MESSAGES[code]} With throw=False this gives NaN and a status.")


def scaled(value: PyTree, factor: Array) -> PyTree:
    """Multiply by a factor of 1 or NaN. Unlike `where`, that fails the derivatives too, and keeps sharding."""

    def scale(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * factor.astype(real_dtype(leaf.dtype))

    with ordinary_promotion():
        return jax.tree.map(scale, value)


def one_or_nan(ok: Array) -> Array:
    return jnp.where(ok, np.float32(1), np.float32(np.nan))


@jax.custom_batching.custom_vmap
def _gate(codes: Array) -> Array:
    """Return 1, or raise. A TPU may swallow the exception; the values are NaN all the same."""
    one = jnp.float32(1)
    worst = codes.max(initial=Code.OK)
    return lax.cond(worst >= FIRST_ERROR, lambda: jax.pure_callback(_halt, one, worst), lambda: one)


def _halt(code: Array) -> np.float32:
    _raise_for(code)
    return np.float32(1)


@_gate.def_vmap
def _gate_all_lanes(_size: int, _mapped: list[bool], codes: Array) -> tuple[Array, bool]:
    # A cond on a batched predicate would call the host on every call.
    return _gate(codes), False


@jax.jit
def _gated(result: Result) -> Result:
    gate = _gate(result.status._code)
    # Whatever part of the result a program uses, the check stays in it.
    status, stats = jax.tree.map(lambda count: count * gate.astype(count.dtype), (result.status, result.stats))
    return dataclasses.replace(result, value=scaled(result.value, gate), status=status, stats=stats)


def deliver(result: Result, throw: bool) -> Result:
    """Raise if asked to and finite input failed: now if the status is known, else when the program runs."""
    if not throw:
        return result
    if is_traced(result.status):
        return _gated(result)
    _raise_for(
        result.status._code.addressable_data(0) if result.status._code.is_fully_replicated else result.status._code
    )
    return result
