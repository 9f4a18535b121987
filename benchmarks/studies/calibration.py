"""How well a filter's own std matches its error, and the cost of matching it."""

import dataclasses
import functools as ft
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import probsolvers as ps

from ..harness.checks import rows as as_rows
from ..harness.checks import series_near
from ..harness.common import reference, solve, targets
from ..harness.report import Report, Table, at_most
from ..harness.timing import Program, race
from ..peers.probdiffeq import probdiffeq_solve
from . import calibration_problems
from .calibration_problems import Case

RTOLS = (1e-3, 1e-5, 1e-7)
MAX_STEPS = 200_000
# The others may take this many times the steps of `DynamicScale` at the tightest rtol.
PATIENCE = 4
# From rtol to the mean and the std at the targets, and the number of steps.
Run = Callable[[Array], tuple[PyTree, PyTree, Array]]


def ours(calibration: ps.AbstractCalibration) -> Callable[[Case, bool, int], Run]:
    def build(case: Case, dense: bool, max_steps: int) -> Run:
        solver = (ps.EK1 if dense else ps.EK0)(4, calibration=calibration)
        options = dict(saveat=diffrax.SaveAt(ts=_targets(case)), max_steps=max_steps)

        def run(rtol: Array) -> tuple[PyTree, PyTree, Array]:
            problem = case.problem
            sol = solve(
                problem, solver, problem.y0, rtol, ps.probsolve, throw=False, **options
            )
            return sol.ys, sol.posterior.std, sol.stats["num_steps"]

        return run

    return build


def peer(dynamic: bool) -> Callable[[Case, bool, int], Run]:
    def build(case: Case, dense: bool, max_steps: int) -> Run:
        problem, shape = case.problem, jnp.shape(case.problem.y0)

        def field(t: Array, y: Array) -> Array:
            return problem.term.vf(t, y.reshape(shape), problem.args).ravel()

        def run(rtol: Array) -> tuple[PyTree, PyTree, Array]:
            sol = probdiffeq_solve(
                field,
                problem.y0.ravel(),
                _targets(case),
                dense=dense,
                num_derivatives=4,
                rtol=rtol,
                smoother=True,
                dynamic=dynamic,
                while_loop=ft.partial(_bounded_loop, max_steps // PATIENCE),
            )
            mean, std = sol.u.mean[0], sol.u.std[0]
            return (
                mean,
                jnp.broadcast_to(std.reshape(len(std), -1), mean.shape),
                sol.num_steps,
            )

        return run

    return build


def _bounded_loop(
    bound: int, condition: Callable, body: Callable, init: PyTree
) -> PyTree:
    """So that a stalled solve ends. The bound is on the steps between two targets."""
    return jax.lax.while_loop(
        lambda x: condition(x[0]) & (x[1] < bound),
        lambda x: (body(x[0]), x[1] + 1),
        (init, 0),
    )[0]


METHODS = {
    "`DynamicScale`": ours(ps.DynamicScale()),
    "probdiffeq, dynamic": peer(dynamic=True),
    "probdiffeq, MLE": peer(dynamic=False),
}


@dataclasses.dataclass
class Score:
    """Of one run. A failed one has the ratio NaN, and covers no error."""

    ratio: float
    covered: float

    @classmethod
    def of(cls, run: Run, rtol: float, exact: np.ndarray) -> "Score":
        mean, std, _ = run(jnp.array(rtol))
        mean, std = as_rows(mean)[1:], as_rows(std)[1:]
        if not np.all(np.isfinite(mean) & np.isfinite(std)):
            return cls(np.nan, 0)
        error = np.abs(mean - exact[1:])
        ratio = np.linalg.norm(error) / np.linalg.norm(std)
        return cls(ratio, np.mean(error <= 3 * std))


def calibration(quick: bool) -> Report:
    scores, rows = {name: [] for name in METHODS}, []
    cases = calibration_problems.smooth_held_out()[: 1 if quick else None]
    for case, dense, exact in _runs(cases)[: 1 if quick else None]:
        builders = list(METHODS.values())
        runs = [jax.jit(x(case, dense, MAX_STEPS)) for x in builders[:1]]
        budget = PATIENCE * int(runs[0](jnp.array(RTOLS[-1]))[2])
        runs += [jax.jit(x(case, dense, budget)) for x in builders[1:]]
        cells = []
        for name, run in zip(METHODS, runs, strict=True):
            new = [Score.of(run, x, exact) for x in RTOLS]
            scores[name] += new
            cells.append(_range(new))
        rows.append([case.name, _solver_name(dense), *cells])
        jax.clear_caches()
    return [_summary(scores), Table(["Problem", "Solver", *METHODS], rows)]


def calibration_cost(quick: bool) -> Report:
    """On held-out problems of four kinds: large, costly, forced and stiff."""
    cases, rows = {x.name: x for x in calibration_problems.held_out()}, []
    work = [("Pleiades", False), ("Neural", False), ("Duffing", True)]
    for name, dense in [*work, ("Oregonator", True)][: 1 if quick else None]:
        case = cases[name]
        exact = reference(case.problem, _targets(case), "LSODA", 1e-10)
        programs = [
            Program(ours(x)(case, dense, MAX_STEPS), jnp.array(RTOLS[1]))
            for x in (ps.ErrorMatchedScale(), ps.DynamicScale())
        ]
        matched, dynamic = race(programs, series_near(exact, 0.05))
        ratio = at_most(matched.seconds / dynamic.seconds, 2.5)
        rows.append([name, _solver_name(dense), ratio])
    return [Table(["Problem", "Solver", "Time over `DynamicScale`'s"], rows, 2)]


def _solver_name(dense: bool) -> str:
    return "`EK1`" if dense else "`EK0`"


def _runs(cases: list[Case]) -> list[tuple[Case, bool, np.ndarray]]:
    """Each case with each solver that suits it, and its exact solution."""
    runs = []
    for case in cases:
        method = "Radau" if case.stiff else "DOP853"
        exact = reference(case.problem, _targets(case), method, 1e-13, atol=1e-16)
        runs += [(case, dense, exact) for dense in case.dense_options]
    return runs


def _targets(case: Case) -> Array:
    return targets(case.problem, 51)


def _range(scores: list[Score]) -> str:
    ratios = [x.ratio for x in scores if np.isfinite(x.ratio)]
    parts = [f"{min(ratios):.2g} to {max(ratios):.2g}"] if ratios else []
    if failed := len(scores) - len(ratios):
        parts.append(f"{failed} failed")
    return ", ".join(parts)


def _summary(scores: dict[str, list[Score]]) -> Table:
    rows = []
    for name, runs in scores.items():
        within = sum(1 / 3 <= x.ratio <= 3 for x in runs)
        covered = np.mean([x.covered for x in runs])
        share = f"{within} of {len(runs)}, {within / len(runs):.0%}"
        rows.append([name, share, _range(runs), f"{covered:.1%}"])
    return Table(["Calibration", "Ratio within 3", "Ratio", "Within 3 std"], rows)
