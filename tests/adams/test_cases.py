"""Small problems that have broken other solvers, and failures that must be reported."""

import itertools

import diffrax
import numpy as np
import pytest
import scipy.integrate

from ..helpers import RESULTS, assert_close, decay, solve
from .common import (
    BASHFORTH,
    FIELDS,
    MOULTON,
    adaptive,
    all_are,
    build,
    each_adaptive,
    each_method,
    fixed,
    none_succeeds,
    order_of,
    rms,
    values,
)

# `tests/contract` has most of these, at one order of each method.
pytestmark = pytest.mark.sampled("AB4", "AM2")

TIMES = np.linspace(0, 1, 11)


def tolerances(method):
    """An `rtol` that the method reaches in a few hundred steps, and the error then."""
    return [(1e-5, 3e-3), (1e-8, 1e-5), *[(1e-9, 3e-7)] * 3][order_of(method) - 1]


def end(sol):
    return values(sol)[0, -1]


@each_method
def test_backwards_in_time(method):
    forwards = values(fixed(method, "decay", 1, a=-1, dt0=0.05, scale=0.1))
    backwards = values(fixed(method, "decay", 1, t0=1, t1=0, dt0=-0.05, scale=0.1))
    assert_close(backwards, forwards, rtol=1e-13)
    std = backwards.std(axis=0)
    assert np.all(std[0] == 0) and np.all(std[-1] > std[5])
    assert_close(backwards.mean(0)[-1], np.full(2, np.e), rtol=0.05 ** order_of(method))


@each_method
def test_an_equilibrium_and_a_constant_slope_are_exact(method):
    assert np.all(values(fixed(method, "logistic", [0, 1], dt0=0.1)) == [0, 1])
    ys = values(fixed(method, "power", 0, a=0, dt0=0.07))
    assert_close(ys[0, :, 0], TIMES, atol=1e-14)


@pytest.mark.parametrize("method", BASHFORTH[2:] + MOULTON[2:])
def test_the_steps_that_diffrax_makes_of_an_uneven_dt0(method):
    ys = values(fixed(method, "power", 0, a=2, dt0=0.3))
    assert_close(ys[0, :, 0], TIMES**3, atol=1e-13)


@each_adaptive
def test_singular_derivatives_at_the_start(method):
    rtol, error = tolerances(method)
    ys = end(adaptive(method, "power", 0, a=0.5, rtol=rtol))
    assert_close(ys, np.ones(2), atol=error)
    rate = 2**0.25
    ys = end(adaptive(method, "norm", 0, rtol=rtol))
    assert_close(ys, np.full(2, np.tanh(rate) / rate), atol=error)


def test_the_linearised_step_starts_where_the_field_has_no_jacobian():
    ys = solve(FIELDS["norm"], build("AM2 linearised"), np.zeros(2), dt0=0.01).ys[0]
    assert_close(ys, np.full(2, np.tanh(2**0.25) / 2**0.25), atol=1e-4)


@each_adaptive
def test_components_of_different_size(method):
    rtol, error = tolerances(method)
    sols = [adaptive(method, "decay", [x, 1], rtol=rtol, atol=0) for x in (1e9, 1)]
    assert_close(end(sols[0]), np.array([1e9, 1]) / np.e, rtol=error)
    assert abs(sols[0].stats["num_steps"][0] - sols[1].stats["num_steps"][0]) <= 1


@each_method
def test_extreme_scales_change_no_digit(method):
    plain = values(fixed(method, "decay", 1, dt0=1 / 16, scale=0.1))
    for time, size in itertools.product([1e-9, 1e9], repeat=2):
        scale = 0.1 * size / time ** (order_of(method) + 0.5)
        options = dict(t1=time, dt0=time / 16, a=1 / time, scale=scale)
        ys = values(fixed(method, "decay", size, **options))
        assert_close(ys / size, plain, rtol=1e-12)


@each_method
def test_times_far_from_zero(method):
    late = values(fixed(method, "decay", 1, t0=1900, t1=1901, dt0=0.05))
    assert_close(late, values(fixed(method, "decay", 1, dt0=0.05)), rtol=1e-11)


@each_method
def test_an_empty_span(method):
    assert np.all(
        values(fixed(method, "decay", [1, 2], t1=0, dt0=0.1, scale=1)) == [1, 2]
    )


@each_adaptive
@pytest.mark.parametrize("jumps", [[0, 0.5, 1], [2, 3, 4]], ids=["told", "untold"])
def test_a_jump(method, jumps):
    rtol, error = tolerances(method)
    ys = end(adaptive(method, "jump", 0, a=0.5, rtol=rtol, jumps=jumps))
    assert_close(ys, np.full(2, 1 - np.exp(-0.5)), atol=error)


@each_adaptive
def test_a_trial_step_that_leaves_the_domain_is_rejected(method):
    rtol, error = tolerances(method)
    sol = adaptive(method, "root", 1, t1=1.9, dt0=100, rtol=rtol)
    assert sol.stats["num_rejected_steps"][0] > 0
    assert_close(end(sol), np.full(2, 0.05**2), atol=error)


@pytest.mark.parametrize("method", [*MOULTON[:3], "AM2 exact"])
def test_a_step_without_a_root_fails(method):
    sol = fixed(method, "square", 1, t1=0.9, dt0=0.45)
    assert none_succeeds(sol)
    assert np.all(sol.ys[:, 0] == 1) and np.all(sol.ys[:, -1] == np.inf)


@pytest.mark.parametrize("method", ["AM1", "AM2", "AM5"])
def test_a_controller_gets_past_a_step_without_a_root(method):
    rtol, error = tolerances(method)
    ys = end(adaptive(method, "square", 1, t1=0.9, dt0=0.45, rtol=rtol))
    assert_close(ys, np.full(2, 10), rtol=30 * error)


def test_an_implicit_step_past_its_pole_fails():
    # Backward Euler would multiply y by -1, where the truth is e².
    sol = fixed("AM1", "logistic", [1e-9, 1], t1=2, dt0=2)
    assert all_are(sol, RESULTS.nonlinear_divergence)


@pytest.mark.parametrize("method", ["AB4", "AM2", "AM5"])
def test_a_blow_up_fails_and_keeps_what_came_before(method):
    ts = np.linspace(0, 2, 11) + np.r_[0, np.full(9, 0.05), 0]
    sol = adaptive(method, "square", 1, t1=2, ts=ts, rtol=1e-6, scale=1)
    assert none_succeeds(sol)
    assert np.abs(np.asarray(sol.ys)[:, :5] * (1 - ts[:5, None]) - 1).max() < 5e-3
    assert np.all(sol.ys[:, 5:] == np.inf)


@each_method
def test_a_field_that_turns_nan_fails(method):
    sol = fixed(method, "hole", 1, a=0.55, dt0=0.1)
    assert all_are(sol, RESULTS.nonfinite)
    assert_close(sol.ys[0, :6, 0], np.exp(-TIMES[:6]), atol=0.02)
    assert np.all(sol.ys[:, 7:] == np.inf)


@each_method
def test_long_steps_on_a_decay_are_right_or_fail(method):
    # The longest stable step, times the rate. The trapezoidal rule rings beyond its.
    limits = [2, 1, 6 / 11, 3 / 10, 90 / 551, np.inf, 20, 6, 3, 90 / 49]
    limit = limits[(BASHFORTH + MOULTON).index(method)]
    for rate, scale in itertools.product([1, 2, 5, 25, 70, 1e4], [0, 0.1]):
        t1 = 1 if rate > 100 else 10
        sol = fixed(method, "decay", 1, a=rate, t1=t1, dt0=0.1, scale=scale)
        if rate / 10 < limit:
            assert rms(values(sol)[:, -1]) < 0.01, (rate, scale)
        else:
            assert all_are(sol, RESULTS.nonlinear_divergence), (rate, scale)


def test_the_check_outlives_a_nan():
    def leg(rate, t0, state):
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        options = dict(args=rate, saveat=saveat, solver_state=state, throw=False)
        field, solver = lambda t, y, rate: -rate * y, build("AB1", 0.0)
        return solve(field, solver, 1.0, t0, t0 + 2, dt0=0.1, **options)

    failed = leg(np.array(np.nan), 0.0, None)
    assert failed.result == RESULTS.nonfinite
    resumed = leg(np.array(25.0), 5.0, failed.solver_state)
    assert resumed.result == RESULTS.nonlinear_divergence


def test_the_check_can_be_turned_off():
    sol = solve(decay, build("AB1", check_divergence=False), 1.0, t1=1e4, dt0=1e3)
    assert_close(sol.ys[0], 999.0**10, rtol=1e-12)


@each_method
def test_the_check_raises_no_false_alarm(method):
    assert end(fixed(method, "power", 0, a=7, dt0=0.1))[0] == pytest.approx(1, abs=0.5)
    ys = end(fixed(method, "jump", 0, a=0.55, dt0=0.1))
    assert ys[0] == pytest.approx(1 - np.exp(-0.45), abs=0.1)
    # Noise that swamps the solution is no instability.
    ys = values(fixed(method, "decay", 0, t1=30, dt0=0.1, scale=10 ** order_of(method)))
    assert 0.1 < rms(ys[:, -1]) < 1


@each_adaptive
def test_a_controller_may_sit_at_the_limit_of_stability(method):
    sol = adaptive(method, "decay", 1, t1=200, rtol=1e-4)
    assert abs(end(sol)[0]) < 1e-3 and sol.stats["num_steps"][0] < 1200


@each_method
def test_a_relaxation_oscillation_on_fixed_steps(method):
    def field(t, y):
        return [y[1], 3 * ((1 - y[0] ** 2) * y[1] - y[0])]

    exact = scipy.integrate.solve_ivp(field, (0, 5), [2, 0], rtol=1e-10, atol=1e-10).y
    ys = end(fixed(method, "van der Pol", [2, 0], a=3, t1=5, dt0=0.005))
    assert_close(ys, exact[:, -1], atol=10 * 0.02 ** order_of(method))
