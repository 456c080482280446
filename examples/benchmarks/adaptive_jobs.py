"""The jobs on which jfunmv's solvers for diffrax are measured. Every solver gets the same terms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

import jfunmv
from jfunmv.diffrax import ETDRK4, LinearTerm, Magnus4, VaryingLinearTerm
from problems import AllenCahn, allen_cahn
from spins import ising_terms

_SIDE, _SPINS = 128, 12


class _Krylov(lineax.AbstractLinearSolver):
    """JAX's BiCGStab, for KenCarp4."""

    def init(self, operator: lineax.AbstractLinearOperator, options: Any) -> Any:
        return operator

    def compute(self, state: Any, vector: jax.Array, options: Any) -> tuple[jax.Array, lineax.RESULTS, dict]:
        return (
            jax.scipy.sparse.linalg.bicgstab(state.mv, vector, tol=1e-3, maxiter=100)[0],
            lineax.RESULTS.successful,
            {},
        )

    def transpose(self, state: Any, options: Any) -> Any:
        return state.transpose(), options

    def conj(self, state: Any, options: Any) -> Any:
        return lineax.conj(state), options

    def assume_full_rank(self) -> bool:
        return True


@dataclasses.dataclass
class Job:
    name: str
    error: float  # at which the solvers are compared
    ours: dict[str, diffrax.AbstractSolver]
    terms: Callable[[Any], diffrax.AbstractTerm]  # of the operators
    operators: Any
    weights: np.ndarray  # the terms' args, in which the gradient is taken
    start: np.ndarray
    times: np.ndarray

    def solution(self, solver: diffrax.AbstractSolver, weights: jax.Array, operators: Any, rtol: Any) -> jax.Array:
        terms, typical = self.terms(operators), np.linalg.norm(self.start) / np.sqrt(self.start.size)
        if isinstance(solver, diffrax.KenCarp4):
            if not isinstance(terms, diffrax.MultiTerm):
                terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: 0 * y), terms)
            solver = diffrax.KenCarp4(
                root_finder=optimistix.Newton(rtol, typical * rtol, optimistix.rms_norm, linear_solver=_Krylov())
            )
        return diffrax.diffeqsolve(
            terms,
            solver,
            0.0,
            self.times[-1],
            None,
            self.start,
            weights,
            saveat=diffrax.SaveAt(ts=self.times) if len(self.times) > 1 else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.PIDController(rtol, typical * rtol),
            max_steps=2**14,
            throw=False,
        ).ys

    def loss(self, *arguments: Any) -> jax.Array:
        return jnp.sum(jnp.abs(self.solution(*arguments)) ** 4)


def _allen_cahn(name: str, A: jfunmv.Operator, ours: dict[str, Any]) -> Job:
    def terms(A: jfunmv.Operator) -> diffrax.MultiTerm:
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, u, weights: AllenCahn.reaction(weights, u)), LinearTerm(-A))

    model, times = allen_cahn(_SIDE), np.sort(np.r_[np.random.default_rng(1).uniform(0, 2, 49), 2])
    return Job(name, 1e-5, ours, terms, A, model.weights, model.start, times)


def stencil() -> Job:
    ours = {"ETDRK4": ETDRK4(), "ETDRK4, tol=1e-9": ETDRK4(tol=1e-9)}
    return _allen_cahn("Allen–Cahn, a stencil", jfunmv.as_operator(AllenCahn.A, hermitian=True), ours)


def transforms() -> Job:
    along = _SIDE**2 / 25 * np.sin(np.pi * np.arange(_SIDE) / _SIDE) ** 2
    A = jfunmv.diagonal(along[:, None] + along[: _SIDE // 2 + 1], to_modes=jnp.fft.rfft2, from_modes=jnp.fft.irfft2)
    return _allen_cahn("Allen–Cahn, FFTs", A, {"ETDRK4": ETDRK4()})


def _driven(field: Callable[[jax.Array, jax.Array], jax.Array]) -> Callable[[Any], VaryingLinearTerm]:
    return lambda H: VaryingLinearTerm(lambda t, weights: -1j * (H[0] + field(t, weights) * H[1]))


def transmon() -> Job:
    levels = np.arange(16.0)
    lowering = np.diag(np.sqrt(levels[1:]), 1)
    H = [jfunmv.as_operator(x, hermitian=True) for x in (np.diag(-0.9 * levels * (levels - 1)), lowering + lowering.T)]
    terms = _driven(lambda t, weights: weights @ jnp.sin(jnp.pi * t / 20 * jnp.arange(1, 5)))
    weights, start = np.array([0.12, 0.02, -0.03, 0.01]), np.eye(16, dtype=complex)[0]
    return Job("transmon", 1e-7, {"Magnus4": Magnus4()}, terms, H, weights, start, np.array([20.0]))


def ising() -> Job:
    coupling, flips, field = ising_terms(_SPINS)
    H = [jfunmv.as_operator(x, hermitian=True) for x in (coupling + field / 2, flips)]
    terms, start = _driven(lambda t, peak: peak * t / 10), np.eye(1, 2**_SPINS, dtype=complex)[0]
    return Job("Ising chain", 1e-7, {"Magnus4": Magnus4()}, terms, H, np.array(1.8), start, np.array([10.0]))
