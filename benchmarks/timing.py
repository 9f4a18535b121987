"""Times programs side by side, and collects the report."""

import dataclasses
import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


@dataclasses.dataclass
class Program:
    """A function to compile, and the input to run it on."""

    fn: Callable[[Any], Any]
    x: Any

    def compile(self) -> Any:
        return jax.jit(self.fn).lower(self.x).compile()

    @functools.cached_property
    def compiled(self) -> Any:
        return self.compile()


@dataclasses.dataclass
class Timing:
    output: Any
    seconds: float
    num_bytes: int


def buffer_bytes(compiled: Any) -> int:
    """Everything that XLA allocates for one run: inputs, outputs and scratch."""
    memory = compiled.memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)


def race(programs: Sequence[Program], seconds: float = 2.0) -> list[Timing]:
    """The best time of each program. They take turns, so load affects all alike."""
    compiled = [program.compiled for program in programs]
    timings = [Timing(None, float("inf"), buffer_bytes(x)) for x in compiled]
    deadline = time.perf_counter() + seconds
    # The second run of a turn finds the caches warm, as a training loop would.
    while timings[0].output is None or time.perf_counter() < deadline:
        for program, run, timing in zip(programs, compiled, timings, strict=True):
            for _ in range(2):
                start = time.perf_counter()
                timing.output = jax.block_until_ready(run(program.x))
                timing.seconds = min(timing.seconds, time.perf_counter() - start)
                if timing.seconds > seconds:
                    break
    return timings


def compile_seconds(
    builder: Callable[..., Program], *variants: Sequence[Any]
) -> list[float]:
    """The best time to trace and compile `builder(*variant)`, for each variant.

    Each takes place in a new process, since JAX caches traces within one.
    """
    best = [float("inf")] * len(variants)
    for _ in range(2):
        for i, variant in enumerate(variants):
            job = json.dumps([builder.__module__, builder.__name__, variant])
            command = [sys.executable, "-m", "benchmarks.compile_one", job]
            out = subprocess.run(command, check=True, capture_output=True, text=True)
            best[i] = min(best[i], float(out.stdout))
    return best


def report(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, x)) + " |" for x in lines), flush=True)


def verdict(met: bool) -> str:
    return "" if met else ", **missed**"


def at_least(value: float, target: float) -> str:
    return f"{value:.1f}× (≥ {target:g}{verdict(value >= target)})"


def at_most(value: float, target: float) -> str:
    return f"{value:.2f}× (≤ {target:g}{verdict(value <= target)})"


def milliseconds(timing: Timing) -> str:
    return f"{1e3 * timing.seconds:.3g} ms"


def megabytes(num_bytes: int) -> str:
    return f"{num_bytes / 1e6:.3g} MB"
