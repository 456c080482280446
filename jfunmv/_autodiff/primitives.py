"""Derivatives of every mode and order, through loops whose length is a run-time value.

JAX cannot transpose such a loop, and a custom VJP has no forward mode. So there are two
primitives, and the set is closed under both transformations.

Let F(t, x) stack the outputs and their first r derivatives in t, where x holds A's arrays and B.
`value_p` computes F. `derivative_p` computes the multilinear form

    Φ = ⟨g, DᵏF(t, x)[v₁, …, vₖ]⟩,   D = ∂/∂x,

with one slot left free. If g is free, that is k nested forward derivatives of the kernel. If a
direction is free, it may be taken to be the first, by the symmetry of DᵏF: that is k − 1 nested
forward derivatives of the kernel's adjoint. The rules follow from the formula.

    tangent of x        one more direction
    tangent of a slot   the same form, with the tangent in that slot
    tangent of t        F with r + 1 derivatives, read one place further on
    transposition       the linear slot becomes the free one, and the cotangent fills the other

Planning is not differentiated: `value_p` returns its residuals, and `derivative_p`
takes them as constants. Nothing is conjugated, since F is holomorphic and JAX transposes.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jfunmv._autodiff import operands as compiled
from jfunmv._autodiff.batching import batch
from jfunmv._autodiff.operands import Operands, Parts, Spec, mask_of, present, spread
from jfunmv._core.arrays import Block, Times
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.programs import charge
from jfunmv._kernels.base import Known, Residuals, zero_outputs
from jfunmv._kernels.settings import Settings
from jfunmv._operators.linear import Linear
from jfunmv._operators.tracing import traced_parts
from jfunmv._solve.derivatives import Kept
from jfunmv._solve.solve import Outcome

_MAPPINGS_PER_CALL = 800

value_p, derivative_p = Primitive("jfunmv_value"), Primitive("jfunmv_derivative")


def evaluate(settings: Settings, t: Times, op: Linear, B: Block, known: Known | None) -> Outcome:
    """`solve`, with rules for differentiation and batching."""
    (arrays, structure), (constants, of_constants) = jax.tree.flatten(op), jax.tree.flatten(known)
    return bind_value(Spec(settings, structure, of_constants), [t, *arrays, B, *constants])


def bind_value(spec: Spec, flat: Sequence[Any]) -> Outcome:
    return jax.tree.unflatten(jax.tree.structure(compiled.shapes_of_value(spec, flat)), value_p.bind(*flat, spec=spec))


def bind_derivative(spec: Spec, at: Operands) -> list[Array]:
    slots = [part for parts in [*at.directions, [at.cotangent]] for part in present(parts)]
    return derivative_p.bind(*at.point, *slots, spec=spec.but(directions=tuple(map(mask_of, at.directions))))


def _nonzero(tangents: Sequence[Any]) -> Parts:
    return [None if x is None or type(x) is ad.Zero or x.dtype == jax.dtypes.float0 else x for x in tangents]


def _in_every_lane(spec: Spec, at: Operands, place: int, x: Array | None) -> Array | None:
    """Give x, which is shaped as the point's array at that place, the axes of all lanes."""
    if x is None or not spec.lanes:
        return x
    missing = [axis for axis, mask in enumerate(spec.lanes) if not mask[place]]
    x = jnp.expand_dims(x, missing)
    return jnp.broadcast_to(x, (*_lane_sizes(spec, at), *x.shape[len(spec.lanes) :]))


def _lane_sizes(spec: Spec, at: Operands) -> tuple[int, ...]:
    slots = [part for parts in [*at.directions, [at.cotangent]] for part in present(parts)]
    if slots:
        return slots[0].shape[: len(spec.lanes)]
    places = [mask.index(True) for mask in spec.lanes]
    return tuple(at.point[p].shape[sum(mask[p] for mask in spec.lanes[:axis])] for axis, p in enumerate(places))


def _moves(spec: Spec, at: Operands, tangents: Operands) -> tuple[Array | None, Parts]:
    """Return the tangent of t, shaped to scale outputs, and that of the variables as a direction."""
    moves = _nonzero([tangents.t, *tangents.variables])
    dt, *direction = (_in_every_lane(spec, at, place, x) for place, x in enumerate(moves))
    return None if dt is None else dt[..., None, None, None, None].astype(at.variables[-1].dtype), direction


def _value_jvp(flat: Sequence[Any], flat_tangents: Sequence[Any], *, spec: Spec) -> tuple[list[Any], list[Any]]:
    at = Operands.split(spec, flat)
    dt, direction = _moves(spec, at, Operands.split(spec, flat_tangents))
    moved, has_residuals = any(mask_of(direction)), spec.kernel is not None
    spec = spec.but(kernel=compiled.kernel_of(spec, flat)) if moved else spec
    outcome = bind_value(spec.but(t_order=spec.t_order + (dt is not None)), flat)
    terms = []
    if dt is not None:
        terms.append(outcome.outputs[..., 1:, :, :, :] * dt)
        outcome = outcome._replace(outputs=outcome.outputs[..., :-1, :, :, :])
    if moved:
        known = spec.constants.unflatten(at.constants)
        # A table is the last of what is known. Taken from there, it stays a constant of a scan around this call.
        table = None if known is None else known.table
        kept, structure = jax.tree.flatten(Kept(outcome.exponents, outcome.residuals or Residuals(None), table))
        own, before_table = len(kept) - len(jax.tree.leaves(table)), len(at.point) - len(jax.tree.leaves(table))
        lanes = tuple((True, *mask[1 : 1 + spec.variables], *[True] * own, *mask[before_table:]) for mask in spec.lanes)
        # A time that failed must not set the length of the derivative's loops.
        t = _in_every_lane(spec, at, 0, at.t)
        t = jnp.where(outcome.delivered, t, jnp.zeros_like(t))  # type: ignore[arg-type]
        terms += bind_derivative(
            spec.but(constants=structure, lanes=lanes),
            Operands(t, at.variables, kept, [direction], None),
        )
    results = jax.tree.leaves(outcome if has_residuals else outcome._replace(residuals=None))
    tangents = [_zero(x) for x in results]
    return results, [functools.reduce(operator.add, terms), *tangents[1:]] if terms else tangents


def _derivative_jvp(flat: Sequence[Any], flat_tangents: Sequence[Any], *, spec: Spec) -> tuple[list[Any], list[Any]]:
    at, tangents = Operands.split(spec, flat), Operands.split(spec, flat_tangents)
    dt, direction = _moves(spec, at, tangents)
    terms = []
    if any(mask_of(direction)):
        terms.append(bind_derivative(spec, at._replace(directions=[*at.directions, direction])))
    for i, parts in enumerate(map(_nonzero, tangents.directions)):
        if any(mask_of(parts)):
            terms.append(bind_derivative(spec, at._replace(directions=[*_without(at.directions, i), parts])))
    if _nonzero([tangents.cotangent])[0] is not None:
        terms.append(bind_derivative(spec, at._replace(cotangent=tangents.cotangent)))
    if dt is not None and spec.wanted is None:
        terms.append([bind_derivative(spec.but(t_order=spec.t_order + 1), at)[0][..., 1:, :, :, :] * dt])
    elif dt is not None:
        further_on = jnp.pad(at.cotangent * dt, [(0, 0)] * (at.cotangent.ndim - 4) + [(1, 0)] + [(0, 0)] * 3)
        terms.append(bind_derivative(spec.but(t_order=spec.t_order + 1), at._replace(cotangent=further_on)))
    results = derivative_p.bind(*flat, spec=spec)
    sums = [functools.reduce(operator.add, parts) for parts in zip(*terms, strict=True)]
    return results, sums or [_zero(x) for x in results]


def _derivative_transpose(cotangents: Sequence[Any], *flat: Any, spec: Spec) -> list[Any]:
    at, given = Operands.split(spec, flat), _nonzero(cotangents)
    if not any(mask_of(given)):
        return [None] * len(flat)
    if spec.wanted is None:
        at = at._replace(cotangent=given[0])
    else:
        at = at._replace(directions=[*at.directions, spread(spec.wanted, given)])

    if ad.is_undefined_primal(at.cotangent):
        results = bind_derivative(spec.but(wanted=None), at._replace(cotangent=None))
    else:
        linear = [tuple(map(ad.is_undefined_primal, parts)) for parts in at.directions]
        (i,) = (i for i, mask in enumerate(linear) if any(mask))
        results = bind_derivative(spec.but(wanted=linear[i]), at._replace(directions=_without(at.directions, i)))
    return spread(tuple(map(ad.is_undefined_primal, flat)), results)


def _without(directions: list[Parts], i: int) -> list[Parts]:
    return directions[:i] + directions[i + 1 :]


def _zero(x: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(x).to_tangent_aval())


def _effects(spec: Spec, flat: Sequence[Any]) -> frozenset[Any]:
    op = spec.operator.unflatten(flat[1 : spec.variables])
    return frozenset().union(*(part.code.effects for part in traced_parts(op)))


def _value_avals(*avals: Any, spec: Spec) -> tuple[list[Any], frozenset[Any]]:
    shapes = jax.tree.leaves(compiled.shapes_of_value(spec, avals))
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes], _effects(spec, avals)


def _derivative_avals(*avals: Any, spec: Spec) -> tuple[list[Any], frozenset[Any]]:
    at = Operands.split(spec, avals)
    lanes = _lane_sizes(spec, at)
    t, *variables = (
        jax.ShapeDtypeStruct(x.shape[sum(mask[i] for mask in spec.lanes) :], x.dtype)
        for i, x in enumerate([at.t, *at.variables])
    )
    if spec.wanted is None:
        blank = functools.partial(zero_outputs, spec.settings, t_order=spec.t_order)
        results = [jax.eval_shape(blank, t, spec.operator.unflatten(variables[:-1]), variables[-1])]
    else:
        results = [x for x, wanted in zip(variables, spec.wanted, strict=True) if wanted]
    return [jax.core.ShapedArray((*lanes, *x.shape), x.dtype) for x in results], _effects(spec, avals)


def _define(
    primitive: Primitive, function: Callable[..., Any], avals: Callable[..., Any], jvp: Callable[..., Any]
) -> None:
    def flat_function(*flat: Array, spec: Spec) -> list[Array]:
        # Step by step the loops would take minutes, and show nothing of a callable.
        with jax.disable_jit(False), spec.settings.in_force():
            return jax.tree.leaves(function(*flat, spec=spec))

    def lower(context: mlir.LoweringRuleContext, *flat: Any, spec: Spec) -> Any:
        # This is where every transformation of a call becomes a program.
        charge(_MAPPINGS_PER_CALL)
        with spec.settings.in_force():
            return mlir.lower_fun(flat_function, multiple_results=True)(context, *flat, spec=spec)

    primitive.multiple_results = True
    primitive.def_impl(flat_function)
    primitive.def_effectful_abstract_eval(avals)
    mlir.register_lowering(primitive, lower)
    ad.primitive_jvps[primitive] = ordinary_promotion()(jvp)
    batching.fancy_primitive_batchers[primitive] = functools.partial(batch, primitive)


_define(value_p, compiled.value, _value_avals, _value_jvp)
_define(derivative_p, compiled.derivative, _derivative_avals, _derivative_jvp)
ad.primitive_transposes[derivative_p] = _derivative_transpose
