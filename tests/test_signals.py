"""Loads on any A, held signals and irregular samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from jax.test_util import check_grads

import jfunmv
from jfunmv import Load, Rayleigh, heat, wave
from reference import N, assert_close, expm, grid, hermitian, mostly_slow, normal, slow

GENERAL, SYMMETRIC = normal(0, N, N) + 2 * np.eye(N), hermitian(0) + 2 * np.eye(N)
(y0, v0, f), SIGNAL, GAPS = normal(1, 3, N), normal(2, 9), np.random.default_rng(3).uniform(0.01, 0.3, 8)
TIMES = np.array([0.77, -0.05, 0, 0.03, 0.3, -0.4, 0.8, 1.9, 0.3])
WAYS = {
    "small": (GENERAL, "auto"),
    "Taylor's march": (GENERAL, "taylor"),
    "Chebyshev's march": (GENERAL, "chebyshev"),
    "eigen": (SYMMETRIC, "auto"),
    "sweep": (SYMMETRIC, "chebyshev"),
}


def by_expm(L, x, force, signal, dt, hold, times):
    """Solve x′ = Lx + force·s(t). The signal and its slope join the state, so that each piece is one `expm`."""
    n, knots = len(L), np.r_[0, np.cumsum(np.broadcast_to(dt, len(signal) - 1))]
    G = np.block([[L, force[:, None], np.zeros((n, 1))], [np.zeros((2, n)), np.eye(2, k=1)]])
    slopes = np.r_[np.diff(signal) / np.diff(knots) * (not hold), 0]

    def at(t):
        state = x
        for j in np.flatnonzero((knots <= t) | (knots == 0)):
            end = min([t, *knots[j + 1 : j + 2]])
            state = (expm((end - knots[j]) * G) @ np.r_[state, signal[j], slopes[j] * (t > 0)])[:n]
        return state

    return np.stack([at(t) for t in times])


QUICK = [("small", "regular"), ("Taylor's march", "irregular"), ("eigen", "irregular")]


@pytest.mark.parametrize(("way", "samples"), grid(WAYS, ["regular", "irregular"], quick=QUICK))
@pytest.mark.parametrize("hold", [False, slow(True)])
def test_heat(way, samples, hold):
    (A, method), dt = WAYS[way], 0.1 if samples == "regular" else GAPS
    computed = heat(TIMES, A, y0, Load(f, SIGNAL, dt, hold=hold), method=method)
    assert_close(computed, by_expm(-A, y0, f, SIGNAL, dt, hold, TIMES))


@pytest.mark.parametrize("way", mostly_slow(WAYS, "small"))
def test_a_damped_wave_under_two_unlike_loads_with_columns_and_sensors(way):
    (A, method), Y, sensors = WAYS[way], np.stack([y0, v0], axis=1), np.array([4, 0])
    dt = 0.25 if way == "small" else GAPS[:2]
    loads = [Load(f, SIGNAL, 0.1), Load(v0, [1, 1j, 0], dt, hold=True)]
    computed = wave(TIMES, A, Y, 1, force=loads, damping=Rayleigh(0.2, 0.1), observe=sensors, method=method)
    L, zeros = np.block([[0 * A, np.eye(N)], [-A, -0.2 * np.eye(N) - 0.1 * A]]), np.zeros(N)
    held = by_expm(L, np.zeros(2 * N), np.r_[zeros, v0], np.array([1, 1j, 0]), dt, True, TIMES)
    for j in range(2):
        expected = held + by_expm(L, np.r_[Y[:, j], 1 + zeros], np.r_[zeros, f], SIGNAL, 0.1, False, TIMES)
        assert_close(np.array(computed)[..., j], [expected[:, sensors], expected[:, N + sensors]], 1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [(float, 1e-12), (np.float32, 2e-5)])
def test_a_long_record_agrees_with_lsim(hold, dtype, error):
    A, signal, dt = GENERAL + np.eye(N), normal(4, 3000), 2.0**-10
    times = dt * np.arange(3000)
    expected = scipy.signal.lsim((-A, f[:, None], np.eye(N), np.zeros((N, 1))), signal, times, y0, interp=not hold)[1]
    A, times, start, force, signal = (x.astype(dtype) for x in (A, times, y0, f, signal))
    computed = heat(times, A, start, Load(force, signal, dt, hold=hold))
    assert computed.dtype == dtype
    assert_close(computed, expected, error)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("way", "dt"), [("small", 0.1), ("Taylor's march", GAPS[:3]), ("eigen", GAPS[:3])])
def test_derivatives_in_everything(way, dt):
    (A, method), times = WAYS[way], np.array([0.05, 0.27, 0.9])

    def run(A, signal, dt, t, y0):
        op = jfunmv.as_operator(A).hermitian_part() if way == "eigen" else A
        return heat(t, op, y0, Load(f[:3], signal, dt), method=method)

    check_grads(jax.jit(run), (A[:3, :3], SIGNAL[:4], dt, times, y0[:3]), 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", ["small", "Taylor's march", "eigen"])
def test_at_the_samples_derivatives_in_t_follow_the_equation(way):
    (A, method), times = WAYS[way], 0.1 * np.arange(9)

    def y(t):
        return heat(t, A, y0, Load(f, SIGNAL, 0.1), method=method)

    def slope(t):
        return jax.jvp(y, (t,), (jnp.ones_like(t),))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (jnp.ones_like(t),)))(times)
    expected = np.outer(SIGNAL, f) - by_expm(-A, y0, f, SIGNAL, 0.1, False, times) @ A.T
    assert_close(
        [first, second], [expected, np.outer(np.diff(SIGNAL, append=SIGNAL[-1]) / 0.1, f) - expected @ A.T], 1e-11
    )


@pytest.mark.parametrize("way", mostly_slow(["small", "Taylor's march", "eigen"], "small"))
def test_the_gradient_of_unlike_lanes_from_a_silent_signal_in_float32(way):
    (A, method), scales, times = WAYS[way], np.float32([0, 1, 5]), np.float32([0.3, 0, 0.55])

    def loss(signal):
        def lane(scale, t):
            op = scale * jfunmv.as_operator(np.float32(A))
            return heat(t, op, 0, Load(np.float32(f), signal, 0.1, hold=True), method=method).sum()

        return jax.vmap(lane)(scales, times).sum()

    lanes = list(zip(scales.tolist(), times.tolist(), strict=True))
    expected = [sum(by_expm(-c * A, 0 * f, f, unit, 0.1, True, [t]).sum() for c, t in lanes) for unit in np.eye(7)]
    assert_close(jax.jit(jax.grad(loss))(np.zeros(7, np.float32)), expected, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "taylor"])
def test_faults_in_traced_input_have_a_status(method):
    @jax.jit
    def run(t, scale, signal, dt, y0):
        return heat(t, scale * GENERAL, y0, Load(f, signal, dt), method=method, throw=False, report=True)

    t, spoilt = np.array([0.5, 2.0]), np.where(np.arange(9) == 3, np.nan, SIGNAL)
    for given, words in [
        ((t, 1.0, SIGNAL, 0.1, y0), ["ok", "ok"]),
        ((t * [1, np.nan], 1.0, SIGNAL, 0.1, y0), ["ok", "nonfinite_input"]),
        ((t, 1.0, spoilt, 0.1, y0), ["nonfinite_input"] * 2),
        ((t, np.nan, SIGNAL, 0.1, y0), ["nonfinite_input"] * 2),
        ((t, 1.0, SIGNAL, 0.1, y0 * np.inf), ["nonfinite_input"] * 2),
        ((t, 1.0, SIGNAL, -0.1, y0), ["dt_not_positive"] * 2),
        ((t, -200.0, SIGNAL, 0.1, y0), ["ok", "overflow"]),
        ((t * [1, 1e13], 1.0, SIGNAL, 0.1, y0), ["ok", "max_matvecs"]),
    ]:
        result = run(*given)
        assert list(map(str, result.status)) == words
        assert np.isfinite(result.value).all(axis=1).tolist() == [word == "ok" for word in words]


@pytest.mark.parametrize(
    ("load", "error", "message"),
    [
        (Load(f, SIGNAL, np.ones(9)), ValueError, r"8 intervals.*np.diff"),
        (Load(f, SIGNAL, np.r_[GAPS[1:], 0]), ValueError, "positive"),
        (Load(f, SIGNAL, 1j), TypeError, "real"),
        (Load(f, SIGNAL, 0.1, hold="yes"), TypeError, "True or False"),
    ],
)
def test_bad_loads_are_refused(load, error, message):
    with pytest.raises(error, match=message):
        heat(1.0, GENERAL, y0, load)


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1e-300, 1e300])
def test_the_unit_of_time_does_not_matter(unit):
    computed = heat(TIMES / unit, unit * GENERAL, y0, Load(unit * f, SIGNAL, 0.1 / unit))
    assert_close(computed, by_expm(-GENERAL, y0, f, SIGNAL, 0.1, False, TIMES))
