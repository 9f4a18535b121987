"""The guard against instability, on made-up sequences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from probsolvers._adapter.divergence import DivergenceGuard

pytestmark = pytest.mark.quick

STEPS = np.arange(100)
DT = 0.1


@jax.jit
def run(ys, slopes, errors):
    """The last guard, and the alarms at order 3. Each input has a row per step."""

    def step(guard, inputs):
        y, slope, error = inputs
        guard = guard.record(y, slope, error, jnp.asarray(DT, y.dtype))
        return guard, guard.diverges(error, 3)

    start = DivergenceGuard.start(ys[0], slopes[0])
    return jax.lax.scan(step, start, (ys[1:], slopes[1:], errors[1:]))


def alarms(slopes, y=1.0, dtype=float):
    """For components that stay at `y`, with the local error of Euler's method."""
    slopes = np.reshape(slopes, (len(slopes), -1)).astype(dtype)
    errors = DT * np.abs(np.diff(slopes, axis=0, prepend=slopes[:1]))
    return np.asarray(run(np.full_like(slopes, y), slopes, errors)[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("root", [-1.1, -1.5, 1.2 * np.exp(2j)])
def test_a_growing_oscillation_is_flagged_once_it_is_visible(root, unit, dtype):
    slopes = 1e-4 * np.real(root**STEPS)
    found = alarms(unit * slopes, unit, dtype)
    assert found.any() and 1e-3 < np.abs(slopes[: np.argmax(found) + 2]).max() < 1


@pytest.mark.parametrize(
    "slopes",
    [
        np.zeros(100),
        10 * (-0.7) ** STEPS,
        10 * np.sin(0.2 * STEPS),
        10.0 * (STEPS > 20),
        10.0 * (STEPS // 10 % 2),
        1e-6 * (-1.01) ** STEPS,
    ],
    ids=["rest", "damped", "resolved", "jump", "square wave", "invisible"],
)
def test_a_healthy_sequence_is_not_flagged(slopes):
    assert not alarms(slopes).any()


@pytest.mark.parametrize(
    "ratio, min_growth, expected",
    [(-0.96, 0.95, True), (-0.94, 0.95, False), (-0.96, 1.0, False)],
)
def test_ringing_is_flagged_above_the_least_growth(ratio, min_growth, expected):
    one, dt = jnp.ones(1), jnp.asarray(DT)
    guard = DivergenceGuard.start(one, 0 * one)
    for n in range(6):
        guard = guard.record(one, 0 * one, one, dt, ratio**n * one, min_growth)
    assert guard.diverges(one, 2, max_oscillations=4).item() == expected
    assert not guard.diverges(one, 2).item()


def test_a_gross_error_is_flagged_at_once():
    assert np.argmax(alarms(1e4 * (STEPS > 20))) == 20


def test_each_component_is_measured_by_its_own_size_down_to_rounding():
    slopes = np.outer((-1.02) ** STEPS, [1, 1, 1e-20])
    found = alarms(slopes, np.array([1e6, 1, 1e-20]))
    assert found.any(axis=0).tolist() == [False, True, False]


def test_the_size_is_the_largest_that_the_slopes_explain():
    ys = np.array([[1.0, 1, 1], [0.5, -2, 1e3]])
    guard, _ = run(ys, np.array([[0.0, 0, 0], [-5, -30, 10]]), 0 * ys)
    assert guard.size.tolist() == [1, 2, 2]


def test_a_restart_keeps_only_the_size():
    slopes = (-1.1) ** STEPS[:, None]
    guard, _ = run(np.full_like(slopes, 5), slopes, np.abs(slopes))
    fresh = DivergenceGuard.start(jnp.ones(1), jnp.full(1, 2.0)).with_size_of(guard)
    assert guard.oscillations > 6 and fresh.oscillations == 0
    assert fresh.size == 5 and fresh.slope == fresh.amplitude == 2


def test_the_guard_has_no_derivative():
    inputs = (np.array([[1.0], [1.1], [1.2]]),) * 3
    _, tangent = jax.jvp(lambda *x: run(*x)[0].rows, inputs, inputs)
    assert not tangent.any()


def test_a_batch_of_guards_has_a_batch_of_sizes():
    ys = jnp.arange(6.0).reshape(3, 2)
    assert np.array_equal(jax.vmap(DivergenceGuard.start)(ys, -ys).size, ys)
