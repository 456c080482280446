"""Run the accelerators' form of the loops on a CPU, and count how often a GPU would wait for the host.

It waits at every test of a loop whose count is not static, and at every conditional.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jfunmv
from counter import Counter
from jfunmv._operators.packed import Diagonals
from problems import laplacian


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


class Work(NamedTuple):
    waits: int
    products: int


def _value(method: str, op: jfunmv.Operator, b: jax.Array) -> Any:
    return jfunmv.cos_sin(100.0, op, b, method=method)


def _gradient(op: jfunmv.Operator, b: jax.Array) -> Any:
    def loss(moved: tuple) -> jax.Array:
        return sum(jfunmv.cos_sin(*moved, method="chebyshev")) @ b

    return eqx.filter_grad(loss)((jnp.asarray(100.0), op, b))


JOBS = {
    "Chebyshev": functools.partial(_value, "chebyshev"),
    "Taylor": functools.partial(_value, "taylor"),
    "Chebyshev's gradient in t, A and B": _gradient,
    "`make_plan`": lambda op, b: jfunmv.make_plan(op, "cos_sin"),
}


def work_of(job: str, form: Callable[[], contextlib.AbstractContextManager]) -> Work:
    """Both are counted as the program runs, products by a tick in each product of the stencil."""
    op, b, products = jfunmv.as_operator(laplacian(50)), np.cos(np.arange(1.0, 2501)), Counter()
    product = Diagonals.product

    def ticking(matrix: Diagonals, x: jax.Array) -> jax.Array:
        return product(matrix, jax.vmap(products)(x))

    with form(), counted() as waits, mock.patch.object(Diagonals, "product", ticking):
        run = functools.partial(jax.jit(lambda *arguments: JOBS[job](*arguments)), op, b)
        return Work(waits.during(run), products.during(run))
