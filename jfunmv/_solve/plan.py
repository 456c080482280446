"""The work that depends on neither t nor B."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Times, agree
from jfunmv._core.modes import as_one_program
from jfunmv._core.scaling import ldexp
from jfunmv._kernels.base import Known
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import fingerprint, survey
from jfunmv._operators.units import Balanced
from jfunmv._solve.choose import kernel_by_modes, kernel_that_prepares


class Contents(NamedTuple):
    """What a user's plan holds."""

    bounds: Any  # those of `Settings.series`
    fingerprint: Inexact[Array, " n"] | None  # beside inner bounds
    exponent: Int[Array, ""]  # of the units
    factor: Inexact[Array, ""] | None = None  # of the planned operator, beside the one that has the bounds


@as_one_program()
def build(settings: Settings, balanced: Balanced) -> tuple[Contents | None, Int[Array, ""]]:
    """Return the contents, and the products spent. A dense kernel measures A anew in every call, and takes none."""
    op, kernel = lax.stop_gradient(balanced.op), settings.series
    if kernel is None:
        return None, jnp.int32(balanced.products)
    surveyed = survey(settings.function, op, jnp.int32(0))
    bounds, products = kernel.find_bounds(settings, op, surveyed)
    contents = Contents(
        bounds, fingerprint(op) if kernel.has_inner_bounds else None, balanced.exponent, balanced.factor
    )
    return contents, products + surveyed.products + _products_to_prepare(contents, balanced)


def prepare(settings: Settings, contents: Contents | None, balanced: Balanced) -> tuple[Known | None, int]:
    """Fit a user's plan to the operator of a call. Also return all products that were spent before the call."""
    if contents is None or not settings.from_plan:
        return None, balanced.products
    op, change = lax.stop_gradient(balanced.op), contents.exponent - balanced.exponent
    is_own = contents.fingerprint is not None and agree(ldexp(contents.fingerprint, change), fingerprint(op))
    known = Known(settings.series.rescaled(settings, contents.bounds, change, op), jnp.asarray(is_own))
    return known, _products_to_prepare(contents, balanced)


@as_one_program()
def prepare_for_many(
    settings: Settings, contents: Contents | None, balanced: Balanced, t: Times | None, size: Int[Array, ""]
) -> tuple[Known, Any]:
    """Return what many calls share, at these times or at any, on vectors of size 2^size; and the products spent."""
    op = lax.stop_gradient(balanced.op)
    surveyed, (known, products) = survey(settings.function, op, size), prepare(settings, contents, balanced)
    known, spent = known or Known(None, jnp.bool(True)), jnp.int32(0)
    kernel = kernel_by_modes(op) if settings.by_modes and op.factors else settings.series
    if kernel is not None and t is None:
        known, spent = kernel.with_bounds(settings, op, surveyed, known)
    elif kernel is not None and t is not None:
        t = lax.stop_gradient(balanced.time(t, settings.function.root))
        if shards.is_split():  # the calls will report it
            t = jnp.where(shards.are_alike((t, op.function)), t, 0)
        known, spent = kernel.tabulate(settings, op, surveyed, known, t)
    return known._replace(survey=surveyed._replace(products=0)), products + surveyed.products + spent


@as_one_program()
def prepare_for_steps(settings: Settings, balanced: Balanced, t: Times, size: Int[Array, ""]) -> Known:
    """Return what calls share whose times are not known yet, but begin at about these."""
    op, t = lax.stop_gradient((balanced.op, balanced.time(t, settings.function.root)))
    surveyed, kernel = survey(settings.function, op, size), kernel_that_prepares(settings, op)
    known = Known(None, jnp.bool(True), surveyed._replace(products=jnp.int32(0)))
    return known if kernel is None else kernel.for_steps(settings, op, surveyed, known, t)


def _products_to_prepare(contents: Contents, balanced: Balanced) -> int:
    """A pass over a matrix's entries is not counted as one."""
    return balanced.products * (1 + (contents.fingerprint is not None))
