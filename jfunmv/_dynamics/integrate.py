"""The paper's trigonometric scheme for y″ + γy′ + Ay = g(t, y).

A step is a symmetric splitting, so it has order 2:

    kick by ĝ, follow y″ + γy′ + Ay = 0 exactly for h, kick by ĝ.

Without damping that is the paper's scheme, with ĝ(y) = ψ·g(φ·y).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import Keywords, can_sample, settle, settle_sampled
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result, Status, reported
from jfunmv._actions.run import bare_report, fitted, in_sequence, launch
from jfunmv._core import shards
from jfunmv._core.arrays import Block, is_complex
from jfunmv._core.codes import Code
from jfunmv._core.messages import choices, describe
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._core.records import record, static
from jfunmv._core.scaling import peak_exponent
from jfunmv._dynamics.absorbing import DampedSystem, OscillatorsByDampedSystem
from jfunmv._dynamics.kicks import DampedKick, Kick
from jfunmv._dynamics.loads import Rayleigh, as_rayleigh, equation_of
from jfunmv._dynamics.modal import OscillatorsInModes
from jfunmv._dynamics.oscillators import OscillatorsByActions, OscillatorsByMatrices
from jfunmv._dynamics.states import companion
from jfunmv._dynamics.stepping import Callbacks, Clock, require_functions, with_saved
from jfunmv._functions.exponential import EXP
from jfunmv._functions.responses import Propagator
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from jfunmv._kernels.settings import Settings
from jfunmv._operators.algebra import is_scalar
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_leaves
from jfunmv._operators.operator import as_operator
from jfunmv._operators.spaces import Space
from jfunmv._operators.units import Balanced
from jfunmv._solve.choose import forms_step_matrices
from jfunmv._solve.plan import prepare_for_many
from jfunmv._solve.stiffness import Span


@record
class _Filter:
    """The powers of sinc(h√A) in ψ and in φ."""

    psi: int = static()
    phi: int = static()


_FILTERS = {
    "deuflhard": _Filter(0, 0),
    "hairer-lubich": _Filter(1, 0),
    "garcia-archilla": _Filter(1, 1),
    "grimm-hochbruck": _Filter(2, 1),
}


class _State(NamedTuple):
    y: Block
    v: Block
    force: Block  # ĝ at y: it ends one step and begins the next
    progress: Any  # the flow's


def _position_and_velocity(t: Array, y: PyTree, v: PyTree) -> tuple[PyTree, PyTree]:
    return y, v


@public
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

    The scheme has order 2, and has only rounding error if g is 0, however large γ is.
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
        damping: The elementwise γ: shaped as y0, or a scalar. Or `Rayleigh(alpha, beta)` for γ = α + βA, which
            needs a real spectrum or a `diagonal`.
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
    clock = Clock.of(h, t0, steps, save_every)
    v0 = as_leaves("v0", v0, keep_integers=True)
    damping = _as_damping(damping)
    binding, y0 = as_operator(A)._bind(y0, clock, v0, damping, name="y0")
    if damping is None and keywords.get("method") == "rational":  # a product with A would magnify what has not settled
        damping = as_rayleigh(0)
    if _is_a_function_of_a(damping, binding, keywords):
        damping = as_rayleigh(damping)
    if isinstance(damping, Rayleigh):
        otherwise = "pass damping=alpha, and leave out beta"
        # A filter is undamped, and so may not settle. A second kernel after a failure would repeat all the steps.
        span = Span.of_dynamics(clock.h, [], damping.beta) if filter == "deuflhard" else None
        settings, plan, throw = settle_sampled(
            "Rayleigh damping",
            otherwise,
            COS_SINC_SQRT,
            Propagator.outputs,
            binding,
            keywords,
            Keywords,
            span=span and span._replace(runs_now=False),
        )
    else:
        settings, plan, throw = settle(COS_SINC_SQRT, binding, keywords, Keywords)
    callbacks = Callbacks.of(g, save, 2, binding, clock)
    result = perform(_integrate, settings, throw, _FILTERS[filter], binding, y0, callbacks, clock, v0, damping, plan)
    return reported(result, report)


def _as_damping(damping: Any) -> PyTree:
    return as_rayleigh(damping) if isinstance(damping, Rayleigh) else companion("damping", damping)


def _is_a_function_of_a(damping: PyTree, binding: Binding, keywords: Keywords) -> bool:
    """Whether it is a scalar that can go Rayleigh's way, whose cost does not grow with it."""
    is_real_scalar = is_scalar(damping) and not is_complex(damping.dtype)
    return is_real_scalar and can_sample(binding, keywords)


@kept_jit(mappings=500, static_argnums=0)
def _integrate(
    settings: Settings, filter: _Filter, binding: Binding, y0: PyTree, callbacks: Callbacks, *others: PyTree
) -> Result:
    run = functools.partial(_run, filter.psi, filter.phi)
    return launch(settings, run, callbacks.saved_specs(y0), (), binding, y0, callbacks, *others)


def _run(
    psi: int,
    phi: int,
    settings: Settings,
    binding: Binding,
    y0: PyTree,
    callbacks: Callbacks,
    clock: Clock,
    v0: PyTree,
    damping: PyTree,
    plan: Plan | None,
) -> Result:
    clock, y, v = jax.tree.map(binding.cast, clock), binding.flatten(y0), binding.flatten_like("v0", v0)
    size = jnp.maximum(peak_exponent(y, initial=0), peak_exponent(v, initial=0))
    flow, progress = _linear_part(settings, binding, clock, damping, plan, y, size, filters=bool(psi or phi))
    kick = Kick(clock.h / 2) if damping is None else DampedKick.of(clock.h, _rates(damping, binding))

    def force_at(k: Array | int, y: Block, progress: Any) -> tuple[Block, Any]:
        smooth, progress = flow.filtered(y, phi, progress)
        force = binding.flatten_like("g(t, y)", callbacks.g(clock.time(k), binding.unflatten(smooth)))
        return flow.filtered(force, psi, progress)

    def step(state: _State, k: Array) -> _State:
        y, v, progress = flow.advanced(*kick(state.y, state.v, state.force), state.progress)
        force, progress = force_at(k + 1, kick.place(y, v, state.force), progress)
        return _State(*kick(y, v, force), force, progress)

    def save(t: Array, state: _State) -> PyTree:
        return callbacks.save(t, binding.unflatten(state.y), binding.unflatten(state.v))

    last, saved = clock.walk(step, save, _State(y, v, *force_at(0, kick.place(y, v, 0), progress)))
    report = flow.report(last.progress)
    # No kernel sees the last kick.
    is_finite = shards.in_all(jnp.isfinite(last.force).all())
    code = jnp.where(report.ok & ~is_finite, Code.NONFINITE_INPUT, report.status._code)
    report = dataclasses.replace(report, value=(last.v,), status=Status(code.astype(jnp.int32)))
    return with_saved(fitted(report, binding.result_dtype), saved)


def _rates(damping: PyTree, binding: Binding) -> Array:
    """Rayleigh's α; or γ in one row, or in one for each column if they differ."""
    if isinstance(damping, Rayleigh):
        return binding.cast(jnp.asarray(damping.alpha))
    rates = binding.flatten_like("damping", damping)
    return rates if Space.of(damping).size > binding.space.size else rates[:1]


def _linear_part(
    settings: Settings,
    binding: Binding,
    clock: Clock,
    damping: PyTree,
    plan: Plan | None,
    y: Block,
    size: Array,
    filters: bool,
) -> tuple[Any, Any]:
    """Do once what is the same in all steps of such columns, of size 2^size. Return the flow and its progress."""
    balanced = binding.balanced(settings.tol, settings.by_modes)
    if settings.by_modes and binding.is_diagonalised and (damping is None or isinstance(damping, Rayleigh)):
        equation = equation_of(as_rayleigh(0) if damping is None else damping, binding)
        return OscillatorsInModes.of(settings, equation, balanced, clock.h, y, binding.result_dtype)
    as_matrices = forms_step_matrices(settings, balanced.op, clock.steps * len(y))

    def actions(balanced: Balanced) -> tuple[OscillatorsByActions, Result]:
        prepared, spent = prepare_for_many(settings, contents_of(plan), balanced, clock.h[None], size)
        return OscillatorsByActions(settings, clock.h, balanced, prepared, binding.result_dtype), bare_report(0, spent)

    flow: OscillatorsByActions | OscillatorsByDampedSystem
    if damping is None:
        flow, report = actions(balanced)
    elif isinstance(damping, Rayleigh):
        flow, report = actions(balanced.carrying(Propagator(equation_of(damping, binding), filters)))
    else:
        rates = _rates(damping, binding)
        as_matrices &= len(rates) == 1
        system, report = DampedSystem.of(
            dataclasses.replace(settings, function=EXP), clock.h, balanced, rates, size, as_matrices
        )
        filter, more = actions(balanced) if filters else (None, bare_report())
        flow, report = OscillatorsByDampedSystem(system, filter, binding.result_dtype), in_sequence(report, more)
    return OscillatorsByMatrices.of(flow, report, y) if as_matrices else (flow, report)
