"""The linear algebra of a chunk, which knows more about its blocks than lineax does."""

import functools as ft
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from .._bidiagonal import AbstractBidiagonalSolver, BlockBidiagonalOperator, Elimination
from .._implicit.linear import refine, solve_by_lineax, without_cutoff
from .._linalg import inverse, line
from .._tracing import replace_where
from .._types import Flag

# Beyond this, libraries are faster.
_MAX_SIZE = 32
# A row's multipliers may sum to this power of eps: 1,351 in float64, 24 in float32.
_THRESHOLD = -0.2


class _LineaxFactors(eqx.Module):
    operator: BlockBidiagonalOperator
    state: Any


def factorise(
    solver: lx.AbstractLinearSolver,
    operator: BlockBidiagonalOperator,
    inverses: Float[Array, "k d d"],
    unit_coupling: bool,
) -> Any:
    """`solver.init`, given the inverses of the diagonal blocks.

    With `unit_coupling`, the other blocks are minus the identity.
    """
    if not isinstance(solver, AbstractBidiagonalSolver):
        return _LineaxFactors(operator, without_cutoff(solver).init(operator, {}))
    singular = jnp.asarray(False)  # It would show as a NaN, or never settle.
    couplings = None if unit_coupling else operator.off_diagonal
    return Elimination(inverses, couplings, singular, operator.upper)


def transpose_factors(solver: lx.AbstractLinearSolver, factors: Any) -> Any:
    if isinstance(solver, AbstractBidiagonalSolver):
        return solver.transpose(factors, {})[0]
    state, _ = without_cutoff(solver).transpose(factors.state, {})
    return _LineaxFactors(factors.operator.transpose(), state)


def solve_factorised(
    solver: lx.AbstractLinearSolver, factors: Any, rhs: Float[Array, "k d"]
) -> Float[Array, "k d"]:
    """`solver.compute`. What another solver than ours gives is right, or else NaN."""
    if isinstance(solver, AbstractBidiagonalSolver):
        return solver.compute(factors, rhs, {})[0]
    solve = ft.partial(solve_by_lineax, without_cutoff(solver), factors.state)
    return refine(solve, factors.operator.mv, rhs)


def invert_blocks(blocks: Float[Array, "k d d"]) -> Float[Array, "k d d"]:
    """As `inverse`, which spends half its time on choosing and ordering pivots.

    The blocks of a time step can mostly take theirs from the diagonal.
    """
    count, size, _ = blocks.shape
    if count == 1 or not 1 < size <= _MAX_SIZE:
        return inverse(blocks)
    inverses, stable = _along_the_diagonal(blocks)
    return replace_where(~stable, lambda: inverse(blocks), inverses)


def _along_the_diagonal(
    blocks: Float[Array, "k d d"],
) -> tuple[Float[Array, "k d d"], Flag]:
    """Gauss–Jordan in place, and whether its multipliers were small enough to trust."""
    count, size, _ = blocks.shape
    rows = jnp.arange(size, dtype=jnp.int32)[:, None, None]
    columns = rows.swapaxes(0, 1)
    limit = float(jnp.finfo(blocks.dtype).eps) ** _THRESHOLD

    def prepare(stack: Array, index: Array) -> tuple[Array, Array]:
        row, column = line(stack, index, 0), line(stack, index, 1)
        row = jnp.where(columns == index, 1, row) / line(row, index, 1)
        # Flat, or XLA gives them layouts that make the update slow.
        return jnp.where(rows == index, -1, column).ravel(), row.ravel()

    def eliminate(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stack, total, column, row = carry
        column, row = column.reshape(size, 1, count), row.reshape(1, size, count)
        multipliers = abs(column * line(row, index, 1))
        total = total + multipliers * (rows > index).astype(total.dtype)
        for replaced in (rows == index, columns == index):
            stack = stack * (~replaced).astype(stack.dtype)
        stack = stack - column * row
        return stack, total, *prepare(stack, index + 1)

    # With the batch last, the work vectorises however small the blocks are.
    stack, first = jnp.moveaxis(blocks, 0, -1), jnp.zeros((), jnp.int32)
    total = jnp.zeros((size, 1, count), blocks.dtype)
    start = (stack, total, *prepare(stack, first))
    stack, total, _, _ = jax.lax.fori_loop(
        np.int32(0), np.int32(size), eliminate, start
    )
    return jnp.moveaxis(stack, -1, 0), jnp.all(total < limit)
