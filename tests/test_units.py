"""If t, A, B and the result fit the dtype, the result is right, or the status says why not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jfunmv
from reference import (
    N,
    as_if_large,
    assert_close,
    dense,
    frechet,
    hermitian,
    large_and_slowly_small,
    normal,
    scalar,
    slow,
    small_and_large,
    stacked,
)

pytestmark = as_if_large

single = np.float32


def of_one_size(x):
    """Entries from 1 to 2 in size, so that one power of two takes them all to an end of the range."""
    return np.sign(x) * (1 + abs(x) / abs(x).max() * 0.99)


H, B, WEIGHTS = of_one_size(hermitian(11)), of_one_size(normal(12, N)), normal(13, N)
PATTERN = jfunmv.as_operator(scipy.sparse.csr_array(H), hermitian=True)
FORMS = {
    "dense": lambda A: jfunmv.as_operator(A, hermitian=True),
    "sparse": lambda A: PATTERN.with_values(A.ravel()),
    "callable": lambda A: jfunmv.as_operator(lambda x: A @ x, hermitian=True),
}


def exponents(dtype, seed, low=0, high=0):
    """Both ends of the normal range, less the margins, and a seeded draw between."""
    first, last = np.finfo(dtype).minexp + low, np.finfo(dtype).maxexp - 1 - high
    return [first, last, *np.random.default_rng(seed).integers(first, last, 14).tolist()]


def unscaled(x, exponent):
    return np.ldexp(np.asarray(x, float), -exponent)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize(
    ("option", "method", "form", "t"),
    [
        ("cos_sinc_sqrt", "taylor", "sparse", 2.5),
        ("cos_sin", "chebyshev", "callable", 7.0),
        ("cos_sinc_sqrt", "dense", "sparse", [2.0, 3.0]),
        slow("cos_sin", "dense", "callable", 7.0),
        slow("exp", "dense", "dense", 2.5),
        slow("exp", "taylor", "callable", 2.5),
        slow("exp", "auto", "sparse", 2.5),
        slow("cosh_sinh", "taylor", "dense", [2.0, 3.0]),
        slow("cos_sinc", "taylor", "dense", 5.0),
        slow("cosh_sinch_sqrt", "chebyshev", "dense", [2.0, 3.0]),
    ],
)
def test_powers_of_two_change_nothing_but_the_scale(option, method, form, t, dtype):
    run = jax.jit(lambda t, A, b: stacked(jfunmv.funmv(t, FORMS[form](A), b, option, method=method).value))
    t, A, b, u = np.array(t, dtype), H.astype(dtype), B.astype(dtype), np.finfo(dtype).eps / 2
    plain = np.asarray(run(t, A, b), float)
    exact = np.stack([dense(option, float(s), A.astype(float)) @ b for s in t.flat], axis=1)
    assert_close(plain, exact.reshape(plain.shape), 2000 * u)
    below, above = max(-int(np.log2(abs(plain).min())) + 1, 0), max(int(np.log2(abs(plain).max())) + 1, 0)
    for k in exponents(dtype, 0, below, above):
        np.testing.assert_array_equal(unscaled(run(t, A, np.ldexp(b, k)), k), plain)
    for k in exponents(dtype, 1, 2, 0):
        k -= k % 2
        assert_close(run(np.ldexp(t, -k // (2 if "sqrt" in option else 1)), np.ldexp(A, k), b), plain, 500 * u)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "t"),
    [
        ("taylor", 2.0),
        ("taylor", [1.0, 2.0]),
        ("chebyshev", 2.0),
        ("auto", [1.0, 2.0]),
        ("dense", 0.1),
        ("dense", [1.0, 20.0]),
    ],
)
def test_gradients_scale_as_the_values_do(method, t):
    @jax.jit
    def gradient(t, A, b, g):
        def action(A, b):
            return stacked(jfunmv.cos_sin(t, FORMS["dense"](A), b, method=method))

        value, pull_back = jax.vjp(action, A, b)
        return pull_back(jnp.broadcast_to(g, value.shape))

    t, A, b, g = map(single, (t, H, B, WEIGHTS))
    in_A, in_b = gradient(t, A, b, g)
    E = normal(0, N, N)
    assert_close(np.vdot(in_A, E), sum(np.sum(frechet("cos_sin", float(s), H, E) @ B @ g) for s in t.flat), 1e-4)
    for of_A, of_b, of_g in [(0, 120, -110), (0, -126, 115), (120, 120, 0), (-120, -120, -3), (110, 60, 60)]:
        scaled = gradient(np.ldexp(t, -of_A), np.ldexp(A, of_A), np.ldexp(b, of_b), np.ldexp(g, of_g))
        assert_close(unscaled(scaled[0], of_b + of_g - of_A), in_A, 1e-4)
        assert_close(unscaled(scaled[1], of_g), in_b, 1e-4)


# Each grows or decays by more than float32 can hold, through the shift or step by step.
EXTREME = {
    "shift": -120 * np.eye(N) + hermitian(0),
    "steps": -np.diag(np.linspace(115, 400, N)) + hermitian(0),
}


@pytest.mark.parametrize("many", [False, slow(True)])
@pytest.mark.parametrize(
    ("option", "method"),
    [
        ("exp", "taylor"),
        ("exp", "chebyshev"),
        slow("cosh_sinh", "taylor"),
        slow("cosh_sinh", "auto"),
        slow("exp", "dense"),
        ("cosh_sinh", "dense"),
    ],
)
def test_a_factor_that_does_not_fit_float32_by_itself(option, method, many):
    cases = [(-1, "shift", 1e-30), (-0.3, "steps", 1e-30), (0.4, "shift", 1e-15)]
    cases += [(1, "shift", 1e30), (1, "steps", 1e30), (0.65, "steps", 1)] if option == "exp" else []
    for t, name, amount in cases:
        ts, A = single([t / 2, t] if many else t), single(EXTREME[name])
        computed = stacked(jfunmv.funmv(ts, A, single(amount * B), option, method=method).value)
        expected = dense(option, float(single(t)), A.astype(float)) @ (amount * B)
        assert_close(np.asarray(computed[:, 1] if many else computed, float), expected, 2e-4)


@pytest.mark.parametrize("method", [slow("dense"), "taylor", slow("chebyshev")])
def test_the_gradient_through_such_a_factor(method):
    gradient = jax.jit(jax.grad(lambda A, t, b: single(WEIGHTS) @ jfunmv.exp(t, FORMS["dense"](A), b, method=method)))
    for t, name, amount in [(1.0, "shift", 1e30), (1.0, "steps", 1e30), (-1.0, "shift", 1e-30)]:
        A = single(EXTREME[name])
        expected = frechet("exp", t, A.T.astype(float), np.outer(WEIGHTS, B))[0] * amount
        assert_close(np.asarray(gradient(A, single(t), single(amount * B)), float), expected, 3e-4)


@large_and_slowly_small
def test_a_tangent_that_outlives_its_value():
    A, E = np.diag([0.0, -3000.0]), np.eye(2, k=1)
    _, tangent = jax.jit(lambda A: jax.jvp(lambda A: jfunmv.exp(1.0, A, np.eye(2)[1]), (A,), (E,)))(A)
    assert_close(tangent, [1 / 3000, 0], 1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "form"), [("taylor", "dense"), ("auto", "callable"), ("dense", "dense")])
def test_a_structure_in_any_units(method, form):
    K, mass, v0, force = H @ H, 1 + normal(0, N) ** 2, normal(1, N), normal(2, N)
    squares, modes = scipy.linalg.eigh(K, np.diag(mass))
    (cos, sinc), (y, v, f) = scalar("cos_sinc_sqrt", 1.5, squares).real, np.stack([B, v0, force]) * mass @ modes
    position = modes @ (cos * y + 1.5 * sinc * v + (1 - cos) / squares * f)
    velocity = modes @ (cos * v + 1.5 * sinc * (f - squares * y))

    @jax.jit
    def solve(t, K, mass, y0, v0, force):
        op = jfunmv.as_operator(FORMS[form](K), mass=mass)
        ys, vs = jfunmv.integrate(op, lambda t, y: 0.0, y0, v0, t / 2, 2, filter="deuflhard", method=method)
        return jfunmv.wave(t, op, y0, v0, force=force, method=method), (ys[-1], vs[-1])

    free = position - modes @ ((1 - cos) / squares * f), velocity - modes @ (1.5 * sinc * f)
    for length, time, weight in [(0, 0, 0), (0, 0, 115), (0, 0, -120), (-115, -50, -60), (110, 55, 90), (-90, -58, 0)]:
        units = time, weight - 2 * time, weight, length, length - time, length - 2 * time
        arguments = (single(np.ldexp(x, k)) for x, k in zip((1.5, K, mass, B, v0, force), units, strict=True))
        for (y, v), exact in zip(solve(*arguments), ((position, velocity), free), strict=True):
            assert_close([unscaled(y, length), unscaled(v, length - time)], exact, 1e-4)


@pytest.mark.parametrize("method", ["taylor", "dense"])
def test_a_velocity_that_fits_where_the_acceleration_does_not(method):
    for stiffness, amount in [(1e20, 1e25), (1e-24, 1e-22)]:
        A, t = single(stiffness * np.diag([1.0, 4.0])), single(stiffness**-0.5)
        _, v = jfunmv.wave(t, A, single([amount, amount]), 0, method=method)
        assert_close(np.asarray(v, float) * float(t) / amount, -np.array([1, 2]) * np.sin([1, 2]), 1e-5)


@pytest.mark.exhaustive
@small_and_large
def test_a_plan_in_extreme_units():
    A, t = single(np.ldexp(H, -110)), single(np.ldexp(3.0, 110))
    plan, other = (jfunmv.make_plan(matrix, "cos_sin") for matrix in (A, single(H)))
    assert abs(plan.cost(t) - other.cost(3.0)) <= 2
    for scale in (1, 0.125):
        computed = jfunmv.cos_sin(t, single(scale) * A, single(B), plan=plan)
        assert_close(stacked(computed), dense("cos_sin", 3 * scale, H) @ B, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize("method", ["taylor", "dense"])
def test_overflow_after_the_kernel_is_reported(dtype, method):
    top, zero = float(jnp.finfo(dtype).max), jnp.zeros((2, 2), dtype)
    columns, keywords = jnp.array([[top / 2, 1], [0, 0]], dtype), {"method": method}
    for result in (
        jfunmv.funmv(1.0, jnp.eye(2, dtype=dtype), columns, "exp", **keywords),
        jfunmv.wave(3.0, zero, 0 * columns, columns, report=True, **keywords),
        jfunmv.integrate(
            zero, lambda t, y: 0, 0 * columns, columns, 3.0, 1, filter="deuflhard", report=True, **keywords
        ),
    ):
        last = np.asarray(jax.tree.leaves(result.value)[0], float).reshape(-1, 2, 2)[-1]
        assert result.status == "overflow"
        assert np.isnan(last[:, 0]).all()
        assert 2.7 < last[0, 1] <= 3


@pytest.mark.parametrize("method", ["dense", slow("auto"), "chebyshev"])
def test_the_guard_sees_a_light_mass(method):
    mass, squares = np.array([1e24, 1e20, 1]), np.array([1.0, 2.0, 9.0])
    op = jfunmv.as_operator(np.diag(squares * mass), mass=mass, spectrum=(0, 8))
    result = jfunmv.funmv(22.0, op, np.ones(3), "cos_sinc_sqrt", method=method, throw=False)
    assert_close(result.value[0], np.cos(22 * np.sqrt(squares)))


@pytest.mark.exhaustive
def test_a_whip_is_not_mistaken_for_divergence():
    mass = np.geomspace(1e14, 1, 30)
    stretch = np.eye(30) - np.eye(30, k=-1)
    K = stretch.T @ (mass[:, None] * stretch)
    op = jfunmv.as_operator(lambda x: K @ x, hermitian=True, mass=mass)
    squares, modes = np.linalg.eigh(K / np.sqrt(np.outer(mass, mass)))
    expected = modes @ (np.cos(45 * np.sqrt(squares)) * modes[0]) * np.sqrt(mass[0] / mass)
    assert abs(expected).max() > 1e4
    assert_close(jfunmv.cos_sinc_sqrt(45.0, op, np.eye(30)[0], method="chebyshev")[0], expected, 1e-9)


def saturating(x):
    return jnp.clip(H @ x, -1e4, 1e4)


def with_dead_zone(x):
    return H @ jnp.where(abs(x) < 1e-9, 0, x)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("function", "size"), [(saturating, 1e6), (with_dead_zone, 1e-12)])
@small_and_large
def test_linearity_is_tried_at_the_size_of_b(function, size):
    run = functools.partial(jfunmv.funmv, 0.5, function, option="exp", throw=False)
    assert run(B).ok
    assert run(size * B).status == "not_linear"
    moving = jfunmv.integrate(
        function, lambda t, y: 0, size * B, 0, 0.1, 1, filter="deuflhard", report=True, throw=False
    )
    assert moving.status == "not_linear"


@large_and_slowly_small
def test_a_heavy_mass_does_not_hide_a_nonlinear_row():
    op = jfunmv.as_operator(lambda x: x.at[0].set(jnp.tanh(x[0])), mass=np.array([1e20, 1.0]))
    assert jfunmv.funmv(1.0, op, np.ones(2), "exp", throw=False).status == "not_linear"
