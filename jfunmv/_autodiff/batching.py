"""The batching rule. A vmap over t becomes more times, and one over B more columns, of one sweep.

Any other vmap is recorded as a lane and applied to the compiled function. In each case the
primitive is bound again: a loop inlined here could no longer be differentiated in reverse.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive
from jaxtyping import Array

from jfunmv._autodiff.operands import Operands, Spec, present

Axis = int | None


def batch(
    primitive: Primitive, is_value: bool, axis_data: Any, flat: Sequence[Array], axes: Sequence[Axis], *, spec: Spec
) -> tuple[list[Array], list[Axis]]:
    mapped = {i for i, axis in enumerate(axes) if axis is not None}
    if not mapped:
        results = primitive.bind(*flat, spec=spec)
        return results, [None] * len(results)
    size = axis_data.size
    place = Operands.split(spec, range(len(flat)))
    with_columns = set(present([place.variables[-1], place.cotangent, *(parts[-1] for parts in place.directions)]))

    # Axes count from the end, past any lanes. Of the value's results, the first two are the outputs
    # and the codes, and the last is the times delivered; the rest are shared by a sweep.
    if mapped == {place.t} and spec.wanted is None:
        results = primitive.bind(_fold(flat[0], axes[0], -1, size), *flat[1:], spec=spec)
        unfold = {0: -5, 1: -2, len(results) - 1: -1} if is_value else {0: -5}
        inner = _unmapped_shape(flat[0], axes[0])[-1]
    elif mapped <= with_columns and not any((spec.wanted or ())[:-1]):
        operands = [_fold(x, axes[i], -2, size) if i in with_columns else x for i, x in enumerate(flat)]
        results = primitive.bind(*operands, spec=spec)
        unfold = {0: -2, 1: -1} if is_value else {0: -2}
        inner = _unmapped_shape(flat[place.variables[-1]], axes[place.variables[-1]])[-2]
    else:
        point = len(place.point)
        operands = [x if i < point and i not in mapped else _to_front(x, axes[i], size) for i, x in enumerate(flat)]
        results = primitive.bind(
            *operands, spec=spec.but(lanes=(tuple(i in mapped for i in range(point)), *spec.lanes))
        )
        return results, [0] * len(results)

    result_axes = [x.ndim + unfold[i] if i in unfold else None for i, x in enumerate(results)]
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
