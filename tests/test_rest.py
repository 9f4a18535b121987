"""Gradients in modes that the solution does not excite."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import probsolvers as ps
from probsolvers._adapter.modes import modes

from .helpers import assert_close, exhaustive, pid, solve

KEY, FORWARD = jax.random.key(0), diffrax.ForwardMode()
FRACTIONS = np.array([0.02, 0.1, 0.45, 1])
# The Jacobian, `y0` and the span.
CASES = {
    "stable": ([[-1, 0], [1, -2]], [0, 0], 10),
    "unstable": ([[0.2, 0], [0, 0.2]], [0, 0], 30),
    "saddle": ([[0, 1], [1, 0]], [0, 0], 6),
    "centre": ([[0, 1], [-1, 0]], [0, 0], 15),
    "a slow mode behind a fast one": ([[-20, 3], [1, 0.2]], [0, 0], 12),
    "below atol": ([[0.2, 0], [0, -1]], [1e-12, 1e-11], 30),
    "decay beside a motion": ([[-0.1, 0], [0, -20]], [1, 0], 5),
    "growth beside a motion": ([[-0.01, 0], [0, 0.5]], [1, 0], 10),
}
SOLVERS = [
    pytest.param(ps.EK0(), marks=pytest.mark.quick),
    ps.IteratedEK0(),
    ps.EK1(3),
    exhaustive(ps.DiagonalEK1()),
    exhaustive(ps.BlockEK1()),
    ps.ParaIEKS(2, window_size=4, parallel=False, fallback=False),
    ps.Radau(),
    exhaustive(ps.Radau(2, chunk_size=4)),
    exhaustive(ps.ChunkedImplicitEuler()),
    ps.ChunkedEuler(),
    ps.ProbAdamsBashforth(3, key=KEY),
    exhaustive(ps.ProbAdamsMoulton(2, key=KEY)),
    ps.Perturbed(diffrax.Bosh3(), key=KEY),
    exhaustive(ps.Perturbed(ps.Radau(), key=KEY)),
]


@eqx.filter_jit
def by_start(field, solver, args, y0, t1, rtol, via=diffrax.diffeqsolve):
    def ys(y0):
        options = dict(stepsize_controller=pid(rtol), adjoint=FORWARD, via=via)
        saveat = diffrax.SaveAt(ts=t1 * FRACTIONS)
        sol = solve(field, solver, y0, 0 * t1, t1, args=args, saveat=saveat, **options)
        return sol.ys, sol.stats["num_steps"]

    return jax.jacfwd(ys, has_aux=True)(y0)


def linear(t, y, matrix):
    return matrix @ y


def assert_flow(found, matrix, t1, name=""):
    """Within 2%, or within 1e-3 where it has decayed."""
    exact = np.stack([expm(t * np.array(matrix)) for t in t1 * FRACTIONS])
    sizes = np.abs(exact).max(axis=(1, 2), keepdims=True)
    assert np.all(np.abs(found - exact) <= np.maximum(0.02 * sizes, 1e-3)), name


def floats(*values):
    return [np.array(x, float) for x in values]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)
def test_the_gradient_at_rest_is_the_matrix_exponential(solver):
    for name, (matrix, y0, t1) in CASES.items():
        for rtol in (1e-3, 1e-6):
            found, _ = by_start(linear, solver, *floats(matrix, y0, t1, rtol))
            assert_flow(found, matrix, t1, name)


@pytest.mark.parametrize("solver", [ps.Radau(), ps.IteratedEK0()])
def test_a_mode_that_a_moving_solution_leaves_out(solver):
    # A spring that follows a ramp, and one that swings below `atol` beside a clock.
    follower = [[0, 1, 0, 0], [-25, 0, 25, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
    beside = [[0, 3, 0, 0], [-3, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
    for matrix, y0 in [(follower, [0, 1, 0, 1]), (beside, [1e-7, 0, 0, 1])]:
        for rtol in (1e-3, 1e-6):
            found, _ = by_start(linear, solver, *floats(matrix, y0, 10, rtol))
            assert_flow(found, matrix, 10)


def test_a_stiff_solver_still_takes_long_steps_once_a_mode_has_decayed():
    matrix = [[-1e6, 1], [1, -1]]
    found, count = by_start(linear, ps.Radau(), *floats(matrix, [0, 0], 1e6, 1e-6))
    assert_flow(found, matrix, 1e6)
    # Steps that resolved the fast mode throughout would number 1e12.
    assert count < 120


def diffusion(size):
    return np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1)


def test_probsolve_with_more_modes_than_are_probed():
    matrix = 30 * diffusion(36) + np.eye(36)
    inputs = floats(matrix, np.zeros(36), 4, 1e-4)
    found, _ = by_start(linear, ps.DiagonalEK1(3), *inputs, ps.probsolve)
    assert_flow(found, matrix, 4)


@pytest.mark.parametrize("size, t1", [(10, 2000), (36, 200)])
def test_a_slow_swing_behind_many_stiff_modes(size, t1):
    matrix = 1e4 * diffusion(size)
    matrix[:2] = 0
    matrix[0, 1], matrix[1, 0] = 1, -1
    found, _ = by_start(linear, ps.Radau(), *floats(matrix, np.zeros(size), t1, 1e-3))
    # The error grows with the number of periods, as that of a solution does.
    assert_close(found[-1], expm(t1 * matrix), atol=1e-4 * t1 + 0.01)


def test_a_chain_of_masses():
    springs = diffusion(3)
    matrix = np.block([[0 * springs, np.eye(3)], [springs, 0 * springs]])
    for speed in (1, 1e4):
        units = np.repeat([1, speed], 3)
        ratios = np.outer(units, 1 / units)
        inputs = floats(speed * ratios * matrix, np.zeros(6), 50 / speed, 1e-6)
        assert_flow(by_start(linear, ps.Radau(), *inputs)[0] / ratios[None], matrix, 50)


@pytest.mark.parametrize("solver", [ps.Radau(), ps.IteratedEK0()])
def test_a_rate_that_changes_in_time(solver):
    def field(t, y, p):
        rate = p[0] * jnp.cos(2 * np.pi * t) + p[1] / jnp.cosh((t - 5) / 0.6) ** 2
        return y * jnp.stack([-0.01, rate])

    ts = 10.25 * FRACTIONS
    integrals = [
        np.sin(2 * np.pi * ts) / (2 * np.pi),
        0.6 * (np.tanh((ts - 5) / 0.6) + 1),
    ]
    # Seasons, alone and beside a motion, and a pulse.
    for p, first in [([2, 0], 0), ([2, 0], 1), ([0, 2], 0)]:
        found, _ = by_start(field, solver, *floats(p, [first, 0], 10.25, 1e-6))
        assert_close(found[:, 1, 1], np.exp(np.dot(p, integrals)), rtol=0.02)


def test_a_rate_that_changes_in_time_among_many():
    def field(t, y, _):
        return y * jnp.full(36, -1e3).at[0].set(50 * jnp.cos(100 * t))

    found, _ = by_start(field, ps.Radau(), None, *floats(np.zeros(36), 10, 1e-3))
    assert_close(found[:, 0, 0], np.exp(np.sin(1000 * FRACTIONS) / 2), rtol=0.02)


@pytest.mark.parametrize("solver", [ps.Radau(), exhaustive(ps.IteratedEK0())])
def test_a_forcing_of_amplitude_zero(solver):
    @jax.jit
    @jax.grad
    def slopes(amplitudes, y0, frequency):
        def field(t, y, _):
            box = jnp.where(jnp.abs(t - 6) < 0.2, 1.0, 0)
            forcings = jnp.stack(
                [jnp.cos(frequency * t), box, jnp.exp(-((t - 4) ** 2))]
            )
            return -0.01 * y + amplitudes @ (forcings * jnp.exp(0.1 - 0.01 * t))

        options = dict(t1=10.0, stepsize_controller=pid(1e-3))
        return solve(field, solver, y0, **options).ys[0]

    for y0 in (0.0, 1.0):
        for frequency in (2.0, 30.0):
            exact = np.array([np.sin(10 * frequency) / frequency, 0.4, np.sqrt(np.pi)])
            assert_close(slopes(np.zeros(3), y0, frequency), exact, rtol=0.02)
    # No solve within `max_steps` resolves this.
    assert np.all(np.isnan(slopes(np.zeros(3), 1.0, 1e4)))


@pytest.mark.parametrize("solver", [ps.IteratedEK0(), exhaustive(ps.EK0())])
def test_a_control_of_zeros_with_kinks_or_jumps(solver):
    def basis(t, is_linear):
        offsets = t * 23 / 10 - np.arange(24.0)
        hats, boxes = jnp.maximum(1 - jnp.abs(offsets), 0), jnp.floor(offsets) == 0
        return jnp.where(is_linear, hats, boxes.astype(float))

    @jax.jit
    @jax.jacfwd
    def slopes(control, x0, is_linear):
        def field(t, y, _):
            return jnp.stack([y[1], control @ basis(t, is_linear) - 0.09 * y[0]])

        options = dict(t1=10.0, stepsize_controller=pid(1e-4), adjoint=FORWARD)
        return solve(field, solver, jnp.stack([x0, 0.0]), **options).ys[0, 0]

    ts = (np.arange(23_000) + 0.5) / 2300
    for is_linear in (True, False):
        values = jax.vmap(basis, (0, None))(ts, is_linear)
        exact = np.sin(0.3 * (10 - ts)) / 0.3 @ values / 2300
        for x0 in (0.0, 1.0):
            assert_close(slopes(np.zeros(24), x0, is_linear), exact, atol=0.02)


def test_only_a_derivative_costs_steps():
    def run(y0, table):
        field = lambda t, y, _: -y + 1e-9 * table[jnp.floor(t).astype(int)]  # noqa: E731
        options = dict(t1=10.0, stepsize_controller=pid(1e-3), adjoint=FORWARD)
        sol = solve(field, ps.Radau(), y0, **options)
        return sol.ys[0], sol.stats["num_steps"]

    table = jnp.arange(11.0) % 2
    by_y0, by_table = (jax.jit(jax.jacfwd(run, i, has_aux=True)) for i in (0, 1))
    counts = [fn(0.0, table)[1] for fn in (jax.jit(run), by_y0, by_table)]
    assert 2 * counts[0] < counts[1] < counts[2] / 2


def test_a_start_within_a_few_tolerances_of_rest():
    matrix = np.array([[0, -1.0], [1, 0]])
    field = lambda t, y, _: matrix @ (y - 1)  # noqa: E731
    for gap in (1e-3, 1e-2):
        found, _ = by_start(field, ps.Radau(), None, *floats([1 + gap, 1], 30, 1e-3))
        assert_flow(found, matrix, 30)


def test_a_bound_beyond_max_steps_costs_the_gradient_and_not_the_solve():
    inputs = floats([[-1, 0], [0, -1e12]], [1, 0], 1, 1e-6)
    found, count = by_start(linear, ps.IteratedEK0(), *inputs)
    assert 2048 < count < 2200 and np.all(np.isnan(found[:, 1, 1]))


def test_a_rate_that_changes_with_the_moving_components():
    """An absent predator dies out at first, and can invade once its prey has grown."""

    def field(t, y, _):
        return jnp.stack([y[0] * (1 - y[0]), y[1] * (y[0] - 0.5)])

    found, _ = by_start(field, ps.Radau(), None, *floats([0.1, 0], 30, 1e-3))
    ts = 30 * FRACTIONS
    assert_close(found[:, 1, 1], (0.9 + 0.1 * np.exp(ts)) * np.exp(-ts / 2), rtol=0.02)


def test_a_dose_of_zero_long_after_the_start():
    def end(dose):
        times = jnp.array([1000.0])
        solver = ps.WithResets(ps.Radau(), lambda t, y, _: y + dose, times)
        controller = pid(1e-3, jump_ts=times)
        options = dict(t1=1004.0, stepsize_controller=controller)
        return solve(lambda t, y, _: -y, solver, 0.0, **options).ys[0]

    assert_close(jax.jit(jax.grad(end))(0.0), np.exp(-4), rtol=0.02)


def test_a_dae():
    term = ps.MassMatrixTerm(
        lambda t, y, _: jnp.stack([y[1], 2 * y[0] - y[1]]), [4.0, 0]
    )
    found, _ = by_start(term, ps.Radau(), None, *floats([0, 0], 12, 1e-3))
    assert_close(found[:, 0, 0], np.exp(6 * FRACTIONS), rtol=0.02)


@pytest.mark.parametrize("dt0", [None, -0.1], ids=["another_tolerance", "fixed_steps"])
def test_a_resumed_solve_backwards_in_reverse_mode(dt0):
    @jax.custom_vjp
    def opaque(y):
        return y

    opaque.defvjp(lambda y: (y, None), lambda _, g: (g,))

    solver = ps.Radau(jacobian=ps.ReverseJacobian())

    def end(y0):
        inputs = (lambda t, y, _: -0.2 * opaque(y) * (1 - y), solver)
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        first = solve(*inputs, y0, 30.0, 29.0, dt0=dt0, saveat=saveat)
        options = dict(solver_state=first.solver_state, stepsize_controller=pid(1e-2))
        return solve(*inputs, first.ys[0], 29.0, 0.0, **options).ys[0]

    assert_close(jax.jit(jax.grad(end))(0.0), np.exp(6), rtol=0.02)


def test_a_prior_that_is_exact_or_nearly_so():
    solver = ps.EK0(prior=ps.IntegratedOrnsteinUhlenbeck(-1.0))

    @jax.jit
    @jax.jacfwd
    def slope(p):
        options = dict(args=p, stepsize_controller=pid(1e-6), adjoint=FORWARD)
        return solve(lambda t, y, p: -p * y, solver, 1.0, t1=5.0, **options).ys[0]

    for p in 1 + np.array([0, 1e-9, 1e-6, 1e-3]):
        assert_close(slope(p), -5 * np.exp(-5 * p), rtol=0.02)


def test_a_filter_that_ignores_a_strong_coupling():
    matrix = [[-1001, 1000], [1000, -1000]]
    found, _ = by_start(linear, ps.DiagonalEK1(), *floats(matrix, [1, 0.5], 0.2, 1e-3))
    assert_close(found[-1], expm(0.2 * np.array(matrix)), rtol=1e-5)


@pytest.mark.quick
def test_the_modes_are_the_eigenvalues_in_any_units():
    run = jax.jit(
        lambda x, mask, time: modes(lambda v: jnp.where(mask, x @ v, 0), mask, time)
    )
    # A fast decay, a slow swing that grows, and two components that are left out.
    matrix = np.diag([-1e6, 0.3, 1e9, 0.3, 1e9]) + np.eye(5, k=1)
    matrix[1, 3], matrix[3, 1] = 0.4, -0.4
    for units in (np.ones(5), 10.0 ** np.array([3, -9, 0, 9, 0])):
        scaled = matrix * np.outer(units, 1 / units)
        found = run(scaled, np.array([1, 1, 0, 1, 0], bool), 3.0)
        assert found.is_complete
        assert_close(found[:3], (1e6, 0.5, 0.9), rtol=0.01)
