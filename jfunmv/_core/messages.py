"""Wording shared by the errors that are raised before anything runs."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def describe(value: Any) -> str:
    """Say what came, without printing a whole matrix."""
    if isinstance(value, jax.core.Tracer):
        return f"a traced {value.dtype} array of shape {value.shape}"
    if isinstance(value, jax.Array | np.ndarray):
        return f"a {value.dtype} array of shape {value.shape}"
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return repr(value)
    return f"a {type(value).__name__}"


def choices(given: Any, known: Iterable[str]) -> str:
    """List what would do, led by the nearest spelling."""
    known = list(known)
    close = difflib.get_close_matches(given.lower(), known, n=1) if isinstance(given, str) else []
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from {', '.join(map(repr, known))}."


def called(function: Callable[..., Any], form: str, advice: str, *arguments: Any) -> Any:
    """Call a user's function. If it takes other arguments than these, show the `form` that it must have."""
    try:
        return function(*arguments)
    except TypeError as error:
        if (signature := _unfit_signature(function, arguments)) is None:
            raise
        raise TypeError(f"jfunmv calls {form}, but that function takes {signature}. {advice}") from error


def _unfit_signature(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str | None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a builtin may have none
        return None
    try:
        signature.bind(*arguments)
    except TypeError:
        return f"({', '.join(signature.parameters)})"
    return None


def require_static(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} shapes the compiled program, so it must be static; got {describe(value)}. "
            "Close over a Python value, or name it in jax.jit's static_argnames."
        )


def static_flag(name: str, value: Any) -> bool:
    require_static(name, value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {describe(value)}.")
    return bool(value)


def static_count(name: str, value: Any, least: int) -> int:
    """Return a whole number, which may be written 1e6."""
    require_static(name, value)
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not float(number).is_integer():
        raise TypeError(f"{name} must be a whole number; got {describe(value)}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least}; got {int(number)}.")
    return int(number)
