"""A user's solver for K + σM, given as `shifted_solve=`."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jfunmv._core.arrays import Block, by_parts, narrow, real_dtype
from jfunmv._core.messages import called, describe
from jfunmv._core.scaling import ldexp
from jfunmv._operators.callables import Held
from jfunmv._operators.frozen import Declared, thaw
from jfunmv._operators.spaces import Space
from jfunmv._operators.tracing import Traced, trace_given


class ShiftedSolve(eqx.Module):
    """The function solves with K + σM, and the operator has since become scale·K + shift·M."""

    function: Held
    scale: Declared | None = None
    shift: Declared | None = None

    @classmethod
    def of(cls, function: Any) -> "ShiftedSolve":
        if not callable(function):
            raise TypeError(f"shifted_solve must be a function of σ and x; got {describe(function)}.")
        return cls(Held.of(function))

    def __call__(self, sigma: Float[Array, ""], x: PyTree) -> PyTree:
        scale = 1 if self.scale is None else thaw(self.scale, sigma.dtype).astype(sigma.dtype)
        shift = 0 if self.shift is None else thaw(self.shift, sigma.dtype).astype(sigma.dtype)
        form, advice = "shifted_solve(σ, x)", "It must return (K + σM)⁻¹x."
        solution = called(self.function.whole(), form, advice, (sigma + shift) / scale, x)
        return jax.tree.map(lambda leaf: leaf / scale, solution)


class TracedSolve(eqx.Module):
    """On flat columns, for K/2^of_stiffness, and a σ in units of 2^of_shift."""

    traced: Traced
    space: Space = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    of_stiffness: Any = None
    of_shift: Any = None

    @classmethod
    def of(cls, solve: ShiftedSolve, space: Space, dtype: np.dtype) -> "TracedSolve":
        note = (
            f"shifted_solve to a traced σ and one column, of {space}. Write it with JAX, or wrap a solver that runs "
            "on the host in jax.pure_callback."
        )
        traced = trace_given(solve, jax.ShapeDtypeStruct((), real_dtype(dtype)), space.example(dtype), note=note)
        if Space.of(traced.result) != space:
            raise ValueError(
                f"shifted_solve must return what it is given: it maps {space} to {Space.of(traced.result)}."
            )
        return cls(traced, space, dtype)

    def in_units(self, of_stiffness: Int[Array, ""], of_shift: Int[Array, ""]) -> "TracedSolve":
        """It loses its derivative too: that of a result comes from K and M."""
        return dataclasses.replace(lax.stop_gradient(self), of_stiffness=of_stiffness, of_shift=of_shift)

    def __call__(self, sigma: Float[Array, ""], x: Block) -> Block:
        solve = functools.partial(self.traced, ldexp(sigma, self.of_shift))

        def of_column(column: Array) -> Array:
            solution = jax.tree.map(lambda leaf: narrow(leaf, self.dtype), solve(self.space.unflatten(column[None])))
            return self.space.flatten(solution, self.dtype)[0]

        def of_block(x: Block) -> Block:  # one at a time, since a solver need not allow vmap
            return lax.map(of_column, jnp.asarray(x, self.dtype))

        half = self.of_stiffness >> 1
        return ldexp(by_parts(of_block, self.dtype, ldexp(x, half)), half)
