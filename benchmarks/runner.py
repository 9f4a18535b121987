"""Runs benchmarks one after another, and keeps each result as soon as it is there."""

import gc
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from .harness.machine import small_print
from .harness.page import write_block
from .harness.report import Plot, Report, Table, Unavailable, markdown
from .registry import GROUPS, Benchmark
from .studies.final_state import forget_programs


def run(
    benchmarks: Sequence[Benchmark], *, quick: bool, output: Path, page: Path | None
) -> bool:
    """Whether none failed. Results go to `output`, and to `page` if there is one."""
    notes = {"Missed targets": [], "Skipped": [], "Failed": []}
    published = {}
    for i, benchmark in enumerate(benchmarks):
        name, start = benchmark.name, time.perf_counter()
        print(f"\n## {name}\n", flush=True)
        try:
            report = benchmark.run(quick)
            _keep(name, report, output)
            if page is not None and benchmark.published:
                published[name] = markdown(report, targets=False)
                _save_plots(report, page.parent / "images")
                write_block(page, name, f"{published[name]}\n\n{small_print()}")
            tables = [x for x in report if isinstance(x, Table)]
            notes["Missed targets"] += [
                f"{name}: {miss}" for x in tables for miss in x.misses()
            ]
        except Unavailable as reason:
            notes["Skipped"].append(f"{name}: {reason}")
        except Exception as error:
            traceback.print_exc()
            summary = traceback.format_exception_only(error)[0].splitlines()[0]
            notes["Failed"].append(f"{name}: {summary}")
        print(f"\n{name} took {time.perf_counter() - start:.0f} s.", flush=True)
        # Hundreds of compiled solves would exhaust the process's memory maps.
        if not any(x.shares for x in benchmarks[i + 1 : i + 2]):
            forget_programs()
        jax.clear_caches()
        gc.collect()
    if page is not None and set(published) == {x.name for x in GROUPS["published"]}:
        # All figures are now from this run, so the small print stands once.
        for name, text in (published | {"machine": small_print()}).items():
            write_block(page, name, text)
    for title, items in notes.items():
        print(f"\n{title}:" + ("".join(f"\n- {x}" for x in items) or " none"))
    return not notes["Failed"]


def _keep(name: str, report: Report, output: Path) -> None:
    text = f"{markdown(report, targets=True)}\n\n{small_print()}"
    print(text, flush=True)
    _save_plots(report, output / "images")
    (output / f"{name}.md").write_text(text + "\n", encoding="utf-8")


def _save_plots(report: Report, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for plot in report:
        if isinstance(plot, Plot):
            plot.figure.savefig(folder / f"{plot.name}.png")
