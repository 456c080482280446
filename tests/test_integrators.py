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
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from reference import (
    N,
    as_if_large,
    assert_close,
    dense,
    expm,
    frechet,
    hermitian,
    mostly_slow,
    normal,
    slow,
    small_and_large,
    small_and_slowly_large,
)

pytestmark = as_if_large

FILTERS = {"deuflhard": (0, 0), "hairer-lubich": (1, 0), "garcia-archilla": (1, 1), "grimm-hochbruck": (2, 1)}
SINGULAR = normal(0, N, 4) @ normal(0, N, 4).T
Y0, V0, FORCE = normal(1, 3, N)


def block_solution(t, A, force=FORCE):
    zero, one = np.zeros((N, N)), np.eye(N)
    return (expm(t * np.block([[zero, one, zero], [-A, zero, one], [zero, zero, zero]])) @ np.r_[Y0, V0, force])[:-N]


@pytest.mark.parametrize("method", ["taylor", slow("chebyshev"), slow("dense")])
def test_wave_agrees_with_the_block_exponential(method):
    times = np.array([0.0, 1e-8, 0.1, -3.0, 25.0])
    for A in (SINGULAR, 0 * SINGULAR, hermitian(2) / 50):
        expected = np.array([block_solution(t, A) for t in times])
        one_by_one = [np.concatenate(jfunmv.wave(t, A, Y0, V0, force=FORCE, method=method)) for t in times]
        together = np.concatenate(jfunmv.wave(times, A, Y0, V0, force=FORCE, method=method), axis=1)
        for computed in (one_by_one, together):
            for row, exact in zip(computed, expected, strict=True):
                assert_close(row, exact, 1e-11)


@pytest.mark.parametrize("method", [slow("taylor"), slow("chebyshev"), "dense"])
def test_wave_is_differentiable_in_everything(method):
    def loss(t, scale, force):
        op = jfunmv.as_operator(scale * SINGULAR, hermitian=True)
        return jnp.concatenate(jfunmv.wave(t, op, Y0, V0, force=force, method=method)).sum()

    def exact(t, scale, along):
        return block_solution(t, scale * SINGULAR, FORCE + along * Y0).sum()

    t_bar, scale_bar, force_bar = jax.jit(jax.grad(loss, (0, 1, 2)))(2.0, 1.0, FORCE)
    complex_steps = [exact(*(np.array([2.0, 1.0, 0.0]) + 1e-20j * e)).imag / 1e-20 for e in np.eye(3)]
    assert_close([t_bar, scale_bar, force_bar @ Y0], complex_steps, 1e-11)


@small_and_slowly_large
def test_a_forced_wave_has_higher_derivatives_in_time():
    def position(t):
        return jfunmv.wave(t, SINGULAR, Y0, V0, force=FORCE)[0]

    acceleration = jax.jit(jax.jacfwd(jax.jacfwd(position)))
    for t in (0.0, 1e-4, 6.0):
        assert_close(acceleration(t), FORCE - SINGULAR @ block_solution(t, SINGULAR)[:N], 1e-11)


def test_wave_conserves_energy_to_rounding():
    L = problems.laplacian(20)
    y0, v0 = normal(0, 2, 400)
    y, v = map(np.asarray, jfunmv.wave(np.linspace(0, 300, 7), L, y0, v0))
    energy = np.sum(v * v + y * (y @ L), axis=1)
    assert np.ptp(energy) < 1e-12 * energy[0]


@pytest.mark.exhaustive
@small_and_large
def test_wave_and_integrate_on_pytrees_and_columns():
    state = {"grid": Y0.reshape(2, 3), "point": 2.0}

    def springs(y):
        return jax.tree.map(lambda leaf: 4 * leaf, y)

    result = jfunmv.wave(0.3, springs, state, 0, report=True)
    assert result.ok
    assert_close(result.value[1]["grid"], -2 * np.sin(0.6) * state["grid"])
    ys, _ = jfunmv.integrate(springs, lambda t, y: 0.0, state, 0, 0.1, 3, filter="deuflhard")
    assert_close(ys["point"], 2 * np.cos(0.2 * np.arange(4)))
    y, _ = jfunmv.wave(1.0, SINGULAR, np.stack([Y0, Y0], 1), np.stack([V0, V0], 1), force=FORCE)
    assert_close(y[:, 1], block_solution(1.0, SINGULAR)[:N])


@small_and_slowly_large
def test_integrate_is_exact_without_a_force_and_saves_what_is_asked():
    # 37 saves, a prime number, do not fill the last block of checkpoints.
    result = jfunmv.integrate(
        SINGULAR, lambda t, y: 0 * y, Y0, V0, 0.5, 74, filter="grimm-hochbruck",
        t0=2, save_every=2, save=lambda t, y, v: {"t": t, "state": jnp.r_[y, v]}, report=True,
    )  # fmt: skip
    assert result.ok
    assert_close(result.value["t"], 2 + np.arange(38.0))
    assert_close(result.value["state"], [block_solution(t, SINGULAR, 0 * FORCE) for t in range(38)], 1e-11)


def nonlinear(t, y):
    return jnp.sin(3 * t) - y**3


@pytest.mark.parametrize("name", mostly_slow(FILTERS, "grimm-hochbruck"))
@small_and_slowly_large
def test_one_step_is_the_papers_formula(name):
    h, (C, S), (psi, phi) = 0.4, dense("cos_sinc_sqrt", 0.4, SINGULAR), FILTERS[name]

    def filtered(t, y):
        return np.linalg.matrix_power(S, psi) @ nonlinear(t, np.linalg.matrix_power(S, phi) @ y)

    y = C @ Y0 + h * S @ V0 + h**2 / 2 * S @ filtered(1.0, Y0)
    v = -h * SINGULAR @ S @ Y0 + C @ V0 + h / 2 * (C @ filtered(1.0, Y0) + filtered(1.4, y))
    ys, vs = jfunmv.integrate(SINGULAR, nonlinear, Y0, V0, h, 1, filter=name, t0=1.0)
    assert_close([ys, vs], [[Y0, y], [V0, v]])


@pytest.mark.parametrize("method", ["chebyshev", slow("auto")])
def test_integrate_with_chebyshev_follows_the_papers_formula(method):
    h, (C, S), y, v = 2.0, dense("cos_sinc_sqrt", 2.0, SINGULAR), Y0 / 4, V0 / 4

    def force(t, y):
        return jnp.sin(3 * t) - jnp.tanh(y)

    result = jfunmv.integrate(SINGULAR, force, y, v, h, 20, filter="garcia-archilla", method=method, report=True)
    assert result.stats.method == "chebyshev"
    for k in range(20):
        v = v + h / 2 * S @ force(k * h, S @ y)
        y, v = C @ y + h * S @ v, C @ v - h * SINGULAR @ S @ y
        v = v + h / 2 * S @ force((k + 1) * h, S @ y)
    assert_close([part[-1] for part in result.value], [y, v], 1e-10)


@pytest.mark.parametrize("name", mostly_slow(FILTERS, "garcia-archilla"))
@small_and_slowly_large
def test_second_order_and_reversible_with_and_without_damping(name):
    @functools.partial(jax.jit, static_argnames="steps")
    def final(y0, v0, h, t0, damping, steps):
        run = jfunmv.integrate(
            SINGULAR,
            nonlinear,
            y0,
            v0,
            h,
            steps,
            filter=name,
            t0=t0,
            damping=damping,
            save_every=steps,
        )
        return run[0][-1], run[1][-1]

    for damping in (np.zeros(N), np.linspace(0, 2, N)):

        def field(t, x, damping=damping):
            return np.r_[x[N:], np.sin(3 * t) - x[:N] ** 3 - SINGULAR @ x[:N] - damping * x[N:]]

        exact = scipy.integrate.solve_ivp(field, (0, 1), np.r_[Y0, V0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        coarse, half = final(Y0, V0, 1 / 64, 0.0, damping, 64), final(Y0, V0, 1 / 128, 0.0, damping, 64)
        fine = final(*half, 1 / 128, 0.5, damping, 64)
        errors = [np.linalg.norm(np.concatenate(state) - exact) for state in (coarse, fine)]
        assert 1.9 < np.log2(errors[0] / errors[1]) < 2.1
        assert_close(final(*coarse, -1 / 64, 1.0, damping, 64), (Y0, V0), 1e-11)


def chain_energy_drift(name, h, steps, method):
    """The Fermi–Pasta–Ulam–Tsingou chain of three stiff springs, with ω = 50."""
    squares = np.r_[0, 0, 0, 2500.0, 2500, 2500]

    def potential(y):
        return jnp.sum((jnp.r_[y[:3] - y[3:], 0] - jnp.r_[0, y[:3] + y[3:]]) ** 4) / 4

    energy = jfunmv.integrate(
        np.diag(squares), lambda t, y: -jax.grad(potential)(y), [1, 0, 0, 1 / 50, 0, 0], [1.0, 0, 0, 1, 0, 0], h, steps,
        filter=name, save=lambda t, y, v: (v @ v + y @ (squares * y)) / 2 + potential(y), method=method,
    )  # fmt: skip
    return float(abs(energy / energy[0] - 1).max())


@pytest.mark.parametrize("name", mostly_slow(FILTERS, "hairer-lubich"))
@pytest.mark.parametrize("method", ["dense", slow("taylor")])
def test_the_chain_keeps_its_energy(name, method):
    assert chain_energy_drift(name, 0.02, 50_000, method) < 0.02


@pytest.mark.parametrize("name", mostly_slow(FILTERS, "deuflhard"))
@pytest.mark.parametrize("method", ["dense", slow("taylor")])
def test_the_chain_at_resonance(name, method):
    assert (chain_energy_drift(name, np.pi / 50, 8000, method) < 0.05) == (name != "deuflhard")


@small_and_slowly_large
def test_integrate_plans_once_and_evaluates_g_once_per_step():
    products, forces = Counter(), Counter()
    op = jfunmv.as_operator(lambda y: SINGULAR @ products(y))
    run = jax.jit(
        lambda: jfunmv.integrate(op, lambda t, y: -forces(y), Y0, V0, 0.1, 19, filter="hairer-lubich", report=True)
    )
    stats = run().stats
    assert forces.during(run) == 19 + 1
    assert products.during(run) == stats.matvecs + stats.plan_matvecs
    # A dense kernel reads A once more to test its symmetry, and a plan for it holds nothing.
    planned = jfunmv.make_plan(jfunmv.as_operator(op, like=Y0), 5).matvecs + 4
    assert stats.plan_matvecs <= (planned + N + 2 if stats.method == "dense" else planned)


@small_and_slowly_large
def test_integrate_is_differentiable_in_everything():
    def loss(x):
        op = jfunmv.as_operator(x[0] * SINGULAR, hermitian=True)
        ys, vs = jfunmv.integrate(
            op, lambda t, y: x[1] * nonlinear(t, y), x[2] * Y0, x[3] * V0, x[4] / 10, 19,
            filter="hairer-lubich", t0=x[5], damping=x[6],
        )  # fmt: skip
        return ys.sum() + vs[-1].sum()

    x, value = np.linspace(0.6, 1.2, 7), jax.jit(loss)
    differences = [(value(x + 1e-5 * e) - value(x - 1e-5 * e)) / 2e-5 for e in np.eye(7)]
    assert_close(jax.jit(jax.grad(loss))(x), differences, 1e-7)


@pytest.mark.exhaustive
def test_the_gradient_of_a_long_run_takes_square_root_memory():
    op, y0 = jfunmv.as_operator(problems.tridiagonal(5000, -1.0, 2.0)), jnp.ones(5000)

    def vectors(steps):
        def loss(y0, op):
            receivers = jfunmv.integrate(
                op, nonlinear, y0, 0, 0.1, steps, filter="deuflhard", save=lambda t, y, v: y[:3]
            )
            return receivers.sum()

        return jax.jit(jax.grad(loss)).lower(y0, op).compile().memory_analysis().temp_size_in_bytes / y0.nbytes

    assert vectors(10_000) < 5 * vectors(400)


@pytest.mark.exhaustive
@small_and_large
def test_a_failed_run_is_reported():
    with pytest.raises(jfunmv.FunmvError, match="max_matvecs"):
        jfunmv.integrate(SINGULAR, nonlinear, Y0, V0, 1e12, 2, filter="deuflhard")
    result = jfunmv.integrate(
        SINGULAR, lambda t, y: jnp.sqrt(0.25 - t), Y0, V0, 0.1, 4, filter="deuflhard", report=True
    )
    assert result.status == "nonfinite_input"
    np.testing.assert_array_equal(np.isfinite(result.value[1]).all(axis=1), [True, True, True, False, False])


@pytest.mark.exhaustive
def test_the_steps_of_a_small_matrix_take_no_products_with_it():
    counter = Counter()

    def loss(scale, steps):
        op = jfunmv.as_operator(lambda y: scale * (SINGULAR @ counter(y)))
        return jfunmv.integrate(op, nonlinear, Y0, V0, 0.1, steps, filter="hairer-lubich", method="dense")[0].sum()

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert counter.during(functools.partial(gradient, 1.0, 30)) < 10 * N


@pytest.mark.exhaustive
def test_the_steps_of_a_large_matrix_share_their_coefficients(monkeypatch):
    counter = Counter()
    counted = dataclasses.replace(
        COS_SINC_SQRT, name="counted", sample=lambda t, x, e: COS_SINC_SQRT.sample(t, counter(x), e)
    )
    monkeypatch.setattr(sys.modules["jfunmv._dynamics.integrate"], "COS_SINC_SQRT", counted)

    def loss(scale):
        op = jfunmv.as_operator(scale * SINGULAR, hermitian=True)
        ys, _ = jfunmv.integrate(
            op, lambda t, y: -jnp.tanh(y), Y0, V0, 2.0, 3, filter="hairer-lubich", method="chebyshev"
        )
        return ys[-1].sum()

    both = jax.jit(jax.value_and_grad(loss))
    assert counter.during(functools.partial(both, 1.0)) == 1
    assert_close(both(1.0)[1], (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "chebyshev"])
def test_the_gradient_of_a_batch_of_runs_with_unlike_steps(method):
    def last(scale, h):
        op = jfunmv.as_operator(scale * SINGULAR, hermitian=True)
        return jfunmv.integrate(op, lambda t, y: 0, Y0, V0, h, 2, filter="deuflhard", method=method, throw=False)[0][
            -1
        ].sum()

    steps = np.array([0, 1e-3, 3.0, 4000.0, 1e12])
    gradient = jax.jit(jax.grad(lambda scales: jax.vmap(last)(scales, steps).sum()))(np.ones(5))
    assert np.isnan(gradient[-1])
    for computed, t in zip(gradient[:-1], 2 * steps, strict=False):
        C, S = frechet("cos_sinc_sqrt", t, SINGULAR, SINGULAR)
        assert abs(computed - np.sum(C @ Y0 + t * S @ V0)) <= 1e-12 * (1 + t) ** 3
