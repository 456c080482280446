"""Timing, memory and tables."""

import dataclasses
import pathlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Headline(NamedTuple):
    """A job beside its strongest peer, in words that need no table around them."""

    job: str
    peer: str
    speed_up: float
    first_call: float  # seconds
    in_readme: bool = False


@dataclasses.dataclass
class Table:
    title: str
    method: str
    header: list[str]
    rows: list[list[Any]] = dataclasses.field(default_factory=list)
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)  # what Matplotlib drew, by file name
    headlines: list[Headline] = dataclasses.field(default_factory=list)

    def add(self, *cells: Any) -> None:
        self.rows.append(list(cells))

    def compare(self, job: str, peer: str, mine: float, other: float, *cells: Any) -> float:
        """Add a row with our time and the peer's, and return how many times faster ours is."""
        self.add(job, peer, duration(mine), duration(other), verdict(other / mine), *cells)
        return other / mine

    def headline(self, job: str, peer: str, speed_up: float, ours: "Compiled", in_readme: bool = False) -> None:
        self.headlines.append(Headline(job, peer, round(speed_up, 3), round(ours.first_call, 1), in_readme))

    @property
    def body(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

    def __str__(self) -> str:
        return f"## {self.title}\n\n{self.method}\n\n{self.body}\n"


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def race(*functions: Callable[[], Any], rounds: int = 5, seconds: float = 0.15, pause: float = 0) -> list[float]:
    """Return each function's best time. They take turns, so that a slow spell of the machine hits all."""
    best = [np.inf] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            time.sleep(pause)
            spent = 0.0
            while spent < seconds:
                elapsed = once(function)[1]
                best[i], spent = min(best[i], elapsed), spent + elapsed
    return best


@dataclasses.dataclass
class Compiled:
    """A jitted function with its arguments, run once."""

    run: Callable[[], Any]
    result: Any
    first_call: float  # seconds, with tracing and compilation
    temporary_bytes: int

    def __call__(self) -> Any:
        return self.run()


def compiled(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """Called through `jax.jit`, as by users: JAX starts what `compile` returns more slowly if that can raise."""
    arguments, program = jax.device_put(arguments), jax.jit(lambda *arguments: function(*arguments))
    result, first_call = once(lambda: program(*arguments))
    memory = program.lower(*arguments).compile().memory_analysis()
    return Compiled(lambda: program(*arguments), result, first_call, memory.temp_size_in_bytes)


def mappings() -> int:
    """The process's memory mappings on Linux, and 0 elsewhere."""
    listing = pathlib.Path("/proc/self/maps")
    return listing.read_bytes().count(b"\n") if listing.exists() else 0


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def ratio(value: float) -> str:
    return f"{value:.0f}×" if value >= 20 else f"{value:.1f}×" if value >= 2 else f"{value:.2f}×"


def verdict(speed_up: float) -> str:
    """The speed-up is the peer's time over ours."""
    return f"{ratio(speed_up)} faster" if speed_up >= 1 else f"{ratio(1 / speed_up)} slower"


def relative_error(computed: Any, exact: np.ndarray, order: int = 2) -> float:
    difference = (np.asarray(computed) - exact).ravel()
    return float(np.linalg.norm(difference, order) / np.linalg.norm(exact.ravel(), order))
