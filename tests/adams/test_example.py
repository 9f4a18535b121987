import re

import pytest

from ..test_docs import ROOT, run


@pytest.mark.exhaustive
def test_marginalising_the_noise_covers_what_euler_misses(tmp_path):
    options = "--only forward --samples 300 --particles 32".split()
    output = run([ROOT / "examples/inverse_problem.py", *options], tmp_path)
    rows = re.findall(r"Euler, ([\w ]+): ([\d.]+) ± ([\d.]+)", output)
    found = {kind: (float(mean), float(std)) for kind, mean, std in rows}
    # The true value is 3.
    assert found["classical"][0] == pytest.approx(2.845, abs=0.03)
    assert found["classical"][1] < 0.02 and found["noise fixed"][1] < 0.03
    mean, std = found["noise marginalised"]
    assert abs(mean - 3) < 2 * std and 0.04 < std < 0.16
    assert (tmp_path / "inverse_problem.png").exists()
