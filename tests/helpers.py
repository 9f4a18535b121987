import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

RESULTS = diffrax.RESULTS
FILTERS = [ps.EK0, ps.EK1, ps.DiagonalEK1]
each_filter = pytest.mark.parametrize("kind", FILTERS)
both_orders = pytest.mark.parametrize("kind", [ps.EK0, ps.EK1])


def exhaustive(*values):
    """A case that repeats the code paths of others."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def unmatched(solver):
    """With its paper's posterior, which compiles no second solve."""
    is_iterated = isinstance(solver, ps.ParaIEKS)
    calibration = ps.MLEScale() if is_iterated else ps.DynamicScale()
    return dataclasses.replace(solver, calibration=calibration)


def decay(t, y, args):
    return jax.tree.map(jnp.negative, y)


def pid(rtol, atol=None, **options):
    return diffrax.PIDController(rtol, rtol / 1000 if atol is None else atol, **options)


def solve(
    field,
    solver,
    y0,
    t0=0.0,
    t1=1.0,
    *,
    dt0=None,
    args=None,
    via=diffrax.diffeqsolve,
    **options,
):
    """Adaptive to 1e-8, unless `dt0` or a controller is given."""
    term = field if isinstance(field, diffrax.AbstractTerm) else diffrax.ODETerm(field)
    if dt0 is None:
        options.setdefault("stepsize_controller", pid(1e-8))
    return via(term, solver, t0, t1, dt0, y0, args, **options)


def probsolve(*args, ts=None, **options):
    if ts is not None:
        options["saveat"] = diffrax.SaveAt(ts=jnp.asarray(ts))
    return solve(*args, via=ps.probsolve, **options)


def solve_problem(problem, solver, **options):
    options.setdefault("args", problem.args)
    return solve(problem.term, solver, problem.y0, problem.t0, problem.t1, **options)


def on_grid(grid):
    """The options that make `solve` step on this grid."""
    steps = diffrax.StepTo(jnp.asarray(grid))
    return dict(t0=grid[0], t1=grid[-1], stepsize_controller=steps)


def assert_close(actual, expected, rtol=0.0, atol=0.0):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, equal_nan=False)


def central_differences(fn, x, step=1e-5):
    """The Jacobian of `fn`, to fourth order."""
    x = np.asarray(x, float)

    def slope(move):
        f = lambda k: np.asarray(fn(x + k * move))  # noqa: E731
        return (8 * (f(1) - f(-1)) - (f(2) - f(-2))) / (12 * step)

    slopes = [slope(step * unit.reshape(x.shape)) for unit in np.eye(x.size)]
    return np.stack(slopes, axis=-1).reshape(slopes[0].shape + x.shape)
