"""JAX's default precision."""

import itertools

import diffrax
import jax
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import problems

from .. import oracles
from ..helpers import assert_close, decay, exhaustive, pid, probsolve, solve
from .runs import adaptive, error, fixed, values
from .solvers import CHUNKED, GAUSSIAN, REFERENCE, each_solver

TS = np.linspace(0, 1, 11)
FORMS = ("polynomial",)
on_constant_steps = each_solver(
    default=["EK0", "EK1", "ChunkedImplicitEuler", "Bashforth"], extras=False
)
with_controller = each_solver(default=["EK0", "EK1"], extras=False)


def discretisation_error(config, dt):
    """On the decay. Every method of order 1 errs by half a step times t e⁻ᵗ."""
    return 0.19 * dt**config.order


@pytest.mark.sampled("EK0", "ChunkedImplicitEuler", "Bashforth")
@on_constant_steps
def test_5000_steps_lose_at_most_ten_times_what_tsit5_loses(config, float32):
    for t0, t1 in [(0, 1), (1, 0), (1900, 1901)]:
        problem = dict(t0=t0, t1=t1, a=t1 - t0, dt=(t1 - t0) / 5000, forms=FORMS)
        ours, theirs = (fixed(x, "decay", 1, **problem) for x in (config, REFERENCE))
        assert ours.ys.dtype == np.float32
        exact = np.exp(-np.abs(ours.ts.astype(float) - t0))
        allowed = 10 * error(theirs, exact) + discretisation_error(config, 1 / 5000)
        assert error(ours, exact) < allowed, t0


@on_constant_steps
def test_extreme_scales_on_constant_steps(config, float32):
    plain = values(fixed(config, "decay", 1, dt=1 / 32, forms=FORMS))
    for span, size in itertools.product([1e-9, 1, 1e9], repeat=2):
        problem = dict(t1=span, a=1 / span, dt=span / 32, forms=FORMS)
        ys = values(fixed(config, "decay", size, **problem))
        assert np.abs(ys / size - plain).max() < 1e-6, (span, size)


@with_controller
def test_extreme_scales_with_a_controller(config, float32):
    for span, size in itertools.product([1e-9, 1, 1e9], repeat=2):
        problem = dict(t1=span, a=1 / span, rtol=1e-5, atol=1e-5 * size, forms=FORMS)
        miss = error(adaptive(config, "decay", size, **problem), size * np.exp(-TS))
        assert miss < size * config.accuracy(1e-5), (span, size)


@with_controller
def test_times_far_from_zero_with_a_controller(config, float32):
    problem = dict(t0=1900, t1=1901, rtol=1e-6, atol=1e-9, forms=FORMS)
    sol = adaptive(config, "decay", 1, **problem)
    exact = np.exp(1900 - sol.ts.astype(float))
    assert error(sol, exact) < (
        1e-6 if config.is_a(*GAUSSIAN) else config.accuracy(1e-6)
    )


@each_solver(*CHUNKED, default=["ChunkedEuler"])
def test_dense_output_on_sub_steps_of_a_few_floats(config, float32):
    # The times round to a spacing of 1.2e-4.
    options = dict(dt0=1.5e-3, saveat=diffrax.SaveAt(dense=True), max_steps=64)
    sol = solve(decay, config.example, 1.0, 1900.0, 1900.0625, **options)
    # Diffrax makes one step of the last 100 floats.
    ts = 1900 + np.arange(380, dtype=np.float32) / 8192
    ys, slopes = jax.jit(jax.vmap(lambda t: (sol.evaluate(t), sol.derivative(t))))(ts)
    exact = np.exp(1900 - ts.astype(float))
    assert_close(ys, exact, atol=1e-5)
    assert_close(slopes, -exact, atol=2e-3)


@pytest.mark.sampled("EK1(8)")
@pytest.mark.parametrize(
    "solver",
    [
        ps.EK0(8),
        ps.EK1(8),
        exhaustive(ps.EK1(11)),
        exhaustive(ps.DiagonalEK1(8)),
        exhaustive(ps.ParaIEKS(8, window_size=16, parallel=False)),
    ],
    ids=lambda solver: f"{type(solver).__name__}({solver.num_derivatives})",
)
def test_high_orders(solver):
    ts = np.linspace(0, 20, 8)
    exact = oracles.scipy_solution(problems.lotka_volterra(), ts)
    with jax.enable_x64(False):
        problem = problems.lotka_volterra()
        options = dict(stepsize_controller=pid(1e-5), max_steps=20_000, ts=ts)
        sol = probsolve(
            problem.term, solver, problem.y0, t1=20.0, args=problem.args, **options
        )
        std = sol.posterior.std
    assert sol.ys.dtype == std.dtype == np.float32
    assert_close(sol.ys, exact, rtol=1e-4)
    assert np.all(np.isfinite(std)) and np.all(np.asarray(std)[1:] > 0)
