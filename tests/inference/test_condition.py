"""`condition` and `log_marginal`, against dense Gaussians in NumPy."""

import functools as ft

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import probsolvers as ps
from probsolvers import plot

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
    blocks_of,
    central_difference,
    design,
    inputs,
    measurements,
    pid,
    regress,
)

AT = diffrax.SaveAt(ts=TS)
MIXING = np.array([[1.0, 2.0]])


@ft.cache
def with_inputs():
    options = dict(saveat=AT, stepsize_controller=pid())
    return ps.probsolve(
        TERM, diffrax.Tsit5(), 0, 4, None, *inputs(), **options
    ).posterior


def test_it_is_bayesian_linear_regression():
    """The last three times are a forecast."""
    data, noise_std = measurements((9, 2)), np.array([0.1, 0.4])
    data[6:] = np.nan
    mean, cov, evidence = regress(MEAN, COV, design(TS), data, noise_std)
    given = with_inputs().condition(data, noise_std=noise_std)
    assert_is(given, design(TS), mean, cov)
    found = with_inputs().log_likelihood(data, noise_std=noise_std)
    np.testing.assert_allclose(found, evidence, rtol=1e-6)

    # Again, on a sum of the components.
    more, matrix = measurements((9, 1), seed=1), np.kron(np.eye(9), MIXING) @ design(TS)
    again = given.condition(more + 1, noise_std=0.2, observe=lambda y: MIXING @ y + 1)
    assert_is(again, design(TS), *regress(mean, cov, matrix, more, 0.2)[:2])

    axes = plot.trajectory(given, data=data)
    assert all(len(ax.collections) >= 1 for ax in np.ravel(axes))


def joint_cov(posterior):
    """Of the flattened trajectory. A sample is linear in its normal draws."""
    samples = np.asarray(posterior.sample(KEY, (200_000,))).reshape(200_000, -1)
    return np.cov(samples.T)


def cov_from_likelihood(posterior, noise_std):
    """The likelihood, which other tests check, is a Gaussian density in the data."""

    def score(data):
        return posterior.log_likelihood(data.reshape(-1, 2), noise_std=noise_std)

    precision = -jax.jit(jax.hessian(score))(posterior.mean.ravel())
    return np.linalg.inv(precision) - noise_std**2 * np.eye(len(precision))


ROUGH = {
    "EK0": ps.EK0(1, calibration=ps.FixedScale(2.0)),
    "EK1": ps.EK1(1, calibration=ps.FixedScale(2.0)),
    "matched": ps.EK0(2, calibration=ps.ErrorMatchedScale()),
    "DiagonalEK1": ps.DiagonalEK1(1, calibration=ps.FixedScale(2.0)),
    "Heun": diffrax.Heun(),
}


@pytest.mark.sampled("EK0")
@pytest.mark.parametrize("name", ROUGH)
def test_the_numerical_part_is_conditioned_too(name):
    """On steps so long that it is as wide as the inputs' part."""
    y0 = ps.Uncertain(Y0, std=0.05)
    prior = ps.probsolve(TERM, ROUGH[name], 0, 4, 0.2, y0, ARGS, saveat=AT).posterior
    cov, mean = cov_from_likelihood(prior, 0.1), np.ravel(prior.mean)
    assert_close(blocks_of(cov), prior.cov, 1e-9)
    cases = [
        (2, None, np.eye(18)),
        (1, lambda y: MIXING @ y, np.kron(np.eye(9), MIXING)),
    ]
    for size, observe, matrix in cases:
        data = measurements((9, size))
        given = prior.condition(data, noise_std=0.1, observe=observe)
        new_mean, new_cov, _ = regress(mean, cov, matrix, data, 0.1)
        assert_close(given.mean.ravel(), new_mean, 1e-9)
        assert_close(given.cov, blocks_of(new_cov), 1e-9)
    assert_close(joint_cov(given), new_cov, 0.02)

    again = jax.eval_shape(lambda: given.condition(data, noise_std=1, observe=observe))
    shapes = [[x.shape for x in jax.tree.leaves(y)] for y in (given, again)]
    assert shapes[0] == shapes[1], "It must not grow with each batch of data."


@pytest.mark.sampled("Tsit5")
@pytest.mark.parametrize("name", ["Tsit5", "EK1"])
def test_gradients_pass_through_it(name):
    solver = diffrax.Tsit5() if name == "Tsit5" else ROUGH["EK1"]
    data = measurements((9, 2))

    @jax.jit
    def summary(x):
        y0 = ps.Uncertain(x[:2], std=x[2])
        sol = ps.probsolve(TERM, solver, 0, 4, 0.1, y0, ARGS, saveat=AT)
        given = sol.posterior.condition(x[3] + data, noise_std=x[4])
        return given.mean[-1, 0] + given.std[3, 1] + given.inputs.std[0][1]

    x, direction = jnp.array([1, -0.5, 0.2, 1.1, 0.3]), np.arange(1.0, 6)
    expected = central_difference(summary, x, direction)
    np.testing.assert_allclose(jax.grad(summary)(x) @ direction, expected, rtol=1e-6)


def test_exact_data_are_met():
    data = np.full((9, 2), np.nan)
    data[4] = [0.2, 0.1]
    given = with_inputs().condition(data, noise_std=0)
    np.testing.assert_allclose(given.mean[4], data[4], atol=1e-12)
    assert np.max(given.std[4]) < 1e-12


def test_data_beyond_a_failure_are_refused():
    sol = ps.probsolve(
        TERM, diffrax.Euler(), 0, 4, 0.1, Y0, ARGS, saveat=AT, max_steps=20, throw=False
    )
    data = np.where(TS[:, None] <= 1.5, np.ones((9, 2)), np.nan)
    given = sol.posterior.condition(data, noise_std=0.1)
    assert np.array_equal(np.isfinite(given.std), np.isfinite(sol.ys))
    with pytest.raises(eqx.EquinoxRuntimeError, match="did not reach"):
        sol.posterior.condition(np.ones((9, 2)), noise_std=0.1)
    with pytest.raises(AttributeError, match="only if `y0` or `args`"):
        _ = given.inputs


def test_log_marginal_of_gaussian_data_is_their_likelihood():
    data = (design(TS) @ MEAN).reshape(9, 2) + 0.2
    expected = regress(MEAN, COV, design(TS), data, 0.5)[2]

    def score(noise_std):
        def log_density(ys):
            return jnp.sum(jax.scipy.stats.norm.logpdf(data, ys, noise_std))

        return with_inputs().log_marginal(log_density, key=KEY, num_samples=50_000)

    value, slope = jax.value_and_grad(score)(0.5)
    assert abs(value - expected) < 0.02
    exact = central_difference(
        lambda x: regress(MEAN, COV, design(TS), data, x)[2], 0.5, 1
    )
    np.testing.assert_allclose(slope, exact, rtol=0.01)

    with pytest.raises(ValueError, match="must return one number"):
        with_inputs().log_marginal(lambda ys: ys, key=KEY)
    with pytest.raises(eqx.EquinoxRuntimeError, match="NaN for a finite trajectory"):
        with_inputs().log_marginal(lambda ys: jnp.sum(jnp.log(ys)), key=KEY)


def test_an_ensemble_scores_counts_and_refuses_the_rest():
    solver = ps.Perturbed(diffrax.Euler(), key=KEY)
    y0, counts = ps.Uncertain(Y0, std=0.1), np.arange(9.0) % 3
    posterior = ps.probsolve(TERM, solver, 0, 4, 0.1, y0, ARGS, saveat=AT).posterior
    ensemble = posterior.numerical

    def log_density(ys):
        return jnp.sum(jax.scipy.stats.poisson.logpmf(counts, jnp.exp(ys[:, 0]), 0.0))

    each = scipy.stats.poisson.pmf(counts, np.exp(ensemble.samples[..., 0])).prod(
        axis=1
    )
    found = ensemble.log_marginal(log_density, key=KEY)
    np.testing.assert_allclose(found, np.log(each.mean()), rtol=1e-10)
    assert np.isfinite(posterior.log_marginal(log_density, key=KEY))
    for name in ("condition", "log_likelihood"):
        for refusing in (ensemble, posterior):
            with pytest.raises((AttributeError, TypeError), match="Use `log_marginal`"):
                getattr(refusing, name)(np.ones((9, 2)), noise_std=1.0)
