"""The filters in plain `diffeqsolve`, at one order and tolerance."""

import dataclasses

import numpy as np

from ..harness import cases, duel
from ..harness.duel import Duel
from ..harness.report import Judged, Report, Table, megabytes, rounded
from ..harness.timing import race
from .final_state import check, final_state

_MAX_REJECTED = 0.15


def beside_probdiffeq(case: str, method: str, target: float | None) -> Duel:
    ours, theirs = (final_state(case, x) for x in (method, f"probdiffeq {method}"))
    return Duel(f"`{method}`, {case}", ours, theirs, check(case), target)


def small_duels(quick: bool) -> list[Duel]:
    return [
        beside_probdiffeq(case, method, target)
        for method, target in (("EK0(4)", 20), ("EK1(4)", 8))
        for case in (cases.SMALL[::2] if quick else cases.SMALL)
    ]


def large_duels(quick: bool) -> list[Duel]:
    sizes = {"EK1(4)": (10, 20, 50), "EK0(4)": (1000, 10_000, 100_000)}
    return [
        beside_probdiffeq(cases.lorenz96(size), method, 2)
        for method in sizes
        for size in sizes[method][: 1 if quick else None]
    ]


def small_problems(quick: bool) -> Report:
    stiff = beside_probdiffeq(cases.STIFF, "EK1(4)", None)
    implicit = dataclasses.replace(
        stiff,
        label=f"{stiff.label}, beside `Kvaerno5`",
        theirs=final_state(cases.STIFF, "Kvaerno5"),
        target=2,
    )
    return [duel.table([*small_duels(quick), stiff, implicit])]


def large_states(quick: bool) -> Report:
    rows = []
    for pair in large_duels(quick):
        ours, theirs = race([pair.ours, pair.theirs], pair.check)
        steps = int(pair.ours.output.num_accepted + pair.ours.output.num_rejected)
        per_step = f"{rounded(1e6 * ours.seconds / steps)} µs"
        memory = megabytes(pair.ours.num_bytes)
        rows.append([*pair.describe(ours, theirs), per_step, memory])
    return [Table([*duel.HEADER, "Time per step", "Memory"], rows)]


def rejected_steps(quick: bool) -> Report:
    names = [*cases.SMALL, "FitzHugh–Nagumo", cases.STIFF]
    methods = ["EK0(3)", "EK1(4)", "DiagonalEK1(4)"]
    if quick:
        names = names[:1]
    else:
        methods += ["EK0(2)", "EK0(4)", "EK0(6)", "EK1(3)", "EK1(6)"]
    rows = [[f"`{x}`", *(_rejected(y, x) for y in names)] for x in [*methods, "Tsit5"]]
    return [Table(["Solver", *map(cases.title, names)], rows)]


def _rejected(case: str, method: str) -> Judged | str:
    if case == cases.STIFF and not method.startswith("EK1"):
        return ""
    outputs = [final_state(case, method, x).output for x in (1e-3, 1e-6, 1e-9)]
    # At a loose tolerance, a right answer can be a rough one.
    for output, bound in zip(outputs, (1, 1e-2, 1e-4), strict=True):
        check(case, bound)(output)
    accepted, rejected = np.transpose([x[1:] for x in outputs])
    shares = rejected / (accepted + rejected)
    figure = ", ".join(f"{100 * x:.0f}" for x in shares) + "%"
    if method == "Tsit5":
        return figure
    return Judged(figure, f"< {100 * _MAX_REJECTED:g}", max(shares) < _MAX_REJECTED)
