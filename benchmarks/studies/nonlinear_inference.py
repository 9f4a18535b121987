"""`condition` and `assimilate` far from linear: their accuracy and their cost."""

import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.special
from jaxtyping import Array

import probsolvers as ps

from ..harness.checks import WrongAnswer, series_near
from ..harness.report import Judged, Report, Table, at_most, milliseconds, times
from ..harness.timing import Program, race
from .inference import _lorenz, _lorenz_96

CONTROLLER = diffrax.PIDController(rtol=1e-6, atol=1e-9)
TS = np.linspace(0.5, 6, 12)


class Family(NamedTuple):
    """An ODE with three inputs x. Its first component is measured."""

    field: Callable
    start: Callable
    typical: np.ndarray
    # That component at `TS`, for a batch of inputs.
    exact: Callable


def _logistic(t: Any, y: Array, x: Array) -> Array:
    return x[0] * y * (1 - y / x[1])


def _absorption(t: Any, y: Array, x: Array) -> Array:
    return jnp.array([x[2] * y[1] - x[0] * y[0], -x[2] * y[1]])


def _saturation(t: Any, y: Array, x: Array) -> Array:
    return x[2] - x[0] * y


FAMILIES = [
    Family(
        _logistic,
        lambda x: x[2:],
        np.array([1.2, 2.0, 0.2]),
        lambda r, k, y0: k / (1 + (k / y0 - 1) * np.exp(-r * TS)),
    ),
    Family(
        _absorption,
        lambda x: jnp.array([0, x[1]]),
        np.array([0.3, 2.0, 2.0]),
        lambda k, dose, a: dose * a * TS * np.exp(-a * TS) * _exprel((a - k) * TS),
    ),
    Family(
        _saturation,
        lambda x: x[1:2],
        np.array([0.8, 3.0, 0.5]),
        lambda k, y0, c: y0 * np.exp(-k * TS) + c * TS * _exprel(-k * TS),
    ),
]
_exprel = scipy.special.exprel


@ft.partial(jax.jit, static_argnums=0)
def _fit(index: int, mean: Array, std: Array, data: Array, noise: Array) -> tuple:
    """A dose at the start makes `y0` depend on the inputs."""
    family = FAMILIES[index]
    solver = ps.WithResets(diffrax.Tsit5(), lambda t, y, x: family.start(x), [0.0])
    y0, args = jnp.ones_like(family.start(mean)), ps.Uncertain(mean, std=std)
    prior = ps.probsolve(
        *(diffrax.ODETerm(family.field), solver, 0.0, TS[-1], None, y0, args),
        saveat=diffrax.SaveAt(ts=TS),
        stepsize_controller=CONTROLLER,
        throw=False,
    ).posterior
    data = jnp.full((len(TS), len(y0)), jnp.nan).at[:, 0].set(data)
    inputs = prior.condition(data, noise_std=noise).inputs
    return inputs.mean[1], inputs.std[1], prior.log_likelihood(data, noise_std=noise)


def _quadrature(
    family: Family, std: np.ndarray, data: np.ndarray, noise: float, true: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean, std and log likelihood, on a grid around SciPy's mode from `true`."""
    count = np.count_nonzero(std)

    def residuals(z: np.ndarray) -> np.ndarray:
        x = family.typical + std * np.pad(z, [(0, 0)] * (z.ndim - 1) + [(0, 3 - count)])
        with np.errstate(all="ignore"):
            ys = family.exact(*np.moveaxis(x, -1, 0)[..., None])
        return np.concatenate([(ys - data) / noise, z], axis=-1)

    fit = scipy.optimize.least_squares(residuals, true[:count])
    factor = np.linalg.inv(np.linalg.cholesky(fit.jac.T @ fit.jac))
    line = np.linspace(-9, 9, 55)
    zs = fit.x + np.stack(np.meshgrid(*[line] * count), -1).reshape(-1, count) @ factor
    logs = np.nan_to_num(-np.sum(residuals(zs) ** 2, axis=1) / 2, nan=-np.inf)
    total = scipy.special.logsumexp(logs)
    mean = np.exp(logs - total) @ zs
    spread = np.sqrt(np.exp(logs - total) @ (zs - mean) ** 2)
    total += np.log(np.linalg.det(factor)) + count * np.log(line[1] - line[0])
    total -= (count + len(TS)) * np.log(2 * np.pi) / 2 + len(TS) * np.log(noise)
    return family.typical[:count] + std[:count] * mean, std[:count] * spread, total


def laplace_accuracy(quick: bool) -> Report:
    """Priors of 10% to 50% on 1 to 3 inputs, and 12 data with a noise of 1%."""
    rows, seeds = [], range(0, 18, 3) if quick else range(50)
    for seed in seeds:
        rng, family = np.random.default_rng(seed), FAMILIES[seed % 3]
        count = 1 + seed // 3 % 3
        shares = np.where(np.arange(3) < count, rng.uniform(0.1, 0.5, 3), 0)
        # An input stays above a fifth of its mean.
        true = np.maximum(rng.uniform(-2, 2, 3), -0.8 / np.maximum(shares, 0.1))
        std = shares * family.typical
        exact = family.exact(*(family.typical + std * true))
        noise = 0.01 * np.max(exact)
        data = exact + noise * rng.normal(size=len(TS))
        mean, spread, total = _quadrature(family, std, data, noise, true)
        found = jax.tree.map(
            np.asarray, _fit(seed % 3, family.typical, std, data, noise)
        )
        gaps = ((found[0][:count] - mean) / spread, found[1][:count] / spread - 1)
        rows.append([np.max(np.abs(x)) for x in (*gaps, found[2] - total)])
    good = np.mean(np.all(np.array(rows) <= [0.3, 0.1, 0.2], axis=1))
    mean, spread, total = np.max(rows, axis=0)
    header = ["Problems", "Within 0.3 std, 10% and 0.2"]
    header += ["Worst mean", "Worst std", "Worst log-likelihood"]
    share = Judged(f"{good:.0%}", "≥ 95%", good >= 0.95)
    cells = [f"{mean:.2f} std", f"{spread:.1%}", f"{total:.3f}"]
    return [Table(header, [[len(seeds), share, *cells]])]


def condition_cost(quick: bool) -> Report:
    """Lorenz-96 with 20 states and k uncertain forcings, which lie 1.5 std away."""
    term, y0 = diffrax.ODETerm(_lorenz_96), jnp.sin(jnp.arange(20.0))
    forcing, saveat = jnp.full(20, 4.0), diffrax.SaveAt(ts=jnp.linspace(0, 2, 21))
    options = dict(saveat=saveat, stepsize_controller=CONTROLLER, throw=False)

    def solve(solver: Any, k: int, propagation: Any, std: Array) -> Any:
        args = (ps.Uncertain(forcing[:k], std=std), forcing[k:])
        problem = (term, solver, 0.0, 2.0, None, y0, args)
        return ps.probsolve(*problem, **options, propagation=propagation).posterior

    def condition(x: tuple) -> tuple[Array, Array]:
        given = x[0].condition(x[1], noise_std=0.05)
        return given.mean, given.std

    def has_band(posterior: Any) -> float:
        if not jnp.all(jnp.isfinite(posterior.std)):
            raise WrongAnswer("The prior has no band.")
        return 0.0

    cases = [(diffrax.Tsit5(), k) for k in (1, 5, 20)] + [(ps.Radau(), 5)]
    rows, wide, narrow = [], jnp.array(0.4), jnp.array(0.004)
    for solver, k in cases[: 1 if quick else None]:
        args = (forcing[:k] + 1.5 * wide * (-1) ** np.arange(k), forcing[k:])
        problem = (term, diffrax.Tsit5(), 0.0, 2.0, None, y0, args)
        exact = diffrax.diffeqsolve(*problem, **options).ys
        data = exact + 0.05 * np.random.default_rng(0).normal(size=exact.shape)
        linear, default = (
            Program(ft.partial(solve, solver, k, x), wide)
            for x in (ps.LinearPropagation(), None)
        )
        programs = [linear, default.on(narrow), default]
        programs.append(Program(condition, (default.run(), data)))
        timings = race(programs, [has_band] * 3 + [series_near(exact, 0.02)])
        first, *others, last = (x.seconds for x in timings)
        cells = [milliseconds(first), *(times(x / first) for x in others)]
        rows.append(
            [f"`{type(solver).__name__}`", k, *cells, at_most(last / first, 12)]
        )
    header = ["Solver", "k", "`probsolve`, with `LinearPropagation`"]
    header += ["The default over it, std 0.1%", "Std 10%", "`condition` over it"]
    return [Table(header, rows, 2)]


def lorenz_tracking(quick: bool) -> Report:
    """`assimilate` from x alone: 100 data, every 0.25, with a noise of 1."""
    ts, rates = 0.25 * np.arange(1, 101), np.array([10, 28, 8 / 3])
    field, rows = jax.jit(_lorenz), []

    @jax.jit
    def track(y0: Array, data: Array) -> tuple[Array, Array, Array]:
        problem = (diffrax.ODETerm(_lorenz), diffrax.Tsit5(), 0.0, ts[-1], None)
        sol = ps.assimilate(
            *(*problem, ps.Uncertain(y0, std=2.0), rates),
            ts=ts,
            data=data,
            noise_std=1.0,
            observe=lambda y: y[0],
            stepsize_controller=CONTROLLER,
            throw=False,
        )
        return sol.ys, sol.posterior.std, sol.result == diffrax.RESULTS.successful

    for seed in range(2 if quick else 20):
        rng = np.random.default_rng(seed)
        exact = scipy.integrate.solve_ivp(
            *(field, (-5, ts[-1]), rng.normal([0, 0, 25], 5), "DOP853", [0, *ts]),
            args=(rates,),
            rtol=1e-12,
            atol=1e-12,
        ).y.T
        data = exact[1:, 0] + rng.normal(size=len(ts))
        ys, std, succeeded = track(exact[0] + 2 * rng.normal(size=3), data)
        if succeeded:
            errors = np.abs(ys - exact[1:])
            rows.append([np.mean(errors <= 2 * std), np.sqrt(np.mean(errors**2))])
    covered, errors = np.transpose(rows)
    good = np.sum(covered >= 0.8)
    header = ["Seeds that succeed", "With 80% within 2 std", "Least share"]
    cells = [Judged(str(good), "all", good == len(rows)), f"{covered.min():.0%}"]
    cells += [f"{np.median(errors):.2f}", f"{errors.max():.2f}"]
    return [Table([*header, "Median rms error", "Worst"], [[len(rows), *cells]])]
