"""`ParaIEKS` gives the right trajectory, or says that it did not."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import probsolvers as ps
from probsolvers import problems

from ..helpers import RESULTS, assert_close, decay, pid, probsolve, solve

# Each of these compiles a whole solver, which takes half a minute.


def fields(y):
    a, b, c = y
    return [
        [a * (0.5 - 0.05 * b), b * (0.05 * a - 0.5), 0 * c],
        [3 * (a - a**3 / 3 + b), -(a - 0.2 + 0.2 * b) / 3, 0 * c],
        [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c],
        [a * (1 - a), -1e-3 * b, 0 * c],
    ]


LOTKA_VOLTERRA, FITZHUGH_NAGUMO, LORENZ, LOGISTIC = range(4)
STARTS = np.array([[20, 20, 0], [-1, 1, 0], [1, 1, 1], [0.01, 1e6, 0]])
ENDS = np.array([20.0, 20.0, 5.0, 10.0])


def chosen(t, y, index):
    """So that one compiled solve serves every problem."""
    return jnp.array(fields(y))[index]


@eqx.filter_jit
def run(solver, index, y0, t1, dt0):
    saveat = diffrax.SaveAt(ts=t1 * jnp.linspace(0, 1, 17), solver_state=True)
    return solve(
        chosen, solver, y0, t1=t1, dt0=dt0, args=index, saveat=saveat, throw=False
    )


def outcome(solver, index, num_steps, y0=None):
    """The solution, and its largest error relative to each component's size."""
    y0, t1 = STARTS[index] if y0 is None else np.array(y0), ENDS[index]
    dt0 = t1 / num_steps * getattr(solver, "window_size", 1)
    sol = run(solver, *map(jnp.asarray, (index, y0, t1, dt0)))
    ts = np.linspace(0, t1, 17)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: fields(y)[index], (0, t1), y0, "DOP853", ts, rtol=1e-13, atol=1e-13
    ).y.T
    return sol, np.max(np.abs(sol.ys - exact) / (np.abs(exact).max(0) + 1e-30))


@pytest.mark.parametrize("window_size", [1, 8, 64, 512])
@pytest.mark.sampled("64")
def test_as_accurate_as_ek1_at_every_window_size(window_size):
    for index in (LOTKA_VOLTERRA, FITZHUGH_NAGUMO, LORENZ):
        sol, error = outcome(ps.ParaIEKS(3, window_size=window_size), index, 512)
        _, expected = outcome(ps.EK1(3, calibration=ps.MLEScale()), index, 512)
        assert sol.result == RESULTS.successful and error < 3 * expected < 1e-3
        # From a constant guess, the whole span is too long.
        num_fallbacks = sol.solver_state.counts.num_fallbacks
        assert num_fallbacks == 1 if window_size == 512 else num_fallbacks <= 1


def test_without_a_fallback_a_wrong_trajectory_is_a_failure():
    solver = ps.ParaIEKS(1, window_size=32, max_iterations=60, fallback=False)
    # It converges, to a trajectory that stays near zero, beside a far larger component.
    sol, _ = outcome(solver, LOGISTIC, 32)
    assert sol.result == RESULTS.nonlinear_divergence
    assert np.isposinf(sol.ys[1:]).all()
    sol, _ = outcome(solver, FITZHUGH_NAGUMO, 32)
    assert sol.result == RESULTS.nonlinear_max_steps_reached
    overflowing = (LORENZ, np.array([1e200, 1e200, 1]), ENDS[LORENZ], ENDS[LORENZ])
    sol = run(solver, *map(jnp.asarray, overflowing))
    assert sol.result == RESULTS.nonfinite
    sol, error = outcome(solver, LOGISTIC, 512)
    assert sol.result == RESULTS.successful and error < 1e-3


def test_a_fallback_that_is_wrong_too_is_a_failure():
    # With a constant scale, `EK1(1)` never leaves zero here.
    solver = ps.ParaIEKS(1, parallel=False)
    sol, _ = outcome(solver, LOGISTIC, 128, [1e-4, 0, 0])
    assert sol.result == RESULTS.nonlinear_divergence


def test_failures_keep_what_came_before_and_the_guards_spare_a_start_from_rest():
    def field(t, y, index):
        nan = jnp.where(t > 0.56, jnp.nan, -y)
        return jnp.array([nan, 1e4 * y, 8 * t**7, jnp.where(t > 0.5, 1 - y, 0)])[index]

    grid = np.linspace(0, 1, 41)
    solver = ps.ParaIEKS(window_size=16, parallel=False)

    def solution(index, y0):
        inputs = map(jnp.asarray, (y0, index))
        return ps.solve_on_grid(
            diffrax.ODETerm(field), solver, grid, *inputs, throw=False
        )

    sol = solution(0, 1.0)
    assert sol.result == RESULTS.nonfinite
    assert_close(sol.ys, np.where(grid < 0.56, np.exp(-grid), np.inf), atol=1e-9)
    assert np.isfinite(sol.posterior.std).sum() == np.isfinite(sol.ts).sum() == 23
    assert solution(1, 1.0).result == RESULTS.nonlinear_divergence
    for index, expected in [(2, 1), (3, 1 - np.exp(-0.5))]:
        sol = solution(index, 0.0)
        assert sol.result == RESULTS.successful
        assert_close(sol.ys[-1], expected, atol=0.02 if index == 3 else 1e-5)


def robertson(t, y, args=None, xp=jnp):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return xp.stack([-slow, slow - fast, fast])


def on_logarithmic_grid(solver, decades):
    """The solution, and its errors relative to each component's size."""
    grid, y0 = np.append(0, np.logspace(-6, decades, 200)), np.array([1.0, 0, 0])
    sol = ps.solve_on_grid(diffrax.ODETerm(robertson), solver, grid, y0, throw=False)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: robertson(t, y, xp=np),
        (0, grid[-1]),
        y0,
        "LSODA",
        grid,
        rtol=1e-10,
        atol=1e-16,
    ).y.T
    return sol, np.abs(sol.ys - exact)[np.isfinite(sol.ts)] / exact.max(0)


def test_an_instability_leaves_no_wrong_value_however_late_it_begins():
    solver = ps.ParaIEKS(max_iterations=1, parallel=False)  # So that it falls back.
    for decades in (1.15, 1.2, 1.22, 1.25, 1.3, 2, 5):
        sol, errors = on_logarithmic_grid(solver, decades)
        assert len(errors) > 100 and errors.max() < 0.01, decades
        assert (sol.result == RESULTS.successful) == (len(errors) == 201)
    assert sol.result == RESULTS.nonlinear_divergence


def test_level_noise_suits_a_logarithmic_grid():
    solver = ps.ParaIEKS(constant_scale=False, parallel=False)
    sol, errors = on_logarithmic_grid(solver, 5)
    assert sol.result == RESULTS.successful and errors.max() < 1e-4
    assert 1e-2 < sol.posterior.std[:, 0].max() / errors[:, 0].max() < 1e3


def test_a_posterior_that_underflows_is_a_failure(float32):
    sol, _ = on_logarithmic_grid(ps.ParaIEKS(parallel=False), 2)
    assert sol.result == RESULTS.nonfinite


def test_a_blow_up_keeps_the_earlier_targets():
    solver = ps.ParaIEKS(3, window_size=8, parallel=False)
    options = dict(
        t1=2.0, ts=[0.5, 0.9, 1.5], stepsize_controller=pid(1e-6), max_steps=200
    )
    sol = probsolve(lambda t, y, args: y**2, solver, 1.0, throw=False, **options)
    assert not diffrax.is_okay(sol.result)
    # By t = 0.9, the growth has magnified the first errors ten times.
    assert_close(sol.ys, np.array([2, 10, np.inf]), rtol=5e-5)
    assert np.isfinite(sol.posterior.std[:2]).all()


def test_stiff_van_der_pol_with_adaptive_windows():
    problem = problems.van_der_pol()
    options = dict(
        t1=3000.0, args=jnp.array([1000.0, 1]), stepsize_controller=pid(1e-6)
    )
    sol = probsolve(
        problem.term, ps.ParaIEKS(calibration=ps.MLEScale()), problem.y0, **options
    )
    exact, std = np.array([-1.51060694, 1.17838e-3]), sol.posterior.std[0]
    # Rounding alone moves the relative error between 1e-6 and 3e-5.
    assert_close(sol.ys[0], exact, rtol=1e-4)
    assert np.all(np.abs(sol.ys[0] - exact) < 3 * std)
    assert sol.stats["num_steps"] < 400 and std[0] < 1e-2


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(num_derivatives=9), "between 1 and 8"),
        (dict(num_derivatives=0), "`num_derivatives`"),
        (dict(window_size=0), "`window_size`"),
        (dict(max_iterations=1.5), "`max_iterations`"),
        (dict(calibration=ps.DynamicScale()), "sequential by nature"),
        (dict(calibration=ps.MLEScale(True)), "one scale"),
        (dict(jacobian=ps.AnalyticDiagonal(decay)), "`ParaIEKS` needs the full"),
        (dict(mesh="time"), "`mesh`"),
        (dict(grid=[0, 2, 1]), "`grid`"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ps.ParaIEKS(**options)
