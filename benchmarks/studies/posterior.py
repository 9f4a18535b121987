"""`probsolve` and `smooth`."""

import functools as ft
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers import problems
from probsolvers.problems import Problem

from ..harness import duel
from ..harness.checks import Check, series_near
from ..harness.common import error, reference, solve, targets
from ..harness.duel import Duel
from ..harness.report import (
    Judged,
    Report,
    Table,
    at_most,
    megabytes,
    milliseconds,
    rounded,
    times,
)
from ..harness.timing import Program, race
from ..peers.probdiffeq import probdiffeq_solve


def papers(kind: type, order: int = 4) -> diffrax.AbstractSolver:
    """With the calibration of the papers and the peers, which needs no second solve."""
    return kind(order, calibration=ps.DynamicScale())


def marginals(
    problem: Problem, solver: Any, rtol: float, count: int, **options: Any
) -> Program:
    def run(y0: PyTree) -> tuple[PyTree, PyTree, dict]:
        saveat = diffrax.SaveAt(ts=targets(problem, count))
        sol = solve(problem, solver, y0, rtol, ps.probsolve, saveat=saveat, **options)
        return sol.ys, sol.posterior.std, sol.stats

    return Program(run, problem.y0)


def smoothed_lotka_volterra(library: str, kind: str) -> Program:
    problem = problems.lotka_volterra()
    if library == "ours":
        return marginals(problem, papers(getattr(ps, kind)), 1e-6, 50)

    def run(y0: Array) -> tuple[Array, Array]:
        field = ft.partial(problem.term.vf, args=problem.args)
        options = dict(dense=kind == "EK1", num_derivatives=4, rtol=1e-6, smoother=True)
        sol = probdiffeq_solve(field, y0, targets(problem, 50), **options)
        return sol.u.mean[0], sol.u.std[0]

    return Program(run, problem.y0)


def smoother_duels(quick: bool) -> list[Duel]:
    problem = problems.lotka_volterra()
    check = series_near(reference(problem, targets(problem, 50)), 1e-3)
    return [
        Duel(
            f"`{kind}(4)`, mean and std",
            *(smoothed_lotka_volterra(x, kind) for x in ("ours", "probdiffeq")),
            check,
            target,
        )
        for kind, target in [("EK0", 6), ("EK1", 3)][: 1 if quick else None]
    ]


def smoother(quick: bool) -> Report:
    return [duel.table(smoother_duels(quick))]


def at_every_step(kind: type, size: int) -> list[Program]:
    """On the rigid body: the smoother, the filter alone, and one that saves as much."""
    problem = problems.rigid_body()
    ts = targets(problem, size + 1)
    inputs = (problem.term, kind(2, calibration=ps.MLEScale()), 0.0, ts[-1], ts[1])

    def smoothed(y0: Array) -> tuple[Array, Array]:
        sol = ps.probsolve(*inputs, y0, saveat=diffrax.SaveAt(ts=ts))
        return sol.ys, sol.posterior.std

    def filtered(y0: Array, **saveat: Any) -> tuple[Array]:
        return (diffrax.diffeqsolve(*inputs, y0, saveat=diffrax.SaveAt(**saveat)).ys,)

    fns = [smoothed, ft.partial(filtered, t1=True), ft.partial(filtered, ts=ts)]
    return [Program(fn, problem.y0) for fn in fns]


def many_targets(quick: bool) -> Report:
    """The mean and std after each of 2,048 fixed steps, beside the filter alone."""
    problem, size, rows = problems.rigid_body(), 2048, []
    exact = reference(problem, targets(problem, size + 1))
    checks = [series_near(x, 1e-3) for x in (exact, exact[-1:], exact)]
    for kind in [ps.EK1, ps.EK0][: 1 if quick else None]:
        timings = race(at_every_step(kind, size), checks)
        ours, bare, saving = (x.seconds for x in timings)
        cells = [milliseconds(ours), at_most(ours / bare, 4), times(ours / saving)]
        rows.append([f"`{kind.__name__}(2)`", *cells])
    header = ["Solver", "`probsolve`", "Over the filter's time"]
    return [Table([*header, "If that saves the same times"], rows)]


def brusselator(quick: bool) -> Report:
    num_points = 8 if quick else 512
    problem = problems.brusselator(num_points=num_points)
    short, full = (
        marginals(problem, papers(ps.EK0), 1e-8, 200, atol=1e-8, max_steps=bound)
        for bound in (1000, 10**7)
    )
    exact = reference(problem, targets(problem, 200), "BDF", 1e-11)
    series_near(exact, 1e-5)(full.output)
    mean, _, stats = full.output
    row = [num_points, f"{int(stats['num_steps']):,}", f"{error(mean, exact):.0e}"]
    for program in (full, short):
        size = program.num_bytes
        row.append(Judged(megabytes(size), "≤ 47", size <= 47e6))
    header = ["Points", "Steps", "rms error"]
    header += ["Memory, `max_steps=10**7`", "Memory, `max_steps=1000`"]
    return [Table(header, [row])]


def scaling(quick: bool) -> Report:
    shapes = [(1000, 50), (1000, 500), (10_000, 50)][: 1 if quick else None]
    programs, checks = [], []
    for size, count in shapes:
        y0 = np.linspace(0.01, 0.5, size)
        problem = Problem(problems.logistic().term, 0, 10, jnp.asarray(y0))
        programs.append(marginals(problem, papers(ps.EK0), 1e-8, count))
        decay = np.exp(-np.asarray(targets(problem, count)))[:, None]
        checks.append(series_near(y0 / (y0 + (1 - y0) * decay), 1e-5))
    rows = []
    for (size, count), timing in zip(shapes, race(programs, checks), strict=True):
        per_step = timing.seconds / int(timing.program.output[2]["num_steps"])
        memory = megabytes(timing.program.num_bytes)
        rows.append([f"{size:,}", count, f"{rounded(1e6 * per_step)} µs", memory])
    return [Table(["States", "Targets", "Time per step", "Memory"], rows)]


def van_der_pol(quick: bool) -> Report:
    problem = problems.van_der_pol(second_order=True)
    output = marginals(problem, papers(ps.EK1), 1e-3, 2, atol=1e-3).output
    series_near(reference(problem, targets(problem, 2), "LSODA"), 0.1)(output)
    steps, accepted = (int(output[2][x]) for x in ("num_steps", "num_accepted_steps"))
    row = ["`EK1(4)`", Judged(f"{steps:,}", "< 3,000", steps < 3000), f"{accepted:,}"]
    return [Table(["Solver", "Steps", "Accepted"], [row])]


def memory_against_tolerance(quick: bool) -> Report:
    base = problems.rigid_body()
    problem = Problem(base.term, 0.0, 50.0, base.y0)
    check = series_near(reference(problem, targets(problem, 5)), 0.05)
    rtols = (1e-4, 1e-10)[: 1 if quick else None]
    pairs = _both_ways(problem, rtols, 5, lambda x: (x.mean, x.std))
    return [_beside_smooth(rtols, pairs, check)]


def sampling(quick: bool) -> Report:
    problem = problems.three_body(second_order=True)
    # At a loose tolerance, the orbit misses its close pass by the Moon at the end.
    check = series_near(reference(problem, targets(problem, 50)), 0.05)
    rtols = (1e-7, 1e-10)[: 1 if quick else None]

    def use(posterior: ps.AbstractPosterior) -> tuple[PyTree, PyTree]:
        samples = posterior.sample(jax.random.key(0), (500,))
        return jax.tree.map(lambda x: x.mean(0), samples), samples

    return [_beside_smooth(rtols, _both_ways(problem, rtols, 50, use), check)]


def _both_ways(
    problem: Problem, rtols: Sequence[float], count: int, use: Callable[[Any], tuple]
) -> list[tuple[Program, Program]]:
    """`use(posterior)` by `probsolve`, and by `smooth` with few slots to spare."""
    solver, ts = papers(ps.EK0), targets(problem, count)

    def directly(rtol: Array) -> tuple:
        saveat = diffrax.SaveAt(ts=ts)
        sol = solve(problem, solver, problem.y0, rtol, ps.probsolve, saveat=saveat)
        return *use(sol.posterior), sol.stats["num_steps"]

    def afterwards(max_steps: int, rtol: Array) -> tuple:
        options = dict(saveat=diffrax.SaveAt(dense=True), max_steps=max_steps)
        return use(ps.smooth(solve(problem, solver, problem.y0, rtol, **options), ts))

    pairs, direct = [], Program(directly, jnp.array(rtols[0]))
    for rtol in rtols:
        first = direct.on(jnp.array(rtol))
        # Rounding can change the step count a little between two programs.
        max_steps = int(1.05 * first.output[-1])
        pairs.append((first, Program(ft.partial(afterwards, max_steps), first.x)))
    return pairs


def _beside_smooth(
    rtols: Sequence[float], pairs: Sequence[tuple[Program, Program]], check: Check
) -> Table:
    rows = []
    for rtol, pair in zip(rtols, pairs, strict=True):
        cells = [x.cost for x in race(pair, check)]
        rows.append([f"{rtol:.0e}", f"{int(pair[0].output[-1]):,}", *cells])
    return Table(["rtol", "Steps", "`probsolve`", "`smooth`"], rows)
