"""An adaptive exponential Runge–Kutta solver. Its scheme is `ADAPTIVE`."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jfunmv._core.arrays import Block, contract, total
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.records import record
from jfunmv._dynamics.schemes import ADAPTIVE, ERROR_UNLESS_STIFF
from jfunmv._functions.exponential import phis_up_to
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.tracing import Traced, trace
from jfunmv.diffrax._attempt import attempt
from jfunmv.diffrax._dense_output import dense_info, to_state
from jfunmv.diffrax._linear_part import LinearPart, Prepared, Vectors
from jfunmv.diffrax._solver import AbstractExponentialSolver
from jfunmv.diffrax._terms import LinearTerm, VaryingLinearTerm, as_given, summands, wrong_terms
from jfunmv.diffrax._zeros import error_beside_zeros, trains_a_zero


class _State(NamedTuple):
    prepared: Prepared
    trains_a_zero: Bool[Array, ""]


@record
class _Step:
    """All that the dense output needs."""

    linear: LinearPart
    vectors: Vectors
    shaped: Traced  # from a block to a state

    def after(self, elapsed: Array) -> PyTree:
        h = self.linear.h
        share = elapsed.astype(h.dtype) / jnp.where(h == 0, 1, jnp.abs(h))
        with self.linear.settings.in_force():
            return self.shaped(attempt(LinearPart.dense_output, self.linear, self.vectors, share)[0])


class ETDRK4(AbstractExponentialSolver):
    """A fourth-order solver for y′ = Ay + g(t, y, args), whose steps must resolve g but not A, however stiff that is.

    It takes `diffrax.MultiTerm(LinearTerm(A), diffrax.ODETerm(g))`, in either order, or the `LinearTerm` alone. A step
    evaluates g six times. It is exact if g is a cubic in t, and so is the output between steps.

    Attributes:
        tol: As for `funmv`, in each action of A. Keep it at least 1,000 times below the controller's `rtol`.
        method: As for `funmv`. "auto" never takes "rational" here.
        max_matvecs: As for `funmv`. It caps each action, and so shortens the steps.
        throw: Whether a step that A's action cannot deliver raises `FunmvError`, which names the cause. By default it
            is shortened, or the solve ends with `diffrax.RESULTS.nonfinite`.

    Examples:
        >>> terms = diffrax.MultiTerm(LinearTerm([[-1e6]]), diffrax.ODETerm(lambda t, y, args: 1e6 * jnp.sin(t)))
        >>> controller = diffrax.PIDController(rtol=1e-4, atol=1e-4)
        >>> solution = diffrax.diffeqsolve(terms, ETDRK4(), 0, 1, None, jnp.ones(1), stepsize_controller=controller)
        >>> print(f"{solution.ys[0, 0]:.3f}")
        0.841
    """

    @ordinary_promotion()
    def init(self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> _State:
        linear, others = _split(terms)
        if len(linear) != 1 or not all(isinstance(as_given(x), diffrax.ODETerm | VaryingLinearTerm) for x in others):
            raise wrong_terms("ETDRK4", terms)
        settings, binding, h = self._bound(terms, t0, t1, y0)
        with settings.in_force():
            return _State(Prepared.of(settings, binding, h, binding.flatten(y0)), trains_a_zero(others, t0, y0, args))

    @ordinary_promotion()
    def step(
        self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, PyTree, dict[str, Any], _State, diffrax.RESULTS]:
        settings, binding, h = self._bound(terms, t0, t1, y0)
        y, shaped = binding.flatten(y0), to_state(binding, y0)

        def force(t: Array, stage: Block) -> Block:
            state = shaped(stage)
            forces = (binding.flatten_like("g(t, y, args)", term.vf(t, state, args)) for term in _split(terms)[1])
            return total([jnp.zeros_like(stage), *forces])

        def time(share: Array) -> Array:
            return t0 + share.astype(jnp.result_type(t0)) * (t1 - t0)

        def unless_stiff(g: Traced) -> Block:
            """Return the error estimate as it would be if A were 0, which takes no product."""
            points = lax.stop_gradient((time(jnp.array(ADAPTIVE.nodes, h.dtype)), stages))
            weights = lax.stop_gradient(h) * ERROR_UNLESS_STIFF.astype(h.dtype)
            return contract("j,jcn->cn", weights, lax.map(lambda point: g(*point), points))

        with settings.in_force():
            prepared, g = solver_state.prepared.renewed(settings, binding, h, y), trace(force, time(h), y)
            linear = LinearPart(settings, binding.balanced(settings.tol, settings.by_modes), h, prepared)
            in_step = trace(lambda share, stage: g(time(share), stage), h, y)
            (y1, error, vectors, stages), report = attempt(LinearPart.step, linear, in_step, y)
            error = error_beside_zeros(solver_state.trains_a_zero, g, unless_stiff, error)
            y1, error, result = self._for_diffrax(settings, binding, y0, y1, error, report)
        dense = dense_info(_Step(linear.for_dense_output(), vectors, shaped), y1)
        return y1, error, dense, solver_state._replace(prepared=prepared), result

    def _bound(self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree) -> tuple[Settings, Binding, Array]:
        """Return the settings, A bound to the state, and the step, which is negative in backward time."""
        (linear,), _ = _split(terms)
        binding = as_given(linear).A._bind(y0, name="y0")[0]
        settings = self._settings(phis_up_to(ADAPTIVE.highest), binding)
        return settings, binding, jnp.asarray(linear.contr(t0, t1), settings.precision)


def _split(terms: diffrax.AbstractTerm) -> tuple[list[diffrax.AbstractTerm], list[diffrax.AbstractTerm]]:
    """Return the linear terms, and those of g."""
    linear = [term for term in summands(terms) if isinstance(as_given(term), LinearTerm)]
    return linear, [term for term in summands(terms) if not isinstance(as_given(term), LinearTerm)]
