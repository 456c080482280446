"""A matrix as the mass: every form and kernel, derivatives in its entries, and those that cannot be used."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import skfem
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads

import jfunmv
import modal
from jfunmv import as_operator
from problems import tridiagonal
from reference import METHODS, N, assert_close, dense, grid, hermitian, normal, slow, stacked

K, M, b = tridiagonal(N, -1.0, 2.0), tridiagonal(N, 1.0, 4.0) * np.outer(*[np.arange(1.0, N + 1)] * 2), normal(0, N)
M, LARGE = scipy.sparse.csr_array(M), 300  # beyond the order up to which a mass is inverted


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr("jfunmv._operators.coupling._LARGEST_INVERTED", 0)
    jax.clear_caches()
    yield
    jax.clear_caches()


FORMS = {
    "sparse": lambda: M,
    "array": M.toarray,
    "lists": lambda: M.toarray().tolist(),
    "bcoo": lambda: BCOO.from_scipy_sparse(M),
    "operator": lambda: as_operator(M),
    "callable": lambda: as_operator(lambda x: jnp.asarray(M.toarray()) @ x),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_mass_gives_its_solve_and_its_product(form):
    op, B = as_operator(K, mass=FORMS[form]()), normal(1, N, 2)
    assert_close(op.solve_mass(B), np.linalg.solve(M.toarray(), B), 1e-14)
    assert_close(op @ B, np.linalg.solve(M.toarray(), K @ B), 1e-14)


def test_solve_mass_takes_a_diagonal_or_no_mass():
    masses = np.arange(1.0, N + 1)
    for mass in (masses, scipy.sparse.diags_array(masses), np.diag(masses)):
        assert_close(as_operator(K, mass=mass).solve_mass(b), b / masses, 1e-15)
    assert_close(as_operator(K).solve_mass(b), b, 0)


def test_beside_a_callable_an_array_stays_elementwise():
    grid = 1 + normal(0, 3, 3) ** 2
    assert_close(as_operator(lambda x: 2 * x, mass=grid) @ grid, np.full((3, 3), 2.0), 1e-15)
    assert_close(as_operator(lambda x: 2 * x, mass=as_operator(M)) @ b, np.linalg.solve(M.toarray(), 2 * b), 1e-14)


@pytest.mark.parametrize("method", ["chebyshev", slow("taylor"), slow("dense")])
def test_a_mesh_with_a_consistent_mass(method):
    stiffness, mass, load = modal.disc(3, skfem.ElementTriP2)
    squares, modes = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    op = as_operator(stiffness, mass=mass)
    y, _ = jfunmv.wave(1.5, op, 0, op.solve_mass(load), method=method)
    assert_close(y, modes @ (np.sin(1.5 * np.sqrt(squares)) / np.sqrt(squares) * (load @ modes)), 1e-12)


@pytest.mark.parametrize(
    ("option", "method"), [("exp", "dense"), slow("cos_sin", "chebyshev"), slow("cosh_sinch", "taylor")]
)
def test_a_complex_mass_beside_a_real_matrix(option, method):
    mass = 6 * np.eye(N) + hermitian(3, complex_=True)
    computed = jfunmv.funmv(2.0, as_operator(K, mass=mass), b, option, method=method).value
    assert_close(stacked(computed), dense(option, 2.0, np.linalg.solve(mass, K.toarray())) @ b)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_solves_converge_whatever_the_conditioning_and_the_units(dtype):
    """Scaled to a unit diagonal, the condition numbers run from 1 to 1,000. One mode lies far below the rest."""
    pattern, load = as_operator(tridiagonal(LARGE, 1.0, 4.0).astype(dtype)), normal(0, LARGE).astype(dtype)
    solve = jax.jit(lambda values: as_operator(pattern, mass=pattern.with_values(values)).solve_mass(load))
    rows, columns = map(np.asarray, pattern.indices)
    for coupling, unit in [(0, 1), (0.25, 1e-25), (0.499, 1e25), (np.where(rows + columns == 1, 0.99, 0.01), 1)]:
        scales = np.geomspace(1, 30, LARGE)
        values = (unit * np.where(rows == columns, 1, coupling) * scales[rows] * scales[columns]).astype(dtype)
        mass = scipy.sparse.coo_array((values.astype(float), (rows, columns))).toarray()
        assert_close(np.asarray(solve(values), float), np.linalg.solve(mass, load), 1000 * np.finfo(dtype).eps)


def test_a_large_callable_mass_is_iterated_on():
    op = as_operator(lambda x: x, mass=as_operator(lambda x: 2.1 * x + jnp.roll(x, 1) + jnp.roll(x, -1)))
    load = normal(0, LARGE)
    assert_close(op.solve_mass(load), scipy.linalg.solve_circulant([2.1, 1, *[0] * (LARGE - 3), 1], load), 1e-13)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("iterating")
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_in_the_entries_of_both_matrices(method):
    """They are independent, so the gradient in M is that of the dense formula, which is not symmetric."""
    stiffness, mass = as_operator(K, hermitian=True), as_operator(M)
    weights = normal(2, N)

    def loss(k, m):
        op = as_operator(stiffness.with_values(k), mass=mass.with_values(m))
        return weights @ jfunmv.exp(-3.0, op, b, method=method)

    def exact(k, m):
        K, M = (jnp.zeros((N, N)).at[mass.indices].set(values) for values in (k, m))
        return weights @ jax.scipy.linalg.expm(-3 * jnp.linalg.solve(M, K)) @ b

    point, direction = (stiffness.values, mass.values), tuple(normal(3, 2, K.nnz))
    ours, theirs = (jax.jit(lambda *x, f=f: jax.jvp(jax.grad(f, (0, 1)), *x))(point, direction) for f in (loss, exact))
    assert_close(ours, theirs, 1e-11)


@pytest.mark.parametrize("order", [1, slow(2)])
def test_solve_mass_has_derivatives(order):
    def solve(half, load):
        return as_operator(K, mass=half + half.conj().T).solve_mass(load)

    check_grads(jax.jit(solve), (3 * np.eye(N) + hermitian(3, complex_=True) / 2, b + 0j), order)


@pytest.mark.parametrize("n", [N, LARGE])
def test_a_mass_that_cannot_be_used_says_why(n):
    pattern, load = as_operator(tridiagonal(n, 1.0, 4.0)), np.ones(n)
    rows, columns = map(np.asarray, pattern.indices)
    barely = 0.5 / np.cos(np.pi / (n + 1)) * (1 - 1e-10)  # at this coupling M is singular
    faults = {
        "mass_not_hermitian": [np.where(rows == columns, 1, 0.25 + 1e-9 * (rows == 3))],
        "mass_not_positive": [np.where(rows == columns, 1, 0.6), np.where(rows == columns, rows - 1.0, 0)],
        "mass_ill_conditioned": [np.where(rows == columns, 1, barely)],
    }
    for status, cases in faults.items():
        for values in cases:
            op = as_operator(pattern, mass=pattern.with_values(values))
            for use in (op.solve_mass, op.__matmul__):
                with pytest.raises(jfunmv.FunmvError, match=f"^{status}"):
                    use(load)
            if n == N:
                result = jfunmv.funmv(1.0, op, load, "exp", throw=False)
                assert result.status == status
                assert np.isnan(result.value).all()
    assert np.isnan(op.solve_mass(load, throw=False)).all()
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="mass_ill_conditioned"):
        jax.block_until_ready(jax.jit(lambda op: op.solve_mass(load))(op))
    assert np.isnan(
        as_operator(pattern, mass=pattern.with_values(np.where(rows == 2, np.nan, 1))).solve_mass(load)
    ).all()


USES = {
    "product": lambda op: op @ b,
    "todense": lambda op: op.todense() @ b,
    "gradient": lambda op: jax.grad(lambda x: b @ (op @ x))(b),
}


@pytest.mark.parametrize(("use", "form"), grid(USES, ["diagonal", "matrix"], quick=[("product", "diagonal")]))
def test_a_traced_mass_that_cannot_be_used_raises_under_jit(use, form):
    run = jax.jit(lambda m: USES[use](as_operator(K, mass=m * (np.ones(N) if form == "diagonal" else np.eye(N)))))
    assert_close(run(2.0), K @ b / 2)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="mass_not_positive"):
        jax.block_until_ready(run(-2.0))


def test_the_remedy_for_an_ill_conditioned_sparse_mass_works():
    n = 1000
    mass, load = tridiagonal(n, -1.0, 2.0), normal(0, n)
    with pytest.raises(jfunmv.FunmvError, match=r"mass=as_operator\(M.toarray\(\)\)"):
        as_operator(mass, mass=mass).solve_mass(load)
    remedied = as_operator(mass, mass=as_operator(mass.toarray()))
    assert_close(remedied.solve_mass(load), np.linalg.solve(mass.toarray(), load), 1e-10)


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (tridiagonal(N + 1, 1.0, 4.0), "order of A, 6"),
        (M[:3], "square"),
        (as_operator(M, mass=2.0), "no mass of its own"),
        (scipy.sparse.diags_array(np.arange(6.0)), "must be positive"),
    ],
)
def test_a_mass_of_the_wrong_kind_is_refused_at_once(mass, message):
    with pytest.raises(ValueError, match=message):
        as_operator(K, mass=mass)


def test_a_concrete_mass_is_saved_and_is_out_of_an_optimisers_reach():
    op = as_operator(K, mass=M)
    assert eqx.tree_equal(*(jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array)) for x in (op, as_operator(K))))
    assert_close(pickle.loads(pickle.dumps(op)).with_values(2 * op.values) @ b, 2 * (op @ b), 1e-15)
