"""The public `Load` and `Rayleigh`, and their checks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jfunmv._core.arrays import is_complex, is_traced, on_host
from jfunmv._core.messages import describe, static_flag
from jfunmv._functions.responses import Equation
from jfunmv._functions.signal import Signal
from jfunmv._operators.binding import Binding
from jfunmv._operators.inputs import as_array, as_leaves


class Load(eqx.Module):
    """The force vector·s(t), where s runs in straight lines through signal[j] at the time j·dt, or holds each value.

    s keeps its end values before and after the record, so a pulse must end with 0. At a sample, derivatives in t are
    from the right. A Load is a pytree.

    Attributes:
        vector: Shaped as y0, or a scalar. It is per unit of mass: see `Operator.solve_mass`.
        signal: A 1-D array of one sample or more. The first is at the time 0.
        dt: A positive scalar; or the intervals between the samples, which are one fewer than those.
        hold: Whether s stays at each sample's value until the next, as in digital control.

    Examples:
        >>> ramp = jfunmv.Load(jnp.array([6.0]), jnp.array([0.0, 2.0]), 2.0)
        >>> y, v = jfunmv.wave(1.0, [[0.0]], 0, 0, force=ramp)
        >>> print(f"{y[0]:.3f} {v[0]:.3f}")
        1.000 3.000
    """

    vector: PyTree
    signal: ArrayLike
    dt: ArrayLike
    hold: bool = eqx.field(static=True, default=False)


class Rayleigh(eqx.Module):
    """The damping (α + βA)y′, which for a structure is αM + βK. It is a pytree of two real scalars.

    A mode of angular frequency ω has the damping ratio (α/ω + βω)/2.

    Examples:
        >>> y, v = jfunmv.wave(1.0, [[1.0]], [1.0], 0, damping=jfunmv.Rayleigh(1.5, 0.5))
        >>> print(f"{y[0]:.4f} {2 / jnp.e:.4f}")
        0.7358 0.7358
    """

    alpha: ArrayLike
    beta: ArrayLike


def as_loads(force: Any) -> list[Load] | None:
    """Return them with checked arrays, or None if the force is none or is constant."""
    parts = jax.tree.leaves(force, is_leaf=lambda part: isinstance(part, Load))
    loads = [force] if isinstance(force, Load) else force
    if isinstance(loads, list | tuple) and all(isinstance(part, Load) for part in loads):
        return [_checked(load) for load in loads]
    if any(isinstance(part, Load) for part in parts):
        raise TypeError(
            "force must be one vector, a Load or a flat list of Loads. A constant f is Load(f, [1.0], 1.0)."
        )
    return None


def as_rayleigh(damping: Any) -> Rayleigh:
    """Return the damping with checked coefficients. A scalar is α."""
    if isinstance(damping, Rayleigh):
        return Rayleigh(_real_scalar("alpha", damping.alpha), _real_scalar("beta", damping.beta))
    scalar = as_leaves("damping", damping, keep_integers=True)
    if getattr(scalar, "shape", None) != ():
        raise TypeError(
            f"damping must be a scalar or a Rayleigh(alpha, beta); got {describe(damping)}. "
            "For damping that differs between entries use integrate."
        )
    return Rayleigh(_real_scalar("damping", scalar), as_array("beta", 0))


def equation_of(damping: Rayleigh | None, binding: Binding) -> Equation:
    """Return the scalar equation of each mode. It is of first order if the damping is None."""
    return Equation(None if damping is None else tuple(map(binding.cast, jax.tree.leaves(damping))))


def _checked(load: Load) -> Load:
    signal, dt = as_array("signal", load.signal), as_array("dt", load.dt)
    if signal.ndim != 1 or not signal.size:
        raise ValueError(
            f"A Load's signal must be a 1-D array of one sample or more; got {describe(signal)}. "
            "The order is Load(vector, signal, dt). Several loads go in a list."
        )
    if is_complex(dt.dtype):
        raise TypeError(f"A Load's dt must be real; got {describe(dt)}.")
    if dt.shape not in ((), (len(signal) - 1,)):
        raise ValueError(
            f"A Load's dt must be a scalar, or hold the {len(signal) - 1} intervals between its {len(signal)} samples; "
            f"got {describe(dt)}. From their times, which start at 0, take np.diff(times)."
        )
    if not is_traced(dt) and np.any(on_host(dt) <= 0):
        raise ValueError(f"A Load's dt must be positive; got {on_host(dt).min()}.")
    return Load(
        as_leaves("A Load's vector", load.vector, keep_integers=True), signal, dt, static_flag("hold", load.hold)
    )


def signals_of(loads: list[Load], binding: Binding) -> list[Signal]:
    """Return one for each load, and then one that is 0. All have one shape."""
    samples, is_regular = max((jnp.size(x.signal) for x in loads), default=1), not any(jnp.ndim(x.dt) for x in loads)
    loads = [*loads, Load(None, np.zeros(1, np.float32), np.float32(1))]
    arrays: list[Any] = [(x.signal, x.dt, x.hold) for x in loads]
    signals = [
        Signal.of(binding.cast(values), binding.cast(dt), hold, samples, is_regular) for values, dt, hold in arrays
    ]
    dtype = jnp.result_type(*(signal.values for signal in signals))
    return [x._replace(values=x.values.astype(dtype), slopes=x.slopes.astype(dtype)) for x in signals]


def _real_scalar(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if array.ndim or is_complex(array.dtype):
        raise (ValueError if array.ndim else TypeError)(f"{name} must be a real scalar; got {describe(array)}.")
    return array
