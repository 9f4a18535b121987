import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import plot, problems

from .helpers import assert_close, exhaustive, solve_problem

plt.switch_backend("agg")
KEY = jax.random.key(0)


@pytest.fixture(scope="module", params=[ps.EK0, exhaustive(ps.EK1)])
def sol(request):
    problem, saveat = problems.rigid_body(), diffrax.SaveAt(ts=jnp.linspace(0, 20, 9))
    # It stops short of the last time.
    options = dict(dt0=0.1, max_steps=190, throw=False, saveat=saveat, via=ps.probsolve)
    yield solve_problem(problem, request.param(2), **options)
    plt.close("all")


def test_trajectory(sol):
    _, ax = plt.subplots()
    options = dict(components=[2], labels=["z"], num_std=3, num_samples=2, key=KEY)
    assert plot.trajectory(sol, ax=ax, data=sol.ys + 1, **options) is ax
    mean, std = sol.ys[:-1, 2], sol.posterior.std[:-1, 2]
    drawn = np.array([line.get_ydata()[:-1] for line in ax.lines])
    samples = sol.posterior.sample(KEY, (2,))[:, :-1, 2]
    assert_close(drawn, np.vstack([mean, samples, mean + 1]))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == set(np.r_[mean - 3 * std, mean + 3 * std])
    assert ax.get_legend().texts[0].get_text() == "z"


def test_phase(sol):
    ax = plot.phase(sol.posterior, components=(2, 0), num_std=3)
    assert_close(ax.lines[0].get_xydata()[:-1], np.asarray(sol.ys)[:-1, [2, 0]])
    assert len(ax.patches) == 8
    offsets = ax.patches[-1].get_xy() - np.asarray(sol.ys)[7, [2, 0]]
    precision = np.linalg.inv(np.asarray(sol.posterior.cov[7])[np.ix_([2, 0], [2, 0])])
    assert_close(
        np.sum(offsets @ precision * offsets, 1), np.full(len(offsets), 9), rtol=1e-8
    )


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(components=[0, 3]), "components"),
        (dict(labels=["x"]), "labels"),
        (dict(num_samples=1), "key"),
        (dict(data=np.ones((9, 2))), "data"),
    ],
)
@pytest.mark.parametrize("draw", [plot.trajectory, plot.phase])
def test_bad_input_is_named(sol, draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(sol, **options)


def test_an_ensemble_shows_its_members():
    solver = ps.ProbAdamsBashforth(1, key=KEY, scale=5)
    # Each member stops where its own V turns positive.
    event = diffrax.Event(lambda t, y, args, **_: y[0] > 0)
    saveat = diffrax.SaveAt(ts=jnp.array([0, 0.1, 0.2]), t1=True)
    options = dict(dt0=0.02, saveat=saveat, event=event, num_samples=6)
    sol = solve_problem(problems.fitzhugh_nagumo(), solver, via=ps.probsolve, **options)
    members, times = np.asarray(sol.posterior.samples), sol.posterior.sample_ts
    assert len(set(times[:, -1].tolist())) > 1

    ax = plot.trajectory(sol, components=[1], num_samples=6)
    drawn = np.array([line.get_xydata() for line in ax.lines[1:]])
    assert_close(drawn, np.stack([times, members[..., 1]], axis=-1))
    assert_close(ax.lines[0].get_ydata(), members[..., 1].mean(axis=0), rtol=1e-14)

    ax = plot.phase(sol, num_samples=2)
    assert_close(np.array([line.get_xydata() for line in ax.lines[1:]]), members[:2])
    offsets = ax.patches[1].get_xy() - members[:, 1].mean(axis=0)
    distances = np.sum(offsets @ np.linalg.inv(np.cov(members[:, 1].T)) * offsets, 1)
    assert_close(distances, np.full(len(offsets), 4), rtol=1e-8)

    with pytest.raises(ValueError, match="at most 6"):
        plot.trajectory(sol, num_samples=7)
    plt.close("all")
