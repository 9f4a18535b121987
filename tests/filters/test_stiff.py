"""The implicit filters on stiff problems: `BlockEK1`, long steps and stiff starts."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import probsolvers as ps
from testbed import stiff

from ..helpers import exhaustive


def solve(problem, solver, steps, via=diffrax.diffeqsolve, ts=None, **options):
    """`steps` is a step size, or a pair of tolerances."""
    dt0 = steps
    if isinstance(steps, tuple):
        dt0, options["stepsize_controller"] = None, diffrax.PIDController(*steps)
    if ts is not None:
        options["saveat"] = diffrax.SaveAt(ts=ts)
    span = (problem.t0, problem.t1, dt0, problem.y0, problem.args)
    return via(problem.term, solver, *span, **options)


def linear(matrix, y0, t1=1.0):
    return stiff.Problem(diffrax.ODETerm(lambda t, y, a: a @ y), 0.0, t1, y0, matrix)


@pytest.mark.parametrize("kind, most", [(ps.EK1, 250), exhaustive(ps.BlockEK1, 600)])
def test_robertson_takes_long_steps(kind, most):
    @jax.jit
    def end(t1, rtol, atol):
        sol = solve(stiff.robertson(t1), kind(), (rtol, atol))
        return sol.ys[0], sol.stats["num_steps"]

    y, count = end(1e5, 1e-5, 1e-5)
    assert count < most
    np.testing.assert_allclose(y, stiff.exact(stiff.robertson(), [1e5])[0], atol=3e-5)
    # `BlockEK1` holds its local error 50 times tighter.
    y, _ = end(1e11, *((1e-6, 1e-10) if kind is ps.EK1 else (5e-5, 5e-9)))
    np.testing.assert_allclose(y, [2.08334e-8, 8.33336e-14, 1], rtol=1e-3)


def test_coupled_cells_with_a_transient_inside_the_first_step(float32):
    coupling = 1e5 * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    inflow, ts = np.array([3.0, 0, 0]), np.linspace(0, 1, 41)

    def field(t, v, args):
        flux = 1e5 * jnp.pad(jnp.diff(v), 1)
        return jnp.diff(flux) - 0.1 * (v + 70) + jnp.asarray(inflow, v.dtype)

    problem = stiff.Problem(diffrax.ODETerm(field), 0.0, 1.0, jnp.full(3, -70.0))
    matrix = coupling - 0.1 * np.eye(3)
    rest = -np.linalg.solve(matrix, inflow)
    exact = [rest - scipy.linalg.expm(t * matrix) @ rest - 70 for t in ts]
    np.testing.assert_allclose(
        solve(problem, ps.EK1(), 0.025, ts=ts).ys, exact, atol=1e-3
    )


@pytest.mark.parametrize(
    "solver",
    [
        ps.BlockEK1(calibration=ps.MLEScale()),
        exhaustive(ps.EK1()),
        exhaustive(ps.EK1(1)),
        exhaustive(ps.EK1(7)),
        exhaustive(ps.ParaIEKS(3, window_size=1, parallel=False)),
    ],
)
def test_a_transient_that_fixed_steps_skip_is_damped(solver):
    ts, turn = np.linspace(0, 1, 21), np.array([[0.6, 0.8], [-0.8, 0.6]])

    @jax.jit
    def run(rate):
        problem = linear(turn * jnp.array([[-1, -rate]]) @ turn.T, turn.sum(axis=1))
        sol = solve(problem, solver, 0.05, ps.probsolve, ts)
        return sol.ys

    for rate in (300.0, 1e4, 1e8):
        ys, exact = run(rate), np.exp(-ts[:, None] * [1, rate]) @ turn.T
        np.testing.assert_allclose(ys[0], exact[0], atol=1e-14)
        # Backward Euler is off by 0.06 at the first rate, and by 0.009 at all.
        np.testing.assert_allclose(ys, exact, atol=5e-3)


@pytest.mark.parametrize("solver", [ps.EK1(3), exhaustive(ps.BlockEK1())])
def test_a_transient_of_any_size_has_the_right_gradient(solver):
    """Without one, the exact Taylor series gave 1e7."""
    matrix = np.array([[-1e4, 0], [1e4, -1]])

    @jax.jit
    @jax.value_and_grad
    def end(y0):
        return solve(linear(matrix, y0, 2.0), solver, 0.1).ys[0, 1]

    exact = scipy.linalg.expm(2 * matrix)[1]
    for first in (0, *10.0 ** np.arange(-16, 1)):
        value, gradient = end(np.array([first, 1.0]))
        np.testing.assert_allclose(value, exact @ [first, 1], atol=1e-4)
        np.testing.assert_allclose(gradient, exact, atol=3e-4)


@pytest.mark.parametrize("via", [diffrax.diffeqsolve, exhaustive(ps.probsolve)])
def test_a_jump_on_fixed_steps_restarts_once(via):
    def field(t, y, args):
        return jnp.stack([args[0] * (args[1] - y[0]), y[0] - y[1]])

    @jax.jit
    def end(rate):
        before = stiff.Problem(
            diffrax.ODETerm(field), 0.0, 1.0, np.ones(2), (rate, 1.0)
        )
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        sol = solve(before, ps.EK1(3), 0.1, via, saveat=saveat)
        after = stiff.Problem(before.term, 1.0, 2.0, sol.ys[0], (rate, 2.0))
        resumed = dict(solver_state=sol.solver_state, made_jump=True)
        return solve(after, ps.EK1(3), 0.1, via, **resumed).ys[0, 1]

    for rate in (20.0, 50.0, 1e4):
        exact = 2 - np.exp(-1) - (np.exp(-rate) - np.exp(-1)) / (1 - rate)
        np.testing.assert_allclose(end(rate), exact, atol=1e-4)


def test_a_nonlinear_transient_and_its_gradient():
    def end(rates):
        problem = stiff.Problem(term, 0.0, 4.0, y0, rates)
        return solve(problem, ps.EK1(3, calibration=ps.MLEScale()), 0.1).ys[0]

    problem = stiff.robertson()
    term, y0, rates = problem.term, problem.y0, np.asarray(problem.args)
    y, change = jax.jit(lambda x: (end(x), jax.grad(lambda x: end(x)[0])(x)))(rates)
    np.testing.assert_allclose(y, stiff.exact(problem, [4.0])[0], rtol=1e-4)
    ends = [
        stiff.exact(stiff.Problem(term, 0.0, 4.0, y0, rates * (1 + h)), [4.0])[0, 0]
        for h in (*1e-4 * np.eye(3), *-1e-4 * np.eye(3))
    ]
    expected = np.subtract(ends[:3], ends[3:]) / 2e-4
    np.testing.assert_allclose(change * rates, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "size, steps", [(3, (1e-4, 1e-4)), exhaustive(3, 0.05), exhaustive(1, (1e-4, 1e-4))]
)
def test_block_ek1_on_a_diagonal_jacobian_is_diagonal_ek1(size, steps):
    rates, ts = np.array([300, 1, 20.0])[:size], np.linspace(0, 2, 7)
    term = diffrax.ODETerm(lambda t, y, args: rates * (jnp.cos(t) - y**3))
    problem = stiff.Problem(term, 0.0, 1.0, np.ones(size))
    block, diagonal = (
        solve(
            problem, kind(3, calibration=ps.DynamicScale()), steps, ps.probsolve, ts / 2
        )
        for kind in (ps.BlockEK1, ps.DiagonalEK1)
    )
    assert block.stats["num_steps"] == diagonal.stats["num_steps"]
    np.testing.assert_allclose(block.ys, diagonal.ys, rtol=1e-9)
    np.testing.assert_allclose(block.posterior.std, diagonal.posterior.std, rtol=1e-6)


def projected_smoother(matrix, y0, dt, count, order):
    """A dense Kalman filter and smoother, that drop all but each component's block."""
    size, n = len(y0), order + 1
    i, j = np.indices((n, n))
    factorials = np.array([math.factorial(k) for k in range(n)])
    transition = np.triu(dt ** np.abs(j - i) / factorials[np.abs(j - i)])
    power = 2 * order + 1 - i - j
    noise = dt**power / (power * factorials[order - i] * factorials[order - j])
    transition, noise, own = (
        np.kron(x, np.eye(size)) for x in (transition, noise, 1 + 0 * i)
    )
    observe = np.hstack([-matrix, np.eye(size), np.zeros((size, size * (n - 2)))])
    mean = np.concatenate([np.linalg.matrix_power(matrix, k) @ y0 for k in range(n)])
    steps = [(mean, 0 * noise)]
    for _ in range(count):
        mean, cov = (
            transition @ steps[-1][0],
            transition @ steps[-1][1] @ transition.T + noise,
        )
        gain = np.linalg.solve(observe @ cov @ observe.T, observe @ cov).T
        steps.append((mean - gain @ observe @ mean, own * (cov - gain @ observe @ cov)))
    smoothed = [steps.pop()]
    for mean, cov in reversed(steps):
        ahead, (later, later_cov) = (
            transition @ cov @ transition.T + noise,
            smoothed[-1],
        )
        gain = np.linalg.solve(ahead, transition @ cov).T
        change = gain @ (later_cov - ahead) @ gain.T
        smoothed.append((mean + gain @ (later - transition @ mean), cov + change))
    means, covs = zip(*reversed(smoothed), strict=True)
    return np.array(means)[:, :size], np.sqrt([np.diag(x)[:size] for x in covs])


# The larger one goes through LAPACK.
@pytest.mark.parametrize("size", [exhaustive(3), 27])
def test_block_ek1_is_the_dense_filter_without_cross_covariances(size):
    rng, ts = np.random.default_rng(0), np.linspace(0, 1, 11)
    matrix = rng.normal(size=(size, size)) * 6 / size**0.5 - 6 * np.eye(size)
    problem = linear(matrix, rng.normal(size=size))
    solver = ps.BlockEK1(2, calibration=ps.FixedScale(1.0), check_divergence=False)
    posterior = solve(problem, solver, 0.1, ps.probsolve, ts).posterior
    mean, std = projected_smoother(matrix, problem.y0, 0.1, 10, 2)
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-9)
    np.testing.assert_allclose(posterior.std, std, rtol=1e-7)


def test_block_ek1_is_stable_where_the_diagonal_shows_no_stiffness():
    laplacian, ones = np.diff(np.eye(5), 2)[1:-1], np.eye(3)
    waves = np.block([[0 * ones, ones], [1e8 * laplacian, 1e2 * laplacian]])
    turns = np.kron(ones, [[-1e2, 1e4], [-1e4, -1e2]])
    phases = np.arange(6.0)
    term = diffrax.ODETerm(
        lambda t, y, a: a @ (y - jnp.sin(t + phases)) + jnp.cos(t + phases)
    )
    for matrix in (waves, turns):
        problem = stiff.Problem(term, 0.0, 10.0, np.sin(phases), matrix)
        sol = solve(problem, ps.BlockEK1(), 0.05)
        np.testing.assert_allclose(sol.ys[0], np.sin(10 + phases), atol=1e-4)


def test_block_ek1_raises_no_alarm_over_a_negligible_component():
    matrix = np.array([[-1e4, 0], [1e4, -1]])
    run = jax.jit(
        lambda y0: solve(linear(matrix, y0, 2.0), ps.BlockEK1(), (1e-5, 1e-5))
    )
    for first in (1e-14, 3e-14, 3e-13):
        sol = run(np.array([first, 1]))
        # About 25 of them resolve the first component's decay, for the gradient.
        assert sol.stats["num_steps"] < 125 and abs(sol.ys[0, 1] - np.exp(-2)) < 1e-5


def test_block_ek1_on_a_front_has_error_bars_of_the_size_of_the_error():
    problem, ts = stiff.fisher_kpp(60), np.linspace(0.1, 1, 10)
    sol = solve(problem, ps.BlockEK1(), (1e-4, 1e-4), ps.probsolve, ts)
    error = np.abs(sol.ys - stiff.exact(problem, ts))
    assert sol.stats["num_steps"] < 200 and error.max() < 2e-4
    assert np.mean(error < 3 * sol.posterior.std) > 0.99
    assert 0.5 < np.linalg.norm(sol.posterior.std) / np.linalg.norm(error) < 2


@pytest.mark.quick
def test_block_ek1_refusals():
    problem = linear(np.eye(3), np.ones(3))
    with pytest.raises(ValueError, match="on 3 components.*`max_state_size=2`. Raise"):
        solve(problem, ps.BlockEK1(max_state_size=2), 0.1)
    with pytest.raises(ValueError, match="`BlockEK1` couples the components"):
        ps.BlockEK1(calibration=ps.DynamicScale(True))
    with pytest.raises(ValueError, match="`BlockEK1` needs the full Jacobian"):
        ps.BlockEK1(jacobian=ps.AnalyticDiagonal(abs))
