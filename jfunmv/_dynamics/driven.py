"""`wave` and `heat` with loads or damping. The solution is a sum of sampled functions of A, each on one vector."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import settle_sampled
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Result
from jfunmv._actions.run import act, enter, fitted, in_sequence, launch, output_specs
from jfunmv._autodiff.transposition import Vectors
from jfunmv._core.arrays import Block, is_complex, zeros_shaped_as
from jfunmv._core.programs import kept_jit
from jfunmv._core.sharding import spec_of
from jfunmv._dynamics.loads import Load, Rayleigh, equation_of
from jfunmv._dynamics.states import bind_state, constant_force, is_known_zero
from jfunmv._functions.exponential import EXP
from jfunmv._functions.responses import Drive, Response, Signal
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_array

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
    subject = "A Load" if loads else "Damping in wave"
    force, loads = (constant_force(force), []) if loads is None else (None, loads)
    vectors, samples = [*states[1:], *(load.vector for load in loads)], [(load.signal, load.dt) for load in loads]
    binding, like, y0 = bind_state(A, states[0], vectors, force, t, samples, damping)
    if force is not None:
        loads = [Load(force, as_array("signal", [True]), as_array("dt", 1))]
    states = [y0, *states[1:]]
    for name, state in zip(_STATE_NAMES, states, strict=False):  # also one that will be left out
        binding.require_like(name, state)

    plain, otherwise = (EXP, "use a constant force") if damping is None else (COS_SINC_SQRT, "use integrate")
    binding = binding.observing(keywords.get("observe"))
    settings, plan, throw = settle_sampled(subject, otherwise, plain, len(states), binding, keywords)
    states = [None if is_known_zero(state) else state for state in states]
    if not loads and all(state is None for state in states):
        states[0] = y0
    loads = [Load(Vectors(load.vector), load.signal, load.dt) for load in loads]
    problem = _Problem([Vectors(state) for state in states], loads, damping)
    return perform(_driven, settings, throw, t, binding, Vectors(like), problem, plan)


@kept_jit(mappings=100, static_argnums=0)
def _driven(
    settings: Settings, t: Array, binding: Binding, like: PyTree, problem: _Problem, plan: Plan | None
) -> Result:
    specs = output_specs(binding, like, spec_of(t))
    specs = specs if problem.damping is None else (specs, specs)
    return launch(settings, _solution, specs, spec_of(t), t, binding, problem, plan)


def _solution(settings: Settings, t: Array, binding: Binding, problem: _Problem, plan: Plan | None) -> Result:
    balanced, known, report = enter(settings, binding, plan)
    t, equation = binding.cast(t), equation_of(problem.damping, binding)

    def term(vector: Block, drive: Drive) -> Result:
        return act(settings, t, balanced.carrying(Response(equation, drive)), vector, known)

    def add_term(before: Result, given: tuple[Block, Drive]) -> tuple[Result, None]:
        result = term(*given)
        return in_sequence(before, result, (before.value[0] + result.value[0],)), None

    # In turn, the terms share their compiled code and their memory, and one whose vector is 0 takes no work.
    terms = _terms(settings, binding, problem)
    if len(terms) == 1:
        result = term(*terms[0])
    else:
        nothing = zeros_shaped_as(jax.eval_shape(term, *terms[0]))
        result, _ = lax.scan(add_term, nothing, jax.tree.map(lambda *parts: jnp.stack(parts), *terms))

    def finish(result: Result) -> Result:
        result = fitted(in_sequence(report, result, tuple(*result.value)), binding.result_dtype)
        y, *v = map(binding.unflatten, result.value)
        return dataclasses.replace(result, value=(y, *v) if v else y)

    return jax.vmap(finish)(result) if t.ndim else finish(result)


def _terms(settings: Settings, binding: Binding, problem: _Problem) -> list[tuple[Block, Drive]]:
    """All have one shape. A signal holds its last value, so a short one is padded with that."""
    states, loads, _ = problem
    samples, units = (
        max((jnp.size(load.signal) for load in loads), default=0),
        np.eye(len(states), dtype=settings.precision),
    )

    def signal_of(values: Any, dt: Any) -> Signal:
        padded = jnp.pad(binding.cast(values), (0, samples - len(values)), mode="edge")
        return Signal(padded, binding.cast(dt), jnp.int32(len(values) - 1))

    silence = signal_of(np.zeros(1, np.float32), np.float32(1)) if loads else None
    free = [
        (binding.flatten_like(name, state), Drive(jnp.asarray(unit), silence))
        for name, state, unit in zip(_STATE_NAMES, states, units, strict=False)
        if state is not None
    ]
    rest = jnp.zeros(len(states), settings.precision)
    return free + [
        (binding.flatten_like("A force's vector", load.vector), Drive(rest, signal_of(load.signal, load.dt)))
        for load in loads
    ]
