"""Keeps docs/compatibility.md true."""

import itertools
import re
from pathlib import Path

from . import test_adjoints, test_features
from .matrix import NOTES, REFUSED, ROWS
from .solvers import KINDS

PAGE = Path(__file__).parents[2] / "docs/compatibility.md"


def cell(row, kind):
    verdict = "No" if (row, kind) in REFUSED else "Yes"
    if (row, kind) not in NOTES:
        return verdict
    return f"[{verdict}*](#{NOTES[row, kind].lower()})"


def table():
    lines = [["", *(f"`{kind.__name__}`" for kind in KINDS)]]
    lines.append(["---"] * len(lines[0]))
    lines += [[label, *(cell(row, x) for x in KINDS)] for row, label in ROWS.items()]
    return [f"| {' | '.join(line)} |" for line in lines]


def test_the_page_shows_the_matrix():
    text = PAGE.read_text(encoding="utf-8")
    shown = re.search(r"(^\|.*\n)+", text, flags=re.MULTILINE)[0]
    assert shown.splitlines() == table()


def test_every_refusal_has_its_section():
    headings = re.findall(r"^## (.*)", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    assert set(REFUSED) <= set(NOTES) and set(NOTES.values()) <= set(headings)


def test_every_cell_has_a_test():
    tested = {
        cell
        for module in (test_adjoints, test_features)
        for name, test in vars(module).items()
        if name.startswith("test_")
        for cell in getattr(test, "cells", ())
    }
    assert tested == set(itertools.product(ROWS, KINDS))
