"""Classic small test matrices, built from their formulas.

Most are named as in Higham's Accuracy and Stability of Numerical Algorithms, chapter 28, and in
the literature on the matrix exponential. Random ones are seeded.
"""

import math

import numpy as np
import scipy.linalg


def classic_matrices(n: int = 10) -> dict[str, np.ndarray]:
    i, j = np.indices((n, n)) + 1.0
    k, rng = np.arange(1.0, n + 1), np.random.default_rng(0)
    low, high, identity = np.minimum(i, j), np.maximum(i, j), np.eye(n)

    def band(*values: float | np.ndarray, first: int) -> np.ndarray:
        return sum(np.diag(np.ones(n - abs(d)) * value, d) for d, value in enumerate(values, start=first))

    def orthogonal() -> np.ndarray:
        return np.linalg.qr(rng.normal(size=(n, n)))[0]

    nodes, signs = np.cos(np.pi * (k - 1) / (n - 1)), np.r_[2, np.ones(n - 2), 2] * (-1) ** k
    differentiation = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + identity)
    triw, line = identity - (j > i), scipy.linalg.toeplitz([2.0, -1, 0])
    householder = rng.normal(size=n)
    return {
        "cauchy": 1 / (i + j),
        "chebspec": differentiation - np.diag(differentiation.sum(axis=1)),
        "chebvand": np.cos((i - 1) * np.arccos((j - 1) / (n - 1))),
        "chow": 1.0 * (j <= i + 1),
        "circulant": scipy.linalg.circulant(k),
        "clement": band(k[-2::-1], 0, k[:-1], first=-1),
        "companion": scipy.linalg.companion(np.r_[1, k]),
        "convection": band(-3, 2, 1, first=-1),
        "cycol": np.tile(rng.normal(size=(n, 3)), n)[:, :n],
        "dingdong": 0.5 / (n - i - j + 1.5),
        "fiedler": abs(i - j),
        "forsythe": band(1, first=1) + 2.0**-26 * np.eye(n, k=1 - n),
        "fourier": scipy.linalg.dft(n, scale="sqrtn"),
        "frank": (n + 1 - high) * (j >= i - 1),
        "gcd": 1.0 * np.gcd(i.astype(int), j.astype(int)),
        "gearmat": band(1, 0, 1, first=-1) + np.eye(n, k=n - 1) - np.eye(n, k=1 - n),
        "gfpp": np.where(j == n, 1, triw.T),
        "grcar": band(-1, 1, 1, 1, 1, first=-1),
        "hadamard": scipy.linalg.hadamard(8, float),
        "hankel": scipy.linalg.hankel(k),
        "hanowa": np.kron([[0, -1], [1, 0]], np.diag(k[: n // 2])) - identity,
        "helmert": scipy.linalg.helmert(n, full=True),
        "hilbert": 1 / (i + j - 1),
        "householder": identity - 2 * np.outer(householder, householder) / (householder @ householder),
        "inverse hilbert": scipy.linalg.invhilbert(3),
        "jordan": band(1, 1, first=0),
        "kahan": np.sin(1.2) ** (i - 1) * (identity - np.cos(1.2) * (j > i)),
        "kms": 0.5 ** abs(i - j),
        "lehmer": low / high,
        "leslie": scipy.linalg.leslie(np.ones(n), np.ones(n - 1)),
        "lesp": band(1 / k[1:], -2 * k - 3, k[1:], first=-1),
        "lotkin": np.where(i == 1, 1, 1 / (i + j - 1)),
        "magic": 5 * ((i + j - 4) % 5)[:5, :5] + ((i + 2 * j - 2) % 5)[:5, :5] + 1,
        "markov": band(k[:-1], -np.r_[k[:-1], 0] - np.r_[0, np.full(n - 1, 2)], 2, first=-1),
        "minij": low,
        "moler": triw.T @ triw,
        "nilpotent": np.diag(np.full(3, 6.0), 1),
        "orthog": math.sqrt(2 / (n + 1)) * np.sin(i * j * np.pi / (n + 1)),
        "parter": 1 / (i - j + 0.5),
        "pascal": 1.0 * scipy.linalg.pascal(6),
        "pei": identity + 1,
        "pentadiagonal": band(1, -10, 0, 10, 1, first=-2),
        "poisson": np.kron(line, np.eye(3)) + np.kron(np.eye(3), line),
        "prolate": 0.5 * np.sinc(0.5 * (i - j)),
        "random": rng.normal(size=(n, n)),
        "random complex": rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)),
        "random skew": np.triu(skew := 4 * rng.normal(size=(n, n)), 1) - np.triu(skew, 1).T,
        "random triangular": np.triu(8 * rng.normal(size=(n, n))),
        "randsvd": orthogonal() * np.geomspace(10, 1e-7, n) @ orthogonal(),
        "redheffer": 1.0 * ((j == 1) | (j % i == 0)),
        "riemann": np.where((j + 1) % (i + 1) == 0, i, -1),
        "smoke": np.diag(np.exp(2j * np.pi * k / n)) + np.roll(identity, 1, axis=1),
        "tridiagonal": band(-1, 2, -1, first=-1),
        "triw": triw,
        "triw 4": -identity - 4 * (j > i),
        "vandermonde": np.vander(np.linspace(0, 1, n)),
        "wilkinson": band(1, abs(k - (n + 1) / 2), 1, first=-1),
        "wilson": np.array([[10.0, 7, 8, 7], [7, 5, 6, 5], [8, 6, 10, 9], [7, 5, 9, 10]]),
        "moler and van loan": np.array([[-49.0, 24], [-64, 31]]),
        "ward 1": np.array([[4.0, 2, 0], [1, 4, 1], [1, 1, 4]]),
        "ward 3": np.array([[-131.0, 19, 18], [-390, 56, 54], [-387, 57, 52]]),
        "overscaling": np.array([[1, 1e8], [0, -1]]),
        "nearly confluent": np.array([[1 + 1e-5, 1], [0, 1 - 1e-5]]),
        "hump": np.array([[-1, 1e3], [0, -2]]),
        "stiff triangular": np.array([[-1e-3, 1], [0, -300]]),
        "badly scaled": np.array([[0, 1e-8, 0], [-2e10, -3, 2e10], [60, 0, -60]]),
    }
