"""A spread of calls. Release 0.1.0 (1917deb) wrote their results to saved/pinned.npz by running this file."""

import itertools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jfunmv
from reference import OPTIONS, N, hermitian, normal

FILE = pathlib.Path(__file__).parent / "saved" / "pinned.npz"
H, B = hermitian(30) + np.eye(N), normal(31, N)
PATTERN = jfunmv.as_operator(scipy.sparse.csr_array(np.ones((N, N))), hermitian=True)
# Short, middling and long; then one over the cap, and one that is not finite.
TIMES = (0.0, 1e-5, 0.8, -6.0, 40.0, 1e13, np.nan)


def _action(option, method):
    return lambda t, A, b: jfunmv.funmv(t, jfunmv.as_operator(A, hermitian=True), b, option, method=method, throw=False)


def _with_mass(t, A, b):
    op = jfunmv.as_operator(lambda x: A @ x, hermitian=True, mass=1 + B**2)
    return jfunmv.funmv(t * jnp.array([1, -0.5, 1j]), op, b, "cos_sinc_sqrt", throw=False)


def _forced_wave(t, A, b):
    return jfunmv.wave(t, PATTERN.with_values((A @ A).ravel()), b, B, force=b**2, report=True, throw=False)


def _integrate(t, A, b):
    keywords = {"filter": "garcia-archilla", "report": True, "throw": False}
    return jfunmv.integrate(A @ A.T, lambda t, y: jnp.sin(y + t), b, 0, t / 40, 3, **keywords)


CALLS = {
    f"{option}-{method}": _action(option, method) for option, method in itertools.product(OPTIONS, ("taylor", "auto"))
}
CALLS |= {"mass": _with_mass, "wave": _forced_wave, "integrate": _integrate}


def results(name):
    """For each time: the values, the gradient of their sum, and the statuses."""

    def loss(*point):
        result = CALLS[name](*point)
        values = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.value)])
        return values.real.sum(), (values, result)

    program, rows = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True)), []
    for t in TIMES:
        gradient, (values, result) = program(t, H, B)
        gradient = np.concatenate([np.ravel(part) for part in gradient])
        rows.append((values, gradient, str(result.status)))
    parts = ("values", "gradient", "status")
    return {part: np.array(column) for part, column in zip(parts, zip(*rows, strict=True), strict=True)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    np.savez_compressed(FILE, **{f"{name}.{part}": x for name in CALLS for part, x in results(name).items()})
