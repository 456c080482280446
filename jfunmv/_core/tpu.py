"""A TPU has no complex128. Say so when a program that needs it is lowered, since XLA's own error names no remedy."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Int

_MESSAGE = (
    "A TPU cannot compile this call: it is in float64 and uses complex numbers, as the Chebyshev kernel does even for "
    "real input, and a TPU has no complex128. Give t, A and B in float32 or complex64."
)


def with_complex128(count: Int[Array, "..."]) -> Int[Array, "..."]:
    """Return that count, as part of a program that holds complex128."""
    return count + _marker_p.bind()


def _lower(context: mlir.LoweringRuleContext) -> Any:
    platforms = set(context.module_context.platforms)
    if platforms == {"tpu"}:
        raise TypeError(_MESSAGE)
    if "tpu" in platforms:  # an export that still serves the others
        warnings.warn(_MESSAGE, stacklevel=1)
    return mlir.lower_fun(lambda: jnp.int32(0), multiple_results=False)(context)


_marker_p = Primitive("jfunmv_complex128")
_marker_p.def_impl(jax.jit(_marker_p.bind))
_marker_p.def_abstract_eval(lambda: jax.core.ShapedArray((), np.int32))
mlir.register_lowering(_marker_p, _lower)
