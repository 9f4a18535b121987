"""The randomised Adams solvers, on the FitzHugh–Nagumo problem of Teymur et al."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

import probsolvers as ps
from probsolvers import problems

from .common import error, reference
from .timing import Program, at_most, megabytes, milliseconds, race, report, verdict

STEP = 0.1
# The paper's names, and the α that it reports for each.
PAPER = {"AB1": 0.2, "AB2": 0.3, "AM0": 0.5, "AM1": 0.05}


def _solve(solver: diffrax.AbstractSolver, y0: Array, dt0: float = STEP, **options):
    problem, via = problems.fitzhugh_nagumo(), options.pop("via", diffrax.diffeqsolve)
    return via(
        problem.term, solver, problem.t0, problem.t1, dt0, y0, problem.args, **options
    )


def _starts(count: int) -> Array:
    # A batch of inputs, or `vmap` would do the noise-free solve only once.
    return jnp.tile(problems.fitzhugh_nagumo().y0, (count, 1))


def noise_free(solver: diffrax.AbstractSolver, count: int) -> Program:
    return Program(jax.vmap(lambda y0: _solve(solver, y0).ys), _starts(count))


def randomised(kind: type, count: int, **options) -> Program:
    def member(key: Array, y0: Array) -> Array:
        return _solve(kind(1, key=key, scale=0.4, **options), y0).ys

    keys = jax.random.split(jax.random.key(0), count)
    return Program(lambda x: jax.vmap(member)(*x), (keys, _starts(count)))


def adams_speed() -> None:
    count, moulton = 1000, ps.ProbAdamsMoulton
    # Both stop Newton's method at the same tolerance.
    newton = diffrax.ImplicitEuler(root_finder=optx.Newton(rtol=1e-6, atol=1e-8))
    chord = diffrax.ImplicitEuler(root_finder=optx.Chord(rtol=1e-6, atol=1e-8))
    programs = {
        "`ImplicitEuler`, Newton": noise_free(newton, count),
        "`ImplicitEuler`, chord": noise_free(chord, count),
        "`ProbAdamsMoulton(1)`": randomised(moulton, count),
        "with `LinearisedSampler`": randomised(
            moulton, count, sampler=ps.LinearisedSampler()
        ),
        "with `ExactSampler`": randomised(moulton, count, sampler=ps.ExactSampler()),
        "`Euler`": noise_free(diffrax.Euler(), count),
        "`ProbAdamsBashforth(1)`": randomised(ps.ProbAdamsBashforth, count),
    }
    timings = dict(zip(programs, race(list(programs.values()), 6.0), strict=True))
    peer = min(x.seconds for name, x in timings.items() if "ImplicitEuler" in name)
    rows = []
    for name, timing in timings.items():
        ratio = timing.seconds / peer
        target = name == "`ProbAdamsMoulton(1)`"
        shown = at_most(ratio, 1) if target else f"{ratio:.2f}×"
        rows.append([name, milliseconds(timing), shown])
    header = ["Solver", "Time", "Beside the faster `ImplicitEuler`"]
    report("1,000 FitzHugh–Nagumo trajectories, h = 0.1", header, rows)


def adams_ensemble_size() -> None:
    problem, sizes = problems.fitzhugh_nagumo(), [250, 1000, 4000, 16000]
    saveat = diffrax.SaveAt(ts=jnp.linspace(1, 20, 20))

    def program(size: int) -> Program:
        def moments(key: Array) -> tuple[Array, Array]:
            solver = ps.ProbAdamsMoulton(1, key=key, scale=0.4)
            options = dict(via=ps.probsolve, saveat=saveat, num_samples=size)
            posterior = _solve(solver, problem.y0, **options).posterior
            return posterior.mean, posterior.std

        return Program(moments, jax.random.key(0))

    timings = race([program(size) for size in sizes], 10.0)
    rows = []
    for size, timing in zip(sizes, timings, strict=True):
        growth = size / sizes[0]
        time = timing.seconds / timings[0].seconds / growth
        memory = timing.num_bytes / timings[0].num_bytes / growth
        shown = [milliseconds(timing), megabytes(timing.num_bytes)]
        rows.append([f"{size:,}", *shown, at_most(time, 1.25), at_most(memory, 1.25)])
    header = ["Members", "Time", "Memory", "Time per member", "Memory per member"]
    report("`probsolve` with `ProbAdamsMoulton(1)`, 20 targets", header, rows)


def adams_fitted_scale() -> None:
    problem, key = problems.fitzhugh_nagumo(), jax.random.key(0)
    steps, ts = [0.1, 0.05, 0.025, 0.0125], jnp.linspace(0.2, 20, 100)
    exact, paper = reference(problem, ts), dict(noise=ps.JacobianNoise())
    solvers = [
        ("AB1", "", ps.ProbAdamsBashforth(1, key=key)),
        ("AB2", "", ps.ProbAdamsBashforth(2, key=key)),
        ("AM0", ", isotropic", ps.ProbAdamsMoulton(1, key=key)),
        ("AM1", ", isotropic", ps.ProbAdamsMoulton(2, key=key)),
        ("AM0", ", Jacobian", ps.ProbAdamsMoulton(1, key=key, **paper)),
        ("AM1", ", Jacobian", ps.ProbAdamsMoulton(2, key=key, **paper)),
    ]
    rows = []
    for name, noise, solver in solvers:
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
        met = 1 / 3 <= min(ratios) and max(ratios) <= 3
        calibration = f"{min(ratios):.2f} to {max(ratios):.2f}{verdict(met)}"
        shown = [f"{alpha:.2g}" for alpha in alphas]
        rows.append([name + noise, *shown, PAPER[name], calibration])
        jax.clear_caches()
    header = ["Method", *(f"h = {h}" for h in steps), "Paper", "Error / std (⅓ to 3)"]
    report("The fitted α = `scale`², on FitzHugh–Nagumo", header, rows)
