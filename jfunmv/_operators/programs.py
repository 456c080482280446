"""A linear callable as data: its traced steps, apart from the values that it closes over.

The callable is traced anew on every call, so it is never stale. Steps compare by their
structure, so a new closure over new values, Python floats included, compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jfunmv._core.arrays import Block, Product, is_traced

# Cheaper to fuse into each product than to read from memory.
_NOT_WORTH_HOISTING = ("broadcast_in_dim", "iota")


class _Step(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]  # places in the list of values: constants, x, then each step's outputs


@dataclasses.dataclass(frozen=True)
class _Steps:
    steps: tuple[_Step, ...] = dataclasses.field(compare=False, repr=False)
    structure: Hashable = dataclasses.field(repr=False)
    output: int


class Program(eqx.Module):
    constants: tuple[Array, ...]
    code: _Steps = eqx.field(static=True)
    size: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    effects: frozenset[core.Effect] = eqx.field(static=True)

    def apply(self, x: Block) -> Block:
        return _each_row(self._run, x)

    def transposed(self) -> Product:
        # jax.vjp accepts more callables than jax.linear_transpose does.
        return lambda x: _each_row(lambda row: jax.vjp(self._run, row)[1](row)[0], x)

    def _run(self, x: Array) -> Array:
        values = [*self.constants, x]
        for step in self.code.steps:
            values += _bind(step.primitive, step.params, [values[place] for place in step.inputs])
        return values[self.code.output]


def trace_program(function: Product, size: int, dtype: np.dtype) -> Program:
    """Trace a map between vectors. Work that does not depend on the vector is done here, once."""
    with jax.default_matmul_precision("highest"):
        # The lambda is new, so that no cache keyed on the function's identity can answer.
        closed = jax.make_jaxpr(lambda x: function(x))(jax.ShapeDtypeStruct((size,), dtype))
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))

    def is_known(atom: Any) -> bool:
        return isinstance(atom, core.Literal) or atom in known

    def value(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    looped = []
    for eqn in jaxpr.eqns:
        if eqn.effects or eqn.primitive.name in _NOT_WORTH_HOISTING or not all(map(is_known, eqn.invars)):
            looped.append(eqn)
        else:
            results = _bind(eqn.primitive, eqn.params, [value(atom) for atom in eqn.invars])
            known.update(zip(eqn.outvars, results, strict=True))

    read = [atom for eqn in looped for atom in eqn.invars] + list(jaxpr.outvars)
    constants = {id(atom): atom for atom in read if is_known(atom)}
    made = [*constants.values(), *jaxpr.invars, *(var for eqn in looped for var in eqn.outvars)]
    place = {id(atom): i for i, atom in enumerate(made)}
    steps = tuple(_Step(eqn.primitive, eqn.params, tuple(place[id(a)] for a in eqn.invars)) for eqn in looped)
    return Program(
        tuple(_as_constant(value(atom), atom.aval) for atom in constants.values()),
        _Steps(steps, _structure(steps), place[id(jaxpr.outvars[0])]),
        size,
        dtype,
        frozenset(jaxpr.effects),
    )


def _as_constant(value: Any, aval: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.array(value, aval.dtype)


def _bind(primitive: core.Primitive, params: dict[str, Any], inputs: Sequence[Any]) -> list[Any]:
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def _each_row(function: Callable[[Array], Array], x: Block) -> Block:
    return function(x[0])[None] if len(x) == 1 else jax.vmap(function)(x)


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
    return _Identity(thing) if is_traced(thing) else thing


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
