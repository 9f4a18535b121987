"""The loss and gradient of a neural ODE: a squared error, and a likelihood."""

import functools as ft

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers.problems import Problem

from ..harness import duel
from ..harness.checks import Check, relative_error
from ..harness.common import solve
from ..harness.duel import Duel
from ..harness.report import Report, Table, at_most, milliseconds
from ..harness.timing import Program, race
from ..peers.probdiffeq import probdiffeq_log_likelihood, probdiffeq_solve
from .posterior import papers

_T1, _NUM_TARGETS, _NUM_SERIES = 10.0, 25, 16
_ORDER, _RTOL, _NOISE_STD = 3, 1e-4, 0.1
# Factors on the weights. The larger makes a livelier field, with more steps.
_GAINS = {"as initialised": 1.0, "doubled": 2.0}


def training_step(library: str, likelihood: bool) -> Program:
    """Its input is the weights, and its output `((loss, ys), gradient)`."""
    series = ft.partial(_SOLVES[library], likelihood)
    starts = jax.random.normal(jax.random.key(1), (_NUM_SERIES, 2))
    noise = jax.random.normal(jax.random.key(2), (_NUM_SERIES, _NUM_TARGETS, 2))
    data = starts[:, None] * jnp.exp(-_targets() / 5)[:, None] + _NOISE_STD * noise
    weights, static = eqx.partition(_network(), eqx.is_array)

    def loss(weights: PyTree) -> tuple[Array, Array]:
        mlp = eqx.combine(weights, static)
        if library == "probdiffeq":
            # Under `vmap` its gradient is NaN, and with a guard against that, slower.
            losses, ys = jax.lax.map(lambda x: series(mlp, *x), (starts, data))
        else:
            losses, ys = jax.vmap(ft.partial(series, mlp))(starts, data)
        return jnp.mean(losses), ys

    return Program(jax.value_and_grad(loss, has_aux=True), weights)


def duels(likelihood: bool) -> list[Duel]:
    ours, theirs, exact = (
        training_step(x, likelihood) for x in ("ours", "probdiffeq", "reference")
    )
    loss, target = ("Likelihood", 5) if likelihood else ("Squared error", 10)
    found = []
    for name, gain in _GAINS.items():
        weights = jax.tree.map(ft.partial(jnp.multiply, gain), ours.x)
        pair, check = (ours.on(weights), theirs.on(weights)), _check(exact.on(weights))
        found.append(Duel(f"{loss}, weights {name}", *pair, check, target))
    return found


def neural_ode(quick: bool) -> Report:
    return [duel.table(duels(likelihood=False))]


def recommended_filter(quick: bool) -> Report:
    names, rows = ("IteratedEK0", "Tsit5", "reference"), []
    programs = [training_step(x, likelihood=False) for x in names]
    for name, gain in _GAINS.items():
        weights = jax.tree.map(ft.partial(jnp.multiply, gain), programs[0].x)
        *pair, exact = (x.on(weights) for x in programs)
        ours, theirs = race(pair, _check(exact), seconds=1)
        slower = at_most(ours.seconds / theirs.seconds, 2)
        rougher = at_most(ours.error / theirs.error, 3)
        rows.append([name.capitalize(), milliseconds(ours.seconds), slower, rougher])
    return [Table(["Weights", "Time", "Over `Tsit5`'s", "Error over `Tsit5`'s"], rows)]


def likelihood(quick: bool) -> Report:
    return [duel.table(duels(likelihood=True))]


def _check(exact: Program) -> Check:
    def check(output: PyTree) -> float:
        (loss, ys), gradient = output
        (exact_loss, exact_ys), exact_gradient = exact.output
        relative_error(loss, exact_loss, 1e-2)
        relative_error(gradient, exact_gradient, 5e-2)
        return relative_error(ys, exact_ys, 1e-2)

    return check


def _network() -> eqx.nn.MLP:
    return eqx.nn.MLP(2, 2, 32, 2, activation=jnp.tanh, key=jax.random.key(0))


def _targets() -> Array:
    return jnp.linspace(0, _T1, _NUM_TARGETS)


def _by_diffrax(
    solver: diffrax.AbstractSolver,
    likelihood: bool,
    mlp: eqx.nn.MLP,
    y0: Array,
    data: Array,
) -> tuple[Array, Array]:
    problem = Problem(diffrax.ODETerm(lambda t, y, _: mlp(y)), 0.0, _T1, y0)
    via = ps.probsolve if likelihood else diffrax.diffeqsolve
    saveat = diffrax.SaveAt(ts=_targets())
    sol = solve(problem, solver, y0, _RTOL, via, saveat=saveat, max_steps=4096)
    if likelihood:
        return -sol.posterior.log_likelihood(data, noise_std=_NOISE_STD), sol.ys
    return jnp.mean(sol.ys**2), sol.ys


def _by_probdiffeq(
    likelihood: bool, mlp: eqx.nn.MLP, y0: Array, data: Array
) -> tuple[Array, Array]:
    sol = probdiffeq_solve(
        lambda t, y: mlp(y),
        y0,
        _targets(),
        dense=False,
        num_derivatives=_ORDER,
        rtol=_RTOL,
        smoother=likelihood,
        few_steps=True,
        # It needs a bounded loop for reverse mode. This bound is per target.
        while_loop=ft.partial(eqxi.while_loop, kind="bounded", max_steps=16, base=4),
    )
    ys = sol.u.mean[0]
    if likelihood:
        return -probdiffeq_log_likelihood(sol, data, _NOISE_STD), ys
    return jnp.mean(ys**2), ys


def _by_fine_steps(
    likelihood: bool, mlp: eqx.nn.MLP, y0: Array, data: Array
) -> tuple[Array, Array]:
    """The classical Runge–Kutta method, which shares no code with the contestants."""
    per_target = 32
    count = per_target * (_NUM_TARGETS - 1)
    dt = _T1 / count

    def step(y: Array, _: None) -> tuple[Array, Array]:
        a = mlp(y)
        b = mlp(y + dt / 2 * a)
        c = mlp(y + dt / 2 * b)
        return y + dt / 6 * (a + 2 * b + 2 * c + mlp(y + dt * c)), y

    ys = jax.lax.scan(step, y0, length=count + 1)[1][::per_target]
    if likelihood:
        return -jnp.sum(jax.scipy.stats.norm.logpdf(data, ys, _NOISE_STD)), ys
    return jnp.mean(ys**2), ys


# Each takes the network, a start and its data to the loss and the solution.
_SOLVES = {
    "ours": ft.partial(_by_diffrax, papers(ps.EK0, _ORDER)),
    "IteratedEK0": ft.partial(_by_diffrax, ps.IteratedEK0()),
    "Tsit5": ft.partial(_by_diffrax, diffrax.Tsit5()),
    "probdiffeq": _by_probdiffeq,
    "reference": _by_fine_steps,
}
