import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps
from probsolvers import problems

from .. import oracles
from ..helpers import (
    RESULTS,
    assert_close,
    both_orders,
    decay,
    each_filter,
    pid,
    solve,
    solve_problem,
)

both_scales = pytest.mark.parametrize("calibration", [ps.DynamicScale(), ps.MLEScale()])


def linear(t, y, rate):
    return -rate * y


@both_scales
@pytest.mark.parametrize(
    "kind, order, rate, t1",
    [
        (ps.EK0, 4, 1, 10),
        (ps.EK0, 3, 2, 10),
        (ps.EK1, 4, 1e4, 1),
        (ps.EK0, 3, 10, 1),
        (ps.EK0, 4, 100, 0.3),
    ],
)
def test_unstable_fixed_steps_fail(kind, order, rate, t1, calibration):
    solver = kind(order, calibration=calibration)
    sol = solve(linear, solver, 1.0, t1=t1, dt0=0.1, args=rate, throw=False)
    assert sol.result == RESULTS.nonlinear_divergence


@both_scales
def test_an_unstable_oscillation_fails(calibration):
    field = lambda t, y, args: 4 * jnp.stack([y[1], -y[0]]) - 1.2 * y  # noqa: E731
    solver, y0 = ps.EK0(calibration=calibration), jnp.array([1.0, 0.5])
    sol = solve(field, solver, y0, t1=10.0, dt0=0.1, throw=False)
    assert sol.result == RESULTS.nonlinear_divergence


def test_an_unstable_small_component_fails():
    rates, y0 = jnp.array([0.01, 2.0]), jnp.array([1e6, 1.0])
    sol = solve(linear, ps.EK0(4), y0, t1=5.0, dt0=0.1, args=rates, throw=False)
    assert sol.result == RESULTS.nonlinear_divergence


@pytest.mark.quick
def test_divergence_raises_unless_the_check_is_off():
    with pytest.raises(eqx.EquinoxRuntimeError, match="diverged"):
        solve(decay, ps.EK0(4), 1.0, t1=10.0, dt0=0.1)
    sol = solve(decay, ps.EK0(4, check_divergence=False), 1.0, t1=10.0, dt0=0.1)
    assert abs(sol.ys[0]) > 1


@both_scales
@pytest.mark.parametrize("solver", [(ps.EK0, 3), (ps.EK0, 4), (ps.EK1, 4)])
def test_healthy_solves_raise_no_alarm(solver, calibration):
    solver = solver[0](solver[1], calibration=calibration)

    def forced(t, y, which):
        jump = jnp.where(t > 0.505, 1.0, 0.0)
        return jnp.stack([8 * t**7, jump, jump - y])[which]

    for which, expected, atol in [
        (0, 1.0, 1e-5),
        (1, 0.495, 0.02),
        (2, 1 - np.exp(-0.495), 0.02),
    ]:
        sol = solve(forced, solver, 0.0, dt0=0.01, args=jnp.array(which))
        assert_close(sol.ys[0], expected, atol=atol)
    sol = solve(decay, solver, 1.0, t1=60.0, stepsize_controller=pid(1e-4))
    assert_close(sol.ys[0], 0.0, atol=1e-6)


@each_filter
def test_blow_up_keeps_what_came_before(kind):
    saveat = diffrax.SaveAt(ts=jnp.array([0.5, 0.9, 1.5]))
    options = dict(t1=2.0, saveat=saveat, stepsize_controller=pid(1e-6), throw=False)
    sol = solve(lambda t, y, args: y**2, kind(), 1.0, **options)
    assert not diffrax.is_okay(sol.result)
    assert_close(sol.ys, np.array([2, 10, np.inf]), rtol=1e-4)


@each_filter
@pytest.mark.parametrize(
    "event",
    [None, diffrax.Event(lambda t, y, args, **_: y - 0.1, optx.Newton(1e-8, 1e-8))],
)
def test_a_field_that_turns_nan(kind, event):
    field = lambda t, y, args: jnp.where(t > 0.52, jnp.nan, -y)  # noqa: E731
    saveat = diffrax.SaveAt(ts=jnp.array([0.4, 0.53, 0.9]))
    sol = solve(field, kind(), 1.0, dt0=0.05, event=event, saveat=saveat, throw=False)
    assert sol.result == RESULTS.nonfinite
    assert_close(sol.ys, np.array([np.exp(-0.4), np.inf, np.inf]), rtol=1e-5)


@both_orders
def test_too_few_steps(kind):
    sol = solve(decay, kind(), 1.0, max_steps=3, throw=False)
    assert sol.result == RESULTS.max_steps_reached


def test_a_constant_scale_on_widely_varying_steps_is_never_grossly_wrong():
    problem = problems.fitzhugh_nagumo()
    exact = oracles.scipy_solution(problem)
    solver = ps.EK1(7, calibration=ps.MLEScale())
    sols = [
        solve_problem(problem, solver, stepsize_controller=pid(rtol), throw=False)
        for rtol in jnp.logspace(-5, -7, 20)
    ]
    errors = [
        np.max(np.abs(x.ys[0] - exact)) for x in sols if diffrax.is_okay(x.result)
    ]
    assert errors and max(errors) < 0.05


CONTROL = diffrax.LinearInterpolation(jnp.array([0.0, 1.0]), jnp.array([0.0, 1.0]))
BROWNIAN = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), jax.random.key(0))
SDE = diffrax.MultiTerm(diffrax.ODETerm(decay), diffrax.ControlTerm(decay, BROWNIAN))
OSCILLATOR = ps.SecondOrderTerm(lambda t, u, du, args: -u)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:.*(Complex dtype|not marked as converging)")
@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: ps.EK0(0), "num_derivatives.*between 1 and 11"),
        (lambda: ps.EK1(12), "num_derivatives.*between 1 and 11"),
        (lambda: ps.DiagonalEK1(2.5), "num_derivatives.*integer"),
        (lambda: ps.EK0(calibration="mle"), "calibration.*MLEScale"),
        (lambda: ps.EK1(calibration=ps.MLEScale), r"calibration.*MLEScale\(\)"),
        (lambda: ps.EK0(prior=None), "prior"),
        (lambda: ps.EK0(initialisation=ps.MLEScale()), "initialisation"),
        (lambda: ps.EK0(check_divergence="no"), "check_divergence"),
        (lambda: ps.EK1(jacobian=lambda t, y, args: y), "jacobian.*AnalyticJacobian"),
        (lambda: ps.EK1(jacobian=ps.AnalyticDiagonal(decay)), "DiagonalEK1"),
        (lambda: ps.EK1(calibration=ps.MLEScale(True)), "per dimension"),
        (lambda: ps.DynamicScale(2.0), "per_dimension.*FixedScale"),
        (lambda: ps.FixedScale(-1.0), "scale.*positive"),
        (lambda: ps.FixedScale(jnp.ones((2, 2))), "scale.*vector"),
        (lambda: ps.AnalyticJacobian(jnp.eye(2)), "fn.*function"),
        (
            lambda: solve(
                decay, ps.EK0(calibration=ps.FixedScale(jnp.ones(3))), jnp.ones(2)
            ),
            "3 entries",
        ),
        (
            lambda: solve(
                decay, ps.EK1(jacobian=ps.AnalyticJacobian(decay)), jnp.ones(2)
            ),
            r"jacobian.*\(2, 2\)",
        ),
        (
            lambda: solve(
                decay,
                ps.DiagonalEK1(jacobian=ps.AnalyticDiagonal(lambda t, y, a: (y,))),
                jnp.ones(2),
            ),
            "jacobian.*like `y`",
        ),
        (
            lambda: solve(decay, ps.EK1(), jnp.ones(1000)),
            "max_covariance_size.*DiagonalEK1",
        ),
        (
            lambda: solve(
                decay, ps.EK0(), 1.0, stepsize_controller=diffrax.ConstantStepSize()
            ),
            "dt0",
        ),
        (lambda: solve(SDE, ps.EK0(), 1.0, dt0=0.1), "SDE"),
        (lambda: solve(diffrax.ControlTerm(decay, CONTROL), ps.EK0(), 1.0), "to_ode"),
        (lambda: solve(decay, ps.EK0(), 1j), "y0.*complex"),
        (
            lambda: solve(OSCILLATOR, ps.EK0(1), (1.0, 0.0)),
            "num_derivatives.*at least 2",
        ),
        (lambda: solve(OSCILLATOR, ps.EK0(), jnp.ones(2)), r"y0=\(u0, du0\)"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
