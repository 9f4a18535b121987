"""The likelihood and its gradient, beside rodeo's, on FitzHugh–Nagumo."""

import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import probsolvers as ps
from probsolvers.problems import Problem

from ..harness.checks import relative_error
from ..harness.lines import ROUGHEST, fastest, measure
from ..harness.report import Report, Table, at_least, milliseconds
from ..harness.timing import Program
from ..peers.rodeo import rodeo_gradient
from .posterior import papers

Y0, RATES = np.array([-1.0, 1.0]), np.array([0.2, 0.2, 3.0])
END, TS, NOISE = 40.0, np.arange(1.0, 41), 0.2
# For rodeo, which has fixed steps, each of our tolerances stands for so many of them.
STEPS = {1e-3: 640, 1e-5: 2560, 1e-7: 10_240, 1e-9: 40_960}
ERRORS = (1e-2, 1e-4)


def _field(t: Any, y: Array, rates: Array) -> Array:
    (v, r), (a, b, c) = y, rates
    return jnp.array([c * (v - v**3 / 3 + r), -(v - a + b * r) / c])


def _solve(via: Callable, solver: Any, rates: Array, rtol: Any, **options: Any) -> Any:
    controller = diffrax.PIDController(rtol=rtol, atol=rtol)
    problem = (diffrax.ODETerm(_field), solver, 0.0, END, None, Y0, rates)
    return via(*problem, stepsize_controller=controller, throw=False, **options)


def _ours(name: str, solver: Any, data: Array) -> Callable[[float], Program]:
    def likelihood(rates: Array, rtol: Array) -> Array:
        if name == "dalton":
            measured = dict(ts=TS, data=data, noise_std=NOISE, max_steps=256)
            return _solve(ps.assimilate, solver, rates, rtol, **measured).log_likelihood
        sol = _solve(ps.probsolve, solver, rates, rtol, saveat=diffrax.SaveAt(ts=TS))
        return sol.posterior.log_likelihood(data, noise_std=NOISE)

    program = Program(
        lambda x: jax.value_and_grad(likelihood)(*x), (RATES, np.ones(()))
    )
    return lambda rtol: program.on((RATES, np.array(rtol)))


def _theirs(name: str, order: int, data: Array, rtol: float) -> Program:
    problem = Problem(diffrax.ODETerm(_field), 0.0, END, Y0, RATES)
    options = dict(order=order, num_steps=STEPS[rtol])
    return rodeo_gradient(name, problem, TS, data, NOISE, **options)


def rodeo(quick: bool) -> Report:
    def solution(rates: Array) -> Array:
        saveat = diffrax.SaveAt(ts=TS)
        return _solve(
            diffrax.diffeqsolve,
            diffrax.Tsit5(),
            rates,
            1e-12,
            saveat=saveat,
            max_steps=2**15,
        ).ys

    data = solution(RATES) + NOISE * np.random.default_rng(0).normal(size=(len(TS), 2))
    exact = jax.value_and_grad(
        lambda x: jnp.sum(jax.scipy.stats.norm.logpdf(data, solution(x), NOISE))
    )(RATES)
    solvers = {"`Tsit5`": diffrax.Tsit5(), "`EK1(4)`": papers(ps.EK1)}
    rows = []
    pairs = [("dalton", "`assimilate`, DALTON"), ("fenrir", "`log_likelihood`, Fenrir")]
    for name, label in pairs[: 1 if quick else 2]:
        theirs = {f"order {k}": ft.partial(_theirs, name, k, data) for k in (2, 3)}
        ours = {x: _ours(name, solver, data) for x, solver in solvers.items()}
        lines = measure(
            ours | theirs, list(STEPS), lambda x: relative_error(x, exact, ROUGHEST)
        )
        for error in ERRORS:
            best = fastest({x: lines[x] for x in theirs}, error)
            if best is not None:
                own = [lines[x].seconds_at(error) for x in solvers]
                cells = [x and at_least(best[0] / x, 3) or "Not reached" for x in own]
                peer = f"{milliseconds(best[0])}, {best[1]}"
                rows.append([label, f"{error:.0e}", peer, *cells])
    header = [
        "Ours, and rodeo's",
        "Error",
        "rodeo",
        *(f"Speed-up, {x}" for x in solvers),
    ]
    return [Table(header, rows, 2)]
