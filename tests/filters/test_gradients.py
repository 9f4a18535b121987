import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from probsolvers import problems

from ..helpers import (
    assert_close,
    both_orders,
    central_differences,
    each_filter,
    exhaustive,
    pid,
    solve,
    solve_problem,
)

CHECKPOINTED = diffrax.RecursiveCheckpointAdjoint()
POINT = np.array([1.0, 0.6, 1.5, 0.8, 1.93])


def pendulum_loss(solver, adjoint, ts=(0.33, 1.21)):
    """Of the initial state, two parameters and the end time, on coarse steps."""

    def loss(x):
        def field(t, y, args):
            return jnp.stack(
                [y[1], -args[0] * jnp.sin(y[0]) - args[1] * y[1] * jnp.cos(t)]
            )

        saveat = diffrax.SaveAt(ts=ts, t1=True)
        options = dict(
            dt0=0.1, args=x[2:4], saveat=saveat, adjoint=adjoint, max_steps=32
        )
        return jnp.sum(jnp.sin(solve(field, solver, x[:2], t1=x[4], **options).ys))

    return jax.jit(loss)


@pytest.mark.sampled("solver0", "solver1")
@pytest.mark.parametrize(
    "solver, adjoint",
    [
        (ps.EK0(calibration=ps.DynamicScale(True)), diffrax.ForwardMode()),
        pytest.param(ps.EK1(), CHECKPOINTED, marks=pytest.mark.quick),
        exhaustive(ps.EK1(calibration=ps.MLEScale()), diffrax.DirectAdjoint()),
        (ps.EK1(6, calibration=ps.MLEScale()), diffrax.ForwardMode()),
        exhaustive(ps.EK1(2, initialisation=ps.RungeKuttaInit()), CHECKPOINTED),
        exhaustive(ps.EK0(), CHECKPOINTED),
        exhaustive(ps.DiagonalEK1(3), CHECKPOINTED),
    ],
)
def test_gradients_equal_central_differences(solver, adjoint):
    loss = pendulum_loss(solver, adjoint)
    differentiate = jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.grad
    run = jax.jit(differentiate(lambda x: [loss(x)] * 2, has_aux=True))
    expected = central_differences(lambda x: run(x)[1], POINT)
    assert_close(run(POINT)[0], expected, rtol=1e-6)


@pytest.mark.sampled("EK1")
@both_orders
def test_second_derivatives(kind):
    gradient = jax.jit(jax.jacfwd(pendulum_loss(kind(2), diffrax.ForwardMode())))
    expected = central_differences(gradient, POINT)
    assert_close(jax.jacfwd(gradient)(POINT), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.exhaustive
def test_hessian_through_the_checkpointed_adjoint():
    # With `SaveAt(ts=...)`, Diffrax itself cannot do this.
    loss = pendulum_loss(ps.EK1(2), CHECKPOINTED, ts=None)
    expected = central_differences(jax.jit(jax.grad(loss)), POINT)
    assert_close(jax.hessian(loss)(POINT), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.sampled
@both_orders
@pytest.mark.parametrize(
    "adjoint",
    [diffrax.DirectAdjoint(), diffrax.ForwardMode(), diffrax.BacksolveAdjoint()],
)
def test_adaptive_gradients_in_a_batch(kind, adjoint):
    ts = jnp.array([0.4, 1.0])

    def loss(rate):
        options = dict(
            args=rate, adjoint=adjoint, saveat=diffrax.SaveAt(ts=ts), max_steps=256
        )
        controller = pid(1e-7)
        sol = solve(
            lambda t, y, a: -a * y,
            kind(4),
            1.0,
            stepsize_controller=controller,
            **options,
        )
        return jnp.sum(sol.ys), sol.stats["num_steps"]

    differentiate = jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.grad
    rates = jnp.array([0.5, 2.0, 5.0])
    slopes, steps = jax.jit(jax.vmap(differentiate(loss, has_aux=True)))(rates)
    assert len(set(steps.tolist())) == 3
    assert_close(slopes, -np.exp(-np.outer(rates, ts)) @ np.asarray(ts), rtol=2e-6)


@pytest.mark.parametrize("solver", [ps.EK0(), ps.EK1(7)])
@pytest.mark.sampled
def test_long_adaptive_solves_have_no_gradient_spikes(solver):
    problem = problems.fitzhugh_nagumo()

    @eqx.filter_jit
    def jacobian(solver, rtol):
        options = dict(
            stepsize_controller=pid(rtol), adjoint=diffrax.ForwardMode(), max_steps=None
        )
        return jax.jacfwd(
            lambda x: solve_problem(problem, solver, args=x, **options).ys[0]
        )(problem.args)

    exact = jacobian(diffrax.Dopri8(), 1e-12)
    for rtol in jnp.logspace(-3, -7, 40):
        assert np.max(np.abs(jacobian(solver, rtol) - exact)) < 30 * rtol * np.max(
            np.abs(exact)
        )


def test_exact_gradient_on_a_long_uneven_grid():
    grid = jnp.cumsum(jnp.tile(jnp.array([0.06, 0.1]), 40)) - 0.06
    solver = ps.EK0(2)

    @jax.jit
    def final(a):
        steps = diffrax.StepTo(grid)
        field = lambda t, y, a: jnp.cos(a * t) - y  # noqa: E731
        return solve(
            field, solver, 1.0, grid[0], grid[-1], args=a, stepsize_controller=steps
        ).ys[0]

    assert_close(jax.grad(final)(1.3), central_differences(final, 1.3), rtol=1e-6)


@each_filter
@pytest.mark.sampled("DiagonalEK1")
def test_where_the_prior_is_exact(kind):
    def field(t, y, args):
        return args[0] * y * (1 - y) + args[1] + args[2] * jnp.sin(y)

    @jax.jit
    @jax.value_and_grad
    def final(x):
        return solve(field, kind(), x[0], dt0=0.01, args=x[1:]).ys[0]

    at_rest, slopes = final(np.array([1.0, 1, 0, 0]))
    assert_close((at_rest, slopes[0]), (1.0, np.exp(-1)), rtol=1e-6)
    on_a_line, slopes = final(np.array([0.0, 0, 1, 0]))
    assert_close(on_a_line, 1.0, rtol=1e-14)
    assert_close(slopes[3], 1 - np.cos(1), rtol=1e-6)


@both_orders
@pytest.mark.sampled("EK1")
def test_zero_field(kind, float32):
    mlp = eqx.nn.MLP(2, 2, 8, 1, key=jax.random.key(0))
    mlp = eqx.tree_at(
        lambda m: m.layers[-1],
        mlp,
        replace_fn=lambda x: jax.tree.map(jnp.zeros_like, x),
    )

    @eqx.filter_grad
    def gradient(mlp, solver):
        field = lambda t, y, args: mlp(y)  # noqa: E731
        sol = solve(
            field, solver, jnp.array([1.0, -2.0]), stepsize_controller=pid(1e-4)
        )
        return jnp.sum(sol.ys**2)

    assert_close(gradient(mlp, kind()), gradient(mlp, diffrax.Tsit5()), rtol=1e-4)


@pytest.mark.exhaustive
def test_backsolve_through_a_network_and_a_second_order_term():
    mlp = eqx.nn.MLP(2, 2, 32, 2, activation=jnp.tanh, key=jax.random.key(0))

    @eqx.filter_grad
    def gradient(mlp, solver, adjoint):
        term = ps.SecondOrderTerm(lambda t, u, du, mlp: mlp(u) - du)
        y0 = (jnp.array([1.0, -2.0]), jnp.ones(2))
        return jnp.sum(solve(term, solver, y0, args=mlp, adjoint=adjoint).ys[0] ** 2)

    expected = gradient(mlp, diffrax.Tsit5(), CHECKPOINTED)
    assert_close(
        gradient(mlp, ps.EK0(), diffrax.BacksolveAdjoint()), expected, atol=1e-6
    )


def test_backsolve_refuses_an_analytic_jacobian():
    solver = ps.EK1(jacobian=ps.AnalyticJacobian(lambda t, y, args: -1.0))

    def final(y0):
        return solve(
            lambda t, y, args: -y, solver, y0, adjoint=diffrax.BacksolveAdjoint()
        ).ys[0]

    with pytest.raises(ValueError, match=r"BacksolveAdjoint\(solver="):
        jax.grad(final)(1.0)
