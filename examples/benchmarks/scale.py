"""Large stencils."""

import functools
import pathlib
import tracemalloc

import jax
import numpy as np
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, once, race, ratio
from problems import laplacian


def large_stencils(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Very large grids",
        "`cos_sin` on the five-point Laplacian in float64, at z = 120. The time of the whole call is divided by its "
        "products, and stands beside that of a compiled loop of `x = op @ x`. Memory is in vectors of length n. "
        "Packing is `as_operator`, with its peak of NumPy allocations.",
        ["n", "method", "per product", "bare loop", "ratio", "memory", "packing, per entry"],
    )
    jfunmv.as_operator(laplacian(3))  # starts JAX, which is no part of packing
    for side in tqdm((316, 1000, 3162), desc="stencils"):
        matrix = laplacian(side) / 8
        tracemalloc.start()
        op, packing = once(functools.partial(jfunmv.as_operator, matrix))
        packed = f"{packing / matrix.nnz * 1e9:.0f} ns, {tracemalloc.get_traced_memory()[1] / matrix.nnz:.0f} bytes"
        tracemalloc.stop()
        b = np.cos(np.arange(side**2))
        bare = compiled(lambda op, b: jax.lax.fori_loop(0, 50, lambda _, x: op @ x, b), op, b)
        for method in ("auto", "taylor"):
            ours = compiled(functools.partial(jfunmv.funmv, option="cos_sin", method=method), 8 * 15.0, op, b)
            stats = ours.result.stats
            whole, loop = race(ours, bare, rounds=1 if side > 1000 else 3)
            each = whole / int(stats.matvecs + stats.plan_matvecs)
            times = duration(each), duration(loop / 50), ratio(each / (loop / 50))
            table.add(f"{side**2:,}", method, *times, round(ours.temporary_bytes / b.nbytes), packed)
    return table
