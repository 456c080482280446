"""Keys for traced steps that are equal only if the steps compute the same. In doubt, they are unequal."""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jfunmv._core.arrays import is_traced
from jfunmv._core.sharding import bind_traced

_WITH_RULES = (core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p)
# A rule may call functions with rules of their own, without end. They are compared to this order.
_HIGHEST_RULE = 4

# The keys of the functions whose derivative rules are being read.
Enclosing = tuple[Hashable, ...]


def types_of(eqn: core.JaxprEqn) -> tuple[Any, ...]:
    return tuple(atom.aval for atom in (*eqn.invars, *eqn.outvars))


def step_key(eqn: core.JaxprEqn, enclosing: Enclosing = ()) -> Hashable:
    primitive, params, types = eqn.primitive, eqn.params, types_of(eqn)
    if primitive not in _WITH_RULES:
        return primitive, _key(params, enclosing), types
    # JAX wraps a custom rule anew in every trace, so the rule is known by the steps that it takes.
    own = primitive, _key((params["call_jaxpr"], params["num_consts"]), enclosing), types
    if own in enclosing or len(enclosing) == _HIGHEST_RULE:
        return own
    try:
        rule = _traced_rule(eqn)
    except Exception:  # a rule may raise whatever it likes, and must not stop a call that never uses it
        return _Identity(params)
    return own, _key(rule, (*enclosing, own))


def _traced_rule(eqn: core.JaxprEqn) -> Any:
    primitive, params, types = eqn.primitive, eqn.params, list(types_of(eqn)[: len(eqn.invars)])
    moving = [i for i, x in enumerate(types) if i >= params["num_consts"] and jnp.issubdtype(x.dtype, jnp.inexact)]

    def derivative(inputs: list[Any]) -> Any:
        def step(moved: dict[int, Any]) -> list[Any]:
            results = bind_traced(primitive, params, types_of(eqn), [moved.get(i, x) for i, x in enumerate(inputs)])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        point = {i: inputs[i] for i in moving}
        if primitive is core.primitives.custom_jvp_call_p:
            return jax.jvp(step, (point,), (jax.tree.map(jnp.copy, point),))
        results, pull_back = jax.vjp(step, point)
        return results, pull_back(jax.tree.map(jnp.copy, results))

    return jax.make_jaxpr(derivative)(types)


def _key(thing: Any, enclosing: Enclosing) -> Hashable:
    if hasattr(thing, "eqns"):
        return _jaxpr_key(thing, enclosing)
    if isinstance(thing, tuple | list):
        return type(thing), *(_key(item, enclosing) for item in thing)
    if isinstance(thing, dict):
        return tuple((name, _key(item, enclosing)) for name, item in sorted(thing.items()))
    if isinstance(thing, float | complex | np.ndarray | np.generic) or _is_readable(thing):
        array = np.asarray(thing)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(thing)
    except TypeError:
        return _Identity(thing)
    return thing


def _is_readable(thing: Any) -> bool:
    if not isinstance(thing, jax.Array) or is_traced(thing):
        return False
    return thing.is_fully_addressable and not jnp.issubdtype(thing.dtype, jax.dtypes.extended)


def _jaxpr_key(jaxpr: Any, enclosing: Enclosing) -> Hashable:
    made = [*jaxpr.constvars, *jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
    place = {id(var): i for i, var in enumerate(made)}

    def name(atom: Any) -> Hashable:
        return (_key(atom.val, enclosing) if isinstance(atom, core.Literal) else place[id(atom)]), atom.aval

    eqns = tuple((step_key(eqn, enclosing), *map(name, eqn.invars)) for eqn in jaxpr.eqns)
    return _key(list(getattr(jaxpr, "consts", ())), enclosing), eqns, *map(name, [*jaxpr.invars, *jaxpr.outvars])


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    thing: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)
