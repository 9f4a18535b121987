"""`probsolve` and `smooth`."""

import functools as ft
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers import problems

from .common import error, reference, solve
from .peer import probdiffeq_solve
from .timing import (
    Program,
    at_least,
    at_most,
    buffer_bytes,
    compile_seconds,
    megabytes,
    milliseconds,
    race,
    report,
    verdict,
)


def targets(problem: problems.Problem, count: int) -> Array:
    return jnp.linspace(problem.t0, problem.t1, count)


def marginals(
    problem: problems.Problem, solver: Any, rtol: float, count: int, **options: Any
) -> Program:
    def run(y0: PyTree) -> tuple[PyTree, PyTree, dict]:
        saveat = diffrax.SaveAt(ts=targets(problem, count))
        sol = solve(problem, solver, y0, rtol, ps.probsolve, saveat=saveat, **options)
        return sol.ys, sol.posterior.std, sol.stats

    return Program(run, problem.y0)


def smoothed_lotka_volterra(kind: str, library: str) -> Program:
    problem = problems.lotka_volterra()
    if library == "ours":
        return marginals(problem, getattr(ps, kind)(4), 1e-6, 50)

    def run(y0: Array) -> tuple[Array, Array]:
        field = ft.partial(problem.term.vf, args=problem.args)
        options = dict(dense=kind == "EK1", num_derivatives=4, rtol=1e-6, smoother=True)
        sol = probdiffeq_solve(field, y0, targets(problem, 50), **options)
        return sol.u.mean[0], sol.u.std[0]

    return Program(run, problem.y0)


def smoother() -> None:
    problem = problems.lotka_volterra()
    exact = reference(problem, targets(problem, 50))
    rows = []
    for kind, target in (("EK0", 6), ("EK1", 3)):
        variants = [[kind, "ours"], [kind, "probdiffeq"]]
        ours, theirs = race([smoothed_lotka_volterra(*x) for x in variants])
        compiles = compile_seconds(smoothed_lotka_volterra, *variants)
        rows.append(
            [
                f"`{kind}(4)`",
                milliseconds(ours),
                at_least(theirs.seconds / ours.seconds, target),
                at_most(
                    error(ours.output[0], exact) / error(theirs.output[0], exact), 3
                ),
                f"{compiles[0]:.1f} s, {at_most(compiles[0] / compiles[1], 2)}",
            ]
        )
    header = ["Solver", "Time", "Speed-up over probdiffeq", "Error", "Compile time"]
    report("Mean and std at 50 targets, Lotka–Volterra, rtol 1e-6", header, rows)


def brusselator() -> None:
    problem = problems.brusselator(num_points=512)
    short, full = (
        marginals(problem, ps.EK0(4), 1e-8, 200, atol=1e-8, max_steps=bound)
        for bound in (1000, 10**7)
    )
    (timing,) = race([full], seconds=0)
    mean, _, stats = timing.output
    exact = reference(problem, targets(problem, 200), "BDF", 1e-11)
    row = [
        f"{int(stats['num_steps']):,}",
        f"{timing.seconds:.0f} s",
        f"{error(mean, exact):.0e}",
        f"{megabytes(timing.num_bytes)} (≤ 47{verdict(timing.num_bytes <= 47e6)})",
        megabytes(buffer_bytes(short.compile())),
    ]
    header = [
        "Steps",
        "Time",
        "Error",
        "Memory, `max_steps=10**7`",
        "Memory, `max_steps=1000`",
    ]
    report(
        "Brusselator, 512 points, 200 targets, `EK0(4)`, tolerance 1e-8", header, [row]
    )


def scaling() -> None:
    shapes = [(1000, 50), (1000, 500), (10_000, 50)]
    programs = []
    for size, count in shapes:
        problem = problems.Problem(
            problems.logistic().term, 0, 10, jnp.linspace(0.01, 0.5, size)
        )
        programs.append(marginals(problem, ps.EK0(4), 1e-8, count))
    timings = race(programs)
    base_bytes = timings[0].num_bytes
    per_step = [x.seconds / int(x.output[2]["num_steps"]) for x in timings]
    rows = [
        [
            f"{size:,}",
            count,
            f"{1e6 * seconds:.0f} µs ({seconds / per_step[0]:.1f}×)",
            f"{megabytes(timing.num_bytes)} ({timing.num_bytes / base_bytes:.1f}×)",
        ]
        for (size, count), timing, seconds in zip(
            shapes, timings, per_step, strict=True
        )
    ]
    header = ["States", "Targets", "Time per step", "Memory"]
    report("Ten times the targets, or the states, with `EK0(4)`", header, rows)


def van_der_pol() -> None:
    problem = problems.van_der_pol(second_order=True)
    exact = reference(problem, targets(problem, 2))
    rows = []
    for atol in (1e-3, 1e-6):
        (timing,) = race([marginals(problem, ps.EK1(4), 1e-3, 2, atol=atol)], 0.2)
        mean, _, stats = timing.output
        steps = int(stats["num_steps"])
        taken = f"{steps:,} (< 3,000{verdict(steps < 3000)})"
        accepted = f"{int(stats['num_accepted_steps']):,}"
        rows.append([f"{atol:g}", taken, accepted, f"{error(mean, exact):.0e}"])
    header = ["atol", "Steps", "Accepted", "Error"]
    report("Stiff second-order van der Pol, `EK1(4)`, rtol 1e-3", header, rows)


def _both_ways(
    problem: problems.Problem, rtol: float, count: int, use: Any
) -> tuple[int, list]:
    """Time `use(posterior)` by `probsolve`, and by `smooth` with no slot to spare."""
    solver, ts = ps.EK0(4), targets(problem, count)
    num_steps = int(
        solve(problem, solver, problem.y0, jnp.array(rtol)).stats["num_steps"]
    )

    def directly(y0: PyTree) -> PyTree:
        saveat = diffrax.SaveAt(ts=ts)
        return use(
            solve(problem, solver, y0, rtol, ps.probsolve, saveat=saveat).posterior
        )

    def afterwards(y0: PyTree) -> PyTree:
        # Rounding can change the step count a little between two programs.
        options = dict(
            saveat=diffrax.SaveAt(dense=True), max_steps=int(1.05 * num_steps)
        )
        return use(ps.smooth(solve(problem, solver, y0, rtol, **options), ts))

    return num_steps, race(
        [Program(fn, problem.y0) for fn in (directly, afterwards)], 0.5
    )


def memory_against_tolerance() -> None:
    base = problems.rigid_body()
    problem = problems.Problem(base.term, 0.0, 50.0, base.y0)
    rows = []
    for rtol in (1e-3, 1e-6, 1e-10):
        steps, timings = _both_ways(problem, rtol, 5, lambda x: (x.mean, x.std))
        cells = [f"{x.num_bytes / 1e3:,.0f} kB, {milliseconds(x)}" for x in timings]
        rows.append([f"{rtol:g}", f"{steps:,}", *cells])
    header = ["rtol", "Steps", "`probsolve`", "`smooth`"]
    report(
        "Memory against tolerance, rigid body to t = 50, 5 targets, `EK0(4)`",
        header,
        rows,
    )


def sampling() -> None:
    problem = problems.three_body(second_order=True)
    rows = []
    for rtol in (1e-4, 1e-7, 1e-10):
        for count in (5, 500):
            use = lambda x, count=count: x.sample(jax.random.key(0), (count,))  # noqa: E731
            steps, timings = _both_ways(problem, rtol, 50, use)
            rows.append([f"{rtol:g}", f"{steps:,}", count, *map(milliseconds, timings)])
    header = ["rtol", "Steps", "Samples", "`probsolve`", "`smooth`"]
    report("Solving and sampling, three-body, 50 targets, `EK0(4)`", header, rows)


def pleiades() -> None:
    first = problems.pleiades()
    saveat = diffrax.SaveAt(ts=targets(first, 50))
    exact = reference(first, targets(first, 50))
    second = problems.pleiades(second_order=True)
    contestants = {"Tsit5, no error bars": (first, diffrax.Tsit5(), "k:s")}
    for order, colour in ((3, "C0"), (5, "C1")):
        contestants[f"EK0({order}), first-order form"] = (
            first,
            ps.EK0(order),
            f"{colour}--o",
        )
        contestants[f"EK0({order + 1}), second-order form"] = (
            second,
            ps.EK0(order + 1),
            f"{colour}-o",
        )

    _, ax = plt.subplots(layout="constrained")
    for label, (problem, solver, style) in contestants.items():

        def run(rtol: Array, problem: Any = problem, solver: Any = solver) -> tuple:
            if isinstance(solver, diffrax.Tsit5):
                return (solve(problem, solver, problem.y0, rtol, saveat=saveat).ys,)
            sol = solve(problem, solver, problem.y0, rtol, ps.probsolve, saveat=saveat)
            return sol.ys, sol.posterior.std

        timings = race([Program(run, rtol) for rtol in jnp.logspace(-3, -9, 7)], 1)
        errors = [error(timing.output[0], exact) for timing in timings]
        ax.loglog(errors, [1e3 * x.seconds for x in timings], style, label=label)
    ax.set(xlabel="rms error at 50 targets", ylabel="time, ms", title="Pleiades")
    ax.legend()
    plt.savefig("pleiades.png")
    print("\n### Pleiades\n\nSaved pleiades.png")
