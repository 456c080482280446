"""Finite-element models whose highest frequency is far beyond what is asked of them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.models.poisson import laplace, mass

import jfunmv
from _strip import BLOW, DAMPING, DT, strip
from modal import response_of_modes


class Driven(NamedTuple):
    """My″ + (αM + βK)y′ + Ky = f·signal(t), or without damping My′ + Ky = f·signal(t), from rest."""

    K: scipy.sparse.csr_array
    M: scipy.sparse.csr_array
    f: np.ndarray
    signal: np.ndarray
    dt: float
    damping: tuple[float, float] | None
    sensors: np.ndarray


def cantilever(along: int = 100, across: int = 6, length: float = 1.0) -> Driven:
    """At 1 m the record is 20 of its slowest periods."""
    K, M, load, sensors, *_ = strip(along, across, length)
    return Driven(K, M, load, BLOW, DT, DAMPING, sensors)


def cooled_corner(refinements: int = 5, gradings: int = 10) -> Driven:
    """An L-shaped plate with a cold rim, whose mesh is graded towards the inner corner."""
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    for level in range(gradings):
        mesh = mesh.refined(np.flatnonzero(np.hypot(*mesh.p[:, mesh.t].mean(axis=1)) < 0.2 / 2**level))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inside = basis.complement_dofs(basis.get_dofs())
    K, M = (scipy.sparse.csr_array(form.assemble(basis)[inside][:, inside]) for form in (laplace, mass))
    x, y = mesh.p[:, inside]
    sensors = np.array([np.argmin(np.hypot(x - a, y - b)) for a, b in [(-0.01, -0.01), (-0.5, 0.5), (0.5, -0.5)]])
    source = M @ np.exp(-40 * ((x + 0.4) ** 2 + (y + 0.4) ** 2))
    return Driven(K, M, source, np.sin(np.arange(201) / 12) ** 2, 0.01, None, sensors)


def by_dense_modes(problem: Driven) -> np.ndarray:
    """Return the sensors' records from all the modes. With the pencil inverted the slow ones keep their digits."""
    inverses, modes = scipy.linalg.eigh(problem.M.toarray(), problem.K.toarray())
    squares = 1 / inverses
    return _from_modes(problem, squares, modes * np.sqrt(squares))


def by_eigsh(problem: Driven, count: int) -> np.ndarray:
    """The same from so many modes, as an engineer would."""
    return _from_modes(problem, *scipy.sparse.linalg.eigsh(problem.K, count, problem.M, sigma=0))


def _from_modes(problem: Driven, squares: np.ndarray, modes: np.ndarray) -> np.ndarray:
    times, rest = problem.dt * np.arange(len(problem.signal)), [0 * squares] * (1 + (problem.damping is not None))
    y = response_of_modes(squares, times, rest, problem.f @ modes, problem.signal, problem.dt, problem.damping)[0]
    return y @ modes[problem.sensors].T


def sensor_records(problem: Driven, A: jfunmv.Operator, **keywords: Any) -> jfunmv.Result:
    """Its value is y, at the sensors and the signal's times."""
    times, load = (
        problem.dt * np.arange(len(problem.signal)),
        jfunmv.Load(A.solve_mass(problem.f), problem.signal, problem.dt),
    )
    keywords |= {"force": load, "observe": problem.sensors, "report": True}
    if problem.damping is None:
        return jfunmv.heat(times, A, 0, **keywords)
    result = jfunmv.wave(times, A, 0, 0, damping=jfunmv.Rayleigh(*problem.damping), **keywords)
    return dataclasses.replace(result, value=result.value[0])
