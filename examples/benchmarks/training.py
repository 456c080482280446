"""Small matrices, batches and sensors, beside the lines that one would write by hand."""

import dataclasses
import functools
import pathlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.stats
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, race, ratio
from problems import laplacian, tridiagonal


@dataclasses.dataclass
class Job:
    name: str
    peer: str
    ours: Callable[..., Any]
    theirs: Callable[..., Any]
    arguments: tuple[Any, ...]
    tolerance: float = 1e-8  # on the difference of the two, relative to the largest entry
    headline: tuple[str, str, bool] | None = None  # the job and its peer in the summary, and whether the README has it

    def step(self, name: str = "its step") -> "Job":
        """Value and gradient, in the first argument, of the mean square."""

        def with_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
            return eqx.filter_value_and_grad(lambda *x: jnp.mean(function(*x) ** 2))

        return dataclasses.replace(self, name=name, ours=with_gradient(self.ours), theirs=with_gradient(self.theirs))


def layer(n: int, dtype: type = np.float32, samples: int = 64) -> Job:
    """Sample i solves y″ + (WWᵀ + 0.1·I)y = 0 from (Y[i], V[i]) to t[i]."""
    rng = np.random.default_rng(0)
    W, t = rng.normal(size=(n, n)) / np.sqrt(n), rng.uniform(0, 10, samples)

    def stiffness(W: jax.Array) -> jax.Array:
        return W @ W.T + 0.1 * jnp.eye(n, dtype=W.dtype)

    def ours(W: jax.Array, *samples: jax.Array) -> jax.Array:
        A = jfunmv.as_operator(stiffness(W), hermitian=True)
        return jax.vmap(lambda t, y, v: jfunmv.wave(t, A, y, v)[0][0])(*samples)

    def by_modes(W: jax.Array, t: jax.Array, Y: jax.Array, V: jax.Array) -> jax.Array:
        squares, modes = jnp.linalg.eigh(stiffness(W))
        angles = t[:, None] * jnp.sqrt(squares)
        return (((Y @ modes) * jnp.cos(angles) + (V @ modes) * jnp.sin(angles) / jnp.sqrt(squares)) @ modes.T)[:, 0]

    arguments = tuple(x.astype(dtype) for x in (W, t, *rng.normal(size=(2, samples, n))))
    return Job("", "`eigh`", ours, by_modes, arguments, 2e-2).step(f"a layer's step, n = {n}, {np.dtype(dtype)}")


def _by_expm(A: jax.Array, t: float, b: jax.Array) -> jax.Array:
    return jax.scipy.linalg.expm(t * A) @ b


def _exp(A: jax.Array, t: float, b: jax.Array) -> jax.Array:
    return jfunmv.exp(t, A, b)


def many_matrices() -> Job:
    rng, mapped = np.random.default_rng(0), functools.partial(jax.vmap, in_axes=(0, None, 0))
    arguments = rng.normal(size=(256, 8, 8)), 1.0, rng.normal(size=(256, 8))
    return Job("`exp` on 256 matrices, n = 8", "vmapped `expm`", mapped(_exp), mapped(_by_expm), arguments)


def one_exponential(n: int, t: float) -> Job:
    skew = np.random.default_rng(0).normal(size=(n, n))
    name = f"`exp`, n = {n}, z = {t * np.linalg.norm(skew - skew.T, 1):,.0f}"
    return Job(name, "`expm`", _exp, _by_expm, (skew - skew.T, t, np.ones(n)))


def one_cosine() -> Job:
    def by_modes(A: jax.Array, t: float, b: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(A)
        return vectors @ (jnp.cos(t * values) * (b @ vectors))

    def ours(A: jax.Array, t: float, b: jax.Array) -> jax.Array:
        return jfunmv.cos_sin(t, jfunmv.as_operator(A, hermitian=True), b)[0]

    arguments = tridiagonal(200, -1.0, 2.0).toarray(), 5000.0, np.ones(200)
    return Job("`cos_sin`, n = 200, z = 20,000", "`eigh`", ours, by_modes, arguments)


def integration(n: int = 32, steps: int = 1000, h: float = 0.05) -> Job:
    def force(t: jax.Array, y: jax.Array) -> jax.Array:
        return -jnp.sin(y)

    def ours(W: jax.Array, y: jax.Array) -> jax.Array:
        A = jfunmv.as_operator(W @ W.T + jnp.eye(n), hermitian=True)
        return jfunmv.integrate(A, force, y, 0, h, steps, filter="deuflhard")[0][1:]

    def by_modes(W: jax.Array, y: jax.Array) -> jax.Array:
        squares, modes = jnp.linalg.eigh(W @ W.T + jnp.eye(n))
        w = jnp.sqrt(squares)
        C, S, D = ((modes * f) @ modes.T for f in (jnp.cos(h * w), jnp.sin(h * w) / w, -w * jnp.sin(h * w)))

        def step(state: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], jax.Array]:
            y, v, kick = state
            y, v = C @ y + S @ (v + kick), D @ y + C @ (v + kick)
            kick = h / 2 * force(None, y)
            return (y, v + kick, kick), y

        return jax.lax.scan(step, (y, 0 * y, h / 2 * force(None, y)), length=steps)[1]

    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(n, n)), rng.normal(size=n)
    return Job(
        f"`integrate`, n = {n}, {steps:,} steps", "a scan over propagators from `eigh`", ours, by_modes, arguments
    )


def birth_and_death(n: int = 100, samples: int = 100) -> Job:
    """The likelihood of going from one state to another in each gap."""
    rng, states = np.random.default_rng(0), np.arange(float(n))
    rates, gaps, starts = np.array([20.0, 0.5]), rng.exponential(0.5, samples), rng.integers(20, 60, samples)
    ends, fastest = starts + rng.integers(-3, 4, samples), rates[0] + rates[1] * n
    terms = int(scipy.stats.poisson.isf(1e-15, fastest * gaps.max()))

    def generator(rates: jax.Array) -> jax.Array:
        Q = rates[0] * jnp.eye(n, k=-1) + jnp.diag(rates[1] * states[1:], 1)
        return Q - jnp.diag(Q.sum(axis=0))

    def ours(rates: jax.Array, gaps: jax.Array, P: jax.Array) -> jax.Array:
        return jnp.log(jax.vmap(jfunmv.exp, (0, None, 0))(gaps, generator(rates), P)[np.arange(samples), ends])

    def uniformised(rates: jax.Array, gaps: jax.Array, P: jax.Array) -> jax.Array:
        jump = jnp.eye(n) + generator(rates).T / fastest
        _, reached = jax.lax.scan(lambda P, _: (P @ jump, P[np.arange(samples), ends]), P, length=terms)
        return jnp.log((jax.scipy.stats.poisson.pmf(np.arange(terms)[:, None], fastest * gaps) * reached).sum(axis=0))

    job = Job("", f"uniformisation, {terms} terms", ours, uniformised, (rates, gaps, np.eye(n)[starts]))
    return job.step(f"a birth–death likelihood's step, {n} states, {samples} gaps")


def sensors() -> Job:
    places, times = np.linspace(0, 99**2 - 1, 16).astype(int), np.linspace(0, 100, 1000)

    def observed(op: jfunmv.Operator, t: jax.Array, b: jax.Array) -> jax.Array:
        return jfunmv.cos_sinc_sqrt(t, op, b, observe=places)[0]

    def indexed(op: jfunmv.Operator, t: jax.Array, b: jax.Array) -> jax.Array:
        return jfunmv.cos_sinc_sqrt(t, op, b)[0][:, places]

    arguments = jfunmv.as_operator(laplacian(99)), times, np.cos(np.arange(1.0, 99**2 + 1))
    return Job(
        "`observe=`, 16 entries of a wave on 99 × 99 at 1,000 times",
        "indexing the outputs",
        observed,
        indexed,
        arguments,
    )


def jobs() -> list[Job]:
    def known_as(job: Job, name: str, peer: str, in_readme: bool = False) -> Job:
        return dataclasses.replace(job, headline=(name, peer, in_readme))

    return [
        layer(16),
        known_as(layer(64), "gradient of a dense oscillator layer, 64 × 64", "`eigh` by hand", True),
        known_as(layer(256), "gradient of a dense oscillator layer, 256 × 256", "`eigh` by hand"),
        *(layer(n, np.float64) for n in (16, 64, 256)),
        many_matrices(),
        known_as(many_matrices().step(), "gradient of `exp` on 256 matrices, 8 × 8", "JAX's `expm`", True),
        known_as(one_exponential(4, 1.0), "`exp` of one 4 × 4 matrix", "JAX's `expm`"),
        one_exponential(50, 300.0),
        one_cosine(),
        integration(),
        known_as(integration().step(), "gradient of 1,000 steps of 32 forced oscillators", "`eigh` by hand"),
        known_as(birth_and_death(), "gradient of a Markov chain's likelihood, 100 states", "uniformisation"),
        sensors(),
        sensors().step(),
    ]


def _add_row(table: Table, job: Job) -> None:
    jax.clear_caches()
    ours, theirs = (compiled(function, *job.arguments) for function in (job.ours, job.theirs))
    for mine, other in zip(*(jax.tree.leaves(run.result) for run in (ours, theirs)), strict=True):
        np.testing.assert_allclose(mine, other, rtol=0, atol=job.tolerance * abs(other).max(), err_msg=job.name)
    mine, other = race(ours, theirs, seconds=0.08)
    first = f"{duration(ours.first_call)}, {ratio(ours.first_call / theirs.first_call)}"
    speed_up = table.compare(job.name, job.peer, mine, other, first)
    if job.headline is not None:
        name, peer, in_readme = job.headline
        table.headline(name, peer, speed_up, ours, in_readme)


def beside_hand_written(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Small matrices in a training loop",
        "jfunmv has its default keywords, and symmetric matrices are declared. A *step* is the value and its gradient. "
        "The layer is y″ + (WWᵀ + 0.1·I)y = 0, for 64 samples that each have a time of up to 10. Unless a job says "
        "float32 it is in float64. Beside the first call stands its ratio to the peer's.",
        ["job", "peer", "jfunmv", "peer's time", "jfunmv is", "first call"],
    )
    for job in tqdm(jobs(), desc="training"):
        _add_row(table, job)
    return table
