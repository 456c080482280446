"""A user's function as data: its traced steps, apart from the values that it closes over.

The function is traced anew on every call, so it is never stale. Steps compare by their
structure, so a new closure over new values, Python floats included, compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jfunmv._core.sharding import bind_traced

# Cheaper to fuse into each use than to read from memory.
_NOT_WORTH_HOISTING = ("broadcast_in_dim", "iota")


class _Step(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    types: tuple[Any, ...]  # of the inputs
    inputs: tuple[int, ...]  # i for the i-th argument or result of a step, ~i for the i-th constant


@dataclasses.dataclass(frozen=True)
class _Code:
    steps: tuple[_Step, ...] = dataclasses.field(compare=False, repr=False)
    structure: Hashable = dataclasses.field(repr=False)
    outputs: tuple[int, ...]
    result_types: tuple[jax.ShapeDtypeStruct, ...]
    result_tree: Any
    effects: frozenset[core.Effect]


class Traced(eqx.Module):
    """A pytree that can be called as the function was traced. Its leaves are what that closed over."""

    constants: tuple[Array, ...]
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        values = jax.tree.leaves(arguments)

        def read(places: Sequence[int]) -> list[Array]:
            return [values[i] if i >= 0 else self.constants[~i] for i in places]

        for step in self.code.steps:
            values += bind_traced(step.primitive, step.params, step.types, read(step.inputs))
        return self.code.result_tree.unflatten(read(self.code.outputs))

    @property
    def result(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.code.result_tree.unflatten(self.code.result_types)


class _Known(NamedTuple):
    value: Any


def trace(function: Callable[..., PyTree], *arguments: PyTree[jax.ShapeDtypeStruct]) -> Traced:
    """Work that does not depend on the arguments is done here, once, and not in every use."""
    # The lambda is new, so that no cache keyed on the function's identity can answer.
    closed, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    steps: list[_Step] = []
    constants: dict[int, tuple[int, _Known]] = {}
    made = len(closed.jaxpr.invars)

    def place(source: int | _Known) -> int:
        return constants.setdefault(id(source), (~len(constants), source))[0] if isinstance(source, _Known) else source

    def walk(closed: Any, sources: Sequence[int | _Known]) -> list[int | _Known]:
        nonlocal made
        jaxpr = closed.jaxpr
        known = (_known(value, var.aval) for var, value in zip(jaxpr.constvars, closed.consts, strict=True))
        source_of = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *sources], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [_known(a.val, a.aval) if isinstance(a, core.Literal) else source_of[a] for a in atoms]

        for eqn in jaxpr.eqns:
            inputs, types = read(eqn.invars), tuple(atom.aval for atom in eqn.invars)
            invariant = all(isinstance(source, _Known) for source in inputs) and not eqn.effects
            results: Sequence[int | _Known]
            if invariant and eqn.primitive.name not in _NOT_WORTH_HOISTING:
                results = [_Known(x) for x in bind_traced(eqn.primitive, eqn.params, types, [s.value for s in inputs])]
            elif eqn.primitive is core.primitives.jit_p:
                results = walk(eqn.params["jaxpr"], inputs)
            else:
                steps.append(_Step(eqn.primitive, eqn.params, types, tuple(map(place, inputs))))
                results, made = range(made, made + len(eqn.outvars)), made + len(eqn.outvars)
            source_of.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    outputs = tuple(map(place, walk(closed, range(made))))
    leaves, tree = jax.tree.flatten(result)
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    code = _Code(tuple(steps), _structure(steps), outputs, types, tree, frozenset(closed.effects))
    return Traced(tuple(known.value for _, known in constants.values()), code)


def _known(value: Any, aval: Any) -> _Known:
    # A NumPy array is copied, since the caller may overwrite it.
    return _Known(value if isinstance(value, jax.Array) else np.array(value, aval.dtype))


def _structure(thing: Any) -> Hashable:
    """A key that is equal only for things that compute the same. In doubt, it is unequal."""
    if isinstance(thing, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_structure(thing)
    if isinstance(thing, tuple | list):
        return type(thing), *map(_structure, thing)
    if isinstance(thing, dict):
        return tuple((name, _structure(item)) for name, item in sorted(thing.items()))
    if isinstance(thing, float | complex | np.ndarray | np.generic) and np.size(thing) == 1:
        return np.shape(thing), np.result_type(thing), np.asarray(thing).tobytes()
    try:
        hash(thing)
    except TypeError:
        return _Identity(thing)
    return thing


def _jaxpr_structure(closed: Any) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    made = [*jaxpr.constvars, *jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
    place = {id(var): i for i, var in enumerate(made)}

    def name(atom: Any) -> Hashable:
        return (_structure(atom.val) if isinstance(atom, core.Literal) else place[id(atom)]), atom.aval

    eqns = tuple((eqn.primitive, _structure(eqn.params), *map(name, eqn.invars)) for eqn in jaxpr.eqns)
    return _structure(list(getattr(closed, "consts", ()))), eqns, *map(name, [*jaxpr.invars, *jaxpr.outvars])


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    thing: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)
