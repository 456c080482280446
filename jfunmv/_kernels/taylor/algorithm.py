"""The paper's Algorithm 5.1, for one time. Line numbers are its own.

Lines 1 to 6, which find μ, m and s, are in norms.py and schedule.py. Lines 24 to 43 apply one series
to one vector, and are `series.evaluate`. The loop of line 20, and its reverse, are in rounds.py.
Its i is k + 1 here.

Two things differ. The recurrence (2.2) runs in Reinsch's form, on D = Tₖ₊₁ − Tₖ and cos(hX) − I, which
keeps the digits of smooth vectors. And the case tA = 0 of line 2 takes m ≥ 1, for its derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jfunmv._core.arrays import Block, total
from jfunmv._core.scaling import power_of_two
from jfunmv._functions.base import Function, Output
from jfunmv._kernels.taylor.rounds import Rounds
from jfunmv._kernels.taylor.series import Series

# The weights wₖ, over 2 or for k = 0 over 1, for which Σ wₖTₖ is the vector that closes an output.
_CLOSING_WEIGHTS = {
    # (2.6): Uₛ₋₁ = 2(Tₛ₋₁ + Tₛ₋₃ + …), and T₀ counts once if s is odd. Line 18 has that the wrong way round.
    Output((1,)): lambda k, s: (s - k) % 2,
    Output((0,), integrals=1): lambda k, s: (s - k) % 2,
    # Beyond the paper: Fejér's kernel, (1 − cos sx)/(1 − cos x).
    Output((0,), integrals=2): lambda k, s: s - k,
}


def applies_to(function: Function) -> bool:
    """Whether the first output is a cosine, and each other one a series applied to a sum of the Tₖ."""
    return function.outputs[0] == Output((0,)) and all(output in _CLOSING_WEIGHTS for output in function.outputs[1:])


class State(NamedTuple):
    T: Block  # Tₖ = cos(khX)B
    D: Block
    U: tuple[Block, ...]  # for each output after the first: its sum of the Tₖ, and in the end the output


class Algorithm(Rounds[State]):
    """s rounds for the cosine, with h = t/s, and one more for each other output.

    s and tμ are scalars, or have a row for each column. A column that has had its rounds stays as it is.
    """

    def __init__(self, function: Function, plain: Series, s: Int[Array, "..."], t_mu: Inexact[Array, "..."]) -> None:
        self.function, self.plain, self.s, self.count = function, plain, s, s.max() + len(function.outputs) - 1
        sign, i, per_term = function.growth.sign, function.exponents(len(plain.scales)), plain.weights.shape
        # (2.5), and line 56.
        weights = [
            jnp.asarray(output.weights(sign, i).reshape(per_term), t_mu.dtype)
            / s.astype(t_mu.dtype) ** output.integrals
            for output in function.outputs
        ]

        # Lines 7 to 16: a shift that makes the result grow is undone inside the loop, where it cannot overflow.
        self.undo_inside = function.shifts & (function.growth.rates(t_mu)[0] != 0)
        self.angle_outside = jnp.where(self.undo_inside, 0, t_mu)
        self.growth, cos_minus_one = jnp.int32(0), jnp.zeros_like(t_mu)
        if function.undo_shift is not None:
            angle, self.growth = function.growth.taken_out(jnp.where(self.undo_inside, t_mu / s, 0))
            rotation, half = jnp.moveaxis(function.undo_shift(jnp.stack([angle, angle / 2])), (-2, -1), (1, 2))
            # Lines 33 and 37 to 43, or Code Fragment 4.1: φ₁ and φ₂ go into the series' weights.
            weights = [total(map(jnp.multiply, row, weights)) for row in rotation]
            far_from_one = rotation[0, 0] - power_of_two(-self.growth, angle.dtype)
            cos_minus_one = jnp.where(self.growth > 0, far_from_one, 2 * sign * half[1, 0] ** 2)
        self.weights = [jnp.where(i.reshape(per_term) == 0, cos_minus_one, weights[0]), *weights[1:]]

    def start(self, B: Block) -> State:
        """Lines 17 to 19."""
        return State(B, jnp.zeros_like(B), (jnp.zeros_like(B),) * (len(self.function.outputs) - 1))

    def source(self, k: Array, state: State) -> Block:
        """Lines 21 to 24."""
        return self._of_round(k, state.T, *state.U)

    def series(self, k: Array) -> Series:
        """Line 28. A sine's last term, which lines 39, 41 and 54 apply apart, is one more of the series."""
        stepping = k < self.s
        return self.plain._replace(
            weights=self._of_round(k, *self.weights),
            degree=self.plain.degree + (self.function.shifts & jnp.any(self.undo_inside | ~stepping)),
            omitted=stepping.astype(self.weights[0].dtype),
        )

    def gain(self, k: Array) -> Array:
        return jnp.where(k < self.s, self.growth, 0)

    def update(self, k: Array, state: State, V: Block) -> State:
        """Lines 44 to 48. Each U is held 2^growth too large, which its closing series makes up for."""
        real, stepping = V.real.dtype, k < self.s
        one, multiple = power_of_two(-self.gain(k), real), jnp.where(k == 0, 1, 2).astype(real)
        D = one * state.D + multiple * V  # (2.2)

        def closing(j: int, output: Output) -> Block:
            weight = jnp.where(stepping, multiple * _CLOSING_WEIGHTS[output](k, self.s).astype(real), 0)
            return jnp.where(k == self.s + j, V, one * state.U[j] + weight * state.T)

        U = tuple(closing(j, output) for j, output in enumerate(self.function.outputs[1:]))
        return State(jnp.where(stepping, one * state.T + D, state.T), D, U)

    def finish(self, state: State) -> Array:
        """Lines 50 to 61."""
        outputs = [state.T, *state.U]
        if self.function.undo_shift is not None:
            rotation = jnp.moveaxis(self.function.undo_shift(self.angle_outside), (-2, -1), (0, 1))
            outputs = [total(map(jnp.multiply, row, outputs)) for row in rotation]
        return jnp.stack(outputs)

    def _of_round(self, k: Array, stepping: Array, *closing: Array) -> Array:
        chosen = stepping
        for j, x in enumerate(closing):
            chosen = jnp.where(k == self.s + j, x, chosen)
        return chosen
