"""What release 0.1.0 saved still loads."""

import pathlib
import pickle
import re

import equinox as eqx
import jax
import numpy as np
import pytest

import jfunmv
from jfunmv._operators.callables import Held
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
    page, namespace = (pathlib.Path(__file__).parent.parent / "docs/saving.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)), namespace)
    return namespace


@pytest.mark.parametrize(("method", "arrays"), [("auto", 11), ("taylor", 5), slow("chebyshev", 8)])
def test_the_documented_step_loads_a_model_that_holds_a_plan(method, arrays, documented):
    from_leaves = documented["load_leaves"](FOLDER / f"model_{method}.eqx", model(method, scale=3.0), arrays)
    for loaded in (from_leaves, documented["load_pickle"](FOLDER / f"model_{method}.pickle")):
        loaded = documented["with_plan"](loaded, jfunmv.make_plan(loaded["op"], "exp", method=method))
        computed = jfunmv.exp(-2.0, loaded["op"], loaded["weights"], plan=loaded["plan"])
        assert_close(computed, expm(-2 * matrix_of("diagonals")) @ np.arange(12.0))


def test_a_serialised_export_takes_plain_arrays():
    (leaves, tree), b = jax.tree.flatten(operator("diagonals")), normal(0, 12)

    def solve(b, *leaves):
        result = jfunmv.funmv(-1.0, tree.unflatten(leaves), b, "exp", method="taylor", throw=False)
        return result.value, result.ok

    value, ok = jax.export.deserialize(jax.export.export(jax.jit(solve))(b, *leaves).serialize()).call(b, *leaves)
    assert ok
    assert_close(value, expm(-matrix_of("diagonals")) @ b)
