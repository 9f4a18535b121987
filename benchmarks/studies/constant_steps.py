"""The explicit filters with their defaults, on textbook problems at constant steps."""

import diffrax

import probsolvers as ps
from testbed.textbook import TEXTBOOK, Run, solve_all

from ..harness.report import Judged, Report, Table

_ACCURATE, _LEAST = 0.02, 12


def constant_steps(quick: bool) -> Report:
    solvers = {"IteratedEK0": ps.IteratedEK0()}
    if not quick:
        solvers |= {"EK0": ps.EK0(), "Tsit5": diffrax.Tsit5()}
    columns = [solve_all(solver) for solver in solvers.values()]
    rows: list[list[object]] = [
        [problem.name, *map(_cell, runs)]
        for problem, *runs in zip(TEXTBOOK, *columns, strict=True)
    ]
    ours, *others = (
        sum(x.succeeded and x.error < _ACCURATE for x in c) for c in columns
    )
    rows.append(
        ["Within 2%", Judged(str(ours), f"≥ {_LEAST}", ours >= _LEAST), *others]
    )
    ours, *others = (min(x.coverage for x in c if x.succeeded) for c in columns)
    covered = Judged(f"{ours:.0%}", "100%", ours == 1)
    rows.append(["Least coverage", covered, *(f"{x:.0%}" for x in others)])
    return [Table(["Problem", *(f"`{x}()`" for x in solvers)], rows)]


def _cell(run: Run) -> str:
    return f"{run.error:.1e}" if run.succeeded else "Fails"
