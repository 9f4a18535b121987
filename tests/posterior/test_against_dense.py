"""The posterior against one dense joint Gaussian."""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from .. import oracles
from ..helpers import assert_close, exhaustive, on_grid, probsolve, solve

GRID = np.array([0.0, 0.2, 0.5, 0.65, 1.0, 1.3, 1.4, 1.8, 2.0])
# At both ends, on a step, repeated, several in one step, and with steps between.
TARGETS = np.array([0.0, 0.1, 0.5, 0.7, 0.8, 0.8, 0.95, 1.9, 2.0])
JACOBIANS = {ps.EK0: "none", ps.EK1: "full", ps.DiagonalEK1: "diagonal"}
SCALES = {
    "dynamic": (ps.DynamicScale(), "dynamic"),
    "dynamic per dimension": (ps.DynamicScale(True), "dynamic"),
    "mle": (ps.MLEScale(), "mle"),
    "mle per dimension": (ps.MLEScale(True), "mle"),
    "fixed": (ps.FixedScale(2.0), 2.0),
    "fixed per dimension": (ps.FixedScale(np.array([2.0, 0.5])), np.array([2.0, 0.5])),
}
# The solver, the scale, the order of the ODE, and its size.
CASES = [
    (ps.EK0, "dynamic", 1, 2),
    exhaustive((ps.EK0, "mle", 1, 2)),
    (ps.EK0, "fixed per dimension", 1, 2),
    exhaustive((ps.EK0, "dynamic per dimension", 2, 2)),
    exhaustive((ps.EK0, "fixed", 2, 2)),
    (ps.EK1, "dynamic", 1, 2),
    exhaustive((ps.EK1, "mle", 2, 2)),
    (ps.EK1, "fixed", 1, 7),
    (ps.DiagonalEK1, "dynamic", 2, 2),
    exhaustive((ps.DiagonalEK1, "mle", 1, 2)),
    (ps.DiagonalEK1, "mle per dimension", 1, 2),
]
each_case = pytest.mark.parametrize(
    "case", CASES, ids=lambda c: f"{c[0].__name__}-{c[1]}-{c[2]}"
)


def flat(series, batch=1):
    leaves = jax.tree.leaves(series)
    return np.concatenate(
        [np.reshape(x, (*x.shape[:batch], -1)) for x in leaves], axis=-1
    )


@ft.cache
def setting(case):
    kind, scale, order, size = case
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(size, order * size)) / size
    ode = oracles.AffineODE(
        matrix, rng.normal(size=size), rng.normal(size=order * size)
    )
    calibration, oracle_scale = SCALES[scale]
    filtered = oracles.textbook_filter(
        ode,
        GRID,
        3,
        jacobian=JACOBIANS[kind],
        scale=oracle_scale,
        per_dimension=calibration.per_dimension,
    )

    def field(t, y, args):
        return matrix @ y + ode.forcing * jnp.sin(t)

    term, y0 = diffrax.ODETerm(field), ode.y0
    if order == 2:
        term = ps.SecondOrderTerm(
            lambda t, u, du, args: field(t, jnp.concatenate([u, du]), args)
        )
        y0 = tuple(np.split(y0, 2))
    return (term, kind(3, calibration=calibration), y0), filtered


def check_marginals(posterior, mean, root):
    cov = root @ root.mT
    std = np.sqrt(np.einsum("tii->ti", cov))
    assert_close(flat(posterior.mean), mean, atol=1e-10)
    assert_close(flat(posterior.std), std, atol=1e-8 * std.max())
    assert_close(posterior.cov, cov, atol=1e-8 * cov.max())


def as_state(series, order):
    return series if order == 1 else tuple(np.split(series, 2, axis=-1))


@each_case
def test_posterior(case):
    (problem, filtered), order = setting(case), case[2]
    joint = oracles.dense_joint(filtered, TARGETS)
    sol = probsolve(*problem, ts=TARGETS, **on_grid(GRID))
    posterior = sol.posterior
    mean, root = joint.state(0, order)
    assert_close(flat(sol.ys), mean, atol=1e-10)
    check_marginals(posterior, mean, root)
    check_marginals(posterior.derivative(1).derivative(1), *joint.state(2, order))

    scales = filtered.scales[np.maximum(np.searchsorted(GRID, TARGETS) - 1, 0)]
    per_dimension = problem[1].calibration.per_dimension
    assert_close(
        posterior.output_scale, scales if per_dimension else scales[:, 0], rtol=1e-8
    )

    # Noise of the size of the std, or the covariance across times would not matter.
    rng = np.random.default_rng(1)
    noise = np.linalg.norm(root, axis=-1).mean(axis=0) * rng.uniform(
        0.2, 1, mean.shape[1]
    )
    data = mean + 3 * noise * rng.normal(size=mean.shape)
    data[2] = data[4, 0] = data[7, 1] = np.nan
    actual = posterior.log_likelihood(
        as_state(data, order), noise_std=as_state(noise, order)
    )
    assert_close(
        actual, oracles.dense_log_likelihood(mean, root, data, noise), rtol=1e-8
    )

    mixing = rng.normal(size=(3, mean.shape[1]))
    data = np.nan_to_num(data - mean) @ mixing.T + mean @ mixing.T
    data[3, 1] = np.nan
    actual = posterior.log_likelihood(
        data,
        noise_std=noise.mean(),
        observe=lambda y: mixing @ jnp.concatenate(jax.tree.leaves(y)),
    )
    expected = oracles.dense_log_likelihood(
        mean @ mixing.T, mixing @ root, data, noise.mean()
    )
    assert_close(actual, expected, rtol=1e-8)

    # 10,000 draws fix a correlation to 0.01, and there are up to 1,600 of them.
    samples = flat(posterior.sample(jax.random.key(0), (100, 100)), 3)
    deviations = (samples - mean)[:, :, 1:].reshape(10_000, -1)
    root = root[1:].reshape(deviations.shape[1], -1)
    std = np.linalg.norm(root, axis=1)
    deviations, root = deviations / std, root / std[:, None]
    assert_close(deviations.mean(axis=0), np.zeros(len(root)), atol=0.05)
    assert_close(deviations.T @ deviations / 10_000, root @ root.T, atol=0.06)


@pytest.mark.parametrize(
    "case", [exhaustive((ps.EK0, "dynamic", 1, 2)), (ps.EK1, "mle", 2, 2)]
)
def test_covariance_across_times(case):
    (problem, filtered), order = setting(case), case[2]
    posterior = probsolve(*problem, ts=TARGETS, **on_grid(GRID)).posterior
    _, root = oracles.dense_joint(filtered, TARGETS).state(0, order)
    root = root.reshape(-1, root.shape[-1])
    expected = root @ root.T

    # The likelihood is quadratic in the data, with the inverse covariance as curvature.
    noise = np.sqrt(expected.max())
    data = flat(posterior.mean)

    def log_likelihood(x):
        series = x.reshape(data.shape)
        series = series if order == 1 else tuple(jnp.split(series, 2, axis=1))
        return posterior.log_likelihood(series, noise_std=noise)

    curvature = jax.hessian(log_likelihood)(data.ravel())
    actual = np.linalg.inv(-curvature) - noise**2 * np.eye(data.size)
    assert_close(actual, expected, atol=1e-8 * expected.max())


@pytest.mark.sampled("case0", "case3")
@pytest.mark.parametrize(
    "case, parallel",
    [
        ((ps.EK0, "dynamic", 1, 2), False),
        ((ps.EK1, "mle", 2, 2), True),
        ((ps.EK1, "fixed", 1, 7), False),
        ((ps.DiagonalEK1, "mle per dimension", 1, 2), True),
        exhaustive((ps.EK0, "dynamic", 1, 2), True),
        exhaustive((ps.EK1, "mle", 2, 2), False),
        exhaustive((ps.EK1, "fixed", 1, 7), True),
        exhaustive((ps.DiagonalEK1, "mle per dimension", 1, 2), False),
    ],
)
def test_smooth(case, parallel):
    problem, filtered = setting(case)
    sol = solve(
        *problem, saveat=diffrax.SaveAt(dense=True), max_steps=13, **on_grid(GRID)
    )
    targets = TARGETS[1:-2]
    posterior = ps.smooth(sol, targets, parallel=parallel)
    check_marginals(
        posterior, *oracles.dense_joint(filtered, targets).state(0, case[2])
    )
    # Stored posteriors have one layout.
    sequential = jax.eval_shape(lambda: ps.smooth(sol, targets))
    shapes = [[x.shape for x in jax.tree.leaves(p)] for p in (posterior, sequential)]
    assert shapes[0] == shapes[1]


def test_data_at_the_end_alone_need_only_the_filter():
    problem, filtered = setting((ps.EK1, "dynamic", 1, 2))
    posterior = probsolve(*problem, ts=TARGETS, **on_grid(GRID)).posterior
    mean, root = filtered.means[-1, 0], np.linalg.cholesky(filtered.final_cov[:2, :2])
    data = np.full((len(TARGETS), 2), np.nan)
    data[-1] = mean + 1e-4
    expected = oracles.dense_log_likelihood(mean, root, data[-1], 1e-5)
    assert_close(posterior.log_likelihood(data, noise_std=1e-5), expected, rtol=1e-8)


def test_every_kind_of_saveat_at_once():
    problem, filtered = setting((ps.EK1, "dynamic", 1, 2))
    subs = dict(
        steps=diffrax.SubSaveAt(t0=True, steps=True),
        mixed=diffrax.SubSaveAt(ts=[0.1, 0.9], steps=3, t1=True),
        end=diffrax.SubSaveAt(t1=True, fn=lambda t, y, args: t * jnp.sum(y)),
    )
    options = dict(saveat=diffrax.SaveAt(subs=subs), max_steps=10, **on_grid(GRID))
    sol, plain = probsolve(*problem, **options), solve(*problem, **options)
    assert_close(sol.ts, plain.ts)
    assert_close(sol.ys["end"], plain.ys["end"], rtol=1e-12)
    for name, posterior in sol.posterior.items():
        reached = np.isfinite(sol.ts[name])
        mean, root = oracles.dense_joint(
            filtered, np.asarray(sol.ts[name])[reached]
        ).state(0, 1)
        assert_close(posterior.mean[reached], mean, atol=1e-10)
        assert_close(posterior.std[reached], np.linalg.norm(root, axis=-1), atol=1e-12)
        assert np.all(np.isposinf(posterior.std[~reached]))
