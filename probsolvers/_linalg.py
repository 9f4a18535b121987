"""Small dense linear algebra, over any leading axes.

XLA compiles a whole solve into one kernel only if its loop holds no library call. So
small matrices go through plain `jnp`, and only large ones through LAPACK and BLAS.
"""

import contextlib
import contextvars
import functools as ft
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# The two paths return remainders of different widths, and posteriors store those.
_MAX_PLAIN_PIVOTS = 25
_MAX_PIVOTS_IN_ONE_STAGE = 14
_MAX_PLAIN_PRODUCT = 24
_MAX_UNROLLED_SOLVE = 3
_MAX_PLAIN_INVERSE = 32
_MAX_PLAIN_SOLVE = 12

_lapack_allowed = contextvars.ContextVar("lapack_allowed", default=True)


@contextlib.contextmanager
def without_lapack() -> Iterator[None]:
    """For parallel scans: batched LAPACK calls that run side by side can deadlock."""
    token = _lapack_allowed.set(False)
    try:
        yield
    finally:
        _lapack_allowed.reset(token)


def _uses_lapack(num_pivots: int) -> bool:
    return num_pivots > _MAX_PLAIN_PIVOTS and _lapack_allowed.get()


def matmul(
    a: Float[Array, "*#batch i j"], b: Float[Array, "*#batch j k"]
) -> Float[Array, "*batch i k"]:
    if a.shape[-1] > _MAX_PLAIN_PRODUCT:
        return jnp.matmul(a, b, precision="highest")
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def matvec(
    matrix: Float[Array, "*#batch i j"], vector: Float[Array, "*#batch j"]
) -> Float[Array, "*batch i"]:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a zero derivative at zero. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x, or zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, x))


def hypot(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """√(a² + b²), with no overflow, and with finite derivatives at zero."""
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    peak = jnp.maximum(peak, smallest_scale(peak.dtype))
    return peak * safe_sqrt(jnp.square(a * (1 / peak)) + jnp.square(b * (1 / peak)))


def finite_part(jacobian: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Lets an iteration leave a point with no derivative, as ‖y‖y has none at 0."""
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def smallest_scale(dtype: np.dtype) -> float:
    """A positive floor for scales, with room left to divide by it."""
    return float(jnp.finfo(dtype).tiny) ** (2 / 3)


def rms(
    values: Float[Array, "groups size"], floor: Float[Array, "groups size"] | float = 0
) -> Float[Array, " groups"]:
    """The root mean square of each row of `hypot(values, floor)`.

    It does not overflow, and is smooth and positive at zero.
    """
    floor = jax.lax.stop_gradient(floor + smallest_scale(values.dtype))
    peak = jnp.max(jnp.abs(jax.lax.stop_gradient(values)) + floor, 1, keepdims=True)
    # XLA would turn a / b / peak into a / (b * peak), which can be 0 / 0.
    squares = jnp.square(values * (1 / peak)) + jnp.square(floor / peak)
    return peak[:, 0] * jnp.sqrt(jnp.mean(squares, axis=1))


def powers(x: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """1, x, x², …, with derivatives of every order at zero."""
    return jnp.stack([jax.lax.integer_pow(x, k) for k in range(count)])


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    # `jnp.diagonal` gathers, and its transpose scatters.
    on_diagonal = np.eye(matrix.shape[-1], dtype=bool)
    return jnp.sum(_mask(on_diagonal, matrix), axis=-1)


def _mask(keep: np.ndarray, matrix: Array) -> Array:
    return jnp.where(jnp.broadcast_to(keep, matrix.shape), matrix, 0)


def solve_lower(
    lower: Float[Array, "*batch n n"], rhs: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    """Forward substitution. The unknown of a zero pivot is taken as zero."""
    size = lower.shape[-1]
    if size == 1:
        return rhs * safe_reciprocal(lower)
    inverse_pivots = safe_reciprocal(diagonal(lower))[..., None]
    multipliers = _mask(np.tri(size, k=-1, dtype=bool), lower) * inverse_pivots
    rhs = rhs * inverse_pivots
    if _uses_lapack(size):
        return jax.lax.linalg.triangular_solve(
            multipliers, rhs, left_side=True, lower=True, unit_diagonal=True
        )

    def eliminate(index: Array | int, rhs: Array) -> Array:
        return rhs - _take(multipliers, index, -1) * _take(rhs, index, -2)

    if size > _MAX_UNROLLED_SOLVE:
        return jax.lax.fori_loop(0, size - 1, eliminate, rhs)
    for index in range(size - 1):
        rhs = eliminate(index, rhs)
    return rhs


def _take(array: Array, index: Array | int, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(
        array, index, 1, axis % array.ndim, allow_negative_indices=False
    )


@jax.custom_jvp
def inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """By elimination with partial pivoting. A zero pivot gives inf or NaN."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix
    if size > _MAX_PLAIN_INVERSE and _lapack_allowed.get():
        return jnp.linalg.inv(matrix)
    return _gauss_jordan(matrix.reshape(-1, size, size)).reshape(matrix.shape)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    out = inverse(*primals)
    return out, -matmul(out, matmul(tangents[0], out))


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    if len(matrix) > _MAX_PLAIN_SOLVE and _lapack_allowed.get():
        return jnp.linalg.solve(matrix, rhs)
    return matvec(inverse(matrix), rhs)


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
        column, unused = _take(stack, index, 1), used_for == size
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
    if _uses_lapack(num_pivots):
        lower, _, remainder = _qr(matrix, num_pivots)
        return lower, remainder
    return _orthogonalise_by_reflections(matrix, num_pivots, num_triangular)


def _orthogonalise_by_reflections(
    matrix: Array, num_pivots: int, num_triangular: int
) -> tuple[Array, Array]:
    # Transposed, so that the work vectorises over the rows.
    num_full = matrix.shape[-1] - num_triangular
    full, columns = jnp.split(matrix.mT, [num_full], axis=-2)
    columns = _pad(columns, -2, 0, num_pivots - num_triangular)
    # A loop has fixed shapes, so it works on finished rows too. Drop them in stages.
    stages = 3 if num_pivots > _MAX_PIVOTS_IN_ONE_STAGE else 1
    ends = [num_pivots * (k + 1) // stages for k in range(stages)]
    finished = []
    for start, end in zip([0, *ends], ends, strict=False):
        full, part = _reflect(full, columns[..., start:end, start:])
        finished.append(_pad(part, -1, start, 0))
        full = full[..., end - start :]
    lower = jnp.concatenate(finished, axis=-2).mT
    return _mask(np.tri(*lower.shape[-2:], dtype=bool), lower), full.mT


def _pad(array: Array, axis: int, before: int, after: int) -> Array:
    widths = [(0, 0, 0)] * array.ndim
    widths[axis] = (before, after, 0)
    return jax.lax.pad(array, np.zeros((), array.dtype), widths)


def _reflect(full: Array, columns: Array) -> tuple[Array, Array]:
    """Fold one row of the full columns into each triangular column, all transposed.

    These are Householder reflections, and modified Gram–Schmidt where the column is
    zero. It is a loop because unrolled it compiles far more slowly.
    """
    negligible = 1e4 * jnp.finfo(full.dtype).tiny

    def reflect(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        full, row, finished = carry
        column = _take(columns, index, -2)
        corner = _take(column, index, -1)
        products = matmul(row.mT, full) + corner * column
        square = _take(products, index, -1)
        norm = jnp.sqrt(jnp.where(square < negligible, 1, square))
        new_column = products / norm
        full = full - row * ((new_column + column) / (corner + norm))
        finished = jax.lax.dynamic_update_slice_in_dim(
            finished, new_column, index, full.ndim - 2, allow_negative_indices=False
        )
        # Taking the next row here lets XLA update `full` in place.
        return full, _take(full, index + 1, -1), finished

    start = (full, full[..., :1], columns)
    full, _, finished = jax.lax.fori_loop(0, columns.shape[-2], reflect, start)
    return full, finished


@ft.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _qr(matrix: Array, num_pivots: int) -> tuple[Array, Array, Array]:
    """L, Q and R with M = L Q + [0; R], where the rows of Q are orthonormal."""
    basis, upper = jnp.linalg.qr(matrix[..., :num_pivots, :].mT)
    signs = jnp.where(diagonal(upper) < 0, -1, 1).astype(upper.dtype)[..., None]
    basis, others = basis.mT * signs, matrix[..., num_pivots:, :]
    coordinates = matmul(others, basis.mT)
    lower = jnp.concatenate([(upper * signs).mT, coordinates], axis=-2)
    return lower, basis, others - matmul(coordinates, basis)


@_qr.defjvp
def _qr_jvp(
    num_pivots: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # JAX's rule for QR gives NaN at a zero pivot. Write M₁ = L₁ Q for the pivot rows,
    # and Y = L₁⁻¹ dM₁. The rotation K = dQ Qᵀ is skew, and dL₁ = dM₁ Qᵀ − L₁ K is
    # triangular, so above the diagonal K = Y Qᵀ. A skew K cancels from d(L Lᵀ), which
    # therefore stays right where K is arbitrary. Q also turns out of its span:
    # dQ = K Q + Y (I − QᵀQ).
    (matrix,), (d_matrix,) = primals, tangents
    lower, basis, remainder = _qr(matrix, num_pivots)
    # A pivot that is only rounding counts as zero, or it spoils second derivatives.
    leading = lower[..., :num_pivots, :]
    size = jnp.sum(jnp.abs(leading), axis=-1)
    real = diagonal(leading) > jnp.finfo(matrix.dtype).eps ** 0.7 * size
    leading = jnp.where(real[..., None], leading, 0)

    along = matmul(d_matrix, basis.mT)
    across = d_matrix - matmul(along, basis)
    tilt = solve_lower(leading, along[..., :num_pivots, :])
    above = _mask(~np.tri(num_pivots, dtype=bool), tilt)
    rotation = above - above.mT
    turn = solve_lower(leading, across[..., :num_pivots, :])
    leak = matmul(remainder, turn.mT)

    d_lower = along - matmul(lower, rotation) + _pad(leak, -2, num_pivots, 0)
    d_remainder = (
        across[..., num_pivots:, :]
        - matmul(lower[..., num_pivots:, :], turn)
        - matmul(leak, basis)
    )
    d_basis = matmul(rotation, basis) + turn
    return (lower, basis, remainder), (d_lower, d_basis, d_remainder)
