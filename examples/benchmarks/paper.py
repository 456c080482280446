"""The paper's Experiments 2 and 3, with its settings, beside its tables and beside SciPy."""

import functools
import pathlib

import numpy as np
from scipy.sparse.linalg import expm_multiply
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, once, race, relative_error, verdict
from problems import Problem, exact_cos, exact_position, first_order_form, paper_problems

TOLERANCES = ("double", "single", "half")
# Products and errors at those tolerances, from the paper's Tables 2 and 3.
PUBLISHED = {
    (2, "orani678"): ((1111, 6.0e-15), (719, 2.1e-9), (551, 1.6e-4)),
    (2, "bcspwr10"): ((379, 3.8e-14), (265, 3.0e-10), (215, 7.3e-6)),
    (2, "gr_30_30"): ((133, 6.1e-14), (97, 3.8e-9), (93, 3.1e-4)),
    (2, "triw"): ((27005, 7.1e-14), (13011, 8.2e-13), (7381, 1.1e-6)),
    (2, "poisson"): ((9757, 4.0e-13), (6415, 1.3e-8), (5223, 2.7e-4)),
    (3, "orani678"): ((920, 3.2e-14), (558, 1.5e-9), (400, 1.2e-4)),
    (3, "bcspwr10"): ((190, 4.5e-15), (134, 6.9e-11), (80, 2.4e-6)),
    (3, "gr_30_30"): ((86, 2.0e-15), (58, 3.2e-11), (46, 2.1e-7)),
    (3, "triw"): ((1694, 3.3e-14), (930, 3.9e-11), (650, 6.9e-6)),
}
SETTINGS = {"method": "taylor", "m_max": 25}
_OPTION = {2: "cos_sin", 3: "cos_sinc_sqrt"}


def _columns(experiment: int, problem: Problem) -> np.ndarray:
    return problem.b if experiment == 2 else np.stack([problem.b, problem.z], axis=1)


def reproduce(experiment: int, problem: Problem, tol: str, exact: np.ndarray) -> tuple[int, float, int, int]:
    """Return mv and the error; then the main phase's products with a plan, and the plan's bound on them."""
    op, B, option = jfunmv.as_operator(problem.A), _columns(experiment, problem), _OPTION[experiment]
    result = jfunmv.funmv(problem.t, op, B, option, tol=tol, **SETTINGS)
    C, S = result.value
    error = relative_error(C if experiment == 2 else C[:, 0] + problem.t * S[:, 1], exact, order=1)
    cost = jfunmv.make_plan(op, option, tol=tol, **SETTINGS).cost(problem.t, columns=B.size // len(B))
    return int(result.stats.matvecs + result.stats.plan_matvecs), error, int(result.stats.matvecs), int(cost)


def beside_its_tables(folder: pathlib.Path | None) -> Table:
    table = Table(
        "The paper's experiments",
        'Experiment 2 is cos(tA)b, and Experiment 3 is cos(t√A)b + t·sinc(t√A)z. Both use `method="taylor", m_max=25` '
        "in float64. Products count planning too. Errors are relative, in the 1-norm, against short Taylor steps in "
        "extended precision. SciPy runs `expm_multiply` on itA for Experiment 2, and on t·[[0, I], [−A, 0]] for "
        "Experiment 3. The tests hold the products and the errors at the paper's two looser tolerances too.",
        ["experiment", "matrix", "products", "paper's", "error", "paper's", "time", "beside SciPy"],
    )
    problems = paper_problems(folder)
    for experiment, name in tqdm([case for case in PUBLISHED if case[1] in problems], desc="paper"):
        problem, (their_products, their_error) = problems[name], PUBLISHED[experiment, name][0]
        exact = exact_cos(problem) if experiment == 2 else exact_position(problem)
        products, error, _, _ = reproduce(experiment, problem, "double", exact)
        mine, theirs = _times(experiment, problem)
        errors = f"{error:.1e}", f"{their_error:.1e}"
        table.add(experiment, name, products, their_products, *errors, duration(mine), verdict(theirs / mine))
    return table


def _times(experiment: int, problem: Problem) -> list[float]:
    """Return ours and SciPy's. triw is dense and slow, so it is timed once."""
    action = functools.partial(getattr(jfunmv, _OPTION[experiment]), **SETTINGS)
    ours = compiled(action, problem.t, jfunmv.as_operator(problem.A), _columns(experiment, problem))
    if experiment == 2:
        theirs = functools.partial(expm_multiply, 1j * problem.t * problem.A, problem.b)
    else:
        theirs = functools.partial(expm_multiply, problem.t * first_order_form(problem.A), np.r_[problem.b, problem.z])
    return [once(run)[1] for run in (ours, theirs)] if problem.name == "triw" else race(ours, theirs)
