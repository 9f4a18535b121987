"""The solvers among Diffrax's other parts, and with other kinds of field and state."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps

from ..helpers import RESULTS, assert_close, decay, solve
from .common import KEY, build

EVERYTHING = diffrax.SaveAt(t1=True, dense=True, solver_state=True)


def oscillator(t, u, du, args):
    return -u


@pytest.mark.quick
def test_a_key_fixes_the_trajectory_and_recompiles_nothing():
    traces = []

    @eqx.filter_jit
    def end(solver):
        traces.append(None)
        return solve(decay, solver, 1.0, dt0=0.1).ys[0]

    first = end(build("AB1", 1.0))
    assert end(build("AB1", 1, jax.random.PRNGKey(0))) == first
    assert end(build("AB1", 1.0, jax.random.key(1))) != first
    twice = end(build("AB1", np.float32(2)))
    assert_close(twice - 0.9**10, 2 * (first - 0.9**10), rtol=1e-12)
    assert len(traces) == 1


def test_float32_loses_little(float32):
    def error(solver):
        ys = solve(decay, solver, 1.0, dt0=1 / 5000, max_steps=5001).ys
        assert ys.dtype == np.float32
        return abs(float(ys[0]) - np.exp(-1))

    peer = error(diffrax.Tsit5())
    assert error(build("AB5", 1.0)) < 10 * peer and error(build("AM2", 1.0)) < 10 * peer


def test_a_second_order_term_and_an_event_with_no_end():
    event = diffrax.Event(lambda t, y, args, **_: y[0], optx.Newton(1e-10, 1e-10))
    term, options = ps.SecondOrderTerm(oscillator), dict(event=event, saveat=EVERYTHING)
    sol = solve(term, build("AM4", 1e-3), (1.0, 0.0), t1=jnp.inf, **options)
    assert sol.result == RESULTS.event_occurred
    assert_close((sol.ts[0], sol.ys[1][0]), (np.pi / 2, -1.0), atol=1e-6)
    assert_close(sol.derivative(1.0), (-np.sin(1), -np.cos(1)), atol=1e-6)


def test_an_event_does_not_hide_a_nan():
    def field(t, y, args):
        return jnp.where(t > 0.55, jnp.nan, -y)

    event = diffrax.Event(lambda t, y, args, **_: y - 0.1)
    sol = solve(field, build("AB2", 0.1), 1.0, dt0=0.1, event=event, throw=False)
    assert sol.result == RESULTS.nonfinite
    assert_close(sol.ys[0], np.exp(-0.6), rtol=0.01)


def test_a_failure_raises():
    with pytest.raises(Exception, match="Nonlinear solve diverged"):
        solve(decay, build("AB1"), 1.0, t1=1e4, dt0=1e3)


class TestResuming:
    @staticmethod
    @eqx.filter_jit
    def leg(scale, t0, t1, y0, state):
        solver, dt0 = build("AB3", scale), jnp.sign(t1 - t0) / 32
        options = dict(dt0=dt0, saveat=EVERYTHING, solver_state=state, max_steps=32)
        return solve(decay, solver, y0, t0, t1, **options)

    def run(self, scale, t0, t1, y0, state=None):
        return self.leg(*(np.array(x, float) for x in (scale, t0, t1, y0)), state)

    def test_it_continues_the_same_trajectory(self):
        whole, first = self.run(50, 0, 1, 1), self.run(50, 0, 0.5, 1)
        second = self.run(50, 0.5, 1, first.ys[0], first.solver_state)
        assert_close(second.ys, whole.ys, rtol=1e-14)
        joint = [whole.evaluate(0.5, left=left) for left in (True, False)]
        assert joint[0] == joint[1] == first.ys[0]

    @pytest.mark.parametrize("t0, t1", [(-0.25, 0.5), (0, -1)], ids=["early", "back"])
    def test_elsewhere_it_forgets_its_history(self, t0, t1):
        state = self.run(0, -1, 0, 3).solver_state
        assert_close(self.run(0, t0, t1, 1, state).ys[0], np.exp(t0 - t1), rtol=2e-5)


def test_a_field_without_derivatives():
    def field(t, y, args):
        return jax.pure_callback(np.negative, y, y)

    jacobian = ps.AnalyticJacobian(lambda t, y, args: -1.0)
    for solver in (build("AB3"), build("AM2", jacobian=jacobian)):
        assert_close(solve(field, solver, 1.0, dt0=0.02).ys[0], np.exp(-1), rtol=4e-5)
    with pytest.raises(ValueError, match="jacobian="):
        solve(field, build("AM2"), 1.0, dt0=0.02)


def test_a_nan_jacobian_is_a_failure():
    def field(t, y, args):
        """JAX has no derivative of it to use instead."""
        return jax.pure_callback(np.negative, y, y)

    solver = build("AM1", jacobian=ps.AnalyticJacobian(lambda t, y, args: jnp.nan))
    assert solve(field, solver, 1.0, dt0=0.1, throw=False).result == RESULTS.nonfinite


def test_a_relu_network():
    mlp = eqx.nn.MLP(3, 3, 16, 2, key=KEY)

    def end(solver):
        return solve(lambda t, y, mlp: mlp(y), solver, jnp.ones(3), t1=5, args=mlp).ys

    assert_close(end(build("AB2", 1e-3)), end(diffrax.Tsit5()), atol=1e-5)
