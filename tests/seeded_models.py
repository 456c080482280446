"""Seeded finite-element models that share a few patterns, and their exact responses from a dense `eigh`."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import jfunmv
from modal import response_of_modes

SAMPLES, TIMES = 40, np.array([0.013, 0.1, 0.37, 1.0])  # the latter are shares of the record
_SIDE, _ORDER = 24, 576


class Model(NamedTuple):
    """My″ + (αM + βK)y′ + Ky = M·force·signal(t), or without damping My′ + Ky = M·force·signal(t)."""

    K: scipy.sparse.csr_array
    M: scipy.sparse.csr_array
    states: list[np.ndarray]
    force: np.ndarray
    signal: np.ndarray
    dt: Any
    damping: tuple[Any, Any] | None

    @property
    def times(self) -> np.ndarray:
        return (TIMES * SAMPLES * self.dt).astype(self.K.dtype)


def _assembled(unknowns: np.ndarray, elements: np.ndarray) -> scipy.sparse.csr_array:
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    return scipy.sparse.csr_array((elements.ravel(), (rows.ravel(), columns.ravel())))


def _lengths(rng: np.random.Generator, count: int, most_graded: float) -> np.ndarray:
    lengths = np.geomspace(1, most_graded ** rng.uniform(), count) * rng.uniform(1, 1.5, count)
    return (lengths / lengths.sum())[:, None, None]


def bar(rng: np.random.Generator) -> tuple[Any, Any, list[int]]:
    """Return K and M with free ends, and the unknowns at which to hold it."""
    h, unknowns = _lengths(rng, _ORDER - 1, 1e3), np.arange(_ORDER - 1)[:, None] + np.arange(2)
    K = rng.uniform(1, 3, h.shape) / h * np.array([[1, -1], [-1, 1]])
    return _assembled(unknowns, K), _assembled(unknowns, h * np.array([[2, 1], [1, 2]]) / 6), [0]


def beam(rng: np.random.Generator, elements: int = 60) -> tuple[Any, Any, list[int]]:
    h, unknowns = _lengths(rng, elements, 3), 2 * np.arange(elements)[:, None] + np.arange(4)
    units = h ** np.add.outer([0, 1, 0, 1], [0, 1, 0, 1])
    K = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * units / h**3
    M = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * units * h / 420
    return _assembled(unknowns, K * rng.uniform(1, 3, h.shape)), _assembled(unknowns, M), [0, 1]


def membrane(rng: np.random.Generator) -> tuple[Any, Any, list[int]]:
    """Bilinear elements on a graded grid."""
    unknowns, lines = np.arange(_SIDE - 1)[:, None] + np.arange(2), []
    for h in (_lengths(rng, _SIDE - 1, 300), _lengths(rng, _SIDE - 1, 30)):
        elements = np.array([[1, -1], [-1, 1]]) / h, h * np.array([[2, 1], [1, 2]]) / 6
        lines.append([_assembled(unknowns, element) for element in elements])
    (Kx, Mx), (Ky, My) = lines
    kron = functools.partial(scipy.sparse.kron, format="csr")
    return kron(Kx, My) + kron(Mx, Ky), kron(Mx, My), list(range(_SIDE))


def seeded(seed: int, shape: Any, is_wave: bool, dtype: Any) -> Model:
    """Free or held; from rest or not; under a smooth or a point load; and damped from not at all to heavily."""
    rng = np.random.default_rng(seed)
    K, M, held = shape(rng)
    n = K.shape[0]
    if rng.uniform() < 0.5:
        K = K + scipy.sparse.diags_array(np.isin(np.arange(n), held) * K.diagonal())
    K, M = (scipy.sparse.csr_array((x + x.T) / 2).astype(dtype) for x in (K, M))
    squares, modes = scipy.linalg.eigh(K.toarray().astype(float), M.toarray().astype(float), subset_by_index=(0, 5))
    point = scipy.sparse.linalg.spsolve(M.astype(float).tocsc(), np.eye(1, n, rng.integers(n))[0])
    force = point if rng.uniform() < 0.5 else modes @ rng.normal(size=6)
    rate = np.sqrt(squares[2]) if is_wave else squares[2]
    states = [modes @ rng.normal(size=6) * rng.integers(2) * rate ** (k - 1 - is_wave) for k in range(1 + is_wave)]
    pulse = np.sin(np.pi * np.minimum(np.arange(SAMPLES) / 10, 1)) ** 2
    signal = pulse if rng.uniform() < 0.5 else rng.normal(size=SAMPLES)
    ratios = np.where(rng.uniform(size=2) < 0.2, 0, 10 ** rng.uniform(-4, 1, 2))
    damping = (dtype(ratios[0] * rate), dtype(ratios[1] / rate)) if is_wave else None
    dt = dtype(10 ** rng.uniform(-1, 2) / rate / SAMPLES)
    return Model(K, M, [x.astype(dtype) for x in states], force.astype(dtype), signal.astype(dtype), dt, damping)


@functools.partial(jax.jit, static_argnames="tol")
def _solve(A: jfunmv.Operator, times: Any, states: Any, load: jfunmv.Load, damping: Any, tol: Any) -> jfunmv.Result:
    keywords: dict[str, Any] = {"method": "rational", "tol": tol, "report": True, "throw": False}
    if damping is None:
        return jfunmv.heat(times, A, *states, load, **keywords)
    return jfunmv.wave(times, A, *states, force=load, damping=jfunmv.Rayleigh(*damping), **keywords)


def solved(model: Model, tol: float | None = None) -> jfunmv.Result:
    K, M = (jfunmv.as_operator(x, hermitian=True) for x in model[:2])
    load = jfunmv.Load(model.force, model.signal, model.dt)
    return _solve(jfunmv.as_operator(K, mass=M), model.times, model.states, load, model.damping, tol)


def exact(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return y, and y′ for a wave, by time. Also return how far each moves if A moves by u·‖A‖, or a vector by u."""
    K, M = (x.toarray().astype(float) for x in model[:2])
    u, modes = np.finfo(model.K.dtype).eps / 2, scipy.linalg.eigh(K, M)[1]
    wide = modes.astype(np.longdouble)
    squares = np.float64(
        (wide * (model.K.astype(np.longdouble) @ wide)).sum(axis=0)
    )  # eigh errs by u times the largest
    given = [modes.T @ M @ x for x in (*model.states, model.force)]

    def response(squares: np.ndarray, given: list[np.ndarray]) -> np.ndarray:
        damping = model.damping and tuple(map(float, model.damping))
        times, signal = model.times.astype(float), model.signal.astype(float)
        return response_of_modes(squares, times, given[:-1], given[-1], signal, float(model.dt), damping)

    step = 1e-13 * squares.max()
    y = response(squares, given)
    drift = np.linalg.norm((response(squares + step, given) - y) @ modes.T, axis=-1) * u / 1e-13
    # Each vector's rounding reaches every mode.
    spread = [np.full(len(K), u * np.linalg.norm(x) / np.sqrt(len(K))) for x in given]
    return y @ modes.T, drift + np.linalg.norm(response(squares, spread) @ modes.T, axis=-1)


def error_over_rounding(model: Model, result: jfunmv.Result, tol: float | None = None) -> float:
    """Return the largest error of any output at a time that was delivered, over `tol` or its rounding."""
    expected, rounding = exact(model)
    sizes, tol = np.linalg.norm(expected, axis=-1), tol or np.finfo(model.K.dtype).eps / 2
    errors = np.linalg.norm(np.reshape(result.value, expected.shape) - expected, axis=-1)
    return float(
        np.max(errors / np.maximum(tol * sizes, rounding), where=np.asarray(result.ok) & (sizes > 0), initial=0)
    )
