"""An open chain of spins. Bit i of a state's index is 1 where spin i points down."""

import numpy as np
import scipy.sparse


def ising_terms(spins: int) -> tuple[scipy.sparse.csr_array, ...]:
    """ΣZᵢZᵢ₊₁, ΣXᵢ and ΣZᵢ."""
    states, bits = np.arange(2**spins), 1 << np.arange(spins)[:, None]
    z, flipped = np.where(states & bits, -1.0, 1.0), (states ^ bits).ravel()
    flips = scipy.sparse.csr_array((np.ones(len(flipped)), (np.tile(states, spins), flipped)))
    coupling, field = (scipy.sparse.diags_array(x.sum(axis=0), format="csr") for x in (z[1:] * z[:-1], z))
    return coupling, flips, field
