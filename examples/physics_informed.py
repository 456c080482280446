"""Solve a sine–Gordon string, y″ + Ay + sin y = 0, in two ways.

A physics-informed model, y(t) = wave(t) + t²·network(t), leaves the fast linear motion to jfunmv;
its residual differentiates that twice in t. The check is diffrax on the same equation in the frame
that rotates with the linear motion, so that jfunmv runs inside the vector field.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfunmv
from _common import minimise, panels, plot_history, save


def minus_second_difference(u: jax.Array) -> jax.Array:
    return -jnp.diff(u, 2, prepend=0, append=0) * ((len(u) + 1) / np.pi) ** 2


def in_rotating_frame(A: jfunmv.Operator, y0: jax.Array, times: jax.Array) -> jax.Array:
    plan = jfunmv.make_plan(A, "cos_sinc_sqrt")

    def field(t: jax.Array, start: tuple[jax.Array, jax.Array], _: None) -> tuple[jax.Array, jax.Array]:
        y, _ = jfunmv.wave(t, A, *start, plan=plan)
        return jfunmv.wave(-t, A, jnp.zeros_like(y), -jnp.sin(y), plan=plan)

    starts = diffrax.diffeqsolve(
        diffrax.ODETerm(field), diffrax.Tsit5(), times[0], times[-1], 0.1, (y0, jnp.zeros_like(y0)),
        saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
    ).ys  # fmt: skip
    return jax.vmap(lambda t, y, v: jfunmv.wave(t, A, y, v, plan=plan)[0])(times, *starts)


def main(points: int = 47, iterations: int = 1500, figure: str = "physics_informed.png") -> tuple[float, float]:
    """Return the relative errors of the linear solution and of the trained model, against diffrax."""
    x, times = jnp.linspace(0, np.pi, points + 2)[1:-1], jnp.linspace(0, 2, 41)
    y0 = 2 * jnp.sin(x) * jnp.exp(-((x - 1.2) ** 2))
    A = jfunmv.as_operator(minus_second_difference, hermitian=True, like=y0)
    modes = jnp.sin(jnp.arange(1, 9)[:, None] * x) / jnp.arange(1, 9)[:, None] ** 2

    def solution(network: eqx.nn.MLP, t: jax.Array) -> jax.Array:
        return jfunmv.wave(t, A, y0, 0)[0] + t**2 * network(2 * t - 2) @ modes

    def loss(network: eqx.nn.MLP) -> jax.Array:
        def residual(t: jax.Array) -> jax.Array:
            y = solution(network, t)
            return jax.jacfwd(jax.jacfwd(solution, 1), 1)(network, t) + A @ y + jnp.sin(y)

        return jnp.mean(jax.vmap(residual)(times) ** 2)  # the times share one sweep

    network = eqx.nn.MLP("scalar", len(modes), 32, 2, jnp.tanh, key=jax.random.key(0))
    network, history = minimise(loss, network, optax.adam(optax.cosine_decay_schedule(0.01, iterations)), iterations)

    reference = in_rotating_frame(A, y0, times)
    linear, learnt = jfunmv.wave(times, A, y0, 0)[0], jax.vmap(lambda t: solution(network, t))(times)
    errors = [float(jnp.linalg.norm(y - reference) / jnp.linalg.norm(reference)) for y in (linear, learnt)]
    print(f"relative error against diffrax: {errors[0]:.1e} for the linear part alone, {errors[1]:.1e} for the model")

    drawing, axes = panels(3)
    drawing.colorbar(axes[0].pcolormesh(x, times, learnt, cmap="RdBu_r", vmin=-2, vmax=2), label="displacement y")
    axes[0].set(xlabel="x", ylabel="time", title="The model")
    for y, style, label in ((reference, "k-", "diffrax"), (linear, "C1:", "linear part"), (learnt, "C0o", "model")):
        axes[1].plot(x, y[25], style, markersize=4, markevery=3, label=label)
    axes[1].set(xlabel="x", ylabel="displacement y", title=f"At time {times[25]:.2f}")
    axes[1].legend()
    plot_history(axes[2], history, "mean squared residual")
    save(drawing, figure)
    return errors[0], errors[1]


if __name__ == "__main__":
    main()
