"""Waves and diffusion on large symmetric matrices, beside SciPy, matfree and diffrax."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matfree.decomp
import numpy as np
from scipy.sparse.linalg import expm_multiply
from tqdm import tqdm

import jfunmv
from measure import Compiled, Table, compiled, duration, race, relative_error
from problems import exact_cos, first_order_form, laplacian, on_laplacian, paper_problems
from stepping import TIME, by_diffrax

GRID, START = laplacian(99), np.cos(np.arange(1.0, 9802))


def _error(computed: Any, exact: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(computed) - exact) / np.linalg.norm(b))


def _lanczos_pair(steps: int, t: float, op: jfunmv.Operator, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """cos(t√A)b and sinc(t√A)b from one run of matfree's Lanczos, on the same packed products as ours."""
    entries, rest = eqx.partition(op, eqx.is_inexact_array)
    decompose = matfree.decomp.tridiag_sym(steps, reortho="none", materialize=True)
    norm = jnp.linalg.norm(b)
    basis, tridiagonal, *_ = decompose(lambda v, entries: eqx.combine(entries, rest) @ v, b / norm, entries)
    basis = basis if basis.shape[0] == steps else basis.T
    ritz, vectors = jnp.linalg.eigh(tridiagonal)
    angle = jnp.expand_dims(t, -1) * jnp.sqrt(ritz)
    return tuple((norm * f * vectors[0]) @ vectors.T @ basis for f in (jnp.cos(angle), jnp.sinc(angle / jnp.pi)))


def fewest_lanczos_steps(error_at: Callable[[int], float], error: float) -> int:
    """The fewest steps that come within a factor of 2 of the error, or of the least that Lanczos reaches."""
    errors = {steps: error_at(steps) for steps in range(160, 240, 6)}
    if errors[160] <= 2 * error or min(errors.values()) > 10 * error:
        raise RuntimeError(f"The steps tried do not bracket an error of {error:.1e}: {errors}")
    return min(steps for steps in errors if errors[steps] <= 2 * max(error, min(errors.values())))


def _with_gradient(pair: Callable[..., tuple[jax.Array, jax.Array]]) -> Callable[..., Any]:
    def loss(op: jfunmv.Operator, t: float, b: jax.Array) -> jax.Array:
        C, S = pair(t, op, b)
        return C @ b + S @ b

    return lambda t, op, b: eqx.filter_value_and_grad(loss)(op, t, b)


def _add_row(
    table: Table, job: str, peer: str, ours: Compiled, theirs: Callable[[], Any], error: float | None
) -> float:
    """Return how many times faster ours is."""
    mine, other = race(ours, theirs, rounds=4)
    return table.compare(job, peer, mine, other, duration(ours.first_call), "" if error is None else f"{error:.0e}")


def _action(option: str, t: Any, A: Any, b: np.ndarray) -> Compiled:
    return compiled(getattr(jfunmv, option), t, jfunmv.as_operator(A), b)


def _beside_scipy(table: Table, folder: pathlib.Path | None) -> None:
    problems = paper_problems(folder)
    jobs = {"gr_30_30": "a grid of 30 × 30", "bcspwr10": "a power network of 5,300 nodes", "poisson": "the grid"}
    for p in (problems[name] for name in jobs if name in problems):
        ours, theirs = _action("cos_sin", p.t, p.A, p.b), functools.partial(expm_multiply, 1j * p.t * p.A, p.b)
        exact = on_laplacian(lambda x, t=p.t: np.cos(t * x), p.b) if p.name == "poisson" else exact_cos(p)
        job = f"`cos_sin` on {jobs[p.name]}, t = {p.t:g}"
        _add_row(table, job, "SciPy", ours, theirs, _error(ours.result[0], exact, p.b))
    ours, theirs = _action("exp", -500.0, GRID, START), functools.partial(expm_multiply, -500 * GRID, START)
    error = _error(ours.result, on_laplacian(lambda x: np.exp(-500 * x), START), START)
    _add_row(table, "diffusion on the grid, t = 500", "SciPy", ours, theirs, error)


def _beside_matfree(table: Table) -> None:
    exact, arguments = on_laplacian(lambda x: np.cos(TIME * np.sqrt(x)), START), (jfunmv.as_operator(GRID), START)

    def lanczos(steps: int, t: Any = TIME) -> Compiled:
        return compiled(functools.partial(_lanczos_pair, steps), t, *arguments)

    def add(job: str, headline: str, ours: Compiled, theirs: Compiled, error: float | None) -> None:
        speed_up = _add_row(table, job, f"matfree, {steps} steps", ours, theirs, error)
        table.headline(headline, "matfree's Lanczos", speed_up, ours, in_readme=True)

    ours = _action("cos_sinc_sqrt", TIME, GRID, START)
    error = _error(ours.result[0], exact, START)
    steps = fewest_lanczos_steps(lambda steps: _error(lanczos(steps).result[0], exact, START), error)
    add("a wave on the grid, t = 100", "a wave on a 99 × 99 grid", ours, lanczos(steps), error)
    pairs = jfunmv.cos_sinc_sqrt, functools.partial(_lanczos_pair, steps)
    runs = [compiled(_with_gradient(pair), TIME, *arguments) for pair in pairs]
    add("its gradient in A", "gradient of a wave on a 99 × 99 grid", *runs, None)
    ours = _action("cos_sinc_sqrt", times := np.linspace(0, TIME, 1000), GRID, START)
    job, error = "its whole field at 1,000 times", _error(ours.result[0][-1], exact, START)
    add(job, "a wave's whole field at 1,000 times, 99 × 99 grid", ours, lanczos(steps, times), error)
    state = np.r_[0 * START, START]
    theirs = functools.partial(expm_multiply, first_order_form(GRID), state, start=0, stop=TIME, num=1000)
    _add_row(table, job, "SciPy", ours, theirs, error)


def _beside_dopri8(table: Table, error: float = 1e-8) -> None:
    op, exact = jfunmv.as_operator(GRID), on_laplacian(lambda x: np.cos(TIME * np.sqrt(x)), START)

    def by_wave(op: jfunmv.Operator, y0: jax.Array) -> jax.Array:
        return jfunmv.wave(TIME, op, y0, 0, tol=error)[0]

    def with_gradient(solve: Callable[..., jax.Array]) -> Compiled:
        return compiled(eqx.filter_value_and_grad(lambda moved: jnp.sum(solve(*moved) ** 2)), (op, START))

    for tolerance in error * np.logspace(0, -4, 9):
        theirs = compiled(by_steps := functools.partial(by_diffrax, diffrax.Dopri8(), tolerance, t=TIME), op, START)
        if relative_error(theirs.result, exact) <= error:
            break
    ours = compiled(by_wave, op, START)
    _add_row(table, "`wave` with `tol=1e-8`", "Dopri8", ours, theirs, _error(ours.result, exact, START))
    _add_row(table, "its gradient in A and y0", "Dopri8", with_gradient(by_wave), with_gradient(by_steps), None)


def beside_peers(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Waves and diffusion on a large matrix",
        "*The grid* is the five-point Laplacian on 99 × 99. All is in float64, with default keywords. The error is "
        "relative to b, and is that of the first output at the last time.\n\n"
        "- SciPy is `expm_multiply`.\n"
        "- matfree is its Lanczos, without reorthogonalisation. It is told the fewest steps that come within a factor "
        "of 2 of our error.\n"
        "- Dopri8 is diffrax's, with its default adjoint, at the loosest tolerance that reaches an error of 1e-8.\n"
        "- Both of those multiply by jfunmv's packed operator.",
        ["job", "peer", "jfunmv", "peer's time", "jfunmv is", "first call", "error"],
    )
    parts = functools.partial(_beside_scipy, folder=folder), _beside_matfree, _beside_dopri8
    for measure in tqdm(parts, desc="waves"):
        measure(table)
    return table
