"""The tests and the benchmarks share code only through `testbed`."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = {"tests", "benchmarks", "testbed"}


def imported_packages(path):
    """A relative import cannot leave its own package."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]


@pytest.mark.quick
@pytest.mark.parametrize("folder", sorted(FOLDERS))
def test_a_folder_imports_no_other_but_the_testbed(folder):
    forbidden = FOLDERS - {folder, "testbed"}
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    assert [x for x in paths if forbidden & set(imported_packages(x))] == []
