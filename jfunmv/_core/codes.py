"""How a call can end."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Int


class Code(enum.IntEnum):
    """Where columns end differently, the largest code speaks for the call."""

    OK = 0
    OVERFLOW = enum.auto()
    NONFINITE_INPUT = enum.auto()
    # From here on, finite input could not be delivered: these raise unless throw=False.
    MAX_MATVECS = enum.auto()
    SPECTRUM_TOO_WIDE = enum.auto()
    SPECTRUM_TOO_NARROW = enum.auto()
    NORM_UNDERESTIMATED = enum.auto()
    PLAN_MISMATCH = enum.auto()
    NOT_CONVERGED = enum.auto()
    ILL_CONDITIONED = enum.auto()
    INEXACT_SOLVE = enum.auto()
    NOT_HERMITIAN = enum.auto()
    NOT_SMOOTH = enum.auto()
    NOT_FINITE = enum.auto()
    DT_NOT_POSITIVE = enum.auto()
    MASS_NOT_POSITIVE = enum.auto()
    MASS_NOT_HERMITIAN = enum.auto()
    MASS_ILL_CONDITIONED = enum.auto()
    NOT_LINEAR = enum.auto()
    NOT_INVERSE = enum.auto()
    INDEX_OUT_OF_RANGE = enum.auto()
    SHARDS_DIFFER = enum.auto()


FIRST_ERROR = Code.MAX_MATVECS


def first_of(*cases: tuple[Array | bool, Code]) -> Int[Array, "..."]:
    codes = jnp.int32(Code.OK)
    for condition, code in reversed(cases):
        codes = jnp.where(condition, jnp.int32(code), codes)
    return codes
