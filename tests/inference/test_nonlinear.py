"""`condition`, `log_likelihood`, `map` and `assimilate`, against closed forms."""

import functools as ft
import io

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import probsolvers as ps
from probsolvers import plot

from ..test_version_2 import stored
from .common import KEY, assert_close, central_difference, pid

DECAY = diffrax.ODETerm(lambda t, y, rate: -rate * y)
TS = np.linspace(0, 4, 9)
AT = dict(saveat=diffrax.SaveAt(ts=TS), stepsize_controller=pid())
DATA, NOISE = np.exp(-0.5 * TS), np.full(9, 0.01)


def laplace(predict, mean, std, data, noise_std, start=None):
    """By SciPy: the mode, the covariance and the log likelihood."""
    present = ~np.isnan(data)

    def residuals(x):
        return np.append(((predict(x) - data) / noise_std)[present], (x - mean) / std)

    tight = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15)
    fit = scipy.optimize.least_squares(residuals, start or mean, "3-point", **tight)
    cov = np.linalg.inv(fit.jac.T @ fit.jac)
    volume = np.linalg.slogdet(cov)[1] / 2 - np.sum(np.log(std))
    peak = np.sum(present) * scipy.stats.norm.logpdf(0, 0, noise_std)
    return fit.x, cov, peak + volume - fit.cost


def decay(k):
    return np.exp(-k * TS)


@ft.cache
def wide():
    rate = ps.Uncertain(1.0, std=0.3)
    return ps.probsolve(DECAY, diffrax.Tsit5(), 0, 4, None, 1.0, rate, **AT).posterior


def test_data_far_from_the_prior_mean_against_quadrature():
    ks = np.linspace(0.4, 0.6, 2001)
    densities = scipy.stats.norm.pdf(DATA, decay(ks[:, None]), 0.01).prod(axis=1)
    weights = densities * scipy.stats.norm.pdf(ks, 1, 0.3) * (ks[1] - ks[0])
    mean = np.average(ks, weights=weights)
    std = np.average((ks - mean) ** 2, weights=weights) ** 0.5

    given = wide().condition(DATA, noise_std=NOISE)
    assert abs(given.inputs.mean[1] - mean) < 0.03 * std
    np.testing.assert_allclose(given.inputs.std[1], std, rtol=1e-3)
    assert_close(given.mean, decay(given.inputs.mean[1]), 1e-7)
    assert_close(given.std, TS * given.mean * given.inputs.std[1], 1e-5)
    found = wide().log_likelihood(DATA, noise_std=NOISE)
    assert abs(found - np.log(weights.sum())) < 1e-3

    # Two sets overlap at one time, and say together what `DATA` does.
    noise_std = np.where(TS == 2, 0.01 * 2**0.5, 0.01)
    sets = [np.where(x, DATA, np.nan) for x in (TS <= 2, TS >= 2)]
    first = wide().condition(sets[0], noise_std=noise_std)
    both = first.condition(sets[1], noise_std=noise_std)
    assert_close(both.mean, given.mean, 1e-9)
    assert_close(both.std, given.std, 1e-7)
    assert jax.tree.structure(both) == jax.tree.structure(first)
    parts = [
        x.log_likelihood(y, noise_std=noise_std)
        for x, y in zip((wide(), first), sets, strict=True)
    ]
    assert abs(sum(parts) - found - scipy.stats.norm.logpdf(0, 0, 0.02)) < 1e-6


def test_a_search_that_fails_says_so():
    early = dict(noise_std=NOISE, max_iterations=1)
    for method in (wide().condition, wide().log_likelihood):
        with pytest.raises(eqx.EquinoxRuntimeError, match="did not converge"):
            method(DATA, **early)
    given = wide().condition(DATA, **early, throw=False)
    assert np.all(given.std == np.inf) and given.inputs.std[1] == np.inf
    with pytest.raises(ValueError, match="`max_iterations` must be"):
        wide().condition(DATA, noise_std=NOISE, max_iterations=-1)


def test_a_stored_posterior_solves_its_own_problem_again():
    """`like` has another prior, and another `y0`."""
    ps.save(file := io.BytesIO(), wide())
    file.seek(0)
    problem = (DECAY, diffrax.Tsit5(), 0, 4, None, 2.0, ps.Uncertain(3.0, std=0.1))
    like = eqx.filter_eval_shape(ps.probsolve, *problem, **AT).posterior
    given = ps.load(file, like).condition(DATA, noise_std=NOISE)
    assert abs(given.inputs.mean[1] - 0.5) < 1e-3

    old, data = stored("uncertain").posterior, np.full((1, 2), 1 / np.e)
    with pytest.raises(ValueError, match="earlier release"):
        old.condition(data, noise_std=0.1)
    assert_close(old.condition(data, noise_std=0.1, max_iterations=0).mean, data, 1e-6)


SOLVERS = dict(Tsit5=diffrax.Tsit5(), EK1=ps.EK1(4), Radau=ps.Radau())


@pytest.mark.sampled("Tsit5")
@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_of_a_batch_by_the_prior_the_noise_and_the_field(name):
    """Some data lie far off, so the mode's derivative needs the second derivatives."""
    data = DATA + 0.05 * np.cos(3 * TS)

    def score(x):
        term = diffrax.ODETerm(lambda t, y, args: dict(y=x[3] - args["k"] * y["y"]))
        problem = (term, SOLVERS[name], 0, 4, None, dict(y=1.0))
        args = dict(k=ps.Uncertain(x[0], std=x[1]), name="decay")
        sol = ps.probsolve(
            *problem, args, **AT, throw=False, propagation=ps.LinearPropagation()
        )
        return sol.posterior.log_likelihood(dict(y=data), noise_std=x[2])

    def exact(x):
        def predict(k):
            return x[3] / k + (1 - x[3] / k) * decay(k)

        return laplace(predict, x[:1], x[1:2], data, x[2])[2]

    # The last has a `std` that is not valid.
    batch = np.array([[1, 0.3, 0.05, 0.01], [0.3, 0.1, 0.1, 0.1], [1, -1, 0.1, 0]])

    @jax.jit
    @ft.partial(jax.grad, has_aux=True)
    def total(batch):
        values = jax.vmap(score)(batch)
        return jnp.sum(values[:2]), values

    gradients, values = total(batch)
    assert values[2] == -np.inf
    for x, value, gradient in zip(batch[:2], values, gradients, strict=False):
        np.testing.assert_allclose(value, exact(x), atol=1e-5)
        expected = [central_difference(exact, x, e, 1e-4) for e in np.eye(4)]
        np.testing.assert_allclose(gradient, expected, rtol=1e-3)


@pytest.mark.exhaustive
def test_second_derivatives_of_the_fit():
    data = DATA + 0.05 * np.cos(3 * TS)

    def fit(x):
        rate = ps.Uncertain(x[0], std=x[1])
        options = dict(
            adjoint=diffrax.DirectAdjoint(), propagation=ps.LinearPropagation()
        )
        problem = (DECAY, diffrax.Tsit5(), 0, 4, None, 1.0, rate)
        prior = ps.probsolve(*problem, **AT, **options)
        return prior.posterior.condition(data, noise_std=0.2).inputs.mean[1]

    def exact(x):
        return laplace(decay, x[:1], x[1:], data, 0.2)[0][0]

    x, e = np.array([1.0, 0.3]), np.array([1.0, 0.5])
    found = jax.jit(jax.vmap(jax.hessian(fit)))(x[None])[0]
    slope = ft.partial(central_difference, exact, direction=e, step=2e-3)
    expected = central_difference(slope, x, e, 2e-3)
    np.testing.assert_allclose(e @ found @ e, expected, rtol=0.01)


def test_an_observable_that_is_linear_at_the_prior_mean():
    y0, data = ps.Uncertain(1.0, std=0.3), np.minimum(1.2 * decay(1), 1.05)
    prior = ps.probsolve(DECAY, diffrax.Tsit5(), 0, 4, None, y0, 1.0, **AT).posterior
    given = prior.condition(
        data, noise_std=1e-3, observe=lambda y: jnp.minimum(y, 1.05)
    )
    assert abs(given.inputs.mean[0] - 1.2) < 1e-4
    std = 1e-3 / np.linalg.norm(decay(1)[1:])
    np.testing.assert_allclose(given.inputs.std[0], std, rtol=1e-4)

    # Its derivative at the mean is zero.
    square = prior.map(lambda t, y, rate: (y - jnp.exp(-rate * t)) ** 2)
    np.testing.assert_allclose(square.std, 3**0.5 * 0.09 * decay(2), rtol=0.2)


def test_a_scaled_ratio_that_has_no_value_at_the_start():
    """a -> b -> c, where the ratio is c / (b + c)."""
    term = diffrax.ODETerm(
        lambda t, y, x: jnp.array([-x["k"] * y[0], x["k"] * y[0] - y[1], y[1]])
    )

    def exact(x):
        a, b = decay(x[0]), x[0] * (decay(x[0]) - decay(1)) / (1 - x[0])
        return x[1] * (1 - a - b) / np.where(TS > 0, 1 - a, np.nan)

    def ratio(t, y, args):
        return dict(ratio=args["scale"] * y[2] / (y[1] + y[2]))

    mean, std, data = np.array([2.0, 1]), np.array([0.05, 0.03]), exact([3.0, 1.3])
    args = ps.Uncertain(dict(k=2.0, scale=1.0), std=dict(k=0.05, scale=0.03))
    sol = ps.probsolve(term, diffrax.Tsit5(), 0, 4, None, np.eye(3)[0], args, **AT)
    seen = sol.posterior.map(ratio)
    columns = np.stack([central_difference(exact, mean, e)[1:] for e in np.diag(std)])
    assert seen.mean["ratio"][0] == np.inf
    assert_close(seen.mean["ratio"][1:], exact(mean)[1:], 1e-7)
    assert_close(seen.std["ratio"][1:], np.linalg.norm(columns, axis=0), 1e-5)
    samples = seen.sample(KEY, (4000,))["ratio"][:, 1:]
    assert_close(np.cov(samples.T), columns.T @ columns, 0.08)
    error = (exact(mean) - seen.mean["ratio"])[1:]
    assert_close(seen.error["ratio"][1:], error, 0.1)
    assert plot.trajectory(seen, data=dict(ratio=data)).collections

    mode, cov, _ = laplace(exact, mean, std, data, 0.002)
    given = seen.condition(dict(ratio=data), noise_std=0.002)
    assert_close(jax.tree.leaves(given.inputs.mean), mode, 1e-6)
    assert_close(given.inputs.cov, cov, 1e-4)
    assert_close(given.mean["ratio"][1:], exact(mode)[1:], 1e-6)
    assert_close(given.state.mean[:, 0], decay(mode[0]), 1e-6)
    with pytest.raises(eqx.EquinoxRuntimeError, match="`observe` is not finite"):
        seen.condition(dict(ratio=np.ones(9)), noise_std=0.002)


@pytest.mark.sampled("EK0", "Perturbed")
@pytest.mark.parametrize("name", ["EK0", "Perturbed", "Heun", "EK1"])
def test_a_function_of_a_solve_with_certain_inputs(name):
    solver = dict(
        EK0=ps.EK0(2),
        EK1=ps.EK1(2),
        Heun=diffrax.Heun(),
        Perturbed=ps.Perturbed(diffrax.Heun(), key=KEY),
    )[name]
    problem = (DECAY, solver, 0, 4, 0.1, np.array([1.0, 2]), 0.5)
    state = ps.probsolve(*problem, saveat=AT["saveat"]).posterior
    # It is `log(y0)`.
    logs = state.map(lambda t, y, rate: jnp.log(y) + rate * t)
    assert_close(logs.std, state.std / state.mean, 0.01)
    assert_close(logs.mean + logs.error, np.tile(np.log([1, 2]), (9, 1)), 1e-5)
    doubled = logs.map(lambda t, y, rate: y[0] / rate)
    assert_close(doubled.cov[:, 0, 0], 4 * logs.std[:, 0] ** 2, 1e-9)


def test_the_default_band_of_a_wide_input():
    """The rms distance from the solution at the mean is up to 3 linear stds."""
    spread = 0.3 * TS
    exact = decay(1) * np.sqrt(np.exp(2 * spread**2) - 2 * np.exp(spread**2 / 2) + 1)
    np.testing.assert_allclose(wide().std, exact, rtol=0.1)
    assert_close(wide().mean, decay(1), 1e-7)
    logs = wide().map(lambda t, y, rate: jnp.log(y))
    assert_close(logs.std, spread, 0.02)


def test_an_uncertain_time_of_a_switch():
    ts = np.array([2.0, 7, 13])
    term = diffrax.ODETerm(
        lambda t, y, lag: 25.0 * jnp.where((lag <= t) & (t < lag + 4), 1.0, 0) - 0.2 * y
    )

    def exact(lag):
        return 125 * (
            np.exp(-0.2 * np.maximum(ts - lag - 4, 0)) - np.exp(-0.2 * (ts - lag))
        )

    def prior(lag):
        options = dict(saveat=diffrax.SaveAt(ts=ts), stepsize_controller=pid(1e-6))
        problem = (term, diffrax.Tsit5(), 0, 13, None, 0.0, ps.Uncertain(lag, std=0.05))
        return ps.probsolve(*problem, **options).posterior

    posterior = prior(jnp.array(0.6))
    np.testing.assert_allclose(posterior.std, [0.945, 0.426, 0.128], rtol=5e-3)

    def fitted(posterior):
        return posterior.condition(exact(0.7), noise_std=0.5).inputs.mean[1]

    def expected(lag):
        return laplace(exact, np.array([lag]), 0.05, exact(0.7), 0.5)[0][0]

    # The mean of the prior is one of its arrays.
    lag, slope = jax.value_and_grad(lambda x: fitted(prior(x)))(jnp.array(0.6))
    assert abs(lag - expected(0.6)) < 1e-4
    np.testing.assert_allclose(slope, central_difference(expected, 0.6, 1), rtol=0.01)


def test_a_switch_on_the_state():
    term = diffrax.ODETerm(lambda t, y, args: jnp.where(y < 1, 1.0, 10))
    options = dict(saveat=diffrax.SaveAt(ts=[0.5, 2]), stepsize_controller=pid(1e-5))
    y0 = ps.Uncertain(0.0, std=0.01)
    sol = ps.probsolve(term, diffrax.Tsit5(), 0, 2, None, y0, **options)
    np.testing.assert_allclose(sol.posterior.input_std, [0.01, 0.1], rtol=0.01)


def test_assimilate_reaches_the_mode_of_a_wide_prior():
    """With the length of the state, which is 1, as a third datum."""
    ts = np.arange(1.0, 21)
    term = diffrax.ODETerm(lambda t, y, w: w * jnp.array([y[1], -y[0]]))

    def exact(w):
        return np.stack([np.sin(w * ts), np.cos(w * ts), np.sin(w * ts) ** 2], axis=1)

    sol = ps.assimilate(
        *(term, diffrax.Tsit5(), 0, 20, None, np.array([0.0, 1])),
        ps.Uncertain(1.0, std=0.5),
        ts=ts,
        data=exact(1.5),
        noise_std=0.01,
        observe=lambda y: jnp.append(y, y[0] ** 2),
        stepsize_controller=pid(),
    )
    mode, cov, evidence = laplace(exact, np.ones(1), 0.5, exact(1.5), 0.01, [1.5])
    assert abs(sol.posterior.inputs.mean[1] - mode[0]) < 0.02 * cov[0, 0] ** 0.5
    assert_close(sol.posterior.inputs.cov, cov, 0.01)
    assert abs(sol.log_likelihood - evidence) < 0.01


def test_a_field_that_closes_over_a_trace_that_has_ended_is_named():
    def prior(drain):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y - drain)
        problem = (term, diffrax.Euler(), 0, 1, 0.1, 1.0, ps.Uncertain(1.0, std=0.1))
        return ps.probsolve(*problem, propagation=ps.LinearPropagation()).posterior

    posterior = eqx.filter_eval_shape(prior, jnp.zeros(()))
    posterior = jax.tree.map(jnp.zeros_like, posterior)
    with pytest.raises(ValueError, match="Pass that array in `args`"):
        posterior.condition(np.ones(1), noise_std=0.1)


def test_a_prior_mean_that_is_a_saddle_or_has_no_likelihood():
    """Both are of y0 = 0 ± 1, on an ODE that is not solved again."""
    y0, data = ps.Uncertain(0.0, std=1.0), 0.8 * decay(1)
    prior = ps.probsolve(DECAY, diffrax.Tsit5(), 0, 4, None, y0, 1.0, **AT).posterior

    class Observe(eqx.Module):
        floor: jax.Array

        def __call__(self, y):
            return jnp.where(jnp.abs(y) < self.floor, jnp.nan, y**2)

    for floor in jnp.array([0, 0.005]):
        given = prior.condition(data**2, noise_std=1e-3, observe=Observe(floor))
        assert abs(abs(given.inputs.mean[0]) - 0.8) < 1e-5
