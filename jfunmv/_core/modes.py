"""JAX's global settings, as a call needs them. Each is put back before the call returns."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

P = ParamSpec("P")
T = TypeVar("T")

_DOUBLES = np.dtype(np.float64), np.dtype(np.complex128)


@contextlib.contextmanager
def ordinary_promotion() -> Iterator[None]:
    """Dtypes and shapes are settled on entry. Inside, real meets complex and scalars broadcast."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def computing_in(dtype: DTypeLike) -> Iterator[None]:
    """Also turn x64 on if that dtype needs it. A program may be lowered after the user's `jax.enable_x64` has ended."""
    with ordinary_promotion(), jax.enable_x64(jax.enable_x64.value or np.dtype(dtype) in _DOUBLES):
        yield


@contextlib.contextmanager
def as_one_program() -> Iterator[None]:
    """Keep JAX's debugging out. Step by step the loops would take minutes, and ∞ or NaN on the way is no fault."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def has_explicit_doubles() -> bool:
    """Whether x64 is off, and JAX nonetheless keeps a float64 that is asked for by name."""
    return not jax.enable_x64.value and jax.config.values["jax_explicit_x64_dtypes"].name == "ALLOW"


def promoted(*types: Any) -> np.dtype:
    """JAX's promotion of arrays, Python's types and dtypes. A dtype may come from a file that was saved with x64 on."""
    if not has_explicit_doubles():
        types = tuple(jax.dtypes.canonicalize_dtype(x) if isinstance(x, np.dtype) else x for x in types)
    with ordinary_promotion():
        return jnp.result_type(*types)


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate what users call.

    A call's own scalars and statuses pass between host and device, whatever the transfer guard says. And beside an
    explicit float64, input from the host keeps its digits too.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        needs_x64 = has_explicit_doubles() and any(map(_is_double, jax.tree.leaves((arguments, keywords))))
        with jax.transfer_guard("allow"), jax.enable_x64(jax.enable_x64.value or needs_x64):
            return function(*arguments, **keywords)

    return call


def _is_double(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype in _DOUBLES and not leaf.weak_type
