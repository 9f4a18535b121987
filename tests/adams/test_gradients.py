import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ..helpers import assert_close, central_differences, pid, probsolve, solve
from .common import build, wave_field

# The field's parameter, the scale, y0, and the end.
INPUTS = np.array([0.8, 2.0, 0.1, 1.9, 0.95])


def loss(method, adjoint, x):
    a, scale, y0, t1 = x[0], x[1], x[2:4], x[4]
    saveat = diffrax.SaveAt(ts=t1 * jnp.array([0.13, 0.77, 1]))
    options = dict(t1=t1, dt0=0.1, args=a, saveat=saveat, adjoint=adjoint, max_steps=16)
    return jnp.sum(jnp.sin(solve(wave_field, build(method, scale), y0, **options).ys))


def rate(t, y, a):
    return -a * y


def test_reverse_mode_in_a_batch_of_uneven_members():
    def one(x):
        return loss("AM3 jacobian", diffrax.RecursiveCheckpointAdjoint(16), x)

    batched = jax.jit(jax.vmap(jax.value_and_grad(one)))

    # The others stop during the start, and before it.
    def run(x):
        return batched(np.stack([x, x - [0, 0, 0, 0, 0.9], x * [1, 1, 1, 1, 0]]))

    gradients = np.asarray(run(INPUTS)[1])
    expected = central_differences(lambda x: run(x)[0][:2], INPUTS)
    assert np.all(np.abs(expected[0]) > 1e-4)
    assert_close(gradients[:2], expected, atol=1e-8)
    assert_close(gradients[2, :4], np.r_[0, 0, 3 * np.cos(INPUTS[2:4])], atol=1e-14)


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["AB3", "AM2"])
def test_forward_mode_to_second_order(method):
    def along(x, direction):
        def one(x):
            return loss(method, diffrax.ForwardMode(), x)

        return jnp.stack(jax.jvp(one, (x,), (direction,)))

    direction = np.array([1.0, -0.7, 0.4, 0.3, 0.2])
    both = jax.jit(lambda x: jax.jvp(lambda x: along(x, direction), (x,), (direction,)))
    expected = central_differences(lambda s: both(INPUTS + s * direction)[0], 0.0)
    assert_close(both(INPUTS)[1], expected, rtol=1e-7)
    assert_close(both(INPUTS)[0][1], expected[0], rtol=1e-7)


@pytest.mark.quick
def test_backward_euler_has_its_closed_form():
    def end(a):
        return solve(rate, build("AM1"), 1.0, dt0=0.1, args=a).ys[0]

    assert_close(jax.value_and_grad(end)(2.0), (1.2**-10, -(1.2**-11)), rtol=1e-13)


def test_adaptive_steps_and_an_equilibrium():
    def end(x):
        a, y0 = x
        options = dict(args=a, stepsize_controller=pid(1e-8, dtmax=0.02))
        return solve(rate, build("AB4", 1e-3), y0, **options).ys[0]

    found = jax.jit(jax.vmap(jax.grad(end)))(np.array([[2.0, 1.0], [1.0, 0.0]]))
    assert_close(
        found, np.array([[-np.exp(-2), np.exp(-2)], [0, np.exp(-1)]]), atol=1e-6
    )


def test_the_moments_of_an_ensemble():
    @jax.jit
    def moments(x):
        def compute(x):
            options = dict(dt0=0.1, args=x[0], ts=[0, 1], num_samples=8, max_steps=10)
            posterior = probsolve(rate, build("AB1", x[1]), 1.0, **options).posterior
            return jnp.stack([posterior.mean[1], posterior.std[1], posterior.std[0]])

        value, pull = jax.vjp(compute, x)
        return value, jax.vmap(pull)(jnp.eye(3))[0]

    x = np.array([2.0, 0.5])
    value, jacobian = moments(x)
    assert_close(jacobian, central_differences(lambda x: moments(x)[0], x), atol=1e-9)
    assert_close(jacobian[1, 1], value[1] / x[1], rtol=1e-12)
    assert np.all(np.isfinite(moments(np.array([2.0, 0.0]))[1]))


@pytest.mark.parametrize(
    "transform, adjoint",
    [
        (jax.grad, diffrax.RecursiveCheckpointAdjoint()),
        (jax.jacfwd, diffrax.ForwardMode()),
    ],
)
def test_the_exact_sampler_refuses(transform, adjoint):
    with pytest.raises(ValueError, match="no right gradient.*GaussianSampler"):
        jax.eval_shape(transform(lambda x: loss("AM1 exact", adjoint, x)), INPUTS)
