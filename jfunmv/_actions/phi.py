"""`phi`: the sum Σ tᵏ·φₖ(tA)·bₖ, from one action on all its vectors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._actions.call import perform
from jfunmv._actions.keywords import ActionKeywords, settle
from jfunmv._actions.plan import Plan
from jfunmv._actions.result import Result, reported
from jfunmv._actions.run import act, enter, fitted, in_sequence, launch, output_specs
from jfunmv._autodiff.transposition import Vectors
from jfunmv._core.arrays import total
from jfunmv._core.messages import describe
from jfunmv._core.modes import public
from jfunmv._core.programs import kept_jit
from jfunmv._core.records import record, static
from jfunmv._core.scaling import ldexp
from jfunmv._core.sharding import spec_of
from jfunmv._functions.exponential import EXP, HIGHEST_PHI, phis_up_to
from jfunmv._kernels.settings import Settings
from jfunmv._operators.algebra import is_scalar
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_leaves, as_times
from jfunmv._operators.operator import as_operator
from jfunmv._operators.units import within_range
from jfunmv._solve.stiffness import Span


@record
class Terms:
    """The terms of Σ tᵏ·φₖ(sign·tA)·bₖ."""

    vectors: dict[int, PyTree]  # bₖ by k
    names: tuple[str, ...] = static()  # of each bₖ, for errors
    model: str = static()  # the name of the one whose shape the others must have
    sign: int = static()  # −1 for `heat`


@public
def phi(
    t: ArrayLike, A: Any, vectors: Sequence[PyTree], *, report: bool = False, **keywords: Unpack[ActionKeywords]
) -> Any:
    """Return Σ tᵏ·φₖ(tA)·bₖ, where φ₀ = exp and φₖ₊₁(x) = (φₖ(x) − 1/k!)/x.

    That is y(t) for y′ = Ay + b₁ + t·b₂ + (t²/2)·b₃ + … and y(0) = b₀. A may be singular. Each vector takes
    about the products of one `exp`.

    Args:
        t: A real or complex scalar, or 1-D times, which share their work and add a leading axis.
        A: As for `funmv`.
        vectors: The list b₀, b₁, …, up to b₁₂ at most. Each is shaped as B is for `funmv`, and as the output; or is
            a scalar beside one that is; or is None, which stands for 0 and costs nothing.
        report: Whether to return a `Result`.
        **keywords: As for `funmv`. A plan is one for "exp".

    Examples:
        >>> y = jfunmv.phi(2.0, jnp.diag(jnp.array([0.0, -1.0])), [None, None, jnp.ones(2)])
        >>> print(f"{y[0]:.3f} {y[1]:.3f}")
        2.000 1.135
    """
    t = as_times(t)
    if not isinstance(vectors, list | tuple):
        raise TypeError(
            f"vectors must be a list [b0, b1, …]; got {describe(vectors)}. For the rows of an array pass list(array)."
        )
    names = tuple(f"vectors[{k}]" for k in range(len(vectors)))
    given = {k: as_leaves(names[k], b, keep_integers=True) for k, b in enumerate(vectors) if b is not None}
    if not given:
        raise ValueError("vectors must hold at least one that is not None, to give the output its shape.")
    if max(given) > HIGHEST_PHI:
        raise ValueError(f"vectors may reach φₖ for k = {HIGHEST_PHI}; got a vector for k = {max(given)}.")
    first = min(given, key=lambda k: is_scalar(given[k]))
    binding, like = as_operator(A)._bind(given[first], t, given, name=names[first])
    result = sum_of_phis(t, binding, like, Terms(given, names, names[first], sign=1), keywords)
    return reported(result, report)


def sum_of_phis(t: Array, binding: Binding, like: PyTree, terms: Terms, keywords: Mapping[str, Any]) -> Result:
    """`like` is shaped and sharded as the output."""
    binding = binding.observing(keywords.get("observe"))
    settings, plan, throw = settle(EXP, binding, keywords, span=Span.of_exp(t, terms.sign))
    settings = dataclasses.replace(settings, function=phis_up_to(max(terms.vectors)), is_normwise=terms.sign < 0)
    return perform(_phi, settings, throw, t, binding, Vectors(like), Vectors(terms), plan)


@kept_jit(mappings=100, static_argnums=0)
def _phi(settings: Settings, t: Array, binding: Binding, like: PyTree, terms: Terms, plan: Plan | None) -> Result:
    specs = output_specs(binding, like, spec_of(t))
    return launch(settings, _solution, specs, spec_of(t), t, binding, like, terms, plan)


def _solution(settings: Settings, t: Array, binding: Binding, _: PyTree, terms: Terms, plan: Plan | None) -> Result:
    balanced, known, report = enter(settings, binding, plan)
    vectors = {k: binding.flatten_like(terms.names[k], vector, terms.model) for k, vector in terms.vectors.items()}
    # tᵏ may bring a term back from beyond the range.
    blocks, exponents = zip(*(within_range(block) if k else (block, None) for k, block in vectors.items()), strict=True)

    def finish(signed: Array, result: Result) -> Result:
        def term(place: int, k: int) -> Array:
            block = jnp.split(result.value[k], len(blocks))[place]
            for _ in range(k):  # tᵏ by itself might overflow
                block = terms.sign * signed * block
            return ldexp(block, exponents[place]) if k else block

        y = total(term(place, k) for place, k in enumerate(vectors))
        result = fitted(in_sequence(report, result, (y,)), binding.result_dtype)
        return dataclasses.replace(result, value=binding.unflatten(result.value[0]))

    return act(settings, terms.sign * binding.cast(t), balanced, jnp.concatenate(blocks), known, finish)
