"""Shape the field that takes a chain of 13 spins to the ground state of H = −ΣZZ − ΣX, in a short time.

The spins start along x. As a dense matrix each slice's Hamiltonian would fill half a gigabyte.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from tqdm import tqdm

import jfunmv
from _common import panels, plot_history, save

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

    def infidelity(field: jax.Array, H0: jfunmv.Operator, H1: jfunmv.Operator) -> tuple[jax.Array, jax.Array]:
        def through_slice(psi: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
            psi = jfunmv.exp(-1j * DURATION / slices, H0 + u * H1, psi, tol=1e-6)
            return psi, abs(target @ psi) ** 2

        fidelities = jax.lax.scan(through_slice, start + 0j, field)[1]
        return 1 - fidelities[-1], fidelities

    ramp, history = np.linspace(3, 1, slices), []
    evaluate = jax.jit(jax.value_and_grad(infidelity, has_aux=True))
    with tqdm(total=iterations, desc="shaping") as progress:

        def objective(field: np.ndarray) -> tuple[float, jax.Array]:
            (loss, _), gradient = evaluate(field, *terms)
            history.append(float(loss))
            progress.update()
            return history[-1], gradient

        limits = {"bounds": [(-1, 4)] * slices, "options": {"maxfun": iterations - 1}}
        field = scipy.optimize.minimize(objective, ramp, jac=True, method="L-BFGS-B", **limits).x

    drawing, axes = panels(3)
    edges = np.linspace(0, DURATION, slices + 1)
    for pulse, colour, label in ((ramp, "C1", "a ramp"), (field, "C0", "shaped")):
        fidelities = evaluate(pulse, *terms)[0][1]
        print(f"fidelity {fidelities[-1]:.4f} for {label}")
        axes[0].stairs(pulse, edges, baseline=None, color=colour, label=label)
        axes[1].plot(edges, [(target @ start) ** 2, *fidelities], colour)
    axes[0].set(xlabel="time × coupling", ylabel="field / coupling", title="The field")
    axes[0].legend()
    axes[1].set(xlabel="time × coupling", ylabel="fidelity", title="Overlap with the ground state")
    plot_history(axes[2], np.minimum.accumulate(history), "1 − fidelity")
    save(drawing, figure)
    return float(fidelities[-1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
