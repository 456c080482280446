"""`jax.linear_transpose`, which `jax.scipy.sparse.linalg.gmres` applies to its operator.

A call is linear in its vectors, but its checks and its scaling are not, so JAX cannot transpose it step by step. The
identity here ends every call, and takes the call's arguments as further operands. Transposition meets it first, and
goes from there straight to the vectors, by reverse mode. Tangents go around it, so reverse mode itself never meets it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jfunmv._autodiff.operands import Mask, spread
from jfunmv._core.arrays import is_traced

_Axes = tuple[int | None, ...]


class Vectors(NamedTuple):
    """Marks arguments in which, taken together, a call is linear."""

    value: PyTree


def unmarked(arguments: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.value if _is_marked(x) else x, arguments, is_leaf=_is_marked)


def _is_marked(node: Any) -> bool:
    return isinstance(node, Vectors)


@dataclasses.dataclass(frozen=True)
class _Origin:
    """How the outputs came from the arguments, both flat."""

    function: Callable[..., PyTree]
    structure: Any
    is_vector: Mask
    vmaps: tuple[tuple[_Axes, _Axes], ...] = ()  # the axes of the arguments and of the outputs, innermost first

    def __call__(self, *flat: Array) -> tuple[Array, ...]:
        def outputs(*flat: Array) -> tuple[Array, ...]:
            return tuple(jax.tree.leaves(self.function(*self.structure.unflatten(flat))))

        return functools.reduce(lambda inner, axes: jax.vmap(inner, *axes), self.vmaps, outputs)(*flat)


def transposable(value: PyTree, function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> PyTree:
    """Return the value, which is function(*unmarked(arguments)). The function must be hashable."""
    if not is_traced(value):
        return value
    parts = jax.tree.leaves(arguments, is_leaf=_is_marked)
    is_vector = tuple(_is_marked(part) for part in parts for _ in jax.tree.leaves(part))
    (outputs, shape), (flat, structure) = jax.tree.flatten(value), jax.tree.flatten(unmarked(arguments))
    return jax.tree.unflatten(shape, _result_p.bind(*flat, *outputs, origin=_Origin(function, structure, is_vector)))


def _arguments(operands: Sequence[Any], origin: _Origin) -> list[Any]:
    return list(operands[: len(origin.is_vector)])


def _outputs(*operands: Any, origin: _Origin) -> list[Any]:
    return list(operands[len(origin.is_vector) :])


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, origin: _Origin) -> tuple[list[Any], list[Any]]:
    return _result_p.bind(*primals, origin=origin), _outputs(*tangents, origin=origin)


def _transpose(cotangents: Sequence[Any], *operands: Any, origin: _Origin) -> list[Any]:
    flat = _arguments(operands, origin)
    asked = tuple(map(ad.is_undefined_primal, flat))
    if any(is_asked and not is_vector for is_asked, is_vector in zip(asked, origin.is_vector, strict=True)):
        raise TypeError(
            "jax.linear_transpose applies only to B, and to the initial states and force vectors of wave and heat; "
            "not to t or A, nor to normalized_exp, evolve or integrate. For any derivative use jax.vjp."
        )

    def of_vectors(*vectors: Array) -> tuple[Array, ...]:
        return origin(*(x if v is None else v for x, v in zip(flat, spread(asked, vectors), strict=True)))

    zeros = [ad.instantiate_zeros(ad.Zero(x.aval)) for x in flat if ad.is_undefined_primal(x)]
    results = jax.vjp(of_vectors, *zeros)[1](tuple(map(ad.instantiate_zeros, cotangents)))
    return [*spread(asked, results), *[None] * len(cotangents)]


def _batch(_: Any, operands: Sequence[Any], axes: _Axes, *, origin: _Origin) -> tuple[list[Any], list[int | None]]:
    in_axes, out_axes = tuple(_arguments(axes, origin)), _outputs(*axes, origin=origin)
    if any(axis is not None for axis in in_axes):
        origin = dataclasses.replace(origin, vmaps=(*origin.vmaps, (in_axes, tuple(out_axes))))
    return _result_p.bind(*operands, origin=origin), out_axes


_result_p = Primitive("jfunmv_result")
_result_p.multiple_results = True
_result_p.def_impl(_outputs)
_result_p.def_abstract_eval(_outputs)
mlir.register_lowering(_result_p, lambda _, *operands, origin: _outputs(*operands, origin=origin))
ad.primitive_jvps[_result_p] = _jvp
ad.primitive_transposes[_result_p] = _transpose
batching.fancy_primitive_batchers[_result_p] = _batch
