"""The parts of a call that are programs of their own when it is eager.

Under `jax.jit` stages are inlined, and the loops between them are XLA's. In an eager call those loops
are Python's. So a stage that is not reached is not compiled, and one whose arguments have no axis of
length n is compiled once for all n. Between stages there must be no arithmetic on such an axis.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, PyTree

from jfunmv._core.arrays import is_traced
from jfunmv._core.loops import when
from jfunmv._core.programs import Wrapped, kept_jit

T = TypeVar("T")


def stage(*, mappings: int = 50, **options: Any) -> Callable[[Wrapped], Wrapped]:
    """`options` are those of `jax.jit`."""
    return kept_jit(mappings, **options)


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """A pytree with `static` fields. It passes between stages much faster than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def only_if(condition: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`when`, between stages."""
    if is_traced(condition):
        return when(condition, update, value)
    return update(value) if condition else value


def repeat(goes_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, between stages. Some of the carry must come from a stage."""
    if is_traced(carry):
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def can_run_in_stages(arguments: PyTree) -> bool:
    """A mesh needs one program, so that XLA can lay out what passes between the stages."""
    if not runs_now(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    shardings = (leaf.sharding for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    return all(sharding.num_devices == 1 and not isinstance(sharding, NamedSharding) for sharding in shardings)


@contextlib.contextmanager
def as_one_program() -> Iterator[None]:
    """Keep JAX's debugging out. Step by step the loops would take minutes, and ∞ or NaN between stages is no fault."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def runs_now(arguments: PyTree) -> bool:
    """Whether an operation on these runs now, and is not staged into a program."""
    return not is_traced(arguments) and not isinstance(_tiny_program(False), jax.core.Tracer)


_tiny_program = jax.jit(lax.bitwise_not, inline=True)
