"""The modes of a grid that has a matrix for each axis. A single matrix is a grid with one axis."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import Block, Outputs, contract, matmul, total
from jfunmv._kernels.base import Call
from jfunmv._kernels.eigen.modes import Modes, Square, find_modes
from jfunmv._operators.factors import along, lines
from jfunmv._operators.linear import Linear


class Basis(NamedTuple):
    axes: tuple[Modes, ...]
    ends: tuple[Array | None, Array | None] = (None, None)  # to which the eigenvalues are clipped

    @classmethod
    def of(cls, call: Call) -> tuple["Basis", Int[Array, ""]]:
        """Find the modes of each axis. Also return the code of any failure."""
        axes, codes = zip(*(find_modes(call, factor) for factor in factors_of(call)), strict=True)
        return cls(axes), functools.reduce(jnp.maximum, codes)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(modes.values) for modes in self.axes)

    @property
    def values(self) -> Float[Array, " n"]:
        sums = functools.reduce(
            lambda sums, more: (sums[:, None] + more).ravel(), (modes.values for modes in self.axes)
        )
        return jnp.clip(sums, *self.ends)

    @property
    def extent(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """How far the eigenvalues reach below 0 and above it."""
        return -total(modes.values[0] for modes in self.axes), total(modes.values[-1] for modes in self.axes)

    @property
    def radius(self) -> Float[Array, ""]:
        return jnp.maximum(*self.extent)

    def coordinates(self, B: Block) -> Block:
        return self._times([modes.duals for modes in self.axes], B)

    def coordinates_transposed(self, coordinates_bar: Block) -> Block:
        return self._times([modes.duals.T for modes in self.axes], coordinates_bar)

    def read(self, op: Linear, coordinates: Outputs) -> Outputs:
        """Return what is observed of the vectors that have these coordinates."""
        if len(self.axes) > 1:
            return op.observe(self._times([modes.vectors.T for modes in self.axes], coordinates))
        rows = self.axes[0].vectors.T
        return contract(
            "trfci,im->trfcm",
            coordinates,
            rows if op.observation is None else op.observe(rows.astype(coordinates.dtype)),
        )

    def pairings(self, x: Array, y: Array) -> list[Square]:
        """Return, for each axis, the sum of the outer products of their lines along it."""
        arranged = ((lines(self.grid, axis, z).reshape(-1, n) for z in (x, y)) for axis, n in enumerate(self.grid))
        return [matmul(first.T, second) for first, second in arranged]

    def _times(self, matrices: Sequence[Square], x: Array) -> Array:
        for axis, matrix in enumerate(matrices):
            x = along(self.grid, axis, functools.partial(lambda matrix, x: matmul(x, matrix), matrix), x)
        return x


def factors_of(call: Call, op: Linear | None = None) -> tuple[Linear, ...]:
    """Return the operator for each axis: of the call's own, or of one that is varied from it."""
    op = call.op if op is None else op
    return (op.factors or ()) if call.settings.by_modes else (op,)
