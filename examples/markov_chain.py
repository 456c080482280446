"""Fit a continuous-time Markov chain to patients who are seen at irregular gaps.

A patient in stage i is found in stage j after a gap t with probability exp(tQ)[j, i]. The vmap over
gaps and starting stages is one call, however many visits there are.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

import jfunmv
from _common import minimise, panels, plot_history, save

STAGES = ("well", "mild", "moderate", "severe", "dead")
# From a stage to another, per year. No one leaves the last.
RATES = {(0, 1): 0.5, (1, 0): 0.9, (1, 2): 0.6, (2, 1): 0.5, (2, 3): 0.7, (3, 2): 0.3, (3, 4): 0.6}


def generator(rates: jax.Array) -> jax.Array:
    sources, targets = np.transpose(list(RATES))
    flows = jnp.zeros((len(STAGES),) * 2).at[targets, sources].set(rates)
    return flows - jnp.diag(flows.sum(axis=0))


def simulate(patients: int, visits: int = 8) -> np.ndarray:
    """Return rows of gap, stage before and stage after."""
    rng, Q = np.random.default_rng(0), np.asarray(generator(jnp.array(list(RATES.values()))), float)
    stages, rows = rng.integers(len(STAGES) - 1, size=patients), []
    for gaps in rng.lognormal(-1, 0.8, (visits, patients)):
        chances = scipy.linalg.expm(gaps[:, None, None] * Q)[np.arange(patients), :, stages]
        later = (rng.random((patients, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        rows.append(np.stack([gaps, stages, later], axis=1)[stages < len(STAGES) - 1])
        stages = later
    return np.concatenate(rows)


def main(patients: int = 2000, iterations: int = 300, figure: str = "markov_chain.png") -> float:
    """Return the largest relative error of a rate."""
    visits, truth = simulate(patients), np.array(list(RATES.values()))
    gaps, (before, after) = visits[:, 0], np.eye(len(STAGES))[visits[:, 1:].astype(int).T]

    def surprise(log_rates: jax.Array) -> jax.Array:
        chances = jax.vmap(jfunmv.exp, (0, None, 0))(gaps, generator(jnp.exp(log_rates)), before)
        return -jnp.mean(jnp.log(jnp.sum(chances * after, axis=1)))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, iterations, 0.1))
    log_rates, history = minimise(surprise, jnp.full(len(RATES), np.log(0.1), float), optimiser, iterations)
    rates = np.exp(log_rates)
    doubts = rates * np.sqrt(np.diag(np.linalg.inv(len(gaps) * jax.jit(jax.hessian(surprise))(log_rates))))
    error = float(abs(rates / truth - 1).max())
    print(f"from {len(gaps):,} visits, every rate is within {error:.0%} of the truth")

    drawing, axes = panels(3)
    names = [f"{STAGES[source]} → {STAGES[target]}" for source, target in RATES]
    axes[0].errorbar(rates, names, xerr=2 * doubts, fmt="o", label="fitted, ± 2σ")
    axes[0].plot(truth, names, "kx", label="true")
    axes[0].set(xlabel="per year", title="Rates")
    axes[0].legend(fontsize=8)
    years = np.linspace(0, 20, 101)
    dead = jfunmv.exp(years, generator(rates), np.eye(len(STAGES))[:, :-1], observe=-1)
    axes[1].plot(years, 1 - dead, label=STAGES[:-1])
    axes[1].set(xlabel="years", ylabel="share alive", title="Survival, by first stage")
    axes[1].legend(fontsize=8)
    plot_history(axes[2], history, "− log likelihood per visit")
    save(drawing, figure)
    return error


if __name__ == "__main__":
    main()
