"""Many times: one march to the largest, reading the others on the way; and that march in reverse.

Complex times that lie on different rays from 0 get a march each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jfunmv._core.arrays import Block, Times, add, contract_by_group
from jfunmv._core.scaling import NOTHING, Gradient, Scaled, column_exponents, ldexp, normalised
from jfunmv._kernels.base import blank_outputs
from jfunmv._kernels.checkpoints import reverse_loop
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.taylor import series
from jfunmv._kernels.taylor.norms import Norms
from jfunmv._kernels.taylor.rays import Ray, State, over_rays
from jfunmv._kernels.taylor.rounds import Position
from jfunmv._kernels.taylor.series import Progress
from jfunmv._operators.linear import Linear, Varied


class Run(NamedTuple):
    """What a Taylor loop reports beside its outputs."""

    products: Int[Array, ""]  # per column
    degree: Int[Array, ""]
    steps: Int[Array, ""]
    progress: Progress
    reached: Bool[Array, " times"]


class _March(NamedTuple):
    k: Int[Array, ""]
    position: Position
    outputs: Scaled


def apply(
    settings: Settings, t: Times, op: Linear, columns: Scaled, norms: Norms, t_order: int, order: int
) -> tuple[Scaled, Run]:
    function, B, zero, grouped = settings.function, columns.mantissa, jnp.int32(0), settings.by_group(t)

    def march(ray: Ray, carry: tuple[Scaled, Run]) -> tuple[Scaled, Run]:
        (outputs, run), terms = carry, ray.series(settings, norms, t_order, order)

        def advance(loop: _March) -> _March:
            k, (x, progress) = loop.k, loop.position
            # A derivative in t is read from later terms, however small they are.
            progress = progress._replace(first_check=jnp.maximum(progress.first_check, 1 + t_order // 2))
            after, progress, kept = ray.step(terms, op, x, progress, keep=True)
            seen = op.observe(kept).reshape(*kept.shape[:2], settings.groups, -1, op.observed_size)

            def write(indices: Array, weights: Array, outputs: Scaled) -> Scaled:
                weights = jnp.where(np.arange(len(kept))[:, None] <= 2 * progress.length, weights, 0)
                gain = ray.stepper.gain(ray.stepper.position(t[indices]) - k)
                exponent = gain[..., None] + settings.by_group(x.exponent)[:, None]
                read = Scaled(contract_by_group("gtrfjp,jpgcn->gtrfcn", weights, seen), exponent)
                return jax.tree.map(lambda whole, part: whole.at[indices].set(part, mode="drop"), outputs, read)

            outputs = ray.read(k, grouped, t_order, len(kept), write, loop.outputs)
            return _March(k + 1, Position(after, progress), outputs)

        first = Position(
            Scaled(ray.stepper.start(B), columns.exponent), run.progress._replace(alive=jnp.ones(len(B), bool))
        )
        last = lax.while_loop(
            lambda loop: (loop.k < ray.schedule.steps) & loop.position.goes_on(order > 0 or settings.floating),
            advance,
            _March(zero, first, outputs),
        )
        degree, steps = jnp.maximum(run.degree, ray.schedule.degree), run.steps + ray.schedule.steps
        return last.outputs, run._replace(degree=degree, steps=steps, progress=last.position.progress)

    # A march ends where it overflows, and leaves its later times as they are here.
    unread = jnp.full_like(blank_outputs(settings, t, op, B, t_order), jnp.inf)
    unrun = Run(zero, zero, zero, Progress.start(len(B)), jnp.zeros(len(t), bool))
    (outputs, run), reached = over_rays(
        settings, grouped, norms, march, (Scaled(unread, jnp.zeros((len(t), unread.shape[3]), jnp.int32)), unrun)
    )
    assert function.system is not None
    return outputs, run._replace(products=2 * function.system.products * run.progress.total_length, reached=reached)


def adjoint(
    settings: Settings, t: Times, varied: Varied, columns: Scaled, outputs_bar: Scaled, norms: Norms, order: int
) -> tuple[list[Array], Block]:
    """Return the cotangents of the operator's parameters and of B. `order` counts the former's."""
    cotangent = outputs_bar.mantissa
    op, B, t_order, sizes = varied.operator, columns.mantissa, cotangent.shape[1] - 1, column_exponents(cotangent)
    fresh, grouped = Progress.start(len(B)), settings.by_group(t)

    def march_back(ray: Ray, carry: tuple[Gradient, Block]) -> tuple[Gradient, Block]:
        stepper, terms = ray.stepper, ray.series(settings, norms, t_order, order)
        first, gains = (
            Scaled(stepper.start(B), columns.exponent),
            stepper.gain(stepper.position(grouped) - ray.step_of).reshape(-1, 1) + outputs_bar.exponent,
        )
        if not order:  # nothing here stops early
            terms = terms._replace(degree=terms.degree + norms.overrun, tol=None)

        def retreat(k: Array, x: Scaled | None, carry: tuple[Scaled, Gradient]) -> tuple[Scaled, Gradient]:
            (x_bar, carried), gradient = carry
            carried, is_read = carried + ray.gain(x_bar), (ray.step_of == k)[..., None]
            entering = settings.by_group(sizes + gains).max(axis=1, where=is_read, initial=NOTHING)
            exponent = jnp.maximum(carried, entering.ravel())
            kept: Any = None
            if x is not None:
                gradient, source = gradient.making_room(x, exponent)
                kept = ray.step(terms, op, x._replace(mantissa=source), fresh, keep=True)[2]

            def gather(indices: Array, weights: Array, bars: Array) -> Array:
                given = cotangent.at[indices].get(mode="fill", fill_value=0)
                given = ldexp(given, (gains[indices] - settings.by_group(exponent)[:, None])[:, :, None, None, :, None])
                return bars + contract_by_group("gtrfjp,gtrfcn->jpgcn", weights, given).reshape(bars.shape)

            bars = jnp.zeros((len(terms.scales), *x_bar.shape[:2], op.observed_size), x_bar.dtype)
            bars = ray.read(k, grouped, t_order, len(terms.scales), gather, bars)
            is_term = np.arange(len(bars))[:, None, None, None] <= 2 * terms.degree
            of_observer, bars = varied.unobserved(lambda: jnp.where(is_term, kept, 0), bars)
            sum_bar = stepper.unshifted("gpq,pgcn->qgcn", ldexp(x_bar, (carried - exponent)[:, None]))

            def pull_back(j: Array, y_bar: State) -> tuple[list[Array], State]:
                def product(parameters: list[Array], y: State) -> State:
                    return stepper.generator(varied.build(parameters).apply_rolled, y)

                return jax.vjp(product, varied.parameters, y_bar if kept is None else kept[j])[1](y_bar)

            x_bar, parts = series.reverse(
                terms, lambda j: bars[j] + sum_bar, pull_back, add(gradient.parts, of_observer)
            )
            return normalised(x_bar, exponent), gradient._replace(parts=parts)

        steps, last = ray.schedule.steps, (normalised(jnp.zeros_like(first.mantissa)), carry[0])
        if varied.parameters:
            x_bar, gradient = reverse_loop(
                lambda k, x: ray.step(terms, op, x, fresh, False)[0], retreat, steps, first, last
            )
        else:
            x_bar, gradient = lax.fori_loop(jnp.int32(0), steps, lambda i, c: retreat(steps - 1 - i, None, c), last)
        return gradient, carry[1] + ldexp(x_bar.mantissa[0], x_bar.exponent[:, None])

    (gradient, B_bar), _ = over_rays(
        settings, grouped, norms, march_back, (Gradient.zero(varied.parameters), jnp.zeros_like(B))
    )
    return gradient.unscaled(), B_bar
