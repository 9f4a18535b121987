"""Small inputs that have broken other solvers."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps
from probsolvers import problems

from .. import oracles
from ..helpers import (
    RESULTS,
    assert_close,
    both_orders,
    decay,
    each_filter,
    on_grid,
    pid,
    solve,
    solve_problem,
)

DECAYED = np.exp(-1)


@each_filter
def test_polynomial_in_time_is_exact_on_uneven_steps(kind):
    sol = solve(lambda t, y, args: t**2 + t, kind(3), 0.0, dt0=0.3)
    assert_close(sol.ys[0], 5 / 6, rtol=1e-14)


@pytest.mark.quick
@each_filter
def test_backward_time_with_a_pytree(kind):
    y0 = {"a": 1.0, "b": (jnp.ones(2), jnp.ones((2, 3)))}
    field = lambda t, y, args: jax.tree.map(lambda x: -t * x, y)  # noqa: E731
    ts = jnp.array([2.0, 1.5, 1.0])
    sol = solve(field, kind(), y0, 2.0, 1.0, saveat=diffrax.SaveAt(ts=ts))
    growth = np.exp((4 - np.asarray(ts) ** 2) / 2)
    assert_close(
        sol.ys, jax.tree.map(lambda x: np.multiply.outer(growth, x), y0), rtol=1e-7
    )


@each_filter
def test_components_of_different_size_cost_no_more_steps(kind):
    sols = [solve(decay, kind(), jnp.array([size, 1.0])) for size in (1.0, 1e9)]
    assert sols[1].stats["num_steps"] <= 1.2 * sols[0].stats["num_steps"]
    assert_close(sols[1].ys[0], DECAYED * np.array([1e9, 1]), rtol=1e-7)


def switched_on(t, y, args):
    return -y + jnp.where(t > 0.5, 1.0, 0.0)


@each_filter
@pytest.mark.parametrize("jump_ts", [None, jnp.array([0.0, 0.5, 1.0])])
def test_jump(kind, jump_ts):
    sol = solve(
        switched_on, kind(), 0.0, stepsize_controller=pid(1e-7, jump_ts=jump_ts)
    )
    assert_close(sol.ys[0], 1 - np.exp(-0.5), atol=1e-7)
    if jump_ts is not None:
        assert sol.stats["num_steps"] < 100


@both_orders
def test_many_unannounced_jumps_in_float32(kind, float32):
    field = lambda t, y, args: jnp.sign(jnp.sin(3 * t)) - y  # noqa: E731
    exact = 1.0
    for k, length in enumerate(np.diff(np.r_[np.arange(0, 20, np.pi / 3), 20])):
        exact = (-1) ** k + (exact - (-1) ** k) * np.exp(-length)
    for rtol in jnp.array([1e-3, 1e-5]):
        # No solver can see a pulse that it steps over.
        controller = pid(rtol, 1e-6, dtmax=1.0)
        sol = solve(field, kind(), 1.0, t1=20.0, stepsize_controller=controller)
        # A jump can be placed only to within a few floats of time.
        assert_close(sol.ys[0], exact, atol=rtol + 1e-4)


@both_orders
@pytest.mark.parametrize("dtype, tolerance", [(jnp.float64, 1e-7), (jnp.float32, 1e-5)])
@pytest.mark.parametrize("calibration", [ps.DynamicScale(), ps.MLEScale()])
def test_extreme_scales(kind, dtype, tolerance, calibration):
    @jax.jit
    def scaled(span, size):
        controller = pid(dtype(tolerance), size * tolerance)
        field = lambda t, y, args: -y / span  # noqa: E731
        solver = kind(4, calibration=calibration)
        options = dict(dt0=span / 100, stepsize_controller=controller)
        return solve(field, solver, size, 0 * span, span, **options).ys[0] / size

    for span in (1e-9, 1.0, 1e9):
        for size in (1e-9, 1.0, 1e9):
            assert_close(scaled(dtype(span), dtype(size)), DECAYED, rtol=10 * tolerance)


@both_orders
def test_times_far_from_zero_in_float32(kind, float32):
    sol = solve(decay, kind(), 1.0, 1900.0, 1901.0, stepsize_controller=pid(1e-6))
    assert_close(sol.ys[0], DECAYED, atol=1e-6)


@each_filter
def test_many_steps_in_float32(kind, float32):
    ours, theirs = (
        solve(decay, solver, 1.0, dt0=1 / 5000, max_steps=5001).ys[0]
        for solver in (kind(), diffrax.Tsit5())
    )
    assert ours.dtype == jnp.float32
    assert abs(ours - DECAYED) <= 10 * abs(theirs - DECAYED)


@pytest.mark.quick
@both_orders
def test_8_derivatives_in_float32(kind):
    exact = oracles.scipy_solution(problems.lotka_volterra())
    with jax.enable_x64(False):
        options = dict(stepsize_controller=pid(1e-5), max_steps=20_000)
        sol = solve_problem(problems.lotka_volterra(), kind(8), **options)
    assert sol.ys.dtype == jnp.float32
    assert_close(sol.ys[0], exact, rtol=1e-4)


@each_filter
def test_empty_span_in_a_batch(kind):
    def final(rate, t1):
        return solve(lambda t, y, rate: -rate * y, kind(), 1.0, t1=t1, args=rate).ys[0]

    t1 = jnp.array([0.0, 1.0, 3.0])
    values, slopes = jax.vmap(jax.value_and_grad(final), (None, 0))(2.0, t1)
    assert_close(values, np.exp(-2 * t1), rtol=1e-6)
    assert_close(slopes, -t1 * np.exp(-2 * t1), rtol=1e-6)


@both_orders
@pytest.mark.parametrize(
    "field, y0, t0, t1",
    [
        (decay, (jnp.float32(1), jnp.float64(1)), 0.0, 1.0),
        (lambda t, y, args: -y.astype(jnp.float32), 1.0, 0.0, 1.0),
        (decay, 1, 0, 1),
    ],
)
def test_mixed_dtypes_follow_tsit5(kind, field, y0, t0, t1):
    with jax.numpy_dtype_promotion("standard"):
        ours, theirs = (
            solve(field, solver, y0, t0, t1, stepsize_controller=pid(1e-6)).ys
            for solver in (kind(), diffrax.Tsit5())
        )
    assert jax.tree.map(jnp.result_type, ours) == jax.tree.map(jnp.result_type, theirs)
    assert_close(ours, theirs, atol=2e-6)


@both_orders
def test_leaves_keep_their_dtypes_under_float32_times(kind):
    y0, t0 = (jnp.float32(1), jnp.float64(1)), jnp.float32(0)
    with jax.numpy_dtype_promotion("standard"):
        sol = solve(decay, kind(), y0, t0, t0 + 1, stepsize_controller=pid(1e-6))
    assert [x.dtype for x in sol.ys] == [jnp.float32, jnp.float64]
    assert_close(sol.ys, (DECAYED, DECAYED), atol=2e-6)


@each_filter
def test_event_with_no_end_time(kind):
    event = diffrax.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-12, 1e-12))

    def half_life(rate):
        field = lambda t, y, args: -rate * y  # noqa: E731
        return solve(field, kind(), 1.0, t1=jnp.inf, event=event).ts[0]

    assert_close(
        jax.value_and_grad(half_life)(2.0), (np.log(2) / 2, -np.log(2) / 4), rtol=1e-6
    )


@both_orders
def test_a_single_step_has_full_order(kind):
    errors = [
        abs(solve(decay, kind(4), 1.0, t1=h, dt0=h).ys[0] - np.exp(-h))
        for h in jnp.array([0.1, 0.05])
    ]
    assert errors[1] < errors[0] / 2**4.8 < 1e-7


@both_orders
@pytest.mark.parametrize("calibration", [ps.DynamicScale(), ps.MLEScale()])
def test_slivers_do_no_harm(kind, calibration):
    grid = np.linspace(0, 1, 21)
    slivers = [1e-12, 0.5 + 1e-13, 0.5 + 2e-13, np.nextafter(grid[5], 1), 1 - 1e-12]
    plain, split = (
        solve(decay, kind(calibration=calibration), 1.0, **on_grid(nodes)).ys[0]
        for nodes in (grid, np.sort(np.r_[grid, slivers]))
    )
    assert_close(split, plain, rtol=1e-10)


@each_filter
def test_a_trial_step_leaves_the_domain(kind):
    field = lambda t, y, args: -(y**1.5)  # noqa: E731
    sol = solve(field, kind(), 4.0, t1=10.0, dt0=10.0, stepsize_controller=pid(1e-6))
    assert sol.stats["num_rejected_steps"] > 0
    assert_close(sol.ys[0], 1 / 5.5**2, rtol=1e-5)


@both_orders
def test_multiterm_and_controlled_equation(kind):
    path = diffrax.CubicInterpolation(
        ts := jnp.array([0.0, 1.0]),
        diffrax.backward_hermite_coefficients(ts, 2 * ts[:, None]),
    )
    controlled = diffrax.ControlTerm(lambda t, y, args: y[:, None], path).to_ode()
    terms = diffrax.MultiTerm(diffrax.ODETerm(decay), controlled)
    assert_close(solve(terms, kind(), jnp.ones(1)).ys[0], np.array([np.e]), rtol=1e-7)


@both_orders
def test_resuming_changes_nothing(kind):
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    half = solve(decay, kind(), 1.0, t1=0.5, dt0=0.0625, saveat=saveat)
    rest = solve(
        decay, kind(), half.ys[0], 0.5, dt0=0.0625, solver_state=half.solver_state
    )
    assert_close(rest.ys, solve(decay, kind(), 1.0, dt0=0.0625).ys, rtol=1e-14)


@both_orders
def test_steady_state(kind):
    event = diffrax.Event(diffrax.steady_state_event())
    field = lambda t, y, args: 2 - y  # noqa: E731
    sol = solve(
        field, kind(), 0.0, t1=jnp.inf, event=event, stepsize_controller=pid(1e-6)
    )
    assert sol.result == RESULTS.event_occurred
    assert_close(sol.ys[0], 2.0, atol=3e-6)


def test_new_values_do_not_recompile():
    traces = []

    @eqx.filter_jit
    def run(solver):
        traces.append(None)
        return solve(decay, solver, 1.0, dt0=0.1).ys

    first, second = (run(ps.EK0(calibration=ps.FixedScale(s))) for s in (1.0, 2))
    assert len(traces) == 1
    assert_close(first, second)
