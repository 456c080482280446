"""Every public function, on the inputs and in the JAX modes that people really have."""

import contextlib
import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jfunmv
from every_call import CALLS, NOT_CALLED, computed, exact, inputs, operator
from reference import OPTIONS, assert_close, expm, mostly_slow

SINGLE, DOUBLE = 2e-5, 1e-12
BILLIONS = 8_000_000_000
every_call = pytest.mark.parametrize("name", mostly_slow(CALLS, "exp", "Rayleigh", "as_operator", "Operator"))


def in_dtype(dtype, convert=np.asarray):
    return {name: convert(value, dtype) for name, value in inputs().items()}


def test_the_sweeps_reach_every_public_name():
    assert set(CALLS) | NOT_CALLED == set(jfunmv.__all__)


@every_call
def test_integers_beyond_32_bits_keep_their_values(name):
    small = inputs()
    large = [
        {key: BILLIONS * small[key] for key in ("K", "mass", "b", "f")},
        {"signal": BILLIONS * small["signal"], "b": (2**30 * small["b"]).astype(np.uint32)},
    ]
    with jax.enable_x64(False):
        for x in (small | changes for changes in large):
            assert_close(computed(name, x), exact(name, x), SINGLE)


@pytest.mark.exhaustive
def test_so_do_times_scalars_lists_and_what_functions_hold():
    slow_decay, b, expected = np.array([[-1 / BILLIONS]]), np.ones(1), np.exp([-1.0])
    counts = scipy.sparse.coo_array((np.full(4, 2_000_000_000, np.int32), (np.zeros(4, int),) * 2))
    with jax.enable_x64(False):
        for result in (
            jfunmv.exp(BILLIONS, slow_decay, b),
            jfunmv.exp(np.array([BILLIONS]), slow_decay, b)[0],
            jfunmv.exp(1, BILLIONS * jfunmv.as_operator(slow_decay), b),
            jfunmv.exp(-1 / BILLIONS, jfunmv.as_operator([[0]]).shift(BILLIONS), b),
            jfunmv.exp(-1 / BILLIONS, jfunmv.as_operator(counts, spectrum=(0, BILLIONS), trace=BILLIONS), b),
            jfunmv.exp(-1 / BILLIONS, jax.tree_util.Partial(jnp.multiply, np.array([BILLIONS])), b),
            jfunmv.exp(-1, [[1]], [10**30]) / 1e30,
            jfunmv.evolve(-slow_decay, lambda t, y: 0, b, BILLIONS, 1, t0=BILLIONS, scheme="etd1")[1],
            1 - jfunmv.evolve([[1]], lambda t, y: np.array([BILLIONS]), [0], 1, 1, scheme="etd1")[1] / 8e9,
        ):
            assert_close(result, expected, SINGLE)


@every_call
def test_an_operator_saved_in_one_precision_serves_in_the_other(name):
    x = in_dtype(np.float32)

    def made(scale):
        """The sweeps' operator, as a multiple with a shift. Another scale gives a skeleton that has no number of it."""
        K, spectrum = 2 * x["K"] - np.diag(x["mass"]), (-1.0 * scale, 1.5 * scale)
        op = jfunmv.as_operator(scale * K, mass=scale * x["mass"], hermitian=True, spectrum=spectrum)
        return (0.5 * scale * op).shift(0.5 * scale)

    for saves_with_x64 in (True, False):
        with jax.enable_x64(saves_with_x64):
            eqx.tree_serialise_leaves(leaves := io.BytesIO(), made(1))
            pickled = pickle.dumps(made(1))
        with jax.enable_x64(not saves_with_x64):
            from_leaves = eqx.tree_deserialise_leaves(io.BytesIO(leaves.getvalue()), made(3))
            for op in (from_leaves, pickle.loads(pickled)):
                assert_close(computed(name, x, op), exact(name, x), SINGLE)


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", mostly_slow(CALLS, "exp"))
def test_gradients_under_strict_promotion(name):
    x, direction = in_dtype(float), {key: np.cos(value) for key, value in in_dtype(float).items()}
    with strictly():
        gradient = jax.jit(jax.grad(lambda x: computed(name, x).sum()))(x)
    ahead, behind = (exact(name, {key: x[key] + h * direction[key] for key in x}).sum() for h in (1e-5, -1e-5))
    assert_close(sum(np.vdot(gradient[key], direction[key]) for key in x), (ahead - behind) / 2e-5, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["taylor", "chebyshev", "auto"])
@pytest.mark.parametrize("t", [0.5, 0.5j])
def test_each_kernel_has_gradients_under_strict_promotion(method, t):
    L = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(80, 80))
    op, b = jfunmv.as_operator(L, hermitian=True), np.cos(np.arange(80.0))
    with strictly():
        gradient = jax.grad(lambda c: jfunmv.exp(t, c * op, b, method=method).real[3])(1.0)
    assert_close(gradient, (t * L @ expm(t * L.toarray()) @ b).real[3], 1e-10)


@pytest.mark.parametrize("name", mostly_slow(CALLS, "exp", "as_operator"))
def test_an_x64_block_inside_jit(name):
    @jax.jit
    def error(x):
        with jax.enable_x64(True):
            result = computed(name, {key: value.astype(np.float64) for key, value in x.items()})
            return (result - exact(name, inputs())).astype(np.float32)

    with jax.enable_x64(False):
        assert np.linalg.norm(error(in_dtype(np.float32))) < DOUBLE * np.linalg.norm(exact(name, inputs()))


@pytest.fixture
def explicit_doubles():
    jax.config.update("jax_explicit_x64_dtypes", "allow")
    with jax.enable_x64(False):
        yield
    jax.config.update("jax_explicit_x64_dtypes", "warn")


@every_call
@pytest.mark.usefixtures("explicit_doubles")
def test_an_explicit_float64_keeps_its_digits(name):
    x = in_dtype(jnp.float64, jnp.asarray)
    assert_close(computed(name, x), exact(name, x), DOUBLE)


@every_call
def test_input_on_the_device_passes_the_transfer_guard(name):
    x = in_dtype(jnp.float64, jnp.asarray)
    with jax.transfer_guard("disallow"):
        result = computed(name, x)
    assert_close(result, exact(name, x), DOUBLE)


@every_call
def test_big_endian_arrays_and_masks(name):
    for x in (in_dtype(">f8"), in_dtype(">i2"), in_dtype(float, np.ma.asarray)):
        assert_close(computed(name, x), exact(name, x), DOUBLE)
    for key in ("K", "mass", "f" if name == "Operator" else "b"):
        with pytest.raises(TypeError, match="masked array"):
            computed(name, inputs(**{key: np.ma.masked_equal(inputs()[key], inputs()[key].max())}))


def test_a_big_endian_sparse_matrix_and_indices():
    x = in_dtype(">f8")
    K = scipy.sparse.csr_array(inputs()["K"])
    K.data = K.data.astype(">f8")
    computed = jfunmv.exp(x["t"], operator(x | {"K": K}), x["b"], observe=np.array([3, 1], ">i4"))
    assert_close(computed, exact("exp", x)[[3, 1]])
    assert K.data.dtype == ">f8"


@pytest.mark.parametrize("name", mostly_slow(OPTIONS, "exp"))
def test_every_named_function_gives_a_report(name):
    x = inputs()
    result = getattr(jfunmv, name)(x["t"], operator(x), x["b"], report=True)
    assert result.ok
    assert_close(np.ravel(result.value), exact(name, x))


EYE, ONES = np.eye(3), np.ones(3)


@pytest.mark.parametrize(
    ("slip", "way_forward"),
    [
        (lambda: jfunmv.wave(1.0, EYE, ONES, 0, force=jnp.sin), r"Load\(vector, signal, dt\).*integrate"),
        (lambda: jfunmv.heat(1.0, EYE, ONES, force=lambda t: t), r"Load.*evolve"),
        (lambda: jfunmv.heat(1.0, EYE, 0, force=np.ones((7, 3))), "Load"),
        (lambda: jfunmv.wave(1.0, EYE, ONES, 0, force=np.ones((7, 3)), damping=0.1), "Load"),
        (lambda: jfunmv.evolve(EYE, lambda y: y, ONES, 0.1, 1), r"calls g\(t, y\), but that function takes \(y\)"),
        (lambda: jfunmv.integrate(EYE, lambda t, y, v: v, ONES, 0, 0.1, 1, filter="deuflhard"), "damping="),
        (lambda: jfunmv.evolve(EYE, lambda t, y: y, ONES, 0.1, 1, save=lambda y: y), r"save\(t, y\)"),
        (lambda: jfunmv.exp(1.0, lambda t, x: x, ONES), r"calls A\(x\).*evolve"),
        (lambda: np.asarray(jfunmv.as_operator(EYE)), "todense"),
    ],
)
def test_a_slip_gets_the_way_forward(slip, way_forward):
    with pytest.raises((TypeError, ValueError), match=way_forward):
        slip()
