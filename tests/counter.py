"""Count what a compiled program does as it runs."""

from collections.abc import Callable
from typing import Any

import jax


class Counter:
    """Counts the vectors that really pass through a function, as the compiled program runs."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, x: jax.Array) -> jax.Array:
        jax.debug.callback(self._tick, x.ravel()[0])  # under vmap this is called once for each lane
        return x

    def _tick(self, _: Any) -> None:
        self._count += 1

    def during(self, function: Callable[[], Any]) -> int:
        self._count = 0
        jax.block_until_ready(function())
        jax.effects_barrier()
        return self._count
