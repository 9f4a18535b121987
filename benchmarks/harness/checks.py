"""Checks of an answer. Each gives the error that it found, or raises."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

Check = Callable[[Any], float]


class WrongAnswer(Exception):
    """A solve failed, or its answer is too far from the reference."""


def flatten(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def rows(series: PyTree) -> np.ndarray:
    """A series of states as a matrix, with one row for each time."""
    return np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(series)])


def relative_error(answer: PyTree, exact: PyTree, bound: float) -> float:
    """The norm of the error over that of `exact`, which must be within `bound`."""
    answer, exact = flatten(answer), flatten(exact)
    if answer.shape != exact.shape:
        raise WrongAnswer(f"Expected {exact.size} numbers, got {answer.size}.")
    if not np.all(np.isfinite(answer)):
        raise WrongAnswer("The solve failed, or its answer is not finite.")
    error = float(np.linalg.norm(answer - exact) / np.linalg.norm(exact))
    if not error <= bound:
        raise WrongAnswer(f"The relative error is {error:.2g}, above {bound:.2g}.")
    return error


def series_near(exact: np.ndarray, bound: float) -> Check:
    """For an output that is a series of states, and then anything finite."""

    def check(output: tuple) -> float:
        error = relative_error(rows(output[0]), exact, bound)
        if not np.all(np.isfinite(flatten(output))):
            raise WrongAnswer("The mean is right, but the rest is not finite.")
        return error

    return check
