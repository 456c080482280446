"""The exact solution of y′ + Ay = force."""

from typing import Any, Unpack

from jax.typing import ArrayLike
from jaxtyping import PyTree

from jfunmv._actions.keywords import ActionKeywords
from jfunmv._actions.phi import Terms, sum_of_phis
from jfunmv._actions.result import reported
from jfunmv._core.modes import public
from jfunmv._dynamics.driven import driven
from jfunmv._dynamics.loads import as_loads
from jfunmv._dynamics.states import bind_state, constant_force, is_known_zero
from jfunmv._operators.inputs import as_times


@public
def heat(
    t: ArrayLike, A: Any, y0: PyTree, force: PyTree = None, *, report: bool = False, **keywords: Unpack[ActionKeywords]
) -> Any:
    """Solve y′ + Ay = force exactly, and return y(t). For a constant force,

        y(t) = exp(−tA)·y0 + t·φ₁(−tA)·force,   where φ₁(x) = (eˣ − 1)/x.

    A may be singular. With a mass the operator is M⁻¹A, so the force is per unit of mass.

    Args:
        t: A scalar, or 1-D times, which share their work and add a leading axis.
        A: As for `funmv`.
        y0: The initial state, shaped as B is for `funmv`; or a scalar, beside a force of that shape. The output has
            its shape.
        force: A constant that is shaped as y0 or is a scalar; a `Load`; or a list of Loads.
        report: Whether to return a `Result`.
        **keywords: As for `funmv`. A plan is one for "exp".

    Examples:
        >>> y = jfunmv.heat(jnp.log(2.0), jnp.diag(jnp.array([1.0, 0.0])), 0, force=jnp.ones(2))
        >>> print(f"{y[0]:.3f} {y[1]:.3f}")
        0.500 0.693
    """
    t, loads = as_times(t), as_loads(force)
    if loads:
        result = driven(t, A, [y0], None, loads, None, keywords)
        return reported(result, report)
    force = constant_force(force) if loads is None else None
    binding, like, y0 = bind_state(A, y0, [], force, t)
    vectors = {0: y0} if force is None else {1: force} if is_known_zero(y0) else {0: y0, 1: force}
    result = sum_of_phis(t, binding, like, Terms(vectors, ("y0", "force"), "y0", sign=-1), keywords)
    return reported(result, report)
