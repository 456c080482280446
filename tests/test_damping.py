"""`integrate` with a scalar or elementwise damping γ, from none to a γh of thousands."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jfunmv
from reference import N, assert_close, expm, grid, normal, slow, small_and_large, small_and_slowly_large

SINGULAR = normal(0, N, 4) @ normal(0, N, 4).T
Y0, V0, FORCE = normal(1, 3, N)
PROFILES = {"scalar": 1.0, "layer": np.array([0, 0, 1e-3, 0.1, 0.5, 1])}
STRENGTHS = [0.0, 1e-6, 1.0, 30.0, 1e3, 1e5]


def system(A, gamma):
    return np.block([[0 * A, np.eye(N)], [-A, -gamma * np.eye(N)]])


@functools.partial(jax.jit, static_argnames=("g", "steps", "filter"))
def final(A, gamma, h, g, steps, filter="deuflhard", y0=Y0, v0=V0):
    A = jfunmv.as_operator(A, hermitian=True)
    ys, vs = jfunmv.integrate(A, g, y0, v0, h, steps, filter=filter, damping=gamma, save_every=steps)
    return jnp.concatenate([ys[-1], vs[-1]])


def unforced(t, y):
    return 0


@pytest.mark.parametrize("profile", PROFILES)
@small_and_slowly_large
def test_without_a_force_it_is_exact(profile, auto):
    final.clear_cache()  # It may have been traced for the other size.
    for gamma in (strength * PROFILES[profile] for strength in STRENGTHS):
        exact = expm(1.5 * system(SINGULAR, gamma)) @ np.r_[Y0, V0]
        assert_close(final(SINGULAR, gamma, 0.3, unforced, 5), exact, 1e-13 * (10 + np.max(gamma)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("profile", PROFILES)
def test_so_it_is_in_float32(profile):
    A, y0, v0 = map(np.float32, (SINGULAR, Y0, V0))
    for gamma in (np.float32(strength * PROFILES[profile]) for strength in STRENGTHS[:-1]):
        computed = final(A, gamma, np.float32(0.25), unforced, 4, y0=y0, v0=v0)
        assert computed.dtype == np.float32
        assert_close(computed, expm(system(SINGULAR, gamma)) @ np.r_[Y0, V0], 1e-6 * (10 + np.max(gamma)))


@pytest.mark.exhaustive
def test_a_scalar_beside_a_matrix_that_is_not_symmetric_and_a_damping_for_each_column():
    A, gamma = SINGULAR + np.eye(N, k=1), np.outer(PROFILES["layer"], [1.0, 200.0])
    y, v = jfunmv.integrate(A, unforced, Y0, V0, 0.5, 2, filter="deuflhard", damping=50.0)
    assert_close(np.r_[y[-1], v[-1]], expm(system(A, 50)) @ np.r_[Y0, V0])
    y, _ = jfunmv.integrate(A, unforced, np.c_[Y0, V0], 0, 0.5, 2, filter="deuflhard", damping=gamma)
    for column, start, rates in zip(y[-1].T, (Y0, V0), gamma.T, strict=True):
        assert_close(column, expm(system(A, rates))[:N, :N] @ start)


def constant(t, y):
    return FORCE


@pytest.mark.parametrize("profile", [slow("scalar"), "layer"])
def test_free_masses_under_a_constant_force_are_exact(profile):
    for gamma in (strength * PROFILES[profile] for strength in STRENGTHS):
        forced = np.pad(system(0 * SINGULAR, gamma), (0, 1))
        forced[N:-1, -1] = FORCE
        exact = (expm(1.5 * forced) @ np.r_[Y0, V0, 1])[:-1]
        assert_close(final(0 * SINGULAR, gamma, 0.3, constant, 5), exact, 1e-13 * (10 + np.max(gamma)))


def nonlinear(t, y):
    return jnp.sin(3 * t) - y**3


@pytest.mark.parametrize(
    ("profile", "filter"), grid(PROFILES, ["deuflhard", "grimm-hochbruck"], quick=[("scalar", "deuflhard")])
)
def test_the_error_is_of_second_order_with_one_constant_for_all_dampings(profile, filter):
    def errors(gamma, end):
        def field(t, x):
            return system(SINGULAR, gamma) @ x + np.r_[np.zeros(N), np.sin(3 * t) - x[:N] ** 3]

        exact = scipy.integrate.solve_ivp(field, (0, end), np.r_[Y0, V0], "LSODA", rtol=1e-13, atol=1e-15).y[:, -1]
        runs = [final(SINGULAR, gamma, end / steps, nonlinear, steps, filter) for steps in (16, 128)]
        return np.linalg.norm(np.array(runs) - exact, axis=1)

    undamped, *damped = (errors(strength * PROFILES[profile], 1.0) for strength in STRENGTHS)
    assert (damped < 3 * undamped).all()
    # Above γh = 1 the error may rest near 1/γ², which is below h². Under it, it falls as without damping.
    for coarse, fine in (undamped, errors(1e3 * PROFILES[profile], 0.01)):
        assert 1.9 < np.log(coarse / fine) / np.log(8) < 2.1


def restoring(t, y):
    return -4 * y


@pytest.mark.parametrize("profile", [slow("scalar"), "layer"])
def test_a_long_run_is_stable(profile):
    def energy(x):
        return x[N:] @ x[N:] + x[:N] @ (SINGULAR @ x[:N] + 4 * x[:N])

    for gamma in (strength * PROFILES[profile] for strength in STRENGTHS[2:]):
        assert energy(final(SINGULAR, gamma, 0.3, restoring, 2000)) < energy(np.r_[Y0, V0])


@pytest.mark.exhaustive
@pytest.mark.parametrize("profile", PROFILES)
@small_and_large
def test_gradients_in_unlike_lanes(profile, auto):
    final.clear_cache()

    def loss(x):
        return FORCE @ final(x[0] * SINGULAR, x[1] * PROFILES[profile], x[2] / 3, unforced, 3)[:N]

    def exact(x):
        return FORCE @ (expm(x[2] * system(x[0] * SINGULAR, x[1] * PROFILES[profile])) @ np.r_[Y0, V0])[:N]

    lanes = np.array([[1.0, 0.0, 1.0], [0.0, 2.0, 1.0], [1.0, 300.0, 2.0], [1.0, 5.0, 0.0]])
    for x, gradient in zip(lanes, jax.grad(lambda lanes: jax.vmap(loss)(lanes).sum())(lanes), strict=True):
        assert_close(gradient, [exact(x + 1e-20j * e).imag / 1e-20 for e in np.eye(3)], 1e-9)


@pytest.mark.exhaustive
def test_a_bad_mass_is_named_beside_a_layer():
    @jax.jit
    def status(mass):
        op = jfunmv.as_operator(SINGULAR, mass=mass)
        keywords = {"filter": "deuflhard", "damping": PROFILES["layer"], "report": True, "throw": False}
        return jfunmv.integrate(op, unforced, Y0, V0, 0.1, 2, **keywords).status

    assert status(np.ones(N)) == "ok"
    assert status(np.arange(N) - 0.5) == "mass_not_positive"
