"""A loaded structure beside Newmark's method, and `funm_multiply` beside Lanczos."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matfree.decomp
import matfree.funm
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, race, relative_error
from modal import Disc, disc, modal_response, ricker
from problems import laplacian, on_laplacian

ALPHA, BETA, DT, SAMPLES = 0.1, 1e-4, 0.01, 601
_NEWMARK_ERROR = 1e-4


def _sensors(model: Disc) -> np.ndarray:
    return np.arange(8) * (len(model.load) // 8)


def arguments(model: Disc) -> tuple:
    """What has a gradient, and then the rest."""
    K, M = jfunmv.as_operator(model.K, hermitian=True), jfunmv.as_operator(model.M)
    return (K.values, M.values, ALPHA, BETA, ricker(SAMPLES, DT), model.load), K, M, _sensors(model)


def traces(parameters: tuple, K: jfunmv.Operator, M: jfunmv.Operator, sensors: Any, **keywords: Any) -> jax.Array:
    stiffness, mass, alpha, beta, signal, load = parameters
    op = jfunmv.as_operator(K.with_values(stiffness), mass=M.with_values(mass))
    force, damping = jfunmv.Load(op.solve_mass(load), signal, DT), jfunmv.Rayleigh(alpha, beta)
    return jfunmv.wave(
        DT * np.arange(len(signal)), op, 0, 0, force=force, damping=damping, observe=sensors, **keywords
    )[0]


_with_gradient = jax.value_and_grad(lambda *given: jnp.sum(traces(*given) ** 2))


def newmark(model: Disc, substeps: int) -> np.ndarray:
    """The average-acceleration rule, with one factorisation, and a solve and two products for each step."""
    (K, M, load), h, sensors = model, DT / substeps, _sensors(model)
    factor = scipy.sparse.linalg.splu(
        ((1 + h * ALPHA / 2) * M + (h * BETA / 2 + h * h / 4) * K).tocsc(),
        "MMD_AT_PLUS_A",
        options={"SymmetricMode": True},
    )
    signal = np.interp(h * np.arange((SAMPLES - 1) * substeps + 1), DT * np.arange(SAMPLES), ricker(SAMPLES, DT))
    y, v, heard = np.zeros_like(load), np.zeros_like(load), [np.zeros(len(sensors))]
    for step, level in enumerate((signal[1:] + signal[:-1]) / 2, 1):
        mean_v = factor.solve(M @ v + h / 2 * (level * load - K @ y))
        y, v = y + h * mean_v, 2 * mean_v - v
        if step % substeps == 0:
            heard.append(y[sensors])
    return np.array(heard)


def beside_newmark(folder: pathlib.Path | None) -> Table:
    table = Table(
        "A loaded structure",
        "My″ + (αM + βK)y′ + Ky = f·s(t) in float64, on a disc of linear triangles with 1,985 unknowns and a mass "
        "matrix. s is a pulse of 601 samples, at whose times 8 sensors are read. Errors are against sums of modes. "
        "Newmark's average-acceleration rule runs on SciPy's `splu`, with the fewest steps that reach an error of "
        f"{_NEWMARK_ERROR:.0e}. The gradient is in K, M, α, β, s and f.",
        ["job", "peer", "jfunmv", "peer's time", "jfunmv is", "first call", "error"],
    )
    model = disc(5)
    force, rest = scipy.sparse.linalg.spsolve(model.M.tocsc(), model.load), 0 * model.load
    times, given = DT * np.arange(SAMPLES), arguments(model)
    exact = modal_response(*model[:2], times, [rest, rest], force, ricker(SAMPLES, DT), DT, (ALPHA, BETA))[0]
    exact = exact[:, _sensors(model)]
    substeps = int((relative_error(newmark(model, 4), exact) / _NEWMARK_ERROR) ** 0.5 * 4)
    while relative_error(newmark(model, substeps), exact) > _NEWMARK_ERROR:
        substeps += 1

    tols = {"`wave`": None, "with `tol=1e-4`": 1e-4}
    runs = [compiled(functools.partial(traces, tol=tol), *given) for tol in tols.values()]
    gradient = compiled(_with_gradient, *given)
    *mine, both, other = race(*runs, gradient, functools.partial(newmark, model, substeps), rounds=3)
    peer = f"Newmark, {substeps} steps per sample"
    for job, run, time in zip(tols, runs, mine, strict=True):
        error = f"{relative_error(run.result, exact):.0e}"
        table.compare(job, peer, time, other, duration(run.first_call), error)
    table.headline(
        "a loaded finite-element membrane, 1,985 unknowns", "Newmark on SciPy's `splu`", other / mine[0], runs[0], True
    )
    table.compare("its gradient", "the value", both, mine[0], duration(gradient.first_call), "")
    return table


def _by_matfree(steps: int, t: float, op: jfunmv.Operator, b: jax.Array) -> jax.Array:
    entries, rest = eqx.partition(op, eqx.is_inexact_array)
    dense = matfree.funm.dense_funm_sym_eigh(lambda x: jnp.exp(-t * x))
    action = matfree.funm.funm_lanczos_sym(dense, matfree.decomp.tridiag_sym(steps, reortho="none"))
    return action(lambda v, entries: eqx.combine(entries, rest) @ v, b, entries)


def _by_scipy(cycle: int, cycles: int, t: float, A: Any, b: np.ndarray) -> np.ndarray:
    return scipy.sparse.linalg.funm_multiply_krylov(
        scipy.linalg.expm, A, b, t=-t, assume_a="hermitian", rtol=0, restart_every_m=cycle, max_restarts=cycles
    )


def _fewest(reaches: Callable[[int], bool], most: int) -> int:
    """The least count with which a peer reaches its goal, to within 2%."""
    too_few, enough = 0, most
    if not reaches(most):
        raise RuntimeError(f"The peer does not reach the error within {most}.")
    while enough - too_few > max(1, enough // 50):
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if reaches(middle) else (middle, enough)
    return enough


def beside_lanczos(folder: pathlib.Path | None) -> Table:
    t, A, b, floor = 500.0, laplacian(99), np.cos(np.arange(1.0, 9802)), 1e-15
    table = Table(
        "A function of your own",
        "`funm_multiply` for exp(−500·L)b, where L is the five-point Laplacian on 99 × 99, in float64. The error is "
        "relative to b. Each peer is told the fewest steps that come within a factor of 2 of our error, or reach "
        f"{floor:.0e}. matfree's Lanczos runs without reorthogonalisation, on jfunmv's packed operator. SciPy's "
        "`funm_multiply_krylov` restarts after 20, 50 or 100 steps, whichever is fastest.",
        ["`tol`", "peer", "jfunmv", "peer's time", "jfunmv is", "first call", "error"],
    )
    op, exact = jfunmv.as_operator(A), on_laplacian(lambda x: np.exp(-t * x), b)

    def error_of(y: Any) -> float:
        return float(np.linalg.norm(np.asarray(y) - exact) / np.linalg.norm(b))

    def compare(tol: float | None) -> None:
        ours = compiled(lambda t, *x: jfunmv.funm_multiply(lambda x: jnp.exp(-t * x), *x, tol=tol), t, op, b)
        error = error_of(ours.result)
        target, by_matfree = max(2 * error, floor), lambda k: compiled(functools.partial(_by_matfree, k), t, op, b)
        steps = _fewest(lambda k: error_of(by_matfree(k).result) <= target, 512)
        peers = [("matfree", steps, by_matfree(steps))]
        for cycle in (20, 50, 100):
            cycles = _fewest(lambda k, m=cycle: error_of(_by_scipy(m, k, t, A, b)) <= target, 1000 // cycle)
            peers.append(("SciPy", cycle * cycles, functools.partial(_by_scipy, cycle, cycles, t, A, b)))
        mine, *others = race(ours, *(run for *_, run in peers), rounds=4)
        if tol is None:
            peer = "matfree's Lanczos" if np.argmin(others) == 0 else "SciPy's Krylov"
            table.headline("`funm_multiply`, 99 × 99 grid", peer, min(others) / mine, ours)
        for i in (0, 1 + np.argmin(others[1:])):
            peer = "{}, {} steps".format(*peers[i])
            table.compare(str(tol or "default"), peer, mine, others[i], duration(ours.first_call), f"{error:.0e}")

    for tol in tqdm((None, 1e-6), desc="lanczos"):
        compare(tol)
    return table
