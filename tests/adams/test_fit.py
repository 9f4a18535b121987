import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import probsolvers as ps
from probsolvers import problems

from ..helpers import decay, probsolve
from .common import build, rms

TERM = diffrax.ODETerm(lambda t, y, rates: rates[0] * t - rates[1] * y)


def test_the_fitted_spread_matches_the_error():
    problem, ts = problems.fitzhugh_nagumo(), np.linspace(0.5, 20, 40)
    term, y0, args = problem.term, problem.y0, problem.args
    field = jax.jit(lambda t, y: term.vf(t, y, args))
    exact = scipy.integrate.solve_ivp(field, (0, 20), y0, "DOP853", ts, rtol=1e-8).y.T

    span = (0, 20, 0.1, y0, args)
    scale = ps.fit_scale(term, build("AM2", 100), *span, num_samples=32).scale
    solver = build("AM2", scale, jax.random.key(1))
    # It holds for other steps too.
    for dt0 in jnp.array([0.1, 0.025]):
        sol = probsolve(term, solver, y0, t1=20.0, dt0=dt0, args=args, ts=ts)
        assert 1 / 3 < rms(sol.ys - exact) / rms(sol.posterior.std) < 3


def fit_euler(y0, *rates):
    y0, rates = jnp.array(y0, float), jnp.array(rates, float)
    return ps.fit_scale(
        TERM, build("AB1"), 0, 1, 0.05, y0, rates, num_samples=2000
    ).scale


@pytest.mark.parametrize("size", [1, 1e-9, 1e9])
def test_it_minimises_the_bhattacharyya_distance(size):
    steps = np.arange(1, 21)
    error = 2 * np.abs(0.9**steps - 0.95 ** (2 * steps))
    unit_variance = 0.05**3 * np.cumsum(0.81 ** (steps - 1))

    def distance(scale):
        variance = scale**2 * unit_variance
        return np.sum(np.log((variance + error**2) / (2 * np.sqrt(variance) * error)))

    expected = scipy.optimize.minimize_scalar(distance, bounds=(0.01, 10)).x
    assert fit_euler(size, 0, 2) == pytest.approx(size * expected, rel=0.05)


def test_an_exact_solver_gets_no_noise():
    assert fit_euler(1, 0, 0) == 0


def test_an_unstable_solve_is_refused():
    with pytest.raises(Exception, match="smaller `dt0`"):
        fit_euler(1, 0, 1e4)


def test_noise_that_gives_no_spread_is_refused():
    solver = build("AM1", noise=ps.JacobianNoise(), sampler=ps.LinearisedSampler())
    with pytest.raises(Exception, match="use `IsotropicNoise`"):
        ps.fit_scale(TERM, solver, 0, 1, 0.25, 0.0, (1.0, 0.0), num_samples=2)


@pytest.mark.quick
@pytest.mark.parametrize(
    "change, message",
    [
        (dict(solver=ps.EK0()), "`calibration=`"),
        (dict(terms=decay), "`terms`"),
        (dict(dt0=None), "`dt0` must be numbers"),
        (dict(dt0=-0.1), "`dt0` must lead"),
        (dict(t1=np.inf), "`dt0` must lead"),
        (dict(dt0=0.25, solver=build("AB5")), "no step with noise"),
        (dict(num_samples=1), "`num_samples`"),
    ],
)
def test_bad_input_is_named(change, message):
    options = dict(terms=TERM, solver=build("AB1"), t0=0, t1=1, dt0=0.1, y0=1.0)
    with pytest.raises((TypeError, ValueError), match=message):
        ps.fit_scale(**(options | change))
