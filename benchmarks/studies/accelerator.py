"""What the papers on chunks and on `ParaIEKS` claim for a GPU, and a large batch.

Each row has a program of its own, and compiling them takes most of the time.
"""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

import probsolvers as ps
from probsolvers import problems

from ..harness.checks import WrongAnswer, series_near
from ..harness.common import reference, solve, targets
from ..harness.report import Report, Table, milliseconds, times
from ..harness.timing import Program, race
from .chunked import race_to_agree, work


def accelerator(quick: bool) -> Report:
    return [_chunks(quick), _windows(quick), _batch(quick)]


def _chunks(quick: bool) -> Table:
    """The loss and gradient of the neural problem, through `solve_on_grid`."""
    num_series, num_steps, size = (2, 64, 16) if quick else (50, 2000, 250)
    methods = {"`ChunkedImplicitEuler`": ps.ChunkedImplicitEuler, "`Radau`": ps.Radau}
    options = dict(gradient=True, num_steps=num_steps)
    rows = []
    for name, method in list(methods.items())[: 1 if quick else None]:
        solvers = [
            method(chunk_size=size, linear_solver=x)
            for x in (ps.Thomas(), ps.CyclicReduction())
        ]
        solvers.append(method(chunk_size=1))
        programs = [work("neural", 5, num_series, x, **options) for x in solvers]
        *chunked, stepwise = (x.seconds for x in race_to_agree(programs))
        speed_ups = [times(stepwise / x) for x in chunked]
        rows.append([name, milliseconds(stepwise), *speed_ups])
    header = [f"{num_series} series of {num_steps:,} steps", "Step by step"]
    header += [f"Speed-up, chunks of {size}, `Thomas`", "`CyclicReduction`"]
    return Table(header, rows)


def _windows(quick: bool) -> Table:
    """The mean and std of the rigid body at 33 times, at order 2, in one window."""
    problem, sizes = problems.rigid_body(), (256,) if quick else (256, 2048, 16384)
    ts = targets(problem, 33)

    def run(solver: diffrax.AbstractSolver, dt0: Array) -> tuple[Array, Array]:
        inputs = (problem.term, solver, problem.t0, problem.t1, dt0, problem.y0)
        saveat = diffrax.SaveAt(ts=ts)
        sol = ps.probsolve(*inputs, saveat=saveat, max_steps=max(sizes))
        return sol.ys, sol.posterior.std

    span, check = jnp.array(problem.t1), series_near(reference(problem, ts), 1e-2)
    ek1, rows = Program(ft.partial(run, ps.EK1(2, calibration=ps.MLEScale())), span), []
    for size in sizes:
        solver = ps.ParaIEKS(
            2,
            window_size=size,
            max_iterations=50,
            fallback=False,
            calibration=ps.MLEScale(),
        )
        programs = [Program(ft.partial(run, solver), span), ek1.on(span / size)]
        ours, theirs = (x.seconds for x in race(programs, check))
        cells = [milliseconds(theirs), milliseconds(ours), times(theirs / ours)]
        rows.append([f"{size:,}", *cells])
    return Table(["Steps", "`EK1`", "`ParaIEKS`", "Speed-up"], rows)


def _batch(quick: bool) -> Table:
    """Lotka–Volterra at rtol 1e-4, with the std at 51 times."""
    problem, count = problems.lotka_volterra(), 16 if quick else 4096
    saveat = diffrax.SaveAt(ts=targets(problem, 51))
    y0s = jnp.outer(jnp.linspace(1, 1.5, count), problem.y0)
    near = series_near(reference(problem, targets(problem, 51)), 1e-2)

    def run(solver: diffrax.AbstractSolver, y0: Array) -> tuple[Array, Array]:
        sol = solve(problem, solver, y0, 1e-4, ps.probsolve, saveat=saveat)
        return sol.ys, sol.posterior.std

    def check(output: tuple[Array, Array]) -> float:
        if not jnp.all(jnp.isfinite(output[1])):
            raise WrongAnswer("A member has no error bars.")
        return near((output[0][0],))

    solvers = {"`Tsit5`": diffrax.Tsit5(), "`IteratedEK0`": ps.IteratedEK0()}
    rows = []
    for name, solver in list(solvers.items())[: 1 if quick else None]:
        one = ft.partial(run, solver)
        programs = [Program(one, y0s[0]), Program(jax.vmap(one), y0s)]
        alone, batch = (x.seconds for x in race(programs, [near, check]))
        cells = [milliseconds(alone), milliseconds(batch), times(count * alone / batch)]
        rows.append([name, *cells])
    header = ["With error bars", "One solve", f"{count:,} under `vmap`"]
    return Table([*header, "Speed-up per solve"], rows)
