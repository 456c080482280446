"""What a first call costs: seconds of compilation beside diffrax, and memory mappings."""

import functools
import pathlib
import time
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jfunmv
from measure import Table, duration, mappings, once, race, ratio
from problems import laplacian
from stepping import TIME, by_diffrax

_ROUNDS = 3


def compile_time(function: Callable[..., Any], op: jfunmv.Operator, y0: np.ndarray) -> tuple[float, int]:
    before, start = mappings(), time.perf_counter()
    program = jax.jit(lambda op, y0: function(op, y0)).lower(op, y0).compile()
    figures = time.perf_counter() - start, mappings() - before
    del program
    return figures


def _call_eagerly(op: jfunmv.Operator, y0: np.ndarray) -> tuple[float, int]:
    before = mappings()
    return once(lambda: jfunmv.cos_sinc_sqrt(TIME, op, y0))[1], mappings() - before


def _decay_by_tsit5(op: jfunmv.Operator, y0: jax.Array) -> jax.Array:
    term, controller = diffrax.ODETerm(lambda t, y, op: -(op @ y)), diffrax.PIDController(rtol=1e-8, atol=1e-8)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, TIME, None, y0, op, stepsize_controller=controller).ys[-1]


def with_gradient(solve: Callable[..., jax.Array]) -> Callable[..., Any]:
    return eqx.filter_value_and_grad(lambda op, y0: jnp.sum(solve(op, y0) ** 2))


def beside_diffrax(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Compilation",
        "Tracing, lowering and compiling under `jax.jit`, with default keywords, on a five-point stencil of about "
        f"99 × 99. The peer is diffrax's Tsit5 on the same equation. A time is the least of {_ROUNDS} rounds, each on "
        "a grid of a new size. A program also keeps [memory mappings](tuning.md#many-shapes), which Linux "
        "limits. The three parameters are a factor of A and the two of Rayleigh damping.",
        ["job", "first call", "mappings", "beside", "its time", "ratio", "ratio of mappings"],
    )

    def wave(op: jfunmv.Operator, y0: jax.Array, forced: bool = False) -> jax.Array:
        return jfunmv.wave(TIME, op, y0, 0, force=y0 if forced else None)[0]

    def loaded(op: jfunmv.Operator, y0: jax.Array, mass: jfunmv.Operator | None = None) -> jax.Array:
        load, damping = jfunmv.Load(y0, y0[:600], 0.1), jfunmv.Rayleigh(y0[0], y0[1])
        A, times = jfunmv.as_operator(op, mass=mass), jnp.linspace(0, TIME, 600)
        return jfunmv.wave(times, A, y0, 0, force=load, damping=damping, observe=jnp.arange(8))[0]

    def decay(op: jfunmv.Operator, y0: jax.Array) -> jax.Array:
        return jfunmv.exp(-TIME, op, y0)

    def misfit(parameters: jax.Array, op: jfunmv.Operator, y0: jax.Array) -> jax.Array:
        load, damping = jfunmv.Load(y0, y0[:600], 0.1), jfunmv.Rayleigh(*parameters[1:])
        A, times = parameters[0] * op, jnp.linspace(0, TIME, 600)
        return jnp.sum(jfunmv.wave(times, A, 0, 0, force=load, damping=damping, observe=jnp.arange(8))[0] ** 2)

    fitting = {
        "the gradient of a loaded, damped `wave` in 3 parameters": lambda op, y0: jax.grad(misfit)(y0[:3], op, y0),
        "its Hessian": lambda op, y0: jax.hessian(misfit)(y0[:3], op, y0),
    }
    variants = {
        "`wave` with a Load, damping and sensors": loaded,
        "the same with a sparse mass matrix": lambda op, y0: loaded(op, y0, mass=op),
        "`wave` with that mass alone": lambda op, y0: wave(jfunmv.as_operator(op, mass=op), y0),
        "`heat` with a constant force": lambda op, y0: jfunmv.heat(TIME, op, y0, y0),
        "`funm_multiply`": lambda op, y0: jfunmv.funm_multiply(jnp.log1p, op, y0),
    }
    tsit5 = functools.partial(by_diffrax, diffrax.Tsit5(), 1e-8, t=TIME)
    jitted = {
        "Tsit5": tsit5,
        "its gradient": with_gradient(tsit5),
        "Tsit5 on the decay": _decay_by_tsit5,
        "its gradient on the decay": with_gradient(_decay_by_tsit5),
        "a decay by `exp`": decay,
        "its value and gradient": with_gradient(decay),
        **fitting,
        "`wave`": wave,
        "its value and gradient in A": with_gradient(wave),
        "`wave(force=)`": functools.partial(wave, forced=True),
        **variants,
    }
    eager = "an eager `cos_sinc_sqrt` on a further shape"
    jobs = {name: functools.partial(compile_time, function) for name, function in jitted.items()} | {
        eager: _call_eagerly
    }
    _call_eagerly(jfunmv.as_operator(laplacian(98)), np.ones(98**2))
    rounds = []
    for side in tqdm(range(99, 99 + _ROUNDS), desc="compilation"):
        op, y0 = jfunmv.as_operator(laplacian(side)), np.cos(np.arange(side**2))
        rounds.append([job(op, y0) for job in jobs.values()])
    seconds = dict(zip(jobs, np.min(rounds, axis=0)[:, 0], strict=True))
    kept = dict(zip(jobs, np.median(rounds, axis=0)[:, 1], strict=True))
    peers = {
        "`wave`": "Tsit5",
        "its value and gradient in A": "its gradient",
        "a decay by `exp`": "Tsit5 on the decay",
        "its value and gradient": "its gradient on the decay",
        **dict.fromkeys(fitting, "its gradient"),
        "`wave(force=)`": "`wave`",
        **dict.fromkeys(variants, "`wave`"),
        eager: "Tsit5",
    }
    for job, peer in peers.items():
        figures = duration(seconds[peer]), ratio(seconds[job] / seconds[peer]), ratio(kept[job] / max(kept[peer], 1))
        table.add(job, duration(seconds[job]), round(kept[job]), peer.replace("its", "Tsit5's"), *figures)
    (again,) = race(lambda: jfunmv.cos_sinc_sqrt(1e-3, op, y0))
    table.add("that call again, at a short time", duration(again), *[""] * 5)
    return table
