"""Scans in batches give what a plain one does."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers._scan import long_scan


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("count", [257, 320])
def test_a_long_scan_is_a_running_sum(count, reverse):
    def sums(x):
        def step(total, item):
            return total + item, (total + item, item[:0])

        return long_scan(step, jnp.zeros(2), x, reverse=reverse)[0]

    x = np.random.default_rng(0).normal(size=(count, 2))
    weights = np.tri(count).T if reverse else np.tri(count)
    value, pull_back = jax.vjp(sums, x)
    np.testing.assert_allclose(value, weights @ x, atol=1e-12)
    np.testing.assert_allclose(pull_back(x)[0], weights.T @ x, atol=1e-12)


def test_more_targets_change_nothing_at_the_others():
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    solver, ts = ps.EK0(1, calibration=ps.FixedScale(1.0)), np.linspace(0, 3, 301)
    data = np.where(np.arange(301) % 50 == 0, np.exp(-1.2 * ts), np.nan)

    def summary(every):
        def score(rate):
            saveat = diffrax.SaveAt(ts=ts[::every])
            sol = ps.probsolve(term, solver, 0.0, 3.0, 0.3, 1.0, rate, saveat=saveat)
            measured = dict(data=data[::every], noise_std=0.1)
            given = sol.posterior.condition(**measured)
            series = (sol.ys, sol.posterior.std, given.mean, given.std)
            shared = [x[:: 50 // every] for x in series]
            return sol.posterior.log_likelihood(**measured), shared

        return jax.tree.leaves(jax.jit(score)(1.0))

    for many, few in zip(summary(1), summary(50), strict=True):
        np.testing.assert_allclose(many, few, rtol=1e-9, atol=1e-12)
