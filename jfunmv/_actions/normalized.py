"""`normalized_exp`. The kernels keep a result's power of two apart in any case, and here it is never put back."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Int, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import Keywords, settle
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Result, reported
from jfunmv._actions.run import at_each_time, enter, in_sequence, launch, outcome_of, output_specs
from jfunmv._core import shards
from jfunmv._core.arrays import squared
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._core.scaling import LOG_2
from jfunmv._core.sharding import spec_of
from jfunmv._functions.exponential import EXP
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_times
from jfunmv._operators.operator import as_operator


@public
def normalized_exp(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[Keywords]) -> Any:
    """Return Y and log_norm such that exp(tA)B = exp(log_norm)·Y, where each column of Y has the 2-norm 1.

    exp(tA)B may lie far beyond the dtype's range: |log_norm| may reach 4·10⁷. The error is relative to the result,
    however small that is. A column of zeros gives zeros and −inf.

    Args:
        t: A real or complex scalar, or 1-D times, which share their work and add a leading axis.
        A: As for `funmv`.
        B: As for `funmv`. Y has its shape. log_norm is a scalar, or has an entry for each column of an (n, n₀) B.
        report: Whether to return a `Result`, whose value is the pair.
        **keywords: As for `funmv`, but for `observe`. A plan is one for "exp".

    Examples:
        >>> Y, log_norm = jfunmv.normalized_exp(-1000.0, jnp.array([[0.0, 2.0], [2.0, 0.0]]), jnp.array([1.0, 0.0]))
        >>> print(f"{Y[0]:.3f} {Y[1]:.3f} {log_norm:.1f}")
        0.707 -0.707 1999.7
    """
    t = as_times(t)
    binding, B = as_operator(A)._bind(B, t)
    settings, plan, throw = settle(EXP, binding, keywords, Keywords)
    if settings.method == "rational":
        raise ValueError(
            'normalized_exp does not take method="rational". Use `exp` with it, in steps that stay in range.'
        )
    settings = dataclasses.replace(settings, normalizes=True)
    result = perform(_normalized_exp, settings, throw, t, binding, B, plan)
    return reported(result, report)


@kept_jit(mappings=100, static_argnums=0)
def _normalized_exp(settings: Settings, t: Array, binding: Binding, B: PyTree, plan: Plan | None) -> Result:
    specs = output_specs(binding, B, spec_of(t)), PartitionSpec(*spec_of(t))
    return launch(settings, _action, specs, spec_of(t), t, binding, B, plan)


def _action(settings: Settings, t: Array, binding: Binding, B: PyTree, plan: Plan | None) -> Result:
    balanced, known, report = enter(settings, binding, plan)
    outcome = outcome_of(settings, binding.cast(t), balanced, binding.flatten(B), known)

    def finish(exponents: Int[Array, " columns"], result: Result) -> Result:
        (mantissa,) = result.value
        is_zero = shards.in_all(jnp.all(mantissa == 0, axis=1))
        mantissa = jnp.where(is_zero[:, None], 0, mantissa)  # a column of zeros has no derivative
        norm = jnp.sqrt(jnp.where(is_zero, 1, shards.summed(squared(mantissa).sum(axis=1))))
        log_norm = jnp.where(is_zero, -jnp.inf, jnp.log(norm) + exponents.astype(norm.dtype) * LOG_2)
        value = binding.unflatten(mantissa / norm[:, None]), log_norm if binding.space.has_columns else log_norm[0]
        return in_sequence(report, result, value)

    result, exponents = at_each_time(settings, lambda _, result: result, t, outcome), outcome.exponents
    assert exponents is not None
    return jax.vmap(finish)(exponents, result) if t.ndim else finish(exponents[0], result)
