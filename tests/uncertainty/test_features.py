"""A classical solver's error bars, under each of Diffrax's and JAX's features."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize
import scipy.special

import probsolvers as ps
from probsolvers import plot
from probsolvers._uncertainty import sampling, search

from .. import oracles
from ..devices import as_another_device
from ..helpers import (
    RESULTS,
    assert_close,
    central_differences,
    decay,
    exhaustive,
    pid,
    probsolve,
    solve,
)
from .common import Y0, assert_estimated, spiral, spiral_solution

TSIT5, HEUN = diffrax.Tsit5(), diffrax.Heun()


def test_every_kind_of_saveat_with_an_event_and_a_pytree_backwards():
    def field(t, y, args):
        x, v = spiral(t, (y["x"], y["v"][0]), None)
        return dict(x=x, v=v[None])

    subs = dict(
        steps=diffrax.SubSaveAt(t0=True, steps=True),
        times=diffrax.SubSaveAt(ts=np.array([-0.1, -0.7, -0.7, -5]), t1=True),
        mapped=diffrax.SubSaveAt(
            ts=np.array([-0.5, -4]), fn=lambda t, y, _: t * y["x"]
        ),
    )
    options = dict(
        saveat=diffrax.SaveAt(subs=subs, dense=True, controller_state=True),
        event=diffrax.Event(
            lambda t, y, args, **_: y["x"] + 1, optx.Bisection(1e-9, 1e-9)
        ),
        stepsize_controller=pid(1e-3),
        max_steps=32,
    )
    y0 = dict(x=1.0, v=jnp.zeros(1))
    plain, sol = (
        solve(field, TSIT5, y0, 0.0, -6.0, via=via, **options)
        for via in (diffrax.diffeqsolve, ps.probsolve)
    )
    assert sol.result == plain.result == RESULTS.event_occurred

    def summary(x):
        return x.ts, x.ys, x.stats, x.event_mask, x.controller_state, x.evaluate(-0.3)

    assert_close(summary(sol), summary(plain), atol=1e-13)
    end = np.min(sol.ts["times"], where=np.isfinite(sol.ts["times"]), initial=0)
    true_end = scipy.optimize.brentq(
        lambda t: spiral_solution(np.array([t]))[0, 0] + 1, end - 0.1, end + 0.1
    )
    for posterior in sol.posterior.values():
        reached = np.isfinite(posterior.ts)
        ts = np.where(posterior.ts == end, true_end, posterior.ts)
        exact = spiral_solution(np.where(reached, ts, 0))[:, ::-1]
        # At t = -0.5, the error is a twentieth of the tolerance, and barely resolved.
        assert_estimated(posterior, exact, reached, within=0.2)
        assert np.all(posterior.std["x"][~reached] == np.inf) and not reached.all()


def test_dense_output_alone_has_no_posterior():
    sol = probsolve(decay, HEUN, 1.0, dt0=0.1, saveat=diffrax.SaveAt(dense=True))
    assert sol.posterior is None and sol.ys is None
    assert_close(sol.evaluate(1.0), 0.905**10, rtol=1e-12)


def test_a_resumed_solve_carries_the_error():
    def run(t0, y0, state):
        saveat = diffrax.SaveAt(ts=t0 + jnp.array([0, 0.05, 1]), solver_state=True)
        span = (t0, t0 + 2)
        return probsolve(
            spiral, HEUN, y0, *span, dt0=0.1, saveat=saveat, solver_state=state
        )

    first = run(jnp.array(0.0), Y0, None)
    end = solve(spiral, HEUN, Y0, 0.0, 2.0, dt0=0.1).ys[0]
    second = run(jnp.array(2.0), end, first.solver_state)
    assert_estimated(second.posterior, spiral_solution(second.ts))
    # An error that is unknown stays so.
    lost = first.solver_state.unknown_after(first.solver_state.solver_state)
    assert np.all(run(jnp.array(2.0), end, lost).posterior.std == np.inf)


def _pulse(t, y, args):
    return jnp.exp(-(((t - 6.1) / 0.03) ** 2))


@pytest.mark.parametrize(
    "options",
    [
        dict(dt0=0.025),
        dict(stepsize_controller=pid(1e-2, 1e-2, dtmax=0.025)),
        dict(stepsize_controller=pid(1e-3, 1e-3, step_ts=np.array([6.1]))),
    ],
    ids=["constant", "dtmax", "step_ts"],
)
def test_the_reference_sees_a_pulse_that_the_solve_sees(options):
    ts = np.array([6.11, 10])
    posterior = probsolve(_pulse, HEUN, 0.0, 0.0, 10.0, ts=ts, **options).posterior
    exact = 0.03 * np.sqrt(np.pi) / 2 * (1 + scipy.special.erf((ts - 6.1) / 0.03))
    assert_estimated(posterior, exact)


@pytest.mark.parametrize("announced", [True, False])
def test_a_jump_in_the_field(announced):
    ts = np.array([0.3, 0.5, 0.8, 2])
    controller = pid(1e-5, **(dict(jump_ts=np.array([0.5])) if announced else {}))
    field = lambda t, y, args: jnp.where(t >= 0.5, 3.0, 0) - y  # noqa: E731
    sol = probsolve(field, TSIT5, 1.0, 0.0, 2.0, ts=ts, stepsize_controller=controller)
    assert_estimated(sol.posterior, np.exp(-ts) - 3 * np.expm1(np.minimum(0.5 - ts, 0)))


@pytest.mark.quick
def test_rounding_is_covered_in_float32(float32):
    ts, y0 = np.linspace(0.1, 1, 10, dtype=np.float32), jnp.linspace(1, 2, 50)
    posterior = probsolve(decay, TSIT5, y0, dt0=1 / 4000, ts=ts).posterior
    assert posterior.std.dtype == posterior.error.dtype == jnp.float32
    assert_estimated(posterior, np.exp(-ts.astype(float))[:, None] * np.asarray(y0))


def test_an_accelerators_rounded_products_count_as_error(float32):
    def field(t, y, args):
        # What a GPU's float32 product does to its factors, on any device.
        is_whole = jax.config.jax_default_matmul_precision == "highest"
        rate, y = (
            jax.lax.reduce_precision(x, 8, 23 if is_whole else 10) for x in (args, y)
        )
        return spiral(t, y, rate)

    ts, rate = np.linspace(0.3, 3, 10, dtype=np.float32), jnp.array(2.001)
    options = dict(ts=ts, args=rate, stepsize_controller=pid(1e-4))
    with as_another_device():
        sol = probsolve(field, TSIT5, jnp.asarray(Y0), 0.0, 3.0, **options)
    exact = spiral_solution(ts, float(rate))
    assert np.max(np.abs(sol.ys - exact)) > 1e-3
    assert_estimated(sol.posterior, exact)


def test_sizes_that_differ_widely_and_a_component_that_is_only_rounding():
    def field(t, y, args):
        small = spiral(t, y[1:3], None)
        return jnp.stack([-0.01 * y[0], *small, (y[0] * 0.1) * 10 - y[0]])

    ts, y0 = np.linspace(0.3, 3, 10), jnp.array([1e9, 1e-9, 0, 0])
    posterior = probsolve(field, TSIT5, y0, 0.0, 3.0, dt0=0.2, ts=ts).posterior
    true = 1e-9 * spiral_solution(ts) - posterior.mean[:, 1:3]
    assert_close(posterior.error[:, 1:3], true, atol=0.1 * np.abs(true).max())
    assert np.linalg.norm(posterior.std[:, 1:3]) < 2 * np.linalg.norm(true)


def test_a_mode_that_grows_from_below_atol_is_not_lost():
    def field(t, y, args):
        return jnp.stack([-y[0], 1000 * y[1] * (1 - y[1])])

    y0, controller = jnp.array([1, 1e-8]), pid(1e-3)
    sol = probsolve(
        field, diffrax.Kvaerno5(), y0, t1=5.0, stepsize_controller=controller
    )
    assert sol.ys[0, 1] < 1e-6
    assert_estimated(sol.posterior, np.array([[np.exp(-5), 1]]))


@pytest.mark.parametrize("max_solves", [None, 3])
def test_the_reference_errs_too_where_errors_grow(max_solves, monkeypatch):
    """Errors grow 160,000-fold, and `Dopri8` beats the first references."""

    def field(t, y, args):
        return 3 * (y - jnp.sin(5 * t)) + 5 * jnp.cos(5 * t)

    if max_solves is not None:
        monkeypatch.setattr(search, "_MAX_SOLVES", max_solves)
        # On steps as short as the solve's, the reference would be the better one.
        monkeypatch.setattr(sampling, "_WIDEST_GAP", 0.07)
    ts = np.linspace(0.4, 4, 10)
    posterior = probsolve(
        field, diffrax.Dopri8(), 0.0, t1=4.0, dt0=0.1, ts=ts
    ).posterior
    if max_solves is None:
        assert_estimated(posterior, np.sin(5 * ts), slice(1, None))
    else:
        missed = np.abs(np.sin(5 * ts) - posterior.mean - posterior.error)
        rest = np.sqrt(posterior.std**2 - posterior.error**2)
        assert missed[-1] > 3 * np.abs(np.sin(20) - posterior.mean[-1])
        assert np.all(missed < 2 * rest)


# Where no estimate can be made.


def test_a_field_that_chatters_ends_without_a_limit_on_the_steps():
    ts, field = np.array([0.5, 2]), lambda t, y, args: -jnp.sign(y)
    sol = probsolve(field, HEUN, 1.0, t1=2.0, dt0=0.03, ts=ts, max_steps=None)
    assert sol.posterior.std[0] < 1e-12 and sol.posterior.std[1] == np.inf


def test_a_solve_that_steps_over_a_blow_up_keeps_its_answer_and_has_no_band():
    ts = np.array([0.5, 0.75, 1.25, 1.5])
    sol = probsolve(
        lambda t, y, _: y**2, diffrax.Euler(), 1.0, 0.0, 1.5, dt0=0.25, ts=ts
    )
    posterior = sol.posterior
    assert sol.result == RESULTS.successful and np.all(np.isfinite(sol.ys))
    assert_estimated(posterior, 1 / (1 - ts), slice(2))
    members = (
        posterior.std,
        posterior.error,
        posterior.cov,
        posterior.sample(jax.random.key(0)),
    )
    assert all(np.all(x[2:] == np.inf) for x in members)
    assert posterior.log_likelihood(sol.ys, noise_std=1.0) == -np.inf
    assert np.isfinite(
        posterior.log_likelihood(sol.ys.at[2:].set(np.nan), noise_std=1.0)
    )
    # The plot must not show a line without a band.
    ax = plot.trajectory(sol)
    assert len(ax.collections) == 2


def test_a_failed_solve_keeps_its_bars_and_raises():
    ts = np.array([0.2, 0.3, 1])
    options = dict(dt0=0.1, ts=ts, max_steps=4)
    sol = probsolve(decay, HEUN, 1.0, throw=False, **options)
    assert sol.result == RESULTS.max_steps_reached and sol.posterior.std[2] == np.inf
    assert_estimated(sol.posterior, np.exp(-ts), slice(2))
    with pytest.raises(Exception, match="maximum number of solver steps"):
        probsolve(decay, HEUN, 1.0, **options)


# Transformations.


def _loss(x, solver, **options):
    ts = np.array([0, 0.45, 1])
    field = lambda t, y, args: x[0] * jnp.sin(y[::-1]) - y  # noqa: E731
    posterior = probsolve(field, solver, x[1:], dt0=0.125, ts=ts, **options).posterior
    likelihood = posterior.log_likelihood(jnp.full((3, 2), 0.6), noise_std=0.03)
    return likelihood + 1e4 * jnp.sum(posterior.std)


@pytest.mark.parametrize(
    "solver, adjoint, transform",
    [
        exhaustive(HEUN, diffrax.RecursiveCheckpointAdjoint(), jax.grad),
        exhaustive(ps.ChunkedImplicitEuler(2), diffrax.ForwardMode(), jax.jacfwd),
        (HEUN, diffrax.ForwardMode(), jax.jacfwd),
        (ps.ChunkedImplicitEuler(2), diffrax.RecursiveCheckpointAdjoint(), jax.grad),
        exhaustive(HEUN, diffrax.DirectAdjoint(), jax.grad),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
def test_gradients_equal_finite_differences(solver, adjoint, transform):
    loss, x = (
        jax.jit(lambda x: _loss(x, solver, adjoint=adjoint)),
        np.array([0.8, 1, 0.4]),
    )
    assert_close(jax.jit(transform(loss))(x), central_differences(loss, x), rtol=1e-6)


def test_a_batch_with_an_empty_span_and_trial_steps_outside_the_domain():
    """A tank drains to nearly nothing, and a long step takes a negative root."""

    def corrected(rate, t1):
        field = lambda t, y, rate: -rate * jnp.sqrt(y)  # noqa: E731
        p = probsolve(field, HEUN, 1.0, 0.0, t1, dt0=0.1, args=rate).posterior
        return (p.mean + p.error)[0], (p.error[0], p.std[0])

    rates, ends = np.array([1.0, 1, 0.5]), np.array([1.85, 0, 1])
    batch = jax.jit(jax.vmap(jax.value_and_grad(corrected, has_aux=True)))
    (value, (error, std)), gradient = batch(rates, ends)
    root = 1 - rates * ends / 2
    assert np.all(np.abs(value - root**2) <= 0.01 * np.abs(error)) and std[1] == 0
    assert_close(gradient, -ends * root, rtol=1e-3)


def test_memory_does_not_grow_with_the_steps():
    def size(max_steps):
        run = jax.jit(
            lambda y: probsolve(decay, HEUN, y, max_steps=max_steps).posterior
        )
        return run.lower(jnp.ones(100)).compile().memory_analysis().temp_size_in_bytes

    assert size(10**7) == size(200) < 200 * 100 * 8


def test_every_member_of_the_posterior_describes_one_gaussian():
    ts = np.array([0.4, 1.1, 1.12, 2, 3])
    posterior = probsolve(spiral, HEUN, Y0, 0.0, 3.0, dt0=0.1, ts=ts).posterior
    mean, error, std = map(np.asarray, (posterior.mean, posterior.error, posterior.std))
    own = np.diag(np.sqrt(std**2 - error**2).ravel())
    flat = np.column_stack([error.ravel(), own])
    root = flat.reshape(5, 2, -1)

    assert_close(posterior.cov, root @ root.mT, rtol=1e-8)
    assert_close(posterior._cov_of((1, 0)), posterior.cov[:, ::-1, ::-1])
    samples = posterior.sample(jax.random.key(0), (10_000,)) - mean[None]
    gap = np.cov(np.reshape(samples, (-1, 10)).T) - flat @ flat.T
    assert np.abs(gap / np.outer(std, std)).max() < 0.05

    data, noise = spiral_solution(ts), np.array([1e-3, 2e-3])
    data[2, 1] = np.nan
    assert_close(
        posterior.log_likelihood(data, noise_std=noise),
        oracles.dense_log_likelihood(mean, root, data, noise),
        rtol=1e-7,
    )
    mixing = np.array([[1.0, -2], [1, 1]])
    mixed = (mean @ mixing.T, mixing @ root, data @ mixing.T)
    assert_close(
        posterior.log_likelihood(
            mixed[2], noise_std=noise, observe=lambda y: mixing @ y
        ),
        oracles.dense_log_likelihood(*mixed, noise),
        rtol=1e-7,
    )
    assert len(plot.phase(posterior, num_samples=2, key=jax.random.key(0)).patches) == 5
