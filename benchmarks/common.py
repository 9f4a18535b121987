from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np
import scipy.integrate
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from probsolvers.problems import Problem


def solve(
    problem: Problem,
    solver: diffrax.AbstractSolver,
    y0: PyTree,
    rtol: float | Array,
    via: Callable[..., Any] = diffrax.diffeqsolve,
    atol: float | None = None,
    **options: Any,
) -> Any:
    """With Diffrax's default controller, and by default atol = rtol / 1000."""
    controller = diffrax.PIDController(rtol, rtol / 1000 if atol is None else atol)
    options = dict(stepsize_controller=controller, max_steps=10**7) | options
    return via(
        problem.term, solver, problem.t0, problem.t1, None, y0, problem.args, **options
    )


def reference(
    problem: Problem,
    ts: Array,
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
    return scipy.integrate.solve_ivp(
        field, span, y0, method, times, rtol=tol, atol=atol or tol
    ).y.T


def error(series: PyTree, exact: np.ndarray) -> float:
    """The root mean square error of a series of states."""
    leaves = [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(series)]
    return float(np.sqrt(np.mean((np.concatenate(leaves, axis=1) - exact) ** 2)))
