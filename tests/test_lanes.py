"""Under vmap every lane runs every loop until the last one is done. None may wait for a lane that has ended."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfunmv
from counter import Counter
from reference import N, as_if_large, assert_close, frechet, hermitian, normal, small_and_large, stacked

pytestmark = as_if_large

H, WEIGHTS = hermitian(7), normal(8, N)
LANES = 4


def unlike_times(seed):
    rng = np.random.default_rng(seed)
    return rng.choice([-1, 0, 1, 1], LANES) * 10 ** rng.uniform(-3, 2.7, LANES)


def loss_of(option, method, counter=lambda x: x):
    def loss(A, t, b):
        op = jfunmv.as_operator(lambda x: A @ counter(x), hermitian=True)
        return jnp.sum(stacked(jfunmv.funmv(t, op, b, option, method=method, throw=False).value) @ WEIGHTS).real

    return loss


def gradient_of_batch(loss):
    """Each lane has a copy of A, or the vmap would be folded into one sweep."""

    def total(A, ts, bs):
        return jax.vmap(loss)(jnp.stack([A] * LANES), ts, bs).sum()

    return jax.jit(jax.grad(total, (0, 1, 2)))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("option", "method", "times_per_lane"),
    [
        ("cos_sin", "taylor", ()),
        ("cos_sin", "chebyshev", ()),
        ("cos_sin", "dense", ()),
        ("cos_sinc", "dense", (3,)),
        ("cos_sinc", "taylor", (3,)),
        ("cos_sinc", "auto", (3,)),
    ],
)
def test_the_gradient_of_a_batch_of_unlike_times_is_a_loops(option, method, times_per_lane):
    loss = loss_of(option, method)
    together, alone = gradient_of_batch(loss), jax.jit(jax.grad(loss, (0, 1, 2)))
    for seed in range(12):
        ts = np.multiply.outer(unlike_times(seed), np.random.default_rng(seed).uniform(-1, 1, times_per_lane))
        bs = normal(seed, LANES, N)
        in_A, in_t, in_b = zip(*(alone(H, t, b) for t, b in zip(ts, bs, strict=True)), strict=True)
        for computed, expected in zip(together(H, ts, bs), (sum(in_A), in_t, in_b), strict=True):
            assert_close(computed, expected, 1e-10)
    E = normal(9, N, N)
    exact = sum(np.sum(frechet(option, t, H, E) @ b @ WEIGHTS) for row, b in zip(ts, bs, strict=True) for t in row.flat)
    assert_close(np.vdot(together(H, ts, bs)[0], E), exact, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "taylor", "auto"])
def test_failed_and_finished_lanes_add_no_products_to_a_gradient(method):
    counter = Counter()
    gradient, bs = gradient_of_batch(loss_of("cos_sin", method, counter)), normal(0, LANES, N)
    alike = counter.during(functools.partial(gradient, H, np.full(LANES, 70.0), bs))
    unlike = np.array([70.0, 1e-3, 1e13, np.nan])
    assert counter.during(functools.partial(gradient, H, unlike, bs)) <= 1.2 * alike
    np.testing.assert_array_equal(np.isfinite(gradient(H, unlike, bs)[2]).all(axis=1), [True, True, False, False])


@pytest.mark.exhaustive
def test_a_lane_with_one_long_ray_does_not_march_again_for_anothers_many():
    counter, b = Counter(), normal(0, N)
    op = jfunmv.as_operator(lambda x: H @ counter(x))
    batch = jax.jit(jax.vmap(lambda t, scale: jfunmv.exp(t, lambda x: scale * (op @ x), b)))
    one_ray, many_rays = 90j * np.linspace(1, 0.1, 10), 0.1 * np.exp(0.6j * np.arange(10))
    long, short, mixed = (
        counter.during(functools.partial(batch, np.stack(lanes), np.ones(2)))
        for lanes in ((one_ray, one_ray), (many_rays, many_rays), (one_ray, many_rays))
    )
    assert mixed <= 1.5 * (long + short)


@pytest.mark.exhaustive
@small_and_large
def test_a_hessian_over_matrices_of_unlike_size():
    skew, scales, b = normal(0, N, N) - normal(0, N, N).T, np.array([0.0, 0.01, 60.0]), normal(1, N)

    def loss(s):
        return jax.vmap(lambda scale: WEIGHTS @ jfunmv.exp(1.0, s * scale * skew, b))(scales).sum()

    exact = sum(WEIGHTS @ frechet("exp", 1.0, scale * skew, scale * skew, scale * skew)[0] @ b for scale in scales)
    assert_close(jax.jit(jax.hessian(loss))(1.0), exact, 1e-9)
