"""`Uncertain` inputs, and both ways to propagate them."""

import io

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.integrate

import probsolvers as ps

from .common import (
    COV,
    KEY,
    MEAN,
    TERM,
    TS,
    assert_close,
    assert_is,
    design,
    inputs,
    pid,
)

DECAY = diffrax.ODETerm(lambda t, y, rate: -rate * y)
AT = diffrax.SaveAt(ts=TS)
GMRES = optx.Newton(1e-10, 1e-10, linear_solver=lx.GMRES(1e-12, 1e-12))
# Each with its `dt0`, or None for adaptive steps.
SOLVERS = {
    "Tsit5": (diffrax.Tsit5(), None),
    "EK1": (ps.EK1(4), None),
    "Bashforth": (ps.ProbAdamsBashforth(4, key=KEY, scale=0.01), 0.005),
    "Kvaerno5": (diffrax.Kvaerno5(), None),
    "matrix_free": (diffrax.Kvaerno5(root_finder=GMRES), None),
    "IteratedEK0": (ps.IteratedEK0(), 0.02),
    "DiagonalEK1": (ps.DiagonalEK1(4), None),
    "ParaIEKS": (ps.ParaIEKS(window_size=8), 0.1),
    "Perturbed": (ps.Perturbed(diffrax.Tsit5(), key=KEY, scale=0.01), 0.02),
}


@pytest.mark.sampled("Tsit5", "Bashforth")
@pytest.mark.parametrize("name", SOLVERS)
def test_a_linear_ode_has_its_closed_form(name):
    solver, dt0 = SOLVERS[name]
    options = dict(stepsize_controller=pid()) if dt0 is None else {}
    sol = ps.probsolve(TERM, solver, 0, 4, dt0, *inputs(), saveat=AT, **options)
    posterior = sol.posterior
    assert_is(posterior, design(TS), MEAN, COV, tolerance=2e-6)
    assert np.array_equal(sol.ys, posterior.numerical.mean)
    assert 0 < np.max(posterior.numerical.std) < 1e-5
    total = np.hypot(posterior.input_std, posterior.numerical.std)
    assert_close(posterior.std, total, 1e-14)
    # Joint over time.
    samples = posterior.sample(KEY, (4000,)).reshape(4000, -1)
    assert_close(np.cov(samples.T), design(TS) @ COV @ design(TS).T, 0.08)


def test_a_calibration_scales_only_the_numerical_part():
    def stds(scale):
        solver = ps.EK0(2, calibration=ps.FixedScale(scale))
        posterior = ps.probsolve(TERM, solver, 0, 4, 0.05, *inputs()).posterior
        return posterior.input_std, posterior.numerical.std

    (narrow, small), (wide, large) = map(stds, jnp.array([1.0, 1000.0]))
    assert_close(wide, narrow, 1e-9)
    assert_close(large, 1000 * small, 1e-9)


def test_a_solution_at_rest_has_the_tangents_of_its_neighbours():
    """The solve itself takes steps far longer than the time scale."""
    y0, ts = ps.Uncertain(0.0, std=1e-12), np.array([0.1, 1.0, 3.0])
    options = dict(saveat=diffrax.SaveAt(ts=ts), stepsize_controller=pid(1e-6))
    sol = ps.probsolve(DECAY, diffrax.Tsit5(), 0, 30, 10.0, y0, 2.0, **options)
    assert sol.stats["num_steps"] < 4
    np.testing.assert_allclose(sol.posterior.input_std, 1e-12 * np.exp(-2 * ts), 1e-3)


def lotka_volterra(t, y, rates):
    (prey, predators), (a, b, c, d) = y, rates
    return a * prey - b * prey * predators, c * prey * predators - d * predators


def test_cubature_is_within_5_percent_of_monte_carlo():
    mean, ts = np.array([20, 20, 0.5, 0.05, 0.05, 0.5]), np.linspace(1, 10, 10)
    draws = mean[:, None] * (
        1 + 0.1 * np.random.default_rng(0).normal(size=(6, 40_000))
    )

    def flat(t, y):
        return np.concatenate(lotka_volterra(t, y.reshape(2, -1), draws[2:]))

    ys = scipy.integrate.solve_ivp(
        flat, (0, 10), draws[:2].ravel(), "DOP853", ts, rtol=1e-7
    ).y.reshape(2, -1, len(ts))
    y0, args = (ps.Uncertain(tuple(x), std=tuple(0.1 * x)) for x in np.split(mean, [2]))
    posterior = ps.probsolve(
        *(diffrax.ODETerm(lotka_volterra), diffrax.Tsit5(), 0, 10, None, y0, args),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=pid(1e-6),
        propagation=ps.CubaturePropagation(),
    ).posterior
    np.testing.assert_allclose(posterior.mean, ys.mean(axis=1), rtol=0.01)
    np.testing.assert_allclose(posterior.std, ys.std(axis=1), rtol=0.05)
    # The problem is not linear enough for the solution at the mean.
    assert (
        np.max(np.abs(np.array(posterior.numerical.mean) / ys.mean(axis=1) - 1)) > 0.02
    )


@pytest.mark.exhaustive
def test_cubature_is_exact_for_a_linear_ode():
    options = dict(saveat=AT, stepsize_controller=pid())
    options["propagation"] = ps.CubaturePropagation(num_points=8)
    sol = ps.probsolve(TERM, diffrax.Tsit5(), 0, 4, None, *inputs(), **options)
    assert_is(sol.posterior, design(TS), MEAN, COV)


@pytest.mark.sampled("Tsit5")
@pytest.mark.parametrize("name", ["Tsit5", "EK1", "Kvaerno5", "cubature"])
def test_gradients_of_a_batch_of_pytrees(name):
    """y = a exp(-k t), backwards in time, with a certain leaf beside each input."""
    term = diffrax.ODETerm(lambda t, y, p: jax.tree.map(lambda x: -p["k"] * x, y))
    solver = SOLVERS.get(name, SOLVERS["Tsit5"])[0]
    options = dict(stepsize_controller=pid(1e-9))
    if name == "cubature":
        options["propagation"] = ps.CubaturePropagation(num_points=4)

    def std(x):
        y0 = dict(a=ps.Uncertain(x[0], std=x[1]), b=1.0)
        args = dict(k=ps.Uncertain(x[2], cov=x[3] ** 2), name="decay")
        sol = ps.probsolve(term, solver, 0.0, x[4], None, y0, args, **options)
        return sol.posterior.input_std["a"][0]

    def exact(x):
        return jnp.exp(-x[2] * x[4]) * jnp.hypot(x[1], x[0] * x[4] * x[3])

    batch = jnp.array([[2, 1e-3, 0.5, 2e-4, -1.5], [1, 2e-4, 0.3, 1e-4, -1]])
    found, expected = (jax.vmap(jax.value_and_grad(f))(batch) for f in (std, exact))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-2 if name == "cubature" else 1e-5)


@pytest.mark.exhaustive
def test_algebraic_variables_follow_the_inputs():
    """y' = -x and x = k y. The guess for x has no effect."""
    term = ps.MassMatrixTerm(
        lambda t, y, k: jnp.array([-y[1], y[1] - k * y[0]]), jnp.array([1.0, 0])
    )
    y0 = ps.Uncertain(jnp.array([1.0, 0]), std=0.1)
    options = dict(saveat=AT, stepsize_controller=pid())
    sol = ps.probsolve(term, ps.EK1(), 0, 4, None, y0, 0.5, **options)
    expected = 0.1 * np.exp(-0.5 * TS)[:, None] * [1, 0.5]
    assert_close(sol.posterior.input_std, expected, 1e-6)


def test_a_resumed_solve_keeps_its_correlation_with_the_parameters():
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    options = dict(saveat=saveat, stepsize_controller=pid())
    (y0, args), times = inputs(), jnp.array([0.0, 1.5, 4.0])
    first = ps.probsolve(TERM, diffrax.Tsit5(), *times[:2], None, y0, args, **options)
    rest = (TERM, diffrax.Tsit5(), *times[1:], None, first.ys[-1])
    second = ps.probsolve(*rest, args, solver_state=first.solver_state, **options)
    assert_close(second.posterior.cov[0], design([4]) @ COV @ design([4]).T, 1e-6)
    with pytest.raises(ValueError, match="`args` must hold the same"):
        ps.probsolve(*rest, args.mean, solver_state=first.solver_state, **options)

    ps.save(file := io.BytesIO(), second)
    file.seek(0)
    assert eqx.tree_equal(ps.load(file, eqx.filter_eval_shape(lambda: second)), second)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (dict(), "either `std` or `cov`"),
        (dict(std=1, cov=np.eye(2)), "either `std` or `cov`"),
        (dict(std=-1.0), "`std` must be finite and not negative"),
        (dict(std=np.ones(3)), "`std` must be a real number, or a pytree"),
        (dict(cov=np.eye(3)), r"`cov` must be a real matrix of shape \(2, 2\)"),
        (dict(cov=[[1, 2], [2, 1]]), "`cov` must be .* positive semi-definite"),
        (dict(cov=[[1, 0.5], [0, 1]]), "`cov` must be .* symmetric"),
        (dict(cov=[[-1, 0], [0, 1]]), "`cov` must be .* positive semi-definite"),
        (dict(cov=[[0, 1e-9], [1e-9, 1]]), "`cov` must be .* positive semi-definite"),
    ],
)
def test_bad_distributions_are_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ps.Uncertain(np.ones(2), **keywords)


@pytest.mark.quick
def test_a_singular_covariance_is_one():
    cov = np.outer([1e-6, 3, 0], [1e-6, 3, 0])
    np.testing.assert_allclose(ps.Uncertain(np.ones(3), cov=cov).std, [1e-6, 3, 0])


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), ps.EK0()], ids=["Tsit5", "EK0"])
def test_diffeqsolve_refuses_an_uncertain_input(solver):
    uncertain = ps.Uncertain(1.0, std=0.1)
    for y0, args in [(uncertain, 1.0), (1.0, uncertain)]:
        with pytest.raises((TypeError, ValueError)) as raised:
            diffrax.diffeqsolve(DECAY, solver, 0, 1, 0.1, y0, args)
        assert (
            "`probsolve` or `assimilate`" in f"{raised.value}{raised.value.__cause__}"
        )


def test_failures_of_the_inputs_are_reported():
    """y' = y² blows up at 1 / y0."""
    term = diffrax.ODETerm(lambda t, y, args: y**2)
    options = dict(saveat=diffrax.SaveAt(ts=[0.1, 0.9]), stepsize_controller=pid(1e-5))
    options["propagation"] = ps.CubaturePropagation(num_points=2)

    @eqx.filter_jit
    def solve(std, throw):
        y0 = ps.Uncertain(1.0, std=std)
        return ps.probsolve(
            term, diffrax.Tsit5(), 0, 1 - 0.1, None, y0, throw=throw, **options
        )

    good, wide, negative = (solve(jnp.array(x), False) for x in (0.01, 0.5, -0.1))
    assert good.result == diffrax.RESULTS.successful
    assert wide.result == negative.result == diffrax.RESULTS.nonfinite
    assert np.isfinite(wide.posterior.std[0]) and wide.posterior.std[1] == np.inf
    for std, message in [(0.5, "propagation failed"), (-0.1, "`std` must be finite")]:
        with pytest.raises(eqx.EquinoxRuntimeError, match=message):
            solve(jnp.array(std), True)


def test_a_field_without_forward_derivatives_is_differenced():
    negate = jax.custom_vjp(lambda y: -y)
    negate.defvjp(lambda y: (-y, None), lambda _, g: (-g,))
    problem = (
        diffrax.ODETerm(lambda t, y, args: negate(y)),
        diffrax.Tsit5(),
        0,
        1,
        0.1,
    )
    posterior = ps.probsolve(*problem, ps.Uncertain(1.0, std=0.1)).posterior
    assert_close(posterior.std, [0.1 / np.e], 1e-6)
