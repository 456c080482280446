"""Callables that communicate inside `jax.shard_map`. Each shard's part of the problem is unlike the others'."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jfunmv
from reference import assert_close, dense, expm, frechet, grid, mostly_slow, normal

pytestmark = pytest.mark.cpu

SHARDS, PART = 4, 12
SIZE = SHARDS * PART
SPEED = np.repeat([1.0, 30.0, 0.01, 3.0], PART)
B = normal(0, SIZE) * np.repeat([0, 1, 1e-30, 1e3], PART)
RING = 2 * np.eye(SIZE) - np.roll(np.eye(SIZE), 1, 0) - np.roll(np.eye(SIZE), -1, 0)
MATRIX = SPEED[:, None] * RING


def ring(u):
    ahead = [(i, (i + 1) % SHARDS) for i in range(SHARDS)]
    left, right = lax.ppermute(u[-1:], "x", ahead), lax.ppermute(u[:1], "x", [pair[::-1] for pair in ahead])
    return -jnp.diff(jnp.concatenate([left, u, right]), 2)


def in_shards(function, axis_type=AxisType.Auto):
    """Of arguments and results that are all split along their first axis."""
    mesh = jax.make_mesh((SHARDS,), ("x",), axis_types=(axis_type,))
    mapped = jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("x"), out_specs=P("x"), check_vma=False))
    return lambda *arguments: mapped(*jax.device_put(arguments, jax.NamedSharding(mesh, P("x"))))


def operator(speed, is_declared):
    return jfunmv.as_operator(ring, mass=1 / speed, hermitian=True) if is_declared else lambda u: speed * ring(u)


@pytest.mark.parametrize(
    ("option", "method", "is_declared"),
    [
        *grid(["exp"], ["auto", "taylor", "chebyshev"], [False, True], quick=[("exp", "auto", False)]),
        *grid(["cos_sinc_sqrt"], ["auto", "taylor"], [False, True]),
    ],
)
def test_all_shards_take_the_same_decisions(option, method, is_declared):
    times = np.array([0.0, -0.3, -2.0])

    def solve(speed, b):
        result = jfunmv.funmv(times, operator(speed, is_declared), b, option, method=method)
        report = jnp.stack(jax.tree.leaves((result.status, result.stats)))
        return jnp.stack(jax.tree.leaves(result.value)).T, report[None]

    solve = in_shards(solve)
    values, reports = map(np.asarray, solve(SPEED, B))
    assert_close(values, np.stack([dense(option, t, MATRIX) @ B for t in times], axis=1).T, 1e-11)
    assert (reports == reports[0]).all()
    values, reports = map(np.asarray, solve(SPEED, np.r_[np.nan, B[1:]]))
    assert np.isnan(values).all()
    assert (reports[:, 0] == jfunmv.Status.words.index("nonfinite_input")).all()


@pytest.mark.parametrize(
    ("method", "is_declared"), grid(["taylor", "chebyshev"], [False, True], quick=[("chebyshev", True)])
)
def test_gradients_in_unlike_lanes(method, is_declared):
    scales, weights, direction = np.array([0.1, 2.0]), normal(1, SIZE) * np.repeat([1, 0, 5, 0], PART), normal(2, SIZE)

    def loss(speed, b):
        def lane(speed, b, scale):
            return jfunmv.exp(-1.0, operator(scale * speed, is_declared), b, method=method)

        lanes = in_shards(lambda speed, b: jax.vmap(functools.partial(lane, speed, b))(scales).sum(axis=0))
        return weights @ lanes(speed, b)

    of_speed, of_b = jax.grad(loss, (0, 1))(SPEED, B)
    moved = sum(frechet("exp", -scale, MATRIX, direction[:, None] * RING)[0] for scale in scales)
    assert_close(np.asarray(of_speed) @ direction, weights @ moved @ B, 1e-10)
    assert_close(of_b, weights @ sum(expm(-scale * MATRIX) for scale in scales), 1e-10)


def smoothed(u):
    return u - ring(u) / 6


LOAD = {"signal": np.array([0.0, 1.0, 0.5]), "dt": 0.3}
STEPS = {"h": 0.1, "steps": 4, "filter": "hairer-lubich"}
OTHERS = {
    "normalized_exp": lambda op, b: jfunmv.normalized_exp(-1.0, op, b)[0],
    "phi": lambda op, b: jfunmv.phi(-1.0, op, [b, None, b * b]),
    "funm_multiply": lambda op, b: jfunmv.funm_multiply(lambda x: 1 / (9 + x), op, b),
    "wave": lambda op, b: jfunmv.wave(1.0, op, b, b * b, force=b)[1],
    "load": lambda op, b: jfunmv.wave(1.0, op, b, 0, force=jfunmv.Load(b, **LOAD), damping=0.2)[0],
    "evolve": lambda op, b: jfunmv.evolve(op, lambda t, y: jnp.sin(y), b / 1e3, 0.1, 3)[-1],
    "damped": lambda op, b: jfunmv.integrate(op, lambda t, y: -y, b, 0, damping=0.3, **STEPS)[0][-1],
    "absorbing": lambda op, b: jfunmv.integrate(op, lambda t, y: -y, b, 0, damping=abs(b) / 9, **STEPS)[0][-1],
    "observe": lambda op, b: jfunmv.exp(-1.0, op, b, observe=lambda y: b * y),
    "plan": lambda op, b: jfunmv.exp(-1.0, op, b, plan=jfunmv.make_plan(jfunmv.as_operator(op, like=b), "exp")),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", OTHERS)
def test_the_other_functions_give_the_results_of_one_device(name):
    computed = in_shards(lambda speed, b: OTHERS[name](operator(speed, True), b), AxisType.Explicit)(SPEED, B)
    assert_close(computed, OTHERS[name](jfunmv.as_operator(RING, mass=1 / SPEED), B), 1e-10)


@pytest.mark.exhaustive
def test_a_collective_in_the_mass_or_in_the_observer_alone():
    def solve(speed, b):
        op = jfunmv.as_operator(jnp.diag(speed), mass=jfunmv.as_operator(smoothed), hermitian=True)
        total = jfunmv.exp(-1.0, jnp.diag(speed), b, observe=lambda y: lax.psum(y.sum(keepdims=True), "x"))
        return jfunmv.exp(-1.0, op, b), op.solve_mass(b), total

    decayed, solved, totals = in_shards(solve)(SPEED, B)
    inverse = np.linalg.inv(np.eye(SIZE) - RING / 6)
    assert_close(decayed, expm(-inverse * SPEED) @ B, 1e-10)
    assert_close(solved, inverse @ B)
    assert_close(totals, np.full(SHARDS, np.exp(-SPEED) @ B))


DIFFERING = {
    "t": lambda op, b, x: jfunmv.exp(-x, op, b, report=True, method="taylor"),
    "f": lambda op, b, x: jfunmv.funm_multiply(lambda z: jnp.cos(x * z), op, b, report=True),
    "h": lambda op, b, x: jfunmv.evolve(op, lambda t, y: y, b, x, 2, report=True),
    "damping": lambda op, b, x: jfunmv.integrate(op, lambda t, y: y, b, 0, damping=x, report=True, **STEPS),
}


@pytest.mark.parametrize("name", mostly_slow(DIFFERING, "t"))
def test_what_the_shards_must_share_is_checked(name):
    def solve(speed, b):
        return (DIFFERING[name](operator(speed, True), b, speed[0]).status == "shards_differ")[None]

    solve = in_shards(solve)
    assert np.all(solve(SPEED, B))
    assert not np.any(solve(np.ones(SIZE), B))


@pytest.mark.parametrize(
    "call", [lambda b: jfunmv.exp(1.0, ring, b, method="dense"), lambda b: jfunmv.as_operator(ring, like=b).todense()]
)
def test_what_needs_the_whole_matrix_is_refused(call):
    with pytest.raises(ValueError, match="needs all of A"):
        in_shards(call)(B)
