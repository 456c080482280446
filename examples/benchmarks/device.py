"""Value and gradient on JAX's default device. It imports only JAX, Equinox, SciPy and diffrax."""

import concurrent.futures
import dataclasses
import functools
import itertools
import math
import pathlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jfunmv
from measure import Table, duration, once, race, ratio
from problems import laplacian
from stepping import by_diffrax

_SIDES, _LAYER_ORDER, _SAMPLES = (100, 316, 1000, 3162), 256, 64
_TIME, _LAYER_TIME = 100.0, 10.0
_TOLERANCES = {np.float32: 1e-4, np.float64: 1e-6}  # diffrax's
_PASSES_IN_A_GRADIENT = 5  # over A, for each product of the value
_PATIENCE = 0.5  # seconds. A program that took longer is left out at the next size, which is ten times as large

Solve = Callable[[Any, jax.Array, jax.Array], jax.Array]
Programs = dict[tuple[str, str], Callable[[], Any]]


class ByHand(NamedTuple):
    """The peers' sparse matrix, with five entries in a row. Without columns it is a stencil on a square."""

    entries: Any
    columns: Any = None

    def __matmul__(self, x: jax.Array) -> jax.Array:
        if self.columns is None:
            side = math.isqrt(len(x))
            padded = jnp.pad(x, side)
            neighbours = [padded[side + offset :][: len(x)] for offset in (-side, -1, 0, 1, side)]
        else:
            neighbours = [x.at[places].get(mode="promise_in_bounds") for places in self.columns]
        return sum(map(jnp.multiply, self.entries, neighbours))


@dataclasses.dataclass
class Job:
    kind: str
    ours: Callable[..., jfunmv.Result]
    theirs: Solve
    product: Callable[[Any, jax.Array], jax.Array]  # scaled, so that many of them stay in range
    matrices: tuple[Any, Any]  # A or its parameters: ours, and the peers'
    t: Any
    y0: Any
    products: int | None = None  # if not those that the call reports

    @property
    def name(self) -> tuple[str, str]:
        return self.kind, self.y0.dtype.name


def _by_wave(method: str, op: jfunmv.Operator, t: jax.Array, y0: jax.Array) -> jfunmv.Result:
    return jfunmv.wave(t, op, y0, 0, method=method, report=True, throw=False)


def _by_diffrax(op: Any, t: jax.Array, y0: jax.Array) -> jax.Array:
    return by_diffrax(diffrax.Tsit5(), _TOLERANCES[y0.dtype.type], op, y0, t)


def _stencil(side: int) -> tuple[scipy.sparse.csr_array, ByHand]:
    A = laplacian(side)
    diagonals = [np.pad(A.diagonal(k), (max(-k, 0), max(k, 0))) for k in (-side, -1, 0, 1, side)]
    return A, ByHand(np.stack(diagonals))


def _irregular(side: int) -> tuple[scipy.sparse.csr_array, ByHand]:
    """The Laplacian of a graph in which two permutations join each node to four others, anywhere."""
    rng, n = np.random.default_rng(0), side**2
    joins = [rng.permutation(n) for _ in range(2)]
    columns = np.stack([np.arange(n), *joins, *map(np.argsort, joins)]).astype(np.uint32)
    entries = np.repeat([[4.0], [-1], [-1], [-1], [-1]], n, axis=1)
    A = scipy.sparse.csr_array((entries.T.ravel(), columns.T.ravel(), np.arange(0, 5 * n + 1, 5)))
    return A, ByHand(entries, columns)


def _sparse_jobs(kind: str, side: int) -> Iterator[Job]:
    A, by_hand = (_stencil if kind == "stencil" else _irregular)(side)
    op, y0 = jfunmv.as_operator(A, hermitian=True), np.cos(np.arange(side**2))
    np.testing.assert_allclose(by_hand @ jnp.asarray(y0), A @ y0, atol=1e-12)
    for dtype in _TOLERANCES:
        matrices = op.with_values(op.values.astype(dtype)), by_hand._replace(entries=dtype(by_hand.entries))
        ours = functools.partial(_by_wave, "chebyshev")
        yield Job(kind, ours, _by_diffrax, lambda A, x: A @ x / 8, *jax.device_put((matrices, dtype(_TIME), dtype(y0))))


def _layer_jobs() -> Iterator[Job]:
    def stiffness(W: jax.Array) -> jax.Array:
        return W @ W.T + 0.1 * jnp.eye(len(W), dtype=W.dtype)

    def ours(W: jax.Array, t: jax.Array, Y: jax.Array) -> jfunmv.Result:
        return jax.vmap(functools.partial(_by_wave, "auto", jfunmv.as_operator(stiffness(W), hermitian=True)))(t, Y)

    def theirs(W: jax.Array, t: jax.Array, Y: jax.Array) -> jax.Array:
        return jax.vmap(functools.partial(_by_diffrax, stiffness(W)))(t, Y)

    rng, n = np.random.default_rng(0), _LAYER_ORDER
    W, t, Y = (
        rng.normal(size=(n, n)) / np.sqrt(n),
        rng.uniform(0, _LAYER_TIME, _SAMPLES),
        rng.normal(size=(_SAMPLES, n)),
    )
    for dtype in _TOLERANCES:
        op = jfunmv.as_operator(stiffness(dtype(W)), hermitian=True)
        products = int(jfunmv.make_plan(op, "cos_sinc_sqrt", method="chebyshev").cost(_LAYER_TIME))
        arrays = jax.device_put(((dtype(W), dtype(W)), dtype(t), dtype(Y)))
        yield Job("dense layer", ours, theirs, lambda W, Y: jnp.dot(Y, W, precision="highest"), *arrays, products)


def _with_gradient(solve: Solve) -> Callable[..., Any]:
    return eqx.filter_value_and_grad(lambda *arguments: jnp.sum(solve(*arguments) ** 2))


def _bandwidth() -> float:
    """In bytes per second, from a pass over an array far larger than any cache."""
    passes, x = 10, jnp.zeros(2**26, np.float32)
    stream = jax.jit(lambda x: jax.lax.fori_loop(0, passes, lambda _, x: 1 - x, x))
    return 2 * passes * x.nbytes / race(lambda: stream(x))[0]


def _compiled(jobs: list[Job], seconds: dict[Any, float]) -> list[Programs]:
    """Leave out the programs that took too long at the size before."""

    def compile_one(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        return functools.partial(jax.jit(lambda *x: function(*x)).lower(*arguments).compile(), *arguments)

    def start(job: Job) -> dict[tuple[str, str], concurrent.futures.Future]:
        functions = {
            ("value", "jfunmv"): job.ours,
            ("value", "diffrax"): job.theirs,
            ("gradient", "jfunmv"): _with_gradient(lambda *x: job.ours(*x).value[0]),
            ("gradient", "diffrax"): _with_gradient(job.theirs),
        }
        return {
            key: pool.submit(compile_one, function, job.matrices[key[1] == "diffrax"], job.t, job.y0)
            for key, function in functions.items()
            if max(seconds.get((job.name, each), 0) for each in (key, ("value", "jfunmv"))) <= _PATIENCE
        }

    with concurrent.futures.ThreadPoolExecutor() as pool:  # XLA compiles without Python's lock
        pending = list(map(start, jobs))
    return [{key: future.result() for key, future in futures.items()} for futures in pending]


def _bare_time(job: Job, products: int) -> float:
    """That of the faster of two loops. With one product in each turn, XLA may copy the vector too."""

    def loop(in_turn: int, A: Any, x: jax.Array) -> jax.Array:
        def turn(_: int, x: jax.Array) -> jax.Array:
            for _ in range(in_turn):
                x = jax.lax.optimization_barrier(job.product(A, x))
            return x

        return jax.lax.fori_loop(0, products // in_turn, turn, x)

    runs = [functools.partial(jax.jit(loop, static_argnums=0), k, job.matrices[1], job.y0) for k in (1, 2)]
    return min(race(*runs, rounds=2))


def _rows(job: Job, runs: Programs, seconds: dict[Any, float], bandwidth: float) -> Iterator[list[Any]]:
    """`seconds` gains each program's time at this size."""
    if not runs:
        return
    result = runs["value", "jfunmv"]()
    assert result.ok.all(), result.status
    products = job.products or int(result.stats.matvecs + result.stats.plan_matvecs)
    bare_time, times = _bare_time(job, products), {}
    for key, run in runs.items():
        first = once(run)[1]
        times[key] = seconds[job.name, key] = first if first > _PATIENCE else race(run, rounds=2)[0]

    in_product = sum(x.nbytes for x in jax.tree.leaves(job.matrices[1])) + 2 * job.y0.nbytes
    for mode, passes in (("value", 1), ("gradient", _PASSES_IN_A_GRADIENT)):
        if (mine := times.get((mode, "jfunmv"))) is not None:
            theirs, moved = times.get((mode, "diffrax")), passes * products * in_product
            beside = ratio(mine / (passes * bare_time)), "" if theirs is None else ratio(theirs / mine)
            yield [*job.name, f"{job.y0.shape[-1]:,}", mode, duration(mine), *beside, f"{moved / mine / bandwidth:.0%}"]


def beside_a_bare_loop(folder: pathlib.Path | None) -> Table:
    bandwidth = _bandwidth()
    table = Table(
        "On a device",
        f'`wave` to t = {_TIME:g} with `method="chebyshev"` and `throw=False`, on a five-point stencil and on a random '
        f"graph. The layer is y″ + (WWᵀ + 0.1·I)y = 0 for {_SAMPLES} samples with a time each, up to {_LAYER_TIME:g}, "
        'under "auto". A gradient is in A, and includes the value. The bare loop has a static count, and makes as many '
        f"products: {_PASSES_IN_A_GRADIENT} times the value's for a gradient, and for the layer those that Chebyshev "
        "would. It and diffrax multiply in plain JAX, a column at a time. diffrax runs Tsit5 at a tolerance of only "
        "1e-4 in float32 and 1e-6 in float64. The bandwidth is the "
        f"least traffic of those products, as a share of the {bandwidth / 1e9:.0f} GB/s that a plain pass reaches; a "
        f"cache can exceed that. Once a program has taken over {_PATIENCE:g} s, its larger sizes are left out.",
        ["matrix", "dtype", "n", "job", "jfunmv", "over the bare loop", "diffrax over jfunmv", "bandwidth"],
    )
    seconds: dict[Any, float] = {}

    def measure(jobs: list[Job]) -> None:
        for job, runs in zip(jobs, _compiled(jobs, seconds), strict=True):
            table.rows += _rows(job, runs, seconds, bandwidth)
        jax.clear_caches()

    for kind, side in itertools.product(("stencil", "irregular"), _SIDES):
        if seconds.get(((kind, "float32"), ("value", "jfunmv")), 0) <= _PATIENCE:
            measure(list(_sparse_jobs(kind, side)))
    measure(list(_layer_jobs()))
    return table
