"""The rational kernel's values, its statuses, and when "auto" takes it."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse

import jfunmv
import seeded_models
from jfunmv import FunmvError, Load, Rayleigh, as_operator
from modal import disc, ricker
from problems import tridiagonal
from reference import assert_close, expm, grid, hermitian, mostly_slow, normal
from stiff_models import by_dense_modes, cantilever, cooled_corner, sensor_records

ORDER = 3000
LINE, b = tridiagonal(ORDER, -1.0, 2.0), normal(0, ORDER)
SQUARES = 4 * np.sin(np.arange(1, ORDER + 1) * np.pi / (2 * ORDER + 2)) ** 2
SLOWEST = 1 / SQUARES[0]


def on_line(samples, x=b):
    """Apply the function that has these samples, at the line's eigenvalues."""
    return scipy.fft.dst(samples * scipy.fft.dst(x, 1, norm="ortho"), 1, norm="ortho")


def assert_each_close(computed, expected, tolerance):
    for row, exact in zip(computed, expected, strict=True):
        assert_close(row, exact, tolerance)


def shuffled(matrix, seed=0):
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return scipy.sparse.csr_array(matrix)[order][:, order], order


def test_six_decades_are_right_at_both_ends():
    (K, order), times = shuffled(LINE), np.r_[0, np.geomspace(1e-5, 10, 13)] * SLOWEST
    decay = jax.jit(lambda A, b: jfunmv.exp(-times, A, b, method="rational", report=True))
    result = decay(as_operator(K), b[order])
    assert np.all(result.stats.method == "rational")
    assert result.stats.matvecs[0] < 600
    assert np.array_equal(result.value[0], b[order])
    assert_each_close(result.value, on_line(np.exp(-times[:, None] * SQUARES))[:, order], 1e-11)
    # One program serves other entries, a column of zeros, and one that is not finite.
    assert_each_close(
        decay(as_operator(K / 50), b[order]).value, on_line(np.exp(-times[:, None] * SQUARES / 50))[:, order], 1e-11
    )
    assert not decay(as_operator(K), 0 * b).value.any()
    assert np.all(decay(as_operator(K), np.nan * b).status == "nonfinite_input")
    assert decay._cache_size() == 1


SHAPES = {"bar": seeded_models.bar, "beam": seeded_models.beam, "membrane": seeded_models.membrane}


@pytest.mark.parametrize(
    ("shape", "is_wave", "dtype"),
    grid(SHAPES, [True, False], [np.float64, np.float32], quick=[("beam", True, np.float64)]),
)
def test_seeded_models_are_right_or_have_a_status(shape, is_wave, dtype):
    models = [seeded_models.seeded(seed, SHAPES[shape], is_wave, dtype) for seed in range(10)]
    results = [seeded_models.solved(model) for model in models]
    assert max(map(seeded_models.error_over_rounding, models, results)) < 100
    assert sum(result.ok.all() for result in results) >= (6 if dtype == np.float64 else 1)


def test_fast_modes_that_ring_keep_their_digits():
    """The last slice has a σ near ‖A‖, so the mass's rounding outweighs that of K in its solves."""
    model = seeded_models.seeded(5, seeded_models.beam, True, np.float64)  # a blow on a beam with hardly any damping
    result = seeded_models.solved(model)
    assert result.ok.all()
    assert seeded_models.error_over_rounding(model, result) < 10


@pytest.mark.exhaustive
def test_a_phase_that_its_own_rounding_has_spoilt_is_no_result():
    assert not seeded_models.solved(seeded_models.seeded(5, seeded_models.beam, True, np.float32)).ok.any()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("problem", "tolerance"), [(cantilever(30, 2), 1e-7), (cooled_corner(4, 10), 1e-10)], ids=["wave", "heat"]
)
def test_sensors_on_a_mesh(problem, tolerance):
    result = sensor_records(problem, as_operator(problem.K, mass=problem.M))
    assert np.all(result.stats.method == "rational")
    assert_close(result.value, by_dense_modes(problem), tolerance)


@pytest.mark.exhaustive
def test_grading_a_mesh_adds_few_solves():
    coarse, fine = (
        sensor_records(x, as_operator(x.K, mass=x.M)).stats.matvecs[0]
        for x in (cooled_corner(4, 8), cooled_corner(4, 13))
    )
    assert fine <= 4 * coarse / 3


@pytest.mark.exhaustive
@pytest.mark.parametrize("hold", [False, True])
def test_a_long_noisy_record_settles_in_slices(hold):
    n, signal, dt = 20_000, normal(1, 10_000), 13_000.0
    x, squares = normal(2, n), 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2), dtype=np.longdouble) ** 2
    samples, offset, load = np.array([0, 7, 5000]), 1e-3 * dt, Load(x, signal, dt, hold)
    result = jfunmv.heat(samples * dt + offset, tridiagonal(n, -1.0, 2.0), 0, load, method="rational", report=True)
    assert result.stats.scaling[0] > 3

    def step(h):
        w = -h * squares
        return np.float64([np.exp(w), h * np.expm1(w) / w, h * h * (np.expm1(w) - w) / w**2])

    y, expected, whole = np.zeros(n), [], step(dt)
    for j in range(samples.max() + 1):
        terms = np.stack(np.broadcast_arrays(y, signal[j], 0 if hold else (signal[j + 1] - signal[j]) / dt))
        expected += [(step(offset) * terms).sum(axis=0)] if j in samples else []
        y = (whole * terms).sum(axis=0)
    assert_each_close(result.value, on_line(np.array(expected), x), 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("f", [jnp.sqrt, jnp.log, lambda x: x**-0.5, lambda x: jnp.exp(-SLOWEST * x)], ids=range(4))
def test_a_users_function(f):
    assert_close(jfunmv.funm_multiply(f, LINE, b, method="rational"), on_line(np.asarray(f(SQUARES))), 1e-10)


@pytest.mark.exhaustive
def test_a_users_function_on_a_singular_matrix_and_beyond_a_declared_spectrum():
    free = (LINE - scipy.sparse.diags_array(np.isin(np.arange(ORDER), [0, ORDER - 1]) * 1.0)).tocsr()
    roots = 2 * np.sin(np.arange(ORDER) * np.pi / (2 * ORDER))
    expected = scipy.fft.idct(roots * scipy.fft.dct(b, norm="ortho"), norm="ortho")
    assert_close(jfunmv.funm_multiply(jnp.sqrt, free, b, method="rational"), expected, 1e-8)
    with pytest.raises(FunmvError, match="spectrum_too_narrow"):
        jfunmv.funm_multiply(jnp.sqrt, as_operator(LINE, spectrum=(1.0, 4.0)), b, method="rational")
    with pytest.raises(FunmvError, match="not_finite"):
        jfunmv.funm_multiply(jnp.sqrt, as_operator(LINE).shift(-1.0), b, method="rational")


K, M = 30 * (hermitian(0, 40) @ hermitian(0, 40)), np.eye(40) + hermitian(1, 40) / 20
FORMS = {
    "dense, with a mass": lambda: (-0.7, as_operator(K, mass=M), np.linalg.solve(M, K)),
    "bounded above": lambda: (0.7, -as_operator(K), -K),
    "indefinite": lambda: (-0.7, as_operator(K).shift(-40.0), K - 40 * np.eye(40)),
    "both directions": lambda: (np.array([-0.7, 1e-3]), as_operator(K), K),
    "complex": lambda: (-0.7, as_operator(hermitian(2, 40, True) + K), hermitian(2, 40, True) + K),
    "an imaginary time": lambda: (-0.01j, as_operator(K), K),
    "a callable": lambda: (-0.7, as_operator(lambda x: K @ x, hermitian=True), K),
    "tiny": lambda: (-0.7e-200, as_operator(K * 1e100, mass=1e-100), K * 1e200),
    "zero": lambda: (-0.7, as_operator(0 * K), 0 * K),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a(form):
    t, A, matrix = FORMS[form]()
    expected = np.reshape([expm(time * matrix) @ b[:40] for time in np.atleast_1d(t)], (*np.shape(t), 40))
    assert_close(jfunmv.exp(t, A, b[:40], method="rational"), expected, 1e-10)


@pytest.mark.exhaustive
def test_a_huge_column_may_decay_beyond_the_range_of_its_factor():
    t = 800 * SLOWEST
    computed = jfunmv.exp(-t, LINE, 1e300 * b, method="rational")
    assert_close(computed, on_line(np.exp(np.log(1e300) - t * SQUARES)), 1e-8)


@pytest.mark.exhaustive
def test_many_columns_unlike_lanes_and_phi():
    B, t = normal(2, ORDER, 6) * [1, 0, 1e-30, 1, 1, 1], SLOWEST * np.array([1, 0, 1e-4, 1e-2, 3, 1e-7])
    expected = on_line(np.exp(-t[:, None] * SQUARES), B.T)
    lanes = jax.vmap(lambda t, b: jfunmv.exp(-t, LINE, b, method="rational"))(t, B.T)
    assert_each_close(lanes, expected, 1e-11)
    assert_each_close(
        jax.vmap(lambda t, b: jfunmv.exp(-1.0, t * as_operator(LINE), b, method="rational"))(t, B.T), expected, 1e-10
    )
    w = -SLOWEST * SQUARES
    expected = on_line(np.exp(w), B.T) + on_line(SLOWEST**2 * (np.expm1(w) - w) / w**2, B.T)
    result = jfunmv.phi(SLOWEST, -LINE, [B, None, B], method="rational", report=True)
    assert result.stats.method == "rational"
    assert_each_close(result.value.T, expected, 1e-11)


@pytest.mark.exhaustive
def test_a_wave_from_a_smooth_state_needs_no_damping():
    y0, t = on_line(np.arange(ORDER) < 5), 30 * SLOWEST**0.5
    y, v = jfunmv.wave(t, LINE, y0, 0, force=y0 / SLOWEST, method="rational")
    speeds = np.sqrt(SQUARES)
    rest = 1 / (SLOWEST * SQUARES)
    assert_close(y, on_line(rest + (1 - rest) * np.cos(t * speeds), y0), 1e-9)
    assert_close(v, on_line(-(1 - rest) * speeds * np.sin(t * speeds), y0), 1e-7)


@pytest.mark.exhaustive
def test_a_sharp_blow_does_not_settle_and_each_remedy_works():
    blow, t = Load(np.eye(1, ORDER, 900)[0], [0.0, 1.0, 0.0], 30.0), 4000.0

    def struck(**keywords):
        return jfunmv.wave(t, LINE, 0, 0, force=blow, **{"method": "rational"} | keywords)

    with pytest.raises(FunmvError, match=r'not_converged.*tol=1e-0\d.*"chebyshev".*damping') as caught:
        struck(damping=Rayleigh(0, 0.3))
    tol = float(str(caught.value).split("tol=")[1][:5])
    assert_close(
        struck(damping=Rayleigh(0, 0.3), tol=tol), struck(damping=Rayleigh(0, 0.3), method="chebyshev"), 10 * tol
    )
    assert_close(struck(damping=Rayleigh(0, 30.0)), struck(damping=Rayleigh(0, 30.0), method="chebyshev"), 1e-9)
    assert struck(throw=False, report=True).status == "not_converged"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "free", [np.eye(40) - 1 / 40, np.diff(np.eye(40)) @ np.diff(np.eye(40)).T], ids=["clique", "chain"]
)
def test_a_free_body_keeps_its_mean_at_any_time_or_has_a_status(free):
    decay = jax.jit(lambda t: jfunmv.funmv(-t, free, b[:40], "exp", method="rational", throw=False))
    assert decay(1e12).ok
    for t in 10.0 ** np.r_[10:26, 40, 300]:
        result = decay(t)
        assert result.status == "ill_conditioned" or abs(result.value / b[:40].mean() - 1).max() < 0.02, t


@pytest.mark.exhaustive
def test_other_statuses():
    with pytest.raises(FunmvError, match="not_hermitian"):
        jfunmv.exp(-1.0, as_operator(np.triu(K), hermitian=True), b[:40], method="rational")
    with pytest.raises(FunmvError, match="mass_not_positive"):
        jfunmv.exp(-1.0, as_operator(K, mass=M - 0.9 * np.eye(40)), b[:40], method="rational")
    with pytest.raises(FunmvError, match=r"max_matvecs.*raise max_matvecs to 256"):
        jfunmv.exp(-SLOWEST / 1000, LINE, b, method="rational", max_matvecs=5)
    problem = cantilever(20, 2)
    with jax.enable_x64(False), pytest.raises(FunmvError, match=r"ill_conditioned.*float64"):
        sensor_records(problem, as_operator(problem.K, mass=problem.M), method="rational")


def test_what_it_cannot_take_is_refused_before_any_work(compilations):
    def refused(match, A, call=jfunmv.exp):
        with pytest.raises(ValueError, match=match):
            jax.eval_shape(lambda b: call(-1.0, A, b, method="rational"), np.ones(as_operator(A).shape[0]))

    star = scipy.sparse.coo_array((np.ones(30_000), (np.zeros(30_000, int), np.arange(30_000))), (30_000,) * 2)
    refused(r"GiB.*limit is 4 GiB.*shifted_solve=", star + star.T)
    refused(r"patterns.*shifted_solve=", as_operator(jnp.flip, hermitian=True, like=b))
    refused("hermitian=True", np.triu(K))
    refused("normalized_exp", K, jfunmv.normalized_exp)
    with pytest.raises(ValueError, match="no plan"):
        jfunmv.make_plan(K, "exp", method="rational")
    with pytest.raises(ValueError, match="Rayleigh"):
        jfunmv.integrate(K, lambda t, y: y, b[:40], 0, 0.1, 2, filter="deuflhard", damping=b[:40], method="rational")
    with pytest.raises(TypeError, match=r"shifted_solve\(σ, x\)"):
        jfunmv.exp(-1.0, as_operator(K, shifted_solve=lambda x: x), b[:40])
    with pytest.raises(ValueError, match="return what it is given"):
        jfunmv.exp(-1.0, as_operator(K, shifted_solve=lambda sigma, x: x[1:]), b[:40])
    assert not any("funmv" in name for name in compilations)


def kernel_of(function, *arguments):
    text = str(jax.make_jaxpr(function)(*arguments))
    assert "Rational(" not in text or "may_be_dense=False" in text
    return "rational" if "series=Rational(" in text else "other"


def test_what_auto_knows_at_trace_time():
    op, t, load = as_operator(LINE, hermitian=True), 10 * SLOWEST, Load(b, np.ones(100), SLOWEST / 10)
    assert kernel_of(lambda op: jfunmv.exp(-t, op, b), op) == "rational"
    assert kernel_of(lambda op: jfunmv.exp(t, -2 * op.shift(1e-9), b), op) == "rational"
    assert kernel_of(lambda v: jfunmv.heat(t, op.with_values(v) + op, b), op.values) == "rational"
    assert kernel_of(lambda times: jfunmv.heat(times, op, 0, load), np.ones(3)) == "rational"
    assert kernel_of(lambda b: jfunmv.evolve(op, lambda t, y: y, b, t, 2), b) == "rational"
    assert kernel_of(lambda b: jfunmv.heat(1.0, as_operator(op, mass=1 / t), b), b) == "rational"
    assert kernel_of(lambda b: jfunmv.wave(1e7, op, b, 0), b) == "rational"  # which products cannot reach

    assert kernel_of(lambda op: jfunmv.exp(-100.0, op, b), op) == "other"
    assert kernel_of(lambda op: jfunmv.exp(t, op, b), op) == "other"  # it grows
    assert kernel_of(lambda t: jfunmv.exp(-t, op, b), t) == "other"
    assert kernel_of(lambda c: jfunmv.exp(-t, c * op, b), 1.0) == "other"
    assert kernel_of(lambda op: jfunmv.exp(-t, op, b), as_operator(LINE.astype(np.float32))) == "other"
    softer = op.with_values(op.values / t)
    assert kernel_of(lambda op: jfunmv.exp(-t, op, b), softer) == "other"
    assert kernel_of(lambda b: jfunmv.wave(1e5, op, b, 0, damping=Rayleigh(0, 1.0)), b) == "other"
    membrane = disc(5)
    A, times = as_operator(membrane.K, mass=membrane.M), 0.01 * np.arange(601)
    force = Load(membrane.load, ricker(601, 0.01), 0.01)
    assert kernel_of(lambda A: jfunmv.wave(times, A, 0, 0, force=force, damping=Rayleigh(0.1, 1e-4)), A) == "other"


@pytest.mark.exhaustive
def test_the_cap_names_it_where_auto_cannot_tell():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r'max_matvecs.*method="rational"'):
        jax.jit(lambda t: jfunmv.wave(t, LINE, b, 0, damping=Rayleigh(0, 1.0)))(1e7)[0].block_until_ready()


@pytest.mark.exhaustive
def test_an_eager_wave_that_does_not_settle_goes_on_to_products():
    membrane, damping = disc(5), Rayleigh(0, 1e-9)
    A = as_operator(membrane.K, mass=membrane.M)
    result = jfunmv.wave(200.0, A, b[: A.shape[0]], 0, damping=damping, report=True)
    assert result.stats.method == "chebyshev"
    assert result.ok
    assert result.stats.plan_matvecs > 512


def test_what_was_seen_of_the_entries_changes_no_structure():
    matrix = shuffled(LINE)[0]
    ops = [as_operator(c * matrix, mass=c * np.ones(ORDER)) for c in (1.0, 1e9)]
    assert jax.tree.structure(ops[0]) == jax.tree.structure(ops[1])
    assert kernel_of(lambda op: jfunmv.exp(-10 * SLOWEST, op, b), pickle.loads(pickle.dumps(ops[1]))) == "rational"


def test_an_operator_that_was_pickled_without_a_pattern_gets_one_where_it_is_concrete():
    op = as_operator(shuffled(LINE)[0])
    del op._source.__dict__["on_host"], op._description.__dict__["glimpse"], op._description.__dict__["shifted_solve"]
    loaded = pickle.loads(pickle.dumps(op))
    assert kernel_of(lambda b: jfunmv.exp(-1.0, loaded, b, method="rational"), b) == "rational"
    with pytest.raises(ValueError, match="patterns are known on the host"):
        kernel_of(lambda op: jfunmv.exp(-1.0, op, b, method="rational"), loaded)


@pytest.mark.exhaustive
def test_arrays_that_were_loaded_into_another_pattern_get_a_status(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "op", as_operator(shuffled(LINE, 0)[0]))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "op", as_operator(shuffled(LINE, 1)[0]))
    with pytest.raises(FunmvError, match=r"inexact_solve.*skeleton"):
        jfunmv.exp(-SLOWEST, loaded, b, method="rational")
    order = shuffled(LINE, 0)[1]
    assert_close(jfunmv.exp(-SLOWEST, loaded, b[order]), on_line(np.exp(-SLOWEST * SQUARES))[order], 1e-9)


def by_transform(sigma, x):
    """The line is a ring of twice its length, on odd vectors."""
    squares = 4 * jnp.sin(jnp.arange(ORDER + 2) * np.pi / (2 * ORDER + 2)) ** 2
    odd = jnp.concatenate([jnp.zeros(1), x, jnp.zeros(1), -x[::-1]])
    return jnp.fft.irfft(jnp.fft.rfft(odd) / (squares + sigma))[1 : ORDER + 1]


def stencil(x):
    return 2 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0))


@jax.jit
def decay_by_solver(factor, of_sigma):
    A = as_operator(stencil, hermitian=True, shifted_solve=lambda sigma, x: factor * by_transform(of_sigma * sigma, x))
    return jfunmv.exp(SLOWEST / 3, -(3 * A).shift(1 / SLOWEST), b, method="rational", report=True, throw=False)


def test_a_users_solver_is_refined_or_reported():
    expected = on_line(np.exp(-SLOWEST * SQUARES - 1 / 3))
    exact, loose = decay_by_solver(1.0, 1.0), decay_by_solver(0.7, 1.2)
    assert_close(exact.value, expected, 1e-10)
    assert_close(loose.value, expected, 1e-8)
    assert loose.stats.matvecs > 5 * exact.stats.matvecs
    for factor, of_sigma in [(3.0, 1.0), (1.0, 1e4), (0.0, 1.0), (np.nan, 1.0), (1e-3, 1.0)]:
        assert decay_by_solver(factor, of_sigma).status == "inexact_solve"


@pytest.mark.exhaustive
def test_conjugate_gradients_as_the_solver_and_nothing_is_factorised():
    K, M, load = (jnp.asarray(x.toarray()) if x.ndim == 2 else x for x in disc(3))

    def solve(sigma, x):
        return jax.scipy.sparse.linalg.cg(lambda x: K @ x + sigma * (M @ x), x, tol=1e-3)[0]

    def decay(scale):
        return jfunmv.heat(
            0.3, scale * as_operator(K, hermitian=True, mass=M, shifted_solve=solve), load, method="rational"
        )

    L = np.linalg.solve(M, K)
    value, slope = jax.jvp(decay, (1.0,), (1.0,))
    assert_close(value, expm(-0.3 * L) @ load, 1e-11)
    assert_close(slope, -0.3 * L @ expm(-0.3 * L) @ load, 1e-9)
    assert "potrf" not in decay_by_solver.lower(1.0, 1.0).as_text()


def evolved(A, steps=3, **keywords):
    return jfunmv.evolve(A, lambda t, y: b / SLOWEST, b, SLOWEST / 3, steps, **keywords)[-1]


def integrated(A, steps=3, **keywords):
    h, damping = SLOWEST**0.5, Rayleigh(0, SLOWEST**0.5 / 10)
    return jfunmv.integrate(A, lambda t, y: 0 * y, b, 0, h, steps, filter="deuflhard", damping=damping, **keywords)[0][
        -1
    ]


@pytest.mark.exhaustive
def test_evolve_and_integrate():
    w, op, t = -SLOWEST * SQUARES, as_operator(LINE), 3 * SLOWEST**0.5
    value, slope = jax.value_and_grad(lambda c: evolved(c * op, method="rational") @ b)(1.0)
    assert_close(value, on_line(np.exp(w) + np.expm1(w) / w) @ b, 1e-10)
    assert_close(slope, on_line((w + 1) * np.exp(w) - np.expm1(w) / w) @ b, 1e-8)
    p = SQUARES * SLOWEST**0.5 / 20
    fast = -p - np.sqrt(p * p - SQUARES + 0j)
    gentle = SQUARES / fast
    expected = ((fast * np.exp(t * gentle) - gentle * np.exp(t * fast)) / (fast - gentle)).real
    assert_close(integrated(op, method="rational"), on_line(expected), 1e-9)


@pytest.mark.parametrize("run", mostly_slow([evolved, integrated]))
def test_the_steps_share_one_factorisation(run, monkeypatch):
    from jfunmv._kernels.rational import resolvent

    calls, factorise = [], resolvent.factorise

    def counted(op, band, shift):
        jax.debug.callback(calls.append, shift)
        return factorise(op, band, shift)

    monkeypatch.setattr(resolvent, "factorise", counted)
    jax.block_until_ready(jax.jit(jax.grad(lambda c: run(c * as_operator(LINE), 5, method="rational") @ b))(1.0))
    jax.effects_barrier()
    assert len(calls) == 1


@pytest.mark.parametrize("seed", range(8))
def test_the_band_holds_any_pattern(seed):
    """Some of these graphs fall into many pieces, and none is symmetric."""
    n = 700
    matrix = scipy.sparse.random_array((n, n), density=(seed + 1) / (3 * n), rng=seed) + scipy.sparse.eye_array(n)
    band = as_operator(matrix)._bind(np.ones(n))[0].band
    assert sorted(band.order) == list(range(n))
    rows, columns = np.argsort(band.order)[np.array(matrix.nonzero())] // band.width
    assert abs(rows - columns).max() <= 1


def test_a_shuffled_strip_gets_a_band_about_as_wide_as_it_is():
    strip = scipy.sparse.kron(tridiagonal(100, 1.0, 1.0), tridiagonal(20, 1.0, 1.0))
    assert as_operator(shuffled(strip)[0])._bind(np.ones(2000))[0].band.width <= 21
