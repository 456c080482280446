"""The rest of the paper's Code Fragment 3.1: the degree m and the number of steps s, and what they cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import TIMES_AT_ONCE, Times, as_count, unit_roundoff
from jfunmv._core.loops import in_slabs
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.theta import m_max, thetas_for

# Estimates of norms are lower bounds. A series may run this far past its degree to make up for one.
SPARE_TERMS = 3
_SHORTEST_MARCH = 1e-3  # in z: so short that a few terms do


class Schedule(NamedTuple):
    degree: Int[Array, ""]  # m
    steps: Int[Array, ""]  # s
    p: Int[Array, ""]
    cost: Float[Array, ""]  # a bound on the products per column; a float, so that it cannot wrap


def marching_reach(norms: Norms, reach: Array) -> Array:
    """Marching needs a step of some length even at t = 0, to read derivatives from."""
    return jnp.maximum(reach, _SHORTEST_MARCH / (norms.scale + jnp.abs(norms.shift)))


def marching_degrees(settings: Settings) -> int:
    """Beyond m: the series of a part that is an integral begins later."""
    return max(1, (settings.function.integrals + 1) // 2)


def cheapest_split(settings: Settings, norms: Norms, reach: Float[Array, ""], *, marched: bool) -> Schedule:
    """Return the m and s that minimise m·s for |t| = `reach` by (3.8).

    The paper admits m ≥ p(p − 1) − 1. One more makes α_p bound the last term that is computed,
    by which a series can tell that its plan was too small.
    """
    function, dtype = settings.function, norms.alpha.dtype
    m, s, p = _best_degree(settings, norms, reach)
    assert function.system is not None
    extra = marching_degrees(settings) if marched else function.shifts
    length = (m + extra + SPARE_TERMS).astype(dtype)
    # (3.6); a march applies the system's generator twice for each degree.
    cost = length * (2 * function.system.products * s if marched else function.stride * (s + len(function.outputs) - 1))
    return Schedule(m, as_count(jnp.where(s < jnp.inf, s, 1)), p, cost)


def _best_degree(settings: Settings, norms: Norms, reach: Array) -> tuple[Array, Array, Array]:
    """Return m, s and p."""
    dtype, degrees, p = norms.alpha.dtype, np.arange(1, m_max(settings) + 1), np.arange(1, len(norms.alpha) + 1)

    def steps(p: Any, m: Any) -> Array:
        per_time = norms.alpha[p - 1] * jnp.asarray(1 / thetas_for(settings), dtype)[m - 1]  # S, (3.12)
        return jnp.where((m >= p * (p - 1)) & (per_time < jnp.inf), jnp.maximum(jnp.ceil(reach * per_time), 1), jnp.inf)

    best = jnp.argmin(steps(p, degrees[:, None]) * degrees[:, None].astype(dtype)).astype(jnp.int32)
    m, best_p = lax.div(best, jnp.int32(len(p))) + 1, lax.rem(best, jnp.int32(len(p))) + 1
    return m, steps(best_p, m), best_p


def schedules(settings: Settings, norms: Norms, t: Times, *, marched: bool) -> Schedule:
    """One for each time, as if it were alone."""
    reaches = marching_reach(norms, jnp.abs(t)) if marched else jnp.abs(t)
    each = jax.vmap(lambda reach: cheapest_split(settings, norms, reach, marched=marched))
    return in_slabs(each, reaches, TIMES_AT_ONCE)


def shared_cost(settings: Settings, t: Times, each: Float[Array, " times"], *, marched: bool) -> Float[Array, ""]:
    """A bound on the products per column for all the times together, from the bound for each."""
    if not marched:
        return each.max()
    # Times in line with the longest share a march, or without a parity one each way. Any other may need its own.
    along = t * jnp.sign(t[jnp.argmax(jnp.abs(t))]).conj()
    in_line = jnp.abs(along.imag) <= 4 * unit_roundoff(t.dtype) * jnp.abs(t)
    backwards = in_line & (along.real < 0) & (not settings.function.has_parity)
    shared = each.max(where=in_line & ~backwards, initial=0) + each.max(where=backwards, initial=0)
    return shared + each.sum(where=~in_line)
