"""Work–precision lines: the time of one method against its error."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .checks import Check, WrongAnswer
from .timing import AbstractProgram, race

# The relative errors at which lines are compared.
ERRORS = (1e-4, 1e-7)
# An answer with a larger relative error is no point of a line.
ROUGHEST = 0.1
# A method that never gets this close is not converging.
_CONVERGED = 1e-3
# A line ends at its first solve that takes longer: once it has reached the finest
# error that is compared, and before.
_SLOW_SECONDS, _HOPELESS_SECONDS = 0.2, 2.0
_MIN_POINTS = 2

# From rtol to the solve.
Method = Callable[[float], AbstractProgram]


@dataclasses.dataclass(frozen=True)
class Line:
    errors: Sequence[float]
    seconds: Sequence[float]
    compile_seconds: float = 0.0
    # The tolerances at which the solve failed, or was too rough.
    refused: Sequence[float] = ()

    def seconds_at(self, error: float) -> float | None:
        """The time to reach `error`, by interpolation in log–log, if the line does.

        Nothing is extrapolated: a line that starts below `error` gives its best time.
        """
        front: list[tuple[float, float]] = []
        for point in sorted(zip(self.errors, self.seconds, strict=True)):
            # Nobody would choose a point that is both slower and rougher than another.
            if not front or point[1] < front[-1][1]:
                front.append(point)
        if error < front[0][0]:
            return None
        return float(np.exp(np.interp(np.log(error), *np.log(front).T)))


def measure(
    methods: Mapping[str, Method],
    rtols: Sequence[float],
    check: Check,
    finest: float = min(ERRORS),
) -> dict[str, Line]:
    """All points of all lines, in one race. `rtols` goes from loose to tight."""
    screened = {
        x: _screen(x, method, rtols, check, finest) for x, method in methods.items()
    }
    everything = [x for programs, _ in screened.values() for x in programs]
    timings = iter(race(everything, check, seconds=1))
    lines = {}
    for name, (programs, refused) in screened.items():
        own = [next(timings) for _ in programs]
        errors, seconds = [x.error for x in own], [x.seconds for x in own]
        lines[name] = Line(errors, seconds, programs[0].compile_seconds, refused)
    return lines


def fastest(lines: Mapping[str, Line], error: float) -> tuple[float, str] | None:
    """The least time to reach `error`, and whose it is."""
    times = [(line.seconds_at(error), name) for name, line in lines.items()]
    return min(((x, name) for x, name in times if x is not None), default=None)


def refusals(lines: Mapping[str, Line]) -> list[str]:
    return [
        f"{name} at rtol {', '.join(f'{x:.0e}' for x in line.refused)}"
        for name, line in lines.items()
        if line.refused
    ]


def footnote(refused: Sequence[str]) -> list[str]:
    return [f"Failed or too rough: {'; '.join(refused)}."] if refused else []


def _screen(
    name: str, method: Method, rtols: Sequence[float], check: Check, finest: float
) -> tuple[list[AbstractProgram], list[float]]:
    programs, errors, refused = [], [np.inf], []
    for rtol in rtols:
        program = method(rtol)
        _ = program.compile_seconds  # Compile before the clock starts.
        start = time.perf_counter()
        try:
            errors.append(check(program.output))
            programs.append(program)
        except WrongAnswer:
            refused.append(rtol)
        limit = _SLOW_SECONDS if min(errors) <= finest else _HOPELESS_SECONDS
        slow = time.perf_counter() - start > limit
        if slow and len(programs) >= _MIN_POINTS and min(errors) <= _CONVERGED:
            break
    if min(errors) > _CONVERGED:
        raise WrongAnswer(f"{name} has an error above {_CONVERGED} at every tolerance.")
    return programs, refused
