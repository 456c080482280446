"""The exact solution of y″ + (α + βA)y′ + Ay = force."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import ActionKeywords, settle
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Result, reported
from jfunmv._actions.run import act, bare_report, enter, fitted, in_sequence, launch, output_specs
from jfunmv._autodiff.transposition import Vectors
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._core.scaling import ldexp
from jfunmv._core.sharding import spec_of
from jfunmv._dynamics.driven import driven
from jfunmv._dynamics.loads import Rayleigh, as_loads, as_rayleigh
from jfunmv._dynamics.states import bind_state, constant_force, is_known_zero
from jfunmv._functions.trigonometric import COS_SINC_SQRT, FORCED_WAVE
from jfunmv._kernels.settings import Settings
from jfunmv._operators.algebra import is_scalar
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_leaves, as_times
from jfunmv._operators.units import within_range
from jfunmv._solve.choose import is_small, takes_solves
from jfunmv._solve.stiffness import Span


class _Columns(NamedTuple):
    """The columns that go through the kernel together, or their exponents."""

    y: Any
    v0: Any = None
    force: Any = None
    ay: Any = None


@public
def wave(
    t: ArrayLike,
    A: Any,
    y0: PyTree,
    v0: PyTree,
    *,
    force: PyTree = None,
    damping: Rayleigh | ArrayLike | None = None,
    report: bool = False,
    **keywords: Unpack[ActionKeywords],
) -> Any:
    """Solve y″ + (α + βA)y′ + Ay = force exactly, and return y(t) and y′(t). With a constant force and no damping,

        y(t) = cos(t√A)·y0 + t·sinc(t√A)·v0 + (t²/2)·sinc²(t√A/2)·force

    A may be singular. With a mass the operator is M⁻¹A, so the force is per unit of mass.

    Args:
        t: A scalar, or 1-D times, which share their work and add a leading axis.
        A: As for `funmv`.
        y0: The initial position, shaped as B is for `funmv`; or a scalar, beside a v0 or a force of that shape.
            Both outputs have its shape.
        v0: The initial velocity: shaped as y0, or a scalar.
        force: A constant that is shaped as y0 or is a scalar; a `Load`; or a list of Loads.
        damping: `Rayleigh(alpha, beta)`, or a scalar α.
        report: Whether to return a `Result`, whose value is the pair.
        **keywords: As for `funmv`. `observe` applies to both y and y′.

    Examples:
        >>> y, v = jfunmv.wave(2.0, [[0.0]], [1.0], [3.0], force=[-10.0])
        >>> print(f"{y[0]:.2f} {v[0]:.2f}")
        -13.00 -17.00
    """
    t, v0 = as_times(t), as_leaves("v0", v0, keep_integers=True)
    loads = as_loads(force)
    if loads or damping is not None:
        result = driven(t, A, [y0, v0], force, loads, as_rayleigh(0 if damping is None else damping), keywords)
        return reported(result, report)
    force = constant_force(force) if loads is None else None
    binding, like, y0 = bind_state(A, y0, [v0], force, t)
    binding = binding.observing(keywords.get("observe"))
    settings, plan, throw = settle(COS_SINC_SQRT, binding, keywords, span=Span.of_free_wave(t))
    # In the modes a product with A takes no transform of its own. And a Lanczos basis for y0 serves Ay0 too.
    if (settings.by_modes and binding.has_transform) or takes_solves(settings):
        return reported(driven(t, A, [y0, v0], force, None, as_rayleigh(0), keywords), report)
    if force is not None:  # it has the growth and the norms of the free wave, so the same plans serve
        settings = dataclasses.replace(settings, function=FORCED_WAVE)
    if is_scalar(v0) and is_known_zero(v0):  # a start from rest saves a column
        v0 = None
    result = perform(_wave, settings, throw, t, binding, *map(Vectors, (like, y0, v0, force)), plan)
    return reported(result, report)


@kept_jit(mappings=100, static_argnums=0)
def _wave(settings: Settings, t: Array, binding: Binding, like: PyTree, *others: PyTree) -> Result:
    specs = output_specs(binding, like, spec_of(t))
    return launch(settings, _solution, (specs, specs), spec_of(t), t, binding, like, *others)


def _solution(
    settings: Settings, t: Array, binding: Binding, _: PyTree, y0: PyTree, v0: PyTree, force: PyTree, plan: Plan | None
) -> Result:
    (balanced, known, report), y = enter(settings, binding, plan), binding.flatten_like("y0", y0)
    rates = {name: binding.flatten_like(name, x) for name, x in (("v0", v0), ("force", force)) if x is not None}
    driving, sizes = within_range(jnp.stack(list(rates.values()))) if rates else ((), ())
    columns = _Columns(y, **dict(zip(rates, driving, strict=True)))
    exponents = _Columns(None, **dict(zip(rates, sizes, strict=True)))
    # A·sinc(t√A)y₀ takes a product for each time. Unless A is small, Ay₀ is better sent through the kernel.
    multiplies_later = is_small(settings, balanced.op) and binding.observer is None
    if not multiplies_later:
        ay, exponent = balanced.product(y)
        columns, exponents = columns._replace(ay=ay), exponents._replace(ay=exponent)
    report = in_sequence(report, bare_report(len(y)))
    present, layout = jax.tree.flatten(exponents._replace(y=0))

    def finish(t: Array, result: Result) -> Result:
        cos, sinc, *versinc = (jax.tree.unflatten(layout, jnp.split(output, len(present))) for output in result.value)
        pull, exponent = balanced.product(sinc.y) if multiplies_later else (sinc.ay, exponents.ay)
        position, velocity = cos.y, -ldexp(t, exponent) * pull
        if cos.v0 is not None:
            position += ldexp(t * sinc.v0, exponents.v0)
            velocity += ldexp(cos.v0, exponents.v0)
        if versinc:
            position += ldexp(t * (t * versinc[0].force), exponents.force)
            velocity += ldexp(t * sinc.force, exponents.force)
        result = fitted(in_sequence(report, result, (position, velocity)), binding.result_dtype)
        return dataclasses.replace(result, value=tuple(map(binding.unflatten, result.value)))

    return act(settings, binding.cast(t), balanced, jnp.concatenate(jax.tree.leaves(columns)), known, finish)
