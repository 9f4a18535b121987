"""`Radau` and the implicit filters on small stiff problems, beside the peers."""

import dataclasses
import functools as ft
from collections.abc import Callable, Mapping

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array
from matplotlib.figure import Figure

import probsolvers as ps
from probsolvers.problems import Problem
from testbed import stiff as problems

from ..harness import lines
from ..harness.checks import relative_error, series_near
from ..harness.common import solve
from ..harness.lines import Line, Method
from ..harness.report import (
    Judged,
    Plot,
    Report,
    Table,
    at_least,
    at_most,
    milliseconds,
)
from ..harness.stiff_cases import check, exact, problem_of, saved_times
from ..harness.timing import Program, best_compile_seconds, race
from ..peers.scipy import scipy_solve

SOLVERS = {
    "Radau()": ps.Radau(),
    "Radau(5)": ps.Radau(5),
    "EK1()": ps.EK1(),
    "BlockEK1()": ps.BlockEK1(),
    "Kvaerno5": diffrax.Kvaerno5(),
    # The default root finder gives up on about half of the steps.
    "Kvaerno5, Chord": diffrax.Kvaerno5(
        root_finder=diffrax.with_stepsize_controller_tols(optx.Chord)()
    ),
}
ERRORS = (1e-4, 1e-8)
RTOLS = [10.0**-x for x in range(2, 11)]
_DIFFRAX = ("Kvaerno5", "Kvaerno5, Chord")
_SCIPY = ("Radau", "BDF", "LSODA")
_MAX_STEPS = 2**17


def series(
    problem: Problem, solver: diffrax.AbstractSolver, **options: object
) -> Array:
    """At the saved times, and NaN if the solve fails."""
    saveat = diffrax.SaveAt(ts=saved_times(problem))
    options = dict(saveat=saveat, max_steps=_MAX_STEPS, throw=False) | options
    sol = solve(problem, solver, problem.y0, **options)
    return jnp.where(diffrax.is_okay(sol.result), sol.ys, jnp.nan)


def by_rtol(fn: Callable[[Array], object]) -> Method:
    program = Program(fn, jnp.array(1e-6))
    return lambda rtol: program.on(jnp.array(rtol))


def method(name: str, solver: str) -> Method:
    problem = problem_of(name)
    return by_rtol(lambda rtol: (series(problem, SOLVERS[solver], rtol=rtol),))


def speed_up(
    found: Mapping[str, Line], ours: str, theirs: str, error: float, target: float
) -> object:
    own, other = (found[x].seconds_at(error) for x in (ours, theirs))
    if own is None:
        return Judged("Not reached", f"≥ {target:g}", False)
    return "They do not reach it" if other is None else at_least(other / own, target)


def stiff(quick: bool) -> Report:
    ours = ["Radau()"] if quick else ["Radau()", "Radau(5)", "EK1()"]
    rows, refusals, drawn = [], [], {}
    for name in list(problems.SMALL)[: 1 if quick else None]:
        problem = problem_of(name)
        fn, rates = problem.term.vector_field.fn, problem.args.tolist()
        inputs = (
            lambda t, y, k, fn=fn: fn(y.tolist(), k),
            problem,
            rates,
            saved_times(problem),
        )
        methods = {x: method(name, x) for x in (*ours, *_DIFFRAX)}
        methods |= {f"SciPy {x}": ft.partial(scipy_solve, *inputs, x) for x in _SCIPY}
        found = drawn[name] = lines.measure(methods, RTOLS, check(name), min(ERRORS))
        refusals += [f"{x} on {name}" for x in lines.refusals(found)]
        for error in ERRORS:
            peers = dict.fromkeys(_DIFFRAX, 5) | {f"SciPy {x}": 1 for x in _SCIPY}
            cells = [speed_up(found, "Radau()", x, error, y) for x, y in peers.items()]
            own = found["Radau()"].seconds_at(error)
            rows.append([name, f"{error:.0e}", milliseconds(own), *cells])
    header = ["Problem", "Error", "`Radau()`", "Speed-up over `Kvaerno5`"]
    header += ["`Kvaerno5` with `Chord`", *(f"SciPy's {x}" for x in _SCIPY)]
    plot = Plot("stiff", "Time against error on stiff problems", _draw(drawn))
    return [plot, Table(header, rows, num_labels=2), *lines.footnote(refusals)]


def _draw(panels: Mapping[str, Mapping[str, Line]]) -> Figure:
    styles = {"Radau()": "C0-o", "Radau(5)": "C0-s", "EK1()": "C1-^"}
    styles |= dict(zip(_DIFFRAX, ("k:o", "k:s"), strict=True))
    styles |= {f"SciPy {x}": f"C2-.{y}" for x, y in zip(_SCIPY, "os^", strict=True)}
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    for ax, (title, found) in zip(axes, panels.items(), strict=False):
        for name, line in found.items():
            time = [1e3 * x for x in line.seconds]
            ax.loglog(line.errors, time, styles[name], label=name, markersize=4)
        ax.set(title=title, xlabel="relative error", ylabel="run time, ms")
        ax.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def stiff_tolerances(quick: bool) -> Report:
    """Failures and wrong successes, over a grid of tolerances."""
    pairs = [
        (x, x / y) for x in RTOLS[:: 4 if quick else 1] for y in (1, 1e2, 1e4, 1e6)
    ]
    names = list(problems.SMALL)[: 1 if quick else None]

    def errors(solver: str) -> np.ndarray:
        """The largest of each solve, over its tolerance. A failure gives NaN."""
        found = []
        for name in names:
            problem, ys = problem_of(name), exact(name)
            run = jax.jit(ft.partial(series, problem, SOLVERS[solver], max_steps=10**6))
            for rtol, atol in pairs:
                # The reference is no better than 1e-9.
                scale = atol + max(rtol, 1e-9) * np.abs(ys)
                found.append(np.max(np.abs(run(rtol=rtol, atol=atol) - ys) / scale))
        return np.array(found)

    theirs, rows = errors("Kvaerno5"), []
    ours = [x for x in SOLVERS if x not in _DIFFRAX]
    for solver in ["Radau()"] if quick else [*ours, "Kvaerno5"]:
        own = theirs if solver == "Kvaerno5" else errors(solver)
        counts = [int(np.sum(x)) for x in (np.isnan(own), own > 1000)]
        beyond = int(np.sum(~(own <= 1000) & (theirs <= 1000)))
        verdict = Judged(str(beyond), "0", beyond == 0)
        sizes = [f"{f(own):.2g}" for f in (np.nanmedian, np.nanmax)]
        rows.append([f"`{solver}`", *counts, verdict, *sizes])
    header = [
        "Solver",
        f"Failed, of {len(theirs)}",
        "Wrong",
        "Either, where `Kvaerno5` is right",
    ]
    return [Table([*header, "Median error", "Largest error"], rows)]


def _loss(name: str, solver: str, rtol: Array) -> tuple[Array, Array]:
    """The states, and the gradient of their squares by the rates' logarithms."""
    problem = problem_of(name)

    def loss(change: Array) -> tuple[Array, Array]:
        moved = dataclasses.replace(problem, args=problem.args * jnp.exp(change))
        ys = series(moved, SOLVERS[solver], rtol=rtol, max_steps=4096)
        return jnp.sum(ys**2), ys

    return jax.grad(loss, has_aux=True)(jnp.zeros_like(problem.args))[::-1]


def compiled(name: str, solver: str, gradient: bool) -> Program:
    return (
        by_rtol(ft.partial(_loss, name, solver)) if gradient else method(name, solver)
    )(1e-6)


def radau_gradient(quick: bool) -> Report:
    rows, pair = [], ("Radau()", "Kvaerno5")
    for name in ["Robertson"] if quick else ["Robertson", "HIRES", "Fisher–KPP"]:
        problem, step = problem_of(name), 1e-4

        def loss(change: np.ndarray, problem: Problem = problem) -> float:
            moved = dataclasses.replace(problem, args=problem.args * np.exp(change))
            return np.sum(problems.exact(moved, saved_times(problem)) ** 2)

        units = step * np.eye(problem.args.size).reshape(-1, *problem.args.shape)
        slopes = [(loss(x) - loss(-x)) / (2 * step) for x in units]

        def both(output: tuple, name: str = name, slopes: list = slopes) -> float:
            return max(check(name)(output), relative_error(output[1], slopes, 0.1))

        methods = {x: by_rtol(ft.partial(_loss, name, x)) for x in pair}
        found = lines.measure(methods, RTOLS[:5], both, 1e-4)
        row = [name, milliseconds(found[pair[0]].seconds_at(1e-4))]
        row.append(speed_up(found, *pair, 1e-4, 3))
        for gradient in (False, True):
            jobs = [(compiled, name, x, gradient) for x in pair]
            own, other = best_compile_seconds(jobs)
            row += [f"{own:.1f} s", at_most(own / other, 1.5)]
        rows.append(row)
    header = [
        "Problem",
        "Loss and gradient",
        "Speed-up",
        "Compile time, solve",
        "Over theirs",
    ]
    return [Table([*header, "Compile time, gradient", "Over theirs"], rows)]


def radau_on_grid(quick: bool) -> Report:
    """Backward Euler cuts each interval as finely as it takes to reach the error."""
    problem, goal = problem_of("HIRES"), 1e-4 if quick else 1e-6
    grid = problem.t1 * np.linspace(0, 1, 2001) ** 2
    ys = problems.exact(problem, grid[1:])

    def program(solver: diffrax.AbstractSolver, cuts: int) -> Program:
        fine = np.interp(np.arange(2000 * cuts + 1) / cuts, np.arange(2001), grid)

        def loss(rates: Array) -> tuple[Array, Array]:
            sol = ps.solve_on_grid(problem.term, solver, fine, problem.y0, rates)
            return jnp.sum(sol.ys[cuts::cuts] ** 2), sol.ys[cuts::cuts]

        return Program(lambda x: jax.grad(loss, has_aux=True)(x)[::-1], problem.args)

    # Its error goes with the step.
    euler, loose = ps.ChunkedImplicitEuler(), series_near(ys, 0.1)
    cuts = int(np.ceil(1.05 * 4 * loose(program(euler, 4).output) / goal))
    solvers = {
        f"`Radau({x}, chunk_size={k})`": ps.Radau(x, chunk_size=k)
        for x, k in [(3, 32), (3, 1)]
    }
    programs = [*(program(x, 1) for x in solvers.values()), program(euler, cuts)]

    def agrees(output: tuple) -> float:
        relative_error(output[1], programs[-1].output[1], 100 * goal)
        return series_near(ys, goal)(output)

    *ours, theirs = race(programs, agrees)
    rows = [
        [
            name,
            "2,000",
            f"{x.error:.0e}",
            milliseconds(x.seconds),
            at_least(theirs.seconds / x.seconds, 10),
        ]
        for name, x in zip(solvers, ours, strict=True)
    ]
    cells = [
        f"{2000 * cuts:,}",
        f"{theirs.error:.0e}",
        milliseconds(theirs.seconds),
        "",
    ]
    rows.append(["`ChunkedImplicitEuler()`", *cells])
    return [Table(["Solver", "Steps", "Error", "Loss and gradient", "Speed-up"], rows)]
