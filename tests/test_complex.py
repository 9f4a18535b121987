"""Complex states, on a two-level system and on a field that is not holomorphic."""

import functools as ft

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import probsolvers as ps
from probsolvers import plot

from .contract.solvers import each_solver
from .helpers import assert_close, exhaustive, pid, probsolve, solve

pytestmark = pytest.mark.filterwarnings("ignore:Complex dtype")
H = np.array([[0.5, 1], [1, -0.5]], complex)
Y0, TS, KEY = np.array([1, 0j]), np.linspace(0, 2, 5), jax.random.key(0)
EXACT = np.array([scipy.linalg.expm(-1j * H * t) @ Y0 for t in TS])


@pytest.fixture(autouse=True)
def _standard_promotion():
    """Diffrax needs it for a complex state."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def two_levels(t, y, args):
    return -1j * H @ y


def parts(z):
    return np.stack([z.real, z.imag], axis=-1).reshape(*z.shape[:-1], -1)


def not_holomorphic(t, y, rate):
    z = y["z"]
    return dict(x=-(jnp.abs(z) ** 2), z=-rate * jnp.conj(z) + 1j * y["x"] * z)


def in_real_numbers(t, y, rate):
    (x, u, v), a, b = y, rate.real, rate.imag
    return jnp.stack([-(u**2) - v**2, -a * u - b * v - x * v, a * v - b * u + x * u])


INPUTS = np.array([0.6 + 0.3j, 0.5 - 0.2j])


@ft.cache
def by_tsit5():
    def loss(inputs):
        y0 = jnp.array([1, inputs[0].real, inputs[0].imag])
        x, u, v = solve(in_real_numbers, diffrax.Tsit5(), y0, args=inputs[1]).ys.T
        return (x * v)[0], dict(x=x, z=u + 1j * v)

    return jax.grad(loss, has_aux=True)(INPUTS)


@pytest.mark.sampled("EK1")
@each_solver(default=["EK1", "ChunkedImplicitEuler"], extras=False)
def test_values_and_gradients_of_a_field_that_is_not_holomorphic(config):
    def loss(inputs):
        options = dict(args=inputs[1], stepsize_controller=pid(1e-7, 1e-7))
        y0 = dict(x=1.0, z=inputs[0])
        ys = solve(not_holomorphic, config.build(3, 0.0), y0, **options).ys
        return (ys["x"] * ys["z"].imag)[0], ys

    ours = jax.grad(loss, has_aux=True)(INPUTS)
    # The controller does not see the gradient's error.
    assert_close(ours, by_tsit5(), atol=10 * config.accuracy(1e-7))


@pytest.mark.sampled("solver1")
@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(diffrax.Tsit5(), marks=pytest.mark.quick),
        ps.EK0(2, calibration=ps.ErrorMatchedScale()),
        exhaustive(diffrax.Kvaerno5()),
        exhaustive(ps.ChunkedImplicitEuler()),
    ],
)
def test_error_bars_and_the_likelihood(solver):
    options = dict(t1=2.0, ts=TS, stepsize_controller=pid(1e-3, 1e-3))
    posterior = probsolve(two_levels, solver, Y0, **options).posterior
    error = EXACT - posterior.mean
    assert_close(posterior.error, error, atol=0.05 * np.abs(error).max())
    assert posterior.std.dtype == np.float64
    assert 0.8 < np.linalg.norm(error) / np.linalg.norm(posterior.std) < 1.05
    variances = np.diagonal(posterior.cov, 0, 1, 2).reshape(len(TS), 2, 2)
    assert_close(posterior.std**2, variances.sum(axis=2), rtol=1e-12)
    spread = np.abs(posterior.sample(KEY, (4000,)) - posterior.mean[None])
    assert_close(np.sqrt(np.mean(spread**2, axis=0)), posterior.std, rtol=0.05)

    # Data at one time only, and one of them missing, have a plain Gaussian density.
    data = np.full_like(EXACT, np.nan)
    data[-1, 0] = EXACT[-1, 0] + 1e-4j
    cov = posterior.cov[-1, :2, :2] + np.eye(2) * 1e-4**2 / 2
    density = scipy.stats.multivariate_normal(parts(posterior.mean)[-1, :2], cov)
    expected = density.logpdf(parts(data)[-1, :2])
    assert_close(posterior.log_likelihood(data, noise_std=1e-4), expected, rtol=1e-9)
    first = dict(noise_std=1e-4, observe=lambda y: y[0])
    assert_close(posterior.log_likelihood(data[:, 0], **first), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="Pass real `data`"):
        posterior.log_likelihood(data, noise_std=1e-4, observe=jnp.real)

    ax = plot.trajectory(posterior, data=data)
    assert_close(ax.lines[2].get_ydata(), posterior.mean[:, 0].imag)
    plot.plt.close(ax.figure)


def test_an_ensemble():
    term, solver = diffrax.ODETerm(two_levels), ps.Perturbed(diffrax.Heun(), key=KEY)
    solver = ps.fit_scale(term, solver, 0.0, 2.0, 0.1, Y0)
    posterior = probsolve(term, solver, Y0, t1=2.0, dt0=0.1, ts=TS).posterior
    assert_close(posterior.std, np.std(posterior.samples, axis=0, ddof=1), atol=1e-15)
    ratio = np.linalg.norm(EXACT - posterior.mean) / np.linalg.norm(posterior.std)
    assert 1 / 3 < ratio < 3


def over_parts(matrix):
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


@pytest.mark.parametrize("jacobian", [np.asarray, exhaustive(over_parts)])
def test_a_mass_and_an_analytic_jacobian_over_complex_numbers(jacobian):
    mass, grid = np.array([[2.0, 1], [0, 3]]), np.linspace(0, 1, 5)
    matrix = -1j * mass @ H
    term = ps.MassMatrixTerm(lambda t, y, args: matrix @ y, mass)
    analytic = ps.AnalyticJacobian(lambda t, y, args: jacobian(matrix))
    solver = ps.ChunkedImplicitEuler(2, jacobian=analytic)

    # Only the exact Jacobian gives the right derivative.
    def end(y0):
        return ps.solve_on_grid(term, solver, grid, y0).ys[-1]

    step = np.linalg.matrix_power(np.linalg.inv(np.eye(2) + 0.25j * H), 4)
    assert_close(jax.jvp(end, (Y0,), (1j * Y0,)), (step @ Y0, 1j * step @ Y0), 1e-10)


def test_a_failed_trial_step_is_retried_in_single_precision(float32):
    def field(t, y, args):
        return jnp.where(jnp.abs(y) > 2, jnp.nan, 1j * y)

    options = dict(t1=5.0, dt0=5.0, stepsize_controller=pid(1e-5, 1e-5))
    sol = solve(field, ps.EK0(), 1 + 0j, **options)
    assert sol.ys.dtype == np.complex64
    assert_close(sol.ys[0], np.exp(5j), atol=1e-4)
