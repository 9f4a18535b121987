import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import problems
from testbed import textbook

from .. import oracles
from ..helpers import (
    RESULTS,
    assert_close,
    central_differences,
    decay,
    exhaustive,
    on_grid,
    pid,
    probsolve,
    solve,
    solve_problem,
)


def test_one_iteration_is_ek0():
    problem, calibration = problems.lotka_volterra(), ps.DynamicScale()
    ours, theirs = (
        solve_problem(problem, solver, stepsize_controller=pid(1e-4))
        for solver in (
            ps.IteratedEK0(3, iterations=1, calibration=calibration),
            ps.EK0(),
        )
    )
    assert_close((ours.ys, ours.stats), (theirs.ys, theirs.stats))


def test_the_posterior_is_that_of_the_last_linearisation():
    ode = oracles.AffineODE(np.array([[-1.0, 2], [-2, -0.5]]), np.ones(2), np.ones(2))
    grid, ts = np.array([0, 0.2, 0.3, 0.6, 0.8, 1]), np.array([0.1, 0.6, 0.9])
    solver = ps.IteratedEK0(3, calibration=ps.DynamicScale())

    def field(t, y, args):
        return ode.matrix @ y + jnp.sin(t)

    posterior = probsolve(field, solver, ode.y0, ts=ts, **on_grid(grid)).posterior
    options = dict(jacobian="none", scale="dynamic", iterations=2)
    filtered = oracles.textbook_filter(ode, grid, 3, **options)
    mean, root = oracles.dense_joint(filtered, ts).state(0, 1)
    assert_close(posterior.mean, mean, rtol=1e-10)
    assert_close(posterior.std, np.linalg.norm(root, axis=-1), rtol=1e-8)


def test_it_is_stable_for_steps_ten_times_as_long_as_ek0():
    """`EK0(4)` is stable up to a step times rate of 0.07."""
    run = jax.jit(
        lambda rate: solve(
            lambda t, y, _: -rate * y,
            ps.IteratedEK0(),
            1.0,
            t1=1e3,
            dt0=1.0,
            throw=False,
        )
    )
    stable, unstable = run(0.72), run(0.85)
    assert stable.result == RESULTS.successful and abs(stable.ys[0]) < 1e-10
    assert unstable.result == RESULTS.nonlinear_divergence


def test_textbook_problems_with_the_defaults():
    runs = textbook.solve_all(ps.IteratedEK0())
    assert sum(x.succeeded and x.error < 0.02 for x in runs) >= 12
    assert all(x.coverage == 1 for x in runs if x.succeeded)


@eqx.filter_jit
def on_points(calibration, grid):
    solver = ps.IteratedEK0(calibration=calibration)
    problem = problems.lotka_volterra()
    return solve(
        problem.term, solver, problem.y0, args=problem.args, **on_grid(grid)
    ).ys


def test_the_scale_holds_on_equal_steps_alone():
    held = ps.IteratedEK0().calibration
    equal = jnp.linspace(0, 10, 21)
    uneven = equal + 0.1 * (jnp.arange(21) % 2).astype(float)
    for grid, same, other in [
        (equal, ps.MLEScale(), ps.DynamicScale()),
        (uneven, ps.DynamicScale(), ps.MLEScale()),
    ]:
        ys = on_points(held, grid)
        assert_close(ys, on_points(same, grid), rtol=1e-11)
        assert np.abs(ys - on_points(other, grid)).max() > 1e-6


def test_a_start_from_rest_keeps_its_band_and_its_gradient():
    """The scale of the first step is then as good as zero."""
    ts = np.array([3.0, 4.0])

    @jax.jit
    def run(rate):
        def field(t, y, args):
            return jnp.maximum(t - 1, 0) ** 6 / 100 - rate * y

        sol = probsolve(field, ps.IteratedEK0(), 0.0, t1=4.0, dt0=0.1, ts=ts)
        return sol.ys, sol.posterior

    ys, posterior = run(0.0)
    error = (ts - 1) ** 7 / 700 - ys
    assert_close(posterior.error, error, rtol=0.05)
    # The filter's own part of the band covers what the estimate misses.
    own_variance = posterior.std**2 - posterior.error**2
    assert np.all(own_variance > (posterior.error - error) ** 2)
    assert_close(posterior.cov[:, 0, 0], posterior.std**2, rtol=1e-10)

    @jax.jit
    def end(rate):
        def field(t, y, args):
            return jnp.maximum(t - 1, 0) ** 6 / 100 - rate * y

        return solve(field, ps.IteratedEK0(), 0.0, t1=4.0, dt0=0.1).ys[0]

    assert_close(jax.grad(end)(1.0), central_differences(end, 1.0), rtol=1e-7)


def test_adaptive_gradients_are_those_of_the_solution():
    def end(rate):
        field = lambda t, y, _: rate * y * (1 - y)  # noqa: E731
        return solve(field, ps.IteratedEK0(), 0.1, t1=3.0).ys[0]

    exact = jax.grad(lambda rate: 1 / (1 + 9 * jnp.exp(-3 * rate)))
    assert_close(jax.grad(end)(1.0), exact(1.0), rtol=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: ps.IteratedEK0(iterations=0), "`iterations` must"),
        (lambda: ps.IteratedEK0(iterations=1.5), "`iterations` must"),
        (lambda: ps.ErrorMatchedScale(hold_on_equal_steps=1), "`hold_on_equal_steps`"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_smooth_names_the_calibration_that_it_needs():
    saveat = diffrax.SaveAt(dense=True)
    sol = eqx.filter_eval_shape(solve, decay, ps.IteratedEK0(), 1.0, saveat=saveat)
    with pytest.raises(ValueError, match="calibration=DynamicScale"):
        eqx.filter_eval_shape(ps.smooth, sol, jnp.array([0.5]))


@pytest.mark.parametrize("iterations", [2, exhaustive(3)])
def test_an_iteration_that_does_not_contract_fails(iterations):
    """Where the step times the rate, to that power, is positive, nothing oscillates."""
    solver, angle = ps.IteratedEK0(iterations=iterations), 2 * np.pi / iterations
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    @jax.jit
    def result(rate):
        field = lambda t, y, _: rate * turn @ y  # noqa: E731
        return solve(field, solver, jnp.ones(2), t1=10.0, dt0=1.0, throw=False).result

    for rate in np.geomspace(4, 1e4, 12):
        assert result(rate) == RESULTS.nonlinear_divergence, rate
