"""A start that is not finite ends an adaptive solve at once."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from .helpers import RESULTS, assert_close, exhaustive, pid, probsolve, solve

KEY = jax.random.key(0)
FILTERS = [
    ps.EK0(2),
    ps.ParaIEKS(1, window_size=2, parallel=False),
    *map(exhaustive, [ps.IteratedEK0(), ps.EK1(), ps.DiagonalEK1(), ps.BlockEK1()]),
]
ADAMS = [
    ps.ProbAdamsBashforth(2, key=KEY, scale=1e-3),
    exhaustive(ps.ProbAdamsMoulton(2, key=KEY, scale=1e-3)),
]
OTHERS = [
    ps.Radau(),
    ps.ChunkedEuler(4),
    ps.Perturbed(diffrax.Tsit5(), key=KEY, scale=1e-3),
    exhaustive(ps.Radau(2, chunk_size=2)),
    exhaustive(ps.ChunkedImplicitEuler(4)),
    exhaustive(ps.Perturbed(ps.Radau(), key=KEY, scale=1e-3)),
]


def each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda x: type(x).__name__)


def run(solver, first, rate=1.0, via=solve, **options):
    y0, rate = jnp.array([first, 1.0]), jnp.asarray(rate)
    return via(_decay, solver, y0, args=rate, stepsize_controller=pid(1e-4), **options)


def _decay(t, y, rate):
    return -rate * y


def assert_fails_at_once(sol):
    assert sol.result == RESULTS.nonfinite
    assert np.all(sol.stats["num_steps"] == 1)


@each(FILTERS + ADAMS + OTHERS)
def test_a_nan_in_y0_raises(solver):
    assert_close(run(solver, 1.0).ys[0], np.full(2, np.exp(-1)), rtol=0.01)
    for first in (np.nan, np.inf):
        with pytest.raises(eqx.EquinoxRuntimeError, match="Nonfinite"):
            run(solver, first)


@each(FILTERS + ADAMS + OTHERS)
@pytest.mark.sampled("EK0", "ProbAdamsBashforth", "ChunkedEuler")
def test_a_nan_in_y0_is_the_result_of_probsolve(solver):
    for first in (np.nan, -np.inf):
        assert_fails_at_once(run(solver, first, via=probsolve, throw=False))


@each(FILTERS + ADAMS)
def test_a_nan_in_the_field_at_the_start(solver):
    with pytest.raises(eqx.EquinoxRuntimeError, match="Nonfinite"):
        run(solver, 1.0, rate=np.nan)
