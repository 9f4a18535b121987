"""The studies of Messner, Hu and Chen, repeated on the chunked solvers."""

import functools as ft
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import probsolvers as ps
from probsolvers import problems
from testbed.span import span

from ..harness.checks import relative_error
from ..harness.report import Report, Table, Unavailable, milliseconds, times
from ..harness.timing import Program, race
from .chunked import race_to_agree, work


def chunk_size(quick: bool) -> Report:
    sizes = (32,) if quick else (1, 32, 1000)
    solvers = [
        ps.ChunkedImplicitEuler(size, linear_solver=linear_solver)
        for size in sizes
        for linear_solver in (ps.Thomas(), ps.CyclicReduction())
    ]
    programs = [work("neural", 5, 1, x, gradient=True) for x in solvers]
    costs = [x.cost for x in race_to_agree(programs)]
    rows = list(zip(sizes, costs[::2], costs[1::2], strict=True))
    return [Table(["Chunk size", "`Thomas`", "`CyclicReduction`"], rows)]


def linear_solver_span(quick: bool) -> Report:
    def measure(solver: ps.Thomas | ps.CyclicReduction, count: int) -> int:
        def solve(blocks: Array, rhs: Array) -> Array:
            operator = ps.BlockBidiagonalOperator(blocks, blocks[1:])
            return solver.compute(solver.init(operator, {}), rhs, {})[0]

        return span(
            jax.make_jaxpr(solve)(jnp.ones((count, 5, 5)), jnp.ones((count, 5)))
        )

    solvers = [ps.Thomas(), ps.CyclicReduction(4), ps.CyclicReduction()]
    counts = (16, 256, 4096, 65536)[: 1 if quick else None]
    rows = [[k, *(measure(x, k) for x in solvers)] for k in counts]
    header = ["Blocks", "`Thomas`", "`CyclicReduction(4)`", "`CyclicReduction()`"]
    return [Table(header, rows)]


def _neural_jacobian(t: Array, y: Float[Array, " n"], args: PyTree) -> Array:
    x = jnp.append(y, jnp.sin(2 * jnp.pi * t / args["period"]))
    matrix = None
    for weight, bias in args["layers"]:
        x = jnp.tanh(weight @ x + bias)
        matrix = (1 - x**2)[:, None] * (
            weight[:, :-1] if matrix is None else weight @ matrix
        )
    return matrix


def jacobians(quick: bool) -> Report:
    kinds = [
        ps.AnalyticJacobian(_neural_jacobian),
        ps.ForwardJacobian(),
        ps.ReverseJacobian(),
    ]
    size = 2 if quick else 20
    solvers = [ps.ChunkedImplicitEuler(jacobian=kind) for kind in kinds]
    programs = [work("neural", size, 1, x, gradient=True) for x in solvers]
    row = [size, *(x.cost for x in race_to_agree(programs))]
    return [Table(["States", "Analytic", "Forward mode", "Reverse mode"], [row])]


def adjoints(quick: bool) -> Report:
    rows, solver = [], ps.ChunkedImplicitEuler()
    for num_steps in (512, 8192)[: 1 if quick else None]:
        options = dict(gradient=True, num_steps=num_steps)
        programs = [
            work("neural", 20, 1, solver, checkpoints=x, **options)
            for x in (None, num_steps // 32)
        ]
        programs.append(_backpropagation(num_steps))
        rows.append([num_steps, *(x.cost for x in race_to_agree(programs))])
    header = ["Steps", "`solve_on_grid`", "`diffeqsolve`", "Backpropagation"]
    return [Table(header, rows)]


def _backpropagation(num_steps: int) -> Program:
    """Backward Euler in a scan, differentiated through two Newton iterations."""
    problem = problems.neural(num_units=20)

    def loss(args: PyTree) -> Array:
        def step(start: Array, t: Array) -> tuple[Array, Array]:
            def residual(y: Array) -> Array:
                return y - start - problem.term.vf(t, y, args) / num_steps

            y = start
            for _ in range(2):
                y = y - jnp.linalg.solve(jax.jacfwd(residual)(y), residual(y))
            return y, y

        ts = jnp.linspace(0, 1, num_steps + 1)[1:]
        return jnp.linalg.norm(jax.lax.scan(step, problem.y0, ts)[1])

    return Program(jax.value_and_grad(loss), problem.args)


def pyzag(quick: bool) -> Report:
    if not importlib.util.find_spec("pyzag"):
        raise Unavailable("install `pyzag` to compare with it.")
    from ..peers.pyzag import gradient

    rows, solver = [], ps.ChunkedImplicitEuler()
    for size, num_series in [(5, 1), (20, 1), (5, 20)][: 1 if quick else None]:
        periods = np.linspace(0.01, 1, num_series) if num_series > 1 else [0.3]
        program = work("neural", size, num_series, solver, gradient=True)
        peers = [gradient(size, np.array(periods), chunk) for chunk in (32, 500)]
        check = ft.partial(_agrees_with_pyzag, peers[0].output)
        ours, *theirs = race([program, *peers], check)
        cells = [
            f"{milliseconds(x.seconds)}, {times(x.seconds / ours.seconds)}"
            for x in theirs
        ]
        rows.append([size, num_series, milliseconds(ours.seconds), *cells])
    header = ["States", "Series", "Ours", "pyzag, chunks of 32", "pyzag, chunks of 500"]
    return [Table(header, rows)]


def _agrees_with_pyzag(expected: tuple, output: tuple) -> float:
    relative_error(output[1]["layers"], expected[1]["layers"], 1e-4)
    return relative_error(output[0], expected[0], 1e-5)
