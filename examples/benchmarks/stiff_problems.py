"""Stiff problems whose modes cost little, and references for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

YEAR = 31_557_600


class Tower(NamedTuple):
    """My″ + (αM + βK)y′ + Ky = f·signal(t), from rest."""

    K: np.ndarray
    M: np.ndarray
    alpha: float
    beta: float
    f: np.ndarray
    signal: np.ndarray
    dt: float
    top: int


def tower(elements: int = 20, samples: int = 1560) -> Tower:
    """A concrete chimney, 30 m high, of cubic beam elements. The ground shakes under it."""
    h = 30 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * units * 2e11 / h**3
    mass = (
        np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * units * 5e3 * h / 420
    )
    places = [np.eye(4, 2 * elements, 2 * i - 2) for i in range(elements)]  # the base is clamped
    K, M = (sum(place.T @ element @ place for place in places) for element in (stiffness, mass))
    times = 0.02 * np.arange(samples)
    signal = np.random.default_rng(0).normal(size=samples) * times * np.exp(-times / 4)
    return Tower(K, M, 0.5, 1e-3, -M @ np.tile([1.0, 0], elements), signal, 0.02, 2 * elements - 2)


def uranium_rates() -> np.ndarray:
    """Those of the main line from uranium-238 to lead-206, in 1/s."""
    minute, day = 60, 86_400
    half_lives = [4.468e9 * YEAR, 24.1 * day, 1.17 * minute, 2.455e5 * YEAR, 7.54e4 * YEAR, 1600 * YEAR, 3.82 * day]
    half_lives += [3.1 * minute, 26.8 * minute, 19.9 * minute, 164e-6, 22.2 * YEAR, 5.01 * day, 138.4 * day]
    return np.log(2) / np.array(half_lives)


def chain(rates: jax.Array) -> jax.Array:
    """Return the generator of a chain whose last member is stable."""
    return jnp.diag(rates, -1) - jnp.diag(jnp.append(rates, 0))


def bateman(rates: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the amounts that one atom of the first member leaves, and their derivatives in each rate's logarithm."""

    def amounts(rates: list[Any]) -> list[Any]:
        k = [*rates, mpmath.mpf(0)]
        decays = [mpmath.exp(-rate * t) for rate in k]
        return [
            mpmath.fprod(k[:n])
            * mpmath.fsum(decays[i] / mpmath.fprod(k[j] - k[i] for j in range(n + 1) if j != i) for i in range(n + 1))
            for n in range(len(k))
        ]

    with mpmath.workdps(400):
        exact, step = [mpmath.mpf(rate) for rate in rates], mpmath.mpf(10) ** -60
        here = amounts(exact)
        moved = [amounts([rate * (1 + step * (i == j)) for j, rate in enumerate(exact)]) for i in range(len(exact))]
        return np.array(here, float), np.array(
            [[(row[n] - x) / step for row in moved] for n, x in enumerate(here)], float
        )


def kuramoto_sivashinsky(
    n: int = 1024, length: float = 100.0
) -> tuple[np.ndarray, Callable[..., jax.Array], np.ndarray]:
    """Return a, g and û(0) in û′ + a·û = g(t, û), for the real FFT û of a periodic field."""
    k, x = 2 * np.pi * np.fft.rfftfreq(n, length / n), 2 * np.pi * np.arange(n) / n
    is_kept = k <= 2 / 3 * k[-1]

    def g(t: Any, u: jax.Array) -> jax.Array:
        return -0.5j * k * is_kept * jnp.fft.rfft(jnp.fft.irfft(u * is_kept, n) ** 2)

    return k**4 - k**2, g, np.fft.rfft(np.cos(3 * x) * (1 + np.sin(x)))


def etdrk4_by_hand(a: jax.Array, g: Callable[..., jax.Array], u: jax.Array, h: float, steps: int) -> jax.Array:
    """Return the states after each step, with Kassam and Trefethen's means over a circle for the weights."""
    w = -h * a[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    whole, half, e = jnp.exp(-h * a), jnp.exp(-h * a / 2), jnp.exp(w)
    weights = (
        (jnp.exp(w / 2) - 1) * w * w,
        e * (4 - 3 * w + w * w) - 4 - w,
        e * (w - 2) + 2 + w,
        e * (4 - w) - 4 - 3 * w - w * w,
    )
    q, first, middle, last = (h * (x / w**3).mean(axis=1).real for x in weights)

    def step(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        of_u = g(None, u)
        of_a = g(None, stage := half * u + q * of_u)
        of_b = g(None, half * u + q * of_a)
        of_c = g(None, half * stage + q * (2 * of_b - of_u))
        return (u := whole * u + first * of_u + 2 * middle * (of_a + of_b) + last * of_c), u

    return jax.lax.scan(step, u, length=steps)[1]
