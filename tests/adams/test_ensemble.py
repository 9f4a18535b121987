import io

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps

from ..helpers import RESULTS, assert_close, decay, pid, probsolve, solve
from .common import KEY, build

TS = jnp.array([0, 0.25, 0.25, 0.6, 1])
Y0 = {"a": 1.0, "b": (jnp.ones(2), jnp.ones((2, 3)))}


def table(tree, num_leading):
    leaves = jax.tree.leaves(tree)
    return np.concatenate(
        [np.reshape(x, (*x.shape[:num_leading], -1)) for x in leaves], -1
    )


def total(t, y, args):
    return y["a"] + t


def solve_tree(key, **options):
    subs = dict(y=diffrax.SubSaveAt(ts=TS), sum=diffrax.SubSaveAt(t1=True, fn=total))
    saveat = diffrax.SaveAt(subs=subs, dense=True)
    solver = build("AB1", 0.5, key)
    return solve(decay, solver, Y0, dt0=0.125, saveat=saveat, max_steps=8, **options)


@pytest.fixture(scope="module")
def sol():
    return solve_tree(KEY, via=ps.probsolve)


@pytest.mark.quick
def test_the_moments_are_those_of_the_members(sol):
    posterior = sol.posterior["y"]
    members = table(posterior.samples, 2)
    assert members.shape == (64, 5, 9) and sol.result == RESULTS.successful
    assert_close(
        sol.ys["y"], jax.tree.map(lambda x: x.mean(0), posterior.samples), 1e-14
    )
    assert_close(table(posterior.std, 1), members.std(0, ddof=1), atol=1e-15)
    assert_close(posterior.cov[3], np.cov(members[:, 3].T), atol=1e-15)
    assert np.all(posterior.ts == TS) and np.all(table(posterior.std, 1)[0] == 0)


def test_the_members_are_plain_solves_with_split_keys(sol):
    member = solve_tree(jax.random.split(KEY, 64)[5]).ys["y"]
    assert_close(
        jax.tree.map(lambda x: x[5], sol.posterior["y"].samples), member, 1e-14
    )


def test_the_spread_has_its_closed_form(sol):
    variance = 0.25 * 0.125**3 * np.sum(0.875 ** (2 * np.arange(8)))
    # 9 components of 63 degrees of freedom each give a standard error of 6%.
    found = np.mean(table(sol.posterior["y"].std, 1)[-1] ** 2)
    assert found == pytest.approx(variance, rel=0.18)


def test_fn_and_dense_output_see_the_mean(sol):
    assert_close(sol.ys["sum"][0], sol.ys["y"]["a"][-1] + 1, rtol=1e-14)
    assert_close(sol.evaluate(0.6), jax.tree.map(lambda x: x[3], sol.ys["y"]), 1e-14)
    rise = sol.evaluate(0.51, 0.61)["a"]
    assert_close(sol.derivative(0.6)["a"], rise / 0.1, rtol=1e-12)


def test_sample_draws_whole_members_with_replacement(sol):
    posterior = sol.posterior["y"]
    members, drawn = table(posterior.samples, 2), posterior.sample(KEY, (40, 30))
    assert drawn["b"][1].shape == (40, 30, 5, 2, 3)
    matches = np.all(table(drawn, 3)[:, :, None] == members, axis=(-1, -2))
    assert np.all(matches.sum(-1) == 1) and np.all(matches.any((0, 1)))
    assert posterior.sample(KEY)["a"].shape == (5,)
    with pytest.raises(ValueError, match="`shape`"):
        posterior.sample(KEY, (-1,))


def test_what_only_filters_have_is_named(sol):
    with pytest.raises(AttributeError, match="Only a (filter|Gaussian).*`samples`"):
        sol.posterior["y"].log_likelihood(sol.ys["y"], noise_std=1.0)
    with pytest.raises(ValueError, match="randomised solver needs `probsolve`"):
        ps.smooth(sol, TS)


def test_the_stored_format(sol):
    posterior, file = sol.posterior["y"], io.BytesIO()
    eqx.tree_serialise_leaves(file, posterior)
    file.seek(0)
    shapes = [np.load(file).shape for _ in range(5)]
    assert shapes == [(5,), (64, 5), (64, 5, 9), (64, 5), ()] and not file.read()
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, jax.tree.map(jnp.zeros_like, posterior))
    assert_close((loaded.std, loaded.samples), (posterior.std, posterior.samples))


def test_one_failed_member_fails_the_solve_and_keeps_the_rest():
    def field(t, y, args):
        return jnp.where(y > 0.25, jnp.nan, 0.0)

    ts = jnp.linspace(0, 1, 9)
    sol = probsolve(field, build("AB1", 2), 0.0, dt0=0.125, ts=ts, throw=False)
    assert sol.result == RESULTS.nonfinite
    samples = np.asarray(sol.posterior.samples)
    lost = np.cumsum(samples[:, :-1] > 0.25, axis=1) > 0
    assert 0 < lost[:, -1].sum() < 32 and np.all(np.isinf(samples[:, 1:]) == lost)
    reached = np.r_[True, ~lost.any(axis=0)]
    for series in (sol.ts, sol.ys, sol.posterior.std, sol.posterior.cov[:, 0, 0]):
        assert np.all(np.where(reached, np.isfinite(series), series == np.inf))


def test_too_few_steps_raise():
    with pytest.raises(Exception, match="maximum number of solver steps"):
        probsolve(decay, build("AB1"), 1.0, dt0=0.1, max_steps=5, num_samples=2)


def test_each_member_meets_an_event_at_its_own_time():
    event = diffrax.Event(lambda t, y, args, **_: y - 2, optx.Newton(1e-10, 1e-10))
    saveat = diffrax.SaveAt(ts=[-0.3, -0.6, -0.9], t1=True)
    options = dict(t1=-1, event=event, saveat=saveat, stepsize_controller=pid(1e-4))
    sol = probsolve(decay, build("AB2", 0.5), 1.0, **options)
    assert sol.result == RESULTS.event_occurred and sol.event_mask
    expected = np.array([-0.3, -0.6, -np.log(2), np.inf])
    assert_close((sol.ts, sol.ys[:3]), (expected, np.exp(-expected[:3])), atol=2e-3)
    ends, std = sol.posterior.sample_ts[:, 2], sol.posterior.std
    assert 1e-5 < np.std(ends) < 1e-3 and std[2] < 1e-9 < std[0] < std[1]


def test_resuming_keeps_each_members_trajectory():
    def leg(t0, t1, y0, state=None, count=4):
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        options = dict(dt0=0.125, saveat=saveat, solver_state=state, num_samples=count)
        return probsolve(decay, build("AB2", 1), y0, *jnp.array([t0, t1]), **options)

    y0 = jnp.ones(())
    whole, first = leg(0.0, 1.0, y0), leg(0.0, 0.5, y0)
    second = leg(0.5, 1.0, first.ys[0], first.solver_state)
    assert_close(second.posterior.samples, whole.posterior.samples, rtol=1e-14)
    with pytest.raises(ValueError, match="`num_samples` must be 4"):
        leg(0.5, 1.0, first.ys[0], first.solver_state, 5)
    with pytest.raises(TypeError, match="pass its state to `probsolve`"):
        solve(decay, build("AB2"), y0, dt0=0.1, solver_state=first.solver_state)
