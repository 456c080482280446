"""Fit an operator to the B of one call: check the shapes, settle the dtypes, trace a callable."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import JAXSparse
from jaxtyping import Array, Int, PyTree

from jfunmv._core import shards
from jfunmv._core.arrays import (
    Block,
    Product,
    complex_dtype,
    in_precision,
    is_complex,
    narrow,
    probe,
    real_dtype,
)
from jfunmv._core.codes import Code, first_of
from jfunmv._core.fusion import not_folded
from jfunmv._core.modes import promoted
from jfunmv._operators.callables import Held, Program, as_program
from jfunmv._operators.coupling import Coupling, split_mass
from jfunmv._operators.declarations import Description
from jfunmv._operators.expressions import (
    Multiple,
    Scalar,
    Source,
    Structured,
    as_one_matrix,
    has_callable,
    is_matrix,
    product_of,
    size_of,
    types_of_parts,
    walk,
)
from jfunmv._operators.factors import Factors
from jfunmv._operators.frozen import Declared, Frozen, thaw, thaw_all
from jfunmv._operators.inputs import as_array, as_leaves, inexact_dtype
from jfunmv._operators.linear import Hints, Linear
from jfunmv._operators.mass import MassMatrix, dtype_of, require_fitting
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.observers import Observation, Observer
from jfunmv._operators.observing import as_observer
from jfunmv._operators.packed import Diagonals
from jfunmv._operators.patterns import Band, band_of
from jfunmv._operators.shifted import TracedSolve
from jfunmv._operators.shortcuts import Shortcut
from jfunmv._operators.spaces import Space
from jfunmv._operators.spectral import Spectral
from jfunmv._operators.tracing import traced_parts
from jfunmv._operators.units import Balanced, balance

_GAUGE_SEEDS = np.arange(4, 8)  # of vectors that no check uses


class Binding(eqx.Module):
    """An operator with the structure and the dtype of its results."""

    core: Matrix | Program
    description: Description
    space: Space = eqx.field(static=True)
    result_dtype: np.dtype = eqx.field(static=True)
    scalars: tuple[Scalar, ...] = ()  # of a complex multiple, which the core and its description leave out
    observer: Observer | None = None

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: half precisions are computed in single."""
        return _at_least_single(self.result_dtype)

    def flatten(self, B: PyTree) -> Block:
        return not_folded(self.space.flatten(B, self.dtype), self.space.size)

    def require_like(self, name: str, value: PyTree, model: str = "y0") -> None:
        """Check that a further vector is shaped as the one that was bound."""
        space, given = self.space, Space.of(value, has_columns=self.space.has_columns)
        if any(is_complex(jnp.result_type(leaf)) for leaf in jax.tree.leaves(value)) and not is_complex(self.dtype):
            raise TypeError(f"{name} is complex while {model} is real. Pass a complex {model}.")
        if not (given == space or given.shapes == ((),) or (space.has_columns and given.shapes == ((space.size,),))):
            raise ValueError(f"{name} must be a scalar or be shaped as {model}, of {space}; got {given}.")

    def flatten_like(self, name: str, value: PyTree, model: str = "y0") -> Block:
        """Check and flatten a further vector. A scalar is spread over all entries; one column, over several."""
        self.require_like(name, value, model)
        if Space.of(value, has_columns=self.space.has_columns) == self.space:
            return self.flatten(value)
        one = not_folded(jnp.asarray(jax.tree.leaves(value)[0], self.dtype), self.space.size)
        return jnp.broadcast_to(one, (self.space.columns, self.space.size))

    def observing(self, observe: Any) -> "Binding":
        return (
            self
            if observe is None
            else dataclasses.replace(self, observer=as_observer(observe, self.space, self.dtype))
        )

    def unflatten(self, block: Block) -> PyTree[Array]:
        """Shape a block of outputs."""
        if self.observer is None:
            return self.space.unflatten(block.astype(self.result_dtype))
        readings = block[:, : self.observer.size]
        shaped = functools.partial(self.observer.unflatten, dtype=self.result_dtype)
        return jax.vmap(shaped, out_axes=-1)(readings) if self.space.has_columns else shaped(readings[0])

    def cast(self, x: Array) -> Array:
        """Give x the working precision, and leave it real if it is."""
        return in_precision(x, self.dtype)

    @property
    def split(self) -> shards.Axes:
        """The axes of a surrounding `jax.shard_map` along which its callables communicate."""
        manual = jax.sharding.get_abstract_mesh().manual_axes
        return tuple(axis for axis in manual if any(part.communicates_along(axis) for part in traced_parts(self)))

    @property
    def is_complex_skew(self) -> bool:
        """Whether a call runs on iA, which is Hermitian, and puts −i into its times. A real matrix stays real."""
        is_complex_matrix = isinstance(self.core, Matrix) and is_complex(self.core.dtype)
        return self.description.seen_skew and is_complex_matrix and not self.description.has_real_spectrum

    @property
    def has_factor(self) -> bool:
        """Whether the kernels see only a complex multiple of the operator."""
        return self.is_complex_skew or bool(self.scalars)

    @property
    def has_real_spectrum(self) -> bool:
        """Whether the operator that the kernels see has real eigenvalues. It lacks any complex factor."""
        return self.is_complex_skew or self.description.has_real_spectrum

    @property
    def has_transform(self) -> bool:
        """Whether it is a diagonal between two maps."""
        return isinstance(self.core, Program) and isinstance(self.core.traced, Spectral)

    @property
    def is_diagonalised(self) -> bool:
        """Whether its eigenvalues and its modes are at hand."""
        core, mass = self.core, self.description.mass
        is_diagonal = isinstance(core, Diagonals) and core.offsets == (0,)
        return (self.has_transform and mass is None) or (is_diagonal and not isinstance(mass, MassMatrix))

    @property
    def has_complex_diagonal(self) -> bool:
        """Whether an operator that `is_diagonalised` has complex eigenvalues."""
        values = self.core.traced.values if isinstance(self.core, Program) else self.core
        return is_complex(values.dtype) or bool(self.scalars)

    @property
    def hermitian_factors(self) -> tuple["Binding", ...]:
        """The factors of a Kronecker sum if all are Hermitian, and otherwise none."""
        core, known = self.core, self.description
        if not (isinstance(core, Program) and isinstance(core.traced, Factors)) or known.mass is not None or self.split:
            return ()
        factors = core.traced.factors
        are_hermitian = known.hermitian or (known.has_real_spectrum and all(x.description.hermitian for x in factors))
        return factors if are_hermitian else ()

    @property
    def band(self) -> Band:
        """The band that holds K and M."""
        patterns = (part.patterns() if isinstance(part, Matrix) else [None] for part in self._pencil)
        return band_of(self.core.size, list(itertools.chain(*patterns)))

    @property
    def shows_its_entries(self) -> bool:
        """Whether K and M are each dense, or of a known pattern."""
        return all(isinstance(x, Matrix) and (not x.is_sparse or None not in x.patterns()) for x in self._pencil)

    @property
    def _pencil(self) -> list[Any]:
        mass = self.description.mass
        return [self.core, mass.source] if isinstance(mass, MassMatrix) else [self.core]

    def product(self, x: Block) -> tuple[Block, Int[Array, ""]]:
        """Return the operator times x, and the code of any fault in its masses."""
        return self._over_mass(lambda op: op.apply(x))

    def unit_images(self) -> tuple[Block, Int[Array, ""]]:
        """The operator's matrix, transposed, and the code of its masses."""
        return self._over_mass(lambda op: op.unit_images().astype(self.dtype))

    def _over_mass(self, images: Callable[[Linear], Block]) -> tuple[Block, Int[Array, ""]]:
        op = self._without_mass()
        y, code = self.solve_mass(self._scaled(images(op)))
        return y, jnp.maximum(code, op.code_of_mass()).astype(jnp.int32)

    @property
    def may_have_bad_mass(self) -> bool:
        """Whether a mass is still unchecked. A concrete diagonal was checked when it was declared."""
        is_sum = isinstance(self.core, Program) and isinstance(self.core.traced, Factors)
        in_factors = is_sum and any(factor.may_have_bad_mass for factor in self.core.traced.factors)  # type: ignore[union-attr]
        return in_factors or not isinstance(self.description.mass, Frozen | None)

    def _scaled(self, x: Block) -> Block:
        return product_of(self.scalars, self.dtype) * x if self.scalars else x

    def solve_mass(self, x: Block) -> tuple[Block, Int[Array, ""]]:
        """Return M⁻¹x, and the mass's code."""
        mass, coupling = self._mass(0)
        if mass is None:
            return x, jnp.int32(Code.OK)
        if coupling is not None:
            return coupling.solve(x / mass), coupling.code
        is_positive = jnp.all((mass > 0) & (mass < jnp.inf))
        return x / mass, first_of((jnp.isnan(mass).any(), Code.NONFINITE_INPUT), (~is_positive, Code.MASS_NOT_POSITIVE))

    def as_linear(self, tol: float) -> Linear:
        """Return the operator with its mass, in the units that it was given in."""
        (mass, coupling), op = self._mass(tol), self._without_mass(tol)
        return dataclasses.replace(op, inverse_mass=None if mass is None else 1 / mass, coupling=coupling)

    def balanced(self, tol: float, by_modes: bool = False) -> Balanced:
        """A call that goes `by_modes` needs no real spectrum, and so keeps a complex factor in the eigenvalues."""
        (mass, coupling), op = self._mass(tol), self._without_mass(tol)
        factor = product_of(self.scalars, self.dtype) if self.scalars else None
        runs_on_i_a = self.is_complex_skew and not by_modes
        if runs_on_i_a:
            assert isinstance(op.core, Matrix)
            op = Linear(op.core.map(_times_i), Hints(None, None, None), hermitian=True)
            factor = jnp.array(-1j, self.dtype)
        elif by_modes and factor is not None and isinstance(op.core, Matrix):
            op, factor = Linear(op.core.map(self._scaled), Hints(None, None, None), hermitian=False), None
        op = dataclasses.replace(op, shifted_solve=self.description.shifted_solve)
        balanced, observation = balance(op, mass), None
        if self.observer is not None:
            observation = Observation.of(self.observer, probe(self.core.size, real_dtype(self.dtype), _GAUGE_SEEDS))
        core = balanced.op.core
        shortcut = Shortcut.of(core, may_be_real=runs_on_i_a) if isinstance(core, Matrix) else None
        if isinstance(core, Program) and balanced.op.spectral is not None:
            core = dataclasses.replace(core, traced=balanced.op.spectral.checked(core.dtype))
        op = dataclasses.replace(balanced.op, core=core, coupling=coupling, shortcut=shortcut, observation=observation)
        return balanced._replace(op=op, factor=factor)

    def _mass(self, tol: float) -> tuple[Array | None, Coupling | None]:
        """Return the mass's diagonal, and the rest of it."""
        mass = thaw_all(self.description.mass, self.dtype)
        if isinstance(mass, MassMatrix):
            assert isinstance(mass.source, Matrix | Program)
            return split_mass(self._ready(mass.source), mass.source.dtype, tol)
        return None if mass is None else jnp.broadcast_to(self.cast(mass), (self.core.size,)), None

    def _ready(self, core: Matrix | Program) -> Matrix | Program:
        return core.map(self.cast).cleared() if isinstance(core, Matrix) else core

    def _without_mass(self, tol: float = 0) -> Linear:
        core = self._ready(self.core)
        if isinstance(core, Program) and isinstance(core.traced, Factors):
            core = dataclasses.replace(core, traced=Factors(tuple(x.as_linear(tol) for x in core.traced.factors)))
        real = real_dtype(self.dtype)

        def hint(declared: Declared | None, dtype: np.dtype, over_shards: Product) -> Array | None:
            return None if declared is None else over_shards(narrow(lax.stop_gradient(thaw(declared, dtype)), dtype))

        lo, hi = self.description.spectrum or (None, None)
        trace = hint(self.description.trace, core.dtype, shards.mean)
        hints = Hints(hint(lo, real, shards.least), hint(hi, real, shards.greatest), trace)
        return Linear(core, hints, self.description.hermitian)


def bind(
    source: Source, description: Description, B: PyTree, *others: Any, name: str = "B"
) -> tuple[Binding, PyTree[Array]]:
    """Return the binding, and B as arrays. The `others` take part in dtype promotion."""
    if isinstance(B, JAXSparse) or callable(B) or isinstance(getattr(B, "_description", None), Description):
        raise TypeError(
            f"{name} must be vectors; got a {type(B).__name__}. "
            f"The operator comes before {name}; a BCOO or BCSR {name} needs .todense()."
        )
    if isinstance(source, Multiple) and source.base is not None and not description.has_real_spectrum:
        # The base has a real spectrum, and so the better kernel.
        base = dataclasses.replace(
            description,
            **{field: getattr(source.base, field) for field in ("spectrum", "trace")},
            seen_hermitian=source.base.hermitian,
            seen_skew=False,
        )
        binding, B = bind(source.source, base, B, *others, types_of_parts(source), name=name)
        return dataclasses.replace(binding, scalars=source.scalars), B

    B, space = _shaped(source, description.like, B, name)
    types = jax.tree.leaves((types_of_parts(source), B, others, dtype_of(description.mass)))
    if has_callable(source):
        types.append(float if description.like_dtype is None else description.like_dtype)
    dtype = _promoted(*types)
    if is_matrix(source):
        core: Matrix | Program = as_one_matrix(source, real_dtype(_at_least_single(dtype)), space.column)
    else:
        traced_on: Any = source.program if isinstance(source, Structured) else functools.partial(as_program, source)  # type: ignore[arg-type]
        core = traced_on(space.column, _at_least_single(dtype))
        if real_dtype(core.dtype) != real_dtype(_at_least_single(dtype)) or is_complex(core.dtype):
            dtype = _promoted(dtype, core.dtype)

    mass = description.mass
    require_fitting(mass, space.size)
    if isinstance(mass, MassMatrix) and isinstance(mass.source, Held):
        traced = as_program(thaw_all(mass.source), space.column, _at_least_single(dtype))
        if _promoted(traced.dtype, _at_least_single(dtype)) != _at_least_single(dtype):
            return bind(source, description, B, *others, traced.dtype, name=name)
        mass = MassMatrix(traced)
    description = dataclasses.replace(description, mass=mass, like=None, like_dtype=None)
    if description.shifted_solve is not None:
        parts = [core.dtype, dtype_of(mass) or core.dtype]
        vectors = complex_dtype(dtype) if any(map(is_complex, parts)) else real_dtype(_at_least_single(dtype))
        description = dataclasses.replace(
            description, shifted_solve=TracedSolve.of(description.shifted_solve, space.column, vectors)
        )
    return Binding(core, description, space, dtype), B


def _shaped(source: Source, like: Space | None, B: PyTree, name: str) -> tuple[PyTree[Array], Space]:
    """For a matrix B has columns. For a callable it is one, unless a matrix beside that shows it to be several."""
    n = size_of(source)
    if n is not None and not has_callable(source):
        B = as_array(name, B)
        _require_columns(name, B.shape, n)
        return B, Space.of(B, has_columns=B.ndim == 2)
    B = as_leaves(name, B, keep_integers=True)
    space = Space.of(B, has_columns=isinstance(B, jax.Array) and B.shape[:-1] == (n,) and Space.of(B) != like)
    if like not in (None, space.column):
        advice = "".join({part.about_columns for part in walk(source) if isinstance(part, Structured)})
        raise ValueError(f"{name} must be one column, of {like}; got {space}.{advice} Several go through jax.vmap.")
    if not space.size:
        raise ValueError(f"{name} must have at least one entry when A is a callable; got {space}.")
    if n not in (None, space.size):
        raise ValueError(f"{name} must have {n} entries, to match the matrix in A; got {space}.")
    return B, space


def _require_columns(name: str, shape: tuple[int, ...], n: int) -> None:
    if len(shape) in (1, 2) and shape[0] == n:
        return
    hint = ""
    if len(shape) == 2 and shape[1] == n:
        hint = f" Its vectors lie in rows: pass {name}.T."
    elif len(shape) > 2:
        hint = " Flatten a grid, and map over further axes with jax.vmap."
    elif not shape:
        hint = " The order of arguments is (t, A, B)."
    raise ValueError(f"{name} must have shape ({n},) or ({n}, columns) to match A; got shape {shape}.{hint}")


def _times_i(x: Array) -> Array:
    return lax.complex(-x.imag, x.real)


def _promoted(*types: Any) -> np.dtype:
    return inexact_dtype(promoted(*types))


def _at_least_single(dtype: np.dtype) -> np.dtype:
    return complex_dtype(dtype) if is_complex(dtype) else max(dtype, np.dtype(np.float32), key=lambda d: d.itemsize)
