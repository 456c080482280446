"""A small A at any stiffness: the eigen kernel for every function, and decay chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jfunmv
from jfunmv import Load, Rayleigh, as_operator, funm_multiply
from modal import modal_response
from problems import tridiagonal
from reference import N, assert_close, expm, frechet, mostly_slow, normal, slow
from stiff_problems import YEAR, bateman, chain, tower, uranium_rates

Q, (b, g), E = np.linalg.qr(normal(0, N, N))[0], normal(1, 2, N), normal(2, N, N)


def shaken(scale, hermitian=True, samples=200):
    K, M, alpha, beta, f, signal, dt, top = tower(samples=samples)
    A, load = as_operator(scale * K, hermitian=hermitian, mass=M), Load(np.linalg.solve(M, f), signal, dt)
    return jfunmv.wave(
        dt * np.arange(samples), A, 0, 0, force=load, damping=Rayleigh(alpha, beta), observe=np.array(top)
    )[0]


def shaken_by_scipy(scale):
    K, M, alpha, beta, f, signal, dt, top = tower(samples=200)
    return modal_response(
        scale * K, M, dt * np.arange(200), [0 * f] * 2, np.linalg.solve(M, f), signal, dt, (alpha, beta)
    )[0, :, top]


@pytest.mark.parametrize("mode", [slow(jax.jacfwd), jax.jacrev])
def test_an_earthquake_on_a_tower_and_its_derivative(mode):
    def energy(scale):
        return jnp.sum((y := shaken(scale)) ** 2), y

    slope, y = jax.jit(mode(energy, has_aux=True))(1.0)
    assert_close(y, shaken_by_scipy(1.0), 1e-7)
    below, above = (np.sum(shaken_by_scipy(1 + h) ** 2) for h in (-1e-4, 1e-4))
    assert_close(slope, (above - below) / 2e-4, 1e-4)


@pytest.mark.exhaustive
def test_a_hessian_that_is_too_stiff_for_products_is_refused_and_its_remedy_works():
    def curvature(hermitian):
        return jax.jit(jax.hessian(lambda scale: jnp.sum(shaken(scale, hermitian, 1560) ** 2)))(1.0)

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"max_matvecs.*hermitian=False"):
        jax.block_until_ready(curvature(True))
    slope = jax.jit(jax.grad(lambda scale: jnp.sum(shaken(scale, True, 1560) ** 2)))
    assert_close(curvature(False), (slope(1 + 1e-4) - slope(1 - 1e-4)) / 2e-4, 1e-3)


@pytest.mark.parametrize("stiffness", [1.0, 1e18])
def test_heat_settles_at_any_stiffness(stiffness):
    K, t = stiffness * tridiagonal(N, -1.0, 2.0).toarray(), 1e3
    assert not jfunmv.heat(t, K + 9 * np.eye(N), b).any()
    assert_close(jfunmv.heat(t, K, b, g), np.linalg.solve(K, g))
    assert_close(jfunmv.heat(t, K, b, Load(g, [0, 2.0], 0.5)), np.linalg.solve(K, 2 * g))


ROUGH = {"step": lambda x: 1.0 * (x > 1.5), "kink": lambda x: abs(x - 1.5), "root": lambda x: x**0.5}


@pytest.mark.parametrize("dtype", [float, slow(np.float32)])
def test_f_need_only_be_finite_on_the_eigenvalues(dtype):
    values = np.array([0, 0, 0, 1, 2, 4.0])
    for seed in range(8):  # the zeros come out with either sign
        Q = np.linalg.qr(normal(seed, N, N))[0]
        A = as_operator((Q * values @ Q.T).astype(dtype), hermitian=True)
        computed = funm_multiply(lambda x: jnp.stack([f(x) for f in ROUGH.values()]).astype(dtype), A, b.astype(dtype))
        assert_close(computed, [Q @ (f(values) * (b @ Q)) for f in ROUGH.values()], 100 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
def test_an_f_that_is_not_finite_there_is_refused():
    def run(f, values, **declared):
        return jax.jit(
            lambda: funm_multiply(f, as_operator(Q * values @ Q.T, **declared), b, throw=False, report=True)
        )().status

    assert run(jnp.sqrt, np.arange(6.0) - 1e-9) == run(jnp.log, np.arange(6.0)) == "not_finite"
    assert run(jnp.exp, 200 * np.arange(6.0)) == "overflow"
    assert run(jnp.exp, np.arange(6.0), spectrum=(0, 4)) == "spectrum_too_narrow"
    # An eager call goes on to Chebyshev's kernel, whose nodes miss the 0/0.
    computed = funm_multiply(lambda x: jnp.sin(x) / x, Q * np.arange(6.0) @ Q.T, b)
    assert_close(computed, Q @ (np.sinc(np.arange(6.0) / np.pi) * (b @ Q)))


@pytest.mark.parametrize("mode", [jax.jacrev, slow(jax.jacfwd)])
def test_the_derivative_of_a_users_f_at_every_gap(mode):
    """The step lies between the last two eigenvalues, so their difference is a quotient however close they are."""

    def f(x):
        return jnp.exp(-3 * x) + (x > 5)

    derivative = jax.jit(mode(lambda A: g @ funm_multiply(f, as_operator(A, hermitian=True), b)))
    for gap in [0, *np.logspace(-15, -0.5, 30)]:
        values = np.array([0, gap, 1, 1 + gap, 4.999, 5.001])
        A, is_above = Q * values @ Q.T, 1.0 * (values > 5)
        of_step = (is_above[:, None] - is_above) / np.where(is_above[:, None] == is_above, 1, values[:, None] - values)
        expected = frechet("exp", -3.0, A, E)[0] + Q @ (of_step * (Q.T @ E @ Q)) @ Q.T
        assert_close(np.vdot(derivative(A), E), g @ expected @ b, 1e-10)


@pytest.mark.exhaustive
def test_a_derivative_that_does_not_exist_is_refused():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="not_smooth"):
        jax.block_until_ready(
            jax.jit(jax.grad(lambda c: funm_multiply(jnp.sqrt, as_operator(np.diag([0.0, 1])).shift(c), b[:2]).sum()))(
                0.0
            )
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", mostly_slow(["A first", "f first"]))
def test_a_mixed_derivative_where_f_is_zero(order):
    A = Q * np.array([0, 0, 1, 2, 3, 9.0]) @ Q.T

    def loss(s, height):
        return g @ funm_multiply(lambda x: height * jnp.exp(-x), as_operator(A + s * E, hermitian=True), b)

    first, second = (0, 1) if order == "A first" else (1, 0)
    assert_close(
        jax.jit(jax.jacfwd(jax.grad(loss, first), second))(0.0, 0.0), g @ frechet("exp", -1.0, A, E)[0] @ b, 1e-10
    )


@pytest.mark.exhaustive
def test_a_midsize_model_takes_its_modes_only_where_it_is_stiff():
    K, load = tridiagonal(300, -1.0, 2.0), Load(normal(0, 300), [0, 1.0, 0], 0.5)
    for t, method in [(3.0, "chebyshev"), (3e4, "dense")]:
        result = jfunmv.wave(t, K, 0, 0, force=load, report=True)
        assert result.stats.method == method
        expected = modal_response(K, np.eye(300), [t], [np.zeros(300)] * 2, load.vector, load.signal, 0.5, (0, 0))
        assert_close(result.value, expected[:, 0], 1e-8)


@pytest.mark.parametrize("form", ["stable end", "shuffled and leaking"])
def test_every_member_of_the_uranium_series_keeps_its_digits(form):
    rates, times = uranium_rates(), np.geomspace(1, 1e10 * YEAR, 7)
    members = np.arange(15) if form == "stable end" else np.random.default_rng(0).permutation(14)

    @jax.jit
    @jax.value_and_grad
    def logarithms(rates, weights):
        amounts = jfunmv.exp(times, chain(rates)[members][:, members], 1.0 * (members == 0))
        return jnp.sum(weights * jnp.log(amounts))

    exact, slopes = (np.array(part)[:, members] for part in zip(*(bateman(rates, t) for t in times), strict=True))
    for place in np.ndindex(exact.shape):
        weights = np.zeros(exact.shape)
        weights[place] = 1
        value, gradient = logarithms(rates, weights)
        assert abs(value - np.log(exact[place])) < 1e-10
        assert abs(gradient * rates - slopes[place] / exact[place]).max() < 1e-10


def test_a_chain_with_a_leaking_cycle_is_still_refused():
    A = np.array([[-1e6, 1e-9], [1e6, -2e-9]])
    assert jfunmv.funmv(1e12, A, np.ones(2), "exp", throw=False).status == "max_matvecs"
    assert_close(jfunmv.exp(1e9, np.tril(A), np.ones(2)), [0, 2 * np.exp(-2)])


@pytest.mark.exhaustive
@pytest.mark.parametrize("times", [0.1, [0, 1e-2, 1.0, 300.0]])
def test_the_far_end_of_a_long_chain_at_a_short_time(times):
    computed = jfunmv.exp(times, np.eye(60, k=-1) - np.eye(60), np.eye(60)[0])
    np.testing.assert_allclose(computed, scipy.stats.poisson.pmf(np.arange(60), np.array(times)[..., None]), 1e-11)


@pytest.mark.exhaustive
def test_a_source_feeds_the_uranium_series_as_a_very_slow_parent_would():
    rates, times, first = uranium_rates(), np.geomspace(1, 1e10 * YEAR, 5), np.eye(15)[0]
    expected = [bateman(rates, t)[0] + 1e40 * bateman(np.r_[1e-50, rates], t)[0][1:] for t in times]
    np.testing.assert_allclose(jfunmv.heat(times, -chain(rates), first, 1e-10 * first), expected, 1e-11)


@pytest.mark.exhaustive
def test_heat_keeps_a_slow_mode_beside_a_very_stiff_one():
    soft = tridiagonal(3, -1.0, 2.0).toarray()
    K = scipy.linalg.block_diag(soft, 1e20 * soft)
    assert_close(jfunmv.heat(30.0, K, b), np.r_[expm(-30 * soft) @ b[:3], 0, 0, 0])


@pytest.mark.exhaustive
def test_a_stiff_entry_does_not_excuse_a_soft_part_that_is_not_symmetric():
    soft, load = np.array([[1.0, 1], [0, 2]]), Load(np.ones(3), [1.0], 1.0)
    op = as_operator(scipy.linalg.block_diag(soft, 1e16))
    assert op.hermitian
    assert jax.jit(lambda op: jfunmv.heat(1.0, op, 0, load, throw=False, report=True))(op).status == "not_hermitian"
