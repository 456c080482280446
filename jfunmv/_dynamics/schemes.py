"""Exponential Runge–Kutta schemes, as data.

A step of y′ = Ly + g meets the vectors y, h·g₁, h·g₂, …, where gᵢ is g at stage i. The first stage is y. Each later
one, and each output, is a sum of functions of hL on the vectors before it.
"""

import math
from typing import NamedTuple

import numpy as np

_SHARES = (1.0, 0.5, 0.25)  # of a step, at which a function may be taken
_HIGHEST = 4


def _phi(k: int, share: float = 1.0) -> np.ndarray:
    """φₖ(share·hL), as its weights on all those functions."""
    return np.outer(np.equal(_SHARES, share), np.arange(_HIGHEST + 1) == k).astype(float)


class Scheme(NamedTuple):
    nodes: tuple[float, ...]  # the stages' times, as shares of a step
    weights: np.ndarray  # by vector; by the later stage or the output that it goes to; by share; by k

    @classmethod
    def of(cls, nodes: tuple[float, ...], *rows: list[np.ndarray]) -> "Scheme":
        """A row has a function for each vector. Shares and φ-functions that no row uses are left out."""
        weights = np.array([row + [_NONE] * (len(nodes) + 1 - len(row)) for row in rows]).swapaxes(0, 1)
        shares, ks = np.nonzero(weights.any(axis=(0, 1)))
        return cls(nodes, weights[:, :, : shares.max() + 1, : ks.max() + 1])

    @property
    def shares(self) -> tuple[float, ...]:
        return _SHARES[: self.weights.shape[2]]

    @property
    def highest(self) -> int:
        return self.weights.shape[3] - 1


_NONE, _MIDDLE = 0 * _phi(0), 2 * _phi(2) - 4 * _phi(3)

# Those of Cox and Matthews (2002). The one output is the step's result.
SCHEMES = {
    "etd1": Scheme.of((0,), [_phi(0), _phi(1)]),
    "etdrk2": Scheme.of((0, 1), [_phi(0), _phi(1)], [_phi(0), _phi(1) - _phi(2), _phi(2)]),
    "etdrk4": Scheme.of(
        (0, 1 / 2, 1 / 2, 1),
        [_phi(0, 1 / 2), _phi(1, 1 / 2) / 2],
        [_phi(0, 1 / 2), _NONE, _phi(1, 1 / 2) / 2],
        # The usual form advances the second stage by half a step. Multiplied out, that takes no action of its own.
        [_phi(0), _phi(1) - _phi(1, 1 / 2), _NONE, _phi(1, 1 / 2)],
        [_phi(0), _phi(1) - 3 * _phi(2) + 4 * _phi(3), _MIDDLE, _MIDDLE, 4 * _phi(3) - _phi(2)],
    ),
}

_NODES = 0, 1 / 2, 1 / 2, 1, 1 / 2, 1 / 4


def _through(*stages: int) -> np.ndarray:
    """Return w such that y(θh) = Σ θᵏ·φₖ(θhL)·Σ w[k, j]·vⱼ, if g is the polynomial through those stages."""
    w, nodes = np.zeros((_HIGHEST + 1, len(_NODES) + 1)), np.array(_NODES)[np.array(stages) - 1]
    w[0, 0] = 1
    factorials = [[math.factorial(k)] for k in range(len(stages))]
    w[1 : len(stages) + 1, stages] = factorials * np.linalg.inv(np.vander(nodes, increasing=True))
    return w


def _at(share: float, w: np.ndarray) -> list[np.ndarray]:
    return list(np.einsum("kj,ksl->jsl", w, [share**k * _phi(k, share) for k in range(_HIGHEST + 1)]))


_QUADRATIC, DENSE_OUTPUT = _through(1, 5, 4), _through(1, 6, 5, 4)
_A52 = _phi(2, 1 / 2) / 2 - _phi(3) + _phi(2) / 4 - _phi(3, 1 / 2) / 2
_A54 = _phi(2, 1 / 2) / 4 - _A52

# The first five stages are Hochbruck and Ostermann's (2005), the fewest that keep order 4 however stiff L is. They
# see g at only three times, so no estimate from them could tell that a forcing is unresolved. A sixth stage makes the
# quadratic through g a cubic. The outputs are the result, and the error estimate: what the cubic changes over
# the first quarter of the step, taken four times.
ADAPTIVE = Scheme.of(
    _NODES,
    [_phi(0, 1 / 2), _phi(1, 1 / 2) / 2],
    [_phi(0, 1 / 2), _phi(1, 1 / 2) / 2 - _phi(2, 1 / 2), _phi(2, 1 / 2)],
    [_phi(0), _phi(1) - 2 * _phi(2), _phi(2), _phi(2)],
    [_phi(0, 1 / 2), _phi(1, 1 / 2) / 2 - 2 * _A52 - _A54, _A52, _A52, _A54],
    _at(1 / 4, _QUADRATIC),
    _at(1, DENSE_OUTPUT),
    _at(1 / 4, 4 * (DENSE_OUTPUT - _QUADRATIC)),
)
# The weights of h·g at the stages in that estimate, where L is 0 and so φₖ is 1/k!.
ERROR_UNLESS_STIFF = ADAPTIVE.weights[1:, -1].sum(axis=1) @ [1 / math.factorial(k) for k in range(_HIGHEST + 1)]
