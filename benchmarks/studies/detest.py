"""Errors and steps on the DETEST set and three stiff problems. Nothing is timed."""

import itertools
from collections.abc import Sequence

import diffrax
import jax
import numpy as np

import probsolvers as ps
from testbed.classical import DETEST, STIFF, Problem, solver_for

from ..harness.report import Report, Table, rounded

MAX_STEPS = 100_000
# A window costs far more than a step, and minutes are too long for one large problem.
MAX_WINDOWS = 2_000
MAX_WINDOW_STATE = 10


def _solvers() -> dict[str, diffrax.AbstractSolver]:
    key = jax.random.key(0)
    return {
        "Tsit5()": diffrax.Tsit5(),
        "Kvaerno5()": diffrax.Kvaerno5(),
        "EK0()": ps.EK0(),
        "EK1()": ps.EK1(),
        "DiagonalEK1()": ps.DiagonalEK1(),
        "ParaIEKS(window_size=16)": ps.ParaIEKS(window_size=16, parallel=False),
        "ProbAdamsBashforth(4)": ps.ProbAdamsBashforth(4, key=key, scale=0.0),
        "ProbAdamsMoulton(2)": ps.ProbAdamsMoulton(2, key=key, scale=0.0),
        "ChunkedImplicitEuler()": ps.ChunkedImplicitEuler(),
        "ChunkedEuler()": ps.ChunkedEuler(),
    }


def _row(
    solver: diffrax.AbstractSolver,
    groups: Sequence[Sequence[Problem]],
    tolerances: Sequence[float],
) -> list[str]:
    """For each tolerance: error over tolerance, steps, and what failed."""
    ratios, steps = {x: {} for x in tolerances}, dict.fromkeys(tolerances, 0)
    failures = {x: [] for x in tolerances}
    max_steps = MAX_STEPS
    if isinstance(solver, ps.ParaIEKS):
        max_steps = MAX_WINDOWS
        groups = [x for x in groups if all(len(p.y0) <= MAX_WINDOW_STATE for p in x)]
    for group in groups:
        solve = solver_for(group, lambda size: solver, max_steps)
        for problem, rtol in itertools.product(group, tolerances):
            sol = solve(problem, rtol)
            if sol.result == diffrax.RESULTS.successful:
                ratios[rtol][problem.name] = problem.error(sol.ys) / rtol
                steps[rtol] += int(sol.stats["num_steps"])
            else:
                failures[rtol].append(problem.name)
    jax.clear_caches()
    return [_cell(ratios[x], steps[x], failures[x]) for x in tolerances]


def _cell(ratios: dict[str, float], steps: int, failures: list[str]) -> str:
    parts = []
    if ratios:
        worst = max(ratios, key=lambda name: ratios[name])
        median = np.median(list(ratios.values()))
        parts += [
            f"{rounded(median)}, {rounded(ratios[worst])} ({worst})",
            f"{steps:,}",
        ]
    if failures:
        parts += [f"**{', '.join(failures)} failed**"]
    return "; ".join(parts)


def _table(
    left_out: Sequence[str],
    groups: Sequence[Sequence[Problem]],
    tolerances: Sequence[float],
    quick: bool,
) -> Table:
    solvers = [x for x in _solvers().items() if not x[0].startswith(tuple(left_out))]
    if quick:
        solvers, groups = solvers[:2], [groups[0][:2]]
    rows = [[f"`{name}`", *_row(x, groups, tolerances)] for name, x in solvers]
    return Table(["Solver", *(f"Tolerance {x:.0e}" for x in tolerances)], rows)


def detest(quick: bool) -> Report:
    # Padding dilutes the controller's norm, so a group holds states of similar size.
    bounds = [0, 4, 10, 51]
    groups = [
        [x for x in DETEST if low < len(x.y0) <= high]
        for low, high in itertools.pairwise(bounds)
    ]
    return [_table(["Kvaerno5"], groups, [1e-4, 1e-8], quick)]


def stiff_problems(quick: bool) -> Report:
    explicit = ["Tsit5", "EK0", "ProbAdamsBashforth", "ChunkedEuler"]
    return [_table(explicit, [STIFF], [1e-3, 1e-6, 1e-9], quick)]
