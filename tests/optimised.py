"""Checks that need XLA's default flags. test_optimised.py runs this."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jfunmv
import problems
from reference import assert_close, dense, frechet, normal, scalar, stacked


def on_a_stencil(method):
    """Large enough for XLA to vectorise and to split over threads. The gradient is in t, b and a scale of A."""
    side = 12 if method == "dense" else 65
    op, (b, w), t = jfunmv.as_operator(problems.laplacian(side), hermitian=True), normal(0, 2, side**2), 30.0

    def loss(t, scale, b):
        C, S = jfunmv.cos_sinc_sqrt(t, op.with_values(scale * op.values), b, method=method)
        return w @ C, (C, S)

    (in_t, in_scale, in_b), pair = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(t, 1.0, b)
    for f, computed in enumerate(pair):
        assert_close(computed, problems.on_laplacian(lambda x, f=f: scalar("cos_sinc_sqrt", t, x)[f].real, b))
    rate = w @ problems.on_laplacian(lambda x: -np.sqrt(x) * np.sin(t * np.sqrt(x)), b)
    assert_close([in_t, in_scale], [rate, rate * t / 2], 1e-11)
    assert_close(in_b, problems.on_laplacian(lambda x: np.cos(t * np.sqrt(x)), w))


def on_a_graph(method):
    """Several times in float32, with a B so large that its products would overflow, and a NaN beside it."""
    half = scipy.sparse.random_array((150, 150), density=0.02, rng=0)
    A = scipy.sparse.csr_array(half + half.T, dtype=np.float32).sorted_indices()
    op, (b, w), times = jfunmv.as_operator(A, hermitian=True), normal(1, 2, 150), np.float32([0, 0.4, -3, 9])
    E, huge = scipy.sparse.csr_array((normal(2, A.nnz), A.indices, A.indptr)), 2.0**124

    def loss(values, B):
        pair = stacked(jfunmv.cos_sin(times, op.with_values(values), B, method=method))
        return jnp.sum(pair[..., 0] / huge @ np.float32(w * 2**30)), pair

    program, columns = jax.jit(jax.grad(loss, has_aux=True)), np.float32(np.stack([huge * b, b], axis=1))
    gradient, pair = program(op.values, columns)
    exact = np.stack([dense("cos_sin", t, A.toarray().astype(float)) @ b for t in times.tolist()], axis=1)
    assert_close(np.asarray(pair, float) / [huge, 1], np.stack([exact, exact], axis=-1), 2e-5)
    along = sum(np.sum(frechet("cos_sin", t, A.toarray().astype(float), E.toarray()) @ b @ w) for t in times.tolist())
    assert_close(np.asarray(gradient, float) @ E.data / 2**30, along, 2e-4)
    columns[77, 1] = np.nan
    _, spoilt = program(op.values, columns)
    assert np.isnan(spoilt[..., 1]).all()
    assert_close(np.asarray(spoilt[..., 0], float) / huge, exact, 2e-5)


def fusions(job):
    """Compile time follows their number. The ceilings lie a twentieth above the counts on both tested releases."""

    def loss(op, y0):
        return jfunmv.wave(100.0, op, y0, 0)[0].sum()

    function, ceiling = {"value": (loss, 180), "gradient": (eqx.filter_grad(loss), 325)}[job]
    program = (
        jax.jit(lambda *x: function(*x)).lower(jfunmv.as_operator(problems.laplacian(99)), np.ones(99**2)).compile()
    )
    count = program.as_text().count(" fusion(")
    assert 0 < count <= ceiling, count


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"stencil": on_a_stencil, "graph": on_a_graph, "fusions": fusions}[sys.argv[1]](sys.argv[2])
