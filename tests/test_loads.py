"""Loads and Rayleigh damping in `wave`, `heat` and `integrate`."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse
import skfem
from jax.test_util import check_grads

import jfunmv
from jfunmv import Load, Rayleigh, as_operator, heat, integrate, wave
from jfunmv._functions.oscillator import responses
from modal import disc, modal_response, ricker
from problems import tridiagonal
from reference import METHODS, N, as_if_large, assert_close, expm, large_and_slowly_small, mostly_slow, normal, slow

K, M = 50 * tridiagonal(N, -1.0, 2.0).toarray(), tridiagonal(N, 1.0, 4.0).toarray() / 6
FREE = K - np.diag(K.sum(axis=1))
(y0, v0, f), SIGNAL, DT = normal(0, 3, N), normal(1, 12), 0.1
TIMES = np.array([-0.05, 0, 0.03, 0.3, 0.77, 1.1, 1.9, 4.0])  # before, at and between the samples, and after their end


def operator(K=K, M=M):
    return as_operator(K, hermitian=True, mass=M)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_the_oscillators_responses_are_accurate_in_every_regime(dtype):
    sizes = [0, 1e-9, 0.3, 0.99, 1.01, 1.2, 3, 20]
    cases = [
        (p, q) for p in [*sizes, 1e4, -0.5, -3] for q in [*sizes, -0.5, -1.01, -30, p * p, p * p + 0.3, p * p - 0.3]
    ]
    p, q = (np.array(cases) * (np.exp([0.7j, 1.4j]) if dtype == np.complex128 else 1)).astype(dtype).T
    computed = np.transpose(jax.jit(responses)(p, q))
    for ours, p_, q_ in zip(computed, p.tolist(), q.tolist(), strict=True):
        with mpmath.workdps(40):
            E = mpmath.expm(mpmath.matrix([[0, 1, 0, 0], [-q_, -2 * p_, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]))
            exact = np.array([(E[0, 0] + E[1, 1]) / 2, E[0, 1], E[0, 2], E[0, 3]], complex)
        np.testing.assert_allclose(ours, exact, 40 * np.finfo(dtype).eps, 4 * np.finfo(dtype).eps * abs(exact[2]))


def critical_for(K, mode):
    return 2 * np.sqrt(np.sort(np.linalg.eigvals(np.linalg.solve(M, K)).real)[mode])


@pytest.mark.parametrize("stiffness", [K, FREE, 0 * K, K - 20 * M], ids=["fixed", "free", "no springs", "unstable"])
@pytest.mark.parametrize(
    "damping",
    [(0.0, 0.0), (0.1, 1e-3), (critical_for(K, 2), 0.0), (0.0, 4 / critical_for(K, 3)), (30.0, 0.5), (-0.5, 0.0)],
)
@as_if_large
@large_and_slowly_small
def test_a_driven_wave_is_the_modal_sum(stiffness, damping):
    computed = wave(TIMES, operator(stiffness), y0, v0, force=Load(f, SIGNAL, DT), damping=Rayleigh(*damping))
    expected = modal_response(stiffness, M, TIMES, [y0, v0], f, SIGNAL, DT, damping)
    for ours, exact in zip(np.swapaxes(computed, 0, 1), expected.swapaxes(0, 1), strict=True):
        assert_close(ours, exact, 1e-10)


def against_modes(K, M, load, period):
    """The damping leaves the lowest modes under it, one at it, and the highest over it."""
    op, dt, signal = as_operator(K, mass=M), period / 40, np.r_[ricker(30, 0.04), 0.3]
    times, force, start = period * np.array([0.01, 0.25, 0.4031, 0.75, 2.2]), op.solve_mass(load), normal(0, len(load))
    frequency = np.sqrt(scipy.linalg.eigvalsh(K.toarray(), M.toarray())[len(load) // 2])
    start *= np.abs(force).max() * period**2 / 100
    for damping in ((0.1 / period, 1e-5 * period), (frequency / 1e3, 1.999 / frequency)):
        computed = wave(times, op, start, 0, force=Load(force, signal, dt), damping=Rayleigh(*damping))
        expected = modal_response(
            K, M, times, [start, 0 * start], np.linalg.solve(M.toarray(), load), signal, dt, damping
        )
        for ours, exact in zip(computed, expected, strict=True):
            assert_close(ours, exact, 1e-9)
    computed = heat(times / 10, op, 0, Load(force, signal, dt / 10))
    assert_close(computed, modal_response(K, M, times / 10, [0 * start], np.asarray(force), signal, dt / 10)[0], 1e-9)


@as_if_large
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("refinements", "element", "is_fixed"), [(4, skfem.ElementTriP1, True), (3, skfem.ElementTriP2, False)]
)
def test_triangles(refinements, element, is_fixed):
    against_modes(*disc(refinements, element, is_fixed=is_fixed), period=2.6)


def test_a_real_structure(real_matrix):
    K, M = real_matrix("lund_a"), real_matrix("lund_b")
    against_modes(K, M, M @ normal(1, 147), period=1 / 2.3)


@pytest.mark.exhaustive
@as_if_large
def test_a_record_longer_than_one_table_of_coefficients():
    times, signal = np.linspace(0, 200, 11), normal(2, 3000)
    result = wave(times, operator(), 0, 0, force=Load(f, signal, 0.05), damping=Rayleigh(0, 1e-5), report=True)
    assert result.stats.degree[0] > 2048
    assert_close(result.value, modal_response(K, M, times, [0 * f, 0 * f], f, signal, 0.05, (0, 1e-5)), 1e-10)

    def loss(scale):
        return wave(times, operator(), 0, 0, force=Load(f, scale * signal, 0.05), damping=Rayleigh(0, 1e-5))[1].sum()

    assert_close(jax.grad(loss)(0.0), result.value[1].sum(), 1e-10)


@pytest.mark.exhaustive
@as_if_large
@large_and_slowly_small
def test_several_loads_on_several_columns_through_sensors():
    Y, sensors = normal(3, N, 2), np.array([4, 0])
    loads = [Load(f, SIGNAL, DT), Load(Y[::-1], [0, 1j], 0.25), Load(2.0, [1], 1)]
    computed = wave(TIMES, operator(), Y, 0, force=loads, damping=0.3, observe=sensors)
    for j in range(2):
        terms = [(Y[:, j], f, SIGNAL, DT), (0 * f, Y[::-1, j], [0, 1j], 0.25), (0 * f, np.full(N, 2.0), [1], 1)]
        expected = sum(modal_response(K, M, TIMES, [y, 0 * f], *load, (0.3, 0)) for y, *load in terms)
        assert_close(np.array(computed)[..., j], expected[..., sensors], 1e-11)


@pytest.mark.exhaustive
def test_damping_at_a_complex_time_with_a_constant_force_on_a_pytree():
    A = as_operator(lambda y: {"y": jnp.asarray(K) @ y["y"]}, hermitian=True)
    y, v = wave(0.8 + 0.3j, A, {"y": y0}, {"y": v0}, force={"y": f}, damping=Rayleigh(0.2, 0.01))
    assert_close([y["y"], v["y"]], modal_response(K, np.eye(N), [0.8 + 0.3j], [y0, v0], f, [1], 1, (0.2, 0.01))[:, 0])


@pytest.mark.exhaustive
@as_if_large
def test_a_state_of_zeros_takes_no_products_even_when_traced():
    def products(*states):
        force, damping = Load(f, SIGNAL, DT), Rayleigh(0.1, 1e-3)
        return wave(TIMES, operator(), *states, force=force, damping=damping, report=True).stats.matvecs[0]

    assert 2.5 * jax.jit(products)(0 * y0, 0 * v0) < products(y0, v0)


def loss_of_everything(K, M, alpha, beta, signal, vector, t):
    load = Load(vector, signal, DT)
    y, v = wave(
        t, operator(K + K.T, M + M.T), 0, 0, force=load, damping=Rayleigh(alpha, beta), observe=np.array([1, 2])
    )
    return jnp.sum(y * v)


@pytest.mark.exhaustive
@as_if_large
@large_and_slowly_small
def test_check_grads_to_second_order():
    point = K[:3, :3] / 20, M[:3, :3] / 2, 0.3, 0.05, SIGNAL[:5], f[:3], np.array([0.17, 0.9])
    check_grads(jax.jit(loss_of_everything), point, 2, eps=1e-5)


@pytest.mark.exhaustive
@as_if_large
@large_and_slowly_small
def test_the_gradient_of_unlike_lanes_from_a_silent_signal_in_float32():
    """The response is linear in the signal, so the gradient at 0 holds the responses to its unit samples."""
    times, alphas, K32, M32, f32 = (np.float32(x) for x in ([0.0, 0.35, 3.0], [0.0, 9.0, 0.1], K, M, f))

    def loss(signal, scale):
        def lane(t, alpha):
            force = Load(f32, signal, np.float32(DT))
            return wave(t, operator(scale * K32, M32), 0, 0, force=force, damping=alpha)[0] @ f32

        return jax.vmap(lane)(times, alphas).sum()

    in_signal, in_scale = jax.jit(jax.grad(loss, (0, 1)))(np.zeros(6, np.float32), np.float32(1))
    expected = [
        sum(
            modal_response(K, M, [t], [0 * f] * 2, f, unit, DT, (a, 0))[0, 0] @ f
            for t, a in zip(times, alphas, strict=True)
        )
        for unit in np.eye(6)
    ]
    assert in_signal.dtype == np.float32
    assert_close(in_signal, expected, 3e-5)
    assert in_scale == 0


@pytest.mark.exhaustive
def test_at_a_sample_derivatives_in_t_are_from_the_right():
    def y(t):
        return heat(t, [[0.0]], 0, Load([1.0], SIGNAL, DT))[0]

    slope, curvature = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(y))))(np.linspace(0, 1.1, 12))
    assert_close([slope, curvature], [SIGNAL, np.diff(SIGNAL, append=SIGNAL[-1]) / DT], 1e-11)


@pytest.mark.parametrize("method", mostly_slow(METHODS, "chebyshev"))
def test_heat_with_a_constant_force(method):
    """The second matrix has decayed far below the smallest number, and the third is singular."""
    for A in [K / 10, K + 1e3 * np.eye(N), FREE, *([] if method == "chebyshev" else [np.eye(N, k=1), normal(5, N, N)])]:
        op = as_operator(A, hermitian=method == "chebyshev")
        expected = [(expm(t * np.block([[-A, f[:, None]], [np.zeros(N + 1)]])) @ [*y0, 1])[:N] for t in TIMES[1:]]
        for ours, exact in zip(heat(TIMES[1:], op, y0, f, method=method), expected, strict=True):
            assert_close(ours, exact, 1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "taylor", "chebyshev"])
def test_the_gradient_of_heat_with_a_plan_for_exp(method):
    plan, w = jfunmv.make_plan(-K / 40, "exp", method=method), normal(4, N)

    def ours(t, A, y0, f):
        return w @ heat(t, as_operator(A, hermitian=True), y0, f, plan=plan)

    def exact(t, A, y0, f):
        return w @ jax.scipy.linalg.expm(t * jnp.block([[-A, f[:, None]], [jnp.zeros(N + 1)]]))[:N] @ jnp.append(y0, 1)

    for t in (0.0, -1.5):
        gradients = (jax.tree.leaves(jax.jit(jax.grad(g, range(4)))(t, -K / 40, y0, f)) for g in (ours, exact))
        assert_close(*(np.concatenate(list(map(np.ravel, parts))) for parts in gradients), 1e-11)


@pytest.mark.parametrize("stiffness", [K, slow(FREE), 1e4 * K])
@as_if_large
@large_and_slowly_small
def test_heat_with_a_load(stiffness):
    computed = heat(TIMES[1:], operator(stiffness), y0, Load(f, SIGNAL, DT))
    assert_close(computed, modal_response(stiffness, M, TIMES[1:], [y0], f, SIGNAL, DT)[0], 1e-11)


@pytest.mark.exhaustive
@as_if_large
def test_heat_from_rest_takes_the_products_of_exp():
    stiffness, mass, load = disc(4)
    op = as_operator(stiffness, mass=mass)
    plain = jfunmv.funmv(-0.5, op, load, "exp").stats
    for force in (load, Load(load, SIGNAL, DT)):
        stats = heat(0.5, op, 0 * load, force, report=True).stats
        assert stats.matvecs + stats.plan_matvecs <= 1.2 * (plain.matvecs + plain.plan_matvecs)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "chebyshev"])
def test_integrate_follows_rayleigh_damping_exactly_and_a_force_to_second_order(method):
    @jax.jit
    def run(h, strength):
        def g(t, y):
            return strength * t * f

        keywords = {"filter": "garcia-archilla", "damping": Rayleigh(0.3, 0.5), "method": method}
        return jnp.stack(integrate(operator(), g, y0, v0, h, 80, save_every=40, **keywords))

    assert_close(run(0.5, 0.0), modal_response(K, M, [0, 20, 40], [y0, v0], f, [0], 1, (0.3, 0.5)), 1e-11)
    exact = modal_response(K, M, [0.2], [y0, v0], f, [0, 1], 1, (0.3, 0.5))[:, 0]
    coarse, fine = (np.linalg.norm(run(0.2 / (40 * i), 1.0)[:, i] - exact) for i in (1, 2))
    assert 3.7 < coarse / fine < 4.3


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "chebyshev"])
def test_the_gradient_of_integrate_with_rayleigh_damping(method):
    def last(half, alpha, beta, h):
        keywords = {"filter": "hairer-lubich", "damping": Rayleigh(alpha, beta), "method": method}
        return integrate(operator(half + half.T, None), lambda t, y: -(y**3), y0, v0, h, 7, **keywords)[0][-1]

    check_grads(jax.jit(last), (K / 10, 0.0, 0.0, 0.1), 1, eps=1e-6)


@pytest.mark.exhaustive
@as_if_large
@large_and_slowly_small
def test_faults_in_traced_input_have_a_status():
    @jax.jit
    def status(t, signal, dt, alpha):
        force, damping = Load(f, signal, dt), Rayleigh(alpha, 0.0)
        return wave(t, operator(), 0, 0, force=force, damping=damping, throw=False, report=True).status

    t, spoilt = np.array([1.0, 1e9]), np.where(np.arange(12) == 3, np.nan, SIGNAL)
    for given, words in [
        ((t, SIGNAL, DT, 0.0), ["ok", "max_matvecs"]),
        ((t * [1, np.nan], SIGNAL, DT, 0.1), ["ok", "nonfinite_input"]),
        ((t, spoilt, DT, 0.1), ["nonfinite_input"] * 2),
        ((t, SIGNAL, 0.0, 0.1), ["dt_not_positive"] * 2),
        ((t * [1, 1e-7], SIGNAL, DT, -50.0), ["ok", "overflow"]),
    ]:
        assert list(map(str, status(*given))) == words


LOAD, SKEW = Load(f, SIGNAL, DT), np.tri(N)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: wave(1j, SKEW, y0, v0, damping=0.1), ValueError, "complex time.*hermitian=True"),
        (lambda: wave(1j, K, y0, v0, force=LOAD), TypeError, "t must be real"),
        (lambda: wave(1.0, K, y0, v0, damping=f), TypeError, "use integrate"),
        (lambda: wave(1.0, K, y0, v0, damping=Rayleigh(1j, 0)), TypeError, "alpha must be a real scalar"),
        (lambda: wave(1.0, K, y0, v0, force=[LOAD, f]), TypeError, "list of Loads"),
        (lambda: wave(1.0, K, y0, v0, force=Load(f, K, DT)), ValueError, "1-D array"),
        (lambda: wave(1.0, K, y0, v0, force=Load(f, SIGNAL, 0)), ValueError, "dt must be positive"),
        (lambda: wave(1.0, K, y0, v0, force=Load(SIGNAL, f, DT)), ValueError, "shaped as y0"),
        (lambda: wave(1.0, K, y0, np.zeros(3), force=LOAD), ValueError, "v0 must be"),
        (
            lambda: integrate(SKEW, lambda t, y: y, y0, v0, 0.1, 2, filter="deuflhard", damping=Rayleigh(1, 1)),
            ValueError,
            "hermitian=True.*damping=alpha",
        ),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.exhaustive
def test_a_damped_structure_settles_to_its_static_deflection_at_any_time():
    y, _ = wave(1e9, K, 0, 0, force=Load(f, SIGNAL, DT), damping=0.1, method="chebyshev")
    assert_close(y, np.linalg.solve(K, f) * SIGNAL[-1], 1e-10)
