"""The filters in plain `diffeqsolve`."""

import functools as ft

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers import problems

from .common import error, reference, solve
from .peer import probdiffeq_solve
from .timing import (
    Program,
    at_least,
    at_most,
    compile_seconds,
    megabytes,
    milliseconds,
    race,
    report,
)


def final_state(name: str, kind: str, library: str) -> Program:
    problem = getattr(problems, name)()

    def run(y0: Array) -> Array:
        if library == "probdiffeq":
            span = jnp.array([problem.t0, problem.t1])
            field = ft.partial(problem.term.vf, args=problem.args)
            options = dict(dense=kind == "EK1", num_derivatives=4, rtol=1e-6)
            return probdiffeq_solve(field, y0, span, **options).u.mean[0][-1:]
        solver = diffrax.Kvaerno5() if library == "Kvaerno5" else getattr(ps, kind)(4)
        return solve(problem, solver, y0, 1e-6).ys

    return Program(run, problem.y0)


def small_problems() -> None:
    rows = []
    for name, kind, peer, target in [
        ("lotka_volterra", "EK0", "probdiffeq", 10),
        ("rigid_body", "EK0", "probdiffeq", 10),
        ("lotka_volterra", "EK1", "probdiffeq", 5),
        ("rigid_body", "EK1", "probdiffeq", 5),
        ("van_der_pol", "EK1", "Kvaerno5", 2),
    ]:
        problem = getattr(problems, name)()
        exact = reference(problem, [problem.t1])
        ours, theirs = race([final_state(name, kind, x) for x in ("ours", peer)])
        compiles = compile_seconds(
            final_state, *([name, kind, x] for x in ("ours", "probdiffeq"))
        )
        rows.append(
            [
                f"`{kind}(4)`, {name}",
                milliseconds(ours),
                peer,
                at_least(theirs.seconds / ours.seconds, target),
                at_most(error(ours.output, exact) / error(theirs.output, exact), 3),
                f"{compiles[0]:.1f} s, {at_most(compiles[0] / compiles[1], 1.25)}",
            ]
        )
    header = [
        "Work",
        "Time",
        "Peer",
        "Speed-up",
        "Error",
        "Compile time, beside probdiffeq",
    ]
    report("Final state, rtol 1e-6", header, rows)


def training_step(library: str, gain: float) -> Program:
    """`gain` multiplies the first weights. A larger one makes a livelier field."""
    mlp = eqx.nn.MLP(2, 2, 32, 2, activation=jnp.tanh, key=jax.random.key(0))
    weights, static = eqx.partition(mlp, eqx.is_array)
    starts, ts = jax.random.normal(jax.random.key(1), (16, 2)), jnp.linspace(0, 10, 25)
    # probdiffeq needs a bounded loop for reverse mode. This bound is per target.
    loop = ft.partial(eqxi.while_loop, kind="bounded", max_steps=16, base=4)

    def series(mlp: eqx.nn.MLP, y0: Array) -> Array:
        if library == "probdiffeq":
            options = dict(dense=False, num_derivatives=3, rtol=1e-4, while_loop=loop)
            return probdiffeq_solve(lambda t, y: mlp(y), y0, ts, **options).u.mean[0]
        solver, rtol = {
            "ours": (ps.EK0(3), 1e-4),
            "Tsit5": (diffrax.Tsit5(), 1e-4),
            "reference": (diffrax.Dopri8(), 1e-11),
        }[library]
        problem = problems.Problem(diffrax.ODETerm(lambda t, y, _: mlp(y)), 0, 10, y0)
        return solve(
            problem, solver, y0, rtol, saveat=diffrax.SaveAt(ts=ts), max_steps=4096
        ).ys

    def loss(weights: PyTree) -> tuple[Array, Array]:
        ys = jax.vmap(series, (None, 0))(eqx.combine(weights, static), starts)
        return jnp.mean(ys**2), ys

    fn = loss if library == "reference" else jax.value_and_grad(loss, has_aux=True)
    return Program(fn, jax.tree.map(lambda x: gain * x, weights))


def neural_ode() -> None:
    rows = []
    for gain in (1.0, 2.0):
        timings = race(
            [training_step(x, gain) for x in ("ours", "probdiffeq", "Tsit5")], 4
        )
        ours, peer, tsit5 = timings
        exact = training_step("reference", gain)
        exact = np.reshape(exact.compile()(exact.x)[1], (16, -1))
        errors = [error(timing.output[0][1], exact) for timing in timings]
        rows.append(
            [
                f"{gain:g}",
                milliseconds(ours),
                at_least(peer.seconds / ours.seconds, 10),
                at_most(ours.seconds / tsit5.seconds, 2.5),
                at_most(errors[0] / min(errors[1:]), 3),
            ]
        )
    header = [
        "Weights scaled by",
        "Time",
        "Speed-up over probdiffeq",
        "Time over `Tsit5`'s",
        "Error",
    ]
    report("Loss and gradient of a neural ODE, `EK0(3)`, rtol 1e-4", header, rows)
    ours, peer = compile_seconds(training_step, ["ours", 1], ["probdiffeq", 1])
    print(f"\nCompile time: {ours:.1f} s, {at_most(ours / peer, 1.25)} probdiffeq's.")


def large_states() -> None:
    num_steps, sizes = 100, (1000, 10_000, 100_000)

    def run(y0: Array) -> Array:
        term = problems.logistic().term
        return diffrax.diffeqsolve(term, ps.EK0(4), 0, 1, 1 / num_steps, y0).ys

    timings = race([Program(run, jnp.linspace(0.1, 0.9, size)) for size in sizes])
    rows = [
        [
            f"{size:,}",
            f"{1e6 * timing.seconds / num_steps:.0f} µs",
            f"{1e9 * timing.seconds / num_steps / size:.0f} ns",
            megabytes(timing.num_bytes),
            f"{timing.num_bytes / size:.0f} B",
        ]
        for size, timing in zip(sizes, timings, strict=True)
    ]
    header = ["States", "Time per step", "Per state", "Memory", "Per state"]
    report("`EK0(4)` on large states", header, rows)
