import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps
from probsolvers import problems

from ..helpers import (
    RESULTS,
    assert_close,
    decay,
    each_filter,
    exhaustive,
    on_grid,
    pid,
    probsolve,
    solve,
    solve_problem,
    unmatched,
)

DENSE = diffrax.SaveAt(dense=True)
# For what does not depend on the covariance's structure.
one_order = pytest.mark.parametrize("kind", [exhaustive(ps.EK0), ps.EK1])
each_calibration = pytest.mark.parametrize(
    "kind, calibration",
    [
        (ps.EK0, ps.MLEScale()),
        (ps.EK1, ps.DynamicScale()),
        exhaustive(ps.EK0, ps.DynamicScale()),
        exhaustive(ps.EK1, ps.MLEScale()),
    ],
)


def summary(posterior):
    return posterior.mean, posterior.std, posterior.output_scale


@pytest.mark.parametrize(
    "solver",
    [
        unmatched(ps.EK0()),
        exhaustive(unmatched(ps.EK1())),
        exhaustive(unmatched(ps.DiagonalEK1())),
    ],
)
def test_probsolve_takes_the_same_steps_and_equals_smooth(solver):
    problem, ts = problems.lotka_volterra(), jnp.linspace(0, 20, 300)
    controller = pid(1e-4, jump_ts=jnp.array([7.0]), step_ts=jnp.array([3.0]))
    plain = solve_problem(problem, solver, stepsize_controller=controller, saveat=DENSE)
    saveat = diffrax.SaveAt(ts=ts, dense=True)
    sol = solve_problem(
        problem, solver, stepsize_controller=controller, saveat=saveat, via=ps.probsolve
    )
    assert_close(sol.stats, plain.stats)
    # Rounding differs between the two programs, and the controller magnifies that.
    assert_close(sol.interpolation.ts, plain.interpolation.ts, rtol=1e-6)
    assert_close(sol.evaluate(4.2), plain.evaluate(4.2), rtol=1e-9)
    assert_close(sol.ys, ps.smooth(plain, ts).mean, rtol=1e-9)
    assert_close(summary(sol.posterior), summary(ps.smooth(sol, ts)), rtol=1e-9)


@one_order
@pytest.mark.sampled
def test_targets_do_not_affect_each_other(kind):
    ts = jnp.array([0.0, 1e-17, 0.3, 0.3 + 1e-16, 0.31, 0.31, 0.32, 0.5, 1.0])

    def run(ts):
        return summary(
            probsolve(decay, unmatched(kind()), 1.0, dt0=0.1, ts=ts).posterior
        )

    alone = jax.tree.map(lambda x: x[:, 0], jax.vmap(run)(ts[:, None]))
    assert_close(run(ts), alone, rtol=1e-9)


@each_filter
@pytest.mark.sampled
def test_backward_time_with_a_pytree(kind):
    y0 = {"a": 1.0, "b": (jnp.ones(2), jnp.ones((2, 3)))}
    ts = jnp.array([1.0, 0.6, 0.3, 0.0])
    sol = probsolve(
        decay, unmatched(kind()), y0, 1.0, 0.0, ts=ts, stepsize_controller=pid(1e-6)
    )
    exact = jax.tree.map(lambda x: np.multiply.outer(np.exp(1 - ts), x), y0)
    posterior = sol.posterior
    assert_close(posterior.ts, ts)
    assert_close(sol.ys, exact, rtol=1e-5)
    assert_close(posterior.derivative(1).mean, decay(0, exact, None), rtol=1e-4)
    assert_close(posterior.sample(jax.random.key(0)), exact, rtol=1e-5)
    assert jax.tree.map(jnp.shape, posterior.std) == jax.tree.map(jnp.shape, exact)
    assert posterior.cov.shape == (4, 9, 9)
    assert posterior.std["a"][0] == 0 and np.all(np.diff(posterior.std["a"]) > 0)


@pytest.mark.sampled("solver4")
@pytest.mark.parametrize(
    "solver",
    [
        unmatched(ps.EK0()),
        exhaustive(ps.EK0(2, calibration=ps.DynamicScale(True))),
        unmatched(ps.EK1()),
        ps.EK1(),
        unmatched(ps.DiagonalEK1()),
    ],
)
def test_second_order_in_both_directions(solver):
    term = ps.SecondOrderTerm(lambda t, u, du, args: -u)

    def run(ts):
        y0 = (jnp.cos(ts[0]), -jnp.sin(ts[0]))
        options = dict(stepsize_controller=pid(1e-6))
        posterior = probsolve(
            term, solver, y0, ts[0], ts[-1], ts=ts, **options
        ).posterior
        return (
            posterior.mean,
            posterior.std,
            solve(
                term, solver, y0, ts[0], ts[-1], saveat=diffrax.SaveAt(ts=ts), **options
            ).ys,
        )

    ts = jnp.stack([jnp.linspace(1, 3, 4), jnp.linspace(3, 1, 4)])
    mean, std, filtered = jax.vmap(run)(ts)
    assert_close(mean, (np.cos(ts), -np.sin(ts)), atol=1e-5)
    assert_close(filtered, (np.cos(ts), -np.sin(ts)), atol=1e-5)
    assert all(np.all((x[:, 1:] > 0) & (x[:, 1:] < 1e-4)) for x in std)


def test_smoothing_keeps_the_accuracy_on_a_stiff_problem():
    field = lambda t, y, args: -500 * (y - jnp.sin(t)) + jnp.cos(t)  # noqa: E731
    ts = jnp.linspace(0, 10, 50)
    sol = probsolve(
        field, unmatched(ps.EK1(7)), 0.0, t1=10.0, ts=ts, stepsize_controller=pid(1e-10)
    )
    assert_close(sol.ys, np.sin(ts), atol=1e-10)


@each_filter
@pytest.mark.sampled("DiagonalEK1")
def test_the_std_survives_a_jump(kind):
    field = lambda t, y, args: -y + jnp.where(t > 0.5, 1.0, 0.0)  # noqa: E731
    controller = pid(1e-5, jump_ts=jnp.array([0.0, 0.5, 1.0]))
    ts = jnp.array([0.499, 0.5, 0.501, 1.0])
    sol = probsolve(
        field, unmatched(kind()), 1.0, ts=ts, stepsize_controller=controller
    )
    exact = np.exp(-ts) + np.maximum(1 - np.exp(0.5 - ts), 0)
    std = sol.posterior.std
    assert_close(sol.ys, exact, atol=1e-5)
    assert_close(std[1:3], np.full(2, std[0]), rtol=0.05)
    assert std[3] > 0.5 * std[0] > 0


@each_calibration
@pytest.mark.sampled("calibration2")
def test_slivers_leave_the_posterior_as_it_is(kind, calibration):
    grid = np.linspace(0, 1, 11)
    slivers = [1e-12, 0.5 + 1e-13, 0.5 + 2e-13, 1 - 1e-12]
    ts = [0.0, 5e-13, 0.45, 0.5 + 1.5e-13, 0.75, 1.0]
    plain, split = (
        summary(
            probsolve(
                decay, kind(calibration=calibration), 1.0, ts=ts, **on_grid(nodes)
            ).posterior
        )[:2]
        for nodes in (grid, np.sort(np.r_[grid, slivers]))
    )
    assert_close(split, plain, rtol=1e-6, atol=1e-20)


@pytest.mark.parametrize(
    "calibration",
    [ps.DynamicScale(), ps.MLEScale()],
)
@pytest.mark.sampled
def test_an_exact_solve_has_no_spread(calibration):
    def field(t, y, args):
        return args[0] * y * (1 - y) + args[1]

    def moments(y0, args):
        solver = ps.EK1(calibration=calibration)
        posterior = probsolve(field, solver, y0, dt0=0.1, args=args).posterior
        return [jnp.concatenate([posterior.mean, posterior.std])] * 2

    run = jax.jit(jax.jacrev(moments, has_aux=True))
    # An equilibrium, and a constant slope.
    for y0, args in [(1.0, (1.0, 0.0)), (0.0, (0.0, 1.0))]:
        slopes, values = run(y0, args)
        assert_close(values, np.array([1.0, 0]), atol=1e-14)
        assert np.all(np.isfinite(slopes))


@one_order
@pytest.mark.sampled("EK1")
def test_empty_span_in_a_batch(kind):
    def run(t1):
        saveat = diffrax.SaveAt(t0=True, t1=True, dense=True)
        sol = probsolve(
            decay, unmatched(kind()), 2.0, t1=t1, saveat=saveat, max_steps=256
        )
        later = ps.smooth(sol, t1[None])
        return (
            sol.ys,
            sol.posterior.std,
            sol.posterior.derivative(1).mean,
            later.mean,
            later.std,
        )

    mean, std, slope, later_mean, later_std = jax.vmap(run)(jnp.array([0.0, 1.0]))
    exact = np.array([[2, 2], [2, 2 / np.e]])
    assert_close((mean, slope, later_mean), (exact, -exact, exact[:, 1:]), rtol=1e-7)
    assert np.all(std[0] == 0) and std[1, 0] == 0 and std[1, 1] > 0
    assert_close(later_std, std[:, 1:], rtol=1e-9)


@pytest.mark.parametrize(
    "kind, root_finder",
    [
        exhaustive(ps.EK0, None),
        (ps.EK1, optx.Newton(1e-12, 1e-12)),
        exhaustive(ps.EK0, optx.Newton(1e-12, 1e-12)),
        exhaustive(ps.EK1, None),
    ],
)
def test_event(kind, root_finder):
    solver = kind(3, calibration=ps.MLEScale())
    event = diffrax.Event(
        {"low": lambda t, y, args, **_: y - np.exp(-0.63)}, root_finder
    )
    # The root finder erases the target at 0.68, after its step has been smoothed over.
    saveat = diffrax.SaveAt(ts=jnp.array([0.15, 0.42, 0.68, 0.9]), t1=True)
    sol = probsolve(decay, solver, 1.0, dt0=0.1, event=event, saveat=saveat)
    assert sol.result == RESULTS.event_occurred and sol.event_mask["low"]
    expected = (
        [0.15, 0.42, 0.63, np.inf, np.inf]
        if root_finder
        else [0.15, 0.42, 0.68, 0.7, np.inf]
    )
    assert_close(sol.ts, np.array(expected), atol=1e-4)

    count = np.sum(np.isfinite(expected))
    shorter = solve(decay, solver, 1.0, saveat=DENSE, **on_grid(np.arange(8) / 10))
    reached = jax.tree.map(lambda x: x[:count], summary(sol.posterior))
    assert_close(
        reached,
        summary(ps.smooth(shorter, jnp.minimum(sol.ts[:count], 0.7))),
        rtol=1e-8,
    )

    posterior = sol.posterior
    assert np.all(np.isposinf(posterior.sample(jax.random.key(0))[count:]))
    data = np.where(np.isfinite(sol.ys), sol.ys, np.nan)
    assert np.isfinite(posterior.log_likelihood(data, noise_std=0.1))
    assert posterior.log_likelihood(np.nan_to_num(data), noise_std=0.1) == -np.inf


def test_events_that_inspect_the_solve():
    event = diffrax.Event(diffrax.steady_state_event())
    saveat = diffrax.SaveAt(t0=True, t1=True)

    def run(y0, via):
        options = dict(
            t1=jnp.inf, event=event, saveat=saveat, stepsize_controller=pid(1e-4)
        )
        sol = solve(lambda t, y, args: 2 - y, ps.EK1(), y0, via=via, **options)
        return sol.ts, sol.ys

    # The second member is steady from the start.
    ours, plain = (
        jax.vmap(run, (0, None))(jnp.array([0.0, 2.0]), via)
        for via in (ps.probsolve, diffrax.diffeqsolve)
    )
    assert_close(ours, plain, rtol=1e-6)


@one_order
def test_blow_up_keeps_the_earlier_posterior(kind):
    options = dict(
        t1=2.0, ts=[0.5, 0.9, 1.5], stepsize_controller=pid(1e-6), throw=False
    )
    sol = probsolve(lambda t, y, args: y**2, kind(), 1.0, **options)
    assert not diffrax.is_okay(sol.result)
    assert_close(sol.ys, np.array([2, 10, np.inf]), rtol=1e-4)
    assert np.all((sol.posterior.std[:2] > 0) & (sol.posterior.std[:2] < 1e-3))


@one_order
@pytest.mark.sampled
def test_a_failed_step_is_left_out_even_if_an_event_fires_in_it(kind):
    field = lambda t, y, args: jnp.where(t > 0.52, jnp.nan, -y)  # noqa: E731
    event = diffrax.Event(lambda t, y, args, **_: t - 0.55)
    options = dict(dt0=0.1, ts=[0.25, 0.5, 0.53, 0.9], event=event)
    sol = probsolve(field, unmatched(kind()), 1.0, throw=False, **options)
    assert sol.result == RESULTS.nonfinite
    healthy = probsolve(
        decay, unmatched(kind()), 1.0, t1=0.5, dt0=0.1, ts=[0.25, 0.5]
    ).posterior
    expected = jax.tree.map(lambda x: np.r_[x, np.inf, np.inf], summary(healthy))
    assert_close(summary(sol.posterior), expected, rtol=1e-8)
    with pytest.raises(eqx.EquinoxRuntimeError, match="Nonfinite"):
        probsolve(field, unmatched(kind()), 1.0, **options)


@each_calibration
@pytest.mark.sampled("calibration2")
def test_float32_at_extreme_scales(kind, calibration):
    def run(span, size):
        field = lambda t, y, args: -y / span  # noqa: E731
        options = dict(t1=span, dt0=span / 8, ts=span * jnp.array([0.3, 1.0]))
        posterior = probsolve(
            field, kind(3, calibration=calibration), size, **options
        ).posterior
        return posterior.mean / size, posterior.std / size

    expected = run(1.0, 1.0)
    with jax.enable_x64(False):
        run = jax.jit(run)
        for span, size in [(1.0, 1.0), (1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9)]:
            mean, std = run(span, size)
            assert mean.dtype == std.dtype == jnp.float32
            assert_close(mean, expected[0], rtol=1e-6)
            assert_close(std, expected[1], rtol=0.01)


def test_resuming_keeps_the_uncertainty():
    saveat = diffrax.SaveAt(
        t1=True, solver_state=True, controller_state=True, made_jump=True
    )
    half = probsolve(decay, unmatched(ps.EK1()), 1.0, t1=0.5, dt0=0.125, saveat=saveat)
    options = dict(dt0=0.125, ts=[0.5, 1.0], progress_meter=diffrax.TextProgressMeter())
    rest = probsolve(
        decay,
        unmatched(ps.EK1()),
        half.ys[0],
        0.5,
        solver_state=half.solver_state,
        **options,
    )
    whole = probsolve(decay, unmatched(ps.EK1()), 1.0, **options)
    assert_close(summary(rest.posterior)[:2], summary(whole.posterior)[:2], rtol=1e-9)


def compiled_bytes(fn, *args):
    memory = jax.jit(fn).lower(*args).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def test_memory_ignores_max_steps():
    def bytes_for(max_steps):
        options = dict(ts=jnp.linspace(0, 1, 10), max_steps=max_steps)
        return compiled_bytes(
            lambda y: probsolve(decay, ps.EK0(), y, **options).posterior, jnp.ones(8)
        )

    assert bytes_for(1000) == bytes_for(10_000_000)


@pytest.mark.sampled("solver1")
@pytest.mark.parametrize(
    "solver",
    [ps.EK0(2), ps.DiagonalEK1(2, jacobian=ps.AnalyticDiagonal(lambda t, y, args: -1))],
)
def test_nothing_is_quadratic_in_the_state(solver):
    def run(y0):
        posterior = probsolve(decay, solver, y0, ts=[0.5, 1.0]).posterior
        sample = posterior.sample(jax.random.key(0))
        return posterior.std, posterior.log_likelihood(sample, noise_std=y0)

    size = 20_000
    assert compiled_bytes(run, jnp.ones(size)) < 8 * size**2 / 10


@pytest.fixture(scope="module")
def solved():
    saveat = diffrax.SaveAt(ts=jnp.array([0.0, 0.5, 1.0]), dense=True)
    return probsolve(decay, ps.EK0(), jnp.ones(2), dt0=0.1, saveat=saveat, max_steps=16)


def likelihood(sol, data=None, noise_std=0.1, **options):
    return sol.posterior.log_likelihood(
        sol.ys if data is None else data, noise_std=noise_std, **options
    )


def under_half_solver():
    return solve(
        decay, diffrax.HalfSolver(unmatched(ps.EK0())), 1.0, dt0=0.1, saveat=DENSE
    )


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda _: probsolve(decay, ps.EK0, 1.0), r"solver.*EK0\(\)"),
        (
            lambda _: probsolve(decay, diffrax.HalfSolver(unmatched(ps.EK0())), 1.0),
            "solver.*posterior",
        ),
        (
            lambda _: probsolve(
                decay, unmatched(ps.EK0()), 1.0, adjoint=diffrax.BacksolveAdjoint()
            ),
            "RecursiveCheckpointAdjoint",
        ),
        (
            lambda _: probsolve(
                decay, unmatched(ps.EK0()), 1.0, adjoint=diffrax.ImplicitAdjoint()
            ),
            "RecursiveCheckpointAdjoint",
        ),
        (
            lambda _: ps.smooth(solve(decay, unmatched(ps.EK0()), 1.0), [0.5]),
            r"SaveAt\(dense=True\)",
        ),
        (
            lambda _: ps.smooth(
                solve(decay, diffrax.Tsit5(), 1.0, saveat=DENSE), [0.5]
            ),
            "filter",
        ),
        (lambda _: ps.smooth(under_half_solver(), [0.5]), "HalfSolver"),
        (lambda sol: ps.smooth(sol, jnp.array([0.5, 2.0])), "ts.*between"),
        (lambda sol: ps.smooth(sol, jnp.array([0.5, 0.2])), "ts.*sorted"),
        (lambda sol: ps.smooth(sol, 0.5), "ts.*vector"),
        (lambda sol: likelihood(sol, jnp.ones((2, 2))), "data.*one row for each time"),
        (lambda sol: likelihood(sol, {"y": sol.ys}), "data.*one row for each time"),
        (lambda sol: likelihood(sol, sol.ys / 0), "data.*infinity"),
        (lambda sol: likelihood(sol, noise_std=-0.1), "noise_std.*negative"),
        (lambda sol: likelihood(sol, noise_std=0.0), "noise_std.*positive"),
        (lambda sol: likelihood(sol, noise_std=jnp.ones(3)), "noise_std.*broadcast"),
        (lambda sol: likelihood(sol, observe=jnp.eye(2)), "observe.*function"),
        (lambda sol: likelihood(sol, observe=lambda y: ()), "observe.*numbers"),
        (lambda sol: sol.posterior.derivative(4), "k.*num_derivatives"),
        (lambda sol: sol.posterior.sample(jax.random.key(0), -1), "shape"),
    ],
)
def test_bad_input_is_named(solved, attempt, message):
    with pytest.raises((TypeError, ValueError, eqx.EquinoxRuntimeError), match=message):
        attempt(solved)
