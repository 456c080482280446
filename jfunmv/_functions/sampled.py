"""Functions that are known only by their samples, and that may hold arrays. They travel with the operator."""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jfunmv._core.arrays import Times, all_finite, is_complex, real_dtype
from jfunmv._core.codes import Code
from jfunmv._core.messages import describe
from jfunmv._functions.base import Function, Growth, Output, Samples
from jfunmv._operators.tracing import Traced, trace_given


class Sampled(eqx.Module):
    is_entire: ClassVar[bool]  # it is smooth everywhere, and has `rates`

    @property
    @abc.abstractmethod
    def outputs(self) -> int: ...

    @abc.abstractmethod
    def sample(self, t: Times, x: Float[Array, " points"]) -> Samples:
        """JAX must be able to differentiate it in both modes. A time that has failed comes as 0."""

    def at_eigenvalues(self, t: Times, x: Inexact[Array, " modes"]) -> Samples:
        """`sample`, at any number of points."""
        return self.sample(t, x)

    def rates(self, x: Complex[Array, "*shape"]) -> Complex[Array, "rates *shape"]:
        """Return the w for which an entire function at x is made of exp(tw), and of polynomials in t."""
        raise NotImplementedError

    @property
    def is_complex(self) -> bool:
        """Whether its samples are, even at a real time."""
        return any(is_complex(leaf.dtype) for leaf in jax.tree.leaves(self))

    @property
    def has_slopes(self) -> bool:
        """Whether JAX can differentiate it in x, in forward mode."""
        return True

    @property
    def has_finite_arrays(self) -> Bool[Array, ""]:
        arrays = [leaf.ravel() for leaf in jax.tree.leaves(self) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
        return all_finite(jnp.concatenate([jnp.zeros(1, jnp.float32), *arrays]))

    @property
    def code(self) -> Int[Array, ""]:
        """The code of any fault in its arrays."""
        return jnp.int32(Code.OK)


def record_for(outputs: int) -> Function:
    """It says only how many outputs there are, and that one end of the spectrum may matter most."""
    return Function("sampled", (Output(()),) * outputs, Growth(+1, two_sided=False), sample=None)


class UsersFunction(Sampled):
    """The f of `funm_multiply`. It does not depend on t, so a call takes the one time 1."""

    traced: Traced
    dtype: np.dtype = eqx.field(static=True)  # of its argument
    points: ClassVar[int] = 196  # the length of x at which f is traced: 128 nodes, and then points for checks
    is_entire: ClassVar[bool] = False

    @classmethod
    def of(cls, f: Callable[[Array], Array], dtype: np.dtype) -> "UsersFunction":
        precision = real_dtype(dtype)
        advice = "JAX must be able to trace it: write it with jax.numpy, and with jnp.where for a branch."
        x = jax.ShapeDtypeStruct((cls.points,), dtype)
        traced = trace_given(f, x, note=f"f to {cls.points} eigenvalues. {advice}")
        result = traced.result
        if not isinstance(result, jax.ShapeDtypeStruct):
            raise TypeError(f"f must return one array; got {describe(result)}. Stack several with jnp.stack.")
        if result.shape[-1:] != (cls.points,) or not result.size:
            raise ValueError(
                f"f must map x to a nonempty array of shape (..., len(x)); it maps ({cls.points},) to {result.shape}."
            )
        if jnp.issubdtype(result.dtype, jnp.inexact) and real_dtype(result.dtype).itemsize < precision.itemsize:
            raise TypeError(f"f must keep its argument's precision: it maps {precision} to {result.dtype}.")
        return cls(traced, dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what f returns for one eigenvalue."""
        return self.traced.result.shape[:-1]

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return is_complex(self.traced.result.dtype)

    @property
    def has_slopes(self) -> bool:
        x = jax.ShapeDtypeStruct((self.points,), self.dtype)
        try:
            code = jax.make_jaxpr(lambda f, x: jax.jvp(f, (x,), (x,)))(self.traced, x)
        except (NotImplementedError, TypeError, ValueError):  # as for a callback
            return False
        return "custom_lin" not in str(code)  # a custom VJP fails only when it is run

    def sample(self, t: Times, x: Array) -> Samples:
        # Spare points repeat the given ones, since f or its derivative may be infinite elsewhere.
        values = self.traced(jnp.resize(x, (self.points,))).reshape(self.outputs, self.points)[:, : len(x)]
        return jnp.where(t[:, None, None] == 0, jnp.zeros((), x.dtype), values)

    def at_eigenvalues(self, t: Times, x: Array) -> Samples:
        if len(x) <= self.points:
            return self.sample(t, x)
        runs = jnp.resize(x, (-(-len(x) // self.points), self.points))
        samples = jnp.moveaxis(lax.map(functools.partial(self.sample, t), runs), 0, -2)
        return samples.reshape(len(t), self.outputs, -1)[..., : len(x)]
