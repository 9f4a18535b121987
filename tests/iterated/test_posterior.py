"""`ParaIEKS` against the paper's references, a dense Gaussian, and `EK1`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.integrate

import probsolvers as ps
from probsolvers import problems

from .. import oracles
from ..helpers import (
    RESULTS,
    assert_close,
    decay,
    exhaustive,
    on_grid,
    pid,
    probsolve,
    solve,
    unmatched,
)

GRID = np.cumsum(np.append(0, np.random.default_rng(0).uniform(0.05, 0.15, 40)))
# At both ends, on a node, on a window's end, repeated, and with a window between.
TARGETS = np.array([0, 0.01, GRID[3], 0.5, 0.5, 0.51, GRID[18], GRID[-1]])
MATRIX, FORCING = np.array([[-1.0, 2.0], [-3.0, -0.5]]), np.array([1.0, -2.0])


def affine(t, y, args):
    return MATRIX @ y + FORCING * jnp.sin(t)


def joint(ode, grid, order, scale, targets):
    filtered = oracles.textbook_filter(ode, grid, order, jacobian="full", scale=scale)
    mean, root = oracles.dense_joint(filtered, targets).state(0, ode.order)
    return mean, root, filtered.scales[0, 0]


def with_grid(solver):
    t0, t1 = solver.grid[0], solver.grid[-1]
    return dict(t0=t0, t1=t1, stepsize_controller=solver.step_to())


@pytest.mark.parametrize(
    "problem, num_steps, expected",
    [
        exhaustive(problems.logistic, 30, (3.87306e-6, 0.02813693, 0.995529390990)),
        exhaustive(problems.rigid_body, 150, (3.097844e-2, 0.5330694, 0.634597488708)),
        (
            lambda: problems.van_der_pol(mu=1),
            100,
            (1.017118e-3, 4.976726, 1.831959375257),
        ),
    ],
)
def test_the_papers_problems(problem, num_steps, expected):
    problem = problem()
    grid = np.linspace(problem.t0, problem.t1, num_steps + 1)
    solver = unmatched(
        ps.ParaIEKS(2, window_size=num_steps, max_iterations=30, fallback=False)
    )
    sol = ps.solve_on_grid(problem.term, solver, grid, problem.y0, problem.args)
    error = np.abs(sol.ys - oracles.scipy_solution(problem, grid)).max()
    assert_close((error, sol.posterior.output_scale[0]), expected[:2], rtol=2e-6)
    assert_close(sol.ys[-1, 0], expected[2], atol=1e-10)
    assert sol.stats["num_iterations"] > 5 and sol.stats["num_fallbacks"] == 0


@pytest.mark.sampled("True")
@pytest.mark.parametrize("parallel", [True, False])
def test_equals_a_dense_gaussian_across_windows(parallel):
    ode = oracles.AffineODE(MATRIX, FORCING, np.array([1.0, 0.5]))
    mean, root, scale = joint(ode, GRID, 3, "mle", TARGETS)
    solver = ps.ParaIEKS(
        3, window_size=18, grid=GRID, parallel=parallel, fallback=False
    )
    solver = unmatched(solver)
    saveat = diffrax.SaveAt(ts=TARGETS, dense=True)
    sol = probsolve(
        affine, solver, ode.y0, saveat=saveat, max_steps=4, **with_grid(solver)
    )
    posterior, cov = sol.posterior, root @ root.mT
    assert_close(sol.ys, mean, atol=1e-9)
    assert_close(posterior.cov, cov, atol=1e-9 * cov.max())
    assert_close(posterior.output_scale, np.full(8, scale), rtol=1e-9)
    # The likelihood sees the covariance between times.
    noise = np.sqrt(cov.max())
    data = mean + noise * np.random.default_rng(1).normal(size=mean.shape)
    expected = oracles.dense_log_likelihood(mean, root, data, noise)
    assert_close(posterior.log_likelihood(data, noise_std=noise), expected, rtol=1e-7)
    assert (sol.stats["num_steps"], sol.stats["num_iterations"]) == (3, 6)

    # Within the last window, the dense output is already the smoothed mean.
    inside = np.array([GRID[38] - 0.02])
    assert_close(
        sol.evaluate(inside[0]), joint(ode, GRID, 3, "mle", inside)[0][0], atol=1e-9
    )
    if not parallel:
        assert_close(ps.smooth(sol, TARGETS).cov, cov, atol=1e-9 * cov.max())


def test_order_eight_equals_a_dense_gaussian():
    ode = oracles.AffineODE(MATRIX, FORCING, np.array([1.0, 0.5]))
    grid = 3 * GRID[:21]
    mean, root, _ = joint(ode, grid, 8, 2.0, grid)
    solver = ps.ParaIEKS(8, calibration=ps.FixedScale(2.0), fallback=False)
    sol = ps.solve_on_grid(diffrax.ODETerm(affine), solver, grid, ode.y0)
    assert_close(sol.ys, mean, atol=1e-6)
    std = np.linalg.norm(root, axis=-1)
    assert_close(sol.posterior.std, std, atol=1e-6 * std.max())


def test_a_second_order_term_and_saved_windows():
    ode = oracles.AffineODE(MATRIX[1:], FORCING[:1], np.array([1.0, 0.5]))
    term = ps.SecondOrderTerm(lambda t, u, du, args: -3 * u - du / 2 + jnp.sin(t))
    grid = np.linspace(0, 3, 16)
    mean, root, _ = joint(ode, grid, 2, "mle", grid[::5])
    options = dict(
        t1=3.0, dt0=1.0, max_steps=3, saveat=diffrax.SaveAt(t0=True, steps=True)
    )
    sol = probsolve(
        term,
        unmatched(ps.ParaIEKS(2, window_size=5, parallel=False)),
        (1.0, 0.5),
        **options,
    )
    assert_close(sol.ys, tuple(mean.T), atol=1e-9)
    assert_close(sol.posterior.std, tuple(np.linalg.norm(root, axis=-1).T), atol=1e-9)


def test_equals_ek1_on_a_stiff_affine_problem_and_where_it_falls_back():
    def field(t, y, args):
        stiffness, bend = args
        return -stiffness * (y - jnp.sin(t)) + jnp.cos(t) + bend * y**2

    ours = unmatched(
        ps.ParaIEKS(3, window_size=20, grid=GRID, max_iterations=2, parallel=False)
    )
    for args, num_fallbacks in [([1e4, 0.0], 0), ([1.0, -2.0], 2)]:
        options = dict(args=jnp.array(args), ts=TARGETS)
        sol = probsolve(field, ours, 0.0, **options, **with_grid(ours))
        ek1 = ps.EK1(3, calibration=ps.MLEScale())
        expected = probsolve(field, ek1, 0.0, **options, **on_grid(GRID)).posterior
        assert sol.stats["num_fallbacks"] == num_fallbacks
        assert_close(sol.ys, expected.mean, atol=1e-12)
        assert_close(sol.posterior.std, expected.std, rtol=1e-7)


def test_an_event_cuts_a_window_short():
    ode = oracles.AffineODE(MATRIX, FORCING, np.array([1.0, 0.5]))
    solver = unmatched(ps.ParaIEKS(3, window_size=18, grid=GRID, parallel=False))
    event = diffrax.Event(lambda t, y, args, **_: t - 2.5, optx.Newton(1e-12, 1e-12))
    saveat = diffrax.SaveAt(ts=[0.5, 2.0, 2.8, 3.9], t1=True)
    sol = probsolve(
        affine, solver, ode.y0, saveat=saveat, event=event, **with_grid(solver)
    )
    assert sol.result == RESULTS.event_occurred
    assert_close(sol.ts, np.array([0.5, 2, 2.5, np.inf, np.inf]), atol=1e-12)
    used = GRID[: np.searchsorted(GRID, 2.5) + 1]
    mean, root, _ = joint(ode, used, 3, "mle", np.array([0.5, 2, 2.5]))
    assert_close(sol.ys[:3], mean, atol=1e-10)
    assert_close(sol.posterior.std[:3], np.linalg.norm(root, axis=-1), rtol=1e-7)


def test_slivers_in_a_grid_cost_no_accuracy():
    # Inside a window, at its start, at its end, and as the whole of the last.
    grid = np.linspace(0, 1, 21)
    close = [
        grid[3] + 1e-13,
        grid[3] + 2e-13,
        grid[6] + 1e-12,
        grid[13] - 1e-12,
        1 + 1e-15,
    ]
    grid = np.sort(np.concatenate([grid, close]))
    solver = ps.ParaIEKS(window_size=8, parallel=False, fallback=False)
    sol = ps.solve_on_grid(
        diffrax.ODETerm(lambda t, y, args: -(y**2)), solver, grid, 1.0
    )
    assert_close(sol.ys, 1 / (1 + grid), atol=1e-6)
    assert sol.posterior.std.max() < 1e-5


def test_a_jump_keeps_the_uncertainty_and_an_empty_span_is_exact():
    def run(t1):
        controller = diffrax.PIDController(1e-5, 1e-8)
        sol = probsolve(
            lambda t, y, args: -y + jnp.where(t > 0.5, 2.0, 0.0),
            unmatched(ps.ParaIEKS(3, window_size=8, parallel=False)),
            1.0,
            t1=t1,
            ts=t1 * jnp.array([0.499, 0.501, 1]),
            stepsize_controller=diffrax.ClipStepSizeController(
                controller, jump_ts=[0.5]
            ),
        )
        return sol.ys[-1], sol.posterior.std

    ys, stds = jax.vmap(run)(jnp.array([1.0, 0.0]))
    assert_close(ys, np.array([np.exp(-1) + 2 - 2 * np.exp(-0.5), 1]), rtol=1e-5)
    assert stds[0, 1] > 0.5 * stds[0, 0] > 0 and not stds[1].any()


@pytest.mark.exhaustive  # `tests/contract` has the same on the sequential scan.
def test_float32_pytrees_and_backward_time_far_from_zero(float32):
    y0 = {"a": jnp.ones(1), "b": jnp.array([1e6, 1e-6])}

    def error(solver, num_steps):
        def relative(t0, t1):
            options = dict(dt0=(t1 - t0) / num_steps, max_steps=num_steps)
            ys = solve(decay, solver, y0, t0, t1, **options).ys
            return (
                jnp.concatenate([ys[k][0] / y0[k] for k in y0]) / jnp.exp(t0 - t1) - 1
            )

        return jnp.abs(
            jax.vmap(relative)(jnp.array([0.0, 1901]), jnp.array([1.0, 1900]))
        )

    ours, theirs = error(ps.ParaIEKS(), 80), error(diffrax.Tsit5(), 80 * 64)
    assert ours.dtype == np.float32 and ours.max() < 10 * theirs.max() < 1e-3


def test_adaptive_windows_meet_the_tolerance_as_they_shorten():
    """Noise that fell with the step would let updates move `y` by 200 tolerances."""
    rates = np.array([[0, -1.3, -0.96], [1.3, 0, -0.91], [0.96, 0.91, 0]])
    y0, solver = (
        np.array([0.017, 0.3, 0.29]),
        ps.ParaIEKS(window_size=8, parallel=False),
    )

    def field(t, y, args=None):
        return y * (rates @ (y - 1))

    exact = scipy.integrate.solve_ivp(
        field, (0, 4), y0, "DOP853", rtol=1e-12, atol=1e-12
    ).y[:, -1]
    sol = solve(field, solver, y0, t1=4.0, stepsize_controller=pid(5e-6, 5e-6))
    assert_close(sol.ys[0], exact, atol=5e-5)
