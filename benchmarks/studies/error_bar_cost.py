"""What the error bars of a classical solver cost, beside solving twice."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

import probsolvers as ps
from probsolvers import problems
from probsolvers.problems import Problem

from ..harness.checks import relative_error, series_near
from ..harness.common import reference, solve, targets
from ..harness.report import Judged, Report, Table, at_most, milliseconds, times
from ..harness.timing import Program, best_compile_seconds, race

RTOLS = (1e-3, 1e-6, 1e-9)
MAX_STEPS = 4096
# For the second of two solves, which the stiff problem takes to rtol 1e-11.
MORE_STEPS = 8 * MAX_STEPS
NOISE = 0.1


def _network() -> Problem:
    """Untrained weights give a nearly linear field, so these are doubled."""
    mlp = eqx.nn.MLP(8, 8, 128, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(mlp, eqx.is_array)
    term = diffrax.ODETerm(lambda t, y, args: eqx.combine(args, rest)(y))
    doubled = jax.tree.map(lambda x: 2 * x, weights)
    return Problem(term, 0.0, 20.0, jnp.linspace(-1, 1, 8), doubled)


WORK: dict[str, tuple[Callable[[], Problem], diffrax.AbstractSolver]] = {
    "2 states": (problems.lotka_volterra, diffrax.Tsit5()),
    "2 × 128 network": (_network, diffrax.Tsit5()),
    "100 stiff states": (
        lambda: problems.brusselator(num_points=50),
        diffrax.Kvaerno5(),
    ),
}


def program(name: str, kind: str) -> Program:
    """From the parameters and rtol, to the solution or else the loss's gradient."""
    build, solver = WORK[name]
    problem = build()
    options = dict(saveat=diffrax.SaveAt(ts=targets(problem, 51)), throw=False)

    def run(
        args: PyTree,
        rtol: Array,
        via: Callable = diffrax.diffeqsolve,
        max_steps: int = MAX_STEPS,
    ) -> diffrax.Solution:
        own = Problem(problem.term, problem.t0, problem.t1, problem.y0, args)
        return solve(own, solver, problem.y0, rtol, via, max_steps=max_steps, **options)

    def bars(x: tuple) -> tuple:
        sol = run(*x, ps.probsolve)
        return sol.ys, sol.posterior.std

    def twice(x: tuple) -> tuple:
        ys, tighter = run(*x).ys, run(x[0], x[1] / 100, max_steps=MORE_STEPS).ys
        return ys, jax.tree.map(jnp.subtract, tighter, ys)

    def squares(args: PyTree, rtol: Array) -> Array:
        return jnp.sum(run(args, rtol).ys ** 2) / (2 * NOISE**2)

    def likelihood(args: PyTree, rtol: Array) -> Array:
        posterior = run(args, rtol, ps.probsolve).posterior
        data = jnp.zeros_like(posterior.mean)
        return -posterior.log_likelihood(data, noise_std=NOISE)

    functions = dict(
        plain=lambda x: (run(*x).ys,),
        bars=bars,
        twice=twice,
        squares=lambda x: jax.value_and_grad(squares)(*x),
        likelihood=lambda x: jax.value_and_grad(likelihood)(*x),
    )
    return Program(functions[kind], (problem.args, jnp.array(RTOLS[1])))


def _at(program: Program, rtol: float) -> Program:
    return program.on((program.x[0], jnp.array(rtol)))


def _compile_ratio(name: str, kind: str, plain: str) -> float:
    """Of the fastest of three each: one compilation of a second is a noisy measure."""
    ours, theirs = best_compile_seconds([(program, name, x) for x in (kind, plain)], 3)
    return ours / theirs


def error_bar_cost(quick: bool) -> Report:
    rows = []
    for name in list(WORK)[: 1 if quick else None]:
        problem = WORK[name][0]()
        exact = reference(problem, targets(problem, 51), "LSODA", 1e-10)
        programs = [program(name, x) for x in ("plain", "bars", "twice")]
        check = series_near(exact, 0.1)
        compiled = "" if quick else at_most(_compile_ratio(name, "bars", "plain"), 2)
        for rtol in RTOLS:
            timings = race([_at(x, rtol) for x in programs], check)
            plain, bars, twice = (x.seconds for x in timings)
            baseline = Judged(times(twice / plain), "above ours", twice > bars)
            cells = [milliseconds(plain), at_most(bars / plain, 2.5), baseline]
            rows.append([name, f"{rtol:.0e}", *cells, compiled])
            compiled = ""
    header = ["Problem", "rtol", "`diffeqsolve`", "`probsolve`", "Solving twice"]
    return [Table([*header, "`probsolve`'s compile time"], rows, 2)]


def error_bar_gradient(quick: bool) -> Report:
    rows = []
    for name in list(WORK)[: 1 if quick else 2]:
        programs = [program(name, x) for x in ("squares", "likelihood")]
        exact = _at(programs[0], RTOLS[-1]).output[1]
        plain, ours = race(programs, lambda x, y=exact: relative_error(x[1], y, 0.01))
        row = [
            name,
            milliseconds(plain.seconds),
            at_most(ours.seconds / plain.seconds, 3),
        ]
        ratio = None if quick else _compile_ratio(name, "likelihood", "squares")
        rows.append([*row, "" if ratio is None else at_most(ratio, 2.5)])
    return [
        Table(["Problem", "Squared error", "`log_likelihood`", "Compile time"], rows)
    ]
