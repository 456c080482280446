"""Combine operators, and work out which of their declarations the result inherits."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jfunmv._core.arrays import is_complex, is_traced
from jfunmv._core.messages import describe
from jfunmv._core.modes import ordinary_promotion, promoted
from jfunmv._operators.declarations import Description
from jfunmv._operators.expressions import (
    Addition,
    Composition,
    Diagonal,
    HermitianPart,
    Multiple,
    Scalar,
    Source,
    Thawed,
    Transpose,
    size_of,
)
from jfunmv._operators.frozen import Declared, freeze, freeze_concrete, thaw
from jfunmv._operators.inputs import as_array
from jfunmv._operators.mass import MassMatrix
from jfunmv._operators.spaces import Space
from jfunmv._operators.structured import KroneckerSum, Transformed

Ends = tuple[Declared | None, Declared | None]


class Described(NamedTuple):
    source: Source
    description: Description

    @property
    def size(self) -> int | None:
        like = self.description.like
        return size_of(self.source) or (None if like is None else like.size)


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def as_scalar(name: str, value: Any, *, inverts: bool = False) -> Scalar:
    """Check an operator's factor or shift. A whole number takes no part in promotion."""
    if not is_scalar(value):
        raise TypeError(f"{name} must be a scalar; got {describe(value)}. The product with an operator is @.")
    array = as_array(name, value)
    if not is_traced(array):
        if inverts and not np.asarray(array):
            raise ZeroDivisionError("An operator cannot be divided by 0.")
        array = array if jnp.issubdtype(array.dtype, jnp.inexact) else as_array(name, float(array))
    return Scalar(freeze_concrete(array), inverts)


def scaled(A: Described, c: Scalar) -> Described:
    source, known = A
    trace = _derived(jnp.multiply, known.trace, c)
    if not is_complex(c.value.dtype):
        known = dataclasses.replace(
            known, spectrum=_scaled_ends(known.spectrum, c), trace=trace, glimpse=known.glimpse.times(c)
        )
        if (solve := known.shifted_solve) is not None:
            scale = _derived(jnp.positive, c) if solve.scale is None else _derived(jnp.multiply, solve.scale, c)
            solve = dataclasses.replace(solve, scale=scale, shift=_derived(jnp.multiply, solve.shift, c))
            known = dataclasses.replace(known, shifted_solve=solve)
    else:
        if known.has_real_spectrum and not (isinstance(source, Transformed) and known.mass is None):
            source = Multiple(
                (), source, dataclasses.replace(known, mass=None, like=None, like_dtype=None, shifted_solve=None)
            )
        known = Description(mass=known.mass, trace=trace, like=known.like, like_dtype=known.like_dtype)
    if isinstance(source, Multiple):
        return Described(dataclasses.replace(source, scalars=(*source.scalars, c)), known)
    if isinstance(source, Transformed):
        return Described(dataclasses.replace(source, eigenvalues=Multiple((c,), source.eigenvalues)), known)
    if isinstance(source, KroneckerSum):
        return Described(KroneckerSum(tuple(scaled(Described(*factor), c) for factor in source.factors)), known)
    return Described(Multiple((c,), source), known)


def shifted(A: Described, sigma: Scalar) -> Described:
    """Return A + σI. With a mass, M⁻¹A + σI is M⁻¹(A + σM)."""
    source, known = A
    mass = Thawed(known.mass.source) if isinstance(known.mass, MassMatrix) else Diagonal(known.mass)
    trace = None if A.size is None else _derived(lambda trace, x: trace + A.size * x, known.trace, sigma)
    if is_complex(sigma.value.dtype):
        known = Description(mass=known.mass, like=known.like, like_dtype=known.like_dtype)
    elif known.spectrum is not None:
        lo, hi = (_derived(jnp.add, end, sigma) for end in known.spectrum)
        known = dataclasses.replace(known, spectrum=(lo, hi))
    if (solve := known.shifted_solve) is not None:
        shift = _derived(jnp.positive, sigma) if solve.shift is None else _derived(jnp.add, solve.shift, sigma)
        known = dataclasses.replace(known, shifted_solve=dataclasses.replace(solve, shift=shift))
    known = dataclasses.replace(known, trace=trace, seen_skew=False)
    if isinstance(source, Transformed) and known.mass is None:
        eigenvalues = _addition(source.eigenvalues, Multiple((sigma,), mass))
        return Described(dataclasses.replace(source, eigenvalues=eigenvalues), known)
    if isinstance(source, KroneckerSum) and known.mass is None:
        first, *others = source.factors
        return Described(KroneckerSum((shifted(Described(*first), sigma), *others)), known)
    return Described(_addition(source, Multiple((sigma,), mass)), known)


def plus(A: Described, B: Described) -> Described:
    """Return A + B. By Weyl's inequality the ends of the spectra of Hermitian operators add."""
    a, b, known = A.description, B.description, _common("Adding", A, B)
    if a.hermitian and b.hermitian:
        lo, hi = map(_derived, [jnp.add] * 2, a.spectrum or (None, None), b.spectrum or (None, None))
        spectrum = None if lo is None and hi is None else (lo, hi)
        is_declared = a.declared_hermitian and b.declared_hermitian
        known = dataclasses.replace(known, declared_hermitian=is_declared, seen_hermitian=True, spectrum=spectrum)
    known = dataclasses.replace(known, trace=_derived(jnp.add, a.trace, b.trace), seen_skew=a.seen_skew and b.seen_skew)
    has_mixed_signs = any(x.seen_mixed_signs or x.seen_skew for x in (a, b)) and not known.seen_skew
    known = dataclasses.replace(known, seen_mixed_signs=has_mixed_signs, glimpse=a.glimpse + b.glimpse)
    if isinstance(A.source, Transformed) and isinstance(B.source, Transformed) and A.source.has_maps_of(B.source):
        if a.has_real_spectrum and b.has_real_spectrum:
            known = dataclasses.replace(known, spectrum=known.spectrum or (None, None))
        eigenvalues = _addition(A.source.eigenvalues, B.source.eigenvalues)
        return Described(dataclasses.replace(A.source, eigenvalues=eigenvalues), known)
    return Described(_addition(A.source, B.source), known)


def kronecker_sum(factors: Sequence[Described]) -> Described:
    """Its eigenvalues are the sums of theirs. With a mass a factor has real ones, but is not Hermitian."""
    described, grid = [factor.description for factor in factors], [factor.size or 0 for factor in factors]
    known = Description(like=Space.of_shape(*grid), like_dtype=np.dtype(bool))
    if all(x.has_real_spectrum for x in described):
        ends = zip(*(x.spectrum or (None, None) for x in described), strict=True)
        lo, hi = (functools.reduce(functools.partial(_derived, jnp.add), end) for end in ends)
        is_hermitian = all(x.hermitian and x.mass is None for x in described)
        spectrum = None if is_hermitian and lo is None and hi is None else (lo, hi)
        known = dataclasses.replace(known, seen_hermitian=is_hermitian, spectrum=spectrum)
    has_mixed_signs = any(x.seen_mixed_signs or x.seen_skew for x in described)
    return Described(KroneckerSum(tuple(factors)), dataclasses.replace(known, seen_mixed_signs=has_mixed_signs))


def composed(A: Described, B: Described) -> Described:
    return Described(Composition(A.source, B.source), _common("Composing", A, B))


def transposed(A: Described, conjugates: bool) -> Described:
    """Even a Hermitian operator is transposed, since its tangent need not be Hermitian."""
    source, known = A
    _refuse_mass("Transposing", known)
    known = (
        dataclasses.replace(known, trace=_derived(jnp.conj, known.trace))
        if conjugates
        else dataclasses.replace(known, shifted_solve=None)
    )
    if not isinstance(source, Multiple) or source.base is None:
        return Described(Transpose(source, conjugates), known)
    scalars = tuple(dataclasses.replace(c, conjugates=c.conjugates != conjugates) for c in source.scalars)
    return Described(Multiple(scalars, *transposed(Described(source.source, source.base), conjugates)), known)


def hermitian_part(A: Described) -> Described:
    """Unless A is Hermitian, the eigenvalues of that part reach beyond a declared spectrum."""
    source, known = A
    spectrum, trace = known.spectrum if known.hermitian else None, _derived(jnp.real, known.trace)
    known = dataclasses.replace(known, declared_hermitian=True, seen_skew=False, spectrum=spectrum, trace=trace)
    if isinstance(source, KroneckerSum) and all(of_factor.mass is None for _, of_factor in source.factors):
        return Described(KroneckerSum(tuple(hermitian_part(Described(*factor)) for factor in source.factors)), known)
    return Described(HermitianPart(source), known)


def _addition(*sources: Source) -> Addition:
    return Addition(tuple(term for x in sources for term in (x.terms if isinstance(x, Addition) else [x])))


def _common(action: str, A: Described, B: Described) -> Description:
    """Check that both act on the same vectors, and describe those."""
    _refuse_mass(action, A.description, B.description)
    if None not in (A.size, B.size) and A.size != B.size:
        raise ValueError(f"{action} operators needs one order; got {A.size} and {B.size}.")
    shaped = [x.description for x in (A, B) if x.description.like is not None]
    if len({known.like for known in shaped}) > 1:
        raise ValueError(f"{action} callables needs one like; got {shaped[0].like} and {shaped[1].like}.")
    if not shaped:
        return Description()
    return Description(like=shaped[0].like, like_dtype=promoted(*(known.like_dtype for known in shaped)))


def _refuse_mass(action: str, *descriptions: Description) -> None:
    if any(known.mass is not None for known in descriptions):
        raise TypeError(
            f"{action} is not for an operator with a mass, which can only be scaled and shifted. "
            "Combine the operators first, and then give the mass: as_operator(K1 + K2, mass=M)."
        )


def _scaled_ends(ends: Ends | None, c: Scalar) -> Ends | None:
    if ends is None:
        return None
    lo, hi = (_derived(jnp.multiply, end, c) for end in ends)
    if lo is not None and hi is not None:
        return _derived(jnp.minimum, lo, hi), _derived(jnp.maximum, lo, hi)
    if is_traced(c):  # its sign says which end is known
        return None, None
    with jax.ensure_compile_time_eval():
        return (hi, lo) if thaw(c.value) < 0 else (lo, hi)


def _derived(function: Callable[..., Array], *arguments: Declared | Scalar | None) -> Declared | None:
    """A declaration that follows from others, or None if one of them is. It is frozen, since it has no derivative."""
    if any(x is None for x in arguments):
        return None
    with jax.ensure_compile_time_eval(), ordinary_promotion():
        scalars = (x if isinstance(x, Scalar) else Scalar(x) for x in arguments if x is not None)
        return freeze(jax.lax.stop_gradient(function(*(x.cast(jnp.result_type(float)) for x in scalars))))
