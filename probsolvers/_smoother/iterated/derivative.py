"""Derivatives of a window, by the implicit function theorem.

The linearisation points give a linear model, that gives the nodes, and they give the
points. A derivative goes round this cycle until it settles. The smoother appears in it
once, because that dominates the compile time.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._implicit.derivative import raise_unless_solved, with_implicit_derivative
from ..._implicit.newton import Change
from ..._scan import Schedule
from ..._tracing import closed, pack, stop_gradient, unpack
from ..._types import Flag
from .linear import LinearWindow, Nodes
from .search import Found, tolerance
from .window import Window

Solution = tuple[LinearWindow, Nodes]

_UNSOLVED = (
    "The derivative of a window of `ParaIEKS` did not converge, so the gradient would "
    "be wrong. Choose a smaller `window_size`, or a larger `max_iterations`."
)


def differentiable(
    window: Window, found: Found, fell_back: Flag, max_iterations: int
) -> Solution:
    """What was found, as a function of everything that `window` depends on."""
    # After a fall-back, each round makes one more step exact.
    max_rounds = max(len(window.steps.lengths) + 2, 5 * max_iterations, 100)
    points = eqx.Partial(_points, len(window.y), fell_back)
    to_model = closed(
        lambda nodes: window.linearise(found.reference, points(nodes)), found.nodes
    )

    def residual(root: Solution) -> Solution:
        # Only its derivative by what it closes over is used, so the smoother drops out.
        model, nodes = root
        return _subtract(model, to_model(nodes)), nodes

    model = stop_gradient(window.assemble(found.reference, found.observations))
    solve = eqx.Partial(
        _solve_linearised, to_model, points, window.schedule, max_rounds
    )
    return with_implicit_derivative((model, found.nodes), residual, solve)


def _points(order: int, fell_back: Flag, nodes: Nodes) -> Float[Array, "k order d"]:
    return jnp.where(fell_back, nodes.predicted, nodes.smoothed[1:])[:, :order]


def _solve_linearised(
    to_model: Callable[[Nodes], LinearWindow],
    points: Callable[[Nodes], Float[Array, "k order d"]],
    schedule: Schedule,
    max_rounds: int,
    root: Solution,
    rhs: Solution,
) -> Solution:
    model, nodes = root
    _, push_model = jax.linearize(to_model, nodes)
    _, push_nodes = jax.linearize(lambda model: model.smooth(schedule), model)

    def matvec(x: Solution) -> Solution:
        return _subtract(x, (push_model(x[1]), push_nodes(x[0])))

    def solve(rhs: Solution) -> Solution:
        return _go_round(push_model, push_nodes, rhs, points, max_rounds)

    def solve_transposed(rhs: Solution) -> Solution:
        pull_model = jax.linear_transpose(push_model, nodes)
        pull_nodes = jax.linear_transpose(push_nodes, model)
        return _go_round(
            lambda x: pull_model(x)[0],
            lambda x: pull_nodes(x)[0],
            (rhs[1], rhs[0]),
            lambda x: x.observations.residual[..., 0],
            max_rounds,
        )[::-1]

    # As one vector, since JAX cannot transpose a solve if a leaf is a known zero.
    def flat(fn: Callable[[Solution], Solution], vector: Array) -> Array:
        return pack(fn(unpack(vector, rhs)), vector.dtype)

    solution = jax.lax.custom_linear_solve(
        lambda x: flat(matvec, x),
        pack(rhs, nodes.smoothed.dtype),
        lambda _, x: flat(solve, x),
        lambda _, x: raise_unless_solved(flat(solve_transposed, x), x, _UNSOLVED),
    )
    return unpack(solution, rhs)


def _subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, a, b)


def _go_round(
    to_first: Callable[[PyTree], PyTree],
    to_second: Callable[[PyTree], PyTree],
    rhs: tuple[PyTree, PyTree],
    probe: Callable[[PyTree], Float[Array, "k rows d"]],
    max_rounds: int,
) -> tuple[PyTree, PyTree]:
    """first = rhs[0] + to_first(second) and second = rhs[1] + to_second(first).

    It stops when `probe(second)` settles, and gives NaN if that never does.
    """
    dtype = probe(rhs[1]).dtype
    rtol, tiny = tolerance(dtype), jnp.finfo(dtype).tiny

    def unfinished(carry: tuple) -> Flag:
        (_, second), _, settled, count = carry
        return ~settled & jnp.all(jnp.isfinite(probe(second))) & (count < max_rounds)

    def one_round(carry: tuple) -> tuple:
        (_, old), before, _, count = carry
        first = jax.tree.map(jnp.add, rhs[0], to_first(old))
        second = jax.tree.map(jnp.add, rhs[1], to_second(first))
        moved = jnp.max(jnp.abs(probe(second) - probe(old)), axis=0)
        size = rtol * jnp.max(jnp.abs(probe(second)), axis=0) + tiny
        change = Change(jnp.max(moved / size), jnp.max(moved) / jnp.max(100 * size))
        return (first, second), change, (count > 0) & change.settled(before), count + 1

    start = (
        rhs,
        Change.unknown((), dtype),
        jnp.asarray(False),
        jnp.zeros((), jnp.int32),
    )
    solution, _, settled, _ = jax.lax.while_loop(unfinished, one_round, start)
    return jax.tree.map(lambda x: jnp.where(settled, x, jnp.nan), solution)
