"""Shape the field that takes a chain of 13 spins to the ground state of H = −ΣZZ − ΣX, in a short time.

The spins start along x. As a dense matrix each slice's Hamiltonian would fill half a gigabyte.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jfunmv
from _common import minimise_by_lbfgs, panels, plot_history, save

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
DURATION = 2.5


def along_chain(spins: int, term: np.ndarray) -> jfunmv.Operator:
    """The sum of a term over all the places that it fits."""
    places, eye = range(spins + 2 - len(term).bit_length()), scipy.sparse.eye_array
    parts = (scipy.sparse.kron(eye(2**i), scipy.sparse.kron(term, eye(2 ** (spins - i) // len(term)))) for i in places)
    whole = scipy.sparse.csr_array(sum(parts))
    whole.eliminate_zeros()
    return jfunmv.as_operator(whole)


def main(spins: int = 13, slices: int = 12, iterations: int = 25, figure: str = "quantum_control.png") -> float:
    """Return the fidelity."""
    terms, start = (-along_chain(spins, np.kron(Z, Z)), -along_chain(spins, X)), jnp.full(2**spins, 2 ** (-spins / 2))
    target, _ = jfunmv.normalized_exp(-50.0, sum(terms), start)  # imaginary time leaves the ground state

    def fidelities(field: jax.Array, H0: jfunmv.Operator, H1: jfunmv.Operator) -> jax.Array:
        def through_slice(psi: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
            psi = jfunmv.exp(-1j * DURATION / slices, H0 + u * H1, psi, tol=1e-6)
            return psi, abs(target @ psi) ** 2

        return jax.lax.scan(through_slice, start + 0j, field)[1]

    ramp, infidelity = np.linspace(3, 1, slices), jax.jit(jax.value_and_grad(lambda *x: 1 - fidelities(*x)[-1]))
    field, history = minimise_by_lbfgs(lambda field: infidelity(field, *terms), ramp, iterations, [(-1, 4)] * slices)

    drawing, axes = panels(3)
    edges = np.linspace(0, DURATION, slices + 1)
    for pulse, colour, label in ((ramp, "C1", "a ramp"), (field, "C0", "shaped")):
        along_the_way = jax.jit(fidelities)(pulse, *terms)
        print(f"fidelity {along_the_way[-1]:.4f} for {label}")
        axes[0].stairs(pulse, edges, baseline=None, color=colour, label=label)
        axes[1].plot(edges, [(target @ start) ** 2, *along_the_way], colour)
    axes[0].set(xlabel="time × coupling", ylabel="field / coupling", title="The field")
    axes[0].legend()
    axes[1].set(xlabel="time × coupling", ylabel="fidelity", title="Overlap with the ground state")
    plot_history(axes[2], history, "1 − fidelity")
    save(drawing, figure)
    return float(along_the_way[-1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
