"""All that "auto" decides. No module outside a kernel's folder names one but this.

`kernels_for` picks the kernel that takes products with A, from what is known of A. `kernel_for` then says whether a
dense kernel takes its place, once the shapes that a vmap gives are known. `for_stiff_call` puts solves in the place of
products, where the times are known too.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jfunmv._core.arrays import Block, Times, is_complex, largest, norm1
from jfunmv._core.codes import Code
from jfunmv._core.lanes import in_any_lane
from jfunmv._core.messages import choices, describe
from jfunmv._core.scaling import ldexp
from jfunmv._functions.base import Function
from jfunmv._functions.exponential import EXP
from jfunmv._kernels.base import METHODS, Call, Kernel
from jfunmv._kernels.chebyshev.fit import MOST_NODES
from jfunmv._kernels.chebyshev.kernel import Chebyshev
from jfunmv._kernels.eigen.diagonal import KnownModes
from jfunmv._kernels.eigen.kernel import Eigen
from jfunmv._kernels.eigen.modes import balanced_stiffness, is_hermitian
from jfunmv._kernels.either import Either
from jfunmv._kernels.rational.kernel import ERROR_UNIT as ERROR_UNIT
from jfunmv._kernels.rational.kernel import Rational
from jfunmv._kernels.segment.kernel import SegmentChebyshev
from jfunmv._kernels.settings import Settings
from jfunmv._kernels.squaring.kernel import Squaring
from jfunmv._kernels.survey import Survey
from jfunmv._kernels.taylor.kernel import Taylor
from jfunmv._operators.binding import Binding
from jfunmv._operators.linear import Linear
from jfunmv._operators.matrices import Matrix
from jfunmv._solve import stiffness

TAYLOR, CHEBYSHEV, SEGMENT, SQUARING = Taylor(), Chebyshev(), SegmentChebyshev(), Squaring()
# Squaring takes neither a sampled function nor a grid.
EIGEN, EIGEN_BESIDE_CHEBYSHEV, KNOWN_MODES = Eigen(SQUARING), Eigen(CHEBYSHEV), KnownModes()
MOST_MIN_DEGREE = MOST_NODES

NEEDS_REAL_SPECTRUM = (
    "needs a real spectrum for this function, and A is not known to have one. If it has, declare it with "
    "as_operator(A, hermitian=True) or spectrum=(lo, hi)."
)

# Orders of A. Up to the first a dense kernel is never far from the fastest. Beyond the others it is left out, as it is
# for callables: even unused, its scratch memory would slow a short sparse call.
_ALWAYS_DENSE, _LARGEST_SPARSE, _LARGEST_DENSE = 64, 512, 1024
_SMALL = 256  # up to this order a dense matrix costs little to form or to apply
_MANY_COLUMNS = 1 / 4  # of n: a few dozen products with so many cost as much as a dense kernel
# Costs, in the multiplications of a product of matrices: of any one product, and of each number in a sparse one; of a
# Chebyshev coefficient; and of `eigh`, for each n³ and each n².
_PER_PRODUCT, _PER_SPARSE_ENTRY, _PER_COEFFICIENT, _EIGH = 12_500, 6, 1500, (6, 1750)
_TERMS_IN_TABLE = 1024
_MOST_BYTES = 2**32  # of a band and its factor

ONLY_DENSE: dict[str, Any] = {"series": None, "may_be_dense": True, "from_plan": False}
_ONLY_CHEBYSHEV: dict[str, Any] = {"series": CHEBYSHEV, "may_be_dense": False, "by_modes": False}
_NOTHING_KNOWN: dict[str, Any] = {"symmetry": "refuted", "real_spectrum": False, "from_plan": False, "by_modes": False}


def kernels_for(method: Any, function: Function, binding: Binding) -> dict[str, Any]:
    """Return the settings that say which kernels may run."""
    core, series = binding.core, _series_for(method, function, binding)
    if goes_by_modes(method, binding):
        return {"series": None, "may_be_dense": True, "by_modes": True}
    if method != "auto" or binding.split:
        return {"series": series, "may_be_dense": series is None, "by_modes": False}
    largest = _ALWAYS_DENSE if not isinstance(core, Matrix) else _LARGEST_SPARSE if core.is_sparse else _LARGEST_DENSE
    return {
        "series": None if core.size <= _ALWAYS_DENSE else series,
        "may_be_dense": core.size <= largest,
        "by_modes": False,
    }


def goes_by_modes(method: Any, binding: Binding) -> bool:
    orders = [factor.core.size for factor in binding.hermitian_factors]
    has_modes = binding.is_diagonalised or (bool(orders) and (method == "dense" or max(orders) <= _LARGEST_DENSE))
    return has_modes and method in ("auto", "dense")


def kernels_for_sampled(method: Any, binding: Binding, may_compare: bool) -> dict[str, Any] | None:
    """Return which kernels may run a sampled function, or None. A midsize matrix `may_compare` their costs."""
    if goes_by_modes(method, binding) and (binding.is_diagonalised or not binding.has_factor):
        return {"series": None, "may_be_dense": True, "by_modes": True}
    if method == "rational":
        return None if binding.has_factor else kernels_for(method, EXP, binding)
    core, is_hermitian = binding.core, binding.description.hermitian
    methods = ("auto", "chebyshev", "dense") if is_hermitian else ("auto", "chebyshev")
    if not binding.has_real_spectrum or binding.has_factor or method not in methods:
        return None
    may_be_dense = is_hermitian and kernels_for(method, EXP, binding)["may_be_dense"]
    if may_be_dense and (method == "dense" or core.size <= _SMALL):
        return {"series": None, "may_be_dense": True, "by_modes": False}
    return {"series": CHEBYSHEV, "may_be_dense": may_be_dense and may_compare, "by_modes": False}


def _series_for(method: Any, function: Function, binding: Binding) -> Kernel | None:
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise ValueError(f"Unknown method {describe(method)}. {choices(method, ('auto', *METHODS))}")
    if method == "dense" and binding.split and not binding.is_diagonalised:
        raise ValueError(
            'method="dense" needs all of A, and a callable with a collective gives each shard only a part. '
            'Or use method="taylor".'
        )
    if method in ("dense", "taylor"):
        return None if method == "dense" else TAYLOR
    if method == "rational":
        return _rational_for(binding)
    if binding.has_real_spectrum:
        # Far from symmetry one sweep fails even on a real spectrum, where the segment's steps do not.
        may_be_lopsided = not (binding.description.hermitian or binding.is_complex_skew)
        return SEGMENT if may_be_lopsided and function.is_exp_or_phi and method == "auto" else CHEBYSHEV
    if function.is_exp_or_phi and (method == "chebyshev" or not _may_be_markov(binding)):
        return SEGMENT
    if method == "chebyshev":
        raise ValueError(f'method="chebyshev" {NEEDS_REAL_SPECTRUM} Or use method="taylor".')
    return TAYLOR


def _rational_for(binding: Binding) -> Rational:
    if not (binding.description.hermitian or binding.is_complex_skew):
        raise ValueError(
            'method="rational" needs a Hermitian A, and A is not known to be one. If it is, declare it with '
            "as_operator(A, hermitian=True), which `with_values` keeps."
        )
    if binding.split:
        raise ValueError('method="rational" does not take a callable with a collective. Use method="chebyshev".')
    if binding.description.shifted_solve is not None and not binding.is_complex_skew:
        return Rational(None, CHEBYSHEV)
    band, remedy = binding.band, "Give a solver of your own, with as_operator(A, shifted_solve=...)."
    if band.width > _LARGEST_SPARSE and not binding.shows_its_entries:
        raise ValueError(
            'method="rational" factorises K + σM, and needs matrices whose patterns are known on the host for that. '
            f"Call as_operator on SciPy's matrices, and trace only `with_values`. Or: {remedy}"
        )
    if (size := band.numbers_held * binding.core.dtype.itemsize) > _MOST_BYTES:
        raise ValueError(
            f'method="rational" would factorise a band that is {band.width:,} wide, in {size / 2**30:.1f} GiB, '
            f"and the limit is {_MOST_BYTES // 2**30} GiB. {remedy}"
        )
    return Rational(band, CHEBYSHEV)


def for_stiff_call(settings: Settings, binding: Binding, span: stiffness.Span | None) -> dict[str, Any]:
    """Return the changes to the settings with which "auto" takes solves in place of Chebyshev's products."""
    is_plain = binding.description.hermitian and not (binding.has_factor or binding.split)
    if span is None or not is_plain or (settings.method, settings.series) != ("auto", CHEBYSHEV):
        return {}
    verdict = stiffness.judge(span, binding, settings.tol, CHEBYSHEV.most_products(span.is_sampled), _MOST_BYTES)
    if not verdict.solves_win:
        return {}
    # An eager call goes back to Chebyshev after a failure only while its method is "auto".
    method = "auto" if verdict.products_can_serve else "rational"
    return {"method": method, "series": _rational_for(binding), "may_be_dense": False}


def takes_solves(settings: Settings) -> bool:
    return isinstance(settings.series, Rational)


def _may_be_markov(binding: Binding) -> bool:
    """Only Taylor's steps keep the digits of small probabilities."""
    known = binding.description
    return not (is_complex(binding.core.dtype) or known.seen_skew or known.seen_mixed_signs)


def kernel_for(settings: Settings, op: Linear, t: Times, B: Block, *, for_derivatives: bool) -> Kernel:
    series, function = settings.series, settings.function
    if settings.by_modes:
        return kernel_by_modes(op)
    # One sweep would lose a derivative whose vectors avoid the growth. Overflow keeps Taylor's steps few.
    is_hyperbolic = function.growth.sign > 0 and function.growth.two_sided and not is_complex(t.dtype)
    if for_derivatives and is_hyperbolic and settings.method == "auto" and series and not settings.from_plan:
        series = TAYLOR
    if not settings.may_be_dense:
        return series
    if series is None or (_is_dense_matrix(op) and len(B) >= _MANY_COLUMNS * op.size):
        return _dense_kernel(settings, t, trusted=("declared",))
    # Chebyshev's kernel trusts a symmetry that was only seen, so its rival may too.
    return Either(_dense_kernel(settings, t, trusted=("declared", "seen")), series, _dense_is_faster)


def kernel_by_modes(op: Linear) -> Kernel:
    return KNOWN_MODES if op.factors is None else EIGEN_BESIDE_CHEBYSHEV


def _is_dense_matrix(op: Linear) -> bool:
    return isinstance(op.core, Matrix) and not op.core.is_sparse


def _dense_kernel(settings: Settings, t: Times, trusted: tuple[str, ...]) -> Kernel:
    """Eigenvectors are faster, and squaring keeps the digits of small entries."""
    function = settings.function
    if function.sample is None:
        return EIGEN_BESIDE_CHEBYSHEV
    if not _may_have_modes(settings, t):
        return SQUARING
    is_sure = settings.symmetry in trusted and _suits_modes(settings, t)
    return EIGEN if is_sure else Either(EIGEN, SQUARING, _has_modes)


def _suits_modes(settings: Settings, t: Times) -> bool:
    """Return whether an error that is relative to the whole result will do."""
    function = settings.function
    return function.oscillates(t) or function.growth.levels_off or function.sample is None or settings.is_normwise


def _may_have_modes(settings: Settings, t: Times) -> bool:
    function = settings.function
    if function.root:  # its A is seldom anything but Hermitian, so that is worth a test
        return function.oscillates(t) and settings.symmetry != "refuted"
    return (
        settings.symmetry in ("declared", "seen")
        and (_suits_modes(settings, t) or is_complex(t.dtype))
        and not settings.normalizes
    )


def _has_modes(call: Call, survey: Survey) -> tuple[Bool[Array, ""], int]:
    op, function = call.op, call.settings.function
    K, spent = balanced_stiffness(op), 0 if isinstance(op.core, Matrix) else op.size
    if _suits_modes(call.settings, call.t):
        return is_hermitian(K), spent
    ends = 1 if op.coupling is None else op.coupling.ends[0]
    return is_hermitian(K) & (largest(function.growth.rates(call.t)[0]) * norm1(K).max() <= ends), spent


def _dense_is_faster(call: Call, survey: Survey) -> tuple[Bool[Array, ""], int]:
    """Compare rough counts of operations. A dense kernel also takes what the cap denies to a series."""
    settings, op, function, n = call.settings, call.op, call.settings.function, float(call.op.size)
    columns, outputs = len(call.B.mantissa), len(call.t) // settings.groups * len(function.outputs)
    size, spent = _spectral_radius(op, survey)
    if settings.real_spectrum or function.shifts:
        size = jnp.minimum(size, (survey.discs[0] + survey.discs[1]) / (1 if function.root else 2))
    if op.function is None:
        size = jnp.sqrt(size) if function.root else size
        z, turning = largest(call.t) * size, largest(function.growth.rates(call.t)[1]) * size
    else:
        rates = in_any_lane(largest(call.t)) * op.function.rates(ldexp(2 * size, op.function_exponent) + 0j)
        z, turning = jnp.abs(rates).max(), jnp.abs(rates.imag).max() / 2
    if settings.series == CHEBYSHEV:  # growth and decay take only √z
        products = turning / (1 + function.root) + jnp.sqrt(-2 * math.log(settings.tol) * z) + 20
    else:
        products = 3 * z + 20
    per_entry = 2 + columns if _is_dense_matrix(op) else _PER_SPARSE_ENTRY * columns
    per_output: Any = n * columns + _PER_COEFFICIENT * settings.groups * (settings.series != TAYLOR)
    if op.function is not None:  # its coefficients cost more with each table
        per_output *= 1 + products / _TERMS_IN_TABLE
    of_series = products * (float(_PER_PRODUCT + (op.numbers_read or n * n) * per_entry) + outputs * per_output)
    if _may_have_modes(settings, call.t) and settings.real_spectrum:  # its adjoint costs next to nothing
        of_dense: Any = n * n * (n * _EIGH[0] + _EIGH[1] + columns * outputs) / (1 + call.order)
    else:
        assert function.flow is not None
        parts, sources, rungs = len(function.flow.parts), function.flow.sources, jnp.log2(1 + z / 4)
        of_dense = n * n * (10 * n + (n * sources + columns * outputs) * sources * parts * rungs)
    is_faster = (of_dense < of_series) | (products > settings.max_matvecs)
    if isinstance(_dense_kernel(settings, call.t, trusted=("declared", "seen")), Eigen):
        is_faster &= is_hermitian(balanced_stiffness(op))
    return is_faster, spent


def _spectral_radius(op: Linear, survey: Survey) -> tuple[Array, int]:
    """Return an estimate, and the products spent. For a dense matrix Gershgorin's may be √n times too large."""
    if not _is_dense_matrix(op):
        return survey.size, 0
    once = op.apply(op.probe()) / survey.size
    return jnp.fmin(survey.size, 1.5 * norm1(op.apply(once))[0] / norm1(once)[0]), 2


def after_failure(settings: Settings, code: Code) -> dict[str, Any] | None:
    """Return the changes to the settings with which an eager call tries again, or None if it does not."""
    if takes_solves(settings):
        is_its_own = code in (Code.NOT_CONVERGED, Code.ILL_CONDITIONED, Code.INEXACT_SOLVE, Code.NOT_HERMITIAN)
        return _ONLY_CHEBYSHEV if settings.method == "auto" and is_its_own else None
    is_of_eigh = code in (Code.NOT_HERMITIAN, Code.NOT_CONVERGED)
    if settings.function.sample is None:  # Chebyshev's nodes also miss a removable singularity, as in sin(x)/x
        has_other_kernel = settings.method == "auto" and settings.series is None and settings.real_spectrum
        return _ONLY_CHEBYSHEV if has_other_kernel and (is_of_eigh or code == Code.NOT_FINITE) else None
    if not (is_of_eigh or code == Code.SPECTRUM_TOO_WIDE) or settings.method not in ("auto", "dense"):
        return None
    if settings.by_modes:
        return _NOTHING_KNOWN | {"series": TAYLOR, "may_be_dense": False}
    return _NOTHING_KNOWN | {"series": settings.series and TAYLOR}


def for_pieces(settings: Settings) -> dict[str, Any]:
    """Return the changes to the settings for a signal that is followed piece by piece, which takes products."""
    return _ONLY_CHEBYSHEV if settings.by_modes else {}


def for_steps_of_any_length(settings: Settings, binding: Binding) -> dict[str, Any]:
    """Return the changes to the settings for a solver's actions, whose errors count beside the whole state.

    A program that holds them several times over cannot afford a second kernel, so the order of A decides.
    """
    is_dense = settings.series is None or (
        settings.may_be_dense and settings.symmetry != "unknown" and binding.core.size <= _SMALL
    )
    return {"series": None if is_dense else settings.series, "may_be_dense": is_dense, "is_normwise": True}


def kernel_that_prepares(settings: Settings, op: Linear) -> Kernel | None:
    """Return the kernel, if any, that has work to share between such actions."""
    if settings.by_modes:
        return kernel_by_modes(op) if op.factors else None
    return settings.series or (None if settings.symmetry == "unknown" else EIGEN)


def for_damped_system(settings: Settings, size: int, as_matrix: bool) -> dict[str, Any]:
    """Return the changes to the settings for exp of a second-order equation's first-order form, of that order."""
    method = settings.method
    if method == "rational":
        raise ValueError('method="rational" takes only a real scalar or a Rayleigh(alpha, beta) as damping.')
    if method == "auto":
        method = "dense" if as_matrix or (size <= _ALWAYS_DENSE and not settings.split) else "chebyshev"
    series = {"dense": None, "taylor": TAYLOR, "chebyshev": SEGMENT}[method]
    return _NOTHING_KNOWN | {"method": method, "series": series, "may_be_dense": series is None}


def is_small(settings: Settings, op: Linear) -> bool:
    """Return whether a product with A costs nothing beside the kernel's work on a column."""
    largest = _SMALL if _is_dense_matrix(op) and settings.symmetry == "declared" else _ALWAYS_DENSE
    return settings.by_modes or (settings.may_be_dense and op.size <= largest)


def forms_step_matrices(settings: Settings, op: Linear, uses: int) -> bool:
    """Return whether so many actions on a column, all at one time, are better done by forming matrices."""
    if not uses or settings.split or settings.by_modes or takes_solves(settings):
        return False
    # A step by matrices reads 4n² numbers, and one by actions takes a few dozen products.
    are_cheaper = op.size**2 <= 16 * max(op.numbers_read or 0, _PER_PRODUCT / _PER_SPARSE_ENTRY)
    if settings.function.sample is None and settings.series is not None:  # it would sweep on the identity
        return settings.method == "auto" and op.size <= min(uses, _SMALL) and are_cheaper
    repays = uses * _PER_SPARSE_ENTRY >= op.size
    return settings.series is None or (settings.may_be_dense and repays and are_cheaper)


def scans_by_matrix(settings: Settings, order: int, pieces: int) -> bool:
    """Return whether so many pieces of a signal are better taken by one propagator, of a system of that order."""
    return settings.may_be_dense and (settings.series is None or pieces >= _MANY_COLUMNS * order)


def has_poor_modes(method: Any, binding: Binding) -> bool:
    """Return whether A is small and not Hermitian, so that a signal is better followed piece by piece."""
    is_small = binding.core.size <= _ALWAYS_DENSE and not (binding.split or goes_by_modes(method, binding))
    return method == "auto" and is_small and not binding.description.hermitian
