import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse

import jfunmv
import problems
from jfunmv.diffrax import ETDRK4, LinearTerm, VaryingLinearTerm
from reference import assert_close, slow

pytestmark = pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax")

N = 12
TIMES = np.array([0.0, 1e-4, 0.013, 0.3, 0.31, 0.77, 1.0])
STIFFNESS = 60 * problems.tridiagonal(N, -1.0, 2.0)
MASS = problems.tridiagonal(N, 1 / 6, 2 / 3)
DRIFT = scipy.sparse.diags_array([9.0, -9.0], offsets=[-1, 1], shape=(N, N))
START = np.random.default_rng(0).normal(size=N)


def solve(terms, y0, args=None, rtol=1e-7, span=(0.0, 1.0), solver=None, **keywords):
    keywords.setdefault("stepsize_controller", diffrax.PIDController(rtol, rtol))
    return diffrax.diffeqsolve(terms, solver or ETDRK4(), *span, keywords.pop("dt0", None), y0, args, **keywords)


def in_steps(terms, y0, h, args=None, **keywords):
    return solve(terms, y0, args, dt0=h, stepsize_controller=diffrax.ConstantStepSize(), **keywords)


def both(A, g):
    return diffrax.MultiTerm(LinearTerm(A), diffrax.ODETerm(g))


def reaction(t, y, strength):
    return strength * (jnp.cos(3 * t) - y**3 / 4)


def by_scipy(A, y0, strength=1.0, times=TIMES, span=(0, 1)):
    def slope(t, y):
        return A @ y + strength * (np.cos(3 * t) - y**3 / 4)

    return scipy.integrate.solve_ivp(slope, span, y0, "DOP853", times, rtol=1e-12, atol=1e-13, max_step=2e-3).y.T


def _ring(c):
    values = -c * 240 * np.sin(np.pi * np.arange(N // 2 + 1) / N) ** 2
    return jfunmv.diagonal(values, to_modes=jnp.fft.rfft, from_modes=jnp.fft.irfft)


def _irregular(c):
    order = np.random.default_rng(1).permutation(N)
    op = jfunmv.as_operator(-STIFFNESS[order][:, order], hermitian=True)
    # The change is not symmetric, so a transposed gradient would show.
    return op.with_values(op.values * jnp.where(op.indices[0] < op.indices[1], c, 1.0))


def _grid(c):
    return jfunmv.kronsum(c * jfunmv.as_operator(-STIFFNESS[:3, :3]), -STIFFNESS[:4, :4])


# Each has A as a function of a parameter near 1, the shape and dtype of the state, and the method.
FORMS = {
    "diagonal": (lambda c: jfunmv.diagonal(-c * np.geomspace(0.1, 300, N)), N, float, "auto"),
    "chebyshev": (_irregular, N, float, "chebyshev"),
    "transforms": (_ring, N, float, "auto"),
    "squaring": (lambda c: c * DRIFT.toarray() - STIFFNESS.toarray(), N, float, "auto"),
    "eigen": (lambda c: c * jfunmv.as_operator(-STIFFNESS, hermitian=True), N, float, "auto"),
    "seen": (lambda c: c * jfunmv.as_operator(-STIFFNESS), N, float, "auto"),
    "callable": (
        lambda c: jfunmv.as_operator(lambda y: 60 * c * (jnp.roll(y, 1) + jnp.roll(y, -1) - 2 * y), hermitian=True),
        N,
        float,
        "chebyshev",
    ),
    "mass": (lambda c: c * jfunmv.as_operator(-STIFFNESS, mass=MASS), N, float, "chebyshev"),
    "schrödinger": (lambda c: -0.1j * (c * jfunmv.as_operator(STIFFNESS)), N, complex, "chebyshev"),
    "kronsum": (_grid, (3, 4), float, "auto"),
    "segment": (lambda c: c * jfunmv.as_operator(DRIFT) - STIFFNESS, N, float, "chebyshev"),
    "taylor": (lambda c: c * jfunmv.as_operator(DRIFT) - STIFFNESS, N, float, "taylor"),
    "rational": (lambda c: c * jfunmv.as_operator(-STIFFNESS, mass=MASS), N, float, "rational"),
}


def _solution_of(form):
    """Return a function of the parameter, the reaction's strength and the start; and its value by SciPy."""
    build, shape, dtype, method = FORMS[form]
    y0 = START.reshape(shape).astype(dtype) / (1 + (dtype is complex))

    def ours(c, strength, y0, **keywords):
        saveat, solver = diffrax.SaveAt(ts=TIMES), ETDRK4(method=method)
        return solve(both(build(c), reaction), y0, strength, saveat=saveat, solver=solver, **keywords).ys

    def exact(c, strength, y0):
        return by_scipy(np.asarray(jfunmv.as_operator(build(c), like=y0).todense()), y0.ravel(), strength)

    return ours, exact, y0


@pytest.mark.parametrize("form", ["chebyshev", *(slow(form) for form in FORMS if form != "chebyshev")])
def test_values_between_steps_and_gradients(form):
    ours, exact, y0 = _solution_of(form)
    weights = np.random.default_rng(2).normal(size=(len(TIMES), N))

    def loss(solution, c, strength, scale):
        ys = solution(c, strength, scale * y0).reshape(weights.shape)
        return (weights * ys).real.sum(), ys

    gradient, ys = jax.jit(jax.grad(lambda x: loss(ours, *x), has_aux=True))(np.ones(3))
    assert np.abs(ys - exact(1.0, 1.0, y0)).max() < 30e-7
    differences = [(loss(exact, *1 + step)[0] - loss(exact, *1 - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_close(gradient, np.array(differences), 1e-4)


@pytest.mark.parametrize("form", ["diagonal", *map(slow, ["chebyshev", "eigen", "squaring"])])
def test_forward_mode_in_unlike_lanes(form):
    ours, exact, y0 = _solution_of(form)
    strengths = np.array([0.5, 1.0, 8.0])

    def lane(strength):
        return jax.jvp(lambda x: ours(x, x * strength, y0, adjoint=diffrax.ForwardMode()), (1.0,), (1.0,))

    for strength, ys, slopes in zip(strengths, *jax.jit(jax.vmap(lane))(strengths), strict=True):
        after, before = (exact(x, x * strength, y0) for x in (1 + 1e-5, 1 - 1e-5))
        assert_close(ys, (after + before) / 2, 3e-6)
        assert_close(slopes, (after - before) / 2e-5, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["diagonal", "chebyshev", "eigen", "squaring"])
@pytest.mark.parametrize("x64", [True, False])
def test_gradient_of_unlike_lanes(form, x64):
    """They differ in their strength, their end and its side of 0. One does not move, and one starts from 0."""
    build, _, _, method = FORMS[form]
    lanes = np.array([[1, 1, 1], [6, 0.4, 1], [1, -0.005, 1], [1, 0, 1], [1, 0.6, 0]], float)

    def loss(c, solver, rtol):
        def lane(strength, end, scale):
            saveat, terms = diffrax.SaveAt(ts=end * TIMES), both(build(c), reaction)
            return solve(terms, scale * START, c * strength, rtol, (0.0, end), solver, saveat=saveat).ys

        return jnp.sum(jax.vmap(lane)(*lanes.T) ** 2)

    expected = jax.value_and_grad(loss)(1.0, diffrax.Tsit5(), 1e-11)
    with jax.enable_x64(x64):
        computed = jax.value_and_grad(loss)(1.0, ETDRK4(method=method), 1e-8 if x64 else 1e-5)
    np.testing.assert_allclose(computed, expected, 1e-6 if x64 else 1e-3)


def test_the_order_is_4_however_stiff_the_problem_is():
    """That of Hochbruck and Ostermann, on which the classical schemes fall to order 2 or 3. u is x(1 − x)·eᵗ."""
    n = 200
    x = np.arange(1, n + 1) / (n + 1)
    values, vectors = np.linalg.eigh(problems.tridiagonal(n, 1.0, -2.0).toarray() * (n + 1) ** 2)

    def g(t, u, stiffness):
        exact = x * (1 - x) * jnp.exp(t)
        return 1 / (1 + u**2) + exact + 2 * stiffness * jnp.exp(t) - 1 / (1 + exact**2)

    @jax.jit
    def error(stiffness, h):
        A = jfunmv.diagonal(stiffness * values, to_modes=lambda u: vectors.T @ u, from_modes=lambda z: vectors @ z)
        ts = np.linspace(0, 1, 98)
        ys = in_steps(both(A, g), x * (1 - x), h, stiffness, saveat=diffrax.SaveAt(ts=ts)).ys
        return jnp.abs(ys - np.exp(ts)[:, None] * x * (1 - x)).max()

    for stiffness in (1e-6, 1.0):
        orders = -np.diff(np.log2([error(stiffness, 2.0**-k) for k in range(2, 6)]))
        assert 3.7 < orders.min() <= orders.max() < 4.6


@pytest.mark.parametrize("form", ["diagonal", *map(slow, ["chebyshev", "eigen", "squaring"])])
def test_one_step_is_exact_for_a_cubic_force(form):
    build, _, _, method = FORMS[form]
    A, coefficients = np.asarray(jfunmv.as_operator(build(1.0)).todense()), np.random.default_rng(3).normal(size=(N, 4))
    terms = both(build(1.0), lambda t, y, c: c @ jnp.array([1, t, t**2 / 2, t**3 / 6]))
    for c in (0 * coefficients, coefficients):
        solution = in_steps(terms, START, 1.0, c, saveat=diffrax.SaveAt(ts=TIMES), solver=ETDRK4(method=method))
        whole = np.block([[A, c], [np.zeros((4, N)), np.eye(4, k=-1)]])
        assert solution.stats["num_steps"] == 1
        assert_close(solution.ys, [(scipy.linalg.expm(t * whole) @ np.r_[START, 1, 0, 0, 0])[:N] for t in TIMES], 1e-12)


def test_the_error_follows_rtol_where_g_only_forces():
    """An estimate from the stages of the usual schemes is 0 here."""
    rates, ts = np.array([0.0, 1.0, 1e3, 1e7]), np.linspace(0, 5, 37)
    terms = both(jfunmv.diagonal(-rates), lambda t, y, _: np.hypot(rates, 10) * jnp.cos(10 * t))
    angles = np.arctan2(10, rates)
    exact = np.cos(10 * ts[:, None] - angles) + (1 - np.cos(angles)) * np.exp(-rates * ts[:, None])
    run = jax.jit(lambda rtol: solve(terms, np.ones(4), None, rtol, (0, 5), saveat=diffrax.SaveAt(ts=ts)).ys)
    for rtol in (1e-3, 1e-5, 1e-7):
        assert rtol / 1000 < np.abs(run(rtol) - exact).max() < 30 * rtol


@pytest.mark.parametrize("form", ["diagonal", *map(slow, ["chebyshev", "eigen", "rational"])])
def test_events_and_a_saved_dense_output(form):
    build, _, _, method = FORMS[form]
    A = np.asarray(jfunmv.as_operator(build(1.0)).todense())
    level = by_scipy(A, 0 * START, times=[0.004])[0].sum()
    event = diffrax.Event(lambda t, y, args, **_: y.sum() - level, optimistix.Newton(1e-10, 1e-10))
    saveat, solver = diffrax.SaveAt(t1=True, dense=True), ETDRK4(method=method)
    terms = both(build(1.0), reaction)
    solution = solve(terms, 0 * START, 1.0, 1e-9, solver=solver, event=event, saveat=saveat, max_steps=64)
    assert solution.result == diffrax.RESULTS.event_occurred
    assert abs(solution.ts[0] - 0.004) < 1e-8
    y = by_scipy(A, 0 * START, times=[0.003])[0]
    assert_close(solution.evaluate(0.003), y, 1e-6)
    assert_close(solution.derivative(0.003), A @ y + reaction(0.003, y, 1.0), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("meter", [diffrax.TextProgressMeter(), diffrax.TqdmProgressMeter()], ids=["text", "tqdm"])
def test_a_pytree_backwards_with_several_terms_and_a_meter(meter):
    def A(y):
        return {"u": 1j * y["v"].sum() + 5 * y["u"], "v": -3j * y["u"] + y["v"]}

    def g(t, y, _):
        return {"u": jnp.sin(t) * y["v"][0] ** 2 / 9, "v": 0.0}

    varying = VaryingLinearTerm(lambda t, _: lambda y: jax.tree.map(lambda x: t * x, y))
    terms = diffrax.MultiTerm(diffrax.ODETerm(g), diffrax.MultiTerm(varying, LinearTerm(A)))
    y0, keywords = {"u": jnp.array(1 + 0j), "v": jnp.array([0.5j, 1])}, {"saveat": diffrax.SaveAt(ts=1 - TIMES)}
    ours = solve(terms, y0, None, 1e-8, (1, 0), progress_meter=meter, **keywords).ys
    peer = solve(terms, y0, None, 1e-12, (1, 0), diffrax.Tsit5(), **keywords).ys
    assert_close(np.c_[ours["u"], ours["v"]], np.c_[peer["u"], peer["v"]], 3e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [diffrax.KenCarp4(), diffrax.Kvaerno5(), diffrax.HalfSolver(ETDRK4())], ids=type)
def test_other_solvers_take_the_terms(solver):
    terms = diffrax.MultiTerm(diffrax.ODETerm(reaction), LinearTerm(-STIFFNESS))
    assert_close(solve(terms, START, 1.0, 1e-8, solver=solver).ys, by_scipy(-STIFFNESS, START, times=[1]), 1e-5)


@pytest.mark.exhaustive
def test_columns_with_the_linear_term_alone():
    y0 = np.eye(N, 3)
    solution = solve(LinearTerm(-STIFFNESS), y0, saveat=diffrax.SaveAt(ts=TIMES), solver=ETDRK4(method="chebyshev"))
    assert solution.stats["num_steps"] <= 3
    assert_close(solution.ys, [scipy.linalg.expm(-t * STIFFNESS.toarray()) @ y0 for t in TIMES], 1e-12)


@pytest.mark.parametrize("form", ["diagonal", *map(slow, ["chebyshev", "eigen", "squaring"])])
def test_a_step_that_overflows_is_shortened_and_leaves_the_gradient_finite(form):
    build, _, _, method = FORMS[form]

    def loss(c, solver, dt0):
        solution = solve(both(build(c), lambda t, y, _: -c * y**7), 2 + START, None, 1e-8, solver=solver, dt0=dt0)
        return solution.ys.sum(), solution.stats["num_rejected_steps"]

    solver = ETDRK4(method=method)
    assert not np.isfinite(
        in_steps(both(build(1.0), lambda t, y, _: -(y**7)), 2 + START, 1.0, solver=solver, throw=False).ys
    ).any()
    gradient, rejected = jax.grad(loss, has_aux=True)(1.0, solver, 1.0)
    assert rejected > 1
    assert_close(gradient, jax.grad(loss, has_aux=True)(1.0, diffrax.Tsit5(), 1e-6)[0], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["chebyshev", "taylor"])
def test_the_cap_shortens_the_steps(method):
    solver, A = ETDRK4(method=method, max_matvecs=60), jfunmv.as_operator(-STIFFNESS)

    def loss(c):
        solution = solve(LinearTerm(c * A), START, solver=solver, dt0=1.0, saveat=diffrax.SaveAt(ts=TIMES))
        return solution.ys.sum(), solution.stats["num_rejected_steps"]

    gradient, rejected = jax.grad(loss, has_aux=True)(1.0)
    K = STIFFNESS.toarray()
    assert rejected > 0
    assert_close(gradient, sum(-t * K @ scipy.linalg.expm(-t * K) @ START for t in TIMES).sum(), 1e-9)
    assert in_steps(LinearTerm(A), START, 1.0, solver=solver, throw=False).result == diffrax.RESULTS.nonfinite


@pytest.mark.parametrize(
    ("A", "method", "cause"),
    [
        (jfunmv.diagonal(-np.ones(N), to_modes=jnp.fft.fft, from_modes=jnp.fft.fft), "auto", "not_inverse"),
        slow(jnp.tanh, "auto", "not_linear"),
        slow(jfunmv.as_operator(30 * DRIFT, hermitian=True), "auto", "not_hermitian"),
        slow(jfunmv.as_operator(lambda y: 300 * jnp.roll(y, 1), hermitian=True), "chebyshev", "not_hermitian"),
    ],
    ids=["maps", "tanh", "small", "large"],
)
def test_a_fault_of_a_ends_the_solve_at_once(A, method, cause):
    y0 = START + 0j if cause == "not_inverse" else START
    solution = solve(LinearTerm(A), y0, solver=ETDRK4(method=method), throw=False)
    assert solution.result == diffrax.RESULTS.nonfinite
    assert solution.stats["num_steps"] == 1
    assert np.isnan(solution.ys).all()
    with pytest.raises(Exception, match=cause):
        solve(LinearTerm(A), y0, solver=ETDRK4(method=method, throw=True)).ys.block_until_ready()


@pytest.mark.exhaustive
def test_an_optimiser_may_train_the_term_itself():
    """It starts out symmetric, and does not stay so."""
    model, direction = LinearTerm(-STIFFNESS.toarray()), DRIFT.toarray()
    model = eqx.apply_updates(model, jax.tree.map(lambda x: direction, model))
    gradient = eqx.filter_grad(lambda term: solve(term, START, span=(0, 0.1)).ys.sum())(model)
    expected = scipy.linalg.expm_frechet(0.1 * (direction - STIFFNESS).T, 0.1 * np.outer(np.ones(N), START))[1]
    assert_close(jax.tree.leaves(gradient)[0], expected, 1e-11)


@pytest.mark.parametrize("form", ["diagonal", *map(slow, ["chebyshev", "eigen", "squaring"])])
def test_the_steps_resolve_the_gradient_in_a_force_that_is_zero(form):
    make, _, _, method = FORMS[form]
    A = jfunmv.as_operator(make(1.0), like=START)

    def end(strength):
        terms = both(A, lambda t, y, _: strength * jnp.cos(20 * t) * START)
        return solve(terms, START, solver=ETDRK4(method=method)).ys[0] @ START

    dense = np.asarray(A.todense())
    response = np.linalg.solve(20j * np.eye(N) - dense, (np.exp(20j) * np.eye(N) - scipy.linalg.expm(dense)) @ START)
    slopes = jax.jit(jax.grad(lambda strengths: jax.vmap(end)(strengths).sum()))(jnp.array([0.0, 1.0]))
    assert_close(slopes, np.full(2, response.real @ START), 1e-5)


@pytest.mark.exhaustive
def test_a_step_near_the_cap_is_kept_by_the_adjoint_too():
    """A derivative takes more products than its value, so some of these steps would pass only undifferentiated."""
    A, solver = 60 * DRIFT.toarray() / 9 - STIFFNESS.toarray() / 50, ETDRK4(method="taylor", max_matvecs=300)

    def loss(c):
        solution = solve(LinearTerm(c * A), START, solver=solver, dt0=1.0)
        return solution.ys[0] @ START, solution.stats["num_rejected_steps"]

    slope = jax.jit(jax.grad(loss, has_aux=True))
    for c in np.linspace(1, 2, 8):
        gradient, rejected = slope(c)
        assert rejected > 0
        assert_close(gradient, START @ A @ scipy.linalg.expm(c * A) @ START, 1e-9)


def test_the_backsolve_adjoint_is_refused():
    def loss(y0):
        return solve(both(-STIFFNESS, reaction), y0, 1.0, adjoint=diffrax.BacksolveAdjoint()).ys.sum()

    with pytest.raises((TypeError, NotImplementedError), match=r"ETDRK4 takes|BacksolveAdjoint"):
        jax.grad(loss)(START)


def test_wrong_input_gets_an_error_that_shows_what_is_right():
    plain, linear = diffrax.ODETerm(reaction), LinearTerm(-STIFFNESS)
    noise = diffrax.ControlTerm(lambda t, y, _: y, diffrax.LinearInterpolation(np.arange(2.0), np.arange(2.0)))
    wrong = [
        plain,
        diffrax.MultiTerm(plain, plain),
        diffrax.MultiTerm(linear, linear),
        diffrax.MultiTerm(linear, noise),
    ]
    for terms in [*wrong, VaryingLinearTerm(lambda t, _: np.eye(N)), (linear, plain)]:
        with pytest.raises((TypeError, ValueError), match=r"MultiTerm\(LinearTerm\(A\), diffrax.ODETerm\(g\)\)"):
            solve(terms, START, 1.0)
    attempts = {
        "Pass y0 \\+ 0j": functools.partial(solve, LinearTerm(1j * STIFFNESS), START),
        r"y0 must have shape \(12,\)": functools.partial(solve, linear, START[1:]),
        "Unknown method": functools.partial(solve, linear, START, solver=ETDRK4(method="krylov")),
        "tol must lie": functools.partial(solve, linear, START, solver=ETDRK4(tol=2.0)),
        "VaryingLinearTerm": functools.partial(solve, LinearTerm(lambda t, args: np.eye(N)), START),
    }
    for message, attempt in attempts.items():
        with pytest.raises((TypeError, ValueError), match=message):
            attempt()
