import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse.linalg

import jfunmv
import paper
import problems
from counter import Counter
from jfunmv._core.arrays import probe
from jfunmv._kernels.chebyshev.forecast import MAX_DEGREE
from jfunmv._kernels.chebyshev.transform import Pass
from jfunmv._kernels.march.checkpoints import reverse_loop
from jfunmv._kernels.taylor import normest, theta
from reference import METHODS, N, as_if_large, assert_close, dense, hermitian, mostly_slow, normal, slow, stacked

pytestmark = as_if_large


@pytest.mark.parametrize("tol", [*theta.TABLES, 1e-6, 0.5])
def test_theta_solves_its_equation(tol):
    with mpmath.workdps(60):
        for m, value in enumerate(theta.thetas(tol, 30), start=1):
            x = mpmath.mpf(value)
            tail = mpmath.cosh(x) - mpmath.fsum(x ** (2 * j) / mpmath.factorial(2 * j) for j in range(m + 1))
            assert abs(tail / tol - 1) < 1e-10


def test_default_degrees():
    assert theta.default_m_max(2.0**-53, 2.0**-53) == 18
    assert theta.default_m_max(2.0**-24, 2.0**-24) == 8
    assert theta.default_m_max(2.0**-10, 2.0**-53) == 25


def test_the_norm_estimate_is_a_close_lower_bound():
    @jax.jit
    def estimate(A, power, exact):
        log_norm, products = normest.log_norm_of_power(
            lambda x: x @ A.T, lambda x: x @ A, power, probe(40, A.dtype), exact
        )
        return jnp.exp(log_norm), products

    ours, scipys = [], []
    for seed in range(60):
        A, power = normal(seed, 40, 40, complex_=seed % 2) * normal(seed + 1, 40), 1 + seed % 5
        explicit = np.linalg.matrix_power(A, power)
        ours.append(estimate(A, np.int32(power), False)[0] / np.linalg.norm(explicit, 1))
        scipys.append(scipy.sparse.linalg.onenormest(explicit, t=1) / np.linalg.norm(explicit, 1))
    assert 1 / 3 < min(ours) <= max(ours) < 1 + 1e-12
    assert np.mean(ours) > 0.95 * np.mean(scipys)
    positive = abs(normal(0, 40, 40))
    norm, products = estimate(positive, np.int32(4), True)
    assert_close(norm, np.linalg.norm(np.linalg.matrix_power(positive, 4), 1))
    assert products == 4


def test_the_papers_diagonal_example():
    result = jfunmv.funmv(1.0, np.diag(np.arange(1.0, 101)), np.ones(100), 5, **paper.SETTINGS)
    assert result.stats.matvecs + result.stats.plan_matvecs <= 56
    assert_close(result.value[0], np.cos(np.sqrt(np.arange(1.0, 101))), 1e-12)


@pytest.mark.parametrize(
    ("experiment", "name"), [case if case == (2, "gr_30_30") else slow(*case) for case in paper.PUBLISHED]
)
def test_the_papers_tables(experiment, name, request, has_spare_terms):
    folder = request.config.getoption("--matrices")
    problem = problems.paper_problems(folder).get(name)
    if problem is None:
        pytest.skip(f"needs {name}.mtx in --matrices")
    exact = problems.exact_cos(problem) if experiment == 2 else problems.exact_position(problem)
    for tol, (their_mv, their_error) in zip(paper.TOLERANCES, paper.PUBLISHED[experiment, name], strict=True):
        mv, error, main, cost = paper.reproduce(experiment, problem, tol, exact)
        assert has_spare_terms or mv <= 1.1 * their_mv
        assert error <= max(10 * their_error, 1e-13)
        assert main <= cost


def test_a_nonnormal_matrix_is_scaled_by_its_powers_not_its_norm():
    A, b = np.eye(N) + 1e6 * np.eye(N, k=N - 1), normal(0, N, 3)
    result = jfunmv.funmv(2.0, A, b, "cos_sinc")
    assert_close(stacked(result.value), dense("cos_sinc", 2.0, A) @ b, 1e-9)
    assert result.stats.matvecs < 3000


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("option", "method"),
    [("cos_sin", "auto"), ("exp", "taylor"), ("cosh_sinch_sqrt", "chebyshev"), ("cos_sinc", "dense")],
)
def test_a_plan_serves_any_time_and_bounds_the_cost(option, method):
    A, B = hermitian(0), normal(1, N, 2)
    plan = jfunmv.make_plan(A, option, method=method)
    for t in (0.0, 0.01, -3.0, 25.0, np.array([3.0, -1.0, 0.0])):
        result = jfunmv.funmv(t, A, B, option, plan=plan)
        expected = np.stack([dense(option, s, A) @ B for s in np.atleast_1d(t)], axis=1)
        assert_close(stacked(result.value).reshape(expected.shape), expected, 1e-11)
        assert np.all(result.stats.plan_matvecs == 0)
        assert np.all(result.stats.matvecs <= plan.cost(t, columns=2))
        assert np.all(plan.cost(t, columns=2) <= 1.6 * result.stats.matvecs + 16 * np.size(t))
    assert plan.cost(1j * np.linspace(0, 9, 50))[0] <= 3 * plan.cost(9j)
    assert plan.cost(1e30, columns=7) == (N if method == "dense" else 2**31 - 1)
    assert_close(stacked(jfunmv.funmv(2.0, A / 2, B, option, plan=plan).value), dense(option, 2.0, A / 2) @ B)


@pytest.mark.parametrize("method", mostly_slow(METHODS, "chebyshev"))
def test_stats_count_the_products_really_made(method):
    counter, A = Counter(), hermitian(0, 30)
    op = jfunmv.as_operator(lambda x: A @ counter(x), hermitian=True)
    run = functools.partial(jfunmv.funmv, 20.0, op, normal(1, 30), "cos_sin", method=method)
    stats = run().stats
    assert counter.during(run) == stats.matvecs + stats.plan_matvecs
    assert stats.plan_matvecs > 4


def test_lanczos_steps_are_spent_only_where_they_shorten_the_sweep():
    n = 120
    star = np.zeros((n, n))
    star[0, 1:] = star[1:, 0] = 1  # its norm is √119, and Gershgorin's bound 119
    tight, loose = (
        jfunmv.funmv(25.0, A, normal(0, n), "cos_sin", method="chebyshev").stats
        for A in (problems.tridiagonal(n, -1.0, 2.0).toarray(), star)
    )
    assert tight.plan_matvecs <= 8
    assert loose.matvecs + loose.plan_matvecs < 1.5 * 25 * np.sqrt(n - 1)


@pytest.mark.exhaustive
def test_chebyshev_needs_few_products_on_poisson():
    problem = problems.paper_problems(None)["poisson"]
    result = jfunmv.funmv(500.0, problem.A, problem.b, "cos_sin")
    assert result.stats.method == "chebyshev"
    assert result.stats.matvecs + result.stats.plan_matvecs <= 2300
    assert_close(result.value[0], problems.on_laplacian(lambda x: np.cos(500 * x), problem.b))
    heat = jfunmv.exp(500.0, problem.A, problem.b) - problems.on_laplacian(lambda x: np.exp(-500 * x), problem.b)
    assert np.linalg.norm(heat) <= 1e-14 * np.linalg.norm(problem.b)


def test_checkpoints_visit_every_state_in_reverse_with_few_repetitions():
    counter = Counter()

    @jax.jit
    def visit(steps):
        def retreat(k, state, expected):
            return jnp.where((k == expected) & (state == k), expected - 1, -7)

        return reverse_loop(lambda k, state: counter(state) + 1, retreat, steps, jnp.int32(0), steps - 1)

    for steps, repetitions in ((0, 0), (1, 0), (20, 1), (21, 2), (210, 2), (400, 3)):
        assert counter.during(functools.partial(visit, np.int32(steps))) <= repetitions * steps
        assert visit(np.int32(steps)) == -1


def test_the_transform_keeps_its_angles_at_the_highest_degree():
    passes = MAX_DEGREE // 64 + 1
    rows = np.array([-1, 0, 255, 256, passes - 1, passes + 8], np.int32)
    nodes = Pass.of(jnp.int32(passes - 3), jnp.int32(passes), rows, 64, np.dtype(float))
    assert_close(
        nodes.by_m.cos + 1j * nodes.by_m.sin,
        np.exp([-0.5j * np.pi * ((2 * passes - 5) * int(m) % (4 * passes)) / passes for m in rows]),
    )
