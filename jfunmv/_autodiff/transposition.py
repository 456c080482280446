"""An error for `jax.linear_transpose`, which would otherwise fail an assertion deep inside JAX.

A call is linear in B, but its checks are not. The identity here ends every call, so transposition
meets it first. Tangents go around it, so reverse mode never does.
"""

from typing import Any, NoReturn

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jfunmv._core.arrays import is_traced

_result_p = Primitive("jfunmv_result")


def refusing_transposition(value: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _result_p.bind(leaf) if is_traced(leaf) else leaf, value)


def _refuse(*_: Any) -> NoReturn:
    raise TypeError("jax.linear_transpose does not apply to a call of jfunmv. Use jax.vjp, at any B.")


_result_p.def_impl(lambda x: x)
_result_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_result_p, lambda _, x: [x])
ad.primitive_jvps[_result_p] = lambda primals, tangents: (_result_p.bind(*primals), tangents[0])
ad.primitive_transposes[_result_p] = _refuse
batching.fancy_primitive_batchers[_result_p] = lambda _, values, axes: (_result_p.bind(*values), axes[0])
