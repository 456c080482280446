"""The default method, exp and many times, beside SciPy and matfree."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matfree.decomp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply
from tqdm import tqdm

import jfunmv
from measure import Compiled, Counter, Table, compiled, duration, race, ratio
from problems import exact_cos, first_order_form, laplacian, on_laplacian, paper_problems, read


def _error(computed: Any, exact: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(computed) - exact) / np.linalg.norm(b))


def _products(result: jfunmv.Result) -> int:
    return int(jnp.max(result.stats.matvecs + result.stats.plan_matvecs))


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


def _bare_work(t: Any, op: jfunmv.Operator, b: np.ndarray, products: int) -> Compiled:
    """The heart of a Chebyshev sweep: its products or, for many times, the sums of its vectors."""
    if np.ndim(t):
        weights, vectors = np.ones((2, len(t), products)), np.ones((products, len(b)))
        return compiled(lambda cos, sinc, vectors: (cos @ vectors, sinc @ vectors), *weights, vectors)

    return compiled(lambda op, x: jax.lax.fori_loop(0, products, lambda _, x: op @ x, x), op, 0 * b)


def _with_gradient(pair: Callable[..., tuple[jax.Array, jax.Array]]) -> Callable[..., Any]:
    def loss(op: jfunmv.Operator, t: float, b: jax.Array) -> jax.Array:
        C, S = pair(t, op, b)
        return C @ b + S @ b

    return lambda t, op, b: eqx.filter_value_and_grad(loss)(op, t, b)


def beside_peers(folder: pathlib.Path | None) -> Table:
    table = Table(
        "The default method beside SciPy and matfree",
        "gr_30_30 and poisson are stencils on grids of 30 × 30 and 99 × 99, and bcspwr10 is a power network of 5,300 "
        "nodes; all are symmetric. "
        "Float64 with default keywords, planning included. The error is ‖ŷ − y‖₂/‖b‖₂ of the first output, at the last "
        "time. SciPy is `expm_multiply`; for many times, its time grid on [[0, I], [−A, 0]]. matfree is its Lanczos "
        "without reorthogonalisation on jfunmv's packed products, with the fewest steps that come within a factor of "
        "2 of our error, or of its own least. The bare work is a compiled loop of as many `x = op @ x`; for many "
        "times, it is the two matrix products that sum the sweep's vectors.",
        ["job", "peer", "jfunmv", "peer's time", "speed-up", "bare work", "products", "error"],
    )
    problems = paper_problems(folder)
    names = [name for name in ("bcspwr10", "gr_30_30", "poisson") if name in problems]
    progress = tqdm(total=len(names) + 5, desc="peers")

    def row(job: str, peer: str, runs: list[Callable[[], Any]], *figures: Any) -> float:
        mine, other, *bare = race(*runs, rounds=4)
        table.add(job, peer, duration(mine), duration(other), ratio(other / mine), *map(duration, bare), *figures)
        progress.update()
        return other / mine

    def action(option: str, t: Any, A: Any, b: np.ndarray) -> tuple[Compiled, Compiled]:
        op = jfunmv.as_operator(A)
        ours = compiled(lambda t, op, b: jfunmv.funmv(t, op, b, option), t, op, b)
        return ours, _bare_work(t, op, b, int(jnp.max(ours.result.stats.matvecs)))

    L, b = laplacian(99), problems["poisson"].b
    for name in names:
        p = problems[name]
        ours, bare = action("cos_sin", p.t, p.A, p.b)
        exact = on_laplacian(lambda x: np.cos(500 * x), b) if name == "poisson" else exact_cos(p)
        theirs = functools.partial(expm_multiply, 1j * p.t * p.A, p.b)
        error = _error(ours.result.value[0], exact, p.b)
        row(f"`cos_sin`, {name}", "SciPy", [ours, theirs, bare], _products(ours.result), f"{error:.1e}")

    ours, bare = action("exp", 500.0, -L, b)
    theirs = functools.partial(expm_multiply, -500 * L, b)
    error = _error(ours.result.value, on_laplacian(lambda x: np.exp(-500 * x), b), b)
    row("`exp`, poisson", "SciPy", [ours, theirs, bare], _products(ours.result), f"{error:.1e}")

    exact = on_laplacian(lambda x: np.cos(100 * np.sqrt(x)), b)
    (ours, bare), arguments = action("cos_sinc_sqrt", 100.0, L, b), (jfunmv.as_operator(L), b)
    error = _error(ours.result.value[0], exact, b)

    def lanczos(steps: int, t: Any = 100.0) -> Compiled:
        return compiled(functools.partial(_lanczos_pair, steps), t, *arguments)

    def headline(job: str, speed_up: float, ours: Compiled, in_readme: bool = False) -> None:
        table.headline(job, "matfree's Lanczos", speed_up, ours, in_readme)

    steps = fewest_lanczos_steps(lambda steps: _error(lanczos(steps).result[0], exact, b), error)
    job, peer = "`cos_sinc_sqrt`, −poisson, t = 100", f"matfree, {steps} steps"
    speed_up = row(job, peer, [ours, lanczos(steps), bare], _products(ours.result), f"{error:.1e}")
    headline("a wave on a 99 × 99 grid", speed_up, ours)
    pairs = jfunmv.cos_sinc_sqrt, functools.partial(_lanczos_pair, steps)
    runs = [compiled(_with_gradient(pair), 100.0, *arguments) for pair in pairs]
    speed_up = row("its value and gradient in A", peer, [*runs], "", "", "")
    headline("gradient of a wave on a 99 × 99 grid", speed_up, runs[0], in_readme=True)

    times = np.linspace(0, 100, 1000)
    ours, bare = action("cos_sinc_sqrt", times, L, b)
    figures = _products(ours.result), f"{_error(ours.result.value[0][-1], exact, b):.1e}"
    speed_up = row("the same at 1,000 times to 100", peer, [ours, lanczos(steps, times), bare], *figures)
    headline("a wave's whole field at 1,000 times, 99 × 99 grid", speed_up, ours)
    theirs = functools.partial(expm_multiply, first_order_form(L), np.r_[0 * b, b], start=0, stop=100, num=1000)
    row("the same", "SciPy", [ours, theirs, bare], *figures)
    progress.close()
    return table


def many_times(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Products for many times",
        "Products really made by a callable that counts them, for 1,000 times in [−50, 50] and for t = 50 alone. "
        "A is the 1-D Laplacian of order 200, declared Hermitian, and negated for `exp`, whose times are in [0, 50]. "
        "The gradient is in t, B and a parameter of A.",
        ["function", "method", "value: one", "1,000", "ratio", "gradient: one", "1,000", "ratio"],
    )
    counter, b = Counter(), jnp.cos(jnp.arange(200.0))
    cases = [(option, method) for option in ("cos_sin", "cos_sinc_sqrt", "exp") for method in ("chebyshev", "taylor")]
    for option, method in tqdm(cases, desc="many times"):

        def loss(t: jax.Array, c: float, b: jax.Array, option: str = option, method: str = method) -> jax.Array:
            op = jfunmv.as_operator(lambda u: -c * jnp.diff(counter(u), 2, prepend=0, append=0), hermitian=True)
            return jnp.sum(jnp.asarray(jfunmv.funmv(t, op, b, option, method=method).value) ** 2)

        c, times = (-1.0, np.linspace(0, 50, 1000)) if option == "exp" else (1.0, np.linspace(-50, 50, 1000))
        cells = []
        for function in (loss, jax.grad(loss, (0, 1, 2))):
            one, many = (counter.during(functools.partial(jax.jit(function), t, c, b)) for t in (50.0, times))
            cells += [one, many, ratio(many / one)]
        table.add(f"`{option}`", method, *cells)
    return table


def choice_of_method(folder: pathlib.Path | None) -> Table:
    table = Table(
        "What auto chooses",
        "The time of each method on sparse Hermitian matrices, in float64. "
        'The last column is `"auto"` over the better one.',
        ["job", "chosen", "auto", "taylor", "chebyshev", "ratio"],
    )
    star = scipy.sparse.coo_array((np.ones(2999), (np.zeros(2999, int), np.arange(1, 3000))), (3000, 3000))
    jobs = [
        ("`cos_sinc_sqrt`, −poisson, t = 0.1", "cos_sinc_sqrt", 0.1, laplacian(99)),
        ("`exp`, poisson, t = 5", "exp", 5.0, -laplacian(99)),
        ("`cosh_sinh`, a star of 3,000 nodes, t = 1", "cosh_sinh", 1.0, star + star.T),
    ]
    if (stiffness := read(folder, "bcsstk06")) is not None:
        jobs.append(("`cos_sinc_sqrt`, bcsstk06, t = 0.05", "cos_sinc_sqrt", 0.05, stiffness))
    for job, option, t, A in tqdm(jobs, desc="methods"):
        arguments = t, jfunmv.as_operator(A), np.cos(np.arange(A.shape[0]))
        methods = ("auto", "taylor", "chebyshev")
        runs = [compiled(functools.partial(jfunmv.funmv, option=option, method=m), *arguments) for m in methods]
        times = race(*runs, seconds=0.05)
        table.add(job, runs[0].result.stats.method, *map(duration, times), ratio(times[0] / min(times[1:])))
    return table
