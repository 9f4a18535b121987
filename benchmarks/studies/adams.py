"""The randomised Adams solvers, on the FitzHugh–Nagumo problem of Teymur et al."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

import probsolvers as ps
from probsolvers import problems

from ..harness.checks import Check, relative_error
from ..harness.common import error, reference
from ..harness.report import (
    Judged,
    Report,
    Table,
    at_most,
    megabytes,
    milliseconds,
    times,
)
from ..harness.timing import Program, race

STEP = 0.1
SCALE = 0.4


def _solve(
    solver: diffrax.AbstractSolver, y0: Array, dt0: float | Array = STEP, **options: Any
) -> Any:
    problem, via = problems.fitzhugh_nagumo(), options.pop("via", diffrax.diffeqsolve)
    return via(
        problem.term, solver, problem.t0, problem.t1, dt0, y0, problem.args, **options
    )


def _starts(count: int) -> Array:
    # A batch of inputs, or `vmap` would do the noise-free solve only once.
    return jnp.tile(problems.fitzhugh_nagumo().y0, (count, 1))


def noise_free(solver: diffrax.AbstractSolver, count: int) -> Program:
    return Program(jax.vmap(lambda y0: _solve(solver, y0).ys), _starts(count))


def randomised(kind: type, count: int, **options: Any) -> Program:
    def member(key: Array, y0: Array) -> Array:
        return _solve(kind(1, key=key, scale=SCALE, **options), y0).ys

    keys = jax.random.split(jax.random.key(0), count)
    return Program(lambda x: jax.vmap(member)(*x), (keys, _starts(count)))


def _plain_ensemble(implicit: bool, scale: float) -> Array:
    """Euler's method with noise, written out: members, times from 1 to 20, states."""
    problem = problems.fitzhugh_nagumo()

    def step(start: Array, noise: Array) -> tuple[Array, Array]:
        def update(y: Array) -> Array:
            return start + STEP * problem.term.vf(0.0, y, problem.args) + noise

        y = update(start)
        if implicit:
            # Damped, so that it is a contraction where the field is steep.
            y = jax.lax.fori_loop(0, 60, lambda _, y: (y + update(y)) / 2, y)
        return y, y

    shape = (2000 if scale else 1, round(problem.t1 / STEP), 2)
    noise = scale * STEP**1.5 * np.random.RandomState(0).normal(size=shape)
    ys = jax.vmap(lambda x: jax.lax.scan(step, problem.y0, x)[1])(noise)
    return ys[:, round(1 / STEP) - 1 :: round(1 / STEP)]


def _moments_near(moments: tuple[Array, Array], plain: Array) -> float:
    # The bounds allow for the noise of a few hundred samples.
    relative_error(moments[1], plain.std(0), 0.25)
    return relative_error(moments[0], plain.mean(0), 0.1)


def _check_final_states(implicit: bool, scale: float) -> Check:
    plain = _plain_ensemble(implicit, scale)[:, -1:]
    if scale:
        return lambda ys: _moments_near((ys.mean(0), ys.std(0)), plain)
    return lambda ys: relative_error(ys, np.broadcast_to(plain, ys.shape), 1e-4)


def adams_speed(quick: bool) -> Report:
    count, moulton = 1000, ps.ProbAdamsMoulton
    # Both stop Newton's method at the same tolerance.
    newton = diffrax.ImplicitEuler(root_finder=optx.Newton(rtol=1e-6, atol=1e-8))
    chord = diffrax.ImplicitEuler(root_finder=optx.Chord(rtol=1e-6, atol=1e-8))
    programs = {
        "`ImplicitEuler`, with Newton's method": noise_free(newton, count),
        "`ImplicitEuler`, with the chord method": noise_free(chord, count),
        "`ProbAdamsMoulton(1)`": randomised(moulton, count),
        "With `LinearisedSampler`": randomised(
            moulton, count, sampler=ps.LinearisedSampler()
        ),
        "With `ExactSampler`": randomised(moulton, count, sampler=ps.ExactSampler()),
        "`Euler`": noise_free(diffrax.Euler(), count),
        "`ProbAdamsBashforth(1)`": randomised(ps.ProbAdamsBashforth, count),
    }
    checks = [_check_final_states(True, 0)] * 2 + [_check_final_states(True, SCALE)] * 3
    checks += [_check_final_states(False, x) for x in (0, SCALE)]
    timings = race(list(programs.values()), checks)
    peer, rows = min(x.seconds for x in timings[:2]), []
    for name, timing in zip(programs, timings, strict=True):
        ratio = timing.seconds / peer
        shown = at_most(ratio, 1) if name == "`ProbAdamsMoulton(1)`" else times(ratio)
        rows.append([name, milliseconds(timing.seconds), shown])
    return [Table(["Solver", "Time", "Over the faster `ImplicitEuler`'s"], rows)]


def adams_ensemble_size(quick: bool) -> Report:
    problem, sizes = problems.fitzhugh_nagumo(), (250, 4000)[: 1 if quick else None]
    saveat = diffrax.SaveAt(ts=jnp.linspace(1, 20, 20))

    def program(size: int) -> Program:
        def moments(key: Array) -> tuple[Array, Array]:
            solver = ps.ProbAdamsMoulton(1, key=key, scale=SCALE)
            options = dict(via=ps.probsolve, saveat=saveat, num_samples=size)
            posterior = _solve(solver, problem.y0, **options).posterior
            return posterior.mean, posterior.std

        return Program(moments, jax.random.key(0))

    plain = _plain_ensemble(True, SCALE)
    timings = race([program(x) for x in sizes], lambda x: _moments_near(x, plain))
    first, rows = timings[0], []
    for size, timing in zip(sizes, timings, strict=True):
        growth, num_bytes = size / sizes[0], timing.program.num_bytes
        time = timing.seconds / first.seconds / growth
        memory = num_bytes / first.program.num_bytes / growth
        shown = [milliseconds(timing.seconds), megabytes(num_bytes)]
        rows.append([f"{size:,}", *shown, at_most(time, 1.25), at_most(memory, 1.25)])
    header = ["Members", "Time", "Memory", "Time per member", "Memory per member"]
    return [Table(header, rows)]


def adams_fitted_scale(quick: bool) -> Report:
    problem, key = problems.fitzhugh_nagumo(), jax.random.key(0)
    steps = (0.1, 0.05, 0.025, 0.0125)[: 1 if quick else None]
    ts = jnp.linspace(0.2, 20, 100)
    exact, paper = reference(problem, ts), dict(key=key, noise=ps.JacobianNoise())
    # Each with the α that the paper reports for it.
    solvers = [
        ("Bashforth 1", ps.ProbAdamsBashforth(1, key=key), 0.2),
        ("Bashforth 2", ps.ProbAdamsBashforth(2, key=key), 0.3),
        ("Moulton 1", ps.ProbAdamsMoulton(1, key=key), ""),
        ("Moulton 2", ps.ProbAdamsMoulton(2, key=key), ""),
        ("Moulton 1, `JacobianNoise`", ps.ProbAdamsMoulton(1, **paper), 0.5),
        ("Moulton 2, `JacobianNoise`", ps.ProbAdamsMoulton(2, **paper), 0.05),
    ]
    rows = []
    for name, solver, published in solvers[: 1 if quick else None]:
        alphas, ratios = [], []
        for step in steps:
            start = (problem.t0, problem.t1, step, problem.y0, problem.args)
            fitted = ps.fit_scale(problem.term, solver, *start)
            # Other noise than the fit saw.
            fresh = eqx.tree_at(lambda x: x.key, fitted, jax.random.key(1))
            options = dict(via=ps.probsolve, saveat=diffrax.SaveAt(ts=ts))
            sol = _solve(fresh, problem.y0, jnp.asarray(step), **options)
            alphas.append(float(fitted.scale) ** 2)
            ratios.append(error(sol.ys, exact) / np.sqrt(np.mean(sol.posterior.std**2)))
        met = all(1 / 3 <= x <= 3 for x in ratios)
        calibration = Judged(f"{min(ratios):.2f} to {max(ratios):.2f}", "⅓ to 3", met)
        rows.append([name, *(f"{x:.2g}" for x in alphas), published, calibration])
        jax.clear_caches()
    header = ["Solver", *map(str, steps), "The paper's", "rms error over rms std"]
    return [Table(header, rows)]
