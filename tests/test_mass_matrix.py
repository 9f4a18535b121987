import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers.problems import Problem

from . import oracles
from .helpers import (
    RESULTS,
    assert_close,
    central_differences,
    decay,
    on_grid,
    pid,
    probsolve,
    solve,
    unmatched,
)

both_solvers = pytest.mark.parametrize(
    "solver, rtol",
    [(ps.EK1(3), 1e-7), (ps.ChunkedImplicitEuler(), 1e-9)],
    ids=["EK1", "chunked"],
)
# With z = UNMIX @ y, and the equations mixed too, no row or column of the mass is zero.
UNMIX, EQUATIONS = np.array([[1, 0.5], [-0.3, 2]]), np.array([[1e-3, 2e-3], [-5, 4]])
MASS = EQUATIONS @ np.diag([1.0, 0]) @ UNMIX


def robertson(t, y, args):
    forward, joining = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-forward, forward - joining, joining])


@pytest.mark.parametrize(
    "solver, rtol, x64",
    [
        # The conservation law puts the rounding of 1 into a component near 0.
        (ps.EK1(), 1e-4, False),
        (ps.ChunkedImplicitEuler(), 1e-8, True),
        pytest.param(ps.EK1(), 1e-6, True, marks=pytest.mark.exhaustive),
    ],
)
def test_robertson_as_a_dae_agrees_with_its_ode(solver, rtol, x64):
    def conserved(t, y, args):
        return jnp.append(robertson(t, y, args)[:2], jnp.sum(y) - 1)

    y0 = np.array([1.0, 0, 0])
    with jax.enable_x64(x64):
        term = ps.MassMatrixTerm(conserved, [1, 1, 0])
        sol = solve(term, solver, y0, t1=100.0, stepsize_controller=pid(rtol))
    problem = Problem(diffrax.ODETerm(robertson), 0.0, 100.0, y0)
    expected = oracles.scipy_solution(problem, method="Radau", rtol=1e-11)
    assert_close(np.asarray(sol.ys)[0], expected, rtol=1e-4)


def circuit(t, y, args):
    """x' = −a x + w and 0 = exp(w) − exp(x/2 + sin t + jump [t > 1]), mixed."""
    (x, w), (a, jump) = UNMIX @ y, args
    source = x / 2 + jnp.sin(t) + jnp.where(t > 1, jump, 0)
    return EQUATIONS @ jnp.stack([w - a * x, jnp.exp(w) - jnp.exp(source)])


def circuit_solution(t, a, jump):
    k, since = a - 0.5, np.maximum(t - 1, 0)
    x = np.exp(-k * t) + (k * np.sin(t) - np.cos(t) + np.exp(-k * t)) / (1 + k**2)
    x = x + jump * (1 - np.exp(-k * since)) / k
    return np.linalg.solve(UNMIX, np.array([x, x / 2 + np.sin(t) + jump * (t > 1)])).T


@both_solvers
def test_jumps_directions_and_inconsistent_starts(solver, rtol):
    def run(t0, t1, miss=0.0):
        ts = t0 + (t1 - t0) * np.array([0.1, 0.45, 0.5005, 0.6, 1])
        y0 = circuit_solution(t0, 1.5, 0.7) + np.linalg.solve(UNMIX, [0, miss])
        sol = solve(
            ps.MassMatrixTerm(circuit, MASS),
            solver,
            y0,
            jnp.array(t0),
            jnp.array(t1),
            args=jnp.array([1.5, 0.7]),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=pid(rtol, rtol, jump_ts=jnp.array([1.0])),
        )
        assert_close(sol.ys, circuit_solution(ts, 1.5, 0.7), atol=3e-4)

    run(0.0, 2.0)
    run(2.0, 0.0)
    run(0.0, 2.0, miss=2.0)


@pytest.mark.sampled("EK1")
@both_solvers
def test_a_higher_index_fails_and_an_invertible_mass_is_an_ode(solver, rtol):
    def run(mass, matrix):
        term = ps.MassMatrixTerm(linear, mass)
        options = dict(args=jnp.array(matrix), stepsize_controller=pid(rtol, rtol))
        return solve(term, solver, jnp.array([1.0, 0]), throw=False, **options)

    assert_close(run(EQUATIONS, -EQUATIONS).ys[0], np.array([1 / np.e, 0]), atol=1e-4)
    assert run(np.diag([0.0, 1]), [[0.0, 1], [1, 0]]).result == RESULTS.singular


@pytest.mark.quick
def test_taylor_mode_passes_through_a_mass():
    solver = ps.EK1(5, calibration=ps.MLEScale(), initialisation=ps.TaylorModeInit())
    sol = solve(ps.MassMatrixTerm(decay, 2.0), solver, 1.0, dt0=0.1)
    assert_close(sol.ys[0], np.exp(-0.5), atol=1e-10)

    # x' = −z and z³ = x³, so that the matrix to invert changes along the solution.
    term = ps.MassMatrixTerm(
        lambda t, y, args: jnp.stack([-y[1], y[1] ** 3 - y[0] ** 3]), [1, 0]
    )
    state = solver.init(term, 0.0, 0.5, jnp.ones(2), None)
    series = [(-state.dt) ** k / math.factorial(k) * np.ones(2) for k in range(1, 6)]
    assert_close(state.higher, np.array(series), rtol=1e-11)


def with_a_root(t, y, p):
    """From x(0) = 1, z = √(p x) falls linearly."""
    x, z = y
    return jnp.stack([-z, z**2 - p * x])


@pytest.mark.sampled("chunked")
@both_solvers
def test_each_member_finds_its_own_start_or_fails_alone(solver, rtol):
    ts = np.array([0.0, 1])

    def run(p):
        term = ps.MassMatrixTerm(with_a_root, [1, 0])
        options = dict(stepsize_controller=pid(rtol, rtol), throw=False)
        saveat = diffrax.SaveAt(ts=ts)
        sol = solve(term, solver, jnp.ones(2), args=p, saveat=saveat, **options)
        return sol.ys[0, 1] + sol.ys[1, 0], sol

    p = np.array([1.01, 2, -1])
    slopes, sol = jax.vmap(jax.grad(run, has_aux=True))(p)
    root = np.sqrt(p[:2])
    left = 1 - np.outer(root, ts) / 2
    assert_close(sol.ys[:2], np.stack([left**2, root[:, None] * left], -1), atol=1e-4)
    assert_close(slopes[:2], 0.25 + 0 * root, atol=1e-3)
    failed = jax.vmap(lambda x: x == RESULTS.nonlinear_max_steps_reached)(sol.result)
    assert failed.tolist() == [False, False, True]
    assert sol.stats["num_steps"][2] == 1


def test_a_solve_on_a_grid_returns_the_start_that_it_found():
    def start(p):
        term, solver = ps.MassMatrixTerm(with_a_root, [1, 0]), ps.ChunkedImplicitEuler()
        return ps.solve_on_grid(term, solver, np.array([0, 0.1]), np.ones(2), p).ys[0]

    expected = np.array([1.0, 2]), np.array([0, 0.25])
    assert_close(jax.jvp(start, (4.0,), (1.0,)), expected, atol=1e-9)


@pytest.mark.sampled("chunked")
@both_solvers
def test_a_steady_state_is_judged_by_the_slope(solver, rtol):
    def field(t, y, level):
        return jnp.stack([1e-7 * (level - y[0]), y[1] - y[0] ** 2])

    def end(level):
        sol = solve(
            ps.MassMatrixTerm(field, [1e-7, 0]),
            solver,
            jnp.zeros(2),
            t1=jnp.inf,
            args=level,
            stepsize_controller=pid(1e-5, 1e-5),
            event=diffrax.Event(diffrax.steady_state_event()),
            adjoint=diffrax.ImplicitAdjoint(),
        )
        return sol.ys[0]

    with jax.numpy_dtype_promotion("standard"):
        found = jax.jvp(end, (2.0,), (1.0,))
    assert_close(found, (np.array([2.0, 4]), np.array([1.0, 4])), atol=1e-4)


def linear(t, y, matrix):
    return matrix @ y


def test_gradients_on_a_grid_reach_the_mass_and_the_start():
    grid = jnp.linspace(0, 0.8, 8)

    def outputs(solve_it, x):
        a, start, tilt = x
        # The null space turns, but the rank stays.
        mass = EQUATIONS[:, :1] * (UNMIX[:1] + tilt * UNMIX[1:])
        y0 = jnp.linalg.solve(UNMIX, start * jnp.array([1, 0.5]))
        return solve_it(ps.MassMatrixTerm(circuit, mass), y0, (a, 0.0))

    def chunked(term, y0, args):
        solver = ps.ChunkedImplicitEuler(3, rtol=1e-12, atol=1e-14)
        return jnp.sum(ps.solve_on_grid(term, solver, grid, y0, args).ys ** 2)

    def filtered(term, y0, args):
        solver = ps.EK1(1, calibration=ps.MLEScale())
        sol = probsolve(term, solver, y0, args=args, ts=[0.5], **on_grid(grid))
        return jnp.sum(sol.ys + 100 * sol.posterior.std)

    x = np.array([1.5, 0.8, 0.1])
    for solve_it in (chunked, filtered):
        both = jax.jit(jax.value_and_grad(lambda x, f=solve_it: outputs(f, x)))
        expected = central_differences(lambda x, both=both: both(x)[0], x)
        assert_close(both(x)[1], expected, rtol=1e-6)


class LinearDAE:
    """x' = −x + w and 0 = x/2 − w + sin t, mixed."""

    order = 1
    matrix = EQUATIONS @ np.array([[-1, 1], [0.5, -1]]) @ UNMIX

    def __call__(self, t, y):
        return self.matrix @ y + EQUATIONS[:, 1] * np.sin(t)

    def jacobian(self, t, y):
        return self.matrix

    def derivatives(self, t, count):
        x = oracles.AffineODE(np.array([[-0.5]]), np.ones(1), np.ones(1))
        x = x.derivatives(t, count)[:, 0]
        w = x / 2 + np.sin(t + np.arange(count) * np.pi / 2)
        return np.linalg.solve(UNMIX, np.array([x, w])).T


def test_the_posterior_equals_a_dense_gaussian():
    dae, grid = LinearDAE(), np.array([0, 0.3, 0.5, 0.9, 1.2])
    ts = np.array([0.1, 0.5, 0.6, 1.2])
    filtered = oracles.textbook_filter(
        dae, grid, 3, jacobian="full", scale="dynamic", mass=MASS
    )
    mean, root = oracles.dense_joint(filtered, ts).state(0, 1)
    term = ps.MassMatrixTerm(
        lambda t, y, args: dae.matrix @ y + EQUATIONS[:, 1] * jnp.sin(t), MASS
    )
    y0 = dae.derivatives(0, 1)[0]
    posterior = probsolve(
        term, unmatched(ps.EK1(3)), y0, ts=ts, **on_grid(grid)
    ).posterior
    assert_close(posterior.mean, mean, rtol=1e-8)
    cov = root @ root.mT
    assert_close(posterior.cov, cov, atol=1e-5 * cov.max())


@pytest.mark.quick
def test_whatever_cannot_take_the_term_says_so():
    term, key, y0 = ps.MassMatrixTerm(decay, np.eye(2)), jax.random.key(0), jnp.ones(2)
    newton = diffrax.VeryChord(1e-6, 1e-6)
    for solver in [
        diffrax.Euler(),
        diffrax.Tsit5(),
        diffrax.Kvaerno5(root_finder=newton),
        diffrax.ImplicitEuler(root_finder=newton),
        diffrax.ReversibleHeun(),
        ps.EK0(),
        ps.DiagonalEK1(),
        ps.ParaIEKS(),
        ps.ChunkedEuler(),
        ps.ProbAdamsBashforth(2, key=key),
        ps.ProbAdamsMoulton(2, key=key),
    ]:
        with pytest.raises(ValueError, match="needs `EK1` or `ChunkedImplicitEuler`"):
            solve(term, solver, y0, dt0=0.1)

    solver = ps.ChunkedImplicitEuler()
    with pytest.raises(ValueError, match="must be the only term"):
        solve(diffrax.MultiTerm(term, diffrax.ODETerm(decay)), solver, y0, dt0=0.1)
    with pytest.raises(ValueError, match="a row for each"):
        solve(term, solver, jnp.ones(3), dt0=0.1)
    with pytest.raises(ValueError, match="`mass` must be"):
        ps.MassMatrixTerm(decay, np.ones((2, 3)))

    def loss(y0):
        adjoint = diffrax.BacksolveAdjoint(solver=diffrax.Euler())
        return solve(term, solver, y0, dt0=0.1, adjoint=adjoint).ys.sum()

    with pytest.raises(ValueError, match="any adjoint but `BacksolveAdjoint`"):
        jax.eval_shape(jax.grad(loss), y0)
