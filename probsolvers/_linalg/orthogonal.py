"""Triangular square roots of M Mᵀ, by rotating the columns of M."""

import functools as ft

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .lapack import MAX_PLAIN_PIVOTS, uses_lapack
from .panels import lower_and_basis
from .platforms import by_platform
from .product import matmul
from .slicing import diagonal, identity, line, mask, pad
from .solving import solve_lower

_MAX_PIVOTS_IN_ONE_STAGE = 14


def triangularise(
    matrix: Float[Array, "*batch rows width"], num_triangular: int = 0
) -> Float[Array, "*batch rows rows"]:
    """The lower-triangular L with L Lᵀ = M Mᵀ and no negative pivot."""
    lower, _ = orthogonalise(matrix, matrix.shape[-2], num_triangular)
    return lower


def orthogonalise(
    matrix: Float[Array, "*batch rows width"], num_pivots: int, num_triangular: int = 0
) -> tuple[Float[Array, "*batch rows pivots"], Float[Array, "*batch rest new_width"]]:
    """Rotate the columns of M until its first `num_pivots` rows are triangular.

    Returns L and R with M Mᵀ = L Lᵀ + [0; R] [0; R]ᵀ. It saves work if the last
    `num_triangular` columns are already zero above their diagonal and positive on it.

    Derivatives of every order are right, also where the rank is deficient, as long as
    the rank does not change with the inputs.
    """
    if uses_lapack(num_pivots, MAX_PLAIN_PIVOTS):
        lower, _, remainder = _qr(matrix, num_pivots, num_triangular)
        return lower, remainder
    return by_platform(
        _orthogonalise_by_reflections,
        _orthogonalise_by_library,
        matrix,
        num_pivots=num_pivots,
        num_triangular=num_triangular,
    )


def orthonormal_columns(matrix: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
    """A basis of the columns of a matrix of full rank."""
    rows, size = matrix.shape
    if not uses_lapack(size, MAX_PLAIN_PIVOTS):
        both = jnp.concatenate([matrix.T, identity(rows, matrix.dtype)])
        return orthogonalise(both, size)[0][size:]
    # After Peters and Wilkinson: pivoting leaves the ill conditioning in U, so L can go
    # through a Cholesky factor. That takes under half the time of reflections.
    packed, _, order = jax.lax.linalg.lu(matrix)
    lower = jnp.tril(packed, -1) + jnp.eye(rows, size, dtype=matrix.dtype)
    lower = lower[jnp.argsort(order)]
    factor = jnp.linalg.cholesky(matmul(lower.T, lower), symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(factor, lower, lower=True, transpose_a=True)


def _orthogonalise_by_library(
    matrix: Float[Array, "*batch rows width"], num_pivots: int, num_triangular: int
) -> tuple[Float[Array, "*batch rows pivots"], Float[Array, "*batch rest full"]]:
    """What the reflections give, down to the width of the remainder."""
    full, columns = jnp.split(matrix, [matrix.shape[-1] - num_triangular], axis=-1)
    # With a column of its own in front, a zero pivot takes nothing from later rows.
    columns = pad(columns, -1, 0, num_pivots - num_triangular)
    lower, basis, rest = _qr(jnp.concatenate([columns, full], axis=-1), num_pivots, 0)
    # Split Q = [Q₁ Q₂] and R = [R₁ R₂] likewise. As R Qᵀ = 0 and Q Qᵀ = I, the
    # narrower R₂ − R₁ (I + Q₁)⁻¹ Q₂ has the Gram matrix of R. Q₁ is lower triangular,
    # with no negative pivot.
    q1, q2 = jnp.split(basis, [num_pivots], axis=-1)
    r1, r2 = jnp.split(rest, [num_pivots], axis=-1)
    ones = jnp.broadcast_to(jnp.eye(num_pivots, dtype=matrix.dtype), q1.shape)
    return lower, r2 - matmul(r1, solve_lower(ones + q1, q2))


def _orthogonalise_by_reflections(
    matrix: Array, num_pivots: int, num_triangular: int
) -> tuple[Array, Array]:
    # Transposed, so that the work vectorises over the rows.
    num_full = matrix.shape[-1] - num_triangular
    full, columns = jnp.split(matrix.mT, [num_full], axis=-2)
    columns = pad(columns, -2, 0, num_pivots - num_triangular)
    # A loop has fixed shapes, so it works on finished rows too. Drop them in stages.
    stages = 3 if num_pivots > _MAX_PIVOTS_IN_ONE_STAGE else 1
    ends = [num_pivots * (k + 1) // stages for k in range(stages)]
    finished = []
    for start, end in zip([0, *ends], ends, strict=False):
        full, part = _reflect(full, columns[..., start:end, start:])
        finished.append(pad(part, -1, start, 0))
        full = full[..., end - start :]
    lower = jnp.concatenate(finished, axis=-2).mT
    return mask(np.tri(*lower.shape[-2:], dtype=bool), lower), full.mT


def _reflect(full: Array, columns: Array) -> tuple[Array, Array]:
    """Fold one row of the full columns into each triangular column, all transposed.

    These are Householder reflections, and modified Gram–Schmidt where the column is
    zero. It is a loop because unrolled it compiles far more slowly.
    """
    negligible = 1e4 * jnp.finfo(full.dtype).tiny

    def reflect(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        full, row, finished = carry
        column = line(columns, index, -2)
        corner = line(column, index, -1)
        partial = matmul(row.mT, full)
        products = partial + corner * column
        # JAX 0.10 can fail to compile the derivative of an entry of `products`.
        square = line(partial, index, -1) + corner * corner
        norm = jnp.sqrt(jnp.where(square < negligible, 1, square))
        # The two divisions do not wait for each other.
        new_column = products * (1 / norm)
        full = full - matmul(row, (new_column + column) * (1 / (corner + norm)))
        finished = jax.lax.dynamic_update_slice_in_dim(
            finished, new_column, index, full.ndim - 2, allow_negative_indices=False
        )
        # Taking the next row here lets XLA update `full` in place.
        return full, line(full, index + 1, -1), finished

    start = (full, full[..., :1], columns)
    full, _, finished = jax.lax.fori_loop(0, columns.shape[-2], reflect, start)
    return full, finished


@ft.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _qr(
    matrix: Array, num_pivots: int, num_triangular: int
) -> tuple[Array, Array, Array]:
    """L, Q and R with M = L Q + [0; R], where the rows of Q are orthonormal."""
    lower, basis = lower_and_basis(matrix[..., :num_pivots, :], num_triangular)
    # Keep the products if this is empty. On JAX 0.10, returning the bare slice makes
    # the LAPACK calls before it fail to compile.
    others = matrix[..., num_pivots:, :]
    coordinates = matmul(others, basis.mT)
    lower = jnp.concatenate([lower, coordinates], axis=-2)
    return lower, basis, others - matmul(coordinates, basis)


@_qr.defjvp
def _qr_jvp(
    num_pivots: int, num_triangular: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # JAX's rule for QR gives NaN at a zero pivot. Write M₁ = L₁ Q for the pivot rows,
    # and Y = L₁⁻¹ dM₁. The rotation K = dQ Qᵀ is skew, and dL₁ = dM₁ Qᵀ − L₁ K is
    # triangular, so above the diagonal K = Y Qᵀ. A skew K cancels from d(L Lᵀ), which
    # therefore stays right where K is arbitrary. Q also turns out of its span:
    # dQ = K Q + Y (I − QᵀQ).
    (matrix,), (d_matrix,) = primals, tangents
    lower, basis, remainder = _qr(matrix, num_pivots, num_triangular)
    # A pivot that is only rounding counts as zero, or it spoils second derivatives.
    leading = lower[..., :num_pivots, :]
    size = jnp.sum(jnp.abs(leading), axis=-1)
    real = diagonal(leading) > jnp.finfo(matrix.dtype).eps ** 0.7 * size
    leading = jnp.where(real[..., None], leading, 0)

    along = matmul(d_matrix, basis.mT)
    across = d_matrix - matmul(along, basis)
    tilt = solve_lower(leading, along[..., :num_pivots, :])
    above = mask(~np.tri(num_pivots, dtype=bool), tilt)
    rotation = above - above.mT
    turn = solve_lower(leading, across[..., :num_pivots, :])
    leak = matmul(remainder, turn.mT)

    d_lower = along - matmul(lower, rotation) + pad(leak, -2, num_pivots, 0)
    d_remainder = (
        across[..., num_pivots:, :]
        - matmul(lower[..., num_pivots:, :], turn)
        - matmul(leak, basis)
    )
    d_basis = matmul(rotation, basis) + turn
    return (lower, basis, remainder), (d_lower, d_basis, d_remainder)
