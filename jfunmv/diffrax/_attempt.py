"""Derivatives of a step that may fail.

The gradient of a solve passes through the rejected steps too, where 0 times NaN would spoil it. And diffrax's adjoint
takes each step again, differentiated, and relies on its being kept or rejected as it was the first time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import scaled
from jfunmv._actions.result import Result
from jfunmv._core.arrays import one_or_nan
from jfunmv._core.modes import ordinary_promotion
from jfunmv._kernels.settings import HIGHEST_CAP

T = TypeVar("T")

_ROOM_FOR_A_DERIVATIVE = 4  # times `max_matvecs`


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attempt(method: Callable[..., tuple[T, Result]], step: Any, *inputs: PyTree[Array]) -> tuple[T, Result]:
    """Return method(step, *inputs), which must close over no array. If its report is not ok, its derivative is 0.

    The step has `settings`, and says whether it `plans_anew`: a derivative then needs more, and may end otherwise.
    """
    return method(step, *inputs)


@functools.partial(attempt.defjvp, symbolic_zeros=True)
@ordinary_promotion()
def _attempt_with_tangent(method: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(parts: dict[int, Array]) -> Any:
        step, *inputs = jax.tree.unflatten(structure, [parts.get(i, leaf) for i, leaf in enumerate(leaves)])
        return method(_with_room(step) if step.plans_anew else step, *inputs)

    value, linear, own = jax.linearize(of_moving, {i: leaves[i] for i in moving}, has_aux=True)
    value, report = attempt(method, *primals) if primals[0].plans_anew else (value, own)
    change = linear({i: jnp.where(report.ok, change, 0) for i, change in moving.items()})
    change = scaled(change, one_or_nan(own.ok | ~report.ok))
    return (value, report), (change, zero_from_primal(report, symbolic_zeros=True))


def _with_room(step: Any) -> Any:
    cap = min(_ROOM_FOR_A_DERIVATIVE * step.settings.max_matvecs, HIGHEST_CAP)
    return dataclasses.replace(step, settings=dataclasses.replace(step.settings, max_matvecs=cap))
