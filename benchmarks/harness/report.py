"""What a benchmark returns, and how that reads in Markdown."""

import dataclasses
from collections.abc import Sequence

from matplotlib.figure import Figure


class Unavailable(Exception):
    """This environment cannot run the benchmark, so its old figures stay."""


@dataclasses.dataclass(frozen=True)
class Judged:
    """A figure beside its target."""

    figure: str
    target: str
    met: bool

    def __str__(self) -> str:
        figure = self.figure if self.met else f"**{self.figure}**"
        return f"{figure} ({self.target})"


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    # How many of the first columns it takes to name a row.
    num_labels: int = 1

    def __str__(self) -> str:
        lines = ["| " + " | ".join(map(str, x)) + " |" for x in self.rows]
        head = ["| " + " | ".join(self.header) + " |", "|---" * len(self.header) + "|"]
        return "\n".join(head + lines)

    def without_targets(self) -> "Table":
        rows = [
            [x.figure if isinstance(x, Judged) else x for x in y] for y in self.rows
        ]
        return dataclasses.replace(self, rows=rows)

    def misses(self) -> list[str]:
        return [
            f"{', '.join(map(str, row[: self.num_labels]))}: {column}: {cell}"
            for row in self.rows
            for column, cell in zip(self.header, row, strict=True)
            if isinstance(cell, Judged) and not cell.met
        ]


@dataclasses.dataclass(frozen=True)
class Plot:
    name: str
    description: str
    figure: Figure

    def __str__(self) -> str:
        return f"![{self.description}](images/{self.name}.png)"


Report = list[Table | Plot | str]


def markdown(report: Report, *, targets: bool) -> str:
    """The targets are our own, so the manual leaves them out."""
    if not targets:
        report = [x.without_targets() if isinstance(x, Table) else x for x in report]
    return "\n\n".join(map(str, report))


def rounded(value: float, digits: int = 2) -> str:
    """To so many significant digits, with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def times(ratio: float) -> str:
    return f"{rounded(ratio, 3 if ratio >= 1 else 2)}×"


def at_least(ratio: float, target: float) -> Judged:
    return Judged(times(ratio), f"≥ {target:,g}", ratio >= target)


def at_most(ratio: float, target: float) -> Judged:
    return Judged(times(ratio), f"≤ {target:,g}", ratio <= target)


def milliseconds(seconds: float | None) -> str:
    """`None` is the time to an error that no solve reached."""
    return "Not reached" if seconds is None else f"{rounded(1e3 * seconds, 3)} ms"


def megabytes(num_bytes: int) -> str:
    return f"{rounded(num_bytes / 1e6, 3)} MB"
