"""The paper's Experiment 1: errors beside the condition number, on small classic matrices."""

import collections
import itertools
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
    '`method="taylor"`': {"method": "taylor"},
    '`method="taylor", m_max=25`': {"method": "taylor", "m_max": 25},
}
FIGURE = "accuracy.png"
_STYLES = ("#0072b2", "o", "-"), ("#e69f00", "x", "--"), ("#555555", "+", ":")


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
    problems = []
    for A in tqdm(matrices.values(), desc="references"):
        b = np.random.default_rng(1).normal(size=len(A))
        problems.append((A, b, expected := exact(A, b)))
        conditions.append(condition_numbers(A))
        dense = [getattr(scipy.linalg, f"{name}m")(A) @ b for name in FUNCTIONS]
        found["SciPy's dense cosm, sinm, coshm, sinhm"].append(errors(dense, expected))
        found["SciPy's expm_multiply"].append(
            errors(_four([expm_multiply(s * A, b) for s in (1j, -1j, 1, -1)]), expected)
        )
    for name, tol in tqdm(list(itertools.product(SETTINGS, TOLERANCES)), desc="settings"):
        found[name, tol] = [errors(ours(A, b, tol=tol, **SETTINGS[name]), expected) for A, b, expected in problems]
    cond, found = np.array(conditions), {key: np.array(value) for key, value in found.items()}

    table = Table(
        "Errors beside the condition number",
        f"The paper's Experiment 1: f(A)b for cos, sin, cosh and sinh on {len(matrices)} classic matrices of order "
        "up to 10, with a random b, in float64, against mpmath at 100 digits. Every exact result is representable. A "
        "result passes if its relative error is at most 100·max(cond, 1)·tol. An exception is listed with its worst "
        "error, in units of max(cond, 1)·tol. cond, the condition number, is how far the problem itself magnifies a "
        f"small change of A.\n\n![Errors of jfunmv and SciPy at the default tolerance]({FIGURE})",
        ["settings", "tol", "results", "pass", "exceptions"],
    )
    for name in SETTINGS:
        for tol, size in TOLERANCES.items():
            units = found[name, tol] / (np.maximum(cond, 1) * size)
            worst = {matrix: row.max() for matrix, row in zip(matrices, units, strict=True)}
            exceptions = ", ".join(f"{matrix} ({value:,.0f})" for matrix, value in worst.items() if value > 100)
            table.add(name, tol, units.size, f"{np.mean(units <= 100):.1%}", exceptions or "none")
    table.figures[FIGURE] = _draw(cond, found)
    return table


def _draw(cond: np.ndarray, found: dict) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
    u, factors = TOLERANCES["double"], np.geomspace(1, 1e4, 200)
    rivals = {"jfunmv": found["defaults", "double"]} | {key: found[key] for key in found if isinstance(key, str)}
    least = np.maximum(np.min(list(rivals.values()), axis=0), u)
    for place, ((label, errors), (colour, marker, line)) in enumerate(zip(rivals.items(), _STYLES, strict=True)):
        style = {"color": colour, "label": label, "zorder": 5 - place}
        left.loglog(np.maximum(cond, 1).ravel(), np.clip(errors, u / 10, 1).ravel(), marker, markersize=4, **style)
        shares = np.mean(errors.ravel() <= factors[:, None] * least.ravel(), axis=1)
        right.semilogx(factors, 100 * shares, line, linewidth=2, **style)
    ends = np.array([1, 1 / u])
    left.loglog(ends, ends * u, "k-", linewidth=1, label="what rounding A alone may cause")
    left.set(title="Each of the results")
    left.set(xlabel="condition number of the problem", ylabel="relative error")
    right.set(ylim=(0, 102), title="How often each comes near the best of the three")
    right.set(xlabel="factor above the least error", ylabel="results within that factor, %")
    left.legend(loc="upper left", fontsize=9)
    right.legend(loc="lower right", fontsize=9)
    return figure
