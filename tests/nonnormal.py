"""Seeded matrices that are hard for an expansion on a segment, and how far exp(tA)b and its gradients err on them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jfunmv

Rng = np.random.Generator


def _jordan(rng: Rng, n: int) -> np.ndarray:
    size = rng.integers(2, n + 1)
    eigenvalues = np.repeat(rng.normal(size=n) * rng.choice([0, 0.1, 1]), size)[:n]
    return np.diag(eigenvalues) + np.diag(np.arange(1, n) % size > 0, 1) * 10 ** rng.uniform(-1, 1)


def _grcar(rng: Rng, n: int) -> np.ndarray:
    return sum(np.eye(n, k=k) for k in range(rng.integers(2, 6))) - np.eye(n, k=-1)


def _triangular(rng: Rng, n: int) -> np.ndarray:
    above = np.ones((n, n)) if rng.random() < 0.3 else rng.normal(size=(n, n))
    return np.triu(above, 1) * 10 ** rng.uniform(-1, 1) - np.diag(10 ** rng.uniform(-1, 1, n))


def _cycle(rng: Rng, n: int) -> np.ndarray:
    rates = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 1]))
    return (np.roll(np.eye(n), 1, axis=0) - rng.choice([0, 1]) * np.eye(n)) * rates


def _advection(rng: Rng, n: int) -> np.ndarray:
    shift = np.roll(np.eye(n), 1, axis=0) if rng.random() < 0.5 else np.eye(n, k=-1)
    return (shift + shift.T - 2 * np.eye(n)) + 10 ** rng.uniform(-1, 2) * (shift - shift.T)


def _disc(rng: Rng, n: int) -> np.ndarray:
    return rng.normal(size=(n, n)) - rng.choice([0, 1]) * np.sqrt(n) * np.eye(n)


FAMILIES: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "Jordan blocks": _jordan,
    "Grcar": _grcar,
    "triangular": _triangular,
    "cycles": _cycle,
    "advection": _advection,
    "a filled disc": _disc,
}


@dataclasses.dataclass
class Case:
    t: Any
    A: np.ndarray
    b: np.ndarray
    w: np.ndarray  # the gradients are those of Re wᵀexp(tA)b

    @property
    def z(self) -> float:
        return abs(self.t) * np.linalg.norm(self.A, 1)


def cases(family: str, count: int, dtype: type, n: int = 24) -> Iterator[Case]:
    """z runs from 0.01 to 300, or to 50 in single precision. A complex case has a complex A and t."""
    rng, is_complex = np.random.default_rng(list(FAMILIES).index(family)), np.dtype(dtype).kind == "c"
    for _ in range(count):
        A, (b, w) = FAMILIES[family](rng, n), rng.normal(size=(2, n))
        b, w = (b, np.ones(n), np.eye(n)[rng.integers(n)])[rng.integers(3)], w / np.linalg.norm(w)
        most = 300 if np.finfo(dtype).bits == 64 else 50
        z = 10 ** rng.uniform(-2, 0.5) if rng.random() < 0.2 else most ** rng.uniform(0.3, 1)
        t = rng.choice([1, 1, 1, -1]) * z / np.linalg.norm(A, 1)
        if is_complex:
            t, A = t * np.exp(2j * np.pi * rng.random()), A * np.exp(2j * np.pi * rng.choice([0, rng.random()]))
        yield Case(*(np.asarray(part, dtype) for part in (t, A, b, w)))


def _wide_expm(A: np.ndarray) -> np.ndarray:
    """In extended precision, by a Taylor series and squaring."""
    squarings = max(int(np.log2(np.linalg.norm(A, 1) + 1e-300)) + 4, 0)
    small, result = A / 2**squarings, np.eye(len(A), dtype=A.dtype)
    for k in range(12, 0, -1):
        result = np.eye(len(A)) + small @ result / k
    return np.linalg.matrix_power(result, 2**squarings)


def _exact(case: Case) -> list[np.ndarray]:
    """The value, and the gradients in A and b."""
    t, A, b, w = (x.astype(np.result_type(x, np.longdouble)) for x in dataclasses.astuple(case))
    n, scale = len(A), 1 / (np.linalg.norm(w) * np.linalg.norm(b))
    flow = _wide_expm(np.block([[t * A.T, scale * np.outer(w, b)], [0 * A, t * A.T]]))
    return [flow[:n, :n].T @ b, t * flow[:n, n:] / scale, flow[:n, :n] @ w]


def _conditions(case: Case, exact: list[np.ndarray]) -> list[float]:
    """For each of `_exact`, the largest relative change under a few relative changes of A, b and w, per unit.

    That is at most the condition number, so the bound that it sets is the stricter.
    """
    rng, step, changes = np.random.default_rng(0), 1e-9, []
    for _ in range(2):
        noise = (rng.normal(size=x.shape) for x in (case.A, case.b, case.w))
        moved = (
            x + step * np.linalg.norm(x) / np.linalg.norm(e, 2) * e
            for x, e in zip((case.A, case.b, case.w), noise, strict=True)
        )
        changes.append([_distance(*pair) / step for pair in zip(_exact(Case(case.t, *moved)), exact, strict=True)])
    return list(np.max(changes, axis=0))


def _distance(computed: Any, exact: np.ndarray) -> float:
    return float(np.linalg.norm(np.ravel(np.asarray(computed) - exact)) / np.linalg.norm(np.ravel(exact)))


@jax.jit
def _computed(t: Any, A: Any, b: Any, w: Any) -> tuple[jfunmv.Result, tuple[jax.Array, ...]]:
    def action(t: Any, A: Any, b: Any) -> jfunmv.Result:
        return jfunmv.funmv(t, A, b, "exp", method="chebyshev", throw=False)

    return action(t, A, b), jax.grad(lambda *point: (w @ action(*point).value).real, (0, 1, 2))(t, A, b)


def errors(case: Case) -> list[float] | None:
    """Those of the value and the gradients in A, b and t, in units of max(cond, 1 + z)·u. None if the call fails."""
    result, (in_t, *gradients) = _computed(*dataclasses.astuple(case))
    if not result.ok:
        return None
    exact, u = _exact(case), np.finfo(case.A.dtype).eps / 2
    distances, conditions = list(map(_distance, [result.value, *gradients], exact)), _conditions(case, exact)
    # The gradient in t is one number, wᵀAy, which may be 0. It is held against the size of its terms.
    slope = case.w @ (case.A @ exact[0])
    distances.append(float(abs(np.asarray(in_t) - slope) / (np.linalg.norm(case.A, 2) * np.linalg.norm(exact[0]))))
    return list(np.array(distances) / (np.maximum([*conditions, conditions[0]], 1 + case.z) * u))
