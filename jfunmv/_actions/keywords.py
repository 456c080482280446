"""Check the option and the keywords, and settle them into `Settings`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import numpy as np

from jfunmv._actions.plan import Plan
from jfunmv._core.arrays import real_dtype, unit_roundoff
from jfunmv._core.messages import choices, describe, require_static, static_count, static_flag
from jfunmv._functions.base import Function
from jfunmv._functions.exponential import EXP
from jfunmv._functions.sampled import record_for
from jfunmv._functions.trigonometric import PAPERS_OPTIONS
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._operators.binding import Binding
from jfunmv._solve.choose import (
    CHEBYSHEV,
    NEEDS_REAL_SPECTRUM,
    for_stiff_call,
    kernels_for,
    kernels_for_sampled,
    takes_solves,
)
from jfunmv._solve.stiffness import Span

OPTIONS = (*PAPERS_OPTIONS, EXP)
_NAMED_TOLERANCES = {"half": 2.0**-10, "single": 2.0**-24, "double": 2.0**-53}
_DEFAULT_P_MAX, _DEFAULT_CAP = 5, 10**7
_HIGHEST_M_MAX = 60  # beyond it, terms of e^θ times the result leave no digit in double precision


class PlanKeywords(TypedDict, total=False):
    tol: float | Literal["half", "single", "double"] | None
    method: str
    m_max: int | None
    p_max: int


class Keywords(PlanKeywords, total=False):
    plan: Plan | None
    max_matvecs: int
    throw: bool


class ActionKeywords(Keywords, total=False):
    observe: Any


class SampledKeywords(TypedDict, total=False):
    tol: float | Literal["half", "single", "double"] | None
    method: str
    plan: Plan | None
    max_matvecs: int
    throw: bool
    observe: Any


def function_of(option: Any) -> Function:
    require_static("option", option)
    if isinstance(option, int | np.integer) and not isinstance(option, bool) and 1 <= option <= len(PAPERS_OPTIONS):
        return OPTIONS[int(option) - 1]
    names = {function.name: function for function in OPTIONS}
    if isinstance(option, str) and option.replace(".", "_") in names:
        return names[option.replace(".", "_")]
    raise (ValueError if isinstance(option, str | int | np.integer) else TypeError)(
        f"option must be a name or the paper's number from 1 to 6; got {describe(option)}. {choices(option, names)}"
    )


def reject_unknown(keywords: Mapping[str, Any], known: Any) -> None:
    for name in keywords:
        if name in ("hermitian", "spectrum", "mass", "trace", "like"):
            raise TypeError(f"The keyword {name!r} describes A: pass as_operator(A, {name}=...) in place of A.")
        if name not in known.__annotations__:
            raise TypeError(f"Unexpected keyword {name!r}. {choices(name, known.__annotations__)}")


def settle(
    function: Function,
    binding: Binding,
    keywords: Mapping[str, Any],
    known: Any = ActionKeywords,
    span: Span | None = None,
) -> tuple[Settings, Plan | None, bool]:
    """Return the settings, the plan and `throw`. With a `span`, "auto" may find that the call is stiff."""
    reject_unknown(keywords, known)
    throw = static_flag("throw", keywords.get("throw", True))
    cap = min(static_count("max_matvecs", keywords.get("max_matvecs", _DEFAULT_CAP), 1), HIGHEST_CAP)
    precision, plan = real_dtype(binding.dtype), keywords.get("plan")
    if plan is not None:
        _require_fitting(plan, function, precision, keywords)
        settings = dataclasses.replace(plan._settings, max_matvecs=cap, symmetry=_symmetry(binding), from_plan=True)
        kernels = kernels_for("auto" if settings.method == "auto" else "taylor", function, binding)
        is_alike = (settings.is_complex_skew, settings.split) == (binding.is_complex_skew, binding.split)
        if plan._frozen is not None and is_alike and kernels["series"] is not None:
            return dataclasses.replace(settings, may_be_dense=kernels["may_be_dense"]), plan, throw
        # It has no bounds, or they are of another operator, or this one is too small to need any.
        keywords = {name: getattr(settings, name) for name in PlanKeywords.__annotations__}
    tol = _tolerance(keywords.get("tol"), precision)
    m_max = keywords.get("m_max")
    m_max = None if m_max is None else static_count("m_max", m_max, 1)
    if m_max is not None and m_max > _HIGHEST_M_MAX:
        raise ValueError(f"m_max must be at most {_HIGHEST_M_MAX}; got {m_max}. None takes what rounding allows.")
    method, p_max = keywords.get("method", "auto"), static_count("p_max", keywords.get("p_max", _DEFAULT_P_MAX), 1)
    settings = Settings(function, precision, tol, m_max, p_max, cap, method, symmetry=_symmetry(binding))
    of_operator: dict[str, Any] = {
        "real_spectrum": binding.has_real_spectrum,
        "is_complex_skew": binding.is_complex_skew,
        "split": binding.split,
    }
    kernels = kernels_for(method, function, binding)
    settings = dataclasses.replace(settings, **of_operator, **kernels)
    settings = dataclasses.replace(settings, **for_stiff_call(settings, binding, span))
    may_fail = takes_solves(settings) or (settings.by_modes and not binding.is_diagonalised)
    return dataclasses.replace(settings, checks_derivatives=throw and may_fail), None, throw


def _symmetry(binding: Binding) -> Literal["declared", "seen", "unknown"]:
    known = binding.description
    return (
        "declared" if known.declared_hermitian else "seen" if known.hermitian or binding.is_complex_skew else "unknown"
    )


def method_of(keywords: Mapping[str, Any]) -> Any:
    plan = keywords.get("plan")
    return "auto" if isinstance(plan, Plan) else keywords.get("method", "auto")


def can_sample(binding: Binding, keywords: Mapping[str, Any]) -> bool:
    """Whether `settle_sampled` takes this operator and this method."""
    return kernels_for_sampled(method_of(keywords), binding, may_compare=False) is not None


def settle_sampled(
    subject: str,
    otherwise: str,
    plain: Function,
    outputs: int,
    binding: Binding,
    keywords: Mapping[str, Any],
    known: Any = ActionKeywords,
    may_compare: bool = False,
    span: Span | None = None,
) -> tuple[Settings, Plan | None, bool]:
    """Return the settings for a sampled function, which takes its interval from any plan for the `plain` one.

    The errors call it `subject`, and say what one can do `otherwise`.
    """
    otherwise = f" Or {otherwise}." if otherwise else ""
    kernels = kernels_for_sampled(method_of(keywords), binding, may_compare)
    if kernels is None and (not binding.has_real_spectrum or binding.has_factor):
        raise ValueError(f"{subject} {NEEDS_REAL_SPECTRUM}{otherwise}")
    settings, plan, throw = settle(plain, binding, keywords, known, span)
    if kernels is None:
        raise ValueError(
            f'{subject} needs method="auto" or "chebyshev", or "dense" or "rational" for a Hermitian A; '
            f"got {keywords['method']!r}.{otherwise}"
        )
    if settings.method == CHEBYSHEV.name:  # a plan may ask for it
        kernels = kernels_for_sampled(settings.method, binding, may_compare) or kernels
    if takes_solves(settings):
        kernels = {"series": settings.series, "may_be_dense": False}
    plan = plan if settings.series == kernels["series"] == CHEBYSHEV else None
    changes: dict[str, Any] = {
        "function": record_for(outputs),
        "real_spectrum": binding.has_real_spectrum and not binding.has_factor,
        "from_plan": plan is not None,
        "checks_derivatives": throw and (kernels["may_be_dense"] or takes_solves(settings)),
    }
    return dataclasses.replace(settings, **changes, **kernels), plan, throw


def _require_fitting(plan: Any, function: Function, precision: np.dtype, keywords: Mapping[str, Any]) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from make_plan; got {describe(plan)}.")
    for name in PlanKeywords.__annotations__:
        if keywords.get(name) is not None:
            raise TypeError(f"A plan brings its own {name}: give {name} to make_plan, not beside plan.")
    if plan._settings.function != function:
        raise ValueError(
            f"plan was made for {plan._settings.function.name!r}; this call needs one for {function.name!r}."
        )
    if plan._settings.precision != precision:
        raise TypeError(
            f"plan has the precision {plan._settings.precision}, but t, A and B promote to {precision}. "
            "Cast them to one precision, and make the plan from that A."
        )


def _tolerance(tol: Any, precision: np.dtype) -> float:
    require_static("tol", tol)
    least = unit_roundoff(precision)
    if tol is None:
        return least
    if isinstance(tol, str):
        if tol not in _NAMED_TOLERANCES:
            raise ValueError(f"tol must be a float in (0, 1) or a name; got {tol!r}. {choices(tol, _NAMED_TOLERANCES)}")
        value = _NAMED_TOLERANCES[tol]
    elif np.ndim(tol) == 0 and np.asarray(tol).dtype.kind in "iuf":
        value = float(tol)
    else:
        raise TypeError(f"tol must be a float in (0, 1), 'half', 'single' or 'double'; got {describe(tol)}.")
    if not 0 < value < 1:
        raise ValueError(f"tol must lie in (0, 1); got {value}.")
    if value < least:
        remedy = ' or use float64 inputs with jax.config.update("jax_enable_x64", True)' if least > 1e-10 else ""
        raise ValueError(f"tol={tol!r} is below what {precision} can reach, {least:.3g}. Leave tol out{remedy}.")
    return value
