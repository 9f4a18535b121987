"""A solve with the settings that all benchmarks share, and its reference."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from probsolvers.problems import Problem

from .checks import rows

ATOL_OVER_RTOL = 1e-3


def solve(
    problem: Problem,
    solver: diffrax.AbstractSolver,
    y0: PyTree,
    rtol: float | Array,
    via: Callable[..., Any] = diffrax.diffeqsolve,
    atol: float | None = None,
    **options: Any,
) -> Any:
    """With Diffrax's default controller."""
    atol = ATOL_OVER_RTOL * rtol if atol is None else atol
    controller = diffrax.PIDController(rtol, atol)
    options = dict(stepsize_controller=controller, max_steps=10**7) | options
    return via(
        problem.term, solver, problem.t0, problem.t1, None, y0, problem.args, **options
    )


def targets(problem: Problem, count: int) -> Array:
    return jnp.linspace(problem.t0, problem.t1, count)


def reference(
    problem: Problem,
    ts: ArrayLike,
    method: str = "DOP853",
    tol: float = 1e-13,
    atol: float | None = None,
) -> np.ndarray:
    """SciPy's flattened solution at `ts`."""
    y0, unravel = ravel_pytree(problem.y0)

    @jax.jit
    def field(t: float, y: Array) -> Array:
        return ravel_pytree(problem.term.vf(t, unravel(y), problem.args))[0]

    span, times = (problem.t0, problem.t1), np.asarray(ts)
    out = scipy.integrate.solve_ivp(
        field, span, y0, method, times, rtol=tol, atol=atol or tol
    )
    if not out.success:
        raise RuntimeError(f"The reference solve failed: {out.message}")
    return out.y.T


def error(series: PyTree, exact: np.ndarray) -> float:
    """The root mean square error of a series of states."""
    return float(np.sqrt(np.mean((rows(series) - exact) ** 2)))
