"""Every public function on one small problem, beside its exact result, for the tests that sweep them all.

Each call takes a dict of inputs, which `inputs` makes. The operator is K/mass, whose eigenvalues give the results.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jfunmv
from reference import OPTIONS, expm, scalar

ORDER = 4


def inputs(**changes):
    """Whole numbers, so that any dtype holds them."""
    K = 3 * np.eye(ORDER, dtype=int) - np.eye(ORDER, k=1, dtype=int) - np.eye(ORDER, k=-1, dtype=int)
    given = {"K": K, "mass": [4, 8, 12, 4], "t": 2, "b": [1, 3, 0, 2], "f": [2, 1, 1, 4], "signal": [3, 1], "gamma": 1}
    return {name: np.array(value) for name, value in given.items()} | changes


def operator(x):
    return jfunmv.as_operator(x["K"], mass=x["mass"], hermitian=True)


def _matrix(x):
    return x["K"] / x["mass"][:, None]


def _function(f, x):
    w, V = np.linalg.eig(_matrix(x))
    return (V @ (f(w) * np.linalg.solve(V, x["b"]))[..., None]).real[..., 0].astype(float)


def _solution(x, order, signal=(1, 1), gamma=0, push=1):
    """Of the equation of that order, from b at rest, under f times a signal that runs straight from 0 to t."""
    A, n, size = _matrix(x), order * ORDER, abs(x["f"]).max() * max(signal)
    G = np.zeros((n + 2, n + 2))
    G[:n, :n] = -A if order == 1 else np.block([[0 * A, np.eye(ORDER)], [-A, -gamma * np.eye(ORDER)]])
    G[n - ORDER : n, n], G[n, n + 1] = push * x["f"] * signal[0] / size, (signal[1] / signal[0] - 1) / x["t"]
    return (expm(x["t"] * G) @ np.r_[x["b"], np.zeros(n - ORDER), size, size])[:n]


def _named(option):
    def call(op, x, **keywords):
        return getattr(jfunmv, option)(x["t"], op, x["b"], **keywords)

    return call, lambda x: _function(lambda w: scalar(option, x["t"], w), x)


def _load(x):
    return jfunmv.Load(x["f"], x["signal"], x["t"])


def _normalized(op, x, **keywords):
    Y, log_norm = jfunmv.normalized_exp(x["t"], op, x["b"], **keywords)
    return Y * jnp.exp(log_norm)


def _planned(op, x, **keywords):
    return jfunmv.exp(x["t"], op, x["b"], plan=jfunmv.make_plan(op, "exp", **keywords))


def _last(states):
    return jnp.unstack(states)[-1]  # An index would have to pass the transfer guard.


def _evolve(op, x, **keywords):
    return _last(jfunmv.evolve(op, lambda t, y: x["f"], x["b"], x["t"], 1, scheme="etd1", **keywords))


def _integrate(op, x, **keywords):
    keywords |= {"filter": "deuflhard", "damping": x["gamma"]}
    return [_last(part) for part in jfunmv.integrate(op, lambda t, y: 0, x["b"], 0, x["t"], 1, **keywords)]


def _spectral(op, x, **keywords):
    """The mean decays at the rate γ, and the rest stays."""
    A = x["gamma"] * jfunmv.diagonal([1, 0, 0], to_modes=jnp.fft.rfft, from_modes=jnp.fft.irfft)
    return jfunmv.heat(x["t"], A, x["b"], **keywords)


def _algebra(op, x):
    return (x["t"] * op / x["t"]).shift(x["gamma"]) @ x["b"]


_exp = _named("exp")[1]

# Each is the call, which takes the operator and the inputs, and the exact result as a function of the inputs.
CALLS = {option: _named(option) for option in OPTIONS} | {
    "funmv": (lambda op, x, **k: jfunmv.funmv(x["t"], op, x["b"], "exp", **k).value, _exp),
    "make_plan": (_planned, _exp),
    "normalized_exp": (_normalized, _exp),
    "phi": (
        lambda op, x, **k: jfunmv.phi(x["t"], -op, [x["b"], x["f"]], **k),
        lambda x: _solution(x, 1),
    ),
    "funm_multiply": (
        lambda op, x, **k: jfunmv.funm_multiply(jnp.cos, x["t"] * op, x["b"], **k),
        lambda x: _function(lambda w: np.cos(x["t"] * w), x),
    ),
    "heat": (lambda op, x, **k: jfunmv.heat(x["t"], op, x["b"], x["f"], **k), lambda x: _solution(x, 1)),
    "wave": (lambda op, x, **k: jfunmv.wave(x["t"], op, x["b"], 0, force=x["f"], **k), lambda x: _solution(x, 2)),
    "Load": (
        lambda op, x, **k: jfunmv.heat(x["t"], op, x["b"], _load(x), **k),
        lambda x: _solution(x, 1, x["signal"]),
    ),
    "Rayleigh": (
        lambda op, x, **k: jfunmv.wave(
            x["t"], op, x["b"], 0, force=_load(x), damping=jfunmv.Rayleigh(x["gamma"], 0), **k
        ),
        lambda x: _solution(x, 2, x["signal"], x["gamma"]),
    ),
    "evolve": (_evolve, lambda x: _solution(x, 1)),
    "integrate": (_integrate, lambda x: _solution(x, 2, gamma=x["gamma"], push=0)),
    "diagonal": (_spectral, lambda x: x["b"] + np.expm1(-x["t"] * x["gamma"]) * x["b"].mean()),
    "kronsum": (
        lambda op, x, **k: jfunmv.exp(x["t"], jfunmv.kronsum(op), x["b"], **k),
        _exp,
    ),
    "as_operator": (_algebra, lambda x: _matrix(x) @ x["b"] + x["gamma"] * x["b"]),
    "Operator": (
        lambda op, x: (op.todense(), op.solve_mass(x["f"])),
        lambda x: np.r_[_matrix(x).ravel(), x["f"] / x["mass"]],
    ),
}
# These are what calls return or raise.
NOT_CALLED = {"FunmvError", "Method", "Plan", "Result", "Stats", "Status"}


def computed(name, x, op=None, **keywords):
    """All of the call's outputs, as one flat array."""
    outputs = CALLS[name][0](operator(x) if op is None else op, x, **keywords)
    return jnp.concatenate([part.ravel() for part in jax.tree.leaves(outputs)])


def exact(name, x):
    return CALLS[name][1]({key: np.asarray(value, float) for key, value in x.items()}).ravel()
