"""Checks programs, and then times them side by side."""

import abc
import dataclasses
import functools as ft
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from .checks import Check
from .report import megabytes, milliseconds

ROOT = Path(__file__).parents[2]
# In its turn a program repeats for this long, so that it finds the caches warm.
_TURN_SECONDS = 0.005
_MIN_TURNS = 3
# A program that has been timed for this long sits out the remaining turns.
_ENOUGH_SECONDS = 1.0


class AbstractProgram(abc.ABC):
    """A function with its input."""

    @abc.abstractmethod
    def run(self) -> Any:
        """The output, once it is ready."""

    @property
    @abc.abstractmethod
    def compile_seconds(self) -> float:
        """The time to trace and compile it, which no run includes."""

    @ft.cached_property
    def output(self) -> Any:
        return self.run()


class _Compilation:
    def __init__(self, fn: Callable[[Any], Any], x: Any):
        start = time.perf_counter()
        # Runs go through `jit`, as a user's do. On JAX 0.12, calling the executable
        # itself takes 0.1 to 0.4 ms longer.
        self.call = jax.jit(fn)
        self.executable = self.call.lower(x).compile()
        self.seconds = time.perf_counter() - start


class Program(AbstractProgram):
    """A JAX function. It is compiled ahead of its first run, and only once."""

    def __init__(self, fn: Callable[[Any], Any], x: Any):
        self.fn, self.x = fn, jax.device_put(x)
        self._compile = ft.cache(ft.partial(_Compilation, fn, self.x))

    def on(self, x: Any) -> "Program":
        """The same compiled code, on another input of the same shape."""
        other = Program(self.fn, x)
        other._compile = self._compile
        return other

    def run(self) -> Any:
        return jax.block_until_ready(self._compile().call(self.x))

    @property
    def compile_seconds(self) -> float:
        return self._compile().seconds

    @property
    def num_bytes(self) -> int:
        """Everything that XLA allocates for one run: inputs, outputs and scratch."""
        memory = self._compile().executable.memory_analysis()
        parts = ("argument", "output", "temp")
        return sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)


class EagerProgram(AbstractProgram):
    """A function from outside JAX."""

    def __init__(self, fn: Callable[[Any], Any], x: Any):
        self.fn, self.x = fn, x

    def run(self) -> Any:
        return self.fn(self.x)

    @property
    def compile_seconds(self) -> float:
        return 0.0


@dataclasses.dataclass
class Timing:
    program: Any
    error: float
    seconds: float = float("inf")

    @property
    def cost(self) -> str:
        return f"{milliseconds(self.seconds)}, {megabytes(self.program.num_bytes)}"


def race(
    programs: Sequence[AbstractProgram],
    check: Check | Sequence[Check],
    seconds: float = 0.7,
) -> list[Timing]:
    """The best time of each program, once every answer has passed its check.

    They take turns, so that load affects all alike.
    """
    checks = [check] * len(programs) if callable(check) else check
    timings = [Timing(x, f(x.output)) for x, f in zip(programs, checks, strict=True)]
    spent, turns = [0.0] * len(timings), 0
    deadline = time.perf_counter() + seconds
    while min(spent) < _ENOUGH_SECONDS and (
        turns < _MIN_TURNS or time.perf_counter() < deadline
    ):
        for i, timing in enumerate(timings):
            if spent[i] < _ENOUGH_SECONDS:
                spent[i] += _take_turn(timing)
        turns += 1
    return timings


def _take_turn(timing: Timing) -> float:
    spent = 0.0
    while spent < _TURN_SECONDS:
        start = time.perf_counter()
        timing.program.run()
        elapsed = time.perf_counter() - start
        timing.seconds = min(timing.seconds, elapsed)
        spent += elapsed
    return spent


def cold_compile_seconds(
    builder: Callable[..., Program], *arguments: Any, cache: str | None = None
) -> float:
    """The time to trace and compile `builder(*arguments)`, in a new process.

    Within one process JAX reuses traces, which favours whatever comes second. JAX's
    persistent cache is in the folder `cache`, or else off.
    """
    job = json.dumps([builder.__module__, builder.__name__, arguments, cache])
    command = [sys.executable, "-m", "benchmarks.harness.compile_one", job]
    out = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=ROOT)
    return float(out.stdout)


def best_compile_seconds(jobs: Sequence[tuple], turns: int = 2) -> list[float]:
    """Each job's best `cold_compile_seconds`: one alone can be half as long again."""
    rounds = [[cold_compile_seconds(*job) for job in jobs] for _ in range(turns)]
    return [min(x) for x in zip(*rounds, strict=True)]
