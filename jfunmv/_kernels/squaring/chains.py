"""Decay chains: tA has no negative entry off its diagonal, and is triangular up to a permutation.

Each entry of a rung is then a sum of positive terms, whose error only adds up over the doublings. So no time is too
long, and every entry keeps its digits.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Times, is_complex, matmul
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.squaring.scale import Scale, Square

_LINKS_IN_SERIES, _LINKS_IN_STEP = 8, 2  # the most that one series follows to all digits; and a safe mean for many
_MOST_SHORTENING = 2.0**30


def may_be_chain(settings: Settings, A: Square) -> bool:
    return settings.function.is_exp_or_phi and not (settings.normalizes or is_complex(A.dtype))


def is_chain(A: Square, t: Times) -> Bool[Array, " times"]:
    links = _links(A)
    # Without a cycle no path has n links.
    paths, _ = lax.scan(
        lambda x, _: (jnp.sign(matmul(x, x)), None), jnp.sign(jnp.abs(links)), length=len(A).bit_length()
    )
    return (paths.sum() == 0) & (t.imag == 0) & (jnp.where(t.real > 0, links.min(), -links.max()) >= 0)


def with_steps_for_every_link(scale: Scale, A: Square, t: Times) -> Scale:
    """Shorten the step, so that even the shortest time takes enough of them to reach the end of a long chain.

    A cheap test serves here: the links have one sign, and none leads straight back.
    """
    if len(A) <= _LINKS_IN_SERIES:
        return scale
    links, times = _links(A), jnp.abs(t)
    is_one_way = (jnp.sum((links != 0) & (links.T != 0)) == 0) & ((links.min() >= 0) | (links.max() <= 0))
    wanted = len(A) / _LINKS_IN_STEP / times.min(where=times > 0, initial=jnp.inf)
    most = jnp.minimum(_MOST_SHORTENING * scale.norm, jnp.finfo(times.dtype).max / 8 / jnp.maximum(times.max(), 1))
    return scale._replace(alpha=jnp.maximum(scale.alpha, jnp.where(is_one_way, jnp.minimum(wanted, most), 0)))


def _links(A: Square) -> Square:
    return jnp.where(jnp.eye(len(A), dtype=bool), 0, lax.stop_gradient(A))
