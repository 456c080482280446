"""The batching rule. A vmap over t becomes more times, and one over B more columns, of one sweep.

Any other vmap is recorded as a lane and applied to the compiled function. In each case the
primitive is bound again: a loop inlined here could no longer be differentiated in reverse.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Primitive
from jaxtyping import Array

from jfunmv._autodiff.operands import Operands, Spec, present

Axis = int | None


class _Axes(NamedTuple):
    """Where times or columns lie in the first results of a primitive, counted from the end, past any lanes.

    The value's later results are shared by a sweep. A derivative has only the first: its outputs, or B's cotangent.
    """

    outputs: int
    codes: int
    delivered: Axis


_TIMES, _COLUMNS = _Axes(outputs=-5, codes=-2, delivered=-1), _Axes(outputs=-2, codes=-1, delivered=None)
_TIMES_OF_T, _COLUMNS_OF_B = -1, -2


def batch(
    primitive: Primitive, axis_data: Any, flat: Sequence[Array], axes: Sequence[Axis], *, spec: Spec
) -> tuple[list[Array], list[Axis]]:
    mapped = {i for i, axis in enumerate(axes) if axis is not None}
    if not mapped:
        results = primitive.bind(*flat, spec=spec)
        return results, [None] * len(results)
    size = axis_data.size
    place = Operands.split(spec, range(len(flat)))
    with_columns = set(present([place.variables[-1], place.cotangent, *(parts[-1] for parts in place.directions)]))

    if mapped == {place.t} and spec.wanted is None:
        results, folded = primitive.bind(_fold(flat[0], axes[0], _TIMES_OF_T, size), *flat[1:], spec=spec), _TIMES
        inner = _unmapped_shape(flat[0], axes[0])[_TIMES_OF_T]
    elif mapped <= with_columns and not any((spec.wanted or ())[:-1]):
        operands = [_fold(x, axes[i], _COLUMNS_OF_B, size) if i in with_columns else x for i, x in enumerate(flat)]
        results, folded = primitive.bind(*operands, spec=spec), _COLUMNS
        inner = _unmapped_shape(flat[place.variables[-1]], axes[place.variables[-1]])[_COLUMNS_OF_B]
    else:
        point = len(place.point)
        operands = [x if i < point and i not in mapped else _to_front(x, axes[i], size) for i, x in enumerate(flat)]
        results = primitive.bind(
            *operands, spec=spec.but(lanes=(tuple(i in mapped for i in range(point)), *spec.lanes))
        )
        return results, [0] * len(results)

    from_end = itertools.chain(folded, itertools.repeat(None))
    result_axes = [None if axis is None else x.ndim + axis for x, axis in zip(results, from_end, strict=False)]
    return [
        x if axis is None else x.reshape(*x.shape[:axis], size, inner, *x.shape[axis + 1 :])
        for x, axis in zip(results, result_axes, strict=True)
    ], result_axes


def _unmapped_shape(x: Array, axis: Axis) -> tuple[int, ...]:
    return x.shape if axis is None else x.shape[:axis] + x.shape[axis + 1 :]


def _to_front(x: Array, axis: Axis, size: int) -> Array:
    return jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)


def _fold(x: Array, axis: Axis, into: int, size: int) -> Array:
    x = jnp.moveaxis(_to_front(x, axis, size), 0, into - 1)
    at = x.ndim + into
    return x.reshape(*x.shape[: at - 1], size * x.shape[at], *x.shape[at + 1 :])
