"""`diagonal` and `kronsum`: operators whose modes cost little or nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import is_complex
from jfunmv._core.messages import describe
from jfunmv._core.modes import public
from jfunmv._operators import algebra
from jfunmv._operators.callables import Held
from jfunmv._operators.declarations import Description
from jfunmv._operators.expressions import Elementwise, is_matrix, size_of
from jfunmv._operators.inputs import as_inexact, is_sparse
from jfunmv._operators.operator import Operator, as_operator
from jfunmv._operators.structured import Transformed


@public
def diagonal(
    eigenvalues: ArrayLike,
    *,
    to_modes: Callable[[PyTree], Array] | None = None,
    from_modes: Callable[[Array], PyTree] | None = None,
) -> Operator:
    """Return the operator x ↦ eigenvalues·x, or x ↦ from_modes(eigenvalues·to_modes(x)).

    A function of it is a transform, a multiplication and a transform back, however stiff it is and however long the
    time. As for a callable, all of B is one column. Scaling, shifting and the sum of two with the same maps keep that.

    Args:
        eigenvalues: Real or complex, and may be traced. They broadcast against x, or against what `to_modes` returns.
        to_modes: A linear map from a column to one array, such as `jnp.fft.rfftn`.
        from_modes: Its inverse. Each call checks that. A real field stays real if the two maps keep it so.

    Examples:
        >>> k = jnp.fft.rfftfreq(8, 1 / 8)
        >>> A = jfunmv.diagonal(k**2, to_modes=jnp.fft.rfft, from_modes=jnp.fft.irfft)
        >>> u = jfunmv.heat(0.25, A, jnp.cos(2 * jnp.arange(8) * jnp.pi / 4))
        >>> print(f"{u[0]:.4f} {jnp.exp(-1):.4f}")
        0.3679 0.3679
    """
    if is_sparse(eigenvalues) or isinstance(eigenvalues, Operator):
        raise TypeError(f"eigenvalues must be an array; got {describe(eigenvalues)}. A matrix goes to as_operator.")
    values = as_inexact("eigenvalues", eigenvalues)
    entries, is_real = Elementwise(values), not is_complex(values.dtype)
    if not values.size:
        raise ValueError(f"eigenvalues must have at least one entry; got shape {values.shape}.")
    if to_modes is None and from_modes is None:
        return Operator(entries, Description(seen_hermitian=is_real))
    if not (callable(to_modes) and callable(from_modes)):
        raise TypeError(
            f"to_modes and from_modes must both be functions; got {describe(to_modes)} and {describe(from_modes)}."
        )
    source = Transformed(entries, Held.of(to_modes), Held.of(from_modes))
    return Operator(source, Description(spectrum=(None, None) if is_real else None))


@public
def kronsum(*factors: Any) -> Operator:
    """Return the operator on a grid in which each factor acts along its own axis, and the results add.

    B is one array, with an axis for each factor in their order. If all factors are Hermitian and of order up to 1,024,
    a call goes through their eigenvectors, at a cost that does not depend on t. Scaling and shifting keep that.

    Args:
        *factors: Each is a matrix, or an `Operator` of a known order. It may be traced, and may have a mass.

    Examples:
        >>> A = jfunmv.kronsum(jnp.diag(jnp.array([1.0, 2.0])), jnp.diag(jnp.array([10.0, 20.0, 30.0])))
        >>> print(A @ jnp.ones((2, 3)))
        [[11. 21. 31.]
         [12. 22. 32.]]
    """
    if not factors:
        raise ValueError("kronsum needs at least one factor.")
    return Operator(*algebra.kronecker_sum([_as_factor(axis, A) for axis, A in enumerate(factors)]))


def _as_factor(axis: int, A: Any) -> algebra.Described:
    try:
        op = as_operator(A)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"Factor {axis} of kronsum is no operator. Give each as an argument of its own. {error}"
        ) from error
    if (space := op._space) is None:
        raise ValueError(
            f"Factor {axis} of kronsum has no known order. Pass as_operator(A, like=x), with x a line of the grid."
        )
    if size_of(op._source) is None and is_matrix(op._source) and op._description.like is None:
        return algebra.Described(
            op._source, dataclasses.replace(op._description, like=space, like_dtype=np.dtype(bool))
        )
    return op._described
