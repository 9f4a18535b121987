"""Applies the inverse of the Jacobian of a chunk's residual, for its derivatives."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._bidiagonal import BlockBidiagonalOperator
from .._tracing import closed, stop_gradient
from .blocks import factorise, invert_blocks
from .schemes import AbstractScheme, ForwardEuler

# From a chunk's root and a right-hand side.
LinearSolve: TypeAlias = Callable[[Array, Array], Float[Array, "k d"]]


def by_blocks(
    scheme: AbstractScheme, ys: Float[Array, "k d"], solver: lx.AbstractLinearSolver
) -> LinearSolve:
    blocks = closed(lambda ys: scheme.linearise(ys, guarded=False)[1], ys)
    return eqx.Partial(_solve_blocks, solver, blocks, scheme.unit_coupling)


def by_substitution(scheme: ForwardEuler) -> LinearSolve:
    """It forms no matrix."""
    times = scheme.steps.times[:-1]
    slope = closed(scheme.slope, times[0], scheme.y0)
    return eqx.Partial(_substitute, slope, times, scheme.lengths, scheme.y0)


def _solve_blocks(
    solver: lx.AbstractLinearSolver,
    blocks: Callable[[Array], BlockBidiagonalOperator],
    unit_coupling: bool,
    ys: Float[Array, "k d"],
    rhs: Float[Array, "k d"],
) -> Float[Array, "k d"]:
    # Not `lx.linear_solve`: its derivative raises on a NaN, even under `throw=False`.
    operator = blocks(ys)
    frozen = stop_gradient(operator)
    factors = factorise(solver, frozen, invert_blocks(frozen.diagonal), unit_coupling)
    transposed, _ = solver.transpose(factors, {})
    return jax.lax.custom_linear_solve(
        operator.mv,
        rhs,
        lambda _, vector: solver.compute(factors, vector, {})[0],
        lambda _, vector: solver.compute(transposed, vector, {})[0],
    )


def _substitute(
    slope: Callable[[Array, Array], Float[Array, " d"]],
    times: Float[Array, " k"],
    lengths: Float[Array, "k 1"],
    y0: Float[Array, " d"],
    ys: Float[Array, "k d"],
    rhs: Float[Array, "k d"],
) -> Float[Array, "k d"]:
    def step(dy: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, length, y, rhs = inputs
        _, change = jax.jvp(lambda y: slope(t, y), (y,), (dy,))
        dy = dy + length * change + rhs
        return dy, dy

    starts = jnp.concatenate([y0[None], ys[:-1]])
    return jax.lax.scan(step, jnp.zeros_like(y0), (times, lengths, starts, rhs))[1]
