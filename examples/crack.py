"""Find a crack in a steel cantilever, from what three sensors record of one blow.

The crack is one element that has lost most of its stiffness. The mesh is far too stiff for products with K, so `wave`
takes a few dozen solves instead, and so does its gradient in the stiffness of every element.
"""

import jax
import numpy as np
import scipy.optimize
from tqdm import trange

import jfunmv
from _common import panels, save
from _strip import BLOW, DAMPING, DEPTH, DT, strip

CRACK, LEFT, NOISE = 0.38, 0.2, 1e-4  # its place on the upper face; its stiffness; a share of the records' size
FEATURES = 8


def main(along: int = 100, across: int = 6, rounds: int = 3, figure: str = "crack.png") -> tuple[float, float]:
    """Return how far the softest place lies from the crack, and the share of the stiffness that it has lost."""
    K, M, load, sensors, shares, centres = strip(along, across)
    sound, shares, times = jfunmv.as_operator(K, hermitian=True, mass=M), shares.tocoo(), DT * np.arange(len(BLOW))
    blow, damping = jfunmv.Load(sound.solve_mass(load), BLOW, DT), jfunmv.Rayleigh(*DAMPING)

    def records(stiffness: jax.Array, sound: jfunmv.Operator) -> jax.Array:
        A = sound.with_values(jax.ops.segment_sum(shares.data * stiffness[shares.col], shares.row, K.nnz))
        return jfunmv.wave(times, A, 0, 0, force=blow, damping=damping, observe=sensors, method="rational")[1]

    rng, is_upper = np.random.default_rng(0), centres[:, 1] > DEPTH * (1 - 1 / across)
    cracked = np.argmin(np.hypot(*(centres - [CRACK, DEPTH]).T))
    truth, listen = np.where(np.arange(len(centres)) == cracked, LEFT, 1.0), jax.jit(records)
    heard, before = (np.asarray(listen(stiffness, sound)) for stiffness in (truth, np.ones_like(truth)))
    heard = heard + NOISE * heard.std() * rng.normal(size=heard.shape)

    # Few modes ring, so damage changes the records in only a few ways. Each of those takes one gradient.
    trials = [listen(1 - 0.3 * (rng.uniform(size=len(truth)) < 0.01), sound) - before for _ in range(2 * FEATURES)]
    features = np.linalg.svd(np.reshape(trials, (len(trials), -1)), full_matrices=False)[2][:FEATURES]
    slope = jax.jit(jax.grad(lambda stiffness, feature, sound: feature @ records(stiffness, sound).ravel()))

    def with_crack(element: int, left: float) -> np.ndarray:
        return np.where(np.arange(len(centres)) == element, left, 1.0)

    def misfit(left: float, element: int) -> float:
        return float(np.linalg.norm(listen(with_crack(element, left), sound) - heard))

    # In each round the slopes name the likeliest elements, and the best of those is kept, with its stiffness.
    found, element = np.ones_like(truth), 0
    for _ in trange(rounds, desc="searching"):
        slopes, modelled = np.array([slope(found, feature, sound) for feature in features]), listen(found, sound)
        slopes /= np.linalg.norm(slopes, axis=0)
        # What the model's own crack does to the records is taken as linear, so that its place may move.
        explained = features @ np.ravel(modelled - before) @ slopes[:, element]
        damage = features @ np.ravel(heard - modelled) + explained * slopes[:, element]
        likeliest = np.argsort((damage @ slopes) * is_upper)[:3]
        fits = {k: scipy.optimize.minimize_scalar(misfit, bounds=(0.01, 1), args=(k,)) for k in likeliest}
        element = min(fits, key=lambda k: fits[k].fun)
        found = with_crack(element, fits[element].x)
    softest = np.argmin(found)
    print(
        f"{K.shape[0]} unknowns. The softest element lies at {centres[softest, 0]:.3f} m, with {found[softest]:.0%} of"
    )
    print(f"its stiffness. The crack lies at {centres[cracked, 0]:.3f} m, with {LEFT:.0%}.")
    draw(
        times,
        heard - before,
        heard - listen(found, sound),
        centres[is_upper, 0],
        truth[is_upper],
        found[is_upper],
        figure,
    )
    return float(abs(centres[softest, 0] - centres[cracked, 0])), float(1 - found[softest])


def draw(
    times: np.ndarray,
    before: np.ndarray,
    after: jax.Array,
    places: np.ndarray,
    truth: np.ndarray,
    found: np.ndarray,
    path: str,
) -> None:
    figure, (traces, face) = panels(2)
    traces.plot(times, 1e3 * before[:, -1], "C1", linewidth=0.8, label="the sound model")
    traces.plot(times, 1e3 * after[:, -1], "C0", linewidth=0.8, label="the fitted model")
    traces.set(xlabel="time, in s", ylabel="velocity, in mm/s", title="What the last sensor records beyond a model")
    traces.legend(loc="lower right", ncols=2, fontsize=8)
    traces.margins(y=0.2)
    face.step(places, truth, "k", where="mid", linewidth=0.8, label="true")
    face.plot(places, found, "C0.", label="found")
    face.set(
        xlabel="distance from the clamp, in m", ylabel="relative stiffness", title="The elements of the upper face"
    )
    face.legend()
    save(figure, path)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
