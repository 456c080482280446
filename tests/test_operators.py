import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jfunmv
import problems
from jfunmv._operators.packed import Diagonals, Rows
from reference import (
    N,
    as_if_large,
    assert_close,
    dense,
    hermitian,
    large_and_slowly_small,
    normal,
    small_and_large,
    small_and_slowly_large,
    stacked,
)

pytestmark = as_if_large

A = np.where(abs(normal(0, N, N)) > 0.6, normal(1, N, N), 0) * (np.arange(N) != 2)[:, None]  # one row is empty
B = normal(2, N)


def with_duplicates_and_zeros():
    rows, columns = (np.r_[index, index, 2][::-1] for index in A.nonzero())
    return np.r_[A[A != 0] / 4, 3 * A[A != 0] / 4, 0][::-1], rows, columns


def unsorted_csr():
    values, rows, columns = with_duplicates_and_zeros()
    order = np.argsort(rows, kind="stable")
    return scipy.sparse.csr_array(
        (values[order], columns[order], np.searchsorted(rows[order], np.arange(N + 1))), A.shape
    )


def padded_bcoo():
    values, rows, columns = with_duplicates_and_zeros()
    return BCOO((jnp.r_[values, 7.0], jnp.stack([np.r_[rows, N], np.r_[columns, N]], axis=1)), shape=(N, N))


class Product(eqx.Module):
    matrix: jax.Array
    scale: float

    def __call__(self, x):
        return self.scale * (self.matrix @ x)


FORMS = {
    "jax": lambda: jnp.asarray(A),
    "lists": A.tolist,
    "np.matrix": lambda: A.view(np.matrix),
    **{
        name: lambda name=name: scipy.sparse.csr_array(A).asformat(name) for name in ("csc", "lil", "dok", "dia", "bsr")
    },
    "csr_matrix": lambda: scipy.sparse.csr_matrix(A),
    "unsorted csr": unsorted_csr,
    "BCOO": lambda: BCOO.fromdense(A),
    "padded BCOO": padded_bcoo,
    "BCSR": lambda: BCSR.fromdense(jnp.asarray(A)),
    "function": lambda: lambda x: A @ x,
    "module": lambda: Product(jnp.asarray(A / 2), 2.0),
    "lineax": lambda: lineax.MatrixLinearOperator(jnp.asarray(A)),
    "operator": lambda: jfunmv.as_operator(A),
}


@pytest.mark.parametrize("form", FORMS)
@small_and_slowly_large
def test_every_form_gives_one_answer(form):
    assert_close(jfunmv.as_operator(FORMS[form]()) @ B, A @ B)
    assert_close(jfunmv.exp(30.0, FORMS[form](), B), dense("exp", 30.0, A)[0] @ B, 1e-11)


@pytest.mark.parametrize("form", ["padded BCOO", "BCSR", "module"])
@large_and_slowly_small
def test_traced_forms(form):
    matrix = FORMS[form]()
    matrix = jfunmv.as_operator(matrix) if form == "module" else matrix
    assert_close(jax.jit(lambda A: jfunmv.exp(30.0, A, B))(matrix), dense("exp", 30.0, A)[0] @ B, 1e-11)


def test_traced_values_on_a_concrete_pattern_are_packed():
    indices = padded_bcoo().indices
    op = jax.jit(lambda data: jfunmv.as_operator(BCOO((data, indices), shape=(N, N))))(padded_bcoo().data)
    assert isinstance(op._source, Diagonals | Rows)
    assert_close(op @ B, A @ B)


def test_the_users_matrix_is_never_changed_or_shared():
    matrix = unsorted_csr()
    before, op = copy.deepcopy(matrix), jfunmv.as_operator(matrix)
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(matrix, name), getattr(before, name))
    array = A.copy()
    from_array = jfunmv.as_operator(array)
    matrix.data[:], array[:] = 0, 0
    assert_close(op @ B, A @ B)
    assert_close(from_array @ B, A @ B)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int64])
@small_and_slowly_large
def test_integers_and_booleans_become_floats(dtype):
    pattern = (A != 0).astype(dtype)
    for matrix in (pattern, scipy.sparse.coo_array(pattern)):
        assert_close(jfunmv.exp(1, matrix, np.arange(N)), dense("exp", 1.0, 1.0 * pattern)[0] @ np.arange(N))
    twice = scipy.sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])), (1, 1))
    assert jfunmv.as_operator(twice).values == 200


@small_and_slowly_large
def test_degenerate_sizes():
    assert_close(stacked(jfunmv.cos_sin(2.0, scipy.sparse.csr_array([[3.0]]), [1.0])), [[np.cos(6)], [np.sin(6)]])
    assert_close(jfunmv.exp(2.0, scipy.sparse.csr_array((N, N)), B), B, 1e-15)
    np.testing.assert_array_equal(jax.jit(lambda A: jfunmv.exp(2.0, A, B))(BCOO.fromdense(0 * A)), B)
    result = jfunmv.funmv(1.0, A, np.zeros((N, 0)), "cos_sin")
    assert (result.value[1].shape, bool(result.ok), result.stats.matvecs) == ((N, 0), True, 0)


def arrow(n):
    matrix = scipy.sparse.random_array((n, n), density=3 / n, rng=0).tolil()
    matrix[:2], matrix[:, 5] = normal(0, 2, n), normal(1, n, 1)
    return matrix.tocsr()


@pytest.mark.parametrize(
    ("matrix", "layout"),
    [
        (problems.laplacian(50), Diagonals),
        (problems.laplacian(5), Diagonals),
        (arrow(2000), Rows),
        (1j * arrow(300), Rows),
    ],
)
def test_layouts_are_compact_and_faithful(matrix, layout):
    op, x = jfunmv.as_operator(matrix), normal(0, matrix.shape[0], 3, complex_=True)
    assert isinstance(op._source, layout)
    assert sum(leaf.size for leaf in jax.tree.leaves(op)) < 12 * matrix.nnz
    assert_close(op @ x, matrix @ x)
    assert_close(op._source.transposed()(jnp.asarray(x.T)).T, matrix.T @ x)
    assert_close(op._source.diagonal(), matrix.diagonal())
    canonical = matrix.sorted_indices().tocoo()
    np.testing.assert_array_equal(op.values, canonical.data)
    np.testing.assert_array_equal(op.indices, canonical.coords)
    values = normal(1, matrix.nnz)
    assert_close(op.with_values(values) @ x, scipy.sparse.coo_array((values, canonical.coords)) @ x)


def test_hermitian_matrices_are_noticed_up_to_rounding():
    H = hermitian(0, complex_=True)
    for wrap in (np.asarray, scipy.sparse.csr_array, BCOO.fromdense):
        assert jfunmv.as_operator(wrap(H * (1 + 2e-16 * np.tri(N)))).hermitian
        assert not jfunmv.as_operator(wrap(H + 1e-9 * np.eye(N, k=-3) * (np.arange(N) > 0))).hermitian
        assert not jfunmv.as_operator(wrap(H + H.T * 1j)).hermitian
    assert not jfunmv.as_operator(H, hermitian=False).hermitian
    assert jfunmv.as_operator(lineax.MatrixLinearOperator(jnp.asarray(H.real), lineax.symmetric_tag)).hermitian


def test_with_values_keeps_mass_and_a_declared_symmetry_only():
    L, mass = problems.laplacian(2), np.arange(1.0, 5)
    assert not jfunmv.as_operator(L).with_values(L.data).hermitian
    declared = jfunmv.as_operator(L, hermitian=True, mass=mass, spectrum=(0, 8)).with_values(2 * L.data)
    assert declared.hermitian
    assert declared._description.spectrum is None
    assert_close(declared @ mass, 2 * (L @ mass) / mass)


def test_an_optimiser_can_move_only_the_entries():
    L = problems.laplacian(3)
    op = jfunmv.as_operator(L, spectrum=(0.5, 8), mass=np.full(9, 2.0), trace=18)
    moved = jax.tree.map(lambda leaf: leaf + 1 if eqx.is_inexact_array(leaf) else leaf, op)
    assert len(jax.tree.leaves(eqx.filter(op, eqx.is_inexact_array))) == 1
    assert_close(moved @ np.eye(9), (L.toarray() + (L.toarray() != 0)) / 2)


@small_and_slowly_large
def test_a_callable_acts_on_grids_and_pytrees():
    def rotate(state):
        return {"grid": state["other"][0].reshape(2, 3), "other": (-state["grid"].ravel(),)}

    state = {"grid": B.reshape(2, 3), "other": (np.zeros(N),)}
    result = jfunmv.exp(0.5, rotate, state)
    assert_close(result["grid"], np.cos(0.5) * state["grid"])
    assert_close(result["other"][0], -np.sin(0.5) * B)


@small_and_slowly_large
def test_real_and_complex_callables():
    psi = normal(3, N, complex_=True)

    def real_only(x):
        return jnp.fft.irfft(jnp.arange(4.0) * jnp.fft.rfft(x))

    assert_close(jfunmv.exp(1j, real_only, psi), dense("exp", 1j, real_only(jnp.eye(N)).T)[0] @ psi)
    assert_close(jfunmv.exp(1.0, lambda x: 1j * (A @ x), B), dense("exp", 1j, A)[0] @ B)


@small_and_large
def test_a_callable_with_only_a_reverse_rule():
    @jax.custom_vjp
    def product(x):
        return A @ x

    product.defvjp(lambda x: (A @ x, None), lambda _, g: (A.T @ g,))
    assert_close(jfunmv.exp(30.0, product, B), dense("exp", 30.0, A)[0] @ B, 1e-11)


@small_and_slowly_large
def test_a_changed_closure_is_never_stale_and_compiles_nothing(compilations):
    state = {"scale": 1.0, "matrix": A.copy()}

    def product(x):
        return state["scale"] * jnp.roll(state["matrix"] @ x, 1)

    op = jfunmv.as_operator(product, like=B)
    jfunmv.exp(1.0, op, B)
    compilations.clear()
    for i in range(1, 30):
        state["scale"] = i / 10
        state["matrix"][0, 0] = -i
        expected = dense("exp", 1.0, state["scale"] * np.roll(state["matrix"], 1, axis=0))[0] @ B
        assert_close(jfunmv.exp(1.0, op if i % 2 else lambda x: product(x), B), expected)
    assert not compilations


def test_the_fixture_sees_a_compilation(compilations):
    jax.jit(lambda x: x + 1)(B)
    assert len(compilations) == 1


def with_slope(kind, slope):
    """The identity, with a rule that gives it another derivative."""
    if kind == "jvp":
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (function(x[0]), slope * dx[0]))
    else:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (function(x), None), lambda _, g: (slope * g,))
    return function


@small_and_slowly_large
def test_custom_rules_and_loops_compile_once(compilations):
    def call(w):
        def product(x):
            field = jax.lax.fori_loop(0, 2, lambda _, w: jax.nn.softplus(w), jnp.asarray(w))
            return jax.lax.cond(x[0] < 1e300, with_slope("vjp", 1.0), jnp.negative, field * with_slope("jvp", 1.0)(x))

        def force(t, y):
            return -jax.nn.relu(y) + with_slope("vjp", np.ones(N))(y)

        return jfunmv.integrate(product, force, B, 0, 0.1, 2, filter="deuflhard")[0]

    first = call(B)
    assert compilations
    compilations.clear()
    assert_close(call(B), first, 0)
    assert not np.allclose(call(2 * B), first)
    assert not compilations


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_functions_that_differ_only_in_their_rule_are_told_apart(kind):
    for slope in (2.0, 3.0, np.arange(1.0, N + 1), np.arange(2.0, N + 2)):
        op = jfunmv.as_operator(with_slope(kind, slope))
        assert_close(jax.grad(lambda x, op=op: (op @ x).sum())(B), slope * np.ones(N))


def test_callables_that_differ_only_inside_a_nested_program_are_told_apart():
    for scale in (2.0, 3.0):
        assert_close(jfunmv.as_operator(jax.jit(lambda x, scale=scale: scale * x)) @ B, scale * B)
        assert_close(jfunmv.as_operator(jax.jit(lambda x, scale=scale: (scale * A) @ x)) @ B, scale * A @ B)


@pytest.mark.exhaustive
@small_and_large
def test_a_thousand_eager_calls_compile_once_and_keep_no_memory(compilations):
    def call(i):
        op = jfunmv.as_operator(hermitian(i), spectrum=(-9.0 - i / 1000, 9.0))
        return jfunmv.cos_sin(1 + i / 100, op, normal(i, N))

    call(0)
    compilations.clear()
    live = len(jax.live_arrays())
    for i in range(1, 1001):
        call(i)
    assert not compilations
    assert len(jax.live_arrays()) <= live


def test_a_callable_whose_products_underflow_is_still_linear():
    for seed in range(8):
        matrix = np.finfo(float).tiny * np.sign(normal(seed, N, N)) ** (seed % 2)
        assert_close(jfunmv.exp(1.0, lambda x, matrix=matrix: matrix @ x, B), B)
