"""`WithResets` and `apply_reset`, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg
import scipy.optimize

import probsolvers as ps

from .common import KEY, assert_close, pid

DECAY = diffrax.ODETerm(lambda t, y, args: -args["rate"] * y)
ARGS = dict(rate=0.7, dose=2.0)
DOSES = np.array([0.0, 1.0, 2.0, 3.0, 4.0])
TS = np.array([0, 0.5, 1, 1.7, 3, 3 + 1e-9, 4.5, 5])
END = diffrax.SaveAt(t1=True, solver_state=True)
MATCHED = ps.EK1(2, calibration=ps.ErrorMatchedScale())


def add_dose(t, y, args):
    return y + args["dose"]


def exact(ts, doses=DOSES, rate=0.7, dose=2.0):
    """From 0.5, and before the dose at each time."""
    ages = jnp.subtract(ts[:, None], doses[None])
    each = jnp.where(ages > 0, dose * jnp.exp(-rate * ages), 0)
    return 0.5 * jnp.exp(-rate * ts) + each.sum(axis=1)


# Each with its `dt0`, or None for adaptive steps.
SOLVERS = {
    "Tsit5": (diffrax.Tsit5(), None),
    "ReversibleHeun": (diffrax.ReversibleHeun(), 0.002),
    "EK0": (ps.EK0(), 0.01),
    "Kvaerno5": (diffrax.Kvaerno5(), None),
    "HalfSolver": (diffrax.HalfSolver(diffrax.Bosh3()), None),
    "EK1": (ps.EK1(), None),
    "Moulton": (ps.ProbAdamsMoulton(3, key=KEY, scale=0.0), 0.01),
    "Perturbed": (ps.Perturbed(diffrax.Tsit5(), key=KEY, scale=1e-3), 0.1),
    "ChunkedEuler": (ps.ChunkedEuler(chunk_size=4096), 0.025),
    "ParaIEKS": (ps.ParaIEKS(window_size=8), 0.25),
}


@pytest.mark.sampled("Tsit5", "ReversibleHeun")
@pytest.mark.parametrize("name", SOLVERS)
def test_doses_and_their_gradients_in_diffeqsolve(name):
    """On fixed steps, the steps do not move with the times."""
    inner, dt0 = SOLVERS[name]

    def solve(doses, rate, dose):
        options = {} if dt0 else dict(stepsize_controller=pid(1e-8, jump_ts=doses))
        solver, args = ps.WithResets(inner, add_dose, doses), dict(rate=rate, dose=dose)
        saveat = diffrax.SaveAt(ts=TS)
        return diffrax.diffeqsolve(
            DECAY, solver, 0, 5, dt0, 0.5, args, saveat=saveat, **options
        ).ys

    def with_gradients(fn):
        ys, pull = jax.vjp(fn, jnp.asarray(DOSES), 0.7, 2.0)
        return ys, *pull(jnp.arange(1.0, 9))

    found = jax.jit(lambda: with_gradients(solve))()
    for a, b in zip(found, with_gradients(lambda *x: exact(TS, *x)), strict=True):
        assert_close(a, b, 2e-5)


@pytest.mark.sampled("Tsit5", "matched")
@pytest.mark.parametrize(
    "name", ["Tsit5", "matched", "Kvaerno3", "IteratedEK0", "Euler"]
)
def test_the_error_is_within_3_std_after_five_doses(name):
    inner = dict(matched=MATCHED, IteratedEK0=ps.IteratedEK0()).get(name)
    solver = ps.WithResets(inner or getattr(diffrax, name)(), add_dose, DOSES)
    dt0 = 0.1 if name in ("Euler", "IteratedEK0") else None
    options = {} if dt0 else dict(stepsize_controller=pid(1e-3))
    args = dict(rate=0.7, dose=ps.Uncertain(2.0, std=0.1))
    saveat = diffrax.SaveAt(ts=TS)
    sol = ps.probsolve(DECAY, solver, 0, 5, dt0, 0.5, args, saveat=saveat, **options)
    numerical, error = sol.posterior.numerical, exact(TS) - sol.ys
    assert np.array_equal(sol.ts, TS) and sol.ys[0] == 0.5
    assert np.all(np.abs(error) <= 3 * numerical.std)
    assert 1 / 3 < np.linalg.norm(error) / np.linalg.norm(numerical.std) < 3
    assert_close(sol.posterior.input_std, exact(TS, dose=0.1) - exact(TS, dose=0), 1e-3)


@pytest.mark.exhaustive
def test_the_estimated_error_has_gradients_by_the_times():
    def corrected(doses):
        solver = ps.WithResets(diffrax.Heun(), add_dose, doses)
        sol = ps.probsolve(DECAY, solver, 0, 5, 0.25, 0.5, ARGS)
        return (sol.ys + sol.posterior.error)[0]

    expected = jax.grad(lambda x: exact(TS[-1:], x)[0])(DOSES)
    np.testing.assert_allclose(jax.grad(corrected)(DOSES), expected, rtol=1e-4)


@pytest.mark.sampled("EK1")
@pytest.mark.parametrize(
    "name", [pytest.param("EK1", marks=pytest.mark.quick), "EK0", "DiagonalEK1"]
)
def test_a_filters_covariance_passes_through_a_reset(name):
    """With y' = 0 and one derivative, the variance grows by h³ / 12 in each step."""
    matrix = np.array([[3.0, 1], [0, -2]])
    inner = getattr(ps, name)(1, calibration=ps.FixedScale(1.0))
    solver = ps.WithResets(inner, lambda t, y, args: matrix @ y, [0.7])
    term, ts = diffrax.ODETerm(lambda t, y, args: 0 * y), np.array([0.7, 1.0])
    saveat = diffrax.SaveAt(ts=ts)
    posterior = ps.probsolve(
        term, solver, 0, 1, 0.1, np.ones(2), saveat=saveat
    ).posterior
    mapped = matrix @ matrix.T
    kept = dict(
        EK1=mapped, EK0=np.eye(2) * np.trace(mapped) / 2, DiagonalEK1=mapped * np.eye(2)
    )
    expected = np.array([7 * np.eye(2), 7 * kept[name] + 3 * np.eye(2)]) * 0.1**3 / 12
    assert_close(posterior.cov, expected, 1e-9)
    assert_close(posterior.mean, [[1, 1], [4, -2]], 1e-12)
    if name == "EK1":
        # Data before the reset narrow the band after it.
        data = np.array([[1, 1], [np.nan, np.nan]])
        given = posterior.condition(data, noise_std=1e-9)
        assert_close(given.cov[1], 3 * np.eye(2) * 0.1**3 / 12, 1e-6)


@pytest.mark.exhaustive
def test_an_ensemble_takes_doses():
    solver = ps.WithResets(SOLVERS["Perturbed"][0], add_dose, DOSES)
    sol = ps.probsolve(
        DECAY, solver, 0, 5, 0.1, 0.5, ARGS, saveat=diffrax.SaveAt(ts=TS)
    )
    assert_close(sol.ys, exact(TS), 1e-6)
    assert np.all(sol.posterior.std[1:] > 0)


@pytest.mark.exhaustive
def test_a_reset_that_shrinks_the_state_keeps_the_tolerance():
    solver = ps.WithResets(diffrax.Tsit5(), lambda t, y, args: jnp.ones_like(y), [1.0])
    term = diffrax.ODETerm(lambda t, y, args: jnp.where(t < 1, 0, -5 * y))
    controller = pid(1e-6, jump_ts=[1.0])
    sol = diffrax.diffeqsolve(
        term, solver, 0, 2, 0.5, 1e6, stepsize_controller=controller
    )
    assert abs(sol.ys[0] - np.exp(-5)) < 1e-5


def test_a_step_across_a_reset_is_an_error():
    solver = ps.WithResets(diffrax.Tsit5(), add_dose, [1.0, np.inf, -3])
    problem = (DECAY, solver, 0, 5, None, 0.5, ARGS)
    options = dict(stepsize_controller=pid(), saveat=diffrax.SaveAt(ts=[0.1, 1.001]))
    with pytest.raises(eqx.EquinoxRuntimeError, match="jump_ts"):
        diffrax.diffeqsolve(*problem, **options)
    sol = diffrax.diffeqsolve(*problem, throw=False, **options)
    assert sol.result == diffrax.RESULTS.nonfinite
    np.testing.assert_allclose(sol.ys, [0.5 * np.exp(-0.07), np.inf], rtol=1e-6)


@pytest.mark.sampled("Tsit5")
@pytest.mark.parametrize("name", ["Tsit5", "EK1"])
def test_an_event_in_the_step_after_a_reset_is_found(name):
    """The condition is negative before the dose, and again soon after it."""
    event = diffrax.Event(
        lambda t, y, args, **_: y - 1.99, optx.Newton(1e-9, 1e-9), direction=False
    )
    solver = ps.WithResets(SOLVERS[name][0], add_dose, [1.0])
    solve = diffrax.diffeqsolve if name == "Tsit5" else ps.probsolve
    options = dict(event=event, stepsize_controller=pid(1e-5, jump_ts=[1.0]))
    sol = solve(DECAY, solver, 0, 5, None, 0.0, ARGS, **options)
    np.testing.assert_allclose(sol.ts, 1 + np.log(2 / 1.99) / 0.7, rtol=1e-6)
    with pytest.raises(eqx.EquinoxRuntimeError, match="changed it back"):
        solve(DECAY, solver, 0, 5, 0.1, 0.0, ARGS, event=event)


def test_bad_resets_are_refused():
    for ts in ([1.0, 1.0], [np.nan], [[1.0]]):
        with pytest.raises(ValueError, match="`ts` must be a vector of distinct"):
            ps.WithResets(diffrax.Euler(), add_dose, ts)
    solver = ps.WithResets(diffrax.Euler(), lambda t, y, args: (y, y), [1.0])
    with pytest.raises(ValueError, match="has resets already"):
        ps.WithResets(solver, add_dose, [2.0])
    problem = (DECAY, solver, 0, 5, 0.1, 0.5, ARGS)
    with pytest.raises(ValueError, match="must wrap the `HalfSolver`"):
        diffrax.diffeqsolve(DECAY, diffrax.HalfSolver(solver), *problem[2:])
    with pytest.raises(ValueError, match="must return the whole new state"):
        diffrax.diffeqsolve(*problem)
    adjoint = diffrax.BacksolveAdjoint(solver=diffrax.Euler())
    with pytest.raises(ValueError, match="cannot undo a reset"):
        diffrax.diffeqsolve(*problem, adjoint=adjoint)


# Between two solves.


@pytest.mark.sampled("Tsit5")
@pytest.mark.parametrize("name", ["Tsit5", "matched", "ReversibleHeun"])
def test_the_error_is_scaled_with_the_state(name):
    solver = MATCHED if name == "matched" else getattr(diffrax, name)()
    term = diffrax.ODETerm(lambda t, y, args: y)
    options = dict(saveat=END, stepsize_controller=pid(1e-4))
    times = jnp.array([0.0, 5, 6])
    first = ps.probsolve(term, solver, *times[:2], None, 1.0, **options)
    y0, state = ps.apply_reset(lambda t, y, args: 100 * y, first, None)
    sol = ps.probsolve(
        term, solver, *times[1:], None, y0, solver_state=state, **options
    )
    error = 100 * np.exp(6) - sol.ys[0]
    np.testing.assert_allclose(sol.posterior.error[0], error, rtol=0.05)
    assert 0.5 < abs(error) / sol.posterior.std[0] < 1.5


FLOOR = diffrax.Event(
    lambda t, y, args, **_: y[0], optx.Newton(1e-12, 1e-12), direction=False
)
BALL = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -9.81 - 0.5 * y[1]]))


def bounce(t, y, restitution):
    return jnp.array([y[0], -restitution * y[1]])


def exact_ball(t_end, height=10.0, restitution=0.8):
    """After three bounces, and with the third's flight extended to any time."""

    def fly(y, t):
        return (
            scipy.linalg.expm(t * np.array([[0, 1, 0], [0, -0.5, -9.81], [0, 0, 0]]))
            @ [*y, 1]
        )[:2]

    t, y = 0, [height, 0]
    for _ in range(3):
        flight = scipy.optimize.brentq(lambda t, y=y: fly(y, t)[0], 1e-3, 9, xtol=1e-14)
        t, y = t + flight, [0, -restitution * fly(y, flight)[1]]
    return fly(y, t_end - t)


def three_bounces(solver, y0, args, tolerance, dt0=None):
    options = dict(saveat=END, event=FLOOR)
    if dt0 is None:
        options["stepsize_controller"] = pid(tolerance)
    t, state = jnp.zeros(()), None
    for end in jnp.array([9.0, 9, 9, np.nan]):
        end = jnp.where(jnp.isnan(end), t + 0.2, end)
        sol = ps.probsolve(
            BALL, solver, t, end, dt0, y0, args, solver_state=state, **options
        )
        t = sol.ts[-1]
        y0, state = ps.apply_reset(bounce, sol, args)
    assert sol.result == diffrax.RESULTS.successful
    return sol


@pytest.mark.sampled("Bosh3")
@pytest.mark.parametrize("name", ["Bosh3", "matched"])
def test_the_error_is_within_3_std_after_three_bounces(name):
    solver = MATCHED if name == "matched" else diffrax.Bosh3()
    sol = three_bounces(solver, jnp.array([10.0, 0]), 0.8, 1e-3)
    error = exact_ball(float(sol.ts[0])) - sol.ys[0]
    np.testing.assert_allclose(sol.posterior.error[0], error, rtol=0.2)
    assert np.all(
        (1 / 3 < np.abs(error) / sol.posterior.std[0])
        & (np.abs(error) < 3 * sol.posterior.std[0])
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["Tsit5", "EK1", "Perturbed"])
def test_uncertain_inputs_move_the_bounces(name):
    y0 = ps.Uncertain(jnp.array([10.0, 0]), std=jnp.array([0.01, 0]))
    solver, dt0 = SOLVERS[name]
    sol = three_bounces(solver, y0, ps.Uncertain(0.8, std=0.001), 1e-8, dt0)
    t, steps = float(sol.ts[0]), 1e-3 * np.array([[0.01, 0], [0, 0.001]])
    changes = [
        exact_ball(t, 10 + a, 0.8 + b) - exact_ball(t, 10 - a, 0.8 - b)
        for a, b in steps
    ]
    columns = np.transpose(changes) / 2e-3
    assert_close(sol.posterior.cov[0], columns @ columns.T, 1e-4)


@pytest.mark.exhaustive
def test_the_members_of_an_ensemble_bounce_at_their_own_times():
    solver = ps.Perturbed(diffrax.Heun(), key=KEY, scale=1.0)
    sol = three_bounces(solver, jnp.array([10.0, 0]), 0.8, None, dt0=0.05)
    # The velocity's spread is that of the times, times the acceleration.
    assert sol.posterior.std[0, 1] > 2 * 0.05**2.5 * np.sqrt(sol.ts[0] / 0.05)
    assert np.all(
        np.abs(exact_ball(float(sol.ts[0])) - sol.ys[0]) < 3 * sol.posterior.std[0]
    )


def test_apply_reset_says_what_it_needs():
    problem = (DECAY, diffrax.Euler(), 0, 1, 0.1, 0.5, ARGS)
    with pytest.raises(TypeError, match="must come from `probsolve`"):
        ps.apply_reset(add_dose, diffrax.diffeqsolve(*problem), ARGS)
    with pytest.raises(ValueError, match="solver_state=True"):
        jax.eval_shape(lambda: ps.apply_reset(add_dose, ps.probsolve(*problem), ARGS))
    event = diffrax.Event(lambda t, y, args, **_: y < 0.4)

    def reset():
        sol = ps.probsolve(*problem, saveat=END)
        return ps.apply_reset(add_dose, sol, ARGS, event)

    with pytest.raises(ValueError, match="the one that `sol` was solved with"):
        jax.eval_shape(reset)


def run_into_floor(t, y, args, **_):
    return t - 24.45


@pytest.mark.sampled("Tsit5")
@pytest.mark.parametrize("name", ["Tsit5", "EK1", "Perturbed", "ParaIEKS"])
@pytest.mark.parametrize(
    "t0, t1, dose_ts",
    [(10, 10.3, [10.2]), (0, np.inf, [24.0]), (1, 0, [0.95, 0.93, 0.5, 0.001])],
    ids=["short", "endless", "between"],
)
def test_constant_steps_end_at_each_reset_in_probsolve(name, t0, t1, dose_ts):
    solver = ps.WithResets(SOLVERS[name][0], add_dose, dose_ts)
    event = diffrax.Event(run_into_floor) if t1 == np.inf else None
    problem = (DECAY, solver, t0, t1, 0.1 if t1 > t0 else -0.1, 0.5, ARGS)
    saveat = diffrax.SaveAt(t1=True, controller_state=True)
    sol = ps.probsolve(*problem, event=event, saveat=saveat)
    ages = sol.ts[0] - np.array([t0, *dose_ts])
    amounts = np.array([0.5] + [2] * len(dose_ts))
    np.testing.assert_allclose(sol.ys[0], amounts @ np.exp(-0.7 * ages), rtol=1e-5)
    assert isinstance(sol.controller_state, tuple) or name == "Perturbed"
    if name == "Tsit5":
        # With no root finder, the solve ends after the event.
        delay = 0 if event is None else 24.45 - sol.ts[0]
        assert abs(sol.posterior.ts_error[0] - delay) < 1e-12
        assert abs(sol.posterior.error[0] + 0.7 * sol.ys[0] * delay) < 1e-8
        with pytest.raises(eqx.EquinoxRuntimeError, match="StepTo"):
            diffrax.diffeqsolve(*problem, event=event)


@pytest.mark.parametrize("via", [diffrax.diffeqsolve, ps.probsolve])
def test_many_doses_in_any_order(via):
    doses = np.append(np.arange(100) / 25, [np.inf] * 3)

    @jax.jit
    @jax.value_and_grad
    def end(doses):
        solver = ps.WithResets(diffrax.Tsit5(), add_dose, doses)
        controller = pid(1e-8, jump_ts=doses)
        options = dict(stepsize_controller=controller, throw=False)
        return via(DECAY, solver, 0, 5, None, 0.5, ARGS, **options).ys[0]

    for ts in (doses, np.random.default_rng(0).permutation(doses)):
        value, slopes = end(ts)
        assert_close(value, exact(np.array([5.0]), doses[:100])[0], 1e-7)
        assert_close(slopes, np.where(ts < 5, 1.4 * np.exp(0.7 * (ts - 5)), 0), 1e-6)


@pytest.mark.sampled("EK1")
@pytest.mark.parametrize("name", ["Tsit5", "EK1", "Perturbed"])
def test_a_dose_that_rounding_puts_just_before_the_end_is_given_once(name):
    """Beside the first solve's `t0` it is at `t1`, but the next would not see it."""
    solver = ps.WithResets(SOLVERS[name][0], add_dose, [-2e-16])

    @jax.jit
    def leg(t0, y0):
        saveat = diffrax.SaveAt(ts=t0[None] + 1)
        sol = ps.probsolve(DECAY, solver, t0, t0 + 1, 0.05, y0, ARGS, saveat=saveat)
        return sol.ys[0], sol.posterior.std[0]

    y, std = leg(-1.0, 0.5)
    np.testing.assert_allclose(y, 0.5 * np.exp(-0.7) + 2, rtol=1e-6)
    assert std < 1e-4
    np.testing.assert_allclose(leg(0.0, y)[0], y * np.exp(-0.7), rtol=1e-6)


FALL = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -9.81]))


def test_the_spread_at_an_event_and_after_it():
    y0 = ps.Uncertain(jnp.array([10.0, 0]), std=jnp.array([0.1, 0]))
    problem, options = (FALL, diffrax.Tsit5()), dict(event=FLOOR, saveat=END)
    fall = ps.probsolve(*problem, jnp.zeros(()), 2.0, 0.1, y0, **options)
    speed = (2 * 9.81 * 10) ** 0.5
    assert_close(fall.posterior.std[0], [0, 0.1 * 9.81 / speed], 1e-3)
    assert_close(fall.posterior.ts_std, [0.1 / speed], 1e-3)

    y0, state = ps.apply_reset(lambda *x: bounce(*x[:2], 0.8), fall)
    options = dict(solver_state=state, propagation=ps.LinearPropagation())
    rise = ps.probsolve(*problem, fall.ts[0], 2.0, 0.1, y0, **options)
    assert_close(rise.posterior.std[0], [0.0079, 0.126], 2e-3)
    assert rise.posterior.ts_std == 0
    with pytest.raises(ValueError, match="follows a nonlinear `apply_reset`"):
        rise.posterior.condition(np.ones((1, 2)), noise_std=0.1)

    # The time of the fall gives the height.
    times = fall.posterior.map(lambda t, y, args: t)
    assert_close(times.std, fall.posterior.ts_std, 1e-9)
    given = times.condition(np.array([1.44]), noise_std=1e-5)
    assert_close(given.inputs.mean[0], [9.81 * 1.44**2 / 2, 0], 1e-5)
    assert_close(given.state.mean[0], [0, -9.81 * 1.44], 1e-5)
    assert_close(given.ts, [1.44], 1e-5)
    assert_close(given.ts_std, [1e-5], 1e-3)


@pytest.mark.sampled("Heun", "matched")
@pytest.mark.parametrize("name", ["Heun", "matched", "Perturbed"])
def test_the_error_at_an_event(name):
    """Backwards in time, until y = exp(-t) meets the line 2 + t / 2."""
    noisy = ps.Perturbed(diffrax.Heun(), key=KEY)
    solver = dict(Heun=diffrax.Heun(), matched=MATCHED, Perturbed=noisy)[name]
    # Diffrax gives a condition a time that increases.
    event = diffrax.Event(lambda t, y, args, **_: y - 2 + t / 2, FLOOR.root_finder)
    saveat = diffrax.SaveAt(ts=[-0.1, -1.5], t1=True)
    problem = (DECAY, solver, 0, -2, -0.1, 1.0, dict(rate=1.0))
    sol = ps.probsolve(*problem, event=event, saveat=saveat)
    t = scipy.optimize.brentq(lambda t: np.exp(-t) - 2 - t / 2, -2, 0, xtol=1e-14)
    posterior = sol.posterior
    assert_close(posterior.ts_error, [0, t - sol.ts[1], 0], 0.02)
    assert_close(posterior.error[1], np.exp(-t) - sol.ys[1], 0.02)
    assert 1 <= posterior.ts_std[1] / abs(posterior.ts_error[1]) < 2
    assert 1 <= posterior.std[1] / abs(posterior.error[1]) < 2
