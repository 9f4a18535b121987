"""`IteratedEK0` at its best order beside `Tsit5`, at equal error."""

import functools as ft

from ..harness import cases, lines
from ..harness.lines import ERRORS, Line
from ..harness.report import Judged, Report, Table, at_most, milliseconds
from .final_state import check, final_state

_RTOLS = [10.0**-x for x in range(2, 11)]


def equal_error(quick: bool) -> Report:
    orders = (4, 6) if quick else (2, 3, 4, 5, 6)
    methods = ["Tsit5", *(f"IteratedEK0({x})" for x in orders)]
    limits = dict.fromkeys(cases.SMALL[:1] if quick else cases.SMALL, 4) | {"MLP": 0.9}
    rows, refusals = [], []
    for case, limit in limits.items():
        solves = {f"`{x}`": ft.partial(final_state, case, x) for x in methods}
        found = lines.measure(solves, _RTOLS, check(case, lines.ROUGHEST))
        refusals += [f"{x} on {case}" for x in lines.refusals(found)]
        peer, label = found.pop("`Tsit5`"), cases.title(case)
        rows += [[label, f"{x:.0e}", *_compare(found, peer, x, limit)] for x in ERRORS]
    header = ["Problem", "Error", "Best order", "Time", "Over `Tsit5`'s"]
    return [Table(header, rows, num_labels=2), *lines.footnote(refusals)]


def _compare(
    ours: dict[str, Line], peer: Line, error: float, limit: float
) -> list[object]:
    best, theirs = lines.fastest(ours, error), peer.seconds_at(error)
    if best is None or theirs is None:
        return ["", "", Judged("Not reached", f"≤ {limit}", False)]
    seconds, name = best
    return [name, milliseconds(seconds), at_most(seconds / theirs, limit)]
