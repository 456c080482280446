"""Shape the pulse that flips a superconducting qubit, without leaking into its higher levels.

A transmon is an oscillator of 16 levels whose gaps shrink: iψ′ = (H₀ + δ·N + u(t)·H₁)ψ. The pulse u shifts the
levels a little, and the drive's detuning δ makes up for that. An explicit solver must resolve the highest level,
although the state never gets there. `Magnus4` resolves only the pulse.
"""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jfunmv
from _common import minimise_by_lbfgs, panels, plot_history, save
from jfunmv.diffrax import Magnus4, VaryingLinearTerm

DURATION, LEVELS = 20.0, np.arange(16.0)
_LOWERING = np.diag(np.sqrt(LEVELS[1:]), 1)
H0 = jfunmv.as_operator(np.diag(-0.9 * LEVELS * (LEVELS - 1)), hermitian=True)
N = jfunmv.as_operator(np.diag(LEVELS), hermitian=True)
H1 = jfunmv.as_operator(_LOWERING + _LOWERING.T, hermitian=True)


def pulse(t: jax.Array, weights: jax.Array) -> jax.Array:
    """The first weight is the detuning, and the others are those of sines."""
    return weights[1:] @ jnp.sin(jnp.pi * t / DURATION * jnp.arange(1, len(weights)))


def populations(weights: jax.Array, times: np.ndarray) -> jax.Array:
    """Of each level at each time, from the ground state."""
    solution = diffrax.diffeqsolve(
        VaryingLinearTerm(lambda t, weights: -1j * (H0 + weights[0] * N + pulse(t, weights) * H1)),
        Magnus4(),
        t0=0.0,
        t1=DURATION,
        dt0=None,
        y0=jnp.eye(len(LEVELS), dtype=complex)[0],
        args=weights,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
    )
    return solution.ys.real**2 + solution.ys.imag**2


def main(iterations: int = 40, figure: str = "transmon_pulse.png") -> float:
    """Return what is missing from level 1 at the end."""
    first, times = np.array([0.0, 0.12, 0.02, -0.03, 0.01]), np.linspace(0, DURATION, 200)
    missing = jax.jit(jax.value_and_grad(lambda weights: 1 - populations(weights, times[-1:])[0, 1]))
    shaped, history = minimise_by_lbfgs(missing, first, iterations)

    drawing, axes = panels(3)
    for weights, colour, label in ((first, "C1", "first guess"), (shaped, "C0", "shaped")):
        levels = populations(weights, times)
        print(f"{label}: {1 - levels[-1, 1]:.1e} is missing from level 1")
        axes[0].plot(times, jax.vmap(pulse, (0, None))(times, weights), colour, label=label)
        axes[1].semilogy(times, 1 - levels[:, 1], colour)
    axes[0].set(xlabel="time", ylabel="u(t)", title="The pulse")
    axes[0].legend()
    axes[1].set(xlabel="time", ylabel="1 − population of level 1", title="The flip")
    plot_history(axes[2], history, "1 − population at the end")
    save(drawing, figure)
    return float(1 - levels[-1, 1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Complex dtype support in Diffrax")
    main()
