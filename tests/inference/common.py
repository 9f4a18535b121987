"""A forced, damped oscillator that is linear in its state and its inputs together."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import probsolvers as ps

A = np.array([[-0.1, 1.0], [-2.0, -0.3]])
B = np.array([[0.0, 0.5], [1.0, 0.0]])
TERM = diffrax.ODETerm(lambda t, y, args: A @ y + B @ args)
Y0, ARGS, TS = np.array([1.0, -0.5]), np.array([0.3, -0.2]), np.linspace(0, 4, 9)
Y0_STD, ARGS_COV = np.array([0.1, 0.3]), np.array([[0.04, 0.01], [0.01, 0.09]])
# Of `(y0, args)`.
MEAN = np.concatenate([Y0, ARGS])
COV = scipy.linalg.block_diag(np.diag(Y0_STD**2), ARGS_COV)
KEY = jax.random.key(0)


def pid(tolerance=1e-8, jump_ts=None):
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    if jump_ts is None:
        return controller
    return diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(jump_ts))


def inputs():
    return ps.Uncertain(Y0, std=Y0_STD), ps.Uncertain(ARGS, cov=ARGS_COV)


def design(ts):
    """The exact solution at `ts`, flattened, is this times `(y0, args)`."""
    whole = np.block([[A, B], [np.zeros((2, 4))]])
    return np.concatenate([scipy.linalg.expm(t * whole)[:2] for t in ts])


def measurements(shape, seed=0):
    """With gaps."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.25, np.nan, rng.normal(size=shape))


def regress(mean, cov, matrix, data, noise_std):
    """For data = matrix @ x + noise: the mean and covariance of x, and the evidence."""
    present = ~np.isnan(data.ravel())
    matrix, values = matrix[present], data.ravel()[present]
    noise = np.broadcast_to(noise_std, data.shape).ravel()[present]
    total, residual = (
        matrix @ cov @ matrix.T + np.diag(noise**2),
        values - matrix @ mean,
    )
    gain = np.linalg.solve(total, matrix @ cov).T
    misfit = residual @ np.linalg.solve(total, residual)
    evidence = -(misfit + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return mean + gain @ residual, cov - gain @ matrix @ cov, evidence


def blocks_of(cov, size=2):
    """The covariance at each time, from the joint one."""
    count = len(cov) // size
    return np.einsum("titj->tij", cov.reshape(count, size, count, size))


def assert_close(actual, expected, tolerance):
    """Relative to the largest entry."""
    scale = np.max(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_is(posterior, matrix, mean, cov, tolerance=1e-6):
    """That the states are `matrix` times inputs with this mean and covariance."""
    assert_close(posterior.mean.ravel(), matrix @ mean, tolerance)
    blocks = blocks_of(matrix @ cov @ matrix.T)
    assert_close(posterior.cov, blocks, tolerance)
    assert_close(posterior.std, np.sqrt(np.einsum("tii->ti", blocks)), tolerance)
    assert_close(np.concatenate(posterior.inputs.mean), mean, tolerance)
    assert_close(posterior.inputs.cov, cov, tolerance)


def central_difference(fn, x, direction, step=1e-5):
    return (fn(x + step * direction) - fn(x - step * direction)) / (2 * step)
