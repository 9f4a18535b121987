"""The chunked solvers, on the problems and in the studies of Messner, Hu and Chen."""

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers import problems

from ..harness.checks import relative_error
from ..harness.report import Report, Table, at_least, milliseconds
from ..harness.timing import Program, Timing, race

# The parameter that differs between the series of a batch, and its range.
BATCH = {
    "springs": ("period", 0.01, 1.0),
    "neurons": ("current", 0.1, 1.0),
    "chaboche": ("amplitude", 5.0, 10.0),
    "neural": ("period", 0.01, 1.0),
}
STEPWISE = diffrax.ImplicitEuler(root_finder=optx.Newton(rtol=1e-6, atol=1e-8))


def work(
    name: str,
    num_units: int,
    num_series: int,
    solver: diffrax.AbstractSolver,
    *,
    gradient: bool = False,
    num_steps: int = 2000,
    checkpoints: int | None = None,
) -> Program:
    """The paper's loss, the norm of every state of every series, and its gradient.

    It goes through `diffeqsolve` for Diffrax's solver, or if `checkpoints` is given.
    """
    problem = getattr(problems, name)(num_units=num_units)
    grid = jnp.linspace(problem.t0, problem.t1, num_steps + 1)

    def series(args: PyTree) -> Array:
        chunked = solver is not STEPWISE
        if chunked and checkpoints is None:
            return ps.solve_on_grid(problem.term, solver, grid, problem.y0, args).ys[1:]
        return diffrax.diffeqsolve(
            problem.term,
            solver,
            problem.t0,
            problem.t1,
            grid[solver.chunk_size if chunked else 1],
            problem.y0,
            args,
            saveat=diffrax.SaveAt(ts=grid[1:]) if chunked else diffrax.SaveAt(steps=1),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints or num_steps),
            max_steps=num_steps,
        ).ys

    def loss(args: PyTree) -> Array:
        if num_series == 1:
            return jnp.linalg.norm(series(args))
        key, low, high = BATCH[name]
        batch = jax.vmap(lambda x: series(args | {key: x}))
        return jnp.linalg.norm(batch(jnp.linspace(low, high, num_series)).ravel())

    return Program(jax.value_and_grad(loss) if gradient else loss, problem.args)


def race_to_agree(programs: list[Program]) -> list[Timing]:
    """Times programs that must all give the answer of the last."""
    loss, *gradient = jax.tree.leaves(programs[-1].output)

    def check(output: PyTree) -> float:
        # Apart, so that a large gradient cannot hide a wrong loss, or the reverse.
        own_loss, *own_gradient = jax.tree.leaves(output)
        if gradient:
            relative_error(own_gradient, gradient, 1e-4)
        return relative_error(own_loss, loss, 1e-5)

    return race(programs, check, seconds=0.5)


def chunked_euler(quick: bool) -> Report:
    rows = []
    for name, num_units, num_series, targets in [
        ("springs", 2, 1, (4, 10)),
        ("neural", 5, 1, (4, 10)),
        ("chaboche", 3, 1, (1, 4)),
        ("neurons", 5, 1, (1, 2)),
        ("chaboche", 18, 1, (1, 2)),
        ("springs", 2, 20, (1, 2)),
        ("chaboche", 3, 20, (1, 2)),
    ][: 1 if quick else None]:
        size = len(getattr(problems, name)(num_units=num_units).y0)
        row = [name, size, num_series]
        for gradient, target in zip((False, True), targets, strict=True):
            ours, theirs = race_to_agree(
                [
                    work(name, num_units, num_series, solver, gradient=gradient)
                    for solver in (ps.ChunkedImplicitEuler(), STEPWISE)
                ]
            )
            speed_up = at_least(theirs.seconds / ours.seconds, target)
            row += [milliseconds(ours.seconds), speed_up]
        rows.append(row)
        jax.clear_caches()
    header = ["Problem", "States", "Series", "Forward", "Its speed-up"]
    header += ["Loss and gradient", "Their speed-up"]
    return [Table(header, rows, num_labels=3)]
