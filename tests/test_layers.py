import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import probsolvers

PACKAGE = Path(probsolvers.__file__).parent
# From the bottom up.
LAYERS = [
    ["_types", "_checks", "_tracing", "_deferred", "_linalg", "_scan"],
    ["_dependence", "_frozen"],
    ["_gaussian", "_bidiagonal"],
    ["_priors", "_implicit"],
    ["_model", "_collocation"],
    ["_adapter"],
    ["_grid", "_posterior"],
    ["_resets"],
    ["_randomised", "_uncertainty"],
    ["_filter", "_chunked", "_adams"],
    ["_smoother"],
    ["_filter_solvers"],
    ["_reference_choice"],
    ["_error_bars"],
    ["_uncertain_solve", "_request", "_events"],
    ["_apply_reset", "_data_filter", "_ode_problem"],
    ["_solve", "_solve_on_grid", "_assimilate", "_storage"],
    ["__init__"],
    ["plot", "problems"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}

pytestmark = pytest.mark.quick


def imports_by_file():
    """Pairs of the parts of a file's name, and a module that it imports, anywhere."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = parts[: -node.level] if node.level else ()
                yield parts, ".".join([*base, node.module])


def imports():
    """Pairs of one of our top-level modules, and a module that it imports."""
    return [(parts[1], module) for parts, module in imports_by_file()]


def test_no_files_import_each_other():
    """That includes imports under `TYPE_CHECKING`, or inside a function."""
    graph = graphlib.TopologicalSorter()
    for parts, module in imports_by_file():
        graph.add(".".join(parts).removesuffix(".__init__"), module)
    order = list(graph.static_order())  # It raises on a cycle.
    assert order.index("probsolvers._filter.step") < order.index("probsolvers")


def test_imports_point_downwards():
    own = [(a, b.split(".")[1]) for a, b in imports() if b.startswith("probsolvers.")]
    assert own
    assert [(a, b) for a, b in own if LEVEL[a] < LEVEL[b]] == []


def test_dependencies_stay_in_their_place():
    pairs = list(imports())
    assert min(LEVEL[a] for a, b in pairs if b == "diffrax") == LEVEL["_adapter"]
    assert {a for a, b in pairs if b.startswith("equinox.internal")} == {"_tracing"}
    assert [b for _, b in pairs if "._" in b and not b.startswith("probsolvers")] == []


def test_importing_has_no_side_effects():
    script = """
import sys, diffrax, jax
before = dict(jax.config.values)
import probsolvers
assert {k: jax.config.values[k] for k in before} == before
assert not {"matplotlib", "probsolvers.plot", "probsolvers.problems"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (PACKAGE / "py.typed").exists()
