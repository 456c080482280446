"""`method="chebyshev"` where no real spectrum is known."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads
from scipy.sparse.linalg import expm_multiply

import jfunmv
import nonnormal
import transport
from jfunmv._functions.exponential import phis_up_to
from jfunmv._kernels.segment.geometry import Segment
from jfunmv._kernels.segment.weights import Weights
from reference import assert_close, expm, frechet, grid, mostly_slow, normal, slow

N = 20
B, W = normal(0, 2, N)
SHIFT = np.roll(np.eye(N), 1, axis=0)
CYCLE = SHIFT - np.eye(N)  # its spectrum is a circle, so long times take many steps
MATRICES = {
    "cycle": CYCLE,
    "advection": SHIFT + SHIFT.T - 2 * np.eye(N) + 5 * (SHIFT - SHIFT.T),
    "nilpotent": np.eye(N, k=1),
    "zero": np.zeros((N, N)),
    "multiple of I": -0.3 * np.eye(N),
    "stiff": np.triu(normal(1, N, N), 1) / 5 - np.diag(np.geomspace(0.01, 300, N)),
}


def action(t, A, B, **keywords):
    return jfunmv.funmv(t, A, B, "exp", method="chebyshev", **keywords)


def exp(t, A, B, **keywords):
    return action(t, A, B, **keywords).value


traced = jax.jit(action)


def at_each(t, A, b):
    return np.stack([expm(time * A) @ b for time in t])


@pytest.mark.parametrize("dtype", mostly_slow([np.float64, np.float32, np.complex128, np.complex64], np.float64))
def test_hard_matrices_and_their_gradients_are_within_the_bound(dtype, request):
    count = 200 if request.config.getoption("--exhaustive") and dtype is np.float64 else 15
    for family in nonnormal.FAMILIES:
        errors = [nonnormal.errors(case) for case in nonnormal.cases(family, count, dtype)]
        assert None not in errors, family
        assert np.max(errors) <= 100, family


@pytest.mark.parametrize(
    ("place", "arnoldi"), [slow(0, 420), slow(1, 180), slow(2, 120), (3, 600), slow(4, 1020), slow(5, 990)]
)
def test_it_takes_about_as_few_products_as_restarted_arnoldi(place, arnoldi):
    problem = transport.not_hermitian()[place]
    result = action(problem.t, problem.A, problem.b)
    assert result.stats.matvecs + result.stats.plan_matvecs <= 1.3 * arnoldi
    exact = expm_multiply(problem.t * problem.A, problem.b)
    assert np.linalg.norm(result.value - exact) <= 1e-12 * np.linalg.norm(problem.b)


@pytest.mark.parametrize("name", MATRICES)
def test_one_time(name):
    A = MATRICES[name]
    for t in (0.0, 1e-200, 1e-9, 0.4, 7.0, 90.0, -0.05):
        result = traced(t, A, B)
        assert result.stats.method == "chebyshev"
        assert_close(result.value, expm(t * A) @ B, 1e-14 * (1 + abs(t) * np.linalg.norm(A, 1)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_short_steps_in_every_direction(dtype):
    """Their segment is widened until |h|·radius is 1, up to rounding."""
    step = jax.jit(jax.value_and_grad(lambda b, t: (W.astype(dtype) @ exp(t, CYCLE.astype(dtype), b)).real))
    for t in np.geomspace(0.01, 1.3, 200) * np.exp(1j * np.arange(200)):
        value, gradient = step(B.astype(dtype), dtype(t))
        assert_close(gradient, W @ expm(t * CYCLE), 100 * np.finfo(dtype).eps)
        assert abs(value - (gradient @ B).real) <= 1000 * np.finfo(dtype).eps


def test_a_step_that_cancels_is_taken_again():
    stats = traced(200.0, CYCLE, B).stats
    assert stats.scaling > 1
    assert stats.plan_matvecs > 16


def test_a_time_that_outruns_one_table_of_coefficients():
    A = SHIFT - SHIFT.T
    result = traced(1e4, A, B)
    assert result.stats.scaling > 4
    assert result.stats.matvecs < 1.25 * 2e4
    assert_close(result.value, np.fft.ifft(np.exp(1e4 * np.fft.fft(A[:, 0]).imag * 1j) * np.fft.fft(B)).real, 1e-10)


def test_bad_scaling_costs_few_products():
    stiffness = 2 * np.eye(N // 2) - np.eye(N // 2, k=1) - np.eye(N // 2, k=-1)
    A = np.block([[0 * stiffness, np.eye(N // 2)], [-stiffness, -0.01 * np.eye(N // 2)]])
    for ratio in (1e-4, 10, 100, 1e4, 1e5):
        units = np.repeat([1, ratio], N // 2)
        plain, scaled = traced(100.0, A, B), traced(100.0, units[:, None] * A / units, units * B)
        assert_close(scaled.value, units * (expm(100 * A) @ B))
        assert scaled.stats.matvecs <= 1.5 * plain.stats.matvecs


def test_a_column_of_zeros_or_of_nan_leaves_the_others_alone():
    result = traced(30.0, CYCLE, np.stack([B, 0 * B, np.nan * B], axis=1))
    assert result.status == "nonfinite_input"
    assert_close(result.value[:, 0], expm(30 * CYCLE) @ B)
    assert not result.value[:, 1].any()


@pytest.mark.parametrize("kind", mostly_slow(["real", "complex"], "real"))
def test_many_times_in_any_order_and_direction(kind):
    t = np.random.default_rng(0).permutation(np.r_[np.linspace(0, 60, 290), -np.geomspace(1e-9, 2, 8), 60, 0])
    if kind == "complex":
        t = t * np.exp(0.3j) + np.where(np.arange(300) < 5, 1j, 0)
    for A in (CYCLE, MATRICES["advection"], MATRICES["zero"]):
        result = traced(t, A, B)
        for computed, expected in zip(result.value, at_each(t, A, B), strict=True):
            assert_close(computed, expected, 1e-11)
    if kind == "real":
        alone = traced(60.0, MATRICES["advection"], B).stats.matvecs
        assert traced(t, MATRICES["advection"], B).stats.matvecs[0] <= 1.5 * alone


def phi_by_augmenting(t, A, vectors):
    p = len(vectors) - 1
    generator = np.block([[A, np.transpose(vectors[1:])], [np.zeros((p, N)), np.eye(p, k=-1)]])
    return (expm(t * generator) @ np.r_[vectors[0], np.eye(1, p)[0]])[:N]


@pytest.mark.parametrize("t", [slow(25.0), np.array([0, 1e-7, 0.3, 9, 25, 25, -0.02]), slow(np.array([25 - 3j, 0.1j]))])
def test_phi(t):
    vectors = normal(2, 4, N)
    run = jax.jit(lambda t, A: jfunmv.phi(t, A, list(vectors), method="chebyshev"))
    for A in MATRICES.values():
        for time, computed in zip(np.ravel(t), np.atleast_2d(run(t, A)), strict=True):
            assert_close(computed, phi_by_augmenting(time, A, vectors), 1e-14 * (1 + abs(time) * np.linalg.norm(A, 1)))


@pytest.mark.parametrize(
    ("centre", "sign", "t"), [(-1, 1, 300.0), (0.3, 1, 1e-3), (0, -1, 40.0), slow(0.9j, -1, 9 + 1j)]
)
def test_each_coefficient_is_right_in_its_own_digits(centre, sign, t):
    segment, omega = Segment(jnp.asarray(1.0 * centre), jnp.asarray(1.0), jnp.asarray(1.0 * sign)), sign**0.5
    weights = jax.jit(lambda t: Weights.of(phis_up_to(2), segment, 0 * t[0], t, 0, 512))(jnp.array([t]))
    for k in (0, 1, int(weights.terms) // 3, int(weights.terms) // 2):

        def of_exp(s, k=k):
            return (2 if k else 1) * mpmath.exp(s * t * centre) * mpmath.besseli(k, s * t * omega) / omega**k

        size = abs(of_exp(1))
        of_phi_2 = size * mpmath.quad(lambda s, f=of_exp, size=size: (1 - s) * f(s) / size, np.linspace(0, 1, 9) ** 3)
        computed = weights.series[k, 0, 0] * 2.0 ** weights.exponents[0]
        assert_close(computed[0], complex(of_exp(1)), 1e-12)
        assert_close(computed[2], complex(of_phi_2), 1e-10)


def test_a_training_step_with_unlike_lanes_in_single_precision():
    t, columns = np.array([0, 0.5, 40, -0.2]), normal(3, 4, N) * np.array([1, 0, 1e-3, 1])[:, None]

    def loss(t, A, columns):
        return jax.vmap(lambda t, b: np.float32(W) @ exp(t, A, b))(t, columns).sum()

    step = jax.jit(jax.grad(loss, (0, 1, 2)))
    for A in (CYCLE, MATRICES["zero"]):
        in_t, in_A, in_B = step(*map(np.float32, (t, A, columns)))
        assert in_A.dtype == np.float32
        pairs = list(zip(t, columns, strict=True))
        assert_close(in_A, sum(frechet("exp", time, A.T, np.outer(W, b))[0] for time, b in pairs), 1e-4)
        assert_close(in_B, at_each(t, A.T, W), 1e-4)
        np.testing.assert_allclose(in_t, [W @ A @ expm(time * A) @ b for time, b in pairs], atol=1e-4)


@pytest.mark.parametrize(("function", "times"), grid(["exp", "phi", "observed phi"], [1, 3, 300]))
def test_derivatives_to_order_two(function, times):
    t = 12.0 if times == 1 else np.r_[-0.3, np.linspace(0, 12, times - 1)]

    def run(t, A, b, sensor):
        if function == "exp":
            return exp(t, A, b)
        observe = None if function == "phi" else lambda y: sensor @ y
        return jfunmv.phi(t, A, [b, None, b[::-1]], method="chebyshev", observe=observe)

    point = t, 3 * CYCLE, B, normal(4, 2, N)
    check_grads(jax.jit(run), point, order=2 if times < 300 else 1, eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_gradient_is_right_where_b_excites_nothing():
    """The ones are the cycle's steady state, on which the value's own terms never grow."""
    gradient = jax.grad(lambda A, b: W @ exp(60.0, A, b), (0, 1))(CYCLE, np.ones(N))
    assert_close(gradient[0], frechet("exp", 60.0, CYCLE.T, np.outer(W, np.ones(N)))[0])
    assert_close(gradient[1], expm(60 * CYCLE.T) @ W)


@pytest.mark.exhaustive
def test_a_vmap_over_matrices():
    matrices = np.stack(list(MATRICES.values()))
    gradients = jax.vmap(jax.grad(lambda A: W @ exp(8.0, A, B)))(matrices)
    for A, gradient in zip(matrices, gradients, strict=True):
        assert_close(gradient, frechet("exp", 8.0, A.T, np.outer(W, B))[0], 1e-11)


@pytest.mark.exhaustive
def test_other_forms_of_A_and_other_functions():
    mass, expected = np.linspace(1, 3, N), expm(9 * CYCLE) @ B
    assert_close(exp(9.0, lambda x: jnp.roll(x, 1) - x, B), expected)
    assert_close(exp(9.0, jfunmv.as_operator(scipy.sparse.csr_array(mass[:, None] * CYCLE), mass=mass), B), expected)
    assert_close(jfunmv.heat(9.0, -CYCLE, B, force=W, method="chebyshev"), phi_by_augmenting(9, CYCLE, [B, W]))
    assert_close(
        jfunmv.evolve(-CYCLE, lambda t, y: W, B, 3.0, 3, method="chebyshev")[-1], phi_by_augmenting(9, CYCLE, [B, W])
    )
    Y, log_norm = jfunmv.normalized_exp(9.0, CYCLE - 500 * np.eye(N), B, method="chebyshev")
    assert_close(Y * np.exp(log_norm + 4500), expected, 1e-11)


@pytest.mark.exhaustive
def test_a_loose_tolerance_is_met_with_fewer_products():
    A = MATRICES["stiff"]
    loose = action(3.0, A, B, tol=1e-4)
    assert_close(loose.value, expm(3 * A) @ B, 1e-4)
    assert loose.stats.matvecs < 0.9 * traced(3.0, A, B).stats.matvecs


@pytest.mark.exhaustive
def test_units_do_not_matter():
    for scale, size in [(1e-290, 1e300), (1e290, 1e-300)]:
        assert_close(traced(30 / scale, scale * CYCLE, size * B).value / size, expm(30 * CYCLE) @ B)


def test_failures_have_names():
    assert traced(-1e3, CYCLE, B).status == "overflow"
    assert traced(1.0, np.where(CYCLE > 0, np.inf, CYCLE), B).status == "nonfinite_input"
    with pytest.raises(Exception, match="max_matvecs"):
        jax.block_until_ready(traced(1e300, CYCLE, B))
    with pytest.raises(ValueError, match=r'needs a real spectrum for this function.*method="taylor"'):
        jfunmv.cos_sin(1.0, CYCLE, B, method="chebyshev")


@pytest.mark.exhaustive
def test_the_cap_stops_a_march_that_takes_more_steps_than_it_foresaw():
    t, cap = np.array([1.0, 300.0]), int(traced(300.0, CYCLE, B).stats.matvecs) // 2
    result = action(t, CYCLE, B, max_matvecs=cap, throw=False)
    assert list(map(str, result.status)) == ["ok", "max_matvecs"]
    assert_close(result.value[0], expm(CYCLE) @ B)
    with pytest.raises(jfunmv.FunmvError, match="raise max_matvecs to") as caught:
        action(t, CYCLE, B, max_matvecs=cap)
    remedy = int(re.search(r"raise max_matvecs to ([\d,]+)\.", str(caught.value))[1].replace(",", ""))
    assert_close(exp(t, CYCLE, B, max_matvecs=remedy), at_each(t, CYCLE, B))


@pytest.mark.exhaustive
def test_a_plan_bounds_the_products_and_is_blamed_where_it_does_not_fit():
    plan = jfunmv.make_plan(CYCLE, "exp", method="chebyshev")
    run = eqx.filter_jit(functools.partial(jfunmv.funmv, option="exp", throw=False))
    for t in np.array([1e-3, 1, 100]):
        result = run(t, CYCLE, B, plan=plan)
        assert_close(result.value, expm(t * CYCLE) @ B)
        assert result.stats.matvecs <= plan.cost(t)
    assert_close(run(np.float64(10), 3 * CYCLE.T, B, plan=plan).value, expm(30 * CYCLE.T) @ B)
    assert run(np.float64(10), 1e4 * CYCLE, B, plan=plan).status == "plan_mismatch"
    heat = jfunmv.heat(
        2.0, jfunmv.as_operator(-CYCLE - CYCLE.T), 0 * B, force=jfunmv.Load(B, np.ones(2), 1.0), plan=plan
    )
    assert_close(heat, phi_by_augmenting(2, CYCLE + CYCLE.T, [0 * B, B]))
