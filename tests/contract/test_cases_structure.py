"""Cases that each need a compilation of their own: odd fields, states and terms."""

import functools as ft

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import probsolvers as ps

from ..helpers import RESULTS, assert_close, decay, pid, solve
from .solvers import EXPLICIT, each_solver


def each_kind(default):
    return each_solver(default=default, extras=False)


def to_tolerance(config, field, y0, solver=None, **options):
    size = sum(map(np.size, jax.tree.leaves(y0)))
    solver = config.build(size, 0.0) if solver is None else solver
    options = dict(max_steps=config.max_steps, adjoint=diffrax.ForwardMode()) | options
    return solve(field, solver, y0, stepsize_controller=pid(1e-7, 1e-7), **options)


@ft.cache
def _network():
    return eqx.nn.MLP(2, 2, 8, 2, key=jax.random.key(0))


def without_taylor_rules(t, y, network):
    (a, b), c = y["elementwise"], y["matrix"]
    return {
        "network": network(y["network"]),
        "elementwise": (
            jnp.tan(a / 4) - jax.nn.softplus(jnp.clip(a, -9, 9)),
            jax.lax.cond(t < 9, lambda: -(b**2.0) / 4, lambda: b),
        ),
        "matrix": jnp.linalg.solve(2 * jnp.eye(2) + c @ c.T, -c),
    }


@each_kind(default=["EK1"])
def test_a_pytree_with_fields_that_have_no_taylor_rules(config):
    pair = np.array([-1.0, 0.5])
    y0 = dict(network=pair, elementwise=(0.5, -1.0), matrix=pair[:, None])
    problem = dict(y0=y0, args=_network())
    ours = to_tolerance(config, without_taylor_rules, **problem).ys
    theirs = solve(without_taylor_rules, diffrax.Tsit5(), **problem).ys
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, theirs)
    assert_close(ours, theirs, atol=2 * config.accuracy(1e-7))


@jax.custom_vjp
def reverse_only(y):
    return -y


reverse_only.defvjp(lambda y: (-y, None), lambda _, cotangent: (-cotangent,))


def callback(y):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(y.shape, y.dtype), y)


@each_kind(default=["EK0", "EK1", "ChunkedEuler"])
def test_fields_without_forward_mode(config):
    solver, y0 = config.build(2, 0.0), jnp.ones(2)
    if not config.is_a(*EXPLICIT):
        for negate in (callback, reverse_only):
            with pytest.raises(ValueError, match="jacobian="):
                to_tolerance(config, lambda t, y, args, f=negate: f(y), y0)
        jacobian = ps.AnalyticJacobian(lambda t, y, args: -jnp.eye(2))
        solver = eqx.tree_at(lambda x: x.jacobian, solver, jacobian)

    def field(t, y, args):
        return (callback(y) + reverse_only(y)) / 2

    ys = to_tolerance(config, field, y0, solver).ys
    assert_close(ys, np.exp(-1), atol=config.accuracy(1e-7))


def test_a_derivative_through_a_callback_is_refused():
    def end(y0):
        return solve(lambda t, y, args: callback(y), ps.ChunkedEuler(), y0, dt0=1.0).ys[
            0
        ]

    with pytest.raises(ValueError, match="callbacks do not support JVP"):
        jax.eval_shape(jax.grad(end), 1.0)


@each_kind(default=["EK1"])
def test_leaves_keep_their_dtypes(config):
    def field(t, y, args):
        return [-x.astype(jnp.float32) for x in y]

    y0, t0 = [jnp.float32(1), jnp.float64(1), 1], np.float32(0)
    with jax.numpy_dtype_promotion("standard"):
        ys = to_tolerance(config, field, y0, t0=t0, t1=t0 + 1).ys
    assert [x.dtype for x in ys] == [np.float32, np.float64, np.float32]
    assert_close(np.hstack(ys), np.exp(-1), atol=config.accuracy(1e-7) + 1e-6)


@each_kind(default=["EK0", "ChunkedEuler", "Bashforth"])
def test_integers_are_promoted_as_for_tsit5(config):
    def dtypes(solver):
        y0 = [jnp.float32(1), 1]
        ys = jax.eval_shape(lambda: solve(decay, solver, y0, 0, 1, dt0=1).ys)
        return [x.dtype for x in ys]

    with jax.numpy_dtype_promotion("standard"):
        assert dtypes(config.build(2, 0.0)) == dtypes(diffrax.Tsit5())


@each_kind(default=["EK0", "ParaIEKS"])
def test_an_event_ends_an_endless_solve_but_hides_no_nan(config):
    def run(hole):
        return solve(
            lambda t, y, hole: jnp.where(t > hole, jnp.nan, -y),
            config.build(1, 0.0),
            1.0,
            t1=jnp.inf,
            dt0=config.sub_steps / 64,
            args=jnp.array(hole),
            event=event,
            saveat=diffrax.SaveAt(ts=jnp.array([0.4, 0.53]), t1=True),
            throw=False,
        )

    event = diffrax.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-12, 1e-12))
    run, accuracy = eqx.filter_jit(run), 64.0**-config.order
    sol = run(np.array(9.0))
    assert sol.result == RESULTS.event_occurred
    assert_close((sol.ts[2], sol.ys[2]), (np.log(2), 0.5), atol=accuracy)
    sol = run(np.array(0.52))
    assert sol.result == RESULTS.nonfinite
    assert_close(sol.ys[0], np.exp(-0.4), atol=accuracy)
    assert not np.isnan(sol.ys).any()


@pytest.mark.sampled("EK1")
@each_kind(default=["EK1", "ChunkedImplicitEuler"])
def test_gradients_where_the_solver_makes_no_error(config):
    def end(c, y0, t1):
        field = lambda t, y, c: c[0] + c[1] * y + c[2] * y**2  # noqa: E731
        # Without an error, nothing else would keep the steps short.
        controller = pid(1e-7, 1e-7, dtmax=config.sub_steps / 256)
        options = dict(args=c, stepsize_controller=controller, max_steps=512)
        return solve(field, config.build(1, 0.0), y0, t1=t1, **options).ys[0]

    e, f = np.exp(-1), np.exp(-2)
    # The coefficients, y0 and t1; then y(t1), and its derivatives by the first two.
    members = {
        "equilibrium": (([0, 1, -1], 1, 1), (1, [1 - e] * 3, e)),
        "zero field": (([0, 0, 0], 2, 1), (2, [1, 2, 4], 1)),
        "constant slope": (([1, 0, 0], 0, 1), (1, [1, 1 / 2, 1 / 3], 1)),
        "decay": (([0, -2, 0], 1, 1), (f, [(1 - f) / 2, f, f * (1 - f) / 2], f)),
        "empty span": (([1, 1, 1], 3, 0), (3, [0, 0, 0], 1)),
    }
    batch = [
        np.array(x, float) for x in zip(*(x for x, _ in members.values()), strict=True)
    ]
    ys, slopes = jax.jit(jax.vmap(jax.value_and_grad(end, (0, 1))))(*batch)
    found = np.column_stack([ys, *slopes])
    for row, (name, (_, expected)) in zip(found, members.items(), strict=True):
        miss = np.abs(row - np.hstack(expected)).max()
        assert miss < max(256.0**-config.order, 1e-6), name


@each_solver(quick=["EK0"], extras=False)
@pytest.mark.filterwarnings("ignore:.*(Complex dtype|not marked as converging)")
def test_what_no_solver_takes_is_named(config):
    line = jnp.array([0.0, 1.0])
    controlled = diffrax.ControlTerm(decay, diffrax.LinearInterpolation(line, line))
    brownian = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), jax.random.key(0))
    sde = diffrax.MultiTerm(
        diffrax.ODETerm(decay), diffrax.ControlTerm(decay, brownian)
    )
    constant = dict(stepsize_controller=diffrax.ConstantStepSize())
    for term, y0, options, message in [
        (decay, 1.0, constant, "dt0"),
        (sde, 1.0, dict(dt0=0.1), "SDE"),
        (controlled, 1.0, dict(dt0=0.1), "to_ode"),
        (lambda t, y, args: 1j * y.astype(complex), 1.0, dict(dt0=0.1), "complex `y0`"),
        (decay, jnp.ones(0), dict(dt0=0.1), "y0.*empty"),
    ]:
        # Under strict promotion, Diffrax refuses the complex field before we do.
        with pytest.raises(ValueError, match=message):
            with jax.numpy_dtype_promotion("standard"):
                solve(term, config.build(1, 0.0), y0, **options)
