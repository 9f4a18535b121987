import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import probsolvers as ps
from probsolvers import problems
from probsolvers.problems import Problem

from .. import oracles
from ..helpers import (
    assert_close,
    central_differences,
    decay,
    exhaustive,
    pid,
    probsolve,
    solve,
    solve_problem,
)
from ..test_promises import round_trip

MATCHED = ps.ErrorMatchedScale()


def rms(x, axis=None):
    return np.sqrt(np.mean(np.square(x), axis))


def assert_matched(error, std):
    """In every component, as a whole and at nearly every time."""
    error, std = (np.column_stack(jax.tree.leaves(x)) for x in (error, std))
    assert_close(rms(error, 0) / rms(std, 0), np.full(error.shape[1], 0.9), atol=0.2)
    assert np.mean(np.abs(error) <= 1.5 * std) >= 0.95


def two_scales(t, y, args):
    """A large oscillator, and a small component that follows it stiffly."""
    return jnp.stack([y[1], -1e3 * jnp.sin(y[0] / 1e3), args * (1e-6 * y[0] - y[2])])


def _problem(stiffness):
    y0 = jnp.array([2e3, 0, 2e-3])
    return Problem(diffrax.ODETerm(two_scales), 0.0, 8.0, y0, jnp.array(stiffness))


OU = ps.IntegratedOrnsteinUhlenbeck(np.array([[0, 1, 0], [0, 0, 0], [3e-4, 0, -300]]))


@pytest.mark.sampled("solver0", "solver1")
@pytest.mark.parametrize(
    "solver, problem",
    [
        (ps.EK0(4), _problem(2.0)),
        (ps.EK1(3), _problem(300.0)),
        (
            ps.DiagonalEK1(),
            problems.van_der_pol(mu=3.0, second_order=True),
        ),
        exhaustive(ps.EK0(1, calibration=MATCHED), _problem(2.0)),
        exhaustive(ps.EK1(7, calibration=MATCHED), _problem(2.0)),
        exhaustive(ps.EK0(3, calibration=MATCHED, prior=OU), _problem(300.0)),
    ],
)
def test_the_std_is_the_size_of_the_error(solver, problem):
    ts = np.linspace(problem.t0, problem.t1, 41)
    expected = oracles.scipy_solution(problem, ts)
    for rtol in (1e-3, 1e-5):
        sol = solve_problem(
            problem,
            solver,
            via=ps.probsolve,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=pid(jnp.array(rtol)),
            max_steps=100_000,
        )
        mean = np.column_stack(jax.tree.leaves(sol.ys))
        assert_matched(expected - mean, sol.posterior.std)
        gap = np.column_stack(jax.tree.leaves(sol.posterior.error)) - (expected - mean)
        assert np.all(rms(gap, 0) < 0.1 * rms(expected - mean, 0))
        assert all(np.all(x[0] == 0) for x in jax.tree.leaves(sol.posterior.std))


def pulse(t, y, args):
    return jnp.array([[-0.2, 2], [-2, -0.2]]) @ y + jnp.where(t > 1, 1.0, 0)


def pulse_solution(ts):
    rate, kick = -0.2 - 2j, 1 + 1j
    z = np.exp(rate * ts) + kick * np.expm1(rate * np.maximum(ts - 1, 0)) / rate
    return np.stack([z.real, z.imag], axis=-1)


def run_pulse(ts, y0, t0, t1, calibration=MATCHED, via=ps.probsolve, **options):
    return solve(
        pulse,
        ps.EK0(2, calibration=calibration),
        jnp.asarray(y0),
        jnp.array(t0),
        jnp.array(t1),
        via=via,
        saveat=diffrax.SaveAt(ts=jnp.asarray(ts), solver_state=True, dense=True),
        stepsize_controller=pid(1e-3, 1e-3, jump_ts=jnp.array([1.0])),
        max_steps=512,
        **options,
    )


def test_every_member_of_the_posterior_describes_one_gaussian():
    ts = np.array([0.4, 1.1, 1.12, 2.0, 3.0])
    posterior = run_pulse(ts, [1.0, 0], 0.0, 3.0).posterior
    assert_matched(pulse_solution(ts) - posterior.mean, posterior.std)
    slopes = jax.vmap(pulse, (0, 0, None))(ts, pulse_solution(ts), None)
    derivative = posterior.derivative(1)
    assert np.all(np.abs(slopes - derivative.mean) <= 1.5 * derivative.std)
    assert_close(rms(slopes - derivative.mean) / rms(derivative.std), 0.9, atol=0.2)

    # The joint covariance, from the filter's own and the parts that match it.
    plain = eqx.tree_at(lambda x: x._match, posterior, None)
    gain, error = (x[:, 0] for x in (posterior._match.gain, posterior._match.error))
    chain, roots = plain._chain, []
    width = chain.noise.shape[-1]
    root = np.eye(chain.gain.shape[-1], chain.gain.shape[-1] + 5 * width)
    for i in reversed(range(5)):
        root = np.asarray(chain.gain[i, 0]) @ root
        root[:, root.shape[1] - (i + 1) * width :][:, :width] += chain.noise[i, 0]
        roots.insert(
            0, np.kron(np.eye(2), plain._unit[i] * (plain._readout[i, 0, 0] @ root))
        )
    root = np.concatenate([gain[..., None] * np.array(roots), error[..., None]], -1)

    assert_close(posterior.cov, root @ root.mT, rtol=1e-8)
    assert_close(posterior._cov_of((1, 0)), posterior.cov[:, ::-1, ::-1], rtol=1e-8)
    assert_close(posterior.std, np.linalg.norm(root, axis=-1), rtol=1e-8)
    samples = posterior.sample(jax.random.key(0), (10_000,)) - posterior.mean[None]
    flat, std = root.reshape(10, -1), np.ravel(posterior.std)
    gap = np.cov(np.reshape(samples, (-1, 10)).T) - flat @ flat.T
    assert np.abs(gap / np.outer(std, std)).max() < 0.05

    data, noise = pulse_solution(ts), 0.1 * float(std.min())
    data[2, 1] = np.nan
    assert_close(
        posterior.log_likelihood(data, noise_std=noise),
        oracles.dense_log_likelihood(np.asarray(posterior.mean), root, data, noise),
        rtol=1e-7,
    )
    mixing = np.array([[1.0, -2]])
    mixed = (np.asarray(posterior.mean) @ mixing.T, mixing @ root, data @ mixing.T)
    assert_close(
        posterior.log_likelihood(
            mixed[2], noise_std=noise, observe=lambda y: mixing @ y
        ),
        oracles.dense_log_likelihood(*mixed, noise),
        rtol=1e-7,
    )

    # Backwards, on the same program.
    back = run_pulse(ts[::-1], pulse_solution(3.5), 3.5, 0.0).posterior
    assert_matched(pulse_solution(ts[::-1]) - back.mean, back.std)


def test_it_steps_as_the_dynamic_scale_does_and_resumes():
    early, late = np.linspace(0.5, 2, 5), np.linspace(2.01, 3, 5)
    start = (early, [1.0, 0], 0.0, 2.0)
    matched, dynamic = (
        run_pulse(*start, calibration, via=diffrax.diffeqsolve)
        for calibration in (MATCHED, ps.DynamicScale())
    )
    assert_close(matched.ys, dynamic.ys)
    first = run_pulse(*start)
    assert first.stats["num_steps"] == dynamic.stats["num_steps"]
    with pytest.raises(ValueError, match=r"`probsolve\(.*`calibration=DynamicScale"):
        ps.smooth(matched, early)

    onward = (late, first.ys[-1], 2.0, 3.0)
    second = run_pulse(*onward, solver_state=first.solver_state)
    assert_matched(pulse_solution(late) - second.ys, second.posterior.std)
    plain = run_pulse(*onward, solver_state=first.solver_state, via=diffrax.diffeqsolve)
    assert_close(plain.ys[-1], second.ys[-1], rtol=1e-10)
    assert np.all(plain.solver_state.error == np.inf)
    later = np.linspace(2, 3, 5)
    smoothed = ps.smooth(second, later)
    assert_matched(pulse_solution(later) - smoothed.mean, smoothed.std)


def test_smooth_gives_the_band_of_probsolve():
    ts = np.array([0.4, 1.1, 1.12, 2.0, 3.0])
    for times, t0, t1 in [(ts, 0.0, 3.0), (ts[::-1], 3.5, 0.0)]:
        sol = run_pulse(times, pulse_solution(t0), t0, t1)
        smoothed = ps.smooth(round_trip(sol, sol), times)
        for k in range(3):
            ours, theirs = (x.derivative(k) for x in (smoothed, sol.posterior))
            assert_close(ours.mean, theirs.mean, rtol=1e-8)
            assert_close(ours.error, theirs.error, atol=0.01 * np.max(theirs.std))
            assert_close(ours.std, theirs.std, atol=0.02 * np.max(theirs.std))


def test_smooth_in_a_batch_has_the_gradient_of_the_error():
    def error(rate, t1):
        field, saveat = (lambda t, y, _: -rate * y), diffrax.SaveAt(dense=True)
        options = dict(dt0=0.25, saveat=saveat, max_steps=4, throw=False)
        sol = probsolve(field, ps.EK0(1), 1.0, t1=t1, **options)
        posterior = ps.smooth(sol, t1 * jnp.array([0.3, 1]))
        return posterior.mean[0] + posterior.error[0], posterior.std

    # The second solve is empty, and the third runs out of steps.
    ends = np.array([1, 0, 2.0])
    slopes, std = jax.vmap(jax.grad(error, has_aux=True))(np.ones(3), ends)
    assert_close(slopes, -0.3 * ends * np.exp(-0.3 * ends), rtol=1e-5)
    assert np.all(std[1] == 0) and np.isfinite(std[2, 0]) and std[2, 1] == np.inf


@pytest.mark.quick
def test_smooth_refuses_uncertain_inputs():
    def run():
        y0, saveat = ps.Uncertain(1.0, std=0.1), diffrax.SaveAt(dense=True)
        solver = ps.EK0(1, calibration=ps.DynamicScale())
        return ps.smooth(probsolve(decay, solver, y0, saveat=saveat), [0.5])

    with pytest.raises(ValueError, match="`Uncertain` inputs.*SaveAt"):
        eqx.filter_eval_shape(run)


@pytest.mark.quick
@pytest.mark.parametrize("calibration", [ps.MLEScale(), ps.FixedScale(1.0)])
def test_a_constant_scale_refuses_adaptive_steps(calibration):
    solver = ps.EK0(1, calibration=calibration)
    for via in (diffrax.diffeqsolve, ps.probsolve):
        with pytest.raises(ValueError, match="cannot meet the tolerance.*fixed steps"):
            solve(decay, solver, 1.0, via=via)


@pytest.mark.parametrize(
    "prior", [ps.IntegratedWiener(), exhaustive(ps.Matern(np.float32(0.05)))]
)
def test_the_std_includes_rounding_in_float32(float32, prior):
    ts = np.linspace(0.1, 1, 10, dtype=np.float32)
    y0, solver = jnp.linspace(1, 2, 50), ps.EK0(3, calibration=MATCHED, prior=prior)
    sol = probsolve(decay, solver, y0, dt0=1 / 4000, ts=ts)
    error = np.exp(-ts.astype(float))[:, None] * np.asarray(y0) - np.asarray(sol.ys)
    assert sol.posterior.std.dtype == jnp.float32
    assert_close(rms(error) / rms(sol.posterior.std), 0.9, atol=0.2)
    assert np.mean(np.abs(error) <= 3 * sol.posterior.std) >= 0.95


@pytest.mark.parametrize("kind", [ps.EK0, exhaustive(ps.EK1)])
def test_gradients_equal_finite_differences(kind):
    def loss(x):
        field = lambda t, y, args: x[0] * jnp.sin(y[::-1]) - y  # noqa: E731
        solver, ts = kind(2, calibration=MATCHED), [0.0, 0.3, 1.0]
        posterior = probsolve(field, solver, x[1:], dt0=0.125, ts=ts).posterior
        likelihood = posterior.log_likelihood(jnp.full((3, 2), 0.6), noise_std=0.3)
        return likelihood + 1e4 * jnp.sum(posterior.std)

    both, x = jax.jit(jax.value_and_grad(loss)), np.array([0.8, 1.0, 0.4])
    # A shorter step would show the rounding of the std, which counts 1e4 times.
    slopes = central_differences(lambda x: both(x)[0], x, 5e-5)
    assert_close(both(x)[1], slopes, rtol=1e-6)


def test_memory_does_not_grow_with_the_steps():
    def size(max_steps):
        solver = ps.EK0(1, calibration=MATCHED)
        run = lambda y: probsolve(decay, solver, y, max_steps=max_steps)  # noqa: E731
        traced = jax.make_jaxpr(run)(jnp.ones(3)).eqns[-1].params["jaxpr"]
        return sum(x.aval.size for equation in traced.eqns for x in equation.outvars)

    assert size(100) == size(10**6) > 100


def _lorenz(t, y, args):
    x, v, z = y
    return jnp.stack([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])


def _oscillator(t, y, mu):
    return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


@pytest.mark.parametrize("chaotic", [False, True], ids=["relaxation", "chaos"])
def test_sharp_transitions_and_errors_as_large_as_the_solution(chaotic):
    runs = [(1000.0, 3000.0, 1e-4), (1000.0, 3000.0, 1e-2), (100.0, 300.0, 1e-5)]
    field, y0, kind = _oscillator, np.array([2.0, 0]), ps.EK1
    if chaotic:
        runs, field, y0, kind = [(0.0, 30.0, 1e-2)], _lorenz, np.ones(3), ps.EK0
    for mu, t1, tolerance in runs:
        ts = np.linspace(0, t1, 41)
        exact = scipy.integrate.solve_ivp(
            jax.jit(field), (0, t1), y0, "LSODA", ts, args=(mu,), rtol=1e-12, atol=1e-13
        ).y.T
        sol = probsolve(
            *(field, kind(calibration=MATCHED), y0, 0.0, jnp.array(t1)),
            args=jnp.array(mu),
            ts=ts,
            stepsize_controller=pid(*jnp.full(2, tolerance)),
            max_steps=100_000,
        )
        error, std = exact - sol.ys, sol.posterior.std
        assert 1 / 2 < rms(error) / rms(std) < 2
        assert np.mean(np.abs(error) <= 3 * std) >= 0.97


def test_the_iterated_smoother_matches_its_error():
    options = dict(window_size=8, parallel=False, fallback=False)
    solver = ps.ParaIEKS(2, **options)
    grid = np.linspace(0, 1, 17)
    on_grid = ps.solve_on_grid(
        diffrax.ODETerm(pulse), solver, grid, jnp.array([1.0, 0])
    )
    saveat = diffrax.SaveAt(ts=grid, dense=True)
    sol = probsolve(
        pulse, solver, jnp.array([1.0, 0]), dt0=0.5, saveat=saveat, max_steps=2
    )
    for posterior in (on_grid.posterior, sol.posterior, ps.smooth(sol, grid)):
        error = pulse_solution(grid) - posterior.mean
        assert_matched(error, posterior.std)
        assert_close(posterior.error, error, atol=0.01 * np.abs(error).max())


def test_other_calibrations_have_no_signed_error():
    solver = ps.EK0(1, calibration=ps.DynamicScale())
    sol = eqx.filter_eval_shape(lambda: probsolve(decay, solver, 1.0))
    posterior = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), sol.posterior)
    with pytest.raises(
        AttributeError, match="only with `calibration=ErrorMatchedScale"
    ):
        _ = posterior.error
