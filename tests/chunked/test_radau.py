"""`Radau`, beside closed forms, SciPy, and collocation written out in NumPy."""

import functools as ft
import math

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.polynomial import Polynomial

import probsolvers as ps
from testbed import stiff

from ..helpers import RESULTS, exhaustive


def adaptive(problem, solver, rtol, atol, via=diffrax.diffeqsolve, **options):
    controller = diffrax.PIDController(rtol, atol)
    span = (problem.t0, problem.t1, None, problem.y0, problem.args)
    return via(problem.term, solver, *span, stepsize_controller=controller, **options)


def nodes_of(stages):
    x = Polynomial([0, 1])
    return np.sort(
        (x ** (stages - 1) * (x - 1) ** stages).deriv(stages - 1).roots().real
    )


def collocate(field, mass, stages, grid, y):
    """The coefficients of each step's polynomial, in powers of the step's fraction."""
    nodes, powers, steps = nodes_of(stages)[:, None], np.arange(1, stages + 1), []
    for t, dt in zip(grid, np.diff(grid), strict=False):

        def defect(c, t=t, dt=dt, y=y):
            c = c.reshape(stages, -1)
            values, slopes = y + nodes**powers @ c, powers * nodes ** (powers - 1) @ c
            fields = [field(*x) for x in zip(t + dt * nodes[:, 0], values, strict=True)]
            return (mass * slopes - dt * np.array(fields)).ravel()

        c = scipy.optimize.root(defect, np.zeros(stages * len(y)), tol=1e-14).x
        steps.append(np.vstack([y, c.reshape(stages, -1)]))
        y = steps[-1].sum(axis=0)
    return np.array(steps)


@pytest.mark.sampled("2", "5")
@pytest.mark.parametrize("stages", [1, 2, 3, 5])
def test_a_linear_step_is_the_pade_approximant(stages):
    def part(z, degree):
        total = 2 * stages - 1
        weights = [
            math.comb(degree, k) / math.perm(total, k) for k in range(degree + 1)
        ]
        return Polynomial(weights)(z)

    z = np.array([0.5, -1, -30, -1e4, -1e9, 3j, -1 + 100j])
    term = diffrax.ODETerm(lambda t, y, args: z * y)
    sol = diffrax.diffeqsolve(
        term, ps.Radau(stages), 0.0, 1.0, 1.0, np.ones(7, complex)
    )
    expected = part(z, stages - 1) / part(-z, stages)
    np.testing.assert_allclose(sol.ys[0], expected, rtol=1e-10, atol=1e-14)


def kinetics(t, y, rate, xp=jnp):
    return xp.stack([xp.cos(t) - y[0] * y[1], rate * (y[0] ** 2 - y[1])])


@pytest.mark.parametrize(
    "stages, chunk_size, mass",
    [
        pytest.param(3, 1, 1.0, marks=pytest.mark.quick),
        (3, 5, 0.0),
        exhaustive(3, 1, 0.0),
        exhaustive(2, 16, 1.0),
        exhaustive(5, 3, 1.0),
        exhaustive(1, 1, 1.0),
    ],
)
def test_values_interpolant_and_gradient_are_those_of_collocation(
    stages, chunk_size, mass
):
    grid, y0, masses = np.linspace(0, 1.5, 13) ** 2, np.ones(2), np.array([1, mass])
    term = diffrax.ODETerm(kinetics) if mass else ps.MassMatrixTerm(kinetics, masses)
    inside = grid[:-1] + 0.3 * np.diff(grid)

    def ours(x):
        solver = ps.Radau(stages, chunk_size=chunk_size)
        sol = ps.solve_on_grid(term, solver, grid, x[0] * y0, x[1])
        return jnp.sum(sol.ys[1:]), (sol.ys, jax.vmap(sol.evaluate)(inside))

    def plain(x):
        field = ft.partial(kinetics, rate=x[1], xp=np)
        return collocate(field, masses, stages, grid, x[0] * y0)

    x = np.array([1.0, 40.0])
    gradient, (ys, between) = jax.jit(jax.grad(ours, has_aux=True))(x)
    steps = plain(x)
    np.testing.assert_allclose(ys[1:], steps.sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(between, 0.3 ** np.arange(stages + 1) @ steps, rtol=1e-9)
    expected = [
        (plain(x + h).sum() - plain(x - h).sum()) / 2e-4 for h in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-8)


def test_a_fixed_step_across_a_nonlinear_transient_is_that_of_a_chunk():
    """At Robertson's start the Jacobian shows no stiffness, so one is not enough."""
    problem, grid = stiff.robertson(), np.linspace(0, 4, 9)
    alone, together = (
        ps.solve_on_grid(
            problem.term, ps.Radau(chunk_size=k), grid, problem.y0, problem.args
        )
        for k in (1, 8)
    )
    assert alone.stats["num_fallbacks"] > 0
    np.testing.assert_allclose(alone.ys, together.ys, rtol=1e-9)
    np.testing.assert_allclose(alone.ys[1:], stiff.exact(problem, grid[1:]), rtol=1e-2)


@pytest.mark.sampled("Robertson", "Oregonator")
@pytest.mark.parametrize("name", stiff.SMALL)
def test_stiff_problems_at_every_tolerance(name):
    problem = stiff.SMALL[name]()
    ts = np.linspace(0, problem.t1, 11)[1:]
    exact, saveat = stiff.exact(problem, ts), diffrax.SaveAt(ts=ts)
    solve = jax.jit(
        ft.partial(adaptive, problem, ps.Radau(), saveat=saveat, max_steps=2**15)
    )
    for rtol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        for atol in (rtol, rtol / 1e3, rtol / 1e6):
            # The reference has an error too.
            allowed = 30 * (atol + max(rtol, 1e-9) * np.abs(exact))
            assert np.all(np.abs(solve(rtol, atol).ys - exact) < allowed), (rtol, atol)


@pytest.mark.parametrize("is_dae", [False, True])
def test_robertson_to_1e11(is_dae):
    problem = stiff.robertson(1e11)
    if is_dae:
        rates = problem.term.vector_field
        conserving = lambda t, y, k: rates(t, y, k).at[2].set(jnp.sum(y) - 1)  # noqa: E731
        term = ps.MassMatrixTerm(conserving, [1, 1, 0])
        problem = stiff.Problem(term, 0.0, 1e11, np.array([1, 0, 0.3]), problem.args)
    sol = adaptive(problem, ps.Radau(), 1e-6, 1e-10)
    assert sol.stats["num_steps"] < 600
    np.testing.assert_allclose(sol.ys[0], [2.08334e-8, 8.33336e-14, 1], rtol=1e-3)


def test_a_factorisation_is_kept_only_while_it_serves():
    """One component's stiffness fades. An old matrix would hold it still."""
    rates = np.linspace(1, 1e3, 20)

    def field(t, y, args):
        fading = jnp.where(jnp.arange(20) == 0, 1e12 * jnp.exp(-30 * t), rates)
        return -fading * (y - jnp.sin(t)) + jnp.cos(t)

    problem = stiff.Problem(diffrax.ODETerm(field), 0.0, 10.0, np.zeros(20))
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    sol = adaptive(problem, ps.Radau(), 1e-9, 1e-9, saveat=saveat)
    np.testing.assert_allclose(sol.ys, np.sin(10), atol=1e-8)
    assert (
        1
        < sol.solver_state.num_factorisations
        < int(sol.stats["num_accepted_steps"]) // 3
    )


@pytest.mark.parametrize("chunk_size", [1, exhaustive(2)])
def test_stiffness_that_ends_within_a_step_does_not_damp_its_error(chunk_size):
    def field(t, y, args):
        rate = 1 + 1e6 * jax.nn.sigmoid(100 * (5 - t))
        return -rate * (y - jnp.cos(t)) - jnp.sin(t)

    problem = stiff.Problem(diffrax.ODETerm(field), 0.0, 7.5, np.ones(1))
    solve = jax.jit(ft.partial(adaptive, problem, ps.Radau(5, chunk_size=chunk_size)))
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        assert abs(solve(tolerance, tolerance).ys[0, 0] - np.cos(7.5)) < tolerance


def test_the_gradient_at_rest_where_the_stiffness_changes_within_a_step():
    """No single Jacobian solves for this derivative."""
    rates, grid = np.linspace(1, 3, 12), np.array([0, 1.0])
    field = lambda t, y: -rates * (1 + 300 * t**8) * y  # noqa: E731
    term = diffrax.ODETerm(lambda t, y, args: field(t, y))
    end = lambda y0: ps.solve_on_grid(term, ps.Radau(), grid, y0).ys[1].sum()  # noqa: E731
    expected = collocate(field, 1, 3, grid, np.ones(12)).sum(axis=1)[0]
    np.testing.assert_allclose(jax.grad(end)(np.zeros(12)), expected, rtol=1e-8)


def heat(size, diffusivity):
    """From a smooth and a rough mode. Also returns those, and their rates."""
    waves = np.array([[1], [size // 2]]) * np.pi / (size + 1)
    modes, rates = np.sin(waves * np.arange(1, size + 1)), 4 * np.sin(waves / 2) ** 2

    def field(t, u, diffusivity):
        return diffusivity * (size + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)

    problem = stiff.Problem(diffrax.ODETerm(field), 0.0, 1.0, modes.sum(0), diffusivity)
    return problem, modes, rates * (size + 1) ** 2


@pytest.mark.parametrize(
    "size, linear_solver",
    [(10_000, lx.Tridiagonal()), (30, lx.GMRES(1e-6, 1e-6, restart=30))],
    ids=["Tridiagonal", "GMRES"],
)
def test_a_lineax_solver_needs_no_matrix(size, linear_solver):
    _, modes, rates = heat(size, 0.1)
    exact = modes * np.exp(-0.1 * rates)

    def total(diffusivity):
        solver = ps.Radau(linear_solver=linear_solver)
        sol = adaptive(heat(size, diffusivity)[0], solver, 1e-5, 1e-5, max_steps=256)
        return jnp.sum(sol.ys), sol.ys[0]

    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(0.1).compile()
    gradient, end = compiled(0.1)
    np.testing.assert_allclose(end, exact.sum(0), atol=1e-6)
    np.testing.assert_allclose(gradient, -np.sum(rates * exact), rtol=1e-5)
    # A dense Jacobian of 10,000 states has 800 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 5e7


@pytest.mark.parametrize(
    "size, solver",
    [
        (2000, ps.Radau(linear_solver=lx.Tridiagonal())),
        exhaustive(20, ps.Radau()),
        exhaustive(4, ps.Radau(5)),
        exhaustive(4, ps.Radau(2, chunk_size=4)),
    ],
)
def test_error_bars(size, solver):
    (problem, modes, rates), ts = heat(size, 0.1), np.linspace(0.1, 1, 10)
    sol = adaptive(
        problem, solver, 1e-4, 1e-4, ps.probsolve, saveat=diffrax.SaveAt(ts=ts)
    )
    error = np.exp(-0.1 * ts[:, None] * rates.T) @ modes - sol.ys
    assert np.abs(sol.posterior.error - error).max() < 0.1 * np.abs(error).max()


def test_a_jacobian_without_the_solvers_form_costs_steps_and_not_accuracy():
    rates = np.roll(np.eye(5), 2, axis=1) * 30 - 31 * np.eye(5)
    term = diffrax.ODETerm(lambda t, y, args: rates @ y)
    problem = stiff.Problem(term, 0.0, 1.0, np.eye(5)[0])
    sol = adaptive(problem, ps.Radau(linear_solver=lx.Diagonal()), 1e-6, 1e-6)
    np.testing.assert_allclose(sol.ys[0], scipy.linalg.expm(rates)[:, 0], atol=1e-5)


def test_a_failed_linear_solve_fails_a_fixed_step():
    problem, solver = heat(30, 1.0)[0], lx.GMRES(1e-9, 1e-9, max_steps=1, restart=2)
    grid, y0 = np.array([0, 1.0]), np.linspace(0, 1, 30)
    sol = ps.solve_on_grid(
        problem.term, ps.Radau(linear_solver=solver), grid, y0, 1.0, throw=False
    )
    assert sol.result != RESULTS.successful and np.all(np.isinf(sol.ys[1]))


@pytest.mark.quick
@pytest.mark.parametrize(
    "options, message",
    [
        (dict(stages=4), "`stages` must be 1, 2, 3 or 5"),
        (dict(stages=3.0), "`stages` must be a Python integer"),
        (dict(chunk_size=0), "`chunk_size` must be at least 1"),
        (dict(rtol=-1.0), "`rtol` must be a number"),
        (dict(linear_solver=lx.LU), "`linear_solver` must be an instance"),
        (dict(chunk_size=2, linear_solver=lx.Tridiagonal()), "needs `chunk_size=1`"),
        (dict(jacobian=ps.AnalyticDiagonal(abs)), "needs the full Jacobian"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ps.Radau(**options)
