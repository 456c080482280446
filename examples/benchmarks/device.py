"""Value and gradient on JAX's default device. It imports only JAX, Equinox, SciPy and diffrax."""

import concurrent.futures
import dataclasses
import functools
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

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


@dataclasses.dataclass
class Job:
    kind: str
    ours: Callable[..., jfunmv.Result]
    theirs: Solve
    product: Callable[[Any, jax.Array], jax.Array]
    arguments: tuple[Any, Any, np.ndarray]  # A or its parameters, t and y0
    matrix_bytes: int
    products: int | None = None  # if not those that the call reports

    @property
    def name(self) -> tuple[str, str]:
        return self.kind, self.arguments[2].dtype.name


def _by_wave(method: str, op: jfunmv.Operator, t: jax.Array, y0: jax.Array) -> jfunmv.Result:
    return jfunmv.wave(t, op, y0, 0, method=method, report=True, throw=False)


def _by_diffrax(op: Any, t: jax.Array, y0: jax.Array) -> jax.Array:
    return by_diffrax(diffrax.Tsit5(), _TOLERANCES[y0.dtype.type], op, y0, t)


def _irregular(n: int) -> scipy.sparse.csr_array:
    """The Laplacian of a graph in which two permutations join each node to four others, anywhere."""
    rng = np.random.default_rng(0)
    edges = scipy.sparse.csr_array(
        (np.ones(2 * n), np.c_[rng.permutation(n), rng.permutation(n)].ravel(), np.arange(0, 2 * n + 1, 2))
    )
    return scipy.sparse.csr_array(4 * scipy.sparse.eye_array(n) - edges - edges.T)


def _sparse_jobs(kind: str, side: int) -> Iterator[Job]:
    A = laplacian(side) if kind == "stencil" else _irregular(side**2)
    for dtype in _TOLERANCES:
        arguments = (
            jfunmv.as_operator(A.astype(dtype), hermitian=True),
            dtype(_TIME),
            np.cos(np.arange(side**2)).astype(dtype),
        )
        entry_bytes = np.dtype(dtype).itemsize + 4 * (kind != "stencil")
        ours = functools.partial(_by_wave, "chebyshev")
        yield Job(kind, ours, _by_diffrax, lambda op, x: op @ x, arguments, A.nnz * entry_bytes)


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
        yield Job(
            "dense layer", ours, theirs, lambda W, Y: Y @ W, (dtype(W), dtype(t), dtype(Y)), dtype(W).nbytes, products
        )


def _with_gradient(solve: Solve) -> Callable[..., Any]:
    return eqx.filter_value_and_grad(lambda *arguments: jnp.sum(solve(*arguments) ** 2))


def _bandwidth() -> float:
    """In bytes per second, from a pass over an array far larger than any cache."""
    passes, x = 10, jnp.zeros(2**26, np.float32)
    stream = jax.jit(lambda x: jax.lax.fori_loop(0, passes, lambda _, x: 1 - x, x))
    return 2 * passes * x.nbytes / race(lambda: stream(x))[0]


def _rows(job: Job, seconds: dict[Any, float], bandwidth: float) -> Iterator[list[Any]]:
    """`seconds` holds each program's time at the size before, and gains those at this one."""
    arguments = jax.device_put(job.arguments)
    functions = {
        ("value", "jfunmv"): job.ours,
        ("value", "diffrax"): job.theirs,
        ("gradient", "jfunmv"): _with_gradient(lambda *x: job.ours(*x).value[0]),
        ("gradient", "diffrax"): _with_gradient(job.theirs),
    }
    wanted = [key for key in functions if seconds.get((job.name, key), 0) <= _PATIENCE]
    if ("value", "jfunmv") not in wanted:
        return
    with concurrent.futures.ThreadPoolExecutor() as pool:  # XLA compiles without Python's lock
        pending = {
            key: pool.submit(jax.jit(lambda *x, key=key: functions[key](*x)).lower(*arguments).compile)
            for key in wanted
        }
    runs = {key: functools.partial(program.result(), *arguments) for key, program in pending.items()}

    result = runs["value", "jfunmv"]()
    assert result.ok.all(), result.status
    products = job.products or int(result.stats.matvecs + result.stats.plan_matvecs)
    loop = jax.jit(lambda A, x: jax.lax.fori_loop(0, products, lambda _, x: job.product(A, x), x))
    bare = functools.partial(loop, arguments[0], 0 * arguments[2])
    bare_time, times = race(bare, rounds=2)[0], {}
    for key, run in runs.items():
        first = once(run)[1]
        times[key] = seconds[job.name, key] = first if first > _PATIENCE else race(run, rounds=2)[0]

    y0 = job.arguments[2]
    for mode, passes in (("value", 1), ("gradient", _PASSES_IN_A_GRADIENT)):
        if (mine := times.get((mode, "jfunmv"))) is not None:
            theirs, moved = times.get((mode, "diffrax")), passes * products * (job.matrix_bytes + 2 * y0.nbytes)
            beside = ratio(mine / (passes * bare_time)), "" if theirs is None else ratio(theirs / mine)
            yield [*job.name, f"{y0.shape[-1]:,}", mode, duration(mine), *beside, f"{moved / mine / bandwidth:.0%}"]


def beside_a_bare_loop(folder: pathlib.Path | None) -> Table:
    bandwidth = _bandwidth()
    table = Table(
        "On a device",
        f'`wave` to t = {_TIME:g} with `method="chebyshev"` and `throw=False`, on a five-point stencil and on a random '
        f"graph. The layer is y″ + (WWᵀ + 0.1·I)y = 0 for {_SAMPLES} samples with a time each, up to {_LAYER_TIME:g}, "
        'under "auto". A gradient is in A, and includes the value. The bare loop has a static count, and makes as many '
        f"products: {_PASSES_IN_A_GRADIENT} times the value's for a gradient, and for the layer those that Chebyshev "
        "would. diffrax runs Tsit5 at a tolerance of only 1e-4 in float32 and 1e-6 in float64. The bandwidth is the "
        f"least traffic of those products, as a share of the {bandwidth / 1e9:.0f} GB/s that a plain pass reaches; a "
        f"cache can exceed that. Once a program has taken over {_PATIENCE:g} s, its larger sizes are left out.",
        ["matrix", "dtype", "n", "job", "jfunmv", "over the bare loop", "diffrax over jfunmv", "bandwidth"],
    )
    seconds: dict[Any, float] = {}
    for kind in ("stencil", "irregular"):
        for side in _SIDES:
            if seconds.get(((kind, "float32"), ("value", "jfunmv")), 0) > _PATIENCE:
                break
            for job in _sparse_jobs(kind, side):
                table.rows += _rows(job, seconds, bandwidth)
            jax.clear_caches()
    for job in _layer_jobs():
        table.rows += _rows(job, seconds, bandwidth)
    return table
