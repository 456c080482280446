"""A cosine transform whose size is a run-time value, while shapes are static.

It is put together from passes of one short FFT, each on nodes that interleave with the others'.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jfunmv._core.arrays import is_complex
from jfunmv._core.fusion import not_repeated

PASSES_IN_BLOCK = 4


class Factor(NamedTuple):
    """A complex number in its two parts. XLA does not vectorise complex arithmetic."""

    cos: Float[Array, " length"]
    sin: Float[Array, " length"]

    def times(self, real: Array, imaginary: Array) -> tuple[Array, Array]:
        """Return its product with another."""
        return real * self.cos - imaginary * self.sin, real * self.sin + imaginary * self.cos


class Pass(NamedTuple):
    """The nodes y = cos φ with φ = 2π(q + offset)/size, for `size` whole numbers q, and their share in each cₖ.

    With k = m·size + j, e^(−ikφ) is the FFT's own factor, times one that depends on j and one that depends on m.
    """

    half_sines: Float[Array, " size"]  # sin(φ/2)
    by_j: Factor
    by_m: Factor
    weight: Float[Array, ""]  # 2 over the number of nodes

    @classmethod
    def of(cls, p: Array, passes: Array, m: Int[Array, " rows"], size: int, real: np.dtype) -> "Pass":
        # The offset is (2p + 1)/(4·passes). In these units the angles for m are integers, so whole turns drop out.
        odd, turn = 2 * p + 1, 4 * passes
        unit, j = 2 * math.pi / turn.astype(real), np.arange(size, dtype=real)
        half_phis = np.fft.fftfreq(size).astype(real) * math.pi + unit * (odd.astype(real) * (0.5 / size))
        # In two parts, their product cannot overflow.
        turns = lax.rem(lax.rem(odd * (m >> 8), turn) * 256 + odd * (m & 255), turn).astype(real)
        angles = jnp.concatenate([half_phis, -unit * odd.astype(real) * (j / size), -unit * turns])
        # XLA would work out a sine again for each entry that it multiplies, but not an exponential.
        phases = jnp.exp(lax.complex(jnp.zeros_like(angles), angles))
        cosines, sines = (jnp.split(not_repeated(part), [size, 2 * size]) for part in (phases.real, phases.imag))
        of_nodes, by_j, by_m = map(Factor, cosines, sines)
        return cls(of_nodes.sin, by_j, by_m, unit * (4 / (math.pi * size)))

    def share(self, samples: Inexact[Array, "... size"]) -> Inexact[Array, "... rows size"]:
        if is_complex(samples.dtype):
            return lax.complex(self.share(samples.real), self.share(samples.imag))
        spectrum = jnp.fft.fft(samples * self.weight)[..., None, :]
        real, imaginary = self.by_j.times(spectrum.real, spectrum.imag)
        return real * self.by_m.cos[:, None] - imaginary * self.by_m.sin[:, None]
