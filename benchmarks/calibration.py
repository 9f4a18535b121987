"""How well each calibration's std matches the error, and what that costs."""

import dataclasses
import functools as ft
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import probsolvers as ps

from . import calibration_problems
from .calibration_problems import Case
from .common import reference, solve
from .peer import probdiffeq_solve
from .timing import Program, race, report, verdict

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
    "`ErrorMatchedScale`": ours(ps.ErrorMatchedScale()),
    "`DynamicScale`": ours(ps.DynamicScale()),
    "`MLEScale`": ours(ps.MLEScale()),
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
        mean, std = (
            np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(series)])[
                1:
            ]
            for series in (mean, std)
        )
        if not np.all(np.isfinite(mean) & np.isfinite(std)):
            return cls(np.nan, 0)
        error = np.abs(mean - exact[1:])
        ratio = np.linalg.norm(error) / np.linalg.norm(std)
        return cls(ratio, np.mean(error <= 3 * std))


def calibration() -> None:
    """On the half of the problems that played no part in choosing the method."""
    cases = calibration_problems.held_out()
    scores, rows, slowdowns = {name: [] for name in METHODS}, [], []
    for case, dense, exact in _runs(cases):
        builders, rtol = list(METHODS.values()), jnp.array(RTOLS[1])
        programs = [Program(x(case, dense, MAX_STEPS), rtol) for x in builders[:2]]
        timings = race(programs, seconds=1)
        budget = PATIENCE * int(programs[1].compiled(jnp.array(RTOLS[-1]))[2])
        programs += [Program(x(case, dense, budget), rtol) for x in builders[2:]]
        slowdowns.append(timings[0].seconds / timings[1].seconds)
        cells = []
        for name, program in zip(METHODS, programs, strict=True):
            new = [Score.of(program.compiled, x, exact) for x in RTOLS]
            scores[name] += new
            cells.append(_range(new))
        slowdown = f"{slowdowns[-1]:.1f}×{verdict(slowdowns[-1] <= 2.5)}"
        rows.append([case.name, "`EK1`" if dense else "`EK0`", *cells, slowdown])
        jax.clear_caches()
    header = ["Problem", "Solver", *METHODS, "Time over `DynamicScale`'s"]
    report("rms error over rms std, on the held-out problems", header, rows)
    _summarise("Calibration on the held-out problems", scores)


def calibration_development() -> None:
    """On the half that the method was chosen on."""
    name, scores = "`ErrorMatchedScale`", []
    # At this tolerance, SciPy's Radau takes many minutes on these.
    for case, dense, exact in _runs(calibration_problems.development(), "LSODA"):
        run = jax.jit(METHODS[name](case, dense, MAX_STEPS))
        scores += [Score.of(run, rtol, exact) for rtol in RTOLS]
        jax.clear_caches()
    _summarise("Calibration on the development problems", {name: scores})


def _runs(
    cases: list[Case], stiff_method: str = "Radau"
) -> list[tuple[Case, bool, np.ndarray]]:
    """Each case with each solver that suits it, and its exact solution."""
    runs = []
    for case in cases:
        method = stiff_method if case.stiff else "DOP853"
        exact = reference(case.problem, _targets(case), method, 1e-13, atol=1e-16)
        runs += [(case, dense, exact) for dense in case.dense_options]
    return runs


def _targets(case: Case) -> Array:
    return jnp.linspace(case.problem.t0, case.problem.t1, 51)


def _range(scores: list[Score]) -> str:
    ratios = [x.ratio for x in scores if np.isfinite(x.ratio)]
    parts = [f"{min(ratios):.2g} to {max(ratios):.2g}"] if ratios else []
    if failed := len(scores) - len(ratios):
        parts.append(f"{failed} failed")
    return ", ".join(parts)


def _summarise(title: str, scores: dict[str, list[Score]]) -> None:
    rows = []
    for name, runs in scores.items():
        within = sum(1 / 3 <= x.ratio <= 3 for x in runs)
        covered = np.mean([x.covered for x in runs])
        share = f"{within} of {len(runs)}, {within / len(runs):.0%}"
        rows.append([name, share, _range(runs), f"{covered:.1%}"])
    header = ["Calibration", "Ratio within 3 (≥ 92%)", "Ratio", "Within 3 std (≥ 95%)"]
    report(title, header, rows)
