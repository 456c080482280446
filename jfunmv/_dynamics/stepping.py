"""What `integrate` and `evolve` share: their arguments, and the walk that saves some steps and checkpoints all."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Inexact, PyTree

from jfunmv._actions.failure import scaled
from jfunmv._actions.result import Result
from jfunmv._core.arrays import is_complex, one_or_nan
from jfunmv._core.codes import FIRST_ERROR
from jfunmv._core.messages import called, describe, static_count
from jfunmv._core.records import record, static
from jfunmv._core.sharding import specs_like
from jfunmv._dynamics.scan import checkpointed_scan
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_array, as_leaves
from jfunmv._operators.tracing import Traced, trace

State = TypeVar("State")

_ABOUT_ARGUMENTS = "Give it those arguments, even if it ignores some, and close over any others."


@record
class Clock:
    h: Inexact[Array, ""]
    t0: Inexact[Array, ""]
    steps: int = static()
    save_every: int = static()

    @classmethod
    def of(cls, h: Any, t0: Any, steps: Any, save_every: Any) -> "Clock":
        steps, save_every = static_count("steps", steps, 0), static_count("save_every", save_every, 1)
        if steps % save_every:
            raise ValueError(f"save_every must divide steps; got {save_every} and {steps}.")
        h, t0 = as_array("h", h), as_array("t0", t0)
        if h.ndim or t0.ndim:
            raise ValueError(
                f"h and t0 must be scalars; got shapes {h.shape} and {t0.shape}. Several go through jax.vmap."
            )
        if is_complex(t0.dtype) and not is_complex(h.dtype):
            raise TypeError("t0 may be complex only if h is.")
        return cls(h, t0, steps, save_every)

    def time(self, k: Array | int) -> Array:
        """Return the time after k steps."""
        return self.t0 + jnp.asarray(k, self.h.dtype) * self.h

    def walk(
        self, step: Callable[[State, Array], State], save: Callable[[Array, State], PyTree], first: State
    ) -> tuple[State, PyTree]:
        """Return the last state, and what was saved. `step` is told how many steps came before it."""

        def saved(k: Array | int, state: State) -> PyTree:
            return jax.tree.map(jnp.asarray, save(self.time(k), state))

        def to_next_save(state: State, i: Array) -> tuple[State, PyTree]:
            done = i * self.save_every
            state, _ = checkpointed_scan(lambda state, j: (step(state, done + j), None), state, self.save_every)
            return state, saved(done + self.save_every, state)

        last, later = checkpointed_scan(to_next_save, first, self.steps // self.save_every)
        return last, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), saved(0, first), later)


class Callbacks(NamedTuple):
    g: Traced
    save: Traced

    @classmethod
    def of(cls, g: Callable, save: Callable, order: int, binding: Binding, clock: Clock) -> "Callbacks":
        """`save` takes the time and `order` states."""
        now = jax.ShapeDtypeStruct((), jax.eval_shape(binding.cast, clock.h).dtype)
        state = binding.space.example(binding.result_dtype)
        advice = _ABOUT_ARGUMENTS + " A force in proportion to the velocity is damping=." * (order == 2)

        def forcing(t: Array, y: PyTree) -> PyTree:
            return as_leaves("g(t, y)", called(g, "g(t, y)", advice, t, y), keep_integers=True)

        saving = functools.partial(called, save, f"save(t, {'y, v' if order == 2 else 'y'})", _ABOUT_ARGUMENTS)
        return cls(trace(forcing, now, state), trace(saving, now, *[state] * order))

    def saved_specs(self, y0: PyTree) -> PyTree:
        """What is saved is sharded as y0 if it is shaped as y0."""
        by_shape = {leaf.shape: specs_like(leaf, (None,)) for leaf in jax.tree.leaves(y0)}
        return jax.tree.map(lambda leaf: by_shape.get(leaf.shape, PartitionSpec()), self.save.result)


def require_functions(order_of_arguments: str, **functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {describe(function)}. The order is {order_of_arguments}.")


def with_saved(report: Result, saved: PyTree) -> Result:
    """After an error all is NaN. Otherwise the steps before an overflow are kept."""
    return dataclasses.replace(report, value=scaled(saved, one_or_nan(report.status._code < FIRST_ERROR)))
