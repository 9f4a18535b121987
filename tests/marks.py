import pytest


def exhaustive(*values):
    """A set of parameters that only `-m exhaustive` runs."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
