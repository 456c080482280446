"""The public functions."""

import dataclasses
from typing import Any, Unpack

from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import ActionKeywords, PlanKeywords, function_of, reject_unknown, settle
from jfunmv._actions.plan import Plan, plan_for
from jfunmv._actions.result import Result, reported
from jfunmv._actions.run import act, enter, fitted, in_sequence, launch, output_specs
from jfunmv._autodiff.transposition import Vectors
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._core.sharding import spec_of
from jfunmv._kernels.settings import Settings
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_times
from jfunmv._operators.operator import as_operator
from jfunmv._solve.stiffness import Span


@public
def funmv(t: ArrayLike, A: Any, B: PyTree, option: str | int, **keywords: Unpack[ActionKeywords]) -> Result:
    """Compute f(tA)B or f(t√A)B for any of the seven options, with a report.

    Args:
        t: A real or complex scalar. A 1-D t means `jax.vmap` over t, and the times share their work.
        A: An (n, n) dense or sparse matrix, a linear callable, or anything else that `as_operator` takes.
        B: Of shape (n,) or (n, n₀) for a matrix, dense or SciPy sparse. For a callable all of B is one
            column: an array of any shape, or a pytree. Each output is dense, with B's structure and shape.
        option: "cos_sin", "cosh_sinh", "cos_sinc", "cosh_sinch", "cos_sinc_sqrt", "cosh_sinch_sqrt" or "exp". The
            first six also go by the numbers 1 to 6 of Al-Mohy's paper, and by its MATLAB flags, such as "cos.sin".

    Keyword Args:
        tol (float | str): A float in (0, 1), or "half", "single" or "double" for 2⁻¹⁰, 2⁻²⁴ or 2⁻⁵³.
            It is the relative error at which a series is cut off. The default is the dtype's rounding error.
        method (str): "auto", the default; "taylor", for any A; "chebyshev", for real eigenvalues or for exp of
            any A; "dense", for a small A; or "rational", for a stiff Hermitian A.
        observe (Array | Callable): Keep only this of each output column, and never store the rest: an integer array of
            indices into the flattened column, or a linear function of one column. Outputs then have the shape
            (times, *observed, columns), without the axes that t or B lacks.
        m_max (int | None): The highest Taylor degree, in A². None, the default, is what rounding allows.
        p_max (int): Taylor estimates the norms of A's powers up to 2·p_max + 2. The default is 5.
        plan (Plan | None): From `make_plan`. It brings its own `tol`, `method`, `m_max` and `p_max`.
        max_matvecs (int): The cap on products per column. The default is 10⁷.
        throw (bool): Whether finite input that cannot be delivered raises, the default, or gives NaN and a status.

    Examples:
        >>> result = jfunmv.funmv(jnp.pi, jnp.diag(jnp.array([1.0, 2.0])), jnp.ones(2), "cos_sin")
        >>> print(result.status, result.stats.method, f"{result.value[0][0]:.3f}")
        ok dense -1.000
    """
    function, t = function_of(option), as_times(t)
    binding, B = as_operator(A)._bind(B, t)
    binding = binding.observing(keywords.get("observe"))
    settings, plan, throw = settle(function, binding, keywords, span=Span.of_exp(t) if function.is_exp else None)
    return perform(_funmv, settings, throw, t, binding, Vectors(B), plan)


@kept_jit(mappings=100, static_argnums=0)
def _funmv(settings: Settings, t: Array, binding: Binding, B: PyTree, plan: Plan | None) -> Result:
    specs = output_specs(binding, B, spec_of(t))
    specs = _as_returned([specs] * len(settings.function.outputs))
    return launch(settings, _action, specs, spec_of(t), t, binding, B, plan)


def _action(settings: Settings, t: Array, binding: Binding, B: PyTree, plan: Plan | None) -> Result:
    balanced, known, report = enter(settings, binding, plan)

    def finish(_: Array, result: Result) -> Result:
        if binding.result_dtype != binding.dtype:
            result = fitted(result, binding.result_dtype)
        return in_sequence(report, result, _as_returned([binding.unflatten(block) for block in result.value]))

    settings = dataclasses.replace(settings, returns_outputs=True)
    return act(settings, binding.cast(t), balanced, binding.flatten(B), known, finish)


def _as_returned(outputs: list[PyTree]) -> PyTree:
    return tuple(outputs) if len(outputs) > 1 else outputs[0]


@public
def make_plan(A: Any, option: str | int, **keywords: Unpack[PlanKeywords]) -> Plan:
    """Estimate once how large A is, which each call would otherwise do. The plan serves any t and B.

    Args:
        A: As for `funmv`. A callable must come from `as_operator(A, like=...)`.
        option: As for `funmv`. `wave` and `integrate` take a "cos_sinc_sqrt" plan, and the first-order functions
            one for "exp".
        **keywords: `tol`, `method`, `m_max` and `p_max`, as for `funmv`.

    Examples:
        >>> A = jnp.array([[0.0, 1.0], [0.0, 0.0]])
        >>> plan = jfunmv.make_plan(A, "exp")
        >>> print(jfunmv.exp(3.0, A, jnp.ones(2), plan=plan))
        [4. 1.]
    """
    reject_unknown(keywords, PlanKeywords)
    if keywords.get("method") == "rational":
        raise ValueError('method="rational" needs no bounds, and so takes no plan. Give the method to each call.')
    function, op = function_of(option), as_operator(A)
    binding, _ = op._bind(op._example())
    settings, _, _ = settle(function, binding, keywords)
    return plan_for(settings, binding)


def cos_sin(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]) -> Any:
    """Return cos(tA)B and sin(tA)B.

    A is (n, n), B is (n,) or (n, k), and each output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Examples:
        >>> C, S = jfunmv.cos_sin(jnp.pi / 6, [[2.0, 1.0], [0.0, 0.0]], [1.0, 0.0])
        >>> print(f"{C[0]:.3f} {S[0]:.3f}")
        0.500 0.866
    """
    return reported(funmv(t, A, B, "cos_sin", **keywords), report)


def cosh_sinh(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]) -> Any:
    """Return cosh(tA)B and sinh(tA)B.

    A is (n, n), B is (n,) or (n, k), and each output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Examples:
        >>> C, S = jfunmv.cosh_sinh(jnp.log(2.0), [[1.0, 1.0], [0.0, 0.0]], [1.0, 0.0])
        >>> print(f"{C[0]:.3f} {S[0]:.3f}")
        1.250 0.750
    """
    return reported(funmv(t, A, B, "cosh_sinh", **keywords), report)


def cos_sinc(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]) -> Any:
    """Return cos(tA)B and sinc(tA)B, where sinc x = sin(x)/x.

    A is (n, n), B is (n,) or (n, k), and each output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Examples:
        >>> C, S = jfunmv.cos_sinc(jnp.pi / 6, [[2.0, 1.0], [0.0, 0.0]], [1.0, 0.0])
        >>> print(f"{C[0]:.3f} {S[0]:.3f}")
        0.500 0.827
    """
    return reported(funmv(t, A, B, "cos_sinc", **keywords), report)


def cosh_sinch(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]) -> Any:
    """Return cosh(tA)B and sinch(tA)B, where sinch x = sinh(x)/x.

    A is (n, n), B is (n,) or (n, k), and each output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Examples:
        >>> C, S = jfunmv.cosh_sinch(jnp.log(2.0), [[1.0, 1.0], [0.0, 0.0]], [1.0, 0.0])
        >>> print(f"{C[0]:.3f} {S[0]:.3f}")
        1.250 1.082
    """
    return reported(funmv(t, A, B, "cosh_sinch", **keywords), report)


def cos_sinc_sqrt(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]) -> Any:
    """Return cos(t√A)B and sinc(t√A)B, where sinc x = sin(x)/x.

    A is (n, n), B is (n,) or (n, k), and each output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Both are power series in A, so √A is never formed and need not exist.

    Examples:
        >>> C, S = jfunmv.cos_sinc_sqrt(jnp.pi / 6, [[4.0, 1.0], [0.0, 0.0]], [1.0, 0.0])
        >>> print(f"{C[0]:.3f} {S[0]:.3f}")
        0.500 0.827
    """
    return reported(funmv(t, A, B, "cos_sinc_sqrt", **keywords), report)


def cosh_sinch_sqrt(
    t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]
) -> Any:
    """Return cosh(t√A)B and sinch(t√A)B, where sinch x = sinh(x)/x.

    A is (n, n), B is (n,) or (n, k), and each output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Both are power series in A, so √A is never formed and need not exist.

    Examples:
        >>> C, S = jfunmv.cosh_sinch_sqrt(jnp.log(2.0) / 2, [[4.0, 1.0], [0.0, 0.0]], [1.0, 0.0])
        >>> print(f"{C[0]:.3f} {S[0]:.3f}")
        1.250 1.082
    """
    return reported(funmv(t, A, B, "cosh_sinch_sqrt", **keywords), report)


def exp(t: ArrayLike, A: Any, B: PyTree, *, report: bool = False, **keywords: Unpack[ActionKeywords]) -> Any:
    """Return exp(tA)B.

    A is (n, n), B is (n,) or (n, k), and the output is shaped as B. A 1-D t adds a leading axis. `funmv` lists the
    keywords, and the other forms of A and B. With `report=True` the return value is a `Result`.

    Examples:
        >>> y = jfunmv.exp(jnp.pi / 3, [[0.0, -1.0], [1.0, 0.0]], [1.0, 0.0])
        >>> print(f"{y[0]:.3f} {y[1]:.3f}")
        0.500 0.866
    """
    return reported(funmv(t, A, B, "exp", **keywords), report)
