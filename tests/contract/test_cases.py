"""Small problems that have broken other solvers, and failures that must be reported."""

import itertools

import numpy as np
import pytest

import probsolvers as ps

from ..helpers import RESULTS, assert_close
from .runs import adaptive, ended, error, fixed, succeeded, values
from .solvers import CONFIGS, EULER, FILTERS, each_solver

TS = np.linspace(0, 1, 11)
# `BlockEK1` and `EK1` share all the paths of `DiagonalEK1` here.
DEFAULT = [config.name for config in CONFIGS if not config.is_a(ps.DiagonalEK1)]
every_solver = each_solver(default=DEFAULT, quick=["EK0"])
without_drift = each_solver(default=DEFAULT, quick=["EK0"], drifting=False)


def allowed(config):
    """The error of `adaptive`, on a problem that does not magnify it."""
    return 1e-7 if config.is_a(*FILTERS) else 2 * config.accuracy(1e-8)


def on_64_steps(config):
    """The error on steps of 1/64. At order 9 that is rounding."""
    return 1e-15 if config.order > 8 else 64.0**-config.order


@pytest.mark.sampled("EK1", "ParaIEKS", "Radau", "Moulton")
@without_drift
def test_a_field_that_depends_on_time_on_uneven_steps(config):
    # Diffrax makes 0.3, 0.5, 0.75 and 1 of this.
    sol = fixed(config, "t² + t", 0, dt=0.3 / config.sub_steps)
    exact = TS**3 / 3 + TS**2 / 2
    # Between its steps, Radau has the order of its stages.
    order = config.solver.stages if config.is_a(ps.Radau) else config.order
    if order >= 3:
        assert error(sol, exact) < 1e-14
    else:
        assert error(sol, exact) < 1.1 * (0.3 / config.sub_steps) ** order


@each_solver(*EULER)
def test_euler_follows_the_steps_that_diffrax_really_takes(config):
    steps = np.repeat(np.diff([0, 0.3, 0.5, 0.75, 1]), 8) / config.sub_steps
    factors = 1 - steps if config.is_a(ps.ChunkedEuler) else 1 / (1 + steps)
    ys = values(fixed(config, "decay", 1, dt=0.3 / config.sub_steps))
    assert_close(ys[-1], np.prod(factors), rtol=1e-13)


@pytest.mark.sampled("EK0", "EK1", "Radau", "ChunkedEuler", "Bashforth")
@every_solver
def test_backwards_in_time(config):
    for t0, t1 in [(1, 0), (0, -1), (-2, -3)]:
        span = dict(t0=t0, t1=t1)
        sol = adaptive(config, "decay", np.exp(-1), **span)
        assert error(sol, np.exp(TS - 1)) < allowed(config)
        sol = fixed(config, "decay", np.exp(-1), dt=-1 / 64, **span)
        assert error(sol, np.exp(TS - 1)) < on_64_steps(config)


@without_drift
def test_an_equilibrium_a_zero_field_and_a_constant_slope_are_exact(config):
    for solve, steps in [(fixed, dict(dt=0.07)), (adaptive, {})]:
        assert np.all(
            values(solve(config, "logistic", [0, 1, 1], **steps)) == [0, 1, 1]
        )
        assert np.all(values(solve(config, "decay", 0, **steps)) == 0)
        assert error(solve(config, "constant", 3, a=0, **steps), 3 + 0 * TS) < 1e-15
        assert error(solve(config, "constant", 0, **steps), TS) < 1e-13


@every_solver
def test_singular_derivatives_at_the_start(config):
    rate = 3**0.25
    for field, a, exact, smoothness in [
        ("power of time", 0.5, TS**1.5, 1.5),
        ("power of time", 2.5, TS**3.5, 3.5),
        ("norm", 1, np.tanh(rate * TS) / rate, 3),
    ]:
        sol = adaptive(config, field, 0, a=a)
        assert error(sol, exact) < allowed(config), (field, a)
        sol = fixed(config, field, 0, a=a, dt=1 / 128)
        assert error(sol, exact) < 5 * 128.0 ** -min(config.order, smoothness), (
            field,
            a,
        )


@without_drift
def test_components_of_different_size(config):
    plain = adaptive(config, "decay", 1, atol=1e-11)
    for y0 in ([1e9, 1, 1], [1e9, -1, 0]):
        sol = adaptive(config, "decay", y0, atol=1e-11)
        assert_close(values(sol), np.outer(np.exp(-TS), y0), rtol=allowed(config))
        assert sol.stats["num_steps"] <= 1.2 * plain.stats["num_steps"] + 1


@every_solver
def test_a_jump(config):
    for y0, jump in itertools.product([0, 1], [0.5, 0.437]):
        exact = y0 * np.exp(-TS) + np.maximum(1 - np.exp(jump - TS), 0)
        told = adaptive(config, "jump", y0, a=jump, jumps=[0, jump, 1])
        untold = adaptive(config, "jump", y0, a=jump)
        assert error(told, exact) < allowed(config), (y0, jump)
        assert error(untold, exact) < allowed(config), (y0, jump)
        assert told.stats["num_steps"] < untold.stats["num_steps"]
    if config.is_a(*FILTERS) and config.order >= 3:
        options = dict(a=0.5, jumps=[0, 0.5, 1], rtol=1e-7, atol=1e-10)
        assert adaptive(config, "jump", 0, **options).stats["num_steps"] < 100


@every_solver
def test_a_wide_pulse_after_a_time_of_rest(config):
    """It lasts from a to 3a. On steps that grow tenfold, `Tsit5` finds every one."""
    starts = itertools.product(np.geomspace(1, 10, 9), [1e-4, 1e-6])
    for a, dt0 in [*starts, (20, 100)]:
        sol = adaptive(config, "pulse", 1, a=a, t1=100, dt0=dt0, rtol=1e-6)
        assert_close(values(sol)[-1], 2, atol=1e-3)


@without_drift
def test_a_jacobian_that_is_nan_where_the_field_is_fine(config):
    for rest in (0, 3):
        assert np.all(values(adaptive(config, "drag", rest, a=rest)) == rest)


@without_drift
def test_extreme_scales(config):
    plain = values(fixed(config, "decay", 1, dt=1 / 32))
    for span, size in itertools.product([1e-9, 1, 1e9], repeat=2):
        problem = dict(t1=span, a=1 / span)
        sol = fixed(config, "decay", size, dt=span / 32, **problem)
        assert_close(values(sol) / size, plain, rtol=1e-12)
        sol = adaptive(config, "decay", size, atol=1e-8 * size, **problem)
        assert error(sol, size * np.exp(-TS)) < size * allowed(config), (span, size)


@every_solver
def test_times_far_from_zero(config):
    plain = values(fixed(config, "decay", 1, dt=1 / 40))
    for t0 in (1900, -1900, 1e6):
        span = dict(t0=t0, t1=t0 + 1)
        late = values(fixed(config, "decay", 1, dt=1 / 40, **span))
        assert_close(late, plain, atol=10 * np.spacing(abs(t0)))
        assert error(adaptive(config, "decay", 1, **span), np.exp(-TS)) < allowed(
            config
        )


@every_solver
def test_an_empty_span(config):
    for t in (0, 5):
        problem = dict(t0=t, t1=t, scale=1)
        assert np.all(values(fixed(config, "decay", 2, dt=0.1, **problem)) == 2)
        assert np.all(values(adaptive(config, "decay", 2, dt0=0.1, **problem)) == 2)


@every_solver
def test_very_short_solves_have_full_order(config):
    def miss(dt, count):
        t1 = count * dt
        return error(fixed(config, "decay", 1, t1=t1, dt=dt), np.exp(-t1 * TS))

    # Between its steps, collocation has the order of its polynomial.
    order = config.example.stages if config.is_a(ps.Radau) else config.order
    for count in (1, 2):
        assert miss(0.1, count) < miss(0.2, count) / 2 ** (order + 0.5)
    assert miss(1e-13, 1) < 1e-15


@every_solver
def test_a_trial_step_that_leaves_the_domain_is_rejected(config):
    for power, y0, t1, exact in [
        (0.6, 1, 2.4, (1 - 0.96 * TS) ** 2.5),
        (1.5, 4, 10, (0.5 + 5 * TS) ** -2),
    ]:
        sol = adaptive(config, "power", y0, a=power, t1=t1, dt0=1e6)
        assert sol.stats["num_rejected_steps"] > 0
        assert error(sol, exact) < y0 * allowed(config), power


@each_solver(ps.ChunkedImplicitEuler, ps.ProbAdamsMoulton)
def test_a_step_without_a_root_fails(config):
    sol = fixed(config, "square", 1, t1=0.9 * config.sub_steps, dt=0.45)
    assert not succeeded(sol)
    assert np.all(sol.ys[0] == 1) and np.all(sol.ys[-1] == np.inf)


@every_solver
def test_a_controller_gets_close_to_a_pole(config):
    sol = adaptive(config, "square", 1, t1=0.9, dt0=0.45)
    # The growth magnifies the first errors a hundred times.
    assert error(sol, 1 / (1 - 0.9 * TS)) < 100 * allowed(config)


@every_solver
def test_a_blow_up_fails_and_keeps_what_came_before(config):
    ts = np.r_[np.linspace(0, 0.9, 7), 1.1, 1.2, 1.5, 2]
    sol = adaptive(config, "square", 1, t1=2, ts=ts, rtol=1e-6)
    assert not succeeded(sol)
    assert_close(sol.ys[:7, 0], 1 / (1 - ts[:7]), rtol=20 * config.accuracy(1e-6))
    assert np.all(sol.ys[7:] == np.inf)


# Like `diffrax.Euler`, `ChunkedEuler` does not check that its steps are stable.
@each_solver(
    *FILTERS,
    ps.ParaIEKS,
    ps.Radau,
    ps.ChunkedImplicitEuler,
    ps.ProbAdamsBashforth,
    ps.ProbAdamsMoulton,
)
def test_long_steps_on_a_decay_are_right_or_fail(config):
    for rate in (1, 2, 5, 10, 25, 70, 1e3, 1e4, 1e6):
        t1 = 1 if rate > 100 else 10
        sol = fixed(config, "decay", 1, a=rate, t1=t1, dt=0.1)
        if succeeded(sol):
            assert np.abs(sol.ys[-1]).max() < 0.01, rate
        else:
            assert rate > 1 or config.is_a(ps.EK0)
            assert ended(sol, RESULTS.nonlinear_divergence), rate


@every_solver
def test_healthy_solves_raise_no_alarm(config):
    sol = fixed(config, "power of time", 0, a=7, dt=0.01)
    assert error(sol, TS**8) < 5 * 0.01**config.order * 8 ** (config.order - 1)
    sol = fixed(config, "jump", 0, a=0.505, dt=0.01)
    # At higher orders, the check may flag a rough field on fixed steps.
    if succeeded(sol) or config.order <= 4:
        assert error(sol, np.maximum(1 - np.exp(0.505 - TS), 0)) < 0.02
    sol = adaptive(config, "decay", 1, t1=60, rtol=1e-4, atol=1e-7)
    assert np.abs(values(sol)[-1]).max() < 1e-6


@every_solver
def test_a_field_that_stops_being_finite_fails(config):
    for field in ("hole", "wall"):
        sol = fixed(config, field, 1, a=0.53, dt=1 / 64)
        assert ended(sol, RESULTS.nonfinite), field
        assert_close(sol.ys[:6, 0], np.exp(-TS[:6]), atol=on_64_steps(config))
        assert np.all(sol.ys[6:] == np.inf), field
        assert ended(fixed(config, field, 1, a=-1, dt=1 / 64), RESULTS.nonfinite), field
    sol = adaptive(config, "hole", 1, a=0.53)
    assert not succeeded(sol) and np.all(sol.ys[6:] == np.inf)
    assert_close(sol.ys[:6, 0], np.exp(-TS[:6]), atol=allowed(config))


@every_solver
def test_a_start_that_is_not_finite_fails(config):
    for bad, field in itertools.product([np.nan, np.inf], ["decay", "power of time"]):
        sol = fixed(config, field, [1, bad, 1], dt=1 / 64)
        assert ended(sol, RESULTS.nonfinite), (bad, field)


@every_solver
def test_too_few_steps(config):
    dt = 0.45 / (config.max_steps * config.sub_steps)
    sol = fixed(config, "decay", 1, dt=dt)
    assert ended(sol, RESULTS.max_steps_reached)
    assert_close(sol.ys[:, 0], np.where(TS < 0.45, np.exp(-TS), np.inf), atol=dt)
