"""Run the accelerators' form of the loops on a CPU, and count how often a GPU would wait for the host.

It waits at every test of a loop whose count is not static, and at every conditional.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

from measure import Counter


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    jax.clear_caches()
    with mock.patch.object(lax, "platform_dependent", lambda *arguments, default, **_: default(*arguments)):
        yield
    jax.clear_caches()


@contextlib.contextmanager
def counted() -> Iterator[Counter]:
    """Programs that are traced in here tick the counter at each wait."""
    counter, while_loop, fori_loop = Counter(), lax.while_loop, lax.fori_loop

    def ticking(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            counter(jnp.zeros(1))
            return function(*arguments)

        return run

    def counted_while(goes_on: Callable[..., Any], body: Callable[..., Any], carry: Any) -> Any:
        return ticking(while_loop)(goes_on, ticking(body), carry)

    def counted_fori(lower: Any, upper: Any, body: Callable[..., Any], carry: Any, **options: Any) -> Any:
        loop = functools.partial(fori_loop, **options)
        is_static = not any(isinstance(end, jax.core.Tracer) for end in (lower, upper))
        return loop(lower, upper, body, carry) if is_static else ticking(loop)(lower, upper, ticking(body), carry)

    loops = {"while_loop": counted_while, "fori_loop": counted_fori}
    with mock.patch.multiple(lax, cond=ticking(lax.cond), switch=ticking(lax.switch), **loops):
        jax.clear_caches()
        yield counter
    jax.clear_caches()
