import dataclasses
import inspect
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jfunmv
from jfunmv import Load, as_operator, cos_sin, evolve, funmv, integrate, make_plan, normalized_exp, phi, wave
from jfunmv._core.arrays import probe
from reference import (
    WAYS,
    N,
    as_if_large,
    assert_close,
    call,
    dense,
    hermitian,
    large_and_slowly_small,
    normal,
    slow,
    small_and_large,
    small_and_slowly_large,
    stacked,
)

pytestmark = as_if_large

H, A, b = hermitian(0), normal(0, N, N), normal(1, N)
single = np.float32
START = np.asarray(probe(N, float))[0]  # of the norm estimate


def rest(t, y):
    return 0 * y


MISTAKES = [
    (lambda: cos_sin(A, b, 1.0), ValueError, r"t must be a scalar.*order of arguments is \(t, A, B\)"),
    (lambda: cos_sin(lambda x: x, 1.0, b), TypeError, "order of arguments"),
    (lambda: cos_sin(as_operator(A), 1.0, b), TypeError, "order of arguments"),
    (lambda: cos_sin(1.0, b, A), ValueError, r"A must be .*square.*\(6,\).*order of arguments"),
    (lambda: cos_sin(1.0, A, lambda x: x), TypeError, "operator comes before B"),
    (lambda: cos_sin(1.0, A, BCOO.fromdense(A)), TypeError, "todense"),
    (lambda: cos_sin("1", A, b), TypeError, "t must be a number"),
    (lambda: cos_sin(1.0, A[:2], b), ValueError, r"square.*\(2, 6\)"),
    (lambda: cos_sin(1.0, [[1, 2], [3]], b), TypeError, "A must be .* rectangular"),
    (lambda: cos_sin(1.0, np.stack([A, A]), b), ValueError, "jax.vmap"),
    (lambda: cos_sin(1.0, None, b), TypeError, "A must be"),
    (lambda: cos_sin(1.0, A, None), TypeError, "B must be"),
    (lambda: cos_sin(1.0, A, b[None]), ValueError, r"got shape \(1, 6\).*B\.T"),
    (lambda: cos_sin(1.0, A, b[1:]), ValueError, r"B must have shape \(6,\)"),
    (lambda: cos_sin(1.0, scipy.sparse.linalg.aslinearoperator(A), b), TypeError, "SciPy LinearOperator"),
    (lambda: cos_sin(1.0, jnp.diff, b), ValueError, r"maps shape \(6,\) to shape \(5,\)"),
    (lambda: cos_sin(1.0, np.fft.fft, b), TypeError, "jax.numpy"),
    (lambda: cos_sin(1.0, lambda x: x.astype(single), b), TypeError, "keep its argument's precision"),
    (lambda: cos_sin(1.0, as_operator(lambda x: x, like=b), A), ValueError, "one column.*jax.vmap"),
    (lambda: funmv(1.0, A, b, "cos_sine"), ValueError, "Did you mean 'cos_sin"),
    (lambda: funmv(1.0, A, b, 7), ValueError, "from 1 to 6"),
    (lambda: funmv(1.0, A, b, True), ValueError, "option"),
    (lambda: cos_sin(1.0, A, b, method="chebychev"), ValueError, "Did you mean 'chebyshev'"),
    (lambda: cos_sin(1.0, A, b, method="chebyshev"), ValueError, "real spectrum.*hermitian=True"),
    (lambda: cos_sin(1.0, A, b, rtol=1e-3), TypeError, "Did you mean 'tol'"),
    (lambda: cos_sin(1.0, A, b, hermitian=True), TypeError, r"as_operator\(A, hermitian"),
    (lambda: cos_sin(1.0, single(A), single(b), tol="double"), ValueError, "float32 can reach.*jax_enable_x64"),
    (lambda: cos_sin(1.0, A, b, tol=1e-20), ValueError, "float64 can reach"),
    (lambda: cos_sin(1.0, A, b, tol=0), ValueError, r"\(0, 1\)"),
    (lambda: cos_sin(1.0, A, b, tol=np.nan), ValueError, r"\(0, 1\)"),
    (lambda: cos_sin(1.0, A, b, tol="doubel"), ValueError, "Did you mean 'double'"),
    (lambda: cos_sin(1.0, A, b, m_max=0), ValueError, "m_max must be at least 1"),
    (lambda: cos_sin(1.0, A, b, p_max=2.5), TypeError, "p_max must be a whole number"),
    (lambda: cos_sin(1.0, A, b, throw="no"), TypeError, "throw must be True or False"),
    (lambda: jax.jit(lambda tol: cos_sin(1.0, A, b, tol=tol))(1e-3), TypeError, "tol .*must be static"),
    (lambda: jax.jit(lambda option: funmv(1.0, A, b, option))(1), TypeError, "option .*must be static"),
    (lambda: cos_sin(1.0, A, b, plan="fast"), TypeError, "make_plan"),
    (lambda: cos_sin(1.0, A, b, plan=make_plan(A, 1), method="auto"), TypeError, "brings its own method"),
    (lambda: jfunmv.exp(1.0, A, b, plan=make_plan(A, 1)), ValueError, "made for 'cos_sin'"),
    (lambda: cos_sin(1.0, single(A), single(b), plan=make_plan(A, 1)), TypeError, "precision float64"),
    (lambda: make_plan(lambda x: x, 1), ValueError, "like="),
    (lambda: make_plan(A, 1, throw=False), TypeError, "Unexpected keyword 'throw'"),
    (lambda: as_operator(H, spectrum=(2, 1)), ValueError, "lo ≤ hi"),
    (lambda: as_operator(H, spectrum=4.0), TypeError, "pair"),
    (lambda: as_operator(H, spectrum=(0, 1j)), TypeError, "real"),
    (lambda: as_operator(H, mass=b), ValueError, "mass must be positive"),
    (lambda: as_operator(lambda x: x, mass=np.eye(N)), ValueError, r"mass=as_operator\(M\)"),
    (lambda: as_operator(H, mass=np.ones(3)), ValueError, "6 entries"),
    (lambda: as_operator(scipy.sparse.eye_array(3)).with_values(b), ValueError, r"shape \(3,\)"),
    (lambda: as_operator(H).values, AttributeError, "sparse"),
    (lambda: cos_sin(1.0, A, b, observe=b > 0), TypeError, "integer array.*flatnonzero"),
    (lambda: cos_sin(1.0, A, b, observe=[0.5]), TypeError, "observe must be an integer array"),
    (lambda: cos_sin(1.0, A, b, observe=(1, 2)), TypeError, "To index as NumPy does"),
    (lambda: cos_sin(1.0, A, b, observe=jnp.argmax), TypeError, "observe must be linear"),
    (lambda: cos_sin(1.0, A, b, observe=lambda y: y[0, 0]), IndexError, "applying observe to one column"),
    (lambda: integrate(H, rest, b, b, 0.1, 4, filter="deuflhard", observe=[0]), TypeError, "keyword 'observe'"),
    (lambda: wave(1.0, H, b, b[1:]), ValueError, "v0 must be"),
    (lambda: integrate(H, rest, b, b, 0.1, 4, filter="deuflhart"), ValueError, "Did you mean 'deuflhard'"),
    (lambda: integrate(H, rest, b, b, 0.1, 4, filter="deuflhard", save_every=3), ValueError, "must divide"),
    (lambda: integrate(H, b, b, 0.1, 4, 1, filter="deuflhard"), TypeError, "g must be a function"),
    (lambda: integrate(A, lambda t, y: y[1:], b, b, 0.1, 4, filter="deuflhard"), ValueError, r"g\(t, y\) must be"),
    (lambda: integrate(A, lambda t, y: 1j * y, b, b, 0.1, 4, filter="deuflhard"), TypeError, "complex y0"),
    (lambda: jax.jit(lambda n: integrate(H, rest, b, b, 0.1, n, filter="deuflhard"))(4), TypeError, "steps .*static"),
    (lambda: phi(1.0, A, b), TypeError, r"must be a list.*list\(array\)"),
    (lambda: phi(1.0, A, [None]), ValueError, "at least one that is not None"),
    (lambda: phi(1.0, A, [b] * 14), ValueError, "for k = 12"),
    (lambda: phi(1.0, A, [None, b[1:]]), ValueError, r"vectors\[1\] must have shape"),
    (lambda: phi(1.0, A, [b, None, b[1:]]), ValueError, r"vectors\[2\] must be .* shaped as vectors\[0\]"),
    (lambda: phi(1.0, A, [b, b], plan=make_plan(A, 1)), ValueError, "needs one for 'exp'"),
    (lambda: normalized_exp(1.0, A, b, observe=[0]), TypeError, "Unexpected keyword 'observe'"),
    (lambda: normalized_exp(A, b, 1.0), ValueError, "t must be a scalar or a 1-D"),
    (lambda: evolve(H, rest, b, 0.1, 4, scheme="etdrk3"), ValueError, "Did you mean 'etdrk"),
    (lambda: evolve(H, b, rest, 0.1, 4), TypeError, r"g must be a function.*\(A, g, y0, h, steps\)"),
    (lambda: evolve(H, rest, b, b, 4), ValueError, "h and t0 must be scalars"),
    (lambda: evolve(H, rest, b, 0.1, 4, save_every=3), ValueError, "save_every must divide"),
    (lambda: evolve(A, lambda t, y: y[1:], b, 0.1, 4), ValueError, r"g\(t, y\) must be a scalar or"),
    (lambda: evolve(A, lambda t, y: 1j * y, b, 0.1, 4), TypeError, "Pass a complex y0"),
    (lambda: as_operator(A) + 2.0, TypeError, r"op\.shift"),
    (lambda: 1 - as_operator(A), TypeError, r"scalar cannot be added"),
    (lambda: as_operator(A) * as_operator(A), TypeError, "must be a scalar.*is @"),
    (lambda: b * as_operator(A), TypeError, "factor must be a scalar"),
    (lambda: as_operator(A) / 0, ZeroDivisionError, "divided by 0"),
    (lambda: as_operator(A) + np.eye(2), ValueError, "one order; got 6 and 2"),
    (lambda: as_operator(jnp.flip, like=A) @ as_operator(jnp.flip, like=A.ravel()), ValueError, "one like"),
    (lambda: (as_operator(A) + jnp.flip) @ A[:2], ValueError, "6 entries, to match the matrix"),
    (lambda: as_operator(H, mass=2.0) + as_operator(H), TypeError, r"with a mass.*as_operator\(K1 \+ K2"),
    (lambda: as_operator(H, mass=2.0).T, TypeError, "Transposing is not for"),
    (lambda: as_operator(jnp.flip).todense(), ValueError, "unknown size"),
]


@pytest.mark.parametrize(("mistake", "kind", "message"), MISTAKES, ids=[case[2] for case in MISTAKES])
def test_a_mistake_is_named(mistake, kind, message):
    with pytest.raises(kind, match=message):
        mistake()


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev"), "auto"])
def test_the_failure_table(method):
    def run(t=1.0, A=H, B=None):
        B = np.stack([b, b], axis=1) if B is None else B
        return funmv(t, as_operator(A, hermitian=True), B, "cosh_sinh", method=method)

    for result in (run(t=np.nan), run(t=np.inf), run(A=H * np.nan), run(A=np.where(H > 0, np.inf, H))):
        assert (str(result.status), result.stats.matvecs) == ("nonfinite_input", 0)
        assert not np.isfinite(result.value).any()

    result = run(B=np.stack([b, b * np.nan], axis=1))
    assert (str(result.status), bool(result.ok)) == ("nonfinite_input", False)
    assert_close(stacked(result.value)[..., 0], dense("cosh_sinh", 1.0, H) @ b)
    assert np.isnan(stacked(result.value)[..., 1]).all()

    for result in (run(t=1e5), run(t=20.0, B=np.full((N, 2), 1e300))):
        assert str(result.status) == "overflow"
        assert not np.isfinite(result.value).any()
        assert result.stats.matvecs < 20_000


@pytest.mark.parametrize("method", ["dense", slow("taylor"), slow("chebyshev"), "auto"])
def test_absurd_times_are_refused_before_any_work(method):
    for t in (1e12, 1e30, 1e308):
        result = funmv(t, H, b, "cos_sin", method=method, throw=False)
        assert (str(result.status), result.stats.matvecs) == ("max_matvecs", 0)
        assert 0 <= result.stats.plan_matvecs < 300
        assert np.isnan(result.value).all()
    with pytest.raises(jfunmv.FunmvError, match="raise max_matvecs") as raised:
        cos_sin(1e12, H, b, method=method)
    assert raised.value.status == "max_matvecs"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "t"), [("taylor", 60.0), ("taylor", np.array([60j, -40j])), ("auto", 60j), ("chebyshev", 60.0)]
)
def test_the_error_for_the_cap_gives_a_bound_that_suffices(method, t):
    def run(cap):
        return jfunmv.exp(t, H, b, method=method, max_matvecs=cap)

    with pytest.raises(jfunmv.FunmvError, match=r"bound on the products.*max_matvecs is 20") as raised:
        run(20)
    bound = int(re.search(r"raise max_matvecs to ([\d,]+)", str(raised.value))[1].replace(",", ""))
    assert f"is {bound:,}," in str(raised.value)
    expected = np.stack([dense("exp", s, H)[0] @ b for s in np.atleast_1d(t)])
    assert_close(np.atleast_2d(run(bound)), expected, 1e-11)


def test_the_error_for_a_degree_that_no_cap_allows():
    with pytest.raises(jfunmv.FunmvError, match=r'use method="taylor".*limited to 4,194,304'):
        cos_sin(5e6, np.diag(np.linspace(-1, 1, N)), b, method="chebyshev")


def underestimated():
    """A matrix with a large eigenvalue that the norm estimate's vectors all miss."""
    start = START[:3]
    u, matrix = np.cross(start, np.sign(start)), np.diag([0.0, 0, 0, 1, 2, 3])
    matrix[:3, :3] = 9 * np.outer(u, u) / (u @ u)
    return matrix


def beside_a_column_that_grows(**keywords):
    columns = np.stack([np.eye(N)[0], b], axis=1)
    result = funmv(1.0, np.diag([1.0, 2, 3, 4, 5, 100]), columns, "cosh_sinh", method="chebyshev", **keywords)
    return dataclasses.replace(result, value=stacked(result.value)[..., 0])


# Those that take another `option` than "exp" serve the `WAYS` too.
CAUSES = {
    "ok": lambda option="exp", **k: call(option, 1.0, A, b, **k),
    "overflow": lambda option="exp", **k: call(option, 900.0, A, b, **k),
    "nonfinite_input": lambda option="exp", **k: call(option, np.nan, A, b, **k),
    "max_matvecs": lambda option="exp", **k: call(option, 1e12, A, b, **k),
    "spectrum_too_wide": beside_a_column_that_grows,
    "spectrum_too_narrow": lambda **k: jfunmv.funm_multiply(
        jnp.sin, as_operator(9 * H, spectrum=(-1, 1)), b, report=True, **k
    ),
    "ill_conditioned": lambda **k: funmv(-1e16, np.eye(N) - 1 / N, b, "exp", method="rational", **k),
    "inexact_solve": lambda **k: funmv(
        -1.0, as_operator(H @ H, shifted_solve=lambda sigma, x: -x), b, "exp", method="rational", **k
    ),
    "not_hermitian": lambda option="exp", **k: call(
        option, 50.0, as_operator(A - A.T, hermitian=True), b, method="chebyshev", **k
    ),
    "norm_underestimated": lambda **k: funmv(9.0, lambda x: underestimated() @ x, b, "cos_sinc_sqrt", **k),
    "plan_mismatch": lambda option="exp", **k: call(option, 1.0, 50 * A, b, plan=make_plan(A, "exp"), **k),
    "not_smooth": lambda **k: jfunmv.funm_multiply(jnp.abs, H, b, report=True, **k),
    "not_finite": lambda **k: jfunmv.funm_multiply(jnp.log, H, b, report=True, **k),
    "dt_not_positive": lambda **k: jax.jit(lambda dt: jfunmv.heat(1.0, H, b, Load(b, b, dt), report=True, **k))(-1.0),
    "mass_not_hermitian": lambda option="exp", **k: call(option, 1.0, as_operator(A, mass=np.tri(N)), b, **k),
    "mass_ill_conditioned": lambda option="exp", **k: call(
        option, 1.0, as_operator(A, mass=1 + 1e-9 * np.eye(N)), b, **k
    ),
    "mass_not_positive": lambda option="exp", **k: jax.jit(lambda m: call(option, 1.0, as_operator(A, mass=m), b, **k))(
        b
    ),
    "not_linear": lambda option="exp", **k: call(option, 1.0, jnp.tanh, b, **k),
    "not_inverse": lambda **k: funmv(1.0, jfunmv.diagonal(b, to_modes=jnp.cumsum, from_modes=jnp.flip), b, "exp", **k),
    "index_out_of_range": lambda **k: funmv(1.0, A, b, "exp", observe=[N], **k),
}


# test_collectives.py and test_dense.py have the other two.
ON_ONE_DEVICE = [status for status in jfunmv.Status.words if status not in ("shards_differ", "not_converged")]
OF_BOUNDS = ("spectrum_too_wide", "spectrum_too_narrow", "not_hermitian", "norm_underestimated", "plan_mismatch")
TRIED_ELSEWHERE = ("not_smooth", "not_finite", "dt_not_positive", "mass_not_hermitian", "mass_ill_conditioned")
TRIED_ELSEWHERE += ("ill_conditioned", "inexact_solve")


@pytest.mark.parametrize(
    ("status", "auto"),
    [(slow if status in TRIED_ELSEWHERE else pytest.param)(status, "large") for status in ON_ONE_DEVICE]
    + [(status, "small") for status in ON_ONE_DEVICE if status not in OF_BOUNDS + TRIED_ELSEWHERE],
    indirect=["auto"],
)
def test_each_status_arises(status):
    result = CAUSES[status](throw=False)
    assert result.status == status
    assert np.isnan(result.value).all() == (status != "ok")
    if status in ("ok", "overflow", "nonfinite_input"):
        assert CAUSES[status]().status == status
    else:
        with pytest.raises((RuntimeError, ValueError), match=f"{status}: "):
            jax.block_until_ready(CAUSES[status]())


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", WAYS)
def test_each_status_arises_in_the_other_functions(way, subtests):
    statuses = [status for status, cause in CAUSES.items() if "option" in inspect.signature(cause).parameters]
    if way == "normalized_exp":
        statuses.remove("overflow")  # not before its logarithm is 4·10⁷
    for status in statuses:
        with subtests.test(status):
            result = CAUSES[status](way, throw=False)
            assert result.status == status
            assert np.isnan(result.value).all() == (status != "ok")
    with pytest.raises(jfunmv.FunmvError, match="max_matvecs"):
        CAUSES["max_matvecs"](way)


@large_and_slowly_small
def test_extreme_scales_in_float32():
    decay = single(np.diag(np.arange(N)))
    for t in (-1e12, -1e30):
        result = funmv(t, decay + single(0.01), single(b), "exp", throw=False)
        assert (str(result.status), result.stats.matvecs) == ("max_matvecs", 0)
        assert result.stats.plan_matvecs < 300
    C, _ = jfunmv.cos_sinc_sqrt(1e-15, single(1e30) * decay, single(b), method="chebyshev")
    assert_close(C, np.cos(np.sqrt(np.arange(N))) * b, 1e-5)


@pytest.mark.parametrize("method", [slow("dense"), "taylor", slow("auto")])
def test_a_bad_lane_neither_harms_nor_delays_the_others(method):
    def at(t, scale=1.0):
        return funmv(t, as_operator(scale * H, hermitian=True), b, "cos_sin", method=method, throw=False)

    expected, over_t, over_A = dense("cos_sin", 5.0, H) @ b, jax.jit(jax.vmap(at)), jax.jit(jax.vmap(at, (None, 0)))
    for batch, good in ((over_t, 5.0), (lambda scale: over_A(5.0, scale), 1.0)):
        result, clean = batch(np.array([good, 1e12, np.nan, np.inf])), batch(np.full(4, good))
        np.testing.assert_array_equal(result.ok, [True, False, False, False])
        assert_close(stacked(result.value)[:, 0], expected)
        assert result.stats.matvecs.max() <= clean.stats.matvecs.max()


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", WAYS)
@small_and_large
def test_a_bad_lane_or_column_harms_no_other_in_the_other_functions(way):
    def at(t, B):
        return call(way, t, H, B, throw=False)

    columns = np.stack([b, b], axis=1) * np.array([[[1, 1]], [[1, 1]], [[1, 1]], [[1, np.nan]]])
    result = jax.jit(jax.vmap(at))(np.array([2.0, 1e12, np.nan, 2.0]) * 1j, columns)
    assert list(map(str, result.status)) == ["ok", "max_matvecs", "nonfinite_input", "nonfinite_input"]
    assert_close(result.value[::3, :, 0], [dense("exp", 2j, H)[0] @ b] * 2)
    assert np.isnan(result.value[1:, :, 1]).all()


@small_and_large
def test_the_error_survives_jit_and_vmap(auto):
    batch = jax.jit(jax.vmap(lambda scale: funmv(1.0, scale * A, b, "exp", max_matvecs=500).stats.matvecs))
    assert batch(np.array([1.0, 2.0])).min() > 0
    with pytest.raises(Exception, match="max_matvecs"):
        batch(np.array([1.0, 1e3 if auto == "large" else 1e12])).block_until_ready()


@pytest.mark.parametrize(
    "function",
    [
        eqx.nn.Linear(N, N, key=jax.random.key(0)),
        jnp.tanh,
        lambda x: 1e6 * x + 1e-3,
        lambda x: x**3 / jnp.sum(x**2),
        lambda x: 1j * x.conj(),
    ],
    ids=["bias", "tanh", "tiny constant", "homogeneous", "antilinear"],
)
@small_and_slowly_large
def test_a_callable_that_is_not_linear(function):
    with pytest.raises(jfunmv.FunmvError, match="not linear"):
        jfunmv.exp(1e-6, function, b)


def right_or_named(run, expected, causes):
    try:
        result = run()
    except jfunmv.FunmvError as error:
        return error.status in causes
    assert_close(stacked(result.value), expected, 1e-10)
    return True


@pytest.mark.parametrize("option", ["exp", *map(slow, ["cos_sinc_sqrt", "normalized_exp", "evolve"])])
@pytest.mark.parametrize("method", ["dense", slow("auto"), "chebyshev"])
def test_false_declarations_give_the_right_answer_or_a_named_error(option, method, subtests):
    K = H @ H + np.eye(N)
    lo, hi = np.linalg.eigvalsh(K)[[0, -1]]
    spectra = [(lo, 0.9 * hi), (lo + 1, hi), (0, 1e-6), (100, 200), (-300, hi), (0, 500), (-1e4, 1e4), (hi, hi)]
    for name, matrix in {
        "definite": K,
        "negative": -K,
        "skew": 3 * (A - A.T),
        "nonnormal": K + 30 * np.eye(N, k=1),
    }.items():
        for spectrum in [*spectra, (-1.0 - abs(matrix).sum(axis=1).max(), 0.0)]:
            op = as_operator(matrix, hermitian=True, spectrum=(float(spectrum[0]), float(spectrum[1])))
            for t in (0.1, 4.0):
                with subtests.test(matrix=name, spectrum=str(spectrum), t=t):
                    expected = dense(option, t, matrix) @ b
                    causes = ["not_hermitian"] if method == "chebyshev" and (matrix != matrix.T).any() else []
                    assert right_or_named(lambda op=op, t=t: call(option, t, op, b, method=method), expected, causes)


def test_an_eager_call_takes_taylor_when_the_guard_trips():
    result = funmv(20.0, as_operator(A - A.T, hermitian=True), b, "cos_sin")
    assert result.stats.method == "taylor"
    assert_close(stacked(result.value), dense("cos_sin", 20.0, A - A.T) @ b)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "taylor", "chebyshev", "auto"])
def test_a_plan_for_another_matrix_gives_the_right_answer_or_a_named_error(method, subtests):
    plan, named = make_plan(H, "exp", method=method), 0
    for scale, shift, t in (
        (1.02, 0, 9.0),
        (1.3, 0, 9.0),
        (50, 0, 1.0),
        (0.1, 0, 20.0),
        (0.1, -1.5, 20.0),
        (1, 30, 0.1),
    ):
        other = as_operator(scale * H + shift * np.eye(N), hermitian=True)
        with subtests.test(scale=scale, shift=shift):
            expected = dense("exp", t, other @ np.eye(N)) @ b
            assert right_or_named(lambda A=other, t=t: funmv(t, A, b, "exp", plan=plan), expected, ["plan_mismatch"])
            named += not funmv(t, other, b, "exp", plan=plan, throw=False).ok
    assert named >= 2 if method == "taylor" else named == 0
