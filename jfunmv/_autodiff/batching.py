"""The batching rule. A vmap over t becomes more times, one over B more columns, and one over both more groups.

Each of those is still one sweep. Any other vmap is recorded as a lane and applied to the compiled function.
In each case the primitive is bound again: a loop inlined here could no longer be differentiated in reverse.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jaxtyping import Array

from jfunmv._autodiff.operands import Operands, Spec, present, shapes_of_value
from jfunmv._solve.derivatives import Kept
from jfunmv._solve.solve import Outcome

Axis = int | None


class _Into(NamedTuple):
    """An axis, counted from the end, past any lanes."""

    axis: int
    within_groups: bool = False  # it runs over the groups, and the mapped axis goes inside each


class _Folding(NamedTuple):
    """Where the mapped axis goes in each kind of array. The value's other results are shared by a sweep."""

    t: _Into | None
    B: _Into | None  # its tangents, its cotangent and the residual vectors too
    outputs: _Into  # their cotangent too
    codes: _Into
    delivered: _Into | None


_TIMES = _Folding(_Into(-1, True), None, _Into(-5, True), _Into(-2, True), _Into(-1, True))
_COLUMNS = _Folding(None, _Into(-2, True), _Into(-2), _Into(-1), None)
_GROUPS = _Folding(_Into(-1), _Into(-2), _Into(-5), _Into(-2), _Into(-1))


def batch(
    primitive: Primitive, axis_data: Any, flat: Sequence[Array], axes: Sequence[Axis], *, spec: Spec
) -> tuple[list[Array], list[Axis]]:
    mapped = {i for i, axis in enumerate(axes) if axis is not None}
    if not mapped:
        results = primitive.bind(*flat, spec=spec)
        return results, [None] * len(results)
    size, groups = axis_data.size, spec.settings.groups
    place = Operands.split(spec, range(len(flat)))
    kept = spec.constants.unflatten(place.constants)
    exponents, vectors = (kept.exponents, kept.residuals.vectors) if isinstance(kept, Kept) else (None, None)
    like_B = present([place.variables[-1], *(parts[-1] for parts in place.directions), *jax.tree.leaves(vectors)])

    # Each lane needs a cotangent of the operator to itself.
    if not size or mapped - {place.t, place.cotangent, exponents, *like_B} or any((spec.wanted or ())[:-1]):
        point = len(place.point)
        operands = [x if i < point and i not in mapped else _to_front(x, axes[i], size) for i, x in enumerate(flat)]
        lanes = (tuple(i in mapped for i in range(point)), *spec.lanes)
        results = primitive.bind(*operands, spec=spec.but(lanes=lanes))
        return results, [0] * len(results)

    if place.t not in mapped:
        folding = _COLUMNS
    elif mapped <= {place.t, exponents} and spec.wanted is None:
        folding = _TIMES
    else:
        folding, spec = _GROUPS, spec.but(settings=dataclasses.replace(spec.settings, groups=size * groups))
    targets = {place.t: folding.t, place.cotangent: folding.outputs, exponents: folding.codes}
    targets |= dict.fromkeys(like_B, folding.B)
    operands = [
        _fold(_to_front(x, axes[i], size), into, groups) if (into := targets.get(i)) else x for i, x in enumerate(flat)
    ]
    results = primitive.bind(*operands, spec=spec)
    if spec.directions or spec.wanted:
        origins = [folding.outputs if spec.wanted is None else folding.B]
    else:
        origins = _in_the_outcome(shapes_of_value(spec, operands), folding)
    sources = list(zip(results, origins, strict=True))
    return (
        [_unfold(x, into, groups, size) if into else x for x, into in sources],
        [x.ndim + into.axis if into else None for x, into in sources],
    )


def _in_the_outcome(outcome: Outcome, folding: _Folding) -> list[_Into | None]:
    """Return where the mapped axis lies in each of the value's results."""

    def each(into: _Into | None, part: Any) -> list[_Into | None]:
        return [into] * len(jax.tree.leaves(part))

    shared, vectors = outcome.residuals or (None, None)
    own = [folding.outputs, folding.codes, folding.delivered, *each(folding.codes, outcome.exponents)]
    return own + each(None, (outcome.work, shared)) + each(folding.B, vectors)


def _to_front(x: Array, axis: Axis, size: int) -> Array:
    return jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)


def _fold(x: Array, into: _Into, groups: int) -> Array:
    at, size, groups = x.ndim + into.axis, len(x), groups if into.within_groups else 1
    before, length, after = x.shape[1:at], x.shape[at], x.shape[at + 1 :]
    x = jnp.moveaxis(x.reshape(size, *before, groups, length // groups, *after), 0, at)
    return x.reshape(*before, size * length, *after)


def _unfold(x: Array, into: _Into, groups: int, size: int) -> Array:
    """The mapped axis comes just before the one that held it."""
    at, groups = x.ndim + into.axis, groups if into.within_groups else 1
    before, length, after = x.shape[:at], x.shape[at] // size, x.shape[at + 1 :]
    x = x.reshape(*before, groups, size, length // groups, *after).swapaxes(at, at + 1)
    return x.reshape(*before, size, length, *after)
