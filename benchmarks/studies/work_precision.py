"""Time against error on three kinds of problem, beside the peers."""

import functools as ft
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from ..harness import cases, lines
from ..harness.lines import ERRORS, Line, Method
from ..harness.report import Plot, Report, Table, milliseconds, times
from ..peers.scipy import scipy_final_state
from .final_state import check, final_state

# The colour and the dashes of each family. Its members differ by their markers.
_STYLES = {"ours": "C0-", "probdiffeq": "C1--", "Diffrax": "k:", "SciPy": "C2-."}


def non_stiff(quick: bool) -> Report:
    ours = ["EK0(4)", "EK1(4)"] + ([] if quick else ["EK0(6)", "EK1(7)"])
    case = "Lotka–Volterra"
    families = _peers(case, ["DOP853", "LSODA"]) | _filters(case, ours)
    families["ours"] |= _solves(case, ["IteratedEK0(4)"])
    return _diagram("non_stiff", case, families, quick)


def second_order(quick: bool) -> Report:
    ours = ["EK0(6)"] + ([] if quick else ["EK0(4)"])
    families = _peers("Pleiades", ["DOP853"]) | _filters(cases.SECOND_ORDER, ours)
    # One derivative fewer gives the first-order form the same order.
    for method in [] if quick else ["EK0(5)", "EK0(3)"]:
        solve = ft.partial(final_state, "Pleiades", method)
        families["ours"][f"{method}, first-order form"] = solve
    return _diagram("pleiades", "Pleiades", families, quick)


def high_dimensional(quick: bool) -> Report:
    ours = ["EK0(4)"] + ([] if quick else ["EK0(6)"])
    # With many more states, `Kvaerno5` alone would take minutes.
    case = cases.lorenz96(256)
    families = _peers(case, ["DOP853"]) | _filters(case, ours)
    families["ours"] |= _solves(case, ["IteratedEK0(4)"])
    return _diagram("high_dimensional", case, families, quick)


def _filters(case: str, methods: Sequence[str]) -> dict[str, dict[str, Method]]:
    return {
        "ours": _solves(case, methods),
        "probdiffeq": _solves(case, [f"probdiffeq {x}" for x in methods]),
    }


def _peers(case: str, scipy_methods: Sequence[str]) -> dict[str, dict[str, Method]]:
    return {
        "Diffrax": _solves(case, ["Tsit5", "Dopri8", "Kvaerno5"]),
        "SciPy": {
            f"SciPy {x}": ft.partial(scipy_final_state, case, x) for x in scipy_methods
        },
    }


def _solves(case: str, methods: Sequence[str]) -> dict[str, Method]:
    return {x: ft.partial(final_state, case, x) for x in methods}


def _diagram(
    name: str, case: str, families: Mapping[str, Mapping[str, Method]], quick: bool
) -> Report:
    rtols = [10.0**-x for x in ((3, 6, 9) if quick else (3, 4.5, 6, 7.5, 9, 10.5))]
    methods = {key: x for family in families.values() for key, x in family.items()}
    found = lines.measure(methods, rtols, check(case, lines.ROUGHEST))
    grouped = {x: {key: found[key] for key in families[x]} for x in _STYLES}
    title = cases.title(case)
    plot = Plot(name, f"Time against error: {title}", _draw(title, grouped))
    return [plot, _summary(grouped), *lines.footnote(lines.refusals(found))]


def _draw(title: str, families: Mapping[str, Mapping[str, Line]]) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    ax = figure.subplots()
    for family, members in families.items():
        for marker, (name, line) in zip("os^vD", members.items(), strict=False):
            if line.compile_seconds:
                name = f"{name} ({line.compile_seconds:.1f} s)"
            time = [1e3 * x for x in line.seconds]
            style = _STYLES[family] + marker
            ax.loglog(line.errors, time, style, label=name, markersize=5)
    ax.set(title=title, xlabel="relative error of the final state")
    ax.set(ylabel="run time, ms")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper", title="Method (compile time)", fontsize=9)
    return figure


def _summary(families: Mapping[str, Mapping[str, Line]]) -> Table:
    """Our fastest method, and its time over that of each peer's fastest."""
    peers, rows = [x for x in families if x != "ours"], []
    for error in ERRORS:
        ours = lines.fastest(families["ours"], error)
        cells = [f"{milliseconds(ours[0])}, {ours[1]}" if ours else "Not reached"]
        for peer in peers:
            if (best := lines.fastest(families[peer], error)) is None:
                cells.append("Not reached")
                continue
            cost = times(ours[0] / best[0]) if ours else milliseconds(best[0])
            cells.append(f"{cost}, {best[1].removeprefix(f'{peer} ')}")
        rows.append([f"{error:.0e}", *cells])
    return Table(["Error", "Our time", *(f"Over {x}'s" for x in peers)], rows)
