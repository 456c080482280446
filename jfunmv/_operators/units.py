"""Working units for an operator whose entries or masses lie near an end of the dtype's range."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Block, probe
from jfunmv._core.fusion import not_repeated
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.scaling import (
    NOTHING,
    beyond,
    exponent_of,
    ldexp,
    magnitude,
    max_exponent,
    peak_exponent,
    power_of_two,
)
from jfunmv._operators.factors import Factors
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix


class Balanced(NamedTuple):
    """The operator is 2^exponent·op, where op is far from overflow and underflow. Mostly the exponent is 0."""

    op: Linear
    exponent: Int[Array, ""]  # even, so that √A has one too
    gains: tuple[Int[Array, ""], ...]  # the exponents by which a vector has grown at each point of a product with op
    factor: Complex[Array, ""] | None = None  # a further one, which goes into the times

    @property
    def products(self) -> int:
        """What it took to find the size."""
        return 0 if isinstance(self.op.core, Matrix) or self.op.spectral else 1

    def carrying(self, function: Any) -> "Balanced":
        """Attach a `Sampled` function to the operator."""
        return self._replace(op=dataclasses.replace(self.op, function=function, function_exponent=self.exponent))

    def time(self, t: Array, root: bool) -> Array:
        """In working units, which a function that the operator carries takes up itself."""
        return working_time(t, self.exponent, self.factor, root) if self.op.function is None else t

    def product(self, x: Block) -> tuple[Block, Int[Array, "columns 1"]]:
        """Return y and e such that Ax = y·2^e. Ax itself need not fit the dtype."""
        x, exponent = within_range(x, self.gains)
        return self.apply(x), exponent + self.exponent

    def apply(self, x: Block) -> Block:
        """Ax/2^exponent."""
        y = _product(self.op, x) if isinstance(self.op.core, Matrix) else self.op.apply(x)
        return y if self.factor is None else self.factor * y


@jax.custom_jvp
def _product(op: Linear, x: Block) -> Block:
    """Its value is unrolled and its derivative rolled, so that each is one pass."""
    return op.apply(x)


@_product.defjvp
@ordinary_promotion()  # JAX traces a rule later, under the settings of whoever differentiates
def _product_with_tangent(primals: tuple[Linear, Block], tangents: tuple[Linear, Block]) -> tuple[Block, Block]:
    return _product(*primals), jax.jvp(Linear.apply_rolled, primals, tangents)[1]


def within_range(x: Block, gains: Sequence[Int[Array, ""] | int] = (0,)) -> tuple[Block, Int[Array, "columns 1"]]:
    """Return x·2^−e and the least e that keeps it well inside the range when it is multiplied by any 2^gain."""
    size, window = peak_exponent(x, axis=-1, keepdims=True), max_exponent(x.dtype) * 3 // 4
    above = jnp.maximum(size + functools.reduce(jnp.maximum, gains) - window, 0)
    below = jnp.minimum(size + functools.reduce(jnp.minimum, gains) + window, 0)
    exponent = jnp.where(size == NOTHING, 0, above + below)
    return ldexp(x, -exponent), exponent


def time_exponent(exponent: Int[Array, ""], root: bool) -> Int[Array, ""]:
    return exponent >> 1 if root else exponent


def working_time(t: Array, exponent: Int[Array, ""], factor: Array | None, root: bool) -> Array:
    """The time that goes with a balanced operator. A finite one stays finite, to be refused for its cost."""
    if factor is not None:
        # The functions of a root are smooth in the factor, so one next to 0 shows their slope at 0.
        t *= jnp.sqrt(factor + (factor == 0) * jnp.finfo(factor.dtype).tiny ** 0.5) if root else factor
    scaled = ldexp(t, time_exponent(exponent, root))
    return not_repeated(jnp.where(jnp.isfinite(t) & ~jnp.isfinite(scaled), jnp.finfo(t.dtype).max, scaled))


def balance(op: Linear, mass: Float[Array, " n"] | None) -> Balanced:
    """Balance M⁻¹A, where `op` is A."""
    window, size = max_exponent(op.dtype) // 2, shards.greatest(_size_of(lax.stop_gradient(op)))
    exponent = of_core = not_repeated(beyond(size, window) & -2)
    gains = [size - of_core]
    if not isinstance(op.core, Matrix):
        gains += [-of_core >> 1, size - (of_core >> 1)]
    op = _divided(op, of_core)
    if mass is not None:
        lightest = beyond(exponent_of(shards.least(mass.min())), 0)
        exponent = beyond(size - lightest, window) & -2
        gains.append(size - lightest - exponent)
        relative = ldexp(mass, -lightest)
        inverse_mass = ldexp(1 / relative, of_core - exponent - lightest)
        op = dataclasses.replace(op, inverse_mass=inverse_mass, weights=lax.stop_gradient(relative))
    op = dataclasses.replace(op, hints=jax.tree.map(lambda hint: ldexp(hint, -exponent), op.hints))
    if op.shifted_solve is not None:
        op = dataclasses.replace(op, shifted_solve=op.shifted_solve.in_units(of_core, exponent))
    return Balanced(op, exponent, tuple(jnp.where(size == NOTHING, 0, gain) for gain in gains))


def _divided(op: Linear, exponent: Int[Array, ""]) -> Linear:
    """Divide its core by 2^exponent."""
    core, unit = op.core, power_of_two(-exponent, op.dtype)
    if isinstance(core, Matrix):
        core = core.map(lambda entries: entries * unit)
    elif op.spectral is not None:
        core = dataclasses.replace(core, traced=dataclasses.replace(op.spectral, values=op.spectral.values * unit))
    elif op.factors is not None:
        core = dataclasses.replace(core, traced=Factors(tuple(_divided(factor, exponent) for factor in op.factors)))
    else:
        core = dataclasses.replace(core, stretch=power_of_two(-exponent >> 1, op.dtype))
    return dataclasses.replace(op, core=core)


def _size_of(op: Linear) -> Int[Array, ""]:
    if isinstance(op.core, Matrix):
        return exponent_of(jnp.stack([magnitude(part).max(initial=0) for part in op.core.stored_entries()]).max())
    image = op.apply(probe(op.size, op.dtype)) if op.spectral is None else op.spectral.values
    return exponent_of(jnp.where(jnp.isnan(image), jnp.inf, magnitude(image)).max())  # overflow may give NaN
