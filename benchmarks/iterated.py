"""`ParaIEKS`: its span, its compile time, and its cost beside sequential solvers."""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optimistix as optx
from jaxtyping import Array

import probsolvers as ps
from probsolvers import problems
from tests.span import span, work

from .common import error, reference
from .timing import (
    Program,
    at_least,
    at_most,
    compile_seconds,
    milliseconds,
    race,
    report,
    verdict,
)

# What a window of the rigid body needs, for the estimate of lanes.
_ITERATIONS = 11


def _window(size: int, parallel: bool) -> tuple[int, int]:
    problem = problems.rigid_body()
    solver = ps.ParaIEKS(2, window_size=size, fallback=False, parallel=parallel)
    inputs = (problem.term, 0.0, 20.0, problem.y0, None)
    state = jax.eval_shape(lambda: solver.init(*inputs))
    traced = jax.make_jaxpr(lambda x: solver.step(*inputs, x, False))(state)
    return span(traced), work(traced)


def window_span() -> None:
    rows = []
    for size in (16, 256, 4096, 65536):
        (ours, our_work), (theirs, their_work) = (
            _window(size, x) for x in (True, False)
        )
        # Brent's bound: on p lanes, the time is work / p + span.
        saved = theirs - _ITERATIONS * ours
        lanes = (
            f"{(_ITERATIONS * our_work - their_work) / saved:,.0f}"
            if saved > 0
            else "never"
        )
        ratio = (
            at_least(theirs / ours, 1000) if size == 65536 else f"{theirs / ours:.1f}×"
        )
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
    report("One pass over a window of the rigid body, order 2", header, rows)


def one_window(size: int) -> Program:
    problem = problems.rigid_body()
    solver = ps.ParaIEKS(2, window_size=size)
    return Program(
        lambda y0: diffrax.diffeqsolve(problem.term, solver, 0.0, 20.0, 20.0, y0).ys,
        problem.y0,
    )


def window_compile_time() -> None:
    sizes = (64, 1024, 16384)
    seconds = compile_seconds(one_window, *([size] for size in sizes))
    rows = [
        [f"{n:,}", f"{x:.1f} s (< 15{verdict(x < 15)})"]
        for n, x in zip(sizes, seconds, strict=True)
    ]
    report("Compile time of `diffeqsolve` with `ParaIEKS(2)`", ["Points", "Time"], rows)


def iteration_cost() -> None:
    problem, ts = problems.rigid_body(), jnp.linspace(0, 20, 2049)
    ek1 = ps.EK1(2, calibration=ps.MLEScale())

    def iterations(count: int, parallel: bool, y0: Array) -> Array:
        options = dict(max_iterations=count, fallback=False, parallel=parallel)
        solver = ps.ParaIEKS(2, window_size=2048, **options)
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        sol = diffrax.diffeqsolve(
            problem.term, solver, 0.0, 20.0, 20.0, y0, saveat=saveat, throw=False
        )
        return sol.solver_state.counts.num_iterations, sol.ys

    def smoother(y0: Array) -> tuple[Array, Array]:
        sol = ps.probsolve(
            problem.term, ek1, 0.0, 20.0, ts[1], y0, saveat=diffrax.SaveAt(ts=ts)
        )
        return sol.ys, sol.posterior.std

    def forward(y0: Array) -> Array:
        return diffrax.diffeqsolve(problem.term, ek1, 0.0, 20.0, ts[1], y0).ys

    fns = [smoother, forward]
    fns += [ft.partial(iterations, n, x) for x in (True, False) for n in (1, 6)]
    whole, filtered, *ours = race([Program(fn, problem.y0) for fn in fns], 3)
    assert [x.output[0] for x in ours] == [1, 6, 1, 6]
    rows = []
    for name, short, long in [("Parallel", *ours[:2]), ("Sequential", *ours[2:])]:
        seconds = (long.seconds - short.seconds) / 5
        ratios = [
            at_most(seconds / whole.seconds, 5),
            f"{seconds / filtered.seconds:.1f}×",
        ]
        rows.append([name, f"{1e3 * seconds:.3g} ms", *ratios])
    header = ["Scan", "One iteration", f"Over `EK1`'s smoother ({milliseconds(whole)})"]
    header += [f"Over `EK1`'s filter alone ({milliseconds(filtered)})"]
    report("2,048 points of the rigid body, order 2", header, rows)


def _on_steps(
    problem: problems.Problem, solver: diffrax.AbstractSolver, dt0: float
) -> Program:
    saveat = diffrax.SaveAt(ts=jnp.linspace(0, problem.t1, 33), solver_state=True)

    def run(dt0: Array) -> tuple[Array, object]:
        sol = diffrax.diffeqsolve(
            problem.term,
            solver,
            0.0,
            problem.t1,
            dt0,
            problem.y0,
            problem.args,
            saveat=saveat,
        )
        return sol.ys, sol.solver_state.counts if type(solver) is ps.ParaIEKS else None

    return Program(run, jnp.asarray(dt0))


def paper_problems() -> None:
    newton = optx.Newton(rtol=1e-10, atol=1e-12)
    peers = {
        "EK1": ps.EK1(2, calibration=ps.MLEScale()),
        "ImplicitEuler": diffrax.ImplicitEuler(root_finder=newton),
        "Kvaerno5": diffrax.Kvaerno5(root_finder=newton),
    }
    cases = {
        "Logistic": problems.logistic(),
        "Rigid body": problems.rigid_body(),
        "Van der Pol": problems.van_der_pol(mu=1.0),
    }
    names, rows = ["ParaIEKS", "ParaIEKS, sequential", *peers], []
    _, axes = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
    for ax, (title, problem) in zip(axes, cases.items(), strict=True):
        exact, points = reference(problem, jnp.linspace(0, problem.t1, 33)), []
        for size in (256, 1024, 4096):
            options = dict(window_size=size, max_iterations=50, fallback=False)
            programs = [
                _on_steps(problem, ps.ParaIEKS(2, parallel=x, **options), problem.t1)
                for x in (True, False)
            ]
            programs += [
                _on_steps(problem, x, problem.t1 / size) for x in peers.values()
            ]
            timings = race(programs, 0.5)
            np.testing.assert_allclose(*(x.output[0] for x in timings[:2]), atol=1e-8)
            errors = [error(x.output[0], exact) for x in timings]
            cells = [
                f"{milliseconds(x)}, {e:.0e}"
                for x, e in zip(timings, errors, strict=True)
            ]
            rows.append(
                [title, f"{size:,}", timings[0].output[1].num_iterations, *cells]
            )
            points.append([errors, [x.seconds for x in timings]])
        ax.loglog(*np.swapaxes(points, 0, 1), "o-", label=names)
        ax.set(title=title, xlabel="rms error")
        jax.clear_caches()
    axes[0].set(ylabel="seconds")
    axes[0].legend(fontsize=8)
    plt.savefig("parallel.png")
    header = ["Problem", "Points", "Iterations", "Parallel", "Sequential"]
    report("Time and error, in one window", header + [f"`{x}`" for x in peers], rows)
