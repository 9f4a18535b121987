"""The lynx and hare series that the examples fit.

Pelts traded by the Hudson's Bay Company from 1900 to 1920, in thousands, as tabulated
in the Stan project's Lotka–Volterra case study.
"""

from pathlib import Path

import numpy as np

_TABLE = np.loadtxt(
    Path(__file__).parent / "data/lynx_hare.csv", delimiter=",", skiprows=1
)
YEARS = _TABLE[:, 0] - 1900
PELTS = _TABLE[:, 1:]
SPECIES = ["hare", "lynx"]
