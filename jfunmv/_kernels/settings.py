"""The static choices of one call."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from jax import lax
from jaxtyping import Array

from jfunmv._core import shards
from jfunmv._core.modes import computing_in
from jfunmv._functions.base import Function

HIGHEST_CAP = 2**30 - 1  # counts are int32


@dataclasses.dataclass(frozen=True)
class Settings:
    function: Function
    precision: np.dtype
    tol: float
    m_max: int | None
    p_max: int
    max_matvecs: int
    method: str = "auto"  # as the user gave it
    series: Any = None  # the kernel that takes products with A, or None if only a dense one may run
    may_be_dense: bool = False
    by_modes: bool = False  # the operator is a diagonal or a Kronecker sum, and the call goes through its modes
    symmetry: Literal["declared", "seen", "unknown", "refuted"] = "unknown"
    from_plan: bool = False  # the user gave a plan, which is to blame if a bound fails
    real_spectrum: bool = False  # the operator is known to have one
    is_complex_skew: bool = False  # the call runs on iA, so a plan must be for iA too
    # For `normalized_exp`: outputs are divided by a power of two for each time and column, which is a constant to
    # their derivatives. Nothing then overflows, and no result counts as small beside B.
    normalizes: bool = False
    is_normwise: bool = False  # unlike `exp`, the call need not keep the digits of tiny entries
    returns_outputs: bool = False  # as they are, so that no later step looks for overflow in them
    min_degree: int = 128  # the fewest samples of a sampled function
    checks_derivatives: bool = False  # one that fails where the value did not raises
    # From a vmap over t and B together. The times and the columns fall into so many equal runs, and each time
    # meets only the columns of its own. Outputs and codes have the columns of one group.
    groups: int = 1
    split: shards.Axes = ()  # each shard along these mesh axes holds a part of every vector

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """Whatever traces a part of the call does so inside this."""
        with computing_in(self.precision), shards.split_over(self.split):
            yield

    def by_group(self, x: Array) -> Array:
        """Split a leading axis of times, or of columns."""
        return x.reshape(self.groups, len(x) // self.groups, *x.shape[1:])

    def for_each_time(self, per_column: Array, times: int) -> Array:
        """Arrange a value for each of B's columns as the codes are, or so that it broadcasts to them."""
        return self.by_group(per_column).repeat(times // self.groups if self.groups > 1 else 1, axis=0)

    def slab_of(self, whole: Array, first: Any, times: int) -> Array:
        """So many of each group's times, by group. A single group is not reshaped, since XLA might copy it."""
        if self.groups == 1:
            return lax.dynamic_slice_in_dim(whole, first, times)[None]
        return lax.dynamic_slice_in_dim(self.by_group(whole), first, times, 1)

    def with_slab(self, whole: Array, first: Any, slab: Array) -> Array:
        if self.groups == 1:
            return lax.dynamic_update_slice_in_dim(whole, slab[0], first, 0)
        return lax.dynamic_update_slice_in_dim(self.by_group(whole), slab, first, 1).reshape(whole.shape)

    def added_to_slab(self, whole: Array, first: Any, more: Array) -> Array:
        if self.groups == 1:  # with no reshape between them, XLA makes one pass of these three
            return lax.dynamic_update_slice_in_dim(
                whole, lax.dynamic_slice_in_dim(whole, first, len(more[0])) + more[0], first, 0
            )
        return self.with_slab(whole, first, self.slab_of(whole, first, more.shape[1]) + more)
