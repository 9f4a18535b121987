"""What holds for every smooth field, on random ones with random grids and targets."""

import dataclasses
import functools as ft

import jax
import numpy as np
import scipy.integrate

import probsolvers as ps

from ..helpers import assert_close
from .runs import (
    NUM_TIMES,
    SIZE,
    adaptive,
    error,
    inputs,
    random_field,
    random_weights,
    run_compiled,
    solve_inputs,
    succeeded,
    values,
)
from .solvers import GAUSSIAN, each_solver

SEEDS = range(12)
NUM_STEPS = 64
RANDOM = ("random",)
ON_A_GRID = ["EK0", "EK1", "ChunkedImplicitEuler", "Bashforth"]


def draw(config, seed):
    """A problem, in either direction, and a grid whose steps vary by a factor of 2."""
    rng = np.random.default_rng(seed)
    t0, span = rng.uniform(-3, 3), rng.uniform(0.5, 1.5) * rng.choice([-1, 1])
    gaps = rng.uniform(1, 2, NUM_STEPS // config.sub_steps)
    grid = t0 + span * np.append(0, np.cumsum(gaps)) / gaps.sum()
    # At both ends, on a step, repeated, and close together.
    inner = t0 + span * rng.uniform(0, 0.99, NUM_TIMES - 5)
    ts = np.sort(np.r_[grid[[0, 3, -1]], inner, inner[0], inner[1] + 1e-9 * span])
    ts = ts if span > 0 else ts[::-1]
    return dict(field=random_weights(rng), y0=rng.normal(size=SIZE), grid=grid, ts=ts)


def exact(problem):
    t0, t1 = problem["grid"][[0, -1]]
    return scipy.integrate.solve_ivp(
        lambda t, y: random_field(t, y, problem["field"], np),
        (t0, t1),
        problem["y0"],
        "DOP853",
        dense_output=True,
        rtol=1e-13,
        atol=1e-14,
    ).sol(problem["ts"]).T  # fmt: skip


def transformed(problem, time=1.0, size=1.0, order=slice(None)):
    """The problem that `size * y(t / time)[order]` solves."""
    w = problem["field"]
    weights = w | dict(
        inner=w["inner"][:, order] / size,
        outer=w["outer"][order] * size / time,
        forcing=w["forcing"][order] * size / time,
        frequency=w["frequency"] / time,
    )
    return dict(
        field=weights,
        y0=size * problem["y0"][order],
        grid=time * problem["grid"],
        ts=time * problem["ts"],
    )


def changes(seed):
    """(time, size, order), for `transformed`. Powers of two add no rounding."""
    rng = np.random.default_rng(seed)
    time, size = 2.0 ** rng.integers(-30, 31, 2)
    same, rolled = np.arange(SIZE), np.roll(np.arange(SIZE), rng.integers(1, SIZE))
    return [(-1, 1, same), (time, 1, same), (1, size, same), (1, 1, rolled)]


def noise_scale(config, time, size, order):
    # It has units, and each component has its own draws.
    permuted = np.any(order != np.arange(SIZE))
    return 0 if permuted else 0.1 * size / abs(time) ** (config.order + 0.5)


def _solve_on_grid(config, x):
    if not config.is_a(*GAUSSIAN):
        return solve_inputs(config, RANDOM, x), None, None
    sol = solve_inputs(config, RANDOM, x, via=ps.probsolve)
    return sol, sol.posterior.std, sol.posterior.cov


@ft.cache
def tightened(config):
    """What Newton's method leaves by default exceeds the error of so high an order."""
    solver = dataclasses.replace(config.solver, rtol=1e-12, atol=1e-14)
    return dataclasses.replace(config, solver=solver)


def on_grid(config, problem, scale=0):
    """The saved states, and if there is a Gaussian posterior its std and covariance."""
    if config.is_a(ps.Radau) and config.name != "Radau":
        config = tightened(config)
    t0, t1 = problem["grid"][[0, -1]]
    x = inputs(RANDOM, t0=t0, t1=t1, scale=scale, **problem)
    sol, std, cov = run_compiled(_solve_on_grid, (config,), x)
    return values(sol), std, cov


def with_controller(config, problem, **options):
    t0, t1 = problem["grid"][[0, -1]]
    span = dict(t0=t0, t1=t1, ts=problem["ts"])
    return adaptive(config, problem["field"], problem["y0"], **span, **options)


@each_solver(default=ON_A_GRID, drifting=False)
def test_direction_units_and_order_change_nothing_on_a_grid(config):
    for seed in SEEDS:
        problem = draw(config, seed)
        for time, size, order in changes(seed):
            ys, std, _ = on_grid(config, problem, noise_scale(config, 1, 1, order))
            scale = noise_scale(config, time, size, order)
            other = on_grid(config, transformed(problem, time, size, order), scale)
            label = (seed, time, size, order)
            assert np.abs(other[0] / size - ys[:, order]).max() < 1e-11, label
            if std is not None:
                # The std follows residuals, which can be as small as y's rounding.
                miss = np.abs(other[1] / size - std[:, order]).max()
                assert miss < 1e-4 * std.max() + 1e-14, label


@each_solver(drifting=False)
def test_direction_units_and_order_change_nothing_with_a_controller(config):
    for seed in SEEDS:
        problem = draw(config, seed)
        for time, size, order in changes(seed):
            scale = noise_scale(config, 1, 1, order)
            plain = with_controller(config, problem, rtol=1e-5, scale=scale)
            other = with_controller(
                config,
                transformed(problem, time, size, order),
                rtol=1e-5,
                atol=1e-5 * size,
                scale=noise_scale(config, time, size, order),
            )
            label = (seed, time, size, order)
            assert other.stats["num_steps"] == plain.stats["num_steps"], label
            # Another order rounds differently, and the controller magnifies that, by
            # more at high order. It must stay far below the tolerance.
            bound = 1e-7 if np.any(order != np.arange(SIZE)) else 1e-9
            restored = values(other)[:, np.argsort(order)] / size
            assert error(plain, restored) < bound, label


@each_solver(default=ON_A_GRID)
def test_the_error_on_a_grid_has_the_order(config):
    for seed in SEEDS:
        problem = draw(config, seed)
        step = np.abs(np.diff(problem["grid"])).max() / config.sub_steps
        miss = np.abs(on_grid(config, problem)[0] - exact(problem)).max()
        # Between its steps, `Radau(5)` has the order 5 and not 9.
        floor = 1e-11 if config.name == "Radau5" else 0
        assert miss < 10 * step**config.order + floor, seed


@each_solver()
def test_the_error_follows_the_tolerance(config):
    tolerances = np.array([1e-4, 1e-6, 1e-8])
    errors = np.zeros((len(SEEDS), len(tolerances)))
    for seed in SEEDS:
        problem = draw(config, seed)
        truth = exact(problem)
        for i, rtol in enumerate(tolerances):
            sol = with_controller(config, problem, rtol=rtol, scale=1e-3)
            errors[seed, i] = error(sol, truth)
    assert np.all(errors < 3 * config.accuracy(tolerances)[None]), errors
    # It falls at least as at order 1, and not far below what was asked for.
    typical = np.median(errors, axis=0)
    assert np.all(typical[1:] < typical[:-1] / 5), typical
    assert np.all(typical > 1e-4 * tolerances), typical


def _solve_batch(config, x):
    return jax.vmap(lambda x: solve_inputs(config, RANDOM, x))(x)


@each_solver(default=["EK0"], extras=False)
def test_vmap_equals_a_loop(config):
    members = []
    for seed, rtol in enumerate([1e-3, 1e-4, 1e-5, 1e-6, 1e-4, 1e-4]):
        problem = draw(config, seed)
        t0, t1 = problem.pop("grid")[[0, -1]]
        steps = dict(dt0=(t1 - t0) / 100, rtol=rtol, atol=rtol, jumps=[t0 + 0.1, 8, 9])
        members.append(problem | steps | dict(t0=t0, t1=t1, scale=0.1 * seed))
    # One member has an empty span, and one fails.
    members[-2] |= dict(t1=members[-2]["t0"], ts=np.full(NUM_TIMES, members[-2]["t0"]))
    members[-1] |= dict(y0=np.full(SIZE, np.nan))

    stacked = jax.tree.map(
        lambda *x: np.stack(x), *(inputs(RANDOM, **x) for x in members)
    )
    batch = run_compiled(_solve_batch, (config,), stacked)
    assert not succeeded(jax.tree.map(lambda x: x[-1], batch))
    for i, member in enumerate(members[:-1]):
        ours, alone = (
            jax.tree.map(lambda x, i=i: x[i], batch),
            adaptive(config, **member),
        )
        assert ours.stats["num_steps"] == alone.stats["num_steps"], i
        assert error(ours, values(alone)) < 1e-9, i


@each_solver(*GAUSSIAN, default=ON_A_GRID)
def test_covariances_are_positive_semi_definite(config):
    for seed in SEEDS:
        _, std, cov = on_grid(config, draw(config, seed))
        assert np.all(std[0] == 0) and np.all(std[1:] > 0), seed
        assert_close(np.einsum("tii->ti", cov), std**2, rtol=1e-12)
        correlations = cov[1:] / (std[1:, :, None] * std[1:, None])
        assert_close(correlations, correlations.mT, atol=1e-14)
        assert np.linalg.eigvalsh(correlations).min() > -1e-12, seed


@each_solver(*GAUSSIAN, default=ON_A_GRID)
def test_targets_do_not_affect_each_other(config):
    for seed in SEEDS[:3]:
        problem = draw(config, seed)
        ys, std, _ = on_grid(config, problem)
        for i, t in enumerate(problem["ts"]):
            alone = on_grid(config, problem | dict(ts=np.full(NUM_TIMES, t)))
            assert np.abs(alone[0] - ys[i]).max() < 1e-13, (seed, i)
            allowed = 1e-9 * std.max()
            if isinstance(config.example.calibration, ps.ErrorMatchedScale):
                # Its band takes in 30% of the errors at the neighbouring targets.
                allowed += 0.3 * std[max(i - 1, 0) : i + 2].max(axis=0)
            assert np.all(np.abs(alone[1] - std[i]) < allowed), (seed, i)


@each_solver(*GAUSSIAN, default=ON_A_GRID, drifting=False)
def test_a_zero_field_leaves_no_uncertainty(config):
    problem = draw(config, 0)
    problem["field"] = jax.tree.map(np.zeros_like, problem["field"])
    for y0 in (problem["y0"], np.zeros(SIZE)):
        ys, std, cov = on_grid(config, problem | dict(y0=y0))
        assert np.all(ys == y0)
        assert std.max() < 1e-14 and np.abs(cov).max() < 1e-28
