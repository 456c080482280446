import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.special
from jax.experimental.sparse import BCOO

import jfunmv
import problems
from jfunmv._operators.blending import blend
from jfunmv.diffrax import LinearTerm, Magnus4, VaryingLinearTerm
from reference import assert_close, slow

pytestmark = pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax")

N = 12
TIMES = np.array([0.0, 1e-4, 0.013, 0.3, 0.31, 1.2, 2.0])
_ORDER = np.random.default_rng(1).permutation(N)
LEVELS = scipy.sparse.diags_array(np.arange(N) ** 2 / 8, format="csr")
HOPPING = problems.tridiagonal(N, 1.0, 0.3)[_ORDER][:, _ORDER]
START = np.random.default_rng(0).normal(size=N) / np.sqrt(N)
H0, H1 = (jfunmv.as_operator(H, hermitian=True) for H in (LEVELS, HOPPING))
RATES = np.eye(N, k=-1) - np.diag(np.arange(N) < N - 1)


def solve(term, y0, args=None, rtol=1e-7, span=(0.0, 2.0), solver=None, **keywords):
    keywords.setdefault("stepsize_controller", diffrax.PIDController(rtol, rtol))
    term = VaryingLinearTerm(term) if callable(term) else term
    return diffrax.diffeqsolve(term, solver or Magnus4(), *span, keywords.pop("dt0", None), y0, args, **keywords)


def in_steps(A, y0, h, args=None, **keywords):
    return solve(A, y0, args, dt0=h, stepsize_controller=diffrax.ConstantStepSize(), **keywords)


def by_scipy(A, y0, args, times=TIMES, span=(0, 2)):
    product = jax.jit(lambda t, y, args: (jfunmv.as_operator(A(t, args)) @ y.reshape(y0.shape)).ravel())
    return scipy.integrate.solve_ivp(
        product, span, y0.ravel(), "DOP853", times, args=(args,), rtol=1e-12, atol=1e-13
    ).y.T


def pulse(t, c):
    return c * jnp.sin(2 * t) + 0.5


def schrodinger(t, c):
    return -1j * (H0 + pulse(t, c) * H1)


def _ring(values):
    return jfunmv.diagonal(values, to_modes=jnp.fft.fft, from_modes=jnp.fft.ifft)


# Each has A(t, c), the shape of the state, and the method.
FORMS = {
    "eigen": (schrodinger, N, "auto"),
    "chebyshev": (schrodinger, N, "chebyshev"),
    "taylor": (schrodinger, N, "taylor"),
    "arrays": (lambda t, c: -1j * (LEVELS.toarray() + pulse(t, c) * HOPPING.toarray()), N, "auto"),
    "terms apart": (lambda t, c: -1j * H0 - 1j * pulse(t, c) * H1, N, "chebyshev"),
    "turning phase": (lambda t, c: jnp.exp(1j * c * t) * (H0 / 9 + t * H1 / 4), N, "auto"),
    "decaying phase": (lambda t, c: (-0.2 - 1j) * (H0 + pulse(t, c) * H1), N, "chebyshev"),
    "values": (lambda t, c: -1j * H1.with_values(H1.values * jnp.cos(c * t * sum(H1.indices) / 9)), N, "chebyshev"),
    "bcoo": (lambda t, c: pulse(t, c) * BCOO.from_scipy_sparse(HOPPING) - BCOO.from_scipy_sparse(LEVELS), N, "taylor"),
    "closure": (lambda t, c: lambda y: pulse(t, c) * jnp.roll(y, 1) - np.arange(N) * y, N, "chebyshev"),
    "markov": (lambda t, c: 9 * RATES + 3 * pulse(t, c) ** 2 * RATES[::-1, ::-1], N, "auto"),
    "diagonal": (lambda t, c: -1j * (jfunmv.diagonal(np.arange(N) / 2) * pulse(t, c)).shift(t), N, "auto"),
    "transforms": (lambda t, c: -1j * _ring(pulse(t, c) * np.arange(N)), N, "auto"),
    "kronsum": (
        lambda t, c: -jfunmv.kronsum(LEVELS[:3, :3] * 9, pulse(t, c) * jfunmv.as_operator(HOPPING[:4, :4])),
        (3, 4),
        "auto",
    ),
    "mass": (lambda t, c: -1j * jfunmv.as_operator(H0 + pulse(t, c) * H1, mass=np.linspace(1, 2, N)), N, "auto"),
    "varying mass": (lambda t, c: -jfunmv.as_operator(H0 + H1, mass=2 + pulse(t, c) * np.linspace(0, 1, N)), N, "auto"),
}


@pytest.mark.parametrize("form", ["eigen", *map(slow, list(FORMS)[1:])])
def test_values_between_steps_and_gradients(form):
    A, shape, method = FORMS[form]
    y0, weights = START.reshape(shape), np.random.default_rng(2).normal(size=(len(TIMES), N))
    y0 = y0.astype(jax.eval_shape(lambda y: jfunmv.as_operator(A(0.0, 1.0)) @ y, y0).dtype)

    def loss(c):
        ys = solve(A, y0, c, solver=Magnus4(method=method), saveat=diffrax.SaveAt(ts=TIMES)).ys.reshape(weights.shape)
        return (weights * ys).real.sum(), ys

    gradient, ys = jax.jit(jax.grad(loss, has_aux=True))(1.0)
    after, before = (by_scipy(A, y0, c) for c in (1 + 1e-5, 1 - 1e-5))
    assert_close(ys, (after + before) / 2, 30e-7)
    assert_close(gradient, (weights * (after - before)).real.sum() / 2e-5, 1e-4)


@pytest.mark.parametrize("method", ["auto", slow("chebyshev")])
def test_the_order_is_4_and_the_norm_stays(method):
    y0, solver = START + 0j, Magnus4(method=method)
    run = jax.jit(lambda c, h: in_steps(schrodinger, y0, h, c, saveat=diffrax.SaveAt(ts=TIMES), solver=solver).ys)
    exact = by_scipy(schrodinger, y0, 1.0)
    orders = -np.diff(np.log2([np.abs(run(1.0, 2.0**-k) - exact).max() for k in range(4, 8)]))
    assert 3.9 < orders.min() <= orders.max() < 4.2
    np.testing.assert_allclose(np.linalg.norm(run(30.0, 0.25), axis=1), np.linalg.norm(y0), 1e-13)
    constant = -1j * (LEVELS + HOPPING / 2).toarray()
    assert_close(run(0.0, 2.0), [scipy.linalg.expm(t * constant) @ y0 for t in TIMES], 1e-13)


def test_the_error_follows_rtol_where_a_commutes_with_itself():
    """Commutators show nothing here. The bump is symmetric about the first step, and the jump is not announced."""

    def A(t, kind):
        return jfunmv.diagonal(1j * jnp.array([jnp.cos(9 * t), jnp.exp(-9 * (t - 1) ** 2), t > 1.93])[kind, None])

    run = jax.jit(lambda kind, rtol: solve(A, np.ones(1, complex), kind, rtol, dt0=2.0).ys[0, 0])
    for kind, integral in enumerate([np.sin(18) / 9, np.sqrt(np.pi) * scipy.special.erf(3) / 3, 0.07]):
        for rtol in (1e-3, 1e-6, 1e-9):
            assert abs(run(kind, rtol) - np.exp(1j * integral)) < 30 * rtol


@pytest.mark.parametrize("forward", [False, slow(True)])
def test_the_steps_resolve_the_gradient_in_a_pulse_that_is_zero(forward):
    gap, flip = (jfunmv.as_operator(H, hermitian=True) for H in (np.diag([0.0, 3.0]), 1 - np.eye(2)))
    adjoint = diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint()

    def excited(height):
        start, span = np.array([1, 0j]), (0.0, 10.0)
        solution = solve(
            lambda t, c: -1j * (gap + c * jnp.sin(2 * t) * flip), start, height, span=span, adjoint=adjoint
        )
        return solution.ys[0, 1].real, solution.stats["num_steps"]

    first_order = scipy.integrate.quad(lambda t: np.sin(3 * (t - 10)) * np.sin(2 * t), 0, 10)[0]
    slope, steps = (jax.jacfwd if forward else jax.grad)(excited, has_aux=True)(0.0)
    assert_close(slope, first_order, 1e-5)
    assert excited(0.0)[1] < 10 < steps  # a value alone does not pay for that


@pytest.mark.exhaustive
def test_a_stiff_chain_is_followed_too():
    def A(t, _):
        return 1e3 * jnp.array([[-1.0, 1 + t], [1.0, -1 - t]])

    exact = by_scipy(A, np.array([1.0, 0.0]), None)
    for rtol in (1e-3, 1e-6):
        assert_close(solve(A, np.array([1.0, 0.0]), None, rtol, saveat=diffrax.SaveAt(ts=TIMES)).ys, exact, 30 * rtol)


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["eigen", "chebyshev", "arrays"])
@pytest.mark.parametrize(("x64", "forward"), [(True, False), (False, False), (True, True)])
def test_derivatives_of_unlike_lanes(form, x64, forward):
    """They differ in their pulse, their end and its side of 0. One does not move, and one starts from 0."""
    A, _, method = FORMS[form]
    lanes = np.array([[1, 1, 1], [6, 0.4, 1], [1, -0.5, 1], [1, 0, 1], [1, 0.6, 0]], float)
    adjoint = diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint()

    def loss(c, solver, rtol):
        def lane(strength, end, scale):
            keywords = {"saveat": diffrax.SaveAt(ts=c * end * TIMES), "adjoint": adjoint}
            return solve(A, scale * START + 0j, c * strength, rtol, (0.0, 2 * c * end), solver, **keywords).ys

        return jnp.sum(jax.vmap(lane)(*lanes.T).real ** 3)

    derivative = jax.jacfwd if forward else jax.grad
    expected = derivative(loss)(1.0, diffrax.Tsit5(), 1e-12)
    with jax.enable_x64(x64):
        computed = derivative(loss)(1.0, Magnus4(method=method), 1e-9 if x64 else 1e-5)
    np.testing.assert_allclose(computed, expected, 1e-5 if x64 else 1e-2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["eigen", "closure"])
def test_events_and_a_saved_dense_output(form):
    (A, _, method), y0 = FORMS[form], START + 0j
    early, later = by_scipy(A, y0, 1.0, [0.03, 0.05])
    event = diffrax.Event(lambda t, y, args, **_: (y - later)[5].real, optimistix.Newton(1e-10, 1e-10))
    saveat, solver = diffrax.SaveAt(t1=True, dense=True), Magnus4(method=method)
    solution = solve(A, y0, 1.0, 1e-9, solver=solver, event=event, saveat=saveat, max_steps=64)
    assert solution.result == diffrax.RESULTS.event_occurred
    assert abs(solution.ts[0] - 0.05) < 1e-7
    assert_close(solution.evaluate(0.03), early, 1e-8)
    assert_close(solution.derivative(0.03), jfunmv.as_operator(A(0.03, 1.0)) @ early, 1e-6)


@pytest.mark.exhaustive
def test_a_pytree_backwards_with_several_terms_and_a_meter():
    constant = LinearTerm(lambda y: {"u": y["v"].sum(), "v": -3 * y["u"] + y["v"]})
    terms = diffrax.MultiTerm(constant, VaryingLinearTerm(lambda t, _: lambda y: {"u": t * y["u"], "v": -y["v"][::-1]}))
    y0, keywords = {"u": jnp.array(1.0), "v": jnp.array([0.5, 1])}, {"saveat": diffrax.SaveAt(ts=2 - TIMES)}
    ours = solve(terms, y0, None, 1e-8, (2, 0), progress_meter=diffrax.TqdmProgressMeter(), **keywords).ys
    peer = solve(terms, y0, None, 1e-12, (2, 0), diffrax.Tsit5(), **keywords).ys
    assert_close(np.c_[ours["u"], ours["v"]], np.c_[peer["u"], peer["v"]], 3e-7)


@pytest.mark.exhaustive
def test_a_step_that_fails_is_shortened_or_ends_the_solve():
    solver, y0 = Magnus4(method="chebyshev", max_matvecs=20), START + 0j

    def loss(c):
        solution = solve(lambda t, _: -1j * (c * H0), y0, solver=solver, dt0=2.0)
        return solution.ys.real.sum(), solution.stats["num_rejected_steps"]

    (gradient, rejected), angles = jax.grad(loss, has_aux=True)(1.0), 2 * LEVELS.diagonal()
    assert_close(gradient, -angles * np.sin(angles) @ START, 1e-11)
    assert rejected > 0
    assert in_steps(schrodinger, y0, 2.0, 1.0, solver=solver, throw=False).result == diffrax.RESULTS.nonfinite
    assert solve(lambda t, _: jnp.tanh, START, throw=False).result == diffrax.RESULTS.nonfinite
    with pytest.raises(Exception, match="not_linear"):
        solve(lambda t, _: jnp.tanh, START, solver=Magnus4(throw=True)).ys.block_until_ready()


@pytest.mark.parametrize("form", ["eigen", "terms apart", "values", "arrays", "mass"])
def test_a_blend_costs_no_more_than_one_sample(form):
    A = FORMS[form][0]

    def reads(op):
        binding = op._bind(START + 0j)[0]
        return binding.core.numbers_read, binding.has_real_spectrum

    def check(t, weights):
        samples = [jfunmv.as_operator(A(t + step, 1.0)) for step in (0, 0.1, 0.2)]
        assert reads(blend(samples, weights)) == reads(samples[0])

    jax.eval_shape(check, 0.3, np.ones(3))


def test_wrong_input_gets_an_error_that_shows_what_is_right():
    plain, varying = diffrax.ODETerm(lambda t, y, _: y), VaryingLinearTerm(schrodinger)
    for terms in (plain, diffrax.MultiTerm(varying, plain), (varying,)):
        with pytest.raises((TypeError, ValueError), match=r"VaryingLinearTerm\(lambda t, args: A\)"):
            solve(terms, START + 0j, 1.0)
    with pytest.raises(TypeError, match=r"Pass y0 \+ 0j"):
        solve(varying, START, 1.0)
    with pytest.raises(TypeError, match="does not take y"):
        solve(lambda t, y, args: y, START)
    with pytest.raises(TypeError, match=r"LinearTerm\(A\)"):
        VaryingLinearTerm(H0)


def test_jfunmv_does_without_diffrax():
    code = "import sys; sys.modules['diffrax'] = None; import jfunmv; print('imported'); import jfunmv.diffrax"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert run.stdout == "imported\n"
    assert "pip install diffrax" in run.stderr
