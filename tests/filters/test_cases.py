"""Cases that only the filters have, beyond those in `tests/contract`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps

from ..helpers import (
    RESULTS,
    assert_close,
    both_orders,
    decay,
    exhaustive,
    on_grid,
    pid,
    solve,
)

DECAYED = np.exp(-1)
# For what the filters share all the code of.
any_filter = pytest.mark.parametrize("kind", [ps.EK0, exhaustive(ps.EK1)])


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


@pytest.mark.parametrize(
    "kind, dtype, tolerance",
    [
        (ps.EK1, jnp.float32, 1e-5),
        exhaustive(ps.EK0, jnp.float32, 1e-5),
        exhaustive(ps.EK0, jnp.float64, 1e-7),
        exhaustive(ps.EK1, jnp.float64, 1e-7),
    ],
)
def test_extreme_scales_with_one_scale(kind, dtype, tolerance):
    @jax.jit
    def scaled(span, size):
        field = lambda t, y, args: -y / span  # noqa: E731
        solver = kind(4, calibration=ps.MLEScale())
        options = dict(dt0=span / 100)
        return solve(field, solver, size, 0 * span, span, **options).ys[0] / size

    for span in (1e-9, 1.0, 1e9):
        for size in (1e-9, 1.0, 1e9):
            assert_close(scaled(dtype(span), dtype(size)), DECAYED, rtol=10 * tolerance)


@pytest.mark.parametrize("kind", [ps.EK0, *map(exhaustive, [ps.EK1, ps.DiagonalEK1])])
def test_event_with_no_end_time(kind):
    event = diffrax.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-12, 1e-12))

    def half_life(rate):
        field = lambda t, y, args: -rate * y  # noqa: E731
        return solve(field, kind(), 1.0, t1=jnp.inf, event=event).ts[0]

    assert_close(
        jax.value_and_grad(half_life)(2.0), (np.log(2) / 2, -np.log(2) / 4), rtol=1e-6
    )


@pytest.mark.parametrize(
    "kind, calibration",
    [
        (ps.EK1, ps.DynamicScale()),
        exhaustive(ps.EK1, ps.MLEScale()),
        exhaustive(ps.EK0, ps.DynamicScale()),
        exhaustive(ps.EK0, ps.MLEScale()),
    ],
)
def test_slivers_do_no_harm(kind, calibration):
    grid = np.linspace(0, 1, 21)
    slivers = [1e-12, 0.5 + 1e-13, 0.5 + 2e-13, np.nextafter(grid[5], 1), 1 - 1e-12]
    plain, split = (
        solve(decay, kind(calibration=calibration), 1.0, **on_grid(nodes)).ys[0]
        for nodes in (grid, np.sort(np.r_[grid, slivers]))
    )
    assert_close(split, plain, rtol=1e-10)


@any_filter
def test_multiterm_and_controlled_equation(kind):
    path = diffrax.CubicInterpolation(
        ts := jnp.array([0.0, 1.0]),
        diffrax.backward_hermite_coefficients(ts, 2 * ts[:, None]),
    )
    controlled = diffrax.ControlTerm(lambda t, y, args: y[:, None], path).to_ode()
    terms = diffrax.MultiTerm(diffrax.ODETerm(decay), controlled)
    assert_close(solve(terms, kind(), jnp.ones(1)).ys[0], np.array([np.e]), rtol=1e-7)


@any_filter
def test_resuming_changes_nothing(kind):
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    half = solve(decay, kind(), 1.0, t1=0.5, dt0=0.0625, saveat=saveat)
    rest = solve(
        decay, kind(), half.ys[0], 0.5, dt0=0.0625, solver_state=half.solver_state
    )
    assert_close(rest.ys, solve(decay, kind(), 1.0, dt0=0.0625).ys, rtol=1e-14)


@any_filter
def test_steady_state(kind):
    event = diffrax.Event(diffrax.steady_state_event())
    field = lambda t, y, args: 2 - y  # noqa: E731
    sol = solve(
        field, kind(), 0.0, t1=jnp.inf, event=event, stepsize_controller=pid(1e-6)
    )
    assert sol.result == RESULTS.event_occurred
    assert_close(sol.ys[0], 2.0, atol=3e-6)
