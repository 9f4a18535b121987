"""Uncertain inputs and data: their cost, and parameters of a chaotic ODE."""

import functools as ft
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
from jaxtyping import Array

import probsolvers as ps

from ..harness.checks import series_near
from ..harness.report import Judged, Report, Table, at_most, milliseconds, times
from ..harness.timing import Program, race

CONTROLLER = diffrax.PIDController(rtol=1e-6, atol=1e-9)


def _lorenz_96(t: Array, y: Array, forcing: tuple[Array, Array]) -> Array:
    advection = (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1)
    return advection - y + jnp.concatenate(forcing)


def linear_propagation(quick: bool) -> Report:
    term, y0 = diffrax.ODETerm(_lorenz_96), jnp.sin(jnp.arange(20.0))
    forcing, saveat = jnp.full(20, 4.0), diffrax.SaveAt(ts=jnp.linspace(0, 5, 51))
    counts = (1,) if quick else (1, 5, 20)

    def solve(via: Callable, solver: diffrax.AbstractSolver, args: tuple) -> object:
        options = dict(saveat=saveat, stepsize_controller=CONTROLLER, throw=False)
        if via is diffrax.diffeqsolve:
            options["stepsize_controller"] = diffrax.PIDController(1e-11, 1e-11)
        else:
            options["propagation"] = ps.LinearPropagation()
        return via(term, solver, 0.0, 5.0, None, y0, args, **options)

    def bars(solver: diffrax.AbstractSolver, k: int, x: Array) -> tuple:
        first = ps.Uncertain(x[:k], std=0.01) if k else x[:k]
        posterior = solve(ps.probsolve, solver, (first, x[k:])).posterior
        return posterior.std, posterior.mean

    def tight(x: Array) -> Array:
        return solve(diffrax.diffeqsolve, diffrax.Tsit5(), (x[:0], x)).ys

    exact, mean_is_right = jax.jacrev(tight)(forcing), series_near(tight(forcing), 1e-2)
    stds = [0.01 * np.linalg.norm(exact[..., :k], axis=-1) for k in counts]
    checks = [lambda x: mean_is_right(x[::-1]), *(series_near(x, 1e-3) for x in stds)]
    rows = []
    for solver in (diffrax.Tsit5(), diffrax.Kvaerno5(), ps.EK0())[: 1 if quick else 3]:
        programs = [Program(ft.partial(bars, solver, k), forcing) for k in (0, *counts)]
        plain, *others = (x.seconds for x in race(programs, checks))
        cells = [at_most(x / plain, 1 + k) for x, k in zip(others, counts, strict=True)]
        rows.append([f"`{type(solver).__name__}`", milliseconds(plain), *cells])
    return [Table(["Solver", "Certain inputs", *(f"k = {k}" for k in counts)], rows)]


def data_scaling(quick: bool) -> Report:
    term = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -y[0]]))
    options = dict(stepsize_controller=CONTROLLER, throw=False)
    y0 = ps.Uncertain(jnp.array([0.1, 0.9]), std=0.3)

    def condition(ts: np.ndarray, data: np.ndarray) -> Program:
        at_data = dict(saveat=diffrax.SaveAt(ts=ts), max_steps=2**16)
        sol = ps.probsolve(term, ps.EK1(), 0.0, ts[-1], None, y0, **at_data, **options)

        def run(x: tuple) -> tuple:
            given = x[0].condition(x[1], noise_std=0.1)
            return given.mean, given.std

        return Program(run, (sol.posterior, data))

    def assimilate(ts: np.ndarray, data: np.ndarray) -> Program:
        def run(x: tuple) -> tuple:
            measured = dict(ts=x[0], data=x[1], noise_std=0.1)
            problem = (term, ps.EK1(), 0.0, x[0][-1], None, y0)
            sol = ps.assimilate(*problem, **measured, **options)
            return sol.ys, sol.posterior.std, sol.log_likelihood

        return Program(run, (ts, data))

    rows = []
    for fn in (condition, assimilate):
        programs, checks = [], []
        for count in (50, 500) if quick else (500, 5000):
            ts = 0.2 * np.arange(1, count + 1)
            exact = np.stack([np.sin(ts), np.cos(ts)], axis=1)
            noise = 0.1 * np.random.default_rng(0).normal(size=exact.shape)
            programs.append(fn(ts, exact + noise))
            checks.append(series_near(exact, 0.05))
        few, many = race(programs, checks)
        ratios = (
            many.seconds / few.seconds,
            many.program.num_bytes / few.program.num_bytes,
        )
        cells = [Judged(times(x), "about 10", x <= 12) for x in ratios]
        rows.append([f"`{fn.__name__}`", few.cost, many.cost, *cells])
    return [Table(["Work", "Few data", "10 times as many", "Time", "Memory"], rows)]


def _lorenz(t: float, y: Array, rates: Array) -> Array:
    (x, y, z), (sigma, rho, beta) = y, rates
    return jnp.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


def chaotic_fit(quick: bool) -> Report:
    term, true = diffrax.ODETerm(_lorenz), np.array([10, 28, 8 / 3])
    start, ts = np.array([-12.0, -5, 38]), np.linspace(0.1, 20, 200)
    rng, field = np.random.default_rng(0), jax.jit(_lorenz)
    exact = scipy.integrate.solve_ivp(
        field, (0, 20), start, "DOP853", ts, args=(true,), rtol=1e-12, atol=1e-12
    ).y.T
    data = exact + rng.normal(size=exact.shape)
    guesses = true * rng.uniform(0.7, 1.3, (4 if quick else 20, 3))

    def likelihood(logs: Array) -> Array:
        solver = ps.EK0(2, calibration=ps.FixedScale(jnp.exp(logs[3])))
        problem = (term, solver, 0.0, 20.0, 0.01, start, jnp.exp(logs[:3]))
        measured = dict(ts=ts, data=data, noise_std=1.0)
        sol = ps.assimilate(*problem, **measured, max_steps=10, throw=False)
        return -sol.log_likelihood / data.size

    def squares(logs: Array) -> Array:
        problem = (term, diffrax.Tsit5(), 0.0, 20.0, 0.01, start, jnp.exp(logs[:3]))
        sol = diffrax.diffeqsolve(*problem, saveat=diffrax.SaveAt(ts=ts), throw=False)
        return jnp.mean((sol.ys - data) ** 2) / 2

    def errors(loss: Callable[[Array], Array]) -> np.ndarray:
        """The largest relative error of each fit."""
        objective = jax.jit(jax.value_and_grad(loss))
        found = []
        for logs in np.log(np.column_stack([guesses, np.full(len(guesses), 1e5)])):
            bounds = [(x - 1, x + 1) for x in logs[:3]] + [(0, 15)]
            fit = scipy.optimize.minimize(objective, logs, jac=True, bounds=bounds)
            found.append(np.max(np.abs(np.exp(fit.x[:3]) / true - 1)))
        return np.array(found)

    rows = []
    for name, loss in (("`assimilate`", likelihood), ("Least squares", squares)):
        found, goal = errors(loss), round(0.8 * len(guesses))
        count = int(np.sum(found <= 0.05))
        cell = Judged(str(count), f"≥ {goal}", count >= goal)
        cell = cell if loss is likelihood else count
        rows.append([name, cell, f"{np.median(found):.1%}"])
    header = ["Loss", f"Within 5%, of {len(guesses)}", "Median of the largest error"]
    return [Table(header, rows)]
