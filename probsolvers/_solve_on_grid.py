import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Real

from ._adapter.results import conclude
from ._adapter.solver import is_itself
from ._checks import check_part, is_traced
from ._error_bars import input_checks, match_error_on_grid, matches_error
from ._grid import AbstractGridSolver, as_grid, checked
from ._posterior.mapped import with_args


def solve_on_grid(
    terms: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    grid: Real[ArrayLike, " points"],
    y0: PyTree,
    args: Any = None,
    *,
    throw: bool = True,
) -> diffrax.Solution:
    """Solve an ODE with one step from each point of a time grid to the next.

    Choose it to train on measured series. It calls `diffrax.diffeqsolve` once.
    Gradients reach `args`, `y0`, `grid` and whatever the field closes over.

    **Arguments:**

    - `terms`, `y0`, `args`, `throw`: as for `diffrax.diffeqsolve`.
    - `solver`: `Radau`, `ChunkedImplicitEuler`, `ChunkedEuler` or `ParaIEKS`, without
        a `grid`.
    - `grid`: the times, strictly increasing or decreasing. `y0` is at `grid[0]`.

    **Returns:** a `diffrax.Solution` with `ys` at every point, and `inf` after a
    failure. Its `stats` hold `num_iterations` and `num_fallbacks`. With `ParaIEKS`,
    `ys` is smoothed across windows, and the solution has a `posterior` too.

    A chunked solver's backward pass reads the stored trajectory, runs no Newton
    iteration, and holds the Jacobians of one chunk at a time. Forward mode and second
    derivatives work too.
    """
    check_part("solver", solver, diffrax.AbstractSolver, "ChunkedImplicitEuler()")
    check_part("terms", terms, diffrax.AbstractTerm, "diffrax.ODETerm(fn)")
    if not is_itself(solver, AbstractGridSolver):
        raise TypeError(
            "`solver` must be `ChunkedImplicitEuler`, `ChunkedEuler` or `ParaIEKS`, "
            f"or `Radau`, got `{type(solver).__name__}`. For others, use "
            "`diffrax.diffeqsolve` with `stepsize_controller=diffrax.StepTo(grid)`."
        )
    if solver.grid is not None:  # pyright: ignore[reportAttributeAccessIssue]
        raise ValueError(
            "`solver` already has a `grid`. Build it without one, and pass the grid "
            "to `solve_on_grid` alone."
        )
    times = as_grid(grid)
    if times is None:
        raise TypeError("`grid` must be a vector of times, got None.")
    if is_traced(times):
        times = checked(times)
    return _solve(terms, dataclasses.replace(solver, grid=times), y0, args, throw)


@eqx.filter_jit
def _solve(
    terms: diffrax.AbstractTerm, solver: Any, y0: PyTree, args: Any, throw: bool
) -> diffrax.Solution:
    # As Diffrax promotes it.
    with jax.numpy_dtype_promotion("standard"):
        y0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, solver.grid)), y0)
    solution = solver._solve_on_grid(terms, y0, args)
    if matches_error(solver):
        solution = match_error_on_grid(terms, solver, y0, args, solution)
    if posterior := getattr(solution, "posterior", None):
        solution = dataclasses.replace(solution, posterior=with_args(posterior, args))
    return conclude(solution, input_checks(solver, y0), throw)
