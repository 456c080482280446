"""A weighted sum of operators that one function has built at several times.

They have one form, and mostly share their matrices. So the sum is given that form too, and a product with it costs
what one with each of them does.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfunmv._core.arrays import is_complex, is_traced, total
from jfunmv._operators import algebra
from jfunmv._operators.algebra import Described
from jfunmv._operators.callables import Held
from jfunmv._operators.declarations import Description
from jfunmv._operators.expressions import Addition, Multiple, Scalar, Source, product_of
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.operator import Operator
from jfunmv._operators.structured import KroneckerSum, Transformed


def blend(samples: Sequence[Operator], weights: Float[Array, " samples"]) -> Operator:
    return Operator(*_blend([sample._described for sample in samples], list(weights)))


def _blend(samples: Sequence[Described], weights: Sequence[Array]) -> Described:
    sources, descriptions = zip(*samples, strict=True)
    mass = descriptions[0].mass
    if not _are_same([known.mass for known in descriptions]):
        products = [Held.of(jax.tree_util.Partial(operator.matmul, Operator(*sample))) for sample in samples]
        return Described(_sum(products, weights), Description())
    if all(isinstance(source, Multiple) and source.base is not None for source in sources):
        phases, bases = zip(*map(_without_phase, samples), strict=True)
        if _are_same(phases):  # so the sum is that complex multiple of an operator with a real spectrum
            return functools.reduce(algebra.scaled, phases[0], _blend(bases, weights))
    terms = [
        algebra.scaled(Described(source, dataclasses.replace(known, mass=None)), Scalar(weight))
        for (source, known), weight in zip(samples, weights, strict=True)
    ]
    known = dataclasses.replace(functools.reduce(algebra.plus, terms).description, mass=mass)
    if not all(isinstance(source, KroneckerSum) for source in sources):
        return Described(_sum(sources, weights), known)
    factors = zip(*(source.factors for source in sources), strict=True)
    return Described(KroneckerSum(tuple(_blend([Described(*x) for x in axis], weights) for axis in factors)), known)


def _without_phase(sample: Described) -> tuple[list[Scalar], Described]:
    """Split a complex multiple into its complex scalars and the rest."""
    source, known = sample
    assert isinstance(source, Multiple)
    assert source.base is not None
    base = dataclasses.replace(source.base, mass=known.mass, like=known.like, like_dtype=known.like_dtype)
    phase, real = ([c for c in source.scalars if is_complex(c.value.dtype) == kind] for kind in (True, False))
    return phase, functools.reduce(algebra.scaled, real, Described(source.source, base))


def _sum(sources: Sequence[Any], weights: Sequence[Array]) -> Source:
    first = sources[0]
    if all(isinstance(source, Multiple) for source in sources):
        factors = [w * product_of(source.scalars, w.dtype) for source, w in zip(sources, weights, strict=True)]
        return _sum([source.source for source in sources], factors)
    if all(isinstance(source, Transformed) and source.has_maps_of(first) for source in sources):
        return dataclasses.replace(first, eigenvalues=_sum([source.eigenvalues for source in sources], weights))
    if _are_same(sources):
        return Multiple((Scalar(total(weights)),), first)
    if all(isinstance(source, Addition) and len(source.terms) == len(first.terms) for source in sources):
        return Addition(tuple(_sum(terms, weights) for terms in zip(*(x.terms for x in sources), strict=True)))
    if isinstance(first, Matrix) and _are_same([jax.tree.map(_unless_entries, source) for source in sources]):

        def weighted(*parts: Array) -> Array:
            return total(map(jnp.multiply, weights, parts)) if _unless_entries(parts[0]) is None else parts[0]

        return jax.tree.map(weighted, *sources)
    return Addition(tuple(Multiple((Scalar(w),), source) for source, w in zip(sources, weights, strict=True)))


def _unless_entries(leaf: Array) -> Array | None:
    return None if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _are_same(trees: Sequence[Any]) -> bool:
    """Return whether they are known to be equal while they are traced."""

    def agree(a: Any, b: Any) -> bool:
        return a is b or (not is_traced((a, b)) and np.array_equal(a, b))

    first, *others = map(jax.tree.leaves, trees)
    return len(set(map(jax.tree.structure, trees))) == 1 and all(all(map(agree, first, leaves)) for leaves in others)
