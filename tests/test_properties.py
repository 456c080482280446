"""Identities that hold for every matrix. Shapes are fixed, so that each function compiles once."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.experimental.sparse import BCOO

import jfunmv
from reference import METHODS, N, as_if_large, small_and_slowly_large, stacked

pytestmark = [as_if_large, small_and_slowly_large]

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
numbers = st.floats(-2, 2, allow_subnormal=False)
matrices, vectors = arrays(float, (N, N), elements=numbers), arrays(float, N, elements=numbers)
times = st.floats(-3, 3, allow_subnormal=False)


def general(A):
    return jfunmv.as_operator(A, hermitian=False)


def assert_equal(first, second, t, A, b, applications=1):
    """To rounding, relative to the largest that e^(|t|·‖A‖) lets any term be, for a Hermitian A to ‖b‖."""
    skew = np.linalg.norm(A - A.T, 2) / 2
    scale = np.exp(applications * abs(t) * skew) * abs(b).max()
    assert abs(np.asarray(first) - np.asarray(second)).max() <= 1e-11 * scale + 1e-300


@seeded
@given(times, matrices, vectors)
def test_cos_squared_plus_sin_squared(t, A, b):
    C, S = jfunmv.cos_sin(t, general(A), b)
    assert_equal(jfunmv.cos_sin(t, general(A), C)[0] + jfunmv.cos_sin(t, general(A), S)[1], b, t, A, b, 2)


@seeded
@given(times, times, matrices, vectors)
def test_addition_formulas(s, t, A, b):
    C, S = jfunmv.cos_sin(t, general(A), b)
    (cc, sc), (cs, ss) = jfunmv.cos_sin(s, general(A), C), jfunmv.cos_sin(s, general(A), S)
    assert_equal(jfunmv.cos_sin(s + t, general(A), b), (cc - ss, sc + cs), abs(s) + abs(t), A, b)


@seeded
@given(times, matrices, vectors)
def test_parity_in_t(t, A, b):
    C, S = jfunmv.cos_sin(t, general(A), b)
    assert_equal(jfunmv.cos_sin(-t, general(A), b), (C, -S), t, A, b)
    assert_equal(jfunmv.cos_sinc(-t, general(A), b), jfunmv.cos_sinc(t, general(A), b), t, A, b)


@seeded
@given(times, matrices, vectors, vectors, numbers)
def test_linearity_in_b(t, A, b, c, scale):
    def f(x):
        return stacked(jfunmv.cos_sinc(t, general(A), x))

    assert_equal(f(scale * b + c), scale * f(b) + f(c), t, A, abs(b) + abs(c))


@seeded
@given(st.floats(-40, 40, allow_subnormal=False), matrices, vectors)
def test_the_kernels_agree(t, A, b):
    for option, H in (("cos_sin", A + A.T), ("cos_sinc_sqrt", A @ A.T)):
        first, *others = (jfunmv.funmv(t, H, b, option, method=method).value for method in METHODS)
        for other in others:
            assert_equal(first, other, t, H, 10 * b)


_traced = jax.jit(jfunmv.cos_sin, static_argnames="method")


@pytest.mark.exhaustive
@seeded
@given(times, matrices, vectors)
def test_every_form_of_a_matrix_gives_one_answer(t, A, b):
    expected = jfunmv.cos_sin(t, general(A), b)
    on_full_pattern = general(scipy.sparse.csr_array(np.ones((N, N)))).with_values(A.ravel())
    assert_equal(jfunmv.cos_sin(t, on_full_pattern, b), expected, t, A, b)
    assert_equal(jfunmv.cos_sin(t, lambda x: A @ x, b), expected, t, A, b)
    for method in ("taylor", "dense"):
        assert_equal(_traced(t, BCOO.fromdense(A, nse=N * N), b, method=method), expected, t, A, b)


@seeded
@given(arrays(float, 4, elements=times), matrices, vectors)
def test_a_batch_equals_a_loop(ts, A, b):
    loop = np.stack([stacked(jfunmv.cos_sin(t, general(A), b)) for t in ts], axis=1)
    assert_equal(jfunmv.cos_sin(ts, general(A), b), loop, abs(ts).max(), A, b)
