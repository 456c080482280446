"""exp on quantum, Markov and transport problems, beside QuSpin and restarted Arnoldi."""

import functools
import importlib.util
import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from tqdm import tqdm

import jfunmv
import transport
from measure import Table, compiled, duration, race, verdict
from problems import Problem, exact_exp, read

_MOST_CYCLES, _LONG_JOB = 50, 500  # beyond so many products, long cycles are both faster and more accurate
_PAUSE = 0.2  # seconds for a rival's threads to stop spinning
_HEADLINES = {
    "an Ising chain of 15 spins": ("a quantum chain of 15 spins", True),
    "`1j * orani678`": ("`exp` of an irregular complex matrix, 2,529 rows", True),
    "advection–diffusion, velocity 10": ("advection–diffusion, 60 × 60 grid, with Chebyshev", False),
    "a master equation": ("a master equation of 3,600 states, with Chebyshev", False),
    "a Lindbladian": ("an open quantum system of 40 levels", False),
}


def _by_quspin(problem: Problem) -> Callable[[], np.ndarray]:
    from quspin.tools.evolution import expm_multiply_parallel

    dtype = np.result_type(problem.t, problem.A.dtype, problem.b)
    action = expm_multiply_parallel(scipy.sparse.csr_matrix(problem.A), a=problem.t, dtype=dtype)
    return functools.partial(action.dot, problem.b.astype(dtype), work_array=np.zeros(2 * len(problem.b), dtype))


def _by_arnoldi(problem: Problem, cycle: int, error_of: Callable[[Any], float], error: float) -> Callable[[], Any]:
    """With the fewest cycles that come within a factor of 2 of that error, or of its own."""
    A, b = problem.t * problem.A, problem.b.astype(np.result_type(problem.t, problem.A.dtype, problem.b))
    orders = []

    def exponential(H: np.ndarray) -> np.ndarray:
        orders.append(len(H))
        return scipy.linalg.expm(H)

    def run(cycles: int) -> np.ndarray:
        return scipy.sparse.linalg.funm_multiply_krylov(
            exponential, A, b, rtol=1e-14, restart_every_m=cycle, max_restarts=cycles
        )

    goal, cycles = 2 * max(error, error_of(run(_MOST_CYCLES))), max(orders) // cycle
    while cycles > 1 and error_of(run(cycles - 1)) <= goal:
        cycles -= 1
    return functools.partial(run, cycles)


def _may_be_markov(A: Any) -> bool:
    return not np.iscomplexobj(A) and (A - scipy.sparse.diags_array(A.diagonal())).min() >= 0


def _jobs(folder: pathlib.Path | None) -> list[tuple[Problem, str]]:
    chain = transport.ising_chain()
    jobs = [(chain, "auto"), (Problem("the same as `-1j * H` at t = 5", -1j * chain.A, 5.0, chain.b), "auto")]
    if (A := read(folder, "orani678")) is not None:
        jobs.append((Problem("`1j * orani678`", 1j * A, 100.0, np.ones(A.shape[0], complex)), "auto"))
    return jobs + [
        (problem, "chebyshev" if _may_be_markov(problem.A) else "auto") for problem in transport.not_hermitian()
    ]


def _add_row(table: Table, problem: Problem, method: str, has_quspin: bool) -> None:
    exact, action = exact_exp(problem), functools.partial(jfunmv.funmv, option="exp", method=method)

    def error_of(y: Any) -> float:
        return float(np.linalg.norm(np.asarray(y) - exact) / max(map(np.linalg.norm, (problem.b, exact))))

    ours = compiled(action, problem.t, jfunmv.as_operator(problem.A), problem.b)
    error, stats, (best,), speed_ups = error_of(ours.result.value), ours.result.stats, race(ours), {}

    def beside(name: str, peer: Callable[[], Any], rounds: int) -> str:
        mine, other = race(ours, peer, rounds=rounds, pause=_PAUSE)
        speed_ups[name] = other / mine
        return f"{verdict(other / mine)}, {error_of(peer()):.0e}"

    over_quspin = [beside("QuSpin", _by_quspin(problem), 8)] if has_quspin else []
    arnoldi = _by_arnoldi(problem, 100 if stats.matvecs > _LONG_JOB else 30, error_of, error)
    ours_alone = f"{duration(best)}, {error:.0e}", duration(ours.first_call)
    table.add(problem.name, method, *ours_alone, beside("SciPy's Krylov", arnoldi, 1), *over_quspin)
    if problem.name in _HEADLINES:
        job, in_readme = _HEADLINES[problem.name]
        table.headline(job, *min(speed_ups.items(), key=lambda peer: peer[1]), ours, in_readme)


def beside_quspin(folder: pathlib.Path | None) -> Table:
    has_quspin = importlib.util.find_spec("quspin") is not None
    if not has_quspin:
        print('QuSpin is not installed, so its column is left out. `pip install ".[quspin]"` brings it.')
    table = Table(
        "Quantum, Markov and transport problems",
        "`exp` in float64. Each figure comes with its error against extended precision, relative to the larger of b "
        'and the result. The method is named only where A may be a Markov chain\'s, which "auto" gives to Taylor.\n\n'
        "- QuSpin is `expm_multiply_parallel` on all cores, without its set-up.\n"
        "- Arnoldi is SciPy's `funm_multiply_krylov`, restarted after 30 steps, or 100 in a long job. It is told the "
        "fewest cycles that come within a factor of 2 of our error, or of its own.",
        ["job", "method", "jfunmv", "first call", "beside Arnoldi", *["beside QuSpin"] * has_quspin],
    )
    for problem, method in tqdm(_jobs(folder), desc="exponentials"):
        _add_row(table, problem, method, has_quspin)
    return table
