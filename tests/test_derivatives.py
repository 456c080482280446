import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.test_util
import mpmath
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jfunmv
import problems
from reference import (
    METHODS,
    OPTIONS,
    WAYS,
    N,
    as_if_large,
    assert_close,
    call,
    dense,
    frechet,
    grid,
    hermitian,
    large_and_slowly_small,
    normal,
    slow,
    small_and_large,
    small_and_slowly_large,
    stacked,
)

pytestmark = as_if_large

FORMS = ["dense", "sparse", "callable"]
B = normal(1, N)


def action(option, method, t, A, b, **keywords):
    op = jfunmv.as_operator(A, hermitian=method == "chebyshev")
    return stacked(call(option, t, op, b, method=method, **keywords).value)


def _check_grads_cases():
    """Every option with each kernel. Real and complex input take turns, as the forms do."""
    for i, (option, complex_, method) in enumerate(itertools.product(OPTIONS, (False, True), METHODS)):
        if complex_ == (OPTIONS.index(option) + METHODS.index(method)) % 2:
            yield slow(option, complex_, method, FORMS[(i + i // 3) % 3])
    for i, (way, method) in enumerate(itertools.product(WAYS, METHODS)):
        yield slow(way, i % 2 == 1, method, FORMS[(i + i // 3) % 3])


@pytest.mark.parametrize(("option", "complex_", "method", "form"), list(_check_grads_cases()))
def test_check_grads_to_second_order(option, complex_, method, form):
    A = hermitian(2, 4, complex_) if method == "chebyshev" else normal(2, 4, 4, complex_=complex_)
    pattern = jfunmv.as_operator(scipy.sparse.csr_array(A))
    build = {
        "dense": lambda A: A,
        "sparse": lambda A: pattern.with_values(A.ravel()),
        "callable": lambda A: A.__matmul__,
    }
    t = jnp.asarray(0.9 + 0.3j if complex_ else 1.3)

    def f(t, A, b):
        # The differences move each entry by itself, so A cannot be declared Hermitian.
        op = jfunmv.as_operator(build[form](jnp.asarray(A)), spectrum=(None, None) if method == "chebyshev" else None)
        return stacked(call(option, t, op, jnp.asarray(b), method=method, throw=False).value)

    arguments = t, jnp.asarray(A), jnp.asarray(normal(3, 4, complex_=complex_))
    with jax.disable_jit():  # each kernel is then compiled once, and not in every program that holds it
        jax.test_util.check_grads(f, arguments, order=2, modes=("fwd", "rev"), eps=1e-5, atol=1e-6, rtol=1e-6)


@functools.cache
def first_derivatives(option, method):
    """One program for the derivative along (dt, E, db) and for the gradient of ⟨G, outputs⟩."""

    @jax.jit
    def derivatives(point, direction, G):
        f = functools.partial(action, option, method)
        return jax.jvp(f, point, direction)[1], jax.vjp(f, *point)[1](G)

    return derivatives


REPEATED = np.diag([1.0, 1.0, 1.0, 2.0, 2.0, 0.0])
AWKWARD = {
    "hermitian": (2.5, hermitian(0), B),
    "t = 0": (0.0, hermitian(0), B),
    "tiny t": (1e-7, hermitian(0), B),
    "A = 0": (1.5, np.zeros((N, N)), B),
    "A = cI": (1.5, 3 * np.eye(N), B),
    "B = 0": (1.5, hermitian(0), np.zeros(N)),
    "B in the null space": (7.0, REPEATED, np.eye(N)[5]),
    "repeated eigenvalues": (3.0, REPEATED, B),
    "z = 40": (20.0, REPEATED + 0.01 * hermitian(0), B),
    "many steps": (-90.0, REPEATED + 0.01 * hermitian(0), B),
}
NONNORMAL = {
    "nonnormal": (1.5, normal(0, N, N), B),
    "nilpotent": (2.0, np.triu(5 * normal(0, N, N), 1), B),
    "nilpotent of index 2": (30.0, 9 * np.eye(N, k=N - 1), B),
}


def cases_for(option, method):
    cases = AWKWARD | (NONNORMAL if method != "chebyshev" else {})
    if option == "normalized_exp":  # its outputs jump at 0, and Chebyshev refuses a column that misses the peak
        cases = {name: case for name, case in cases.items() if name != "B = 0"}
        if method == "chebyshev":
            del cases["B in the null space"]
    return cases.items()


def expected_derivative(option, t, A, b, dt, E, db):
    # f(t, A) depends on t as on a scaling of A, so the derivative in t is a Fréchet derivative too.
    if t:
        in_t = frechet(option, t, A, A) * (2 if "sqrt" in option else 1) / t
    else:
        in_t = np.stack([A] if option in ("exp", *WAYS) else [0 * A, 0 * A if "sinc" in option else A])
    return (dt * in_t + frechet(option, t, A, E)) @ b + dense(option, t, A) @ db


_QUICK = {("exp", "taylor"), ("cos_sinc_sqrt", "chebyshev"), ("cos_sinc_sqrt", "dense")}


@pytest.mark.parametrize(("option", "method"), grid(OPTIONS + WAYS, METHODS, quick=_QUICK))
def test_first_derivatives_match_the_frechet_derivative(option, method, subtests):
    parts = 0.7, normal(4, N, N), normal(5, N)  # E is not Hermitian
    for (name, point), moved in itertools.product(cases_for(option, method), range(3)):
        with subtests.test(case=name, moved="tAB"[moved]):
            direction = tuple(part * (i == moved) for i, part in enumerate(parts))
            expected = expected_derivative(option, *point, *direction)
            G = normal(6, *expected.shape)
            forward, gradient = first_derivatives(option, method)(point, direction, G)
            # Where the derivative is exactly 0, rounding is measured against the function.
            size = np.linalg.norm(expected) or 1e-3 * np.linalg.norm(dense(option, *point[:2]))
            assert np.linalg.norm(forward - expected) <= 1e-10 * size
            assert abs(np.vdot(gradient[moved], parts[moved]) - np.vdot(G, expected)) <= 1e-10 * size * np.linalg.norm(
                G
            )


@pytest.mark.parametrize(("option", "method"), grid(OPTIONS + WAYS, METHODS, quick=[("cos_sinc", "taylor")]))
def test_second_derivatives_in_the_matrix(option, method, subtests):
    E, F = normal(4, N, N), normal(7, N, N)

    @jax.jit
    def hessian_vector(t, A, b, G):
        return jax.jvp(jax.grad(lambda A: jnp.vdot(G, action(option, method, t, A, b))), (A,), (E,))[1]

    for name, (t, A, b) in cases_for(option, method):
        with subtests.test(case=name):
            expected = frechet(option, t, A, E, F) @ b
            G = normal(6, *expected.shape)
            error = abs(np.vdot(hessian_vector(t, A, b, G), F) - np.vdot(G, expected))
            assert error <= 1e-9 * np.linalg.norm(expected) * np.linalg.norm(G)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "many"),
    [
        ("taylor", False),
        ("taylor", True),
        ("chebyshev", False),
        ("chebyshev", True),
        ("dense", False),
        ("dense", True),
    ],
)
def test_sinc_has_accurate_derivatives_at_tiny_times_in_float32(method, many):
    x = np.array([1.0, 2.0, 3.0, 4.0], np.float32)

    def sinc(t):
        return action("cos_sinc_sqrt", method, t, np.diag(x), np.ones(4, np.float32))[1]

    both = jax.jit(lambda t: jax.jvp(jax.jacfwd(sinc), (t,), (jnp.ones_like(t),)))
    times = np.array([0, 1e-12, 1e-6, 1e-3, 0.3, 2.0], np.float32)
    computed = np.stack(jax.vmap(both)(times), axis=1) if many else np.array([both(t) for t in times])
    assert computed.dtype == np.float32
    with mpmath.workdps(60):
        for t, derivatives in zip(times.tolist(), computed, strict=True):
            for order in (1, 2):
                exact = [mpmath.diff(lambda s, v=v: mpmath.sinc(s * mpmath.sqrt(v)), t, order) for v in x.tolist()]
                assert_close(derivatives[order - 1], np.array([float(mpmath.chop(e, 1e-40)) for e in exact]), 2e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "taylor", "chebyshev"])
def test_mixed_derivative_at_time_zero(method):
    # ∂ₜ² cos(t√A)b = −Ab at t = 0, whose gradient in A is −g·bᵀ.
    g = normal(8, N)

    def curvature(A):
        return jax.jacfwd(jax.grad(lambda t: g @ action("cos_sinc_sqrt", method, t, A, B)[0]))(0.0)

    assert_close(jax.jit(jax.grad(curvature))(hermitian(0)), -np.outer(g, B))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_meet_a_loose_tolerance(method):
    A, E, G, tol = hermitian(0), normal(4, N, N), normal(6, 2, N), 1e-5

    @jax.jit
    def gradient(t, A, b):
        return jax.grad(lambda *x: jnp.vdot(G, action("cos_sin", method, *x, tol=tol)), (0, 1, 2))(t, A, b)

    for t in (1e-3, 0.7, 30.0):
        in_t, in_A, in_b = gradient(t, A, B)
        computed = in_t, np.vdot(in_A, E), in_b @ B
        for part, direction in zip(computed, [(1, 0 * E, 0 * B), (0, E, 0 * B), (0, 0 * E, B)], strict=True):
            expected = expected_derivative("cos_sin", t, A, B, *direction)
            # tol is per step, and Taylor takes up to 10 here.
            assert abs(part - np.vdot(G, expected)) <= 10 * tol * np.linalg.norm(G) * np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["taylor", slow("dense")])
def test_reverse_mode_through_more_steps_than_checkpoints(method):
    A, E, t = normal(0, N, N) - normal(0, N, N).T, normal(4, N, N), 3000.0
    G = normal(6, 1, N)
    assert jfunmv.funmv(t, A, B, "exp", method=method).stats.scaling > 1540  # beyond three repetitions, or ten rungs
    gradient = first_derivatives("exp", method)((t, A, B), (0.0, E, 0 * B), G)[1]
    assert_close(np.vdot(gradient[1], E), np.vdot(G, frechet("exp", t, A, E) @ B), 1e-9)


@small_and_slowly_large
def test_cotangents_have_the_form_of_the_input():
    n = 30
    A = (scipy.sparse.random_array((n, n), density=0.15, rng=0) + scipy.sparse.eye_array(n, k=1)).tolil()
    A[3] = 0.1
    A, b, g = A.tocsr(), normal(1, n, 2), normal(2, n, 2)
    rows, columns = A.nonzero()
    expected = (frechet("exp", 0.5, A.toarray().T, g @ b.T)[0])[rows, columns]

    def loss(A):
        return jnp.vdot(g, jfunmv.exp(0.5, A, b))

    op = jfunmv.as_operator(A)
    assert_close(eqx.combine(eqx.filter_grad(loss)(op), op).values, expected)
    assert_close(jax.jit(jax.grad(loss, allow_int=True))(BCOO.from_scipy_sparse(A)).data, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("option", ["cos_sin", "cos_sinc_sqrt", "exp"])
def test_chebyshev_gradient_on_a_grid_after_many_steps(option):
    A, t = problems.laplacian(12), -40.0
    op, b = jfunmv.as_operator(A), normal(1, 144)
    E, G = A.copy(), normal(2, 1 if option == "exp" else 2, 144)
    E.data = normal(3, A.nnz)

    def loss(values, b):
        return jnp.vdot(G, action(option, "chebyshev", t, op.with_values(values), b))

    values_bar, b_bar = jax.jit(jax.grad(loss, (0, 1)))(op.values, b)
    assert_close(values_bar @ E.data, np.vdot(G, frechet(option, t, A.toarray(), E.toarray()) @ b), 1e-10)
    assert_close(b_bar, np.einsum("fi,fij->j", G, dense(option, t, A.toarray())), 1e-11)


@small_and_slowly_large
def test_gradient_reaches_a_module_a_closure_and_a_mass():
    layer = eqx.nn.Linear(N, N, use_bias=False, key=jax.random.key(0))
    mass, W, g = 1 + normal(3, N) ** 2, np.asarray(layer.weight), normal(2, N)

    def loss(parameters):
        layer, c, mass = parameters
        return g @ jfunmv.exp(1.0, jfunmv.as_operator(lambda x: layer(x) * jnp.exp(c), mass=mass), B)

    layer_bar, c_bar, mass_bar = eqx.filter_jit(eqx.filter_grad(loss))((layer, jnp.asarray(0.0), jnp.asarray(mass)))
    total = frechet("exp", 1.0, (W / mass[:, None]).T, np.outer(g, B))[0]
    assert_close(layer_bar.weight, total / mass[:, None])
    assert_close(c_bar, np.sum(total * W / mass[:, None]))
    assert_close(mass_bar, -np.sum(total * W, axis=1) / mass**2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["taylor", "chebyshev"])
def test_gradient_memory_is_bounded_and_has_no_square(method):
    op, b = jfunmv.as_operator(problems.laplacian(99)), jnp.ones(9801)
    gradient = eqx.filter_grad(lambda moved: jfunmv.cos_sin(*moved, method=method)[0].sum())
    program = jax.jit(lambda *moved: gradient(moved)).lower(1e4, op, b).compile()
    assert program.memory_analysis().temp_size_in_bytes < (100 if method == "chebyshev" else 300) * b.nbytes


@pytest.mark.exhaustive
@small_and_large
def test_optax_recovers_parameters_and_time():
    # The first eigenvalue is known, or t and the scale of A could not be told apart.
    def model(parameters):
        stiffness = jnp.concatenate([jnp.ones(1), parameters["stiffness"]])
        A = jnp.diag(stiffness) + parameters["coupling"] * (jnp.eye(4, k=1) + jnp.eye(4, k=-1))
        return stacked(jfunmv.cos_sinc_sqrt(parameters["t"], A, jnp.eye(4)))

    truth = {"stiffness": jnp.array([1.5, 2.0, 0.7]), "coupling": 0.3, "t": 1.2}
    data, optimiser = model(truth), optax.adam(0.03, b2=0.99)

    @jax.jit
    def step(parameters, state):
        updates, state = optimiser.update(jax.grad(lambda p: jnp.sum((model(p) - data) ** 2))(parameters), state)
        return optax.apply_updates(parameters, updates), state

    parameters = {"stiffness": jnp.ones(3), "coupling": jnp.zeros(()), "t": jnp.ones(())}
    state = optimiser.init(parameters)
    for _ in range(300):
        parameters, state = step(parameters, state)
    for name, value in truth.items():
        assert_close(parameters[name], value, 1e-3)


@pytest.mark.parametrize(
    ("option", "method"), grid(["exp", *WAYS], METHODS, quick=[("exp", "dense"), ("exp", "taylor")])
)
def test_a_failed_call_has_failed_derivatives(option, method):
    def loss(t, A, b, throw=False):
        return action(option, method, t, A, b, max_matvecs=1000, throw=throw).sum()

    gradient, A = jax.jit(jax.grad(loss, (0, 1, 2))), -REPEATED
    assert all(np.isfinite(part).all() for part in gradient(1.0, A, B))
    for point in [(1e12, A + 0.01, B), (np.nan, A, B), (1.0, A * np.nan, B), (1.0, A, B * np.inf), (-400.0, A, B)]:
        assert not any(np.isfinite(part).any() for part in gradient(*point))


@small_and_slowly_large
def test_a_failed_call_raises_under_jit_of_grad_of_a_linear_loss():
    gradient = jax.jit(jax.grad(lambda b, t: jfunmv.exp(t, normal(0, N, N), b).sum()))
    assert_close(gradient(B, 1.0), dense("exp", 1.0, normal(0, N, N))[0].sum(axis=0))
    with pytest.raises(Exception, match="max_matvecs"):
        gradient(B, 1e12).block_until_ready()


@large_and_slowly_small
def test_wrong_bounds_that_b_does_not_excite_cannot_spoil_a_derivative():
    A, b = np.diag([1.0, 1, 1, 1, 1, 50]), np.eye(N)[0]
    expected = dense("cos_sin", 3.0, A)[0].sum(axis=0)
    narrow = jfunmv.as_operator(A, spectrum=(0, 2))
    assert_close(jax.jit(jax.grad(lambda b: jfunmv.cos_sin(3.0, narrow, b)[0].sum()))(b), expected)
    small = jfunmv.make_plan(np.diag([1.0, 1, 1, 1, 1, 2]), "cos_sin", method="taylor")
    with pytest.raises(RuntimeError, match="plan"):
        jax.grad(lambda b: jfunmv.cos_sin(3.0, A, b, plan=small)[0].sum())(b)


@pytest.mark.exhaustive
def test_a_derivative_that_needs_more_products_than_the_cap_allows_the_value():
    A, g = 2 * hermitian(0), normal(8, N)
    cap = int(jfunmv.make_plan(A, "cos_sin", method="taylor").cost(9.0))

    def rate(b):
        return jax.jvp(lambda t: g @ action("cos_sin", "taylor", t, A, b, max_matvecs=cap + 40)[1], (9.0,), (1.0,))[1]

    assert_close(jax.jit(jax.grad(rate))(B), g @ A @ dense("cos_sin", 9.0, A)[0], 1e-11)
