"""How near "auto" comes to the best kernel, on dense matrices of every size that it chooses for."""

import functools
import itertools
import pathlib

import jax
import numpy as np
from tqdm import tqdm

import jfunmv
from measure import Table, duration, once, race, ratio

ORDERS, COLUMNS, SIZES = (2, 16, 64, 128, 256, 1024), (1, 64), (1, 10, 100, 1e3, 1e4, 1e5)
ALLOWANCE = 50e-6
_HOPELESS = 4  # a kernel that has grown so many times slower than another is not run at a larger z


def _times_at_each_z(option: str, A: np.ndarray, columns: int) -> list[dict[str, float]]:
    op, B = jfunmv.as_operator(A / np.linalg.norm(A, 1)), np.cos(np.arange(len(A) * columns)).reshape(-1, columns)
    methods = ["auto", "dense", "taylor", *["chebyshev"] * op.hermitian]
    arguments, found = jax.device_put((op, B)), []
    programs = {method: jax.jit(functools.partial(getattr(jfunmv, option), method=method)) for method in methods}
    for program in programs.values():
        program(jax.device_put(1.0), *arguments)
    for z in SIZES:
        runs = {
            method: functools.partial(program, jax.device_put(float(z)), *arguments)
            for method, program in programs.items()
        }
        first = {method: once(run)[1] for method, run in runs.items()}
        rounds = 1 if max(first.values()) > 0.3 else 3
        found.append(dict(zip(runs, race(*runs.values(), rounds=rounds, seconds=0.01), strict=True)))
        for method in {"taylor", "chebyshev"} & set(programs):
            if found[-1][method] > _HOPELESS * found[-1]["dense"]:
                del programs[method]
    return found


def grid(folder: pathlib.Path | None) -> Table:
    table = Table(
        "What auto chooses for dense matrices",
        'The time of `"auto"`, less 50 µs, over that of the fastest kernel, in float64: '
        "the worst of z = 1, 10, …, 10⁵. `exp` is of a random skew matrix, and `cos_sin` of a random symmetric one.",
        ["n", "function", "columns", "worst ratio", "at z", "auto", "fastest"],
    )
    for n, option, columns in tqdm(list(itertools.product(ORDERS, ("exp", "cos_sin"), COLUMNS)), desc="grid"):
        half = np.random.default_rng(0).normal(size=(n, n))
        rows = []
        for z, times in zip(
            SIZES, _times_at_each_z(option, half + half.T * (-1 if option == "exp" else 1), columns), strict=True
        ):
            auto, best = times.pop("auto"), min(times, key=times.__getitem__)
            rows.append(
                (
                    max(auto - ALLOWANCE, 0) / times[best],
                    f"{z:,.0f}",
                    duration(auto),
                    f"{best}, {duration(times[best])}",
                )
            )
        worst, *cells = max(rows)
        table.add(n, f"`{option}`", columns, ratio(worst), *cells)
        jax.clear_caches()
    return table
