"""The default noise, and the spread that `probsolve` gives it."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.integrate import solve_ivp

import probsolvers as ps

from ..helpers import (
    assert_close,
    central_differences,
    decay,
    exhaustive,
    probsolve,
    solve,
)

KEY, TS, Y0 = jax.random.key(0), np.linspace(1, 25, 13), np.array([0, 1.9])
IMPLICIT = diffrax.ImplicitEuler(root_finder=optx.Newton(rtol=1e-10, atol=1e-10))
SOLVERS = [
    ps.Perturbed(diffrax.Bosh3(), key=KEY),
    ps.ProbAdamsBashforth(3, key=KEY),
    ps.ProbAdamsMoulton(2, key=KEY),
]
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)


def pendulum(t, y, _=None):
    return jnp.stack([y[1], -jnp.sin(y[0])])


@each_solver
def test_the_ensemble_is_the_same_in_any_units_and_matches_its_error(solver):
    @jax.jit
    def run(time, unit):
        field = lambda t, y, _: pendulum(t, y / unit) * unit / time  # noqa: E731
        span = dict(t0=0 * time, t1=25 * time, dt0=0.05 * time, ts=TS * time)
        x = probsolve(field, solver, Y0 * unit, num_samples=8, **span).posterior
        with jax.numpy_rank_promotion("allow"):
            return [y / unit for y in (x.mean, x.std, x.error, x.samples)]

    exact = solve_ivp(
        jax.jit(pendulum), (0, 25), Y0, "DOP853", TS, rtol=1e-11, atol=1e-11
    )
    mean, std, estimate, samples = map(np.asarray, run(1.0, np.ones(2)))
    error = exact.y.T - mean
    assert_close(estimate, error, atol=0.01 * np.abs(error).max())
    assert np.all(np.abs(error) <= 1.1 * std)
    assert_close(np.sum(error**2, 0) / np.sum(std**2, 0), np.ones(2), atol=0.3)
    assert_close((samples.mean(0), samples.std(0, ddof=1)), (mean, std), rtol=1e-8)
    for time, unit in [(1e-3, [1e6, 1e-6]), (60.0, [1e-6, 1.0])]:
        new = run(time, np.array(unit))
        assert_close(new[0], mean, atol=1e-9)
        assert_close(new[3], samples, atol=0.02 * std.max())


@pytest.mark.parametrize(
    "solver, growth",
    [
        (ps.Perturbed(diffrax.Euler(), key=KEY), lambda z: 1 + z),
        (ps.Perturbed(diffrax.Heun(), key=KEY), lambda z: 1 + z + z**2 / 2),
        (ps.Perturbed(IMPLICIT, key=KEY), lambda z: 1 / (1 - z)),
        (ps.ProbAdamsBashforth(1, key=KEY), lambda z: 1 + z),
        (ps.ProbAdamsMoulton(1, key=KEY), lambda z: 1 / (1 - z)),
    ],
)
def test_the_noise_of_a_step_is_its_local_error(solver, growth):
    rates, y0 = np.array([-0.02, -0.2, 0.1, 0]), np.array([1e6, 1e-6, 1, 1])
    y1 = solve(lambda t, y, _: rates * y, solver, y0, dt0=1.0).ys[0]
    white = jax.random.normal(jax.random.fold_in(KEY, 0), (4,))[0]
    noise, error = y1 / y0 - growth(rates), np.exp(rates) - growth(rates)
    # Heun's method has only a guess of its own error, from that of Euler's.
    assert_close(np.log2(np.abs(noise[:3] / white / error[:3])), np.zeros(3), atol=1)
    assert noise[3] == 0


def test_a_stiff_exchange_keeps_its_total_and_gets_little_noise():
    field = lambda t, y, _: 1e4 * (y[::-1] - y)  # noqa: E731
    solver = ps.ProbAdamsMoulton(1, key=KEY)
    y1 = solve(field, solver, np.array([2.0, 0]), dt0=0.5).ys[0]
    assert_close(y1, np.ones(2), atol=1e-6)
    assert_close(jnp.sum(y1), 2.0, rtol=1e-12)


def test_steps_without_noise_have_a_spread_too():
    solver = ps.ProbAdamsBashforth(3, key=KEY)
    posterior = probsolve(decay, solver, 1.0, dt0=0.5, num_samples=5).posterior
    assert_close(posterior.std, np.abs(np.exp(-1) - posterior.mean), rtol=0.1)
    assert_close(posterior.samples.std(0, ddof=1), posterior.std, rtol=1e-6)


def test_a_bounce_carries_the_error_on():
    def fall(t, y, _):
        return jnp.stack([y[1], -10 - y[1]])

    def bounce(t, y, _):
        return y * jnp.array([1, -0.8])

    floor = diffrax.Event(
        lambda t, y, args, **_: y[0], optx.Newton(1e-10, 1e-10), False
    )

    def end(solver, dt0, **options):
        options |= dict(dt0=dt0, saveat=diffrax.SaveAt(t1=True, solver_state=True))
        first = probsolve(
            fall, solver, jnp.array([5.0, 0]), t1=2.0, event=floor, **options
        )
        y0, state = ps.apply_reset(bounce, first, event=floor)
        return probsolve(
            fall, solver, y0, first.ts[0], 2.0, solver_state=state, **options
        )

    drop = lambda t, y0: solve_ivp(  # noqa: E731
        jax.jit(fall), (t, 2), y0, args=(0,), rtol=1e-10, atol=1e-10, events=hit
    )
    hit = lambda t, y, _: y[0]  # noqa: E731
    hit.terminal, hit.direction = True, -1
    first = drop(0, [5.0, 0])
    exact = drop(first.t[-1], bounce(0, first.y[:, -1], 0)).y[:, -1]
    sol = end(ps.Perturbed(diffrax.Heun(), key=KEY), 0.05, num_samples=4)
    assert_close(sol.posterior.error[0], exact - sol.ys[0], rtol=0.05)


@pytest.mark.parametrize("solver", [SOLVERS[0], *map(exhaustive, SOLVERS[1:])])
def test_gradients_of_a_batch_equal_finite_differences(solver):
    def loss(x):
        def one(y0):
            field = lambda t, y, _: x[0] * pendulum(t, y)  # noqa: E731
            sol = probsolve(field, solver, y0, dt0=0.25, ts=[0.0, 1.0], num_samples=3)
            return sol.posterior

        posteriors = jax.vmap(one)(jnp.stack([x[1:], 0 * x[1:]]))
        std = jax.vmap(lambda p: p.std)(posteriors)
        return jnp.sum(posteriors.samples[:, 0]) + 100 * jnp.sum(std)

    both, x = jax.jit(jax.value_and_grad(loss)), np.array([1.2, 0.5, 1.0])
    assert_close(both(x)[1], central_differences(lambda x: both(x)[0], x), rtol=1e-4)


@pytest.mark.quick
def test_what_it_refuses():
    def backwards(y0):
        adjoint = diffrax.BacksolveAdjoint()
        solver = ps.Perturbed(diffrax.Heun(), key=KEY)
        return solve(decay, solver, y0, dt0=0.5, adjoint=adjoint).ys[0]

    with pytest.raises(Exception, match="cannot retrace"):
        jax.grad(backwards)(1.0)
    scaled = ps.ProbAdamsBashforth(1, key=KEY, scale=1.0)
    sol = eqx.filter_eval_shape(lambda: probsolve(decay, scaled, 1.0, dt0=0.5))
    posterior = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), sol.posterior)
    with pytest.raises(AttributeError, match="only if its solver has no `scale`"):
        _ = posterior.error
