"""The exponential Runge–Kutta schemes of Cox and Matthews, as data.

A step of y′ = Ly + g meets the vectors y, h·g₁, h·g₂, …, where gᵢ is g at stage i. The first stage is y. Each later
one, and the result, is a sum of functions of hL on the vectors before it.
"""

from typing import NamedTuple

import numpy as np

_SHARES = (1.0, 0.5)  # of a step, at which a function may be taken
_HIGHEST = 3


def _phi(k: int, share: float = 1.0) -> np.ndarray:
    """φₖ(share·hL), as its weights on all those functions."""
    return np.outer(np.equal(_SHARES, share), np.arange(_HIGHEST + 1) == k).astype(float)


class Scheme(NamedTuple):
    nodes: tuple[float, ...]  # the stages' times, as shares of a step
    weights: np.ndarray  # by vector; by the later stage or the result that it goes to; by share; by k

    @classmethod
    def of(cls, nodes: tuple[float, ...], *rows: list[np.ndarray]) -> "Scheme":
        """A row has a function for each vector. Shares and φ-functions that no row uses are left out."""
        weights = np.array([row + [_NONE] * (len(rows) + 1 - len(row)) for row in rows]).swapaxes(0, 1)
        shares, ks = np.nonzero(weights.any(axis=(0, 1)))
        return cls(nodes, weights[:, :, : shares.max() + 1, : ks.max() + 1])

    @property
    def shares(self) -> tuple[float, ...]:
        return _SHARES[: self.weights.shape[2]]

    @property
    def highest(self) -> int:
        return self.weights.shape[3] - 1


_NONE, _MIDDLE = 0 * _phi(0), 2 * _phi(2) - 4 * _phi(3)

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
