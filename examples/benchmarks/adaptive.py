"""`ETDRK4` and `Magnus4` beside diffrax's own solvers."""

import functools
import pathlib
import warnings
from typing import Any, NamedTuple

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import adaptive_jobs
from adaptive_jobs import Job
from measure import Compiled, Table, compiled, duration, once, race, ratio, relative_error, verdict

FIGURE = "adaptive.png"
_PEERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8(), "KenCarp4": diffrax.KenCarp4()}
_PATIENCE = 3  # seconds; a solver that takes longer is not asked for more accuracy
_LARGEST_JACOBIAN = 100  # in KenCarp4's gradient diffrax factorises a dense one
_HEADLINES = {
    ("Allen–Cahn, a stencil",) * 2: "a stiff reaction–diffusion equation at 50 times, as a stencil",
    ("Allen–Cahn, a stencil", "its gradient"): "gradient of a stiff reaction–diffusion equation, as a stencil",
    ("Allen–Cahn, FFTs", "its gradient"): "gradient of a stiff reaction–diffusion equation, with FFTs",
    ("transmon", "its gradient"): "gradient of a driven qubit of 16 levels",
    ("Ising chain", "its gradient"): "gradient of 12 spins in a swept field",
}


class Run(NamedTuple):
    rtol: float
    error: float
    seconds: float


class Entrant:
    """One solver on one job."""

    def __init__(self, job: Job, solver: diffrax.AbstractSolver, exact: np.ndarray) -> None:
        self.job, self.solver, self.exact = job, solver, exact
        self._solution = jax.jit(functools.partial(job.solution, solver))
        self.runs: list[Run] = []
        self.run(1e-2)  # this compiles
        for rtol in np.logspace(-2, -13, 12):
            self.runs.append(self.run(rtol))
            if self.runs[-1].error < 1e-9 or self.runs[-1].seconds > _PATIENCE:
                break

    def run(self, rtol: float) -> Run:
        solve = functools.partial(self._solution, self.job.weights, self.job.operators, np.float64(rtol))
        ys, seconds = once(solve)
        seconds = seconds if seconds > 0.3 else race(solve, rounds=2)[0]
        return Run(rtol, relative_error(ys, self.exact), seconds)

    @functools.cached_property
    def sufficient(self) -> Run | None:
        """The run at the loosest rtol that reaches the job's error, to a sixth of a decade."""
        run = next((run for run in self.runs if run.error <= self.job.error), None)
        if run is None:
            return None
        looser = map(self.run, run.rtol * np.logspace(1, 0, 7)[1:-1])
        return next((other for other in looser if other.error <= self.job.error), run)

    def at_that_rtol(self, function: Any) -> Compiled:
        assert self.sufficient is not None
        jax.clear_caches()  # or diffrax's own jit would spare this call its tracing
        return compiled(function, self.job.weights, self.job.operators, self.sufficient.rtol)

    def value(self) -> Compiled:
        return self.at_that_rtol(functools.partial(self.job.solution, self.solver))

    def gradient(self) -> Compiled:
        return self.at_that_rtol(jax.grad(functools.partial(self.job.loss, self.solver)))


def beside_diffrax(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Adaptive solvers for diffrax",
        f"![Time against error for each solver]({FIGURE})\n\n"
        "All solvers have the same terms, `PIDController` and the default adjoint, in float64. Each has the loosest "
        "`rtol` that reaches the job's error, against Dopri8 at 1e-13. The peer is the fastest of Tsit5, Dopri8 and "
        "KenCarp4 with BiCGStab. KenCarp4's gradient takes a dense Jacobian, so only the transmon's is tried.\n\n"
        "- Allen–Cahn is on a periodic 128 × 128 grid, with a network of 16 units in its reaction, to an error of "
        "1e-5 at 50 irregular times up to 2.\n"
        "- The transmon has 16 levels and a pulse of four sines, to 1e-7 at t = 20.\n"
        "- The chain has 12 spins, and a transverse field that rises to 1.8 by t = 10, to 1e-7.\n"
        "- A gradient is of Σ|y|⁴, in the network or the field. Its error is against the peer's at `rtol=1e-11`.",
        ["job", "solver", "peer", "jfunmv", "jfunmv is", "first call", "error"],
    )
    table.figures[FIGURE], panels = plt.subplots(2, 2, figsize=(10.5, 7), layout="constrained")
    jobs = adaptive_jobs.stencil, adaptive_jobs.transforms, adaptive_jobs.transmon, adaptive_jobs.ising
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex (dtype )?support in (Diffrax|Optimistix)")
        for job, axes in zip(tqdm(jobs, "adaptive solvers"), panels.flat, strict=True):
            _measure(job(), table, axes)
    return table


def _measure(job: Job, table: Table, axes: Any) -> None:
    exact = np.asarray(job.solution(diffrax.Dopri8(), job.weights, job.operators, 1e-13))
    entrants = {name: Entrant(job, solver, exact) for name, solver in (job.ours | _PEERS).items()}
    _draw(axes, job, entrants)
    times = {name: run.seconds for name in _PEERS if (run := entrants[name].sufficient) is not None}
    fastest, explicit = (min(names, key=times.__getitem__) for names in (times, times.keys() - {"KenCarp4"}))
    names = [explicit, "KenCarp4"] if job.start.size <= _LARGEST_JACOBIAN else [explicit]
    gradients = {name: entrants[name].gradient() for name in names}
    peer = names[np.argmin(race(*gradients.values(), rounds=1))]
    peers = entrants[fastest].value(), gradients[peer]
    true_gradient = jax.grad(job.loss, 1)(_PEERS[peer], job.weights, job.operators, 1e-11)
    for name in job.ours:
        ours = entrants[name].value(), entrants[name].gradient()
        times_taken = [race(*pair, rounds=3) for pair in zip(ours, peers, strict=True)]
        most = max(run.error / run.rtol for run in entrants[name].runs)
        errors = f"at most {most:.1f} × `rtol`", f"{relative_error(ours[1].result, np.asarray(true_gradient)):.0e}"
        rows = zip((job.name, "its gradient"), (fastest, peer), ours, peers, times_taken, errors, strict=True)
        for row, rival, run, theirs, (mine, other), error in rows:
            first_call = f"{duration(run.first_call)}, {ratio(run.first_call / theirs.first_call)}"
            table.add(row, name, rival, duration(mine), verdict(other / mine), first_call, error)
            if (headline := _HEADLINES.get((job.name, row))) and name == next(iter(job.ours)):
                table.headline(headline, f"diffrax's {rival}", other / mine, run, in_readme=True)


def _draw(axes: Any, job: Job, entrants: dict[str, Entrant]) -> None:
    for name, entrant in entrants.items():
        _, errors, seconds = zip(*entrant.runs, strict=True)
        style = f"C{1 + list(_PEERS).index(name)}.-" if name in _PEERS else "C0o--" if "tol" in name else "C0o-"
        axes.loglog(errors, seconds, style, label=name)
    axes.axvline(job.error, color="0.8", zorder=0)
    axes.set(xlim=(3e-3, 3e-10), xlabel="relative error", ylabel="seconds", title=job.name)
    axes.legend(fontsize=8)
