"""`funm_multiply`, for any smooth function of a real spectrum."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import SampledKeywords, reject_unknown, settle_sampled
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Result, reported
from jfunmv._actions.run import act, enter, fitted, in_sequence, launch, output_specs
from jfunmv._autodiff.transposition import Vectors
from jfunmv._core.arrays import complex_dtype, real_dtype
from jfunmv._core.messages import describe, static_count
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._functions.exponential import EXP
from jfunmv._functions.sampled import UsersFunction
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.operator import Operator, as_operator
from jfunmv._solve.choose import MOST_MIN_DEGREE


@public
def funm_multiply(
    f: Callable[[Array], Array],
    A: Any,
    B: PyTree,
    *,
    min_degree: int = 256,
    report: bool = False,
    **keywords: Unpack[SampledKeywords],
) -> Any:
    """Return f(A)B, for any f that is smooth on A's spectrum, which must be known to be real.

    f is expanded in as many Chebyshev polynomials as `tol` needs. The error is relative to ‖B‖ times the largest
    |f| between the ends of the spectrum. The call is differentiable in A, B and whatever f closes over.

    Args:
        f: Maps a 1-D array x of eigenvalues to a real or complex array of shape (..., len(x)). Its leading axes
            lead the output, and share one sweep. It is never asked for a value outside a declared `spectrum`.
        A: As for `funmv`. It must be Hermitian, or have a declared `spectrum`.
        B: As for `funmv`.
        min_degree: f is fitted at so many points or more, and is checked at about 2n. Raise it for a feature that
            may lie between them all.
        report: Whether to return a `Result`.
        **keywords: `tol`, `observe`, `plan`, `max_matvecs` and `throw`, as for `funmv`. A plan for any option serves.

    Examples:
        >>> A = jnp.array([[5.0, 4.0], [4.0, 5.0]])
        >>> roots = jfunmv.funm_multiply(lambda x: jnp.stack([x**0.5, x**-0.5]), A, jnp.array([1.0, 0.0]))
        >>> print(*(f"{y:.3f}" for y in roots.ravel()))
        2.000 1.000 0.667 -0.333
    """
    if not callable(f) or isinstance(f, Operator):
        raise TypeError(f"f must be a function; got {describe(f)}. The order of arguments is (f, A, B).")
    reject_unknown(keywords, SampledKeywords)
    min_degree = static_count("min_degree", min_degree, 1)
    if min_degree > MOST_MIN_DEGREE:
        raise ValueError(f"min_degree must be at most {MOST_MIN_DEGREE:,}; got {min_degree:,}.")
    binding, B, function = _bind(f, as_operator(A), B)
    if binding.is_diagonalised and binding.has_complex_diagonal:
        function = UsersFunction.of(f, complex_dtype(binding.dtype))
    plan = keywords.get("plan")
    planned_for = plan._settings.function if isinstance(plan, Plan) else EXP
    binding = binding.observing(keywords.get("observe"))
    settings, plan, throw = settle_sampled("funm_multiply", "", planned_for, function.outputs, binding, keywords)
    settings = dataclasses.replace(settings, min_degree=min_degree, checks_derivatives=throw)
    result = perform(_funm_multiply, settings, throw, function, binding, Vectors(B), plan)
    return reported(result, report)


def _bind(f: Callable[[Array], Array], op: Operator, B: PyTree) -> tuple[Binding, PyTree, UsersFunction]:
    """What f returns takes part in promotion, and so may raise the precision at which f is traced."""
    binding, B = op._bind(B)
    function = UsersFunction.of(f, real_dtype(binding.dtype))
    returned = function.traced.result.dtype
    if returned == real_dtype(binding.dtype):
        return binding, B, function
    promoted, B = op._bind(B, returned)
    if real_dtype(promoted.dtype) != real_dtype(binding.dtype):
        function = UsersFunction.of(f, real_dtype(promoted.dtype))
    return promoted, B, function


@kept_jit(mappings=100, static_argnums=0)
def _funm_multiply(settings: Settings, f: UsersFunction, binding: Binding, B: PyTree, plan: Plan | None) -> Result:
    def action(settings: Settings, f: UsersFunction, binding: Binding, B: PyTree, plan: Plan | None) -> Result:
        balanced, known, report = enter(settings, binding, plan)
        t = jnp.ones((), settings.precision)
        result = act(settings, t, balanced.carrying(f), binding.flatten(B), known)
        result = fitted(result, binding.result_dtype)
        value = jax.tree.map(lambda x: x.reshape((*f.shape, *x.shape[1:])), jax.vmap(binding.unflatten)(*result.value))
        return in_sequence(report, result, value)

    return launch(settings, action, output_specs(binding, B, (None,) * len(f.shape)), (), f, binding, B, plan)
