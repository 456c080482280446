"""A cosine transform whose size is a run-time value, while shapes are static.

It is put together from passes of one short FFT, each on nodes that interleave with the others'.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jfunmv._core.arrays import is_complex
from jfunmv._core.fusion import not_repeated

PASSES_IN_BLOCK = 4


class Pass(NamedTuple):
    """The nodes y = cos φ with φ = 2π(q + offset)/size, for `size` whole numbers q, and their share in each cₖ.

    With k = m·size + j, e^(−ikφ) is the FFT's own factor, times one that depends on j and one that depends on m.
    """

    half_sines: Float[Array, " size"]  # sin(φ/2)
    by_j: Complex[Array, " size"]
    by_m: Complex[Array, " rows"]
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
        of_nodes, by_j, by_m = jnp.split(jnp.exp(lax.complex(jnp.zeros_like(angles), angles)), [size, 2 * size])
        return cls(of_nodes.imag, by_j, by_m, unit * (4 / (math.pi * size)))

    def share(self, samples: Inexact[Array, "... size"]) -> Inexact[Array, "... rows size"]:
        if is_complex(samples.dtype):
            return lax.complex(self.share(samples.real), self.share(samples.imag))
        # XLA vectorises neither complex arithmetic nor a loop through a reshape.
        spectrum = jnp.fft.fft(samples * self.weight)[..., None, :]
        (a, b), (c, d), (cos, sin) = ((z.real, z.imag) for z in (spectrum, self.by_j, self.by_m[:, None]))
        real, imaginary = (not_repeated(x) for x in (a * c - b * d, a * d + b * c))
        return real * not_repeated(cos) - imaginary * not_repeated(sin)
