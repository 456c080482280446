"""Derivatives through the rational kernel, against differences of dense SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jfunmv
import seeded_models
from jfunmv import Load, Rayleigh, as_operator
from modal import modal_response
from problems import tridiagonal
from reference import assert_close, expm, frechet, grid, hermitian, normal

K, M = (scipy.sparse.csr_array(x[2:, 2:]) for x in seeded_models.beam(np.random.default_rng(0), 20)[:2])
N, SENSORS = K.shape[0], np.array([10, 24, 38])
STIFFNESS, MASS = (as_operator(x, hermitian=True) for x in (K, M))
POINT = {
    "K": np.ones(N),  # scales of the rows and the columns
    "M": np.ones(N),
    "damping": np.array([0.3, 0.02]),
    "vector": normal(0, N),
    "signal": normal(1, 8),
    "dt": np.array(0.05),
    "y0": normal(2, N) / 1e3,
    "v0": normal(3, N) / 1e2,
    "times": np.array([0.0, 0.013, 0.21, 0.33]),
}


def ours(given, is_wave, observe):
    def scaled(op, scales):
        rows, columns = op.indices
        return op.with_values(op.values * scales[rows] * scales[columns])

    A = as_operator(scaled(STIFFNESS, given["K"]), mass=scaled(MASS, given["M"]))
    keywords = {"force": Load(given["vector"], given["signal"], given["dt"]), "observe": observe, "method": "rational"}
    if not is_wave:
        return jfunmv.heat(given["times"], A, given["y0"], **keywords)[None]
    return jnp.stack(
        jfunmv.wave(given["times"], A, given["y0"], given["v0"], damping=Rayleigh(*given["damping"]), **keywords)
    )


def by_scipy(given, is_wave, observe):
    matrices = (x.toarray() * np.outer(given[name], given[name]) for x, name in ((K, "K"), (M, "M")))
    states, damping = ([given["y0"], given["v0"]], given["damping"]) if is_wave else ([given["y0"]], None)
    y = modal_response(*matrices, given["times"], states, given["vector"], given["signal"], given["dt"], damping)
    return y if observe is None else y[..., observe]


def direction(name):
    """A smooth one for the matrices, since a beam is very sensitive to any other. The time 0 has a test of its own."""
    if name in ("K", "M"):
        return np.cos(np.arange(N) / N) / 30
    return normal(7, *POINT[name].shape) * np.abs(POINT[name])


def by_differences(name, *way):
    h = 3e-2 if name in ("K", "M") else 1e-3  # a change of a matrix draws the rounding of `eigh` anew

    def at(k):
        return by_scipy(POINT | {name: POINT[name] + k * h * direction(name)}, *way)

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)


@pytest.mark.parametrize(("mode", "is_wave", "has_sensors"), grid(["reverse", "forward"], [True, False], [True, False]))
def test_every_input(mode, is_wave, has_sensors):
    way = is_wave, SENSORS if has_sensors else None
    weights = normal(8, *by_scipy(POINT, *way).shape)
    if mode == "reverse":
        gradient = jax.jit(jax.grad(lambda given: jnp.sum(ours(given, *way) * weights)))(POINT)
    else:
        push = jax.jit(lambda tangent: jax.jvp(lambda given: ours(given, *way), (POINT,), (tangent,))[1])
    for name in [name for name in POINT if is_wave or name not in ("damping", "v0")]:
        expected = by_differences(name, *way)
        if mode == "reverse":
            error = np.sum(gradient[name] * direction(name)) - np.sum(expected * weights)
            assert abs(error) < 1e-5 * np.linalg.norm(expected), name
        else:
            assert_close(push(jax.tree.map(np.zeros_like, POINT) | {name: direction(name)}), expected, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["K", "signal", "vector", "damping"])
def test_one_input_alone_and_from_zero(name, monkeypatch):
    for other in ("y0", "v0", *([name] if name in ("signal", "vector") else [])):
        monkeypatch.setitem(POINT, other, 0 * POINT[other])
    weights, towards = (
        normal(8, 2, 4, 3),
        direction(name) if name in ("K", "damping") else normal(7, *POINT[name].shape),
    )
    gradient = jax.grad(lambda x: jnp.sum(ours(POINT | {name: x}, True, SENSORS) * weights))(POINT[name])
    ahead, behind = (by_scipy(POINT | {name: POINT[name] + h * towards}, True, SENSORS) for h in (1e-3, -1e-3))
    assert_close(gradient @ towards, np.sum((ahead - behind) * weights) / 2e-3, 1e-4)


LINE, b, g = 1e4 * tridiagonal(90, -1.0, 2.0).toarray(), normal(0, 90), normal(1, 90)


def decay(t, A, b):
    return jfunmv.exp(-t, as_operator(A, hermitian=True), b, method="rational")


def test_a_training_step_with_unlike_lanes():
    t, B, E = np.array([0.1, 0.0, 1e-5, 0.02, 0.3]), normal(2, 5, 90) * [[1], [1], [1], [0], [1e-9]], normal(3, 90, 90)
    of_t, of_a, of_b = jax.jit(jax.grad(lambda *x: jnp.sum(jax.vmap(decay, (0, None, 0))(*x) @ g), (0, 1, 2)))(
        t, LINE, B
    )
    flows = [expm(-time * LINE) for time in t]
    assert_close(of_t, [-g @ LINE @ flow @ b for flow, b in zip(flows, B, strict=True)], 1e-10)
    assert_close(of_b, [g @ flow for flow in flows], 1e-11)
    assert_close(
        np.sum(of_a * E), sum(g @ frechet("exp", -time, LINE, E)[0] @ b for time, b in zip(t, B, strict=True)), 1e-9
    )


@pytest.mark.exhaustive
def test_complex_input_in_both_modes():
    A, x, E = LINE + 100 * hermitian(0, 90, True), normal(4, 90, complex_=True), normal(3, 90, 90, complex_=True)
    t, y = 0.1 + 0.02j, normal(5, 90, complex_=True)
    expected = frechet("exp", -t, A, E)[0] @ x + expm(-t * A) @ y
    assert_close(jax.jvp(lambda A, x: decay(t, A, x), (A, x), (E, y))[1], expected, 1e-9)
    of_a, of_x = jax.vjp(lambda A, x: decay(t, A, x), A, x)[1](y.conj() + g)
    assert_close(np.sum(of_a * E) + of_x @ y, (y.conj() + g) @ expected, 1e-9)


@pytest.mark.exhaustive
def test_float32_and_a_vmap_over_the_operator():
    scales = np.float32([1, 1e-3, 0])
    with jax.enable_x64(False):
        slopes = jax.vmap(jax.grad(lambda c: decay(0.02, c * np.float32(LINE), np.float32(b)) @ np.float32(g)))(scales)
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, [-0.02 * g @ LINE @ expm(-0.02 * c * LINE) @ b for c in scales], rtol=2e-3)


@pytest.mark.exhaustive
def test_an_observers_weights_and_a_users_parameter():
    values, modes = scipy.linalg.eigh(LINE)

    def reading(p, weights, c):
        A = c * as_operator(LINE)
        return jfunmv.funm_multiply(lambda x: x**p, A, b, observe=lambda y: weights @ y, method="rational")

    def through(f):
        return modes @ (f * (b @ modes))

    expected = g @ through(values**-0.5 * np.log(values)), through(values**-0.5), -0.5 * g @ through(values**-0.5)
    for mode in (jax.grad, jax.jacfwd):
        for computed, exact in zip(mode(reading, (0, 1, 2))(-0.5, g, 1.0), expected, strict=True):
            assert_close(computed, exact, 1e-9)


@pytest.mark.exhaustive
def test_a_sliced_function_has_its_derivatives():
    n = 4000
    line, x, y = as_operator(tridiagonal(n, -1.0, 2.0)), normal(0, n), normal(1, n)
    result = jfunmv.funm_multiply(jnp.log, line, x, method="rational", report=True)
    assert result.stats.scaling > 2
    for mode in (jax.grad, jax.jacfwd):  # log(cA) has the derivative I
        assert_close(
            mode(lambda c: jfunmv.funm_multiply(jnp.log, c * line, x, method="rational", observe=lambda z: y @ z))(1.0),
            x @ y,
            1e-8,
        )


@pytest.mark.exhaustive
def test_a_second_derivative_takes_products_or_says_why_not():
    def curvature(t):
        return jax.hessian(lambda c: decay(t, c * LINE, b) @ g)(1.0)

    values, modes = scipy.linalg.eigh(LINE)
    error = curvature(0.1) - (g @ modes) @ ((0.1 * values) ** 2 * np.exp(-0.1 * values) * (b @ modes))
    assert abs(error) < 2**-53 * (0.1 * values.max()) ** 2 * np.linalg.norm(b) * np.linalg.norm(g)  # u·z²
    free = LINE - np.diag(np.isin(np.arange(90), [0, 89]) * 1e4)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="Gauss–Newton"):
        jax.hessian(lambda c: decay(1e8, c * free, b) @ g)(1.0).block_until_ready()
    # The output is linear in b, so this takes no other kernel.
    assert_close(
        jax.jvp(jax.grad(lambda b: jnp.sum(decay(1e8, free, b) ** 2) / 2), (b,), (g,))[1], np.full(90, g.mean()), 1e-3
    )


@pytest.mark.exhaustive
def test_a_derivative_that_does_not_settle_raises_and_its_remedy_works():
    n = 2000
    line, y0 = as_operator(tridiagonal(n, -1.0, 2.0)), np.sin(np.arange(1, n + 1) * np.pi / (n + 1))

    def gradient(**keywords):
        return jax.grad(lambda y0: jfunmv.wave(3000.0, line, y0, 0, **keywords)[0][700])(y0)

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"not_converged.*derivative.*chebyshev"):
        gradient(method="rational").block_until_ready()
    assert np.isnan(gradient(method="rational", throw=False)).all()
    assert_close(gradient(method="chebyshev") @ y0, np.cos(6000 * np.sin(np.pi / (2 * n + 2))) * y0[700], 1e-9)
