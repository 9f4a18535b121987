"""On adaptive steps, gradients are those of the solution."""

import itertools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import probsolvers as ps

from ..helpers import (
    assert_close,
    central_differences,
    exhaustive,
    on_grid,
    pid,
    probsolve,
    solve,
)

FORWARD = diffrax.ForwardMode()
KEY = jax.random.key(0)
WINDOWS = ps.ParaIEKS(3, window_size=8, parallel=False)


@pytest.mark.sampled("solver0", "solver2")
@pytest.mark.parametrize(
    "solver, via",
    [
        pytest.param(ps.EK1(), diffrax.diffeqsolve, marks=pytest.mark.quick),
        (WINDOWS, diffrax.diffeqsolve),
        (ps.ProbAdamsMoulton(2, key=KEY, scale=0), diffrax.diffeqsolve),
        exhaustive(ps.EK1(), ps.probsolve),
        exhaustive(ps.EK1(7), diffrax.diffeqsolve),
        exhaustive(ps.DiagonalEK1(), diffrax.diffeqsolve),
        exhaustive(WINDOWS, ps.probsolve),
    ],
)
def test_a_stiff_problem_that_starts_on_its_slow_manifold(solver, via):
    ts = np.array([0.6, 1])

    def field(t, y, args):
        k, a = args
        return -k * (y - a * jnp.cos(t)) - jnp.sin(t)

    @jax.jit
    @jax.grad
    def slopes(x, k, rtol, atol):
        options = dict(
            stepsize_controller=pid(rtol, atol), saveat=diffrax.SaveAt(ts=ts)
        )
        return solve(field, solver, x[0], args=(k, x[1]), via=via, **options).ys.sum()

    tolerances = [(1e-3, 1e-6), (1e-6, 1e-8), (1e-8, 1e-8)]
    for k, (rtol, atol) in itertools.product([1e2, 1e4, 1e6], tolerances):
        by_y0 = np.exp(-k * ts)
        by_a = k * (k * (np.cos(ts) - by_y0) + np.sin(ts)) / (k**2 + 1)
        exact = np.array([by_y0.sum(), by_a.sum()])
        assert_close(slopes(np.ones(2), k, rtol, atol), exact, atol=10 * rtol)


class Wrapped(diffrax.AbstractStepSizeController):
    inner: diffrax.PIDController

    def wrap(self, direction):
        return Wrapped(self.inner.wrap(direction))

    def init(self, *args):
        return self.inner.init(*args)

    def adapt_step_size(self, *args):
        return self.inner.adapt_step_size(*args)


@pytest.mark.parametrize("solver", [ps.EK1(), exhaustive(WINDOWS)])
def test_van_der_pol_through_three_jumps_under_a_wrapped_controller(solver):
    def field(t, y, mu):
        return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])

    def variational(t, z):
        x, v, dx, dv = z
        damping = 1 - x**2
        pull = damping * (100 * dv + v) - (200 * x * v + 1) * dx
        return [v, 100 * damping * v - x, dv, pull]

    def end(mu):
        options = dict(stepsize_controller=Wrapped(pid(1e-8, 1e-10)), max_steps=20_000)
        y0 = np.array([2.0, 0])
        return solve(
            field, solver, y0, t1=300.0, args=mu, adjoint=FORWARD, **options
        ).ys[0, 0]

    exact = solve_ivp(
        variational, (0, 300), [2, 0, 0, 0], "LSODA", rtol=1e-12, atol=1e-14
    )
    assert_close(jax.jit(jax.jacfwd(end))(100.0), exact.y[2, -1], rtol=1e-3)


@pytest.mark.parametrize("kind", [ps.EK0, *map(exhaustive, (ps.EK1, ps.DiagonalEK1))])
@pytest.mark.parametrize(
    "adjoint", [FORWARD, exhaustive(diffrax.RecursiveCheckpointAdjoint())]
)
def test_the_long_steps_of_an_exponential_prior(kind, adjoint):
    """y − a (cos t, cos t) spirals in. With a = 0, a few steps cover eight turns."""
    ts = np.array([0.7, 3.1, 5])

    def exact(x, a):
        k, w, y0 = x
        spiral = (jnp.cos(w * ts) - jnp.sin(w * ts)) * y0 * jnp.exp(-k * ts)
        return jnp.sum(spiral + 2 * a * np.cos(ts))

    def solved(x, a):
        k, w, y0 = x
        rate = jnp.array([[-k, w], [-w, -k]])
        return solve(
            lambda t, y, _: rate @ (y - a * jnp.cos(t)) - a * jnp.sin(t),
            kind(3, prior=ps.IntegratedOrnsteinUhlenbeck(rate)),
            a + jnp.stack([y0, 0]),
            t1=5.0,
            stepsize_controller=pid(1e-6, 1e-6),
            saveat=diffrax.SaveAt(ts=ts),
            adjoint=adjoint,
        ).ys.sum()

    xs, amplitudes = (
        np.array([[0.2, 10, 1], [-2, 1, 1e-4], [1e4, 1, 0]]),
        np.array([0.0, 0, 1]),
    )
    jacobian = jax.jacfwd if adjoint is FORWARD else jax.grad
    found, right = (
        jax.jit(jax.vmap(jacobian(fn)))(xs, amplitudes) * xs for fn in (solved, exact)
    )
    assert_close(found, right, atol=1e-4)


@pytest.mark.parametrize("order", [2, exhaustive(1)])
def test_an_exponential_prior_at_second_order_or_with_a_mass(order):
    ts = np.array([0.7, 5])

    def exact(x):
        k, v0 = x
        return v0 * jnp.exp(-k * ts)

    def solved(x):
        k, v0 = x
        solver = ps.EK1(3, prior=ps.IntegratedOrnsteinUhlenbeck(-k))
        options = dict(t1=5.0, args=k, adjoint=FORWARD, saveat=diffrax.SaveAt(ts=ts))
        options["stepsize_controller"] = pid(1e-6, 1e-6)
        if order == 2:
            term = ps.SecondOrderTerm(lambda t, u, du, k: -k * du)
            return solve(term, solver, (v0, -k * v0), **options).ys[0]
        mass = np.array([[2.0, 1], [0, 0]])
        field = lambda t, y, k: jnp.stack([-5 * k * y[0], y[1] - 3 * y[0]])  # noqa: E731
        term = ps.MassMatrixTerm(field, mass)
        return solve(term, solver, v0 * np.array([1.0, 3]), **options).ys[:, 0]

    x = np.array([1.5, 2])
    assert_close(jax.jit(jax.jacfwd(solved))(x), jax.jacfwd(exact)(x), atol=1e-6)


@pytest.mark.sampled("solver1", "solver2", "solver3")
@pytest.mark.parametrize(
    "solver, dt0, atol",
    [
        (ps.EK1(), None, 1e-4),
        (ps.EK0(), None, 1e-4),
        (ps.ProbAdamsBashforth(4, key=KEY, scale=0), 5.0, 1e-3),
        (ps.ChunkedEuler(16), 5.0, 1e-2),
        exhaustive(ps.DiagonalEK1(), None, 1e-4),
        exhaustive(WINDOWS, None, 1e-4),
        exhaustive(ps.ProbAdamsMoulton(4, key=KEY, scale=0), 5.0, 1e-3),
        exhaustive(ps.ChunkedImplicitEuler(16), 5.0, 1e-2),
    ],
)
def test_a_rejected_trial_step_that_overflows(solver, dt0, atol):
    """The logarithms of u' = a (1 − u) and v' = b (u − v)."""
    ts = np.array([0.1, 1, 10])

    def exact(p):
        (a, b), gap = np.exp(p), 1 - 1e-5
        u = 1 - gap * np.exp(-a * ts)
        v = 1 - gap * (b * np.exp(-a * ts) - a * np.exp(-b * ts)) / (b - a)
        return np.log(u * v).sum()

    def field(t, x, p):
        return jnp.exp(p) * jnp.expm1(jnp.stack([-x[0], x[0] - x[1]]))

    @jax.jit
    @jax.grad
    def slopes(p):
        options = dict(
            stepsize_controller=pid(1e-6, 1e-6), saveat=diffrax.SaveAt(ts=ts)
        )
        x0 = np.full(2, np.log(1e-5))
        return solve(field, solver, x0, t1=10.0, dt0=dt0, args=p, **options).ys.sum()

    p = np.array([0.0, 3])
    assert_close(slopes(p), central_differences(exact, p), atol=atol)


@pytest.mark.parametrize(
    "solver",
    [
        ps.DiagonalEK1(),
        exhaustive(ps.EK1()),
        exhaustive(ps.EK1(prior=ps.Matern(4.0))),
        exhaustive(ps.EK0(4)),
        exhaustive(WINDOWS),
    ],
)
@pytest.mark.parametrize("order", [1, exhaustive(2)])
def test_a_second_order_equation_backwards_in_time(solver, order):
    """By the frequency, the start, a target's time and both ends."""
    # The controller makes later steps a multiple of the one that it clips at a jump,
    # which magnifies the error of derivatives by `t0` some ten thousand times.
    jump_ts = np.array([1.0]) if order == 1 and not isinstance(solver, ps.EK0) else None

    def exact(x):
        w, u0, t0, t1, t = x
        phase = w * (jnp.stack([t, t1]) - t0)
        return jnp.concatenate([u0 * jnp.cos(phase), -u0 * w * jnp.sin(phase)])

    def solved(x):
        w, u0, t0, t1, t = x
        options = dict(
            stepsize_controller=pid(1e-8, jump_ts=jump_ts),
            saveat=diffrax.SaveAt(ts=t[None], t1=True),
            adjoint=FORWARD,
        )
        term = ps.SecondOrderTerm(lambda t, u, du, w: -(w**2) * u)
        return jnp.concatenate(
            solve(term, solver, (u0, 0.0), t0, t1, args=w, **options).ys
        )

    x = np.array([1.3, 0.8, 2.0, 0.1, 0.7])
    for _ in range(order):
        solved, exact = jax.jacfwd(solved), jax.jacfwd(exact)
    # Each derivative by a target's time costs the interpolant an order.
    atol = np.full(5, 1e-5 if order == 1 else 1e-3)
    atol[2] *= 1 if jump_ts is None else 10  # Then 10⁴ tolerances, by `t0`.
    assert_close(np.asarray(jax.jit(solved)(x) - exact(x)) / atol, 0, atol=1)


class Widened(ps.AbstractCalibration):
    factor: jax.Array
    per_dimension: bool = eqx.field(default=False, static=True)

    def step_scale(self, previous, local):
        return local

    def log_rescaling(self, log_scale, misfit):
        return jnp.full_like(log_scale, jnp.log(self.factor))


@pytest.mark.parametrize("kind", [ps.EK1, ps.EK0])
def test_the_covariance_is_constant_but_for_the_calibration(kind):
    ts = np.array([0.4, 1])

    def moments(x):
        solver = kind(3, calibration=Widened(x[1]))
        options = dict(args=x[0], ts=ts, stepsize_controller=pid(1e-6), adjoint=FORWARD)
        posterior = probsolve(lambda t, y, a: -a * y, solver, 1.0, **options).posterior
        return [(posterior.mean, posterior.std)] * 2

    x = np.array([2.0, 3])
    (of_mean, of_std), (_, std) = jax.jit(jax.jacfwd(moments, has_aux=True))(x)
    assert_close(of_mean, np.outer(-ts * np.exp(-2 * ts), [1, 0]), atol=1e-5)
    assert_close(of_std, np.outer(std, [0, 1 / 3]), rtol=1e-10)


def test_exact_gradient_is_that_of_the_same_steps_held_constant():
    def run(a, exact_gradient, **options):
        solver = ps.EK1(2, calibration=ps.DynamicScale(exact_gradient=exact_gradient))
        field = lambda t, y, a: jnp.cos(a * t) - y  # noqa: E731
        return solve(field, solver, 1.0, args=a, adjoint=FORWARD, **options)

    def adaptive(a, exact_gradient):
        saveat = diffrax.SaveAt(t0=True, steps=True)
        options = dict(dt0=0.1, stepsize_controller=pid(1e-2), max_steps=32)
        sol = run(a, exact_gradient, saveat=saveat, **options)
        return sol.ys[sol.stats["num_accepted_steps"]], sol.ts

    slope, ts = jax.jacfwd(adaptive, has_aux=True)(3.0, True)
    frozen = jax.jit(lambda a: run(a, False, **on_grid(grid)).ys[0])
    grid = np.asarray(ts)[np.isfinite(ts)]
    assert_close(slope, central_differences(frozen, 3.0), rtol=1e-7)
