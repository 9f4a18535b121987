"""Linear systems and inverses."""

import functools as ft
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .elementwise import safe_reciprocal
from .lapack import MAX_PLAIN_PIVOTS, uses_lapack
from .platforms import by_platform
from .product import matmul, matvec
from .slicing import diagonal, line, mask

_MAX_UNROLLED_SOLVE = 4
_MAX_PLAIN_INVERSE = 32
_MAX_PLAIN_SOLVE = 12


def solve_lower(
    lower: Float[Array, "*batch n n"], rhs: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    """Forward substitution. The unknown of a zero pivot is taken as zero."""
    size = lower.shape[-1]
    if size == 1:
        return rhs * safe_reciprocal(lower)
    inverse_pivots = safe_reciprocal(diagonal(lower))[..., None]
    multipliers = mask(np.tri(size, k=-1, dtype=bool), lower) * inverse_pivots
    rhs = rhs * inverse_pivots
    if uses_lapack(size, MAX_PLAIN_PIVOTS):
        return _substitute_by_library(multipliers, rhs)
    return by_platform(_substitute, _substitute_by_library, multipliers, rhs)


def _substitute_by_library(
    multipliers: Float[Array, "*#batch n n"], rhs: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    shape = (*rhs.shape[:-1], rhs.shape[-2])
    multipliers = jnp.broadcast_to(multipliers.astype(rhs.dtype), shape)
    return jax.lax.linalg.triangular_solve(
        multipliers, rhs, left_side=True, lower=True, unit_diagonal=True
    )


def _substitute(
    multipliers: Float[Array, "*#batch n n"], rhs: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    size = multipliers.shape[-1]

    def eliminate(index: Array | int, rhs: Array) -> Array:
        return rhs - line(multipliers, index, -1) * line(rhs, index, -2)

    if size > _MAX_UNROLLED_SOLVE:
        return jax.lax.fori_loop(0, size - 1, eliminate, rhs)
    for index in range(size - 1):
        rhs = eliminate(index, rhs)
    return rhs


@jax.custom_jvp
def inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """By elimination with partial pivoting. A zero pivot gives inf or NaN."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix
    if uses_lapack(size, _MAX_PLAIN_INVERSE):
        return jnp.linalg.inv(matrix)
    stack = matrix.reshape(-1, size, size)
    return by_platform(_gauss_jordan, _inverse_by_library, stack).reshape(matrix.shape)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    out = inverse(*primals)
    return out, -matmul(out, matmul(tangents[0], out))


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    if uses_lapack(len(matrix), _MAX_PLAIN_SOLVE):
        return jnp.linalg.solve(matrix, rhs)
    return matvec(inverse(matrix), rhs)


def linear_solver(
    matrix: Float[Array, "blocks n n"],
) -> Callable[[Float[Array, "blocks n k"]], Float[Array, "blocks n k"]]:
    """One factorisation, for right-hand sides that come one after another."""
    if uses_lapack(matrix.shape[-1], _MAX_PLAIN_INVERSE):
        packed, _, order = jax.lax.linalg.lu(matrix)
        return ft.partial(solve_lu, packed, order)
    return ft.partial(matmul, inverse(matrix))


def solve_lu(
    packed: Inexact[Array, "blocks n n"],
    order: Int[Array, "blocks n"],
    rhs: Inexact[Array, "blocks n k"],
) -> Inexact[Array, "blocks n k"]:
    """With the factors and the permutation of `jax.lax.linalg.lu`."""
    rhs = jnp.take_along_axis(rhs, order[..., None], axis=-2)
    halfway = _substitute_by_library(packed, rhs)
    return jax.lax.linalg.triangular_solve(packed, halfway, left_side=True)


def _inverse_by_library(matrices: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    # `jnp.linalg.inv` refuses a batch that is sharded over an explicit axis.
    packed, _, order = jax.lax.linalg.lu(matrices)
    permutation = jax.nn.one_hot(order, order.shape[-1], dtype=matrices.dtype)
    halfway = _substitute_by_library(packed, permutation)
    return jax.lax.linalg.triangular_solve(packed, halfway, left_side=True)


def _gauss_jordan(matrices: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    """In place: each eliminated column makes room for one of the inverse.

    No row moves. Each records the column that it was the pivot of, and the result is
    put in order at the end.
    """
    count, size, _ = matrices.shape
    rows = jnp.arange(size, dtype=jnp.int32)[:, None, None]
    columns = rows.swapaxes(0, 1)

    def pick(array: Array, row: Array) -> Array:
        return jnp.take_along_axis(array, row, 0, mode="promise_in_bounds")

    def choose_pivots(stack: Array, used_for: Array, index: Array) -> tuple[Array, ...]:
        column, unused = line(stack, index, 1), used_for == size
        best = jax.lax.argmax(jnp.where(unused, abs(column), -1), 0, jnp.int32)[None]
        row = jnp.where(columns == index, 1, pick(stack, best))
        row = row * (1 / pick(column, best))
        used_for = jnp.where(unused & (rows == best), index, used_for)
        # Flat, or XLA gives them layouts that make the update slow.
        return stack, used_for, jnp.where(rows == best, -1, column).ravel(), row.ravel()

    def eliminate(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stack, used_for, column, row = carry
        for replaced in (used_for == index, columns == index):
            stack = stack * (~replaced).astype(stack.dtype)
        stack = stack - column.reshape(size, 1, count) * row.reshape(1, size, count)
        return choose_pivots(stack, used_for, index + 1)

    # With the batch last, the work vectorises however small the matrices are.
    first, unused = (
        jnp.zeros((), jnp.int32),
        jnp.full((size, 1, count), size, jnp.int32),
    )
    start = choose_pivots(jnp.moveaxis(matrices, 0, -1), unused, first)
    stack, used_for, _, _ = jax.lax.fori_loop(
        np.int32(0), np.int32(size), eliminate, start
    )

    pivot_of = jnp.sum(jnp.where(used_for == columns, rows, 0), 0, dtype=jnp.int32)
    entries = pivot_of.T[:, :, None] * size + used_for.transpose(2, 1, 0)
    members = jnp.arange(count, dtype=jnp.int32)[:, None, None]
    chosen = stack.ravel().at[entries * count + members]
    return chosen.get(mode="clip", wrap_negative_indices=False)
