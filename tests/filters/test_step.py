"""The filter's step alone, against Gaussians in covariance form."""

import dataclasses
import functools as ft

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import problems
from probsolvers._adapter.caller import Mode
from probsolvers._filter.prediction import Belief
from probsolvers._filter.step import filter_step
from probsolvers._gaussian import Blocks, LinearObservation, ScaledFactor

from .. import oracles
from ..helpers import assert_close

pytestmark = pytest.mark.quick

GRID = np.array([0.0, 0.1, 0.25, 0.3, 0.5])


def dense_covariance(belief, blocks):
    """Over unscaled derivatives, as the oracles have it."""
    scaled = belief.covariance
    factor = np.asarray(scaled.factor) * np.asarray(scaled.unit)[:, None, None]
    factor = np.asarray(blocks.unpack_rows(blocks.to_dense(factor)))
    factor = factor / np.repeat(units(belief), blocks.size)[:, None]
    return factor @ factor.T


def units(belief):
    """What turns derivatives into Taylor coefficients."""
    size = len(belief.y) + len(belief.higher)
    return np.cumprod(np.append(1, float(belief.dt) / np.arange(1, size)))


def derivatives(belief):
    return np.asarray(belief.mean()) / units(belief)[:, None]


@pytest.mark.parametrize(
    "solver, jacobian",
    [
        (ps.EK0(3), "none"),
        (ps.EK0(2, calibration=ps.DynamicScale(True)), "none"),
        (ps.IteratedEK0(3, calibration=ps.DynamicScale()), "none"),
        (ps.IteratedEK0(2, iterations=4, calibration=ps.DynamicScale()), "none"),
        (ps.EK1(3), "full"),
        (ps.DiagonalEK1(3), "diagonal"),
    ],
)
def test_steps_on_a_nonlinear_ode(solver, jacobian):
    problem, order = problems.lotka_volterra(), solver.num_derivatives
    ode = oracles.QuadraticODE(problem)
    filter = solver._bind(problem.term, 0.0, problem.y0, problem.args, Mode(False))
    belief = filter.blank(problem.y0[None]).belief(problem.y0[None])
    start = ode.derivatives(0, order + 1) * units(belief)[:, None]
    belief = dataclasses.replace(belief, higher=jnp.asarray(start[1:]))

    @jax.jit
    def step(belief, t, dt):
        calibrate = ft.partial(filter.calibrate, False)
        return filter.step(belief, t, dt, calibrate=calibrate).belief

    expected = oracles.textbook_filter(
        ode,
        GRID,
        order,
        jacobian=jacobian,
        scale="dynamic",
        per_dimension=solver.calibration.per_dimension,
        iterations=solver.iterations,
    )
    for t, dt, mean in zip(GRID[1:], np.diff(GRID), expected.means[1:], strict=True):
        belief = step(belief, t, dt)
        assert_close(derivatives(belief), mean, rtol=1e-8)
    std = np.sqrt(np.diag(expected.final_cov))
    # The rows that the ODE fixes have a variance of zero.
    sizes = np.outer(std, std) + 1e-8 * std.max() ** 2
    gap = dense_covariance(belief, filter.blocks) - expected.final_cov
    assert np.max(np.abs(gap) / sizes) < 1e-6


@pytest.mark.parametrize("noise_std", [None, [0.3, 0.02], [0.3, 0.0]])
@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_step_on_any_linear_observation(noise_std, unit):
    rng, order, size, dt, last = np.random.default_rng(0), 2, 3, 0.4, 0.7
    blocks, rows = Blocks.dense(size), (order + 1) * size
    factor, mean = rng.normal(size=(rows, rows - 2)), rng.normal(size=(order + 1, size))
    matrix, data = rng.normal(size=(2, rows)), rng.normal(size=2)
    covariance = ScaledFactor(
        factor[None] / unit, np.array([0.5 / unit]), np.full(1, unit)
    )
    belief = jax.tree.map(jnp.asarray, Belief(mean[:1], mean[1:], last, covariance))

    def linearise(predicted):
        residual = data - matrix @ predicted.mean.ravel()
        noise = None if noise_std is None else jnp.array([noise_std])
        return LinearObservation(residual[None, :, None], jnp.array([matrix]), noise)

    step = jax.jit(
        lambda belief: filter_step(
            belief,
            dt,
            prior=ps.IntegratedWiener(),
            blocks=blocks,
            linearise=linearise,
            estimate_error=lambda *_: None,
            calibrate=lambda predicted, _: predicted.covariance.normalised(),
            query=jnp.eye(rows - 2)[None],
        )
    )(belief)

    transition, noise = oracles.prior_step(None, order, size, dt)
    scale = 0.5 * 2 / last ** (order + 0.5)
    before = dense_covariance(belief, blocks)
    predicted = transition @ derivatives(belief).ravel()
    cov = transition @ before @ transition.T + scale**2 * noise
    matrix = matrix * np.repeat(units(step.belief), size)
    innovation = matrix @ cov @ matrix.T + np.diag(np.square(noise_std or [0, 0]))
    weights = matrix.T @ np.linalg.solve(innovation, data - matrix @ predicted)
    assert_close(
        derivatives(step.belief).ravel(), predicted + cov @ weights, atol=1e-10
    )
    updated = cov - cov @ matrix.T @ np.linalg.solve(innovation, matrix @ cov)
    assert_close(dense_covariance(step.belief, blocks), updated, atol=1e-9)

    # The backward conditional gives the smoothed mean of the state before the step.
    revision = factor @ np.asarray(step.backward.noise.mean)[0, :, 0]
    revision = revision / np.repeat(units(belief), size)
    assert_close(revision, before @ transition.T @ weights, atol=1e-10)
