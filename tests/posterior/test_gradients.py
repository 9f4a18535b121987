import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probsolvers as ps
from testbed.span import equations

from ..helpers import (
    assert_close,
    central_differences,
    decay,
    exhaustive,
    pid,
    probsolve,
    solve,
    unmatched,
)

TS = jnp.array([0.0, 0.33, 0.38, 0.75, 1.5])
POINT = np.array([1.0, 0.6, 1.5])
CHECKPOINTED = diffrax.RecursiveCheckpointAdjoint()


def field(t, y, a):
    return jnp.stack([y[1], -a * jnp.sin(y[0]) - y[1] * jnp.cos(t) / 2])


def outputs(posterior, data):
    """One number from each member. The noise is small enough for the std to matter."""
    deviation = posterior.sample(jax.random.key(0)) - posterior.mean
    return jnp.stack(
        [
            jnp.sum(posterior.mean),
            jnp.sum(posterior.std),
            jnp.sum(deviation),
            posterior.log_likelihood(data, noise_std=1e-3),
            jnp.sum(posterior.cov),
            jnp.sum(posterior.derivative(2).std),
        ]
    )


def outputs_of(solver, adjoint, smooth=None):
    options = dict(t1=1.5, dt0=0.25, adjoint=adjoint, max_steps=8)
    data = solve(
        field,
        diffrax.Tsit5(),
        POINT[:2],
        t1=1.5,
        args=POINT[2],
        saveat=diffrax.SaveAt(ts=TS),
    ).ys

    @jax.jit
    def run(x):
        if smooth is None:
            return outputs(
                probsolve(field, solver, x[:2], args=x[2], ts=TS, **options).posterior,
                data + 1e-3,
            )
        sol = solve(
            field,
            solver,
            x[:2],
            args=x[2],
            saveat=diffrax.SaveAt(dense=True),
            **options,
        )
        return outputs(ps.smooth(sol, TS, parallel=smooth == "parallel"), data + 1e-3)

    return run


def assert_rows_close(actual, expected, rtol):
    size = np.max(np.abs(expected), axis=-1, keepdims=True)
    assert_close(actual / size, expected / size, atol=rtol)


@pytest.mark.sampled("solver0", "solver8")
@pytest.mark.parametrize(
    "solver, adjoint, smooth",
    [
        (unmatched(ps.EK1(3)), CHECKPOINTED, None),
        exhaustive(ps.EK1(2, calibration=ps.MLEScale()), diffrax.DirectAdjoint(), None),
        exhaustive(
            ps.EK1(3, calibration=ps.FixedScale(2.0)), diffrax.ForwardMode(), None
        ),
        exhaustive(unmatched(ps.EK0(2)), CHECKPOINTED, None),
        exhaustive(
            ps.EK0(2, calibration=ps.MLEScale(True)), diffrax.ForwardMode(), None
        ),
        (
            ps.DiagonalEK1(2, calibration=ps.DynamicScale(True)),
            diffrax.ForwardMode(),
            None,
        ),
        exhaustive(unmatched(ps.EK1(2)), CHECKPOINTED, "sequential"),
        exhaustive(unmatched(ps.EK0(2)), CHECKPOINTED, "sequential"),
        (ps.EK0(2, calibration=ps.MLEScale()), CHECKPOINTED, "parallel"),
    ],
)
def test_gradients_equal_central_differences(solver, adjoint, smooth):
    run = outputs_of(solver, adjoint, smooth)
    differentiate = (
        jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.jacrev
    )
    both = jax.jit(differentiate(lambda x: [run(x)] * 2, has_aux=True))
    expected = central_differences(lambda x: both(x)[1], POINT)
    assert_rows_close(both(POINT)[0], expected, 1e-6)


def assert_two_derivatives_are_right(fn, x):
    def with_slope(fn):
        return lambda x: jnp.stack(jax.jvp(fn, (x,), (jnp.ones_like(x),)))

    run = jax.jit(with_slope(with_slope(fn)))
    expected = central_differences(lambda x: run(np.asarray(x))[0], x)
    assert_close(run(np.asarray(x))[1], expected, rtol=1e-6)


def test_two_derivatives_where_lapack_factorises():
    matrix = np.random.default_rng(0).normal(size=(9, 9)) / 3

    @jax.jit
    def run(a):
        field = lambda t, y, a: a * matrix @ jnp.sin(y)  # noqa: E731
        options = dict(t1=1.5, dt0=0.25, args=a, ts=TS, adjoint=diffrax.ForwardMode())
        posterior = probsolve(
            field, unmatched(ps.EK1(3)), jnp.ones(9), **options
        ).posterior
        return outputs(posterior, jnp.ones((5, 9)))

    assert_two_derivatives_are_right(run, 1.2)


def test_second_derivatives():
    run = outputs_of(unmatched(ps.EK1(2)), diffrax.ForwardMode())
    assert_two_derivatives_are_right(lambda a: run(jnp.append(POINT[:2], a)), POINT[2])


def test_fixed_scale():
    def run(scale):
        solver = ps.EK1(calibration=ps.FixedScale(scale))
        posterior = probsolve(decay, solver, 1.0, t1=1.5, dt0=0.25, ts=TS).posterior
        return posterior.mean, posterior.std

    both = eqx.filter_jit(jax.jacrev(lambda x: [run(x)] * 2, has_aux=True))
    (mean_slope, std_slope), (_, std) = both(jnp.array(2.0))
    assert_close(mean_slope, np.zeros(5))
    assert_close(std_slope, std / 2, rtol=1e-12)
    with pytest.raises(eqx.EquinoxRuntimeError, match="scale.*positive"):
        both(jnp.array(-2.0))


@pytest.mark.quick  # JAX 0.10 is fragile in compiling it.
def test_gradient_with_respect_to_the_times():
    def run(t):
        options = dict(t1=2 * t, dt0=0.11, ts=t[None], adjoint=diffrax.ForwardMode())
        posterior = probsolve(decay, unmatched(ps.EK1(2)), 1.0, **options).posterior
        return jnp.concatenate([posterior.mean, posterior.std])

    run, t = jax.jit(run), jnp.array(0.48)
    assert_close(jax.jacfwd(run)(t), central_differences(run, t), rtol=1e-6)


def test_adaptive_steps_save_no_tangent_of_the_covariance():
    """It is zero, and carrying it makes a training step far slower to compile."""
    ts = jnp.linspace(0, 1, 37)

    def mean(y0):
        options = dict(stepsize_controller=pid(1e-4), adjoint=diffrax.ForwardMode())
        return probsolve(
            decay, unmatched(ps.EK0(3)), y0, t1=1.0, ts=ts, **options
        ).posterior.mean

    def saved_per_target(fn):
        traced = equations(jax.make_jaxpr(fn)(1.0))
        loops = (x for x in traced if x.primitive.name == "while")
        shapes = (y.aval.shape for x in loops for y in x.outvars)
        return sum(np.prod(x[1:]) for x in shapes if x[:1] == ts.shape)

    plain = saved_per_target(mean)
    with_tangent = saved_per_target(lambda y0: jax.jvp(mean, (y0,), (y0,)))
    assert plain < with_tangent < 1.5 * plain


def test_a_batch_with_different_step_counts():
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def loss(a, t1):
        options = dict(args=a, t1=t1, ts=TS * t1 / 1.5, stepsize_controller=pid(1e-4))
        posterior = probsolve(
            lambda t, y, a: -a * y, unmatched(ps.EK1(2)), 1.0, **options
        ).posterior
        return posterior.log_likelihood(jnp.ones(5), noise_std=1.0) + 1e3 * jnp.sum(
            posterior.std
        )

    rates, ends = np.array([0.5, 2.0, 1.0]), np.array([1.0, 2.0, 0.0])
    # Among copies of itself, a member never waits for another.
    copies = [
        loss(np.full(3, a), np.full(3, t1)) for a, t1 in zip(rates, ends, strict=True)
    ]
    assert_close(np.array(loss(rates, ends)), np.array(copies)[..., 0].T, rtol=1e-6)


def test_targets_within_rounding_of_the_ends_of_constant_steps():
    """Reverse mode must recompute each into the step that first held it."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    solver, grid = ps.EK0(1, calibration=ps.MLEScale()), np.linspace(0, 7, 71)

    @jax.jit
    @jax.value_and_grad
    def loss(rate, ts):
        options = dict(saveat=diffrax.SaveAt(ts=ts), max_steps=128)
        sol = ps.probsolve(term, solver, 0.0, 7.0, 0.1, 1.0, rate, **options)
        return jnp.sum(sol.ys)

    for ts in (grid, np.minimum(np.nextafter(grid, 8), 7), np.nextafter(grid, 0)):
        slope = (loss(0.5 + 1e-6, ts)[0] - loss(0.5 - 1e-6, ts)[0]) / 2e-6
        np.testing.assert_allclose(loss(0.5, ts)[1], slope, rtol=1e-7)
