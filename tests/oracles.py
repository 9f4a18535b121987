"""Slow, obvious versions of what the package computes, in NumPy and SciPy.

The state holds every derivative of every component, unscaled, with the derivative as
the slower index.
"""

import dataclasses
import math

import jax
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats
from jax.flatten_util import ravel_pytree


def scipy_solution(problem, ts=None, method="DOP853", rtol=1e-13):
    """The flattened state at `ts`, or at the end."""
    y0, unravel = ravel_pytree(problem.y0)
    field = jax.jit(
        lambda t, y: ravel_pytree(problem.term.vf(t, unravel(y), problem.args))[0]
    )
    out = scipy.integrate.solve_ivp(
        field, (problem.t0, problem.t1), y0, method, ts, rtol=rtol, atol=rtol / 10
    )
    assert out.success
    return out.y[:, -1] if ts is None else out.y.T


def wiener_step(order, h):
    n = range(order + 1)
    fact = math.factorial
    transition = [[h ** (j - i) / fact(j - i) if j >= i else 0 for j in n] for i in n]

    def noise(i, j):
        power = 2 * order + 1 - i - j
        return h**power / (power * fact(order - i) * fact(order - j))

    return np.array(transition), np.array([[noise(i, j) for j in n] for i in n])


def drifting_step(last_rows, h):
    """For the prior whose highest derivative has the drift `last_rows @ state`."""
    d, size = last_rows.shape
    drift = np.concatenate([np.eye(size, k=d)[:-d], last_rows])

    def integrand(t):
        response = scipy.linalg.expm(drift * t)[:, -d:]
        return response @ response.T

    # Quadrature keeps the digits of the small entries, which Van Loan's method loses.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    values = [integrand(t) for t in h * (nodes + 1) / 2]
    return scipy.linalg.expm(drift * h), np.tensordot(h * weights / 2, values, 1)


def prior_step(last_rows, order, d, h):
    if last_rows is not None:
        return drifting_step(last_rows, h)
    return tuple(np.kron(x, np.eye(d)) for x in wiener_step(order, h))


@dataclasses.dataclass
class AffineODE:
    """The `order`-th derivative is `matrix @ (the lower ones) + forcing * sin(t)`."""

    matrix: np.ndarray
    forcing: np.ndarray
    y0: np.ndarray

    @property
    def order(self):
        return self.matrix.shape[1] // len(self.matrix)

    def __call__(self, t, y):
        return self.matrix @ y + self.forcing * np.sin(t)

    def jacobian(self, t, y):
        return self.matrix

    def derivatives(self, t, count):
        rows = list(self.y0.reshape(self.order, -1))
        for k in range(count - self.order):
            lower = np.concatenate(rows[k : k + self.order])
            rows.append(self.matrix @ lower + self.forcing * np.sin(t + k * np.pi / 2))
        return np.array(rows)


class QuadraticODE:
    """An autonomous problem whose field is a polynomial of degree two."""

    order = 1

    def __init__(self, problem):
        def field(y):
            return problem.term.vf(0.0, y, problem.args)

        self.y0, origin = np.asarray(problem.y0), np.zeros(len(problem.y0))
        self.linear = np.asarray(jax.jacfwd(field)(origin))
        self.quadratic = np.asarray(jax.hessian(field)(origin)) / 2

    def __call__(self, t, y):
        return (self.linear + self.quadratic @ y) @ y

    def jacobian(self, t, y):
        return self.linear + 2 * self.quadratic @ y

    def derivatives(self, t, count):
        series = [self.y0]
        for k in range(count - 1):
            product = sum(
                self.quadratic @ series[i] @ series[k - i] for i in range(k + 1)
            )
            series.append((self.linear @ series[k] + product) / (k + 1))
        return np.array([c * math.factorial(k) for k, c in enumerate(series)])


@dataclasses.dataclass
class Filtered:
    grid: np.ndarray
    means: np.ndarray  # (nodes, derivatives, components)
    final_cov: np.ndarray
    scales: np.ndarray  # (steps, components)
    constraints: list  # (H, b) for each step: H x = b
    drift: np.ndarray | None


def textbook_filter(
    ode,
    grid,
    order,
    *,
    jacobian,
    scale,
    per_dimension=False,
    drift=None,
    mass=None,
    iterations=1,
):
    """An extended Kalman filter in covariance form.

    `jacobian` is "none", "diagonal" or "full", and the `drift` of `drifting_step` fills
    in the rest of it, if it is a rate. `scale` is "dynamic", "mle" or a number.
    """
    start = ode.derivatives(grid[0], order + 1)
    d, q = start.shape[1], ode.order
    mean, cov = start.ravel(), np.zeros((start.size, start.size))
    means, scales, misfits, constraints = [mean], [], [], []

    def estimate(residual, innovation):
        squares = residual * np.linalg.solve(innovation, residual)
        return squares if per_dimension else np.full(d, squares.mean())

    for t, h in zip(grid[1:], np.diff(grid), strict=True):
        transition, noise = prior_step(drift, order, d, h)
        mean = transition @ mean
        mask = {"none": 0, "diagonal": np.tile(np.eye(d), q), "full": 1}[jacobian]
        matrix = np.zeros((d, start.size))
        matrix[:, : q * d] = -ode.jacobian(t, mean[: q * d]) * mask
        if drift is not None and not drift[:, :-d].any():
            rate = np.pad(drift[:, -d:], [(0, 0), ((q - 1) * d, 0)])
            matrix[:, : q * d] -= rate * (1 - mask)
        highest = slice(q * d, (q + 1) * d)
        matrix[:, highest] = np.eye(d) if mass is None else mass
        residual = matrix[:, highest] @ mean[highest] - ode(t, mean[: q * d])

        if isinstance(scale, str) and scale == "dynamic":
            variance = estimate(residual, matrix @ noise @ matrix.T)
        else:
            variance = np.ones(d) * (1 if isinstance(scale, str) else np.square(scale))
        cov = transition @ cov @ transition.T + noise * np.tile(variance, order + 1)
        innovation = matrix @ cov @ matrix.T
        gain = np.linalg.solve(innovation, matrix @ cov).T
        for _ in range(iterations - 1):
            point = mean - gain @ residual
            at_point = matrix[:, highest] @ point[highest] - ode(t, point[: q * d])
            residual = at_point + matrix @ (mean - point)
        constraints.append((matrix, matrix @ mean - residual))
        mean = mean - gain @ residual
        keep = np.eye(len(mean)) - gain @ matrix
        cov = keep @ cov @ keep.T
        means.append(mean)
        scales.append(np.sqrt(variance))
        misfits.append(estimate(residual, innovation))

    scales = np.array(scales)
    if isinstance(scale, str) and scale == "mle":
        fitted = np.sqrt(np.mean(misfits, axis=0))
        scales = scales * fitted
        cov = cov * np.outer(*[np.tile(fitted, order + 1)] * 2)
    means = np.reshape(means, (len(grid), *start.shape))
    return Filtered(np.asarray(grid), means, cov, scales, constraints, drift)


@dataclasses.dataclass
class Joint:
    """Every derivative at every target is `mean + root @ standard normal`."""

    mean: np.ndarray  # (targets, derivatives, components)
    root: np.ndarray  # (targets, derivatives, components, sources)

    def state(self, first, count):
        """The mean and root of `count` derivatives, flattened at each target."""
        rows, targets = slice(first, first + count), len(self.mean)
        root = self.root[:, rows].reshape(targets, -1, self.root.shape[-1])
        return self.mean[:, rows].reshape(targets, -1), root


def dense_joint(filtered, targets):
    """Condition one Gaussian over all nodes and targets on all constraints at once."""
    grid, (size, d) = filtered.grid, filtered.means.shape[1:]
    times = np.unique(np.concatenate([grid, targets]))
    width = size * d
    means = [filtered.means[0].ravel()]
    roots = [np.zeros((width, width * len(times)))]
    for k, (t, h) in enumerate(zip(times[1:], np.diff(times), strict=True)):
        transition, noise = prior_step(filtered.drift, size - 1, d, h)
        scale = filtered.scales[np.searchsorted(grid, t) - 1]
        root = transition @ roots[-1]
        root[:, k * width : (k + 1) * width] = np.linalg.cholesky(noise) * np.tile(
            scale, size
        )
        means.append(transition @ means[-1])
        roots.append(root)

    nodes = np.searchsorted(times, grid[1:])
    pairs = list(zip(nodes, filtered.constraints, strict=True))
    matrix = np.concatenate([h @ roots[k] for k, (h, _) in pairs])
    gap = np.concatenate([b - h @ means[k] for k, (h, b) in pairs])
    sources = np.linalg.lstsq(matrix, gap, rcond=0)[0]
    free = scipy.linalg.null_space(matrix, rcond=0)
    picked = np.searchsorted(times, targets)
    mean = np.array([means[k] + roots[k] @ sources for k in picked])
    root = np.array([roots[k] @ free for k in picked])
    return Joint(mean.reshape(-1, size, d), root.reshape(len(picked), size, d, -1))


def dense_log_likelihood(mean, root, data, noise_std):
    """For outputs `mean + root @ standard normal`, with NaN for missing data."""
    present = ~np.isnan(data)
    noise = np.broadcast_to(noise_std, data.shape)[present]
    cov = root[present] @ root[present].T + np.diag(noise**2)
    return scipy.stats.multivariate_normal(mean[present], cov).logpdf(data[present])
