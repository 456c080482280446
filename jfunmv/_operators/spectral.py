"""An operator that is given by its eigenvalues and by two maps, to its modes and back."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int, PyTree

from jfunmv._core import shards
from jfunmv._core.arrays import Block, is_complex, narrow, probe, squared, unit_roundoff
from jfunmv._core.codes import Code, first_of
from jfunmv._core.lanes import if_any_lane
from jfunmv._core.scaling import magnitude
from jfunmv._operators.callables import each_column
from jfunmv._operators.spaces import Space
from jfunmv._operators.tracing import Traced

_DIGITS_OF_INVERSE = 2 / 3  # the share that a round trip must keep
_ROUNDING = 64  # of a round trip, in units of u times the largest mode


class Spectral(eqx.Module):
    """x ↦ from_modes(values·to_modes(x)), as the function of a `Program`."""

    values: Inexact[Array, " modes"]
    to_modes: Traced
    from_modes: Traced
    code: Int[Array, ""] | None = None  # once the maps are checked

    def __call__(self, x: PyTree) -> PyTree:
        coordinates = self.to_modes(x)
        return self.from_modes(self.values.reshape(coordinates.shape) * coordinates)

    @property
    def mode_dtype(self) -> jnp.dtype:
        return jnp.promote_types(self.to_modes.result.dtype, self.values.dtype)

    @property
    def space(self) -> Space:
        return Space.of(self.from_modes.result)

    def analysis(self, x: Block) -> Block:
        """Return the columns' coordinates."""
        return each_column(lambda x: self.to_modes(self.space.unflatten(x)).reshape(1, -1).astype(self.mode_dtype), x)

    def synthesis(self, coordinates: Block, dtype: jnp.dtype) -> Block:
        shape = self.to_modes.result.shape
        return each_column(lambda z: self.space.flatten(self.from_modes(z.reshape(shape)), dtype), coordinates)

    def checked(self, dtype: jnp.dtype) -> "Spectral":
        """Try the maps on a vector of that dtype, and give the operator the eigenvalues that it really has.

        A real FFT has more coordinates than the field has entries. Its inverse drops the part of a product that no
        real field has, such as all of i·k at the highest wave number.
        """
        fixed, x = lax.stop_gradient(self), probe(self.space.size, dtype)
        # With a factor between them, one round trip also shows whether the maps are linear.
        z, factor = fixed.analysis(x), -2j if is_complex(dtype) else -2
        are_inverse, values = _agree(fixed.synthesis(factor * z, dtype), factor * x), self.values
        if z.size * z.dtype.itemsize > x.size * x.dtype.itemsize:
            image = fixed.analysis(fixed.synthesis(values * z, dtype))[0]
            noise = _ROUNDING * unit_roundoff(dtype) * shards.greatest(magnitude(fixed.values * z).max())
            differs = magnitude(image - values * z[0]) > noise
            values = jnp.where(differs, narrow(image / jnp.where(differs, z[0], 1), values.dtype), values)
            mended = lax.stop_gradient(dataclasses.replace(self, values=values))
            are_inverse &= if_any_lane(
                ~shards.in_all(~differs.any()), lambda _: mended._is_closed(dtype), jnp.bool(True)
            )
        code = first_of((~are_inverse, Code.NOT_INVERSE))
        return dataclasses.replace(self, values=values, code=code)

    def _is_closed(self, dtype: jnp.dtype) -> Bool[Array, ""]:
        """Return whether the values take the coordinates of one more vector to those of a vector."""
        z = self.values * self.analysis(probe(self.space.size, dtype, seed=1))
        return _agree(self.analysis(self.synthesis(z, dtype)), z)


def _agree(first: Block, second: Block) -> Bool[Array, ""]:
    """NaN agrees, and is reported for what it is."""
    unit = 1 / shards.greatest(magnitude(second).max())
    difference, size = (shards.summed(squared(x * unit).sum()) for x in (first - second, second))
    return ~(difference > unit_roundoff(first.dtype) ** (2 * _DIGITS_OF_INVERSE) * size)
