"""Every kernel, and all that "auto" decides. No module outside a kernel's folder names one but this."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfunmv._core.arrays import Times, is_complex
from jfunmv._core.messages import choices, describe
from jfunmv._functions.base import Function
from jfunmv._kernels.base import Kernel, Layout, Price
from jfunmv._kernels.chebyshev.kernel import Chebyshev
from jfunmv._kernels.chebyshev.sampled.kernel import SampledChebyshev
from jfunmv._kernels.chebyshev.segment.kernel import SegmentChebyshev
from jfunmv._kernels.dense.kernel import Dense
from jfunmv._kernels.dense.pace import may_deliver, nanoseconds
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor.kernel import Taylor
from jfunmv._operators.binding import Binding
from jfunmv._operators.callables import Program

# A kernel's place here is its code in `Method`, so a new one goes last.
KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in (Taylor(), Chebyshev(), Dense())}
_AUTO = (Chebyshev.name, Taylor.name, Dense.name)  # the order in which they are tried
GENERAL = Taylor.name  # takes any operator, of any size
_FOR_SAMPLES = SampledChebyshev()  # the one kernel for a function that has only samples
# Chebyshev's form where no real spectrum is known. "auto" takes it only for a real skew-symmetric matrix: any other
# may be a Markov chain's, whose probabilities Taylor keeps nonnegative.
_FOR_ANY_SPECTRUM = SegmentChebyshev()
SAMPLED, MOST_SAMPLED = _FOR_SAMPLES.name, _FOR_SAMPLES.most_products

# Orders of A. Up to the first, the dense kernel is never far from the fastest, and is the only one. Up to the
# second, it is quick enough to be the only fallback.
_ONLY_DENSE, _DENSE_AS_FALLBACK = 64, 256
# Beyond these it is left out, as it is for callables. Even unused, its scratch memory would slow a short sparse call.
_LARGEST_SPARSE, _LARGEST_DENSE = 512, 1024

# What a product takes, as timed on a CPU: a call, and each stored number and column.
_CALL_NANOSECONDS, _ENTRY_NANOSECONDS = 500, 0.25
# A dense matrix is read once for all the columns, and then multiplied at the full speed.
_READING_NANOSECONDS, _MULTIPLYING_NANOSECONDS = 0.08, 0.04
_COMPLEX_FACTOR = 4
_PRODUCTS_PER_Z = 2  # between the two other kernels; only its logarithm matters
_PRODUCTS_IN_A_STEP = 16  # of `integrate`, for each of the step's four matrices
# The next kernel takes at least so many products for one of the first's, each with sums and norms of its own.
_FEWEST_PRODUCTS_FOR_ONE, _TIME_FOR_ONE = 3, 24
_ALWAYS_WORTHWHILE = 2**17  # products times times: their overhead is then a few milliseconds at most


def methods_for(
    method: Any, function: Function, has_real_spectrum: bool, is_skew: bool, binding: Binding
) -> tuple[str, ...]:
    """The kernels to compile, in the order in which they are tried."""
    core = binding.core
    if not isinstance(method, str) or method not in ("auto", *KERNELS):
        raise ValueError(f"Unknown method {describe(method)}. {choices(method, ('auto', *KERNELS))}")
    wanted: tuple[str, ...] = _AUTO if method == "auto" else (method,)
    refusals = {name: KERNELS[name].refusal(function, has_real_spectrum) for name in wanted}
    if binding.split:
        refusals[Dense.name] = "needs all of A, and a callable with a collective gives each shard only a part."
    takes_segment = not has_real_spectrum and (method == Chebyshev.name or (method == "auto" and is_skew))
    if takes_segment and not _FOR_ANY_SPECTRUM.refusal(function, has_real_spectrum):
        wanted = tuple(name for name in wanted if name != Taylor.name)  # it shortens its steps, and needs no fallback
        refusals[Chebyshev.name] = None
    if all(refusals[name] for name in wanted):
        other = "" if GENERAL in wanted else f' Or use method="{GENERAL}".'
        raise ValueError(f'method="{wanted[0]}" {refusals[wanted[0]]}{other}')
    able = [name for name in wanted if not refusals[name]]
    others = [name for name in able if name != Dense.name]
    if Dense.name not in able or not others or core.size <= _ONLY_DENSE:
        return (Dense.name,) if Dense.name in able else tuple(able)
    if isinstance(core, Program) or core.size > (_LARGEST_SPARSE if core.is_sparse else _LARGEST_DENSE):
        return tuple(others)
    return (*others[: 1 if core.size <= _DENSE_AS_FALLBACK else None], Dense.name)


def methods_for_damped_system(settings: Settings, size: int, as_matrix: bool) -> tuple[str, ...]:
    """For the exponential of a second-order equation's first-order form, of that order."""
    if not settings.is_auto:
        return settings.methods
    return (Dense.name,) if as_matrix or (size <= _ONLY_DENSE and not settings.split) else (Chebyshev.name,)


def is_small(settings: Settings, size: int) -> bool:
    """Whether a product with A costs nothing beside the kernel's work on a column."""
    return settings.methods == (Dense.name,) and size <= _ONLY_DENSE


def depends_on_size(settings: Settings) -> bool:
    """Whether these kernels might not suit an operator of another order."""
    return settings.is_auto and Dense.name in settings.methods


def falls_back_plainly(methods: tuple[str, ...], is_sparse_hermitian: bool, is_tuned: bool) -> bool:
    """Whether Taylor may spend products to be small. A caller who tunes or caps it gets its best.

    The plain form loses where entries cancel, as they may by any factor in a dense or a nonnormal matrix.
    """
    return methods[:2] == (Chebyshev.name, Taylor.name) and is_sparse_hermitian and not is_tuned


def forms_step_matrices(settings: Settings, layout: Layout, uses: int) -> bool:
    """Whether so many actions on a column, all at one time, are better done by forming the function's matrices."""
    if not uses or settings.split:
        return False
    if settings.function.sample is None:  # its kernel forms them by a sweep on the identity
        return settings.is_auto and layout.size <= min(uses, _DENSE_AS_FALLBACK) and _matrices_are_cheaper(layout)
    if Dense.name not in settings.methods:
        return False
    repays = uses * _ENTRY_NANOSECONDS >= layout.size * _MULTIPLYING_NANOSECONDS
    return len(settings.methods) == 1 or (repays and _matrices_are_cheaper(layout))


def _matrices_are_cheaper(layout: Layout) -> bool:
    # A step by matrices reads 4n² numbers, and one by actions takes a few dozen products.
    product = max(layout.stored or 0, _CALL_NANOSECONDS / _ENTRY_NANOSECONDS)  # in numbers read
    return layout.size**2 <= _PRODUCTS_IN_A_STEP * product


def kernels_of(settings: Settings) -> list[Kernel]:
    if settings.function.sample is None:
        return [_FOR_SAMPLES]
    return [kernel_named(name, settings.real_spectrum) for name in settings.methods]


def kernel_named(name: str, has_real_spectrum: bool) -> Kernel:
    return _FOR_ANY_SPECTRUM if name == _FOR_ANY_SPECTRUM.name and not has_real_spectrum else KERNELS[name]


def passes_on(settings: Settings, place: int, layout: Layout, columns: Any, t: Times, price: Price) -> Bool[Array, ""]:
    """Whether, at this price, the kernel in that place leaves the call to the next without running."""
    if place == len(settings.methods) - 1:
        return jnp.bool(False)
    passes = jnp.bool(False)
    if settings.methods[place] == Chebyshev.name:
        passes |= _leaves_chebyshev(settings, layout, columns, t, price)
    if settings.methods[-1] == Dense.name:
        passes |= _prefers_dense(settings, layout, columns, t, price)
    return passes


def _leaves_chebyshev(settings: Settings, layout: Layout, columns: Any, t: Times, price: Price) -> Bool[Array, ""]:
    affordable = price.products <= min(settings.max_matvecs, Chebyshev.most_products)
    within_cap = _FEWEST_PRODUCTS_FOR_ONE * price.products <= settings.max_matvecs
    only_its_own_limit = jnp.any(~affordable & ~price.overflows & within_cap)
    # ‖f(A)‖ overflows, but f(A)b may not. The next finds out, if no other time has to wait for it.
    all_overflow = price.overflows.any() & (price.overflows | (t == 0)).all()
    if layout.stored is None or settings.methods[-1] == Dense.name:
        return only_its_own_limit | all_overflow
    # On a small matrix, very long or very many times may cost more in overhead than the next's extra products.
    product = _CALL_NANOSECONDS + columns * (layout.stored * _ENTRY_NANOSECONDS)
    too_slow = (price.products * len(t) > _ALWAYS_WORTHWHILE) & (price.overhead * len(t) > _TIME_FOR_ONE * product)
    return only_its_own_limit | all_overflow | jnp.any(affordable & too_slow)


def _prefers_dense(settings: Settings, layout: Layout, columns: Any, t: Times, price: Price) -> Bool[Array, ""]:
    """Whether it is faster, or delivers a time that is over the cap."""
    affordable = price.products <= settings.max_matvecs
    needs_it = jnp.any(~affordable & ~price.overflows & may_deliver(settings, price.products))
    if layout.stored is None:
        return needs_it
    columns = jnp.asarray(columns, settings.precision)
    is_dense, n = layout.stored >= layout.size**2, layout.size
    entry = jnp.where(is_dense, _READING_NANOSECONDS + columns * _MULTIPLYING_NANOSECONDS, columns * _ENTRY_NANOSECONDS)
    # The factor is for a complex matrix; complex columns alone take two real products.
    factor = jnp.where(layout.is_complex, _COMPLEX_FACTOR, 2 if is_complex(t.dtype) else 1).astype(columns.dtype)
    product = _CALL_NANOSECONDS + factor * (settings.precision.itemsize / 8) * (layout.stored * entry + n * columns)
    each = jnp.where(affordable & ~price.overflows, price.products, 0)
    in_all = jnp.where(affordable.all(), price.total, each.max())
    own = in_all * product + each.max() * jnp.sum(jnp.where(each > 0, price.overhead, 0 * each))
    return needs_it | (nanoseconds(settings, layout, columns, t, each.max() / _PRODUCTS_PER_Z) < own)


def cost(settings: Settings, bounds: Sequence[Any], layout: Layout, columns: Any, t: Times) -> Float[Array, ""]:
    """A bound on the products per column of whichever kernel delivers, for the operator that gave the bounds."""
    most, may_be_reached = jnp.zeros((), settings.precision), jnp.bool(True)
    for place, kernel in enumerate(kernels_of(settings)):
        price, is_sure = kernel.price(settings, bounds[place], t)
        most = jnp.maximum(most, jnp.where(may_be_reached, price.total, 0))
        may_be_reached &= ~is_sure | passes_on(settings, place, layout, columns, t, price)
    return most
