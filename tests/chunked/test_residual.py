"""A poor matrix or linear solver costs steps, or fails. It never costs accuracy."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.linalg

import probsolvers as ps
from probsolvers._collocation.matrix import Dense
from probsolvers._tracing import closed
from probsolvers._uncertainty.method import Interval, Tolerance
from probsolvers._uncertainty.radau import RadauReference

from ..helpers import RESULTS, exhaustive, pid, probsolve, solve

DECAYED = np.exp(-1)


def linear(t, y, matrix):
    return matrix @ y


def ring(t, y, rate):
    return 1e7 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) - rate * y


def end_and_slope(field, solver, y0, **options):
    """The first component at the end, and its derivative by `args`, which are 1."""

    def end(rate):
        return solve(field, solver, y0, args=rate, **options).ys[0, 0]

    return jax.jit(jax.value_and_grad(end))(jnp.ones((), y0.dtype))


@pytest.mark.sampled("solver0")
@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(ps.Radau(linear_solver=lx.Diagonal()), marks=pytest.mark.quick),
        ps.Radau(chunk_size=2, linear_solver=lx.SVD()),
        exhaustive(ps.Radau(linear_solver=lx.SVD())),
        exhaustive(ps.Radau(linear_solver=lx.AutoLinearSolver(well_posed=False))),
    ],
)
def test_a_pseudoinverse_keeps_the_slow_component(float32, solver):
    def field(t, y, rate):
        return -rate * jnp.array([1, 1e8]) * y

    value, slope = end_and_slope(field, solver, jnp.ones(2), dt0=0.1)
    np.testing.assert_allclose(value, DECAYED, rtol=1e-5)
    # Each step's derivative is refined to a residual of eps ** 0.75, which is 6e-6.
    np.testing.assert_allclose(slope, -DECAYED, rtol=1e-4)


def test_a_coupling_that_the_solver_ignores_leaves_the_value_and_its_band_right():
    matrix, solver = (
        np.array([[-1, 1e9], [0, -1e9]]),
        ps.Radau(linear_solver=lx.Diagonal()),
    )
    sol = probsolve(
        linear,
        solver,
        np.array([0, 1.0]),
        args=matrix,
        stepsize_controller=pid(1e-4),
        throw=False,
    )
    assert sol.result != RESULTS.successful or abs(sol.ys[0, 0] - DECAYED) < 1e-4


@pytest.mark.parametrize("x64", [False, exhaustive(True)])
def test_a_ring_is_not_taken_for_tridiagonal(x64):
    solver = ps.Radau(linear_solver=lx.Tridiagonal())
    with jax.enable_x64(x64):
        sol = solve(ring, solver, jnp.ones(6), dt0=0.05, args=1.0, throw=False)
        assert sol.result == RESULTS.nonfinite


def test_a_ring_has_no_wrong_gradient_at_rest():
    solver = ps.Radau(linear_solver=lx.Tridiagonal())

    def end(y0):
        return solve(ring, solver, y0, dt0=0.05, args=1.0).ys.sum()

    with pytest.raises(Exception, match="derivative of a step did not converge"):
        jax.grad(end)(np.zeros(6)).block_until_ready()


@pytest.mark.parametrize(
    "kind, options",
    [
        (ps.Radau, {}),
        exhaustive(ps.Radau, dict(dt0=0.1)),
        (lambda **x: ps.Radau(chunk_size=2, **x), dict(dt0=0.2)),
    ],
)
def test_a_wrong_jacobian_changes_neither_value_nor_gradient(kind, options):
    no_corners = 1e7 * (np.eye(6, k=1) - 2 * np.eye(6) + np.eye(6, k=-1))
    solver = kind(jacobian=ps.AnalyticJacobian(lambda *_: no_corners))
    found = end_and_slope(ring, solver, np.ones(6), **options)
    np.testing.assert_allclose(found, [DECAYED, -DECAYED], rtol=1e-6)


@pytest.mark.parametrize("kind", [ps.Radau, ps.ChunkedImplicitEuler])
def test_a_wrong_jacobian_of_a_field_without_derivatives_fails(kind):
    def field(t, y, args):
        return jax.pure_callback(np.negative, y, y, vmap_method="expand_dims")

    solver = kind(jacobian=ps.AnalyticJacobian(lambda *_: -1e15))
    sol = solve(field, solver, 1.0, dt0=0.1, throw=False)
    assert sol.result == RESULTS.nonlinear_divergence


@pytest.mark.parametrize("size", [1, exhaustive(20)])
def test_a_fixed_step_that_starts_where_the_stiffness_ends(float32, size):
    def field(t, y, rate):
        return jnp.where(t <= 0, 1e10 * (1 - y), -rate * y)

    found = end_and_slope(field, ps.Radau(), jnp.ones(size), dt0=0.125)
    np.testing.assert_allclose(found, [DECAYED, -DECAYED], rtol=1e-5)


def test_a_fast_exchange_that_ends_within_a_step():
    """The mode that the step's first Jacobian holds still is not a component."""

    def field(t, y, args):
        exchange = jnp.where(t < 0.5, 1e12, 0) * (y[1] - y[0])
        return jnp.stack([exchange - 2 * y[0], -exchange])

    sol = solve(field, ps.Radau(), np.ones(2), stepsize_controller=pid(1e-4))
    np.testing.assert_allclose(sol.ys[0], np.exp([-1.5, -0.5]), rtol=3e-3)


def test_a_chunk_whose_stiffness_ends_with_its_state():
    """At the constant guess, the clock stands still and the stiffness never ends."""

    def field(t, y, args):
        rate = jnp.where(y[1] < 0.55, 1e15 * (1 - y[0]), -y[0])
        return jnp.stack([rate, 1.0])

    grid, term = np.linspace(0, 1, 11), diffrax.ODETerm(field)
    sol = ps.solve_on_grid(term, ps.ChunkedImplicitEuler(10), grid, np.array([1.0, 0]))
    np.testing.assert_allclose(sol.ys[-1, 0], 1.1**-5, rtol=1e-9)


@pytest.mark.parametrize(
    "linear_solver",
    [lx.CG(1e-8, 1e-8), exhaustive(lx.Cholesky())],
    ids=["CG", "Cholesky"],
)
def test_one_stage_takes_a_solver_for_definite_matrices(linear_solver):
    matrix, y0 = scipy.linalg.toeplitz([-20.0, 10, 0, 0]), np.arange(4.0)
    solver = ps.Radau(1, linear_solver=linear_solver)
    found = end_and_slope(lambda t, y, a: a * matrix @ y, solver, y0, dt0=0.25)
    step = np.linalg.inv(np.eye(4) - matrix / 4)
    end = np.linalg.matrix_power(step, 4) @ y0
    np.testing.assert_allclose(found, [end[0], (matrix @ step @ end)[0]], rtol=1e-8)
    with pytest.raises(ValueError, match="needs `stages=1`"):
        ps.Radau(linear_solver=linear_solver)


@pytest.mark.sampled("solver0")
@pytest.mark.parametrize(
    "solver, pairs, rtol",
    [
        pytest.param(ps.Radau(), 1, 1e-8, marks=pytest.mark.quick),
        (ps.Radau(), 6, 1e-8),
        exhaustive(ps.ChunkedImplicitEuler(4), 1, 1e-3),
    ],
)
def test_the_gradient_keeps_a_total_that_fast_rates_conserve(solver, pairs, rtol):
    def field(t, y, k):
        return (k[1] * y[:, 1:] - k[0] * y[:, :1]) * jnp.array([[1.0, -1]])

    @jax.jit
    @jax.grad
    def gradient(logarithms, t1):
        k, total = jnp.exp(logarithms[:2]), jnp.exp(logarithms[2])
        y0, controller = total * jnp.tile(jnp.eye(1, 2), (pairs, 1)), pid(rtol, 1e-10)
        sol = solve(field, solver, y0, 0.0, t1, args=k, stepsize_controller=controller)
        return sol.ys[0, 0, 0]

    # At the end, y[0] is total * k[1] / (k[0] + k[1]).
    for rate, t1 in [(1e9, 1e7), *((1, t1) for t1 in np.logspace(15, 17, 11))]:
        found = gradient(np.log([2 * rate, 6 * rate, 4]), t1)
        np.testing.assert_allclose(found, [-0.75, 0.75, 3], rtol=1e-5)


@pytest.mark.parametrize("solver", [ps.Radau(1), ps.ChunkedImplicitEuler(2)])
def test_a_root_does_not_depend_on_the_units(solver):
    """Backward Euler on y' = y², beside a decay, has a root only while 4 h y < 1."""

    @jax.jit
    def end(units, dt):
        def field(t, y, args):
            return y * jnp.stack([y[0] / units[0], -1.0])

        steps = dict(t1=2 * dt, dt0=solver.chunk_size * dt, throw=False)
        sol = solve(field, solver, units, **steps)
        return sol.ys[0] / units, sol.result

    def step(y, dt=0.15):
        return (1 - np.sqrt(1 - 4 * dt * y)) / (2 * dt)

    for units in np.array([[1, 1], [1e-12, 1e-12], [1e-12, 1], [1, 1e12]]):
        np.testing.assert_allclose(end(units, 0.15)[0], [step(step(1)), 1.15**-2], 1e-6)
        assert end(units, 0.45)[1] != RESULTS.successful


@pytest.mark.parametrize("solver", [ps.Radau(), exhaustive(ps.ChunkedImplicitEuler(4))])
def test_rounding_inside_the_field_is_no_failure(solver):
    """Near zero, this field is a staircase that no correction of y's size can climb."""

    def field(t, y, args):
        return -1e4 * (jnp.exp(y) - 1) + 1e-10 * jnp.cos(t)

    sol = solve(field, solver, 0.1, dt0=0.01)
    np.testing.assert_allclose(sol.ys, 1e-14 * np.cos(1), atol=1e-15)


@pytest.mark.parametrize("is_whole", [True, False])
def test_the_reference_takes_no_step_that_its_matrix_holds_still(is_whole):
    inputs = (np.float64(0), np.ones(6))
    field = closed(lambda t, y: -y, *inputs)
    too_stiff = Dense(closed(lambda t, y: jnp.full((6, 1, 1), -1e18), *inputs))
    method = RadauReference(field, too_stiff, None, 5, is_whole)
    step, tolerance = Interval(*jnp.array([0, 0.1])), Tolerance(*jnp.full((2, 6), 1e-6))
    error = jax.jit(lambda y: method.propose(step, y, tolerance).error)(inputs[1])
    assert not np.any(np.isfinite(error))
