"""The paper's trigonometric scheme for y″ + γy′ + Ay = g(t, y).

A step is a symmetric splitting, so it has order 2 and is undone by a step of −h:

    damp for h/2, kick by (h/2)·ĝ, follow y″ + Ay = 0 exactly for h, kick, damp.

Without damping that is the paper's scheme, with ĝ(y) = ψ·g(φ·y). Rayleigh damping is not split off: it is part
of the exact flow.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import deliver
from jfunmv._actions.keywords import Keywords, settle, settle_sampled
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import bare_report, fitted, launch
from jfunmv._core.arrays import Block
from jfunmv._core.codes import Code
from jfunmv._core.messages import choices, describe, static_flag
from jfunmv._core.programs import kept_jit
from jfunmv._core.scaling import exponent_of, magnitude
from jfunmv._dynamics.flow import ByActions, linear_flow
from jfunmv._dynamics.loads import Rayleigh, as_rayleigh, equation_of
from jfunmv._dynamics.states import companion
from jfunmv._dynamics.stepping import Callbacks, Clock, require_functions, with_saved
from jfunmv._functions.responses import Propagator
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.operator import as_operator
from jfunmv._solve.plan import prepare_for_many

# The powers of sinc(h√A) in ψ and in φ.
_FILTERS = {"deuflhard": (0, 0), "hairer-lubich": (1, 0), "garcia-archilla": (1, 1), "grimm-hochbruck": (2, 1)}


class _Scheme(NamedTuple):
    settings: Settings
    psi: int
    phi: int


class _State(NamedTuple):
    y: Block
    v: Block
    force: Block  # ĝ at y: it ends one step and begins the next
    progress: Any  # the flow's


def _position_and_velocity(t: Array, y: PyTree, v: PyTree) -> tuple[PyTree, PyTree]:
    return y, v


def integrate(
    A: Any,
    g: Callable[[Array, PyTree], PyTree],
    y0: PyTree,
    v0: PyTree,
    h: ArrayLike,
    steps: int,
    *,
    filter: str,
    t0: ArrayLike = 0,
    save_every: int = 1,
    save: Callable[[Array, PyTree, PyTree], PyTree] = _position_and_velocity,
    damping: PyTree = None,
    report: bool = False,
    **keywords: Unpack[Keywords],
) -> Any:
    """Integrate y″ + γy′ + Ay = g(t, y) in steps of h, which need not resolve A's frequencies.

    The scheme has order 2, and has only rounding error if g is 0 and γ is 0 or Rayleigh's.
    It evaluates g once per step. Reverse mode stores O(√steps) states.

    Args:
        A: As for `funmv`. With a mass the operator is M⁻¹A, so g is per unit of mass.
        g: g(t, y), shaped as y.
        y0: The initial position, shaped as B is for `funmv`.
        v0: The initial velocity: shaped as y0, or a scalar.
        h: The step, a scalar of either sign.
        steps: The number of steps, which is static.
        filter: (ψ, φ) in ĝ = ψ·g(φ·y), as powers of sinc(h√A): "deuflhard" (1, 1), "hairer-lubich"
            (sinc, 1), "garcia-archilla" (sinc, sinc) or "grimm-hochbruck" (sinc², sinc).
        t0: The starting time.
        save_every: Outputs are at steps 0, `save_every`, …, `steps`, on a leading axis.
        save: save(t, y, v) is what to keep and return. The default is (y, v).
        damping: The elementwise γ: shaped as y0, or a scalar. Or `Rayleigh(alpha, beta)` for γ = α + βA, which is
            followed exactly, and needs a real spectrum.
        report: Whether to return a `Result`, whose value is what was saved.
        **keywords: As for `funmv`. `max_matvecs` caps each step.

    Examples:
        >>> gravity = lambda t, y: jnp.full_like(y, -10.0)
        >>> ys, vs = jfunmv.integrate([[0.0]], gravity, [30.0], [0.0], 1.0, 2, filter="deuflhard")
        >>> print(*(f"{y:.2f}" for y in ys[:, 0]))
        30.00 25.00 10.00
    """
    if not isinstance(filter, str) or filter not in _FILTERS:
        raise ValueError(f"Unknown filter {describe(filter)}. {choices(filter, _FILTERS)}")
    require_functions("(A, g, y0, v0, h, steps)", g=g, save=save)
    clock, v0, damping = (
        Clock.of(h, t0, steps, save_every),
        as_leaves("v0", v0, keep_integers=True),
        _as_damping(damping),
    )
    binding, y0 = as_operator(A)._bind(y0, clock, v0, damping, name="y0")
    if isinstance(damping, Rayleigh):
        otherwise = "pass damping=alpha, and leave out beta"
        settings, plan, throw = settle_sampled(
            "Rayleigh damping", otherwise, COS_SINC_SQRT, Propagator.outputs, binding, keywords, Keywords
        )
    else:
        settings, plan, throw = settle(COS_SINC_SQRT, binding, keywords, Keywords)
    scheme, callbacks = _Scheme(settings, *_FILTERS[filter]), Callbacks.of(g, save, 2, binding, clock)
    result = deliver(_integrate(scheme, binding, y0, callbacks, clock, v0, damping, plan), settings, throw)
    return result if static_flag("report", report) else result.value


def _as_damping(damping: Any) -> PyTree:
    return as_rayleigh(damping) if isinstance(damping, Rayleigh) else companion("damping", damping)


@kept_jit(mappings=500, static_argnums=0)
def _integrate(scheme: _Scheme, binding: Binding, y0: PyTree, callbacks: Callbacks, *others: PyTree) -> Result:
    return launch(functools.partial(_run, scheme), callbacks.saved_specs(y0), (), binding, y0, callbacks, *others)


def _run(
    scheme: _Scheme,
    binding: Binding,
    y0: PyTree,
    callbacks: Callbacks,
    clock: Clock,
    v0: PyTree,
    damping: PyTree,
    plan: Plan | None,
) -> Result:
    (settings, psi, phi), clock = scheme, jax.tree.map(binding.cast, clock)
    balanced, h = binding.balanced(settings.tol), clock.h
    y, v = binding.flatten(y0), binding.flatten_like("v0", v0)
    if isinstance(damping, Rayleigh):
        balanced, damping = balanced.carrying(Propagator(equation_of(damping, binding))), None
    size = exponent_of(jnp.maximum(magnitude(y), magnitude(v)).max(initial=0))
    prepared, spent = prepare_for_many(settings, contents_of(plan), balanced, h[None], size)
    actions = ByActions(settings, h, balanced, prepared, binding.result_dtype)
    flow, progress = linear_flow(actions, y, clock.steps, bare_report(0, spent))
    decay = 1 if damping is None else jnp.exp(-h / 2 * binding.flatten_like("damping", damping))

    def with_force(k: Array | int, y: Block, v: Block, progress: Any) -> _State:
        smooth, progress = flow.filtered(y, phi, progress)
        force = binding.flatten_like("g(t, y)", callbacks.g(clock.time(k), binding.unflatten(smooth)))
        return _State(y, v, *flow.filtered(force, psi, progress))

    def step(state: _State, k: Array) -> _State:
        state = with_force(k + 1, *flow.advanced(state.y, decay * state.v + h / 2 * state.force, state.progress))
        return state._replace(v=decay * (state.v + h / 2 * state.force))

    def save(t: Array, state: _State) -> PyTree:
        return callbacks.save(t, binding.unflatten(state.y), binding.unflatten(state.v))

    last, saved = clock.walk(step, save, with_force(0, y, v, progress))
    report = flow.report(last.progress)
    # No kernel sees the last kick.
    code = jnp.where(report.ok & ~jnp.isfinite(last.force).all(), Code.NONFINITE_INPUT, report.status._code)
    report = dataclasses.replace(report, value=(last.v,), status=Status(code.astype(jnp.int32)))
    return with_saved(fitted(report, binding.result_dtype), saved)
