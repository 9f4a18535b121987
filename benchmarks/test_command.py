"""The machinery of `python -m benchmarks`. Nothing here asserts on a measured time."""

import dataclasses
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from .__main__ import PAGE, main
from .harness.checks import WrongAnswer, series_near
from .harness.lines import Line
from .harness.machine import small_print
from .harness.page import block_names, write_block
from .harness.report import Plot, Table, at_least
from .harness.timing import EagerProgram, Program, race
from .registry import BENCHMARKS, GROUPS

PUBLISHED = [x.name for x in GROUPS["published"]]


@pytest.fixture
def page(tmp_path):
    (tmp_path / "docs").mkdir()
    return shutil.copy(PAGE, tmp_path / "docs" / PAGE.name)


def split(page, name):
    """The text before a block, in it, and after it."""
    before, rest = page.read_text(encoding="utf-8").split(f"<!-- begin {name} -->")
    return before, *rest.split(f"<!-- end {name} -->")


def test_the_page_has_one_block_for_each_published_benchmark():
    assert sorted(block_names(PAGE)) == sorted([*PUBLISHED, "machine"])


@pytest.mark.parametrize(
    "wrong", [([[1.0, 2.1]],), ([[1.0, np.nan]],), ([[1.0]],), ([[1.0, 2.0]], np.inf)]
)
def test_a_wrong_answer_is_refused_before_anything_is_timed(wrong):
    calls = []

    def answer(x):
        calls.append(x)
        return tuple(map(np.array, x))

    programs = [EagerProgram(answer, x) for x in (([[1.0, 2.0]],), wrong)]
    with pytest.raises(WrongAnswer):
        race(programs, series_near(np.array([[1.0, 2.0]]), 1e-3))
    assert len(calls) == 2


def test_one_compilation_serves_every_input():
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    first = Program(double, jnp.array(1.0))
    timings = race([first, first.on(jnp.array(3.0))], float, seconds=0)
    assert [x.error for x in timings] == [2, 6] and len(traces) == 1


def test_lines_are_interpolated_and_never_extrapolated():
    # The third point is both slower and rougher than the second.
    line = Line(errors=[1e-2, 1e-6, 1e-5], seconds=[1, 100, 500])
    assert line.seconds_at(1e-4) == pytest.approx(10)
    assert line.seconds_at(1e-1) == pytest.approx(1)
    assert line.seconds_at(1e-7) is None


def test_a_benchmark_runs_end_to_end_and_leaves_the_page_alone(page, tmp_path, capsys):
    assert main(["--quick", "linear_solver_span", "--output", str(tmp_path)], page) == 0
    saved = (tmp_path / "linear_solver_span.md").read_text(encoding="utf-8")
    assert "| 16 |" in saved and "JAX" in saved and saved in capsys.readouterr().out
    assert page.read_bytes() == PAGE.read_bytes()


def replace_benchmark(monkeypatch, name, fn):
    def run(quick):
        return fn()

    run.__name__ = name
    changed = dataclasses.replace(BENCHMARKS[name], run=run)
    monkeypatch.setitem(BENCHMARKS, name, changed)


def slow():
    table = Table(["Work", "Speed-up"], [["Slow", at_least(1.5, 2)]])
    return [table, Plot("lines", "Lines", Figure(figsize=(1, 1)))]


def test_write_replaces_only_the_blocks_that_passed(page, monkeypatch, capsys):
    def wrong():
        raise WrongAnswer("Too far.")

    fns = dict(stiff=wrong, rodeo=slow, smoother=slow)
    for name, fn in fns.items():
        replace_benchmark(monkeypatch, name, fn)
    output = str(page.parent.parent / "results")
    assert main([*fns, "--write", "--output", output], page) == 1
    before, block, after = split(page, "rodeo")
    assert (before, after) == split(PAGE, "rodeo")[::2]
    assert "| Slow | 1.5× |" in block and "<sub>" in block
    assert "images/lines.png" in block and (page.parent / "images/lines.png").exists()
    printed, summary = capsys.readouterr().out.split("Missed targets:")
    assert "| Slow | **1.5×** (≥ 2) |" in printed
    assert "smoother: Slow: Speed-up" in summary and "Too far." in summary


def test_a_whole_run_gives_its_small_print_once(page, monkeypatch):
    monkeypatch.setitem(GROUPS, "published", GROUPS["published"][:2])
    names = PUBLISHED[:2]
    for name in names:
        replace_benchmark(monkeypatch, name, lambda: ["A figure."])
    output = str(page.parent.parent / "results")
    assert main([*names, "--write", "--output", output], page) == 0
    assert {split(page, x)[1].strip() for x in names} == {"A figure."}
    assert split(page, "machine")[1].strip() == small_print()


def test_writes_that_overlap_are_all_kept(page):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: write_block(page, name, name), PUBLISHED))
    assert [split(page, x)[1].strip() for x in PUBLISHED] == PUBLISHED


def test_the_accelerator_study_runs_on_any_device(tmp_path):
    assert main(["--quick", "accelerator", "--output", str(tmp_path)]) == 0
    saved = (tmp_path / "accelerator.md").read_text(encoding="utf-8")
    assert all(f"`{x}`" in saved for x in ("CyclicReduction", "ParaIEKS", "vmap"))


@pytest.mark.parametrize("arguments", [["nothing"], ["--quick", "--write"]])
def test_bad_arguments_are_refused(arguments, page):
    with pytest.raises(SystemExit, match="2"):
        main(arguments, page)
