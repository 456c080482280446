"""`wave` and `heat` with loads or damping.

Where A has real or known eigenvalues, the solution is a sum of sampled functions of A, each on one vector.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import can_sample, method_of, settle, settle_sampled
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Result
from jfunmv._actions.run import act, enter, fitted, in_sequence, launch, output_specs
from jfunmv._autodiff.transposition import Vectors
from jfunmv._core.arrays import Block, is_complex
from jfunmv._core.programs import kept_jit
from jfunmv._core.sharding import spec_of
from jfunmv._dynamics.any_spectrum import piece_by_piece
from jfunmv._dynamics.loads import Load, Rayleigh, equation_of, signals_of
from jfunmv._dynamics.scan import summed_in_turn
from jfunmv._dynamics.states import bind_state, constant_force, is_known_zero
from jfunmv._functions.base import Function
from jfunmv._functions.exponential import EXP, phis_up_to
from jfunmv._functions.responses import Drive, Equation, Response
from jfunmv._functions.signal import Signal
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_array
from jfunmv._solve.choose import for_pieces, has_poor_modes
from jfunmv._solve.stiffness import Span

_STATE_NAMES = "y0", "v0"


class _Problem(NamedTuple):
    states: list[PyTree]  # y0, and v0 in second order; None for one that is known to be 0
    loads: list[Load]
    damping: Rayleigh | None  # None in first order


def driven(
    t: Array,
    A: Any,
    states: list[PyTree],
    force: PyTree,
    loads: list[Load] | None,
    damping: Rayleigh | None,
    keywords: Mapping[str, Any],
) -> Result:
    """`force` is constant, and counts only if `loads` is None."""
    if loads and is_complex(t.dtype):
        raise TypeError("With a Load t must be real.")
    force, loads = (constant_force(force), []) if loads is None else (None, loads)
    vectors, samples = [*states[1:], *(load.vector for load in loads)], [(load.signal, load.dt) for load in loads]
    binding, like, y0 = bind_state(A, states[0], vectors, force, t, samples, damping)
    if force is not None:
        loads = [Load(force, as_array("signal", [True]), as_array("dt", 1))]
    states = [y0, *states[1:]]
    for name, state in zip(_STATE_NAMES, states, strict=False):  # also one that will be left out
        binding.require_like(name, state)

    plain, binding = EXP if damping is None else COS_SINC_SQRT, binding.observing(keywords.get("observe"))
    if is_complex(t.dtype) or (can_sample(binding, keywords) and not has_poor_modes(method_of(keywords), binding)):
        subject = "Damping at a complex time"
        span = Span.of_dynamics(t, samples, None if damping is None else damping.beta, binding, states, loads, damping)
        settings, plan, throw = settle_sampled(
            subject, "", plain, len(states), binding, keywords, may_compare=True, span=span
        )
    else:
        settings, plan, throw = _settle_in_pieces(plain, binding, keywords)
    states = [None if is_known_zero(state) else state for state in states]
    if not loads and all(state is None for state in states):
        states[0] = y0
    loads = [dataclasses.replace(load, vector=Vectors(load.vector)) for load in loads]
    problem = _Problem([Vectors(state) for state in states], loads, damping)
    return perform(_driven, settings, throw, t, binding, Vectors(like), problem, plan)


def _settle_in_pieces(
    plain: Function, binding: Binding, keywords: Mapping[str, Any]
) -> tuple[Settings, Plan | None, bool]:
    """In second order the actions are those of another operator, for which a plan has no bounds."""
    if plain != EXP and keywords.get("plan") is not None:
        settings, _, throw = settle(plain, binding, keywords)
        settings, plan = dataclasses.replace(settings, from_plan=False), None
    else:
        settings, plan, throw = settle(EXP, binding, keywords)
    return dataclasses.replace(settings, function=phis_up_to(2), **for_pieces(settings)), plan, throw


@kept_jit(mappings=100, static_argnums=0)
def _driven(
    settings: Settings, t: Array, binding: Binding, like: PyTree, problem: _Problem, plan: Plan | None
) -> Result:
    specs = output_specs(binding, like, spec_of(t))
    specs = specs if problem.damping is None else (specs, specs)
    return launch(settings, _solution, specs, spec_of(t), t, binding, problem, plan)


def _solution(settings: Settings, t: Array, binding: Binding, problem: _Problem, plan: Plan | None) -> Result:
    t, equation = binding.cast(t), equation_of(problem.damping, binding)
    states = [
        x if x is None else binding.flatten_like(name, x) for name, x in zip(_STATE_NAMES, problem.states, strict=False)
    ]
    *signals, silence = signals_of(problem.loads, binding)
    loads = [
        (binding.flatten_like("A force's vector", x.vector), signal)
        for x, signal in zip(problem.loads, signals, strict=True)
    ]
    if settings.function.sample is None:
        result = _by_responses(settings, t, binding, equation, _terms(states, loads, silence), plan)
    else:
        zeros = binding.flatten_like("y0", jnp.zeros((), binding.dtype))
        balanced, given = binding.balanced(settings.tol), [zeros if x is None else x for x in states]
        result = piece_by_piece(settings, t, balanced, equation, given, loads or [(zeros, silence)], plan)

    def finish(result: Result) -> Result:
        result = fitted(dataclasses.replace(result, value=tuple(*result.value)), binding.result_dtype)
        y, *v = map(binding.unflatten, result.value)
        return dataclasses.replace(result, value=(y, *v) if v else y)

    return jax.vmap(finish)(result) if t.ndim else finish(result)


def _by_responses(
    settings: Settings,
    t: Array,
    binding: Binding,
    equation: Equation,
    terms: list[tuple[Block, Drive]],
    plan: Plan | None,
) -> Result:
    balanced, known, report = enter(settings, binding, plan)

    def term(vector: Block, drive: Drive) -> Result:
        return act(settings, t, balanced.carrying(Response(equation, drive)), vector, known)

    def plus(first: Result, second: Result) -> Result:
        return in_sequence(first, second, (first.value[0] + second.value[0],))

    result = summed_in_turn(term, terms, plus)
    return in_sequence(report, result, result.value)


def _terms(states: list[Block | None], loads: list[tuple[Block, Signal]], silence: Signal) -> list[tuple[Block, Drive]]:
    """Return each vector with what drives its response. All the drives have one shape."""
    units = np.eye(len(states), dtype=silence.dt.dtype)
    free = [
        (x, Drive(jnp.asarray(unit), silence if loads else None))
        for x, unit in zip(states, units, strict=True)
        if x is not None
    ]
    return free + [(force, Drive(jnp.zeros_like(units[0]), signal)) for force, signal in loads]
