"""`evolve`: exponential Runge–Kutta steps of one length, for y′ + Ay = g(t, y)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import Keywords, settle
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result, reported
from jfunmv._actions.run import bare_report, launch
from jfunmv._core.arrays import Block
from jfunmv._core.messages import choices, describe
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._core.records import record, static
from jfunmv._core.scaling import peak_exponent
from jfunmv._dynamics.modal import OverflowWatch, RungeKuttaInModes, enter_modes
from jfunmv._dynamics.schemes import SCHEMES, Scheme
from jfunmv._dynamics.stages import StagesByActions, StagesByMatrices, through_stages
from jfunmv._dynamics.stepping import Callbacks, Clock, require_functions, with_saved
from jfunmv._functions.exponential import EXP, phis_up_to
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.operator import as_operator
from jfunmv._solve.choose import forms_step_matrices
from jfunmv._solve.plan import prepare_for_many
from jfunmv._solve.stiffness import Span


def _state(t: Array, y: PyTree) -> PyTree:
    return y


@public
def evolve(
    A: Any,
    g: Callable[[Array, PyTree], PyTree],
    y0: PyTree,
    h: ArrayLike,
    steps: int,
    *,
    scheme: str = "etdrk4",
    t0: ArrayLike = 0,
    save_every: int = 1,
    save: Callable[[Array, PyTree], PyTree] = _state,
    report: bool = False,
    **keywords: Unpack[Keywords],
) -> Any:
    """Integrate y′ + Ay = g(t, y) in steps of h, which must resolve g but not A, however stiff that is.

    The result is exact for a constant g. Reverse mode stores O(√steps) states.

    Args:
        A: As for `funmv`. With a mass the operator is M⁻¹A, so g is per unit of mass.
        g: g(t, y), shaped as y.
        y0: The initial state, shaped as B is for `funmv`.
        h: The step, a scalar.
        steps: The number of steps, which is static.
        scheme: "etd1", "etdrk2" or "etdrk4", of Cox and Matthews. The number is the order, and the evaluations of g
            in a step. A step takes one action more than that.
        t0: The starting time.
        save_every: Outputs are at steps 0, `save_every`, …, `steps`, on a leading axis.
        save: save(t, y) is what to keep and return. The default is y.
        report: Whether to return a `Result`, whose value is what was saved.
        **keywords: As for `funmv`. A plan is one for "exp". `max_matvecs` caps each action.

    Examples:
        >>> logistic = jfunmv.evolve([[-1.0]], lambda t, y: -y * y, [0.5], 0.25, 8, save_every=4)
        >>> print(*(f"{y:.3f}" for y in logistic[:, 0]))
        0.500 0.731 0.881
    """
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ValueError(f"Unknown scheme {describe(scheme)}. {choices(scheme, SCHEMES)}")
    require_functions("(A, g, y0, h, steps)", g=g, save=save)
    clock = Clock.of(h, t0, steps, save_every)
    binding, y0 = as_operator(A)._bind(y0, clock, name="y0")
    settings, plan, throw = settle(EXP, binding, keywords, Keywords, Span.of_exp(clock.h, -1))
    settings = dataclasses.replace(settings, function=phis_up_to(SCHEMES[scheme].highest))
    callbacks = Callbacks.of(g, save, 1, binding, clock)
    result = perform(_evolve, settings, throw, _Named(scheme), binding, y0, callbacks, clock, plan)
    return reported(result, report)


@record
class _Named:
    scheme: str = static()


@kept_jit(mappings=500, static_argnums=0)
def _evolve(
    settings: Settings, named: _Named, binding: Binding, y0: PyTree, callbacks: Callbacks, *others: Any
) -> Result:
    run = functools.partial(_run, SCHEMES[named.scheme])
    return launch(settings, run, callbacks.saved_specs(y0), (), binding, y0, callbacks, *others)


def _run(
    scheme: Scheme,
    settings: Settings,
    binding: Binding,
    y0: PyTree,
    callbacks: Callbacks,
    clock: Clock,
    plan: Plan | None,
) -> Result:
    clock, y = jax.tree.map(binding.cast, clock), binding.flatten(y0)
    if settings.by_modes and binding.is_diagonalised:
        return _run_in_modes(scheme, settings, binding, y, callbacks, clock)
    flow, report = _linear_part(settings, scheme, binding, y, clock, plan)

    def step(state: tuple[Block, Result], k: Array) -> tuple[Block, Result]:
        def force(node: Array, stage: Block) -> Block:
            return clock.h * binding.flatten_like(
                "g(t, y)", callbacks.g(clock.time(k + node), binding.unflatten(stage))
            )

        rows, _, report = through_stages(scheme, flow, state[0], force, state[1], binding.result_dtype)
        return rows[-1], report

    last, saved = clock.walk(step, lambda t, state: callbacks.save(t, binding.unflatten(state[0])), (y, report))
    return with_saved(last[1], saved)


def _run_in_modes(
    scheme: Scheme, settings: Settings, binding: Binding, y: Block, callbacks: Callbacks, clock: Clock
) -> Result:
    modes, code = enter_modes(settings, binding.balanced(settings.tol, True), y, clock.h)
    flow = RungeKuttaInModes.of(scheme, modes._replace(values=-modes.values), clock.h)
    watch = OverflowWatch.of(code, flow.tables, binding.result_dtype)

    def step(state: tuple[Block, Array], k: Array) -> tuple[Block, Array]:
        def g(node: float, stage: Block) -> Block:
            now = clock.time(k.astype(settings.precision) + node)
            return binding.flatten_like("g(t, y)", callbacks.g(now, binding.unflatten(stage)))

        y = flow.step(state[0], g)[0][-1]
        return y, OverflowWatch.after(state[1], y)

    first = y, OverflowWatch.after(0, y)
    (y, peaks), saved = clock.walk(step, lambda t, state: callbacks.save(t, binding.unflatten(state[0])), first)
    return with_saved(watch.report(peaks, y), saved)


def _linear_part(
    settings: Settings, scheme: Scheme, binding: Binding, y: Block, clock: Clock, plan: Plan | None
) -> tuple[StagesByActions | StagesByMatrices, Result]:
    """Do once what is the same in all steps, and report that work."""
    balanced = binding.balanced(settings.tol, settings.by_modes)
    t = -clock.h * np.array(scheme.shares, settings.precision)
    prepared, spent = prepare_for_many(settings, contents_of(plan), balanced, t, peak_exponent(y, initial=0))
    flow, planning = StagesByActions(settings, scheme, balanced, t, prepared), bare_report(0, spent)
    if forms_step_matrices(settings, balanced.op, clock.steps * len(scheme.weights) * len(y)):
        return flow.as_matrices(y.dtype, planning)
    return flow, planning
