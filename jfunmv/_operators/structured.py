"""The expressions behind `diagonal` with two maps, and behind `kronsum`. Users' pickles name them."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import complex_dtype, is_complex, one_or_nan, real_dtype
from jfunmv._core.codes import Code
from jfunmv._core.messages import describe
from jfunmv._core.modes import ordinary_promotion, promoted
from jfunmv._operators.binding import bind
from jfunmv._operators.callables import Held, Program
from jfunmv._operators.declarations import Description
from jfunmv._operators.expressions import (
    Elementwise,
    Multiple,
    Source,
    Structured,
    as_one_matrix,
    size_of,
    types_of_parts,
    walk,
)
from jfunmv._operators.factors import Factors
from jfunmv._operators.mass import dtype_of
from jfunmv._operators.spaces import Space
from jfunmv._operators.spectral import Spectral
from jfunmv._operators.tracing import Traced, trace, trace_given


class Transformed(Structured):
    eigenvalues: Source  # a diagonal matrix, which takes its shape from the modes
    to_modes: Held
    from_modes: Held

    @property
    def types(self) -> list[Any]:
        """Only the maps say whether a field turns complex."""
        return [real_dtype(x) if isinstance(x, np.dtype) else float for x in types_of_parts(self.eigenvalues)]

    def has_maps_of(self, other: "Transformed") -> bool:
        maps: list[Any] = [jax.tree.flatten((x.to_modes, x.from_modes)) for x in (self, other)]
        (own, structure), (others, like) = maps
        return structure == like and all(a is b for a, b in zip(own, others, strict=True))

    def program(self, space: Space, vectors: np.dtype) -> Program:
        """It takes real vectors if the maps keep them real, and nothing else is complex."""
        to_modes, from_modes, dtype = self._maps(space, real_dtype(vectors))
        modes, precision = Space.of(to_modes.result), real_dtype(dtype)
        values = as_one_matrix(self.eigenvalues, precision, modes).diagonal()
        scalars = [c for part in walk(self.eigenvalues) if isinstance(part, Multiple) for c in part.scalars]
        if is_complex(dtype) or not (is_complex(vectors) or any(is_complex(x.value.dtype) for x in scalars)):
            return Program(Spectral(values, to_modes, from_modes), space, dtype)
        # Such maps are linear only for real factors. On complex vectors each mode comes with its conjugate.
        mirrored = jax.tree.map(_conjugate, self.eigenvalues, is_leaf=lambda x: isinstance(x, Elementwise))
        values = jnp.concatenate([values, as_one_matrix(mirrored, precision, modes).diagonal()])
        dtype, is_real = complex_dtype(dtype), not is_complex(self._mode_dtype(to_modes, precision))
        doubled = trace(functools.partial(_to_both, to_modes), space.example(dtype))
        return Program(
            Spectral(values, doubled, trace(functools.partial(_from_both, from_modes, is_real), doubled.result)),
            space,
            dtype,
        )

    def _mode_dtype(self, to_modes: Traced, precision: np.dtype) -> np.dtype:
        is_real = not any(is_complex(x.entries.dtype) for x in walk(self.eigenvalues) if isinstance(x, Elementwise))
        return promoted(to_modes.result.dtype, precision if is_real else complex_dtype(precision))

    def _maps(self, space: Space, dtype: np.dtype) -> tuple[Traced, Traced, np.dtype]:
        """Trace them on the narrowest vectors, from that dtype on, which they take and return."""
        try:
            to_modes = _traced("to_modes", self.to_modes, space.example(dtype))
        except (TypeError, ValueError):
            if is_complex(dtype):
                raise
            return self._maps(space, complex_dtype(dtype))
        modes = to_modes.result
        if not isinstance(modes, jax.ShapeDtypeStruct):
            raise TypeError(f"to_modes must return one array; got {describe(modes)}. Stack several with jnp.stack.")
        products = jax.ShapeDtypeStruct(modes.shape, self._mode_dtype(to_modes, real_dtype(dtype)))
        from_modes = _traced("from_modes", self.from_modes, products)
        if Space.of(from_modes.result) != space:
            raise ValueError(
                f"from_modes must undo to_modes, but together they map {space} to {Space.of(from_modes.result)}. "
                "For an odd length, irfft needs n= and irfftn needs s=."
            )
        returned = promoted(*(leaf.dtype for leaf in jax.tree.leaves(from_modes.result)))
        if any(promoted(x, real_dtype(dtype)) != x for x in (modes.dtype, returned)):
            raise TypeError(
                f"The maps must keep their argument's precision: they take {dtype} to {modes.dtype} and {returned}."
            )
        widest = promoted(returned, dtype)
        return (to_modes, from_modes, dtype) if widest == dtype else self._maps(space, widest)


def _conjugate(part: Any) -> Any:
    return Elementwise(part.entries.conj()) if isinstance(part, Elementwise) else part


@ordinary_promotion()
def _to_both(to_modes: Traced, x: PyTree) -> Array:
    real, imaginary = (to_modes(jax.tree.map(part, x)) for part in (jnp.real, jnp.imag))
    return jnp.stack([real + 1j * imaginary, real.conj() + 1j * imaginary.conj()])


@ordinary_promotion()
def _from_both(from_modes: Traced, takes_real: bool, coordinates: Array) -> PyTree:
    own, mirrored = coordinates
    parts = (own + mirrored.conj()) / 2, (own - mirrored.conj()) / 2j
    return jax.tree.map(lax.complex, *(from_modes(part.real if takes_real else part) for part in parts))


def _traced(name: str, function: Held, example: PyTree) -> Traced:
    return trace_given(function, example, note=f"{name} to {Space.of(example)}. JAX must be able to trace it.")


class KroneckerSum(Structured):
    factors: tuple[tuple[Source, Description], ...]

    about_columns: ClassVar[str] = " The grid needs an axis for each factor of kronsum, as long as that factor's order."

    @property
    def types(self) -> list[Any]:
        parts = [[*types_of_parts(source), known.like_dtype, dtype_of(known.mass)] for source, known in self.factors]
        return jax.tree.leaves(parts)

    def program(self, space: Space, vectors: np.dtype) -> Program:
        bindings = [_bound(*factor, real_dtype(vectors)) for factor in self.factors]
        dtype = promoted(*(binding.dtype for binding in bindings))
        if any(real_dtype(binding.dtype) != real_dtype(dtype) for binding in bindings):  # a callable has raised it
            return self.program(space, dtype)
        return Program(Factors(tuple(bindings)), space, dtype)

    def lowered(self, target: Any) -> Any:
        """Inside another expression it has no status to give, so a factor's bad mass gives NaN."""
        program = self.program(*target)
        factors = [binding.as_linear(0) for binding in program.traced.factors]
        one = one_or_nan(jnp.stack([factor.code_of_mass() == Code.OK for factor in factors]).all())
        return lambda x: one * dataclasses.replace(program, traced=Factors(tuple(factors))).product(x)


def _bound(source: Source, known: Description, precision: np.dtype) -> Any:
    """A complex multiple stays in the factor, since the times are those of all."""
    source = dataclasses.replace(source, base=None) if isinstance(source, Multiple) else source
    example = (known.like or Space.of_shape(size_of(source) or 0)).zeros(precision)
    return bind(source, dataclasses.replace(known, spectrum=None, trace=None, shifted_solve=None), example)[0]
