"""The loop over the steps, and what it asks of a kernel."""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jfunmv._core.arrays import select
from jfunmv._core.scaling import Gradient, Scaled
from jfunmv._kernels.base import Call
from jfunmv._kernels.march.itinerary import Cursor, Itinerary, Step
from jfunmv._operators.linear import Varied

# The state of step-size control: the length to try next, the counts so far, and whether to go on.
Control = TypeVar("Control")


class Taken(NamedTuple, Generic[Control]):
    state: Scaled
    outputs: Scaled | None
    control: Control
    is_accepted: Bool[Array, ""] | bool = True  # if not, the step is tried again under the new control


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC, Generic[Control]):
    """One kind of step. Its state is the outputs where the march stands, of shape (*state_axes, columns, n)."""

    call: Call
    itinerary: Itinerary
    checkpoints: ClassVar[int] = 20  # the states that an adjoint keeps

    @property
    @abc.abstractmethod
    def state_axes(self) -> tuple[int, ...]: ...

    @property
    def is_direct(self) -> bool:
        """Whether the last state is the call's one output, so that no step need read a window."""
        return len(self.call.t) == 1 and self.call.op.observation is None

    @abc.abstractmethod
    def next_step(self, cursor: Cursor, control: Control) -> Step: ...

    def goes_on(self, control: Control) -> Bool[Array, ""] | bool:
        return True

    @abc.abstractmethod
    def take(self, step: Step, x: Scaled, outputs: Scaled | None, control: Control) -> Taken[Control]:
        """Move the state x, and overwrite the outputs at the times that the step reads, if there are any outputs."""

    @abc.abstractmethod
    def take_back(
        self, step: Step, x: Scaled | None, varied: Varied, after: Scaled, given: Scaled | None, gradient: Gradient
    ) -> tuple[Scaled, Gradient]:
        """Return the cotangent of x and the gradient so far, from the cotangents of the next state and the outputs.

        x is None if the operator has no parameters.
        """

    def first_state(self, B: Scaled) -> Scaled:
        widths = [*((0, length - 1) for length in self.state_axes), (0, 0), (0, 0)]
        return B._replace(mantissa=jnp.pad(jnp.expand_dims(B.mantissa, range(len(self.state_axes))), widths))

    def state_before(self, step: Step, last: Scaled) -> Scaled:
        """Return the state from which the step starts: the last one, or B on a new ray."""
        return last if len(self.call.t) == 1 else select(step.start == 0, self.first_state(self.call.B), last)


class _March(NamedTuple):
    cursor: Cursor
    state: Scaled
    outputs: Scaled | None
    control: Any


def march(stepper: Stepper[Control], control: Control) -> tuple[Scaled, Cursor, Control]:
    """Return the outputs, where the march ended, and its last control."""
    call, itinerary = stepper.call, stepper.itinerary

    def goes_on(now: _March) -> Array:
        return itinerary.is_unfinished(now.cursor) & stepper.goes_on(now.control)

    def try_step(now: _March) -> _March:
        step = stepper.next_step(now.cursor, now.control)
        x = stepper.state_before(step, now.state)
        state, outputs, control, is_accepted = stepper.take(step, x, now.outputs, now.control)
        moved = step.after, state
        return _March(
            *(moved if is_accepted is True else select(is_accepted, moved, (now.cursor, x))), outputs, control
        )

    first = _March(
        itinerary.origin, stepper.first_state(call.B), None if stepper.is_direct else call.zero_outputs(), control
    )
    cursor, state, outputs, control = lax.while_loop(goes_on, try_step, first)
    return Scaled(state.mantissa[None], state.exponent[None]) if outputs is None else outputs, cursor, control
