"""The studies of Messner, Hu and Chen, repeated on the chunked solvers."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import probsolvers as ps
from probsolvers import problems
from tests.span import span

from .chunked import checked_race, work
from .timing import Program, Timing, megabytes, milliseconds, race, report


def _cost(timing: Timing) -> str:
    return f"{milliseconds(timing)}, {megabytes(timing.num_bytes)}"


def chunk_size() -> None:
    rows = []
    for size in (1, 8, 32, 128, 1000):
        row: list[object] = [size]
        for name, num_units in [("neural", 5), ("chaboche", 3)]:
            solvers = [
                ps.ChunkedImplicitEuler(size, linear_solver=linear_solver)
                for linear_solver in (ps.Thomas(), ps.CyclicReduction())
            ]
            programs = [work(name, num_units, 1, x, gradient=True) for x in solvers]
            row += map(_cost, checked_race(programs, 0.5))
        rows.append(row)
        jax.clear_caches()
    header = ["Chunk size", "Neural, `Thomas`", "Neural, `CyclicReduction`"]
    header += ["Chaboche, `Thomas`", "Chaboche, `CyclicReduction`"]
    report("Loss and gradient against chunk size, 5 states", header, rows)


def linear_solver_span() -> None:
    def measure(solver: ps.Thomas | ps.CyclicReduction, count: int) -> int:
        def solve(blocks: Array, rhs: Array) -> Array:
            operator = ps.BlockBidiagonalOperator(blocks, blocks[1:])
            return solver.compute(solver.init(operator, {}), rhs, {})[0]

        return span(
            jax.make_jaxpr(solve)(jnp.ones((count, 5, 5)), jnp.ones((count, 5)))
        )

    solvers = [ps.Thomas(), ps.CyclicReduction(4), ps.CyclicReduction()]
    rows = [[k, *(measure(x, k) for x in solvers)] for k in (16, 256, 4096, 65536)]
    header = ["Blocks", "`Thomas`", "`CyclicReduction(4)`", "`CyclicReduction()`"]
    report("Span of one linear solve, with 5 × 5 blocks", header, rows)


def _neural_jacobian(t: Array, y: Float[Array, " n"], args: PyTree) -> Array:
    x = jnp.append(y, jnp.sin(2 * jnp.pi * t / args["period"]))
    matrix = None
    for weight, bias in args["layers"]:
        x = jnp.tanh(weight @ x + bias)
        matrix = (1 - x**2)[:, None] * (
            weight[:, :-1] if matrix is None else weight @ matrix
        )
    return matrix


def jacobians() -> None:
    kinds = [
        ps.AnalyticJacobian(_neural_jacobian),
        ps.ForwardJacobian(),
        ps.ReverseJacobian(),
    ]
    solvers = [ps.ChunkedImplicitEuler(jacobian=kind) for kind in kinds]
    rows = []
    for size in (5, 20):
        programs = [work("neural", size, 1, x, gradient=True) for x in solvers]
        rows.append([size, *map(_cost, checked_race(programs))])
    header = ["States", "Analytic", "Forward mode", "Reverse mode"]
    report("Loss and gradient of the neural problem, by Jacobian", header, rows)


def adjoints() -> None:
    rows = []
    for num_steps in (512, 2048, 8192):
        options = dict(gradient=True, num_steps=num_steps)
        solvers = [(ps.ChunkedImplicitEuler(), x) for x in (None, num_steps // 32)]
        programs = [
            work("neural", 20, 1, x, checkpoints=n, **options) for x, n in solvers
        ]
        programs.append(_backpropagation(num_steps))
        rows.append([num_steps, *map(_cost, checked_race(programs))])
        jax.clear_caches()
    header = ["Steps", "`solve_on_grid`", "`diffeqsolve`", "Backpropagation"]
    report("Loss and gradient of the neural problem, 20 states", header, rows)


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


def pyzag() -> None:
    if not importlib.util.find_spec("pyzag"):
        print("\nInstall `pyzag` to compare with it.")
        return
    from . import pyzag_peer

    rows = []
    for size, num_series in [(5, 1), (20, 1), (5, 20)]:
        solver = ps.ChunkedImplicitEuler()
        (ours,) = race([work("neural", size, num_series, solver, gradient=True)])
        periods = (
            np.linspace(0.01, 1, num_series) if num_series > 1 else np.array([0.3])
        )
        loss, gradient = ours.output
        row = [size, num_series, milliseconds(ours)]
        for chunk in (32, 500):
            theirs = pyzag_peer.time_gradient(size, periods, chunk)
            np.testing.assert_allclose(theirs.output[0], loss, rtol=1e-5)
            expected = gradient["layers"][0][0]
            gap = np.linalg.norm(theirs.output[1] - expected)
            assert gap < 1e-4 * np.linalg.norm(expected), gap
            row.append(f"{milliseconds(theirs)}, {theirs.seconds / ours.seconds:.0f}×")
        rows.append(row)
    header = ["States", "Series", "Ours", "pyzag, chunks of 32", "pyzag, chunks of 500"]
    report("Loss and gradient of the neural problem, beside pyzag", header, rows)
