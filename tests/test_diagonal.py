"""`diagonal`, and a sparse diagonal: a transform, a multiplication and a transform back."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.test_util import check_grads

import jfunmv
from jfunmv import Load, Rayleigh, diagonal
from reference import OPTIONS, assert_close, dense, expm, frechet, grid, mostly_slow, normal, scalar, slow, stacked
from stiff_problems import etdrk4_by_hand, kuramoto_sivashinsky

SHAPE = 4, 6
KX, KY = np.fft.fftfreq(4, 1 / 4)[:, None], np.fft.rfftfreq(6, 1 / 6)
REAL_FFT = {"to_modes": jnp.fft.rfft2, "from_modes": jnp.fft.irfft2}
COSINES = scipy.fft.dct(np.eye(6), norm="ortho")
FORMS = {
    "plain": lambda c=1: diagonal(c * normal(0, 6)),
    "complex": lambda c=1: diagonal(c * normal(0, *SHAPE, complex_=True)),
    "diffusion": lambda c=1: diagonal(c * (KX**2 + KY**2) / 5, **REAL_FFT),
    # At the highest wave numbers no real field has i·k times a mode.
    "drift": lambda c=1: diagonal(c * (1j * KX + 0.5j * KY + KY**2 / 5), **REAL_FFT),
    "full FFT": lambda c=1: diagonal(c * 1j * KX**3 / 4, to_modes=jnp.fft.fft2, from_modes=jnp.fft.ifft2),
    "cosines": lambda c=1: diagonal(
        c * np.arange(6.0), to_modes=lambda x: x @ COSINES, from_modes=lambda z: z @ COSINES.T
    ),
}
u, w = normal(1, 2, *SHAPE)


def matrix_of(op):
    return np.asarray(jfunmv.as_operator(lambda x: op @ x, like=u).todense())


def test_its_product():
    assert_close(FORMS["plain"]() @ u, normal(0, 6) * u)
    assert_close(FORMS["diffusion"]() @ u, np.fft.irfft2((KX**2 + KY**2) / 5 * np.fft.rfft2(u)))
    assert_close(diagonal([1, 2]).todense(), np.diag([1.0, 2.0]))


QUICK = [("drift", "exp"), ("complex", "cos_sinc_sqrt"), ("cosines", "cosh_sinh")]


@pytest.mark.parametrize(("form", "option"), grid(FORMS, OPTIONS, quick=QUICK))
def test_values_agree_with_the_matrix(form, option):
    op, times = FORMS[form](), np.array([0, -0.3, 1.7])
    result = jfunmv.funmv(times, op, u, option)
    expected = np.stack([dense(option, t, matrix_of(op)) @ u.ravel() for t in times], axis=1)
    assert_close(stacked(result.value).reshape(expected.shape), expected)
    assert stacked(result.value).dtype == (complex if form in ("complex", "full FFT") else float)
    assert np.all(result.stats.matvecs == 1)


@pytest.mark.parametrize("form", mostly_slow(FORMS, "drift"))
def test_complex_times_and_vectors_with_sensors(form):
    op, t, x, sensors = FORMS[form](), 0.4 - 1j, u + 1j * w, np.array([3, 20])
    assert_close(jfunmv.exp(t, op, x, observe=sensors), (expm(t * matrix_of(op)) @ x.ravel())[sensors])


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_each_entry_keeps_its_digits_at_any_stiffness(dtype):
    d, b = dtype([0, -1e-9, -3, -60, -1e15, 1e6]), dtype([1, 1, 1, 1, 1, 0])
    for A in (diagonal(d), jfunmv.as_operator(scipy.sparse.diags_array(np.array(d)))):
        np.testing.assert_allclose(jfunmv.exp(1.0, A, b), [*np.exp(d[:5]), 0], 100 * np.finfo(dtype).eps)
    assert jfunmv.funmv(1.0, diagonal(d), dtype(np.ones(6)), "exp").status == "overflow"


@pytest.mark.exhaustive
def test_phi_keeps_its_digits_near_zero_and_far_from_it():
    d = np.array([0, 1e-12, -1e-5j, -0.9, 2.9j, -1e14])
    exact = [complex(mpmath.hyp1f1(1, 4, x)) / 6 for x in d]
    np.testing.assert_allclose(jfunmv.phi(1.0, diagonal(d), [None, None, None, np.ones(6)]), exact, 1e-14)


@pytest.mark.exhaustive
def test_a_long_wave_and_a_result_beyond_the_range():
    d, t = np.array([0, 1, 2.0**40]), 2.0**30
    y, v = jfunmv.wave(t, diagonal(d), np.ones(3), 1)
    cos, sinc = scalar("cos_sinc_sqrt", t, d).real
    np.testing.assert_allclose([y, v], [cos + t * sinc, cos - t * d * sinc], 1e-13)
    Y, log_norm = jfunmv.normalized_exp(1e4, diagonal([-3.0, -2.0, 5.0]), np.array([1, -2.0, 0]))
    assert_close([*Y, log_norm], [0, -1, 0, np.log(2) - 2e4])


@pytest.mark.parametrize(("form", "option"), grid(FORMS, ["exp", "cos_sinc_sqrt"], quick=[("drift", "exp")]))
def test_the_gradient_of_unlike_lanes(form, option):
    times, columns, A = np.array([0, 0.2, 1.5]), np.stack([u, 0 * u, w]), matrix_of(FORMS[form]())

    def loss(c, columns):
        return jax.vmap(lambda t, x: jnp.sum(w * stacked(jfunmv.funmv(t, FORMS[form](c), x, option).value)).real)(
            times, columns
        ).sum()

    in_c, in_columns = jax.jit(jax.grad(loss, (0, 1)))(1.0, columns)
    along = [(frechet(option, t, A, A) @ x.ravel() @ w.ravel()).sum().real for t, x in zip(times, columns, strict=True)]
    assert_close(in_c, sum(along), 1e-11)
    assert_close(in_columns.reshape(3, -1), [(w.ravel() @ dense(option, t, A)).sum(axis=0).real for t in times])


@pytest.mark.exhaustive
def test_second_derivatives_in_everything():
    def run(t, d, angle, x):
        Q = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
        A = diagonal(d, to_modes=lambda x: Q.T @ x, from_modes=lambda z: Q @ z)
        return jfunmv.cos_sinc_sqrt(t, A, x), jfunmv.funm_multiply(lambda x: jnp.log1p(t * x), A, x)

    check_grads(jax.jit(run), (0.7, np.array([0.0, 3.0]), 0.3, np.array([1.0, -2.0])), 2)


@pytest.mark.exhaustive
def test_a_mixed_derivative_at_a_column_of_zeros():
    d = np.array([1.0, -2.0])
    mixed = jax.jacfwd(jax.jacfwd(lambda d, b: jfunmv.exp(2.0, diagonal(d), b).sum()), 1)(d, np.zeros(2))
    assert_close(mixed, np.diag(2 * np.exp(2 * d)))


def test_scaling_shifting_and_adding_keep_the_modes():
    first, second = FORMS["diffusion"](), FORMS["drift"]()
    op = (-(first + 2 * second) / 3).shift(0.5) * (1 + 1j)
    result = jfunmv.funmv(0.7, op, u, "exp")
    A = (0.5 * np.eye(24) - (matrix_of(first) + 2 * matrix_of(second)) / 3) * (1 + 1j)
    assert_close(result.value.ravel(), expm(0.7 * A) @ u.ravel())
    assert result.stats.matvecs == 1


@pytest.mark.exhaustive
def test_other_combinations_are_ordinary_operators():
    V, K = normal(2, *SHAPE), scipy.sparse.eye_array(24, k=1)
    for op, A, x in [
        (FORMS["drift"]() + diagonal(V), matrix_of(FORMS["drift"]()) + np.diag(V.ravel()), u),
        (diagonal(V) + K, np.diag(V.ravel()) + K.toarray(), u.ravel()),
        (FORMS["drift"]().T, matrix_of(FORMS["drift"]()).T, u),
    ]:
        assert_close(jfunmv.exp(0.5, op, x).ravel(), expm(0.5 * A) @ u.ravel())
    for method in ("taylor", "chebyshev"):
        A = FORMS["diffusion"]()
        assert_close(jfunmv.exp(-2.0, A, u, method=method).ravel(), expm(-2 * matrix_of(A)) @ u.ravel())


@pytest.mark.parametrize("form", mostly_slow(["drift", "diffusion", "complex"], "drift"))
def test_a_load_and_damping(form):
    op, times = FORMS[form](), np.array([0.1, 0.9])
    ours, plain = (
        jfunmv.wave(times, A, x, 0, force=Load(f, [0, 1, -1.0], 0.3), damping=Rayleigh(0.2, 0.1))
        for A, x, f in ((op, u, w), (matrix_of(op), u.ravel(), w.ravel()))
    )
    assert_close(np.reshape(ours, (2, 2, -1)), plain, 1e-11)


@pytest.mark.exhaustive
def test_a_wave_keeps_its_slow_modes_beside_very_stiff_ones():
    A, slow_mode = (
        diagonal(np.array([0, 1, 1e9, 1e18]), to_modes=jnp.fft.rfft, from_modes=jnp.fft.irfft),
        np.cos(np.arange(6) * np.pi / 3),
    )
    y, v = jfunmv.wave(2.0, A, slow_mode, 0, force=1.0)
    assert_close(y, np.cos(2) * slow_mode + 2)
    assert_close(v, 2 - np.sin(2) * slow_mode, 1e-6)


@pytest.mark.exhaustive
def test_any_f_that_is_finite_on_the_eigenvalues():
    d = np.linspace(0, 3, 500)
    assert_close(jfunmv.funm_multiply(lambda x: jnp.sqrt(x) * (x < 2), diagonal(d), d), d**1.5 * (d < 2))
    assert jfunmv.funm_multiply(jnp.log, diagonal(d), d, throw=False, report=True).status == "not_finite"
    drifted = jfunmv.funm_multiply(jnp.exp, FORMS["drift"](), u)
    assert drifted.dtype == float
    assert_close(drifted.ravel(), expm(matrix_of(FORMS["drift"]())) @ u.ravel())


def test_evolve_is_the_scheme_by_hand_and_so_is_its_gradient():
    a, g, start = kuramoto_sivashinsky(64, 30.0)

    def ours(a):
        return jfunmv.evolve(diagonal(a), g, start, 0.1, 20)[-1]

    def with_gradient(run):
        return jax.jit(jax.value_and_grad(lambda a: jnp.sum(abs(run(a)) ** 2)))(a)

    for computed, expected in zip(
        with_gradient(ours), with_gradient(lambda a: etdrk4_by_hand(a, g, start, 0.1, 20)[-1]), strict=True
    ):
        assert_close(computed, expected, 1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["drift", "diffusion"])
def test_the_steppers_agree_with_those_on_the_matrix(form):
    op = FORMS[form]()
    damping = Rayleigh(0.2, 0.1) if form == "diffusion" else None
    for run in (
        lambda A, x: jfunmv.evolve(A, lambda t, y: t - y**3, x, 0.1, 5, scheme="etdrk2", t0=1),
        lambda A, x: jfunmv.integrate(
            A, lambda t, y: t - y**3, x, 1, 0.1, 5, filter="grimm-hochbruck", damping=damping
        )[1],
    ):
        assert_close(run(op, u).reshape(6, -1), run(matrix_of(op), u.ravel()), 1e-11)


@pytest.mark.exhaustive
def test_the_status_of_a_run_that_fails():
    @jax.jit
    def run(d, h, force):
        return jfunmv.evolve(diagonal(d), lambda t, y: jnp.where(t > 2, force, 0), np.ones(2), h, 8, report=True)

    for d, h, force, status in [
        (1, 1, 1, "ok"),
        (-200, 1, 1, "overflow"),
        (1, 1, np.nan, "nonfinite_input"),
        (1, np.inf, 1, "nonfinite_input"),
    ]:
        result = run(np.array([1.0, d]), float(h), float(force))
        assert result.status == status
        assert np.isfinite(result.value[-1]).all() == (status == "ok")


@pytest.mark.parametrize(
    ("to_modes", "from_modes"),
    [
        (jnp.fft.rfft2, functools.partial(jnp.fft.irfft2, norm="ortho")),
        slow(lambda x: x + 1, lambda z: z - 1),
        slow(lambda x: jnp.concatenate([x, x + x[::-1]]), lambda z: z[4:] - z[3::-1]),
    ],
    ids=["norm", "affine", "too many modes"],
)
def test_maps_that_are_not_inverses_are_refused(to_modes, from_modes):
    A = diagonal(abs(normal(3, *to_modes(u).shape)), to_modes=to_modes, from_modes=from_modes)
    with pytest.raises(jfunmv.FunmvError, match=r"^not_inverse.*undo each other"):
        jfunmv.exp(1.0, A, u)
    result = jfunmv.evolve(A, lambda t, y: y, u, 0.1, 1, scheme="etd1", throw=False, report=True)
    assert result.status == "not_inverse"
    assert np.isnan(result.value).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: diagonal(KY, to_modes=jnp.fft.rfft), TypeError, "both be functions"),
        (lambda: diagonal(scipy.sparse.eye_array(2)), TypeError, "as_operator"),
        (lambda: diagonal([]), ValueError, "at least one"),
        (lambda: diagonal(np.ones(4)) @ u, ValueError, r"shape \(4,\).*broadcast.*\[:, None\]"),
        (lambda: diagonal(np.ones(6), **REAL_FFT) @ u, ValueError, r"shape \(6,\).*\(4, 4\)"),
        (lambda: diagonal(1.0, **REAL_FFT) @ u[:, :5], ValueError, "odd length"),
        (lambda: diagonal(1.0, to_modes=lambda x: (x, x), from_modes=sum) @ u, TypeError, "one array"),
        (lambda: diagonal(1.0, to_modes=jnp.float32, from_modes=jnp.float64) @ u, TypeError, "precision"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_it_can_be_saved(tmp_path):
    op = 2 * FORMS["drift"]().shift(1)
    eqx.tree_serialise_leaves(tmp_path / "op.eqx", op)
    for loaded in (
        pickle.loads(pickle.dumps(op)),
        eqx.tree_deserialise_leaves(tmp_path / "op.eqx", 3 * FORMS["drift"](0).shift(0)),
    ):
        assert_close(loaded @ u, op @ u)
    assert "in modes" in repr(op)


@pytest.mark.cpu
@pytest.mark.parametrize("kind", [AxisType.Auto, slow(AxisType.Explicit)])
@pytest.mark.parametrize("form", mostly_slow(["diffusion", "complex"], "diffusion"))
def test_a_sharded_field(form, kind):
    def loss(c, x):
        return jnp.sum(abs(jfunmv.exp(-0.5, FORMS[form](c), x)) ** 2)

    mesh, run = jax.make_mesh((4,), ("x",), (kind,)), jax.jit(jax.grad(loss, (0, 1)))
    expected = run(1.0, u)
    with jax.set_mesh(mesh):
        in_c, in_x = run(1.0, jax.device_put(u, NamedSharding(mesh, PartitionSpec("x"))))
    assert_close(in_c, expected[0])
    assert_close(in_x, expected[1])
