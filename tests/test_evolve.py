import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jfunmv
import problems
from counter import Counter
from jfunmv._functions.exponential import phis_up_to
from reference import N, as_if_large, assert_close, expm, mostly_slow, normal, slow, small_and_slowly_large

pytestmark = as_if_large

ORDERS = {"etd1": 1, "etdrk2": 2, "etdrk4": 4}
SINGULAR = normal(0, N, 4) @ normal(0, N, 4).T
Y0, FORCE = normal(1, 2, N)


def nonlinear(t, y):
    return jnp.sin(3 * t) - y**3


def observed_orders(A, g, y0, exact, end, scheme, coarsest):
    """One program takes four steps, and is run again and again."""

    @jax.jit
    def advance(y, t0, h):
        return jfunmv.evolve(A, g, y, h, 4, scheme=scheme, t0=t0, save_every=4)[-1]

    def error(steps):
        y = functools.reduce(lambda y, k: advance(y, k * end / steps, end / steps), range(0, steps, 4), jnp.asarray(y0))
        return np.linalg.norm(y - exact)

    return -np.diff(np.log2([error(coarsest * 2**halvings) for halvings in range(3)]))


@pytest.mark.parametrize("scheme", ORDERS)
@small_and_slowly_large
def test_the_order_on_a_forced_problem_with_a_known_solution(scheme):
    A = SINGULAR + np.eye(N, k=1)

    def solution(t):
        return Y0 * jnp.cos(t * np.arange(N) / 2)

    def g(t, y):
        known, rate = jax.jvp(solution, (t,), (jnp.ones_like(t),))
        return rate + A @ known + jnp.sin(y) - jnp.sin(known)

    orders = observed_orders(A, g, Y0, solution(1.0), 1.0, scheme, 32)
    np.testing.assert_allclose(orders, ORDERS[scheme], atol=0.15)


@pytest.mark.exhaustive
@pytest.mark.parametrize("scheme", ORDERS)
def test_the_order_on_allen_cahn(scheme):
    model = problems.allen_cahn(24)
    field = jax.jit(
        lambda t, u: (model.reaction(model.weights, u.reshape(24, 24)) - model.A(u.reshape(24, 24))).ravel()
    )
    exact = scipy.integrate.solve_ivp(field, (0, 2), model.start.ravel(), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    A, g = jfunmv.as_operator(model.A, hermitian=True), lambda t, u: model.reaction(model.weights, u)
    orders = observed_orders(A, g, model.start, exact.reshape(24, 24), 2.0, scheme, 32)
    np.testing.assert_allclose(orders, ORDERS[scheme], atol=0.15)


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
@pytest.mark.parametrize("scheme", mostly_slow(ORDERS, "etdrk4"))
def test_it_is_exact_for_a_constant_g_and_saves_what_is_asked(scheme, method):
    @jax.jit
    def run(h):
        return jfunmv.evolve(
            SINGULAR, lambda t, y: FORCE, Y0, h, 38, scheme=scheme, t0=2, save_every=2,
            save=lambda t, y: {"t": t, "y": y}, method=method, report=True,
        )  # fmt: skip

    generator = np.block([[-SINGULAR, FORCE[:, None]], [np.zeros(N + 1)]])
    for h in (0.0, 1e-9, -0.01, 0.5, 30.0):
        result, times = run(h), 2 * h * np.arange(20)
        assert result.ok
        assert_close(result.value["t"], 2 + times)
        assert_close(result.value["y"], [(expm(t * generator) @ np.r_[Y0, 1])[:N] for t in times], 1e-11)


@small_and_slowly_large
def test_pytrees_complex_steps_columns_and_a_mass():
    state = {"grid": Y0.reshape(2, 3), "point": 2.0}
    ys = jfunmv.evolve(lambda y: jax.tree.map(lambda x: 4 * x, y), lambda t, y: 0.0, state, 0.1j, 3, scheme="etd1")
    assert_close(ys["point"], 2 * np.exp(-0.4j * np.arange(4)))
    mass, columns = 1 + FORCE**2, np.stack([Y0, FORCE], axis=1)
    ys = jfunmv.evolve(jfunmv.as_operator(SINGULAR, mass=mass), lambda t, y: 0 * y, columns, 0.5, 2, scheme="etdrk2")
    assert_close(ys[-1], expm(-SINGULAR / mass[:, None]) @ columns)


@pytest.mark.parametrize("scheme", mostly_slow(ORDERS, "etdrk4"))
def test_it_plans_and_samples_once_and_evaluates_g_once_per_stage(scheme, monkeypatch):
    products, forces, samples, stages = Counter(), Counter(), Counter(), ORDERS[scheme]

    def counted(highest):
        plain = phis_up_to(highest)
        return dataclasses.replace(plain, name="counted", sample=lambda t, x, e: plain.sample(t, samples(x), e))

    monkeypatch.setattr(sys.modules["jfunmv._dynamics.evolve"], "phis_up_to", counted)
    op = jfunmv.as_operator(lambda y: SINGULAR @ products(y), hermitian=True, like=Y0)
    run = jax.jit(
        lambda: jfunmv.evolve(op, lambda t, y: -forces(y), Y0, 0.5, 7, scheme=scheme, method="chebyshev", report=True)
    )
    stats = run().stats
    assert forces.during(run) == 7 * stages
    assert samples.during(run) == 1
    assert products.during(run) == stats.matvecs + stats.plan_matvecs
    assert stats.matvecs == 7 * (stages + 1) * stats.degree
    # The interval is tested once, by a sweep that is long enough for a derivative.
    assert stats.plan_matvecs <= jfunmv.make_plan(op, "exp", method="chebyshev").matvecs + stats.degree + 4


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev")])
def test_it_is_differentiable_in_everything(method):
    def loss(x):
        op, g = jfunmv.as_operator(x[0] * SINGULAR, hermitian=True), lambda t, y: x[1] * nonlinear(t, y)
        return jfunmv.evolve(op, g, x[2] * Y0, x[3] / 10, 19, t0=x[4], method=method).sum()

    x, both = np.linspace(0.6, 1.2, 5), jax.jit(jax.value_and_grad(loss))
    assert_close(both(x)[1], [(both(x + 1e-5 * e)[0] - both(x - 1e-5 * e)[0]) / 2e-5 for e in np.eye(5)], 1e-7)


@pytest.mark.parametrize("method", [slow("dense"), slow("chebyshev")])
def test_the_gradient_of_a_batch_of_runs_with_unlike_steps_in_float32(method):
    A, y0 = np.float32(SINGULAR + np.eye(N) / 100), np.float32(Y0)

    def last(scale, h):
        op = jfunmv.as_operator(scale * A, hermitian=True)
        return jfunmv.evolve(op, lambda t, y: 0, y0, h, 2, method=method, throw=False)[-1].sum()

    steps = np.float32([0, 1e-3, 3.0, 40.0, 1e30])
    gradient = jax.jit(jax.grad(lambda scales: jax.vmap(last)(scales, steps).sum()))(np.ones(5, np.float32))
    assert gradient.dtype == np.float32
    np.testing.assert_array_equal(gradient[-1], 0 if method == "dense" else np.nan)  # the series is refused
    for computed, t in zip(gradient[:-1], 2 * steps.astype(float), strict=False):
        assert abs(computed + np.sum(t * A @ expm(-t * A.astype(float)) @ Y0)) <= 2e-5 * t


@pytest.mark.exhaustive
def test_the_gradient_of_a_long_run_takes_square_root_memory():
    op, y0 = jfunmv.as_operator(problems.tridiagonal(5000, -1.0, 2.0)), jnp.ones(5000)

    def vectors(steps):
        def loss(y0, op):
            return jfunmv.evolve(op, nonlinear, y0, 0.1, steps, save=lambda t, y: y[:3], method="chebyshev").sum()

        return jax.jit(jax.grad(loss)).lower(y0, op).compile().memory_analysis().temp_size_in_bytes / y0.nbytes

    assert vectors(10_000) < 5 * vectors(400)


@small_and_slowly_large
def test_a_failed_run_is_reported():
    @jax.jit
    def run(h, start, limit):
        g = lambda t, y: jnp.sqrt(limit - t)  # noqa: E731
        return jfunmv.evolve(SINGULAR + 0j, g, start * Y0, h, 4, scheme="etd1", throw=False, report=True)

    for case, status, good in [
        ((0.1 + 0j, 1.0, np.nan), "nonfinite_input", 1),
        ((-30 / np.linalg.norm(SINGULAR, 2) + 0j, 1e276, 1.0), "overflow", 3),
        ((1e12j, 1.0, 1.0), "max_matvecs", 0),
    ]:
        result = run(*case)
        assert result.status == status
        np.testing.assert_array_equal(np.isfinite(result.value).all(axis=1), np.arange(5) < good)
