"""A bound on what eager calls keep compiled.

On a CPU a program holds hundreds of memory mappings. Linux allows a process 65,530, and beyond that XLA's
compiler crashes. So jfunmv drops its own programs, and no others, once they may hold half of that.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jfunmv._core.arrays import is_traced

Wrapped = TypeVar("Wrapped", bound=Callable[..., Any])

BUDGET = 32_000
# Room is best made just before a new program. But a vmap of a new size compiles one without tracing again.
_WITHOUT_TRACING = 1.25
_jitted: list[Any] = []
_mappings = 0


def charge(mappings: int) -> None:
    """Note that something is being compiled. It may be for a program of the user's, which errs on the safe side."""
    global _mappings
    _mappings += mappings


def kept_jit(mappings: int, **options: Any) -> Callable[[Wrapped], Wrapped]:
    """`jax.jit` for a function that users call eagerly, of which a program holds about so many mappings."""

    def decorate(function: Wrapped) -> Wrapped:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            _make_room(BUDGET)
            charge(mappings)
            return function(*arguments)

        jitted = jax.jit(traced, **options)
        _jitted.append(jitted)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            _make_room(BUDGET * _WITHOUT_TRACING)
            return jitted(*arguments)

        return cast(Wrapped, call)

    return decorate


def runs_now(arguments: Any) -> bool:
    """Return whether an operation on these runs now, and is not staged into a program."""
    return not is_traced(arguments) and not is_traced(_tiny_program(False))


_tiny_program = jax.jit(jax.lax.bitwise_not, inline=True)


def _make_room(limit: float) -> None:
    global _mappings
    if _mappings > limit:
        _mappings = 0
        for jitted in _jitted:
            jitted.clear_cache()
