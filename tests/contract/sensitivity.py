"""How much a problem magnifies local errors. No solver of ours takes part."""

import functools as ft

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg


@ft.cache
def sensitivity(problem):
    """What one tolerance of error, spread evenly over the span, does to `error`.

    The flow's Jacobian carries it to each of `problem.ts`. The errors of different
    times add up, and those of different components add in squares.
    """
    path = scipy.integrate.solve_ivp(
        lambda t, y: problem.field(t, y, np),
        (0, problem.t1),
        problem.y0,
        "LSODA",
        dense_output=True,
        rtol=1e-10,
        atol=1e-10 * problem.floor,
    )
    assert path.success
    grid = np.union1d(path.t, problem.ts)
    tolerances = problem.floor + np.abs(path.sol(grid).T)
    flows = _flow_jacobians(problem, path.sol, grid)

    # Backwards in time, for all targets and their components at once.
    carried = np.zeros((len(problem.ts), *flows[0].shape))
    total = 0
    for i in reversed(range(len(flows))):
        carried[problem.ts == grid[i + 1]] = np.diag(1 / problem.size)
        carried = carried @ flows[i]
        share = (grid[i + 1] - grid[i]) / problem.t1
        total += share * np.linalg.norm(carried * tolerances[i], axis=-1)
    return total.max()


def _flow_jacobians(problem, path, grid):
    """Over each step, by the commutator-free Magnus method of order 4."""
    jacobian = jax.jacfwd(lambda t, y: jnp.asarray(problem.field(t, y, jnp)), 1)
    jacobians, steps, offset = jax.jit(jax.vmap(jacobian)), np.diff(grid), 3**0.5 / 6
    early, late = (
        steps[:, None, None] * np.asarray(jacobians(ts, path(ts).T))
        for ts in (grid[:-1] + (0.5 + x) * steps for x in (-offset, offset))
    )
    mean, tilt = (early + late) / 4, offset * (late - early)
    return scipy.linalg.expm(mean + tilt) @ scipy.linalg.expm(mean - tilt)
