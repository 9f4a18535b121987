"""The classical problems against SciPy. The benchmark `detest` has the long runs."""

import numpy as np
import pytest
import scipy.integrate

import probsolvers as ps
from testbed.classical import DETEST, STIFF, solver_for

from ..helpers import assert_close
from .runs import succeeded
from .sensitivity import sensitivity
from .solvers import EULER, EXPLICIT, FILTERS, RANDOMISED, each_solver

PROBLEMS = {x.name: x for x in DETEST + STIFF}
SMALL = [x for x in DETEST if len(x.y0) <= 4]
LARGE = [x for x in DETEST if len(x.y0) > 4]
# The stiff problems without an orbit, along which errors would pile up.
DAMPED = ("Robertson", "HIRES")
# The one bound on the error, in units of `expected_error`.
BOUND = 3


def expected_error(config, problem, rtol):
    # A filter's update gains an order over its error estimate, and Radau's step more.
    unit = rtol if config.is_a(*FILTERS, ps.Radau) else config.accuracy(rtol)
    if config.is_a(*EULER, *RANDOMISED) and problem.name not in DAMPED:
        # These add up their local errors, over a long span that damps few of them.
        unit *= 8
    # The last step's error, and what the problem makes of the earlier ones.
    return unit * (1 + sensitivity(problem))


def check(config, problems, rtol=1e-6):
    # It is of order 3, and takes 31,000 steps on the Oregonator.
    max_steps = 100_000 if config.is_a(ps.BlockEK1) else config.max_steps
    solve = solver_for(problems, lambda size: config.build(size, 0.0), max_steps)
    ratios = {}
    for problem in problems:
        sol = solve(problem, rtol)
        error = problem.error(sol.ys) if succeeded(sol) else np.inf
        ratios[problem.name] = error / expected_error(config, problem, rtol)
    misses = [f"{name}: {x:.2g}" for name, x in ratios.items() if not x < BOUND]
    assert not misses, ", ".join(misses)


@pytest.mark.parametrize(
    "name, index, expected",
    [
        ("A2", 0, 21**-0.5),
        ("A3", 0, np.exp(np.sin(20))),
        ("A4", 0, 20 / (1 + 19 * np.exp(-5))),
        ("C1", 1, 20 * np.exp(-20)),
        ("E1", 0, np.sqrt(2 / (21 * np.pi)) * np.sin(21)),
        # These are published values.
        ("C5", 0, -4.792730224323733),
        ("C5", 14, 14.92096306951359),
        ("HIRES", 0, 7.371312573325668e-4),
        ("Oregonator", 1, 1228.178521549917),
    ],
)
def test_the_problems_have_their_known_solutions(name, index, expected):
    assert_close(PROBLEMS[name].reference[-1, index], expected, rtol=1e-8, atol=1e-13)


def test_the_sensitivity_has_its_closed_form():
    # A3's flow from s to t multiplies by y(t) / y(s), and the tolerance is 1 + y(s).
    def at(t):
        integral, _ = scipy.integrate.quad(lambda s: 1 + np.exp(-np.sin(s)), 0, t)
        return np.exp(np.sin(t)) * integral / 20

    problem = PROBLEMS["A3"]
    expected = max(map(at, problem.ts)) / problem.size[0]
    assert_close(sensitivity(problem), expected, rtol=0.01)


@each_solver(default=["EK0", "Bashforth"], extras=False)
def test_the_small_problems(config):
    # At order 1, the orbits of class D need a long run to keep even their phase.
    check(config, [x for x in SMALL if config.order > 1 or x.name[0] != "D"])


# Where a step is cubic in the state size, they are left to the benchmark.
@each_solver(*EXPLICIT, ps.DiagonalEK1, default=["EK0"], extras=False)
def test_the_large_problems(config):
    check(config, LARGE)


@each_solver(
    *(
        ps.EK1,
        ps.BlockEK1,
        ps.Radau,
        ps.ParaIEKS,
        ps.ChunkedImplicitEuler,
        ps.ProbAdamsMoulton,
    ),
    default=["EK1", "ChunkedImplicitEuler"],
    extras=False,
)
def test_the_stiff_problems(config):
    check(config, STIFF, 1e-4 if config.is_a(ps.ParaIEKS) else 1e-6)
