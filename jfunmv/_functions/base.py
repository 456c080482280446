"""What a function is: its outputs and its samples, and whatever else is known of it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import Times, is_complex, with_t_derivatives
from jfunmv._core.scaling import doublings, minus_doublings

Samples = Inexact[Array, "times outputs nodes"]
Sampler = Callable[[Times, Float[Array, " nodes"], Int[Array, "times #nodes"]], Samples]
_CHECKED_TERMS = 8


class Growth(NamedTuple):
    """The function is made of exp(τX), where τ is t, or it if `sign` is −1; and of exp(−τX) if it is two-sided."""

    sign: int  # the paper's (−1)^k₀
    two_sided: bool
    levels_off: bool = False  # it is made of exp(0) too, so where exp(τX) decays it does not

    def rates(self, t: Array) -> tuple[Array, Array]:
        """Return Re τ and Im τ."""
        return (t.real, t.imag) if self.sign > 0 else (-t.imag, t.real)

    def taken_out(self, angle: Array) -> tuple[Array, Int[Array, "..."]]:
        """Return a and e such that the function of the angle is 2^e times that of a, to rounding."""
        if self.sign > 0:
            count = doublings(angle.real)
            return minus_doublings(angle, count), jnp.abs(count) if self.two_sided else count
        count = doublings(angle.imag)
        if is_complex(angle.dtype):
            angle = lax.complex(angle.real, minus_doublings(angle.imag, count))
        return angle, jnp.abs(count)


class Output(NamedTuple):
    """The power series Σ ±(tX)ⁱ/(i + integrals)!, over i of the given parities, with the sign (−1)^(k₀⌊i/2⌋)."""

    parities: tuple[int, ...]
    integrals: int = 0  # the times that it is integrated in t, and divided by t: 1 for sinc

    def weights(self, sign: int, i: np.ndarray) -> np.ndarray:
        """The coefficients of the terms (tX)ⁱ/i!."""
        return (
            sign ** (i // 2) * np.isin(i % 2, self.parities) / np.prod(i[:, None] + 1.0 + np.arange(self.integrals), 1)
        )


class System(NamedTuple):
    """A first-order system x′ = Gx, in steps of length h, with a part for each output.

    B starts in the first part and 0 in the others. After p steps a part is p^integrals times its output.
    `generator(product, h, x)` is Gx, where product(y) is hAy.
    """

    generator: Callable[[Callable[[Any], Any], Any, Sequence[Any]], Sequence[Any]]
    products: int  # in one Gx


class Flow(NamedTuple):
    """A system whose propagator can be doubled as a block matrix, with no more loss than the function's own.

    B starts in the first part. After p steps a part is p^integrals times its series; the outputs are among those.
    `propagator(product, series, one)[i][j]` takes part i to part j in one step, less the identity. Parts that feed
    none come last and have no row. product(y) is hAy, or h²Ay for √A; series(output) is its value at h;
    `one` is the identity.
    """

    parts: tuple[Output, ...]
    propagator: Callable[[Callable[[Any], Any], Callable[[Output], Any], Any], Sequence[Sequence[Any]]]

    @property
    def sources(self) -> int:
        """The parts that feed others."""
        return len(self.propagator(lambda y: y, lambda _: 1, 1))


@dataclasses.dataclass(frozen=True)
class Function:
    """One or more functions of tX that are computed together. X is A, or √A if `root` (the paper's σ = 1/2).

    Attributes:
        sample: sample(t, x, e) is the outputs at each time and each eigenvalue x of A, over 2^e. It is None
            where the operator carries the function, as a `Sampled`.
        undo_shift: undo_shift(tμ) is the matrix that takes the outputs for A − μI to those for A.
    """

    name: str
    outputs: tuple[Output, ...]
    growth: Growth
    sample: Sampler | None = dataclasses.field(compare=False)
    root: bool = False
    system: System | None = dataclasses.field(default=None, compare=False)
    flow: Flow | None = dataclasses.field(default=None, compare=False)
    undo_shift: Callable[[Array], Inexact[Array, "*times outputs outputs"]] | None = dataclasses.field(
        default=None, compare=False
    )

    def __post_init__(self) -> None:
        if not self.outputs or self.growth.sign not in (1, -1):
            raise ValueError(f"{self.name} must have an output, and a sign of 1 or −1.")
        if self.root and any(output.parities != (0,) for output in self.outputs):
            raise ValueError(f"{self.name} has odd powers of √A, which no product with A gives.")
        if self.shifts and (self.root or any(output.integrals for output in self.outputs)):
            raise ValueError(f"No shift of A can be undone for {self.name}, which has a root or a quotient.")
        if self.has_parity and not self.growth.two_sided:
            raise ValueError(f"{self.name} is even or odd, so its growth must be two-sided.")
        if self.system is not None and not self._solves(self.system):
            raise ValueError(f"The power series of {self.name} do not solve its system.")
        if self.flow is not None and not self._follows(self.flow):
            raise ValueError(f"The power series of {self.name} do not follow its flow.")

    def _solves(self, system: System) -> bool:
        """Compare the Taylor terms for A = 4 and h = 1."""
        i, x = np.arange(_CHECKED_TERMS), 2.0 if self.root else 4.0
        terms: list[Sequence[float]] = [[1.0] + [0.0] * (len(self.outputs) - 1)]
        for j in i[1:]:
            terms.append([part / j for part in system.generator(lambda y: 4 * y, 1, terms[-1])])
        plain = x**i / np.cumprod(np.maximum(i, 1))
        series = [np.pad(plain * f.weights(self.growth.sign, i), (f.integrals, 0))[: len(i)] for f in self.outputs]
        return np.shape(terms) == np.shape(series)[::-1] and np.allclose(np.transpose(terms), series)

    def _follows(self, flow: Flow) -> bool:
        """Take one step from the time 2, for A = 1/64 and h = 1."""
        x, i = 1 / 8 if self.root else 1 / 64, self.exponents(_CHECKED_TERMS)

        def at(t: int, parts: Sequence[Output]) -> np.ndarray:
            return [t**part.integrals for part in parts] * (self.maclaurin(_CHECKED_TERMS, parts) @ (t * x) ** i)

        step = np.array(flow.propagator(lambda y: y / 64, lambda part: at(1, [part])[0] - (part == flow.parts[0]), 1))
        before, after = at(2, flow.parts), at(3, flow.parts)
        return set(self.outputs) <= set(flow.parts) and np.allclose(before + before[: len(step)] @ step, after)

    def samples(self, t: Times, x: Array, exponent: Array, t_order: int) -> Array:
        """Return the outputs at the points x, over 2^exponent, with `t_order` derivatives in t on axis 1."""
        sample = self.sample
        assert sample is not None
        return with_t_derivatives(lambda t: sample(t, x, exponent), t, t_order)

    def oscillates(self, t: Array) -> bool:
        """Return whether it is made of cosines and sines at every time of t's dtype."""
        return self.growth.sign < 0 and not is_complex(t.dtype)

    def log_size(self, t: Array, below: Array, above: Array) -> Array:
        """Return the logarithm of its largest exponential, for eigenvalues from −below to above."""
        real, imaginary = self.growth.rates(t)
        if self.root:
            below, above = (jnp.sqrt(jnp.maximum(end, 0)) for end in (below, above))
            return jnp.maximum(jnp.abs(real) * above, jnp.abs(imaginary) * below)
        if self.growth.two_sided:
            return jnp.abs(real) * jnp.maximum(jnp.maximum(above, below), 0)
        end = jnp.where(real > 0, above, below)
        return jnp.abs(real) * (jnp.maximum(end, 0) if self.growth.levels_off else end)

    def flip(self, t: Array) -> Array:
        """±1 for each time. If the outputs are even or odd, −t can share the work of t."""
        backwards = (t.real < 0) | ((t.real == 0) & (t.imag < 0))
        return jnp.where(backwards & self.has_parity, -1, 1).astype(t.dtype)

    @property
    def shifts(self) -> bool:
        return self.undo_shift is not None

    @property
    def is_exp(self) -> bool:
        return self.outputs == (Output((0, 1)),) and self.growth.sign > 0

    @property
    def is_exp_or_phi(self) -> bool:
        return self.growth.sign > 0 and self.outputs == tuple(Output((0, 1), k) for k in range(len(self.outputs)))

    @property
    def has_parity(self) -> bool:
        """Whether each output is even or odd in t."""
        return all(len(output.parities) == 1 for output in self.outputs)

    @property
    def integrals(self) -> int:
        """The most integrals of any output. So many terms pass before its part of the system leaves 0."""
        return max(output.integrals for output in self.outputs)

    @property
    def stride(self) -> int:
        """The products with A that make one with X²: the paper's 2σ."""
        return 1 if self.root else 2

    def exponents(self, terms: int) -> np.ndarray:
        """The powers of X that are the first so many powers of A."""
        return np.arange(terms) * (2 // self.stride)

    def maclaurin(self, terms: int, outputs: Sequence[Output] = ()) -> np.ndarray:
        """Return c, of shape (outputs, terms), such that output f is Σⱼ c[f, j]·(tX)^exponents[j]."""
        i = self.exponents(terms)
        factorials = np.array([math.factorial(k) for k in i.tolist()], float)
        return np.array([output.weights(self.growth.sign, i) for output in outputs or self.outputs]) / factorials
