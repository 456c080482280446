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
from jfunmv._core.fusion import computed_once

PASSES_IN_BLOCK = 4


class Pass(NamedTuple):
    """The nodes y = cos φ with φ = 2π(q + offset)/size, for `size` whole numbers q, and their share in each cₖ.

    With k = m·size + j, e^(−ikφ) is the FFT's own factor, times one that depends on j and one that depends on m.
    """

    half_sines: Float[Array, " size"]  # sin(φ/2)
    sin: Float[Array, " size+rows"]  # of those two factors' angles
    cos: Float[Array, " size+rows"]
    weight: Float[Array, ""]  # 2 over the number of nodes

    @classmethod
    def of(cls, p: Array, passes: Array, m: Int[Array, " rows"], size: int, real: np.dtype) -> "Pass":
        # The offset is (2p + 1)/(4·passes). In these units the angles for m are integers, so whole turns drop out.
        odd, turn = 2 * p + 1, 4 * passes
        unit, j = 2 * math.pi / turn.astype(real), np.arange(size, dtype=real)
        half_phis = np.fft.fftfreq(size).astype(real) * math.pi + unit * (odd.astype(real) * (0.5 / size))
        angles = unit * jnp.concatenate([odd.astype(real) * (j / size), lax.rem(odd * m, turn).astype(real)])
        sines = computed_once(jnp.sin, jnp.concatenate([half_phis, angles, math.pi / 2 - angles]))
        half_sines, sin, cos = jnp.split(sines, [size, 2 * size + len(m)])
        return cls(half_sines, sin, cos, unit * (4 / (math.pi * size)))

    def share(self, weighted: Inexact[Array, "... size"]) -> Inexact[Array, "... rows size"]:
        """From the samples times `weight`."""
        if is_complex(weighted.dtype):
            return lax.complex(self.share(weighted.real), self.share(weighted.imag))
        size, sin, cos = len(self.half_sines), self.sin, self.cos
        spectrum = jnp.fft.fft(weighted)[..., None, :]
        real, imaginary = spectrum.real, spectrum.imag
        real, imaginary = real * cos[:size] + imaginary * sin[:size], imaginary * cos[:size] - real * sin[:size]
        return real * cos[size:, None] + imaginary * sin[size:, None]
