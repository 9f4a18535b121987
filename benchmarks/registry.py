"""Every benchmark, in the order of a full run: the most important first."""

import dataclasses
from collections.abc import Callable

from . import equal_error, filters, training
from .report import Report


@dataclasses.dataclass(frozen=True)
class Benchmark:
    # Its argument says whether to run a smaller version.
    run: Callable[[bool], Report]
    # Roughly, on 2 slow cores. Most of it is compilation.
    seconds: int
    # An untimed one gives the same figures on a busy machine.
    timed: bool = True
    # Whether `--quick` includes it.
    headline: bool = False
    # Whether it uses the compiled programs of `final_state`.
    shares: bool = False

    @property
    def name(self) -> str:
        return self.run.__name__


_ALL = (
    Benchmark(filters.small_problems, 80, headline=True, shares=True),
    Benchmark(equal_error.equal_error, 120, headline=True, shares=True),
    Benchmark(filters.large_states, 80, headline=True, shares=True),
    Benchmark(training.likelihood, 80, headline=True),
    Benchmark(training.neural_ode, 70, headline=True),
    Benchmark(filters.rejected_steps, 180, timed=False, shares=True),
)
BENCHMARKS = {x.name: x for x in _ALL}
GROUPS = {
    "timed": [x for x in _ALL if x.timed],
    "untimed": [x for x in _ALL if not x.timed],
}
