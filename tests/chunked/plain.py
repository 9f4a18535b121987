"""Euler's methods, one step at a time."""

import jax
import jax.numpy as jnp


def backward_euler(field, grid, y0, args=None, iterations=12):
    """Undamped Newton from the last state. Also says which states were reached."""

    def step(carry, times):
        (start, alive), (t0, t1) = carry, times

        def residual(y):
            return y - start - (t1 - t0) * field(t1, y, args)

        def newton(y, _):
            correction = jnp.linalg.solve(jax.jacfwd(residual)(y), residual(y))
            return y - correction, correction

        y, corrections = jax.lax.scan(newton, start, length=iterations)
        alive &= jnp.all(jnp.abs(corrections[-1]) <= 1e-9 * jnp.abs(y) + 1e-300)
        return (y, alive), (y, alive)

    _, (ys, alive) = jax.lax.scan(step, (y0, True), (grid[:-1], grid[1:]))
    return jnp.concatenate([y0[None], ys]), jnp.append(True, alive)


def forward_euler(field, grid, y0, args=None):
    def step(y, times):
        t0, t1 = times
        y = y + (t1 - t0) * field(t0, y, args)
        return y, y

    ys = jax.lax.scan(step, y0, (grid[:-1], grid[1:]))[1]
    return jnp.concatenate([y0[None], ys]), jnp.ones(len(grid), bool)


def pendulum(t, y, args):
    """Nonlinear, and dependent on time."""
    return jnp.stack([y[1], -args[0] * jnp.sin(y[0]) - args[1] * y[1] + jnp.cos(3 * t)])
