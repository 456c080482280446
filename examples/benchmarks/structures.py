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
from measure import Table, compiled, duration, race, ratio, relative_error
from modal import Disc, disc, modal_response, ricker
from problems import laplacian, on_laplacian

ALPHA, BETA, DT, SAMPLES = 0.1, 1e-4, 0.01, 601
_NEWMARK_ERROR = 1e-4


def _sensors(model: Disc) -> np.ndarray:
    return np.arange(8) * (len(model.load) // 8)


def arguments(model: Disc, samples: int = SAMPLES) -> tuple:
    """What has a gradient, and then the rest."""
    K, M = jfunmv.as_operator(model.K, hermitian=True), jfunmv.as_operator(model.M)
    return (K.values, M.values, ALPHA, BETA, ricker(samples, DT), model.load), K, M, _sensors(model)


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


def _stored_fields(samples: int) -> float:
    """By how many numbers the gradient's memory grows with each unknown."""
    models = disc(5), disc(6)
    sizes = [jax.jit(_with_gradient).lower(*arguments(model, samples)).compile().memory_analysis() for model in models]
    return (sizes[1].temp_size_in_bytes - sizes[0].temp_size_in_bytes) / (models[1].load.nbytes - models[0].load.nbytes)


def beside_newmark(folder: pathlib.Path | None) -> Table:
    table = Table(
        "A loaded structure beside Newmark",
        "M y″ + (αM + βK) y′ + K y = f·s(t) from rest, in float64, on a disc of 1,985 linear-triangle unknowns with a "
        "consistent mass. s is a Ricker pulse of 601 samples, and 8 sensors are read at their times. Errors are "
        "relative, in the 2-norm, against modal sums. Newmark's average-acceleration rule runs on SciPy's `splu`, with "
        f"the fewest steps per sample that reach {_NEWMARK_ERROR:.0e}. The gradient is in K, M, α, β, s and f. Stored "
        "fields are the growth of XLA's temporary buffer with n, from this mesh to the next finer.",
        ["job", "jfunmv", "beside", "its figure", "ratio", "error"],
    )
    model, progress = disc(5), tqdm(total=5, desc="structures")
    force, rest = scipy.sparse.linalg.spsolve(model.M.tocsc(), model.load), 0 * model.load
    times, given = DT * np.arange(SAMPLES), arguments(model)
    exact = modal_response(*model[:2], times, [rest, rest], force, ricker(SAMPLES, DT), DT, (ALPHA, BETA))[0]
    exact = exact[:, _sensors(model)]
    substeps = int((relative_error(newmark(model, 4), exact) / _NEWMARK_ERROR) ** 0.5 * 4)
    while (theirs := relative_error(newmark(model, substeps), exact)) > _NEWMARK_ERROR:
        substeps += 1
    progress.update()

    tols = {"`wave`": None, "with `tol=1e-8`": 1e-8, "with `tol=1e-4`": 1e-4}
    runs = [compiled(functools.partial(traces, tol=tol), *given) for tol in tols.values()]
    gradient = compiled(_with_gradient, *given)
    *mine, both, other = race(*runs, gradient, functools.partial(newmark, model, substeps), rounds=3)
    peer = f"Newmark, {substeps} steps per sample, error {theirs:.0e}"
    for job, run, time in zip(tols, runs, mine, strict=True):
        error = f"{relative_error(run.result, exact):.0e}"
        table.add(job, duration(time), peer, duration(other), f"1/{other / time:.1f}", error)
    table.headline(
        "a loaded finite-element membrane, 1,985 unknowns", "Newmark on SciPy's `splu`", other / mine[0], runs[0], True
    )
    table.add("value and gradient", duration(both), "the value", duration(mine[0]), ratio(both / mine[0]), "")
    progress.update(2)
    short, long = map(_stored_fields, (SAMPLES, 4 * SAMPLES))
    table.add("its stored fields, 4 times as long", f"{long:.0f}", "as above", f"{short:.0f}", ratio(long / short), "")
    progress.update()

    op = jfunmv.as_operator(model.K, mass=model.M)
    plain = jfunmv.funmv(-times[-1], op, force, "exp").stats
    for job, signal in (("a constant source", None), ("a Load", ricker(SAMPLES, DT))):
        source = force if signal is None else jfunmv.Load(force, signal, DT)
        result = jfunmv.heat(times[-1], op, rest, source, report=True)
        exact = modal_response(*model[:2], times[-1:], [rest], force, [1.0] if signal is None else signal, DT)[0, 0]
        ours, theirs = (int(stats.matvecs + stats.plan_matvecs) for stats in (result.stats, plain))
        error = f"{np.linalg.norm(result.value - exact) / np.linalg.norm(force):.0e} of ‖f‖"
        table.add(
            f"`heat` to t = 6, {job}", f"{ours} products", "`exp`", f"{theirs} products", ratio(ours / theirs), error
        )
    progress.update()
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
        "`funm_multiply` beside Lanczos",
        "exp(−500·L)b for the five-point Laplacian L on a 99 × 99 grid, in float64. The error is ‖ŷ − y‖₂/‖b‖₂. Each "
        f"peer is told the fewest steps that come within a factor of 2 of our error, or reach {floor:.0e}. matfree "
        "runs without reorthogonalisation, on jfunmv's packed products. SciPy's `funm_multiply_krylov` restarts after "
        "20, 50 or 100 steps, whichever is fastest.",
        ["`tol`", "jfunmv", "products", "error", "peer", "its steps", "its time", "speed-up"],
    )
    op, exact = jfunmv.as_operator(A), on_laplacian(lambda x: np.exp(-t * x), b)

    def error_of(y: Any) -> float:
        return float(np.linalg.norm(np.asarray(y) - exact) / np.linalg.norm(b))

    def compare(tol: float | None) -> None:
        ours = compiled(
            lambda t, *x: jfunmv.funm_multiply(lambda x: jnp.exp(-t * x), *x, tol=tol, report=True), t, op, b
        )
        error, stats = error_of(ours.result.value), ours.result.stats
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
            figures = duration(mine), int(stats.matvecs + stats.plan_matvecs), f"{error:.0e}"
            table.add(tol or "default", *figures, *peers[i][:2], duration(others[i]), ratio(others[i] / mine))

    for tol in tqdm((None, 1e-6), desc="lanczos"):
        compare(tol)
    return table
