import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import RESULTS, assert_close, decay, exhaustive, pid, solve
from .plain import backward_euler, forward_euler, pendulum

Y0, ARGS = jnp.array([1.0, -0.5]), jnp.array([4.0, 0.7])
PLAIN = {ps.ChunkedImplicitEuler: backward_euler, ps.ChunkedEuler: forward_euler}
both_kinds = pytest.mark.parametrize("kind", PLAIN)


def rate(t, y, a):
    return -a * y


def solve_with_grid(field, solver, y0, **options):
    t0, t1 = solver.grid[0], solver.grid[-1]
    controller = solver.step_to()
    return solve(field, solver, y0, t0, t1, stepsize_controller=controller, **options)


@both_kinds
def test_constant_steps_and_every_way_to_save(kind):
    shares = np.array([0, 0.1, 0.25, 0.26, 0.99, 1])

    @jax.jit
    def run(t1):
        subs = [diffrax.SubSaveAt(ts=t1 * shares), diffrax.SubSaveAt(steps=True)]
        saveat = diffrax.SaveAt(subs=subs, dense=True)
        options = dict(dt0=t1 / 4, args=ARGS, saveat=saveat, max_steps=4)
        sol = solve(pendulum, kind(4), Y0, 0.0, t1, **options)
        plain, _ = PLAIN[kind](pendulum, jnp.linspace(0, t1, 17), Y0, ARGS)
        return sol.ys, sol.derivative(0.1 * t1), plain

    for t1 in [2.0, -1.0]:
        ys, slope, plain = jax.device_get(run(t1))
        between = [np.interp(shares, np.linspace(0, 1, 17), x) for x in plain.T]
        assert_close(ys, [np.stack(between, axis=1), plain[4::4]], atol=1e-10)
        assert_close(slope, (plain[2] - plain[1]) / (t1 / 16), atol=1e-9)


@pytest.mark.parametrize(
    "chunk_size, adjoint",
    [
        (1, diffrax.RecursiveCheckpointAdjoint()),
        pytest.param(3, diffrax.RecursiveCheckpointAdjoint(), marks=pytest.mark.quick),
        exhaustive(10, diffrax.DirectAdjoint()),
        (16, diffrax.ForwardMode()),
    ],
)
def test_ten_steps_on_a_grid(chunk_size, adjoint):
    solver = ps.ChunkedImplicitEuler(chunk_size, grid=jnp.linspace(0, 1, 11))

    def final(a):
        options = dict(args=a, adjoint=adjoint, max_steps=10)
        return [solve_with_grid(rate, solver, 1.0, **options).ys[0]] * 2

    differentiate = jax.jacfwd if type(adjoint) is diffrax.ForwardMode else jax.grad
    slope, y = jax.jit(differentiate(final, has_aux=True))(2.0)
    assert_close([y, slope], [1.2**-10, -(1.2**-11)], rtol=1e-10)


def test_first_and_second_derivatives_on_an_uneven_grid():
    grid = jnp.linspace(0, 1, 12) ** 2

    def chunked(x):
        solver = ps.ChunkedImplicitEuler(4, grid=grid * x[0])
        options = dict(args=ARGS * x[1], adjoint=diffrax.DirectAdjoint(), max_steps=3)
        return solve_with_grid(pendulum, solver, Y0 * x[2], **options).ys[0, 0]

    def plain(x):
        return backward_euler(pendulum, grid * x[0], Y0 * x[2], ARGS * x[1])[0][-1, 0]

    def derivatives(fn):
        return jax.jit(jax.jacfwd(jax.value_and_grad(fn)))(jnp.ones(3))

    assert_close(derivatives(chunked), derivatives(plain), rtol=1e-8)


def test_a_grid_needs_its_own_controller():
    solver = ps.ChunkedEuler(4, grid=jnp.linspace(0, 1, 13))
    with pytest.raises(Exception, match=r"solver.step_to\(\)"):
        solve(decay, solver, 1.0, dt0=0.25)


@both_kinds
def test_the_error_goes_with_the_root_of_the_tolerance(kind):
    def error(rtol):
        return jnp.abs(
            solve(decay, kind(), 1.0, stepsize_controller=pid(rtol)).ys[0] * np.e - 1
        )

    rtols = np.array([1e-6, 1e-8])
    errors = np.asarray(jax.vmap(error)(rtols))
    assert np.all(errors < 2 * np.sqrt(rtols)) and 5 < errors[0] / errors[1] < 20


def test_a_step_without_a_root_fails_or_is_retried():
    square = lambda t, y, args: y**2  # noqa: E731
    saveat = diffrax.SaveAt(ts=[0.0, 0.45, 0.9])
    solver = ps.ChunkedImplicitEuler(2)
    sol = solve(square, solver, 1.0, t1=0.9, dt0=0.9, saveat=saveat, throw=False)
    assert sol.result == RESULTS.nonlinear_divergence
    assert_close(sol.ys, np.array([1, np.inf, np.inf]))
    options = dict(t1=0.9, dt0=0.9, stepsize_controller=pid(1e-8))
    assert_close(
        solve(square, ps.ChunkedImplicitEuler(), 1.0, **options).ys[0], 10, 2e-3
    )


def test_stiff_and_adaptive_in_float32(float32):
    def field(t, y, args):
        return -1e4 * (y - jnp.cos(t)) - jnp.sin(t)

    controller = pid(1e-4, 1e-5)
    sol = solve(field, ps.ChunkedImplicitEuler(), 0.0, stepsize_controller=controller)
    assert sol.ys.dtype == np.float32 and sol.stats["num_steps"] < 100
    assert_close(sol.ys[0], np.cos(1), rtol=1e-5)


def test_a_nan_is_no_event():
    def field(t, y, args):
        return jnp.where(t > 0.55, jnp.nan, -y)

    event = diffrax.Event(lambda t, y, args, **_: y - 0.1)
    sol = solve(
        field, ps.ChunkedImplicitEuler(4), 1.0, dt0=0.2, event=event, throw=False
    )
    assert sol.result == RESULTS.nonfinite


def test_a_second_order_term():
    term = ps.SecondOrderTerm(lambda t, u, du, args: -u)
    u, du = solve(term, ps.ChunkedImplicitEuler(10), (1.0, 0.0), dt0=0.5).ys
    assert_close(complex(u[0], -du[0]), (1 - 0.05j) ** -20, rtol=1e-10)


@pytest.mark.parametrize(
    "field, y0, expected",
    [
        (lambda t, y, args: jnp.sqrt(t), 0.0, 2 / 3),
        (lambda t, y, args: 1 - jnp.linalg.norm(y[None]) * y, 0.0, np.tanh(1)),
        (lambda t, y, args: -jnp.sqrt(y), 1.0, 0.25),
    ],
)
def test_singular_starts_and_a_trial_step_outside_the_domain(field, y0, expected):
    options = dict(dt0=1.0, stepsize_controller=pid(1e-7, 1e-7))
    sol = solve(field, ps.ChunkedImplicitEuler(), y0, **options)
    assert_close(sol.ys[0], expected, rtol=2e-3)


def test_fields_without_forward_mode():
    @jax.custom_vjp
    def negate(y):
        return -y

    negate.defvjp(lambda y: (-y, None), lambda _, cotangent: (-cotangent,))

    def final(y0, solver, field=lambda t, y, args: negate(y)):
        return solve(field, solver, y0, dt0=0.5).ys[0]

    with pytest.raises(ValueError, match="ReverseJacobian"):
        final(1.0, ps.ChunkedImplicitEuler(5))
    reverse = ps.ChunkedImplicitEuler(5, jacobian=ps.ReverseJacobian())
    assert_close(jax.value_and_grad(final)(1.0, reverse), (1.1**-10,) * 2, rtol=1e-10)
    assert_close(
        jax.value_and_grad(final)(1.0, ps.ChunkedEuler(5)), (0.9**10,) * 2, rtol=1e-10
    )

    def callback(t, y, args):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct((), y.dtype), y)

    analytic = ps.ChunkedImplicitEuler(5, jacobian=ps.AnalyticJacobian(lambda *_: -1.0))
    assert_close(final(1.0, analytic, callback), 1.1**-10, rtol=1e-10)
