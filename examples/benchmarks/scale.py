"""Large stencils, and the stiff problems on which something else wins."""

import functools
import pathlib
import tracemalloc

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from tqdm import tqdm

import jfunmv
from measure import Table, compiled, duration, once, race, ratio
from problems import laplacian, tridiagonal


def large_stencils(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Large stencils",
        "`cos_sin` on the five-point Laplacian in float64, at z = 120. The time per product is the whole call, "
        "with planning, over its products; beside it is a compiled loop of `x = op @ x`. Memory is XLA's temporary "
        "buffer, in vectors of length n. Packing is `as_operator`, with its peak of NumPy allocations.",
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


def losses(folder: pathlib.Path | None) -> Table:
    table = Table(
        "Where something else wins",
        "On a large matrix an action's cost grows with z. In float64.",
        ["job", "use instead", "jfunmv", "its time", "jfunmv is slower by"],
    )

    def by_solves(t: float, A: scipy.sparse.csr_array, b: np.ndarray) -> np.ndarray:
        """exp(−tA)b by the midpoint rule on a parabola, with Trefethen, Weideman and Schmelzer's parameters."""
        angles = np.pi * np.arange(1, 24, 2) / 24
        nodes = 24 * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
        weights = np.exp(nodes) * (0.25j - 0.2388 * angles) * 2 / 1j
        shifted = (scipy.sparse.csc_array(z * scipy.sparse.eye_array(len(b)) + t * A) for z in nodes)
        return sum(w * scipy.sparse.linalg.spsolve(M, b) for w, M in zip(weights, shifted, strict=True)).real

    A, b = tridiagonal(5000, -1.0, 2.0), np.ones(5000)
    ours, theirs = compiled(jfunmv.exp, -1e7, jfunmv.as_operator(A), b), functools.partial(by_solves, 1e7, A, b)
    np.testing.assert_allclose(ours.result, theirs(), atol=1e-7)
    mine, other = race(ours, theirs, rounds=3)
    job, advice = "`exp`, 1-D heat, n = 5,000, z = 4·10⁷", "a rational method: 12 sparse solves"
    table.add(job, advice, duration(mine), duration(other), ratio(mine / other))
    table.headline("extremely stiff diffusion, 5,000 unknowns", "12 sparse solves", other / mine, ours, True)
    return table
