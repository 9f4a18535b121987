"""How well the estimated error bars match the error, for each kind of solver."""

import dataclasses
import functools as ft
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

import probsolvers as ps

from ..harness.checks import rows as as_rows
from ..harness.common import ATOL_OVER_RTOL, reference, targets
from ..harness.report import Judged, Report, Table
from . import calibration_problems
from .calibration_problems import Case

RTOLS = (1e-3, 1e-5, 1e-7, 1e-9)
# Over the whole span. No count is a multiple of that of the targets.
NUM_STEPS = (230, 920, 3680)
MAX_STEPS = 200_000
# An error counts if it is this many times the gap between SciPy's two solutions.
RESOLVED = 3
SCIPY_RTOLS = (3e-14, 3e-13)
EXPLICIT = ("Tsit5", "Dopri8", "Heun", "EK0", "IteratedEK0")
SLOW = ("ChunkedImplicitEuler", "EK1", "ParaIEKS")
FILTERS = ("EK0", "IteratedEK0", "EK1", "DiagonalEK1", "BlockEK1", "ParaIEKS")
NAMES = (*EXPLICIT[:3], "Kvaerno5", "KenCarp4", "Radau", "ChunkedImplicitEuler")
NAMES += FILTERS
_WORKERS, _WINDOW = 2, 10


def _solver(name: str, adaptive: bool) -> diffrax.AbstractSolver:
    if name == "Radau":
        return ps.Radau()
    if name == "ParaIEKS":
        return ps.ParaIEKS(window_size=_WINDOW, parallel=False)
    if name in FILTERS:
        return getattr(ps, name)()
    if name == "ChunkedImplicitEuler":
        return ps.ChunkedImplicitEuler(8)
    if name in EXPLICIT or adaptive:
        return getattr(diffrax, name)()
    finder = diffrax.VeryChord(1e-8, 1e-10, norm=optx.rms_norm)
    return getattr(diffrax, name)(root_finder=finder)


def _terms(name: str, case: Case) -> diffrax.AbstractTerm:
    term = case.problem.term
    if name != "KenCarp4":
        return term

    def part(share: float) -> diffrax.ODETerm:
        return diffrax.ODETerm(
            lambda *x: jax.tree.map(lambda f: share * f, term.vf(*x))
        )

    explicit = 0.0 if case.stiff else 0.5
    return diffrax.MultiTerm(part(explicit), part(1 - explicit))


@dataclasses.dataclass
class Score:
    # The rms error over the rms std, and the share of the errors within 3 std.
    ratio: float
    covered: float
    # The rms error of `mean + error`, over that of `mean`.
    left: float


def _scores(name: str, case: Case, exact: np.ndarray, adaptive: bool) -> list[Score]:
    """Of the solves that succeed, and whose error SciPy resolves.

    `exact` holds two of SciPy's solutions. A band that is not finite covers no error.
    """
    problem, sub_steps = case.problem, _WINDOW if name == "ParaIEKS" else 1

    @jax.jit
    def run(x: Array) -> tuple:
        pid = diffrax.PIDController(x, ATOL_OVER_RTOL * x)
        sol = ps.probsolve(
            _terms(name, case),
            _solver(name, adaptive),
            problem.t0,
            problem.t1,
            None if adaptive else (problem.t1 - problem.t0) * sub_steps / x,
            problem.y0,
            problem.args,
            saveat=diffrax.SaveAt(ts=targets(problem, 51)),
            stepsize_controller=pid if adaptive else diffrax.ConstantStepSize(),
            max_steps=MAX_STEPS // sub_steps,
            throw=False,
        )
        posterior = sol.posterior
        return diffrax.is_okay(sol.result), sol.ys, posterior.std, posterior.error

    scores, norm = [], np.linalg.norm
    for x in RTOLS if adaptive else NUM_STEPS:
        okay, *series = run(jnp.array(x, float))
        mean, std, estimate = (as_rows(part)[1:] for part in series)
        if not (okay and np.all(np.isfinite(mean))):
            continue
        error, doubt = exact[0, 1:] - mean, exact[0] - exact[1]
        if np.abs(error).max() < RESOLVED * np.abs(doubt).max():
            continue
        # In units of the largest error, since a diverged solve's squares overflow.
        error, std, estimate = (y / np.abs(error).max() for y in (error, std, estimate))
        covered = np.mean(np.isfinite(std) & (np.abs(error) <= 3 * std))
        size = norm(error)
        score = Score(
            *map(float, (size / norm(std), covered, norm(error - estimate) / size))
        )
        if not (1 / 3 <= score.ratio <= 3 and covered >= 0.9):
            print(f"{name}, {case.name}, {x:g}: {score}", file=sys.stderr)
        scores.append(score)
    return scores


def _case_scores(
    cases: Callable[[], list[Case]], names: tuple[str, ...], index: int
) -> dict[str, list[Score]]:
    """It runs in a process of its own, and a case cannot be pickled."""
    jax.config.update("jax_enable_x64", True)
    case = cases()[index]
    # At this tolerance, SciPy's Radau takes many minutes on van der Pol.
    stiff_method = "LSODA" if case.name == "Van der Pol" else "Radau"
    method = stiff_method if case.stiff else "DOP853"
    inputs = (case.problem, targets(case.problem, 51), method)
    exact = np.array([reference(*inputs, x, x / 1000) for x in SCIPY_RTOLS])
    scores = {name: [] for name in names}
    for name, own in scores.items():
        if not ((case.stiff and name in EXPLICIT) or (case.large and name in SLOW)):
            own += _scores(name, case, exact, True) + _scores(name, case, exact, False)
            jax.clear_caches()
    return scores


def study(cases: Callable[[], list[Case]], quick: bool) -> Report:
    """To tune the method, call this with `calibration_problems.development`."""
    limit = 1 if quick else None
    score = ft.partial(_case_scores, cases, NAMES[:limit])
    # Nearly all the time is compilation, which uses one core.
    with ProcessPoolExecutor(_WORKERS, multiprocessing.get_context("spawn")) as pool:
        return _summary(list(pool.map(score, range(len(cases()))[:limit])))


def _summary(each: list[dict[str, list[Score]]]) -> Report:
    scores = {name: [x for case in each for x in case[name]] for name in each[0]}
    header = ["Solver", "Runs", "Ratio within 3", "Ratio", "Within 3 std"]
    header += ["In the worst run", "Median error left after adding `error`"]
    return [Table(header, [_row(*x) for x in scores.items()])]


def _row(name: str, scores: list[Score]) -> list[object]:
    ratios, covered, left = np.array([dataclasses.astuple(x) for x in scores]).T

    def share(value: float, target: float) -> Judged:
        return Judged(f"{value:.1%}", f"≥ {target:.0%}", value >= target)

    return [
        f"`{name}`",
        len(scores),
        share(np.mean((ratios >= 1 / 3) & (ratios <= 3)), 0.97),
        f"{ratios.min():.2g} to {ratios.max():.2g}",
        share(covered.mean(), 0.97),
        share(covered.min(), 0.9),
        f"{np.median(left):.2%}",
    ]


def error_bars(quick: bool) -> Report:
    """On the half of the problems that played no part in choosing the method."""
    return study(calibration_problems.held_out, quick)
