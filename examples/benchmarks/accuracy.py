"""The paper's Experiment 1: errors beside the condition number, on small classic matrices."""

import collections
import pathlib

import matplotlib.pyplot as plt
import mpmath
import numpy as np
import scipy.linalg
from scipy.sparse.linalg import expm_multiply
from tqdm import tqdm

import jfunmv
from gallery import classic_matrices
from measure import Table

FUNCTIONS = ("cos", "sin", "cosh", "sinh")
TOLERANCES = {"double": 2.0**-53, "single": 2.0**-24, "half": 2.0**-10}
SETTINGS = {
    "defaults": {},
    "`m_max=25`": {"m_max": 25},
    '`method="taylor", m_max=25`': {"method": "taylor", "m_max": 25},
}
FIGURE = "accuracy.png"


def _four(exponentials: list) -> list:
    """cos, sin, cosh and sinh from exp(iA), exp(−iA), exp(A) and exp(−A)."""
    left, right, up, down = exponentials
    return [(left + right) / 2, (left - right) / 2j, (up + down) / 2, (up - down) / 2]


def exact(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    with mpmath.workdps(100):
        X, v = mpmath.matrix(A.tolist()), mpmath.matrix(b.tolist())
        return np.array([list(y) for y in _four([mpmath.expm(s * X) * v for s in (1j, -1j, 1, -1)])], complex)


def condition_numbers(A: np.ndarray) -> np.ndarray:
    """cond(f, A) in the Frobenius norm, as in the paper, from the Kronecker form of the Fréchet derivative."""
    units = np.eye(A.size).reshape(-1, *A.shape)
    signs = (1j, -1j, 1, -1)
    values = _four([scipy.linalg.expm(s * A) for s in signs])
    forms = _four([np.array([scipy.linalg.expm_frechet(s * A, s * E)[1].ravel() for E in units]) for s in signs])
    scales = [abs(value).max() for value in values]
    return np.array(
        [
            np.linalg.norm(form / scale, 2) * np.linalg.norm(A) / np.linalg.norm(value / scale)
            for form, value, scale in zip(forms, values, scales, strict=True)
        ]
    )


def errors(computed: list, expected: np.ndarray) -> np.ndarray:
    scale = abs(expected).max(axis=1, keepdims=True)
    found = np.linalg.norm((np.array(computed) - expected) / scale, axis=1) / np.linalg.norm(expected / scale, axis=1)
    return np.nan_to_num(found, nan=np.inf)


def ours(A: np.ndarray, b: np.ndarray, **keywords: object) -> list:
    return [y for option in (1, 2) for y in jfunmv.funmv(1.0, A, b, option, throw=False, **keywords).value]


def experiment_1(folder: pathlib.Path | None) -> Table:
    matrices, found, conditions = classic_matrices(), collections.defaultdict(list), []
    for A in tqdm(matrices.values(), desc="experiment 1"):
        b = np.random.default_rng(1).normal(size=len(A))
        expected = exact(A, b)
        conditions.append(condition_numbers(A))
        for name, keywords in SETTINGS.items():
            for tol in TOLERANCES:
                found[name, tol].append(errors(ours(A, b, tol=tol, **keywords), expected))
        dense = [getattr(scipy.linalg, f"{name}m")(A) @ b for name in FUNCTIONS]
        found["SciPy cosm, …"].append(errors(dense, expected))
        found["SciPy expm_multiply"].append(
            errors(_four([expm_multiply(s * A, b) for s in (1j, -1j, 1, -1)]), expected)
        )
    cond, found = np.array(conditions), {key: np.array(value) for key, value in found.items()}

    table = Table(
        "Errors beside the condition number",
        f"The paper's Experiment 1: f(A)b for cos, sin, cosh and sinh on {len(matrices)} classic matrices of order "
        "up to 10, with a random b, in float64, against mpmath at 100 digits. Every exact result is representable. A "
        "result passes if its relative error is at most 100·max(cond, 1)·tol. An exception is listed with its worst "
        f"error, in units of max(cond, 1)·tol.\n\n![Errors against cond·tol, and performance profiles]({FIGURE})",
        ["settings", "tol", "results", "pass", "exceptions"],
    )
    for name in SETTINGS:
        for tol, size in TOLERANCES.items():
            units = found[name, tol] / (np.maximum(cond, 1) * size)
            worst = {matrix: row.max() for matrix, row in zip(matrices, units, strict=True)}
            exceptions = ", ".join(f"{matrix} ({value:,.0f})" for matrix, value in worst.items() if value > 100)
            table.add(name, tol, units.size, f"{np.mean(units <= 100):.1%}", exceptions or "none")
    table.figure = FIGURE, _draw(cond, found)
    return table


def _draw(cond: np.ndarray, found: dict) -> plt.Figure:
    figure, axes = plt.subplots(4, 2, figsize=(9, 10), layout="constrained", width_ratios=(3, 2))
    rivals = {"jfunmv": found["defaults", "double"]} | {key: found[key] for key in found if isinstance(key, str)}
    for f, (name, (left, right)) in enumerate(zip(FUNCTIONS, axes, strict=True)):
        order = np.argsort(-cond[:, f])
        for colour, (tol, size) in zip(("C0", "C4", "C5"), TOLERANCES.items(), strict=True):
            left.semilogy(np.maximum(cond[order, f], 1) * size, colour)
            left.semilogy(np.maximum(found["defaults", tol][order, f], 1e-18), colour + ".", label=tol)
        left.set(title=f"{name}(A)b; lines are max(cond, 1)·tol", ylabel="relative error", ylim=(5e-19, 1e4))
        left.set_xlabel("matrices, by falling condition number")
        floored = {label: np.maximum(values[:, f], 2.0**-53) for label, values in rivals.items()}
        best, factors = np.min(list(floored.values()), axis=0), np.geomspace(1, 1000, 200)
        for label, values in floored.items():
            right.semilogx(factors, np.mean(values <= factors[:, None] * best, axis=1), label=label)
        right.set(
            title="Performance profile", xlabel="factor of the least error", ylabel="share within it", ylim=(0, 1.02)
        )
    axes[0, 0].legend(ncols=3, loc="upper right")
    axes[0, 1].legend(loc="lower right")
    return figure
