"""Runs the examples and the manual's code as a user would: in float32, elsewhere."""

import ast
import inspect
import os
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.special

import probsolvers
from probsolvers import plot, problems

ROOT = Path(__file__).parent.parent
MANUAL = sorted(x.relative_to(ROOT).as_posix() for x in ROOT.glob("docs/**/*.md"))
PAGES = ["README.md", *MANUAL]
EXAMPLES = sorted(script.stem for script in ROOT.glob("examples/*.py"))
# The small runs are bound by compile time.
UNOPTIMISED = "--xla_backend_optimization_level=0"


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def run(arguments, folder, xla_flags=""):
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    environment |= {"PYTHONPATH": str(ROOT), "XLA_FLAGS": xla_flags}
    out = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert out.returncode == 0, out.stderr
    return out.stdout


# The pages.


def documented(page):
    """The names whose docstrings a page shows."""
    names = []
    entry = r"^::: (\S+)(?:\n +options: \{members: \[(.*)\]\})?"
    for name, members in re.findall(entry, read(page), re.MULTILINE):
        names += [name, *(f"{name}.{x}" for x in re.findall(r"\w+", members))]
    return names


def docstring(name):
    owner, member = name.rsplit(".", 1)
    # A field is no attribute of its class.
    found = getattr(pkgutil.resolve_name(owner), member, None)
    return "" if found is None else inspect.getdoc(found) or ""


def blocks_in(text):
    """The language and the code of each block. An indented one has no language."""
    fenced = re.compile(r"^ *(```+|~~~+)([^\n]*)\n(.*?)^ *\1$", re.M | re.DOTALL)
    prose = fenced.sub("", text)
    others = re.findall(r"```.*|~~~.*|<pre.*|(?<=\n\n)(?: {4}|\t).*", prose)
    found = [(language, code) for _, language, code in fenced.findall(text)]
    return found + [("", code) for code in others]


def blocks_of(page):
    return blocks_in("\n\n".join([read(page), *map(docstring, documented(page))]))


def code_in(page, language):
    return [code for kind, code in blocks_of(page) if kind == language]


def test_every_form_of_block_is_found():
    text = "```python\na\n```\n\n~~~sh\nb\n~~~\n\n```\nc\n```\n\n    d\n\n> ```toml\n"
    found = [(language, code.strip()) for language, code in blocks_in(text)]
    assert found == [
        ("python", "a"),
        ("sh", "b"),
        ("", "c"),
        ("", "d"),
        ("", "```toml"),
    ]


@pytest.mark.parametrize("page", PAGES)
def test_every_block_is_of_a_kind_that_is_tested(page):
    assert [x for x in blocks_of(page) if x[0] not in ("python", "sh")] == []


# The README's one block runs as `examples/quick_start.py`, which a test holds it to.
@pytest.mark.parametrize("page", [x for x in MANUAL if code_in(x, "python")])
def test_python_blocks(page, tmp_path):
    """A page is one script, and holds its own assertions."""
    run(["-c", "\n".join(code_in(page, "python"))], tmp_path, UNOPTIMISED)


def ci_runs(command):
    # `.ci/run` takes the line that runs the tests from the README.
    assert """bash -c "$(grep -m1 -- '-m pytest$' README.md)\"""" in read(".ci/run")
    in_ci = re.search(r".*-m pytest$", read("README.md"), re.MULTILINE)[0]
    settings = tomllib.loads(read("pyproject.toml"))
    extras = settings["project"]["optional-dependencies"]
    if command in in_ci.split(" && "):
        return True
    if command == '.venv/bin/python -m pip install ".[examples]"':
        return '".[test]"' in in_ci and set(extras["examples"]) <= set(extras["test"])
    if example := re.fullmatch(r"\.venv/bin/python examples/(\w+)\.py", command):
        return example[1] in CHECKS
    if command == 'python3 -m pip install ".[benchmarks]"':
        return "benchmarks" in extras
    if command == "python3 -m benchmarks":
        collected = settings["tool"]["pytest"]["ini_options"]["testpaths"]
        tests = read("benchmarks/test_command.py")
        return "benchmarks" in collected and "from .__main__ import" in tests
    return False


@pytest.mark.parametrize("page", [x for x in PAGES if code_in(x, "sh")])
def test_shell_blocks_hold_what_ci_runs(page):
    lines = "".join(code_in(page, "sh")).splitlines()
    assert [x for line in lines for x in line.split(" && ") if not ci_runs(x)] == []


def test_the_readme_shows_the_quick_start_in_twenty_lines():
    (shown,) = code_in("README.md", "python")
    assert len(shown.splitlines()) <= 20
    _, *statements = ast.parse(read("examples/quick_start.py")).body
    assert ast.unparse(ast.parse(shown)) == ast.unparse(ast.Module(statements, []))


def test_the_manual_stays_short():
    assert sum(len(read(page).split()) for page in PAGES) <= 14_000


def test_the_readme_links_every_page():
    assert set(re.findall(r"\((docs/\S+\.md)\)", read("README.md"))) == set(MANUAL)


def test_the_reference_shows_every_public_name():
    modules = (probsolvers, plot, problems)
    public = [f"{x.__name__}.{name}" for x in modules for name in x.__all__]
    assert sorted(set(public) - set(documented("docs/api.md"))) == []
    assert [name for name in public if not docstring(name)] == []


# The examples.


def numbers(label, output):
    return np.array(re.search(rf"{label}: ([\d. ]+)", output)[1].split(), float)


def check_quick_start(output, quick):
    answer, error = (
        np.array(x.split(), float) for x in re.findall(r"\[(.*?)\]", output)
    )
    sn, cn, *_ = scipy.special.ellipj(25, 0.95**2)
    true = np.array([2 * np.arcsin(0.95 * sn), 1.9 * cn]) - answer
    assert np.linalg.norm(true) > 1
    np.testing.assert_allclose(error, true, atol=0.05)


def check_neural_ode(output, quick):
    # Lotka–Volterra reaches 0.219, and a flat line 0.69.
    limit = 0.3 if quick else 0.22
    assert numbers("rms residual in the logarithms", output) < limit


def check_fit_lotka_volterra(output, quick):
    found = np.concatenate([numbers(x, output) for x in ("rates", "start", "noise")])
    least_squares = [0.5402, 0.02717, 0.7964, 0.02369, 34.60, 5.845, 0.219]
    np.testing.assert_allclose(found, least_squares, rtol=0.01)


def check_fit_chaboche(output, quick):
    assert numbers("largest relative error", output) < 0.1


def check_tempering(output, quick):
    num_starts = 3 if quick else 40
    assert numbers("tempering", output) == num_starts > numbers("least squares", output)


def check_inverse_problem(output, quick):
    rows = re.findall(r"forward Euler, ([\w ]+): ([\d.]+) ± ([\d.]+)", output)
    found = {kind: (float(mean), float(std)) for kind, mean, std in rows}
    # The true value is 3.
    assert found["classical"][0] == pytest.approx(2.845, abs=0.03)
    assert found["classical"][1] < 0.02 and found["noise fixed"][1] < 0.03
    mean, std = found["noise marginalised"]
    # A short chain has not yet seen the tails, and its std is about half the true one.
    assert abs(mean - 3) < 2 * std and (0.03 if quick else 0.04) < std < 0.16


def check_population(output, quick):
    # The 24 simulated subjects' medians, the stds of their logs, and the noise.
    logs = np.log([1.5, 3, 32]) + [0.5, 0.3, 0.15] * np.random.default_rng(0).normal(
        size=(24, 3)
    )
    expected = [*np.exp(logs.mean(axis=0)), *logs.std(axis=0), 0.2]
    np.testing.assert_allclose(numbers("noise", output), expected, rtol=0.15)
    assert numbers("within 2 std", output) > 0.8


def check_influenza(output, quick):
    # What a tight solve by `Tsit5` gives.
    for name, expected in (("beta", 1.73), ("gamma", 0.53)):
        mean, std = numbers(f"{name} from 14 days", output)
        assert abs(mean - expected) < 0.035 and 0.03 < std < 0.07
        assert numbers(f"{name} from 7 days", output)[1] > 1.5 * std


def check_signalling(output, quick):
    rates = dict(degradation=0.12, phosphorylation=0.6, export=0.08, scale=1.7)
    for name, true in rates.items():
        value, share = numbers(name, output)
        assert abs(np.log(value / true)) < 3 * share < 0.9


CHECKS = {
    "signalling": check_signalling,
    "population": check_population,
    "influenza": check_influenza,
    "quick_start": check_quick_start,
    "neural_ode": check_neural_ode,
    "fit_lotka_volterra": check_fit_lotka_volterra,
    "fit_chaboche": check_fit_chaboche,
    "tempering": check_tempering,
    "inverse_problem": check_inverse_problem,
}
# The README shows it, and it is small already. It runs with the default flags.
AS_IT_IS = ["quick_start"]
# Those that do not run here, and the file that runs or imports each.
ELSEWHERE = {
    "lynx_hare": "examples/neural_ode.py",
    "sharded_training": "tests/test_sharding.py",
}


def run_example(name, folder, *, quick):
    script = ROOT / f"examples/{name}.py"
    if quick:
        # Unoptimised, NUTS runs for twice as long as it compiles.
        flags = "" if name == "influenza" else UNOPTIMISED
        output = run([script, "--quick"], folder, flags)
    else:
        output = run([script], folder)
    CHECKS[name](output, quick)
    assert (folder / f"{name.removeprefix('fit_')}.png").exists()


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    if name in ELSEWHERE:
        assert name in read(ELSEWHERE[name])
    else:
        assert name in CHECKS, "Say in `CHECKS` what this example must print."
        run_example(name, tmp_path, quick=name not in AS_IT_IS)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [x for x in CHECKS if x not in AS_IT_IS])
def test_example_at_full_size(name, tmp_path):
    run_example(name, tmp_path, quick=False)
