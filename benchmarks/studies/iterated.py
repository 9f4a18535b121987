"""`ParaIEKS`: its span, and its cost beside sequential solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array
from matplotlib.figure import Figure

import probsolvers as ps
from probsolvers import problems
from probsolvers.problems import Problem
from testbed.span import span, work

from ..harness.checks import series_near
from ..harness.common import error, reference, targets
from ..harness.report import Plot, Report, Table, at_least, at_most, milliseconds, times
from ..harness.timing import Program, race
from .posterior import at_every_step

_NUM_TARGETS = 33
# What a window of the rigid body needs, for the estimate of lanes.
_ITERATIONS = 11


def _window(size: int, parallel: bool) -> tuple[int, int]:
    problem = problems.rigid_body()
    solver = ps.ParaIEKS(2, window_size=size, fallback=False, parallel=parallel)
    inputs = (problem.term, 0.0, 20.0, problem.y0, None)
    state = jax.eval_shape(lambda: solver.init(*inputs))
    traced = jax.make_jaxpr(lambda x: solver.step(*inputs, x, False))(state)
    return span(traced), work(traced)


def window_span(quick: bool) -> Report:
    rows = []
    for size in (16, 256, 4096, 65536)[: 1 if quick else None]:
        (ours, our_work), (theirs, their_work) = (
            _window(size, x) for x in (True, False)
        )
        # Brent's bound: on p lanes, the time is work / p + span.
        saved = theirs - _ITERATIONS * ours
        lanes = (
            f"{(_ITERATIONS * our_work - their_work) / saved:,.0f}"
            if saved > 0
            else "Never"
        )
        ratio = at_least(theirs / ours, 1000) if size == 65536 else times(theirs / ours)
        rows.append(
            [
                f"{size:,}",
                f"{ours:,}",
                f"{theirs:,}",
                ratio,
                f"{our_work / their_work:.1f}×",
                lanes,
            ]
        )
    header = [
        "Points",
        "Span",
        "Sequential span",
        "Ratio",
        "Work over sequential",
        "Lanes, estimated",
    ]
    return [Table(header, rows)]


def one_window(size: int) -> Program:
    problem = problems.rigid_body()
    solver = ps.ParaIEKS(2, window_size=size)
    return Program(
        lambda y0: diffrax.diffeqsolve(problem.term, solver, 0.0, 20.0, 20.0, y0).ys,
        problem.y0,
    )


def iteration_cost(quick: bool) -> Report:
    problem, size = problems.rigid_body(), 2048
    exact = reference(problem, targets(problem, size + 1))
    scans = dict([("Sequential", False), ("Parallel", True)][: 1 if quick else None])
    programs = at_every_step(ps.EK1, size)[:2]
    programs += [_in_one_window(problem, size, x) for x in scans.values()]
    expected = [exact, exact[-1:], *[exact[:: size // (_NUM_TARGETS - 1)]] * len(scans)]
    whole, filtered, *ours = race(programs, [series_near(x, 1e-4) for x in expected])
    rows = []
    for name, timing in zip(scans, ours, strict=True):
        seconds = timing.seconds / int(timing.program.output[1])
        ratios = at_most(seconds / whole.seconds, 5), times(seconds / filtered.seconds)
        rows.append([name, milliseconds(seconds), *ratios])
    header = [
        "Scan",
        "One iteration",
        f"Over `EK1`'s smoother ({milliseconds(whole.seconds)})",
        f"Over `EK1`'s filter alone ({milliseconds(filtered.seconds)})",
    ]
    return [Table(header, rows)]


def _in_one_window(problem: Problem, size: int, parallel: bool) -> Program:
    options = dict(max_iterations=50, fallback=False, parallel=parallel)
    return _on_steps(problem, ps.ParaIEKS(2, window_size=size, **options))


def _on_steps(problem: Problem, solver: diffrax.AbstractSolver) -> Program:
    """Its input is the step, and its output the solution and the iterations."""
    saveat = diffrax.SaveAt(ts=targets(problem, _NUM_TARGETS), solver_state=True)

    def run(dt0: Array) -> tuple[Array, Array | None]:
        start = (problem.t0, problem.t1, dt0, problem.y0, problem.args)
        sol = diffrax.diffeqsolve(problem.term, solver, *start, saveat=saveat)
        iterates = type(solver) is ps.ParaIEKS
        return sol.ys, sol.solver_state.counts.num_iterations if iterates else None

    return Program(run, jnp.array(problem.t1))


def paper_problems(quick: bool) -> Report:
    newton = optx.Newton(rtol=1e-10, atol=1e-12)
    # Each with the relative error that it may have on the coarsest grid.
    peers = {
        "EK1": (ps.EK1(2, calibration=ps.MLEScale()), 1e-2),
        "ImplicitEuler": (diffrax.ImplicitEuler(root_finder=newton), 0.6),
        "Kvaerno5": (diffrax.Kvaerno5(root_finder=newton), 1e-5),
    }
    cases = [
        ("Rigid body", problems.rigid_body()),
        ("Logistic", problems.logistic()),
        ("Van der Pol", problems.van_der_pol(mu=1.0)),
    ][: 1 if quick else None]
    names, rows = ["ParaIEKS", *peers], []
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (title, problem) in zip(axes, cases, strict=False):
        exact, points = reference(problem, targets(problem, _NUM_TARGETS)), []
        bounds = [1e-2, *(bound for _, bound in peers.values())]
        stepwise = [_on_steps(problem, solver) for solver, _ in peers.values()]
        for size in (256, 4096)[: 1 if quick else None]:
            programs = [_in_one_window(problem, size, parallel=True)]
            programs += [x.on(jnp.array(problem.t1 / size)) for x in stepwise]
            timings = race(programs, [series_near(exact, x) for x in bounds], 0.5)
            errors = [error(x.output[0], exact) for x in programs]
            cells = [
                f"{milliseconds(x.seconds)}, {e:.0e}"
                for x, e in zip(timings, errors, strict=True)
            ]
            rows.append([title, f"{size:,}", programs[0].output[1], *cells])
            points.append([errors, [x.seconds for x in timings]])
        ax.loglog(*np.swapaxes(points, 0, 1), "o-", label=names)
        ax.set(title=title, xlabel="rms error")
        jax.clear_caches()
    axes[0].set(ylabel="seconds")
    axes[0].legend(fontsize=8)
    header = ["Problem", "Points", "Iterations", *(f"`{x}`" for x in names)]
    plot = Plot("parallel", "Time against error on the paper's three problems", figure)
    return [Table(header, rows), plot]
