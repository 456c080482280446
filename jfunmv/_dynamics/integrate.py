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
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.failure import deliver, scaled
from jfunmv._actions.keywords import Keywords, settle, settle_sampled
from jfunmv._actions.plan import Plan, contents_of
from jfunmv._actions.result import Result, Status
from jfunmv._actions.run import bare_report, fitted, launch
from jfunmv._core.arrays import Block, is_complex, one_or_nan
from jfunmv._core.codes import FIRST_ERROR, Code
from jfunmv._core.messages import choices, describe, static_count, static_flag
from jfunmv._core.programs import kept_jit
from jfunmv._core.scaling import exponent_of, magnitude
from jfunmv._core.sharding import specs_like
from jfunmv._dynamics.flow import ByActions, linear_flow
from jfunmv._dynamics.loads import Rayleigh, as_rayleigh, equation_of
from jfunmv._dynamics.scan import checkpointed_scan
from jfunmv._dynamics.states import companion, flatten_like_y0
from jfunmv._functions.responses import Propagator
from jfunmv._functions.trigonometric import COS_SINC_SQRT
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.conversion import as_array
from jfunmv._operators.declarations import as_leaves
from jfunmv._operators.operator import as_operator
from jfunmv._operators.tracing import Traced, trace
from jfunmv._solve.plan import prepare_for_many

# The powers of sinc(h√A) in ψ and in φ.
_FILTERS = {"deuflhard": (0, 0), "hairer-lubich": (1, 0), "garcia-archilla": (1, 1), "grimm-hochbruck": (2, 1)}


class _Scheme(NamedTuple):
    settings: Settings
    psi: int
    phi: int
    steps: int
    save_every: int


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
    for name, function in (("g", g), ("save", save)):
        if not callable(function):
            raise TypeError(
                f"{name} must be a function; got {describe(function)}. The order is (A, g, y0, v0, h, steps)."
            )
    steps, save_every = static_count("steps", steps, 0), static_count("save_every", save_every, 1)
    if steps % save_every:
        raise ValueError(f"save_every must divide steps; got {save_every} and {steps}.")
    h, t0 = as_array("h", h), as_array("t0", t0)
    if h.ndim or t0.ndim:
        raise ValueError(f"h and t0 must be scalars; got shapes {h.shape} and {t0.shape}. Several go through jax.vmap.")
    if is_complex(t0.dtype) and not is_complex(h.dtype):
        raise TypeError("t0 may be complex only if h is.")
    v0, damping = as_leaves("v0", v0, keep_integers=True), _as_damping(damping)
    binding, y0 = as_operator(A)._bind(y0, h, t0, v0, damping, name="y0")
    if isinstance(damping, Rayleigh):
        otherwise = "pass damping=alpha, and leave out beta"
        settings, plan, throw = settle_sampled(
            "Rayleigh damping", otherwise, COS_SINC_SQRT, Propagator.outputs, binding, keywords, Keywords
        )
    else:
        settings, plan, throw = settle(COS_SINC_SQRT, binding, keywords, Keywords)

    now, state = (
        jax.ShapeDtypeStruct((), jax.eval_shape(binding.cast, h).dtype),
        binding.space.example(binding.result_dtype),
    )
    functions = trace(g, now, state), trace(save, now, state, state)
    scheme = _Scheme(settings, *_FILTERS[filter], steps, save_every)
    result = deliver(_integrate(scheme, binding, y0, *functions, v0, h, t0, damping, plan), settings, throw)
    return result if static_flag("report", report) else result.value


def _as_damping(damping: Any) -> PyTree:
    return as_rayleigh(damping) if isinstance(damping, Rayleigh) else companion("damping", damping)


@kept_jit(mappings=500, static_argnums=0)
def _integrate(scheme: _Scheme, binding: Binding, y0: PyTree, g: Traced, save: Traced, *others: PyTree) -> Result:
    # What is saved is sharded as y0 if it is shaped as y0.
    by_shape = {leaf.shape: specs_like(leaf, (None,)) for leaf in jax.tree.leaves(y0)}
    specs = jax.tree.map(lambda leaf: by_shape.get(leaf.shape, PartitionSpec()), save.result)
    return launch(functools.partial(_run, scheme), specs, (), binding, y0, g, save, *others)


def _run(
    scheme: _Scheme,
    binding: Binding,
    y0: PyTree,
    g: Traced,
    save: Traced,
    v0: PyTree,
    h: Array,
    t0: Array,
    damping: PyTree,
    plan: Plan | None,
) -> Result:
    settings, psi, phi, steps, save_every = scheme
    balanced, h, t0 = binding.balanced(settings.tol), binding.cast(h), binding.cast(t0)
    y, v = binding.flatten(y0), flatten_like_y0("v0", v0, binding)
    if isinstance(damping, Rayleigh):
        balanced, damping = balanced.carrying(Propagator(equation_of(damping, binding))), None
    size = exponent_of(jnp.maximum(magnitude(y), magnitude(v)).max(initial=0))
    prepared, spent = prepare_for_many(settings, contents_of(plan), balanced, h[None], size)
    actions = ByActions(settings, h, balanced, prepared, binding.result_dtype)
    flow, progress = linear_flow(actions, y, steps, bare_report(0, spent))
    decay = 1 if damping is None else jnp.exp(-h / 2 * flatten_like_y0("damping", damping, binding))

    def time(k: Array | int) -> Array:
        return t0 + jnp.asarray(k, h.dtype) * h

    def with_force(k: Array | int, y: Block, v: Block, progress: Any) -> _State:
        smooth, progress = flow.filtered(y, phi, progress)
        force = flatten_like_y0("g(t, y)", g(time(k), binding.unflatten(smooth)), binding)
        return _State(y, v, *flow.filtered(force, psi, progress))

    def step(state: _State, k: Array) -> _State:
        state = with_force(k + 1, *flow.advanced(state.y, decay * state.v + h / 2 * state.force, state.progress))
        return state._replace(v=decay * (state.v + h / 2 * state.force))

    def saved(k: Array | int, state: _State) -> PyTree:
        return jax.tree.map(jnp.asarray, save(time(k), binding.unflatten(state.y), binding.unflatten(state.v)))

    def to_next_save(state: _State, i: Array) -> tuple[_State, PyTree]:
        state, _ = checkpointed_scan(lambda state, j: (step(state, i * save_every + j), None), state, save_every)
        return state, saved((i + 1) * save_every, state)

    first = with_force(0, y, v, progress)
    last, later = checkpointed_scan(to_next_save, first, steps // save_every)
    value = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), saved(0, first), later)
    report = flow.report(last.progress)
    # No kernel sees the last kick.
    code = jnp.where(report.ok & ~jnp.isfinite(last.force).all(), Code.NONFINITE_INPUT, report.status._code)
    report = dataclasses.replace(report, value=(last.v,), status=Status(code.astype(jnp.int32)))
    report = fitted(report, binding.result_dtype)
    return dataclasses.replace(report, value=scaled(value, one_or_nan(code < FIRST_ERROR)))
