"""What a gradient costs, in time and in memory, relative to the value."""

import pathlib

import equinox as eqx
import jax
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, race, ratio
from problems import paper_problems


def gradients(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Gradients",
        "The time of value and gradient of ⟨b, C⟩ + ⟨b, S⟩ over the time of the value, on the paper's problems in "
        "float64. Memory is XLA's temporary buffer for the gradient in t, B and A, in vectors of length n. It does not "
        "depend on t, which is a run-time value. The first call is that gradient's, with compilation.",
        ["matrix", "function", "method", "value", "in t and B", "in t, B and A", "memory", "first call"],
    )
    problems = paper_problems(folder)
    cases = [
        ("poisson", "cos_sin", "chebyshev"),
        ("poisson", "cos_sin", "auto"),
        ("poisson", "cos_sin", "taylor"),
        ("orani678", "cos_sin", "taylor"),
        ("orani678", "cos_sinc_sqrt", "taylor"),
    ]
    for name, option, method in tqdm([case for case in cases if case[0] in problems], desc="gradients"):

        def loss(moved: tuple, fixed: tuple, option: str = option, method: str = method) -> jax.Array:
            t, b, op = *moved, *fixed
            C, S = jfunmv.funmv(t, op, b, option, method=method).value
            return C @ b + S @ b

        p = problems[name]
        arguments, gradient = (p.t, p.b, jfunmv.as_operator(p.A)), eqx.filter_value_and_grad(loss)
        runs = (
            compiled(loss, arguments, ()),
            compiled(gradient, arguments[:2], arguments[2:]),
            compiled(gradient, arguments, ()),
        )
        value, in_t_and_b, in_all = race(*runs, rounds=4)
        costs = ratio(in_t_and_b / value), ratio(in_all / value), round(runs[2].temporary_bytes / p.b.nbytes)
        table.add(name, f"`{option}`", method, duration(value), *costs, duration(runs[2].first_call))
    return table
