"""Working units for an operator whose entries or masses lie near an end of the dtype's range."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jfunmv._core.arrays import Block, probe
from jfunmv._core.scaling import NOTHING, beyond, exponent_of, ldexp, magnitude, max_exponent, power_of_two
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix


class Balanced(NamedTuple):
    """The operator is 2^exponent·op, where op is far from overflow and underflow. Mostly the exponent is 0."""

    op: Linear
    exponent: Int[Array, ""]  # even, so that √A has one too
    gains: Int[Array, " stages"]  # the exponents by which a vector has grown at each stage of a product with op

    @property
    def products(self) -> int:
        """What it took to find the size."""
        return 0 if isinstance(self.op.core, Matrix) else 1

    def product(self, x: Block) -> tuple[Block, Int[Array, "columns 1"]]:
        """Return y and e such that Ax = y·2^e. Ax itself need not fit the dtype."""
        x, exponent = within_range(x, self.gains)
        return self.op.apply(x), exponent + self.exponent


def within_range(x: Block, factors: Int[Array, " k"]) -> tuple[Block, Int[Array, "columns 1"]]:
    """Return x·2^−e and the least e that keeps it well inside the range when it is multiplied by any 2^factor."""
    size = exponent_of(magnitude(x).max(axis=-1, keepdims=True))
    window = max_exponent(x.dtype) * 3 // 4
    exponent = jnp.maximum(beyond(size + factors.max(), window), 0)
    exponent += jnp.minimum(beyond(size + factors.min(), window), 0)
    return ldexp(x, -exponent), exponent


def time_exponent(exponent: Int[Array, ""], root: bool) -> Int[Array, ""]:
    return exponent // 2 if root else exponent


def working_time(t: Array, exponent: Int[Array, ""], root: bool) -> Array:
    """The time that goes with a balanced operator. A finite one stays finite, to be refused for its cost."""
    scaled = ldexp(t, time_exponent(exponent, root))
    return jnp.where(jnp.isfinite(t) & ~jnp.isfinite(scaled), jnp.finfo(t.dtype).max, scaled)


def balance(op: Linear, mass: Float[Array, " n"] | None) -> Balanced:
    """Balance M⁻¹A, where `op` is A."""
    window, size = max_exponent(op.dtype) // 2, _size_of(lax.stop_gradient(op))
    lightest = jnp.int32(0) if mass is None else beyond(exponent_of(mass.min()), 0)
    exponent = beyond(size - lightest, window) // 2 * 2
    of_core = exponent if mass is None else beyond(size, window) // 2 * 2

    gains = [size - of_core, size - lightest - exponent]
    if isinstance(op.core, Matrix):
        op = dataclasses.replace(op, core=op.core.map(lambda entries: entries * power_of_two(-of_core, op.dtype)))
    else:
        op = dataclasses.replace(op, core=dataclasses.replace(op.core, stretch=power_of_two(-of_core // 2, op.dtype)))
        gains += [-of_core // 2, size - of_core // 2]
    op = dataclasses.replace(op, hints=jax.tree.map(lambda hint: ldexp(hint, -exponent), op.hints))
    if mass is not None:
        relative = ldexp(mass, -lightest)
        inverse_mass = ldexp(1 / relative, of_core - exponent - lightest)
        op = dataclasses.replace(op, inverse_mass=inverse_mass, weights=lax.stop_gradient(relative))
    return Balanced(op, exponent, jnp.where(size == NOTHING, 0, jnp.stack(gains)))


def _size_of(op: Linear) -> Int[Array, ""]:
    if isinstance(op.core, Matrix):
        return exponent_of(jnp.stack([magnitude(part).max(initial=0) for part in op.core.stored_entries()]).max())
    image = op.apply(probe(op.size, op.dtype))
    return exponent_of(jnp.where(jnp.isnan(image), jnp.inf, magnitude(image)).max())  # overflow may give NaN
