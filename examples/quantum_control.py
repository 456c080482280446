"""Shape two pulses that drive a chain of qubits from |0…0⟩ to the entangled (|0…0⟩ + |1…1⟩)/√2."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfunmv
from _common import minimise, panels, plot_history, save

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def main(qubits: int = 4, slices: int = 60, iterations: int = 250, figure: str = "quantum_control.png") -> float:
    """Return the fidelity."""

    def on(site: int, pauli: np.ndarray) -> np.ndarray:
        return functools.reduce(np.kron, [pauli if i == site else np.eye(2) for i in range(qubits)])

    coupling = sum(on(i, Z) @ on(i + 1, Z) for i in range(qubits - 1))
    drives = np.array([sum(on(i, pauli) for i in range(qubits)) for pauli in (X, Y)])
    start, target = np.eye(2**qubits, dtype=complex)[0], np.eye(2**qubits)[[0, -1]].sum(axis=0) / np.sqrt(2)
    duration = 1.5 * qubits

    def fidelities(pulses: jax.Array) -> jax.Array:
        def evolve(psi: jax.Array, amplitudes: jax.Array) -> tuple[jax.Array, jax.Array]:
            H = jfunmv.as_operator(coupling + jnp.tensordot(amplitudes, drives, 1), hermitian=True)
            psi = jfunmv.exp(-1j * duration / slices, H, psi)
            return psi, abs(target @ psi) ** 2

        return jax.lax.scan(evolve, start, pulses)[1]

    pulses = 0.5 * jax.random.normal(jax.random.key(0), (slices, 2))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, iterations, 0.1), b2=0.99)
    pulses, history = minimise(lambda pulses: 1 - fidelities(pulses)[-1], pulses, optimiser, iterations)
    along_the_way = fidelities(pulses)
    print(f"fidelity {along_the_way[-1]:.6f}")

    drawing, axes = panels(3)
    edges = np.linspace(0, duration, slices + 1)
    for pulse, label in zip(pulses.T, ("X drive", "Y drive"), strict=True):
        axes[0].stairs(pulse, edges, label=label)
    axes[0].set(xlabel="time × coupling", ylabel="amplitude / coupling", title="Pulses")
    axes[0].legend()
    axes[1].plot(edges[1:], along_the_way)
    axes[1].set(xlabel="time × coupling", ylabel="fidelity", title="Overlap with the target")
    plot_history(axes[2], history, "1 − fidelity")
    save(drawing, figure)
    return float(along_the_way[-1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
