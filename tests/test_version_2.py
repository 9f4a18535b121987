"""Solutions that the last release of format 2 stored, by `solution(name, 0, 1, Y0)`."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from .helpers import RESULTS, assert_close
from .test_promises import STORED

Y0, KEY = np.ones(2), jax.random.key(0)
DECAY = diffrax.ODETerm(lambda t, y, k: -k * y)
DAE = ps.MassMatrixTerm(lambda t, y, k: jnp.stack([-k * y[0], y[0] - y[1]]), [1.0, 0])
HALF = diffrax.Event(lambda t, y, k, **_: y[0] - 0.37)
SAME = ps.WithResets(diffrax.Tsit5(), lambda t, y, k: y, [0.5])
CASES = {
    "event": dict(solver=diffrax.Tsit5(), event=HALF),
    "uncertain": dict(solver=diffrax.Tsit5(), args=ps.Uncertain(1.0, std=0.1)),
    "radau": dict(solver=ps.Radau(), terms=DAE),
    "filter": dict(solver=ps.EK1(), terms=DAE),
    "iterated": dict(solver=ps.IteratedEK0()),
    "windows": dict(solver=ps.ParaIEKS(window_size=2, parallel=False)),
    "adams": dict(solver=ps.ProbAdamsMoulton(3, key=KEY, scale=0.01), num_samples=4),
    "resets": dict(solver=SAME),
}


def solution(name, t0, t1, y0, **options):
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    options |= dict(terms=DECAY, args=1.0, saveat=saveat) | CASES[name]
    return ps.probsolve(t0=t0, t1=t1, dt0=0.125, y0=y0, **options)


def stored(name):
    like = eqx.filter_eval_shape(solution, name, 0.0, 1.0, Y0)
    return ps.load(STORED / f"version_2_{name}.eqx", like)


@pytest.mark.parametrize("name", CASES)
def test_it_opens(name):
    sol = stored(name)
    ending = RESULTS.event_occurred if name == "event" else RESULTS.successful
    assert sol.result == ending
    assert_close(sol.ys[0], Y0 / np.e, rtol=1e-3)
    spread = 0.1 / np.e if name == "uncertain" else 0
    assert_close(sol.posterior.std[0], Y0 * spread, atol=1e-3)


@pytest.mark.sampled("radau", "filter")
@pytest.mark.parametrize("name", [x for x in CASES if x != "event"])
def test_it_resumes(name):
    first = stored(name)
    sol = solution(name, 1.0, 2.0, first.ys[0], solver_state=first.solver_state)
    assert_close(sol.ys[0], Y0 / np.e**2, rtol=1e-3)


def conditioned_twice():
    solver, ts = ps.EK0(1, calibration=ps.FixedScale(1.0)), np.array([0.25, 0.5, 1])
    posterior = ps.probsolve(
        *(DECAY, solver, 0.0, 1.0, 0.125, 1.0, ps.Uncertain(1.0, std=0.1)),
        saveat=diffrax.SaveAt(ts=ts),
        propagation=ps.CubaturePropagation(num_points=4),
    ).posterior
    for data in ([0.8, np.nan, np.nan], [np.nan, 0.6, np.nan]):
        posterior = posterior.condition(np.array(data), noise_std=0.05)
    return posterior


def test_a_posterior_that_was_conditioned_twice_takes_further_data():
    """The file also holds what that release gave for those data."""
    like = (eqx.filter_eval_shape(conditioned_twice), np.zeros(3))
    posterior, expected = ps.load(STORED / "version_2_conditioned.eqx", like)
    given = posterior.condition(np.array([np.nan, np.nan, 0.3]), noise_std=0.01)
    assert_close(given.mean, expected, rtol=1e-10)
