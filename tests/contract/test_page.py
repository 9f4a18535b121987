"""Keeps docs/compatibility.md true."""

import itertools
import re
from pathlib import Path

from . import test_adjoints, test_features
from .matrix import NOTES, REFUSED, ROWS
from .solvers import KINDS

PAGE = Path(__file__).parents[2] / "docs/compatibility.md"


def features():
    working = [x for x in ROWS if any((x, kind) not in REFUSED for kind in KINDS)]
    return "; ".join(ROWS[x] for x in working) + "."


def exceptions():
    cells = {}
    for (row, kind), note in NOTES.items():
        verdict = "Refused" if (row, kind) in REFUSED else "With a condition"
        cells.setdefault((ROWS[row], f"[{verdict}](#{note.lower()})"), []).append(kind)
    for (label, verdict), kinds in cells.items():
        names = ", ".join(f"`{x.__name__}`" for x in kinds)
        names = "All" if len(kinds) == len(KINDS) else names
        yield f"| {label} | {names} | {verdict} |"


def test_the_page_shows_the_matrix():
    text = PAGE.read_text(encoding="utf-8")
    shown = re.search(r"(^\|.*\n)+", text, flags=re.MULTILINE)[0]
    assert shown.splitlines()[2:] == list(exceptions())
    assert features() in " ".join(text.split())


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
