import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import probsolvers as ps
from probsolvers import problems

from .. import oracles
from ..helpers import assert_close, exhaustive, on_grid, pid, solve, solve_problem

GRID = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.05, 0.15, 30)])
JACOBIANS = {ps.EK0: "none", ps.EK1: "full", ps.DiagonalEK1: "diagonal"}


@pytest.mark.parametrize(
    "kind, order, calibration, scale",
    [
        pytest.param(ps.EK0, 3, ps.DynamicScale(), "dynamic", marks=pytest.mark.quick),
        exhaustive(ps.EK0, 1, ps.MLEScale(), "mle"),
        (ps.EK0, 2, ps.DynamicScale(True), "dynamic"),
        pytest.param(ps.EK1, 4, ps.DynamicScale(), "dynamic", marks=pytest.mark.quick),
        exhaustive(ps.EK1, 1, ps.DynamicScale(), "dynamic"),
        (ps.EK1, 5, ps.FixedScale(3.0), 3.0),
        (ps.DiagonalEK1, 3, ps.DynamicScale(), "dynamic"),
        exhaustive(ps.DiagonalEK1, 3, ps.DynamicScale(True), "dynamic"),
        exhaustive(ps.DiagonalEK1, 4, ps.MLEScale(True), "mle"),
    ],
)
def test_means_equal_a_covariance_form_filter(kind, order, calibration, scale):
    problem = problems.lotka_volterra()
    solver, saveat = (
        kind(order, calibration=calibration),
        diffrax.SaveAt(t0=True, steps=True),
    )
    options = dict(args=problem.args, saveat=saveat, max_steps=30, **on_grid(GRID))
    sol = solve(problem.term, solver, problem.y0, **options)
    expected = oracles.textbook_filter(
        oracles.QuadraticODE(problem),
        GRID,
        order,
        jacobian=JACOBIANS[kind],
        scale=scale,
        per_dimension=calibration.per_dimension,
    )
    assert_close(sol.ys, expected.means[:, 0], rtol=1e-10)


def test_a_covariance_large_enough_for_lapack():
    rng = np.random.default_rng(1)
    ode = oracles.AffineODE(rng.normal(size=(30, 30)) / 5, *rng.normal(size=(2, 30)))
    field = lambda t, y, args: ode.matrix @ y + ode.forcing * jnp.sin(t)  # noqa: E731
    sol = solve(field, ps.EK1(2), ode.y0, **on_grid(GRID))
    expected = oracles.textbook_filter(ode, GRID, 2, jacobian="full", scale="dynamic")
    assert_close(sol.ys[0], expected.means[-1, 0], atol=1e-11)


@pytest.mark.parametrize(
    "kind, order",
    [(ps.EK0, 1), (ps.EK0, 5), (ps.EK1, 8)]
    + [exhaustive(ps.EK0, order) for order in (2, 3, 4)]
    + [exhaustive(ps.EK1, order) for order in range(1, 8)]
    + [exhaustive(ps.DiagonalEK1, 3)],
)
def test_order_on_fixed_steps(kind, order):
    problem = problems.lotka_volterra()
    # Mostly between the steps, so this holds the interpolation to the order as well.
    ts = np.linspace(0, 20, 998)
    exact = oracles.scipy_solution(problem, ts)
    solver, saveat = kind(order, calibration=ps.MLEScale()), diffrax.SaveAt(ts=ts)
    coarsest = {4: 400, 5: 1000}.get(order, 200) if kind is not ps.EK1 else 100
    errors = []
    for steps in coarsest * np.array([1, 2, 4]):
        sol = solve_problem(problem, solver, dt0=jnp.array(20 / steps), saveat=saveat)
        errors.append(np.max(np.abs(sol.ys - exact)))
    rounding = 5e-11
    assert errors[0] > 2 * rounding
    for coarse, fine in zip(errors, errors[1:], strict=False):
        assert fine < max(coarse / 2**order, rounding)


@pytest.mark.parametrize(
    "kind, order",
    [(ps.EK0, 8), (ps.EK1, 1), (ps.EK1, 11)]
    + [exhaustive(ps.EK0, order) for order in (1, 2, 3, 4, 6)]
    + [exhaustive(ps.EK1, order) for order in (3, 4, 6, 8, 9, 10)]
    + [exhaustive(ps.DiagonalEK1, 4)],
)
def test_adaptive_error_follows_the_tolerance(kind, order):
    problem = problems.lotka_volterra()
    ts = np.linspace(0, 20, 38)
    exact = oracles.scipy_solution(problem, ts)
    for rtol in [1e-3, 1e-6] + [1e-9] * (order > 1):
        options = dict(saveat=diffrax.SaveAt(ts=ts), max_steps=100_000)
        sol = solve_problem(
            problem, kind(order), stepsize_controller=pid(jnp.array(rtol)), **options
        )
        # The tolerance is per step, and order 1 takes thousands of them.
        assert np.max(np.abs(sol.ys / exact - 1)) < (10 if order > 1 else 30) * rtol


def test_ek0_with_11_derivatives():
    sol = solve(lambda t, y, args: -y, ps.EK0(11), 1.0, max_steps=100_000)
    assert_close(sol.ys[0], np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize("second_order", [exhaustive(False), True])
def test_three_body_orbit_closes(second_order):
    problem = problems.three_body(second_order=second_order)
    sol = solve_problem(problem, ps.EK1(11), stepsize_controller=pid(1e-10))
    final = np.concatenate([x[0] for x in jax.tree.leaves(sol.ys)])
    # The velocity passes the Moon here, where an error in time is magnified 300 times.
    assert_close(final[:2], np.array([0.994, 0]), atol=2e-9)
    assert_close(final[2:], np.array([0, -2.00158510637908]), atol=3e-7)


def test_stiff_van_der_pol():
    problem = dataclasses.replace(
        problems.van_der_pol(), t1=3000.0, args=jnp.array([1e3, 1])
    )
    sol = solve_problem(
        problem, ps.EK1(7), stepsize_controller=pid(1e-9), max_steps=20_000
    )
    assert_close(sol.ys[0], np.array([-1.51060694, 1.17838e-3]), atol=1e-8)


def test_robertson_over_a_long_span():
    def field(t, y, args):
        slow, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return jnp.stack([slow, -slow - fast, fast])

    problem = problems.Problem(diffrax.ODETerm(field), 0.0, 1e5, jnp.array([1.0, 0, 0]))
    exact = oracles.scipy_solution(problem, method="Radau", rtol=1e-10)
    for rtol in jnp.array([1e-3, 1e-4]):
        sol = solve_problem(
            problem, ps.EK1(), stepsize_controller=pid(rtol), max_steps=3000
        )
        assert_close(sol.ys[0], exact, rtol=1e-3)


def test_stiff_diagonal_takes_few_steps():
    rates = jnp.logspace(0, 6, 20)
    field = lambda t, y, args: -rates * (y - jnp.cos(t)) - jnp.sin(t)  # noqa: E731
    solver = ps.DiagonalEK1(jacobian=ps.AnalyticDiagonal(lambda t, y, args: -rates))
    sol = solve(
        field,
        solver,
        jnp.ones(20),
        t1=10.0,
        stepsize_controller=pid(1e-6),
        max_steps=2000,
    )
    assert_close(sol.ys[0], np.full(20, np.cos(10)), atol=1e-6)


@pytest.mark.parametrize("kind", [ps.EK1, *map(exhaustive, [ps.EK0, ps.DiagonalEK1])])
def test_dense_output_is_accurate_and_continuous(kind):
    saveat = diffrax.SaveAt(dense=True, steps=True)
    sol = solve(
        lambda t, y, args: -y, kind(), 1.0, saveat=saveat, stepsize_controller=pid(1e-6)
    )
    ts = jnp.linspace(0, 1, 41)
    assert_close(jax.vmap(sol.evaluate)(ts), np.exp(-ts), atol=1e-6)
    assert_close(jax.vmap(sol.derivative)(ts), -np.exp(-ts), atol=3e-5)
    assert_close(sol.evaluate(0.2, 0.7), np.exp(-0.7) - np.exp(-0.2), atol=1e-6)
    for left in (True, False):
        nodes = jax.vmap(lambda t, left=left: sol.evaluate(t, left=left))(sol.ts[:5])
        assert_close(nodes, sol.ys[:5], rtol=1e-14)


@pytest.mark.parametrize(
    "problem",
    [
        exhaustive(problems.logistic()),
        exhaustive(problems.rigid_body()),
        exhaustive(problems.fitzhugh_nagumo()),
        problems.van_der_pol(mu=1.0, second_order=True),
        problems.pleiades(second_order=True),
        problems.brusselator(num_points=4),
    ],
)
def test_problems_agree_with_scipy(problem):
    sol = solve_problem(
        problem, ps.EK0(4), stepsize_controller=pid(1e-9), max_steps=50_000
    )
    final = np.concatenate([x[0].ravel() for x in jax.tree.leaves(sol.ys)])
    assert_close(final, oracles.scipy_solution(problem), atol=1e-6)


@pytest.mark.parametrize("solver", [ps.EK0(3), ps.EK1(3)], ids=["EK0", "EK1"])
def test_the_default_controller_rejects_few_steps_at_an_odd_order(solver):
    problem = problems.lotka_volterra()
    sol = diffrax.diffeqsolve(
        problem.term,
        solver,
        problem.t0,
        problem.t1,
        None,
        problem.y0,
        problem.args,
        stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-10),
    )
    assert int(sol.stats["num_rejected_steps"]) < 0.15 * int(sol.stats["num_steps"])


@pytest.mark.quick
def test_ek1_on_a_state_whose_every_factorisation_takes_lapack():
    rng = np.random.default_rng(1)
    matrix, y0 = rng.normal(size=(2, 30, 30)) / 5
    term = diffrax.ODETerm(lambda t, y, args: matrix @ y)
    controller = diffrax.PIDController(rtol=1e-4, atol=1e-6)
    sol = diffrax.diffeqsolve(
        term, ps.EK1(2), 0, 1, None, y0[0], stepsize_controller=controller
    )
    assert_close(sol.ys[0], scipy.linalg.expm(matrix) @ y0[0], atol=1e-4)
