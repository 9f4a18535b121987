"""Compile times, each from a new process."""

import tempfile

from ..harness.report import Report, Table, at_most
from ..harness.timing import Program, best_compile_seconds, cold_compile_seconds
from . import error_bar_cost, iterated, posterior, training
from .final_state import final_state


def rigid_body(library: str, method: str) -> Program:
    prefix = "" if library == "ours" else f"{library} "
    return final_state("rigid body", prefix + method)


def compile_time(quick: bool) -> Report:
    work = [
        ("`EK0(4)`, rigid body", rigid_body, "EK0(4)", 1),
        ("`EK1(4)`, rigid body", rigid_body, "EK1(4)", 1),
        ("`EK0(4)`, mean and std", posterior.smoothed_lotka_volterra, "EK0", 1.5),
        ("`EK1(4)`, mean and std", posterior.smoothed_lotka_volterra, "EK1", 1.5),
        ("Training step, squared error", training.training_step, False, 1.25),
        ("Training step, likelihood", training.training_step, True, 0.6),
    ]
    rows, seconds = [], {}
    for label, builder, variant, limit in work[: 1 if quick else None]:
        jobs = [(builder, x, variant) for x in ("ours", "probdiffeq")]
        ours, theirs = best_compile_seconds(jobs)
        rows.append([label, f"{ours:.1f} s", at_most(ours / theirs, limit)])
        seconds[variant] = ours
    report: Report = [Table(["Work", "Compile time", "Over probdiffeq's"], rows)]
    if quick:
        return report
    rows, sizes = [], (64, 16384)
    windows = best_compile_seconds([(iterated.one_window, x) for x in sizes])
    for size, ours in zip(sizes, windows, strict=True):
        ratio = at_most(ours / seconds["EK1"], 1.5)
        rows.append([f"`ParaIEKS(2)`, {size:,} points", f"{ours:.1f} s", ratio])
    header = ["Work", "Compile time", "Over that of `EK1(4)`, mean and std"]
    return [*report, Table(header, rows)]


def cached_compile(quick: bool) -> Report:
    """With JAX's persistent cache, a second process only traces."""
    work = [
        ("`Tsit5`", error_bar_cost.program, "2 states", "bars"),
        ("`EK1(4)`", posterior.smoothed_lotka_volterra, "ours", "EK1"),
    ]
    rows = []
    for label, *job in work[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            first, second = (cold_compile_seconds(*job, cache=cache) for _ in range(2))
        rows.append([label, f"{second:.1f} s", f"{first / second:.0f}×"])
    header = ["`probsolve` with", "Second process", "Speed-up over the first"]
    return [Table(header, rows)]
