import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jfunmv
import problems
from reference import WAYS, assert_close, call, grid, hermitian, normal, slow

pytestmark = pytest.mark.cpu

SIDE = 16
STENCIL = problems.laplacian(SIDE)
GRAPH = scipy.sparse.random_array((SIDE**2, SIDE**2), density=0.02, rng=0)
MATRICES = {"stencil": STENCIL, "graph": GRAPH + GRAPH.T, "dense": hermitian(0, SIDE**2) / 9}
B = normal(0, SIDE**2)
AXIS_TYPES = {"auto": AxisType.Auto, "explicit": AxisType.Explicit}


def mesh_of(kind):
    return jax.make_mesh((4,), ("x",), axis_types=(AXIS_TYPES[kind],))


def value_and_gradient(method):
    def loss(moved):
        C, S = jfunmv.cos_sinc_sqrt(*moved, method=method)
        return jnp.sum(C * S), C

    return jax.jit(lambda *moved: eqx.filter_grad(loss, has_aux=True)(moved))


def in_loops(program):
    """The text of the computations that the compiled program's loops run."""
    blocks = {block.split()[0]: block for block in program.as_text().split("\n\n") if block.strip().startswith("%")}
    pending, seen = re.findall(r"body=(%[\w.\-]+)", program.as_text()), set()
    while pending:
        if (name := pending.pop()) in blocks and name not in seen:
            seen.add(name)
            pending += re.findall(r"%[\w.\-]+", blocks[name])
    return "".join(blocks[name] for name in seen)


@pytest.mark.parametrize(
    ("kind", "method", "name"),
    [
        ("auto", "taylor", "stencil"),
        slow("explicit", "chebyshev", "stencil"),
        slow("explicit", "taylor", "graph"),
        slow("auto", "chebyshev", "stencil"),
        slow("explicit", "taylor", "stencil"),
        slow("auto", "chebyshev", "graph"),
        slow("explicit", "chebyshev", "dense"),
    ],
)
def test_four_devices_give_the_results_of_one(kind, method, name):
    op, rows = jfunmv.as_operator(MATRICES[name]), NamedSharding(mesh_of(kind), P("x"))
    expected = value_and_gradient(method)(30.0, op, B)
    with jax.set_mesh(rows.mesh):
        arguments = 30.0, op.shard(rows), jax.device_put(B, rows)
        program = value_and_gradient(method).lower(*arguments).compile()
        gradient, C = computed = program(*arguments)
    for part, wanted in zip(jax.tree.leaves(computed), jax.tree.leaves(expected), strict=True):
        assert_close(part, wanted, 1e-10)
    assert C.sharding.is_equivalent_to(rows, 1)
    assert gradient[2].sharding.is_equivalent_to(rows, 1)
    if name == "stencil":
        assert "collective-permute" in in_loops(program)
        assert "all-gather" not in in_loops(program)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["auto", "explicit"])
def test_batches_of_times_and_of_columns_shard(kind):
    mesh, times, columns = mesh_of(kind), np.linspace(0, 3, 8), normal(1, SIDE**2, 4)
    op = jfunmv.as_operator(STENCIL, spectrum=(0, 8))
    over_times, over_columns = NamedSharding(mesh, P("x")), NamedSharding(mesh, P(None, "x"))
    # No mesh is set: it is found in the arguments.
    by_time = jfunmv.exp(jax.device_put(-times, over_times), op, B)
    by_column = jfunmv.exp(-1.0, op, jax.device_put(columns, over_columns), method="taylor")
    assert by_time.sharding.is_equivalent_to(over_times, 2)
    assert by_column.sharding.is_equivalent_to(over_columns, 2)
    assert_close(by_time, [problems.on_laplacian(lambda x, t=t: np.exp(-t * x), B) for t in times])
    assert_close(np.asarray(by_column)[:, 3], problems.on_laplacian(lambda x: np.exp(-x), columns[:, 3]))


@pytest.mark.parametrize("kind", [slow("auto"), "explicit"])
def test_a_vmap_over_sharded_times(kind):
    over_times, times = NamedSharding(mesh_of(kind), P("x")), np.linspace(0, 3, 8)
    with jax.set_mesh(over_times.mesh):
        computed = jax.vmap(lambda t: jfunmv.exp(t, STENCIL, B, method="taylor"))(jax.device_put(-times, over_times))
    assert computed.sharding.is_equivalent_to(over_times, 2)
    assert_close(computed, [problems.on_laplacian(lambda x, t=t: np.exp(-t * x), B) for t in times])


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["auto", "explicit"])
def test_a_callable_on_a_sharded_grid(kind):
    def solve(speed, y0):
        def laplacian(u):
            padded = jnp.pad(u, 1)
            return speed * (4 * u - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2])

        y, v = jfunmv.wave(5.0, laplacian, y0, 0)
        return jfunmv.integrate(laplacian, lambda t, y: -speed * y**3, y, v, 0.1, 2, filter="deuflhard")[0]

    arguments, rows = (1 + normal(1, SIDE, SIDE) ** 2, B.reshape(SIDE, SIDE)), NamedSharding(mesh_of(kind), P("x"))
    expected = jax.jit(solve)(*arguments)
    with jax.set_mesh(rows.mesh):
        computed = jax.jit(solve)(*jax.device_put(arguments, rows))
    assert_close(computed, expected)
    assert computed.sharding.is_equivalent_to(NamedSharding(rows.mesh, P(None, "x")), 3)


ON_A_MESH = {
    "relu in g": lambda op, c, b: jfunmv.evolve(op, lambda t, y: c * jax.nn.relu(y), b, 0.1, 2, scheme="etd1")[-1],
    "softplus in f": lambda op, c, b: jfunmv.funm_multiply(jax.nn.softplus, op, c * b),
    "coefficient": lambda op, c, b: jfunmv.exp(0.2, lambda x: jnp.diff(jnp.pad(c * x, 1), 2), b, method="taylor"),
    "scaled rows": lambda op, c, b: jfunmv.exp(-0.2, lambda x: c * (op @ x), b, method="taylor"),
    "sum": lambda op, c, b: jfunmv.exp(-0.2, op + op.T, c * b, method="taylor"),
    "hermitian part": lambda op, c, b: jfunmv.exp(-0.2, op.hermitian_part(), c * b, method="taylor"),
    "product": lambda op, c, b: jfunmv.exp(-0.05, op @ op.T, c * b, method="taylor"),
}


@pytest.mark.parametrize(
    ("case", "name"),
    [
        *grid(ON_A_MESH, ["stencil"], quick=[("relu in g", "stencil"), ("coefficient", "stencil")]),
        *grid(["sum", "hermitian part", "product"], ["graph", "dense"]),
    ],
)
def test_an_explicit_mesh_gives_the_values_and_gradients_of_one_device(case, name):
    def loss(c, b, op):
        y = ON_A_MESH[case](op, c, b)
        return jnp.sum(y * y), y

    both, rows = jax.jit(jax.grad(loss, (0, 1), has_aux=True)), NamedSharding(mesh_of("explicit"), P("x"))
    vectors, op = (1 + np.sin(B) / 2, B), jfunmv.as_operator(MATRICES[name])
    expected = both(*vectors, op)
    with jax.set_mesh(rows.mesh):
        computed = both(*jax.device_put(vectors, rows), op.shard(rows))
    for part, wanted in zip(jax.tree.leaves(computed), jax.tree.leaves(expected), strict=True):
        assert_close(part, wanted)
        assert part.sharding.is_equivalent_to(rows, 1)


def test_inside_shard_map():
    columns = normal(1, SIDE**2, 4)
    specs = {"mesh": mesh_of("auto"), "in_specs": P(None, "x"), "out_specs": P(None, "x"), "check_vma": False}
    computed = jax.jit(jax.shard_map(lambda B: jfunmv.exp(-1.0, STENCIL, B, method="taylor"), **specs))(columns)
    assert_close(np.asarray(computed)[:, 3], problems.on_laplacian(lambda x: np.exp(-x), columns[:, 3]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["auto", "explicit"])
def test_the_other_functions_on_four_devices(way, kind):
    rows = NamedSharding(mesh_of(kind), P("x"))
    op, b = jfunmv.as_operator(STENCIL).shard(rows), jax.device_put(B, rows)
    y = call(way, -1.0, op, b, method="chebyshev").value
    assert y.sharding.is_equivalent_to(rows, 1)
    assert_close(y, problems.on_laplacian(lambda x: np.exp(-x), B))


@pytest.mark.exhaustive
def test_a_partly_manual_shard_map():
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
    specs = {"mesh": mesh, "in_specs": P(None, "x"), "out_specs": P(None, "x"), "axis_names": {"x"}}
    columns = jax.device_put(normal(1, SIDE**2, 2), NamedSharding(mesh, P("y", "x")))
    computed = jax.jit(jax.shard_map(lambda B: jfunmv.exp(-1.0, STENCIL, B), check_vma=False, **specs))(columns)
    expected = problems.on_laplacian(lambda x: np.exp(-x), np.asarray(columns)[:, 1])
    assert_close(np.asarray(computed)[:, 1], expected)


def test_shard_maps_check_gets_a_remedy():
    specs = {"mesh": mesh_of("auto"), "in_specs": P("x"), "out_specs": P("x")}
    for solve in (
        lambda b: jfunmv.exp(-1.0, STENCIL, b),
        lambda b: jfunmv.wave(b[0], STENCIL, B, 0)[0],
        lambda b: jfunmv.integrate(STENCIL, lambda t, y: b, B, 0, 0.1, 1, filter="deuflhard")[0],
    ):
        with pytest.raises(TypeError, match="Pass check_vma=False"):
            jax.jit(jax.shard_map(solve, **specs))(np.tile(B, 4))


@pytest.mark.parametrize("kind", ["auto", slow("explicit")])
def test_a_failure_on_several_devices_gives_nan_and_a_status(kind):
    rows = NamedSharding(mesh_of(kind), P("x"))
    op, b = jfunmv.as_operator(STENCIL).shard(rows), jax.device_put(B, rows)

    @jax.jit
    def solve(t, op, b):
        result = jfunmv.funmv(t, op, b, "exp", method="taylor")
        return result.status, result.value.sum()

    status, total = solve(-1e11, op, b)
    assert status == "max_matvecs"
    assert np.isnan(total)
    assert_close(solve(-1.0, op, b)[1], problems.on_laplacian(lambda x: np.exp(-x), B).sum())
    with pytest.raises(jfunmv.FunmvError, match="max_matvecs"):
        jfunmv.exp(-1e11, op, b, method="taylor")


def test_one_device_fails_inside_shard_map_before_a_collective():
    def solve(t):
        y = jfunmv.exp(t[0], STENCIL, B, method="taylor")
        return y[:1] + 0 * jax.lax.psum(jnp.nan_to_num(y[0]), "x")

    specs = {"mesh": mesh_of("auto"), "in_specs": P("x"), "out_specs": P("x"), "check_vma": False}
    computed = jax.jit(jax.shard_map(solve, **specs))(np.array([0, -1e11, 0, 0]))
    np.testing.assert_allclose(computed, [B[0], np.nan, B[0], B[0]])


@pytest.mark.parametrize("name", ["stencil", slow("graph"), slow("dense")])
def test_values_and_gradients_lower_for_accelerators(name):
    def loss(moved):
        t, op, b = moved
        return (
            jfunmv.wave(t, op, b, b, force=b, throw=False)[0].sum() + jfunmv.exp(-1j * t, op, b, throw=False).real.sum()
        )

    with jax.enable_x64(False):
        leaves, tree = jax.tree.flatten((jnp.asarray(1.0), jfunmv.as_operator(MATRICES[name]), jnp.asarray(B)))
        program = jax.jit(lambda *leaves: jax.tree.leaves(eqx.filter_value_and_grad(loss)(tree.unflatten(leaves))))
        text = jax.export.export(program, platforms=["cuda", "rocm", "tpu"])(*leaves).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text)
    assert "f64" not in re.findall(r"[<x](f\d+)>", text)
    assert text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]")


@pytest.mark.parametrize("method", ["taylor", slow("chebyshev")])
def test_a_large_stencil_takes_few_temporary_vectors(method):
    op, b = jfunmv.as_operator(problems.laplacian(300)), jnp.ones(300**2)
    program = jax.jit(lambda *x: jfunmv.cos_sin(*x, method=method)).lower(1.0, op, b).compile()
    assert program.memory_analysis().temp_size_in_bytes < 30 * b.nbytes
