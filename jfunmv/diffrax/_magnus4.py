"""An adaptive commutator-free Magnus solver, after Blanes and Moan (2006).

A step is two exponentials, each of a blend of A at the two Gauss points. With M₀ and M₁ the moments of hA about the
step's middle, they are exp(M₀/2 ∓ 2M₁).
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jfunmv._actions.result import Result
from jfunmv._actions.run import act, bare_report, fitted, in_sequence
from jfunmv._core.arrays import Block, real_dtype
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.records import record, static
from jfunmv._functions.exponential import EXP
from jfunmv._functions.trigonometric import COS_SIN
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.blending import blend
from jfunmv._operators.operator import Operator
from jfunmv._operators.tracing import Traced, trace
from jfunmv.diffrax._attempt import attempt
from jfunmv.diffrax._dense_output import dense_info, to_state
from jfunmv.diffrax._solver import AbstractExponentialSolver
from jfunmv.diffrax._terms import AbstractLinearTerm, as_given, summands, wrong_terms
from jfunmv.diffrax._zeros import error_beside_zeros, trains_a_zero

_GAUSS = 1 / 2 - math.sqrt(3) / 6, 1 / 2 + math.sqrt(3) / 6
# The weights of A at those points, in each half of the step.
_HALVES = 1 / 2 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)

# The estimate also looks at the ends and the middle, so that no jump of A can hide between the Gauss points.
_NODES = np.array([0, _GAUSS[0], 1 / 2, _GAUSS[1], 1])
_TAYLOR = np.linalg.inv(np.vander(_NODES - 1 / 2, increasing=True))  # from the samples to the coefficients in t/h − ½
_LEVEL, _SLOPE = _TAYLOR[0], _TAYLOR[1] + _TAYLOR[2]
_UNRESOLVED = (_TAYLOR[3] + _TAYLOR[4]) / 180


@record
class _Step:
    """All that a step needs, and so its dense output too."""

    settings: Settings = static()
    halves: Traced  # from the time elapsed and the weights of the Gauss points, to a `Binding`
    shaped: Traced  # from a block to a state
    direction: Float[Array, ""]
    y: Block

    @property
    def plans_anew(self) -> bool:
        return self.settings.series is not None

    def after(self, elapsed: Array) -> PyTree:
        with self.settings.in_force():
            return self.shaped(attempt(_Step.advanced, self, elapsed)[0])

    def advanced(self, elapsed: Array) -> tuple[Block, Result]:
        def through_half(state: tuple[Block, Result], weights: Array) -> tuple[tuple[Block, Result], None]:
            result = _exp(self.settings, self.direction * elapsed / 2, self.halves(elapsed, weights), state[0])
            return (result.value[0], in_sequence(state[1], result)), None

        # In a loop the two exponentials share their compiled code.
        return lax.scan(through_half, (self.y, bare_report()), jnp.asarray(_HALVES, self.settings.precision))[0]


class Magnus4(AbstractExponentialSolver):
    """A fourth-order solver for y′ = A(t)y, whose steps must resolve only how A changes.

    It takes a `VaryingLinearTerm`. It is exact for a constant A, and keeps the norm if A(t) is skew-Hermitian, as in
    Schrödinger's equation. A step takes two exponentials, and so does each output between steps.

    Attributes:
        tol: As for `ETDRK4`. The norm drifts by about this in each step.
        method: As for `ETDRK4`.
        max_matvecs: As for `ETDRK4`.
        throw: As for `ETDRK4`.

    Examples:
        >>> turn = VaryingLinearTerm(lambda t, args: 2 * t * jnp.array([[0.0, -1.0], [1.0, 0.0]]))
        >>> y = diffrax.diffeqsolve(turn, Magnus4(), 0, 1, 0.5, jnp.array([1.0, 0.0])).ys[0]
        >>> print(f"{y[0]:.3f} {y[1]:.3f}")
        0.540 0.841
    """

    def init(self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> Bool[Array, ""]:
        if not all(isinstance(as_given(term), AbstractLinearTerm) for term in summands(terms)):
            raise wrong_terms("Magnus4", terms)
        return trains_a_zero(summands(terms), t0, y0, args)

    @ordinary_promotion()
    def step(
        self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, PyTree, dict[str, Any], Bool[Array, ""], diffrax.RESULTS]:
        parts, precision = summands(terms), real_dtype(jnp.result_type(*jax.tree.leaves(y0)))
        # diffrax solves backwards as forwards in −t.
        direction, length = parts[0].contr(jnp.zeros_like(t0), jnp.ones_like(t0)), jnp.asarray(t1 - t0)

        def at(t: Array) -> Operator:
            operators = (as_given(term).operator_at(direction * t, args) for term in parts)
            return functools.reduce(Operator.__add__, operators)

        def blended(samples: Sequence[Operator], weights: Any) -> Binding:
            return blend(samples, jnp.asarray(weights, precision))._bind(y0, name="y0")[0]

        def half(elapsed: Array, weights: Array) -> Binding:
            return blended([at(t0 + node * elapsed) for node in _GAUSS], weights.astype(precision))

        def over_step(t0: Array, length: Array) -> list[Binding]:
            samples = [at(t0 + float(node) * length) for node in _NODES]
            return [blended(samples, weights) for weights in (_LEVEL, _SLOPE, _UNRESOLVED)]

        blends = trace(over_step, t0, length)
        level, *others = blends(t0, length)
        settings = self._settings(COS_SIN if _is_unitary(level) else EXP, level)
        with settings.in_force():
            halves = trace(half, length, np.zeros(2, settings.precision))
            step = _Step(settings, halves, to_state(level, y0), direction, level.flatten(y0))
            y1, report = attempt(_Step.advanced, step, length)
            start, span, h, y = lax.stop_gradient((t0, length, level.cast(direction * length), y1))
            error = _estimate(lax.stop_gradient([level, *others]), h, y)
            error = error_beside_zeros(solver_state, blends, lambda moved: _estimate(moved(start, span), h, y), error)
            y1, error, result = self._for_diffrax(settings, level, y0, y1, error, report)
        return y1, error, dense_info(step, y1), solver_state, result


def _is_unitary(binding: Binding) -> bool:
    """Return whether A is known to be i times a Hermitian operator. Then cos and sin make a leaner program."""
    factors = [scalar.on_host() for scalar in binding.scalars]
    is_imaginary = None not in factors and np.prod(np.array(factors, complex)).real == 0
    return binding.description.hermitian and is_imaginary and not binding.is_diagonalised


def _exp(settings: Settings, t: Array, binding: Binding, y: Block) -> Result:
    A, t = binding.balanced(settings.tol, settings.by_modes), binding.cast(t)
    if settings.function == EXP:
        return fitted(act(settings, t, A, y, None), binding.result_dtype)
    assert A.factor is not None
    result = act(settings, t * A.factor.imag, A._replace(factor=None), y, None)
    return dataclasses.replace(result, value=(result.value[0] + 1j * result.value[1],))


def _estimate(blends: Sequence[Binding], h: Array, y: Block) -> Block:
    """Return the leading term of the difference from a third-order scheme: the same with M₀ split as 1/3 and 2/3.

    That is [X, [X, Y]]y/216, for X = hA and its change Y over the step. To it comes what the Gauss points miss of A.
    """
    level, slope, unresolved = blends

    def times(binding: Binding, x: Block) -> Block:
        return h * binding.product(x)[0]

    def by_horner(state: tuple[Block, Block], weight: Array) -> tuple[tuple[Block, Block], None]:
        power, partial_sum = state
        return (times(level, power), times(level, partial_sum) + weight * times(slope, power)), None

    # This is XXY − 2XYX + YXX. Outside a loop XLA would work out each product again inside the next.
    commutators = lax.scan(by_horner, (y, jnp.zeros_like(y)), jnp.array([1, -2, 1], y.real.dtype))[0][1]
    return jnp.abs(commutators) / 216 + jnp.abs(times(unresolved, y))
