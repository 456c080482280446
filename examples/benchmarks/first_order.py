"""`evolve` beside diffrax, and a sum of operators beside one matrix."""

import functools
import itertools
import pathlib
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, race, ratio, relative_error
from problems import AllenCahn, allen_cahn
from spins import ising_terms

END, ERROR, TOL = 2.0, 1e-5, 1e-7
SPINS, SLICES, SLICE = 10, 100, 0.1


def _by_evolve(steps: int, weights: jax.Array, start: jax.Array) -> jax.Array:
    A = jfunmv.as_operator(AllenCahn.A, hermitian=True)
    return jfunmv.evolve(
        A, lambda t, u: AllenCahn.reaction(weights, u), start, END / steps, steps, save_every=steps, tol=TOL
    )[-1]


def _by_tsit5(weights: jax.Array, start: jax.Array, tolerance: jax.Array) -> jax.Array:
    term = diffrax.ODETerm(lambda t, u, weights: AllenCahn.reaction(weights, u) - AllenCahn.A(u))
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, END, None, start, weights, stepsize_controller=controller)
    return solution.ys[0]


def _with_gradient(solve: Callable[..., jax.Array]) -> Callable[..., tuple]:
    return jax.value_and_grad(lambda *given: jnp.sum(solve(*given) ** 2), (0, 1))


def allen_cahn_beside_diffrax(folder: pathlib.Path | None) -> Table:
    model, progress = allen_cahn(128), tqdm(total=3, desc="Allen–Cahn")
    given, tsit5 = (model.weights, model.start), jax.jit(_by_tsit5)
    exact = np.asarray(tsit5(*given, np.float64(1e-11)))
    tolerance = next(x for x in np.logspace(-3, -9, 25) if relative_error(tsit5(*given, x), exact) <= ERROR)
    progress.update()
    for steps in itertools.count(10, 2):
        ours = compiled(solve := functools.partial(_by_evolve, steps), *given)
        if relative_error(ours.result, exact) <= ERROR:
            break
    table = Table(
        "A stiff reaction–diffusion equation beside diffrax",
        "The Allen–Cahn equation on a periodic 128 × 128 grid to t = 2, in float64, with a network of 16 units in its "
        f"reaction. Both reach a relative error of {ERROR:.0e}, against Tsit5 at a tolerance of 1e-11. `evolve` takes "
        f"{steps} steps of its default scheme, with `tol={TOL:.0e}`. Tsit5 has its default adjoint, and the loosest "
        "tolerance that does. The gradient is in the network and the initial state.",
        ["job", "`evolve`", "Tsit5", "speed-up", "errors", "first calls"],
    )
    values = ours, compiled(_by_tsit5, *given, tolerance)
    gradients = compiled(_with_gradient(solve), *given), compiled(_with_gradient(_by_tsit5), *given, tolerance)
    errors = ", ".join(f"{relative_error(run.result, exact):.0e}" for run in values)
    for job, runs, error in (("value", values, errors), ("value and gradient", gradients, "")):
        mine, other = race(*runs, rounds=3)
        first_calls = ", ".join(duration(run.first_call) for run in runs)
        table.add(job, duration(mine), duration(other), ratio(other / mine), error, first_calls)
        progress.update()
    table.headline(
        "gradient of a stiff reaction–diffusion equation, 128 × 128 grid",
        "diffrax's Tsit5",
        other / mine,
        gradients[0],
    )
    return table


def _infidelity(hamiltonian: Callable[..., jfunmv.Operator], pulse: jax.Array, *terms: object) -> jax.Array:
    def through_slice(psi: jax.Array, u: jax.Array) -> tuple[jax.Array, None]:
        return jfunmv.exp(-1j * SLICE, hamiltonian(u, *terms), psi), None

    return 1 - jnp.abs(jax.lax.scan(through_slice, jnp.eye(1, 2**SPINS, dtype=complex)[0], pulse)[0][0]) ** 2


def sum_beside_one_matrix(folder: pathlib.Path | None) -> Table:
    table = Table(
        "A sum of operators beside one matrix",
        f"A scan over {SLICES} slices exp(−{SLICE}i·(H₀ + u·H₁)) of an Ising chain of {SPINS} spins in a transverse "
        "field u, in float64. The peer is one packed matrix, whose entries each slice replaces with `with_values`.",
        ["job", "`H0 + u * H1`", "`with_values`", "ratio"],
    )
    coupling, flips, _ = ising_terms(SPINS)
    whole, pulse = jfunmv.as_operator(coupling + flips, hermitian=True), np.sin(np.arange(SLICES) / 7)
    entries = [H[tuple(map(np.asarray, whole.indices))] for H in (coupling, flips)]
    ways = (
        (lambda u, H0, H1: H0 + u * H1, map(jfunmv.as_operator, (coupling, flips))),
        (lambda u, op, first, second: op.with_values(first + u * second), [whole, *entries]),
    )
    losses = [(functools.partial(_infidelity, hamiltonian), tuple(terms)) for hamiltonian, terms in ways]
    for job, transform in tqdm({"value": lambda f: f, "value and gradient in u": jax.value_and_grad}.items(), "sums"):
        mine, other = race(*(compiled(transform(loss), pulse, *terms) for loss, terms in losses))
        table.add(job, duration(mine), duration(other), ratio(mine / other))
    return table
