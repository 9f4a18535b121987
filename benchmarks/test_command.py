"""The machinery of `python -m benchmarks`. Nothing here asserts on a measured time."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from .__main__ import PAGE, main
from .harness.checks import WrongAnswer, series_near
from .harness.lines import Line
from .harness.page import block_names, write_block
from .harness.report import Plot, Table, at_least
from .harness.timing import EagerProgram, Program, race
from .registry import BENCHMARKS, Benchmark


@pytest.fixture
def page(tmp_path):
    (tmp_path / "docs").mkdir()
    return shutil.copy(PAGE, tmp_path / "docs" / PAGE.name)


def split(page, name):
    """The text before a block, in it, and after it."""
    before, rest = page.read_text(encoding="utf-8").split(f"<!-- begin {name} -->")
    return before, *rest.split(f"<!-- end {name} -->")


def test_the_page_has_one_block_for_each_benchmark():
    assert sorted(block_names(PAGE)) == sorted(BENCHMARKS)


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


def test_write_replaces_only_the_blocks_that_passed(page, monkeypatch, capsys):
    def stiff(quick):
        raise WrongAnswer("Too far.")

    def smoother(quick):
        table = Table(["Work", "Speed-up"], [["Slow", at_least(1.5, 2)]])
        return [table, Plot("lines", "Lines", Figure(figsize=(1, 1)))]

    for fn in (stiff, smoother):
        monkeypatch.setitem(BENCHMARKS, fn.__name__, Benchmark(fn, 0))
    output = str(page.parent.parent / "results")
    assert main(["stiff", "smoother", "--write", "--output", output], page) == 1
    before, block, after = split(page, "smoother")
    assert (before, after) == split(PAGE, "smoother")[::2]
    assert "| Slow | **1.5×** (≥ 2) |" in block and "images/lines.png" in block
    assert (page.parent / "images" / "lines.png").exists()
    summary = capsys.readouterr().out.split("Missed targets:")[1]
    assert "smoother: Slow: Speed-up" in summary and "Too far." in summary


def test_writes_that_overlap_are_all_kept(page):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: write_block(page, name, name), BENCHMARKS))
    assert [split(page, x)[1].strip() for x in BENCHMARKS] == list(BENCHMARKS)


@pytest.mark.parametrize("arguments", [["nothing"], ["--quick", "--write"]])
def test_bad_arguments_are_refused(arguments, page):
    with pytest.raises(SystemExit, match="2"):
        main(arguments, page)
