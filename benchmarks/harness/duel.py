"""One of our programs beside a peer's, at the same order and tolerance."""

import dataclasses
from collections.abc import Iterable

from .checks import Check
from .report import Table, at_least, at_most, milliseconds, times
from .timing import Program, Timing, race

# Or speed could be bought with accuracy.
_MAX_ERROR_RATIO = 3
HEADER = ("Work", "Time", "Speed-up", "Error", "Compile: ours, the peer's")


@dataclasses.dataclass(frozen=True)
class Duel:
    label: str
    ours: Program
    theirs: Program
    check: Check
    # The least speed-up, if one is promised.
    target: float | None

    def row(self) -> list[object]:
        return self.describe(*race([self.ours, self.theirs], self.check))

    def describe(self, ours: Timing, theirs: Timing) -> list[object]:
        speed_up = theirs.seconds / ours.seconds
        return [
            self.label,
            milliseconds(ours.seconds),
            at_least(speed_up, self.target) if self.target else times(speed_up),
            at_most(ours.error / theirs.error, _MAX_ERROR_RATIO),
            f"{self.ours.compile_seconds:.1f} s, {self.theirs.compile_seconds:.1f} s",
        ]


def table(duels: Iterable[Duel]) -> Table:
    return Table(HEADER, [duel.row() for duel in duels])
