"""Every kernel, and all that "auto" decides. No module outside a kernel's folder names one but this."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import Times
from jfunmv._core.messages import choices, describe
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Kernel, Layout, Price
from jfunmv._kernels.chebyshev.kernel import Chebyshev
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor.kernel import Taylor

# A kernel's place here is its code in `Method`, so a new one goes last.
KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in (Taylor(), Chebyshev())}
_AUTO = (Chebyshev.name, Taylor.name)  # the order in which they are tried
GENERAL = _AUTO[-1]  # takes any operator and any cost

# What a product takes, as timed on a CPU: a call, and each stored number and column.
_CALL_NANOSECONDS, _ENTRY_NANOSECONDS = 500, 0.25
# The next kernel takes at least so many products for one of the first's, each with sums and norms of its own.
_FEWEST_PRODUCTS_FOR_ONE, _TIME_FOR_ONE = 3, 24
_ALWAYS_WORTHWHILE = 2**17  # products times times: their overhead is then a few milliseconds at most


def methods_for(method: Any, function: Function, has_real_spectrum: bool) -> tuple[str, ...]:
    """The kernels to compile, in the order in which they are tried."""
    if not isinstance(method, str) or method not in ("auto", *KERNELS):
        raise ValueError(f"Unknown method {describe(method)}. {choices(method, ('auto', *KERNELS))}")
    wanted = _AUTO if method == "auto" else (method,)
    refusals = {name: KERNELS[name].refusal(function, has_real_spectrum) for name in wanted}
    if all(refusals.values()):
        other = "" if GENERAL in wanted else f' Or use method="{GENERAL}".'
        raise ValueError(f'method="{wanted[0]}" {refusals[wanted[0]]}{other}')
    return tuple(name for name in wanted if not refusals[name])


def falls_back_plainly(methods: tuple[str, ...], is_sparse_hermitian: bool, is_tuned: bool) -> bool:
    """Whether the last kernel may spend products to be small. A caller who tunes or caps it gets its best.

    The plain form loses where entries cancel, as they may by any factor in a dense or a nonnormal matrix.
    """
    return Chebyshev.name in methods[:-1] and is_sparse_hermitian and not is_tuned


def kernels_of(settings: Settings) -> list[Kernel]:
    return [KERNELS[name] for name in settings.methods]


def passes_on(settings: Settings, place: int, layout: Layout, columns: Any, t: Times, price: Price) -> Bool[Array, ""]:
    """Whether, at this price, the kernel in that place leaves the call to the next without running."""
    if place == len(settings.methods) - 1:
        return jnp.bool(False)
    affordable = price.products <= min(settings.max_matvecs, kernels_of(settings)[place].most_products)
    within_cap = _FEWEST_PRODUCTS_FOR_ONE * price.products <= settings.max_matvecs
    only_its_own_limit = jnp.any(~affordable & ~price.overflows & within_cap)
    # ‖f(A)‖ overflows, but f(A)b may not. The next finds out, if no other time has to wait for it.
    all_overflow = price.overflows.any() & (price.overflows | (t == 0)).all()
    if layout.stored is None:
        return only_its_own_limit | all_overflow
    # On a small matrix, very long or very many times may cost more in overhead than the next's extra products.
    product = _CALL_NANOSECONDS + columns * (layout.stored * _ENTRY_NANOSECONDS)
    too_slow = (price.products * len(t) > _ALWAYS_WORTHWHILE) & (price.overhead * len(t) > _TIME_FOR_ONE * product)
    return only_its_own_limit | all_overflow | jnp.any(affordable & too_slow)


def cost(settings: Settings, bounds: Sequence[Any], layout: Layout, columns: Any, t: Times) -> Float[Array, ""]:
    """A bound on the products per column of whichever kernel delivers, for the operator that gave the bounds."""
    most, may_be_reached = jnp.zeros((), settings.precision), jnp.bool(True)
    for place, kernel in enumerate(kernels_of(settings)):
        price, is_sure = kernel.price(settings, bounds[place], t)
        most = jnp.maximum(most, jnp.where(may_be_reached, price.total, 0))
        may_be_reached &= ~is_sure | passes_on(settings, place, layout, columns, t, price)
    return most
