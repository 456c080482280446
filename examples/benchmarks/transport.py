"""Quantum, Markov and transport problems, each for exp(tA)b."""

import numpy as np
import scipy.sparse

from problems import Problem, tridiagonal
from spins import ising_terms


def _from_moves(size: int, *moves: tuple[np.ndarray, np.ndarray, np.ndarray]) -> scipy.sparse.csr_array:
    """The matrix with those (rows, columns, entries). Entries of 0 are left out, whatever their place."""
    rows, columns, entries = (np.concatenate(parts) for parts in zip(*moves, strict=True))
    kept = entries != 0
    return scipy.sparse.csr_array((entries[kept], (rows[kept], columns[kept])), (size, size))


def advection_diffusion(velocity: float, side: int = 60) -> Problem:
    """A blob drifts along the diagonal of the unit square, by central differences, and is absorbed at its edges."""
    cells = side + 1
    drift = velocity * cells / 2 * (scipy.sparse.eye_array(side, k=-1) - scipy.sparse.eye_array(side, k=1))
    line, (x, y) = cells**2 * tridiagonal(side, 1.0, -2.0) + drift, (np.indices((side, side)) + 1) / cells
    blob = np.exp(-80 * ((x - 0.3) ** 2 + (y - 0.35) ** 2)).ravel()
    A = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    return Problem(f"advection–diffusion, velocity {velocity}", A, min(0.05, 0.4 / velocity), blob)


def master_equation(most: int = 60) -> Problem:
    """A gene is transcribed at the rate 20. Each messenger makes proteins, and both decay, all at the rate 1."""
    states = np.arange(most**2)
    messengers, proteins = divmod(states, most)
    rates = {
        most: 20.0 * (messengers < most - 1),
        -most: messengers,
        1: messengers * (proteins < most - 1),
        -1: proteins,
    }
    arrivals = [(states + jump, states, 1.0 * rate) for jump, rate in rates.items()]
    A = _from_moves(most**2, *arrivals, (states, states, -sum(rates.values())))
    return Problem("a master equation", A, 5.0, 1.0 * (states == 0))


def lindbladian(levels: int = 40) -> Problem:
    """ρ′ = −i[H, ρ] + 0.2·(aρa† − {a†a, ρ}/2) for a Kerr oscillator, H = 0.1·a†²a² + 2(a + a†), from its vacuum."""
    states = np.arange(levels**2)
    left, right = divmod(states, levels)
    up_left, up_right = (np.sqrt(x + 1) * (x < levels - 1) for x in (left, right))
    own = -0.1j * (left * (left - 1) - right * (right - 1)) - 0.1 * (left + right)
    feeds = {0: own, levels: -2j * up_left, -levels: -2j * np.sqrt(left), 1: 2j * up_right, -1: 2j * np.sqrt(right)}
    feeds[levels + 1] = 0.2 * up_left * up_right
    A = _from_moves(levels**2, *((states, states + offset, entries) for offset, entries in feeds.items()))
    return Problem("a Lindbladian", A, 5.0, (states == 0).astype(complex))


def absorbed_wave(n: int = 2000) -> Problem:
    """A pulse on a string runs into a damping layer of 200 cells, in first-order form."""
    cells = np.arange(n)
    damping = scipy.sparse.diags_array(0.3 * np.clip((cells - (n - 200)) / 199, 0, None) ** 2)
    A = scipy.sparse.block_array(
        [[None, scipy.sparse.eye_array(n)], [tridiagonal(n, 1.0, -2.0), -damping]], format="csr"
    )
    return Problem("an absorbed wave", A, 300.0, np.r_[np.exp(-((cells - (n - 400)) ** 2) / 100), np.zeros(n)])


def ising_chain(spins: int = 15) -> Problem:
    """In a transverse field of 0.9 and a longitudinal one of 0.5, from all spins up."""
    coupling, transverse, longitudinal = ising_terms(spins)
    H = coupling + 0.9 * transverse + 0.5 * longitudinal
    return Problem(f"an Ising chain of {spins} spins", H, -5j, (np.arange(2**spins) == 0).astype(complex))


def not_hermitian() -> list[Problem]:
    return [*map(advection_diffusion, (10, 60, 200)), master_equation(), lindbladian(), absorbed_wave()]
