"""Expected values from dense SciPy, and the small matrices that the tests share."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import jfunmv

PAIRS = ["cos_sin", "cosh_sinh", "cos_sinc", "cosh_sinch", "cos_sinc_sqrt", "cosh_sinch_sqrt"]
OPTIONS = [*PAIRS, "exp"]
WAYS = ["phi", "normalized_exp", "evolve", "algebra"]  # to exp(tA)B through another function: see `call`
METHODS = ["taylor", "chebyshev", "dense"]
N = 6  # one size for most tests, so that they share compilations


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def mostly_slow(values, *quick):
    return [value if value in quick else slow(value) for value in values]


def grid(*axes, quick=()):
    """Every combination, slow but for `quick`."""
    return [case if case in quick else slow(*case) for case in itertools.product(*axes)]


# "auto" gives small matrices to the dense kernel alone. The fixture `auto` has it treat them as large ones.
as_if_large = pytest.mark.usefixtures("auto")
small_and_large = pytest.mark.parametrize("auto", ["small", "large"], indirect=True)
small_and_slowly_large = pytest.mark.parametrize("auto", ["small", slow("large")], indirect=True)
large_and_slowly_small = pytest.mark.parametrize("auto", ["large", slow("small")], indirect=True)


@jax.jit
def product(op, x):
    """`op @ x`, which gives NaN for a bad mass, so that the status comes from the function under test."""
    without_mass = jfunmv.Operator(op._source, dataclasses.replace(op._description, mass=None))
    return op.solve_mass(without_mass @ x, throw=False)


def call(option, t, A, B, **keywords):
    """`funmv`, with the `WAYS` as further options."""
    if option not in WAYS:
        return jfunmv.funmv(t, A, B, option, **keywords)
    op = jfunmv.as_operator(A)
    if option == "algebra":
        other = 3 * op / 3 if op._description.mass is not None else (2 * op).T.T - op
        return jfunmv.funmv(t, other.shift(0), B, "exp", **keywords)
    if option == "phi":  # eˣ = 1 + x·φ₁(x) = 1 + x + x²·φ₂(x)
        slope = product(op, B / 4)
        result = jfunmv.phi(t, op, [B / 2, slope, product(op, slope)], report=True, **keywords)
        return dataclasses.replace(result, value=result.value + B / 2 + t * slope)
    if option == "evolve":
        result = jfunmv.evolve(op, lambda t, y: 0, B, -t, 1, scheme="etd1", report=True, **keywords)
        return dataclasses.replace(result, value=result.value[1])
    result = jfunmv.normalized_exp(t, op, B, report=True, **keywords)
    return dataclasses.replace(result, value=result.value[0] * jax.numpy.exp(result.value[1]))


def expm(A):
    """SciPy's, squared in extended precision: by itself it loses three digits where the result grows."""
    squarings = max(int(np.ceil(np.log2(np.linalg.norm(A, 1) + 1e-300))) + 1, 0)
    result = scipy.linalg.expm(A / 2**squarings)
    if len(A) > 100:
        return np.linalg.matrix_power(result, 2**squarings)
    return np.linalg.matrix_power(result.astype(np.result_type(A, np.longdouble)), 2**squarings).astype(result.dtype)


def dense(option, t, A):
    """The option's matrices, stacked, from the exponential of a first-order system."""
    A = np.asarray(A)
    if option in ("exp", *WAYS):
        return expm(t * A)[None]
    n, sign = len(A), -1 if option.startswith("cos_") else 1
    if "sinc" not in option:
        flow = expm(t * np.block([[0 * A, sign * A], [A, 0 * A]]))
        return np.stack([flow[:n, :n], flow[n:, :n]])
    square = t * t * (A if "sqrt" in option else A @ A)
    balance = max(np.linalg.norm(square, 1) ** 0.5, 1)
    flow = expm(np.block([[0 * A, balance * np.eye(n)], [sign * square / balance, 0 * A]]))
    return np.stack([flow[:n, :n], flow[:n, n:] / balance])


def scalar(option, t, x):
    """The option's functions of the numbers x, stacked, in extended precision."""
    x = np.asarray(x, np.clongdouble)
    w = t * (np.sqrt(x) if "sqrt" in option else x)
    if option == "exp":
        return np.exp(w)[None]
    even, odd = (np.cos(w), np.sin(w)) if option.startswith("cos_") else (np.cosh(w), np.sinh(w))
    return np.stack([even, np.where(w == 0, 1, odd / np.where(w == 0, 1, w)) if "sinc" in option else odd])


def frechet(option, t, A, *directions):
    """The derivative of `dense` in those directions, read from block triangular matrices."""
    n, scale = len(A), 1 / abs(t) if 0 < abs(t) < 1e-3 else 1  # SciPy's error is relative to the whole matrix
    for E in directions:
        A = np.block([[A, np.kron(np.eye(len(A) // n), scale * E)], [0 * A, A]])
    return dense(option, t, A)[:, :n, -n:] / scale ** len(directions)


def stacked(value):
    """A named function's result, with one array per function on a leading axis."""
    return jax.numpy.stack(value) if isinstance(value, tuple) else value[None]


def normal(seed, *shape, complex_=False):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def hermitian(seed, n=N, complex_=False):
    A = normal(seed, n, n, complex_=complex_)
    return (A + A.conj().T) / 2


def assert_close(computed, expected, tolerance=1e-12):
    """Normwise, relative to what is expected."""
    computed, expected = np.asarray(computed), np.asarray(expected)
    assert computed.shape == expected.shape
    error, size = np.linalg.norm((computed - expected).ravel()), np.linalg.norm(expected.ravel())
    assert error <= tolerance * size, f"error {error:.2e} against a size of {size:.2e}"
