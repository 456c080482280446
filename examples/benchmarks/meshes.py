"""The rational kernel on stiff meshes, beside SciPy's modes and its sparse solves."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from tqdm import tqdm

import jfunmv
from _strip import strip
from compilation import compile_time, with_gradient
from measure import Compiled, Table, compiled, duration, race, ratio, relative_error
from problems import laplacian, tridiagonal
from stepping import TIME, by_diffrax
from stiff_models import Driven, by_dense_modes, by_eigsh, cantilever, cooled_corner, sensor_records


def _recorded(problem: Driven) -> Compiled:
    return compiled(functools.partial(sensor_records, problem), jfunmv.as_operator(problem.K, mass=problem.M))


def _compare(table: Table, job: str, peer: str, ours: Compiled, theirs: Callable[[], Any], errors: str) -> float:
    """Return how many times faster ours is."""
    mine, other = race(ours, theirs, rounds=3, pause=0.2)  # SciPy's threads spin for a while after it ends
    return table.compare(job, peer, mine, other, duration(ours.first_call), errors)


def _beside_eigsh(table: Table) -> None:
    jobs = [("a struck cantilever", cantilever(), 40), ("a cooled corner", cooled_corner(), 160)]
    for name, problem, modes in jobs:
        ours, theirs, exact = _recorded(problem), functools.partial(by_eigsh, problem, modes), by_dense_modes(problem)
        errors = ", ".join(f"{relative_error(y, exact):.0e}" for y in (ours.result.value, theirs()))
        job, peer = f"{name}, {len(problem.f):,} unknowns", f"`eigsh`, {modes} modes"
        speed_up = _compare(table, job, peer, ours, theirs, errors)
        table.headline(job, f"SciPy's {peer}", speed_up, ours, problem.damping is not None)


def _by_solves(t: float, A: scipy.sparse.csr_array, b: np.ndarray) -> np.ndarray:
    """exp(−tA)b by the midpoint rule on a parabola, with Trefethen, Weideman and Schmelzer's parameters."""
    angles = np.pi * np.arange(1, 24, 2) / 24
    nodes = 24 * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    weights = np.exp(nodes) * (0.25j - 0.2388 * angles) * 2 / 1j
    shifted = (scipy.sparse.csc_array(z * scipy.sparse.eye_array(len(b)) + t * A) for z in nodes)
    return sum(w * scipy.sparse.linalg.spsolve(M, b) for w, M in zip(weights, shifted, strict=True)).real


def _diffusion(table: Table, n: int = 5000, t: float = 1e7) -> None:
    A, b, transform = tridiagonal(n, -1.0, 2.0), np.ones(n), functools.partial(scipy.fft.dst, type=1, norm="ortho")
    exact = transform(np.exp(-4 * t * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2) * transform(b))
    ours, theirs = (
        compiled(functools.partial(jfunmv.exp, -t), jfunmv.as_operator(A), b),
        functools.partial(_by_solves, t, A, b),
    )
    errors = ", ".join(f"{relative_error(y, exact):.0e}" for y in (ours.result, theirs()))
    speed_up = _compare(table, "`exp`, 1-D heat, n = 5,000, z = 4·10⁷", "12 sparse solves", ours, theirs, errors)
    table.headline("extremely stiff diffusion, 5,000 unknowns", "12 sparse solves", speed_up, ours, True)


def _gradient(table: Table) -> None:
    problem, shares = cantilever(), strip().shares.tocoo()

    def loss(
        stiffness: jax.Array, A: jfunmv.Operator, entries: jax.Array, elements: jax.Array, places: jax.Array
    ) -> jax.Array:
        values = jax.ops.segment_sum(entries * stiffness[elements], places, problem.K.nnz)
        return jnp.sum(sensor_records(problem, A.with_values(values)).value ** 2)

    ones, A = np.ones(shares.shape[1]), jfunmv.as_operator(problem.K, hermitian=True, mass=problem.M)
    given, direction = (A, shares.data, shares.col, shares.row), np.random.default_rng(0).uniform(size=len(ones))
    value, gradient, at = compiled(loss, ones, *given), compiled(jax.grad(loss), ones, *given), jax.jit(loss)
    near, far = (at(ones + h * direction, *given) - at(ones - h * direction, *given) for h in (2e-3, 4e-3))
    error = relative_error(gradient.result @ direction, np.asarray((8 * near - far) / 24e-3))
    _compare(table, "the cantilever's gradient in 600 elements", "its value", gradient, value, f"{error:.0e}")
    tsit5 = with_gradient(functools.partial(by_diffrax, diffrax.Tsit5(), 1e-8, t=TIME))
    other = min(compile_time(tsit5, jfunmv.as_operator(laplacian(k)), np.ones(k * k))[0] for k in (99, 100))
    table.compare("compiling that", "Tsit5's gradient on a stencil", gradient.first_call, other, "", "")


def _growth(table: Table) -> None:
    short = _recorded(cantilever())
    for job, length in [
        ("ten times as many elements along it", 1.0),
        ("those on a strip of 10 m, where more modes ring", 10.0),
    ]:
        _compare(table, job, "the cantilever", long := _recorded(cantilever(1000, 6, length)), short, "")
        table.rows[-1][4] += f", in {ratio(long.temporary_bytes / short.temporary_bytes)} the memory"
    coarse, fine = (int(_recorded(cooled_corner(5, k)).result.stats.matvecs[0]) for k in (10, 15))
    table.add("the corner, graded five more times", "the corner", f"{fine} solves", f"{coarse} solves", "", "", "")


def beside_scipy(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Stiff meshes",
        "Default keywords, in float64. The cantilever is a damped steel strip of quadratic elements, and the corner is "
        "diffusion on a graded mesh. Each has a Load and three sensors. The errors are jfunmv's and then the peer's, "
        "against a dense `eigh` or a closed form. The gradient's is against finite differences, in one direction.",
        ["job", "peer", "jfunmv", "peer's time", "jfunmv is", "first call", "errors"],
    )
    for measure in tqdm((_beside_eigsh, _diffusion, _gradient, _growth), desc="meshes"):
        measure(table)
    return table
