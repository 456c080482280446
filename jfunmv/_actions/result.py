"""What a call reports."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jfunmv._core.arrays import is_traced
from jfunmv._core.codes import Code
from jfunmv._core.messages import choices, describe, static_flag
from jfunmv._kernels.base import METHODS


class _Word(eqx.Module):
    """One of a few words, as an integer array, so that it passes through jit and vmap."""

    _code: Int[Array, "*batch"]
    words: ClassVar[tuple[str, ...]]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        if isinstance(other, type(self)):
            return self._code == other._code
        if other not in self.words:
            raise ValueError(
                f"No {type(self).__name__.lower()} is called {describe(other)}. {choices(other, self.words)}"
            )
        return self._code == self.words.index(other)

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        return ~(self == other)

    def __getitem__(self, index: Any) -> Any:
        return type(self)(self._code[index])

    def __iter__(self) -> Any:
        return (type(self)(code) for code in self._code)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self._code)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self._code, Array | np.ndarray | np.integer):
            return f"{type(self).__name__}({self._code})"
        return str(np.array(self.words)[np.asarray(self._code)])


class Status(_Word):
    """How a call ended. It prints as a word, and `status == "ok"` is a boolean array.

    Examples:
        >>> print(jfunmv.funmv(jnp.array([1.0, jnp.nan]), jnp.eye(2, k=1), jnp.ones(2), "exp").status)
        ['ok' 'nonfinite_input']
    """

    words = tuple(code.name.lower() for code in Code)


class Method(_Word):
    """The kernel that ran: "taylor", "chebyshev", "dense" or "rational". It prints and compares as a `Status` does.

    Examples:
        >>> print(jfunmv.funmv(1.0, jnp.eye(2, k=1), jnp.ones(2), "exp").stats.method == "dense")
        True
    """

    words = METHODS


class Stats(eqx.Module):
    """The work of a call. Counts are of products really made, and saturate at 2³¹ − 1.

    Attributes:
        matvecs: Products in the main phase, summed over columns. Times that share a sweep each report all of it.
            The dense kernel reports n, for reading A: its products of matrices do not count. The rational kernel
            reports its solves.
        plan_matvecs: Products in estimates and checks, and in any sweep that was abandoned. On an accelerator it
            leaves out the few that Chebyshev's estimates discard.
        method: The kernel that ran.
        degree: Taylor's m or that of the dense kernel, both in A², or the degree of the Chebyshev expansion.
            It is 0 where eigenvectors serve, and the size of the largest basis for the rational kernel.
        scaling: The number of steps, which is mostly 1 for Chebyshev on a real spectrum. For the rational kernel it
            is the number of shifts σ.

    Examples:
        >>> A = jnp.diag(jnp.arange(1.0, 101.0))
        >>> stats = jfunmv.funmv(1.0, A, jnp.ones(100), 5, method="taylor", m_max=25).stats
        >>> print(stats.method, stats.scaling)
        taylor 1
    """

    matvecs: Int[Array, ""]
    plan_matvecs: Int[Array, ""]
    method: Method
    degree: Int[Array, ""]
    scaling: Int[Array, ""]

    def __repr__(self) -> str:
        return f"Stats({', '.join(f'{field.name}={getattr(self, field.name)}' for field in dataclasses.fields(self))})"


class Result(eqx.Module):
    """A value with its report. It is a pytree; for a 1-D t every leaf has a leading axis.

    Attributes:
        value: What the named function returns.
        status: How the call ended. Where columns differ, the gravest.
        stats: The work done.

    Examples:
        >>> result = jfunmv.funmv(1e30, jnp.tri(2), jnp.ones(2), "cos_sin", throw=False)
        >>> print(result.ok, result.status, result.value[0])
        False max_matvecs [nan nan]
    """

    value: PyTree[Array]
    status: Status
    stats: Stats
    _bound: Any = None  # on the products per column, for an error's text. None once the result is delivered

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every column was delivered."""
        return self.status == "ok"

    def __repr__(self) -> str:
        return f"Result(value={eqx.tree_pformat(self.value)}, status={self.status}, stats={self.stats})"


def reported(result: Result, report: Any) -> Any:
    """Return the whole result if `report` asks for it, and otherwise its value."""
    return result if static_flag("report", report) else result.value
