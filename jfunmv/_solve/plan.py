"""The work that depends on neither t nor B."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jfunmv._core import shards
from jfunmv._core.arrays import Times, agree
from jfunmv._core.scaling import ldexp
from jfunmv._core.stages import as_one_program
from jfunmv._kernels.base import Planned
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.survey import Survey, fingerprint, survey
from jfunmv._operators.linear import Linear
from jfunmv._operators.units import Balanced
from jfunmv._solve.choose import kernels_of


class Contents(NamedTuple):
    """What a user's plan holds."""

    bounds: tuple[Any, ...]  # each kernel's
    fingerprint: Inexact[Array, " n"] | None  # beside inner bounds
    exponent: Int[Array, ""]  # of the units
    factor: Inexact[Array, ""] | None = None  # of the planned operator, beside the one that has the bounds


class Prepared(NamedTuple):
    """A plan as one call sees it, in the units of that call's operator."""

    bounds: tuple[Any, ...]
    is_own: Bool[Array, ""]  # the bounds came from this very operator
    survey: Survey | None = None  # set where many calls share the operator, which then skip their checks of it
    tables: tuple[Any, ...] | None = None  # each kernel's, where they share their times too

    def of_kernel(self, place: int) -> Planned:
        return Planned(self.bounds[place], self.is_own, None if self.tables is None else self.tables[place])


@as_one_program()
def build(settings: Settings, balanced: Balanced) -> tuple[Contents, Int[Array, ""]]:
    """Also return the products spent."""
    op = lax.stop_gradient(balanced.op)
    bounds, products = _find_bounds(settings, op, survey(settings.function, op, jnp.int32(0)), None)
    has_inner_bounds = any(kernel.has_inner_bounds for kernel in kernels_of(settings))
    contents = Contents(bounds, fingerprint(op) if has_inner_bounds else None, balanced.exponent, balanced.factor)
    return contents, products + _products_to_prepare(contents, balanced)


def prepare(settings: Settings, contents: Contents | None, balanced: Balanced) -> tuple[Prepared | None, int]:
    """Fit a user's plan to the operator of a call. Also return all products that were spent before the call."""
    if contents is None:
        return None, balanced.products
    op, change = lax.stop_gradient(balanced.op), contents.exponent - balanced.exponent
    pairs = zip(kernels_of(settings), contents.bounds, strict=True)
    bounds = tuple(kernel.rescaled(settings, own, change, op) for kernel, own in pairs)
    is_own = (
        jnp.bool(False) if contents.fingerprint is None else agree(ldexp(contents.fingerprint, change), fingerprint(op))
    )
    return Prepared(bounds, is_own), _products_to_prepare(contents, balanced)


@as_one_program()
def prepare_for_many(
    settings: Settings, contents: Contents | None, balanced: Balanced, t: Times, size: Int[Array, ""]
) -> tuple[Prepared, Any]:
    """A plan for many calls with this operator, these times and vectors of size 2^size; and the products spent."""
    op, t = lax.stop_gradient((balanced.op, balanced.time(t, settings.function.root)))
    if shards.is_split():  # the calls will report it
        t = jnp.where(shards.are_alike((t, op.function)), t, 0)
    surveyed, (prepared, products) = survey(settings.function, op, size), prepare(settings, contents, balanced)
    spent: Any = surveyed.products
    if prepared is None:
        bounds, spent = _find_bounds(settings, op, surveyed, t)
        prepared = Prepared(bounds, jnp.bool(True))
    kernels = enumerate(kernels_of(settings))
    tables = tuple(kernel.tabulate(settings, op, surveyed, prepared.of_kernel(i), t) for i, kernel in kernels)
    return prepared._replace(survey=surveyed._replace(products=0), tables=tables), products + spent


def _find_bounds(settings: Settings, op: Linear, surveyed: Survey, t: Times | None) -> tuple[tuple[Any, ...], Array]:
    bounds, spent = zip(
        *(kernel.find_bounds(settings, op, surveyed, t) for kernel in kernels_of(settings)), strict=True
    )
    return bounds, sum(spent, start=jnp.int32(surveyed.products))


def _products_to_prepare(contents: Contents, balanced: Balanced) -> int:
    """A pass over a matrix's entries is not counted as one."""
    return balanced.products * (1 + (contents.fingerprint is not None))
