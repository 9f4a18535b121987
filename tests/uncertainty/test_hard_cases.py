"""Inputs on which the band was once wrong, or could not be differentiated."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import probsolvers as ps

from ..helpers import RESULTS, assert_close, decay, pid, probsolve

reverse_only = jax.custom_vjp(lambda y: -y)
reverse_only.defvjp(lambda y: (-y, None), lambda _, x: (-x,))


@pytest.mark.sampled("solver0")
@pytest.mark.parametrize(
    "solver, negate",
    [
        pytest.param(diffrax.Tsit5(), jnp.negative, marks=pytest.mark.quick),
        (ps.Radau(jacobian=ps.ReverseJacobian()), reverse_only),
        pytest.param(ps.IteratedEK0(), jnp.negative, marks=pytest.mark.exhaustive),
        pytest.param(ps.Radau(), jnp.negative, marks=pytest.mark.exhaustive),
    ],
)
def test_the_gradient_of_a_batched_loss(solver, negate):
    def one(k, y0):
        sol = probsolve(lambda t, y, k: k * negate(y), solver, y0, args=k)
        fit = sol.posterior.log_likelihood(jnp.zeros(1), noise_std=1.0)
        return jnp.stack([sol.ys[0], sol.posterior.std[0], fit])

    def losses(k):
        return jax.vmap(one, (None, 0))(k, jnp.array([1.0, 2.0])).sum(axis=0)

    expected = np.array([-3 / np.e, 0, 5 / np.e**2])
    assert_close(jax.jit(jax.jacrev(losses))(1.0), expected, atol=1e-6)


@pytest.mark.sampled("box")
@pytest.mark.parametrize("solver", [diffrax.Tsit5(), ps.Radau()])
@pytest.mark.parametrize("shape", ["bell", "box"])
def test_a_pulse_of_two_percent_of_the_span_is_never_missed(solver, shape):
    def field(t, y, c):
        bell = jnp.exp(-(((t - c) / 0.1) ** 2)) / (0.1 * np.pi**0.5)
        return -0.1 * y + (
            bell if shape == "bell" else jnp.where(abs(t - c) < 0.1, 5.0, 0)
        )

    @jax.jit
    def run(c, rtol):
        sol = probsolve(
            field, solver, 1.0, t1=10.0, args=c, stepsize_controller=pid(rtol)
        )
        return sol.ys[0], sol.posterior.error[0], sol.posterior.std[0]

    places = np.linspace(2, 8, 200)
    area = np.exp(0.01**2 / 4) if shape == "bell" else np.sinh(0.01) / 0.01
    exact = np.exp(-1) + area * np.exp(0.1 * (places - 10))
    for rtol in (1e-3, 1e-6):
        ys, error, std = np.array([run(c, rtol) for c in places]).T
        assert_close(ys + error, exact, atol=10 * rtol)
        assert np.all(np.abs(exact - ys) <= 3 * std)


class PassThrough(diffrax.AbstractStepSizeController):
    inner: diffrax.AbstractStepSizeController

    def wrap(self, direction):
        return PassThrough(self.inner.wrap(direction))

    def init(self, *inputs):
        return self.inner.init(*inputs)

    def adapt_step_size(self, *inputs):
        return self.inner.adapt_step_size(*inputs)


class Opaque(diffrax.AbstractStepSizeController):
    """It takes short steps around t = 5, and holds nothing that would say so."""

    def wrap(self, direction):
        return self

    def init(self, terms, t0, *_):
        return t0 + 0.5, None

    def adapt_step_size(self, t0, t1, *_):
        dt = jnp.clip(jnp.abs(t1 - 5) / 2, 1e-4, 0.5)
        return True, t1, t1 + dt, False, None, RESULTS.successful


@pytest.mark.parametrize("max_steps", [4096, None])
def test_the_reference_sees_what_a_controller_of_the_users_made_the_solve_see(
    max_steps,
):
    def box(t, y, args):
        return -0.1 * y + jnp.where((5 < t) & (t < 5.001), 1000.0, 0)

    def bell(t, y, args):
        return -0.1 * y + jnp.exp(-(((t - 5) / 1e-3) ** 2)) / (1e-3 * np.pi**0.5)

    wrapped = PassThrough(pid(1e-6, jump_ts=[5, 5.001]))
    cases = [(box, wrapped, np.expm1(1e-4) / 1e-4), (bell, Opaque(), 1 + 2.5e-9)]
    for field, controller, area in cases[max_steps is None :]:
        options = dict(stepsize_controller=controller, max_steps=max_steps)
        sol = probsolve(field, diffrax.Tsit5(), 1.0, t1=10.0, **options)
        assert_close(
            sol.ys[0] + sol.posterior.error[0], np.exp(-1) + area * np.exp(-0.5), 1e-7
        )
        assert sol.posterior.std[0] < 2 * abs(sol.posterior.error[0]) + 1e-7
        assert set(sol.stats) == {
            "max_steps",
            *(f"num_{x}steps" for x in ("", "accepted_", "rejected_")),
        }


def test_a_pulse_is_seen_after_more_steps_than_are_recorded():
    def field(t, y, args):
        return jnp.exp(-(((t - 0.93) / 1e-3) ** 2)) / (1e-3 * np.pi**0.5)

    sol = probsolve(field, diffrax.Euler(), 0.0, dt0=1e-4, max_steps=10_001)
    assert_close(sol.ys[0], 1.0, atol=1e-9)
    assert sol.posterior.std[0] < 1e-6


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), ps.Radau()])
def test_the_spread_needs_no_size_of_the_mean_or_of_the_std(solver):
    """At rest, only the tangents' own errors can choose the steps."""

    @jax.jit
    def std(mean, spread):
        y0, force = (ps.Uncertain(mean * x, std=spread) for x in (np.ones(2), 1.0))

        def field(t, y, force):
            return jnp.stack([y[1], force - 400 * jnp.sin(y[0])])

        options = dict(t1=6.0, args=force, stepsize_controller=pid(1e-3))
        return (
            probsolve(field, solver, y0, **options).posterior.input_std[0, 0] / spread
        )

    exact = np.linalg.norm([np.cos(120), np.sin(120) / 20, (1 - np.cos(120)) / 400])
    for mean, spread in [(0.0, 0.01), (1e-16, 0.01), (1e-16, 1e-18), (0.0, 1e-12)]:
        assert_close(std(mean, spread), exact, rtol=0.01)


@pytest.mark.parametrize("cancels", [True, False])
def test_rounding_in_a_conserved_total_is_in_the_band(cancels):
    """The Test Set's E5, in which y₂ − y₃ − y₄ stays zero."""

    def field(t, y, args):
        a, b = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2]
        c, m = 1.13e3 * y[3], 1.13e9 * y[1] * y[2]
        third = a - b + c - m if cancels else (a - m) - (b - c)
        return jnp.stack([-a - b, a - m, third, b - c])

    @jax.jit
    def end(rtol):
        y0, controller = np.array([1.76e-3, 0, 0, 0]), pid(rtol, 1.7e-24)
        options = dict(ts=np.logspace(1, 13, 7), stepsize_controller=controller)
        sol = probsolve(field, ps.Radau(), y0, t1=1e13, throw=False, **options)
        return sol.result, sol.ys[:, 1], sol.posterior.std[:, 1]

    for rtol in np.logspace(-5, -7, 5):
        result, ys, std = end(rtol)
        assert result == RESULTS.successful and np.all(std[:3] < 1e-3 * ys[:3])
        assert abs(ys[-1] - 8.8612e-23) <= 3 * std[-1] + 1e-27
        assert cancels or std[-1] < 1e-24


@pytest.mark.quick
def test_a_start_that_is_not_finite_gets_no_reference_solve():
    calls = []

    def field(t, y, args):
        jax.debug.callback(lambda: calls.append(None))
        return -y

    y0 = np.array([1, np.nan])
    sol = probsolve(field, diffrax.Euler(), y0, dt0=0.5, throw=False)
    jax.effects_barrier()
    assert sol.result == RESULTS.nonfinite and len(calls) == 2
    with pytest.raises(eqx.EquinoxRuntimeError, match="`y0` must be finite"):
        probsolve(decay, diffrax.Euler(), y0, dt0=0.5)


def test_an_algebraic_variable_that_is_saved_at_its_jump():
    def field(t, y, args):
        return jnp.stack([-y[1], y[1] - jnp.where(t > 1, 3.0, 1.0) * y[0]])

    term, controller = ps.MassMatrixTerm(field, [1.0, 0]), pid(1e-5, jump_ts=[1.0])
    options = dict(t1=2.0, ts=[0.5, 1.0], stepsize_controller=controller)
    sol = probsolve(term, ps.Radau(), np.ones(2), **options)
    assert_close(sol.ys[1], np.array([1, 3]) / np.e, rtol=1e-4)
    assert np.all(sol.posterior.std < 1e-4)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), ps.Radau()])
def test_a_population_that_grows_from_far_below_atol(solver):
    ts = np.linspace(0, 150, 51)

    @jax.jit
    def run(y0, rate, seasons):
        def field(t, y, _):
            return y * (rate - seasons * jnp.cos(0.1 * t) - jnp.abs(y))

        options = dict(stepsize_controller=pid(1e-6), saveat=diffrax.SaveAt(ts=ts))
        sol = probsolve(field, solver, y0, t1=150.0, **options)
        return sol.ys, sol.posterior.std

    fine = np.linspace(0, 150, 150_001)
    # From a tiny start, and through troughs of 1e-43.
    for y0, rate, seasons in [(1e-100, 3.0, 0.0), (0.5, 0.0, 5.0)]:
        growth = np.exp(rate * fine - 10 * seasons * np.sin(0.1 * fine))
        total = cumulative_trapezoid(growth, fine, initial=0)
        exact = (growth / (1 / y0 + total))[::3000]
        ys, std = run(y0, rate, seasons)
        assert np.all(np.abs(ys - exact) <= 2 * std + 1e-5)
        assert np.linalg.norm(ys - exact) > 0.5 * np.linalg.norm(std) > 0.01
