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
        "What a gradient costs",
        "The time of a value with its gradient, over that of the value alone, in float64. The grid is the five-point "
        "Laplacian on 99 × 99, at t = 500. orani678 is an irregular matrix of 2,529 rows that is not symmetric, at "
        "t = 100. The memory and the first call are those of the gradient in t, B and A. Memory is in vectors of "
        "length n, and does not depend on t.",
        ["job", "method", "value", "in t and B", "in t, B and A", "memory", "first call"],
    )
    problems = paper_problems(folder)
    cases = [
        ("poisson", "cos_sin", "auto"),
        ("poisson", "cos_sin", "taylor"),
        ("orani678", "cos_sin", "auto"),
        ("orani678", "cos_sinc_sqrt", "auto"),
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
        job = f"`{option}` on {'the grid' if name == 'poisson' else name}"
        table.add(job, method, duration(value), *costs, duration(runs[2].first_call))
    return table
