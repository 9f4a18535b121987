"""Derivatives by `t0` and by the time of a jump, on adaptive steps."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from .helpers import assert_close, exhaustive, pid, solve, unmatched

KEY, TS = jax.random.key(0), np.array([4.3, 6])


def field(t, y, jump):
    return jnp.stack([y[1], jnp.where(t > jump, 0.5, 0) - y[0]])


def exact(times):
    return jnp.sin(TS - times[0]) + (1 - jnp.cos(TS - times[1])) / 2


def smoothed(*inputs, saveat, **options):
    sol = diffrax.diffeqsolve(*inputs, saveat=diffrax.SaveAt(dense=True), **options)
    return ps.smooth(sol, TS).mean


def ys_of(via):
    return lambda *inputs, **options: via(*inputs, **options).ys


PLAIN = ys_of(diffrax.diffeqsolve)


@pytest.mark.parametrize(
    "solver, via",
    [
        (ps.EK0(), PLAIN),
        (unmatched(ps.EK0()), ys_of(ps.probsolve)),
        (unmatched(ps.EK0()), smoothed),
        (ps.ProbAdamsBashforth(3, key=KEY), PLAIN),
        (ps.Radau(2), PLAIN),
        exhaustive(ps.EK1(2), PLAIN),
        exhaustive(ps.ParaIEKS(2, window_size=4), PLAIN),
        exhaustive(ps.Perturbed(diffrax.Bosh3(), key=KEY), PLAIN),
    ],
)
def test_they_are_as_accurate_as_the_solution(solver, via):
    def position(times):
        ys = solve(
            *(field, solver, jnp.array([0, 1.0]), times[0], 6.0),
            args=times[1],
            via=via,
            saveat=diffrax.SaveAt(ts=TS),
            stepsize_controller=pid(1e-7, 1e-7, jump_ts=times[1:]),
            adjoint=diffrax.ForwardMode(),
        )
        return ys[:, 0], ys[:, 0]

    times = np.array([0, 2.5])
    slopes, values = jax.jit(jax.jacfwd(position, has_aux=True))(times)
    error = max(np.abs(values - exact(times)).max(), 1e-7)
    assert_close(slopes, jax.jacfwd(exact)(times), atol=30 * error)
