import pickle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jfunmv
import problems
from jfunmv import as_operator
from reference import as_if_large, assert_close, dense, frechet, hermitian, normal, slow
from spins import ising_terms

pytestmark = as_if_large

n = 12
B = normal(0, n, 2)
SCATTERED = np.eye(n)[np.random.default_rng(0).permutation(n)]
PATTERNS = {
    "dense": np.ones((n, n)),
    "diagonals": np.eye(n, k=-3) + np.eye(n) + np.eye(n, k=1),
    "rows": SCATTERED,
    "coordinates": SCATTERED + np.eye(n),
    "callable": np.ones((n, n)),
}


class Both(NamedTuple):
    """An operator, and its matrix by NumPy alone."""

    op: Any
    matrix: np.ndarray


def leaf(rng, x, exact_x):
    """It depends on the parameter x if `rng` says so."""
    form, (is_complex, is_hermitian, moves) = rng.choice(list(PATTERNS)), rng.random(3) < (0.3, 0.6, 0.5)
    A = PATTERNS[form] * normal(rng.integers(1000), n, n, complex_=is_complex) / 3
    A = A + A.conj().T if is_hermitian else A
    factor, declared = (x if moves else 1.0), {"hermitian": bool(is_hermitian)}
    if form == "dense":
        op = as_operator(factor * A, **declared)
    elif form == "callable":
        op = as_operator(lambda y: factor * (A @ y), like=B[:, 0], **declared)
    elif form == "coordinates":
        indices = jax.lax.optimization_barrier(np.argwhere(A))  # traced under jit
        op = as_operator(BCOO((factor * jnp.asarray(A[A != 0]), indices), shape=A.shape), **declared)
    else:
        op = as_operator(scipy.sparse.csr_array(A), **declared)
        op = op.with_values(factor * op.values)
    return Both(op, (exact_x if moves else 1) * A)


def expression(rng, depth, x, exact_x):
    if not depth:
        return leaf(rng, x, exact_x)
    op, A = expression(rng, depth - 1, x, exact_x)
    c, exact_c = [(2, 2), (-0.7, -0.7), (np.float64(1.5), 1.5), (0.5j, 0.5j), (x, exact_x), (1j - x, 1j - exact_x)][
        rng.integers(6)
    ]
    unary = [
        lambda: Both(c * op, exact_c * A),
        lambda: Both(op / c, A / exact_c),
        lambda: Both(-op, -A),
        lambda: Both(op.shift(c), A + exact_c * np.eye(n)),
        lambda: Both(op.T, A.T),
        lambda: Both(op.H, A.conj().T),
    ]
    if rng.random() < 0.5:
        return unary[rng.integers(len(unary))]()
    other = expression(rng, rng.integers(depth), x, exact_x)
    combine = rng.choice([lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a @ b], p=[0.5, 0.3, 0.2])
    return Both(combine(op, other.op), combine(A, other.matrix))


def seeded(seed, x, exact_x=0.8):
    return expression(np.random.default_rng(seed), 1 + seed % 4, x, exact_x)


@pytest.mark.parametrize("seeds", [range(10), slow(range(10, 84)), slow(range(84, 144))], ids=str)
def test_any_expression_has_the_products_of_its_matrix(seeds, subtests):
    for seed in seeds:
        made = []

        def products(x, seed=seed, made=made):
            op, A = seeded(seed, x)
            made.extend([A, op.hermitian, op.shape, op.dtype, repr(op)])
            return op @ B[:, 0], op.todense()

        with subtests.test(seed=seed):
            (product, matrix), (A, is_hermitian, shape, dtype, text) = jax.jit(products)(0.8), made
            assert_close(product, A @ B[:, 0])
            assert_close(matrix, A)
            assert (shape, dtype) == (A.shape, A.dtype)
            assert not is_hermitian or np.allclose(A, A.conj().T, 0, 1e-14)
            assert text.startswith("Operator(shape=(12, 12)")


@pytest.mark.parametrize(
    ("seed", "auto"),
    [(3, "small"), *(slow(seed, ["small", "large"][seed // 4 % 2]) for seed in range(4, 20))],
    indirect=["auto"],
)
def test_any_expression_has_the_actions_and_the_gradients_of_its_matrix(seed):
    option, b = ["exp", "cos_sinc_sqrt", "cos_sin"][seed % 3], B[:, 0]

    def loss(x):
        y = jax.tree.leaves(jfunmv.funmv(0.9, seeded(seed, x).op.shift(x), b, option).value)[-1]
        return (y @ B[:, 1]).real, y

    slope, y = jax.jit(jax.grad(loss, has_aux=True))(0.8)
    A, above, below = (seeded(seed, x, x).matrix + x * np.eye(n) for x in (0.8, 0.8 + 1e-5, 0.8 - 1e-5))
    assert_close(y, dense(option, 0.9, A)[-1] @ b, 1e-11)
    assert_close(slope, (frechet(option, 0.9, A, (above - below) / 2e-5)[-1] @ b @ B[:, 1]).real, 1e-7)


def test_what_counts_as_hermitian():
    H, A, ring = as_operator(hermitian(0, n)), as_operator(normal(0, n, n)), as_operator(jnp.flip, hermitian=True)
    for op in (H + ring, -H / 3, np.float32(2) * H - H.T, H.shift(1).H, sum([H, H, ring]), hermitian(1, n) + H):
        assert op.hermitian
    assert jax.jit(lambda u: (H + u * H).hermitian)(2.0)
    for op in (H + A, 1j * H, (1 + 0j) * H, H.shift(1j), H @ ring, H + 1j * H):
        assert not op.hermitian


@pytest.mark.parametrize("option", ["exp", slow("cos_sinc_sqrt")])
def test_a_complex_multiple_keeps_the_chebyshev_kernel(option):
    H = hermitian(0, n)
    op = as_operator(H)

    def loss(c):
        result = jfunmv.funmv(2.0, (c * op).T / 2, B[:, 0], option, method="chebyshev")
        return (jax.tree.leaves(result.value)[0] @ B[:, 1]).real

    both = jax.jit(jax.value_and_grad(loss))
    for c in (-3j, 0.5 + 1j, -1 + 0j, 0j):
        value, slope = both(c)
        assert_close(value, (dense(option, 2.0, c * H / 2)[0] @ B[:, 0] @ B[:, 1]).real, 1e-11)
        assert_close(slope, frechet(option, 2.0, c * H / 2, H / 2)[0] @ B[:, 0] @ B[:, 1] + 0j, 1e-10)


@pytest.mark.exhaustive
def test_a_complex_multiple_in_wave_and_with_a_plan():
    H = hermitian(0, n)
    op = (1 - 2j) * as_operator(H)
    C, S = dense("cos_sinc_sqrt", 1.5, (1 - 2j) * H)
    plan = jfunmv.make_plan(op, "cos_sinc_sqrt")
    result = jfunmv.wave(1.5, op, B[:, 0], 0, plan=plan, report=True)
    assert result.stats.method == "chebyshev"
    assert_close(result.value, [C @ B[:, 0], -1.5 * (1 - 2j) * H @ S @ B[:, 0]])


@pytest.mark.exhaustive
def test_a_sum_of_large_matrices_keeps_its_cheap_bounds():
    coupling, flips, _ = ising_terms(11)
    scattered = scipy.sparse.random_array((2048, 2048), density=1e-3, rng=0)
    b = normal(0, 2048)

    @jax.jit
    def run(t, op):
        return jfunmv.funmv(t, op, b, "exp", method="chebyshev")

    for other in (flips, scattered + scattered.T):
        summed, whole = as_operator(coupling) + 0.9 * as_operator(other), as_operator(coupling + 0.9 * other)
        for t in (-0.1j, -20j):
            ours, theirs = run(t, summed), run(t, whole)
            assert_close(ours.value, theirs.value)
            assert ours.stats.plan_matvecs <= theirs.stats.plan_matvecs
            assert ours.stats.matvecs <= theirs.stats.matvecs


def test_a_sum_inside_a_scan_is_not_packed(monkeypatch):
    H0, H1 = (as_operator(H) for H in ising_terms(4)[:2])
    monkeypatch.delattr("jfunmv._operators.conversion.pack")
    pulses, start = np.array([0.3, -1.0, 0.0]), np.eye(16)[0]
    last, _ = jax.lax.scan(lambda y, u: ((H0 + u * H1) @ y, None), start, pulses)
    assert_close(last, np.linalg.multi_dot([*(H0.todense() + u * H1.todense() for u in pulses[::-1]), start]))


def test_declared_ends_follow_the_algebra():
    L = as_operator(problems.tridiagonal(n, -1.0, 2.0), spectrum=(0, 4), trace=2 * n)
    declared = "hermitian=True, spectrum=(0, 4), trace=24"
    assert repr(L) == f"Operator(shape=(12, 12), dtype=float64, layout=3 diagonals, {declared})"
    assert "spectrum=(-7, 1), trace=-36" in repr((-2 * L).shift(1))
    assert "spectrum=(-2, 4)" in repr(L - L / 2)
    assert "spectrum=(None, 0)" in repr(-as_operator(L.todense(), spectrum=(0, None))).replace("-0", "0")
    assert "spectrum" not in repr(L + as_operator(np.tri(n), spectrum=(1, 1)))
    assert repr(as_operator(jnp.flip) @ as_operator(jnp.cumsum).T) == "Operator(layout=callable @ callable.T)"
    assert "Operator" in repr(jax.tree.map(lambda _: 0, L))


@pytest.mark.parametrize("mass", [2.0, 1 + np.arange(n), problems.tridiagonal(n, 1.0, 4.0)], ids=type)
def test_an_operator_with_a_mass_is_scaled_and_shifted(mass):
    K, M = hermitian(0, n), mass.toarray() if scipy.sparse.issparse(mass) else mass * np.eye(n)
    op, A = as_operator(K, mass=mass), np.linalg.solve(M, K)
    assert_close((op / -2).shift(3).todense(), 3 * np.eye(n) - A / 2)
    assert_close((1j * op).shift(1) @ B, B + 1j * A @ B)
    assert (op / -2).shift(3).hermitian


def test_a_combination_may_be_a_mass():
    M = as_operator(problems.tridiagonal(n, 1.0, 2.0))
    for mass in (2 * M.shift(1), M @ M):
        assert_close(
            as_operator(np.eye(n), mass=mass).solve_mass(B[:, 0]), np.linalg.solve(mass.todense(), B[:, 0]), 1e-11
        )


def test_an_optimiser_moves_the_entries_and_no_concrete_scalar():
    A = as_operator(normal(0, n, n))
    op = (np.float32(2) * A + A.T / 3).shift(0.5)
    assert [x.shape for x in jax.tree.leaves(eqx.filter(op, eqx.is_inexact_array))] == [(n, n)] * 2
    assert_close(pickle.loads(pickle.dumps(op)) @ B, op.todense() @ B)


def test_python_scalars_keep_a_lower_precision_and_lose_no_digit_of_a_higher():
    single = as_operator(np.float32(np.eye(2)))
    assert [op.dtype for op in (single / 3, 1j * single, np.float64(2) * single)] == ["float32", "complex64", "float64"]
    assert_close((single / 3).shift(0.1) @ np.ones(2), np.full(2, 1 / 3 + 0.1), 1e-15)
