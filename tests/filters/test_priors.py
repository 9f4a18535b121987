import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special

import probsolvers as ps
from probsolvers.problems import Problem

from .. import oracles
from ..helpers import (
    RESULTS,
    assert_close,
    central_differences,
    decay,
    exhaustive,
    on_grid,
    probsolve,
    solve,
)

OU = ps.IntegratedOrnsteinUhlenbeck
RATE = np.array([[-2.0, 1.5], [-0.5, -1.0]])


def drift_of(prior, order, d):
    if isinstance(prior, ps.Matern):
        rate = np.sqrt(2 * order + 1) / float(prior.lengthscale)
        row = -np.poly([-rate] * (order + 1))[:0:-1]
        return np.kron(row[None], np.eye(d))
    rate = np.asarray(prior.rate)
    rate = rate if rate.ndim == 2 else np.eye(d) * rate
    return np.pad(rate, [(0, 0), (order * d, 0)])


def in_plain_units(matrices, order, h):
    transition, factor = map(np.asarray, matrices)
    units = [h**k / math.factorial(k) for k in range(order + 1)]
    units = np.repeat(units, len(factor) // (order + 1))[:, None]
    factor = factor / units * h ** (order + 0.5) / math.factorial(order)
    return transition / units * units.T, factor


@pytest.mark.parametrize(
    "prior, order", [(OU(RATE), 2), (OU(0.7), 7), (ps.Matern(2.0), 3)]
)
def test_discretisation_equals_quadrature(prior, order):
    d = 2 if np.ndim(jax.tree.leaves(prior)[0]) else 1
    for h, fraction in [(1e-3, 1), (0.3, 1), (5.0, 1), (5.0, 0.3), (5.0, 1e-4)]:
        out = prior.discretise(order, jnp.array(h), jnp.array(fraction, float))
        transition, factor = in_plain_units(out, order, h)
        expected, cov = oracles.drifting_step(drift_of(prior, order, d), h * fraction)
        assert_close(transition, expected, rtol=1e-9, atol=1e-14)
        assert np.all(np.triu(factor, 1) == 0) and np.all(np.diag(factor) > 0)
        # SciPy's exponential loses the smallest entries of a short step.
        if h * fraction > 0.1:
            std = np.sqrt(np.diag(cov))
            gap = (factor @ factor.T - cov) / np.outer(std, std)
            assert np.abs(gap).max() < 1e-9


def test_a_matern_prior_has_the_matern_covariance():
    order, lengthscale = 3, 2.0
    prior = ps.Matern(lengthscale)

    def step(h):
        out = prior.discretise(order, jnp.array(h), jnp.array(1.0))
        return in_plain_units(out, order, h)

    factor = step(1e4)[1]
    stationary = factor @ factor.T
    for lag in (0.1, 1.0, 4.0):
        x, nu = np.sqrt(2 * order + 1) * lag / lengthscale, order + 0.5
        expected = 2 ** (1 - nu) / math.gamma(nu) * x**nu * scipy.special.kv(nu, x)
        correlation = (step(lag)[0] @ stationary)[0, 0] / stationary[0, 0]
        assert_close(correlation, expected, rtol=1e-9)


def test_a_very_stiff_rate_in_float32(float32):
    # The top derivative is an Ornstein–Uhlenbeck process. Its integral is white noise
    # over the rate, so the others tend to a Wiener prior of one order less.
    order, rate = 5, 1e7
    transition, factor = in_plain_units(
        OU(-rate).discretise(order, jnp.array(1.0)), order, 1
    )
    cov = factor @ factor.T
    assert_close(cov[-1, -1], 1 / (2 * rate), rtol=1e-4)
    assert_close(cov[:-1, :-1] * rate**2, oracles.wiener_step(order - 1, 1)[1], 1e-4)
    assert_close(transition[:, :-1], oracles.wiener_step(order, 1)[0][:, :-1], 1e-5)


@pytest.mark.parametrize(
    "kind, prior, scale, ode_order",
    [
        (ps.EK0, OU(RATE), "dynamic", 1),
        (ps.EK1, ps.Matern(1.5), "mle", 1),
        (ps.EK0, OU(np.diag(RATE)), "mle", 2),
        exhaustive(ps.EK0, OU(-1.5), "dynamic", 1),
        exhaustive(ps.EK0, ps.Matern(1.5), "dynamic", 2),
        exhaustive(ps.EK1, OU(np.diag(RATE)), "dynamic", 1),
        exhaustive(ps.DiagonalEK1, OU(RATE), "mle", 2),
    ],
)
def test_the_posterior_equals_a_dense_gaussian(kind, prior, scale, ode_order):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(2, 2 * ode_order))
    ode = oracles.AffineODE(
        matrix, random.normal(size=2), random.normal(size=2 * ode_order)
    )
    grid, ts = np.array([0, 0.3, 0.5, 0.9, 1.2]), np.array([0.1, 0.5, 0.6, 0.8, 1.2])
    jacobian = {ps.EK0: "none", ps.EK1: "full", ps.DiagonalEK1: "diagonal"}[kind]
    filtered = oracles.textbook_filter(
        ode, grid, 2, jacobian=jacobian, scale=scale, drift=drift_of(prior, 2, 2)
    )
    mean, root = oracles.dense_joint(filtered, ts).state(0, ode_order)

    def field(t, y, args):
        return matrix @ y + ode.forcing * jnp.sin(t)

    term, y0 = field, ode.y0
    if ode_order == 2:
        term = ps.SecondOrderTerm(lambda t, u, du, _: field(t, jnp.append(u, du), _))
        y0 = tuple(np.split(y0, 2))
    calibration = ps.MLEScale() if scale == "mle" else ps.DynamicScale()
    solver = kind(2, prior=prior, calibration=calibration)
    posterior = probsolve(term, solver, y0, ts=ts, **on_grid(grid)).posterior

    assert_close(np.hstack(jax.tree.leaves(posterior.mean)), mean, rtol=1e-8)
    cov = root @ root.mT
    assert_close(posterior.cov, cov, atol=1e-8 * cov.max())
    data = mean + 0.01 * random.normal(size=mean.shape)
    series = data if ode_order == 1 else tuple(np.split(data, 2, axis=1))
    assert_close(
        posterior.log_likelihood(series, noise_std=0.01),
        oracles.dense_log_likelihood(mean, root, data, 0.01),
        rtol=1e-7,
    )


def laplacian(size):
    return (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) * (size + 1) ** 2


@pytest.mark.parametrize("kind, order", [(ps.EK0, 4), exhaustive(ps.EK1, 2)])
def test_a_linear_ode_is_exact_at_any_step(kind, order):
    y0 = np.random.default_rng(0).normal(size=4)
    spin = np.kron(np.eye(2), [[-0.1, 30], [-30, -0.1]])
    # From a mild step, to one of 50,000 times the shortest time scale.
    for rate, t1 in [
        (laplacian(4) / 100, 1.0),
        (spin, 3.0),
        (spin, -3.0),
        (laplacian(4) + 9 * np.eye(4), 3.0),
        (
            scipy.linalg.block_diag(laplacian(2) * 4000, spin[:2, :2] / 30) @ np.tri(4),
            1.0,
        ),
    ]:
        ts = t1 * np.array([1e-5, 0.2, 0.5, 0.9, 1])
        sol = solve(
            linear,
            kind(order, prior=OU(rate)),
            y0,
            t1=jnp.array(t1),
            dt0=jnp.array(t1 / 2),
            args=rate,
            saveat=diffrax.SaveAt(ts=ts),
        )
        expected = np.array([scipy.linalg.expm(rate * t) @ y0 for t in ts])
        assert_close(sol.ys, expected, atol=1e-9)


def linear(t, y, rate):
    return rate @ y


def test_a_reaction_diffusion_equation_is_stable_on_long_steps():
    x = np.linspace(0, 1, 26)[1:-1]
    diffusion = 0.25 * laplacian(24)
    term = diffrax.ODETerm(lambda t, y, args: diffusion @ y + 5 * y * (1 - y))
    problem = Problem(term, 0.0, 2.0, 0.5 * np.sin(np.pi * x))
    expected = oracles.scipy_solution(problem, method="Radau", rtol=1e-9)

    def run(prior, dt):
        solver = ps.EK0(2, prior=prior, calibration=ps.MLEScale())
        return solve(term, solver, problem.y0, t1=2.0, dt0=jnp.array(dt), throw=False)

    # The longer step is 150 times the Wiener prior's limit.
    coarse, fine = (run(OU(diffusion), dt) for dt in (0.1, 0.05))
    assert coarse.result == fine.result == RESULTS.successful
    errors = [np.abs(sol.ys[0] - expected).max() for sol in (coarse, fine)]
    assert errors[0] < 1e-2 and errors[1] < errors[0] / 4
    assert run(ps.IntegratedWiener(), 0.05).result == RESULTS.nonlinear_divergence


@pytest.mark.parametrize(
    "build, value",
    [(OU, RATE), exhaustive(ps.Matern, np.array(0.7))],
)
def test_gradients_reach_the_prior(build, value):
    @jax.jit
    def loss(value):
        solver = ps.EK0(1, prior=build(value), calibration=ps.MLEScale())
        field = lambda t, y, args: RATE @ y + jnp.sin(y)  # noqa: E731
        sol = probsolve(field, solver, jnp.array([1, 0.5]), dt0=0.25, ts=[0.6])
        return jnp.sum(sol.ys + 10 * sol.posterior.std)

    assert_close(jax.grad(loss)(value), central_differences(loss, value), rtol=1e-6)


@pytest.mark.quick
def test_bad_priors_are_refused():
    for build, value, name in [
        (OU, np.ones((2, 3)), "rate"),
        (OU, np.nan, "rate"),
        (OU, 1j, "rate"),
        (ps.Matern, 0.0, "lengthscale"),
        (ps.Matern, np.ones(2), "lengthscale"),
    ]:
        with pytest.raises(ValueError, match=f"`{name}` must be"):
            build(value)
    for options, message in [
        (dict(prior=OU(np.ones(3))), "a row for each"),
        (dict(prior=OU(RATE), calibration=ps.MLEScale(True)), "per dimension"),
        (dict(prior=OU(RATE), max_covariance_size=7), "max_covariance_size=7"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(decay, ps.EK0(**options), jnp.ones(2))
