"""Any smooth function of a large A with a real spectrum. test_stiff.py has the small ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads

import jfunmv
from counter import Counter
from jfunmv import as_operator, funm_multiply
from problems import tridiagonal
from reference import N, as_if_large, assert_close, expm, frechet, hermitian, normal, slow

pytestmark = as_if_large

LINE, b = tridiagonal(157, -1.0, 2.0), normal(0, 157)  # its condition number is 1e4
H = hermitian(0)


def by_eigh(f, A, B):
    values, vectors = np.linalg.eigh(scipy.sparse.csr_array(A).toarray())
    return (np.asarray(f(values)) * (vectors.conj().T @ B)) @ vectors.T


SMOOTH = {
    "exp": lambda x: jnp.exp(-50 * x),
    "growth": lambda x: jnp.exp(80 * x),
    "narrow filter": lambda x: jnp.exp(-(((x - 1.3) / 0.01) ** 2)),
    "beyond one table": lambda x: jnp.exp(-(((x - 2) / 0.003) ** 2)),
    "log": jnp.log,
    "inverse root": lambda x: x**-0.5,
    "constant": jnp.ones_like,
    "removable singularity": lambda x: jnp.sin(9 * jnp.sqrt(x)) / jnp.sqrt(x),
    "cancels inside": lambda x: (1 - jnp.exp(-x)) / x,
    "pole beyond the end": lambda x: 1 / (4.001 - x),
    # On the first grid it is a slower wave packet, whose coefficients decay.
    "aliased packet": lambda x: jnp.cos(1000 * x) * jnp.exp(-(((x - 2) / 0.3) ** 2)),
    # On the first grid it is 1.
    "boundary layer": lambda x: 1 + jnp.exp(-1e7 * x),
}
ROUGH = {
    "step": (lambda x: jnp.where(x > 1, 1.0, 0.0), "not_smooth"),
    "kink": (lambda x: jnp.abs(x - 1), "not_smooth"),
    "pole": (lambda x: 1 / (x - 1.01), "not_smooth"),
    "log of a negative": (lambda x: jnp.log(x - 1), "not_finite"),
    "too large": (lambda x: jnp.exp(1000 * x), "overflow"),
}
ALL = SMOOTH | {name: f for name, (f, _) in ROUGH.items()}


def one_of_all(name, A, **keywords):
    """They share one program."""
    index = jnp.asarray(list(ALL).index(name))
    return funm_multiply(lambda x: jax.lax.switch(index, list(ALL.values()), x), A, b, report=True, **keywords)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_agree_with_eigh(name):
    assert_close(one_of_all(name, LINE).value, by_eigh(SMOOTH[name], LINE, b), 1e-11)


@pytest.mark.parametrize("name", ROUGH)
def test_other_functions_fail_by_name(name):
    result, status = one_of_all(name, LINE, throw=False), ROUGH[name][1]
    assert result.status == status
    assert np.isnan(result.value).all()
    assert result.stats.matvecs == 0
    if status != "overflow":
        with pytest.raises(jfunmv.FunmvError, match=rf"^{status}.*spectrum=\(lo, hi\)"):
            one_of_all(name, LINE)


def test_the_degree_follows_the_function():
    assert [int(one_of_all(name, LINE).stats.degree) for name in ("constant", "exp")] == [2, pytest.approx(86, abs=6)]


@pytest.mark.parametrize("unit", [0.0, 1.0, 1e-3])
def test_a_single_eigenvalue(unit):
    flat = as_operator(as_operator(LINE).with_values(unit * (as_operator(LINE).values == 2)), hermitian=True)
    assert_close(one_of_all("exp", flat).value, np.exp(-50 * unit) * b)
    if unit:
        np.testing.assert_allclose(one_of_all("log", flat).value, np.log(unit) * b, atol=1e-13)


def test_a_decay_keeps_its_digits_where_the_cheap_bounds_are_loose():
    shifted = LINE + scipy.sparse.diags_array(np.r_[np.ones(80), 0, np.ones(76)])
    assert_close(one_of_all("exp", shifted).value, by_eigh(SMOOTH["exp"], shifted, b), 1e-11)


def test_a_bank_of_filters_shares_one_sweep():
    centres, counter = jnp.linspace(0, 4, 20).reshape(4, 5, 1), Counter()
    scales = 10.0 ** -jnp.arange(0, 40, 10)[:, None, None]  # each has its own accuracy

    def bank(x):
        return scales * jnp.exp(-(((x - centres) / 0.05) ** 2))

    op, packed = as_operator(lambda x: packed @ counter(x), hermitian=True), as_operator(LINE)
    result = funm_multiply(bank, op, b, report=True)
    assert_close(result.value / scales, by_eigh(bank, LINE, b) / scales, 1e-11)
    assert counter.during(lambda: funm_multiply(bank, op, b, report=True)) < result.stats.degree + 60 < 1100


@pytest.mark.exhaustive
def test_a_vmap_over_what_f_closes_over_shares_one_sweep_and_keeps_a_failure_to_its_lane():
    counter, packed = Counter(), as_operator(LINE)
    op = as_operator(lambda x: packed @ counter(x), hermitian=True, spectrum=(0, 4))
    program = jax.jit(jax.vmap(lambda t: funm_multiply(lambda x: jnp.exp(-t * x), op, b, report=True)))
    times = np.array([0, 0.1, 200, np.nan, -1000])
    result = program(times)
    assert str(result.status) == str(np.array(["ok"] * 3 + ["nonfinite_input", "overflow"]))
    assert_close(result.value[:3], by_eigh(lambda x: np.exp(-times[:3, None] * x), LINE, b))
    assert counter.during(lambda: program(times)) < result.stats.degree.max() + 100


@pytest.mark.exhaustive
def test_f_is_never_asked_for_a_value_outside_a_declared_spectrum():
    seen, (lo, *_, hi) = [], np.linalg.eigvalsh(LINE.toarray())

    def inverse_root(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x**-0.5

    skewed = scipy.sparse.diags_array(1.01 ** np.arange(157.0))  # similar to LINE, so that nothing is measured
    A = scipy.sparse.diags_array(1 / skewed.diagonal()) @ LINE @ skewed
    computed = jax.block_until_ready(funm_multiply(inverse_root, as_operator(A, spectrum=(lo, hi)), b))
    jax.effects_barrier()
    assert_close(skewed @ computed, by_eigh(lambda x: x**-0.5, LINE, skewed @ b), 1e-11)
    assert lo <= np.min(seen) <= np.max(seen) <= hi


@pytest.mark.exhaustive
def test_wrong_declarations_fail_by_name():
    def run(spectrum, t, A=LINE):
        op = as_operator(A, spectrum=spectrum, hermitian=False)
        return funm_multiply(lambda x: jnp.exp(-t * x), op, b, throw=False, report=True)

    assert run((0.0, 3.0), 50.0).status == "spectrum_too_narrow"
    lopsided = LINE + scipy.sparse.eye_array(157, k=1) / 100
    assert_close(run((-9.0, 4.0), 5.0, lopsided).value, expm(-5 * lopsided.toarray()) @ b)
    packed = as_operator(lopsided)
    assert run((-9.0, 4.0), 5.0, lambda x: packed @ x).status == "spectrum_too_wide"
    assert_close(run((-9.0, 4.0), 5.0).value, by_eigh(lambda x: np.exp(-5 * x), LINE, b))


@pytest.mark.exhaustive
def test_min_degree_finds_a_narrow_feature():
    def spike(x):
        return 1 + jnp.exp(-(((x - 2) / 2e-4) ** 2))

    A = scipy.sparse.diags_array([0.0, 1.0, 2.0, 4.0])
    assert_close(funm_multiply(spike, A, np.ones(4), min_degree=20_000), [1, 1, 2, 1], 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "tol", "error"), [(np.float32, None, 3e-5), (np.float64, 1e-6, 1e-6)])
def test_a_lower_precision(dtype, tol, error):
    A, B = as_operator(LINE.astype(dtype)), b.astype(dtype)

    def run(t, step):
        return funm_multiply(
            lambda x: jnp.cos(t * jnp.sqrt(x)) + step * (x > 1), A, B, tol=tol, throw=False, report=True
        )

    smooth = run(dtype(100), dtype(0))
    assert smooth.value.dtype == dtype
    assert_close(smooth.value, by_eigh(lambda x: np.cos(100 * np.sqrt(x)), LINE, b), error)
    assert smooth.stats.degree < 140
    for height in (0.004, 0.01, 0.02, 1, 1000):
        assert run(dtype(0), dtype(height)).status == "not_smooth"


@pytest.mark.exhaustive
def test_slowly_falling_terms_in_float32_are_not_all_taken_for_a_step():
    n = 3000
    A = as_operator(tridiagonal(n, -1.0, 2.0).astype(np.float32), spectrum=(0, 4))
    angles = np.arange(1, n + 1) * np.pi / (n + 1)
    mode, eigenvalue = np.sin(700 * angles).astype(np.float32), 4 * np.sin(angles[699] / 2) ** 2
    assert_close(funm_multiply(jnp.sqrt, A, mode), np.sqrt(eigenvalue) * mode, 1e-4)


@pytest.mark.exhaustive
def test_a_complex_f_with_columns_sensors_and_a_plan():
    B, sensors, plan = normal(1, 157, 3), np.array([[3, -1], [80, 80]]), jfunmv.make_plan(LINE, "cos_sin")

    def phases(x):
        return jnp.exp(-1j * jnp.array([[1.0], [40.0]]) * x)

    result = funm_multiply(phases, LINE, B, observe=sensors, plan=plan, report=True)
    assert_close(result.value, np.stack([by_eigh(phases, LINE, column)[:, sensors] for column in B.T], axis=-1))
    assert result.stats.plan_matvecs == 0


def damped(rate, amplitude, x):
    return amplitude * jnp.exp(-rate * x)


@functools.cache
def gradient_of_damped():
    def loss(rate, amplitude, A, B):
        return normal(2, N) @ funm_multiply(
            functools.partial(damped, rate, amplitude), as_operator(A, hermitian=True), B
        )

    return jax.jit(jax.grad(loss, range(4)))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("rate", "amplitude", "A", "B"),
    [
        (2.0, 1.5, H, 1),
        (2.0, 0.0, H, 1),
        (0.0, 1.5, H, 1),
        (2.0, 1.5, H, 0),
        (2.0, 1.5, 0 * H, 1),
        (2.0, 1.5, np.eye(N), 1),
    ],
    ids=["plain", "f = 0", "f constant", "B = 0", "A = 0", "A = I"],
)
def test_gradients_are_right_where_the_value_needs_no_terms(rate, amplitude, A, B):
    w, B = normal(2, N), B * normal(1, N)
    F, E = frechet("exp", -rate, A)[0], normal(3, N, N)
    in_rate, in_amplitude, in_A, in_B = gradient_of_damped()(rate, amplitude, A, B)
    along = amplitude * w @ frechet("exp", -rate, A, E)[0] @ B
    expected = [-amplitude * w @ A @ F @ B, w @ F @ B, along, *(amplitude * w @ F)]
    assert_close([in_rate, in_amplitude, np.sum(in_A * E), *in_B], expected, 1e-11)


@pytest.mark.exhaustive
def test_second_derivatives_in_both_modes():
    def action(centres, half, B):
        A = as_operator(half + half.conj().T, hermitian=True)
        return funm_multiply(lambda x: jnp.exp(1j * x - (x - centres[:, None]) ** 2), A, B)

    check_grads(jax.jit(action), (np.array([0.2, -1.0]), hermitian(4, 3, complex_=True), normal(1, 3) + 0j), 2)


def total_of_step(height, jump, throw=True):
    """At the height 0 f is smooth, and its derivative in the height has the jump."""
    return funm_multiply(lambda x: height * (1 + jump * (x > 1)), LINE, b, throw=throw).sum()


@pytest.mark.parametrize("derivative", [jax.grad, slow(jax.jacfwd)])
def test_a_derivative_that_is_not_smooth_fails_as_a_value_does(derivative):
    slope = jax.jit(derivative(total_of_step))
    assert_close(slope(0.0, 0.0), b.sum())
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"not_smooth.*its derivative does not"):
        jax.block_until_ready(slope(0.0, 1.0))


@pytest.mark.exhaustive
def test_such_a_derivative_raises_eagerly_and_is_nan_in_its_own_lane_if_asked():
    with pytest.raises((jfunmv.FunmvError, jax.errors.JaxRuntimeError, ValueError), match="not_smooth"):
        jax.block_until_ready(jax.grad(total_of_step)(0.0, 1.0, True))
    slopes = jax.vmap(lambda jump: jax.grad(total_of_step)(0.0, jump, False))(np.array([0.0, 1.0]))
    np.testing.assert_allclose(slopes, [b.sum(), np.nan])


@pytest.mark.exhaustive
def test_the_gradient_of_a_batch_of_unlike_matrices_in_float32():
    scales, A, B = np.float32([0, 0.01, 1, 30]), np.float32(H @ H), np.float32(normal(1, N))

    def loss(scale):
        return B @ funm_multiply(jnp.log1p, as_operator(scale * A, hermitian=True), B)

    expected = [B @ by_eigh(lambda x, s=s: x / (1 + s * x), A.astype(float), B) for s in scales]
    np.testing.assert_allclose(jax.grad(lambda s: jax.vmap(loss)(s).sum())(scales), expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("f", "A", "keywords", "error", "message"),
    [
        (H, H, {}, TypeError, r"order of arguments is \(f, A, B\)"),
        (jnp.sum, H, {}, ValueError, r"shape \(..., len\(x\)\)"),
        (lambda x: (x, x), H, {}, TypeError, "jnp.stack"),
        (np.exp, H, {}, TypeError, "jax.numpy"),
        (lambda x: x.astype(jnp.float32), H, {}, TypeError, "precision"),
        (jnp.exp, np.tri(N), {}, ValueError, "hermitian=True"),
        (jnp.exp, H, {"method": "taylor"}, ValueError, '"chebyshev"'),
        (jnp.exp, H, {"m_max": 3}, TypeError, "Unexpected keyword"),
        (jnp.exp, H, {"min_degree": 10**7}, ValueError, "at most"),
    ],
)
def test_bad_arguments_are_refused(f, A, keywords, error, message):
    with pytest.raises(error, match=message):
        funm_multiply(f, A, np.ones(N), **keywords)
