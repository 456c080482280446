"""Stiff problems whose modes cost little, beside what one would write by hand, and beside SciPy."""

import dataclasses
import functools
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import jfunmv
from measure import Compiled, Table, compiled, duration, race, ratio, relative_error, verdict
from modal import modal_response
from problems import laplacian, on_laplacian, tridiagonal
from stiff_problems import YEAR, bateman, chain, etdrk4_by_hand, kuramoto_sivashinsky, tower, uranium_rates


def _compare(table: Table, job: str, peer: str, ours: Compiled, theirs: Callable[[], Any], error: float) -> float:
    """Return how many times faster ours is."""
    mine, other = race(ours, theirs)
    first = duration(ours.first_call)
    if isinstance(theirs, Compiled):
        first += f", {ratio(ours.first_call / theirs.first_call)}"
    return table.compare(job, peer, mine, other, first, f"{error:.0e}")


def _spectral(table: Table, h: float = 0.05, steps: int = 400) -> None:
    a, g, start = kuramoto_sivashinsky()

    def ours(a: jax.Array, u: jax.Array) -> jax.Array:
        return jfunmv.evolve(jfunmv.diagonal(a), g, u, h, steps)[1:]

    def by_hand(a: jax.Array, u: jax.Array) -> jax.Array:
        return etdrk4_by_hand(a, g, u, h, steps)

    def gradient(run: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return jax.grad(lambda a, u: jnp.mean(jnp.abs(run(a, u)[-1]) ** 2))

    compiled(functools.partial(etdrk4_by_hand, g=g, h=h, steps=2, u=start), a)  # neither pays for JAX's own start
    jobs = {
        "Kuramoto–Sivashinsky, 400 steps of ETDRK4": (ours, by_hand),
        "its gradient in a": map(gradient, (ours, by_hand)),
    }
    for job, functions in jobs.items():
        mine, theirs = (compiled(function, a, start) for function in functions)
        speed_up = _compare(
            table, job, "the scheme by hand", mine, theirs, relative_error(mine.result, np.asarray(theirs.result))
        )
    table.headline("gradient of 400 steps of a spectral PDE solver", "the same scheme by hand", speed_up, mine)


def _grid(table: Table, t: float = 500.0) -> None:
    line, y0 = tridiagonal(99, -1.0, 2.0), np.cos(np.arange(1.0, 99**2 + 1))
    ours, theirs = (
        compiled(lambda A, y: jfunmv.wave(t, A, y, 0)[0], *arguments)
        for arguments in ((jfunmv.kronsum(line, line), y0.reshape(99, 99)), (jfunmv.as_operator(laplacian(99)), y0))
    )
    error = relative_error(ours.result.ravel(), on_laplacian(lambda x: np.cos(t * np.sqrt(x)), y0))
    _compare(table, "`wave` on 99 × 99 as a `kronsum`, t = 500", "the sparse matrix", ours, theirs, error)


def _tower(table: Table) -> None:
    K, M, alpha, beta, f, signal, dt, top = tower()
    times, force, n = dt * np.arange(len(signal)), np.linalg.solve(M, f), len(f)

    def ours(A: jfunmv.Operator, times: jax.Array, signal: jax.Array) -> jax.Array:
        load, damping = jfunmv.Load(A.solve_mass(f), signal, dt), jfunmv.Rayleigh(alpha, beta)
        return jfunmv.wave(times, A, 0, 0, force=load, damping=damping, observe=np.array(top))[0]

    L = np.linalg.solve(M, K)
    system = (
        np.block([[0 * L, np.eye(n)], [-L, -alpha * np.eye(n) - beta * L]]),
        np.r_[0 * f, force][:, None],
        np.eye(1, 2 * n, top),
        0,
    )
    mine = compiled(ours, jfunmv.as_operator(K, mass=M), times, signal)
    error = relative_error(
        mine.result, modal_response(K, M, times, [0 * f] * 2, force, signal, dt, (alpha, beta))[0, :, top]
    )
    speed_up = _compare(
        table,
        "a tower of 40 unknowns, 1,560 samples",
        "`lsim`",
        mine,
        lambda: scipy.signal.lsim(system, signal, times),
        error,
    )
    table.headline("an earthquake record on a stiff tower, 40 unknowns", "SciPy's `lsim`", speed_up, mine)


def _heated_bar(samples: int, n: int = 200, dt: float = 1e-3) -> tuple[Callable[..., jax.Array], tuple[Any, ...]]:
    def ours(K: jax.Array, f: jax.Array, signals: jax.Array) -> jax.Array:
        A, times = jfunmv.as_operator(K, hermitian=True), dt * jnp.arange(samples)
        return jax.vmap(lambda signal: jfunmv.heat(times, A, 0, jfunmv.Load(f, signal, dt)))(signals)

    rng = np.random.default_rng(0)
    return ours, (n * n * tridiagonal(n, -1.0, 2.0).toarray(), rng.normal(size=n), rng.normal(size=(4, samples)))


def _bar(table: Table, samples: int = 1000, dt: float = 1e-3) -> None:
    def by_hand(K: jax.Array, f: jax.Array, signals: jax.Array) -> jax.Array:
        values, modes = jnp.linalg.eigh(K)
        w, gains = -dt * values, dt * (f @ modes)
        first, second = gains * jnp.expm1(w) / w, gains * (jnp.expm1(w) - w) / (w * w)

        def step(y: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return jnp.exp(w) * y + ends[0][:, None] * first + (ends[1] - ends[0])[:, None] * second, y

        ys = jax.lax.scan(step, jnp.zeros((len(signals), len(f))), (signals.T, jnp.roll(signals.T, -1, axis=0)))[1]
        return ys.swapaxes(0, 1) @ modes.T

    ours, arguments = _heated_bar(samples)
    mine, theirs = compiled(ours, *arguments), compiled(by_hand, *arguments)
    K, f, signals = arguments
    error = relative_error(
        mine.result[0], modal_response(K, np.eye(len(f)), dt * np.arange(samples), [0 * f], f, signals[0], dt)[0]
    )
    _compare(table, "`heat`, n = 200, four signals of 1,000 samples", "`eigh` and a modal scan", mine, theirs, error)


@dataclasses.dataclass
class _Model:
    """y′ + Ay = f·s(t), where A is not symmetric."""

    samples: int
    n: int = 50
    is_regular: bool = True

    def __post_init__(self) -> None:
        rng = np.random.default_rng(0)
        self.A = 1.2 * np.eye(self.n) + rng.normal(size=(self.n, self.n)) / np.sqrt(self.n)
        self.f, self.signal = rng.normal(size=self.n), rng.normal(size=self.samples)
        self.dt = 0.01 if self.is_regular else rng.uniform(0.005, 0.015, self.samples - 1)
        self.times = 0.01 * np.arange(self.samples) * (1 if self.is_regular else 0.99)

    def compiled(self, **keywords: Any) -> Compiled:
        def ours(A: jax.Array, times: jax.Array, signal: jax.Array, dt: jax.Array) -> jax.Array:
            return jfunmv.heat(times, A, 0, jfunmv.Load(self.f, signal, dt), **keywords)

        return compiled(ours, self.A, self.times, self.signal, self.dt)

    def by_lsim(self) -> np.ndarray:
        return scipy.signal.lsim((-self.A, self.f[:, None], np.eye(1, self.n), 0), self.signal, self.times)[2]


def _state_space(table: Table) -> None:
    model = _Model(5000)
    mine = model.compiled()
    _compare(
        table,
        "50 states, not symmetric, 5,000 samples",
        "`lsim`",
        mine,
        model.by_lsim,
        relative_error(mine.result, model.by_lsim()),
    )


def _more_samples(table: Table) -> None:
    def bar(samples: int) -> Compiled:
        ours, arguments = _heated_bar(samples)
        return compiled(ours, *arguments)

    for job, run, samples in [
        ("that `heat`", bar, 1000),
        ("those 50 states", lambda samples: _Model(samples).compiled(), 5000),
        ("the same at irregular samples", lambda samples: _Model(samples, is_regular=False).compiled(), 200),
        ("the same by Taylor's march", lambda samples: _Model(samples).compiled(method="taylor"), 200),
    ]:
        few, many = run(samples), run(10 * samples)
        short, long = race(few, many, rounds=3)
        growth = f"{verdict(short / long)}, in {ratio(many.temporary_bytes / few.temporary_bytes)} the memory"
        table.add(
            f"{job}, {10 * samples:,} samples", "a tenth of them", duration(long), duration(short), growth, "", ""
        )


def _uranium(table: Table) -> None:
    rates, times = uranium_rates(), np.geomspace(1, 1e10 * YEAR, 19)

    def amounts(rates: jax.Array) -> jax.Array:
        return jfunmv.exp(times, chain(rates), np.eye(len(rates) + 1)[0])

    exact, slopes = map(np.array, zip(*(bateman(rates, t) for t in times), strict=True))
    value, jacobian = compiled(amounts, rates), compiled(jax.jacrev(amounts), rates)
    errors = abs(value.result - exact) / exact, abs(jacobian.result * rates - slopes).max(axis=-1) / exact
    jobs = {"the uranium series at 19 times, 1 s to 10¹⁰ years": value, "its Jacobian in the rates": jacobian}
    for (job, run), error in zip(jobs.items(), errors, strict=True):
        table.add(
            job, "", duration(race(run)[0]), "", "", duration(run.first_call), f"{error[exact > 1e-250].max():.0e}"
        )


def beside_modes_by_hand(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Stiff problems with cheap modes",
        "Default keywords, in float64. Beside a first call stands its ratio to the peer's. Errors are relative to the "
        "whole result, against closed forms or dense SciPy, with two exceptions:\n\n"
        "- Kuramoto–Sivashinsky, on 1,024 points, is compared with its peer.\n"
        "- For the uranium series it is the worst relative error of any entry above 10⁻²⁵⁰, against Bateman's formula "
        "in mpmath. For its Jacobian it is that of a derivative in a rate's logarithm, over the entry.",
        ["job", "peer", "jfunmv", "peer's time", "jfunmv is", "first call", "error"],
    )
    for measure in (_spectral, _grid, _tower, _bar, _state_space, _more_samples, _uranium):
        measure(table)
    return table
