"""Check the option and the keywords, and settle them into `Settings`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import numpy as np

from jfunmv._core.arrays import real_dtype, unit_roundoff
from jfunmv._core.functions import OPTIONS, Function
from jfunmv._core.messages import choices, describe, require_static, static_count, static_flag
from jfunmv._core.settings import HIGHEST_CAP, Settings
from jfunmv._operators.binding import Bound
from jfunmv._planning.plan import Plan
from jfunmv._planning.theta import NAMED_TOLERANCES, default_m_max

_METHODS = ("auto", "taylor", "chebyshev")
_HIGHEST_M_MAX = 60  # beyond it, terms of e^θ times the result leave no digit in double precision


class PlanKeywords(TypedDict, total=False):
    tol: float | Literal["half", "single", "double"] | None
    method: Literal["auto", "taylor", "chebyshev"]
    m_max: int | None
    p_max: int


class Keywords(PlanKeywords, total=False):
    plan: Plan | None
    max_matvecs: int
    throw: bool


def function_of(option: Any) -> Function:
    require_static("option", option)
    if isinstance(option, int | np.integer) and not isinstance(option, bool) and 1 <= option <= 6:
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


def settle(function: Function, bound: Bound, keywords: Mapping[str, Any]) -> tuple[Settings, Plan | None, bool]:
    """Return the settings, the plan and `throw`."""
    reject_unknown(keywords, Keywords)
    throw = static_flag("throw", keywords.get("throw", True))
    cap = min(static_count("max_matvecs", keywords.get("max_matvecs", 10**7), 1), HIGHEST_CAP)
    precision, plan = real_dtype(bound.dtype), keywords.get("plan")
    if plan is not None:
        _require_fitting(plan, function, precision, keywords)
        return dataclasses.replace(plan._settings, max_matvecs=cap, from_plan=True), plan, throw

    tol = _tolerance(keywords.get("tol"), precision)
    m_max = keywords.get("m_max")
    m_max = default_m_max(tol, unit_roundoff(precision)) if m_max is None else static_count("m_max", m_max, 1)
    if m_max > _HIGHEST_M_MAX:
        raise ValueError(f"m_max must be at most {_HIGHEST_M_MAX}; got {m_max}. None takes what rounding allows.")
    method = _method(keywords.get("method", "auto"), bound.description.has_real_spectrum)
    return Settings(function, tol, method, m_max, static_count("p_max", keywords.get("p_max", 5), 1), cap), None, throw


def _require_fitting(plan: Any, function: Function, precision: np.dtype, keywords: Mapping[str, Any]) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from make_plan; got {describe(plan)}.")
    if not hasattr(plan, "_frozen"):
        raise TypeError("plan was saved by another release of jfunmv. Make it again with make_plan.")
    for name in PlanKeywords.__annotations__:
        if keywords.get(name) is not None:
            raise TypeError(f"A plan brings its own {name}: give {name} to make_plan, not beside plan.")
    if plan._settings.function != function:
        raise ValueError(
            f"plan was made for {plan._settings.function.name!r}; this call needs one for {function.name!r}."
        )
    if plan._precision != precision:
        raise TypeError(
            f"plan has the precision {plan._precision}, but t, A and B promote to {precision}. "
            "Cast them to one precision, and make the plan from that A."
        )


def _tolerance(tol: Any, precision: np.dtype) -> float:
    require_static("tol", tol)
    least = unit_roundoff(precision)
    if tol is None:
        return least
    if isinstance(tol, str):
        if tol not in NAMED_TOLERANCES:
            raise ValueError(f"tol must be a float in (0, 1) or a name; got {tol!r}. {choices(tol, NAMED_TOLERANCES)}")
        value = NAMED_TOLERANCES[tol]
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


def _method(method: Any, has_real_spectrum: bool) -> str:
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"Unknown method {describe(method)}. {choices(method, _METHODS)}")
    if method == "chebyshev" and not has_real_spectrum:
        raise ValueError(
            'method="chebyshev" needs a real spectrum, and A is not known to have one. If it has, declare it with '
            'as_operator(A, hermitian=True) or spectrum=(lo, hi); if not, use method="taylor".'
        )
    return method if has_real_spectrum else "taylor"
