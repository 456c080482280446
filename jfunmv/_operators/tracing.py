"""A user's function as data: its traced steps, apart from the values that it closes over.

The function is traced anew on every call, so it is never stale, and a `jax.Ref` is read then. Steps compare by their
structure, so a new closure over new values, Python floats included, compiles nothing.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from jfunmv._core.programs import kept_jit
from jfunmv._core.sharding import bind_traced, turns_axes_to_auto
from jfunmv._operators.step_keys import step_key, types_of
from jfunmv._operators.unsharded import unsharded

# Cheaper to fuse into each use than to read from memory.
_NOT_WORTH_HOISTING = ("broadcast_in_dim", "iota", "reshard")
_MATRIX_PRODUCTS = (core.primitives.dot_general_p, core.primitives.conv_general_dilated_p)
# JAX does not export the classes of these effects.
_READ, _WRITES, _OWN_REFS = ("ReadEffect",), ("WriteEffect", "AccumEffect"), ("InternalMutableArrayEffect",)


@dataclasses.dataclass(frozen=True)
class _Step:
    primitive: core.Primitive = dataclasses.field(compare=False)
    params: dict[str, Any] = dataclasses.field(compare=False)
    types: tuple[Any, ...] = dataclasses.field(compare=False)  # of the inputs, and then of the results
    key: Hashable  # stands for those three

    @classmethod
    def of(cls, eqn: core.JaxprEqn) -> "_Step":
        return cls(eqn.primitive, eqn.params, types_of(eqn), step_key(eqn))

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        return bind_traced(self.primitive, self.params, self.types, inputs)


@dataclasses.dataclass(frozen=True)
class _Code:
    # Each with its inputs: i for the i-th argument or result of a step, ~i for the i-th constant.
    steps: tuple[tuple[_Step, tuple[int, ...]], ...] = dataclasses.field(repr=False)
    outputs: tuple[int, ...]
    result_types: tuple[jax.ShapeDtypeStruct, ...]
    result_tree: Any
    effects: frozenset[core.Effect]  # that reach beyond the function
    refs: frozenset[int]  # the constants that steps take as a `jax.Ref`


class Traced(eqx.Module):
    """A pytree that can be called as the function was traced. Its leaves are what that closed over."""

    constants: tuple[Array, ...]
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        values = jax.tree.leaves(arguments)
        constants = [jax.new_ref(x) if ~i in self.code.refs else x for i, x in enumerate(self.constants)]

        def read(places: Sequence[int]) -> list[Any]:
            return [values[i] if i >= 0 else constants[~i] for i in places]

        for step, inputs in self.code.steps:
            values += step(read(inputs))
        return self.code.result_tree.unflatten(read(self.code.outputs))

    @property
    def result(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.code.result_tree.unflatten(self.code.result_types)

    def count(self, primitives: Container[core.Primitive]) -> int:
        """How many of its steps are among those."""
        return sum(step.primitive in primitives for step in self._all_steps())

    def communicates_along(self, axis: Hashable) -> bool:
        """Whether it has a collective over that mesh axis."""
        steps = (step for step in self._all_steps() if step.primitive.name != "axis_index")
        return any(axis in jax.tree.leaves([step.params.get("axes"), step.params.get("axis_name")]) for step in steps)

    def _all_steps(self) -> Iterator[Any]:
        """Yield its steps, with those inside loops and calls."""
        pending: list[Any] = [step for step, _ in self.code.steps]
        while pending:
            yield (step := pending.pop())
            pending += (eqn for jaxpr in core.jaxprs_in_params(step.params) for eqn in jaxpr.eqns)


def traced_parts(tree: PyTree) -> list[Traced]:
    return [part for part in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced)) if isinstance(part, Traced)]


class _Known(NamedTuple):
    value: Any


def trace(
    function: Callable[..., PyTree], *arguments: PyTree[jax.ShapeDtypeStruct], full_precision: bool = False
) -> Traced:
    """Work that does not depend on the arguments is done here, once, and not in every use."""
    with jax.default_matmul_precision("highest") if full_precision else contextlib.nullcontext():
        program, result = _program_of(function, arguments)
    if _without(_WRITES, program.effects) != program.effects:
        raise TypeError(
            "A function that is given to jfunmv may read a jax.Ref, but not write to one that outlives it, since "
            "it may run any number of times. In evolve and integrate, return what you need from save=."
        )
    if full_precision:
        program = _with_full_precision(program)
    steps: list[tuple[_Step, tuple[int, ...]]] = []
    constants: dict[int, tuple[int, _Known]] = {}
    made = len(program.invars)

    def place(source: int | _Known) -> int:
        return constants.setdefault(id(source), (~len(constants), source))[0] if isinstance(source, _Known) else source

    def walk(jaxpr: Any, sources: Sequence[int | _Known], may_hoist: bool) -> list[int | _Known]:
        nonlocal made
        may_hoist = may_hoist and not turns_axes_to_auto(jaxpr)
        known = (_known(value, var.aval) for var, value in zip(jaxpr.constvars, jaxpr.consts, strict=True))
        source_of = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *sources], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [_known(a.val, a.aval) if isinstance(a, core.Literal) else source_of[a] for a in atoms]

        for eqn in jaxpr.eqns:
            inputs = read(eqn.invars)
            invariant = all(isinstance(source, _Known) for source in inputs) and not _without(_READ, eqn.effects)
            results: Sequence[int | _Known]
            if may_hoist and invariant and eqn.primitive.name not in _NOT_WORTH_HOISTING:
                results = [_Known(x) for x in _run_now(_Step.of(eqn), [source.value for source in inputs])]
            elif eqn.primitive is core.primitives.jit_p:
                results = walk(eqn.params["jaxpr"], inputs, may_hoist)
            else:
                steps.append((_Step.of(eqn), tuple(map(place, inputs))))
                results, made = range(made, made + len(eqn.outvars)), made + len(eqn.outvars)
            source_of.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    outputs = tuple(map(place, walk(program, range(made), may_hoist=True)))
    leaves, tree = jax.tree.flatten(result)
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    refs = frozenset(i for i, known in constants.values() if isinstance(known.value, jax.Ref))
    code = _Code(tuple(steps), outputs, types, tree, _without(_READ + _OWN_REFS, program.effects), refs)
    return Traced(tuple(known.value[...] if i in refs else known.value for i, known in constants.values()), code)


def trace_given(function: Callable[..., PyTree], *arguments: PyTree[jax.ShapeDtypeStruct], note: str) -> Traced:
    """Trace a function that the user gave, at full precision. If that fails, add the note to its error."""
    try:
        return trace(function, *arguments, full_precision=True)
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"This came from applying {note}")
        raise


def _program_of(function: Callable[..., PyTree], arguments: Sequence[PyTree]) -> tuple[Any, PyTree]:
    try:
        # The lambda is new, so that no cache keyed on the function's identity can answer.
        return jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    except Exception as error:
        if type(error).__name__ != "ShardingTypeError":
            raise
    return jax.make_jaxpr(unsharded(function), return_shape=True)(*arguments)


def _without(kinds: Container[str], effects: Iterable[core.Effect]) -> frozenset[core.Effect]:
    return frozenset(effect for effect in effects if type(effect).__name__ not in kinds)


def _known(value: Any, aval: Any) -> _Known:
    # A NumPy array is copied, since the caller may overwrite it.
    return _Known(value if isinstance(value, jax.Array | jax.Ref) else np.array(value, aval.dtype))


def _run_now(step: _Step, inputs: Sequence[Any]) -> list[Any]:
    # JAX knows a loop's or a call's program by its identity, and would compile each new copy.
    return _run_compiled(step, inputs) if any(core.jaxprs_in_params(step.params)) else step(inputs)


@kept_jit(mappings=30, static_argnums=0)
def _run_compiled(step: _Step, inputs: Sequence[Any]) -> list[Any]:
    return step(inputs)


def _with_full_precision(thing: Any) -> Any:
    """Give full precision to each matrix product that names none, in a program or in a step's parameter.

    JAX's setting does not reach a function that was traced before, such as one from `jax.linearize`.
    """
    if isinstance(thing, core.Jaxpr):
        return thing.replace(eqns=[eqn.replace(params=_precise_params(eqn)) for eqn in thing.eqns])
    if hasattr(thing, "eqns"):  # JAX 0.10 wraps a program that has constants
        return thing.map_jaxpr(_with_full_precision)
    if isinstance(thing, tuple) and any(hasattr(item, "eqns") for item in thing):
        return getattr(thing, "_make", tuple)(map(_with_full_precision, thing))
    return thing


def _precise_params(eqn: core.JaxprEqn) -> dict[str, Any]:
    if eqn.primitive in _MATRIX_PRODUCTS and eqn.params["precision"] is None:
        return {**eqn.params, "precision": (lax.Precision.HIGHEST, lax.Precision.HIGHEST)}
    return {name: _with_full_precision(value) for name, value in eqn.params.items()}
