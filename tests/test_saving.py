"""What the releases saved still loads."""

import pathlib
import pickle
import re
import traceback

import equinox as eqx
import jax
import numpy as np
import pytest

import jfunmv
import saved_combinations
from jfunmv._operators.callables import Held
from jfunmv._operators.frozen import thaw_all
from jfunmv._operators.matrices import Coordinates, Dense
from jfunmv._operators.packed import Diagonals, Rows
from reference import assert_close, expm, normal, slow
from saved_models import FOLDER, MASS, MATRICES, model, operator

LAYOUTS = {"dense": Dense, "diagonals": Diagonals, "rows": Rows, "coordinates": Coordinates, "callable": Held}


def matrix_of(name):
    return MATRICES[name] / MASS[:, None] if name == "diagonals" else MATRICES[name]


@pytest.mark.parametrize("name", MATRICES)
def test_a_saved_operator_loads(name):
    from_leaves = eqx.tree_deserialise_leaves(FOLDER / f"{name}.eqx", operator(name, scale=3.0))
    from_pickle = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    b = normal(0, len(MATRICES[name]))
    for op in (from_leaves, from_pickle):
        assert isinstance(op._source, LAYOUTS.get(name, Diagonals))
        assert eqx.tree_equal(jax.tree.leaves(op), jax.tree.leaves(operator(name)))
        assert_close(jfunmv.exp(-0.7, op, b, method="taylor"), expm(-0.7 * matrix_of(name)) @ b)


def test_a_saved_callable_that_holds_an_irregular_operator_loads():
    op, b = pickle.loads((FOLDER / "held_rows.pickle").read_bytes()), normal(0, len(MATRICES["rows"]))
    assert_close(op @ b, MATRICES["rows"] @ b)


class Field(eqx.Module):
    values: np.ndarray


def test_an_operator_on_a_module_survives_pickle():
    b = Field(normal(0, 3))
    op = pickle.loads(pickle.dumps(jfunmv.as_operator(negated, like=b)))
    assert_close((op @ b).values, -b.values)


def negated(field):
    return Field(-field.values)


@pytest.fixture(scope="module")
def documented():
    page, namespace = (pathlib.Path(__file__).parent.parent / "docs/changelog.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)), namespace)
    return namespace


@pytest.mark.parametrize(("method", "arrays"), [("auto", 11), ("taylor", 5), slow("chebyshev", 8)])
def test_the_documented_step_loads_a_model_that_holds_a_plan(method, arrays, documented):
    from_leaves = documented["load_leaves"](FOLDER / f"model_{method}.eqx", model(method, scale=3.0), arrays)
    for loaded in (from_leaves, documented["load_pickle"](FOLDER / f"model_{method}.pickle")):
        plan = jfunmv.make_plan(loaded["op"], "exp", method=method)
        computed = jfunmv.exp(-2.0, loaded["op"], loaded["weights"], plan=plan)
        assert_close(computed, expm(-2 * matrix_of("diagonals")) @ np.arange(12.0))


def load_combinations(path):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    return eqx.tree_deserialise_leaves(path, skeleton_of_combinations())


def skeleton_of_combinations():
    return saved_combinations.operators(scale=3.0)


def assert_whole(operators, tolerance):
    for name, matrix in saved_combinations.MATRICES.items():
        assert_close(operators[name].todense(), matrix, tolerance)
        assert f"dtype={operators[name].dtype}" in repr(operators[name])
    # Declarations do not show in the matrix.
    loaded, made = (jax.tree.leaves(thaw_all(tree)) for tree in (operators, saved_combinations.operators()))
    for part, expected in zip(loaded, made, strict=True):
        assert_close(part, expected, tolerance)


def test_combinations_load_as_they_are_with_x64_on_and_from_a_pickle_with_it_off():
    for suffix in ("eqx", "pickle"):
        assert_whole(load_combinations(saved_combinations.path_of(True, suffix)), 1e-14)
    for has_x64 in (True, False):
        with jax.enable_x64(has_x64):
            assert_whole(load_combinations(saved_combinations.path_of(False, "pickle")), 1e-6)


@pytest.mark.parametrize(("saved_with_x64", "suffix"), [(True, "pickle"), (True, "eqx"), (False, "eqx")])
def test_the_other_files_name_the_documented_step_and_it_works(saved_with_x64, suffix, documented, tmp_path):
    old, new = saved_combinations.path_of(saved_with_x64, suffix), tmp_path / f"new.{suffix}"
    with jax.enable_x64(False):
        with pytest.raises((ValueError, RuntimeError)) as caught:  # Equinox wraps it in an error of its own
            load_combinations(old)
        assert "Load it inside `with jax.enable_x64(True):`" in "".join(traceback.format_exception(caught.value))
        if suffix == "pickle":
            documented["convert_pickle"](old, new)
        else:
            documented["convert_leaves"](old, new, skeleton_of_combinations, saved_with_x64)
        assert_whole(load_combinations(new), 1e-6)


def test_a_serialised_export_takes_plain_arrays():
    (leaves, tree), b = jax.tree.flatten(operator("diagonals")), normal(0, 12)

    def solve(b, *leaves):
        result = jfunmv.funmv(-1.0, tree.unflatten(leaves), b, "exp", method="taylor", throw=False)
        return result.value, result.ok

    value, ok = jax.export.deserialize(jax.export.export(jax.jit(solve))(b, *leaves).serialize()).call(b, *leaves)
    assert ok
    assert_close(value, expm(-matrix_of("diagonals")) @ b)
