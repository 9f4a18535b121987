"""Runs the examples and the manual's code as a user would: in float32, elsewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def run(arguments, folder):
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    environment |= {"PYTHONPATH": str(ROOT), "XLA_FLAGS": ""}
    out = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert out.returncode == 0, out.stderr
    return out.stdout


def code_in(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)


def numbers(label, output):
    return np.array(re.search(rf"{label}: ([\d. ]+)", output)[1].split(), float)


@pytest.mark.parametrize(
    "page",
    [
        "solvers",
        "posterior",
        "error_bars",
        "priors",
        "chunked",
        "parallel",
        "randomised",
    ],
)
def test_manual(page, tmp_path):
    blocks = code_in(f"docs/{page}.md")
    assert blocks
    run(["-c", "\n".join(blocks)], tmp_path)


def test_the_readme_shows_the_quick_start(tmp_path):
    script = ROOT / "examples/quick_start.py"
    assert script.read_text(encoding="utf-8").endswith(code_in("README.md")[0])
    run([script], tmp_path)
    assert (tmp_path / "quick_start.png").exists()


def test_neural_ode_beats_lotka_volterra(tmp_path):
    output = run([ROOT / "examples/neural_ode.py"], tmp_path)
    assert numbers("rms residual in the logarithms", output) < 0.22
    assert (tmp_path / "neural_ode.png").exists()


@pytest.mark.exhaustive
def test_likelihood_fit_finds_the_least_squares_parameters(tmp_path):
    output = run([ROOT / "examples/fit_lotka_volterra.py"], tmp_path)
    found = np.concatenate([numbers(x, output) for x in ("rates", "start", "noise")])
    expected = [0.5402, 0.02717, 0.7964, 0.02369, 34.60, 5.845, 0.219]
    np.testing.assert_allclose(found, expected, rtol=0.01)
    assert (tmp_path / "lotka_volterra.png").exists()


@pytest.mark.exhaustive
def test_the_chaboche_parameters_are_recovered(tmp_path):
    output = run([ROOT / "examples/fit_chaboche.py", "--quick"], tmp_path)
    assert numbers("largest relative error", output) < 0.1
    assert (tmp_path / "chaboche.png").exists()


@pytest.mark.exhaustive
def test_tempering_escapes_the_optima_that_trap_least_squares(tmp_path):
    output = run([ROOT / "examples/tempering.py", "--starts", "5"], tmp_path)
    assert numbers("tempering", output) == 5 > numbers("least squares", output)
    assert (tmp_path / "tempering.png").exists()
