"""Sums and extremes over a vector that is split between the shards of a `jax.shard_map`.

A callable with a collective ties the shards into one problem. Unless they all take the same decisions, one waits for
a product that another never makes. So whatever is read off a vector passes through here. Otherwise these do nothing.
"""

import contextlib
import functools
import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

Axes = tuple[Hashable, ...]

_split = jax.make_user_context(())  # It is part of the key of every jitted function.


def split_over(axes: Axes) -> contextlib.AbstractContextManager[None]:
    return _split(axes)


def is_split() -> bool:
    return bool(_split.value)


def whole(size: int) -> int:
    """The length of a vector of which each shard holds so many entries."""
    return size * math.prod(map(lax.axis_size, _split.value))


def in_whole(index: Array, size: int) -> Array:
    """Where those entries of this shard lie in that vector."""
    return index + lax.axis_index(_split.value).astype(index.dtype) * size if is_split() else index


def summed(x: Array) -> Array:
    return lax.psum(x, _split.value) if is_split() else x


def mean(x: Array) -> Array:
    return lax.pmean(x, _split.value) if is_split() else x


def greatest(x: Array) -> Array:
    return lax.pmax(lax.stop_gradient(x), _split.value) if is_split() else x


def least(x: Array) -> Array:
    return lax.pmin(lax.stop_gradient(x), _split.value) if is_split() else x


def in_all(condition: Bool[Array, "..."]) -> Bool[Array, "..."]:
    return least(condition.astype(jnp.int32)) > 0 if is_split() else condition


def are_alike(tree: PyTree[Array]) -> Bool[Array, ""]:
    """Whether every shard has the same numbers."""
    parts = [part for x in jax.tree.leaves(tree) for part in (jnp.real(x), jnp.imag(x))]
    parts = [jnp.nan_to_num(part, nan=jnp.inf) for part in parts]
    return functools.reduce(jnp.logical_and, (jnp.all(greatest(x) == least(x)) for x in parts), jnp.bool(True))
