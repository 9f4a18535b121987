import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import assert_close, central_differences, probsolve, solve

TS = np.array([0.0, 0.33, 1.2, 1.9])


def field(t, y, args):
    rate, bend = args
    return rate * y - bend * y**2 + jnp.cos(3 * t)


def test_mean_std_and_likelihood():
    solver = ps.ParaIEKS(2, window_size=10, max_iterations=9, calibration=ps.MLEScale())
    data = jnp.array([0.5, 0.9, 0.7, 0.3])

    def outputs(x):
        sol = probsolve(
            field, solver, x[2], t1=2.0, dt0=1.0, args=x[:2], ts=TS, max_steps=2
        )
        posterior = sol.posterior
        likelihood = posterior.log_likelihood(data, noise_std=0.05)
        values = jnp.stack([sol.ys.sum(), posterior.std.sum(), likelihood])
        return values, sol.stats["num_fallbacks"]

    # One output at a time, so that a single compiled gradient serves them all.
    @jax.jit
    def evaluate(x, weights):
        values, pull, num_fallbacks = jax.vjp(outputs, x, has_aux=True)
        return values, pull(weights)[0], num_fallbacks

    # The second needs the fall-back. In the third, the Jacobian is zero.
    for x, fell_back in [([0.5, 1, 0.5], 0), ([5, 4, 0.05], 1), ([0, 0, 0.5], 0)]:
        x, rows = np.array(x, float), np.eye(3)
        actual = np.array([evaluate(x, row)[1] for row in rows])
        expected = central_differences(lambda x: evaluate(x, np.zeros(3))[0], x, 1e-3)
        assert bool(evaluate(x, rows[0])[2]) == fell_back
        scale = np.abs(expected).max(axis=1, keepdims=True)
        assert_close(actual / scale, expected / scale, atol=1e-6)


def test_forward_mode_reaches_the_grid_and_the_scale():
    def outputs(x):
        calibration = ps.FixedScale(x[1])
        solver = ps.ParaIEKS(2, window_size=6, calibration=calibration, parallel=False)
        grid = jnp.linspace(0.1, 1, 11) ** x[0]
        sol = ps.solve_on_grid(diffrax.ODETerm(field), solver, grid, 0.5, (0.5, 1.0))
        return jnp.stack([sol.ys[4], sol.ys[-1], 1e3 * sol.posterior.std[7]])

    x = np.array([1.3, 2.0])
    push = jax.jit(lambda x, dx: jax.jvp(outputs, (x,), (dx,)))
    actual = np.array([push(x, dx)[1] for dx in np.eye(2)]).T
    expected = central_differences(lambda x: push(x, x)[0], x, 1e-3)
    assert_close(actual, expected, rtol=1e-6, atol=1e-10)


def test_second_derivatives_in_a_batch_with_an_empty_span():
    def final(bend, t1):
        solver = ps.ParaIEKS(1, window_size=8, parallel=False, fallback=False)
        options = dict(t1=t1, dt0=0.5, args=(0.5, bend), adjoint=diffrax.ForwardMode())
        return solve(field, solver, 0.5, **options).ys[0]

    def slope(fn):
        return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))

    batch = lambda x: jax.vmap(final, (None, 0))(x, jnp.array([1.0, 0.5, 0.0]))  # noqa: E731
    everything = jax.jit(slope(slope(batch)))
    (_, first), (_, second) = everything(jnp.array(1.0))
    expected = central_differences(lambda x: everything(jnp.asarray(x))[0], 1.0, 1e-3)
    assert_close(np.stack([first, second]), expected, rtol=1e-6, atol=1e-12)


def test_passes_that_do_not_settle_raise_in_reverse_mode():
    """At rest the solve needs no Jacobian, so only the derivative meets a wrong one."""
    wrong = ps.AnalyticJacobian(lambda t, y, a: 0.0)
    solver = ps.ParaIEKS(2, window_size=64, parallel=False, jacobian=wrong)

    def end(y0):
        return solve(lambda t, y, _: 30 * y * (1 - y), solver, y0, t1=4.0, dt0=4.0).ys[
            0
        ]

    with pytest.raises(Exception, match="derivative of a window"):
        jax.jit(jax.grad(end))(1.0).block_until_ready()
