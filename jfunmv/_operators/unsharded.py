"""Trace a function as if what it closes over were not sharded.

On a mesh with Explicit axes, a sharded coefficient passes its type on, and JAX then refuses a stencil's slices. The
steps run with Auto axes, where the marks made here are dropped, so nothing is gathered.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec

from jfunmv._core.sharding import spec_of


def unsharded(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        # A jitted function would be traced on the types as they are, out of our sight.
        with core.take_current_trace() as outer, core.set_current_trace(_Unsharding(outer)), jax.disable_jit():
            return function(*arguments)

    return call


def _whole(x: Any) -> Any:
    if not isinstance(x, jax.Array) or not any(spec_of(x)):
        return x
    return jax.sharding.reshard(x, NamedSharding(jax.typeof(x).sharding.mesh, PartitionSpec()))


class _Unsharding(jax.core.Trace):
    def __init__(self, outer: Any) -> None:
        super().__init__()
        self.outer = outer

    def process_primitive(self, primitive: core.Primitive, inputs: Any, params: dict[str, Any], /) -> Any:
        with core.set_current_trace(self.outer):
            has_fixed_types = any(core.jaxprs_in_params(params))
            return jax.tree.map(_whole, primitive.bind(*(inputs if has_fixed_types else map(_whole, inputs)), **params))

    def process_custom_jvp_call(self, *call: Any, **options: Any) -> Any:
        return self._with_whole_results(self.outer.process_custom_jvp_call(*call, **options))

    def process_custom_vjp_call(self, *call: Any, **options: Any) -> Any:
        return self._with_whole_results(self.outer.process_custom_vjp_call(*call, **options))

    def stage_value(self, value: Any) -> Any:
        return self.outer.stage_value(value)

    def _with_whole_results(self, results: Any) -> Any:
        with core.set_current_trace(self.outer):
            return jax.tree.map(_whole, results)
