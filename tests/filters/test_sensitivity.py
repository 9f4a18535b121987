"""On adaptive steps, gradients are those of the solution."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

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


@pytest.mark.parametrize(
    "solver, via",
    [
        pytest.param(ps.EK1(), diffrax.diffeqsolve, marks=pytest.mark.quick),
        (WINDOWS, diffrax.diffeqsolve),
        (ps.ProbAdamsMoulton(2, key=KEY, scale=0), diffrax.diffeqsolve),
        exhaustive(ps.EK1(), ps.probsolve),
        exhaustive(ps.EK1(7), diffrax.diffeqsolve),
        exhaustive(ps.EK1(calibration=ps.MLEScale()), diffrax.diffeqsolve),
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
    assert_close(jax.jit(solved)(x), exact(x), atol=1e-5 if order == 1 else 1e-3)


@pytest.mark.parametrize("kind", [ps.EK1, ps.EK0])
def test_the_covariance_is_constant_but_for_a_fixed_scale(kind):
    ts = np.array([0.4, 1])

    def moments(x):
        solver = kind(3, calibration=ps.FixedScale(x[1]))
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
