"""`assimilate`, against regression on a linear ODE, and on a chaotic one."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import probsolvers as ps

from .common import (
    ARGS,
    COV,
    KEY,
    MEAN,
    TERM,
    TS,
    Y0,
    assert_close,
    assert_is,
    design,
    inputs,
    measurements,
    pid,
    regress,
)

DECAY = diffrax.ODETerm(lambda t, y, rate: -rate * y)
# Uneven, with one at the start and two at one time.
DATA_TS = np.array([0, 0.13, 0.5, 1.07, 1.07, 2.9])
ADAPTIVE = dict(stepsize_controller=pid())
CASES = {
    "EK1": (ps.EK1(4), None, ADAPTIVE),
    "Tsit5": (diffrax.Tsit5(), 0.05, {}),
    "IteratedEK0": (ps.IteratedEK0(), None, ADAPTIVE),
    "StepTo": (
        ps.EK0(4),
        None,
        dict(stepsize_controller=diffrax.StepTo(np.linspace(0, 4, 401))),
    ),
    "linear": (
        diffrax.Tsit5(),
        None,
        ADAPTIVE | dict(propagation=ps.LinearPropagation()),
    ),
}


@pytest.mark.sampled("EK1")
@pytest.mark.parametrize("name", CASES)
def test_on_an_affine_ode_it_equals_condition(name):
    solver, dt0, options = CASES[name]
    data, noise_std = measurements((6, 2)), np.array([0.1, 0.4])
    problem = (TERM, solver, 0, 4, dt0, *inputs())
    measured = dict(ts=DATA_TS, data=data, noise_std=noise_std)
    subs = dict(
        data=diffrax.SubSaveAt(ts=DATA_TS), all=diffrax.SubSaveAt(ts=TS[:-1], t1=True)
    )
    sol = ps.assimilate(
        *problem, saveat=diffrax.SaveAt(subs=subs), **measured, **options
    )

    mean, cov, evidence = regress(MEAN, COV, design(DATA_TS), data, noise_std)
    np.testing.assert_allclose(sol.log_likelihood, evidence, rtol=1e-6)
    assert_is(sol.posterior["all"], design(TS), mean, cov, 2e-6)
    assert np.array_equal(sol.ts["all"], TS)

    at_data = dict(saveat=diffrax.SaveAt(ts=DATA_TS), stepsize_controller=pid())
    prior = ps.probsolve(
        TERM, diffrax.Tsit5(), 0, 4, None, *inputs(), **at_data
    ).posterior
    given = prior.condition(data, noise_std=noise_std)
    assert_close(sol.ys["data"], given.mean, 2e-6)
    assert_close(sol.posterior["data"].cov, given.cov, 2e-6)

    # The times and the inputs stay jointly Gaussian.
    more = measurements((9, 2), seed=1)
    again = sol.posterior["all"].condition(more, noise_std=0.3)
    assert_is(again, design(TS), *regress(mean, cov, design(TS), more, 0.3)[:2], 2e-6)


def lorenz(t, y, args):
    x, y, z = y
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def test_lorenz_is_tracked_from_its_first_component():
    ts, start = np.linspace(0.1, 20, 200), (-12.0, -5.0, 38.0)
    truth = scipy.integrate.solve_ivp(
        lorenz, (0, 20), start, "DOP853", ts, args=(None,), rtol=1e-12, atol=1e-12
    ).y
    data = truth[0] + 0.3 * np.random.default_rng(0).normal(size=200)
    y0 = ps.Uncertain((-11.0, -6.0, 37.0), std=1.0)
    sol = ps.assimilate(
        *(diffrax.ODETerm(lorenz), diffrax.Tsit5(), 0, 40, None, y0),
        ts=ts,
        data=data,
        noise_std=0.3,
        observe=lambda y: y[0],
        saveat=diffrax.SaveAt(ts=np.append(ts, np.linspace(20.1, 40, 200))),
        stepsize_controller=pid(1e-6),
    )
    errors, std = np.array(sol.ys)[:, :200] - truth, np.array(sol.posterior.std)
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert 0.5 < np.sqrt(np.mean((errors / std[:, :200]) ** 2)) < 2
    # The forecast ends as wide as the attractor.
    assert 3 < np.mean(std[:, -50:]) < 20
    # No better model exists, so each datum has about the noise's density.
    assert -1 < sol.log_likelihood / 200 - np.log(1 / (0.3 * np.sqrt(2 * np.pi))) < -0.4


@pytest.mark.sampled("EK0")
@pytest.mark.parametrize("name", ["EK0", "EK1", "Tsit5"])
def test_gradients_of_a_batch_equal_finite_differences(name):
    """With a scale so large that the solver's uncertainty counts."""
    tempered = dict(calibration=ps.FixedScale(10.0))
    solver = dict(
        EK0=ps.EK0(2, **tempered), EK1=ps.EK1(2, **tempered), Tsit5=diffrax.Tsit5()
    )[name]
    term = diffrax.ODETerm(lambda t, y, rate: rate * jnp.array([y[1], -jnp.sin(y[0])]))
    data = measurements((6, 2)) / 3

    def score(x):
        problem = (term, solver, 0, 4, 0.1, ps.Uncertain(x[:2], std=x[2]), x[3])
        sol = ps.assimilate(*problem, ts=x[4] * DATA_TS, data=data, noise_std=x[5])
        return sol.log_likelihood + sol.ys[1, 0] + sol.posterior.std[2, 1]

    x, direction = np.array([0.5, 0, 0.3, 1.2, 1.01, 0.2]), np.arange(1.0, 7)
    batch = x + 1e-6 * np.outer([0, 1, -1], direction)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(score)))(batch)
    expected = (values[1] - values[2]) / 2e-6
    np.testing.assert_allclose(gradients[0] @ direction, expected, rtol=1e-5)


def test_a_failure_keeps_what_came_before():
    """With doses, and backwards in time."""
    solver = ps.WithResets(diffrax.Heun(), lambda t, y, args: y + 1, [-0.5])
    ts, y0 = np.array([-0.5, -1, -9]), ps.Uncertain(1.0, std=0.1)
    before = np.exp(-0.5)
    data = np.array([before, before * (before + 1), 1])
    measured = dict(ts=ts, data=data, noise_std=0.1)
    sol = ps.assimilate(
        DECAY, solver, 0, -9, -0.01, y0, -1.0, max_steps=100, throw=False, **measured
    )
    assert sol.result == diffrax.RESULTS.max_steps_reached
    assert sol.log_likelihood == -np.inf and sol.stats["num_steps"] == 200
    np.testing.assert_allclose(sol.ys, [*data[:2], np.inf], rtol=1e-4)
    std = 0.1 / np.sqrt(1 + before**2 + before**4)
    np.testing.assert_allclose(sol.posterior.inputs.std[0], std, rtol=1e-4)


def test_a_prior_far_wider_than_the_noise_in_float32(float32):
    """Rounding may cost it the first datum, but never makes the band too narrow."""
    ts = np.array([0.5, 1, 1.5, 2.5], np.float32)
    for std in (1e3, 1e5, 1e7):
        problem = (DECAY, diffrax.Heun(), 0, 3, 0.01, ps.Uncertain(1.0, std=std), 1.0)
        sol = ps.assimilate(*problem, ts=ts, data=np.exp(-ts), noise_std=0.01)
        exact = 0.01 * np.exp(-ts[1:]) / np.linalg.norm(np.exp(-ts))
        ratio = sol.posterior.std[1:] / exact
        assert np.all((0.95 < ratio) & (ratio < (1.05 if std == 1e3 else 2)))
        assert np.all(np.abs(sol.ys - np.exp(-ts)) < sol.posterior.std)


@pytest.mark.exhaustive
def test_a_datum_of_an_algebraic_variable_at_the_start():
    term = ps.MassMatrixTerm(
        lambda t, y, k: jnp.array([-y[1], y[1] - k * y[0]]), jnp.array([1.0, 0])
    )
    y0, ts = ps.Uncertain(jnp.array([1.0, 0]), std=0.1), np.array([0.0, 1])
    measured = dict(
        ts=ts, data=np.array([2.2, 0.3]), noise_std=0.1, observe=lambda y: y[1]
    )
    sol = ps.assimilate(term, ps.EK1(), 0, 1, None, y0, 2.0, **measured, **ADAPTIVE)
    matrix = 2 * np.exp(-2 * ts)[:, None]
    mean, _, evidence = regress(
        np.ones(1), 0.01 * np.eye(1), matrix, measured["data"], 0.1
    )
    assert_close(sol.ys[:, 1], matrix @ mean, 1e-6)
    np.testing.assert_allclose(sol.log_likelihood, evidence, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(ts=np.ones((2, 2))), "`ts` must be a vector"),
        (dict(data=np.ones((5, 2))), "`data` must have one row for each time"),
        (dict(saveat=diffrax.SaveAt(dense=True)), "`saveat` cannot"),
        (dict(saveat=diffrax.SaveAt(steps=True)), "`saveat` cannot"),
        (dict(solver=ps.ChunkedEuler(grid=TS)), "must have no `grid`"),
        (dict(solver=ps.Perturbed(diffrax.Euler(), key=KEY)), "Gaussian posterior"),
        (dict(propagation=ps.LinearPropagation), "`propagation` must be an instance"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = dict(solver=diffrax.Euler(), t0=0, t1=4, dt0=0.1, y0=Y0, args=ARGS)
    arguments |= dict(ts=DATA_TS, data=np.ones((6, 2)), noise_std=0.1)
    with pytest.raises((TypeError, ValueError), match=message):
        ps.assimilate(TERM, **arguments | changes)


@pytest.mark.exhaustive
def test_bad_values_are_refused():
    problem = (DECAY, diffrax.Euler(), 0, 4, 0.1, ps.Uncertain(1.0, std=0.1), 1.0)
    measured = dict(data=np.ones(2), noise_std=0.1)
    for ts, message in [
        ([2.0, 1], "sorted"),
        ([1.0, 5], "between"),
    ]:
        with pytest.raises(eqx.EquinoxRuntimeError, match=message):
            ps.assimilate(*problem, ts=ts, **measured)
