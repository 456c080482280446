"""The forms of `mass`: the diagonal of M, or M itself. Also the errors of a mass that cannot be used."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jfunmv._core.arrays import is_complex, is_traced
from jfunmv._core.codes import Code
from jfunmv._operators.callables import Held, Program
from jfunmv._operators.conversion import as_matrix
from jfunmv._operators.frozen import Declared, freeze_concrete
from jfunmv._operators.inputs import as_leaves, is_sparse
from jfunmv._operators.matrices import Matrix
from jfunmv._operators.packed import Diagonals
from jfunmv._operators.spaces import Space

MASS_MESSAGES = {
    Code.MASS_NOT_POSITIVE: (
        "mass must be positive and finite, and as a matrix positive definite. Eliminate any unknowns that have no mass."
    ),
    Code.MASS_NOT_HERMITIAN: (
        "A mass matrix must be symmetric, or Hermitian if it is complex. If its file holds one triangle, add the "
        "other; if you train its entries, pass (M + Mᴴ)/2."
    ),
    Code.MASS_ILL_CONDITIONED: (
        "The mass matrix is too ill-conditioned, even when it is scaled to a unit diagonal. In float64 a sparse one "
        "may have a condition number of 10⁵, and a dense one, such as mass=as_operator(M.toarray()), of 10⁸. "
        "In float32 either may have 3·10⁴."
    ),
}


class MassMatrix(eqx.Module):
    """Concrete entries are frozen, as other declarations are. A call traces a callable."""

    source: Matrix | Held | Program


def as_mass_matrix(source: Matrix | Held) -> Declared | MassMatrix:
    """A sparse diagonal is cheaper as a vector."""
    if isinstance(source, Diagonals) and source.offsets == (0,) and not is_complex(source.dtype):
        with jax.ensure_compile_time_eval():
            return _diagonal(source.cleared().diagonal())
    return MassMatrix(jax.tree.map(lambda x: freeze_concrete(jnp.asarray(x)) if eqx.is_inexact_array(x) else x, source))


def declare_mass(mass: PyTree, n: int | None) -> Declared | MassMatrix:
    """Return a matrix, a scalar, or the diagonal as one flat vector. n is the order of A, unless that is a callable."""
    if not is_sparse(mass):
        mass = as_leaves("mass", mass)
        if not (n != 1 and getattr(mass, "shape", None) == (n, n)):
            return _diagonal(mass)
    elif len(mass.shape) != 2 or mass.shape[0] != mass.shape[1]:
        raise ValueError(f"A sparse mass must be a square matrix; got shape {mass.shape}.")
    return as_mass_matrix(as_matrix(mass, inspect=False)[0])


def require_fitting(mass: Declared | MassMatrix | None, n: int) -> None:
    if isinstance(mass, MassMatrix):
        if isinstance(mass.source, Matrix) and mass.source.size != n:
            raise ValueError(f"A mass matrix must have the order of A, {n}; got the order {mass.source.size}.")
    elif mass is not None and mass.shape not in ((), (n,)):
        advice = _AS_MATRIX if mass.shape == (n * n,) else ""
        raise ValueError(f"mass must be a scalar or have {n} entries; got {mass.shape[0]}.{advice}")


def dtype_of(mass: Declared | MassMatrix | None) -> np.dtype | None:
    """Return the mass's dtype, or None if it takes no part in promotion."""
    if isinstance(mass, MassMatrix):
        return None if isinstance(mass.source, Held) else mass.source.dtype
    return None if mass is None or mass.weak_type else mass.dtype


_AS_MATRIX = " Beside a callable an array is elementwise: pass a mass matrix as mass=as_operator(M)."


def _diagonal(tree: PyTree) -> Declared:
    leaves = jax.tree.leaves(tree)
    advice = _AS_MATRIX if leaves[0].shape == leaves[0].shape[:1] * 2 != () else ""
    if any(is_complex(leaf.dtype) for leaf in leaves):
        raise TypeError(f"mass must be real and positive; got complex entries.{advice}")
    with jax.ensure_compile_time_eval():
        flat = leaves[0] if Space.of(tree).shapes == ((),) else jnp.concatenate([leaf.ravel() for leaf in leaves])
        if not is_traced(flat) and not jnp.all((flat > 0) & jnp.isfinite(flat)):
            raise ValueError(
                f"mass must be positive and finite; got entries from {flat.min()} to {flat.max()}.{advice}"
            )
    return freeze_concrete(flat)
