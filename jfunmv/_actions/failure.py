"""Turn a code into NaN, and into an exception that names the cause and the remedy."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jfunmv._actions.result import Method, Result
from jfunmv._core.arrays import MAX_COUNT, is_traced, real_dtype
from jfunmv._core.codes import Code
from jfunmv._core.errors import gate, raise_if_failed
from jfunmv._core.modes import ordinary_promotion
from jfunmv._core.programs import kept_jit
from jfunmv._kernels.base import Kernel
from jfunmv._kernels.settings import HIGHEST_CAP, Settings
from jfunmv._operators.mass import MASS_MESSAGES
from jfunmv._solve.choose import ERROR_UNIT, SEGMENT

_NOT_HERMITIAN = (
    "A was taken to be Hermitian, or to have real eigenvalues as declared, and it does not. A step of an optimiser "
    "on a symmetric operator does that."
)
_MESSAGES = {
    Code.SPECTRUM_TOO_WIDE: (
        "The function is far larger on A's spectrum than on the part that B excites, so the Chebyshev expansion "
        'cancels. Use method="taylor".'
    ),
    Code.SPECTRUM_TOO_NARROW: (
        "A has eigenvalues outside the declared spectrum, where f may not be sampled. Widen or remove spectrum=. "
        "For a derivative, a declared spectrum must be more than a point."
    ),
    Code.NOT_HERMITIAN: (
        f"{_NOT_HERMITIAN} If A is meant to be Hermitian, use op.hermitian_part() in its place. If "
        "not, build it with as_operator(A, hermitian=False), and without spectrum=."
    ),
    Code.NOT_CONVERGED: (
        "The device's eigenvalue solver did not converge. Build A with as_operator(A, hermitian=False), or use "
        'method="chebyshev".'
    ),
    Code.ILL_CONDITIONED: (
        "Rounding in A's entries may move this result by more than a hundredth: they are too large beside the slowest "
        "modes, at these times. Use float64, and assemble A in it. Otherwise take shorter times."
    ),
    Code.INEXACT_SOLVE: (
        "shifted_solve(σ, x) does not give (K + σM)⁻¹x, even when it is applied again to its residual. Check it, "
        "tighten its tolerance, or raise tol. If you gave none, this operator's arrays were loaded into one with "
        "another pattern: build the skeleton from a matrix with the saved pattern."
    ),
    Code.NORM_UNDERESTIMATED: (
        "A Taylor series did not converge, because the norms of A's powers were underestimated. Try p_max=1."
    ),
    Code.PLAN_MISMATCH: (
        "The plan's bounds do not fit this A. Make a new plan with make_plan from this operator, or pass none."
    ),
    Code.NOT_SMOOTH: (
        "The Chebyshev coefficients of f do not decay: it has a step, a kink, a pole or noise on the interval that "
        "holds A's spectrum. Smooth it, or raise tol. If that place lies beyond an end of the spectrum, declare the "
        "ends with as_operator(A, spectrum=(lo, hi)). If f is smooth but takes over 200,000 terms, or 14,000 in "
        "float32, raise min_degree."
    ),
    Code.NOT_FINITE: (
        "f is NaN or infinite at an eigenvalue of A, or on the interval that holds those of a large A. Unless both "
        "ends are declared, that is an estimate, and too wide. Declare ends between which f is finite, with "
        "as_operator(A, spectrum=(lo, hi)). Where f is 0/0 at an eigenvalue, give it its limit with jnp.where."
    ),
    Code.DT_NOT_POSITIVE: "A Load's dt must be positive.",
    **MASS_MESSAGES,
    Code.NOT_LINEAR: (
        "The callable A, or a function given as observe, is not linear. Remove any constant term or activation "
        "(equinox.nn.Linear has a bias unless use_bias=False); a force belongs in wave or integrate. "
        "Take .real, abs or any other such function of the observed result, not inside observe. "
        "A conjugate or a real part is not linear on complex vectors either: write A without it, or let A map the "
        "pair (x.real, x.imag) to such a pair, and pass B as one."
    ),
    Code.NOT_INVERSE: (
        "The to_modes and from_modes of diagonal are not linear maps that undo each other, to two thirds of this "
        "precision's digits. Check their norm=, axes and sizes, and the precision of any matrix that they hold. For "
        "other maps, pass the whole product as a callable."
    ),
    Code.INDEX_OUT_OF_RANGE: "An index in observe lies outside the column: for n entries it must be from −n to n − 1.",
    Code.SHARDS_DIFFER: (
        "A collective makes the shards one problem, so they must all have the same times, step, Rayleigh damping, "
        "signals and f. Pass those to jax.shard_map with the spec P()."
    ),
}
# No other kernel is a remedy for a sampled function.
_FOR_SAMPLED = {
    Code.SPECTRUM_TOO_WIDE: (
        "The function is far larger on the assumed spectrum than on A's own, so the Chebyshev expansion cancels. "
        "Tighten spectrum=, and check that A is really Hermitian."
    ),
    Code.NOT_HERMITIAN: (
        f"{_NOT_HERMITIAN} If A is meant to be Hermitian, use op.hermitian_part() in its place. If not, wave and heat "
        "take as_operator(A, hermitian=False), without spectrum=; funm_multiply and Rayleigh damping in integrate "
        "do not."
    ),
}
_FOR_ANY_SPECTRUM = {
    Code.SPECTRUM_TOO_WIDE: (
        "The Chebyshev expansion cancels even in its shortest step, because A is far larger than its estimate. "
        'Use method="taylor".'
    ),
}


_FOR_DENSE = (
    " A dense kernel is held to it only for the rounding error, which grows as the bound does:"
    " if this call is in float32, float64 is the better remedy."
)
_FOR_STIFF = (
    " If A is Hermitian and stiff, as a finite-element model is, and the solution decays or is damped, "
    'method="rational" takes a few dozen solves instead.'
)


def _unsettled(error: float) -> str:
    tol = 10.0 ** math.ceil(math.log10(max(error, ERROR_UNIT)))
    looser = (
        f"It has settled as far as tol={tol:.0e} asks, so pass that if it will do. Otherwise use" if tol < 1 else "Use"
    )
    return (
        "The rational kernel's basis is full, and the result has not settled: too many modes ring, as in undamped "
        f'waves from a sharp blow. {looser} method="chebyshev", whose cost does not depend on that; '
        "or give a wave some damping, with Rayleigh(alpha, beta)."
    )


@dataclasses.dataclass(frozen=True)
class _Explain:
    cap: int
    is_sampled: bool
    series: Kernel | None

    def __call__(self, code: Code, bounds: np.ndarray, methods: np.ndarray) -> str:
        if code == Code.NOT_CONVERGED and Method.words[methods[0]] == "rational":
            return f"{_unsettled(ERROR_UNIT * int(bounds.max()))} With throw=False this gives NaN and a status."
        special = _FOR_SAMPLED if self.is_sampled else _FOR_ANY_SPECTRUM if self.series == SEGMENT else {}
        is_dense = Method.words[methods[bounds.argmax()]] == "dense"
        message = (_MESSAGES | special).get(code) or self._over_the_cap(
            int(bounds.max()), None if is_dense else self.series
        )
        return f"{message} With throw=False this gives NaN and a status."

    def _over_the_cap(self, bound: int, series: Kernel | None) -> str:
        most = HIGHEST_CAP if series is None else series.most_products(self.is_sampled)
        if self.is_sampled and bound > most and series is not None:
            remedy = f"take several shorter times in turn, since one call is limited to {most:,}"
        elif bound > HIGHEST_CAP:
            remedy = f"take several shorter times in turn, since you can raise max_matvecs only to {HIGHEST_CAP:,}"
        elif bound > most:
            remedy = f'use method="taylor", since "chebyshev" is limited to {most:,}'
        else:
            remedy = f"raise max_matvecs to {bound:,}"
        if series is not None and series.name == "rational":
            return f"The result has not settled in the {self.cap:,} solves per column of max_matvecs: {remedy}."
        return (
            f"The bound on the products per column is {'over ' * (bound == MAX_COUNT)}{bound:,}, and max_matvecs is "
            f"{self.cap:,}. The bound grows with |t|·‖A‖, or |t|·√‖A‖: check the units of t and A, or {remedy}."
            + (_FOR_DENSE if series is None else _FOR_STIFF)
        )


def scaled(value: PyTree, factor: Array) -> PyTree:
    """Multiply by a factor of 1 or NaN. Unlike `where`, that fails the derivatives too, and keeps sharding."""

    def scale(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * factor.astype(real_dtype(leaf.dtype))

    with ordinary_promotion():
        return jax.tree.map(scale, value)


@kept_jit(mappings=30, static_argnums=1)
def _gated(result: Result, explain: _Explain) -> Result:
    one = gate(explain, *_report(result))
    # Whatever part of the result a program uses, the check stays in it.
    status, stats = jax.tree.map(lambda count: count * one.astype(count.dtype), (result.status, result.stats))
    return Result(scaled(result.value, one), status, stats)


def _report(result: Result) -> tuple[Array, Array, Array]:
    return result.status._code, result._bound, result.stats.method._code


def deliver(result: Result, settings: Settings, throw: bool) -> Result:
    """Raise if asked to and finite input failed: now if the status is known, else when the program runs."""
    explain = _Explain(settings.max_matvecs, settings.function.sample is None, settings.series)
    if throw and is_traced(result.status):
        result = _gated(result, explain)
    elif throw:
        raise_if_failed(explain, *_report(result))
    return dataclasses.replace(result, _bound=None)
