"""The stiff problems by name, with their saved times and their check."""

import functools as ft

import numpy as np

from probsolvers.problems import Problem
from testbed import stiff as problems

from . import lines
from .checks import Check, series_near


@ft.cache
def problem_of(name: str) -> Problem:
    return (problems.SMALL | problems.LARGE)[name]()


def saved_times(problem: Problem) -> np.ndarray:
    return np.linspace(problem.t0, problem.t1, 11)[1:]


@ft.cache
def exact(name: str) -> np.ndarray:
    problem = problem_of(name)
    return problems.exact(problem, saved_times(problem)).reshape(10, -1)


def check(name: str) -> Check:
    return series_near(exact(name), lines.ROUGHEST)
