"""`wave` beside diffrax, and the memory of a long `integrate`."""

import functools
import pathlib
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, race, ratio, relative_error
from problems import laplacian, on_laplacian
from stepping import by_diffrax

TIME, ERROR = 100.0, 1e-8


def _by_wave(op: jfunmv.Operator, y0: jax.Array) -> jax.Array:
    return jfunmv.wave(TIME, op, y0, 0, tol=ERROR)[0]


def beside_diffrax(folder: pathlib.Path | None) -> Table:
    table = Table(
        "The wave equation beside diffrax",
        "y″ + Ay = 0 on −poisson to t = 100, in float64, both to a relative error of at most 1e-8. diffrax runs Dopri8 "
        "with its default adjoint, on jfunmv's packed products, at the loosest tolerance that reaches that error. "
        "The gradient is in A and y0.",
        ["job", "`wave`", "Dopri8", "speed-up", "errors"],
    )
    op, y0 = jfunmv.as_operator(laplacian(99)), np.cos(np.arange(1.0, 9802))
    exact = on_laplacian(lambda x: np.cos(TIME * np.sqrt(x)), y0)
    for tolerance in tqdm(ERROR * np.logspace(0, -4, 9), desc="diffrax"):
        theirs = functools.partial(by_diffrax, diffrax.Dopri8(), tolerance, t=TIME)
        rival = compiled(theirs, op, y0)
        if relative_error(rival.result, exact) <= ERROR:
            break
    ours = compiled(_by_wave, op, y0)
    mine, other = race(ours, rival, rounds=4)
    errors = ", ".join(f"{relative_error(run.result, exact):.0e}" for run in (ours, rival))
    table.add("value", duration(mine), duration(other), ratio(other / mine), errors)

    def with_gradient(solve: Any) -> Any:
        return compiled(eqx.filter_value_and_grad(lambda moved: jnp.sum(solve(*moved) ** 2)), (op, y0))

    mine, other = race(with_gradient(_by_wave), with_gradient(theirs), rounds=2)
    table.add("value and gradient", duration(mine), duration(other), ratio(other / mine), "")
    return table


def long_runs(folder: pathlib.Path | None) -> Table:
    table = Table(
        "The memory of a long integration",
        "XLA's temporary buffer for the gradient of `integrate` in A and y0, on −poisson with a cubic force and three "
        "receivers saved at every step, in vectors of length n.",
        ["steps", "memory", "over √steps"],
    )
    op, y0 = jfunmv.as_operator(laplacian(99)), jnp.ones(9801)
    for steps in tqdm((100, 1000, 10_000), desc="long runs"):

        def loss(moved: tuple, steps: int = steps) -> jax.Array:
            A, y0 = moved
            heard = jfunmv.integrate(
                A, lambda t, y: -(y**3), y0, 0, 0.1, steps, filter="deuflhard", save=lambda t, y, v: y[:3]
            )
            return jnp.sum(heard**2)

        program = jax.jit(lambda moved: eqx.filter_grad(loss)(moved)).lower((op, y0)).compile()
        vectors = program.memory_analysis().temp_size_in_bytes / y0.nbytes
        table.add(f"{steps:,}", round(vectors), f"{vectors / steps**0.5:.1f}")
    return table
