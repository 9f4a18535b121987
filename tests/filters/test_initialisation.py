import itertools
import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps

from ..helpers import assert_close, exhaustive, pid, solve


@jax.custom_vjp
def reverse_only(y):
    return -y


reverse_only.defvjp(lambda y: (-y, None), lambda _, cotangent: (-cotangent,))


def callback(t, y, args):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(y.shape, y.dtype), y)


MLP = eqx.nn.MLP(2, 2, 8, 2, key=jax.random.key(0))
AWKWARD_FIELDS = {
    "relu": lambda t, y, args: MLP(y),
    "tan, softplus, clip": lambda t, y, args: (
        jnp.tan(y / 4) - jax.nn.softplus(jnp.clip(y, -9, 9))
    ),
    "cond": lambda t, y, args: jax.lax.cond(t < 9, lambda: -y, lambda: y),
    "solve": lambda t, y, args: jnp.linalg.solve(2 * jnp.eye(2) + jnp.outer(y, y), -y),
    "float power": lambda t, y, args: -(y**2.0) / 4,
    "callback": callback,
    "custom_vjp": lambda t, y, args: reverse_only(y),
}


@pytest.mark.parametrize(
    "initialisation, degree, rtol",
    [
        (ps.ForwardModeInit(), 5, 1e-13),
        (ps.TaylorModeInit(), 1, 1e-13),
        (ps.TaylorModeInit(), 11, 1e-12),
        pytest.param(ps.AutomaticInit(), 4, 1e-13, marks=pytest.mark.quick),
        pytest.param(ps.AutomaticInit(), 8, 1e-13, marks=pytest.mark.quick),
    ],
)
def test_exact_coefficients(initialisation, degree, rtol):
    # y = tan(t + t² / 2), whose series follows from y' = (1 + t)(1 + y²).
    series = [0.0]
    for k in range(degree):
        square = np.convolve(series, series) + np.eye(1, 2 * k + 1)[0]
        series.append(np.convolve([1, 1], square)[k] / (k + 1))
    field = lambda t, y: (1 + t) * (1 + y * y)  # noqa: E731
    actual = initialisation.taylor_coefficients(field, jnp.zeros(1), degree)
    assert_close(actual[:, 0], np.array(series), rtol=rtol)


@pytest.mark.parametrize("rate", [0.1, 1e4])
def test_collocation_coefficients(rate):
    actual = ps.RungeKuttaInit().taylor_coefficients(
        lambda t, y: -rate * y, jnp.ones(1), 4
    )
    expected = [(-rate) ** k / math.factorial(k) for k in range(5)]
    # The top coefficient's error is about a tenth of (rate * span)², and the span is 1
    # unless the iteration needs less.
    assert_close(actual[:, 0], np.array(expected), rtol=0.1 if rate > 1 else 2e-3)


@pytest.mark.parametrize("order", [exhaustive(3), 6])
def test_collocation_keeps_the_order(order):
    field = lambda t, y, args: jnp.cos(t) * y  # noqa: E731
    exact, collocated = (
        solve(
            field,
            ps.EK1(order, calibration=ps.MLEScale(), initialisation=init),
            1.0,
            dt0=0.05,
        ).ys[0]
        for init in (ps.TaylorModeInit(), ps.RungeKuttaInit())
    )
    truth = np.exp(np.sin(1))
    assert abs(collocated - truth) < 2 * abs(exact - truth)


@pytest.mark.parametrize(
    "name", [x if x in ("relu", "callback") else exhaustive(x) for x in AWKWARD_FIELDS]
)
def test_awkward_fields_where_taylor_mode_is_tried(name):
    y0 = jnp.array([-1.0, 0.5])
    ours, theirs = (
        solve(AWKWARD_FIELDS[name], s, y0).ys for s in (ps.EK0(5), diffrax.Tsit5())
    )
    assert_close(ours, theirs, atol=1e-6)


def test_a_nan_from_taylor_mode_does_not_cost_the_order():
    solver = ps.EK1(6, calibration=ps.MLEScale())
    sol = solve(lambda t, y, args: y**2.0, solver, -1.0, dt0=0.025)
    assert_close(sol.ys[0], -0.5, atol=1e-10)


@jax.custom_jvp
def straight_through(y):
    return jnp.sin(y)


straight_through.defjvp(lambda y, dy: (jnp.sin(y[0]), dy[0]))

# Each is a smooth field on its solution from (1, 0), written so that JAX's derivatives
# are not that field's.
DISGUISES = [
    lambda y: jnp.maximum(y, 0),
    jax.lax.stop_gradient,
    lambda y: jnp.arcsin(straight_through(y)),
    lambda y: jnp.fmod(y - 5, 3) + 2,
]


@pytest.mark.parametrize("order", [4, 5])
def test_derivatives_that_are_not_the_solutions_cost_no_accuracy(order):
    # A weighted sum, since Taylor mode has no rule for `lax.switch`.
    @jax.jit
    def end(weights, size):
        def field(t, y, args):
            z = weights[0] * y[:2] + sum(
                w * fn(y[:2]) for w, fn in zip(weights[1:], DISGUISES, strict=True)
            )
            return jnp.stack([-z[0], z[0] - 2 * z[1], -y[2]])

        solver = ps.EK0(order, calibration=ps.MLEScale())
        return solve(field, solver, jnp.stack([1.0, 0, size]), dt0=0.005).ys[0, :2]

    exact = np.exp(-1) - np.array([0, np.exp(-2)])
    for size in (1.0, 1e9):
        plain, *others = (np.abs(end(w, size) - exact).max() for w in np.eye(5))
        assert max(others) < 3 * plain + 1e-11, size


def test_exact_derivatives_are_kept_on_a_slow_manifold():
    @jax.jit
    def series(rate, dt):
        def field(t, y):
            return -dt * (rate * (y - jnp.cos(dt * t)) + jnp.sin(dt * t))

        return ps.AutomaticInit().taylor_coefficients(field, jnp.ones(1), 4)[:, 0]

    for rate, dt in itertools.product(
        2.0 ** np.arange(0, 24, 3), 2.0 ** -np.arange(20)
    ):
        expected = np.array([1, 0, -1 / 2, 0, 1 / 24]) * dt ** np.arange(5)
        assert_close(series(rate, dt), expected, rtol=1e-12)


def root_of_time(t, y, a):
    return a * jnp.sqrt(t)


def saturation(t, y, a):
    return a - jnp.sqrt(jnp.where(y == 0, 1, y**2)) * y + 0 * jnp.sqrt(t)


# The value at t = 1, and its derivative by a.
SINGULAR = {
    root_of_time: (2 / 3, 2 / 3),
    saturation: (np.tanh(1), (np.tanh(1) + 1 / np.cosh(1) ** 2) / 2),
}


@pytest.mark.parametrize(
    "kind, field",
    [
        (ps.EK0, root_of_time),
        (ps.EK1, saturation),
        exhaustive(ps.EK1, root_of_time),
        exhaustive(ps.EK0, saturation),
    ],
)
def test_singular_derivatives_at_the_start(kind, field):
    def final(a):
        return solve(field, kind(), 0.0, args=a, stepsize_controller=pid(1e-7)).ys[0]

    assert_close(jax.value_and_grad(final)(1.0), SINGULAR[field], rtol=1e-6)


@pytest.mark.parametrize("kind", [ps.EK1, exhaustive(ps.EK0)])
def test_norm_from_zero(kind):
    field = lambda t, y, args: 1 - jnp.linalg.norm(y) * y  # noqa: E731
    solver = kind(calibration=ps.MLEScale())
    sol = solve(field, solver, jnp.zeros(2), dt0=0.01)
    assert_close(sol.ys, solve(field, diffrax.Tsit5(), jnp.zeros(2)).ys, atol=1e-6)


def test_gradient_of_a_batch_through_a_reverse_only_field():
    def total(y0):
        def expand(y):
            field = lambda t, y: reverse_only(y) / 10  # noqa: E731
            return ps.AutomaticInit().taylor_coefficients(field, y, 2)[2]

        return jnp.sum(jax.vmap(expand)(y0))

    assert_close(jax.grad(total)(jnp.ones((2, 1))), 0.1**2 / 2, rtol=2e-3)


def test_gradient_through_a_reverse_only_field():
    def final(a, solver):
        return solve(lambda t, y, a: a * reverse_only(y), solver, 1.0, args=a).ys[0]

    for solver in (ps.EK0(), ps.EK1(jacobian=ps.ReverseJacobian())):
        assert_close(jax.grad(final)(2.0, solver), -np.exp(-2), rtol=1e-6)


@pytest.mark.parametrize(
    "initialisation, name",
    [
        (ps.TaylorModeInit(), "cond"),
        (ps.ForwardModeInit(), "custom_vjp"),
        (ps.ForwardModeInit(), "callback"),
    ],
)
def test_an_unsuitable_initialisation_names_the_cure(initialisation, name):
    with pytest.raises(ValueError, match="RungeKuttaInit"):
        solve(AWKWARD_FIELDS[name], ps.EK0(initialisation=initialisation), jnp.ones(2))
