"""Check and time the solvers beside their peers, and print Markdown tables."""

import argparse
import gc
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .harness.timing import ROOT
from .registry import BENCHMARKS, GROUPS, Benchmark
from .runner import run

PAGE = ROOT / "docs" / "benchmarks.md"
_EVERYTHING = ("timed", "untimed")


def main(arguments: Sequence[str] | None = None, page: Path = PAGE) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.list:
        print(_listing())
        return 0
    if unknown := [x for x in options.names if x not in BENCHMARKS | GROUPS]:
        parser.error(f"unknown benchmark {', '.join(unknown)}: see --list")
    if options.quick and options.write:
        parser.error("--quick measures too little for the manual: leave out --write")
    jax.config.update("jax_enable_x64", True)
    passed = run(
        _select(options.names or _EVERYTHING, options.quick),
        quick=options.quick,
        output=options.output,
        page=page if options.write else None,
    )
    return 0 if passed else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=_listing(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", help="benchmarks or groups; by default, all")
    add("--quick", action="store_true", help="smaller versions; of a group, only *")
    add("--write", action="store_true", help="update docs/benchmarks.md and its plots")
    add("--list", action="store_true", help="list the benchmarks and their costs")
    add(
        "--output",
        type=Path,
        default=ROOT / "benchmarks" / "results",
        help="the folder for tables and plots; by default, benchmarks/results",
    )
    return parser


def _select(names: Sequence[str], quick: bool) -> list[Benchmark]:
    chosen = []
    for name in names:
        if name in GROUPS:
            chosen += [x for x in GROUPS[name] if x.headline or not quick]
        else:
            chosen.append(BENCHMARKS[name])
    return list(dict.fromkeys(chosen))


def _listing() -> str:
    lines = ["Rough costs on 2 slow cores. * is in --quick, and + in `published`."]
    for group in _EVERYTHING:
        seconds = sum(x.seconds for x in GROUPS[group] if not x.needs)
        lines.append(f"\n{group}: {seconds / 60:.0f} minutes")
        for x in GROUPS[group]:
            marks = " *"[x.headline] + " +"[x.published]
            note = f" more, with {x.needs}" if x.needs else ""
            lines.append(f"  {marks} {x.name:26}{x.seconds:5} s{note}")
    return "\n".join(lines)


if __name__ == "__main__":
    # Tracing makes many objects, and frequent collections would walk them all.
    gc.set_threshold(200_000, 20, 20)
    sys.exit(main())
