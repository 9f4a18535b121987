"""The rank and null space of a matrix whose rows and columns each have their own unit.

Singular values depend on those units. Gaussian elimination does not, once its pivots
are chosen. An entry counts as zero if rounding could have made it from a zero.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from .._linalg import finite_part, inverse, line, matmul
from .._types import Flag
from .derivative import with_implicit_derivative

# An entry is zero within this many of its own roundings.
_ROUNDINGS = 16
# The weights only choose pivots, so they need not be more accurate than this.
_IMBALANCE = 0.1
_MAX_SWEEPS = 100


def equilibrate(
    matrix: Float[Array, "d d"],
) -> tuple[Float[Array, "d 1"], Float[Array, "1 d"]]:
    """Weights for the rows and columns. The weighted matrix is the same in any units.

    The scaling of Curtis and Reid makes it so. It gives tiny entries too much say, so
    Sinkhorn's iteration then brings the sums of the rows and columns near 1.
    """
    sizes = jnp.abs(finite_part(jax.lax.stop_gradient(matrix)))
    first = _curtis_reid(sizes)[None]
    # If the matrix is singular, the weights may drift for ever.
    limit = math.log(jnp.finfo(sizes.dtype).max) / 4

    def unfinished(carry: tuple[Array, ...]) -> Flag:
        count, _, columns, change = carry
        drift = jnp.max(jnp.abs(jnp.log(columns / first)))
        return (change > _IMBALANCE) & (drift < limit) & (count < _MAX_SWEEPS)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, columns, _ = carry
        rows = _normaliser(sizes * columns, 1)
        factors = _normaliser(rows * sizes * columns, 0)
        return count + 1, rows, columns * factors, jnp.max(jnp.abs(factors - 1))

    start = (jnp.zeros((), jnp.int32), first.T, first, jnp.ones((), sizes.dtype))
    _, rows, columns, _ = jax.lax.while_loop(unfinished, sweep, start)
    return rows, columns


def equilibrate_roughly(
    matrix: Float[Array, "d d"],
) -> tuple[Float[Array, "d 1"], Float[Array, "1 d"]]:
    """With no loop. The units of the columns still matter if the matrix is sparse."""
    sizes = jnp.abs(jax.lax.stop_gradient(matrix))
    columns = _normaliser(_normaliser(sizes, 1) * sizes, 0)
    return _normaliser(sizes * columns, 1), columns


def _normaliser(sizes: Float[Array, "d d"], axis: int) -> Float[Array, "#d #d"]:
    sums = jnp.sum(sizes, axis, keepdims=True)
    return 1 / jnp.where(sums > 0, sums, 1)


def _curtis_reid(sizes: Float[Array, "d d"]) -> Float[Array, " d"]:
    """The columns' weights that minimise the squared logarithms of nonzero entries."""
    counts = (sizes > 0).astype(sizes.dtype)
    shares = counts / jnp.maximum(jnp.sum(counts, 1, keepdims=True), 1)

    def imbalance(logarithms: Array) -> Array:
        means = jnp.sum(shares * logarithms, 1, keepdims=True)
        return jnp.sum(counts * (logarithms - means), 0)

    logarithms, _ = cg(
        lambda x: imbalance(x[None]),
        -imbalance(jnp.log(jnp.where(sizes > 0, sizes, 1))),
        atol=_IMBALANCE,
        maxiter=len(sizes),
    )
    limit = math.log(jnp.finfo(sizes.dtype).max) / 2
    return jnp.exp(jnp.clip(logarithms, -limit, limit))


def is_invertible(inverted: Float[Array, "d d"], sizes: Float[Array, "d d"]) -> Flag:
    """Whether the determinant outlasts the rounding of entries of these `sizes`."""
    sensitivity = jnp.sum(jnp.abs(inverted) * sizes.T, axis=1)
    return jnp.all(_ROUNDINGS * jnp.finfo(sizes.dtype).eps * sensitivity < 1)


def null_projector(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Each column without a pivot holds its null vector, and the others are zero.

    Its derivatives are those for changes that keep the rank.
    """
    end = _eliminate(jax.lax.stop_gradient(matrix))
    rows = jnp.argmax(end.is_pivot, axis=0)
    is_free = ~jnp.any(end.is_pivot, axis=0)
    free = jnp.diag(is_free.astype(matrix.dtype))

    def with_pivots_on_diagonal(matrix: Array) -> Array:
        return jnp.where(is_free[:, None], free, matrix[rows])

    reduced = with_pivots_on_diagonal(jnp.where(end.is_nonzero, end.matrix, 0))
    solved = -reduced / jnp.diagonal(reduced)[:, None]
    projector = jnp.where(~is_free[:, None] & is_free[None], solved, free)
    square = with_pivots_on_diagonal(matrix)
    return with_implicit_derivative(
        projector, lambda x: matmul(square, x) - free, eqx.Partial(_solve, square)
    )


def _solve(square: Array, _: Array, rhs: Array) -> Float[Array, "d d"]:
    rows, _ = equilibrate(square)
    return matmul(inverse(rows * square), rows * rhs)


class _Elimination(eqx.Module):
    matrix: Float[Array, "d d"]
    # The rounding error of each entry, over the precision.
    errors: Float[Array, "d d"]
    is_pivot: Bool[Array, "d d"]

    @property
    def is_nonzero(self) -> Bool[Array, "d d"]:
        eps = jnp.finfo(self.matrix.dtype).eps
        return self.is_pivot | (jnp.abs(self.matrix) > _ROUNDINGS * eps * self.errors)

    @property
    def candidates(self) -> Bool[Array, "d d"]:
        rows, columns = (jnp.any(self.is_pivot, x, keepdims=True) for x in (1, 0))
        return self.is_nonzero & ~rows & ~columns


def _eliminate(matrix: Float[Array, "d d"]) -> _Elimination:
    """Gauss–Jordan, with complete pivoting in the units of `equilibrate`."""
    row_weights, column_weights = equilibrate(matrix)
    indices = jnp.arange(len(matrix), dtype=jnp.int32)

    def step(old: _Elimination) -> _Elimination:
        scores = finite_part(row_weights * jnp.abs(old.matrix) * column_weights)
        scores = jnp.where(old.candidates, scores, -1)
        i = jax.lax.argmax(jnp.max(scores, axis=1), 0, jnp.int32)
        j = jax.lax.argmax(line(scores, i, 0)[0], 0, jnp.int32)
        is_row, is_column = (indices == i)[:, None], (indices == j)[None]

        row, row_errors = line(old.matrix, i, 0), line(old.errors, i, 0)
        pivot, pivot_error = line(row, j, 1), line(row_errors, j, 1)
        multipliers = jnp.where(is_row, 0, line(old.matrix, j, 1) / pivot)
        column_errors = jnp.where(is_row, 0, line(old.errors, j, 1))
        update, shares = multipliers * row, jnp.abs(row / pivot)
        row_errors = jnp.maximum(row_errors, shares * pivot_error)
        # A sum of the inherited errors would grow exponentially, and they do not.
        inherited = jnp.maximum(
            jnp.abs(multipliers) * row_errors, column_errors * shares
        )
        return _Elimination(
            old.matrix - update,
            jnp.maximum(old.errors, inherited) + jnp.abs(update),
            old.is_pivot | (is_row & is_column),
        )

    # An entry that is alone in its row and column needs no step.
    nonzero = matrix != 0
    rows, columns = (jnp.sum(nonzero, x, keepdims=True) == 1 for x in (1, 0))
    start = _Elimination(matrix, jnp.abs(matrix), nonzero & rows & columns)
    return jax.lax.while_loop(lambda x: jnp.any(x.candidates), step, start)
