"""The large problems, most of them the paper's, and references for them in extended precision."""

import dataclasses
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse

WIDE = np.longdouble  # 64 bits of significand on x86


@dataclasses.dataclass
class Problem:
    name: str
    A: Any
    t: Any
    b: np.ndarray

    @property
    def z(self) -> np.ndarray:
        """The initial velocity of the paper's Experiment 3."""
        return np.sin(np.arange(1.0, len(self.b) + 1))

    def wide_product(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.name == "triw":
            return lambda x: 3 * x - 4 * np.cumsum(x[::-1])[::-1]
        return self.A.astype(np.result_type(self.A.dtype, WIDE)).dot


def tridiagonal(n: int, off_diagonal: float, diagonal: float) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array([off_diagonal, diagonal, off_diagonal], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def laplacian(side: int) -> scipy.sparse.csr_array:
    """The positive definite five-point Laplacian on a square grid."""
    line = tridiagonal(side, -1.0, 2.0)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


@dataclasses.dataclass
class AllenCahn:
    """u′ + Au = reaction(weights, u) on a periodic square, where a small network adds to the cubic."""

    weights: np.ndarray
    start: np.ndarray

    @staticmethod
    def A(u: jax.Array) -> jax.Array:
        neighbours = jnp.roll(u, 1, 0) + jnp.roll(u, -1, 0) + jnp.roll(u, 1, 1) + jnp.roll(u, -1, 1)
        return u.size / 100 * (4 * u - neighbours)

    @staticmethod
    def reaction(weights: jax.Array, u: jax.Array) -> jax.Array:
        inner, outer = weights
        return u - u**3 + jnp.tanh(u[..., None] * inner) @ outer


def allen_cahn(side: int) -> AllenCahn:
    x, y = np.indices((side, side)) * (2 * np.pi / side)
    weights = np.random.default_rng(0).normal(scale=0.3, size=(2, 16))
    return AllenCahn(weights, np.sin(x) * np.cos(2 * y) / 2 + np.cos(y) / 5)


def read(folder: pathlib.Path | None, name: str) -> scipy.sparse.csr_array | None:
    if folder is None or not (folder / f"{name}.mtx").exists():
        return None
    return scipy.sparse.csr_array(scipy.io.mmread(folder / f"{name}.mtx", spmatrix=False))


def paper_problems(folder: pathlib.Path | None) -> dict[str, Problem]:
    """Those of the five that are built here or found in the folder."""
    problems = []
    if (A := read(folder, "orani678")) is not None:
        problems.append(Problem("orani678", A, 100.0, np.ones(A.shape[0])))
    if (A := read(folder, "bcspwr10")) is not None:
        problems.append(Problem("bcspwr10", A, 10.0, np.r_[1.0, np.zeros(A.shape[0] - 2), 1.0]))
    ones = tridiagonal(30, 1.0, 1.0)
    nine_point = scipy.sparse.csr_array(9 * scipy.sparse.eye_array(900) - scipy.sparse.kron(ones, ones, format="csr"))
    problems += [
        Problem("gr_30_30", nine_point, 2.0, np.ones(900)),
        Problem("triw", -np.eye(2000) - np.triu(np.full((2000, 2000), 4.0), 1), 10.0, np.cos(np.arange(1.0, 2001))),
        Problem("poisson", -laplacian(99), 500.0, np.cos(np.arange(1.0, 9802))),
    ]
    return {problem.name: problem for problem in problems}


def wide_flow(generator: Callable[[np.ndarray], np.ndarray], t: float, x: np.ndarray) -> np.ndarray:
    """Solve x′ = Gx in extended precision, by Taylor steps so short that no term exceeds 30 times x."""
    x, done, h = x.astype(np.result_type(x, WIDE)), 0.0, 2.0**-12  # fractions of t that add up exactly
    while done < 1:
        h = min(h, 1 - done)
        term, total, size, hump = x, x, abs(x).max(), 0.0
        for j in range(1, 200):
            term = generator(term) * (WIDE(h) * t / j)
            total, hump = total + term, max(hump, abs(term).max() / size)
            if hump > 30 or abs(term).max() < 1e-24 * size:
                break
        if hump <= 30:
            x, done = total, done + h
        h *= 0.5 if hump > 30 else 2 if hump < 3 else 1
    return x


def exact_exp(problem: Problem) -> np.ndarray:
    return wide_flow(problem.wide_product(), problem.t, problem.b).astype(complex)


def exact_cos(problem: Problem) -> np.ndarray:
    product = problem.wide_product()
    start = np.stack([problem.b, 0 * problem.b])
    return wide_flow(lambda x: np.stack([-product(x[1]), product(x[0])]), problem.t, start)[0].astype(float)


def exact_position(problem: Problem) -> np.ndarray:
    """y(t) for y″ + Ay = 0, y(0) = b and y′(0) = z."""
    product = problem.wide_product()
    start = np.stack([problem.b, problem.z])
    return wide_flow(lambda x: np.stack([x[1], -product(x[0])]), problem.t, start)[0].astype(float)


def on_laplacian(function: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
    """f(L)b for the five-point Laplacian L, whose eigenvectors are the sine transform's."""
    side = round(len(b) ** 0.5)
    line = 4 * np.sin(np.arange(1, side + 1, dtype=WIDE) * np.arccos(WIDE(0)) / (side + 1)) ** 2
    modes = scipy.fft.dstn(b.reshape(side, side).astype(WIDE), type=1)
    return scipy.fft.idstn(function(line[:, None] + line) * modes, type=1).ravel().astype(float)


def first_order_form(A: Any) -> scipy.sparse.csr_array:
    """[[0, I], [−A, 0]], whose exponential solves y″ + Ay = 0."""
    identity = scipy.sparse.eye_array(A.shape[0])
    return scipy.sparse.block_array([[None, identity], [-scipy.sparse.csr_array(A), None]], format="csr")
