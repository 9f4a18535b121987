"""Every solver with Diffrax's adjoints and events, and JAX's transformations."""

import functools as ft

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax.flatten_util import ravel_pytree

import probsolvers as ps

from ..helpers import RESULTS, assert_close, central_differences
from .equations import CDE_Y0, KNOT, PENDULUM, WEIGHTS, neural_cde, pendulum_by_scipy
from .matrix import REFUSED, all_but, refuses, works
from .solvers import DT, REFERENCE

# The pendulum's initial state, its two parameters, and the end time.
POINT = np.array([1.0, 0.6, 1.5, 0.8, 0.97])
SHARES = np.array([0.33, 1])


def pendulum_loss(config, x, dt0, t1=None, **options):
    t1 = x[4] if t1 is None else t1
    saveat = diffrax.SaveAt(ts=SHARES * t1)
    sol = config.solve(PENDULUM, 0.0, t1, dt0, x[:2], x[2:4], saveat=saveat, **options)
    return jnp.sum(jnp.sin(sol.ys))


def exact_loss(x, t0=0.0, shares=SHARES):
    ts = t0 + shares * (x[4] - t0)
    return np.sum(np.sin(pendulum_by_scipy(t0, ts, x[:2], x[2:4])))


CDE_INPUTS, unravel = ravel_pytree((CDE_Y0, WEIGHTS))
# t0, t1 and the event's level. One meets its event, one runs backwards, and one has an
# empty span.
BATCH = np.array([[0, 1, 0.3], [1, 0.1, 9], [0.5, 0.5, 9]])


def cde_loss(config, inputs, member):
    (y0, weights), (t0, t1, level) = unravel(inputs), member
    event = diffrax.Event(
        lambda t, y, args, **_: y["u"] - level, optx.Newton(1e-10, 1e-10)
    )
    controller = diffrax.ClipStepSizeController(config.controller(), jump_ts=[KNOT])
    options = dict(event=event, stepsize_controller=controller, max_steps=1024)
    sol = config.solve(neural_cde(), t0, t1, None, y0, weights, **options)
    return sol.ts[0] + sol.ys["v"][0, 0] ** 2, (sol.ts[0], sol.event_mask)


@ft.cache
def cde_by_reference():
    """The losses, the end times and the gradients, one member at a time."""
    run = jax.jit(ft.partial(cde_loss, REFERENCE))

    def values(inputs):
        outputs = [run(inputs, member) for member in BATCH]
        return np.array([(loss, end) for loss, (end, _) in outputs]).T

    inputs = np.asarray(CDE_INPUTS)
    return *values(inputs), central_differences(values, inputs, 1e-3)[0]


@pytest.mark.sampled("EK0")
@works(
    *("checkpointed", "grad", "vmap", "root", "cde", "nans"),
    exhaustive=all_but(ps.EK0, ps.ChunkedImplicitEuler),
)
def test_reverse_mode_through_an_event_in_a_batch(config):
    one = jax.value_and_grad(ft.partial(cde_loss, config), has_aux=True)
    with jax.debug_nans(True):
        out = jax.jit(jax.vmap(one, (None, 0)))(CDE_INPUTS, BATCH)
    (losses, (ends, stopped)), gradients = jax.device_get(out)
    exact_losses, exact_ends, exact_gradients = cde_by_reference()
    assert stopped.tolist() == [True, False, False] and KNOT < ends[0] < 1
    assert_close(ends, exact_ends, atol=config.adaptive_error)
    assert_close(losses, exact_losses, atol=3 * config.adaptive_error)
    assert_close(gradients, exact_gradients, atol=10 * config.adaptive_error)


@pytest.mark.sampled("EK0", "Radau", "Moulton")
@works("forward", "jacfwd", "constant", quick=[ps.EK0])
def test_forward_mode(config):
    def loss(x):
        return [pendulum_loss(config, x, DT, adjoint=diffrax.ForwardMode())] * 2

    run = jax.jit(jax.jacfwd(loss, has_aux=True))
    gradient, value = run(POINT)
    assert_close(value, exact_loss(POINT), atol=config.fixed_error)
    assert_close(gradient, central_differences(lambda x: run(x)[1], POINT), rtol=1e-6)


@works(
    *("direct", "hessian", "step to"),
    exhaustive=all_but(ps.ChunkedImplicitEuler),
)
def test_second_derivatives_on_uneven_steps(config):
    grid = np.linspace(0, 1, 17)
    grid += grid * (1 - grid) / 4

    def loss(x):
        steps = diffrax.StepTo(grid * x[4])
        options = dict(stepsize_controller=steps, adjoint=diffrax.DirectAdjoint())
        return [pendulum_loss(config, x, None, max_steps=16, **options)] * 2

    # This is `jax.hessian`, but the one compiled program gives the lower orders too.
    def slope(x):
        gradient, value = jax.jacrev(loss, has_aux=True)(x)
        return gradient, jnp.append(gradient, value)

    run = jax.jit(jax.jacfwd(slope, has_aux=True))
    hessian, lower = jax.device_get(run(POINT))
    differences = central_differences(lambda x: run(x)[1], POINT)
    assert_close(lower[-1], exact_loss(POINT), atol=config.fixed_error)
    assert_close(lower[:-1], differences[-1], rtol=1e-6)
    assert_close(hessian, differences[:-1], rtol=1e-6, atol=1e-8)


@pytest.mark.sampled("EK0", "ChunkedImplicitEuler", "Moulton")
@works("implicit", "steady", "event")
def test_a_steady_state_and_an_event_without_a_root_finder(config):
    term = diffrax.ODETerm(lambda t, y, args: args[0] - y**2)

    @jax.jit
    @ft.partial(jax.grad, has_aux=True)
    def run(a, level):
        conditions = dict(
            steady=diffrax.steady_state_event(),
            high=lambda t, y, args, **_: y - args[1],
        )
        options = dict(
            event=diffrax.Event(conditions), adjoint=diffrax.ImplicitAdjoint()
        )
        sol = config.solve(term, 0.0, jnp.inf, None, 0.0, (a, level), **options)
        return sol.ys[0], (sol.ts[0], sol.ys[0], sol.event_mask, sol.result)

    # `ImplicitAdjoint` itself mixes dtypes, whatever the solver.
    with jax.numpy_dtype_promotion("standard"):
        slope, (_, y, mask, result) = run(4.0, 3.0)
        assert result == RESULTS.event_occurred and mask["steady"] and not mask["high"]
        assert_close((y, slope), (2.0, 0.25), atol=config.tolerance)

        _, (t, y, mask, result) = run(4.0, 1.0)
    assert result == RESULTS.event_occurred and mask["high"] and not mask["steady"]
    assert 1 < y < 1.2
    assert_close(y, 2 * np.tanh(2 * float(t)), atol=config.adaptive_error)


def assert_backsolve_is_right(config, adjoint, shares):
    @jax.jit
    @jax.grad
    def gradient(x, t0, t1):
        saveat = diffrax.SaveAt(ts=t0 + shares * (t1 - t0))
        sol = config.solve(
            *(PENDULUM, t0, t1, None, x[:2], x[2:]),
            saveat=saveat,
            adjoint=adjoint,
        )
        return jnp.sum(jnp.sin(sol.ys))

    for t0, t1 in [(0.0, 1.0), (1.0, 0.0)]:
        expected = central_differences(
            lambda x, t0=t0, t1=t1: exact_loss(np.append(x, t1), t0, shares),
            POINT[:4],
            1e-3,
        )
        found = gradient(POINT[:4], t0, t1)
        assert_close(found, expected, atol=3 * config.adaptive_error)


@works("backsolve", exhaustive=all_but(ps.EK0))
def test_backsolve(config):
    assert_backsolve_is_right(config, diffrax.BacksolveAdjoint(), SHARES)


# It matters most to the solvers that can refuse to run backwards themselves.
@works(
    "backsolve with a solver",
    exhaustive=all_but(ps.ProbAdamsBashforth),
)
def test_backsolve_with_its_own_solver(config):
    adjoint = diffrax.BacksolveAdjoint(solver=diffrax.Bosh3())
    assert_backsolve_is_right(config, adjoint, np.ones(1))


@refuses("backsolve", exhaustive=[ps.ProbAdamsMoulton])
def test_backsolve_is_right_without_noise_and_refused_with_it(config):
    @eqx.filter_jit
    @jax.grad
    def gradient(x, scale):
        def with_scale(solver):
            return eqx.tree_at(lambda s: s.scale, solver, scale)

        options = dict(wrap=with_scale, adjoint=diffrax.BacksolveAdjoint())
        return pendulum_loss(config, x, DT / 2, t1=POINT[4], **options)

    expected = central_differences(exact_loss, POINT, 1e-3)[:4]
    assert_close(gradient(POINT[:4], np.array(0.0)), expected, atol=config.fixed_error)
    with pytest.raises(Exception, match=REFUSED["backsolve", config.kind]):
        jax.block_until_ready(gradient(POINT[:4], np.array(0.01)))


@works("backsolve", only=[ps.EK1, ps.ParaIEKS])
def test_backsolve_refuses_many_parameters_in_a_dense_covariance(config):
    def final(rates):
        term = diffrax.ODETerm(lambda t, y, rates: -jnp.mean(rates) * y)
        adjoint = diffrax.BacksolveAdjoint()
        return config.solve(term, 0.0, 1.0, DT, 1.0, rates, adjoint=adjoint).ys[0]

    with pytest.raises(ValueError, match=r"covariance.*BacksolveAdjoint\(solver="):
        jax.eval_shape(jax.grad(final), np.ones(1000))
