"""The classical methods, their orders, and the law of the noise."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from ..helpers import assert_close
from .common import (
    FIELDS,
    MOULTON,
    NUM_POINTS,
    adaptive,
    each_adaptive,
    each_method,
    fixed,
    gridded,
    order_of,
    quick_if,
    rms,
    values,
    wave,
    wave_field,
)

# `tests/contract` checks the order of one method of each kind.
pytestmark = pytest.mark.sampled("AB4", "AM2")

# The textbook weights, newest slope first. Bashforth's give the new one none.
WEIGHTS = {
    "AB1": [0, 1],
    "AB2": [0, 3, -1],
    "AB3": [0, 23, -16, 5],
    "AB4": [0, 55, -59, 37, -9],
    "AB5": [0, 1901, -2774, 2616, -1274, 251],
    "AM1": [1],
    "AM2": [1, 1],
    "AM3": [5, 8, -1],
    "AM4": [9, 19, -5, 1],
    "AM5": [251, 646, -264, 106, -19],
}
TIMES = np.linspace(0, 1, 11)
START = np.array([0.0, 2.0])
with_quick = pytest.mark.parametrize("method", quick_if(WEIGHTS, "AM2"))
uneven_methods = pytest.mark.parametrize("method", ["AB5", "AM4"])


def textbook_residuals(method, ys, field, a):
    """By how much each step of 0.1 after the start misses the textbook's formula."""
    weights = np.array(WEIGHTS[method]) / np.sum(WEIGHTS[method])
    at_times = jax.vmap(lambda t, y: field(t, y, a))
    slopes = np.asarray(jax.jit(jax.vmap(lambda y: at_times(TIMES, y)))(ys))
    steps = range(max(len(weights) - 1, 1), len(TIMES))
    rises = [sum(w * slopes[:, n - j] for j, w in enumerate(weights)) for n in steps]
    return (
        np.stack([ys[:, n] - ys[:, n - 1] for n in steps], 1) - np.stack(rises, 1) / 10
    )


@with_quick
def test_without_noise_it_is_the_classical_method(method):
    ys = values(fixed(method, "wave", START, dt0=0.1))
    assert np.all(ys == ys[0])
    assert np.abs(textbook_residuals(method, ys, wave_field, 1.0)).max() < 1e-14


@with_quick
def test_each_step_misses_its_formula_by_white_noise_of_the_stated_size(method):
    scale, order = 0.3, order_of(method)
    ys = values(fixed(method, "shear", START / 100, dt0=0.1, scale=scale))
    share = WEIGHTS[method][0] / np.sum(WEIGHTS[method]) or 1
    size = share * scale * 0.1 ** (order + 0.5)
    white = textbook_residuals(method, ys, FIELDS["shear"], 1.0) / size
    assert scipy.stats.kstest(white.ravel(), "norm").pvalue > 0.01
    # There are at least 768 numbers, so these bounds are over 3 standard errors.
    assert abs(rms(white) - 1) < 0.08
    assert abs(np.mean(white[:, 1:] * white[:, :-1])) < 0.13
    assert abs(np.mean(white[..., 0] * white[..., 1])) < 0.16


def test_jacobian_noise_goes_through_the_jacobian():
    ys = values(fixed("AM2 jacobian", "shear", START, dt0=0.1, scale=0.3))
    residuals = textbook_residuals("AM2", ys, FIELDS["shear"], 1.0).reshape(-1, 2)
    white = np.linalg.solve([[-1, 4], [-0.5, -3]], residuals.T) / (0.15 * 0.1**2.5)
    assert_close(np.cov(white), np.eye(2), atol=0.17)
    ys = values(fixed("AM2 jacobian", "power", 0, dt0=0.1, scale=1))
    assert np.all(ys == ys[0])
    # Stiffness does not damp it.
    stiff = dict(problem="stiff", y0=1, a=1e4, dt0=0.1, scale=1)
    spreads = [values(fixed(x, **stiff)).std(0)[-1] for x in ("AM2 jacobian", "AM2")]
    assert np.all(spreads[0] > 1000 * spreads[1])


def test_the_linearised_step_follows_the_papers_formula():
    ys = values(fixed("AM3 linearised", "square", [0.5, -1], dt0=0.1))[0]
    new, last, before = ys[2:], ys[1:-1], ys[:-2]
    tangent = last**2 + 2 * last * (new - last)
    assert_close(new - last, (5 * tangent + 8 * last**2 - before**2) / 120, atol=1e-15)


def test_the_linearised_step_has_order_two_at_most():
    def error(dt0):
        ys = values(fixed("AM3 linearised", "wave", START, dt0=dt0))
        return rms(ys - wave(TIMES))

    assert np.log2(error(0.004) / error(0.002)) == pytest.approx(2, abs=0.1)


def errors_and_spread(solve, method, ts):
    """Rms error without noise; and with much noise, rms error and rms std."""
    quiet = values(solve(scale=0, ts=ts))
    noisy = values(solve(scale=4.0 ** order_of(method), ts=ts))
    exact = wave(ts)
    return np.array([rms(quiet - exact), rms(noisy - exact), rms(noisy.std(axis=0))])


@pytest.mark.parametrize("method", [*WEIGHTS, "AM2 exact", "AM2 jacobian"])
def test_the_error_and_the_spread_have_the_order(method):
    # These times lie between the steps, so this covers the interpolation too.
    ts = np.linspace(0.53, 1.97, 11)

    def measure(dt0):
        def solve(**options):
            return fixed(method, "wave", START, t1=2, dt0=dt0, **options)

        return errors_and_spread(solve, method, ts)

    coarse, fine = measure(2.0**-5), measure(2.0**-8)
    assert fine[2] > 2 * fine[0]
    assert_close(np.log2(coarse / fine) / 3, np.full(3, order_of(method)), atol=0.15)


@uneven_methods
def test_uneven_steps_keep_the_order(method):
    gaps = np.resize([1.0, 2.5, 0.4, 1.7, 0.9], NUM_POINTS - 1)
    grid = np.append(0, np.cumsum(gaps)) / np.sum(gaps)

    def measure(span):
        def solve(**options):
            return gridded(method, "wave", START, grid=span * grid, a=0.2, **options)

        return errors_and_spread(solve, method, np.linspace(0.53, 1.97, 11))

    orders = np.log2(measure(8) / measure(2)) / 2
    assert_close(orders, np.full(3, order_of(method)), atol=0.25)


@uneven_methods
def test_polynomials_are_exact_on_wild_steps(method):
    rng, order = np.random.default_rng(0), order_of(method)
    gaps = np.exp(rng.uniform(-2, 2, NUM_POINTS - 1))
    gaps[[3, 50, 51, 120, -1]] *= 1e-12
    grid = 1e-3 * np.append(0, np.cumsum(gaps))
    ts = np.sort(rng.uniform(0, grid[-1], 11))
    ys = values(gridded(method, "power", 0, grid=grid, a=order - 1, ts=ts))
    assert_close(ys[0, :, 0], ts**order, atol=1e-13)


@each_method
def test_the_start_has_the_order_between_its_steps_too(method):
    def error(dt0):
        # Two steps are fewer than the higher orders need.
        ys = values(fixed(method, "wave", START, t1=2 * dt0, dt0=dt0))
        return rms(ys[0] - wave(2 * dt0 * TIMES))

    assert np.log2(error(0.1) / error(0.05)) > order_of(method) + 0.8


@each_adaptive
def test_adaptive_steps_keep_the_order(method):
    order = order_of(method)

    def measure(rtol):
        sol = adaptive(method, "wave", START, t1=4, rtol=rtol, dt0=1e-3, scale=0.3)
        ys = values(sol)
        error = rms(ys - wave(4 * TIMES))
        count = np.mean(sol.stats["num_accepted_steps"])
        # Each step may add the tolerance.
        assert error < count * rtol
        return np.array([error, rms(ys.std(axis=0)), count])

    loose = 10.0 ** (-1.5 - 1.2 * order)
    gains = np.log(measure(loose) / measure(loose / 4 ** (order + 1)))
    assert_close(-gains[:2] / gains[2], np.full(2, order), atol=0.35)


@pytest.mark.parametrize("method", ["AB1", "AM1"])
def test_rejected_steps_do_not_bias_the_noise(method):
    # The slope is constant, so the size of the noise alone sets the steps.
    sol = adaptive(method, "power", 0, a=0, t1=10, rtol=0, atol=1e-2, scale=1, dt0=1)
    counts = np.asarray(sol.stats["num_steps"])
    assert np.all(counts == counts[0]) and sol.stats["num_rejected_steps"][0] > 0
    step = 10 / int(sol.stats["num_accepted_steps"][0])
    assert 0.5e-2 < step**1.5 <= 1e-2
    # In a unit of time, 1 / step draws of variance step³.
    assert rms(np.diff(values(sol), axis=1) - 1) == pytest.approx(step, rel=0.08)


@pytest.mark.parametrize("method", quick_if(["AM1", "AM2", "AM2 exact"], "AM2"))
@pytest.mark.parametrize("scale", [0, 1])
def test_a_stiff_problem_on_long_steps(method, scale):
    ys = values(fixed(method, "stiff", 1, a=1e4, t1=10, dt0=0.1, scale=scale))
    # Stiffness divides the slope's noise, of 0.3 at most, by 10⁴.
    assert np.abs(ys - np.cos(10 * TIMES)[:, None]).max() < (2e-4 if scale else 1e-5)


@pytest.mark.parametrize("method", MOULTON[2:])
def test_the_start_of_the_higher_orders_is_stable(method):
    span = 0.1 * (order_of(method) - 2)
    ys = values(fixed(method, "stiff", 1, a=1e4, t1=span, dt0=0.1))
    assert_close(ys[0, :, 0], np.cos(span * TIMES), atol=1e-6)


@pytest.mark.parametrize("method", ["AM2", "AM5"])
def test_van_der_pol_against_scipy(method):
    def field(t, y):
        return [y[1], 100 * ((1 - y[0] ** 2) * y[1] - y[0])]

    options = dict(t_eval=3 * TIMES, rtol=1e-10, atol=1e-10)
    exact = scipy.integrate.solve_ivp(field, (0, 3), [2, 0], "LSODA", **options).y.T
    sol = adaptive(method, "van der Pol", [2, 0], a=100, t1=3, rtol=1e-6, scale=1)
    # Errors are shifts in time, and some of these times lie on a steep flank.
    assert np.abs(values(sol) - exact)[..., 0].max() < 1e-2


@pytest.mark.parametrize("method", ["AB4", "AM5"])
def test_noise_resumes_after_a_jump(method):
    options = dict(a=2, t1=4, rtol=1e-7, scale=1, jumps=[0, 2, 4])
    std = values(adaptive(method, "jump", 1, **options)).std(axis=0)
    # Without new noise the spread would decay with the solution.
    assert np.all(std[5] > 0) and np.all(std[-1] > 2 * np.exp(-2) * std[5])
